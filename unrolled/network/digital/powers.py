"""The downlink's powers for given beams, by water-filling with a price on the interference that each beam causes.

With the uplink's disturbance J, the downlink's interference I and the gain c, the Lagrangian is highest at
`p = (level / J − I / c)+`. This is the polite water-filling of Liu, Liu, Xiang and Luo (2011).
"""

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.state import HUGE, TINY, Downlink, Instance, Point, Reception, each, total
from unrolled.network.digital.uplink import transmit

IDLE_POWER, OFF_POWER = 1e-6, 1e-5
"""A stream that is off keeps the first SNR, which is too small to matter but lets its beam and combiner go on adapting.
In the final design, a stream below the second SNR counts as off."""
DAMPING = 0.3
"""The share of its last power that a beam keeps if it hears only interference in the uplink. The sum rate of one
transmitter with single-antenna users converges without."""


def fill(slopes: Tensor, floors: Tensor, budget: Tensor, highest: Tensor) -> tuple[Tensor, Tensor]:
    """Water-fill: return the depths `(level − floors)+` `[..., m]` for which `Σ slopes · depths` is the `budget [...]`.

    The level rises no further than `highest [...]`. Also returns where it stops there, with some budget left.
    """
    lowest = floors.amin(-1, keepdim=True).detach()
    # Counting from the lowest floor keeps the digits of a small budget.
    floors = floors - lowest
    ordered, order = floors.sort(-1)
    slopes = slopes.gather(-1, order)
    level = ((budget[..., None] + (slopes * ordered).cumsum(-1)) / (slopes.cumsum(-1) + TINY)).amin(-1, keepdim=True)
    capped = highest[..., None] - lowest < level
    return (torch.where(capped, highest[..., None] - lowest, level) - floors).relu(), capped[..., 0]


def floors_of(costs: Tensor | float, gains: Tensor) -> Tensor:
    """Return the floors `costs / gains` for `fill`. Without a gain, the floor is so high that no water reaches it."""
    return torch.where(gains > 1e-100, costs / gains.clamp_min(1e-100), HUGE)


def _fill_to_weights(instance: Instance, point: Point, reception: Reception, now: Downlink) -> tuple[Tensor, Tensor]:
    """Water-fill all streams to the weights. For energy efficiency, Dinkelbach's method caps the level."""
    weights, frugal = instance.by_stream(instance.weights), instance.circuit.isfinite()
    shares = weights / reception.disturbance
    highest = torch.full_like(instance.circuit, HUGE)
    if frugal.any():
        efficiency = total(weights * now.rates()) / (instance.circuit + total(point.downlink))
        highest = floors_of(point.multipliers[:, 0], efficiency)
    floors, budget = floors_of(now.interference, reception.own * shares), (point.multipliers * instance.bounds).sum(1)
    poured, capped = fill((shares * reception.price).flatten(1), floors.flatten(1), budget, highest)
    return poured.view_as(shares) * shares, capped


def _fill_each_user(instance: Instance, point: Point, reception: Reception, now: Downlink) -> Tensor:
    """Water-fill each user's own streams. Together they cost what they are worth at the uplink's prices, `Σ q I`."""
    floors = floors_of(now.interference * reception.disturbance, reception.own)
    floors = floors.unflatten(2, (instance.signature.users, -1)).transpose(1, 2)
    worth = instance.by_user(point.uplink * now.interference)
    poured = fill(torch.ones_like(floors).flatten(2), floors.flatten(2), worth, torch.full_like(worth, HUGE))[0]
    return poured.view(floors.shape).transpose(1, 2).flatten(2) / reception.disturbance


def _damped(
    instance: Instance, point: Point, reception: Reception, filled: Tensor, held: Tensor, damping: float
) -> Tensor:
    """Move the downlink's powers `[B, S, n]` towards the `filled` ones.

    The more interference a beam hears, the more slowly its power moves, and the `held` ones do not.
    """
    kept = torch.where(held, 1, damping * (1 - reception.price / reception.disturbance))
    least = IDLE_POWER * torch.minimum(each(total(point.downlink)), 1 / reception.own).detach()
    counts = instance.by_stream(instance.weights + instance.minimum > 0) & (reception.radiated.sum(2) > 0)
    return torch.maximum(filled + kept * (point.downlink - filled), least) * counts


def budget_factor(instance: Instance, point: Point, reception: Reception, powers: Tensor) -> Tensor:
    """Return the factor `[B]` with which the `powers [B, S, n]` cost as much as the limits, at the point's prices."""
    return (point.multipliers * instance.bounds).sum(1) / (total(powers * reception.price) + TINY)


def water_fill(instance: Instance, point: Point, reception: Reception, held: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next powers `[B, S, n]` for one water level, and where they stay below what the limits allow `[B]`."""
    filled, capped = _fill_to_weights(instance, point, reception, transmit(reception, point.downlink))
    damping = 0.0 if limits.is_by_gram(instance.signature) else DAMPING
    powers = _damped(instance, point, reception, filled, held, damping)
    return powers * each(torch.where(capped, 1, budget_factor(instance, point, reception, powers))), capped


def water_fill_each_user(instance: Instance, point: Point, reception: Reception, held: Tensor) -> Tensor:
    """Return the next powers `[B, S, n]` for a water level of each user's own. They are not yet within the limits."""
    filled = _fill_each_user(instance, point, reception, transmit(reception, point.downlink))
    return _damped(instance, point, reception, filled, held, DAMPING)


def turned_down(instance: Instance, point: Point, reception: Reception, powers: Tensor) -> Tensor:
    """Divide each beam's power by the mean factor by which the limits that it draws on are exceeded.

    Scaling single antennas or RRHs instead would spoil the beams' nulls.
    """
    ratios = limits.leaf_ratios(instance, limits.power_used(instance.signature, reception, powers)).clamp_min(1)
    noise = limits.uplink_noise(instance.signature, point.multipliers)
    return powers / (limits.mean_over_beams(reception.radiated, ratios * noise) / reception.price).clamp_min(1)
