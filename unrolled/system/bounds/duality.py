"""The Lagrangian duals of max-min and of the least power, for single-antenna users on one subcarrier.

Multipliers λ mix the power limits into the noise N of a dual uplink, in which a user's receiver hears only the RRHs
that serve it (Yu and Lan, IEEE Trans. Signal Process. 55(6), 2007). If no user's uplink SINR at the powers q is above
its target, every downlink that meets the targets has `Σ wᴴ N w ≥ Σ q`. So each q and λ give a bound, and the best
give the optimum. `balanced` finds q for a given λ, and Newton's method with a logarithmic barrier moves λ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from unrolled.system.arrays import adjoint
from unrolled.system.bounds import balancing
from unrolled.system.bounds.downlink import Downlink

_ROUNDS = 80
_GAP = 2e-6
_MAX_SNR = 1e18
"""Of the dual uplink. Above it, rounding could hide a direction of the channel."""


@dataclass(frozen=True)
class Dual:
    """B instances of either problem.

    Attributes:
        link: With one subcarrier and K users, each of whom some serving antenna reaches.
        served: `[B, K, R·M]`, the antennas that may carry each user's stream; None for all.
        rates: `[B, K]` above zero: the minimum rates in nats, or the weights for max-min.
        most: For the least power, the highest total power `[B]` that the limits allow. None for max-min.
    """

    link: Downlink
    served: ndarray | None
    rates: ndarray
    most: ndarray | None = None

    def __getitem__(self, index: Any) -> "Dual":
        served, most = (None if x is None else x[index] for x in (self.served, self.most))
        return Dual(self.link[index], served, self.rates[index], most)

    def uplink(self, multipliers: ndarray) -> tuple[ndarray, ndarray, ndarray | None]:
        """The uplink's noise `[B, R·M]`, its whitened channels `[B, R·M, K]` and their span."""
        # A total power that is minimised has the multiplier 1.
        noise = self.link.noise(multipliers) + (self.most is not None)
        white, span = self.link.whitened(noise)
        return noise, white[:, 0], span

    def value(self, multipliers: ndarray, start: ndarray | None) -> tuple[ndarray, ndarray]:
        """What the `multipliers [B, L]` prove `[B]`, and the uplink powers `[B, K]`, which are found from `start`.

        The value is to be maximised: a total power that no design undercuts, or minus the logarithm of a level that
        no design exceeds. It is minus infinity where nothing is proven.
        """
        white, price = self.uplink(multipliers)[1], multipliers.sum(-1)
        gains = abs(white.swapaxes(1, 2)) ** 2
        own, safe = (gains if self.served is None else gains * self.served).sum(-1), _MAX_SNR / gains.sum(-1).min(-1)
        if self.most is None:
            alone = (np.log1p(price[:, None] * own) / self.rates).min(-1)
            rates = alone[:, None] * self.rates
            start = np.expm1(rates) / own if start is None else start
            powers, highest = balancing.balanced(white, self.served, 1.01 * rates, price, start)
            sound = (price < safe) & (powers.sum(-1) > price * (1 - 1e-12))
            return np.where(sound, -np.log(1.01 * alone * highest), -np.inf), powers
        budget = np.minimum(price + 2 * self.most, safe)
        if start is None:
            start = np.minimum(np.expm1(np.minimum(self.rates, 100)) / own, budget[:, None])
        # Aiming a little low keeps every rate under its minimum, as the proof needs.
        powers, highest = balancing.balanced(
            white, self.served, self.rates * (1 - 4 * balancing.PRECISION), budget, start
        )
        return np.where(highest <= 1 + 4 * balancing.PRECISION, powers.sum(-1) - price, -np.inf), powers

    def derivatives(self, multipliers: ndarray, powers: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The derivatives of the least uplink power `Σ q` that keeps the SINRs which the `powers [B, K]` give.

        Returns:
            The gradient `[B, L]` in the multipliers, which is each limit's load in the downlink. Minus the Hessian
            `[B, L, L]` in their relative changes. The derivative `[B]` in the logarithm of a factor on all rates.
        """
        (noise, white, span), (count, users) = self.uplink(multipliers), powers.shape
        found = balancing.receivers(white, self.served, powers)
        shares = abs(found.leaks) ** 2
        coupling, parts = balancing.coupling(shares[..., :users]), self.link.limits.swapaxes(1, 2) / noise[..., None]
        prices = np.maximum(np.linalg.solve(coupling.swapaxes(1, 2), powers[..., None]), 0)
        loads = (prices * (shares[..., users:] @ parts)).sum(1)

        # The relative change of each source `[B, K + n, L]` with each multiplier.
        parts = parts * multipliers[:, None]
        changes = np.concatenate([np.linalg.solve(coupling, shares[..., users:] @ parts), parts], 1)
        # A receiver adapts, and so removes the part of the changed leaks that lies in the space of all receivers.
        leaks = np.sqrt(prices) * found.leaks
        moved = leaks[..., None] * changes[:, None]
        fixed = _gram(adjoint(found.basis) @ moved) + _gram(
            np.sqrt(prices / (1 + found.sinr[..., None])) * (shares @ changes)
        )
        if span is None:
            whole = _gram(np.linalg.norm(leaks, axis=1)[..., None] * changes)
        else:
            at_antennas = moved[:, :, users:].reshape(count, users, *span.shape[1:3], -1)
            whole = _gram(moved[:, :, :users]) + _gram(adjoint(span)[:, None] @ at_antennas)
        return loads, 2 * (whole - fixed), (prices[..., 0] * balancing.targets(np.log1p(found.sinr))[1]).sum(-1)


def _gram(columns: ndarray) -> ndarray:
    """The real inner products `[B, L, L]` of the `columns [B, ..., L]`."""
    flat = columns.reshape(len(columns), -1, columns.shape[-1])
    return (adjoint(flat) @ flat).real


def _newton_step(
    dual: Dual, multipliers: ndarray, powers: ndarray, barrier: ndarray, unit: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """The multipliers' relative change `[B, L]`, the barrier's new weight `[B]`, and about how much is left to gain.

    The weight and the gain are in `unit [B]` of the dual's value.
    """
    loads, curvature, sensitivity = dual.derivatives(multipliers, powers)
    count, scale = multipliers.shape[-1], (sensitivity if dual.most is None else unit)[:, None]
    gradient, curvature, push = multipliers * (loads - 1) / scale, curvature / scale[..., None], np.ones_like(loads)
    if dual.most is None:
        # Only the multipliers' ratios count, so their sum stays 1.
        push -= count * multipliers
        curvature += multipliers[:, :, None] * multipliers[:, None] / scale[..., None]
    values, vectors = np.linalg.eigh(curvature + np.maximum(barrier[:, None], -gradient)[..., None] * np.eye(count))
    inverse = vectors / np.maximum(values, barrier[:, None])[:, None] @ vectors.swapaxes(1, 2)

    def step(weight: ndarray) -> tuple[ndarray, ndarray]:
        ascent = gradient + weight[:, None] * push
        change = (inverse @ ascent[..., None])[..., 0]
        return change, (ascent * change).sum(-1)

    decrement = step(barrier)[1]
    lowered = np.where(decrement < count * barrier, np.maximum(barrier / 8, _GAP / (4 * count)), barrier)
    return step(lowered)[0], lowered, decrement + count * barrier


def _maximised(dual: Dual, multipliers: ndarray, unit: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The dual's highest value `[B]`, to `_GAP` of `unit [B]`, and the last multipliers and uplink powers."""
    count, limits = multipliers.shape
    value, powers = dual.value(multipliers, None)
    best, enough = value.copy(), np.full(count, np.inf) if dual.most is None else dual.most
    barrier, length, change = np.full(count, 0.03 / limits), np.ones(count), np.zeros_like(multipliers)
    going = np.isfinite(value) & (value < enough) & (limits > 1 or dual.most is not None)
    moved = np.flatnonzero(going)
    for _ in range(_ROUNDS):
        if len(moved):
            change[moved], barrier[moved], gap = _newton_step(
                dual[moved], multipliers[moved], powers[moved], barrier[moved], unit[moved]
            )
            going[moved], length[moved] = gap > _GAP, np.minimum(1, 10 / np.maximum(abs(change[moved]).max(-1), 1))
        if not len(left := np.flatnonzero(going)):
            break
        trial = multipliers[left] * np.maximum(1 + length[left, None] * change[left], 0.05)
        trial = trial / trial.sum(-1, keepdims=True) if dual.most is None else trial
        found, balanced = dual[left].value(trial, powers[left])
        best[left] = np.maximum(best[left], found)
        gain = (found - value[left]) / unit[left] + barrier[left] * np.log(trial / multipliers[left]).sum(-1)
        moved = left[gain > 0]
        multipliers[moved], powers[moved], value[moved] = trial[gain > 0], balanced[gain > 0], found[gain > 0]
        length[left] /= 3
        going[left] = (best[left] < enough[left]) & ((gain > 0) | (length[left] > 1e-4))
        moved = moved[going[moved]]
    return best, multipliers, powers


def highest_level(dual: Dual) -> ndarray:
    """A level `[B]` in nats that no design's least rate over its weight exceeds."""
    equal = np.ones_like(dual.link.limits[..., 0]) / dual.link.limits.shape[1]
    return np.exp(-_maximised(dual, equal, np.ones(len(equal)))[0])


def least_power(dual: Dual) -> tuple[ndarray, ndarray]:
    """A total power `[B]` below which no design has the minimum rates, and its elasticity in them `[B]`.

    The power is infinite where it proves that the limits allow no such design, and zero where nothing is proven.
    """
    multipliers = np.zeros_like(dual.link.limits[..., 0])
    least, powers = dual.value(multipliers, None)
    loads, _, sensitivity = dual.derivatives(multipliers, powers)
    if len(left := np.flatnonzero((loads.max(-1) > 1) & (least > 0) & (least < dual.most))):
        start = multipliers[left] + 0.1 * least[left, None] / multipliers.shape[-1]
        found, multipliers, powers = _maximised(dual[left], start, least[left])
        least[left] = np.maximum(least[left], found)
        sensitivity[left] = dual[left].derivatives(multipliers, powers)[2]
    return np.where(least > dual.most, np.inf, np.maximum(least, 0)), sensitivity / np.maximum(least, 1e-300)
