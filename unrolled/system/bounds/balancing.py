"""The dual uplink of single-antenna users at a fixed noise: its MMSE receivers, and the powers that balance it.

Receivers and powers alternate, as in Schubert and Boche, IEEE Trans. Veh. Technol. 53(1), 2004.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from unrolled.system.arrays import adjoint

PRECISION = 1e-9
"""The relative error in the rates at which they count as balanced."""
_ROUNDS = 40
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Receivers:
    """Each user's MMSE receiver, by what it lets through. The sources are the K users and then the noise at n antennas.

    Attributes:
        sinr: `[B, K]`, linear.
        leaks: `[B, K, K + n]`, the amplitude of each source in a user's disturbance. A row has the norm 1.
        basis: `[B, 1 or K, K + n, K]`, orthonormal: the mixes of sources that no receiver can produce.
    """

    sinr: ndarray
    leaks: ndarray
    basis: ndarray


def receivers(white: ndarray, served: ndarray | None, powers: ndarray) -> Receivers:
    """The receivers for the whitened channels `white [B, n, K]` and the uplink `powers [B, K]`.

    User k's receiver hears only the antennas where `served [B, K, n]` is true. A QR factorisation of the channels under
    an identity keeps twice the digits of the Gram matrix, which nearly parallel users need.
    """
    users = powers.shape[-1]
    heard = (white * np.sqrt(powers)[:, None])[:, None]
    heard = heard if served is None else heard * served[..., None]
    identity = np.broadcast_to(np.eye(users), (*heard.shape[:2], users, users))
    basis, upper = np.linalg.qr(np.concatenate([identity, heard], -2))
    # The inverse is also the top of the basis, but has more digits in its small entries.
    inverse = np.linalg.inv(upper)
    if served is None:
        leaks = (basis @ adjoint(inverse))[:, 0].swapaxes(1, 2)
    else:
        leaks = (basis @ inverse.diagonal(0, 1, 2).swapaxes(1, 2).conj()[..., None])[..., 0]
    error = leaks.diagonal(0, 1, 2).real
    leaks = leaks * (1 - np.eye(*leaks.shape[1:]))
    # The squared leaks sum to MSE (1 − MSE), which gives a small SINR without a difference.
    disturbance = np.maximum((abs(leaks) ** 2).sum(-1), 1e-300)
    return Receivers(disturbance / error**2, leaks / np.sqrt(disturbance)[..., None], basis)


def targets(rates: ndarray) -> tuple[ndarray, ndarray]:
    """The logarithm of the SINR that gives `rates` in nats, and its derivative in the logarithm of the rates."""
    share = -np.expm1(-rates)
    return rates + np.log(share), rates / share


def coupling(shares: ndarray) -> ndarray:
    """`∂ ln SINR / ∂ ln q` `[B, K, K]`, from the `shares [B, K, K]` that the users have in each one's disturbance."""
    return (1 + 1e-14) * np.eye(shares.shape[-1]) - shares


def _normalised(logarithms: ndarray) -> tuple[ndarray, ndarray]:
    """The shares of `exp(logarithms)` in their sum over the last axis, and that sum's logarithm."""
    top = logarithms.max(-1, keepdims=True)
    values = np.exp(logarithms - top)
    total = values.sum(-1, keepdims=True)
    return values / total, (top + np.log(total))[..., 0]


def _best_powers(
    found: Receivers, powers: ndarray, level: ndarray, rates: ndarray, budget: ndarray
) -> tuple[ndarray, ndarray]:
    """The powers and the level of `balanced` for fixed receivers.

    That is a geometric program. Each of Newton's steps solves it with tangent planes in place of its constraints.
    """
    users, shares = powers.shape[-1], abs(found.leaks) ** 2
    shares = np.concatenate([shares[..., :users], shares[..., users:].sum(-1, keepdims=True)], -1)
    log_shares, rise = np.log(np.maximum(shares, 1e-300)), np.zeros((len(powers), users + 1))
    log_sinr, log_powers, log_level = np.log(found.sinr), np.log(powers / budget[:, None]), np.log(level)
    for _ in range(_NEWTON_STEPS):
        shares, disturbance = _normalised(log_shares + rise[:, None])
        wanted, slopes = targets(rates * np.exp(log_level)[:, None])
        missing = wanted - (log_sinr + rise[:, :-1] - disturbance)
        steps = np.linalg.solve(coupling(shares[..., :-1]), np.stack([missing, slopes], -1))
        portions, used = _normalised(log_powers + rise[:, :-1])
        costs = (portions[..., None] * steps).sum(1)
        change = np.minimum(-(used + costs[:, 0]) / costs[:, 1], -log_level)
        step = steps[..., 0] + change[:, None] * steps[..., 1]
        rise[:, :-1] += step
        log_level = np.maximum(log_level + change, -300)
        if abs(step).max() < 1e-3:
            break
    portions, used = _normalised(log_powers + rise[:, :-1])
    used = np.where(log_level < 0, 0, np.clip(used, -300, 0))
    return np.maximum(portions, 1e-100) * (budget * np.exp(used))[:, None], np.exp(log_level)


def balanced(
    white: ndarray, served: ndarray | None, rates: ndarray, budget: ndarray, start: ndarray
) -> tuple[ndarray, ndarray]:
    """The least uplink powers `[B, K]` that give all users the largest common share, up to 1, of their `rates`.

    Args:
        white, served: As for `receivers`.
        rates: `[B, K]` in nats, above zero.
        budget: `[B]`, the limit on the sum of the powers.
        start: The powers to start from.

    Returns:
        Also the highest share of its rate that any user has at those powers `[B]`. It is exact even if the rounds run
        out before the powers are balanced.
    """
    powers, highest, level, left = start.copy(), np.zeros(len(start)), np.ones(len(start)), np.arange(len(start))
    for done in range(_ROUNDS + 1):
        found = receivers(white[left], None if served is None else served[left], powers[left])
        shares = np.log1p(found.sinr) / rates[left]
        highest[left] = shares.max(-1)
        going = (abs(shares / level[left, None] - 1).max(-1) > PRECISION) | (done == 0)
        if done == _ROUNDS or not going.any():
            break
        guess = level[left] if done else np.minimum(highest, 1)
        better, reached = _best_powers(found, powers[left], guess, rates[left], budget[left])
        left = left[going]
        powers[left], level[left] = better[going], reached[going]
    return powers, highest
