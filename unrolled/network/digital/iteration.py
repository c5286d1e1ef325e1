"""One round: the beams, the powers, the multipliers, the combiners, and the prices for the next round."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.combiners import behind, listen, pushed
from unrolled.network.digital.objective import Scored, score_of
from unrolled.network.digital.powers import IDLE_POWER, turned_down, water_fill
from unrolled.network.digital.state import (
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
from unrolled.network.digital.switching import switch_best, weigh_switches
from unrolled.network.digital.targets import Balance, balance, linearized
from unrolled.network.digital.uplink import receive, transmit

LIMIT_MARGIN, SHORTFALL_GAIN = 1e-4, 2.0
"""For the least power, the multipliers aim this share below the limits, so that the rates are met after finitely many
rounds. Until then, the logarithm of the power is taken to lack the second number times that of the rates."""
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
    zeros, level = torch.zeros_like(point.multipliers), torch.full_like(instance.unit, instance.signature.min_power)
    held = torch.zeros_like(point.uplink, dtype=torch.bool)
    return Memory(level, Steps(zeros + 1, zeros, zeros), torch.zeros_like(point.combiners), 0 * level, 0 * level, held)


def _slackness(instance: Instance, multipliers: Tensor, used: Tensor, free: Tensor) -> Tensor:
    """`[B]`: the power by which the limits with a price are missed, at those prices. It bounds the duality gap."""
    aims = instance.bounds * (1 - LIMIT_MARGIN * instance.signature.min_power)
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
    instance: Instance, last: Tensor, reception: Reception, now: Downlink, worth: Tensor, power: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next uplink powers, `worth · SINR / (1 + SINR) / I`, scaled to the sum `power [B]`.

    Also returns `worth` scaled alike, and the power `[B]` that new beams would save against those for the `last` ones.
    """
    signature, uplink = instance.signature, instance.by_stream(worth) * now.shares / now.interference
    factor, floor = power / (total(uplink) + 1e-100), (reception.disturbance / reception.own).detach()
    uplink = torch.maximum(uplink * each(factor), IDLE_POWER * torch.minimum(each(power.detach()), floor)).clamp_min(
        TINY
    )
    gain = (now.interference - 1) * (uplink - last) ** 2 / (floor + uplink)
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
    used, slackness = limits.power_used(signature, reception, powers), nothing
    if several:
        slackness = _slackness(instance, point.multipliers, used, free)
        powers = powers if signature.has_targets else turned_down(instance, point, reception, powers)
        lacking = LIMIT_MARGIN + (-memory.level.log() * SHORTFALL_GAIN).clamp_max(1) if signature.min_power else nothing
        multipliers, steps = limits.moved_multipliers(
            instance, point.multipliers, memory.steps, used, lacking, free | signature.min_power
        )
        memory = replace(memory, steps=steps)

    before = now = transmit(reception, powers)
    if signature.user_antennas > 1:
        now, combiners, rotation = listen(reception, powers)
        memory = replace(memory, combiners=memory.combiners @ rotation)
        if balanced is not None:  # the prices of rate targets must be exact
            reception = behind(reception, combiners)
            balanced = replace(balanced, jacobian=linearized(instance, reception, now, powers, memory.level)[0])
    scored = score_of(instance, now, limits.power_used(signature, reception, powers))

    moved = Point(point.uplink, powers, combiners, multipliers)
    worth = _price_rates(instance, moved, reception, now, scored.rates, balanced)
    uplink, worth, gain = _price_interference(instance, point.uplink, reception, now, worth, used[:, 0])
    combining = (worth * instance.by_user(now.rates() - before.rates())).sum(1)
    newton = nothing if balanced is None else balanced.size
    return Update(reception, scored, replace(moved, uplink=uplink), memory, worth, gain + slackness, combining, newton)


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
        allowed = ~memory.held & (switches.gain > each((PATIENCE * done.combining / value).clamp_min(tolerance)))
        following, gained = switch_best(instance, following, switches, allowed, number)
        expected = expected + gained
    if signature.min_power:
        value = torch.where(memory.level == 1, point.multipliers[:, 0] * total(done.point.downlink), value)
    # Short of the minimum rates, a gain counts against what is missing.
    value = value * torch.where(scored.score < 0, (-scored.score / (2 * tolerance)).clamp(1e-3, 1), 1)
    expected = expected + (done.gain + done.combining.abs()) / value
    return Found(design, switches, scored.score), following, memory, expected
