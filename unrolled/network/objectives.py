"""Each objective with its slopes, so that the steps can treat any as a weighted sum rate with a price on power.

One class holds all that is particular to an objective, and `objective_of` chooses it. `objective_value` adds the
penalty for any minimum rates. Below, r are the rates in nats and w the users' weights.
"""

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
"""This is added to a rate before its logarithm is taken."""
SHORTFALL_CLAIM = 1e9
"""The factor on the claim of a user who still lacks its minimum rate, which puts it before all others."""


@dataclass(frozen=True)
class ObjectiveValue:
    """An objective at one point, with its slopes. A fair one is multiplied by K, so that its slopes are near 1."""

    value: Tensor  # the true objective [...]
    smoothed: Tensor  # what the steps maximise [...]
    slopes: Tensor  # its derivative in the rate of each stream, times the number of subcarriers [K·D, ...]
    price: Tensor  # its negated derivative in the consumption, times the number of subcarriers [...]
    weight_factor: Tensor | None = None  # `slopes` over the problem's weights, unless the slopes follow the rates [...]
    users: SmoothMaximum | None = None  # the worst user under max-min
    min_rates: SmoothMaximum | None = None  # the worst shortfall of the minimum rates


class Objective(ABC):
    """A function of the rates and the consumption that is to be maximised. The defaults suit most objectives."""

    @abstractmethod
    def at(
        self,
        setting: Setting,
        rates: Tensor,
        consumption: Tensor,
        multipliers: Tensor | None,
        sharpness: Tensor | float,
    ) -> ObjectiveValue:
        """Evaluate the objective and its slopes for the streams' `rates [K·D, ...]` and the `consumption [...]`.

        The `multipliers` and the `sharpness` smooth the objective's own maximum, if it has one.
        """

    def power_unit(self, power: Tensor, circuit_power: Tensor) -> Tensor:
        """Return the power `[B]` that counts as one unit of consumption, given the RRHs' limits `power [R, ...]`."""
        return circuit_power

    def consumption(self, setting: Setting, power: Tensor) -> Tensor:
        """Return transmit plus circuit power in that unit `[...]`, for the share `power [...]` that each RRH uses.

        Unless the objective is energy efficiency, the circuit power is infinite and the result is 1.
        """
        return over_rrhs(setting.cost * power) + 1

    def first_multipliers(self, setting: Setting, one: Tensor) -> Tensor | None:
        """Return the first multipliers of the objective's own maximum, each shaped as `one`, or None if it has none."""
        return None

    def usual_rate_multipliers(self, min_rates: Tensor) -> Tensor:
        """Guess K times the Lagrange multiplier of each minimum rate `[users, ...]`, with both sides as logarithms."""
        return torch.full_like(min_rates, FLOOR_PRIORITY)

    def excess_power(
        self, setting: Setting, power: Tensor, power_ratio: PowerRatio | None, signal: Complex, crosstalk: Tensor
    ) -> Tensor | None:
        """Return the factor `[...]` by which a state's power is too high, or None if it counts as it is.

        That is the true worst power ratio. `signal` and `crosstalk` are as in `view.Reception`.
        """
        return None if power_ratio is None else power_ratio.maximum.value.exp()

    def gaps(self, setting: Setting, log_rates: Tensor) -> Tensor | None:
        """Return what must stay zero `[users, ...]` for the users' rates to stay tied as at an optimum, if any are."""
        return None

    def claims(self, setting: Setting, rate: Tensor, credit: Tensor, behind: Tensor) -> Tensor:
        """Return each user's claim `[users, ...]` to a subcarrier on which it would have this `rate`, in a start.

        `credit` is the sum of its rates on the subcarriers that it has got so far. `behind` is the rate relative to the
        user's mean, over that credit. A user who still lacks its minimum rate comes before all others.
        """
        claims = _user_weights(setting) * self.priority(rate, credit, behind)
        if setting.min_rates is None:
            return claims
        is_short = credit < setting.signature.subcarriers * setting.min_rates
        return torch.where(is_short, SHORTFALL_CLAIM * setting.min_rates * behind, claims)

    def priority(self, rate: Tensor, credit: Tensor, behind: Tensor) -> Tensor:
        """Return the claim of a user with the weight 1 and no minimum rate."""
        return rate


class SumRate(Objective):
    """The weighted sum rate over the consumption, `Σ w r / consumption`, as a mean over the subcarriers.

    This is the energy efficiency, and where the consumption is 1 it is the sum rate.
    """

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
    """Return one weight for each user `[users, ...]`, where the setting has one for each stream."""
    return setting.weights[:: setting.signature.streams]


def _from_logarithm(setting: Setting, rates: Tensor, level: Tensor, smoothed: Tensor, shares: Tensor) -> ObjectiveValue:
    """Return a fair objective `K exp(level)`, whose `smoothed` level has the slopes `shares` in the `ln(rates)`."""
    users = setting.signature.users
    # Dividing by the rates instead would overflow the derivative where a rate is next to zero.
    slopes = repeated(users * shares * (smoothed - rates.log()).exp(), setting.signature.streams)
    return ObjectiveValue(users * level.exp(), users * smoothed.exp(), slopes, 0 * level.detach())


class ProportionalFair(Objective):
    """The weighted geometric mean of the users' rates, `exp(Σ w ln r / Σ w)`. Its slopes go with `w / r`."""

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

    def priority(self, rate: Tensor, credit: Tensor, behind: Tensor) -> Tensor:
        """Return the usual metric of proportional fair scheduling."""
        return rate / credit


class MaxMin(Objective):
    """The least `r / w` of any user. Its smooth form is the power mean `(Σ λ (r / w)^−p)^(−1/p)`."""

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
        """Return how far `ln(r / w)` of each of the worst users is from their mean, and zero for the others."""
        weights = _user_weights(setting)
        own = log_rates - (weights + TINY).log()
        worst = (own < own.amin(0) + BINDING) & (weights > 0)
        return worst * (own - (worst * own).sum(0) / worst.sum(0).clamp_min(1))

    def priority(self, rate: Tensor, credit: Tensor, behind: Tensor) -> Tensor:
        """The user who is furthest behind comes first."""
        return behind


class LeastPower(Objective):
    """One over the total transmit power, as a share of all RRHs' limits. The rates count through their minima alone."""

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
        """Return the sum of the RRHs' limits."""
        return power.sum(0)

    def consumption(self, setting: Setting, power: Tensor) -> Tensor:
        """Return the transmit power alone."""
        return over_rrhs(setting.cost * power)

    def usual_rate_multipliers(self, min_rates: Tensor) -> Tensor:
        """Power is exponential in the rates, so the multipliers grow with them."""
        return 1 + min_rates

    def excess_power(
        self, setting: Setting, power: Tensor, power_ratio: PowerRatio | None, signal: Complex, crosstalk: Tensor
    ) -> Tensor:
        """Return the factor that leaves just enough power for the minimum rates, or else all that the limits allow."""
        noise = least_noise(setting, power, power_ratio)
        return noise * backoff(setting, signal.squared(), crosstalk, noise)

    def claims(self, setting: Setting, rate: Tensor, credit: Tensor, behind: Tensor) -> Tensor:
        """The user who is furthest behind its minimum rate comes first."""
        assert setting.min_rates is not None
        return setting.min_rates * behind


_BY_NAME = {
    "sum_rate": SumRate(),
    "proportional_fair": ProportionalFair(),
    "max_min": MaxMin(),
    "min_power": LeastPower(),
}


def objective_of(signature: Signature) -> Objective:
    """Return the objective of a signature. Sum rate and energy efficiency share one, and differ in `Setting.cost`."""
    return _BY_NAME[signature.objectives[0]]


def first_multipliers(setting: Setting, state: State, sharpness: Tensor | float) -> SmoothingMultipliers:
    """Return the multipliers with which each smoothed maximum begins, shaped for the starts of `state`."""
    objective, ones = objective_of(setting.signature), setting.pooled(torch.ones_like(state.rates[:1]))
    one, min_rates = ones[:, :, :1], None
    if setting.min_rates is not None:
        min_rates = first_rate_multipliers(objective.usual_rate_multipliers(setting.min_rates), one, sharpness)
    users, power_limits = objective.first_multipliers(setting, one), first_power_multipliers(setting, ones)
    return SmoothingMultipliers(users, min_rates, power_limits)


def objective_value(
    setting: Setting, rates: Tensor, consumption: Tensor, multipliers: SmoothingMultipliers, sharpness: Tensor | float
) -> ObjectiveValue:
    """Evaluate the problem's objective for the streams' `rates [K·D, ...]`, together with any minimum rates.

    Where those are missed the value is below zero, so any design that meets them ranks higher, and it rises with the
    share of them that all users reach. The steps maximise the objective's logarithm less the `RatePenalty`.
    """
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
    """Return the logarithm `[users, ...]` of each binding rate over what it must follow, and zero for the others.

    A rate binds at its minimum, or where the objective ties it to others. The result is None if none ever can.
    """
    log_rates = (by_user(setting, rates) + TINY).log()
    gaps = objective_of(setting.signature).gaps(setting, log_rates)
    if setting.min_rates is None:
        return gaps
    spare = log_rates - (setting.min_rates + TINY).log()
    return torch.where(spare < BINDING, spare, torch.zeros_like(spare) if gaps is None else gaps)
