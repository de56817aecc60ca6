"""Shares work among the ranks of `torch.distributed`. Without it there is one rank."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch.distributed as dist

Result = TypeVar("Result")


class Ranks:
    def __init__(self, distributed: bool) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "`distributed=True` needs a process group. Call `torch.distributed.init_process_group` first."
            )
        self.rank, self.count = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)

    def share(self, whole: range) -> range:
        return whole[len(whole) * self.rank // self.count : len(whole) * (self.rank + 1) // self.count]

    def each(self, work: Callable[[], Result]) -> list[Result]:
        """The results of all ranks, in their order."""
        with self.together():
            result = work()
        return self._gather(result)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If one rank fails in here they all raise, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self._gather((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        for rank, failure in enumerate(self._gather(None)):
            if failure:
                raise (ValueError if failure[0] else RuntimeError)(f"Rank {rank} failed with {failure[1]}")

    def _gather(self, value: Any) -> list[Any]:
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values
