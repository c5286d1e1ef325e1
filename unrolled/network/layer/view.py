"""What a state achieves: the users' rates, and the objective with its slopes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import SAMPLE, TINY, Complex, diagonal, identity, joint_product, over_rrhs
from unrolled.network.constraints import Load, Priorities, Smoothing, backoff, first_priorities, least_noise, load_of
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
    return over_rrhs(setting.cost * power) + (0 if setting.kind.min_power else 1)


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
    load: Load | None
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
    def shares(self) -> Priorities:
        """Each term's part in the derivative of its smoothed maximum."""
        peaks = self.objective.users, self.objective.floors, None if self.load is None else self.load.peak
        return Priorities(*(None if peak is None else peak.shares for peak in peaks))


def _scored(
    setting: Setting, power: Tensor, now: Reception, load: Load | None, priorities: Priorities
) -> tuple[Tensor, Tensor]:
    """The true objective, and the noise at which it holds: the true load, or more where less power will do."""
    signal, kind = now.signal.squared(), setting.kind
    if kind.min_power:
        noise = least_noise(setting, power, load)
        noise = noise * backoff(setting, signal, now.crosstalk, noise)
    else:
        assert load is not None
        noise = load.peak.value.exp()
    rates = (signal / (now.crosstalk + noise)).log1p()
    return objective(setting, rates, _consumption(setting, power / noise), priorities, 1.0).value, noise


def observe(setting: Setting, state: State, smoothing: Smoothing = _LAYER_SMOOTHING) -> View:
    """Combine, receive and weigh."""
    priorities = smoothing.priorities or first_priorities(setting, state, smoothing.sharpness)
    load = load_of(setting, state, priorities.loads, smoothing.sharpness)
    noise = 1.0 if load is None else load.peak.smoothed.exp()
    setting, state = combine(setting, state, noise)
    now = receive(setting, state, noise)
    found = objective(setting, now.rates, now.consumption, priorities, smoothing.sharpness)
    score, excess = found.value, None
    if setting.kind.settles:
        score, excess = _scored(setting, state.streams.power, now, load, priorities)
    share = 1 / now.consumption
    if setting.kind.fair:
        share = found.slopes.mean(0) + TINY
        setting = replace(setting, weights=found.slopes / share)
    sum_rate, price, share = (setting.weights * now.rates).sum(0), found.price / share, share / setting.h.shape[SAMPLE]
    return View(setting, state, now, load, found, sum_rate, share, price, score[0, 0], excess)


def settled(setting: Setting, state: State) -> State:
    """`state` at the power for which its score holds."""
    excess = observe(setting, state, UNSMOOTHED).excess if setting.kind.settles else None
    return state if excess is None else replace(state, streams=state.streams.scaled(1 / excess))
