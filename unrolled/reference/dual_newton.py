"""Batched Newton's method for a smooth dual problem in a few positive multipliers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MAX_ITERATIONS = 80
_TOLERANCE = 1e-9


class Dual(NamedTuple):
    """The dual function at some multipliers, for P problems with J multipliers each."""

    value: Tensor  # [P], NaN where it could not be computed
    magnitude: Tensor  # [P], the size of the terms that cancel in `value`
    constraints: Tensor  # [P, J], its gradient
    curvature: Tensor  # [P, J, J], minus its Hessian in relative changes of the multipliers
    # If S samples with I multipliers each come first and share the last K: their rows of that matrix [P, S, I, I + K].
    # `curvature` then is the corner [P, K, K].
    samples: Tensor | None = None


def _solved(curvature: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
    """`(curvature + diag diagonal)⁻¹ right [..., J, X]`, differentiable in `right`."""
    with torch.no_grad():
        matrix = curvature + torch.diag_embed(diagonal)
        scale = matrix.diagonal(dim1=-2, dim2=-1).abs().rsqrt()[..., None]
        matrix = matrix * scale.mT * scale + 1e-13 * torch.eye(scale.shape[-2], device=scale.device)
    return scale * torch.linalg.solve_ex(matrix, scale * right).result


def newton_step(dual: Dual, multipliers: Tensor, barrier: Tensor) -> Tensor:
    """The relative change `[P, J]` that takes multiplier × slack to `barrier`; differentiable in the constraints."""
    product = -dual.constraints * multipliers
    # A violated constraint's tiny barrier must not hold its multiplier down.
    diagonal = torch.maximum(product, torch.where(barrier < 1e-6, barrier.minimum(1e-6 * multipliers), barrier))
    right = (barrier - product)[..., None]
    if dual.samples is None:
        return _solved(dual.curvature, diagonal, right)[..., 0]

    # Eliminating each sample's own multipliers keeps time linear in S.
    shared, shape = dual.curvature.shape[1], dual.samples.shape[1:3]
    own, cross = dual.samples.tensor_split([-shared], -1)
    sides = torch.cat([cross, right[:, :-shared].unflatten(1, shape)], -1)
    local = _solved(own, diagonal[:, :-shared].unflatten(1, shape), sides)
    pushed = (cross.mT @ local).sum(1)
    last = _solved(dual.curvature - pushed[..., :-1], diagonal[:, -shared:], right[:, -shared:] - pushed[..., -1:])
    return torch.cat([(local[..., -1:] - local[..., :-1] @ last[:, None]).flatten(1), last[..., 0]], 1)


@torch.no_grad()
def maximize(evaluate: Callable[[Tensor, Tensor], Dual], start: Tensor, barrier: Tensor) -> Tensor:
    """Maximise `value + Σ barrier · ln(multiplier)` from `start [P, J]`, with backtracking.

    `evaluate(rows, multipliers)` gives the dual of the problems `rows`; finished problems leave the batch.
    """
    result = start.clone()
    rows = torch.arange(len(start), device=start.device)
    accepted, change = start, torch.zeros_like(start)
    merit = torch.full_like(start[:, 0], -torch.inf)
    for _ in range(_MAX_ITERATIONS):
        trial = accepted * (1 + change).clamp(1e-3, 1e12)
        dual = evaluate(rows, trial)
        value = dual.value + (barrier * trial.log()).sum(1)
        better = value >= merit - 1e-14 * dual.magnitude
        step = newton_step(dual, trial, barrier).nan_to_num(0)
        accepted, merit = torch.where(better[:, None], trial, accepted), torch.where(better, value, merit)
        change = torch.where(better[:, None], step, change.clamp(-1e3, 1e12) / 4)

        gap = (dual.constraints * trial + barrier).abs()
        solved = better & ((dual.constraints < _TOLERANCE) & (gap < _TOLERANCE)).all(1)
        result[rows] = accepted
        going = ~(solved | (change.abs().amax(1) < 1e-9))
        if not going.all():
            rows, accepted, change, merit, barrier = (x[going] for x in (rows, accepted, change, merit, barrier))
            if not len(rows):
                break
    return result
