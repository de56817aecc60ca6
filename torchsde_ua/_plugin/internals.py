"""torchsde's private modules, after a check of its version."""

import importlib
import re

import torchsde

_VERSION = str(getattr(torchsde, "__version__", "unknown"))
if not (0, 2, 6) <= tuple(map(int, re.findall(r"\d+", _VERSION)[:3])) < (0, 3):
    raise ImportError(
        f"torchsde_ua extends the internals of torchsde 0.2.6 and later 0.2 releases, but torchsde {_VERSION} is "
        "installed. Run: pip install 'torchsde>=0.2.6,<0.3'"
    )

adaptive, adjoint, base_sde, base_solver, methods, sdeint = (
    importlib.import_module(f"torchsde._core.{name}")
    for name in ("adaptive_stepping", "adjoint", "base_sde", "base_solver", "methods", "sdeint")
)
METHODS = importlib.import_module("torchsde.settings").METHODS
