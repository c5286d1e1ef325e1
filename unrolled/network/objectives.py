"""Each objective with its derivatives, so that the steps can treat it as a weighted sum rate with a price on power."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.algebra import SUBCARRIER, TINY, over_subcarriers, repeated
from unrolled.network.constraints import (
    FLOOR_AIM,
    FLOOR_WEIGHT,
    RATE_MARGIN,
    SmoothingMultipliers,
    SmoothMaximum,
    by_user,
)
from unrolled.network.state import Setting

LEAST_RATE = 1e-15
IGNORED = 40.0
"""The logarithm of the rate that is assumed for a user without weight, or without a minimum rate."""


@dataclass(frozen=True)
class Objective:
    """An objective `[...]`. A fair one is times K, so that its derivatives are near 1."""

    value: Tensor
    smoothed: Tensor  # what the steps maximise
    slopes: Tensor  # its derivative in the rate of each stream, times the number of samples [K·D, ...]
    price: Tensor  # the same for the consumption, negated
    users: SmoothMaximum | None = None  # of max-min
    min_rates: SmoothMaximum | None = None


def _shortfalls(rates: Tensor, wanted: Tensor) -> Tensor:
    """`ln(wanted / rates)`. A user who wants nothing does not count."""
    return torch.where(wanted > 0, (wanted + TINY).log() - rates.log(), -IGNORED)


def _fairness(
    setting: Setting, rates: Tensor, multipliers: SmoothingMultipliers, sharpness: Tensor | float
) -> Objective:
    """For the users' mean `rates [K, ...]`."""
    users, weights, worst = setting.signature.users, setting.weights[:: setting.signature.streams], None
    if multipliers.users is not None:
        worst = SmoothMaximum.of(_shortfalls(rates, weights), multipliers.users, sharpness)
        level, smoothed, shares = -worst.value, -worst.smoothed, worst.shares
    else:
        shares = weights / (weights.sum(0) + TINY) + torch.zeros_like(rates)
        level = smoothed = (shares * rates.log()).sum(0)
    # A quotient's derivative would overflow where a rate is next to zero.
    slopes = repeated(users * shares * (smoothed - rates.log()).exp(), setting.signature.streams)
    return Objective(users * level.exp(), users * smoothed.exp(), slopes, 0 * level.detach(), worst)


def _without_min_rates(
    setting: Setting, rates: Tensor, consumption: Tensor, multipliers: SmoothingMultipliers, sharpness: Tensor | float
) -> Objective:
    if setting.signature.proportional_fair or setting.signature.max_min:
        return _fairness(setting, by_user(setting, rates) + LEAST_RATE, multipliers, sharpness)
    if setting.signature.min_power:
        value = 1 / (over_subcarriers(consumption) + TINY)
        return Objective(value, value, 0 * rates.detach(), value * value)
    efficiency = (setting.weights * rates).sum(0) / consumption
    value = efficiency.mean(SUBCARRIER, keepdim=True)
    return Objective(value, value, setting.weights / consumption, efficiency / consumption)


def objective(
    setting: Setting, rates: Tensor, consumption: Tensor, multipliers: SmoothingMultipliers, sharpness: Tensor | float
) -> Objective:
    """The objective for the streams' `rates [K·D, ...]`.

    Where minimum rates are missed, its value is below zero, and rises with the share of them that all users reach.
    The steps then maximise its logarithm, less a multiple of the worst shortfall so high that the share comes first.
    """
    found, min_rates = _without_min_rates(setting, rates, consumption, multipliers, sharpness), setting.min_rates
    if min_rates is None or multipliers.min_rates is None:
        return found
    rates = by_user(setting, rates) + LEAST_RATE
    shortfalls = _shortfalls(rates, min_rates)
    nothing = torch.zeros_like(shortfalls[:1])
    worst = SmoothMaximum.of(torch.cat([nothing, shortfalls + FLOOR_AIM]), multipliers.min_rates, sharpness)
    missed, level = shortfalls.amax(0), found.smoothed + LEAST_RATE
    return replace(
        found,
        value=torch.where(missed < -RATE_MARGIN / 2, found.value, ((-missed).clamp_max(1).exp() - 1.001) / 2),
        smoothed=level.log() - FLOOR_WEIGHT * worst.smoothed,
        slopes=found.slopes / level + repeated(FLOOR_WEIGHT * worst.shares[1:] / rates, setting.signature.streams),
        price=found.price / level,
        min_rates=worst,
    )
