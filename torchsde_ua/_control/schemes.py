"""Chooses the formula of the short steps, from what the SDE is."""

import torch

from .._equation.switches import Switches
from .._equation.tape import STATE
from .._methods.short.runge_kutta import DORMAND_PRINCE_5, DORMAND_PRINCE_8, HEUN
from .._methods.short.scheme import ShortScheme
from .._methods.short.splitting import Additive, Maruyama, Ninomiya, Platen, Splitting
from .._methods.short.switched import Switched
from .._probing.facts import Facts
from .._probing.states import few_states
from .._probing.time_traits import has_jumps
from .._rules.times import as_double
from .case import Case

_MOST_SWITCHES = 64  # of a path; with more, some switch in every step
_TIGHT = 1e-6  # the tolerance below which order 8 takes less work than order 5
_FEW_CHANNELS = 4  # with more, Platen's jumps take each channel by itself only once weak order 1 has proved too low
_HIGH_ORDER_GAIN = 3  # the factor of refinement from which order 8 repays its stages


def usual_scheme(case: Case) -> ShortScheme:
    """The scheme that is tried first."""
    splitting, tapes = _splitting(case, _FEW_CHANNELS), case.problem.tapes
    if has_jumps(tapes) and tapes.drift.pure:
        user, y, t = (
            case.request.user,
            few_states(case.model),
            case.model.equation.clock(as_double(case.request.span.start)),
        )
        batches = [y, torch.cat((y, y[:1]))] if case.model.separable else [y]
        # The comparisons that `logqp` adds only guard a division.
        has_own = not user.padding or Switches.of(user.inner_f, t, *(x[:, :-1] for x in batches)).entries
        switches = Switches.of(user.f, t, *batches) if has_own else Switches()
        if 0 < switches.entries <= _MOST_SWITCHES:
            return ShortScheme(Switched(switches, case.goal.precision), splitting)
    is_tight = case.goal.tolerance < _TIGHT and not splitting and case.y0.dtype == torch.float64
    return ShortScheme(DORMAND_PRINCE_8 if is_tight else DORMAND_PRINCE_5, splitting)


def cheap_scheme(case: Case) -> ShortScheme:
    """For steps that the outputs or the data keep far shorter than the solution needs."""
    return ShortScheme(
        HEUN, Maruyama(case.request.user.stratonovich and case.noise_degree > 0) if case.is_noisy else None
    )


def better_scheme(case: Case, scheme: ShortScheme, factor: float) -> ShortScheme:
    """A scheme of higher order, if it should cost less than multiplying the steps by the factor."""
    if scheme == ShortScheme(DORMAND_PRINCE_5, None) and factor > _HIGH_ORDER_GAIN:
        return ShortScheme(DORMAND_PRINCE_8, None)
    if isinstance(scheme.splitting, Platen) and factor**0.5 > case.request.user.channels / _FEW_CHANNELS:
        return scheme._replace(splitting=_splitting(case, case.request.user.channels))
    return scheme


def may_jump(case: Case) -> bool:
    """Whether the drift compares or rounds the state, or hands it to Python."""
    return has_jumps(case.problem.tapes) or bool(case.problem.tapes.drift.escaped & STATE)


def weak_order(case: Case, scheme: ShortScheme) -> int:
    """It is 1 where noise crosses a switch, and where a scheme leaves out how g changes along the noise."""
    splitting = scheme.splitting
    is_rough = isinstance(splitting, Maruyama) and case.noise_degree > 0
    is_partial = isinstance(splitting, Platen) and splitting != _splitting(case, case.request.user.channels)
    return 1 if is_rough or is_partial or isinstance(scheme.flow, Switched) else 2


def _splitting(case: Case, most_channels: int) -> Splitting | None:
    user = case.request.user
    if case.noise_degree <= 0:
        return Additive(case.problem.tapes.diffusion.uses_time) if case.is_noisy else None
    # A wrong answer of this trial costs an order, which the twins then measure.
    commutes = user.channels == 1 or (user.noise_type == "diagonal" and Facts(case.model).has_own_noise())
    if user.stratonovich:
        return Ninomiya(1 if commutes else user.channels)
    return Platen(1 if commutes or user.channels > most_channels else user.channels)
