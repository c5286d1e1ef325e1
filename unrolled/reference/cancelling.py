"""Multivariate compression inside the reference.

An iterate holds `metrics.forwarded` errors beside V in place of G. They count like beams, so all of `limits` applies.
"""

import torch
from torch import Tensor

from unrolled.system import limits
from unrolled.system.problem import Problem


def stream_count(problem: Problem) -> int:
    """K·D, the columns of V."""
    return problem.users * problem.streams


def _by_source(columns: Tensor, streams: int) -> Tensor:
    """The forwarded errors `[..., R, R·N, N]`: for each RRH, what all others send of its error."""
    return columns[..., streams:].flatten(-3, -2).unflatten(-1, (columns.shape[-3], -1)).transpose(-3, -2)


def _by_sender(errors: Tensor) -> Tensor:
    """The inverse of `_by_source`, as `[..., R, N, R, N]`."""
    return errors.transpose(-3, -2).unflatten(-3, (errors.shape[-3], -1))


def separated(problem: Problem, columns: Tensor, quantization: Tensor) -> tuple[Tensor, Tensor | None]:
    """V, and G if there are forwarded errors: the inverse of `metrics.columns`."""
    streams = stream_count(problem)
    if columns.shape[-1] == streams:
        return columns, None
    root = torch.linalg.cholesky_ex(quantization).L
    cancellation = torch.linalg.solve_triangular(root, _by_source(columns, streams), upper=False, left=False)
    return columns[..., :streams], _by_sender(cancellation)


def rebased(problem: Problem, columns: Tensor, root: Tensor, quantization: Tensor) -> Tensor:
    """The columns once errors with the `root [..., R, N, X]` have grown to the covariance `quantization`.

    The RRHs then cancel their best estimate of the old errors. That costs no more fronthaul; keeping G might.
    """
    streams = stream_count(problem)
    if columns.shape[-1] == streams:
        return columns
    turn = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(quantization).L, root, upper=False)
    return torch.cat([columns[..., :streams], _by_sender(_by_source(columns, streams) @ turn.mH).flatten(-2)], -1)


def floored(problem: Problem, columns: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The columns and Ω, with the floor on `Ω = root root^H`."""
    quantization = limits.floored(columns, root @ root.mH)
    return rebased(problem, columns, root, quantization), quantization


def block_diagonal(blocks: Tensor) -> Tensor:
    """`[..., R, N, N]` to `[..., RN, RN]`."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


def joint_covariance(problem: Problem, columns: Tensor, quantization: Tensor) -> Tensor:
    """The covariance `[..., RN, RN]` of what all RF chains send."""
    flat, streams = columns.flatten(-3, -2), stream_count(problem)
    covariance = flat @ flat.mH + block_diagonal(quantization)
    if flat.shape[-1] == streams:
        return covariance
    across = flat[..., streams:] @ block_diagonal(torch.linalg.cholesky_ex(quantization).L).mH
    return covariance + across + across.mH


@torch.no_grad()
def order(problem: Problem, columns: Tensor, harm: Tensor) -> Tensor:
    """The RRHs `[..., R]` from the last that is quantized to the first, so that all can go on cancelling what they do.

    Where that leaves a choice, an RRH whose error does more `harm [..., R]` is quantized sooner: more can cancel it.
    """
    key = harm.argsort(dim=-1, descending=True, stable=True).argsort(-1) / problem.rrhs
    if columns.shape[-1] > stream_count(problem):
        waits = (_by_sender(_by_source(columns, stream_count(problem))) != 0).any(-1).any(-2).double()
        for _ in range(problem.rrhs.bit_length()):
            waits = (waits + waits @ waits).sign()
        key = key + waits.sum(-1)
    if problem.pooled:
        # The samples share each RRH's multipliers, so they need one order.
        key = key.mean(1, keepdim=True).expand_as(key)
    return key.argsort(-1, descending=True)


def arranged(array: Tensor, places: Tensor | None, axis: int = 2) -> Tensor:
    """`array [B, S or 1, ...]` with the RRHs `places [B, S, R]` along `axis`; as it is for None."""
    if places is None:
        return array
    index = places.reshape(*places.shape, *[1] * (array.ndim - 3)).movedim(2, axis)
    return array.take_along_dim(index, axis)
