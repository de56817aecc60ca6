"""Shares work among the ranks of `torch.distributed`. Without it there is one rank."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

Result = TypeVar("Result")


class Ranks:
    """The processes that share a call.

    As a context manager it makes every rank raise if one fails inside the block, so that none is left waiting.
    """

    def __init__(self, distributed: bool) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "`distributed=True` needs a process group. Call `torch.distributed.init_process_group` first."
            )
        self.rank, self.count = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)

    def share(self, whole: range) -> range:
        """Return this rank's part of the range."""
        return whole[len(whole) * self.rank // self.count : len(whole) * (self.rank + 1) // self.count]

    def each(self, work: Callable[[], Result]) -> list[Result]:
        """Do the work on every rank, and return all results in the order of the ranks."""
        with self:
            result = work()
        return self._gather(result)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):
            self._gather((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
        elif error is None:
            for rank, failure in enumerate(self._gather(None)):
                if failure:
                    raise (ValueError if failure[0] else RuntimeError)(f"Rank {rank} failed with {failure[1]}")

    def _gather(self, value: Any) -> list[Any]:
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values
