import collections
import os
import zlib
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from . import support

MOST_CASES, MOST_CASES_OF_A_STUDY = 12, 3

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis draws constants from the imported source too. Its examples would then depend on the order of the tests.
providers.is_local_module_file = lambda path: False
# The tests run in parallel, so each worker, notebook and compiler gets one thread.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ.setdefault("TORCHSDE_UA_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "loops"))


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="run every combination of a test's parameters")


def pytest_collection_modifyitems(config, items):
    """Keep a fixed, scattered set of each test's cases. In a grid, each must bring a new value of some parameter."""
    if config.getoption("--every-case") or any("[" in argument for argument in config.args):
        return
    seen, kept, counts = set(), set(), collections.Counter()
    for item in sorted(items, key=lambda item: zlib.crc32(item.nodeid.encode())):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        test = item.nodeid.partition("[")[0], item.get_closest_marker("study") is None
        values = {(test, name, id(value)) for name, value in parameters.items()}
        is_new = len(parameters) < 2 or not values <= seen or _is_listed(item)
        if is_new and counts[test] < (MOST_CASES if test[1] else MOST_CASES_OF_A_STUDY):
            counts[test] += 1
            kept.add(item.nodeid)
            seen |= values
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid not in kept])
    items[:] = [item for item in items if item.nodeid in kept]


def _is_listed(item):
    """Whether the cases are one list, and not a grid."""
    marks = list(item.iter_markers("parametrize"))
    names = marks[0].args[0] if len(marks) == 1 else ()
    return len(names.split(",") if isinstance(names, str) else names) == len(item.callspec.params)


@pytest.fixture(autouse=True)
def _double_precision():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def _empty_cache():
    """Equal SDEs share an entry, so one test would otherwise spare the next its planning."""
    with support.empty_cache():
        yield


@pytest.fixture
def unmeasured():
    """For tests that count samples, or that compare with a formula at a step which is too long to be accurate."""
    with support.unmeasured():
        yield


@pytest.fixture(params=support.METHODS)
def method(request):
    return request.param
