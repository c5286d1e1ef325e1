"""The limits that no parametrisation keeps by itself: power at each antenna and in total, and minimum rates.

A state may exceed a power limit. What counts is the state scaled down by its *load*, the highest ratio of use to limit,
and to the users that is the same as so much more noise. The steps see each maximum smoothed, by the exponential method
of multipliers; scores and finished designs have the true one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, SAMPLE, TINY, expm1, over_rrhs, over_samples, repeated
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
class Priorities:
    """The multipliers λ `[n, ...]` of each smoothed maximum. None where a problem has no such maximum."""

    users: Tensor | None = None  # of max-min
    floors: Tensor | None = None
    loads: Tensor | None = None


@dataclass(frozen=True)
class Smoothing:
    """`max x` becomes `ln(Σ λ exp(p x)) / p`. With the right λ, any sharpness p has the same optimum."""

    sharpness: Tensor | float
    priorities: Priorities | None = None  # by default the first guess


def first_priorities(setting: Setting, state: State, sharpness: Tensor | float) -> Priorities:
    """Each maximum's first λ. Those of the minimum rates and of the load begin with the term for no limit at all."""
    kind, each = setting.kind, setting.pooled(torch.ones_like(state.rates[:1]))
    one, users, floors, loads = each[:, :, :1], None, None, None
    if kind.max_min:
        users = torch.cat([one] * kind.users)
    if setting.floors is not None:
        # Power is exponential in the rates, so their multipliers grow with them. L-BFGS begins on the safe side.
        usual = 1 + setting.floors if kind.min_power else torch.full_like(setting.floors, FLOOR_PRIORITY)
        floors = torch.cat([one, (one * sharpness).sqrt() * usual / (kind.users * FLOOR_WEIGHT)])
    if kind.loaded:
        count = kind.total_power + kind.antenna_power * kind.rrhs * kind.antennas
        loads = torch.cat([each / 2, each.expand(count, -1, -1, -1, -1) / (2 * count)])
    return Priorities(users, floors, loads)


def renewed(last: Priorities, shares: Priorities, first: Priorities, unmet: Tensor) -> Priorities:
    """The next round's λ, from the `shares` at this one's end. It leans to minimum rates that are `unmet`."""
    found = map_tensors(lambda a, b, c: INERTIA * a + (1 - INERTIA) * b + LEAST_PRIORITY * c, last, shares, first)
    if found.floors is None:
        return found
    return replace(found, floors=torch.cat([found.floors[:1] * torch.where(unmet, 1 / URGENCY, 1.0), found.floors[1:]]))


@dataclass(frozen=True)
class Peak:
    """The maximum over the first axis."""

    value: Tensor  # [...]
    smoothed: Tensor  # [...]
    shares: Tensor  # the derivative of that [n, ...]

    @staticmethod
    def of(values: Tensor, priorities: Tensor, sharpness: Tensor | float) -> "Peak":
        top = values.amax(0)
        shares = priorities * (sharpness * (values - top)).exp()
        total = shares.sum(0)
        return Peak(top, top + total.log() / sharpness, shares / total)


def usage(setting: Setting, radiated: Tensor | None, power: Tensor) -> Tensor:
    """Each limit's ratio `[n, ...]` for `radiated [M, ...]` and `power [...]`: first 1, for the RRHs' own limits."""
    ratios = [torch.ones_like(setting.pooled(power[None, :1]))]
    if setting.total is not None:
        ratios.append(setting.pooled(over_rrhs(setting.total * power))[None])
    if setting.antenna is not None and radiated is not None:
        ratios.append(setting.pooled(setting.antenna * radiated).transpose(0, 1).flatten(0, 1)[:, None])
    return torch.cat(ratios)


@dataclass(frozen=True)
class Load:
    """The logarithm of a state's load, and the smoothed one's derivatives in what a sample sends."""

    peak: Peak
    by_power: Tensor  # [...]
    by_antenna: Tensor | None  # [M, ...]
    radiated: Tensor | None  # each antenna's share of its RRH's power limit [M, ...]


def load_of(setting: Setting, state: State, priorities: Tensor | None, sharpness: Tensor | float) -> Load | None:
    """None if each RRH has its own power limit and no other."""
    if priorities is None:
        return None
    streams, radiated = state.streams, None
    if setting.antenna is not None:
        beams = state.analog.rf @ streams.basis.H
        radiated = (beams @ streams.precoder).squared().sum(1) + (beams.squared() * streams.noise).sum(1)
    ratios = usage(setting, radiated, streams.power) + TINY
    peak = Peak.of(ratios.log(), priorities, (torch.zeros_like(ratios[0]) + sharpness).clamp_min(FIRST_SHARPNESS))
    slopes, by_antenna = peak.shares / ratios, None
    if radiated is not None and setting.antenna is not None:
        own = slopes[len(ratios) - radiated.shape[0] * radiated.shape[1] :, 0]
        by_antenna = own.reshape(radiated.shape[1], len(radiated), *own.shape[1:]).transpose(0, 1) * setting.antenna
    return Load(peak, slopes[1] * (0 if setting.total is None else setting.total), by_antenna, radiated)


def by_user(setting: Setting, values: Tensor) -> Tensor:
    """`[K, ...]`: the sum over each user's streams of `values [K·D, ...]`, as a mean over the samples."""
    return over_samples(values.reshape(setting.kind.users, setting.kind.streams, *values.shape[1:]).sum(1))


def least_noise(setting: Setting, power: Tensor, load: Load | None) -> Tensor:
    """`[...]`: the load of a state that is raised until it meets its first limit."""
    loudest = setting.pooled(power).amax(RRH, keepdim=True)
    return loudest if load is None else torch.maximum(loudest, usage(setting, load.radiated, power)[1:].amax(0))


def backoff(setting: Setting, signal: Tensor, interference: Tensor, noise: Tensor) -> Tensor:
    """The factor `[...]`, at least 1, on the `noise` with which the streams' SINRs just give the minimum rates.

    Rates are convex in it, so each of Newton's steps ends on the safe side. With one stream per user, none is needed.
    """
    assert setting.floors is not None
    streams, wanted = setting.kind.streams, torch.where(setting.floors > 0, setting.floors * (1 + RATE_MARGIN), 1.0)
    spare = by_user(setting, signal) / (expm1((wanted / streams).clamp_max(80)) + TINY) - by_user(setting, interference)
    factor = (spare / (streams * over_samples(noise))).clamp(1, 1e15)
    for _ in range(BACKOFF_STEPS if streams * signal.shape[SAMPLE] > 1 else 0):
        rest = interference + noise * repeated(factor, streams)
        slope = by_user(setting, (noise / rest) * (signal / (signal + rest))).detach()
        factor = (factor + (by_user(setting, (signal / rest).log1p()) - wanted) / (slope + 1e-30)).clamp(1, 1e15)
    return -torch.where(setting.floors > 0, -factor, -1e15).amax(0)
