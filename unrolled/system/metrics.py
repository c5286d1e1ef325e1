"""Rates, power and fronthaul load (section II and III of the paper). Leading axes `...` broadcast."""

import math

import torch
from torch import Tensor


def squared(value: Tensor) -> Tensor:
    """|value|², with a gradient at zero."""
    return value.real.square() + value.imag.square()


def effective_channel(h: Tensor, rf: Tensor) -> Tensor:
    """`g = F^H h` `[..., K, R, N]` from `h [..., K, R, M]` and `rf [..., R, M, N]`."""
    return (h.transpose(-3, -2) @ rf.conj()).transpose(-3, -2)


def effective_error(error: Tensor | None, rf: Tensor) -> Tensor | None:
    """`F^H E F` `[..., K, R, N, N]` from `error [..., K, R, M, M]`."""
    return None if error is None else rf.unsqueeze(-4).mH @ error @ rf.unsqueeze(-4)


def forwarded(cancellation: Tensor, quantization: Tensor) -> Tensor:
    """`G_rq Ω_q^½` side by side `[..., R, N, R·N]`. For power and fronthaul, these columns count like beams."""
    factor, failed = torch.linalg.cholesky_ex(quantization)
    factor = torch.where(failed[..., None, None] > 0, 0, factor)
    return torch.einsum("...rnqp,...qpo->...rnqo", cancellation, factor).flatten(-2)


def columns(digital: Tensor, quantization: Tensor, cancellation: Tensor | None) -> Tensor:
    """All that an RRH quantizes, as V and then the `forwarded` errors. The functions below take it for V."""
    return digital if cancellation is None else torch.cat([digital, forwarded(cancellation, quantization)], -1)


def sent_covariance(digital: Tensor, quantization: Tensor) -> Tensor:
    """`Σ = V V^H + Ω` `[..., R, N, N]`, the covariance at the RF chains."""
    return digital @ digital.mH + quantization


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
    users = noise.shape[-1]
    gains = (channel.flatten(-2).conj() @ digital.flatten(-3, -2)).unflatten(-2, (users, -1))
    signal = gains.unflatten(-1, (users, -1)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    others = gains * (1 - torch.eye(users, device=gains.device)).repeat_interleave(signal.shape[-1], 1)[:, None]
    heard = channel.conj()
    if cancellation is not None:
        heard = heard + (heard.flatten(-2) @ cancellation.flatten(-2).flatten(-3, -2)).reshape(heard.shape)
    spread = (heard.transpose(-3, -2) @ quantization).transpose(-3, -2)
    spread, heard = (x.flatten(-2).unflatten(-2, (users, -1)) for x in (spread, heard))
    if error is not None:
        sent = sent_covariance(columns(digital, quantization, cancellation), quantization)
        noise = noise + (error * sent.mT.unsqueeze(-4)).real.sum((-3, -2, -1)).clamp_min(0)
    identity = torch.eye(signal.shape[-2], device=gains.device)
    return signal, others @ others.mH + spread @ heard.mH + noise[..., None, None] * identity


def solved(disturbance: Tensor, signal: Tensor) -> Tensor:
    """`disturbance⁻¹ signal` `[..., A, D]`."""
    return signal / disturbance.real if signal.shape[-2] == 1 else torch.linalg.solve_ex(disturbance, signal).result


def user_rates(signal: Tensor, disturbance: Tensor) -> Tensor:
    """Each user's log-determinant rate `[..., K]` in bit/s/Hz, from the results of `reception`."""
    return stream_rates(signal.mH @ solved(disturbance, signal))


def stream_rates(ratios: Tensor) -> Tensor:
    """`log2 det(I + ratios)` `[...]`: the total rate of streams whose matrix of SINRs is `ratios [..., D, D]`."""
    return total_rate(stream_sinr(ratios))


def stream_sinr(ratios: Tensor) -> Tensor:
    """Each stream's SINR `[..., D]` after MMSE with successive cancellation, which decodes the last stream first."""
    found = [ratios[..., :1, :1].real.clamp_min(0)]
    # Elimination on I + ratios that never adds the I keeps the digits of a small rate.
    for _ in range(ratios.shape[-1] - 1):
        ratios = ratios[..., 1:, 1:] - ratios[..., 1:, :1] * ratios[..., :1, 1:] / (1 + found[-1])
        found.append(ratios[..., :1, :1].real.clamp_min(0))
    return torch.cat(found, -1)[..., 0, :]


def total_rate(sinr: Tensor) -> Tensor:
    """`Σ log2(1 + SINR)` `[...]` in bit/s/Hz over the streams `[..., D]`."""
    return sinr.log1p().sum(-1) / math.log(2)


def combiners(signal: Tensor, disturbance: Tensor) -> Tensor:
    """Each user's MMSE combiner U `[..., K, A, D]`; `U^H y` estimates its symbols."""
    return solved(disturbance + signal @ signal.mH, signal)


def fair_value(objective: str, mean_rates: Tensor, weights: Tensor) -> Tensor:
    """A fair objective `[...]` of the users' rates `[..., K]`. A user without weight does not count."""
    counts = weights > 0
    if objective == "max_min":
        return torch.where(counts, mean_rates / torch.where(counts, weights, 1), math.inf).amin(-1)
    starved = (counts & (mean_rates <= 0)).any(-1)
    logarithms = torch.where(mean_rates > 0, mean_rates, 1).log()
    return torch.where(starved, 0, ((weights * logarithms).sum(-1) / weights.sum(-1)).exp())


def rates(signal: Tensor, disturbance: Tensor) -> Tensor:
    """The rate in bit/s/Hz of one stream with this amplitude and disturbance power, elementwise."""
    return torch.log1p(squared(signal) / disturbance) / math.log(2)


def mmse_terms(signal: Tensor, disturbance: Tensor) -> tuple[Tensor, Tensor]:
    """The MMSE receiver u and the weight w̃ = 1 / MSE, elementwise."""
    total = squared(signal) + disturbance
    return signal / total, total / disturbance


def transmit_power(rf: Tensor, digital: Tensor, quantization: Tensor) -> Tensor:
    """`tr(F Σ F^H)` `[..., R]`."""
    return ((rf.mH @ rf) * sent_covariance(digital, quantization).mT).real.sum((-1, -2))


def fronthaul_load(digital: Tensor, quantization: Tensor) -> Tensor:
    """`log2 det Σ − log2 det Ω` `[..., R]` in bit/s/Hz; infinite where Ω is not positive definite."""
    identity = torch.eye(quantization.shape[-1], dtype=quantization.dtype, device=quantization.device)
    factor, failed = torch.linalg.cholesky_ex(quantization)
    factor = torch.where(failed[..., None, None] > 0, identity, factor)
    # Whitening first keeps the result accurate when Ω is nearly singular.
    white = torch.linalg.solve_triangular(factor, digital, upper=False)
    load = torch.linalg.slogdet(identity + white @ white.mH).logabsdet / math.log(2)
    return torch.where(failed > 0, math.inf, load)


def energy_efficiency(sum_rate: Tensor, total_transmit_power: Tensor, circuit_power: Tensor | float) -> Tensor:
    """Weighted sum rate per unit of consumed power, elementwise."""
    return sum_rate / (total_transmit_power + circuit_power)
