"""The users' combiners, and the rotation that keeps a user's streams from hearing each other."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital.state import TINY, Downlink, Instance, Memory, Reception
from unrolled.system.metrics import squared

JACOBI_SWEEPS = 3
"""The sweeps of Jacobi's method for a matrix of more than two rows. One sweep is exact for two."""


def root(values: Tensor) -> Tensor:
    """The square root, with no gradient where that would be infinite."""
    return torch.where(values > 0, values, 1).sqrt() * (values > 0)


def diagonalize(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The unitary E `[..., m, m]` nearest to I that makes `E^H matrix E` diagonal, and that diagonal `[..., m]`.

    Unlike a library's eigenvectors, those of Jacobi's method follow the matrix smoothly, which momentum needs.
    """
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    basis = identity
    pairs = [(row, column) for column in range(size) for row in range(column)]
    for i, j in pairs * (JACOBI_SWEEPS if size > 2 else 1):
        first, second = matrix[..., i, i].real, matrix[..., j, j].real
        unit = 1 / (first.abs() + second.abs() + TINY).detach()
        gap, off = (first - second) * unit / 2, matrix[..., i, j] * unit
        tangent = off * torch.where(gap < 0, -1, 1) / (gap.abs() + (gap**2 + squared(off) + 1e-24).sqrt())
        cosine, turn = (1 + squared(tangent)).rsqrt(), identity.clone()
        turn[..., i, i], turn[..., j, j] = cosine, cosine
        turn[..., i, j], turn[..., j, i] = -tangent * cosine, tangent.conj() * cosine
        matrix, basis = turn.mH @ matrix @ turn, basis @ turn
    return basis, matrix.diagonal(0, -2, -1).real


def unit_columns(matrix: Tensor) -> Tensor:
    """Each column of `matrix [..., A, D]` over its norm. A column of zeros stays."""
    norms = squared(matrix).sum(-2, keepdim=True)
    return matrix * (torch.where(norms > TINY, norms, 1).rsqrt() * (norms > TINY))


def strongest_modes(instance: Instance) -> Tensor:
    """`[B, S, K, A, D]`: each user's D strongest eigenmodes, of the channel from the RRHs that serve it."""
    served = instance.h
    if instance.serving is not None:
        served = served * instance.serving.repeat_interleave(instance.signature.antennas, -1)[:, None, :, None]
    basis, gains = diagonalize(served @ served.mH)
    order = gains.argsort(dim=-1, descending=True, stable=True)[..., : instance.signature.streams]
    return basis.take_along_dim(order[..., None, :], -1)


def listen(reception: Reception, powers: Tensor) -> tuple[Downlink, Tensor, Tensor]:
    """Return the downlink behind new MMSE combiners, the combiners `[B, S, K, A, D]`, and rotations `[..., D, D]`.

    Rotating a user's streams leaves its log-determinant rate and all interference as they are. The rotation that makes
    their matrix of SINRs diagonal lets their own rates add up to it.
    """
    users, antennas = reception.heard.shape[2:4]
    heard = (reception.heard * root(powers)[:, :, None, None]).unflatten(-1, (users, -1))
    own = heard.diagonal(0, 2, 4).movedim(-1, 2)
    others = (heard * (1 - torch.eye(users, device=heard.device))[:, None, :, None]).flatten(-2)
    combiners = torch.linalg.solve_ex(others @ others.mH + torch.eye(antennas, device=heard.device), own)[0]
    rotation = diagonalize(own.mH @ combiners)[0]
    combiners = unit_columns(combiners @ rotation)
    gains = squared(combiners.mH @ own @ rotation)
    signal = gains.diagonal(0, -2, -1)
    interference = 1 + squared(combiners.mH @ others).sum(-1) + (gains - torch.diag_embed(signal)).sum(-1)
    return Downlink(signal.flatten(2), interference.flatten(2)), combiners, rotation


def behind(reception: Reception, combiners: Tensor) -> Reception:
    """`reception` with the gains of the other users' beams behind new `combiners`."""
    users, streams = combiners.shape[2], combiners.shape[4]
    others = (1 - torch.eye(users, device=combiners.device)).repeat_interleave(streams, 1)[:, None]
    return replace(reception, cross=(squared(combiners.mH @ reception.heard) * others).flatten(2, 3))


def pushed(combiners: Tensor, memory: Memory, score: Tensor) -> tuple[Tensor, Memory]:
    """The combiners with Nesterov's momentum, without which interference aligns slowly, and the next round's memory.

    The momentum starts anew where the `score [B]` has fallen.
    """
    age = memory.age * (score >= memory.score)
    momentum = ((age - 1).relu() / (age + 2))[:, None, None, None, None]
    ahead = unit_columns(combiners + momentum * (combiners - unit_columns(memory.combiners)))
    return ahead, replace(memory, combiners=combiners, age=age + 1, score=score)
