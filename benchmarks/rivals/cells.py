"""WMMSE with Nesterov's momentum for coordinated cells, batched in NumPy.

H `[B, K, R, A, M]` is the channel from each of R cells to each of K users. The users are numbered cell by cell, and
each gets D streams from its own cell alone, so the precoders are V `[B, R, M, K·D / R]`. Noise and power limits are 1.
"""

import numpy as np

from benchmarks.algebra import adjoint, log2det

_NEWTON_STEPS = 60


def home_cells(H: np.ndarray) -> np.ndarray:
    """Return the cell `[K]` that serves each user."""
    users, cells = H.shape[1:3]
    return np.arange(users) * cells // users


def _receivers(H: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted MMSE receivers Z⁻¹ S `[B, K, A, D]`, and the weights I + Sᴴ Z⁻¹ S `[B, K, D, D]`.

    S holds the gains of a user's own streams, and Z is the covariance of its interference and noise.
    """
    (count, users, cells, user_antennas, _), user = H.shape, np.arange(H.shape[1])
    by_cell = H.swapaxes(1, 2).reshape(count, cells, users * user_antennas, -1) @ V
    gains = by_cell.swapaxes(1, 2).reshape(count, users, user_antennas, users, -1)
    own = np.einsum("bkakd->bkad", gains).copy()
    gains[:, user, :, user] = 0
    others = gains.reshape(count, users, user_antennas, -1)
    weighted = np.linalg.solve(others @ adjoint(others) + np.eye(user_antennas), own)
    return weighted, np.eye(own.shape[-1]) + adjoint(own) @ weighted


def _within_limits(V: np.ndarray) -> np.ndarray:
    """Return V with each cell scaled down to its power limit, where it exceeds that."""
    return V / np.maximum(np.linalg.norm(V, axis=(2, 3), keepdims=True), 1)


def sum_rate(H: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the sum rate `[B]` in bit/s/Hz, within the power limits. A user's rate is log₂ det of its weight."""
    return log2det(_receivers(H, _within_limits(V))[1]).sum(1)


def _multipliers(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each cell's least μ `[B, R, 1]` at which the power Σ_m size_m / (value_m + μ)² is at most 1.

    Newton's method runs on one over the root of the power, which is nearly linear in μ, and starts below the solution.
    """
    least = 1e-12 * values[..., -1:] + 1e-100
    mu = np.maximum(least, (np.sqrt(sizes) - values).max(-1, keepdims=True))
    for _ in range(_NEWTON_STEPS):
        powers = sizes / (values + mu) ** 2
        used = powers.sum(-1, keepdims=True) + 1e-200
        if (used < 1 + 1e-5).all():
            break
        slope = (powers / (values + mu)).sum(-1, keepdims=True) + 1e-200
        mu = np.maximum(least, mu + (np.sqrt(used) - 1) * used / slope)
    return mu


def _step(H: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the next precoders: in each cell (Σ_k Hᴴ U W Uᴴ H + μ)⁻¹ Hᴴ U W, by one eigendecomposition."""
    (count, users, cells, _, antennas), (weighted, weights) = H.shape, _receivers(H, V)

    def side_by_side(blocks: np.ndarray) -> np.ndarray:
        return blocks.swapaxes(2, 3).reshape(count, cells, antennas, -1)

    matched = adjoint(H.swapaxes(1, 2)) @ weighted[:, None]
    curvature = side_by_side(matched @ np.linalg.inv(weights)[:, None]) @ adjoint(side_by_side(matched))
    values, basis = np.linalg.eigh(curvature)
    own = np.einsum("brrumd->brumd", matched.reshape(count, cells, cells, users // cells, antennas, -1))
    right, values = adjoint(basis) @ side_by_side(own), np.maximum(values, 0)
    mu = _multipliers(values, (abs(right) ** 2).sum(-1))
    return _within_limits(basis @ (right / (values + mu)[..., None]))


def _start(H: np.ndarray, streams: int) -> np.ndarray:
    """Return beams of equal power and the highest ratio of signal to leakage and noise, on each user's eigenmodes."""
    count, users, cells, _, antennas = H.shape
    direct = H[:, np.arange(users), home_cells(H)]
    modes = np.linalg.eigh(direct @ adjoint(direct))[1][..., -streams:]
    combined = (adjoint(modes)[:, :, None] @ H).swapaxes(1, 2).reshape(count, cells, -1, antennas)
    own = np.einsum("brrum->brum", combined.reshape(count, cells, cells, -1, antennas))
    beams = own.shape[2]
    V = np.linalg.solve(adjoint(combined) @ combined + beams * np.eye(antennas), adjoint(own))
    return V / np.linalg.norm(V, axis=2, keepdims=True) / beams**0.5


def wmmse(H: np.ndarray, streams: int, rounds: int) -> np.ndarray:
    """Return V after so many rounds, with D `streams` for each user."""
    V = before = _start(H, streams)
    for n in range(1, rounds + 1):
        momentum = max(n - 2, 0) / (n + 1)
        V, before = _step(H, V + momentum * (V - before)), V
    return V
