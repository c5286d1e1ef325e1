"""The quantization noise and the power that go with a precoder."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import power, starts
from unrolled.reference.surrogate import Point
from unrolled.reference.textbook.downlink import Downlink, Receivers, trace
from unrolled.reference.textbook.least_noise import least_noise
from unrolled.system import limits, metrics

SCALINGS = ("common", "per_rrh")
_PASSES = 2
"""Of the receivers and Ω in turn. More add about a percent at most."""
_LEAST_COST = 1e-5
"""Of noise in any direction, relative to all directions. Free ones would swallow the power."""
_SILENT = 1e-20
"""The share of its power that keeps Ω positive definite at an RRH that sends nothing."""


class Sent(NamedTuple):
    """A precoder Z `[B, S, R, n, K·D]`, and an Ω `[B, S, R, n, n]` that fits it to the fronthaul."""

    precoder: Tensor
    quantization: Tensor


def _used(link: Downlink, sent: Sent) -> Tensor:
    """The share `[B, S or 1, R]` that each RRH spends of its budget, or of an antenna's limit if that is more."""
    problem, limit = link.problem, link.problem.stacked().antenna_power
    used = power.limited(problem, metrics.squared(sent.precoder).sum((-1, -2)) + trace(sent.quantization)) / link.budget
    if limit is None:
        return used
    radiated = power.limited(problem, metrics.antenna_power(link.rf @ link.lift, *sent)).amax(-1)
    return used.maximum(radiated * power.budget(problem).sum(-1, keepdim=True) / limit)


def quantized(link: Downlink, precoder: Tensor, receivers: Receivers | None, scaling: str = "common") -> Sent:
    """At full power, with the Ω that adds least to the weighted MSE of `receivers`; without any, of least power."""
    capacity = link.problem.stacked().capacity
    if receivers is None or not link.quantizes:
        quantization = least_noise(precoder, capacity)
    else:
        identity = torch.eye(precoder.shape[-2], device=precoder.device)
        floor = receivers.power_cost[..., None] + _LEAST_COST * trace(receivers.noise_cost)
        root = torch.linalg.cholesky_ex(receivers.noise_cost / floor[..., None, None] + identity).L.mH
        back = torch.linalg.solve_triangular(root, identity.to(root.dtype), upper=True)
        quantization = back @ least_noise(root @ precoder, capacity) @ back.mH
    used = _used(link, Sent(precoder, quantization))
    used = used.amax(-1, keepdim=True) if scaling == "common" else used
    return Sent(*limits.scaled(precoder, quantization, 1 / torch.where(used > 1e-200, used, 1)))


def fitted(link: Downlink, precoder: Tensor, scaling: str = "common") -> Sent:
    """`precoder` at full power, with an Ω that suits the users' channels. `scaling` is one of `SCALINGS`."""
    sent = quantized(link, precoder, None, scaling)
    for _ in range(_PASSES if link.quantizes else 0):
        sent = quantized(link, precoder, link.receivers(*sent), scaling)
    return sent


def as_feasible_point(link: Downlink, sent: Sent, scaling: str = "common") -> Point:
    """In the problem's own units, with the floor on Ω, and at full power unless the objective wants less."""
    problem, rf, digital = link.problem, link.rf.expand(len(link.problem), -1, -1, -1, -1), link.lift @ sent.precoder
    quantization = limits.floored(digital, link.lift @ sent.quantization @ link.lift.mH)
    point = power.filled(problem, Point(rf, digital, quantization), together=scaling == "common")
    silent = torch.diag_embed((_SILENT * power.budget(problem)[..., None]).expand(-1, -1, -1, rf.shape[-1]))
    return starts.backed_off(problem, point._replace(quantization=point.quantization + silent))
