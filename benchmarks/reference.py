"""The one test that all solvers of a model must pass, and the search for the longest step that passes it."""

import copy
import itertools
import math

import numpy as np

TOLERANCE = 1e-3
POOLED = 16  # a test takes up to so many batches, to find a bias that one batch would hide
SCREEN, TRIAL, TRUTH = 1e5, 2e6, 1e7  # steps times paths in a run, where so few paths are allowed
FEWEST_PATHS, MOST_STATES = 8, 1e6
FEWEST_STEPS, MOST_STEPS = 500, 3e7  # two long steps can share a bias
FINER = 16  # times the steps of a loop that does not resolve the cycles


def ladder(least=1):
    """Numbers of steps from one output to the next, each about 1.4 times the last."""
    steps = max(1, math.ceil(least))
    while True:
        yield steps
        steps = max(steps + 1, round(steps * 1.4))


class Reference:
    """The loop at a step that resolves the cycles, and at which a step three times as long gives the same."""

    def __init__(self, model, loop):
        self.model, self.loop, self.outputs = model, loop, model.checked or model.outputs
        steps = math.ceil(max(4 * model.cycles, FEWEST_STEPS) / model.outputs)
        while not self._converges(steps):
            steps = 2 * steps + 1  # not a multiple, which would share the last one's resonances
            if steps * self.outputs > MOST_STEPS:
                raise RuntimeError("The loop does not converge.")

    def _converges(self, steps):
        self.steps, self.ranges = 3 * steps + 1, self._ranges(steps)
        if not np.isfinite(self.ranges).all():
            return False
        for paths in sorted({self._paths(self.steps, work) for work in (SCREEN, TRUTH)}):
            self.ys = self.loop(self.steps, self.outputs, paths)
            if not self.agrees(self.loop(steps, self.outputs, paths)):
                return False
        return True

    def refine(self):
        """Take a third of the step on as many paths, so that the test is no more lenient."""
        self.steps = 3 * self.steps + 1
        self.ys = self.loop(self.steps, self.outputs, self.ys.shape[1])

    @np.errstate(all="ignore")
    def _ranges(self, steps):
        total = steps * self.outputs
        stride, h = total // 1000 | 1, self.model.end / self.model.outputs / steps
        return np.ptp(self.loop(stride, total // stride, min(self._paths(steps, SCREEN), 32), h=h), axis=(0, 1))

    def _paths(self, steps, work):
        if self.model.paths == 1:
            return 1
        most = min(POOLED * self.model.paths, MOST_STATES / self.outputs)
        return int(max(FEWEST_PATHS, min(work / (steps * self.outputs), most)))

    @np.errstate(all="ignore")
    def agrees(self, ys):
        """Whether means and spreads differ by no more than the tolerance and what sampling explains."""
        pair = ys[: self.outputs], self.ys
        errors = math.sqrt(sum(1 / x.shape[1] for x in pair))
        sure = (2.5 + math.sqrt(2 * math.log(2 * self.ys[:, 0].size))) * errors
        means, spreads = [x.mean(1) for x in pair], [x.std(1) for x in pair]
        doubts = [((x - x.mean(1, keepdims=True)) ** 2).std(1) / (2 * x.std(1)).clip(1e-300) for x in pair]
        gaps = [np.abs(a - b) - sure * _usual(*scales) for (a, b), scales in ((means, spreads), (spreads, doubts))]
        return bool((np.array(gaps) <= TOLERANCE * self.ranges).all())

    def passes(self, loop, steps):
        """A step passes only if the next two on the ladder do, since one alone may miss the resonances by luck."""
        rungs = list(itertools.islice(ladder(steps), 3))
        runs = dict.fromkeys((n, self._paths(n, work)) for work in (SCREEN, TRIAL) for n in rungs)
        return all(self.agrees(loop(n, self.outputs, paths)) for n, paths in runs)

    def fewest_steps(self):
        """Of the loop by hand. Where it steps over the cycles, a cheaper reference with more paths tests it too."""
        for steps in ladder():
            if self.passes(self.loop, steps) and self._holds_on_more_paths(steps):
                return steps

    def _holds_on_more_paths(self, steps):
        if FINER * steps >= self.steps / 4:
            return True
        keener = copy.copy(self)
        keener.ys = self.loop(FINER * steps + 1, self.outputs, self._paths(FINER * steps, TRUTH))
        if not keener.passes(self.loop, steps):
            return False
        self.ys = keener.ys
        return True


def _usual(first, second):
    """A few paths can understate a scale, but an unstable solve must not excuse itself by its own."""
    first, second = (np.maximum(x, x.mean(0)) for x in (first, second))
    return np.minimum(np.maximum(first, second), 2 * np.minimum(first, second))
