"""The learned part of a layer: three small perceptrons that set its step sizes.

One is shared by all users, one by all RRHs and one by all streams. Their inputs are ratios without units, so the
parameters do not depend on K, R, M or N. Each output is annotated with its untrained value and its range.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network.algebra import FAINT, TINY, over_rrhs
from unrolled.network.layer.receivers import PowerMultipliers
from unrolled.network.layer.view import View
from unrolled.network.perceptron import Output, Perceptron, squash, stacked, trend

LEAST_POWER_FEATURE = 2e-3
"""The features show no smaller share of a power limit, so that one far above the efficient power changes nothing."""


class UserSteps(NamedTuple):
    """Each user's step sizes `[K, ...]`, as logarithms of factors.

    Attributes:
        curvature: Scales the user's column of G in the surrogate.
        target: Scales the amplitude t that the surrogate asks for.
    """

    curvature: Annotated[Tensor, Output(0, -3, 3)]
    target: Annotated[Tensor, Output(0, -3, 3)]


class RrhSteps(NamedTuple):
    """Each RRH's step sizes `[...]`. Those down to `caution` are logarithms of factors, and the rest act as they are.

    Attributes:
        slope_factor, share_factor: Weigh the RRH's own slope, and its share of all slopes, in the multiplier μ.
        phase_step: Scales the Gauss-Newton step on the phases.
        phase_damping: Damps each antenna's N × N system in that step.
        user_curvature, user_damping: Scale and damp the curvature that the users add to that step.
        noise_factor: Scales μ in the cost of quantization noise.
        caution: Shortens all extrapolation where streams cancel each other's interference.
        phase_momentum: Adds this share of the last turn of the phases.
        precoder_step, precoder_momentum: Add these shares of the present and of the last change of Z.
        power_step, power_push: Add this share of the change in the log power, and this constant.
        power_clip: Removes this share of the log power's excess over the limit, before all RRHs are scaled together.
        common_step: Sets the length of the step on all powers together, where power costs.
        balance: Sets the length of the dual step on μ.
    """

    slope_factor: Annotated[Tensor, Output(-0.7, -6, 3)]
    share_factor: Annotated[Tensor, Output(-0.7, -6, 3)]
    phase_step: Annotated[Tensor, Output(0)]
    phase_damping: Annotated[Tensor, Output(-3)]
    user_curvature: Annotated[Tensor, Output(-1)]
    user_damping: Annotated[Tensor, Output(-3)]
    noise_factor: Annotated[Tensor, Output(0, -3, 3)]
    caution: Annotated[Tensor, Output(-1)]
    phase_momentum: Annotated[Tensor, Output(0.3)]
    precoder_step: Annotated[Tensor, Output(0)]
    precoder_momentum: Annotated[Tensor, Output(0.2)]
    power_step: Annotated[Tensor, Output(0)]
    power_push: Annotated[Tensor, Output(0.3)]
    power_clip: Annotated[Tensor, Output(1, 0, 1)]
    common_step: Annotated[Tensor, Output(0.5, 0.1)]
    balance: Annotated[Tensor, Output(0.4, -1, 1)]


class StreamSteps(NamedTuple):
    """Each stream's step sizes `[N, ...]`, as logarithms of factors.

    Attributes:
        fronthaul_factor: Scales the stream's fronthaul multiplier λ.
        gain: Scales the stream's row of the new Z.
    """

    fronthaul_factor: Annotated[Tensor, Output(0, -4, 4)]
    gain: Annotated[Tensor, Output(0, -4, 4)]


class Steps(NamedTuple):
    """A layer's step sizes."""

    user: UserSteps
    rrh: RrhSteps
    stream: StreamSteps


PERCEPTRONS: tuple[Perceptron[Any], ...] = (
    Perceptron("user", 12, 12, UserSteps),
    Perceptron("rrh", 18, 20, RrhSteps),
    Perceptron("stream", 8, 12, StreamSteps),
)


class StepSizes(nn.Module):
    """Maps the features of each user, RRH and stream, one row each, to their step sizes.

    Any module with the same inputs and outputs can stand in for this one, or for one of its three parts.
    `docs/python.md` lists the features and the outputs in order.

    Args:
        source: The random generator for the hidden units' first weights.

    Attributes:
        user: Maps `[n, 12]` to `[n, 2]`.
        rrh: Maps `[n, 18]` to `[n, 16]`.
        stream: Maps `[n, 8]` to `[n, 2]`.
    """

    def __init__(self, source: np.random.Generator | None = None) -> None:
        super().__init__()
        source = source or np.random.default_rng(0)
        self.user, self.rrh, self.stream = (each.module(source) for each in PERCEPTRONS)

    def forward(self, user: Tensor, rrh: Tensor, stream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the three parts' rows of step sizes for the rows of features `user`, `rrh` and `stream`."""
        return self.user(user), self.rrh(rrh), self.stream(stream)


def untrained_steps(like: Tensor) -> Steps:
    """Return the step sizes of an untrained layer, as scalars of the type of `like`. They include some momentum."""
    return Steps(*(each.gives(*(like.new_tensor(o.untrained) for o in each.outputs.values())) for each in PERCEPTRONS))


def step_sizes(module: nn.Module, view: View, multipliers: PowerMultipliers, move_rf: bool) -> Steps:
    """Describe the present point by features without units, and return the step sizes that `module` makes of them."""
    setting, state, now = view.setting, view.state, view.now
    streams, curvature, slope = state.streams, multipliers.terms.curvature, multipliers.terms.slope
    chains, users, rrhs, subcarriers = streams.precoder.shape[:4]
    signal = streams.precoder.squared().sum(1) + TINY
    carried = (signal / streams.noise + 1).log()
    load = carried.sum(0) + 1e-6
    pressure = squash((curvature * now.distortion).sum(0), multipliers.power)
    noise_limited = squash(multipliers.power, 0.3)
    mean_rate = (now.rates * now.rates).sum(0) / (now.rates.sum(0) + 1e-6)
    coupled = squash(multipliers.coupling)
    one, signature, weighted = torch.ones_like(setting.capacity), setting.signature, setting.weights * now.rates
    max_min = float(view.objective.users is not None)
    traits = one[:1] * float(signature.user_antennas > 1), one[:1] * float(signature.fair)

    # docs/python.md lists these features in the same order.
    user = [
        squash(now.rates, 2.0),
        now.noise / now.interference,
        over_rrhs(now.distortion) / now.interference,
        squash(setting.weights),
        squash(now.rates, mean_rate + 1e-6),
        trend(now.rates, state.rates),
        squash(curvature, curvature.mean(0) + FAINT),
        squash(setting.weights, view.sum_rate / (now.rates.sum(0) + 1e-6) + 1e-6),
        *traits,
        one[:1] * max_min,
        squash(weighted, weighted.mean(0) + 1e-6) * max_min,
    ]
    rrh = [
        squash(setting.own_capacity, 4.0),
        squash(mean_rate, 2.0),
        pressure,
        noise_limited,
        multipliers.power.log() / 10,
        (slope - multipliers.energy) / (slope.abs() + multipliers.power + multipliers.energy),
        squash(multipliers.energy, multipliers.power),
        streams.power / setting.portion,
        (streams.power / setting.portion).clamp_min(LEAST_POWER_FEATURE).log() / 10,
        coupled,
        (multipliers.coupling + 1).log() / 10,
        (carried * carried).sum(0) / (load * load),
        one / chains,
        one * (users / (users + rrhs * chains)),
        one * float(move_rf),
        one * float(move_rf and subcarriers > 1),
        *traits,
    ]
    stream = [
        squash(signal, streams.noise),
        carried / load,
        squash(carried, 2.0),
        trend(signal / streams.power, streams.previous.squared().sum(1) / streams.power),
        pressure,
        noise_limited,
        coupled,
        rrh[0],
    ]
    features = [stacked(each) for each in (user, rrh, stream)]
    rows = module(*(each.flatten(1).T for each in features))
    return Steps(*map(Perceptron.named, PERCEPTRONS, rows, features))
