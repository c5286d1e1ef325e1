"""The quantization noise of least power that a fronthaul can carry."""

import torch
from torch import Tensor

from unrolled.system import limits
from unrolled.system.devices import eigh

_RIDGE = 1e-13
"""Added to each eigenvalue of the signal, relative to their sum. At zero, the noise would have no derivative."""
_NEWTON_STEPS, _LOAD_TOLERANCE = 60, 1e-5


def _newton_step(powers: Tensor, nats: Tensor, log_level: Tensor) -> tuple[Tensor, Tensor]:
    """The next `log λ`, and the relative excess of the load `Σ 2 asinh √(s / 4λ)` at this one."""
    ratio = (powers * (-log_level).exp()).sqrt() / 2
    excess = 2 * ratio.asinh().sum(-1, keepdim=True) - nats
    return log_level + excess / (ratio * (1 + ratio.square()).rsqrt()).sum(-1, keepdim=True), excess / nats


def _level(powers: Tensor, nats: Tensor) -> Tensor:
    """The multiplier λ `[..., 1]` at which signals of `powers [..., N]` take `nats [..., 1]`."""
    with torch.no_grad():
        # Both guesses overload the fronthaul. The load is convex in log λ, so Newton's method never overshoots.
        strongest = powers.amax(-1, keepdim=True).log() - nats - 2 * (-(-nats).expm1()).log()
        log_level = strongest.maximum(powers.log().mean(-1, keepdim=True) - nats / powers.shape[-1])
        for _ in range(_NEWTON_STEPS):
            log_level, excess = _newton_step(powers, nats, log_level)
            if excess.max() < _LOAD_TOLERANCE:
                break
    # A step from the solution has the solution's derivative.
    return _newton_step(powers, nats, log_level)[0].exp()


def least_noise(precoder: Tensor, capacity: Tensor) -> Tensor:
    """The Ω `[..., R, N, N]` of least trace on which `precoder [..., R, N, J]` takes `capacity [..., R]` bit/s/Hz.

    Ω has the eigenvectors of `V V^H`, and for each eigenvalue s the root of `ω (ω + s) = λ s`. It is zero for an
    infinite capacity or a silent RRH, so it still needs `limits.floored`.
    """
    chains, limited = precoder.shape[-2], capacity.isfinite()
    if not limited.any():
        return precoder.new_zeros(()).expand(*precoder.shape[:-1], chains)
    signal = precoder @ precoder.mH
    total = signal.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    signal = signal / total.clamp_min(1e-100)
    # The gradient of eigh is infinite at equal eigenvalues. That of a function of the matrix is not.
    basis = eigh(signal.detach())[1]
    turned = basis.mH @ signal @ basis
    powers = turned.diagonal(dim1=-2, dim2=-1).real.clamp_min(0) + _RIDGE
    level = _level(powers, limits.usable_capacity(capacity, min(precoder.shape[-2:]))[..., None])
    noise = 2 * level / (1 + (1 + 4 * level / powers).sqrt())
    quantization = torch.diag_embed(noise).to(turned.dtype)
    if turned.requires_grad:
        mean_noise, mean_power = ((x[..., None] + x[..., None, :]).detach() / 2 for x in (noise, powers))
        divided_difference = (level.detach()[..., None] - mean_noise) / (2 * mean_noise + mean_power)
        apart = 1 - torch.eye(chains, device=precoder.device)
        quantization = quantization + apart * divided_difference * (turned - turned.detach())
    return basis @ quantization @ basis.mH * (total * limited[..., None, None])
