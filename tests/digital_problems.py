"""Seeded fully digital problems, and what is known of them without a solver.

Each kind has one size, since each signature costs a build in C.
"""

import itertools
import math

import numpy as np
import pytest
import torch

import unrolled

USERS, ANTENNAS, LINKS = 4, 6, 5
in_both = pytest.mark.parametrize("backend", ["torch", "c"])


def rayleigh(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)


def decibels(rng, low, high, *shape):
    return 10 ** (rng.uniform(low, high, shape) / 10)


def with_zeros(rng, values, share=0.25):
    """`values [B, K, ...]` with zeros for some users, but never for all of an instance."""
    kept = rng.random(values.shape[:2]) > share
    kept[np.arange(len(kept)), rng.integers(kept.shape[1], size=len(kept))] = True
    return values * kept.reshape(*kept.shape, *[1] * (values.ndim - 2))


def serving_sets(rng, count, users, rrhs):
    return with_zeros(rng, np.ones((count * users, rrhs)), 0.5).reshape(count, users, rrhs) > 0


def plain(H, power, **system):
    """The problem that `precode` solves."""
    power = np.reshape(power, (-1, 1)) * np.ones((len(H), 1))
    return unrolled.Problem(H.conj()[:, :, None], H.shape[-1], power, math.inf, **system)


def cells(rng, count, **system):
    """Three RRHs of two antennas, with serving sets and every power limit. Each limit binds in some instances."""
    h = rayleigh(rng, count, USERS, 3, 2) * decibels(rng, -10, 5, count, USERS, 3, 1) ** 0.5
    power = decibels(rng, 5, 20, count, 1) * decibels(rng, -3, 3, count, 3)
    limits = {
        "serving": serving_sets(rng, count, USERS, 3),
        "antenna_power": power * rng.uniform(0.4, 1, (count, 3)),
        "total_power": power.sum(1) * rng.uniform(0.4, 1.1, count),
    }
    return unrolled.Problem(h, 2, power, math.inf, noise=decibels(rng, -3, 3, count, USERS), **limits, **system)


def two_antennas(rng, count, snr_db=(0, 25), **system):
    """Three users of two antennas, and two RRHs of three with serving sets."""
    h, power = rayleigh(rng, count, 6, 2, 3), decibels(rng, *snr_db, count, 1) * decibels(rng, -2, 2, count, 2)
    return unrolled.Problem(h, 3, power, math.inf, user_antennas=2, serving=serving_sets(rng, count, 3, 2), **system)


def links(gains, power, **system):
    """Interfering pairs of single antennas, with the `gains [B, receiver, transmitter]`."""
    serving = np.eye(gains.shape[1], dtype=bool)
    return unrolled.Problem(np.sqrt(gains)[..., None] + 0j, 1, power, math.inf, serving=serving, **system)


def solved(problem, backend, **how):
    """The report on the solver's design, which must be feasible."""
    report = unrolled.evaluate(problem, unrolled.solve(problem, backend=backend, **how))
    assert report.feasible.all(), report.broken
    return report


def assert_ratios(found, known, low, high=math.inf):
    ratios = np.asarray(torch.as_tensor(found) / torch.as_tensor(known))
    outside = np.flatnonzero(~((low <= ratios) & (ratios <= high)))
    assert not len(outside), f"of {len(ratios)}, instances {outside.tolist()} have the ratios {ratios[outside]}"


def rates_of(H, W):
    """`[B, K]` in bit/s/Hz, for users of one antenna in noise of the power 1."""
    heard = abs(H @ W) ** 2
    return np.log2(1 + heard.diagonal(0, -2, -1) / (1 + (heard * (1 - np.eye(H.shape[-2]))).sum(-1)))


def power_of(W):
    return (abs(W) ** 2).sum((-2, -1))


def least_power(H, rates):
    """`[B]` for independent rows, by Schubert and Boche's alternation on the dual uplink, from zero forcing."""
    sinr, identity = np.broadcast_to(2.0**rates - 1, H.shape[:2]), np.eye(H.shape[1])
    beams, gram = np.linalg.pinv(H), H @ H.conj().mT
    for _ in range(30):
        gains = abs(H @ beams).mT ** 2 / (abs(beams) ** 2).sum(1)[..., None]
        needs = sinr / gains.diagonal(0, 1, 2)
        powers = np.linalg.solve(identity - needs[..., None] * gains * (1 - identity), needs[..., None])
        beams = H.conj().mT @ np.linalg.inv(identity + powers * gram)
    return powers.sum((1, 2))


def highest_level(H, power, weights, minimum=0.0):
    """`[B]`: the highest t at which each user can have both t times its weight and its `minimum` rate."""
    alone = np.log2(1 + np.reshape(power, (-1, 1)) * (abs(H) ** 2).sum(2))
    low, high = np.zeros(len(H)), 1 / (weights / alone).max(1)
    for _ in range(24):
        level = (low + high) / 2
        fits = least_power(H, np.maximum(level[:, None] * weights, minimum)) <= power
        low, high = np.where(fits, level, low), np.where(fits, high, level)
    return low


def subsets(count):
    return [list(each) for size in range(count) for each in itertools.combinations(range(count), size + 1)]


def water_filled(gains, weights, power):
    """The highest `Σ weights · log2(1 + gains · p)` `[B]` with `Σ p` at the `power [B]`."""
    order = np.argsort(-gains * weights)
    floors, slopes = (np.take_along_axis(x, order, 1) for x in (1 / gains, weights))
    level = ((power[:, None] + floors.cumsum(1)) / slopes.cumsum(1)).min(1, keepdims=True)
    return (weights * np.log2(np.maximum(level * weights * gains, 1))).sum(1)
