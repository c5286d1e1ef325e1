"""The limits that no parametrisation keeps by itself: power at each antenna and in total, and minimum rates.

A state may exceed a power limit. What counts is the state scaled down by its *load*, the highest ratio of use to limit,
and to the users that is the same as so much more noise. The steps see each maximum smoothed, by the exponential method
of multipliers; scores and finished designs have the true one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, SUBCARRIER, TINY, expm1, over_rrhs, over_subcarriers, repeated
from unrolled.network.state import Setting, State, map_tensors

FIRST_SHARPNESS = 4.0
LEAST_PRIORITY = 1e-3
"""Of its first value, added to a renewed multiplier, so that one whose limit was idle can come back."""
INERTIA = 0.15
"""The share of the last multiplier in a renewed one, which keeps them from swinging."""
URGENCY = 3.0
"""The factor on the multipliers of minimum rates after each round that has not met them yet."""
RATE_MARGIN, FLOOR_AIM = 1e-4, 2e-3
"""Above a minimum rate: the share that covers float32 rounding, and the one at which L-BFGS aims."""
FLOOR_WEIGHT, FLOOR_PRIORITY = 100.0, 0.5
"""The most that the multipliers of the minimum rates add up to, and what they do at first."""
BACKOFF_STEPS = 3


@dataclass(frozen=True)
class SmoothingMultipliers:
    """The multipliers λ `[n, ...]` of each smoothed maximum. None where a problem has no such maximum."""

    users: Tensor | None = None  # of max-min
    min_rates: Tensor | None = None
    power_limits: Tensor | None = None


@dataclass(frozen=True)
class Smoothing:
    """`max x` becomes `ln(Σ λ exp(p x)) / p`. With the right λ, any sharpness p has the same optimum."""

    sharpness: Tensor | float
    multipliers: SmoothingMultipliers | None = None  # by default the first guess


def first_multipliers(setting: Setting, state: State, sharpness: Tensor | float) -> SmoothingMultipliers:
    """Each maximum's first λ. Those of the minimum rates and of the load begin with the term for no limit at all."""
    signature, each = setting.signature, setting.pooled(torch.ones_like(state.rates[:1]))
    one, users, min_rates, power_limits = each[:, :, :1], None, None, None
    if signature.max_min:
        users = torch.cat([one] * signature.users)
    if setting.min_rates is not None:
        # Power is exponential in the rates, so their multipliers grow with them. L-BFGS begins on the safe side.
        usual = 1 + setting.min_rates if signature.min_power else torch.full_like(setting.min_rates, FLOOR_PRIORITY)
        min_rates = torch.cat([one, (one * sharpness).sqrt() * usual / (signature.users * FLOOR_WEIGHT)])
    if signature.has_further_power_limits:
        count = signature.total_power + signature.antenna_power * signature.rrhs * signature.antennas
        power_limits = torch.cat([each / 2, each.expand(count, -1, -1, -1, -1) / (2 * count)])
    return SmoothingMultipliers(users, min_rates, power_limits)


def renewed(
    last: SmoothingMultipliers, shares: SmoothingMultipliers, first: SmoothingMultipliers, unmet: Tensor
) -> SmoothingMultipliers:
    """The next round's λ, from the `shares` at this one's end. It leans to minimum rates that are `unmet`."""
    found = map_tensors(lambda a, b, c: INERTIA * a + (1 - INERTIA) * b + LEAST_PRIORITY * c, last, shares, first)
    if found.min_rates is None:
        return found
    return replace(
        found, min_rates=torch.cat([found.min_rates[:1] * torch.where(unmet, 1 / URGENCY, 1.0), found.min_rates[1:]])
    )


@dataclass(frozen=True)
class SmoothMaximum:
    """The maximum over the first axis."""

    value: Tensor  # [...]
    smoothed: Tensor  # [...]
    shares: Tensor  # the derivative of that [n, ...]

    @staticmethod
    def of(values: Tensor, multipliers: Tensor, sharpness: Tensor | float) -> "SmoothMaximum":
        top = values.amax(0)
        shares = multipliers * (sharpness * (values - top)).exp()
        total = shares.sum(0)
        return SmoothMaximum(top, top + total.log() / sharpness, shares / total)


def power_ratios(setting: Setting, radiated: Tensor | None, power: Tensor) -> Tensor:
    """Each limit's ratio `[n, ...]` for `radiated [M, ...]` and `power [...]`: first 1, for the RRHs' own limits."""
    ratios = [torch.ones_like(setting.pooled(power[None, :1]))]
    if setting.total is not None:
        ratios.append(setting.pooled(over_rrhs(setting.total * power))[None])
    if setting.antenna is not None and radiated is not None:
        ratios.append(setting.pooled(setting.antenna * radiated).transpose(0, 1).flatten(0, 1)[:, None])
    return torch.cat(ratios)


@dataclass(frozen=True)
class PowerRatio:
    """The logarithm of a state's load, and the smoothed one's derivatives in what a sample sends."""

    maximum: SmoothMaximum
    by_power: Tensor  # [...]
    by_antenna: Tensor | None  # [M, ...]
    radiated: Tensor | None  # each antenna's share of its RRH's power limit [M, ...]


def worst_power_ratio(
    setting: Setting, state: State, multipliers: Tensor | None, sharpness: Tensor | float
) -> PowerRatio | None:
    """None if each RRH has its own power limit and no other."""
    if multipliers is None:
        return None
    streams, radiated = state.streams, None
    if setting.antenna is not None:
        beams = state.analog.rf @ streams.basis.H
        radiated = (beams @ streams.precoder).squared().sum(1) + (beams.squared() * streams.noise).sum(1)
    ratios = power_ratios(setting, radiated, streams.power) + TINY
    maximum = SmoothMaximum.of(
        ratios.log(), multipliers, (torch.zeros_like(ratios[0]) + sharpness).clamp_min(FIRST_SHARPNESS)
    )
    slopes, by_antenna = maximum.shares / ratios, None
    if radiated is not None and setting.antenna is not None:
        own = slopes[len(ratios) - radiated.shape[0] * radiated.shape[1] :, 0]
        by_antenna = own.reshape(radiated.shape[1], len(radiated), *own.shape[1:]).transpose(0, 1) * setting.antenna
    return PowerRatio(maximum, slopes[1] * (0 if setting.total is None else setting.total), by_antenna, radiated)


def by_user(setting: Setting, values: Tensor) -> Tensor:
    """`[K, ...]`: the sum over each user's streams of `values [K·D, ...]`, as a mean over the samples."""
    return over_subcarriers(
        values.reshape(setting.signature.users, setting.signature.streams, *values.shape[1:]).sum(1)
    )


def least_noise(setting: Setting, power: Tensor, power_ratio: PowerRatio | None) -> Tensor:
    """`[...]`: the load of a state that is raised until it meets its first limit."""
    loudest = setting.pooled(power).amax(RRH, keepdim=True)
    return (
        loudest
        if power_ratio is None
        else torch.maximum(loudest, power_ratios(setting, power_ratio.radiated, power)[1:].amax(0))
    )


def backoff(setting: Setting, signal: Tensor, interference: Tensor, noise: Tensor) -> Tensor:
    """The factor `[...]`, at least 1, on the `noise` with which the streams' SINRs just give the minimum rates.

    Rates are convex in it, so each of Newton's steps ends on the safe side. With one stream per user, none is needed.
    """
    assert setting.min_rates is not None
    streams, wanted = (
        setting.signature.streams,
        torch.where(setting.min_rates > 0, setting.min_rates * (1 + RATE_MARGIN), 1.0),
    )
    spare = by_user(setting, signal) / (expm1((wanted / streams).clamp_max(80)) + TINY) - by_user(setting, interference)
    factor = (spare / (streams * over_subcarriers(noise))).clamp(1, 1e15)
    for _ in range(BACKOFF_STEPS if streams * signal.shape[SUBCARRIER] > 1 else 0):
        rest = interference + noise * repeated(factor, streams)
        slope = by_user(setting, (noise / rest) * (signal / (signal + rest))).detach()
        factor = (factor + (by_user(setting, (signal / rest).log1p()) - wanted) / (slope + 1e-30)).clamp(1, 1e15)
    return -torch.where(setting.min_rates > 0, -factor, -1e15).amax(0)
