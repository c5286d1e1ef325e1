"""The weighted sum capacity of a downlink, which not even dirty-paper coding exceeds.

By uplink-downlink duality it is a saddle value (Yu and Lan, IEEE Trans. Signal Process. 55(6), 2007):

    min over λ  max over Q  Σ_k (w_k − w_k+1) ln det(I + N(λ)⁻¹ Σ_j≤k H_j Q_j H_jᴴ),

with the weights w in falling order, uplink covariances Q whose traces sum to 1, and multipliers λ that sum to 1 and
mix the power limits into the uplink's noise N. The function is concave in Q, so its tangent plane at any Q, taken at
its highest corner, is a bound for any λ. That excess over the function is the Frank-Wolfe gap.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from unrolled.system.arrays import adjoint
from unrolled.system.bounds.downlink import Downlink

_ROUNDS = 100
_GAP = 5e-4
_LEAST_SHARE = 1e-6
"""Of a covariance's eigenvalue or a multiplier in the largest, so that it can soon grow again."""
_ROUNDING = 1e-14
"""The error of the Gram matrix plus I, over its trace. The bound is raised by what that could hide."""
_MAX_SNR = 1e13
_MOMENTUM = 0.8
_MULTIPLIER_STEP = 0.4


def _eigh(matrices: ndarray) -> tuple[ndarray, ndarray]:
    return (matrices[..., 0].real, np.ones_like(matrices)) if matrices.shape[-1] == 1 else np.linalg.eigh(matrices)


def _composed(values: ndarray, vectors: ndarray) -> ndarray:
    return values[..., None] if values.shape[-1] == 1 else vectors * values[..., None, :] @ adjoint(vectors)


def _floored(logarithms: ndarray) -> ndarray:
    """Logarithms `[B, ...]` of shares that sum to 1 in each instance, and of which none is negligible."""
    axes = tuple(range(1, logarithms.ndim))
    logarithms = np.maximum(logarithms - logarithms.max(axes, keepdims=True), np.log(_LEAST_SHARE))
    return logarithms - np.log(np.exp(logarithms).sum(axes, keepdims=True))


def _uplink(white: ndarray, factors: ndarray, weights: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The uplink's weighted sum rate `[B]` in nats and its gradients, all as means over the subcarriers.

    Args:
        white: The whitened channels `[B, S, R·M, K·A]`.
        factors: Roots of the covariances `[B, S, K, A, A]`.
        weights: `[B, K·A]`, falling.

    Returns:
        Also the gradient in each covariance `[B, S, K, A, A]`, and what the rate loses per relative rise of each
        antenna's noise `[B, R·M]`.
    """
    users, antennas = factors.shape[2:4]
    by_user = white.reshape(*white.shape[:3], users, antennas).swapaxes(2, 3)
    sent = (by_user * factors if antennas == 1 else by_user @ factors).swapaxes(2, 3).reshape(white.shape)
    lower = np.linalg.cholesky(np.eye(users * antennas) + adjoint(sent) @ sent)
    rate = 2 * (weights[:, None] * np.log(lower.diagonal(0, -2, -1).real)).sum(-1).mean(1)
    # The inverse covariance of the first j streams and the noise is I less the outer products of j of these rows.
    filters = np.linalg.solve(lower, adjoint(sent))
    shared = np.sqrt(np.minimum(weights[:, :, None], weights[:, None]))[:, None]
    heard = (shared * (filters @ white)).reshape(*filters.shape[:3], users, antennas).swapaxes(2, 3)
    gradient = weights[:, None, ::antennas, None, None] * (adjoint(by_user) @ by_user) - adjoint(heard) @ heard
    return rate, gradient, (weights[:, None, None] @ abs(filters) ** 2)[:, :, 0].mean(1)


def sum_capacity(link: Downlink, weights: ndarray, known: ndarray) -> tuple[ndarray, ndarray]:
    """A bound `[B]` in nats on the mean over subcarriers of `Σ w r`, for `weights [B, K]`, and its slope `[B]`.

    With all limits times x, the bound plus `(x − 1) slope` holds. Q and λ follow their gradients by multiplicative
    steps with Nesterov's momentum. An instance stops within 0.05% of the saddle value, once that is proven to lie
    above its `known [B]` bound, or after 100 rounds. The bound is infinite where rounding could spoil it.
    """
    (count, subcarriers, rows), users = link.h.shape[:3], weights.shape[-1]
    antennas = rows // users
    order = np.argsort(-weights.repeat(antennas, -1), kind="stable")
    link = replace(link, h=np.take_along_axis(link.h, order[:, None, :, None, None], 2))
    weights = np.take_along_axis(weights.repeat(antennas, -1), order, 1)

    bound, slope, least = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    start = np.log(np.maximum(weights[:, None, ::antennas, None, None], 1e-300)) * np.eye(antennas)
    point = [start.repeat(subcarriers, 1), np.zeros(link.limits.shape[:2])]
    last, left = point, np.arange(count)
    for done in range(_ROUNDS):
        logarithms, vectors = _eigh(point[0])
        logarithms, log_multipliers = _floored(logarithms), _floored(point[1])
        multipliers = np.exp(log_multipliers)
        noise = link.noise(multipliers)
        white = link.whitened(noise)[0]
        snr = (abs(white) ** 2).sum((1, 2, 3))
        sound = snr < _MAX_SNR
        factors = vectors * np.sqrt(subcarriers * np.exp(logarithms))[..., None, :]
        rate, gradient, losses = _uplink(white * sound[:, None, None, None], factors, weights)

        gains, directions = _eigh(gradient)
        hidden = _ROUNDING * (rows + snr) * weights[:, 0]
        mean, steepest = np.maximum(losses.sum(-1), 1e-300), gains.max((1, 2, 3)) + hidden
        found = np.where(sound, rate + steepest - mean + hidden, np.inf)
        better = found < bound[left]
        bound[left[better]], slope[left[better]] = found[better], steepest[better]
        # The rate is convex in the multipliers, so their own tangent plane bounds the saddle value from below.
        loads = (link.limits @ (losses / noise)[..., None])[..., 0] / mean[:, None]
        least[left] = np.maximum(least[left], rate - mean * (loads.max(-1) - 1))
        going = sound & (least[left] < np.minimum((1 - _GAP) * bound[left], known[left]))
        if not going.any():
            break

        rises = np.log(np.maximum(gains / mean[:, None, None, None], 0.05))
        stepped = [
            _composed(logarithms, vectors) + _composed(rises, directions),
            log_multipliers + _MULTIPLIER_STEP * np.log(np.maximum(loads, 0.05)),
        ]
        momentum = min(done / (done + 3), _MOMENTUM)
        point = [(new + momentum * (new - old))[going] for new, old in zip(stepped, last, strict=True)]
        last, link, weights, left = [new[going] for new in stepped], link[going], weights[going], left[going]
    return bound, slope
