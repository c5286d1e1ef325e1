"""One layer: one WMMSE iteration over F, V and Ω with no inner loop. `docs/method.md` has its equations."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network.algebra import RRH, TINY, over_rrhs
from unrolled.network.layer.phases import turn_phases
from unrolled.network.layer.precoder import Surrogate, Update, balance, follow_analog, update_precoder, wmmse_surrogate
from unrolled.network.layer.quantization import requantize, with_power
from unrolled.network.layer.receivers import PowerMultipliers, multipliers_at
from unrolled.network.layer.step_sizes import RrhSteps, Steps, StepSizes, step_sizes
from unrolled.network.layer.view import LAYER_SHARPNESS, View, observe
from unrolled.network.state import Analog, Setting, State, Streams

POWER_RANGE = (-27.0, 0.0)
"""The logarithm of the share of its power limit that an RRH uses."""
POWER_TREND_RANGE = (-2.0, 2.0)
"""The change in the logarithm of an RRH's power, as far as it is extrapolated."""
COMMON_RANGE = (-8.0, 8.0)
"""The logarithm of the slope in all power over what energy efficiency charges for it."""
MOST_PACE, PACE_RANGE = 6.0, (-20.0, 20.0)
"""The logarithms of the most that one layer changes a user's signal power, and of the factor that sees to that."""


class Layer(nn.Module):
    """All that it learns is in `step_sizes`."""

    def __init__(self, source: np.random.Generator) -> None:
        super().__init__()
        self.step_sizes: nn.Module = StepSizes(source)

    def forward(self, setting: Setting, state: State, move_rf: bool) -> tuple[State, Tensor]:
        """The next state, which is feasible for any step sizes, and the objective `[P, B]` of the given one."""
        view = observe(setting, state)
        setting, state = view.setting, view.state
        multipliers = multipliers_at(view)
        steps = step_sizes(self.step_sizes, view, multipliers, move_rf)
        surrogate = wmmse_surrogate(view, multipliers, steps)
        update = update_precoder(surrogate)
        if move_rf:
            state = move_analog(setting, state, surrogate, update, steps.rrh)
        surrogate = balance(surrogate, update, state.streams, multipliers, steps.rrh)
        if move_rf:
            surrogate = follow_analog(surrogate, state.streams, state.analog)
        update = update_precoder(surrogate)
        if setting.signature.fair:
            update = pace(view, surrogate, update)
        streams = move_digital(setting, state, surrogate, update, multipliers, steps)
        streams = move_power(streams, state.streams.power, multipliers, steps.rrh)
        return replace(state, streams=streams, rates=view.now.rates), view.score


def move_analog(setting: Setting, state: State, surrogate: Surrogate, update: Update, rrh: RrhSteps) -> State:
    """Turn the phases to suit the updated precoder."""
    streams, scale = state.streams, surrogate.scale
    pull = (update.residual @ update.precoder.H - surrogate.channel.H * streams.noise) * scale[:, None]
    sent = streams.covariance(update.precoder)
    rf, turn = turn_phases(setting, state, pull @ streams.basis, sent, scale.squared(), surrogate.mu, rrh)
    return replace(state, analog=Analog.of(rf, setting.h), turn=turn)


def pace(view: View, surrogate: Surrogate, update: Update) -> Update:
    """Shorten the change of each user's amplitude. Weights that follow the rates would otherwise swing ever wider.

    At a low SINR a user's power goes with the square of its weight, and that with a power of one over its rate.
    """
    before = (surrogate.scale.squared() + TINY).log() + (view.now.signal.squared() + TINY).log()
    after = ((surrogate.channel.conj() * update.precoder).sum(0).map(over_rrhs).squared() + 1e-37).log()
    stiffness = 1 + 2 * LAYER_SHARPNESS * (view.setting.signature.max_min or view.setting.signature.min_rates)
    change = (after - before) / (1 + stiffness * (-view.now.rates).exp())
    change = change * (1 + change * change / MOST_PACE**2).rsqrt()
    return update._replace(precoder=update.precoder * ((change - (after - before)) / 2).clamp(*PACE_RANGE).exp())


def _trust(multipliers: PowerMultipliers, rrh: RrhSteps) -> Tensor:
    """Where streams cancel each other's interference, anything that one does alone must be small."""
    return 1 / (1 + rrh.caution.exp() * multipliers.coupling)


def move_digital(
    setting: Setting, state: State, surrogate: Surrogate, update: Update, multipliers: PowerMultipliers, steps: Steps
) -> Streams:
    """Step to the updated precoder and beyond, and quantize it anew. The power may then exceed its limit."""
    streams, rrh, trust = state.streams, steps.rrh, _trust(multipliers, steps.rrh)
    precoder = update.precoder + (update.precoder - streams.precoder) * (trust * rrh.precoder_step)
    precoder = precoder + (streams.precoder - streams.previous) * (trust * rrh.precoder_momentum)
    gain = (trust * steps.stream.gain).exp()
    streams = replace(streams, precoder=precoder * gain[:, None], previous=streams.precoder)
    cost = surrogate.channel @ surrogate.channel.H + surrogate.local_cost(surrogate.mu * rrh.noise_factor.exp())
    return requantize(setting, streams, cost, state.analog.gram)


def move_power(streams: Streams, before: Tensor, multipliers: PowerMultipliers, rrh: RrhSteps) -> Streams:
    """Set each RRH's power, at most its limit, from the one that `streams` happen to have and the one `before`."""
    level, trust, energy = streams.power.log(), _trust(multipliers, rrh), over_rrhs(multipliers.energy)
    level = level + trust * (rrh.power_step * (level - before.log()).clamp(*POWER_TREND_RANGE) + rrh.power_push)
    level = level - trust * rrh.power_clip * level.relu()
    # Raising all powers together always raises the rates, so only energy efficiency stops short of a limit.
    wanted = (over_rrhs(multipliers.power).log() - (energy + TINY).log()).clamp(*COMMON_RANGE)
    room = -level.amax(RRH, keepdim=True)
    efficient = torch.minimum(wanted * rrh.common_step.mean(RRH, keepdim=True), room)
    return with_power(streams, (level + torch.where(energy > 0, efficient, room)).clamp(*POWER_RANGE).exp())
