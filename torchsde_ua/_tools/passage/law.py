"""The error in the law of the time, from twins that have stopped on two meshes."""

from typing import NamedTuple

import numpy as np
import torch

from ..._control.goal import Extent, Goal
from ..._control.twins import RICHARDSON, Twins, gap_of_laws, path_errors
from .stops import Stops

_QUANTILES = 0.1, 0.25, 0.5, 0.75, 0.9
_SURVIVORS = 0.25  # the share of the paths that must live at a time, for their states to be compared


class Pair(NamedTuple):
    """The stops of some paths over a stretch, on a mesh and on a finer one. Their `ys` are those at the `times`."""

    coarse: Stops
    fine: Stops
    start: float
    times: np.ndarray  # the last is the end of the stretch
    extent: Extent
    order: float  # the weak order of the steps

    def error_of_paths(self, origin: float, goal: Goal) -> float:
        """Without noise: the largest gap in a path's time, as a share of the time since the origin, or in its state."""
        coarse, fine = (np.minimum(x.time, self.times[-1]) - origin for x in self[:2])
        in_time = RICHARDSON * float((np.abs(coarse - fine) / np.maximum(coarse, fine).clip(1e-300)).max())
        return max(in_time, float(path_errors(self._survivors(), self.extent, goal).max()))

    def error_of_law(self, is_counted: np.ndarray, goal: Goal, batch: int) -> tuple[float, float]:
        """With noise: the largest gap that sampling cannot explain, and the factor that the steps need for caution.

        The gaps are those in the means and spreads of

        - min(T, τ) / τ, whose mean is the survival curve averaged up to τ, for some quantiles τ and for the stretch;
        - whether a path has stopped, and whether by the entry that stops most paths;
        - the states of the paths that live.

        The departures bound the error of the bridge. So the times ask for caution only where the steps have order 1.
        """
        stopped, once = self.fine.time[~self.fine.is_living], np.ones(1)
        ends = np.append(np.quantile(stopped, _QUANTILES) if len(stopped) else [], self.times[-1]) - self.start
        usual = np.bincount(self.fine.which.clip(-1) + 1, minlength=2)[1:].argmax()
        shares = [
            np.column_stack(
                (np.minimum((x.time[:, None] - self.start) / ends.clip(1e-300), 1), x.is_living, x.which == usual)
            )
            for x in self[:2]
        ]
        whole = Extent(np.zeros(len(ends) + 2), np.ones(len(ends) + 2))
        in_time = gap_of_laws(Twins(*(torch.from_numpy(x[is_counted])[None] for x in shares)), once, whole, goal, batch)

        error, caution = in_time.error(once), in_time.caution(1) if self.order < 2 else 1.0

        states = Twins(*(x[:, is_counted] for x in self._survivors()))
        if (is_full := states.is_finite[..., 0].double().mean(1) >= _SURVIVORS).any():
            states, weights = Twins(*(x[is_full] for x in states)), np.ones(int(is_full.sum()))
            in_state = gap_of_laws(states, weights, self.extent, goal, int(_SURVIVORS * batch))
            error = max(error, in_state.error(weights))
            caution = max(caution, 1 if in_state.has_parted else in_state.caution(int(self.order)))
        return error, caution

    def _survivors(self) -> Twins:
        """The states, which are NaN once a path has stopped."""
        times = self.times[:, None, None]
        return Twins(*(x.ys.cpu().where(torch.from_numpy(x.time[:, None] > times), torch.nan) for x in self[:2]))
