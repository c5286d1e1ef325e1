"""Rates, power and fronthaul load (section II and III of the paper). Leading axes `...` broadcast.

Those that `evaluate` calls also take NumPy arrays in place of all their tensors; `arrays.py` says why.
"""

import math

import torch
from torch import Tensor

from unrolled.system import arrays
from unrolled.system.arrays import adjoint, at_least, identity, library, reshaped

_ROUNDING = 1e-12
"""How far below zero an eigenvalue of a singular Ω may lie, relative to its largest entry."""


def squared(value: Tensor) -> Tensor:
    """|value|², with a gradient at zero."""
    return value.real.square() + value.imag.square()


def effective_channel(h: Tensor, rf: Tensor) -> Tensor:
    """`g = F^H h` `[..., K, R, N]` from `h [..., K, R, M]` and `rf [..., R, M, N]`."""
    return (h.swapaxes(-3, -2) @ rf.conj()).swapaxes(-3, -2)


def effective_error(error: Tensor | None, rf: Tensor) -> Tensor | None:
    """`F^H E F` `[..., K, R, N, N]` from `error [..., K, R, M, M]`."""
    return None if error is None else adjoint(rf)[..., None, :, :, :] @ error @ rf[..., None, :, :, :]


def root(quantization: Tensor) -> tuple[Tensor, Tensor]:
    """`Ω^½` `[..., N, N]`, also of a singular Ω, and where Ω is no covariance `[...]`. There the root is zero."""
    factor, failed = arrays.cholesky(quantization)
    if not failed.any():
        return factor, failed
    lift = failed * (_ROUNDING * quantization.detach().abs().amax((-1, -2)) + 1e-300)
    factor, failed = arrays.cholesky(quantization + lift[..., None, None] * identity(factor.shape[-1], factor))
    return torch.where(failed[..., None, None], 0, factor), failed


def forwarded(cancellation: Tensor, quantization: Tensor) -> Tensor:
    """`G_rq Ω_q^½` side by side `[..., R, N, R·N]`. For power and fronthaul, these columns count like beams."""
    blocks = library(cancellation).einsum("...rnqp,...qpo->...rnqo", cancellation, root(quantization)[0])
    return reshaped(blocks, 2, math.prod(blocks.shape[-2:]))


def columns(digital: Tensor, quantization: Tensor, cancellation: Tensor | None) -> Tensor:
    """All that an RRH quantizes, as V and then the `forwarded` errors. The functions below take it for V."""
    if cancellation is None:
        return digital
    return library(digital).concatenate([digital, forwarded(cancellation, quantization)], -1)


def sent_covariance(digital: Tensor, quantization: Tensor) -> Tensor:
    """`Σ = V V^H + Ω` `[..., R, N, N]`, the covariance at the RF chains."""
    return digital @ adjoint(digital) + quantization


def reception(
    channel: Tensor,
    error: Tensor | None,
    digital: Tensor,
    quantization: Tensor,
    cancellation: Tensor | None,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """Each user's signal `[..., K, A, D]` and the covariance `[..., K, A, A]` of all else that it receives.

    Args:
        channel: The effective one `[..., K·A, R, N]`.
        error: The effective one `[..., K, R, N, N]`.
        noise: `[..., K]`.
    """
    users, (rows, rrhs, chains), beams = noise.shape[-1], channel.shape[-3:], digital.shape[-1]
    antennas, width = rows // users, rrhs * chains
    heard = reshaped(channel.conj(), 2, width)
    gains = reshaped(heard @ reshaped(digital, 3, width, beams), 2, users, antennas, users, beams // users)
    signal = gains.diagonal(0, -4, -2).swapaxes(-1, -2).swapaxes(-2, -3)
    others = reshaped(gains * (1 - identity(users, gains))[:, None, :, None], 2, beams)
    if cancellation is not None:
        heard = heard + heard @ reshaped(cancellation, 4, width, width)
    spread = (reshaped(heard, 1, rrhs, chains).swapaxes(-3, -2) @ quantization).swapaxes(-3, -2)
    quantized = reshaped(spread, 3, users, antennas, width) @ adjoint(reshaped(heard, 2, users, antennas, width))
    if error is not None:
        sent = sent_covariance(columns(digital, quantization, cancellation), quantization)
        noise = noise + at_least((error * sent.swapaxes(-1, -2)[..., None, :, :, :]).real.sum((-3, -2, -1)), 0)
    return signal, others @ adjoint(others) + quantized + noise[..., None, None] * identity(antennas, gains)


def solved(disturbance: Tensor, signal: Tensor) -> Tensor:
    """`disturbance⁻¹ signal` `[..., A, D]`."""
    return signal / disturbance.real if signal.shape[-2] == 1 else arrays.solve(disturbance, signal)


def user_rates(signal: Tensor, disturbance: Tensor) -> Tensor:
    """Each user's log-determinant rate `[..., K]` in bit/s/Hz, from the results of `reception`."""
    return stream_rates(adjoint(signal) @ solved(disturbance, signal))


def stream_rates(ratios: Tensor) -> Tensor:
    """`log2 det(I + ratios)` `[...]`: the total rate of streams whose matrix of SINRs is `ratios [..., D, D]`."""
    return total_rate(stream_sinr(ratios))


def stream_sinr(ratios: Tensor) -> Tensor:
    """Each stream's SINR `[..., D]` after MMSE with successive cancellation, which decodes the last stream first."""
    found = [at_least(ratios[..., :1, :1].real, 0)]
    # Elimination on I + ratios that never adds the I keeps the digits of a small rate.
    for _ in range(ratios.shape[-1] - 1):
        ratios = ratios[..., 1:, 1:] - ratios[..., 1:, :1] * ratios[..., :1, 1:] / (1 + found[-1])
        found.append(at_least(ratios[..., :1, :1].real, 0))
    return library(ratios).concatenate(found, -1)[..., 0, :]


def total_rate(sinr: Tensor) -> Tensor:
    """`Σ log2(1 + SINR)` `[...]` in bit/s/Hz over the streams `[..., D]`."""
    return library(sinr).log1p(sinr).sum(-1) / math.log(2)


def combiners(signal: Tensor, disturbance: Tensor) -> Tensor:
    """Each user's MMSE combiner U `[..., K, A, D]`; `U^H y` estimates its symbols."""
    return solved(disturbance + signal @ adjoint(signal), signal)


def fair_value(objective: str, mean_rates: Tensor, weights: Tensor) -> Tensor:
    """A fair objective `[...]` of the users' rates `[..., K]`. A user without weight does not count."""
    counts, xp = weights > 0, library(weights)
    if objective == "max_min":
        return xp.amin(xp.where(counts, mean_rates / xp.where(counts, weights, 1), math.inf), -1)
    starved = (counts & (mean_rates <= 0)).any(-1)
    logarithms = xp.log(xp.where(mean_rates > 0, mean_rates, 1))
    return xp.where(starved, 0, xp.exp((weights * logarithms).sum(-1) / weights.sum(-1)))


def rate_share(mean_rates: Tensor, min_rates: Tensor) -> Tensor:
    """The least of the users' rates `[..., K]` over their minimums `[...]`; infinite where no user has one."""
    return fair_value("max_min", mean_rates, min_rates)


def rates(signal: Tensor, disturbance: Tensor) -> Tensor:
    """The rate in bit/s/Hz of one stream with this amplitude and disturbance power, elementwise."""
    return torch.log1p(squared(signal) / disturbance) / math.log(2)


def mmse_terms(signal: Tensor, disturbance: Tensor) -> tuple[Tensor, Tensor]:
    """The MMSE receiver u and the weight w̃ = 1 / MSE, elementwise."""
    total = squared(signal) + disturbance
    return signal / total, total / disturbance


def transmit_power(rf: Tensor, digital: Tensor, quantization: Tensor) -> Tensor:
    """`tr(F Σ F^H)` `[..., R]`."""
    return ((adjoint(rf) @ rf) * sent_covariance(digital, quantization).swapaxes(-1, -2)).real.sum((-1, -2))


def antenna_power(rf: Tensor, digital: Tensor, quantization: Tensor) -> Tensor:
    """The diagonal of `F Σ F^H` `[..., R, M]`."""
    return ((rf @ sent_covariance(digital, quantization)) * rf.conj()).real.sum(-1)


def fronthaul_load(digital: Tensor, quantization: Tensor) -> Tensor:
    """`log2 det Σ − log2 det Ω` `[..., R]` in bit/s/Hz; infinite where Ω is not positive definite."""
    factor, failed = arrays.cholesky(quantization)
    # Whitening first keeps the result accurate when Ω is nearly singular.
    white, xp = arrays.solve(factor, digital, lower=True), library(digital)
    load = xp.linalg.slogdet(identity(white.shape[-2], white) + white @ adjoint(white))[1] / math.log(2)
    # Beside a negligible Ω, rounding loses the identity, and a V of low rank then leaves no determinant.
    return xp.where(failed | (load == -math.inf), math.inf, load)


def energy_efficiency(sum_rate: Tensor, total_transmit_power: Tensor, circuit_power: Tensor | float) -> Tensor:
    """Weighted sum rate per unit of consumed power, elementwise."""
    return sum_rate / (total_transmit_power + circuit_power)
