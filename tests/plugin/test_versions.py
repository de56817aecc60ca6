"""What happens under other releases of torch and numba than the tested ones."""

import ast
import importlib.metadata
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torchsde

import torchsde_ua
from torchsde_ua._engine import back_ends
from torchsde_ua._engine.eager import with_record
from torchsde_ua._engine.native import machine
from torchsde_ua._equation import private, tables
from torchsde_ua.problems import Logistic

from ..support import Driven, Plain, assert_close, brownian, one_warning, start, unmeasured

PACKAGE = Path(torchsde_ua.__file__).parent


def solve(sde, method="ua_rk2", **options):
    with torch.no_grad():
        return torchsde.sdeint(sde, start(), [0, 0.25], brownian(3, 2), method=method, dt=1 / 32, options=options)


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_only_one_module_has_private_names_of_torch():
    owners = torch, torch._C, torch.Tensor, torch.nn.Module(), torch.ops.aten.add.Tensor, torch.autograd.forward_ad
    torchs = {name for owner in owners for name in dir(owner) if is_private(name)}
    found = []
    for path in set(PACKAGE.rglob("*.py")) - {Path(private.__file__)}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                root = ast.unparse(node).split(".")[0]
                if root in ("torch", "aten") or (node.attr in torchs and root not in ("self", "cls")):
                    found.append((path.name, ast.unparse(node)))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                paths = [f"{getattr(node, 'module', '')}.{x.name}".strip(".").split(".") for x in node.names]
                found += [(path.name, x) for x in paths if x[0] == "torch" and any(map(is_private, x))]
    assert not found


@pytest.mark.parametrize(
    ("owner", "name"),
    [(torch._C._autograd, "_top_saved_tensors_default_hooks"), (torch.autograd.forward_ad, "_current_level")],
)
def test_a_needed_name_that_torch_lacks_says_which_release_to_install(owner, name, monkeypatch):
    monkeypatch.delattr(owner, name)
    with pytest.raises(ImportError, match=rf"{name}`, which torch .* lacks. Run: pip install 'torch>=2.8,<"):
        runpy.run_path(private.__file__)


@pytest.mark.study
def test_a_solve_does_without_the_optional_names():
    """They are hidden only while the package looks for them, since torch itself needs them."""
    program = """
import pkgutil, re, sys, torch, torchsde
optional, resolve = re.findall(r'_optional\\("(.*?)"', open(sys.argv[1]).read()), pkgutil.resolve_name
pkgutil.resolve_name = lambda path: resolve("torch:gone" if path in optional else path)
import torchsde_ua.problems
assert torchsde_ua._equation.private.add_batch_dim is None
torch.set_default_dtype(torch.float64)
sde, y0, bm = torchsde_ua.problems.Logistic(1e-2), torch.ones(2, 1), torchsde.BrownianInterval(0, 1, (2, 1), entropy=1)
print(torchsde.sdeint(sde, y0, [0, 1], bm, method="ua_rk2", dt=1 / 16)[-1].sum().item())
"""
    result = subprocess.run([sys.executable, "-c", program, private.__file__], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    ys = torchsde.sdeint(Logistic(1e-2), torch.ones(2, 1), [0, 1], brownian(2, 1), method="ua_rk2", dt=1 / 16)
    assert_close(ys[-1].sum(), float(result.stdout), 1e-12)


@pytest.fixture(params=["is not installed", "0.58.1 is too old", "cannot be imported"])
def numba_fault(request, monkeypatch):
    def version(name):
        if request.param == "is not installed":
            raise importlib.metadata.PackageNotFoundError(name)
        return "0.58.1" if "old" in request.param else "0.62.0"

    def driver():
        raise ImportError("Numba needs NumPy 2.2 or less")

    monkeypatch.setattr(importlib.metadata, "version", version)
    monkeypatch.setattr(machine, "driver", driver)
    monkeypatch.setattr(machine, "numba_fault", machine.numba_fault.__wrapped__)
    return f"numba {request.param}"


def test_compile_says_what_is_wrong_with_numba(numba_fault, monkeypatch):
    monkeypatch.setattr(back_ends, "compiled_kernel", lambda plan, closure: with_record(plan.method))  # saves time
    ys, _ = one_warning(f"{numba_fault}.*pip install", lambda: solve(Driven(), compile=True))
    assert_close(ys, solve(Driven()), 1e-12)


@pytest.mark.study
def test_ua_auto_runs_eagerly_and_silently_without_numba(numba_fault):
    with torch.no_grad():
        told = torchsde_ua.explain(Driven(), start(), [0, 1], method="ua_auto")
    assert told.rows["back end"].startswith("eager torch") and numba_fault in told.rows["back end"]
    assert "warning" not in str(told)


def test_a_table_that_is_indexed_by_t_keeps_vmap():
    data, calls = torch.linspace(0, 40, 4000).sin(), []

    def f(t, y):
        calls.append(None)
        return y.sin() * data[(t * 3999).long().clamp(0, 3999)]

    with unmeasured():
        solve(Plain(f))
    assert len(calls) < 400


@pytest.mark.parametrize(
    "index",
    [
        lambda i: i,
        lambda i: (slice(1, 3), i),
        lambda i: (None, i, None, 2, -i),
        lambda i: (..., i, None, 1),
        lambda i: (i, ..., i - 1),
        lambda i: (i, slice(None), [2, 0]),
        lambda i: (..., i, torch.eye(4, 5, dtype=torch.bool)),
    ],
)
def test_looking_up_under_vmap_equals_plain_indexing(index, monkeypatch):
    monkeypatch.setattr(tables, "VMAP_TAKES_INDICES", False)
    table, numbers = torch.randn(3, 4, 5), torch.tensor([2, 0, 1])
    mapped = torch.vmap(lambda i: tables.look_up(table, index(i)))(numbers)
    assert torch.equal(mapped, torch.stack([table[index(i)] for i in numbers]))


@pytest.mark.parametrize("enabled", [False, True])
def test_a_solve_neither_gives_nor_switches_the_warning_that_vmap_loops(enabled):
    def looping(x):
        return torch.histc(x.reshape(1), 1)  # vmap has no rule for it

    def count_warnings(function):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            function()
        return sum("performance drop" in str(warning.message) for warning in caught)

    torch._C._functorch._set_vmap_fallback_warning_enabled(enabled)
    try:
        assert count_warnings(lambda: solve(Plain(lambda t, y: -y * looping(t)))) == 0
        assert count_warnings(lambda: torch.vmap(looping)(torch.ones(2))) == enabled
    finally:
        torch._C._functorch._set_vmap_fallback_warning_enabled(True)
