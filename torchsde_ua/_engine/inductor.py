"""Runs a method's step through torch.compile.

Dynamo cannot trace a step that calls vmap and autograd on arbitrary user code, so `make_fx` first makes it a graph.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._equation import private
from .._equation.equation import Equation
from .._equation.user_errors import UserCodeError, guarded
from .._methods.step import Noise, State, Step
from .._planning.plan import Plan
from .eager import Kernel, with_record
from .flat import Closure, Flat, Uncompilable, agree, pull_back, remembered, summary

# A factory of the eager step, the compiled step, and the compiled gradient.
_Functions = tuple[Callable[[], Flat], Flat, Flat | None]


def compiled_kernel(plan: Plan, closure: Closure) -> Kernel:
    """Return a kernel for `Eager` that compiles the step, once for each shape and set of wanted gradients."""
    eager, programs = with_record(plan.method), dict[Any, _Functions]()

    def kernel(equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        inputs = [*state, *step[:-1], *step.tables, *(x for x in noise if x is not None), *closure.held(equation)]
        wanted = tuple(x.requires_grad and torch.is_grad_enabled() for x in inputs)
        # The state is differentiated whenever anything is, so that the first step needs no program of its own.
        wanted = (any(wanted),) * len(state) + wanted[len(state) :]
        if (kind := (state[0].shape, step.times.shape, wanted)) not in programs:
            programs[kind] = prepare((state, step, noise), inputs, wanted)
        *results, record = (
            _Step.apply(*programs[kind], wanted, *inputs) if any(wanted) else programs[kind][1](*_plain(inputs))
        )
        return tuple(results), record

    def prepare(example: Any, inputs: Sequence[Tensor], wanted: tuple[bool, ...]) -> _Functions:
        """Compile the step for inputs like these, and its gradient if one is wanted."""
        leaves, layout = private.tree_flatten(example)
        present, count = tuple(leaf is not None for leaf in leaves), len(inputs)

        def flat(*tensors: Tensor) -> list[Tensor]:
            given = iter(tensors)
            state, step, noise = private.tree_unflatten([next(given) if there else None for there in present], layout)
            state, record = eager(closure.over(list(given)), step, noise, state)
            return [*state, record]

        def reverse(*tensors: Tensor) -> list[Tensor]:
            return pull_back(flat, tensors[:count], wanted, tensors[count:], closure)

        def eagerly() -> Flat:
            closure.refresh()
            return flat

        def compiled(name: Any, function: Flat, tensors: Sequence[Tensor]) -> Flat:
            shapes = tuple((x.shape, x.dtype, x.device) for x in inputs)
            key = closure.key, name, present, torch.is_inference_mode_enabled(), shapes
            if isinstance(found := remembered(key, lambda: _build(function, tensors, closure)), str):
                raise Uncompilable(found)
            return found

        forward = compiled("forward", flat, inputs)
        return eagerly, forward, compiled(wanted, reverse, [*inputs, *example[0]]) if any(wanted) else None

    return kernel


def _plain(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [(x.detach() if x.requires_grad else x).contiguous() for x in tensors]


def _build(function: Flat, inputs: Sequence[Tensor], closure: Closure) -> Flat | str:
    """Trace and compile the function and check it against the eager one. Return it, or the reason for failure."""
    from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

    inputs = [x.clone() for x in _plain(inputs)]  # Dynamo compiles anew for tensors that alias, as X and X̄ do at first
    try:
        with closure.tracing():
            graph = guarded(make_fx(function))(*(x.clone() for x in inputs))
        if {x.data_ptr() for x in (*graph.parameters(), *graph.buffers())} & {x.data_ptr() for x in closure.used} - {0}:
            return "the SDE uses its tensors inside TorchScript"
        graph.graph.eliminate_dead_code()
        _pin_waves(graph.graph, len(inputs[0]))
        graph.recompile()
        compiled = torch.no_grad()(torch.compile(graph, fullgraph=True, dynamic=False))
        with closure.tracing():
            # Autograd cannot save tensors that were made in inference mode, but it can save copies.
            expected = guarded(function)(*(x.clone() for x in inputs))
            return compiled if agree(compiled(*inputs), expected) else "it disagrees with the eager step"
    except (UserCodeError, RuntimeError, OSError) as error:  # torch.compile reports its failures as RuntimeError
        return summary(error)


def _pin_waves(graph: torch.fx.Graph, paths: int) -> None:
    """Make Inductor compute sin(t / eps) once for each time.

    It would otherwise inline it, and repeat it for each path.
    """
    waves = (torch.ops.aten.sin.default, torch.ops.aten.cos.default)
    for node in list(graph.nodes):
        if node.target in waves and 1 < (value := node.meta["val"]).numel() < paths:
            users = list(node.users)
            with graph.inserting_after(node):  # a strided view forces its base into memory
                pinned = graph.call_function(
                    torch.ops.aten.as_strided.default, (node, list(value.shape), value.stride())
                )
            for user in users:
                user.replace_input_with(node, pinned)


class _Step(torch.autograd.Function):
    """Joins a compiled step and its compiled gradient for autograd."""

    @staticmethod
    def forward(
        ctx: Any, eager: Any, forward: Flat, reverse: Flat, wanted: tuple[bool, ...], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.eager, ctx.reverse, ctx.wanted = eager, reverse, wanted
        ctx.save_for_backward(*inputs)
        outputs = tuple(forward(*_plain(inputs)))
        ctx.mark_non_differentiable(outputs[-1])
        return outputs

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[4:] if torch.is_grad_enabled() else ctx.wanted
        if torch.is_grad_enabled():  # a second derivative is wanted, which needs an eager graph
            gradients = iter(pull_back(ctx.eager(), ctx.saved_tensors, wanted, seeds[:-1]))
        else:
            gradients = iter(ctx.reverse(*_plain([*ctx.saved_tensors, *seeds[:-1]])))
        return None, None, None, None, *(next(gradients) if want else None for want in wanted)
