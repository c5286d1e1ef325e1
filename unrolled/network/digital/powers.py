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
"""The SNR of a stream that is off, and the one up to which a stream counts as that. It is too small to matter, and lets
the stream's beam and combiner go on adapting."""
DAMPING = 0.3
"""The share of its last power that a beam keeps if it hears only interference in the uplink. The sum rate of one
transmitter with single-antenna users converges without."""


def fill(slopes: Tensor, floors: Tensor, budget: Tensor, highest: Tensor) -> tuple[Tensor, Tensor]:
    """`(level − floors)+` `[..., m]`, where `Σ slopes · that` is the `budget [...]` or the level is `highest [...]`.

    Also returns where the second holds.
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
    """`costs / gains`, or a floor that no water reaches."""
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


def water_fill(instance: Instance, point: Point, reception: Reception, held: Tensor) -> tuple[Tensor, Tensor]:
    """The downlink's next powers `[B, S, n]`, and where those stay below what the limits allow `[B]`.

    The more interference a beam hears, the more slowly its power moves, and the `held` ones do not.
    """
    signature, now = instance.signature, transmit(reception, point.downlink)
    if signature.fair:
        filled, capped = _fill_each_user(instance, point, reception, now), torch.zeros_like(held[:, 0, 0])
    else:
        filled, capped = _fill_to_weights(instance, point, reception, now)
    damping = DAMPING * (signature.fair or not limits.is_by_gram(signature))
    kept = torch.where(held, 1, damping * (1 - reception.price / reception.disturbance))
    least = IDLE_POWER * torch.minimum(each(total(point.downlink)), 1 / reception.own).detach()
    counts = instance.by_stream(instance.weights + instance.minimum > 0) & (reception.radiated.sum(2) > 0)
    powers = torch.maximum(filled + kept * (point.downlink - filled), least) * counts
    if signature.has_targets:
        return powers, capped
    budget = (point.multipliers * instance.bounds).sum(1)
    return powers * each(torch.where(capped, 1, budget / (total(powers * reception.price) + TINY))), capped


def turned_down(instance: Instance, point: Point, reception: Reception, powers: Tensor) -> Tensor:
    """Each beam's power over the mean excess of the limits that it draws on. Scaling antennas would spoil its nulls."""
    ratios = limits.leaf_ratios(instance, limits.power_used(instance.signature, reception, powers)).clamp_min(1)
    noise = limits.uplink_noise(instance.signature, point.multipliers)
    return powers / (limits.mean_over_beams(reception.radiated, ratios * noise) / reception.price).clamp_min(1)
