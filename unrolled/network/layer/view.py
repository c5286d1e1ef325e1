"""What a state achieves: the users' rates, and the objective with its slopes.

`observe` reduces every problem to the one that WMMSE solves, a weighted sum rate of single-antenna users. So the other
steps of a layer need not know the objective.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import SUBCARRIER, TINY, Complex, diagonal, identity, joint_product, over_rrhs
from unrolled.network.constraints import PowerRatio, Smoothing, SmoothingMultipliers, worst_power_ratio
from unrolled.network.layer.combiners import combine
from unrolled.network.objectives import ObjectiveValue, first_multipliers, objective_of, objective_value
from unrolled.network.state import Setting, State
from unrolled.system import metrics

LAYER_SHARPNESS = 1.0
"""The sharpness of max-min and of the minimum rates in the layers, which would swing between users if it were high."""
SETTLING_SHARPNESS = 1e4
"""This sharpness is as good as the true maximum, so that the combiners are those of the finished design."""
_LAYER_SMOOTHING, UNSMOOTHED = Smoothing(LAYER_SHARPNESS), Smoothing(SETTLING_SHARPNESS)


@dataclass(frozen=True)
class Reception:
    """What the users receive. With several user antennas, each stream counts as a user."""

    channel: Complex  # g = T^H F^H h, the channel from each of an RRH's streams to each user [N, K, ...]
    amplitudes: Complex  # y, the amplitude of each column of Z at each user [K, columns, ...]
    signal: Complex  # y_kk, each user's own amplitude [K, ...]
    distortion: Tensor  # the power of each RRH's quantization noise and estimation error at each user [K, ...]
    interference: Tensor  # ζ, all interference plus noise [K, ...]
    rates: Tensor  # in nats [K, ...]
    consumption: Tensor  # as `Objective.consumption` gives it [...]
    crosstalk: Tensor  # ζ without the noise [K, ...]
    noise: Tensor | float  # 1, or the smoothed worst power ratio [...]


def own_columns(amplitudes: Complex) -> Tensor:
    """Return a mask `[K, columns, 1, 1, 1, 1]` that is 1 at each user's own column of the `amplitudes`."""
    return identity(amplitudes.shape[1], amplitudes.real)[: amplitudes.shape[0]]


def receive(setting: Setting, state: State, noise: Tensor | float = 1.0) -> Reception:
    """Compute what the users receive from `state`, and their rates `ln(1 + |y_kk|² / ζ_k)`.

    With sums over the RRHs, and the covariance E of any estimation error:

        y_kl = Σ g_k^H z_l
        ζ_k  = noise + Σ_{l≠k} |y_kl|² + Σ g_k^H diag(q) g_k + Σ tr(F^H E_k F (V V^H + Ω))

    If errors are cancelled, they are further columns l of y, and the term in q is left out.
    """
    streams = state.streams
    channel = streams.basis @ state.analog.channel
    amplitudes = joint_product(channel, streams.sources())
    distortion = (channel.squared() * streams.noise[:, None]).sum(0)
    if streams.cancels:
        distortion = torch.zeros_like(distortion)
    if setting.error is not None:
        distortion = distortion + setting.error.dot(streams.covariance()).sum((1, 2)).clamp_min(0)
    crosstalk = (amplitudes.squared() * (1 - own_columns(amplitudes))).sum(1) + over_rrhs(distortion)
    interference = crosstalk + noise
    consumption = objective_of(setting.signature).consumption(setting, streams.power / noise)
    signal: Any = amplitudes[:, : channel.shape[1]].map(diagonal)
    rates = metrics.rates(signal, interference) * math.log(2)
    return Reception(channel, amplitudes, signal, distortion, interference, rates, consumption, crosstalk, noise)


@dataclass(frozen=True)
class View:
    """A state as a weighted sum rate of single-antenna users, with the objective's value and slopes there.

    `setting` and `state` hold the channels behind the present combiners. The weights in `setting` are the objective's
    present slopes in the rates, up to a common factor.
    """

    setting: Setting
    state: State
    now: Reception
    power_ratio: PowerRatio | None  # None if there are no further power limits
    objective: ObjectiveValue  # at the smoothed worst power ratio
    sum_rate: Tensor  # each subcarrier's sum rate with the present weights [...]
    share: Tensor  # the derivative of `smoothed` in that sum rate [...]
    price: Tensor  # the sum rate that a unit of consumption is worth [...]
    score: Tensor  # the true objective [P, B]
    excess: Tensor | None  # the factor by which the state's power must be divided for `score` to hold [...]

    @property
    def smoothed(self) -> Tensor:
        """The smoothed objective `[P, B]`, which the steps maximise."""
        return self.objective.smoothed[0, 0]

    @property
    def shares(self) -> SmoothingMultipliers:
        """Each term's share in the derivative of its smoothed maximum. The next multipliers are made of these."""
        worst_ratio = None if self.power_ratio is None else self.power_ratio.maximum
        maxima = self.objective.users, self.objective.min_rates, worst_ratio
        return SmoothingMultipliers(*(None if maximum is None else maximum.shares for maximum in maxima))


def _true_objective(
    setting: Setting, power: Tensor, now: Reception, excess: Tensor, multipliers: SmoothingMultipliers
) -> Tensor:
    """Return the objective `[...]` with no maximum smoothed, once the state's `power` is divided by `excess`."""
    rates = (now.signal.squared() / (now.crosstalk + excess)).log1p()
    consumption = objective_of(setting.signature).consumption(setting, power / excess)
    return objective_value(setting, rates, consumption, multipliers, 1.0).value


def _as_weighted_sum_rate(setting: Setting, found: ObjectiveValue) -> tuple[Setting, Tensor]:
    """Return the setting whose weights are the objective's slopes in the rates over a factor `[...]`, and that factor.

    Weights that follow the rates are scaled to a mean of 1, as the problem's own are.
    """
    if found.weight_factor is not None:
        return setting, found.weight_factor
    factor = found.slopes.mean(0) + TINY
    return replace(setting, weights=found.slopes / factor), factor


def observe(setting: Setting, state: State, smoothing: Smoothing = _LAYER_SMOOTHING) -> View:
    """Evaluate `state`, and describe the objective near it as a weighted sum rate with a price on power."""
    multipliers = smoothing.multipliers or first_multipliers(setting, state, smoothing.sharpness)

    # 1. Scaling a state down to its further power limits is the same to the users as raising their noise.
    power_ratio = worst_power_ratio(setting, state, multipliers.power_limits, smoothing.sharpness)
    noise = 1.0 if power_ratio is None else power_ratio.maximum.smoothed.exp()

    # 2. Behind their MMSE combiners all users have one antenna, and each stream has an SINR and a rate.
    setting, state = combine(setting, state, noise)
    now = receive(setting, state, noise)

    # 3. The steps follow the smoothed objective, and starts are ranked by the true one.
    found = objective_value(setting, now.rates, now.consumption, multipliers, smoothing.sharpness)
    power = state.streams.power
    excess = objective_of(setting.signature).excess_power(setting, power, power_ratio, now.signal, now.crosstalk)
    score = found.value if excess is None else _true_objective(setting, power, now, excess, multipliers)

    # 4. To first order, any objective is a weighted sum rate less a price on the consumption.
    setting, factor = _as_weighted_sum_rate(setting, found)
    return View(
        setting=setting,
        state=state,
        now=now,
        power_ratio=power_ratio,
        objective=found,
        sum_rate=(setting.weights * now.rates).sum(0),
        price=found.price / factor,
        share=factor / setting.h.shape[SUBCARRIER],
        score=score[0, 0],
        excess=excess,
    )


def rescaled(setting: Setting, state: State) -> State:
    """Return `state` at the power for which its score holds, which is within all power limits."""
    excess = observe(setting, state, UNSMOOTHED).excess if setting.signature.is_rescaled else None
    return state if excess is None else replace(state, streams=state.streams.scaled(1 / excess))


def backed_off(setting: Setting, state: State) -> State:
    """Return `state`, rescaled if the objective is the least power, where it can have far more power than it needs."""
    return rescaled(setting, state) if setting.signature.min_power else state
