"""Moving a digital stage onto its fronthaul and power limits."""

import math

import torch
from torch import Tensor

from unrolled.system import metrics

QUANTIZATION_FLOOR = 1e-10
"""Ω's least eigenvalue relative to the signal. The best Ω is often singular, which no one could score or build."""
MAX_BITS_PER_CHAIN = 36
"""More bit/s/Hz than this per RF chain changes nothing above the floor, so infinite capacity acts as this."""


def usable_capacity(capacity: Tensor, rf_chains: int) -> Tensor:
    """A finite capacity in nats from one in bit/s/Hz."""
    return capacity.clamp_max(MAX_BITS_PER_CHAIN * rf_chains) * math.log(2)


def floored(digital: Tensor, quantization: Tensor) -> Tensor:
    """Hermitian Ω `[..., R, N, N]` raised by the floor, which can only lower the fronthaul load."""
    level = metrics.sent_covariance(digital, quantization).diagonal(dim1=-2, dim2=-1).real.mean(-1)
    identity = torch.eye(quantization.shape[-1], device=quantization.device)
    return (quantization + quantization.mH) / 2 + QUANTIZATION_FLOOR * level[..., None, None] * identity


def scaled(digital: Tensor, quantization: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """V and Ω with each RRH's power times `factor [..., R]`; the fronthaul load stays."""
    return digital * factor.sqrt()[..., None, None], quantization * factor[..., None, None]


def fill_fronthaul(digital: Tensor, quantization: Tensor, capacity: Tensor) -> Tensor:
    """Ω scaled until each fronthaul carries `capacity [..., R]` bit/s/Hz. An RRH that sends nothing keeps its Ω."""
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(quantization), digital, upper=False)
    ratios = torch.linalg.svdvals(white).square()
    silent = ratios[..., :1] < 1e-200
    ratios = torch.where(silent, 1, ratios).clamp_min(1e-300).log()
    nats = usable_capacity(capacity, digital.shape[-2])[..., None]
    # The load is convex in the log of the factor, so Newton's method from this overloaded side never overshoots.
    shift = nats + (-(-nats).expm1()).log() - ratios[..., :1]
    for _ in range(12):
        load = torch.logaddexp(ratios + shift, ratios.new_zeros(())).sum(-1, keepdim=True)
        shift = shift - (load - nats) / (ratios + shift).sigmoid().sum(-1, keepdim=True)
    return quantization * torch.where(silent, 0, -shift).clamp_min(-200).exp()[..., None]
