import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from . import support

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# The tests run in parallel, so each worker, notebook and compiler gets one thread.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ.setdefault("TORCHSDE_UA_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "loops"))


@pytest.fixture(autouse=True)
def _double_precision():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def unmeasured():
    """For tests that count samples, or that compare with a formula at a step which is too long to be accurate."""
    with support.unmeasured():
        yield


@pytest.fixture(params=support.METHODS)
def method(request):
    return request.param
