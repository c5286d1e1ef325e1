"""A caller's design as a start."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.network.algebra import TINY, Complex
from unrolled.network.layer.quantization import noise_within, stream_signals
from unrolled.network.layer.view import observe
from unrolled.network.state import Analog, Setting, State, Streams, map_tensors
from unrolled.network.units import Frame, noise_floor
from unrolled.system import checks
from unrolled.system.arrays import identity
from unrolled.system.design import Design
from unrolled.system.devices import eigh
from unrolled.system.phases import project_phases

START_FLOOR_SIGNAL, START_FLOOR_NOISE = 1e-14, 1e-12
"""A start's Ω gets these shares of the mean signal and noise as a floor, which keeps Z in range and is not heard."""


def _matrices(value: Complex) -> Tensor:
    """Turn the network's `[rows, columns, R, S, 1, B]` into complex128 `[B, S, R, rows, columns]`."""
    return torch.complex(value.real.double(), value.imag.double())[..., 0, :].permute(4, 3, 2, 0, 1)


def _fitted(beams: Tensor, rf: Tensor) -> Tensor:
    """Return the matrix X `[..., N, chains]` with `beams X ≈ rf`, for N beams that are nearly orthogonal and √N long.

    They are so only to float32's precision, which is heard at a high SNR, so a second pass fits what the first left.
    An exact inverse would blow up the beams of almost no length that channels of low rank have.
    """
    first = beams.mH @ rf / beams.shape[-1]
    return first + beams.mH @ (rf - beams @ first) / beams.shape[-1]


def _with_low_floor(digital: Tensor, quantization: Tensor, capacity: Tensor) -> Tensor:
    """Return Ω `[B, S, R, N, N]` with a start's floor, and less a finished design's wherever that leaves a covariance.

    `finish` adds its floor again. A design of the network would otherwise have it twice, and could end below itself.
    """
    signal, noise = digital.abs().square().sum(-1), quantization.diagonal(dim1=-2, dim2=-1).real
    low = START_FLOOR_SIGNAL * signal.mean(-1) + START_FLOOR_NOISE * noise.mean(-1) + 1e-30
    usual = noise_floor(signal.movedim(-1, 0), noise.movedim(-1, 0), capacity)
    unit = identity(digital.shape[-2], digital)
    raised = (quantization + quantization.mH) / 2 + low[..., None, None] * unit
    lowered = raised - usual[..., None, None] * unit
    return torch.where(torch.linalg.cholesky_ex(lowered).info[..., None, None] == 0, lowered, raised)


def _streams(digital: Tensor, quantization: Tensor, cancellation: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return T and Z with `V = T Z`, `Ω = T T^H` and orthogonal rows in Z, so that Hadamard's bound is the true load.

    T is the Cholesky factor of Ω, rotated by the eigenvectors of the whitened signal's covariance.
    """
    root, failed = torch.linalg.cholesky_ex(quantization)
    if bad := (failed.bool() | ~root.isfinite().all(-1).all(-1)).flatten(1).any(1).nonzero()[:, 0].tolist():
        raise InputError(f"start is not finite, or its quantization is no covariance, in instances {checks.some(bad)}")

    def precoder(basis: Tensor) -> Tensor:
        columns = digital
        if cancellation is not None:
            errors = torch.linalg.solve(basis.conj(), cancellation.permute(0, 1, 4, 5, 2, 3).flatten(-2))
            columns = torch.cat([digital, errors.flatten(2, 3).mT.unflatten(2, digital.shape[2:4])], -1)
        return torch.linalg.solve(basis, columns)

    white = precoder(root)
    basis = root @ eigh(white @ white.mH)[1]
    return basis, precoder(basis)


@torch.no_grad()
def warm_state(setting: Setting, frame: Frame, start: Design) -> State:
    """Return the design `start` as a state, moved onto this problem's limits.

    It is sorted and scaled as the problem was, its phases are projected onto their grid and wiring, its noise is set to
    fill the fronthaul, and any RRH with too much power is scaled down.
    """
    signature, rrhs, users = setting.signature, frame.rrhs[:, 0, 0].T, frame.users[:, 0, 0, 0].T

    def sorted_by(order: Tensor, array: Tensor, axis: int) -> Tensor:
        return array.take_along_dim(
            order.reshape(len(order), *[1] * (axis - 1), -1, *[1] * (array.ndim - axis - 1)), axis
        )

    def own(array: Tensor, axes: int = 5) -> Tensor:
        array = checks.as_complex("start", array, rrhs.device)
        return sorted_by(rrhs, array if array.ndim == axes else array[:, None], 2)

    rf = own(start.rf)
    digital = sorted_by(users, own(start.digital).unflatten(-1, (signature.users, -1)), 4).flatten(-2)
    # `into` takes the start's chains to the network's, at a power limit of 1.
    into = torch.eye(rf.shape[-1], device=rf.device).to(rf.dtype)
    if frame.span:
        into = _fitted(_matrices(frame.span.rf) @ _matrices(frame.span.lift).mH, rf)
    elif frame.rf and not signature.given_rf:
        into = _matrices(frame.rf).mH @ rf / (1 if signature.subarray else signature.antennas)
    into = into * frame.power[:, 0, 0].T.rsqrt()[:, None, :, None, None]
    quantization, cancellation, order = own(start.quantization) @ into.mH, None, None
    if signature.multivariate:
        given = rf.new_zeros(*quantization.shape[:-1], signature.rrhs, rf.shape[-1])
        given = given if start.cancellation is None else sorted_by(rrhs, own(start.cancellation, 6), 4)
        # An RRH's place follows from how many it waits for.
        order = (
            given.ne(0).any(-1).any(-2).any(1).sum(-1) + torch.arange(signature.rrhs, device=rf.device) / signature.rrhs
        )
        given = given * (order[:, None, :, None, None, None] > order[:, None, None, None, :, None])
        cancellation = torch.einsum("bsrin,bsrnqp,bsqpj->bsriqj", into, given, quantization)
        order = order.T[:, None, None].to(setting.capacity.dtype)
    digital, capacity = into @ digital, setting.capacity[:, :, 0].permute(2, 1, 0).double()
    basis, precoder = _streams(digital, _with_low_floor(digital, into @ quantization, capacity), cancellation)

    def ours(array: Tensor) -> Complex:
        parts = Complex(array.real, array.resolve_conj().imag)
        return map_tensors(lambda x: x.permute(3, 4, 2, 1, 0)[..., None, :].to(setting.capacity.dtype), parts)

    stage = (
        setting.wired(ours(project_phases(rf, signature.phase_bits))) if frame.rf is None else ours(_matrices(frame.rf))
    )
    analog, columns = Analog.of(stage, setting), setting.served(ours(precoder))
    signal = stream_signals(columns)
    noise = noise_within(signal, signal.log1p(), setting.capacity, setting.pooled)
    streams = Streams(ours(basis.mH), columns, columns, noise, signal, order)
    # The damping in `analog.gram` would overstate the power behind a nearly singular F, and so weaken a feasible start.
    beams = stage @ streams.basis.H
    used = (beams @ columns).squared().sum((0, 1)) + (beams.squared() * noise).sum((0, 1)) + TINY
    streams = replace(streams, power=used).scaled(1 / setting.pooled(used).clamp_min(1))
    state = State(analog, streams, torch.zeros_like(stage.real), signal[:, :1])
    view = observe(setting, state)
    return replace(view.state, rates=view.now.rates)
