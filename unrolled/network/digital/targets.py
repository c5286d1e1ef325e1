"""Max-min and the least power: Newton's method on the logarithms of the users' powers, for given beams.

The Jacobian is I less the share that each user has in each other's interference, so it is never singular. Its transpose
gives the prices of the rates. With new beams in each round this converges quadratically, as the alternation of Schubert
and Boche (2004) does. For users of one antenna on one subcarrier, it ends at the global optimum.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.state import (
    HUGE,
    TINY,
    Downlink,
    Instance,
    Point,
    Reception,
    each,
    taken,
    total,
    with_rows,
)
from unrolled.network.digital.uplink import transmit

NEWTON_STEPS, LONGEST_STEP, SHORT_STEP = 4, 2.0, 0.04
"""The most steps in a round, their greatest length in the logarithm of a power, and the length of a last one."""
CONVEX_NEWTON_STEPS = 16
"""The most steps in a round for a convex problem with several limits, whose multipliers need balanced powers."""
MOST_ROOM = 4.0
"""In the sum of the limits at their prices, none counts as more than so many times the whole power in use."""
MOST_AMPLIFICATION = 1e5
"""A linear system for the powers counts as having no solution if one over a pivot exceeds this."""


class Levelling:
    """How an objective moves the level, which scales all rate targets. By default it rises until a limit binds."""

    def first_step(
        self, instance: Instance, reception: Reception, powers: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the powers `[B, S, n]` and the level `[B]` before Newton's steps. A level of zero is guessed."""
        return _first_guess(instance, reception, powers) if (level == 0).any() else (powers, level)

    def stops_at_one(self, level: Tensor, rise: Tensor, to_one: Tensor) -> Tensor:
        """Return where `[B]` a step adds `to_one` to `ln level`, and not the `rise` that the limits allow."""
        return torch.zeros_like(level, dtype=torch.bool)

    def divisor(self, ratio: Tensor) -> Tensor:
        """Return the divisor `[B]` of the powers after a step, where the highest use over its bound is `ratio [B]`."""
        return ratio


@dataclass(frozen=True)
class Balance:
    """The result of one of Newton's steps, which move the users' rates towards their targets."""

    powers: Tensor  # [B, S, n]
    level: Tensor  # of the targets [B]
    jacobian: Tensor  # of the users' logarithmic SINRs in their logarithmic powers, before the step [B, K, K]
    size: Tensor  # of the full step [B]
    rule: Levelling  # by which it was taken


def target_of(instance: Instance, level: Tensor) -> Tensor:
    """Return the users' rate targets `[B, K]` at a `level [B]`: `max(minimum · min(level, 1), weight · level)`."""
    return torch.maximum(instance.minimum * level.clamp_max(1)[:, None], instance.weights * level[:, None])


def follows_level(instance: Instance, level: Tensor) -> Tensor:
    """`[B, K]`: whether a user's target rises with the `level [B]`. The others stay at their minimum rates."""
    return (level[:, None] <= 1) | (instance.weights * level[:, None] >= instance.minimum)


def linearized(
    instance: Instance, reception: Reception, now: Downlink, powers: Tensor, level: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the linear system of a Newton step: the Jacobian `[B, K, K]` of `ln SINR` in `ln power`, and two sides.

    Those `[B, K, 2]` are what each user's `ln SINR` lacks of its target, and that target's slope in `ln level`.
    """
    users, counts = instance.signature.users, instance.minimum > 0
    shares = now.shares * instance.by_stream(counts)
    sums = torch.where(counts, instance.by_user(shares) + TINY, 1)
    caused = ((shares / now.interference)[..., None] * reception.cross * powers[:, :, None]).sum(1)
    caused = caused.unflatten(2, (users, -1)).unflatten(1, (users, -1)).sum((2, 4)) / sums[..., None]
    # Several streams count as so many equal ones.
    streams = 1 / torch.where(counts, instance.by_user((shares / instance.by_stream(sums)) ** 2), 1).clamp(1e-9, 1)
    target = torch.where(counts, target_of(instance, level), 1) / streams
    reached = torch.where(counts, instance.by_user(now.rates()) + TINY, 1) / streams
    follows = counts & follows_level(instance, level)
    lack, slope = (target.expm1() / reached.expm1()).log(), target / -(-target).expm1() * follows
    return torch.eye(users, device=caused.device) * (1 + 1e-15) - caused, torch.stack([lack, slope], -1)


def rate_prices(instance: Instance, point: Point, reception: Reception, now: Downlink, jacobian: Tensor) -> Tensor:
    """Return the priced power `[B, K]` that one more nat for a user takes, if all other users keep their rates."""
    prices = limits.mean_over_beams(reception.radiated, limits.uplink_noise(instance.signature, point.multipliers))
    spent = torch.linalg.solve_ex(jacobian.mT, instance.by_user(point.downlink * prices)[..., None])[0]
    return spent[..., 0] / (instance.by_user(now.shares) + 1e-100)


def _use(instance: Instance, reception: Reception, powers: Tensor, priced: bool) -> Tensor:
    """The power that counts towards each limit `[B, L]`, or if `priced` towards their sum at their prices `[B, 1]`."""
    if priced:
        return total(powers * reception.price)[:, None]
    return limits.power_used(instance.signature, reception, powers)


def _newton_step(
    rule: Levelling, instance: Instance, reception: Reception, powers: Tensor, level: Tensor, priced: bool
) -> Balance:
    """One step towards the highest level that the limits allow."""
    jacobian, sides = linearized(instance, reception, transmit(reception, powers), powers, level)
    to_target, by_level = torch.linalg.solve_ex(jacobian, sides)[0].unbind(-1)
    used, shift, growth = (
        _use(instance, reception, powers * factor, priced)
        for factor in (1, instance.by_stream(to_target), instance.by_stream(by_level))
    )
    room = (instance.bounds / (used + TINY).clamp_min(1e-100)).log() * used - shift
    rise = torch.where(growth > 1e-100, room / growth.clamp_min(1e-100), HUGE).amin(1)
    to_one = -level.log()
    stops = rule.stops_at_one(level, rise, to_one)
    rise = torch.where(stops, to_one, rise)
    step = to_target + rise[:, None] * by_level
    size = step.abs().amax(1).detach()
    length = (LONGEST_STEP / size).clamp_max(1)
    step, rise = length[:, None] * step, rise * length
    # Padé's approximant, since the step needs the exponential exactly only near zero.
    powers = powers * instance.by_stream((12 + step * (step + 6)) / (12 + step * (step - 6)))
    level = torch.where(stops & (length == 1), 1, level * (1 + rise.relu()) / (1 + (-rise).relu()))
    ratio = limits.worst_ratio(instance, _use(instance, reception, powers, priced))
    return Balance(powers / each(rule.divisor(ratio)), level, jacobian, size, rule)


def _newton_steps(
    rule: Levelling, instance: Instance, reception: Reception, powers: Tensor, level: Tensor, priced: bool
) -> Balance:
    """Take Newton's steps in each instance, until its last one was short."""
    found = _newton_step(rule, instance, reception, powers, level, priced)
    for _ in range((CONVEX_NEWTON_STEPS if limits.is_by_dual(instance.signature) else NEWTON_STEPS) - 1):
        if not len(going := (found.size > SHORT_STEP).nonzero()[:, 0]):
            break
        rest = taken((instance, reception, found.powers, found.level), going)
        found = with_rows(found, going, _newton_step(rule, *rest, priced))
    return found


def solved_exactly(instance: Instance, reception: Reception, powers: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """With one stream for each user, the powers that just meet the minimum rates solve a linear system.

    Returns those and the level 1 where they exist and are within the limits, and elsewhere `powers` and `level`.
    """
    counts = instance.minimum > 0
    noise = (instance.minimum.expm1() / torch.where(counts, reception.own[:, 0], 1))[..., None]
    matrix = torch.eye(counts.shape[1], device=noise.device) - noise * reception.cross[:, 0]
    with torch.no_grad():
        exact = torch.linalg.solve_ex(matrix, noise)[0].mT
        ratio = limits.worst_ratio(instance, limits.power_used(instance.signature, reception, exact))
        sound = (exact[:, 0] > 0) & (exact[:, 0] < MOST_AMPLIFICATION * noise[..., 0])
        found = (sound | ~counts).all(1) & (ratio <= 1)
    return torch.where(each(found), exact * counts[:, None], powers), torch.where(found, 1, level)


def _first_guess(instance: Instance, reception: Reception, powers: Tensor) -> tuple[Tensor, Tensor]:
    """Powers and a level to begin with. With one stream for each user, the powers first answer the interference."""
    if not instance.signature.splits:
        answer = instance.minimum[:, None] * transmit(reception, powers).interference / reception.own
        powers = answer * each(total(powers) / (total(answer) + TINY))
    return powers, (total(transmit(reception, powers).rates()) / (instance.minimum.sum(1) + TINY)).clamp_min(TINY)


def balance(rule: Levelling, instance: Instance, reception: Reception, powers: Tensor, level: Tensor) -> Balance:
    """Move the `powers [B, S, n]` and the `level [B]` by Newton's steps, as far as the limits and the `rule` allow."""
    powers, level = rule.first_step(instance, reception, powers, level)
    return _newton_steps(rule, instance, reception, powers, level, priced=False)


def balance_at_prices(instance: Instance, reception: Reception, multipliers: Tensor, design: Balance) -> Balance:
    """Go on from a `design` to the highest level that the sum of the limits, times their `multipliers [B, L]`, allows.

    What those powers use of each limit is the slope of the Lagrangian dual, which is smooth. The design's own use has
    a kink wherever another limit becomes the tightest, and multipliers that follow it can cycle.
    """
    room = MOST_ROOM * total(design.powers)[:, None]
    summed = replace(instance, bounds=(multipliers * torch.minimum(instance.bounds, room)).sum(1, keepdim=True))
    return _newton_steps(design.rule, summed, reception, design.powers, design.level, priced=True)


def bearable_noise(instance: Instance, now: Downlink) -> Tensor:
    """`[B]`: the most noise with which each user still has its minimum rate, or at most zero if none is so little.

    A rate is convex in the noise, so each of Newton's steps ends on the safe side. With one stream none is needed.
    """
    counts = instance.minimum > 0
    if not instance.signature.splits:
        noise = now.signal[:, 0] / torch.where(counts, instance.minimum, 1).expm1() - (now.interference[:, 0] - 1)
        return torch.where(counts, noise, HUGE).amin(1)
    noise = torch.ones_like(instance.minimum)
    for _ in range(NEWTON_STEPS):
        rest = Downlink(now.signal, now.interference - 1 + instance.by_stream(noise.clamp_min(TINY)))
        rate = instance.by_user((rest.signal / rest.interference).log1p())
        slope = instance.by_user(rest.shares / rest.interference) + TINY
        noise = torch.where(noise > 0, noise + (rate - instance.minimum) / slope, noise)
    return torch.where(counts, noise, HUGE).amin(1)
