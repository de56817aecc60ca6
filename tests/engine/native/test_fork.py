import os
import subprocess
import sys

import pytest

# The alarm ends a child that hangs.
PROGRAM = """
import os, signal, torch, torchsde, torchsde_ua.problems

def solve():
    torch.manual_seed(0)
    sde, y0 = torchsde_ua.problems.Logistic(1e-2), torch.ones(50_000, 1)
    with torch.no_grad():
        return torchsde.sdeint(sde, y0, [0, 0.25], method="ua_rk2", dt=1 / 32, options={"compile": True})

torch.set_num_threads(2)
expected = solve()
if os.fork() == 0:
    signal.alarm(20)
    os._exit(0 if torch.equal(solve(), expected) else 1)
assert os.wait()[1] == 0, "the child hung or disagreed"
assert torch.equal(solve(), expected)
"""


@pytest.mark.study
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_after_a_solve_on_two_threads_solves_too():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
