"""The README and the pages: their code runs, and they leave no public name or example out."""

import dataclasses
import json
import re
import warnings
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

import torchsde_ua
from torchsde_ua import problems
from torchsde_ua._plugin.solvers import SOLVERS
from torchsde_ua._settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"^( *)```(?:python|py)\n(.*?)^\1```", re.M | re.S)
NOTEBOOK_BYTES = 150_000


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if BLOCK.search(page)])
def test_blocks_run_in_order_without_a_warning(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        for block in BLOCK.finditer(PAGES[name]):
            above = "\n" * PAGES[name].count("\n", 0, block.start(2))  # so that a traceback gives the page's line
            exec(compile(above + re.sub(f"(?m)^{block[1]}", "", block[2]), name, "exec"), namespace)
    pyplot.close("all")
    for variable, value in namespace.items():
        assert not isinstance(value, torch.Tensor) or value.isfinite().all(), variable


def test_reference_has_every_method_and_option():
    names = list(SOLVERS) + [field.name for field in dataclasses.fields(Settings)]
    assert sorted(re.findall(r"^### `(\w+)`$", PAGES["reference.md"], re.M)) == sorted(names)


def test_reference_has_every_function_and_class():
    names = [f"{module.__name__}.{name}" for module in (torchsde_ua, problems) for name in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)$", PAGES["reference.md"], re.M)) == sorted(names)
    for name in names:
        assert f"| `{name.rpartition('.')[2]}` |" in PAGES["reference.md"]


def test_readme_lists_every_page():
    assert {*re.findall(r"^\| \[.*\]\(docs/(\S+)\) \|", PAGES["README.md"], re.M), "README.md"} == set(PAGES)


def test_usage_lists_every_example():
    examples = {path.name for path in (ROOT / "examples").glob("*.*") if path.suffix in (".py", ".ipynb")}
    assert set(re.findall(r"`(\w+\.(?:py|ipynb))`", PAGES["usage.md"])) == examples - {"common.py"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebook_is_stored_small_with_its_pictures(path):
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)
    assert path.stat().st_size < NOTEBOOK_BYTES


@pytest.mark.parametrize("name", PAGES)
def test_files_that_a_page_names_exist(name):
    named = re.findall(r"\b(?:tests|examples|benchmarks)/[\w/]+\.(?:py|ipynb)", PAGES[name])
    assert [path for path in named if "NAME" not in path and not (ROOT / path).exists()] == []


@pytest.mark.parametrize("name", sorted(set(PAGES) - {"architecture.md"}))
def test_user_pages_cite_no_test_file(name):
    assert re.findall(r"\btests[/.]\w+", PAGES[name]) == []
