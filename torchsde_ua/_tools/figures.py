"""The axes on which results draw themselves. matplotlib is optional, and slow to import."""

from typing import Any


def new_axes(count: int = 1) -> Any:
    """Return the axes of a new figure: one, or a row of several."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib. Run: pip install matplotlib") from error
    return pyplot.subplots(1, count, figsize=(3 + 3 * count, 3.8), layout="constrained")[1]
