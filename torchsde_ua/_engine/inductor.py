"""Runs a method's step through torch.compile.

Dynamo cannot trace a step that calls vmap and autograd on arbitrary user code, so `make_fx` first records it as a flat
graph. Every tensor that the SDE closes over becomes an input of that graph, and graphs are cached by a transcript of
the SDE's torch calls. New parameter values thus reuse a graph, while a changed Python constant gets a new one.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._equation.closure import Recorder, Swap
from .._equation.equation import Equation
from .._equation.isolation import undisturbed
from .._methods.method import Noise, State, Step
from .._planning.plan import Plan
from .._planning.states import few_states
from .._report import Report
from .._rules.times import as_double
from .eager import Kernel, audited

Flat = Callable[..., Sequence[Tensor]]

_MAX_CACHED = 64
_graphs: OrderedDict[Any, Flat | str] = OrderedDict()  # a string says why compiling failed


def compiled_kernel(plan: Plan, report: Report) -> Kernel:
    base, eager, y = plan.model.equation, audited(plan.method), few_states(plan.model)
    recorder, time = Recorder(transcribe=True), as_double([plan.model.span.start])
    with undisturbed(plan.model.user.owner, y.device):
        base.hooked(recorder).drift(time, y)
        base.hooked(recorder).kick(time, y, y.new_ones(len(y), base.channels))
    closed = [*recorder.tensors, *base.tensors]
    identity = _Key((plan.method, base.noise_type, base.stratonovich, base.clock[:2], base.clock.base))
    identity = _Key((identity, tuple(recorder.transcript)))
    scripted = not set(map(id, plan.model.trained)) <= set(map(id, closed))
    programs: dict[Any, _Program] = {}

    def kernel(equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        held = closed
        for hook in equation.hooks:
            if isinstance(hook, Swap):
                held = list(map(hook.replace, held))
            elif isinstance(hook, Recorder):
                for tensor in held:
                    hook.note(tensor)
        inputs = [*state, *step[:-1], *step.own, *(x for x in noise if x is not None), *held]

        if (program := programs.get((state[0].shape, step.times.shape))) is None:
            leaves, layout = pytree.tree_flatten((state, step, noise))

            def flat(*tensors: Tensor) -> list[Tensor]:
                given = iter(tensors)
                values = [next(given) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
                state, step, noise = pytree.tree_unflatten(values, layout)
                traced = replace(base, looped=set(base.looped)).swapped(Swap.of(closed, given))
                state, record = eager(traced, step, noise, state)
                return [*state, record]

            constants = tuple(leaf for leaf in leaves if not isinstance(leaf, Tensor))
            shapes = tuple((x.shape, x.dtype, x.device) for x in inputs)
            program = programs[state[0].shape, step.times.shape] = _Program(
                flat, (identity, layout, constants, shapes), report
            )
            if base.looped or scripted:
                program.give_up("the SDE uses TorchScript or code that vmap cannot take, such as a branch on t")

        if program.failed:
            return eager(equation, step, noise, state)
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        *results, record = _Differentiable.apply(program, *inputs) if tracked else program.forward(inputs)
        return tuple(results), record

    return kernel


class _Key:
    """A long tuple whose hash is computed once."""

    def __init__(self, value: tuple[Any, ...]) -> None:
        self._value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._value == other._value


class _Program:
    """A flat function and its vector-Jacobian product, each compiled on first use."""

    def __init__(self, function: Flat, key: Any, report: Report) -> None:
        self.function, self._key, self._report = function, key, report
        self._ready: dict[Any, Flat] = {}
        self.failed = False

    def give_up(self, reason: str) -> None:
        self.failed = True
        self._report.add(
            "compile",
            f"The step could not be compiled, so it ran eagerly: {reason}. Drop `compile` to avoid the attempt.",
        )

    def forward(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        return self._run("forward", self.function, inputs)

    def backward(
        self, inputs: Sequence[Tensor], wanted: tuple[bool, ...], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        count = len(inputs)

        def pull_back(*tensors: Tensor) -> list[Tensor]:
            with torch.enable_grad():
                leaves = [x.detach().requires_grad_(want) for x, want in zip(tensors, wanted)]
                return _vjp(self.function, leaves, wanted, tensors[count:], False)

        result = self._run(wanted, pull_back, [*inputs, *cotangents])
        self._report.emit()
        return result

    def _run(self, name: Any, function: Flat, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        inputs = [(x.detach() if x.requires_grad else x).contiguous() for x in inputs]
        with torch.no_grad():
            if name not in self._ready:
                # Dynamo compiles anew for tensors that alias each other, as X and X̄ do at the start.
                inputs = [x.clone() for x in inputs]
                self._ready[name] = self._fetch(name, function, inputs)
            return self._ready[name](*inputs)

    def _fetch(self, name: Any, function: Flat, inputs: Sequence[Tensor]) -> Flat:
        key = self._key, name, torch.is_inference_mode_enabled()
        if key not in _graphs:
            _graphs[key] = _build(function, inputs)
            if len(_graphs) > _MAX_CACHED:
                _graphs.popitem(last=False)
        _graphs.move_to_end(key)
        if isinstance(graph := _graphs[key], str):
            self.give_up(graph)
            return function
        return graph


def _build(function: Flat, inputs: Sequence[Tensor]) -> Flat | str:
    from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

    try:
        with torch.inference_mode(False), torch.no_grad():
            graph = make_fx(function)(*(x.clone() for x in inputs))
        graph.graph.eliminate_dead_code()
        _pin_waves(graph.graph, len(inputs[0]))
        graph.recompile()
        compiled = torch.compile(graph, fullgraph=True, dynamic=False)
        for got, expected in zip(compiled(*inputs), function(*inputs)):
            gap, size = (x.nan_to_num(0, 0, 0).abs().max() for x in (got - expected, expected))
            if gap > torch.finfo(gap.dtype).eps ** 0.4 * size:
                return "the compiled step disagrees with the eager one"
    except Exception as error:  # no C++ compiler, control flow that depends on data, ...
        return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return compiled


def _pin_waves(graph: torch.fx.Graph, paths: int) -> None:
    """Have sin(t / eps) computed once for each time. Inductor would inline it, and compute it again for each path."""
    waves = (torch.ops.aten.sin.default, torch.ops.aten.cos.default)
    for node in list(graph.nodes):
        if node.target in waves and 1 < (value := node.meta["val"]).numel() < paths:
            users = list(node.users)
            with graph.inserting_after(node):  # a strided view needs its base in memory
                pinned = graph.call_function(
                    torch.ops.aten.as_strided.default, (node, list(value.shape), value.stride())
                )
            for user in users:
                user.replace_input_with(node, pinned)


def _vjp(
    function: Flat, inputs: Sequence[Tensor], wanted: Sequence[bool], cotangents: Sequence[Tensor], graph: bool
) -> list[Tensor]:
    live = [(out, cotangent) for out, cotangent in zip(function(*inputs), cotangents) if out.requires_grad]
    targets = [x for x, want in zip(inputs, wanted) if want]
    if not live:
        return [torch.zeros_like(x) for x in targets]
    outputs, vectors = zip(*live)
    return list(torch.autograd.grad(outputs, targets, vectors, create_graph=graph, materialize_grads=True))


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: _Program, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.program = program
        ctx.save_for_backward(*inputs)
        outputs = tuple(program.forward(inputs))
        ctx.mark_non_differentiable(outputs[-1])
        return outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        wanted = tuple(ctx.needs_input_grad[1:])
        if torch.is_grad_enabled():  # a second derivative is coming: stay eager
            views = [x.view_as(x) for x in ctx.saved_tensors]
            gradients = iter(_vjp(ctx.program.function, views, wanted, cotangents[:-1], True))
        else:
            gradients = iter(ctx.program.backward(ctx.saved_tensors, wanted, cotangents[:-1]))
        return None, *(next(gradients) if want else None for want in wanted)
