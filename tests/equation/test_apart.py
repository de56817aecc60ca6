import pytest
import torch
from torch.nn import functional

from torchsde_ua._equation.apart import path_by_path
from torchsde_ua._equation.recording import record

NET = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.LayerNorm(6), torch.nn.GELU(), torch.nn.Linear(6, 3)).double()
TABLE = torch.linspace(0, 1, 36, dtype=torch.float64).view(12, 3)


def by_columns(t, y):
    out = torch.zeros(len(y), 3)
    out[:, 0], out[:, 1:] = y[:, 1] * t, y[:, :2]
    out[out < 0] = 0
    return out


def first_rows(t, y):
    out = y.clone()
    out[:2] = 0
    return out


APART = [
    lambda t, y: NET(torch.cat((y, t.expand(len(y), 1)), 1)),
    lambda t, y: NET(torch.cat((y, t.repeat(len(y), 1)), 1)),
    lambda t, y: torch.stack(y.unbind(1)[::-1], -1) * y.norm(dim=1, keepdim=True),
    lambda t, y: (TABLE[:3] @ y.T).T + y[:, [2, 0, 1]].roll(1, 1) + functional.pad(y[:, 1:], (1, 0)),
    lambda t, y: torch.einsum("bi,bj->bij", y, y).sum(2).softmax(-1),
    lambda t, y: TABLE[(y[:, 0] * 3).long()] * y,
    lambda t, y: TABLE.T.index_select(1, (y[:, 0] * 3).long()).T,
    by_columns,
]
TOGETHER = [
    lambda t, y: y + (y > 5).double().mean(0),
    lambda t, y: y - y.mean(),
    lambda t, y: y / len(y),
    lambda t, y: y * torch.arange(len(y))[:, None],
    lambda t, y: y * TABLE[: len(y)],
    lambda t, y: y * TABLE[:2].repeat(len(y) // 2, 1),
    lambda t, y: TABLE.gather(1, (y > 0.5).long()),
    lambda t, y: y.roll(1, 0),
    lambda t, y: y.roll(1),
    lambda t, y: y.flip(0),
    lambda t, y: y.cumsum(0),
    lambda t, y: y.softmax(-2),
    lambda t, y: y - y[0],
    lambda t, y: y @ y.T @ y,
    lambda t, y: y.reshape(3, -1).T,
    lambda t, y: y[y[:, 0].long()],
    lambda t, y: functional.pad(y, (0, 0, 1, -1)),
    lambda t, y: functional.batch_norm(y, None, None, training=True),
    lambda t, y: y if y.max() < 5 else y.flip(0),
    lambda t, y: y if len(y) < 10 else -y,
    first_rows,
]


@pytest.mark.parametrize("f", APART + TOGETHER)
def test_only_what_keeps_paths_apart_is_proved(f):
    t, y = torch.tensor(0.3), torch.rand(12, 3)
    with torch.no_grad():
        assert path_by_path(record(f, t, y)[0], record(f, t, y[:4])[0]) == (f in APART)
