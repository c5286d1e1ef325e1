"""Zero forcing and WMMSE for one digital transmitter, batched in NumPy and in the precision of the channel.

Here y = H x, H is `[B, K·A, M]`, and the noise is 1. Every precoder has the form W = Hᴴ X, so all work is on X and on
the Gram matrix G = H Hᴴ, which are `[B, K·A, K·A]`. The steps leave the power free, and scale the noise by ‖W‖² / P.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.algebra import adjoint, diagonal

Start = Callable[[np.ndarray, float], np.ndarray]
"""Gives X from G and the power limit."""


def water_filling(gains: np.ndarray, power: float) -> np.ndarray:
    """Return the powers max(μ − 1 / gain, 0) along the last axis, at the level μ at which they add up to `power`."""
    floors = 1 / np.maximum(gains, 1e-20)
    counts = np.arange(1, gains.shape[-1] + 1, dtype=gains.dtype)
    level = ((power + np.sort(floors).cumsum(-1)) / counts).min(-1, keepdims=True)
    return np.maximum(level - floors, 0)


def regularised(gram: np.ndarray, power: float) -> np.ndarray:
    """Return X = (G + K / P)⁻¹ with water-filling. Every user keeps a little power, so that WMMSE can revive it."""
    users = gram.shape[-1]
    x = np.linalg.inv(gram + np.eye(users, dtype=gram.dtype) * (users / power))
    gains = gram @ x
    norms = np.einsum("bij,bij->bj", x.conj(), gains).real
    powers = water_filling(abs(diagonal(gains)) ** 2 / norms, power) + 1e-3 * power / users
    return x * np.sqrt(powers / norms)[:, None]


def _greedy_instance(gram: np.ndarray, power: float, antennas: int) -> np.ndarray:
    x, chosen, reached = np.zeros_like(gram), list[int](), 0.0
    while len(chosen) < min(len(gram), antennas):
        sets = np.array([[*chosen, user] for user in range(len(gram)) if user not in chosen])
        inverses = np.linalg.inv(gram[sets[:, :, None], sets[:, None]])
        gains = 1 / diagonal(inverses).real
        powers = water_filling(gains, power)
        rates = np.log2(1 + powers * gains).sum(1)
        best = rates.argmax()
        if rates[best] <= reached:
            break
        chosen, reached = list(sets[best]), rates[best]
        x[np.ix_(chosen, chosen)] = inverses[best] * np.sqrt(powers[best] * gains[best])
    return x


def greedy(gram: np.ndarray, power: float, antennas: int) -> np.ndarray:
    """Return X for zero forcing with water-filling, adding the best user for as long as the sum rate grows."""
    return np.stack([_greedy_instance(instance, power, antennas) for instance in gram])


def _scalar_step(gram: np.ndarray, gains: np.ndarray, noise: np.ndarray, power: float) -> np.ndarray:
    """Return the next X for single-antenna users, from the gains G X and the scaled noise `[B, 1, 1]`.

    With the MMSE receivers u, their weights w and D = diag(w |u|²), it solves (D G + tr D / P) X = diag(w u).
    """
    identity = np.eye(gram.shape[-1], dtype=gram.dtype)
    total, own = (abs(gains) ** 2).sum(2) + noise[:, 0], diagonal(gains)
    receiver, weight = own / total, total / (total - abs(own) ** 2)
    curvature = (weight * abs(receiver) ** 2)[..., None]
    matrix = curvature * gram + curvature.sum(1)[:, None] / power * identity
    return np.linalg.solve(matrix, (weight * receiver)[:, None] * identity)


def _block_step(gram: np.ndarray, gains: np.ndarray, noise: np.ndarray, power: float, antennas: int) -> np.ndarray:
    """Return the same for users with several `antennas`, where D has a block U W Uᴴ for each user."""
    size = gram.shape[-1]
    identity = np.eye(size, dtype=gram.dtype)

    def by_user(matrices: np.ndarray) -> np.ndarray:
        return matrices.reshape(len(matrices), -1, antennas, size)

    rows, small_identity = by_user(gains), identity[:antennas, :antennas]
    own = np.einsum("bkakd->bkad", rows.reshape(*rows.shape[:3], -1, antennas))
    receiver = np.linalg.solve(rows @ adjoint(rows) + noise[:, None] * small_identity, own)
    weighted = receiver @ np.linalg.inv(small_identity - adjoint(receiver) @ own)
    curvature = weighted @ adjoint(receiver)
    trace = diagonal(curvature).sum((1, 2)).real[:, None, None]
    matrix = (curvature @ by_user(gram)).reshape(gram.shape) + trace / power * identity
    return np.linalg.solve(matrix, (weighted @ by_user(identity[None])).reshape(gram.shape))


def wmmse(H: np.ndarray, user_antennas: int, power: float, steps: int, start: Start = regularised) -> np.ndarray:
    """Return W `[B, M, K·A]` after so many steps. The start takes each eigenmode of a user for a user of its own."""
    if user_antennas > 1:
        users = H.reshape(len(H), -1, user_antennas, H.shape[-1])
        H = (adjoint(np.linalg.eigh(users @ adjoint(users))[1]) @ users).reshape(H.shape)
    gram = H @ adjoint(H)

    def gains_and_noise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gains = gram @ x
        return gains, np.einsum("bij,bij->b", x.conj(), gains).real[:, None, None] / power

    x = start(gram, power)
    gains, noise = gains_and_noise(x)
    for _ in range(steps):
        if user_antennas == 1:
            x = _scalar_step(gram, gains, noise, power)
        else:
            x = _block_step(gram, gains, noise, power, user_antennas)
        gains, noise = gains_and_noise(x)
    return adjoint(H) @ (x / np.sqrt(noise))
