"""How a finished design follows the problem.

The derivative of a whole search is mostly rounding noise. Near a maximum it is not needed: by the envelope theorem,
any design that stays feasible gives the objective's gradient.
"""

from dataclasses import replace

from torch import Tensor

from unrolled.network.algebra import Complex, join
from unrolled.network.layer.precoder import follow_analog, update_precoder, wmmse_surrogate
from unrolled.network.layer.quantization import noise_within, stream_signals, used_power
from unrolled.network.layer.receivers import multipliers_at
from unrolled.network.layer.step_sizes import untrained_steps
from unrolled.network.layer.view import observe
from unrolled.network.state import Analog, Setting, State, map_tensors


def following(setting: Setting, rf: Complex | None, state: State) -> State:
    """`state`, with the derivatives of one plain WMMSE update of its precoder, and of staying on its limits."""
    fixed, streams = map_tensors(Tensor.detach, setting), state.streams
    analog = Analog.of(state.analog.rf if rf is None else rf.map(lambda part: part.to(streams.noise.dtype)), setting.h)
    view, moved = observe(fixed, state), observe(setting, replace(state, analog=analog))
    surrogate = wmmse_surrogate(view, multipliers_at(view), untrained_steps(streams.power))
    update = update_precoder(follow_analog(surrogate, streams, moved.state.analog)).precoder
    change = update.map(lambda part: part - part.detach())
    precoder = streams.precoder + join([change, streams.precoder[:, change.shape[1] :] * 0.0], 1)
    streams, signal = replace(streams, precoder=precoder), stream_signals(precoder)
    if not setting.kind.plain:
        noise = noise_within(
            signal, (signal.detach() / streams.noise).log1p(), setting.capacity, pooled=setting.kind.pooled
        )
        streams = replace(streams, noise=streams.noise * _unit(noise))
    return replace(
        state,
        streams=replace(streams, basis=streams.basis * _unit(setting.pooled(used_power(streams, analog.gram))).rsqrt()),
    )


def _unit(value: Tensor) -> Tensor:
    """One, with the derivatives of the logarithm of `value`."""
    logarithm = value.clamp_min(1e-30).log()
    return 1 + (logarithm - logarithm.detach())
