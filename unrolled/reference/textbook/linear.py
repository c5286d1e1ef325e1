"""The precoders in closed form. Each is Z `[B, S, R, n, K·D]` for a `Downlink`, and takes each stream for a user."""

import torch
from torch import Tensor

from unrolled.reference.stages import divided
from unrolled.reference.textbook.downlink import Downlink
from unrolled.system import metrics

_KEPT_ALIVE = 1e-3
"""The share of the power that all streams get beside water-filling. WMMSE never revives a silent one."""


def _root(value: Tensor) -> Tensor:
    """The square root, which is zero and has no gradient at zero."""
    return torch.where(value > 0, value.clamp_min(1e-200).sqrt(), 0)


def _unit(beams: Tensor, axes: tuple[int, ...]) -> Tensor:
    return divided(beams, _root(metrics.squared(beams).sum(axes, keepdim=True)))


def _shared_locally(link: Downlink, directions: Tensor) -> Tensor:
    """Each RRH shares its power among its streams as weight times the root of the channel's gain."""
    claims = _root(metrics.squared(link.stream_channel).sum(-2, keepdim=True)) * link.mask
    claims = claims * link.stream_weights[:, :, None, None]
    return _unit(directions, (-2,)) * _root(link.budget[..., None, None] * divided(claims, claims.sum(-1, True)))


def mrt(link: Downlink) -> Tensor:
    """Maximum-ratio transmission: `z_kr ∝ g_kr`."""
    return _shared_locally(link, link.stream_channel)


def local_mmse(link: Downlink) -> Tensor:
    """`z_kr ∝ (p_r Σ_i (g_ir g_ir^H + E_ir) + I)⁻¹ g_kr`, where p_r is RRH r's power over the streams it carries."""
    channel, active = link.stream_channel, (link.stream_weights > 0)[:, :, None, None]
    covariance = (channel * active) @ channel.mH
    if link.error is not None:
        covariance = covariance + (link.error * active.movedim(-1, 2)[..., None]).sum(2)
    each = link.budget[..., None, None] / (link.mask & active).sum(-1, keepdim=True).clamp_min(1)
    identity = torch.eye(channel.shape[-2], device=channel.device)
    return _shared_locally(link, torch.linalg.solve_ex(each * covariance + identity, channel).result)


def regularised_inverse(link: Downlink, chosen: Tensor | None = None) -> Tensor:
    """`G (G^H G + J I)⁻¹` over the J streams that have weight, or those of them that are `chosen [B, S, K·D]`."""
    active = link.stream_weights > 0 if chosen is None else chosen & (link.stream_weights > 0)
    channel, count = link.stream_channel * active[:, :, None, None], active.sum(-1).clamp_min(1)
    target = torch.diag_embed(active.to(channel.dtype))
    return link.regularised(channel, channel, channel / count[..., None, None, None], target)


def rzf(link: Downlink) -> Tensor:
    """Regularised zero forcing across the RRHs, with the streams' powers in the ratio of their weights."""
    return _unit(regularised_inverse(link), (2, 3)) * _root(link.stream_weights)[:, :, None, None]


def water_filled(link: Downlink, beams: Tensor) -> Tensor:
    """The directions of `beams`, with the powers of weighted water-filling as if they did not interfere."""
    directions, weights = _unit(beams, (2, 3)), link.stream_weights / link.stream_weights.sum(-1, keepdim=True)
    floors = 1 / metrics.squared((link.stream_channel.conj() * directions).sum((2, 3))).clamp_min(1e-100)
    order = (floors / weights).argsort(-1)
    floor_sums, weight_sums = (x.expand_as(floors).gather(-1, order).cumsum(-1) for x in (floors, weights))
    level = ((1 + floor_sums) / weight_sums).amin(-1, keepdim=True)
    return directions * _root((level * weights - floors).clamp_min(0) + _KEPT_ALIVE * weights)[:, :, None, None]
