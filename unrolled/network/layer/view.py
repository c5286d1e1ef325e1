"""What a state achieves: the users' rates, and the objective with its slopes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import SUBCARRIER, TINY, Complex, diagonal, identity, joint_product, over_rrhs
from unrolled.network.constraints import (
    PowerRatio,
    Smoothing,
    SmoothingMultipliers,
    backoff,
    first_multipliers,
    least_noise,
    worst_power_ratio,
)
from unrolled.network.layer.combiners import combine
from unrolled.network.objectives import Objective, objective
from unrolled.network.state import Setting, State
from unrolled.system import metrics

LAYER_SHARPNESS = 1.0
"""Of max-min in the layers, which would swing between users if it were sharp."""
SETTLING_SHARPNESS = 1e4
"""As good as the true maximum, so that the combiners are those of the finished design."""
_LAYER_SMOOTHING, UNSMOOTHED = Smoothing(LAYER_SHARPNESS), Smoothing(SETTLING_SHARPNESS)


@dataclass(frozen=True)
class Reception:
    """What the users receive."""

    channel: Complex  # the channel of each stream [N, K, ...]
    amplitudes: Complex  # of each column of Z at each user [K, columns, ...]
    signal: Complex  # their diagonal [K, ...]
    distortion: Tensor  # from each RRH, estimation error and the quantization noise that is not a column [K, ...]
    interference: Tensor  # ζ, interference plus noise [K, ...]
    rates: Tensor  # [K, ...]
    consumption: Tensor  # all power over the circuit power, or 1 but for energy efficiency [...]
    crosstalk: Tensor  # ζ without the noise [K, ...]
    noise: Tensor | float  # 1, or the load [...]


def own_columns(amplitudes: Complex) -> Tensor:
    """`[K, columns, 1, 1, 1, 1]`: 1 at each user's own column."""
    return identity(amplitudes.shape[1], amplitudes.real)[: amplitudes.shape[0]]


def _consumption(setting: Setting, power: Tensor) -> Tensor:
    return over_rrhs(setting.cost * power) + (0 if setting.signature.min_power else 1)


def receive(setting: Setting, state: State, noise: Tensor | float = 1.0) -> Reception:
    """The rates of `state`."""
    streams = state.streams
    channel = streams.basis @ state.analog.channel
    amplitudes = joint_product(channel, streams.sources())
    distortion = (channel.squared() * streams.noise[:, None]).sum(0)
    if streams.cancels:
        distortion = torch.zeros_like(distortion)
    if setting.error is not None:
        distortion = distortion + setting.error.dot(streams.covariance()).sum((1, 2)).clamp_min(0)
    crosstalk = (amplitudes.squared() * (1 - own_columns(amplitudes))).sum(1) + over_rrhs(distortion)
    interference, consumption = crosstalk + noise, _consumption(setting, streams.power / noise)
    signal: Any = amplitudes[:, : channel.shape[1]].map(diagonal)
    rates = metrics.rates(signal, interference) * math.log(2)
    return Reception(channel, amplitudes, signal, distortion, interference, rates, consumption, crosstalk, noise)


@dataclass(frozen=True)
class View:
    """A state as a weighted sum rate of single-antenna users, with the objective's value and slopes there.

    `setting` and `state` hold the channels behind the present combiners, and `setting` the present weights.
    """

    setting: Setting
    state: State
    now: Reception
    power_ratio: PowerRatio | None
    objective: Objective  # at the smoothed load
    sum_rate: Tensor  # of each sample [...]
    share: Tensor  # the derivative of `smoothed` in that [...]
    price: Tensor  # what a unit of consumption costs of it [...]
    score: Tensor  # the true objective [P, B]
    excess: Tensor | None  # by what factor the state's power is too high for that [...]

    @property
    def smoothed(self) -> Tensor:
        """What the steps maximise `[P, B]`."""
        return self.objective.smoothed[0, 0]

    @property
    def shares(self) -> SmoothingMultipliers:
        """Each term's part in the derivative of its smoothed maximum."""
        maxima = (
            self.objective.users,
            self.objective.min_rates,
            None if self.power_ratio is None else self.power_ratio.maximum,
        )
        return SmoothingMultipliers(*(None if maximum is None else maximum.shares for maximum in maxima))


def _scored(
    setting: Setting, power: Tensor, now: Reception, power_ratio: PowerRatio | None, multipliers: SmoothingMultipliers
) -> tuple[Tensor, Tensor]:
    """The true objective, and the noise at which it holds: the true load, or more where less power will do."""
    signal, signature = now.signal.squared(), setting.signature
    if signature.min_power:
        noise = least_noise(setting, power, power_ratio)
        noise = noise * backoff(setting, signal, now.crosstalk, noise)
    else:
        assert power_ratio is not None
        noise = power_ratio.maximum.value.exp()
    rates = (signal / (now.crosstalk + noise)).log1p()
    return objective(setting, rates, _consumption(setting, power / noise), multipliers, 1.0).value, noise


def observe(setting: Setting, state: State, smoothing: Smoothing = _LAYER_SMOOTHING) -> View:
    """Combine, receive and weigh."""
    multipliers = smoothing.multipliers or first_multipliers(setting, state, smoothing.sharpness)
    power_ratio = worst_power_ratio(setting, state, multipliers.power_limits, smoothing.sharpness)
    noise = 1.0 if power_ratio is None else power_ratio.maximum.smoothed.exp()
    setting, state = combine(setting, state, noise)
    now = receive(setting, state, noise)
    found = objective(setting, now.rates, now.consumption, multipliers, smoothing.sharpness)
    score, excess = found.value, None
    if setting.signature.is_rescaled:
        score, excess = _scored(setting, state.streams.power, now, power_ratio, multipliers)
    share = 1 / now.consumption
    if setting.signature.fair:
        share = found.slopes.mean(0) + TINY
        setting = replace(setting, weights=found.slopes / share)
    sum_rate, price, share = (
        (setting.weights * now.rates).sum(0),
        found.price / share,
        share / setting.h.shape[SUBCARRIER],
    )
    return View(setting, state, now, power_ratio, found, sum_rate, share, price, score[0, 0], excess)


def rescaled(setting: Setting, state: State) -> State:
    """`state` at the power for which its score holds."""
    excess = observe(setting, state, UNSMOOTHED).excess if setting.signature.is_rescaled else None
    return state if excess is None else replace(state, streams=state.streams.scaled(1 / excess))
