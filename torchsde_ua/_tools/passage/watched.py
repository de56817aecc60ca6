"""The SDE and its event function, evaluated on rows that each have their own path and time."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._engine.request import Request
from ..._equation.user_sde import Function
from ..._methods.noise import unit_vectors
from ..._planning.plan import Stepping
from ..._planning.planner import refusing, signal_of
from ..._planning.problem import Problem, wrap_equation
from ..._probing.power_iteration import small_nudge, stiffness
from ..._probing.probe import Probe
from ..._probing.time_traits import uses_time
from ..._report import Report
from ..._rules.mesh import Mesh
from ..._rules.times import Span
from ..._signal.signal import Signal

_ENTRIES = 2**20  # of the states in one call


class Watched:
    """Times have the shape (n, rows) or (rows,), states have one more axis, and `paths` gives the path of each row.

    Attributes:
        signal: That of the SDE and the event together, over the request's span.
        is_separable: Whether both can be called on a part of the batch.
    """

    def __init__(self, request: Request, event: Function) -> None:
        user, span, self._batch = request.user, request.span, request.state[0]
        both = user._replace(f=lambda t, y: user.f(t, y) + event(t, y).sum(1, keepdim=True), f_slow=None)
        settings = replace(request.settings, fast_linear=None, period=None)
        problem = Problem.recorded(both, settings, self._batch, span, request.clock)
        model = wrap_equation(problem, span.length, Report())[0]
        self.signal, self.is_separable = Signal.constant(span), model.separable
        if any(uses_time(model)):
            with refusing(model, settings):
                stepping = Stepping(Mesh(span, span.length, span.start, 0.0), (), request.carried, False)
                self.signal = signal_of(Probe(model), settings, stepping, needs_period=True)
        self._sizes = model.y.abs().amax(0)  # of states near the batch, which are not 0
        self.noise_varies, self.channels = uses_time(model)[1], user.channels
        self._sde, self._event = (
            replace(model.equation, f=user.f, tapes=None),
            replace(model.equation, f=event, tapes=None),
        )

    def drift(self, times: np.ndarray, y: Tensor, paths: np.ndarray) -> Tensor:
        return self._by_row(self._sde.drift, times, paths, y)

    def diffusion(self, times: np.ndarray, y: Tensor, paths: np.ndarray, v: Tensor) -> Tensor:
        return self._by_row(self._sde.diffusion, times, paths, y, v)

    def event(self, times: np.ndarray, y: Tensor, paths: np.ndarray) -> Tensor:
        return self._by_row(self._event.drift, times, paths, y)

    def events(self, times: np.ndarray, ys: Tensor) -> Tensor:
        """The event for whole batches, one at each time."""
        return self._event.drift(torch.from_numpy(times), ys)

    def slopes(self, times: np.ndarray, y: Tensor, paths: np.ndarray, reach: np.ndarray) -> tuple[Tensor, Tensor]:
        """The columns of g, and the event's derivative along each, by differences over ± `reach` times the column."""
        columns, ahead, behind = self.around(times, y, paths, reach)
        return columns, ((ahead - behind) / (2 * y.new_tensor(reach)[:, None])).nan_to_num(0, 0, 0)

    def around(self, times: np.ndarray, y: Tensor, paths: np.ndarray, reach: np.ndarray) -> tuple[Tensor, ...]:
        """The columns of g, and the event at y plus and minus `reach` times each: (channels, rows, ...)."""
        units = unit_vectors(y.new_empty(len(y), self.channels))
        times, reach_ = np.broadcast_to(times, units.shape[:2]), y.new_tensor(reach)[:, None]
        columns = self.diffusion(times, y.expand(self.channels, -1, -1), paths, units)
        return columns, *(self.event(times, y + sign * reach_ * columns, paths) for sign in (1, -1))

    def rates(self, times: np.ndarray, y: Tensor, paths: np.ndarray) -> tuple[float, float]:
        """The spectral radius of the drift's Jacobian at these rows, and the square of that of the diffusion's."""
        nudge, ones = small_nudge(torch.maximum(y.abs().amax(0), self._sizes)), y.new_ones(len(y), self.channels)
        drift = stiffness(lambda y: self.drift(times, y, paths), y, nudge).rate
        return drift, stiffness(lambda y: self.diffusion(times, y, paths, ones), y, nudge).rate ** 2

    def radians(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """About how many the signal makes in these intervals. A piece between two jumps counts as two."""
        cycle, envelope = self.signal.cycle.profile, self.signal.profile()
        jumps = 2 / np.diff(cycle.breakpoints).min(initial=np.inf)
        fastest = max(self.signal.frequencies.max(initial=0), cycle.rates.max(), jumps)
        inside = np.diff(np.searchsorted(envelope.breakpoints, np.stack((starts, starts + lengths))), axis=0)[0]
        smooth = envelope._replace(breakpoints=np.zeros(0)).angles(starts, lengths, 0.0)
        return fastest * lengths + smooth + 2 * inside

    def _by_row(self, sample: Function, times: np.ndarray, paths: np.ndarray, *args: Tensor) -> Tensor:
        """Each row is a batch of one path. If the batch is built into the SDE, the rows of one time share a batch."""
        shape, rows = times.shape, [x.reshape(times.size, x.shape[-1]) for x in args]
        if self.is_separable:
            most = max(_ENTRIES // rows[0].shape[1], 1)
            parts = zip(torch.from_numpy(times.flatten()).split(most), *(x[:, None].split(most) for x in rows))
            return torch.cat([sample(*part)[:, 0] for part in parts]).view(*shape, -1)

        paths = np.broadcast_to(paths, shape).ravel()
        # Rows with the same time and path, such as those of several channels, need a batch each.
        pairs = np.unique(times.ravel() + 1j * paths, return_inverse=True)[1]
        order, copies = np.argsort(pairs, kind="stable"), np.empty_like(pairs)
        copies[order] = np.arange(len(pairs)) - np.searchsorted(pairs[order], pairs[order])
        batches, places = np.unique(times.ravel() + 1j * copies, return_inverse=True)
        most, found, index = max(_ENTRIES // self._batch.numel(), 1), [], []
        for first in range(0, len(batches), most):
            own = np.flatnonzero((places >= first) & (places < first + most))
            own_times, at = (
                torch.from_numpy(batches[first : first + most].real.copy()),
                (places[own] - first, paths[own]),
            )
            fills = self._batch, self._batch.new_zeros(len(self._batch), self.channels)
            filled = [fill.repeat(len(own_times), 1, 1) for fill in fills[: len(rows)]]
            for whole, x in zip(filled, rows):
                whole[at] = x[own]
            found.append(sample(own_times, *filled)[at])
            index.append(own)
        return torch.cat(found)[np.argsort(np.concatenate(index))].view(*shape, -1)


def is_aligned(lengths: np.ndarray, period: float | None, span: Span) -> np.ndarray:
    """Whether each length is a whole number of periods."""
    if not period:
        return np.zeros(len(lengths), bool)
    periods = np.round(lengths / period)
    return (periods > 0) & (np.abs(lengths - periods * period) <= 1e-6 * period + 8 * np.spacing(span.magnitude))
