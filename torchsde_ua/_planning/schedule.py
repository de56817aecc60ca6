"""A plan laid on a mesh: the tensors of every step, built when they are first needed."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from .._methods.step import Block
from .blocks import blocks
from .plan import Plan

_PAGE = 256  # steps built at once: enough to hide the overhead, few enough for the largest rules
_PAGES_KEPT = 8  # so that memory does not grow with the steps


class Schedule:
    """Its weights have a graph if gradients were on when it was made."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.mesh = plan, plan.mesh
        self._differentiable = torch.is_grad_enabled()
        self._pages: dict[int, list[Block]] = {}
        self._others: dict[bytes, list[Block]] = {}

    def shared_with(self, plan: Plan) -> "Schedule":
        """For a plan with the same weights, which then need not be built again. They must have no graph."""
        other = Schedule(plan)
        other._pages, other._others = self._pages, self._others
        return other

    def on_paths(self, rows: list[int]) -> "Schedule":
        """For these paths alone, without a graph."""
        thin = replace(self.plan, model=replace(self.plan.model, y=self.plan.model.y[rows]))
        with torch.no_grad():  # tables that need a graph are not shared
            return Schedule(thin) if any(x.requires_grad for x in thin.tensors) else self.shared_with(thin)

    def blocks(self, first: int, last: int) -> Iterator[Block]:
        """Consecutive steps from mesh point `first` to `last`. They are numbered from the start of the mesh."""
        for page in range(first // _PAGE, (last - 1) // _PAGE + 1):
            for block in self._page(page):
                start, end = int(block.numbers[0]), int(block.numbers[-1]) + 1
                if first <= start and end <= last:
                    yield block
                elif first < end and start < last:
                    with torch.set_grad_enabled(self._differentiable):
                        part = block.part(slice(max(first - start, 0), last - start))
                    yield part

    def between(self, starts: np.ndarray, ends: np.ndarray) -> Iterable[Block]:
        """Steps off the mesh, as `blocks` gives them. The latest are kept, if they are few."""
        if len(starts) > _PAGE:
            return blocks(self.plan, starts, ends - starts)
        if (found := self._others.get(key := starts.tobytes() + ends.tobytes())) is None:
            with torch.set_grad_enabled(self._differentiable):
                found = list(blocks(self.plan, starts, ends - starts))
            self._others.clear()
            self._others[key] = found
        return found

    def _page(self, page: int) -> list[Block]:
        if (found := self._pages.get(page)) is None:
            first, found = page * _PAGE, []
            starts, lengths = self.mesh.intervals(first, min(first + _PAGE, self.mesh.steps))
            with torch.set_grad_enabled(self._differentiable):
                for block in blocks(self.plan, starts, lengths):
                    block = block._replace(numbers=first + block.numbers)
                    cuts = [0, *(1 + np.flatnonzero(np.diff(block.numbers) > 1)), len(block.numbers)]
                    found += [block] if len(cuts) == 2 else [block.part(slice(*ends)) for ends in pairwise(cuts)]
            found.sort(key=lambda block: block.numbers[0])
            for old in list(self._pages)[: 1 - _PAGES_KEPT]:
                self._pages.pop(old, None)
            self._pages[page] = found
        return found
