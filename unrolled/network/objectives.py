"""x"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.algebra import SUBCARRIER, TINY, Complex, over_rrhs, over_subcarriers, repeated
from unrolled.network.constraints import (
    BINDING,
    FLOOR_PRIORITY,
    RATE_MARGIN,
    PowerRatio,
    RatePenalty,
    SmoothingMultipliers,
    SmoothMaximum,
    backoff,
    by_user,
    first_power_multipliers,
    first_rate_multipliers,
    least_noise,
    shortfalls,
)
from unrolled.network.signature import Signature
from unrolled.network.state import Setting, State

LEAST_RATE = 1e-15


@dataclass(frozen=True)
class ObjectiveValue:
    value: Tensor  # the true objective [...]
    smoothed: Tensor  # what the steps maximise [...]
    slopes: Tensor  # its derivative in the rate of each stream, times the number of subcarriers [K·D, ...]
    price: Tensor  # its negated derivative in the consumption, times the number of subcarriers [...]
    weight_factor: Tensor | None = None  # `slopes` over the problem's weights, unless the slopes follow the rates [...]
    users: SmoothMaximum | None = None  # the worst user under max-min
    min_rates: SmoothMaximum | None = None  # the worst shortfall of the minimum rates


class Objective(ABC):
    @abstractmethod
    def at(
        self,
        setting: Setting,
        rates: Tensor,
        consumption: Tensor,
        multipliers: Tensor | None,
        sharpness: Tensor | float,
    ) -> ObjectiveValue:
        """x"""

    def power_unit(self, power: Tensor, circuit_power: Tensor) -> Tensor:
        return circuit_power

    def consumption(self, setting: Setting, power: Tensor) -> Tensor:
        return over_rrhs(setting.cost * power) + 1

    def first_multipliers(self, setting: Setting, one: Tensor) -> Tensor | None:
        return None

    def usual_rate_multipliers(self, min_rates: Tensor) -> Tensor:
        return torch.full_like(min_rates, FLOOR_PRIORITY)

    def excess_power(
        self, setting: Setting, power: Tensor, power_ratio: PowerRatio | None, signal: Complex, crosstalk: Tensor
    ) -> Tensor | None:
        return None if power_ratio is None else power_ratio.maximum.value.exp()

    def gaps(self, setting: Setting, log_rates: Tensor) -> Tensor | None:
        return None


class SumRate(Objective):
    def at(
        self,
        setting: Setting,
        rates: Tensor,
        consumption: Tensor,
        multipliers: Tensor | None,
        sharpness: Tensor | float,
    ) -> ObjectiveValue:
        efficiency = (setting.weights * rates).sum(0) / consumption
        value = efficiency.mean(SUBCARRIER, keepdim=True)
        return ObjectiveValue(value, value, setting.weights / consumption, efficiency / consumption, 1 / consumption)


def _user_weights(setting: Setting) -> Tensor:
    return setting.weights[:: setting.signature.streams]


def _from_logarithm(setting: Setting, rates: Tensor, level: Tensor, smoothed: Tensor, shares: Tensor) -> ObjectiveValue:
    users = setting.signature.users
    # Dividing by the rates instead would overflow the derivative where a rate is next to zero.
    slopes = repeated(users * shares * (smoothed - rates.log()).exp(), setting.signature.streams)
    return ObjectiveValue(users * level.exp(), users * smoothed.exp(), slopes, 0 * level.detach())


class ProportionalFair(Objective):
    def at(
        self,
        setting: Setting,
        rates: Tensor,
        consumption: Tensor,
        multipliers: Tensor | None,
        sharpness: Tensor | float,
    ) -> ObjectiveValue:
        rates, weights = by_user(setting, rates) + LEAST_RATE, _user_weights(setting)
        shares = weights / (weights.sum(0) + TINY) + torch.zeros_like(rates)
        level = (shares * rates.log()).sum(0)
        return _from_logarithm(setting, rates, level, level, shares)


class MaxMin(Objective):
    def at(
        self,
        setting: Setting,
        rates: Tensor,
        consumption: Tensor,
        multipliers: Tensor | None,
        sharpness: Tensor | float,
    ) -> ObjectiveValue:
        assert multipliers is not None
        rates = by_user(setting, rates) + LEAST_RATE
        worst = SmoothMaximum.of(shortfalls(rates, _user_weights(setting)), multipliers, sharpness)
        return replace(_from_logarithm(setting, rates, -worst.value, -worst.smoothed, worst.shares), users=worst)

    def first_multipliers(self, setting: Setting, one: Tensor) -> Tensor:
        return torch.cat([one] * setting.signature.users)

    def gaps(self, setting: Setting, log_rates: Tensor) -> Tensor:
        weights = _user_weights(setting)
        own = log_rates - (weights + TINY).log()
        worst = (own < own.amin(0) + BINDING) & (weights > 0)
        return worst * (own - (worst * own).sum(0) / worst.sum(0).clamp_min(1))


class LeastPower(Objective):
    def at(
        self,
        setting: Setting,
        rates: Tensor,
        consumption: Tensor,
        multipliers: Tensor | None,
        sharpness: Tensor | float,
    ) -> ObjectiveValue:
        value = 1 / (over_subcarriers(consumption) + TINY)
        return ObjectiveValue(value, value, 0 * rates.detach(), value * value)

    def power_unit(self, power: Tensor, circuit_power: Tensor) -> Tensor:
        return power.sum(0)

    def consumption(self, setting: Setting, power: Tensor) -> Tensor:
        return over_rrhs(setting.cost * power)

    def usual_rate_multipliers(self, min_rates: Tensor) -> Tensor:
        return 1 + min_rates

    def excess_power(
        self, setting: Setting, power: Tensor, power_ratio: PowerRatio | None, signal: Complex, crosstalk: Tensor
    ) -> Tensor:
        noise = least_noise(setting, power, power_ratio)
        return noise * backoff(setting, signal.squared(), crosstalk, noise)


_BY_NAME = {
    "sum_rate": SumRate(),
    "proportional_fair": ProportionalFair(),
    "max_min": MaxMin(),
    "min_power": LeastPower(),
}


def objective_of(signature: Signature) -> Objective:
    return _BY_NAME[signature.objectives[0]]


def first_multipliers(setting: Setting, state: State, sharpness: Tensor | float) -> SmoothingMultipliers:
    objective, ones = objective_of(setting.signature), setting.pooled(torch.ones_like(state.rates[:1]))
    one, min_rates = ones[:, :, :1], None
    if setting.min_rates is not None:
        min_rates = first_rate_multipliers(objective.usual_rate_multipliers(setting.min_rates), one, sharpness)
    users, power_limits = objective.first_multipliers(setting, one), first_power_multipliers(setting, ones)
    return SmoothingMultipliers(users, min_rates, power_limits)


def objective_value(
    setting: Setting, rates: Tensor, consumption: Tensor, multipliers: SmoothingMultipliers, sharpness: Tensor | float
) -> ObjectiveValue:
    found = objective_of(setting.signature).at(setting, rates, consumption, multipliers.users, sharpness)
    if setting.min_rates is None or multipliers.min_rates is None:
        return found
    rates = by_user(setting, rates) + LEAST_RATE
    penalty = RatePenalty.of(rates, setting.min_rates, multipliers.min_rates, sharpness)
    level, share_reached = found.smoothed + LEAST_RATE, (-penalty.missed).clamp_max(1).exp()
    return replace(
        found,
        value=torch.where(penalty.missed < -RATE_MARGIN / 2, found.value, (share_reached - 1.001) / 2),
        smoothed=level.log() - penalty.value,
        slopes=found.slopes / level + repeated(penalty.slopes, setting.signature.streams),
        price=found.price / level,
        weight_factor=None,
        min_rates=penalty.maximum,
    )


def binding_gaps(setting: Setting, rates: Tensor) -> Tensor | None:
    log_rates = (by_user(setting, rates) + TINY).log()
    gaps = objective_of(setting.signature).gaps(setting, log_rates)
    if setting.min_rates is None:
        return gaps
    spare = log_rates - (setting.min_rates + TINY).log()
    return torch.where(spare < BINDING, spare, torch.zeros_like(spare) if gaps is None else gaps)
