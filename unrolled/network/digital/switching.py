"""What switching a stream on or off would gain.

Water-filling sees only small changes. A stream that all others have nulled costs them nothing more at the margin, yet
they would all gain if it were gone. One power of the uplink changes its covariance by a matrix of rank one, so the
effect on every other stream's MSE has a closed form.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital.powers import IDLE_POWER
from unrolled.network.digital.state import HUGE, TINY, Instance, Point, Reception, Switches, each

ON_SHARE = 0.1
"""A stream is on if it has this share of the power that it would get if it caused no interference."""
SWITCH_HOPE = 1.0
"""The share of a switch's effect on the other streams that they may gain beyond it, once they have adapted."""
COUPLING_GAIN = 8.0
"""Hope shrinks where the effect is spread thinly: by this times the typical change of one stream's MSE, up to 1."""
COMBINER_HOPE = 0.06
"""With several antennas per user, other combiners may gain this share of that effect, whatever the switch does."""
BLOCKED_HOPE = 0.3
"""The nats that another choice of streams may gain for each one that is off because it hears only interference."""
SWITCH_TURNS = 4
"""Under a fair objective, so many subcarriers take turns. If all dropped the same user at once, it would starve."""


def weigh_switches(
    instance: Instance,
    point: Point,
    reception: Reception,
    worth: Tensor,
    value: Tensor,
    counted: Callable[[Tensor], Tensor],
) -> Switches:
    """Estimate what each switch gains at a point, where a nat of each user's rate is `worth [B, K]` so much power.

    The gain has three parts: the stream's own rate, the power that it frees or takes, and the others' MSEs. It is
    divided by `value [B]`, the worth of all rates. `counted` gives what a change in a stream's own rate counts as.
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
    own = counted(((floor + other) / (floor + uplink)).log())
    power = others * (torch.maximum(whole - other, 1e-9 * whole) / torch.maximum(whole - uplink, 1e-9 * whole)).log()
    gain = (weight * own + power - harm) / each(value)
    stake = harm.abs() * (COUPLING_GAIN * (terms**2).sum(-1) / coupling).clamp_max(1) / each(value)
    hope = (gain + SWITCH_HOPE * stake).relu() + COMBINER_HOPE * stake * (instance.signature.user_antennas > 1)
    return Switches(gain, hope + BLOCKED_HOPE * off * weight * (1 - open_share) ** 2 / each(value), other)


def highest(values: Tensor, allowed: Tensor) -> Tensor:
    """`[..., n]`: true at the first of the highest `values [..., n]` among the `allowed` ones, if there is any."""
    best = torch.where(allowed, values, -HUGE).argmax(-1, keepdim=True)
    return (torch.arange(values.shape[-1], device=values.device) == best) & allowed


def switched(point: Point, switches: Switches, chosen: Tensor) -> Point:
    """Return `point` with the `chosen [B, S, n]` streams switched."""
    uplink, downlink = (torch.where(chosen, switches.uplink, powers) for powers in (point.uplink, point.downlink))
    return replace(point, uplink=uplink, downlink=downlink)


def better_off(point: Point, switches: Switches) -> Tensor:
    """Mark the streams `[B, S, n]` that gain more by going off than the others could change by adapting."""
    return (switches.uplink < point.uplink) & ((1 + SWITCH_HOPE) * switches.gain > switches.hope)


def in_turns(chosen: Tensor, number: int) -> Tensor:
    """Keep the `chosen [B, S, n]` switches of the subcarriers whose turn it is in round `number`."""
    count = chosen.shape[1]
    return chosen & ((torch.arange(count, device=chosen.device)[:, None] + number) % min(count, SWITCH_TURNS) == 0)
