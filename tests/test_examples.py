"""The examples and the notebooks, at reduced size."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
import torch

ROOT = Path(__file__).parents[1]
NO_FIGURE = ("common", "monte_carlo")
SCRIPTS = sorted(p.name for p in (ROOT / "examples").glob("*.py") if p.stem not in NO_FIGURE)
# How far the printed result may be from the script's truth, sampling included.
WITHIN = {
    "fermi_pasta_ulam.py": 0.005,
    "ion_trap.py": 0.04,
    "kapitza.py": 0.05,
    "motor.py": 0.1,
    "neuron.py": 0.03,
    "rainfall.py": 0.01,
    "soil.py": 0.25,
    "transmon.py": 0.003,
}
WITH_GAIN = ("rainfall.py",)  # numba takes seconds to compile each loop


@pytest.mark.filterwarnings("ignore:The reference is uncertain")  # at this size it is
@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.slow
def test_script_saves_a_figure(name, tmp_path, monkeypatch, capsys):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--quick"] + ["--gain"] * (name in WITH_GAIN))
    runpy.run_path(str(ROOT / "examples" / name))
    assert list(tmp_path.glob("figures/*.png"))
    printed = capsys.readouterr().out
    assert ("\nGain: " in printed) == (name in WITH_GAIN)
    if name in WITHIN:
        assert float(re.search(r"within ([\d.]+)", printed)[1]) < WITHIN[name]
    if name == "demo.py":
        errors = [float(error) for error in re.findall(r"  \w+ +([\d.]+)", printed)]
        assert errors[0] > 3 * max(errors[1:4])


@pytest.mark.study
@pytest.mark.parametrize("name", ["quick_start.ipynb", "training.ipynb"])
def test_notebook_runs_without_warnings(name, monkeypatch):
    monkeypatch.setenv("TORCHSDE_UA_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / name, as_version=4)
    nbclient.execute(notebook, timeout=300)
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert "image/png" in outputs
    assert "AccuracyWarning" not in outputs


@pytest.mark.study
def test_ranks_report_one_mean():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, *launch, ROOT / "examples" / "monte_carlo.py"]
    output = subprocess.run(command, capture_output=True, text=True, check=True, env=environment, timeout=200).stdout
    first, second = re.findall(r"rank \d: E y1\(1\) = (\S+) ± (\S+)", output)
    assert first == second
    assert 0 < float(first[1]) <= 1e-4
    assert "\nconverged: ua_rk2" in output
