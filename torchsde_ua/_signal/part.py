"""What is known of one function's variation in t, whether it was traced or sampled."""

import abc
import math

import numpy as np

from .profile import Profile
from .pulses import Pulse


class Part(abc.ABC):
    """A part of the signal. `slowest` is an angular frequency: the carriers from that rate on are held at one phase."""

    of_diffusion: bool
    fastest: float = 0.0  # the highest angular frequency of its carriers
    resolution: float = math.inf  # a feature that is narrower than this may have been missed

    @abc.abstractmethod
    def profile(self, slowest: float) -> Profile:
        """That of the envelope over the span."""

    @abc.abstractmethod
    def pulses(self, slowest: float) -> list[Pulse]:
        """Those of the envelope."""

    @abc.abstractmethod
    def cycle(self, start: float, length: float, slowest: float) -> tuple[Profile, list[Pulse]]:
        """What the fast carriers do over a window, with the envelope held at its start."""

    @abc.abstractmethod
    def edges(self, windows: np.ndarray) -> np.ndarray:
        """Times between which nothing hides from samples, in the windows, which are rows of a start and an end."""

    def within(self, windows: np.ndarray) -> Profile:
        """That of the whole signal, at least in these windows."""
        return self.profile(math.inf)

    @abc.abstractmethod
    def repeats(self, slowest: float) -> bool:
        """False if t is known to act other than through the fast carriers."""

    def inputs(self, times: np.ndarray, only_shaped: bool) -> np.ndarray:
        """The functions of t that the SDE is computed from, as far as they are known: (times, entries).

        With `only_shaped`, those that are sums of sinusoids and t are left out.
        """
        return np.zeros((len(times), 0))
