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


def _with_stage(problem: Problem, rf: Any) -> Problem:
    """The problem with `rf` fixed, which checks that against the hardware."""
    fixed = problem.replace(rf=rf)
    if (
        problem.rf is not None
        and ((checks.as_complex("rf", rf, problem.h.device) - problem.rf).abs() > checks.TOLERANCE).any()
    ):
        raise InputError("rf differs from the analog stage that the problem fixes; leave rf out")
    return fixed


def _checked_beams(problem: Problem, digital: Any) -> Tensor:
    """`[B, S, R, N or M, K·D]`, with a largest entry of 1 in each sample."""
    array, lead = checks.as_array("digital", digital), (*problem.h.shape[:-3], problem.rrhs)
    at_chains, at_antennas = (
        [*lead, rows, problem.users * problem.streams] for rows in (problem.rf_chains, problem.antennas)
    )
    if list(array.shape) == at_chains != at_antennas and problem.rf is None:
        raise InputError("digital has a row for each RF chain, so it needs its analog stage; pass rf [B, R, M, N]")
    if list(array.shape) not in (at_chains, at_antennas):
        raise InputError(
            f"digital has shape {list(array.shape)}; give it the shape [B, (S,) R, M, K·D] = {at_antennas}, "
            f"or with rf [B, (S,) R, N, K·D] = {at_chains}"
        )
    beams = checks.as_complex("digital", array, problem.h.device)
    beams = (beams if problem.wideband else beams[:, None]) * stream_mask(problem)
    size = beams.detach().abs().amax((2, 3, 4), keepdim=True)
    return beams / torch.where(size > 0, size, 1)


def make_feasible(problem: Problem, digital: Any, rf: Any = None, *, scaling: str = "common") -> Design:
    """A feasible design from your own beams, differentiable in them, in `rf` and in the problem's arrays.

    Ω fills each fronthaul, and is shaped to add least to the users' weighted MSE. V and Ω are then scaled, up or
    down, to the power limits. For energy efficiency they are backed off by the best multiple of 2 dB.

    Args:
        problem: Gives the limits.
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
    problem = problem if rf is None else _with_stage(problem, rf)
    beams = _checked_beams(problem, digital)
    link = Downlink.of(problem, analog.stage_for(problem, beams.movedim(1, -2).flatten(-2))[:, None])
    if problem.rf is not None and beams.shape[-2] == problem.rf_chains:
        precoder = torch.linalg.solve_triangular(link.lift, beams, upper=True)
    else:
        precoder = link.nearest(beams)
    point = quantizing.as_feasible_point(link, quantizing.fitted(link, precoder, scaling), scaling)
    return replace(as_design(problem, point), method="custom")
