"""The limits that no parametrisation keeps by itself: power at each antenna and in total, and minimum rates.

A state may exceed one of these power limits. It then counts as scaled down by its worst power ratio, the highest ratio
of use to limit, and to the users that is the same as so much more noise. A missed minimum rate costs a penalty on the
worst shortfall.

Both are maxima, as is the worst user of max-min. The steps see each maximum smoothed, as in the exponential method of
multipliers (Tseng and Bertsekas, 1993). Scores and finished designs have the true one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, SUBCARRIER, TINY, expm1, over_rrhs, over_subcarriers, repeated
from unrolled.network.state import Setting, State, map_tensors

FIRST_SHARPNESS = 4.0
"""The sharpness in the first round of L-BFGS, and the least that the worst power ratio ever gets."""
LEAST_PRIORITY = 1e-3
"""This share of its first value is added to a renewed multiplier, so that one whose limit was idle can come back."""
INERTIA = 0.15
"""The share of the last multiplier in a renewed one, which keeps them from swinging."""
URGENCY = 3.0
"""The factor on the multipliers of minimum rates after each round that has not met them yet."""
RATE_MARGIN, FLOOR_AIM = 1e-4, 2e-3
"""Shares above a minimum rate: the first covers float32 rounding, and L-BFGS aims at the second."""
FLOOR_WEIGHT, FLOOR_PRIORITY = 100.0, 0.5
"""The weight of the penalty on the worst shortfall, and the usual sum of the minimum rates' Lagrange multipliers."""
BACKOFF_STEPS = 3
"""The steps of Newton's method in `backoff`."""
IGNORED = 40.0
"""The logarithm of the rate that is assumed for a user without weight, or without a minimum rate."""
BINDING = 0.02
"""A rate binds if its logarithm is this near to that of its minimum, or under max-min to the worst user's."""


@dataclass(frozen=True)
class SmoothMaximum:
    """The maximum of n values x, and its smooth form `ln(Σ λ exp(p x)) / p` for multipliers λ and a sharpness p.

    If λ equals the shares at the optimum, the smooth form has the same optimum as the true one for any p.
    """

    value: Tensor  # the true maximum [...]
    smoothed: Tensor  # [...]
    shares: Tensor  # the derivative of `smoothed` in each x; they add up to 1 [n, ...]

    @staticmethod
    def of(values: Tensor, multipliers: Tensor, sharpness: Tensor | float) -> "SmoothMaximum":
        """Take both maxima over the first axis of `values [n, ...]`."""
        top = values.amax(0)
        shares = multipliers * (sharpness * (values - top)).exp()
        total = shares.sum(0)
        return SmoothMaximum(top, top + total.log() / sharpness, shares / total)


@dataclass(frozen=True)
class SmoothingMultipliers:
    """The multipliers λ `[n, ...]` of each smoothed maximum. A field is None if the problem has no such maximum."""

    users: Tensor | None = None  # of the worst user under max-min
    min_rates: Tensor | None = None  # of the worst shortfall; the first entry stands for none
    power_limits: Tensor | None = None  # of the worst power ratio; the first entry stands for the RRHs' own limits


@dataclass(frozen=True)
class Smoothing:
    """The sharpness p and the multipliers λ with which all maxima of a problem are smoothed."""

    sharpness: Tensor | float
    multipliers: SmoothingMultipliers | None = None  # None stands for `first_multipliers`


def renewed(
    last: SmoothingMultipliers, shares: SmoothingMultipliers, first: SmoothingMultipliers, unmet: Tensor
) -> SmoothingMultipliers:
    """Return the next round's multipliers, which move from the `last` ones most of the way to the `shares`.

    Where the minimum rates are still `unmet [P, B]`, the term for no shortfall loses weight, so theirs count more.
    """
    found = map_tensors(lambda a, b, c: INERTIA * a + (1 - INERTIA) * b + LEAST_PRIORITY * c, last, shares, first)
    if found.min_rates is None:
        return found
    no_shortfall = found.min_rates[:1] * torch.where(unmet, 1 / URGENCY, 1.0)
    return replace(found, min_rates=torch.cat([no_shortfall, found.min_rates[1:]]))


# ---- Power at each antenna and in total ----


def power_ratios(setting: Setting, radiated: Tensor | None, power: Tensor) -> Tensor:
    """Return the ratio of use to limit `[n, ...]` for each power limit.

    The first entry is 1, and stands for the RRHs' own limits, which every state keeps. Any total limit follows, and
    then any limits of the R·M antennas.

    Args:
        radiated: Each antenna's power `[M, ...]`, as a share of its RRH's limit.
        power: Each RRH's power `[...]`, in the same unit.
    """
    ratios = [torch.ones_like(setting.pooled(power[None, :1]))]
    if setting.total is not None:
        ratios.append(setting.pooled(over_rrhs(setting.total * power))[None])
    if setting.antenna is not None and radiated is not None:
        ratios.append(setting.pooled(setting.antenna * radiated).transpose(0, 1).flatten(0, 1)[:, None])
    return torch.cat(ratios)


def first_power_multipliers(setting: Setting, ones: Tensor) -> Tensor | None:
    """Return the first multipliers of `power_ratios`, or None if there are no further power limits.

    The RRHs' own limits get one half, and the others share the rest. `ones [1, ...]` gives the shape.
    """
    count = 0 if setting.total is None else 1
    if setting.antenna is not None:
        count += setting.signature.rrhs * setting.signature.antennas
    return torch.cat([ones / 2, ones.expand(count, -1, -1, -1, -1) / (2 * count)]) if count else None


@dataclass(frozen=True)
class PowerRatio:
    """The logarithm of a state's worst power ratio, with the slopes of its smooth form."""

    maximum: SmoothMaximum  # of the ratios' logarithms
    by_power: Tensor  # the smoothed maximum's derivative in an RRH's power, through the total limit [...]
    by_antenna: Tensor | None  # its derivative in each entry of `radiated` [M, ...]
    radiated: Tensor | None  # each antenna's power, as a share of its RRH's limit [M, ...]


def worst_power_ratio(
    setting: Setting, state: State, multipliers: Tensor | None, sharpness: Tensor | float
) -> PowerRatio | None:
    """Return the worst power ratio of `state`, or None if there are no further limits and so no `multipliers`.

    The antennas' powers are the diagonal of `F T (Z Z^H + diag(q)) T^H F^H`.
    """
    if multipliers is None:
        return None
    streams, radiated = state.streams, None
    if setting.antenna is not None:
        beams = state.analog.rf @ streams.basis.H
        radiated = (beams @ streams.precoder).squared().sum(1) + (beams.squared() * streams.noise).sum(1)
    ratios = power_ratios(setting, radiated, streams.power) + TINY
    sharpness = (torch.zeros_like(ratios[0]) + sharpness).clamp_min(FIRST_SHARPNESS)
    maximum = SmoothMaximum.of(ratios.log(), multipliers, sharpness)
    slopes, by_antenna = maximum.shares / ratios, None
    if radiated is not None and setting.antenna is not None:
        own = slopes[len(ratios) - radiated.shape[0] * radiated.shape[1] :, 0]
        by_antenna = own.reshape(radiated.shape[1], len(radiated), *own.shape[1:]).transpose(0, 1) * setting.antenna
    return PowerRatio(maximum, slopes[1] * (0 if setting.total is None else setting.total), by_antenna, radiated)


def least_noise(setting: Setting, power: Tensor, power_ratio: PowerRatio | None) -> Tensor:
    """Return the noise `[...]` at which a state counts if all its power is scaled until the first limit is just met."""
    loudest = setting.pooled(power).amax(RRH, keepdim=True)
    if power_ratio is None:
        return loudest
    return torch.maximum(loudest, power_ratios(setting, power_ratio.radiated, power)[1:].amax(0))


# ---- Minimum rates ----


def by_user(setting: Setting, values: Tensor) -> Tensor:
    """Sum `values [K·D, ...]` over each user's streams, and take the mean over the subcarriers, as `[K, ...]`."""
    signature = setting.signature
    return over_subcarriers(values.reshape(signature.users, signature.streams, *values.shape[1:]).sum(1))


def shortfalls(rates: Tensor, wanted: Tensor) -> Tensor:
    """Return `ln(wanted / rates)` `[K, ...]`. For a user who wants nothing it is so low that it never is the worst."""
    return torch.where(wanted > 0, (wanted + TINY).log() - rates.log(), -IGNORED)


@dataclass(frozen=True)
class RatePenalty:
    """The exact penalty `FLOOR_WEIGHT · max(0, max_k ln(min_rate_k / rate_k))` in its smooth form, with its slopes."""

    missed: Tensor  # the true worst shortfall, which is below zero where all rates are met [...]
    maximum: SmoothMaximum  # of zero and of each shortfall plus `FLOOR_AIM`
    value: Tensor  # `FLOOR_WEIGHT` times that smoothed maximum [...]
    slopes: Tensor  # the negated derivative of `value` in each user's rate [users, ...]

    @staticmethod
    def of(rates: Tensor, min_rates: Tensor, multipliers: Tensor, sharpness: Tensor | float) -> "RatePenalty":
        """Evaluate the penalty for the users' mean `rates [users, ...]`."""
        each = shortfalls(rates, min_rates)
        worst = SmoothMaximum.of(torch.cat([torch.zeros_like(each[:1]), each + FLOOR_AIM]), multipliers, sharpness)
        return RatePenalty(each.amax(0), worst, FLOOR_WEIGHT * worst.smoothed, FLOOR_WEIGHT * worst.shares[1:] / rates)


def first_rate_multipliers(usual: Tensor, one: Tensor, sharpness: Tensor | float) -> Tensor:
    """Return the first multipliers `[1 + users, ...]` of the penalty, from the `usual [users, ...]` worth of a rate.

    They grow with the root of the sharpness, so that L-BFGS begins on the safe side of the minimum rates.
    """
    return torch.cat([one, (one * sharpness).sqrt() * usual / (len(usual) * FLOOR_WEIGHT)])


def backoff(setting: Setting, signal: Tensor, interference: Tensor, noise: Tensor) -> Tensor:
    """Return the largest factor `[...]`, at least 1, by which the `noise` may rise while all minimum rates are met.

    With one stream per user it follows from `signal / (interference + factor · noise) = exp(min_rate) − 1`. With
    several streams or subcarriers, Newton's method goes on from there. Rates are convex in the factor, so each of its
    steps ends on the safe side. `signal` and `interference` are powers `[K·D, ...]`.
    """
    min_rates, streams = setting.min_rates, setting.signature.streams
    assert min_rates is not None
    wanted = torch.where(min_rates > 0, min_rates * (1 + RATE_MARGIN), 1.0)
    spare = by_user(setting, signal) / (expm1((wanted / streams).clamp_max(80)) + TINY) - by_user(setting, interference)
    factor = (spare / (streams * over_subcarriers(noise))).clamp(1, 1e15)
    for _ in range(BACKOFF_STEPS if streams * signal.shape[SUBCARRIER] > 1 else 0):
        rest = interference + noise * repeated(factor, streams)
        slope = by_user(setting, (noise / rest) * (signal / (signal + rest))).detach()
        factor = (factor + (by_user(setting, (signal / rest).log1p()) - wanted) / (slope + 1e-30)).clamp(1, 1e15)
    return -torch.where(min_rates > 0, -factor, -1e15).amax(0)
