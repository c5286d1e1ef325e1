"""The quantization noise and the power that go with a precoder."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import starts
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


def _at_full_power(digital: Tensor, quantization: Tensor, used: Tensor, scaling: str) -> tuple[Tensor, Tensor]:
    """`used [B, S, R]` is the share of each limit that is spent now."""
    used = used.amax(-1, keepdim=True) if scaling == "common" else used
    return limits.scaled(digital, quantization, 1 / torch.where(used > 1e-200, used, 1))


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
    used = (metrics.squared(precoder).sum((-1, -2)) + trace(quantization)) / link.budget
    return Sent(*_at_full_power(precoder, quantization, used, scaling))


def fitted(link: Downlink, precoder: Tensor, scaling: str = "common") -> Sent:
    """`precoder` at full power, with an Ω that suits the users' channels. `scaling` is one of `SCALINGS`."""
    sent = quantized(link, precoder, None, scaling)
    for _ in range(_PASSES if link.quantizes else 0):
        sent = quantized(link, precoder, link.receivers(*sent), scaling)
    return sent


def as_feasible_point(link: Downlink, sent: Sent, scaling: str = "common") -> Point:
    """In the problem's own units, with the floor on Ω, and at full power or the most efficient one."""
    problem, rf, power = link.problem, link.rf, link.problem.stacked().power
    digital = link.lift @ sent.precoder
    quantization = limits.floored(digital, link.lift @ sent.quantization @ link.lift.mH)
    used = metrics.transmit_power(rf, digital, quantization) / power
    digital, quantization = _at_full_power(digital, quantization, used, scaling)
    quantization = quantization + torch.diag_embed((_SILENT * power[..., None]).expand(-1, -1, -1, rf.shape[-1]))
    return starts.backed_off(problem, Point(rf.expand(len(problem), -1, -1, -1, -1), digital, quantization))
