"""The signature of a problem: its sizes and features, which are all that decides which steps solve it."""

import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import Any

from unrolled.system.fields import MASKS, OPTIONAL_LIMITS
from unrolled.system.problem import Problem

_OWN = ("proportional_fair", "max_min", "min_power")
"""The objectives that need a solver of their own."""


@dataclass(frozen=True)
class Signature:
    """What is fixed when a solver is exported. Problems of one signature differ only in the values of their arrays.

    Attributes:
        given_rf, given_error: Whether the problem has an analog stage `rf`, and error covariances.
        subcarriers: How many subcarriers are solved together.
        serving, antenna_power, total_power, min_rates: Whether the problem has these limits.
        masked: Whether `connection` is a mask.
        digital: Whether the solver in `digital/` takes the problem. The network itself never asks this.
    """

    users: int
    rrhs: int
    antennas: int
    rf_chains: int
    given_rf: bool
    given_error: bool
    phase_bits: int | None
    subcarriers: int = 1
    user_antennas: int = 1
    streams: int = 1
    subarray: bool = False
    multivariate: bool = False
    proportional_fair: bool = False
    max_min: bool = False
    serving: bool = False
    masked: bool = False
    antenna_power: bool = False
    total_power: bool = False
    min_rates: bool = False
    pooled: bool = False
    min_power: bool = False
    digital: bool = False

    @staticmethod
    def of(problem: Problem) -> "Signature":
        """Return the signature of `problem`.

        A given analog stage is on its grid already, so it has no `phase_bits`. Behind a fixed analog stage, subcarriers
        have nothing in common unless they share rates or limits, and the signature then has only one.
        """
        found = _signature(tuple([x is not None for x in _OPTIONAL(problem)]), *_DECIDING(problem))
        return found if not found.digital or bool(problem.capacity.min() == math.inf) else found.general

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash is kept, since computing it takes as long as the compiled solver does for several instances."""
        return hash(tuple(int(value or 0) for value in astuple(self)))

    @cached_property
    def general(self) -> "Signature":
        """This signature for any capacity, as every export serves it."""
        return replace(self, digital=False) if self.digital else self

    @property
    def can_be_digital(self) -> bool:
        """Whether problems of this signature are `digital` if their capacity is infinite."""
        return not (self.moves_rf or self.given_rf or self.min_rates and not self.has_targets)

    @property
    def has_targets(self) -> bool:
        """Whether the objective fixes the ratios of the users' rates."""
        return self.max_min or self.min_power

    @property
    def splits(self) -> bool:
        """Whether a user's rate is a sum over several streams or subcarriers."""
        return self.subcarriers * self.streams > 1

    def instances(self, problem: Problem, count: int) -> int:
        """Return how many problems of this signature `count` instances are: one each, or one for each subcarrier."""
        return count * (problem.subcarriers // self.subcarriers)

    @property
    def moves_rf(self) -> bool:
        """Whether there is an analog stage to design. With N = M and free phases, one fixed stage is the best."""
        return not self.given_rf and (self.rf_chains < self.antennas or bool(self.phase_bits) or self.masked)

    @property
    def reduced(self) -> "Signature":
        """The signature that the layers see, which can have fewer antennas and RF chains; `span.py` says why."""
        rows = self.users * self.user_antennas
        if self.moves_rf or self.given_error or self.antenna_power or self.rf_chains <= rows:
            return self
        return replace(self, antennas=rows, rf_chains=rows, given_rf=True, subarray=False, masked=False)

    @property
    def crowding(self) -> float:
        """A number from 0, where the RRHs far outnumber the users' streams, to 1, where the streams outnumber them."""
        return (self.users * self.streams) ** 4 / ((self.users * self.streams) ** 4 + self.rrhs**4)

    @property
    def fair(self) -> bool:
        """Whether all users must be served, as under a fair objective or minimum rates."""
        return self.proportional_fair or self.max_min or self.min_rates

    @property
    def has_further_power_limits(self) -> bool:
        """Whether there are power limits beside each RRH's own."""
        return self.antenna_power or self.total_power

    @property
    def is_rescaled(self) -> bool:
        """Whether a state is scaled before it is scored: down to further power limits, or to the least power."""
        return self.has_further_power_limits or self.min_power

    @property
    def has_smooth_maximum(self) -> bool:
        """Whether the steps see a smoothed maximum, whose multipliers they renew; `constraints.py` explains it."""
        return self.max_min or self.min_rates or self.has_further_power_limits

    @property
    def limited(self) -> bool:
        """Whether the problem has any limit beyond the paper's."""
        return self.serving or self.masked or self.has_further_power_limits or self.min_rates or self.pooled

    @property
    def objectives(self) -> tuple[str, ...]:
        """The names of the objectives that a solver of this signature serves."""
        return tuple(name for name in _OWN if getattr(self, name)) or ("sum_rate", "energy_efficiency")

    def __str__(self) -> str:
        sizes = f"K={self.users}, R={self.rrhs}, M={self.antennas}, N={self.rf_chains}"
        if self.subcarriers > 1:
            sizes += f", S={self.subcarriers}"
        if self.user_antennas > 1:
            sizes += f", A={self.user_antennas}, D={self.streams}"
        extras = {
            self.objectives[0]: len(self.objectives) == 1,
            "sub-arrays": self.subarray,
            "multivariate compression": self.multivariate,
            "serving sets": self.serving,
            "a connection mask": self.masked,
            **{name: getattr(self, name) for name in OPTIONAL_LIMITS},
            "pooled limits": self.pooled,
            "a given analog stage": self.given_rf,
            "error covariances": self.given_error,
            f"{self.phase_bits}-bit phases": self.phase_bits,
        }
        named = " and ".join(name for name, holds in extras.items() if holds)
        return f"{sizes} with {named}" if named else sizes


_SAME = ("users", "rrhs", "antennas", "rf_chains", "subcarriers", "user_antennas", "streams", "subarray")
_PRESENT = {"given_rf": "rf", "given_error": "error", "masked": "mask"}
_PRESENT |= {name: name for name in (*MASKS, *OPTIONAL_LIMITS)}
_DECIDING = attrgetter("phase_bits", "compression", "objective", "pooled", *_SAME)
_OPTIONAL = attrgetter(*_PRESENT.values())


@lru_cache(256)
def _signature(present: tuple[bool, ...], bits: int, compression: str, aim: str, pooled: bool, *same: Any) -> Signature:
    """Build a signature. It is cached, since that takes as long as the compiled solver does for an instance."""
    values = dict(zip((*_SAME, *_PRESENT), (*same, *present), strict=True)) | {name: aim == name for name in _OWN}
    values |= {"multivariate": compression == "multivariate", "pooled": pooled and values["subcarriers"] > 1}
    found = Signature(phase_bits=None if values["given_rf"] else bits, **values)
    tied = found.moves_rf or found.fair or found.pooled
    # Pooled energy efficiency is a mean of ratios, which has no single price of power.
    digital = found.can_be_digital and not (found.pooled and aim == "energy_efficiency")
    return replace(found, subcarriers=found.subcarriers if tied else 1, digital=digital)
