"""The derivatives of a finished design in the problem's arrays.

The derivative of a whole search is mostly rounding noise. Near a maximum it is not needed: by the envelope theorem, any
design that stays on the limits that bind gives the objective's gradient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import Complex, join, repeated
from unrolled.network.layer.combiners import combine
from unrolled.network.layer.precoder import follow_analog, update_precoder, wmmse_surrogate
from unrolled.network.layer.quantization import noise_within, stream_signals, used_power
from unrolled.network.layer.receivers import multipliers_at
from unrolled.network.layer.step_sizes import untrained_steps
from unrolled.network.layer.view import observe, receive, rescaled
from unrolled.network.objectives import binding_gaps
from unrolled.network.state import Analog, Setting, State, by_column, map_tensors


def with_derivatives(setting: Setting, rf: Complex | None, state: State) -> State:
    """Return `state` with the same values, and with derivatives in the arrays of `setting`.

    The precoder gets those of one WMMSE update, at fixed receivers, weights and multipliers. Each RRH's power and
    fronthaul load stay as they are. Where rates bind, one Newton step on the users' amplitudes keeps them bound.
    """
    fixed, streams = map_tensors(Tensor.detach, setting), state.streams
    analog = Analog.of(state.analog.rf if rf is None else rf.map(lambda part: part.to(streams.noise.dtype)), setting)
    view, moved = observe(fixed, state), observe(setting, replace(state, analog=analog))
    surrogate = wmmse_surrogate(view, multipliers_at(view), untrained_steps(streams.power))
    change = update_precoder(follow_analog(surrogate, streams, moved.state.analog)).precoder.map(_change)
    precoder = streams.precoder + join([change, streams.precoder[:, change.shape[1] :] * 0.0], 1)
    found = replace(state, analog=analog, streams=replace(streams, precoder=precoder))
    gains = streams.noise.new_zeros(setting.signature.users, 1, 1, 1, state.rates.shape[-1])
    if binding_gaps(fixed, view.now.rates) is not None:
        # Power control keeps the rates that bind. Start k gives the Jacobian's row for user k.
        rows = torch.func.grad(lambda x: _gaps(fixed, state, x).diagonal(0, 0, 3).sum())(
            gains.repeat(1, 1, 1, len(gains), 1)
        )
        inverse = torch.linalg.pinv(rows[:, 0, 0].permute(2, 1, 0).nan_to_num(0, 0, 0), rtol=1e-3).permute(1, 2, 0)
        gains = -(inverse[:, :, None, None, None] * _change(_gaps(setting, found, gains))).sum(1)
    return _on_limits(setting, found, gains)


def _on_limits(setting: Setting, state: State, gains: Tensor) -> State:
    """Return `state`, with derivatives that leave each RRH's power and fronthaul load as they are.

    `gains [users, ...]` are the logarithms of factors on each user's amplitude. They are zero, and count for their
    derivatives alone.
    """
    streams, gains = state.streams, repeated(gains, setting.signature.streams)
    streams = replace(streams, precoder=streams.precoder * by_column(streams.precoder.shape[1], users=1 + gains))
    signal = stream_signals(streams.precoder)
    rates = (signal.detach() / streams.noise).log1p()
    noise = noise_within(signal, rates, setting.capacity, setting.pooled)
    streams = replace(streams, noise=streams.noise * _unit(noise))
    used = used_power(streams, state.analog.gram)
    return replace(
        state, streams=replace(streams, power=streams.power * _unit(used)).scaled(1 / _unit(setting.pooled(used)))
    )


def _gaps(setting: Setting, state: State, gains: Tensor) -> Tensor:
    """Return the `binding_gaps` `[users, ...]` of `state` on its limits, as a function of the `gains`."""
    rates = receive(*combine(setting, rescaled(setting, _on_limits(setting, state, gains)))).rates
    gaps = binding_gaps(setting, rates)
    assert gaps is not None
    return gaps


def _change(value: Tensor) -> Tensor:
    """Return zero, with the derivatives of `value`."""
    return value - value.detach()


def _unit(value: Tensor) -> Tensor:
    """Return one, with the derivatives of the logarithm of `value`."""
    return 1 + _change(value.clamp_min(1e-30).log())
