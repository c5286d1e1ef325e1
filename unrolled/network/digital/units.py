"""From a problem to the solver's own form, and from precoders to a design."""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.objectives import objective_of
from unrolled.network.digital.state import Instance
from unrolled.network.signature import Signature
from unrolled.network.units import MAX_SNR, circuit_power
from unrolled.system.design import Design
from unrolled.system.metrics import squared
from unrolled.system.problem import Problem, Stacked

MOST_RATE = 40.0
"""No stream reaches this rate in nats, so higher minimum rates are cut to it."""


def _bounds(given: Stacked, signature: Signature) -> Tensor:
    """`[B, L]`: the limits in the problem's unit, summed over their subcarriers. None exceeds what the others imply."""
    power = given.power[:, 0]
    antenna = torch.full_like(power, math.inf) if given.antenna_power is None else given.antenna_power[:, 0]
    power = torch.minimum(power, antenna * signature.antennas)
    whole = power.sum(1, keepdim=True)
    whole = whole if given.total_power is None else torch.minimum(whole, given.total_power)
    power, bands = torch.minimum(power, whole), limits.bands(signature)
    antenna = torch.minimum(power, antenna).repeat_interleave(signature.antennas, 1)
    levels = whole * bands, whole.repeat(1, bands), power.repeat(1, bands), antenna.repeat(1, bands)
    by_size = {level.shape[1]: level for level in (levels[:-1] if given.antenna_power is None else levels)}
    return torch.cat(list(by_size.values()), 1) * (signature.subcarriers / bands)


def _natural_unit(instance: Instance) -> Tensor:
    """`[B]`: the limit on a subcarrier's power, or what the objective will roughly use if that is less."""
    wanted = objective_of(instance.signature).wanted_power(instance)
    unit = torch.minimum(instance.bounds[:, 0] / instance.signature.subcarriers, wanted)
    return torch.where(unit > 0, unit, 1).detach()


def normalize(problem: Problem, signature: Signature) -> Instance:
    """The problem as an instance. A user whose SNR would exceed `MAX_SNR` is treated as having more noise."""
    given, count, objective = problem.stacked(), signature.subcarriers, objective_of(signature)
    bounds, noise, weights = _bounds(given, signature), given.noise[:, 0], given.weights[:, 0]
    first_unit = objective.first_unit(noise[:, 0], bounds[:, 0] / count).detach()
    h = given.h.conj().flatten(3).unflatten(2, (signature.users, -1))
    h = h * (first_unit[:, None] / noise).sqrt()[:, None, :, None, None]
    links = squared(h.detach()).unflatten(4, (signature.rrhs, -1)).sum((1, 3, 5)) / count
    serving = None if given.serving is None else given.serving[:, 0]
    minimum = 0 * weights if given.min_rates is None else given.min_rates[:, 0] * math.log(2)
    instance = Instance(
        signature=signature,
        h=h,
        serving=serving,
        gains=(links if serving is None else links * serving).sum(2),
        weights=weights / weights.mean(1, keepdim=True),
        minimum=minimum.clamp_max(MOST_RATE * signature.streams) * count,
        bounds=(bounds / first_unit[:, None]).clamp_max(1e100),
        circuit=circuit_power(problem) / first_unit,
        unit=first_unit,
    )
    instance = objective.prepared(instance)
    unit = _natural_unit(instance)
    factor = torch.minimum(MAX_SNR / links.sum(2), unit[:, None])
    return replace(
        instance,
        h=h * factor.sqrt()[:, None, :, None, None],
        gains=instance.gains * factor,
        bounds=(instance.bounds / unit[:, None]).clamp_max(MAX_SNR * count),
        circuit=instance.circuit / unit,
        unit=first_unit * unit,
    )


@cache
def _stage(antennas: int, subarray: bool) -> Tensor:
    """An analog stage `[M, M]` that loses nothing: the Fourier matrix, or I for sub-arrays of one antenna."""
    identity = torch.eye(antennas, dtype=torch.complex128)
    return identity if subarray else torch.fft.ifft(identity, norm="forward")


def as_design(problem: Problem, precoders: Tensor) -> Design:
    """The design with the `precoders [B, S, R, M, K·D]`.

    All instances and RRHs share one F and one Ω in memory, since writing them out takes longer than solving does.
    """
    digital = precoders if problem.subarray else torch.fft.fft(precoders, dim=-2, norm="forward").contiguous()
    digital, size = digital if problem.wideband else digital[:, 0], problem.antennas
    rf = _stage(size, problem.subarray).to(digital.device, copy=True).expand(len(digital), problem.rrhs, -1, -1)
    negligible = (_stage(size, True).to(digital.device) * 1e-100).expand(*digital.shape[:-2], -1, -1)
    design = Design(rf, digital, negligible)
    if problem.compression == "multivariate":
        design.cancellation = digital.new_zeros(()).expand(*digital.shape[:-1], problem.rrhs, size)
    return design


def as_precoders(problem: Problem, start: Design) -> Tensor:
    """`[B, S, R, M, K·D]`: what the antennas send of each stream in a `start`, on the problem's device."""
    precoders = torch.as_tensor(start.precoder).detach().to(problem.h.device, torch.complex128)
    return precoders if problem.wideband else precoders[:, None]
