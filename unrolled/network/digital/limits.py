"""The power limits and their multipliers, which are the noise of the dual uplink (Yu and Lan, 2007).

The limits form a tree, which is listed level by level: the whole power, that of each band, that of each RRH in it, and
that of each antenna. A band is one subcarrier, or all of them if they are pooled. A level is left out where it has no
more limits than the one above it. The limits of the last level are called leaves.
"""

import torch
from torch import Tensor

from unrolled.network.digital.state import TINY, Instance, Reception, Steps
from unrolled.network.signature import Signature

STEP_GROWTH, STEP_DECAY, PRICE_MOMENTUM = 1.3, 0.5, 0.5
"""A multiplier's step size grows by the first factor while its direction stays, and shrinks by the second if not. The
third number is the share of its last step that it keeps."""
CONVEX_STEP_GROWTH, CONVEX_STEP_DECAY, CONVEX_PRICE_MOMENTUM = 1.1, 0.8, 0.95
"""The same for a convex problem. These begin more slowly, but follow the dual's narrow ridges to their end."""
STEP_RANGE, PRICE_STEP_RANGE, FASTEST_FALL = (1e-5, 30.0), (-1.0, 1.0), 0.25
"""The range of a step size, that of a step in the logarithm of a price, and the least factor on a multiplier."""
LEAST_PRICE = 1e-5
"""The price of any power, as a share of the mean price. Without it the uplink could lose all its noise."""


def bands(signature: Signature) -> int:
    """How many groups of subcarriers have limits of their own."""
    return 1 if signature.pooled else signature.subcarriers


def level_sizes(signature: Signature) -> list[int]:
    """How many limits each level has."""
    rrhs = bands(signature) * signature.rrhs
    return list(
        dict.fromkeys([1, bands(signature), rrhs, rrhs * (signature.antennas if signature.antenna_power else 1)])
    )


def is_by_gram(signature: Signature) -> bool:
    """Whether the Gram matrix of the channels says everything: one limit, one antenna per user and no serving sets."""
    return signature.user_antennas == 1 and not signature.serving and len(level_sizes(signature)) == 1


def is_convex(signature: Signature) -> bool:
    """Whether every stationary design is optimal: rate targets for users of one antenna on one subcarrier."""
    return signature.has_targets and signature.user_antennas == signature.subcarriers == 1


def is_by_dual(signature: Signature) -> bool:
    """Whether the multipliers follow `targets.balance_at_prices`: for a convex problem with several limits."""
    return is_convex(signature) and len(level_sizes(signature)) > 1


def upwards(signature: Signature, leaves: Tensor) -> Tensor:
    """`[B, L]`: each limit's sum of the values `[B, leaves]`."""
    return torch.cat([leaves.unflatten(1, (size, -1)).sum(-1) for size in level_sizes(signature)], 1)


def by_level(signature: Signature, values: Tensor) -> Tensor:
    """`[levels, B, leaves]`: for each leaf, the `values [B, L]` of the limits that hold it."""
    sizes = level_sizes(signature)
    return torch.stack([level.repeat_interleave(sizes[-1] // level.shape[1], 1) for level in values.split(sizes, 1)])


def by_subcarrier(signature: Signature, leaves: Tensor) -> Tensor:
    """The values `[B, leaves]` as `[B, S, leaves of a band]`."""
    return leaves.unflatten(1, (bands(signature), -1)).expand(-1, signature.subcarriers, -1)


def uplink_noise(signature: Signature, multipliers: Tensor) -> Tensor:
    """`[B, S, leaves of a band]`: the sum of the multipliers of all limits that hold a leaf."""
    return by_subcarrier(signature, by_level(signature, multipliers).sum(0))


def mean_over_beams(radiated: Tensor, values: Tensor) -> Tensor:
    """`[B, S, n]`: the mean of the leaves' `values [B, S, leaves]`, weighted by what each beam has `radiated`."""
    return (values[..., None] * radiated).sum(2)


def power_used(signature: Signature, reception: Reception, powers: Tensor) -> Tensor:
    """`[B, L]`: the power that counts towards each limit, where the beams have the `powers [B, S, n]`."""
    leaves = (reception.radiated * powers[:, :, None]).sum(-1)
    return upwards(signature, leaves.unflatten(1, (bands(signature), -1)).sum(2).flatten(1))


def worst_ratio(instance: Instance, used: Tensor) -> Tensor:
    """`[B]`: the highest ratio of use to bound of any limit."""
    return (used / instance.bounds).amax(1).clamp_min(TINY)


def leaf_ratios(instance: Instance, used: Tensor) -> Tensor:
    """`[B, S, leaves of a band]`: the highest ratio of use to bound among the limits that hold a leaf."""
    ratios = by_level(instance.signature, used / instance.bounds).amax(0)
    return by_subcarrier(instance.signature, ratios.clamp_min(TINY))


def first_multipliers(instance: Instance, costs: Tensor) -> Tensor:
    """Return multipliers `[B, L]` that give all power the price 1.

    A limit passes that price on to the finer ones below it if they imply it. Where power `costs [B]` in the objective
    itself, the price stays with the whole power.
    """
    levels = instance.bounds.split(level_sizes(instance.signature), 1)
    price, found = torch.ones_like(levels[0]), []
    for bounds, below in zip(levels, levels[1:], strict=False):
        implied = (below.unflatten(1, (bounds.shape[1], -1)).sum(-1) <= bounds * 1.001) & ~costs[:, None]
        found.append(price * ~implied)
        price = (price * implied).repeat_interleave(below.shape[1] // bounds.shape[1], 1)
    return _above_floor(torch.cat([*found, price], 1).clamp_min(1e-15), LEAST_PRICE)


def _above_floor(multipliers: Tensor, least: Tensor | float) -> Tensor:
    return torch.cat([multipliers[:, :1].clamp_min(least), multipliers[:, 1:]], 1)


def moved_multipliers(
    instance: Instance, multipliers: Tensor, steps: Steps, used: Tensor, least_excess: Tensor
) -> tuple[Tensor, Steps]:
    """Raise the multipliers of limits that are exceeded and lower the others, and scale them to a mean price of 1.

    Each multiplier changes the price of its limit's power by the factor `exp(size · ln(use / bound))`, less what all
    have in common. That price is the harmonic mean over the limit's leaves, since the cheapest ones answer most
    strongly. The step sizes adapt as in Riedmiller's Rprop, and momentum is dropped where it would lead downhill.

    Args:
        used: The power that counts towards each limit `[B, L]`.
        least_excess: The whole power's `ln(use / bound)` counts as at least this `[B]`. Where power is a cost, that
            keeps its multiplier from falling to zero under a loose limit.
    """
    signature, growth, decay, momentum = instance.signature, STEP_GROWTH, STEP_DECAY, PRICE_MOMENTUM
    if is_convex(signature):
        growth, decay, momentum = CONVEX_STEP_GROWTH, CONVEX_STEP_DECAY, CONVEX_PRICE_MOMENTUM
    noise = by_level(signature, multipliers).sum(0)
    at_leaves = used[:, -noise.shape[1] :] + TINY
    priced, prices = (noise * at_leaves).sum(1, keepdim=True), (used + TINY) / upwards(signature, at_leaves / noise)
    excess = (used / instance.bounds).clamp_min(1e-9).log()
    excess = torch.cat([torch.maximum(excess[:, :1], least_excess[:, None]), excess[:, 1:]], 1)
    shares = multipliers * used / priced
    slope = excess - (shares * excess).sum(1, keepdim=True)
    turn = slope * steps.excess
    sizes = (steps.sizes * torch.where(turn > 0, growth, torch.where(turn < 0, decay, 1))).clamp(*STEP_RANGE)
    uphill = (slope * steps.velocity * used * prices).sum(1, keepdim=True) > 0
    step = (sizes * slope + momentum * steps.velocity * uphill).clamp(*PRICE_STEP_RANGE)
    moved = multipliers + prices * step.expm1()
    moved = torch.maximum(moved, (multipliers * FASTEST_FALL).clamp_min(1e-15))
    moved = _above_floor(moved, LEAST_PRICE * priced / (used[:, :1] + TINY))
    counts = (slope > 0) | (shares > 2 * LEAST_PRICE)
    scale = (used[:, :1] + TINY) / ((moved * used).sum(1, keepdim=True) + TINY)
    return moved * scale, Steps(sizes, slope * counts, step * counts)
