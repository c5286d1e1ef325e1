"""What switching a stream on or off would gain.

Water-filling sees only small changes. A stream that all others have nulled costs them nothing more at the margin, yet
they would all gain if it were gone. One power of the uplink changes its covariance by a matrix of rank one, so the effect
on every other stream's MSE has a closed form.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital.powers import IDLE_POWER
from unrolled.network.digital.state import HUGE, TINY, Instance, Point, Reception, Switches, each

ON_SHARE = 0.1
"""A stream is on if it has this share of the power that it would get if it caused no interference."""
SWITCH_HOPE = 0.6
"""The share of a switch's effect on the other streams that they may gain beyond it, once they have adapted."""
COMBINER_HOPE = 0.1
"""With several antennas per user, other combiners may gain this share of that effect, whatever the switch itself does."""
BLOCKED_HOPE = 0.3
"""The nats that another choice of streams may gain for each one that is off because it hears only interference."""
SWITCH_TURNS = 4
"""Under a fair objective, so many subcarriers take turns. If all dropped the same user at once, it would starve."""


def weigh_switches(
    instance: Instance, point: Point, reception: Reception, worth: Tensor, rates: Tensor, value: Tensor
) -> Switches:
    """The switches at a point, where a nat of the users' `rates [B, K]` is `worth [B, K]` so much power.

    The gain has three parts: the stream's own rate, the power that it frees or takes, and the others' MSEs. It is
    divided by `value [B]`, the worth of all rates.
    """
    uplink, weight, disturbance = point.uplink, instance.by_stream(worth), reception.disturbance
    signal, whole = uplink * reception.own, uplink.sum(2, keepdim=True)
    exposure = signal / (signal + disturbance) / disturbance
    stakes = weight * exposure * reception.price
    others = (stakes.sum(2, keepdim=True) - stakes).relu() + 1e-9 * whole
    floor = (disturbance / reception.own).clamp_max(HUGE)
    # The power that a stream would best take from the others, if it caused them no interference. Where their
    # interference would leave it none, that is left out too.
    open_share = reception.price / disturbance
    heard, unheard = (
        (whole * weight - each_floor * others) / (others + weight) for each_floor in (floor, floor * open_share)
    )
    full = torch.where(heard > 0, heard, unheard.relu())
    off = uplink < ON_SHARE * full
    other = torch.maximum(full * off, IDLE_POWER * torch.minimum(whole, floor))

    old, new, error = uplink[..., None], other[..., None], reception.error.clamp(1e-14, 1)
    reach = (new - old) * old / (old * error + new * (1 - error))
    terms = reception.cross * exposure[:, :, None] * reach
    # One logarithm of the product, times the mean worth, stands for a logarithm for each pair of streams.
    coupling = terms.abs().sum(-1) + TINY
    mean_worth = (terms.abs() * weight[:, :, None]).sum(-1) / coupling
    harm = mean_worth * (1 + terms).prod(-1).clamp(1e-12, HUGE).log()
    own = ((floor + other) / (floor + uplink)).log()
    if instance.signature.fair:
        own = instance.by_stream(rates) * (1 + own / instance.by_stream(rates + TINY)).clamp_min(1e-9).log()
    power = others * (torch.maximum(whole - other, 1e-9 * whole) / torch.maximum(whole - uplink, 1e-9 * whole)).log()
    gain = (weight * own + power - harm) / each(value)
    stake = harm.abs() * coupling.clamp_max(1) / each(value)
    hope = (gain + SWITCH_HOPE * stake).relu() + COMBINER_HOPE * stake * (instance.signature.user_antennas > 1)
    return Switches(gain, hope + BLOCKED_HOPE * off * weight * (1 - open_share) ** 2 / each(value), other)


def highest(values: Tensor, allowed: Tensor) -> Tensor:
    """`[..., n]`: true at the first of the highest `values [..., n]` among the `allowed` ones, if there is any."""
    best = torch.where(allowed, values, -HUGE).argmax(-1, keepdim=True)
    return (torch.arange(values.shape[-1], device=values.device) == best) & allowed


def switched(point: Point, switches: Switches, chosen: Tensor) -> Point:
    """`point`, with the `chosen [B, S, n]` streams in their other state."""
    uplink, downlink = (torch.where(chosen, switches.uplink, powers) for powers in (point.uplink, point.downlink))
    return replace(point, uplink=uplink, downlink=downlink)


def switch_best(
    instance: Instance, point: Point, switches: Switches, allowed: Tensor, number: int
) -> tuple[Point, Tensor]:
    """Make each subcarrier's best `allowed` switch in the round of that `number`. Also returns their gains' sum `[B]`."""
    chosen, count = highest(switches.gain, allowed), instance.signature.subcarriers
    turns = min(count, SWITCH_TURNS) if instance.signature.fair else 1
    due = (torch.arange(count, device=chosen.device)[:, None] + number) % turns == 0
    return switched(point, switches, chosen & due), torch.where(chosen, switches.gain, 0).sum((1, 2))
