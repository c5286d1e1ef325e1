"""One round: the beams, the powers, the multipliers, the combiners, and the prices for the next round."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.combiners import behind, listen, pushed
from unrolled.network.digital.objective import Scored, score_of
from unrolled.network.digital.powers import IDLE_POWER, turned_down, water_fill
from unrolled.network.digital.state import (
    HUGE,
    TINY,
    Downlink,
    Found,
    Instance,
    Memory,
    Point,
    Reception,
    Steps,
    Switches,
    each,
    total,
)
from unrolled.network.digital.switching import best_switches, switched, weigh_switches
from unrolled.network.digital.targets import Balance, balance, balance_at_prices, follows_level, linearized
from unrolled.network.digital.uplink import receive, transmit

LIMIT_MARGIN = 1e-4
"""The share of the least power that is spent on staying below the limits, so that the rates are met in the end."""
COMBINER_FORESIGHT = 20.0
"""Interference aligns slowly, so new combiners are expected to gain so many times what this round's have."""
PATIENCE = 8.0
"""A stream is switched only for so many times the gain of the round's new combiners, which may yet make room for it."""


@dataclass(frozen=True)
class Update:
    """A round's smooth part."""

    reception: Reception
    scored: Scored  # of the round's own design
    point: Point  # the next one, before momentum and switches
    memory: Memory
    worth: Tensor  # the power that a nat of each user's rate is worth [B, K]
    gain: Tensor  # the power that the next beams and multipliers are expected to save [B]
    combining: Tensor  # the power that the new combiners have saved [B]
    newton: Tensor  # the length of Newton's last step [B]


def fresh_memory(instance: Instance, point: Point) -> Memory:
    """The memory of a start's first round."""
    zeros, nothing = torch.zeros_like(point.multipliers), torch.zeros_like(instance.unit)
    no_stream = torch.zeros_like(point.uplink, dtype=torch.bool)
    return Memory(
        level=nothing + instance.signature.min_power,
        elasticity=nothing,
        steps=Steps(zeros + 1, zeros, zeros),
        combiners=torch.zeros_like(point.combiners),
        age=nothing,
        score=nothing,
        held=no_stream,
        switched=no_stream,
    )


def _margin(instance: Instance, multipliers: Tensor) -> Tensor:
    """`[B]`: the share below the limits at which the least power aims. It shrinks as the limits' prices rise."""
    return LIMIT_MARGIN * multipliers[:, 0].detach() * instance.signature.min_power


def _least_excess(instance: Instance, multipliers: Tensor, level: Tensor, elasticity: Tensor, free: Tensor) -> Tensor:
    """`[B]`: the lowest `ln(use / bound)` that the whole power counts as having.

    The least power treats it as limited to what the minimum rates would take, or to its own limit if that is less. So
    rates out of reach get the multipliers of max-min. Energy efficiency has no limit on it where it is `free [B]`.
    """
    if instance.signature.min_power:
        return level.log() * elasticity - _margin(instance, multipliers)
    return -HUGE * (~free).double()


def _slackness(instance: Instance, multipliers: Tensor, used: Tensor, free: Tensor) -> Tensor:
    """`[B]`: the power by which the limits with a price are missed, at those prices. It bounds the duality gap."""
    aims = instance.bounds * (1 - _margin(instance, multipliers)[:, None])
    gaps = multipliers * torch.minimum((aims - used).abs(), 1e3 * used[:, :1])
    return (limits.worst_ratio(instance, used) - 1).relu() * used[:, 0] + gaps[:, 0] * ~free + gaps[:, 1:].sum(1)


def _price_rates(
    instance: Instance, point: Point, reception: Reception, now: Downlink, rates: Tensor, balanced: Balance | None
) -> Tensor:
    """`[B, K]`: what a nat of each user's rate is worth, up to a common factor."""
    if balanced is None:
        return instance.weights / (rates + 1e-100) if instance.signature.proportional_fair else instance.weights
    prices = limits.mean_over_beams(reception.radiated, limits.uplink_noise(instance.signature, point.multipliers))
    spent = torch.linalg.solve_ex(balanced.jacobian.mT, instance.by_user(point.downlink * prices)[..., None])[0]
    return spent[..., 0] / (instance.by_user(now.shares) + 1e-100)


def _price_interference(
    instance: Instance, point: Point, reception: Reception, now: Downlink, worth: Tensor, power: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next uplink powers, `worth · SINR / (1 + SINR) / I`, scaled to the sum `power [B]`.

    Also returns `worth` scaled alike, and the power `[B]` that new beams would save against those of the `point`. One
    uplink power changes the covariance by a matrix of rank one, so that saving has a closed form.
    """
    signature, last = instance.signature, point.uplink
    uplink = instance.by_stream(worth) * now.shares / now.interference
    factor, floor = power / (total(uplink) + 1e-100), (reception.disturbance / reception.own).detach()
    # A convex problem wakes no stream, and other RRHs than its own could hear even an idle one.
    idle = 0 if limits.is_convex(signature) and signature.serving else IDLE_POWER
    least = idle * torch.minimum(each(power.detach()), floor)
    uplink = torch.maximum(uplink * each(factor), least).clamp_min(TINY)
    if signature.has_targets and signature.serving:
        # Other RRHs may hear a user far better than its own do, and rate targets need the whole saving.
        error, caused = reception.error.clamp(1e-14, 1), reception.cross * point.downlink[:, :, None]
        curvature = (caused * (1 - error) / (last[..., None] * error + uplink[..., None] * (1 - error))).sum(-1)
    else:
        curvature = (now.interference - 1) / (floor + uplink)
    gain = curvature * (uplink - last) ** 2
    if signature.fair and (signature.splits or not signature.has_targets):
        gain = gain + (uplink - last) ** 2 / (last + uplink)
    return uplink, worth * factor[:, None], total(gain)


def update(instance: Instance, point: Point, memory: Memory) -> Update:
    """The smooth part of a round from `point`. Its fixed points are the stationary designs."""
    signature, reception = instance.signature, receive(instance, point)
    several, nothing = point.multipliers.shape[1] > 1, torch.zeros_like(instance.unit)
    powers, free, balanced = point.downlink, nothing > 0, None
    if signature.splits or not signature.has_targets:
        powers, free = water_fill(instance, point, reception, memory.held)
    if signature.has_targets:
        powers = turned_down(instance, point, reception, powers) if several and signature.splits else powers
        balanced = balance(instance, reception, powers, memory.level)
        powers, free = balanced.powers, (balanced.level == 1) & signature.min_power
        memory = replace(memory, level=balanced.level)

    # What a round leaves alone is a constant, and no variable of the fixed point.
    multipliers, combiners = point.multipliers.detach(), point.combiners.detach()
    used, slackness, dual = limits.power_used(signature, reception, powers), nothing, None
    if several:
        slackness, level = _slackness(instance, point.multipliers, used, free), memory.level
        if balanced is None:
            powers = turned_down(instance, point, reception, powers)
        elif limits.is_by_dual(signature):
            dual = balance_at_prices(instance, reception, point.multipliers, balanced)
            used, level = limits.power_used(signature, reception, dual.powers), dual.level
        least_excess = _least_excess(instance, point.multipliers, level, memory.elasticity, free)
        multipliers, steps = limits.moved_multipliers(instance, point.multipliers, memory.steps, used, least_excess)
        memory = replace(memory, steps=steps)

    before = now = transmit(reception, powers)
    if signature.user_antennas > 1:
        now, combiners, rotation = listen(reception, powers)
        memory = replace(memory, combiners=memory.combiners @ rotation)
        reception = behind(reception, combiners) if signature.has_targets else reception
    scored = score_of(instance, now, limits.power_used(signature, reception, powers))

    moved = Point(point.uplink, powers if dual is None else dual.powers, combiners, multipliers)
    if dual is not None:
        before = now = transmit(reception, dual.powers)
    if balanced is not None and (dual is not None or signature.user_antennas > 1):
        # The prices of rate targets must be exact, and the design's Jacobian is for other powers or combiners.
        balanced = replace(balanced, jacobian=linearized(instance, reception, now, moved.downlink, memory.level)[0])
    worth = _price_rates(instance, moved, reception, now, scored.rates, balanced)
    uplink, worth, gain = _price_interference(instance, moved, reception, now, worth, used[:, 0])
    combining = (worth * instance.by_user(now.rates() - before.rates())).sum(1)
    newton = nothing if balanced is None else balanced.size
    following = Point(uplink, powers, combiners, multipliers)
    return Update(reception, scored, following, memory, worth, gain + slackness, combining, newton)


def _imbalance(instance: Instance, done: Update) -> Tensor:
    """`[B]`: the share by which a round's design falls short of the level of its rate targets."""
    if not instance.signature.has_targets:
        return done.newton
    score, level = done.scored.score, done.memory.level
    reached = torch.where(score < 0, score + 1, done.scored.divisor[:, 0, 0] if instance.signature.min_power else score)
    lack = (1 - reached / level).abs() if instance.signature.min_power else (1 - reached / level).relu()
    # The minimum rates are within reach at the level 1, so no miss is small enough.
    return torch.where((score < 0) & (level >= 1), 1, lack + done.newton**4)


def run_round(
    instance: Instance, point: Point, memory: Memory, number: int, tolerance: float
) -> tuple[Found, Point, Memory, Tensor]:
    """The design of the round of that `number`, and the next round's point and memory.

    Also returns the share `[B]` of the objective that the next round is expected to gain.
    """
    signature, done = instance.signature, update(instance, point, memory)
    scored, following, memory = done.scored, done.point, done.memory
    design = replace(point, downlink=following.downlink / scored.divisor)
    value, nothing = (done.worth * scored.rates).sum(1) + TINY, torch.zeros_like(point.uplink)
    switches, expected = Switches(nothing, nothing, nothing), _imbalance(instance, done)
    if signature.user_antennas > 1:
        combiners, memory = pushed(following.combiners, memory, scored.score)
        following = replace(following, combiners=combiners)
    may_switch = signature.splits or not signature.fair
    if may_switch or signature.user_antennas > 1:
        switches = weigh_switches(instance, point, done.reception, done.worth, scored.rates, value)
    if may_switch:
        # A stream that was switched is not switched on again, or it could go back and forth.
        barred = memory.held | memory.switched & (switches.uplink > point.uplink)
        allowed = ~barred & (switches.gain > each((PATIENCE * done.combining / value).clamp_min(tolerance)))
        chosen, gained = best_switches(instance, point, switches, allowed, number)
        following, memory = switched(following, switches, chosen), replace(memory, switched=memory.switched | chosen)
        expected = expected + gained
    if signature.min_power:
        memory = replace(memory, elasticity=value / total(done.point.uplink))
        value = torch.where(memory.level == 1, point.multipliers[:, 0] * total(done.point.downlink), value)
    elif signature.max_min and signature.min_rates:
        # Whatever is gained goes to the users above their minimum rates.
        value = (done.worth * scored.rates * follows_level(instance, memory.level)).sum(1) + TINY
    # Short of the minimum rates, a gain counts against what is missing.
    value = value * torch.where(scored.score < 0, (-scored.score / (2 * tolerance)).clamp(1e-3, 1), 1)
    expected = expected + (done.gain + COMBINER_FORESIGHT * done.combining.abs()) / value
    return Found(design, switches, scored.score), following, memory, expected
