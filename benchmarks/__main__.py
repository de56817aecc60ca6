"""Runs the sections named on the command line, or all of them. Run nothing else meanwhile."""

import importlib
import os
import sys
import tempfile
import time

import torch

from .page import machine, publish

SECTIONS = [
    "sample",
    "flat",
    "fields",
    "precision",
    "high_order",
    "training",
    "drop_in",
    "memory",
    "measuring",
    "legs",
    "passage",
    "expectation",
]

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {SECTIONS}.")
with tempfile.TemporaryDirectory() as cache:
    os.environ["TORCHSDE_UA_CACHE"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    publish("machine", machine())
    for name in sys.argv[1:] or SECTIONS:
        torch.set_default_dtype(torch.float64)
        start = time.perf_counter()
        importlib.import_module(f"benchmarks.{name}").run()
        print(f"The section {name} took {time.perf_counter() - start:.0f} s.", flush=True)
