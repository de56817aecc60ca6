import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from torchsde_ua._engine.native import store

SOLVE = """
import sys, torch, torchsde, torchsde_ua.problems
torch.manual_seed(0)
sde, y0 = torchsde_ua.problems.Duffing(1e-3), torch.ones(5, 2, dtype=torch.float64)
ys = torchsde.sdeint(sde, y0, [0, 1], method="ua_rk2", dt=1 / 8, options={"compile": True})
print(ys.sum().item().hex(), "numba" in sys.modules, "torch._dynamo" in sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSDE_UA_CACHE", str(tmp_path / "loops"))
    return tmp_path / "loops"


def test_makes_once(folder):
    assert store.fetch("a", lambda: b"first") == b"first"
    assert store.fetch("a", lambda: b"second") == b"first"
    assert store.fetch("b", lambda: b"third") == b"third"


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?", lambda x: x + b"?"])
def test_a_damaged_file_is_made_again(folder, damage):
    store.fetch("a", lambda: b"first")
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert store.fetch("a", lambda: b"second") == b"second"
    assert store.fetch("a", lambda: b"third") == b"second"


def test_a_file_under_another_name_is_not_taken(folder):
    store.fetch("a", lambda: b"first")
    (first,) = folder.iterdir()
    store.fetch("b", lambda: b"second")
    first.replace(*set(folder.iterdir()) - {first})
    assert store.fetch("b", lambda: b"third") == b"third"


def test_an_unwritable_folder_costs_only_time(folder):
    folder.write_text("a file is in the way")
    assert [store.fetch("a", lambda x=x: x) for x in (b"first", b"second")] == [b"first", b"second"]


def test_writers_at_once_and_a_full_folder(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_FILES", 6)
    contents = [bytes([i % 20]) * 100_000 for i in range(200)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda x: store.fetch(str(x[0]), lambda: x), contents)) == contents
    assert len(list(folder.iterdir())) < 20 and not list(folder.glob("*.draft"))


def test_the_default_is_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHSDE_UA_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert store.folder() == tmp_path / "torchsde_ua"


@pytest.mark.study
def test_a_new_process_compiles_nothing(folder):
    def solve():
        environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[3])}
        done = subprocess.run(
            [sys.executable, "-c", SOLVE], env=environment, capture_output=True, text=True, check=True
        )
        return done.stdout.split(), {file: file.stat().st_mtime_ns for file in folder.iterdir()}

    (cold, files), (warm, files_after) = solve(), solve()
    assert cold[1:] == ["True", "False"] and warm == [cold[0], "False", "False"] and files == files_after
