"""How a finished design follows the problem.

The derivative of a whole search is mostly rounding noise. Near a maximum it is not needed: by the envelope theorem,
any design that stays on the limits that bind gives the objective's gradient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import TINY, Complex, join, repeated
from unrolled.network.constraints import by_user
from unrolled.network.layer.combiners import combine
from unrolled.network.layer.precoder import follow_analog, update_precoder, wmmse_surrogate
from unrolled.network.layer.quantization import noise_within, stream_signals, used_power
from unrolled.network.layer.receivers import multipliers_at
from unrolled.network.layer.step_sizes import untrained_steps
from unrolled.network.layer.view import observe, receive, rescaled
from unrolled.network.state import Analog, Setting, State, map_tensors

_BINDING = 0.02
"""A rate binds if its logarithm is so near to that of its minimum, or under max-min to the worst user's."""


def with_derivatives(setting: Setting, rf: Complex | None, state: State) -> State:
    """`state`, with the derivatives of one plain WMMSE update of its precoder, and of staying on its limits."""
    fixed, streams = map_tensors(Tensor.detach, setting), state.streams
    analog = Analog.of(state.analog.rf if rf is None else rf.map(lambda part: part.to(streams.noise.dtype)), setting.h)
    view, moved = observe(fixed, state), observe(setting, replace(state, analog=analog))
    surrogate = wmmse_surrogate(view, multipliers_at(view), untrained_steps(streams.power))
    change = update_precoder(follow_analog(surrogate, streams, moved.state.analog)).precoder.map(_change)
    precoder = streams.precoder + join([change, streams.precoder[:, change.shape[1] :] * 0.0], 1)
    found = replace(state, analog=analog, streams=replace(streams, precoder=precoder))
    gains = streams.noise.new_zeros(setting.signature.users, 1, 1, 1, state.rates.shape[-1])
    if setting.signature.max_min or setting.signature.min_rates:
        # Power control keeps the rates that bind. Start k gives the Jacobian's row for user k.
        rows = torch.func.grad(lambda x: _gaps(fixed, state, x).diagonal(0, 0, 3).sum())(
            gains.repeat(1, 1, 1, len(gains), 1)
        )
        inverse = torch.linalg.pinv(rows[:, 0, 0].permute(2, 1, 0).nan_to_num(0, 0, 0), rtol=1e-3).permute(1, 2, 0)
        gains = -(inverse[:, :, None, None, None] * _change(_gaps(setting, found, gains))).sum(1)
    return _on_limits(setting, found, gains)


def _on_limits(setting: Setting, state: State, gains: Tensor) -> State:
    """`state`, with the derivatives of each RRH's power and fronthaul staying as they are.

    The logarithms `gains [users, ...]` on each user's amplitude are zero, and count for their derivatives alone.
    """
    streams, gains = state.streams, repeated(gains, setting.signature.streams)
    others = torch.zeros_like(gains[:1]).expand(streams.precoder.shape[1] - len(gains), -1, -1, -1, -1)
    streams = replace(streams, precoder=streams.precoder * (1 + torch.cat([gains, others])))
    signal = stream_signals(streams.precoder)
    rates = (signal.detach() / streams.noise).log1p()
    noise = noise_within(signal, rates, setting.capacity, pooled=setting.signature.pooled)
    streams = replace(streams, noise=streams.noise * _unit(noise))
    used = used_power(streams, state.analog.gram)
    return replace(
        state, streams=replace(streams, power=streams.power * _unit(used)).scaled(1 / _unit(setting.pooled(used)))
    )


def _gaps(setting: Setting, state: State, gains: Tensor) -> Tensor:
    """`[users, ...]`: for each rate that binds, the logarithm of its ratio to what it must follow. Otherwise zero."""
    rates = receive(*combine(setting, rescaled(setting, _on_limits(setting, state, gains)))).rates
    levels = (by_user(setting, rates) + TINY).log()
    gaps = torch.zeros_like(levels)
    if setting.signature.max_min:
        weights = setting.weights[:: setting.signature.streams]
        own = levels - (weights + TINY).log()
        worst = (own < own.amin(0) + _BINDING) & (weights > 0)
        gaps = worst * (own - (worst * own).sum(0) / worst.sum(0).clamp_min(1))
    spare = None if setting.min_rates is None else levels - (setting.min_rates + TINY).log()
    return gaps if spare is None else torch.where(spare < _BINDING, spare, gaps)


def _change(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`."""
    return value - value.detach()


def _unit(value: Tensor) -> Tensor:
    """One, with the derivatives of the logarithm of `value`."""
    return 1 + _change(value.clamp_min(1e-30).log())
