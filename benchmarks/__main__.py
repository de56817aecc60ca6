"""Runs the sections named on the command line, or all of them. Run nothing else meanwhile."""

import os
import sys
import tempfile

import torch

from . import costs, memory, precision
from .page import machine, publish

SECTIONS = {"precision": precision.run, "costs": costs.run, "memory": memory.run}

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {list(SECTIONS)}.")
torch.set_default_dtype(torch.float64)
with tempfile.TemporaryDirectory() as cache:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache  # so that compile times are cold
    publish("machine", machine())
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
