"""The SDE and its event on any choice of the paths, so that those which have stopped cost nothing."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..._control.case import Case
from ..._engine.request import Request
from ..._equation.closure import Swap
from ..._equation.devices import has_float64
from ..._equation.equation import Equation
from ..._equation.user_errors import UserCodeError, guarded
from ..._equation.user_sde import Function
from ..._equation.vmap import vmap
from ..._report import Report
from ..._rules.times import scattered
from ..expectation.contract import same

Name = Literal["f", "g_prod", "event"]

_OPENING = 64.0  # the length of the first stretch; any will do that does not depend on the last time
_FEW = 8  # paths that stand for a batch whose paths are independent
_MOST_PARAMETERS = 256  # of one path, which travel with its state


class Batch:
    """A tensor that the functions close over may have an entry for each path. A path then takes its own along.

    Attributes:
        case: The SDE alone, on all paths, with a signal that has not been read. Its span is the first stretch at most.
        parameters: Those entries, of shape (paths, p).
        is_divisible: Whether the functions can be called on a part of the batch. If not, `rows` are always all.
        few: Some rows, or all if it cannot be divided.
        joint: The SDE together with its event, on those.
    """

    def __init__(self, request: Request, event: Function, entries: int) -> None:
        self.request, self.entries, y0 = request, entries, request.state[0]
        self._functions = {"f": request.user.f, "g_prod": request.user.g_prod, "event": event}
        self._held: list[tuple[Tensor, int]] = []  # each tensor with its axis of paths
        self._weights = y0.new_tensor(1 + scattered(entries))
        self.parameters = y0.new_zeros(len(y0), 0, dtype=torch.float64 if has_float64(y0.device) else None)
        self.few, start = np.arange(len(y0)), request.span.start
        opening = start, min(start + max(_OPENING, abs(start) / 1024), request.span.end)
        first = self.part(self.few, y0, opening)
        self.case = Case.read(first, first.problem(), Report(), scans=False)
        self.joint = self.read(self.few, y0, opening, Report(), scans=False)
        self.is_divisible = self.joint.model.separable or self._takes_parameters_apart(self.joint)
        if self.is_divisible:
            self.few = np.arange(_FEW) % len(y0)
            self.joint = self.read(self.few, y0[self.few], opening, Report(), scans=False)

    def call(self, name: Name, t: Tensor, *args: Tensor) -> Tensor:
        """Call a function at one time. The last argument holds the parameters of the paths."""
        if not self._held:
            return self._functions[name](t, *args[:-1])
        own, first = [], 0
        for x, axis in self._held:
            shape = x.shape[:axis] + x.shape[axis + 1 :]
            columns = args[-1][:, first : (first := first + shape.numel())]
            own.append(columns.reshape(len(columns), *shape).movedim(0, axis).to(x.dtype))
        return Swap.of([x for x, _ in self._held], own).call(self._functions[name], t, *args[:-1])

    def sample(self, equation: Equation, name: Name, times: np.ndarray, parameters: Tensor, *args: Tensor) -> Tensor:
        """Call a function at n times, by the equation's clock. The other arguments have the shape (n, paths, ...)."""
        own, like = self.case.y0.dtype, args[0]
        t, args = torch.from_numpy(times), tuple(x.to(own) for x in args)
        if self._held:
            values = vmap(partial(self.call, name), (equation.clock(t), *args, parameters), (0,) * (len(args) + 2))
        elif name == "g_prod":
            values = equation.tolerant.diffusion(t, *args)
        else:
            single = replace(equation, f=self._functions[name], tapes=None, routes={}, forgiving=name == "f")
            values = single.drift(t, *args)
        return values.to(like.dtype).expand(*like.shape[:2], -1)

    def part(self, rows: np.ndarray, y: Tensor, times: Iterable[float]) -> Request:
        """A solve of these paths, from the states y at the first of these times."""
        request, settings, times = self.request, self.request.settings, tuple(map(float, times))
        request = replace(request.part(times[0], times[-1], y.to(request.state[0].dtype)), times=times)
        if self._held:
            own = self.parameters[rows]
            f, g_prod = (partial(self._bound, name, own) for name in ("f", "g_prod"))
            request = replace(request, user=request.user._replace(f=f, inner_f=f, g_prod=g_prod, f_slow=None))
        if settings.frequencies is not None and len(settings.frequencies) > 1:
            settings = replace(settings, frequencies=settings.frequencies[rows])
        return replace(request, settings=settings)

    def read(self, rows: np.ndarray, y: Tensor, times: Iterable[float], report: Report, scans: bool = True) -> Case:
        """Read such a solve with the event added to its drift, so that the signal is that of both."""
        part = self.part(rows, y, times)
        user, event = part.user, partial(self._bound, "event", self.parameters[rows])

        def both(t: Tensor, y: Tensor) -> Tensor:
            return user.f(t, y) + (event(t, y).nan_to_num(0, 0, 0) * self._weights).sum(1, keepdim=True)

        settings = replace(part.settings, fast_linear=None)
        joint = replace(part, user=user._replace(f=both, inner_f=both, f_slow=None), settings=settings)
        return Case.read(joint, joint.problem(), report, scans)

    def _bound(self, name: Name, parameters: Tensor, t: Tensor, *args: Tensor) -> Tensor:
        return self.call(name, t, *args, parameters)

    def _takes_parameters_apart(self, joint: Case) -> bool:
        """Try whether some paths keep their values when each tensor that is as long as the batch is cut with it."""
        y, tapes, none = joint.model.y, joint.problem.tapes.present, self.parameters
        held = {id(x): x for tape in tapes for x in tape.captured.values() if len(y) in x.shape and not x.is_complex()}
        size = sum(x.numel() for x in held.values()) / len(y)
        if not (0 < size <= _MOST_PARAMETERS and all(tape.pure for tape in tapes)):
            return False
        self._held = [(x, x.shape.index(len(y))) for x in held.values()]
        self.parameters = torch.cat([x.movedim(axis, 0).reshape(len(y), -1).to(none) for x, axis in self._held], 1)

        rows = (len(y) * scattered(_FEW + 3)).astype(int)
        times = joint.request.span.places(scattered(3))
        v = y.new_tensor(1 + scattered(math.prod(shape := (len(y), self.request.user.channels)))).view(shape)
        calls: dict[Name, tuple[Tensor, ...]] = {"f": (y,), "g_prod": (y, v), "event": (y,)}
        equation = joint.model.equation
        with contextlib.suppress(UserCodeError):
            for name, args in calls.items():
                some = (x[rows].expand(len(times), -1, -1) for x in (self.parameters, *args))
                parts = guarded(self.sample)(equation, name, times, *some)
                wholes = (guarded(self._functions[name])(t, *args) for t in equation.clock(torch.from_numpy(times)))
                if not all(same(whole.to(part), part, rows) for whole, part in zip(wholes, parts)):
                    break
            else:
                return True
        self._held, self.parameters = [], none
        return False
