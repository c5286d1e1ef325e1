"""The beams: the MMSE receivers of the dual uplink, in which each stream sends its power q through its combiner.

With the streams' channels `g_j = u_j^H h` and the multipliers' noise N, beam k is `(N + Σ_j q_j g_j^H g_j)⁻¹ g_k^H` on
the antennas that may serve it. Every stationary design has beams of this form (Björnson, Bengtsson and Ottersten,
2014).
"""

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.state import TINY, Downlink, Instance, Point, Reception
from unrolled.system.metrics import squared

_RIDGE = 1e-15
"""This share of its diagonal is added to a matrix, so that it has an inverse where the noise is lost in rounding."""


def _inverse(gram: Tensor) -> Tensor:
    """`(I + gram)⁻¹` for a positive semidefinite `gram [..., m, m]`."""
    ridge = 1 + _RIDGE * gram.diagonal(0, -2, -1).real.detach()
    return torch.linalg.inv_ex(gram + torch.diag_embed(ridge))[0]


def _receivers(streams: Tensor) -> tuple[Tensor, Tensor]:
    """The MMSE receivers `[..., t, n]` and the MSEs `[..., n]` of `streams [..., n, t]` in noise of the power 1."""
    if streams.shape[-1] >= streams.shape[-2]:
        inverse = _inverse(streams @ streams.mH)
        return streams.mH @ inverse, inverse.diagonal(0, -2, -1).real
    receivers = _inverse(streams.mH @ streams) @ streams.mH
    return receivers, 1 - (streams * receivers.mT).real.sum(-1)


def _serving_sets(serving: Tensor) -> tuple[Tensor, Tensor]:
    """Each instance's distinct serving sets `[B, G, R]`, with repeats at the end, and each user's number `[B, K]`."""
    first = (serving[:, :, None] == serving[:, None]).all(-1).int().argmax(-1)
    leads = first == torch.arange(first.shape[1], device=first.device)
    leaders = (~leads).int().argsort(dim=1, stable=True)[:, : int(leads.sum(1).max())]
    return serving.take_along_dim(leaders[..., None], 1), (leads.cumsum(1) - 1).gather(1, first)


def _receivers_by_set(instance: Instance, serving: Tensor, streams: Tensor) -> tuple[Tensor, Tensor]:
    """Return the MMSE receivers `[B, S, T, n]` on each stream's `serving` RRHs, and the MSEs `[B, S, j, k]`.

    Users with the same serving set share one linear system.
    """
    signature, (sets, numbers) = instance.signature, _serving_sets(serving)
    rrhs = (~sets).int().argsort(dim=-1, stable=True)[..., : max(1, int(sets.sum(-1).max()))]
    offsets = torch.arange(signature.antennas, device=rrhs.device)
    antennas = (rrhs[..., None] * signature.antennas + offsets).flatten(2)
    present = sets.gather(-1, rrhs).repeat_interleave(signature.antennas, -1)
    local = streams[:, :, None].take_along_dim(antennas[:, None, :, None], -1) * present[:, None, :, None]
    receivers, errors = _receivers(local)
    numbers = instance.by_stream(numbers)[:, :, None]
    own = receivers.take_along_dim(numbers[:, :, None], 2)[:, :, 0]
    places = antennas.mT.take_along_dim(numbers[:, 0], -1)[:, None].expand_as(own)
    return torch.zeros_like(streams.mT).scatter(2, places, own), errors.mT.take_along_dim(numbers, -1)


def measure(instance: Instance, point: Point, beams: Tensor, error: Tensor) -> Reception:
    """Scale each of the `beams [B, S, T, n]` to the power 1, and compute its gains in the downlink and the uplink."""
    noise, power = limits.uplink_noise(instance.signature, point.multipliers), squared(beams).sum(2, keepdim=True)
    sends = power > TINY
    beams = beams * (sends * torch.where(sends, power, 1).rsqrt())
    heard = (instance.h.flatten(2, 3) @ beams).unflatten(2, instance.h.shape[2:4])
    gains = squared(point.combiners.mH @ heard).flatten(2, 3)
    own = gains.diagonal(0, 2, 3)
    cross, radiated = gains - torch.diag_embed(own), squared(beams).unflatten(2, (noise.shape[2], -1)).sum(3)
    price = torch.where(sends[:, :, 0], limits.mean_over_beams(radiated, noise), 1)
    disturbance = price + (point.uplink[..., None] * cross).sum(2)
    return Reception(beams, heard, own + TINY, cross, radiated, price, disturbance, error)


def receive(instance: Instance, point: Point) -> Reception:
    """Compute the beams of a point, which are the dual uplink's MMSE receivers, and their gains."""
    noise = limits.uplink_noise(instance.signature, point.multipliers)
    whitening = noise.rsqrt().repeat_interleave(instance.h.shape[-1] // noise.shape[-1], -1)
    streams = (point.combiners.mH @ instance.h).flatten(2, 3) * point.uplink.sqrt()[..., None] * whitening[:, :, None]
    if instance.serving is not None:
        receivers, error = _receivers_by_set(instance, instance.serving, streams)
    else:
        receivers, error = _receivers(streams)
        error = error[..., None]
    return measure(instance, point, receivers * whitening[..., None], error)


def transmit(reception: Reception, powers: Tensor) -> Downlink:
    """The downlink at the `powers [B, S, n]`, behind the combiners for which the beams were made."""
    return Downlink(reception.own * powers, 1 + (reception.cross * powers[:, :, None]).sum(-1))
