"""Max-min and the least power, which fix the ratios of the users' rates. The notation is that of `objective.py`."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital import limits, targets
from unrolled.network.digital.objective import (
    FIRST_EXCESS,
    LEAST_RATE,
    LIMIT_MARGIN,
    RATE_MARGIN,
    Fair,
    Powers,
    excess_of,
    least_ratio,
)
from unrolled.network.digital.powers import turned_down, water_fill_each_user
from unrolled.network.digital.state import (
    HUGE,
    TINY,
    Downlink,
    Instance,
    Memory,
    Point,
    Reception,
    Scored,
    Update,
    each,
    total,
)
from unrolled.network.digital.targets import Balance
from unrolled.system.problem import Problem


class RateTargets(Fair, targets.Levelling):
    """An objective that fixes the ratios of the rates. Newton's method in `targets.py` sets its powers."""

    def first_shares(self, instance: Instance) -> Tensor:
        """These are the powers that the targets would need if nothing interfered."""
        rate = instance.minimum / (instance.signature.subcarriers * instance.signature.streams)
        return self.first_snr(rate) / torch.where(rate > 0, instance.gains, 1)

    @abstractmethod
    def first_snr(self, rate: Tensor) -> Tensor:
        """Return the SNR `[B, K]` at which a start aims, where a stream's target at the level 1 is `rate [B, K]`."""

    def powers(self, instance: Instance, point: Point, reception: Reception, memory: Memory) -> Powers:
        """Water-filling splits each user's power among its streams, and Newton's steps scale the users' powers."""
        powers = point.downlink
        if instance.signature.splits:
            powers = water_fill_each_user(instance, point, reception, memory.held)
            if point.multipliers.shape[1] > 1:
                powers = turned_down(instance, point, reception, powers)
        balanced = targets.balance(self, instance, reception, powers, memory.level)
        return Powers(balanced.powers, self.is_free(balanced.level), balanced)

    @abstractmethod
    def is_free(self, level: Tensor) -> Tensor:
        """Return whether the targets of that `level [B]` take less power than the limits allow."""

    def worth(
        self,
        instance: Instance,
        point: Point,
        reception: Reception,
        now: Downlink,
        rates: Tensor,
        balanced: Balance | None,
    ) -> Tensor:
        assert balanced is not None
        return targets.rate_prices(instance, point, reception, now, balanced.jacobian)

    def shifting_gain(self, instance: Instance, last: Tensor, uplink: Tensor) -> Tensor | float:
        return super().shifting_gain(instance, last, uplink) if instance.signature.splits else 0.0

    def imbalance(self, done: Update) -> Tensor:
        misses, level = done.scored.score < 0, done.memory.level
        # The minimum rates are within reach at the level 1, so no miss is small enough.
        return torch.where(misses & (level >= 1), 1, self.lack(done.scored, level) + done.newton**4)

    @abstractmethod
    def lack(self, scored: Scored, level: Tensor) -> Tensor:
        """Return the share `[B]` by which a `scored` design is off the `level [B]` that Newton's steps expect."""


class MaxMin(RateTargets):
    """The least `r / w` of any user. Its targets are the weights times a level, which rises as far as limits allow."""

    def prepared(self, instance: Instance) -> Instance:
        """Each user's `minimum` becomes its target at the level 1, as `targets.target_of` takes it."""
        instance = super().prepared(instance)
        minimum = instance.minimum * (1 + 2 * RATE_MARGIN)
        weights = self.scaled_weights(instance.weights, minimum)
        return replace(instance, weights=weights, minimum=torch.maximum(minimum, weights))

    def scaled_weights(self, weights: Tensor, minimum: Tensor) -> Tensor:
        """Return the `weights [B, K]` in the scale that defines the level 1."""
        return weights

    def score_unit(self, problem: Problem, instance: Instance) -> Tensor:
        given = problem.stacked().weights[:, 0]
        return super().score_unit(problem, instance) * torch.where(given > 0, instance.weights / given, 0).amax(1)

    def first_snr(self, rate: Tensor) -> Tensor:
        """The level is not known yet, and at low SNR the powers go with the rates."""
        return rate

    def is_free(self, level: Tensor) -> Tensor:
        return torch.zeros_like(level, dtype=torch.bool)

    def score(self, instance: Instance, now: Downlink, used: Tensor) -> Scored:
        divisor = excess_of(instance, used)
        rates = instance.by_user(now.rates(divisor))
        least = least_ratio(rates, instance.weights)
        return Scored(least * (least < HUGE), divisor, rates)

    def lack(self, scored: Scored, level: Tensor) -> Tensor:
        return (1 - torch.where(scored.score < 0, scored.score + 1, scored.score) / level).relu()


class MaxMinAboveMinimum(MaxMin):
    """Max-min with minimum rates. Up to the level 1 the targets are a share of those, and then the weights count."""

    def scaled_weights(self, weights: Tensor, minimum: Tensor) -> Tensor:
        """At the level 1, the first user's weighted target reaches its minimum rate."""
        levels = torch.where(weights > 0, minimum.clamp_min(LEAST_RATE) / weights.clamp_min(TINY), HUGE)
        return weights * levels.amin(1, keepdim=True).detach()

    def stops_at_one(self, level: Tensor, rise: Tensor, to_one: Tensor) -> Tensor:
        """A step down pauses there, since the targets bend."""
        return (level > 1) & (rise < to_one)

    def score(self, instance: Instance, now: Downlink, used: Tensor) -> Scored:
        scored = super().score(instance, now, used)
        share = least_ratio(scored.rates, instance.minimum)
        return scored._replace(score=torch.where(share >= 1 - RATE_MARGIN, scored.score, share - 1))

    def in_power(self, instance: Instance, point: Point, done: Update, value: Tensor) -> Tensor:
        """Whatever is gained goes to the users above their minimum rates, so only their rates count."""
        return (done.worth * done.scored.rates * targets.follows_level(instance, done.memory.level)).sum(1) + TINY


class LeastPower(RateTargets):
    """One over the power that meets the minimum rates. Its targets are those times a level, which stops at 1."""

    first_level = 1.0

    def prepared(self, instance: Instance) -> Instance:
        """The weights play no part."""
        instance = super().prepared(instance)
        return replace(instance, weights=instance.weights * 0)

    def first_unit(self, noise: Tensor, limit: Tensor) -> Tensor:
        """The limit may be infinite."""
        return noise

    def wanted_power(self, instance: Instance) -> Tensor:
        return self.first_shares(instance).sum(1) * instance.signature.streams

    def score_unit(self, problem: Problem, instance: Instance) -> Tensor:
        return instance.signature.subcarriers / instance.unit

    def first_snr(self, rate: Tensor) -> Tensor:
        return rate.expm1()

    def first_uplink(self, instance: Instance, uplink: Tensor) -> Tensor:
        """From above, the first beams can meet the rates. Zero forcing takes about `T / (T − n + 1)` times as much."""
        antennas = instance.h.shape[-1]
        return uplink * FIRST_EXCESS * antennas / (max(antennas - uplink.shape[2], 0) + 1)

    def costs_power(self, instance: Instance) -> Tensor:
        return torch.ones_like(instance.unit, dtype=torch.bool)

    def first_step(
        self, instance: Instance, reception: Reception, powers: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor]:
        if instance.signature.splits:
            return super().first_step(instance, reception, powers, level)
        return targets.solved_exactly(instance, reception, powers, level)

    def stops_at_one(self, level: Tensor, rise: Tensor, to_one: Tensor) -> Tensor:
        return rise >= to_one

    def divisor(self, ratio: Tensor) -> Tensor:
        """Powers within the limits stay as they are."""
        return ratio.clamp_min(1)

    def is_free(self, level: Tensor) -> Tensor:
        return level == 1

    def score(self, instance: Instance, now: Downlink, used: Tensor) -> Scored:
        """Where the limits allow the minimum rates, the powers are divided by the noise that those can bear."""
        bearable = targets.bearable_noise(instance, now)
        met = bearable >= limits.worst_ratio(instance, used)
        divisor = torch.where(each(met), each(bearable), excess_of(instance, used))
        rates = instance.by_user(now.rates(divisor))
        share = least_ratio(rates, instance.minimum)
        return Scored(torch.where(met, bearable / (used[:, 0] + TINY), share.clamp_max(1) - 1), divisor, rates)

    def margin(self, multipliers: Tensor) -> Tensor:
        """It shrinks as the prices of the finer limits rise, and so costs a fixed share of the power."""
        return LIMIT_MARGIN * multipliers[:, 0].detach()

    def least_excess(self, multipliers: Tensor, level: Tensor, elasticity: Tensor, free: Tensor) -> Tensor:
        """The whole power counts as limited to what the minimum rates would take, or to its own limit if that is less.

        So rates out of reach get the multipliers of max-min.
        """
        return level.log() * elasticity - self.margin(multipliers)

    def lack(self, scored: Scored, level: Tensor) -> Tensor:
        return (1 - torch.where(scored.score < 0, scored.score + 1, scored.divisor[:, 0, 0]) / level).abs()

    def in_power(self, instance: Instance, point: Point, done: Update, value: Tensor) -> Tensor:
        """Once the minimum rates are met, this is the power itself, at the price of the whole power."""
        return torch.where(done.memory.level == 1, point.multipliers[:, 0] * total(done.point.downlink), value)
