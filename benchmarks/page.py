"""Writes results between the markers of docs/performance.md."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def publish(name, text):
    print(f"\n{text}\n", flush=True)
    page = DOCS / "performance.md"
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    updated, count = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text(encoding="utf-8"))
    if count != 1:
        raise LookupError(f"{page} needs one block marked <!-- {name} -->")
    page.write_text(updated, encoding="utf-8")


def table(header, rows):
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body])


def figure(value):
    """With two significant digits."""
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def ratio(value):
    return f"{value:,.0f}x" if value >= 10 else f"{value:.2g}x" if value < 1 else f"{value:.1f}x"


def machine():
    installed = {package.name.lower(): package.version for package in importlib.metadata.distributions()}
    names = "torch", "torchsde", "numba", "scipy", "jax", "diffrax", "qutip"
    versions = [f"{name} {installed[name]}" for name in names if name in installed]
    return f"Measured on {os.cpu_count()} {platform.machine()} CPU cores, with {', '.join(versions)}."
