"""One round: the beams, the powers, the multipliers, the combiners, and the prices for the next round."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.combiners import behind, listen, pushed
from unrolled.network.digital.objectives import objective_of
from unrolled.network.digital.powers import IDLE_POWER, turned_down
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
    Update,
    each,
    total,
)
from unrolled.network.digital.switching import highest, switched, weigh_switches
from unrolled.network.digital.targets import balance_at_prices, linearized
from unrolled.network.digital.uplink import receive, transmit

COMBINER_FORESIGHT = 20.0
"""Interference aligns slowly, so new combiners are expected to gain so many times what this round's have."""
PATIENCE = 8.0
"""A stream is switched only for so many times the gain of the round's new combiners, which may yet make room for it."""


def fresh_memory(instance: Instance, point: Point) -> Memory:
    """The memory of a start's first round."""
    zeros, nothing = torch.zeros_like(point.multipliers), torch.zeros_like(instance.unit)
    no_stream = torch.zeros_like(point.uplink, dtype=torch.bool)
    return Memory(
        level=nothing + objective_of(instance.signature).first_level,
        elasticity=nothing,
        steps=Steps(zeros + 1, zeros, zeros),
        combiners=torch.zeros_like(point.combiners),
        age=nothing,
        score=nothing,
        held=no_stream,
        switched=no_stream,
    )


def _slackness(instance: Instance, multipliers: Tensor, used: Tensor, free: Tensor) -> Tensor:
    """Bound the duality gap `[B]` by `Σ multiplier · |bound − use|`, plus the power beyond the limits."""
    aims = instance.bounds * (1 - objective_of(instance.signature).margin(multipliers)[:, None])
    gaps = multipliers * torch.minimum((aims - used).abs(), 1e3 * used[:, :1])
    return (limits.worst_ratio(instance, used) - 1).relu() * used[:, 0] + gaps[:, 0] * ~free + gaps[:, 1:].sum(1)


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
    idle = 0 if limits.is_convex(signature) and instance.serving is not None else IDLE_POWER
    least = idle * torch.minimum(each(power.detach()), floor)
    uplink = torch.maximum(uplink * each(factor), least).clamp_min(TINY)
    if signature.has_targets and instance.serving is not None:
        # Other RRHs may hear a user far better than its own do, and rate targets need the whole saving.
        error, caused = reception.error.clamp(1e-14, 1), reception.cross * point.downlink[:, :, None]
        curvature = (caused * (1 - error) / (last[..., None] * error + uplink[..., None] * (1 - error))).sum(-1)
    else:
        curvature = (now.interference - 1) / (floor + uplink)
    gain = curvature * (uplink - last) ** 2 + objective_of(signature).shifting_gain(instance, last, uplink)
    return uplink, worth * factor[:, None], total(gain)


def update(instance: Instance, point: Point, memory: Memory) -> Update:
    """Run a round from `point`, without momentum and switches. The fixed points of this are stationary designs."""
    signature, objective, reception = instance.signature, objective_of(instance.signature), receive(instance, point)
    several, nothing = point.multipliers.shape[1] > 1, torch.zeros_like(instance.unit)
    powers, free, balanced = objective.powers(instance, point, reception, memory)
    if balanced is not None:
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
        least_excess = objective.least_excess(point.multipliers, level, memory.elasticity, free)
        multipliers, steps = limits.moved_multipliers(instance, point.multipliers, memory.steps, used, least_excess)
        memory = replace(memory, steps=steps)

    before = now = transmit(reception, powers)
    if signature.user_antennas > 1:
        now, combiners, rotation = listen(reception, powers)
        memory = replace(memory, combiners=memory.combiners @ rotation)
        reception = behind(reception, combiners) if signature.has_targets else reception
    scored = objective.score(instance, now, limits.power_used(signature, reception, powers))

    moved = Point(point.uplink, powers if dual is None else dual.powers, combiners, multipliers)
    if dual is not None:
        before = now = transmit(reception, dual.powers)
    if balanced is not None and (dual is not None or signature.user_antennas > 1):
        # The prices of rate targets must be exact, and the design's Jacobian is for other powers or combiners.
        balanced = replace(balanced, jacobian=linearized(instance, reception, now, moved.downlink, memory.level)[0])
    worth = objective.worth(instance, moved, reception, now, scored.rates, balanced)
    uplink, worth, gain = _price_interference(instance, moved, reception, now, worth, used[:, 0])
    combining = (worth * instance.by_user(now.rates() - before.rates())).sum(1)
    newton = nothing if balanced is None else balanced.size
    following = Point(uplink, powers, combiners, multipliers)
    return Update(reception, scored, following, memory, worth, gain + slackness, combining, newton)


def run_round(
    instance: Instance, point: Point, memory: Memory, number: int, tolerance: float
) -> tuple[Found, Point, Memory, Tensor]:
    """Run round `number` of a start, and return its design and the next round's point and memory.

    Also returns the share `[B]` of the objective that the next round is expected to gain.
    """
    signature, objective, done = instance.signature, objective_of(instance.signature), update(instance, point, memory)
    scored, following, memory = done.scored, done.point, done.memory
    design = replace(point, downlink=following.downlink / scored.divisor)
    value, nothing = (done.worth * scored.rates).sum(1) + TINY, torch.zeros_like(point.uplink)
    switches, expected = Switches(nothing, nothing, nothing), objective.imbalance(done)
    if signature.user_antennas > 1:
        combiners, memory = pushed(following.combiners, memory, scored.score)
        following = replace(following, combiners=combiners)
    may_switch = objective.may_switch(signature)
    if may_switch or signature.user_antennas > 1:
        counted = partial(objective.counted_change, instance, scored.rates)
        switches = weigh_switches(instance, point, done.reception, done.worth, value, counted)
    if may_switch:
        # A stream that was switched is not switched on again, or it could go back and forth.
        barred = memory.held | memory.switched & (switches.uplink > point.uplink)
        allowed = ~barred & (switches.gain > each((PATIENCE * done.combining / value).clamp_min(tolerance)))
        best = highest(switches.gain, allowed)
        chosen = objective.chosen_switches(point, switches, allowed, best, number)
        following, memory = switched(following, switches, chosen), replace(memory, switched=memory.switched | chosen)
        expected = expected + total(torch.where(best, switches.gain, 0))
    memory = replace(memory, elasticity=value / total(done.point.uplink))
    value = objective.in_power(instance, point, done, value)
    # Short of the minimum rates, a gain counts against what is missing.
    value = value * torch.where(scored.score < 0, (-scored.score / (2 * tolerance)).clamp(1e-3, 1), 1)
    expected = expected + (done.gain + COMBINER_FORESIGHT * done.combining.abs()) / value
    return Found(design, switches, scored.score), following, memory, expected
