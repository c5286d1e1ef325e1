"""One layer: one WMMSE iteration over F, V and Ω with no inner loop. `docs/method.md` derives its equations.

WMMSE is from Shi, Razaviyayn, Luo and He (2011), and its form for this problem from Kim et al. (2019). Where they
search for the Lagrange multipliers, a layer estimates them from the present point and corrects them by learned factors.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network.algebra import RRH, TINY, over_rrhs
from unrolled.network.layer.equalizing import equalize, is_equalized, with_dual_weights
from unrolled.network.layer.phases import turn_phases
from unrolled.network.layer.precoder import Surrogate, Update, balance, follow_analog, update_precoder, wmmse_surrogate
from unrolled.network.layer.quantization import requantize, with_power
from unrolled.network.layer.receivers import PowerMultipliers, multipliers_at
from unrolled.network.layer.step_sizes import RrhSteps, Steps, StepSizes, step_sizes
from unrolled.network.layer.view import LAYER_SHARPNESS, View, observe
from unrolled.network.state import Analog, Setting, State, Streams

POWER_RANGE = (-27.0, 0.0)
"""The range of the logarithm of the share of its power limit that an RRH uses."""
POWER_TREND_RANGE = (-2.0, 2.0)
"""A change in the logarithm of an RRH's power is extrapolated only as far as it lies in this range."""
COMMON_RANGE = (-8.0, 8.0)
"""The range of the logarithm of what all power is worth over what it costs."""
MOST_PACE, PACE_RANGE = 6.0, (-20.0, 20.0)
"""As logarithms: the most that a layer changes a user's signal power, and the range of the factor that does so."""


class Layer(nn.Module):
    """One WMMSE iteration. All that it learns is in `step_sizes`."""

    def __init__(self, source: np.random.Generator) -> None:
        super().__init__()
        self.step_sizes: nn.Module = StepSizes(source)

    def forward(self, setting: Setting, state: State, move_rf: bool) -> tuple[State, Tensor]:
        """Return the next state, and the objective `[P, B]` of the given one.

        The next state keeps each RRH's power and fronthaul limits for any step sizes. F changes only with `move_rf`.
        """
        given, view = setting, observe(setting, state)
        if equalized := is_equalized(given):
            view = with_dual_weights(given, view)
        setting, state = view.setting, view.state
        multipliers = multipliers_at(view)
        steps = step_sizes(self.step_sizes, view, multipliers, move_rf)
        surrogate = wmmse_surrogate(view, multipliers, steps)
        update = update_precoder(surrogate)
        if move_rf:
            state = move_analog(setting, state, surrogate, update, steps.rrh)
        surrogate = balance(setting, surrogate, update, state.streams, multipliers, steps.rrh)
        if move_rf:
            surrogate = follow_analog(surrogate, state.streams, state.analog)
        update = update_precoder(surrogate)
        if view.objective.weight_factor is None and not equalized:
            update = pace(view, surrogate, update)
        streams = move_digital(setting, state, surrogate, update, multipliers, steps)
        streams = move_power(setting, streams, state.streams.power, multipliers, steps.rrh)
        state = replace(state, streams=streams, rates=view.now.rates)
        return equalize(given, state) if equalized else state, view.score


def move_analog(setting: Setting, state: State, surrogate: Surrogate, update: Update, rrh: RrhSteps) -> State:
    """Turn the phases to suit the updated precoder.

    The surrogate's gradient in the conjugate of F is `H mixing − μ F Σ`. Here `mixing` is
    `diag(scale) (residual Z^H − G^H diag(q)) T^H`, and Σ is the covariance that the updated Z would send.
    """
    streams, scale = state.streams, surrogate.scale
    pull = (update.residual @ update.precoder.H - surrogate.channel.H * streams.noise) * scale[:, None]
    sent = streams.covariance(update.precoder)
    rf, turn = turn_phases(setting, state, pull @ streams.basis, sent, surrogate, rrh)
    return replace(state, analog=Analog.of(rf, setting), turn=turn)


def pace(view: View, surrogate: Surrogate, update: Update) -> Update:
    """Shorten the change of each user's amplitude. Weights that follow the rates would otherwise swing ever wider.

    At a low SINR a user's signal power goes with the square of its weight, and the weight with a power of one over its
    rate r. So only the share `1 / (1 + κ exp(−r))` of the change in the logarithm of that power is taken. The stiffness
    κ is 1 for proportional fairness, and `1 + 2 p` for minimum rates, whose maximum has the sharpness p.
    """
    before = (surrogate.scale.squared() + TINY).log() + (view.now.signal.squared() + TINY).log()
    after = ((surrogate.channel.conj() * update.precoder).sum(0).map(over_rrhs).squared() + 1e-37).log()
    stiffness = 1 + 2 * LAYER_SHARPNESS * (view.objective.min_rates is not None)
    change = (after - before) / (1 + stiffness * (-view.now.rates).exp())
    change = change * (1 + change * change / MOST_PACE**2).rsqrt()
    return update._replace(precoder=update.precoder * ((change - (after - before)) / 2).clamp(*PACE_RANGE).exp())


def _trust(multipliers: PowerMultipliers, rrh: RrhSteps) -> Tensor:
    """Return the factor `[...]`, between 0 and 1, on all that an RRH does beyond the WMMSE update.

    Where streams cancel each other's interference, a step that one of them takes alone must be small.
    """
    return 1 / (1 + rrh.caution.exp() * multipliers.coupling)


def move_digital(
    setting: Setting, state: State, surrogate: Surrogate, update: Update, multipliers: PowerMultipliers, steps: Steps
) -> Streams:
    """Step to the updated precoder Z* and beyond, and quantize it anew. The power may then exceed its limit.

        Z ← diag(exp(trust · gain)) (Z* + trust · precoder_step · (Z* − Z) + trust · precoder_momentum · (Z − Z_before))

    The new quantization minimises the surrogate's cost of noise, `tr((G G^H + μ Γ + leak) Ω)`, in the streams' basis.
    """
    streams, rrh, trust = state.streams, steps.rrh, _trust(multipliers, steps.rrh)
    precoder = update.precoder + (update.precoder - streams.precoder) * (trust * rrh.precoder_step)
    precoder = precoder + (streams.precoder - streams.previous) * (trust * rrh.precoder_momentum)
    gain = (trust * steps.stream.gain).exp()
    streams = replace(streams, precoder=precoder * gain[:, None], previous=streams.precoder)
    cost = surrogate.channel @ surrogate.channel.H + surrogate.local_cost(surrogate.mu * rrh.noise_factor.exp())
    return requantize(setting, streams, cost, state.analog.gram)


def move_power(
    setting: Setting, streams: Streams, before: Tensor, multipliers: PowerMultipliers, rrh: RrhSteps
) -> Streams:
    """Scale each RRH to its new power, which is at most its limit, or the subcarrier's portion of a pooled one.

    The logarithm of the power that `streams` happen to have is extrapolated from the one `before` and pushed up, and
    the share `power_clip` of any excess is removed. One factor for all RRHs then lifts the loudest to its limit. Where
    power costs, that factor instead moves towards the point where all power is worth what it costs.
    """
    level, before = (streams.power / setting.portion).log(), before / setting.portion
    trust, energy = _trust(multipliers, rrh), over_rrhs(multipliers.energy)
    level = level + trust * (rrh.power_step * (level - before.log()).clamp(*POWER_TREND_RANGE) + rrh.power_push)
    level = level - trust * rrh.power_clip * level.relu()
    # Raising all powers together always raises the rates, so only energy efficiency stops short of a limit.
    wanted = (over_rrhs(multipliers.power).log() - (energy + TINY).log()).clamp(*COMMON_RANGE)
    room = -level.amax(RRH, keepdim=True)
    efficient = torch.minimum(wanted * rrh.common_step.mean(RRH, keepdim=True), room)
    level = (level + torch.where(energy > 0, efficient, room)).clamp(*POWER_RANGE)
    return with_power(streams, level.exp() * setting.portion)
