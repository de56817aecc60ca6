"""For a drift that repeats exactly: a few nodes at fixed phases, with cardinal functions fitted over a period."""

import numpy as np
from numpy.polynomial import legendre

from .integrals import Integrals, concatenated, running
from .panels import panel
from .rule import Averaging, Moments, Rule
from .times import as_double


class Waveform:
    """`values` holds the cardinal functions on panels that tile the period from `start`: (panels, nodes, j).

    `edges` and the nodes' `phases` are times since then. A solve may sample up to the time `end`.
    """

    def __init__(self, edges: np.ndarray, values: np.ndarray, phases: np.ndarray, start: float) -> None:
        self.start, self.period = start, edges[-1]
        self._edges, self._phases, self._panel = edges, phases, panel(values.shape[1])
        self._series = self._panel.analysis @ values
        to_ends = running(edges[:-1], self._panel.integrals(values[:, :, None], np.diff(edges)))
        self._to_edges = concatenated([Integrals(*(0 * x[:1] for x in to_ends)), to_ends])

    @property
    def count(self) -> int:
        return len(self._phases)

    def _panel_of(self, phases: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges[1:-1], phases, "right")

    def _evaluate(self, panels: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """At several phases in each of these panels."""
        x = 2 * (phases - self._edges[panels, None]) / np.diff(self._edges)[panels, None] - 1
        return legendre.legvander(x, self._series.shape[1] - 1) @ self._series[panels]

    def cardinal(self, times: np.ndarray) -> np.ndarray:
        phases = ((times - self.start) % self.period).ravel()
        return self._evaluate(self._panel_of(phases), phases[:, None]).reshape(*times.shape, -1)

    def _from_phase_zero(self, elapsed: np.ndarray) -> Integrals:
        turns, phases = np.divmod(elapsed, self.period)
        panels = self._panel_of(phases)
        edges = self._edges[panels]
        values = self._evaluate(panels, edges[:, None] + np.outer(phases - edges, self._panel.nodes))
        rest = self._to_edges.at(panels).then(edges, self._panel.integrals(values[:, :, None], phases - edges))
        return self._to_edges.at(-1).repeated(self.period, turns).then(turns * self.period, rest)

    def integrals(self, starts: np.ndarray, lengths: np.ndarray) -> Integrals:
        phases = (starts - self.start) % self.period
        both = self._from_phase_zero(np.append(phases, phases + lengths))
        return both.at(slice(len(starts), None)).beyond(phases, both.at(slice(len(starts))))

    def offsets(self, starts: np.ndarray, end: float) -> np.ndarray:
        """Of the next time of each node's phase, or of the one before if that is past the end."""
        offsets = (self._phases - (starts[:, None] - self.start)) % self.period
        return offsets - self.period * (starts[:, None] + offsets > end)

    def averaging(self, starts: np.ndarray, origin: float, end: float) -> Averaging:
        mean = self._to_edges.zeroth[-1:] / self.period
        phases = (np.append(origin, starts) - self.start) % self.period
        micromotions = self._from_phase_zero(phases).zeroth - mean * phases[:, None, None]
        times = starts[:, None] + np.pad(self.offsets(starts, end), ((0, 0), (0, 1)))
        return Averaging(as_double(times), as_double(mean).mT, as_double(micromotions[1:] - micromotions[0]).mT, True)

    def rule(self, starts: np.ndarray, lengths: np.ndarray, checks: np.ndarray, end: float) -> Rule:
        weights, first, nested = (as_double(np.moveaxis(x, 1, -1)) for x in self.integrals(starts, lengths))
        moments = Moments(weights, first / as_double(lengths)[:, None, None], nested)
        offsets, at_checks = self.offsets(starts, end), self.cardinal(starts[:, None] + checks)[..., None]
        return Rule(
            as_double(lengths), as_double(offsets), weights, as_double(checks), as_double(at_checks), lambda: moments
        )
