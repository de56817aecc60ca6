import sys

import pytest

from torchsde_ua._engine import back_ends as compiling


@pytest.fixture(autouse=True)
def _never_fall_back(monkeypatch):
    """A fallback gives the right result too, so these tests would pass without the loop."""

    def refuse(*args):
        raise AssertionError(f"the loop gave up: {sys.exc_info()[1]}")

    monkeypatch.setattr(compiling, "compiled_kernel", refuse)
