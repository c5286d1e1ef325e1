"""The analog stage that a precoder is given when it has none of its own."""

import torch
from torch import Tensor

from unrolled.reference import stages
from unrolled.system.phases import invertible_stage, project_phases
from unrolled.system.problem import Problem

_RIDGE = 1e-9
"""Added to `F^H F`, relative to the antennas, so that F may have low rank."""


def spans_everything(problem: Problem) -> bool:
    """Whether `stage_for` gives an invertible F, behind which each RRH is fully digital."""
    return not problem.rf_given and stages.can_span_all(problem)


def stage_for(problem: Problem, columns: Tensor) -> Tensor:
    """F `[B or 1, R, M, N]`: the problem's own, or else one that carries much of `columns [B, R, M, L]`."""
    chains, wired = problem.rf_chains, problem.wiring()
    if problem.rf is not None:
        return problem.rf
    if spans_everything(problem):
        return invertible_stage(wired, problem.phase_bits).expand(1, problem.rrhs, -1, -1)
    if problem.mask is not None:
        rf = stages.masked_phases(columns, wired)
    elif problem.subarray:
        rf = stages.subarray_phases(columns, wired)
    elif chains > columns.shape[-1]:
        rf = stages.paired_phases(columns, chains)
    else:
        rf = stages.principal_phases(columns, chains)
    return project_phases(rf, problem.phase_bits, wired)


def described(problem: Problem) -> str:
    """In a few words, what `stage_for` makes of the channels."""
    if problem.rf_given:
        return "the problem's own"
    if spans_everything(problem):
        return "invertible, so fully digital"
    if problem.mask is not None:
        return "phases of leading singular vectors, chain by chain within the mask"
    return f"phases of each {'sub-array' if problem.subarray else 'RRH'}'s leading singular vectors"


def whitener(rf: Tensor) -> Tensor:
    """The upper triangular T `[..., N, N]` for which `F T` has orthonormal columns: `V = T Z` sends the power ‖Z‖²."""
    identity = torch.eye(rf.shape[-1], dtype=rf.dtype, device=rf.device)
    root = torch.linalg.cholesky(stages.damped_gram(rf, _RIDGE))
    return torch.linalg.solve_triangular(root.mH, identity, upper=True)
