"""What `first_passage` returns, and its summary and plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..expectation.result import with_error
from ..figures import new_axes

_Z = 1.96  # of a 95% band
_POINTS = 1000  # of the survival curve


@dataclass(frozen=True, repr=False, eq=False)
class Passage:
    """When and where each path stopped. It prints as a summary.

    Attributes:
        time: Of shape (paths,). It is inf for a path that has not stopped by the last of `ts`.
        state: In the shape of `y0`: the state at that time, or at the last of `ts`.
        which: Of shape (paths,): the entry of `event` that reached 0, or -1.
        ys: The states at `ts`, as `sdeint` gives them. A path that has stopped keeps its `state`.
        ts: The times.
    """

    time: Tensor
    state: Tensor
    which: Tensor
    ys: Tensor
    ts: tuple[float, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw the share of paths that have not stopped, with Wilson's 95% band at each time. Returns the figure."""
        ax = new_axes() if ax is None else ax
        times, count = self._times(), max(len(self.time), 1)
        grid = np.linspace(self.ts[0], min(times.max(initial=self.ts[0]), self.ts[-1]), _POINTS)
        alive = 1 - np.searchsorted(times, grid, "right") / count
        centre, half = alive + _Z**2 / (2 * count), _Z * np.sqrt(alive * (1 - alive) / count + (_Z / count / 2) ** 2)
        (line,) = ax.step(grid, alive, where="post")
        band = np.stack((centre - half, centre + half)) / (1 + _Z**2 / count)
        ax.fill_between(grid, *band, step="post", color=line.get_color(), alpha=0.25, linewidth=0)
        ax.set(xlabel="t", ylabel="survival, with its 95% band", ylim=(0, 1.02))
        return ax.figure

    def __repr__(self) -> str:
        times, which = self._times(), self.which.cpu().numpy()
        stopped = times[np.isfinite(times)]
        rows = {"stopped": f"{len(stopped):,} of {len(times):,} paths, by t={self.ts[-1]:.6g}"}
        if len(stopped):
            whose = "" if len(stopped) == len(times) else ", of those that stopped"
            bar = _Z * stopped.std() / max(len(stopped) - 1, 1) ** 0.5
            rows["mean time"] = f"{with_error(stopped.mean(), bar).strip()} (95%){whose}"
            rows["quartiles"] = ", ".join(f"{x:.6g}" for x in np.quantile(times, (0.25, 0.5, 0.75), method="lower"))
        if which.max(initial=0) > 0:
            rows["by entry"] = ", ".join(f"{i}: {n:,}" for i, n in enumerate(np.bincount(which[which >= 0])))
        return "\n".join(f"{name:9}  {text}" for name, text in rows.items())

    def _times(self) -> np.ndarray:
        return np.sort(self.time.detach().cpu().double().numpy())
