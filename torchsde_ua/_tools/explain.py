"""Runs a solve, and shows what it did and how large its error is."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import torchsde
from torch import Tensor

from .._plugin.solvers import SOLVERS
from .._report import Report
from .figures import new_axes


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What a solve did. It prints as a table.

    Attributes:
        ys: The solution, as `sdeint` returns it first.
        error: The estimated error at the output times, as a share of the range that each component covers.
        rows: The lines of the table, by name.
        mesh: The times between the steps.
        errors: Two rows: times along the span, and the estimated error at each.
    """

    ys: Tensor
    error: float
    rows: dict[str, str]
    mesh: np.ndarray
    errors: np.ndarray

    def plot(self, ax: Any = None) -> Any:
        """Draw the error and the steps along the span, on the given axes or on new ones. Returns the figure."""
        ax = new_axes() if ax is None else ax
        times, errors = self.errors[:, self.errors[1] > 0]
        ax.plot(times, errors, "C0")
        ax.set(xlabel="t", yscale="log" if len(times) else "linear", title=self.rows["method"])
        ax.set_ylabel("estimated error, as a share of the range", color="C0")
        other = ax.twinx()
        other.stairs(np.diff(self.mesh), self.mesh, baseline=None, color="C1")
        other.set_ylabel("step", color="C1")
        other.set_ylim(0, 1.1 * np.diff(self.mesh).max(initial=1e-300))
        return ax.figure

    def __repr__(self) -> str:
        width = max(map(len, self.rows))
        return "\n".join(f"{name.ljust(width)}  {text}" for name, text in self.rows.items())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        lines = (f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>" for name, text in self.rows.items())
        return f"<table>{''.join(lines)}</table>"


def explain(
    sde: Any, y0: Tensor, ts: Any, bm: Any = None, method: str | None = None, *rest: Any, **named: Any
) -> Explanation:
    """Run `torchsde.sdeint` with these arguments, and return what the solve did, with a closer estimate of its error.

    `method` must be one of the `ua_` methods, and is `ua_auto` by default. The solve's warnings go into the table.
    """
    method = "ua_auto" if method is None else method
    if method not in SOLVERS:
        raise ValueError(f"`explain` takes one of {', '.join(SOLVERS)}, but got {method!r}.")
    with Report(wants="error").listening() as report:
        result = torchsde.sdeint(sde, y0, ts, bm, method, *rest, **named)
    ys, account, estimate = result[0] if isinstance(result, tuple) else result, report.account, report.estimate
    if account is None:
        return Explanation(ys, 0.0, {"method": method, "steps": "none"}, np.zeros(1), np.zeros((2, 0)))
    error, errors = float("inf"), np.zeros((2, 0))
    if estimate and "finite" not in report.messages:
        error, errors = estimate.error, np.stack((estimate.times, estimate.errors))
    note = "; the flow is chaotic, so this is the error of its statistics" * bool(estimate and estimate.is_chaotic)
    rows = account.rows() | {"estimated error": f"{error:.1e} of the range{note}"}
    if estimate and not np.isnan(estimate.gradient):
        rows["error of the gradient"] = f"{estimate.gradient:.1e} of its norm"
    rows |= {f"warning: {topic}": message for topic, message in report.messages.items()}
    return Explanation(ys, error, rows, account.summary.mesh.points, errors)
