"""From any precoder to a design within the limits."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.reference.alternation import as_design
from unrolled.reference.textbook import analog, quantizing
from unrolled.reference.textbook.downlink import Downlink, stream_mask
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.problem import Problem


def _checked_stage(problem: Problem, rf: Any) -> Tensor | None:
    """The analog stage that the caller chose, here or in the problem."""
    if rf is None:
        return problem.rf if problem.rf_given else None
    # A problem checks its stage against the hardware.
    stage: Any = problem.replace(rf=rf).rf
    if problem.rf_given and ((stage - problem.rf).abs() > checks.TOLERANCE).any():
        raise InputError("rf differs from the analog stage that the problem fixes; leave rf out")
    return stage


def _checked_beams(problem: Problem, digital: Any, stage: Tensor | None) -> Tensor:
    """At the antennas `[B, S, R, M, K·D]`, and of a size near 1 in each sample, or if pooled in each instance."""
    array, lead = checks.as_array("digital", digital), (*problem.h.shape[:-3], problem.rrhs)
    at_chains, at_antennas = (
        [*lead, rows, problem.users * problem.streams] for rows in (problem.rf_chains, problem.antennas)
    )
    if list(array.shape) == at_chains != at_antennas and stage is None:
        raise InputError("digital has a row for each RF chain, so it needs its analog stage; pass rf [B, R, M, N]")
    if list(array.shape) not in (at_chains, at_antennas):
        raise InputError(
            f"digital has shape {list(array.shape)}; give it the shape [B, (S,) R, M, K·D] = {at_antennas}, "
            f"or with rf [B, (S,) R, N, K·D] = {at_chains}"
        )
    beams = checks.as_complex("digital", array, problem.h.device)
    beams = (beams if problem.wideband else beams[:, None]) * stream_mask(problem)
    size = beams.detach().abs().amax((1, 2, 3, 4) if problem.pooled else (2, 3, 4), keepdim=True)
    beams = beams / torch.where(size > 0, size, 1)
    return stage[:, None] @ beams if stage is not None and list(array.shape) == at_chains else beams


def make_feasible(problem: Problem, digital: Any, rf: Any = None, *, scaling: str = "common") -> Design:
    """A feasible design from your own beams, differentiable in them, in `rf` and in the problem's arrays.

    Ω fills each fronthaul, and is shaped to add least to the users' weighted MSE. V and Ω are then scaled, up or
    down, to the power limits. For energy efficiency they are backed off by the best multiple of 2 dB, and for
    `min_power` as far as the minimum rates allow. With `pooled`, the subcarriers keep their ratios of power.

    Args:
        problem: Gives the limits. Beams on links outside its `serving` are set to zero.
        digital: Beams of any scale, of which user k receives `h_k^H` times the sent signal. Behind `rf` or the
            problem's own, they are V `[B, (S,) R, N, K·D]`. Otherwise they are a precoder at the antennas,
            `[B, (S,) R, M, K·D]`. That is kept exactly if N = M, and else fitted by least squares, behind the
            phases of its leading singular vectors unless there is an analog stage.
        rf: The analog stage `[B, R, M, N]`, which must suit the problem's phase shifters.
        scaling: `common` takes one factor for all RRHs, which keeps the nulls that they form together. `per_rrh`
            brings each RRH to its own limit.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"make_feasible takes a Problem, not {type(problem).__name__}; use unrolled.Problem(h, ...)")
    checks.one_of("scaling", scaling, quantizing.SCALINGS)
    stage = _checked_stage(problem, rf)
    beams = _checked_beams(problem, digital, stage)
    if stage is None or (problem.rf is not None and not problem.rf_given):
        stage = analog.stage_for(problem, beams.movedim(1, -2).flatten(-2))
    link = Downlink.of(problem, stage[:, None])
    precoder = link.nearest(beams)
    point = quantizing.as_feasible_point(link, quantizing.fitted(link, precoder, scaling), scaling)
    return replace(as_design(problem, point), method="custom")
