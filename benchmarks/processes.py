"""Fresh processes, in which a first solve finds nothing that an earlier one left."""

import multiprocessing
import os
import tempfile
from unittest import mock

import torch

from .loops import by_hand
from .sample_models import MODELS
from .solves import solve
from .timing import timed

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def warm_up():
    """Start both compilers, and return the seconds of ours, which a machine pays once."""
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    model = MODELS["sliding mode"]._replace(functions=_decay, paths=3, outputs=1, end=0.01)
    by_hand(model)(1, 1, 1)
    return timed(solve, *model.problem(), compile=True)[1]


def _decay(m):
    return lambda t, y: (-y[0], -y[1]), lambda t, y, w: (w[0], w[1])


def afresh(function, *args):
    """Call the function in a new process, on one thread and with an empty cache."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, ONE_THREAD, TORCHSDE_UA_CACHE=cache),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(function, args)
