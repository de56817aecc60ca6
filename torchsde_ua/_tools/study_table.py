"""The result of a convergence study, and its table and plot."""

import html
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .figures import new_axes

_HEADER = ("method", "dt", "strong error", "weak error", "seconds")


class Row(NamedTuple):
    """The errors and the run time of one method at one step."""

    method: str
    dt: float
    strong_error: float
    strong_stderr: float
    weak_error: float
    weak_stderr: float
    seconds: float


@dataclass(frozen=True, repr=False)
class ConvergenceStudy:
    """What `convergence_study` returns. It prints as a table.

    Attributes:
        rows: A named tuple for each method and step: `method`, `dt`, `strong_error`, `strong_stderr`, `weak_error`,
            `weak_stderr` and `seconds`.
        reference: The method and step of the reference solution.
        paths: The number of paths.
    """

    rows: tuple[Row, ...]
    reference: tuple[str, float]
    paths: int

    @property
    def strong_orders(self) -> dict[str, float]:
        """The fitted order of each method. Errors within two standard errors of 0 are left out; NaN if few remain."""
        return self._orders("strong")

    @property
    def weak_orders(self) -> dict[str, float]:
        """The fitted weak order of each method. Errors within two standard errors of 0 are left out."""
        return self._orders("weak")

    def plot(self, axes: Any = None) -> Any:
        """Draw strong and weak error against the step, on two given axes or on new ones. Returns the figure."""
        axes = new_axes(2) if axes is None else axes
        for ax, kind in zip(axes, ("strong", "weak")):
            for method, order in self._orders(kind).items():
                ax.errorbar(*self._series(method, kind), marker="o", capsize=2, label=f"{method}, order {order:.2f}")
            ax.set_xscale("log", base=2)
            ax.set(yscale="log", xlabel="dt", ylabel=f"{kind} error")
            ax.legend()
        return axes[0].figure

    def __repr__(self) -> str:
        cells = [_HEADER, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip() for line in cells]
        return "\n".join([*lines, self._caption()])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", cells) for cells in self._cells())
        return f"<table><caption>{html.escape(self._caption())}</caption>{line('th', _HEADER)}{body}</table>"

    def _series(self, method: str, kind: str) -> np.ndarray:
        """Return the steps, errors and standard errors of the method, for the kind "strong" or "weak"."""
        fields = ("dt", f"{kind}_error", f"{kind}_stderr")
        return np.array([[getattr(row, field) for field in fields] for row in self.rows if row.method == method]).T

    def _orders(self, kind: str) -> dict[str, float]:
        """Fit the slope of log(error) against log(dt) for each method, by least squares."""
        orders = {}
        for method in dict.fromkeys(row.method for row in self.rows):
            dts, errors, stderrs = self._series(method, kind)
            clear = np.isfinite(errors) & (errors > 2 * stderrs)
            enough = len(set(dts[clear])) > 1
            orders[method] = float(np.polyfit(np.log(dts[clear]), np.log(errors[clear]), 1)[0]) if enough else math.nan
        return orders

    def _cells(self) -> list[tuple[str, ...]]:
        cells: list[tuple[str, ...]] = []
        for (method, strong), weak in zip(self.strong_orders.items(), self.weak_orders.values()):
            for row in (row for row in self.rows if row.method == method):
                strong_error = f"{row.strong_error:.2e} ± {row.strong_stderr:.0e}"
                weak_error = f"{row.weak_error:.2e} ± {row.weak_stderr:.0e}"
                cells.append((method, f"{row.dt:.4g}", strong_error, weak_error, f"{row.seconds:.3f}"))
            cells.append((method, "order", f"{strong:.2f}", f"{weak:.2f}", ""))
        return cells

    def _caption(self) -> str:
        text = f"{self.paths} paths; reference {self.reference[0]} at dt={self.reference[1]:.4g}; ± one standard error"
        if any(map(math.isnan, (*self.strong_orders.values(), *self.weak_orders.values()))):
            text += "; nan: fewer than two errors stand out from sampling noise, so use more paths or longer steps"
        return text
