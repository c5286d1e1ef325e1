"""Uplink training through the analog stage, and MMSE channel estimation (section IV-A of the paper)."""

import math
from typing import Any

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.system.devices import hermitian_pinv
from unrolled.system.draws import Seed, Stream, gaussian, generator


def estimator(
    covariance: Tensor, rf: Tensor, pilot_noise: Tensor | float, contamination: Tensor | None = None
) -> Tensor:
    """The MMSE matrix W `[B, K, R, M, N]` for a despread pilot `F^H (h + n)`.

    Args:
        covariance: `[B, K, R, M, M]`.
        rf: `[B, R, M, N]`.
        pilot_noise: The variance of n, `σ_U² / (L p_k)`, broadcast against `covariance`. Zero is allowed: this form
            inverts `F^H R F + pilot_noise F^H F`, where the paper's divides by σ_U².
        contamination: The covariance `[B, K, R, M, M]` of what other users on the same pilot add to n.
    """
    rf = rf.unsqueeze(-4)
    cross = covariance @ rf
    received = rf.mH @ (cross if contamination is None else cross + contamination @ rf)
    return cross @ hermitian_pinv(received + pilot_noise * (rf.mH @ rf), 1e-12)


def _error_covariance(
    covariance: Tensor, rf: Tensor, pilot_noise: Tensor, matrix: Tensor, contamination: Tensor | None
) -> Tensor:
    rf = rf.unsqueeze(-4)
    # This form of R − W F^H R stays positive semidefinite when the error is as small as the rounding.
    residual = torch.eye(covariance.shape[-1], device=rf.device) - matrix @ rf.mH
    error = residual @ covariance @ residual.mH + pilot_noise * (matrix @ rf.mH) @ (rf @ matrix.mH)
    if contamination is not None:
        error = error + (matrix @ rf.mH) @ contamination @ (rf @ matrix.mH)
    return (error + error.mH) / 2


def _first_on_pilot(pilots: Any, batch: int, users: int, device: torch.device) -> Tensor:
    """For each user, the first user with the same pilot `[B, K]`."""
    if pilots is None:
        return torch.arange(users, device=device).expand(batch, users)
    if tuple(shape := checks.as_array("pilots", pilots).shape) not in ((users,), (batch, users)):
        raise InputError(f"pilots has shape {list(shape)}; give each of the {users} users a number, as [K] or [B, K]")
    numbers = checks.per_item("pilots", pilots, batch, users, "user", device).expand(batch, users)
    if not ((numbers >= 0) & (numbers % 1 == 0)).all():
        raise InputError("pilots holds a value that is no whole number from 0; give each user its pilot's number")
    return (numbers[:, :, None] == numbers[:, None]).int().argmax(-1)


def estimate_channels(
    h: Any,
    covariance: Any,
    rf: Any = None,
    *,
    uplink_noise: float = 1.0,
    pilot_power: Any = 1.0,
    pilot_length: int | None = None,
    pilots: Any = None,
    seed: Seed = 0,
) -> tuple[Tensor, Tensor]:
    """Simulate uplink pilots and return the MMSE estimate of `h` and its error covariance.

    Args:
        h: True channels `[B, (S,) K, R, M]`.
        covariance: Their covariances `[B, K, R, M, M]`.
        rf: The analog stage `[B, R, M, N]` that the pilots pass through; None for fully digital RRHs.
        uplink_noise: σ_U² per antenna; may be zero.
        pilot_power: p_k, a scalar or one per user.
        pilot_length: L, at least the number of different pilots, and by default that number.
        pilots: Each user's pilot as a whole number, `[K]` or `[B, K]`. Users with the same number share a pilot and
            contaminate each other's estimates. Different pilots are orthogonal, and by default all are different.
        seed: Seeds the uplink noise.

    Returns:
        The `h` and `error` of a `Problem` with this `rf`: `[B, (S,) K, R, M]` and `[B, (S,) K, R, M, M]`.
    """
    h = checks.as_array("h", h)
    if rf is None and h.ndim in (4, 5):
        rf = torch.eye(h.shape[-1]).expand(len(h), h.shape[-2], -1, -1)
    rf = checks.as_array("rf", [] if rf is None else rf)
    if h.ndim not in (4, 5) or rf.ndim != 4:
        raise InputError("give h the shape [B, (S,) K, R, M] and rf the shape [B, R, M, N]")
    batch, (users, rrhs, antennas) = len(h), h.shape[-3:]
    checks.check_shape("covariance", covariance, (batch, users, rrhs, antennas, antennas), "[B, K, R, M, M]")
    checks.check_shape("rf", rf, (batch, rrhs, antennas, rf.shape[-1]), "[B, R, M, N]")
    h = checks.as_complex("h", h)
    covariance, rf = checks.as_complex("covariance", covariance, h.device), checks.as_complex("rf", rf, h.device)
    checks.check_covariance("covariance", covariance)
    first, own = _first_on_pilot(pilots, batch, users, h.device), torch.arange(users, device=h.device)
    different = int((first == own).sum(-1).max())
    length = checks.whole_number("pilot_length", different if pilot_length is None else pilot_length, different, 2**30)
    power = checks.per_item("pilot_power", pilot_power, batch, users, "user", h.device)
    checks.check_positive("pilot_power", power)
    if not 0 <= uplink_noise < math.inf:
        raise InputError(f"uplink_noise is {uplink_noise}; set it to a finite value of zero or more")

    variance = (uplink_noise / (length * power))[..., None, None, None]
    samples = (h if h.ndim == 5 else h[:, None]).movedim(1, -1)
    noise, contamination = gaussian(generator(seed, Stream.UPLINK), *samples.shape).to(h.device), None
    if (first != own).any():
        # Despreading user k's pilot leaves user i's channel with the power p_i / p_k, and the same noise for both.
        others = (first[:, :, None] == first[:, None]) & (own[:, None] != own)
        ratios = power[..., None, :] / power[..., None]
        contamination = torch.einsum("bki,birmn->bkrmn", (others * ratios).to(h.dtype), covariance)
        samples = samples + torch.einsum("bki,birms->bkrms", (others * ratios.sqrt()).to(h.dtype), samples)
        noise = noise.take_along_dim(first[..., None, None, None], 1)
    matrix = estimator(covariance, rf, variance, contamination)
    error = _error_covariance(covariance, rf, variance, matrix, contamination)
    noisy = samples + variance.sqrt() * noise
    estimate = (matrix @ (rf[:, None].mH @ noisy)).movedim(-1, 1)
    if h.ndim == 4:
        return estimate[:, 0], error
    return estimate, error[:, None].expand(*h.shape, antennas)
