"""What `expectation` returns, and its table and plot."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..figures import new_axes

_MOST_ROWS, _MOST_COLUMNS = 11, 4  # what fits a terminal
_MOST_LABELS = 10  # matplotlib's colours repeat after this many lines


@dataclass(frozen=True, repr=False, eq=False)
class Expectation:
    """A mean over paths at each time, with its error bar. It prints as a table.

    Attributes:
        mean: Of shape (len(ts), ...), where `fn` maps (paths, d) to (paths, ...).
        error: Of the same shape: for each entry, a 95% bound on the sampling error and the step's error together.
        converged: Whether every entry met the tolerance, and no solve gave a reason to doubt it.
        method: The method that gave it.
        dt: The given step, or else the shortest that was taken.
        paths: All that were solved, at every step and on every rank.
        ts: The times.
    """

    mean: Tensor
    error: Tensor
    converged: bool
    method: str
    dt: float
    paths: int
    ts: tuple[float, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw each entry's mean over time, with its band, on the given axes or on new ones. Returns the figure."""
        ax = new_axes() if ax is None else ax
        columns = self._columns()
        for name, mean, bar in columns:
            (line,) = ax.plot(self.ts, mean, marker="." if len(self.ts) <= 2 * _MOST_ROWS else None, label=name)
            ax.fill_between(self.ts, mean - bar, mean + bar, color=line.get_color(), alpha=0.25, linewidth=0)
        ax.set(xlabel="t", ylabel="mean, with its 95% band", title=self._caption())
        if 1 < len(columns) <= _MOST_LABELS:
            ax.legend()
        return ax.figure

    def __repr__(self) -> str:
        columns = self._columns()
        rows = np.unique(np.linspace(0, len(self.ts) - 1, _MOST_ROWS).round().astype(int))
        cells = [["t", *(f"{self.ts[row]:.6g}" for row in rows)]]
        cells += [[name, *(with_error(mean[i], bar[i]) for i in rows)] for name, mean, bar in columns[:_MOST_COLUMNS]]
        widths = [max(map(len, column)) for column in cells]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in zip(*cells)]
        if len(rows) < len(self.ts) or len(columns) > _MOST_COLUMNS:
            lines.append(f"({len(rows)} of {len(self.ts)} times, {len(cells) - 1} of {len(columns)} columns)")
        return "\n".join([*lines, f"{self._caption()}; ± a 95% bound"])

    def _columns(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Return the name, mean and error of each entry. A complex entry gives two columns."""
        mean, error = (x.detach().cpu().reshape(len(self.ts), -1).numpy().T for x in (self.mean, self.error))
        names = [f"mean{list(index) if index else ''}" for index in np.ndindex(*self.mean.shape[1:])]
        parts = {".real": np.real, ".imag": np.imag} if self.mean.is_complex() else {"": np.real}
        return [(name + end, part(x), bar) for name, x, bar in zip(names, mean, error) for end, part in parts.items()]

    def _caption(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"{state}: {self.method}, dt={self.dt:.4g}, {self.paths:,} paths"


def with_error(mean: float, error: float) -> str:
    """Format the mean down to the second digit of its error."""
    if not (error > 0 and math.isfinite(mean) and math.isfinite(error)):
        return f"{mean: .7g}" + (f" ± {error}" if error else "")
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean: #.{min(digits, 16)}g} ± {error:.1e}"
