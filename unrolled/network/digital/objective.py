"""What an objective provides, and the objectives that water-filling serves. `objectives.py` chooses among all.

A design is scored once it is scaled into its limits. Scaling all beams down is to the users the same as so much more
noise. A design that misses minimum rates scores the share of them that it gives, less 1. Below, r are the users' rates
in nats and w their weights.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.digital import limits, switching
from unrolled.network.digital.powers import budget_factor, water_fill, water_fill_each_user
from unrolled.network.digital.state import (
    HUGE,
    TINY,
    Downlink,
    Instance,
    Memory,
    Point,
    Reception,
    Scored,
    Switches,
    Update,
    each,
)
from unrolled.network.digital.targets import Balance
from unrolled.network.signature import Signature
from unrolled.system.problem import UNREACHABLE_SNR, Problem

RATE_MARGIN = 1e-6
"""Max-min aims at twice this share above the minimum rates, and accepts rates that lack no more than this share."""
LEAST_RATE = 1e-6
"""Under max-min with minimum rates, a user without one counts as having this one, in nats."""
LIMIT_MARGIN = 1e-4
"""The share of the least power that is spent on staying below the limits, so that the rates are met in the end."""
FIRST_EXCESS = 2.5
"""For the least power, the first uplink powers are so many times those of zero forcing."""


class Powers(NamedTuple):
    """The downlink's powers for a round's beams."""

    downlink: Tensor  # [B, S, n]
    free: Tensor  # whether the objective wants less power than the limits allow [B]
    balanced: Balance | None = None  # with rate targets, the last of Newton's steps


class Objective(ABC):
    """What the solver asks of an objective: for its units, its starts, a round, and switching streams, in that order.

    Attributes:
        first_level: The level of the rate targets in a start's first round, or zero if there is none to begin with.
    """

    first_level = 0.0

    def prepared(self, instance: Instance) -> Instance:
        """Return `instance` with the weights and minimum rates that the rounds take."""
        return instance

    def first_unit(self, noise: Tensor, limit: Tensor) -> Tensor:
        """Choose a finite unit of power `[B]`, from a user's `noise [B]` and the `limit [B]` on a subcarrier."""
        return limit

    def wanted_power(self, instance: Instance) -> Tensor:
        """Estimate the power `[B]` that a subcarrier would get if there were no limits."""
        return torch.full_like(instance.unit, math.inf)

    def score_unit(self, problem: Problem, instance: Instance) -> Tensor:
        """Return the problem's objective `[B]` where the score is 1. By default that is one nat on all subcarriers."""
        return torch.full_like(instance.unit, 1 / (instance.signature.subcarriers * math.log(2)))

    def first_shares(self, instance: Instance) -> Tensor:
        """Return the proportions `[B, K]` in which a start shares out the power."""
        return instance.weights * (instance.gains > 0)

    def first_uplink(self, instance: Instance, uplink: Tensor) -> Tensor:
        """Return the first start's uplink powers `[B, S, n]`, from ones that add up to 1 on each subcarrier."""
        return uplink

    def costs_power(self, instance: Instance) -> Tensor:
        """Return whether power lowers the objective `[B]`, so that it has a price even where no limit binds."""
        return instance.circuit.isfinite()

    def score_alone(self, instance: Instance) -> Tensor:
        """Estimate the score `[B]` of serving the strongest user alone, which is −∞ if all users must be served."""
        return torch.full_like(instance.unit, -math.inf)

    @abstractmethod
    def powers(self, instance: Instance, point: Point, reception: Reception, memory: Memory) -> Powers:
        """Set the downlink's powers for the beams of `reception`."""

    @abstractmethod
    def score(self, instance: Instance, now: Downlink, used: Tensor) -> Scored:
        """Score the downlink `now`, whose power counts towards the limits as `used [B, L]`."""

    @abstractmethod
    def worth(
        self,
        instance: Instance,
        point: Point,
        reception: Reception,
        now: Downlink,
        rates: Tensor,
        balanced: Balance | None,
    ) -> Tensor:
        """Return what a nat of each of the users' `rates [B, K]` is worth `[B, K]`, up to a common factor."""

    def margin(self, multipliers: Tensor) -> Tensor:
        """Return the share `[B]` below the limits at which the `multipliers [B, L]` aim."""
        return torch.zeros_like(multipliers[:, 0])

    def least_excess(self, multipliers: Tensor, level: Tensor, elasticity: Tensor, free: Tensor) -> Tensor:
        """Return the lowest `ln(use / bound)` `[B]` that the whole power counts as having.

        Where the objective leaves power unused (`free [B]`), that is zero, so the price of power stays as it is.
        """
        return -HUGE * (~free).double()

    def shifting_gain(self, instance: Instance, last: Tensor, uplink: Tensor) -> Tensor | float:
        """Estimate the power `[B, S, n]` that water-filling saves once the uplink moves from `last` to `uplink`.

        This is zero unless each user has a water level of its own, which lags behind the uplink by a round.
        """
        return 0.0

    def imbalance(self, done: Update) -> Tensor:
        """Return the share `[B]` by which a round's design falls short of the level of its rate targets, if any."""
        return torch.zeros_like(done.newton)

    def in_power(self, instance: Instance, point: Point, done: Update, value: Tensor) -> Tensor:
        """Return the power `[B]` that the objective is worth after a round, where all rates are worth `value [B]`.

        Saving a share of this power gains that share of the objective.
        """
        return value

    @abstractmethod
    def may_switch(self, signature: Signature) -> bool:
        """Return whether a stream may be switched off."""

    @abstractmethod
    def counted_change(self, instance: Instance, rates: Tensor, change: Tensor) -> Tensor:
        """Return how many nats at today's worth a `change [B, S, n]` in the users' `rates [B, K]` counts as."""

    @abstractmethod
    def chosen_switches(self, point: Point, switches: Switches, allowed: Tensor, best: Tensor, number: int) -> Tensor:
        """Choose the `allowed [B, S, n]` switches that round `number` makes. `best` marks each subcarrier's best."""


def excess_of(instance: Instance, used: Tensor) -> Tensor:
    """Return the divisor `[B, S, 1]` of each subcarrier's powers that makes its tightest limit just hold."""
    return limits.leaf_ratios(instance, used).amax(2, keepdim=True)


def least_ratio(rates: Tensor, weights: Tensor) -> Tensor:
    """Return the least `rates / weights` `[B]` among the users with a weight, or `HUGE` if there is none."""
    return torch.where(weights > 0, rates / torch.where(weights > 0, weights, 1), HUGE).amin(1)


class SumRate(Objective):
    """The weighted sum rate `Σ w r`. Where the circuit power is finite, it is divided by all power that is consumed."""

    def wanted_power(self, instance: Instance) -> Tensor:
        """A lone link of the gain g is most efficient below about `circuit + √(2 circuit / g)`."""
        return instance.circuit + (2 * instance.circuit / instance.gains.amax(1).clamp_min(TINY)).sqrt()

    def score_unit(self, problem: Problem, instance: Instance) -> Tensor:
        unit = super().score_unit(problem, instance) * problem.stacked().weights[:, 0].mean(1)
        return unit / instance.unit if problem.objective == "energy_efficiency" else unit

    def score_alone(self, instance: Instance) -> Tensor:
        strongest = (instance.weights * instance.gains).argmax(1, keepdim=True)
        rate = (instance.weights * instance.gains.log1p()).gather(1, strongest)[:, 0] * instance.signature.subcarriers
        return rate / torch.where(self.costs_power(instance), instance.circuit + 1, 1)

    def powers(self, instance: Instance, point: Point, reception: Reception, memory: Memory) -> Powers:
        return Powers(*water_fill(instance, point, reception, memory.held))

    def score(self, instance: Instance, now: Downlink, used: Tensor) -> Scored:
        divisor, frugal = excess_of(instance, used), self.costs_power(instance)
        divisor = torch.where(each(frugal), divisor.clamp_min(1), divisor)
        rates = instance.by_user(now.rates(divisor))
        consumption = torch.where(frugal, instance.circuit + used[:, 0] / divisor[:, 0, 0], 1)
        return Scored((instance.weights * rates).sum(1) / consumption, divisor, rates)

    def worth(
        self,
        instance: Instance,
        point: Point,
        reception: Reception,
        now: Downlink,
        rates: Tensor,
        balanced: Balance | None,
    ) -> Tensor:
        return instance.weights

    def may_switch(self, signature: Signature) -> bool:
        return True

    def counted_change(self, instance: Instance, rates: Tensor, change: Tensor) -> Tensor:
        return change

    def chosen_switches(self, point: Point, switches: Switches, allowed: Tensor, best: Tensor, number: int) -> Tensor:
        return best | allowed & switching.better_off(point, switches)


class Fair(Objective):
    """An objective that must serve every user whom an RRH reaches."""

    def prepared(self, instance: Instance) -> Instance:
        """Drop the users whom no RRH reaches."""
        strongest = torch.minimum(instance.gains.amax(1), instance.signature.subcarriers / instance.bounds[:, 0])
        counts = instance.gains > UNREACHABLE_SNR * strongest[:, None]
        return replace(instance, weights=instance.weights * counts, minimum=instance.minimum * counts)

    def shifting_gain(self, instance: Instance, last: Tensor, uplink: Tensor) -> Tensor | float:
        return (uplink - last) ** 2 / (last + uplink)

    def may_switch(self, signature: Signature) -> bool:
        """A user's only stream must stay on."""
        return signature.splits

    def counted_change(self, instance: Instance, rates: Tensor, change: Tensor) -> Tensor:
        """It counts as `r ln(1 + change / r)`, so that no user gives up the last of its rate."""
        return instance.by_stream(rates) * (1 + change / instance.by_stream(rates + TINY)).clamp_min(1e-9).log()

    def chosen_switches(self, point: Point, switches: Switches, allowed: Tensor, best: Tensor, number: int) -> Tensor:
        return switching.in_turns(best, number)


class ProportionalFair(Fair):
    """The weighted geometric mean of the rates, `exp(Σ w ln r / Σ w)`."""

    def powers(self, instance: Instance, point: Point, reception: Reception, memory: Memory) -> Powers:
        powers = water_fill_each_user(instance, point, reception, memory.held)
        factor = budget_factor(instance, point, reception, powers)
        return Powers(powers * each(factor), torch.zeros_like(factor, dtype=torch.bool))

    def score(self, instance: Instance, now: Downlink, used: Tensor) -> Scored:
        divisor, weights = excess_of(instance, used), instance.weights
        rates = instance.by_user(now.rates(divisor))
        return Scored(((weights * (rates + TINY).log()).sum(1) / (weights.sum(1) + TINY)).exp(), divisor, rates)

    def worth(
        self,
        instance: Instance,
        point: Point,
        reception: Reception,
        now: Downlink,
        rates: Tensor,
        balanced: Balance | None,
    ) -> Tensor:
        return instance.weights / (rates + 1e-100)
