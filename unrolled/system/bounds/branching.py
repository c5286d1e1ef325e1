"""The global optimum of the weighted sum rate under one power limit, for single-antenna users, by branch and bound.

Linear precoding reaches the same rates as the dual uplink with MMSE receivers and powers q that sum to 1. There user
k's SINR is `q_k g_k(q)`, and its gain g_k falls with every other user's power. So in a box `low ≤ q ≤ high`, no rate
is above `ln(1 + q_k g_k(low))`, and water-filling over those gains bounds the box. This is mixed monotonic
programming (Matthiesen, Hellings, Jorswieck and Utschick, IEEE Trans. Signal Process. 68, 2020).

Arrays have the users first and the n boxes last.
"""

import numpy as np
from numpy import ndarray

MAX_WORK = 2**24
"""The most boxes for one instance, times the square of the number of users."""
_BOXES_PER_ROUND = 1024
_CANDIDATES = 64
_CUT = 0.3
"""Where a user's range of rates is cut. Most of its interference comes with its first bit of power."""
_ROUNDING = 1e-14
"""The error of a gain over that without interference. Each gain is raised by it."""


def _gains(gram: ndarray, powers: ndarray) -> ndarray:
    """Each user's SINR per power `[K, n]` under the others' `powers [K, n]`, from the Gram matrix `[K, K, n]`.

    Each half of the users is eliminated once for all of the other half.
    """
    if len(gram) == 1:
        return gram[0].real
    half, found = len(gram) // 2, []
    for shift, count in ((half, len(gram) - half), (0, half)):
        order = np.roll(np.arange(len(gram)), -shift)
        rest, ordered = gram[np.ix_(order, order)], powers[order]
        for power in ordered[:count]:
            scale = power / (1 + power * np.maximum(rest[0, 0].real, 0))
            rest = rest[1:, 1:] - rest[1:, :1] * (scale * rest[:1, 1:])
        found.append(_gains(rest, ordered[count:]))
    return np.concatenate(found)


def _water_filled(gains: ndarray, weights: ndarray, low: ndarray, high: ndarray) -> tuple[ndarray, ndarray]:
    """The powers `[K, n]` in each box that maximise `Σ w ln(1 + q g) − price Σ q`, and the price `[n]`.

    At that price the powers sum to about 1. Any price gives a valid bound.
    """
    floors = 1 / gains
    # The sum is piecewise linear in the water level, with a kink wherever a user reaches an end of its range.
    kinks = np.concatenate([low + floors, high + floors]) / np.concatenate([weights, weights])
    sums = np.clip(weights[:, None] * kinks - floors[:, None], low[:, None], high[:, None]).sum(0)
    under = sums <= 1
    below, above = np.where(under, kinks, kinks.min(0)).max(0), np.where(under, kinks.max(0), kinks).min(0)
    short, over = 1 - np.where(under, sums, 0).max(0), np.where(under, len(gains), sums).min(0) - 1
    level = below + (above - below) * short / np.maximum(short + over, 1e-300)
    return np.clip(weights * level - floors, low, high), 1 / level


def _narrowed(
    gains: ndarray, weights: ndarray, ends: ndarray, powers: ndarray, price: ndarray, slack: ndarray
) -> ndarray:
    """The `ends [2, K, n]` without the powers at which a box's bound falls by more than `slack [n]`.

    Each user's term is concave, so Newton's steps from outside never cut too much.
    """
    needed = weights * np.log1p(powers * gains) - price * powers - slack
    for _ in range(2):
        missing = needed - (weights * np.log1p(ends * gains) - price * ends)
        slope = weights * gains / (1 + ends * gains) - price
        way = powers - ends
        ends = ends + way * np.clip(missing / np.maximum(slope * way, 1e-200), 0, 1)
    return ends


def _harm(gram: ndarray, gains: ndarray, weights: ndarray, low: ndarray, powers: ndarray) -> ndarray:
    """What a box's bound would lose `[K, n]` to each user's interference, if that came from `powers`, not `low`."""
    for user, power in enumerate(low):
        scale = power / (1 + power * np.maximum(gram[user, user].real, 0))
        gram = gram - gram[:, user, None] * (scale * gram[None, user])
    # That is Hᴴ C⁻¹ H for the uplink's covariance C, which a rise in one power changes by rank one.
    own, rise = gains / (1 + low * gains), np.maximum(powers - low, 0)
    drop = np.minimum(abs(gram) ** 2 * (rise / (1 + rise * own)) / own[:, None], 1 - 1e-12)
    drop[np.diag_indices(len(gram))] = 0
    lowered = 1 / (1 / gains[:, None] + drop / ((1 - drop) * own[:, None]))
    return (weights[:, None] * (np.log1p(powers * gains)[:, None] - np.log1p(powers[:, None] * lowered))).sum(0)


def _split(gains: ndarray, low: ndarray, high: ndarray, user: ndarray) -> tuple[ndarray, ndarray]:
    """The ends `[K, 2n]` of the boxes that result from cutting each across the range of one `user [n]`."""
    cut = np.arange(len(gains))[:, None] == user
    at = np.expm1((1 - _CUT) * np.log1p(low * gains) + _CUT * np.log1p(high * gains)) / gains
    low, high = np.hstack([low, np.where(cut, at, low)]), np.hstack([np.where(cut, at, high), high])
    # The optimum uses all power, which may narrow the other ranges.
    low, high = np.maximum(low, high - (high.sum(0) - 1)), np.minimum(high, low + (1 - low.sum(0)))
    return low, np.maximum(low, high)


def branched(gram: ndarray, weights: ndarray, known: float, tolerance: float) -> float:
    """A bound in nats on `Σ w r` that is at most `1 + tolerance` times the optimum, unless `MAX_WORK` ends the search.

    Args:
        gram: `[K, K]`, the inner products of the channels, in units where the noise and the power limit are 1.
        weights: `[K]`.
        known: A bound that the result does not exceed.
    """
    counts = weights * gram.diagonal().real > 1e-200
    # One user's bound is exact already, and where rounding outweighs the noise no box can be ruled out.
    if counts.sum() < 2 or _ROUNDING * gram.trace().real > 1:
        return known
    gram, weights = gram[np.ix_(counts, counts)][..., None], weights[counts, None]
    users, rounding = len(gram), _ROUNDING * gram.diagonal().T.real

    def gains_at(powers: ndarray) -> ndarray:
        return np.maximum(_gains(gram, powers), 0) + rounding

    low, high = np.zeros((users, 1)), np.ones((users, 1))
    waiting, bounds, reached, work = np.empty((4, users, 0)), np.empty(0), 0.0, 0
    while True:
        gains = gains_at(low)
        powers, price = _water_filled(gains, weights, low, high)
        found = (weights * np.log1p(powers * gains)).sum(0) + price * (1 - powers.sum(0))
        tried = powers[:, np.argsort(found)[-_CANDIDATES:]]
        tried = tried / np.maximum(tried.sum(0), 1e-300)
        reached = max(reached, (weights * np.log1p(tried * gains_at(tried))).sum(0).max())
        goal, work = (1 + tolerance) * reached, work + len(found) * users**2

        ends = _narrowed(gains, weights, np.stack([low, high]), powers, price, np.maximum(found - goal, 0))
        waiting = np.concatenate([waiting, np.concatenate([[gains, powers], ends])[..., found > goal]], -1)
        bounds = np.concatenate([bounds, found[found > goal]])
        highest = bounds.max(initial=goal)
        if min(highest, known) <= goal or work >= MAX_WORK:
            return min(highest, known)
        count = min(len(bounds), _BOXES_PER_ROUND)
        chosen = np.zeros(len(bounds), bool)
        chosen[np.argpartition(bounds, -count)[-count:]] = True
        gains, powers, low, high = waiting[..., chosen & (bounds > goal)]
        kept = ~chosen & (bounds > goal)
        waiting, bounds = waiting[..., kept], bounds[kept]
        low, high = _split(gains, low, high, _harm(gram, gains, weights, low, powers).argmax(0))
