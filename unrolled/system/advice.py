"""Warnings about a problem that is valid, but probably not the one that was meant."""

import math
import statistics
import sys
import warnings
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from torch import Tensor

from unrolled.system import arrays, checks

_PLAUSIBLE_SNR_DB = (-30, 100)
_JUDGED_INSTANCES = 256
_NAMED_INSTANCES = 4
_NO_RATE = 1e-3
"""Up to this many bit/s/Hz, or this share of the best user's rate if that is under 1, a user has no rate."""


class Judged(Protocol):
    """What the warnings need of a `Problem`, which itself calls them."""

    h: Tensor
    power: Tensor
    noise: Tensor
    weights: Tensor
    min_rates: Tensor | None
    objective: str
    subcarriers: int
    wideband: bool

    @property
    def fair(self) -> bool: ...

    def unreachable(self) -> Tensor: ...


@dataclass
class Users:
    """Some users of many instances: how many they are, and the names of the first."""

    count: int = 0
    _named: dict[int, list[int]] = field(default_factory=dict)

    def add(self, chosen: Tensor, instances: np.ndarray) -> None:
        """Add those that `chosen [B, K]` marks. `instances [B]` are the instances' numbers."""
        self.count += int(chosen.sum())
        for row in chosen.any(1).nonzero()[: _NAMED_INSTANCES - len(self._named), 0].tolist():
            self._named[int(instances[row])] = chosen[row].nonzero()[:, 0].tolist()

    def __str__(self) -> str:
        names = [
            f"{'users' if len(users) > 1 else 'user'} {checks.some(users)} of instance {instance}"
            for instance, users in self._named.items()
        ]
        if more := self.count - sum(map(len, self._named.values())):
            names.append(f"and {more} more")
        return "; ".join(names) + " (counted from 0)"


def unserved(problem: Judged, rates: Tensor) -> Tensor:
    """`[B, K]`: the users who have no rate worth the name, from `rates [B, (S,) K]`."""
    return without_rate(rates.mean(1) if problem.wideband else rates)


def without_rate(rates: Tensor) -> Tensor:
    """The same from one rate for each user `[..., K]`."""
    return rates <= _NO_RATE * rates.amax(-1, keepdim=True).clamp_max(1)


def about_unreachable(problem: Judged, instances: np.ndarray | None = None) -> str | None:
    """A warning if no RRH can reach users who must be served. `instances` are the instances' numbers."""
    demands = []
    if problem.min_rates is not None:
        demands.append((problem.min_rates, "min_rates cannot be met in such an instance unless theirs are 0"))
    if problem.fair:
        effect = f"{problem.objective} is next to 0 in such an instance unless those users have a weight of 0"
        demands.append((problem.weights, f"the design serves the others, but {effect}"))
    for demand, effect in demands:
        users = Users()
        users.add(problem.unreachable() & (demand > 0), np.arange(len(problem.h)) if instances is None else instances)
        if users.count:
            return f"no RRH can reach {users}; {effect}"
    return None


@dataclass
class Shortfall:
    """The instances that miss their minimum rates, out of `count`, each with the share of them that it reaches."""

    count: int = 0
    shares: dict[int, float] = field(default_factory=dict)

    def add(self, satisfied: Tensor, rate_share: Tensor, instances: np.ndarray | None = None) -> "Shortfall":
        """Add a report's `[B]` values. `instances [B]` are the instances' numbers."""
        missed, shares = ~arrays.as_numpy(satisfied), arrays.as_numpy(rate_share)
        numbers = np.arange(len(missed)) if instances is None else instances
        self.count += len(missed)
        self.shares.update(zip(numbers[missed].tolist(), shares[missed].tolist(), strict=True))
        return self

    def __str__(self) -> str:
        if not self.shares:
            return f"minimum rates met on all {self.count} instances"
        # Rounded down, so that a miss never reads as 100%.
        low, high = (f"{np.floor(1000 * pick(self.shares.values())) / 10:.1f}%" for pick in (min, max))
        return (
            f"minimum rates missed on {len(self.shares)} of {self.count} instances ({checks.some(list(self.shares))}), "
            f"where the worst user reaches {low if low == high else f'{low} to {high}'} of its minimum"
        )


@np.errstate(all="ignore")
def about_units(problem: Judged, remedy: str = "give power and noise in the units of the gains") -> str | None:
    """A warning if the typical instance's best link has an SNR that no real system has."""
    h, power, noise = arrays.values(problem.h, problem.power, problem.noise)
    # An instance without any path says nothing about units, nor does an infinite power.
    lit = arrays.library(h).where(h.reshape(len(h), -1).any(1))[0]
    if not len(lit) or power.max() == math.inf:
        return None
    if len(lit) < len(h) or len(lit) > _JUDGED_INSTANCES:
        lit = lit[:: math.ceil(len(lit) / _JUDGED_INSTANCES)]
        h, power, noise = (x[lit] if x.ndim > 1 else x for x in (h, power, noise))
    users, rrhs = noise.shape[-1], power.shape[-1]
    gains = abs(h.reshape(len(h), problem.subcarriers, users, -1, *h.shape[-2:])) ** 2
    snr = gains.sum(-1) * power.reshape(-1, 1, 1, 1, rrhs) / noise.reshape(-1, 1, users, 1, 1)
    typical = statistics.median_low(arrays.largest(snr, (1, 2, 3, 4)).tolist())
    decibels = 10 * math.log10(max(typical, 1e-300))
    if _PLAUSIBLE_SNR_DB[0] <= decibels <= _PLAUSIBLE_SNR_DB[1]:
        return None
    return (
        f"the units look wrong: gains of {float(gains.mean()):.1e} with power {float(power.mean()):g} and noise "
        f"{float(noise.mean()):g} give the best link an SNR of {decibels:.0f} dB; {remedy}"
    )


def about_shape(shape: tuple[int, ...]) -> str:
    """The end of the error for an `h` of the wrong shape."""
    return "; for a single instance [K, R, M], pass h[None]" if len(shape) == 3 and 0 not in shape else ""


def about_pairs(name: str, h: Tensor | np.ndarray) -> str | None:
    """A warning if the last axis of the channels `h`, which counts as the antennas, may hold I and Q instead."""
    if h.shape[-1] != 2 or (h.is_complex() if isinstance(h, Tensor) else np.iscomplexobj(h)):
        return None
    return (
        f"{name} is real and its last axis has length 2, which was read as 2 antennas; if it holds real and imaginary "
        f"parts, pass the complex {name}[..., 0] + 1j * {name}[..., 1], and otherwise {name} + 0j"
    )


def warn_caller(problem: Judged, h: Tensor | np.ndarray | None = None, *, units: bool = True) -> None:
    """Warn whoever is constructing `problem` or changing one, from any new `h`, unless that is the package itself.

    The package's own problems are copies, slices of a file or drawn at extreme SNRs on purpose, and many.
    """
    if sys._getframe(2).f_globals.get("__name__", "").startswith("unrolled."):
        return
    if message := about_unreachable(problem):
        warnings.warn(message, stacklevel=3)
    if h is None:
        return
    if message := about_pairs("h", h):
        warnings.warn(message, stacklevel=3)
    if units and (message := about_units(problem)):
        warnings.warn(message, stacklevel=3)
