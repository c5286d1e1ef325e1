"""The starts: all streams on, the best stream alone, a change to the best design, and the caller's own."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.combiners import listen, root, strongest_modes, unit_columns
from unrolled.network.digital.objectives import objective_of
from unrolled.network.digital.powers import IDLE_POWER, fill, floors_of
from unrolled.network.digital.state import HUGE, TINY, Found, Instance, Point, each, total
from unrolled.network.digital.switching import highest, switched
from unrolled.network.digital.uplink import measure, transmit
from unrolled.system.metrics import squared

FIRST_SPREAD, LATER_SPREAD = 2.0, 6.0
"""The range of the logarithms of scattered powers, in the first start and in later ones."""
COMBINER_SPREAD = 3.0
"""The range of what a scattered start adds to each part of a combiner's entries."""


def _with_shares(instance: Instance, point: Point, shares: Tensor) -> Point:
    """`point` with the powers `shares [B, S, n]`, scaled to 1 on each subcarrier, in the uplink and in the downlink."""
    powers = shares * each(shares.shape[1] / (total(shares) + TINY))
    least = IDLE_POWER / instance.by_stream(instance.gains).clamp_min(1)
    return replace(point, uplink=torch.maximum(powers, least), downlink=powers)


def _scattered(like: Tensor, number: int, offset: int = 0) -> Tensor:
    """Numbers in [−0.5, 0.5) that look random, in the shape of one instance of `like`."""
    index = (torch.arange(like[0].numel(), device=like.device).view(like.shape[1:]) + offset) % 251
    return (((index + 1) * (index + 7 * number + 11) * 37 + number * 101) % 251).double() / 251 - 0.5


def with_all(instance: Instance, first: Point, number: int) -> Point:
    """All streams on. Later starts, by their `number`, scatter the powers and the combiners.

    Under a fair objective the first one scatters the powers too, since equal subcarriers would stay equal.
    """
    shares = objective_of(instance.signature).first_shares(instance)
    shares = instance.by_stream(shares).expand(-1, instance.signature.subcarriers, -1)
    if number or instance.signature.fair and instance.signature.splits:
        shares = shares * ((LATER_SPREAD if number else FIRST_SPREAD) * _scattered(shares, number)).exp()
    if number and instance.signature.user_antennas > 1:
        change = torch.view_as_complex(_scattered(torch.view_as_real(first.combiners.mT), number, 100)).mT
        first = replace(first, combiners=unit_columns(first.combiners + COMBINER_SPREAD * change))
    if limits.is_by_gram(instance.signature) and not instance.signature.fair:
        # Water-filling without interference costs little, and saves a round at low SNR.
        floors, budget = floors_of(1.0, shares * squared(instance.h).sum((3, 4))), 0 * instance.unit + shares.shape[1]
        shares = shares * fill(shares.flatten(1), floors.flatten(1), budget, HUGE * budget)[0].view(shares.shape)
    return _with_shares(instance, first, shares)


def first_start(instance: Instance) -> Point:
    """All streams on, behind the strongest eigenmodes, with one price for all power."""
    objective = objective_of(instance.signature)
    multipliers = limits.first_multipliers(instance, objective.costs_power(instance))
    point = with_all(instance, Point(instance.unit, instance.unit, strongest_modes(instance), multipliers), 0)
    return replace(point, uplink=objective.first_uplink(instance, point.uplink))


def alone(instance: Instance, first: Point, tried: Tensor) -> tuple[Point, Tensor]:
    """The first stream of the best user that is not `tried [B, K]`, alone. Also returns that user `[B, K]`."""
    rates = torch.where(tried, -1, instance.weights * instance.gains.log1p())
    chosen = highest(rates, torch.ones_like(tried))
    leading = torch.arange(first.uplink.shape[2], device=tried.device) % instance.signature.streams == 0
    return _with_shares(instance, first, (instance.by_stream(chosen) & leading) + 0 * first.uplink), chosen


def changed(best: Found, first: Point, tried: Tensor, least_hope: float) -> tuple[Point, Tensor]:
    """Return the `best` design with one stream switched on each subcarrier, and those streams `[B, S, n]`.

    Each is the one with the highest gain among those that are not `tried` and have their part of the `least_hope`.
    """
    chosen = highest(best.switches.gain, ~tried & (best.switches.hope > least_hope / tried[0].numel()))
    point = replace(best.point, multipliers=(best.point.multipliers + first.multipliers) / 2)
    return switched(point, best.switches, chosen), chosen


def from_precoder(instance: Instance, first: Point, precoder: Tensor) -> tuple[Point, Tensor, Tensor]:
    """The point that goes on from a `precoder [B, S, T, n]`, that precoder within the limits, and its score `[B]`.

    A precoder of zeros stands for no start, and has the lowest score.
    """
    signature = instance.signature
    if instance.serving is not None:
        serving = instance.by_stream(instance.serving.mT.flatten(0, 1)).view(len(precoder), 1, signature.rrhs, -1)
        precoder = precoder * serving.repeat_interleave(signature.antennas, 2)
    reception, powers = measure(instance, first, precoder, first.uplink), squared(precoder).sum(2)
    now, combiners = transmit(reception, powers), first.combiners
    if signature.user_antennas > 1:
        now, heard, _ = listen(reception, powers)
        combiners = torch.where(squared(heard).sum(-2, keepdim=True) > 0, heard, combiners)
    score, divisor, _ = objective_of(signature).score(instance, now, limits.power_used(signature, reception, powers))
    # A user that must be served needs some power to grow from.
    shares = powers / divisor + IDLE_POWER * first.downlink * signature.fair
    point = _with_shares(instance, replace(first, combiners=combiners), shares)
    return point, precoder / root(divisor)[..., None], torch.where(total(powers) > 0, score, -HUGE)
