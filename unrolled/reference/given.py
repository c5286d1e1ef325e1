"""Designs that a caller brings, as points of the reference."""

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.reference import cancelling, stages
from unrolled.reference.surrogate import Point
from unrolled.system import checks, metrics
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

_OUTSIDE_SPAN = 1e-14
"""The share of Ω's power, for each antenna, that keeps it positive definite outside the span of F."""
_FAULTS = {
    "power": "exceeds the power limit",
    "antenna_power": "exceeds antenna_power",
    "total_power": "exceeds total_power",
    "fronthaul": "exceeds the fronthaul limit or has a singular quantization covariance",
    "hermitian": "has a quantization covariance that is not Hermitian",
    "order": "cancels quantization errors in a cycle, or although compression is independent",
    "serving": "sends a user's streams from an RRH that does not serve it",
    "rf_chains": "has more RF chains than the problem",
    "modulus": "has analog entries whose modulus is not allowed",
    "phase_grid": "has phases off the grid of phase_bits",
    "rf_moved": "has another analog stage than the one that is fixed",
}


def check_start(problem: Problem, method: str, start: Design) -> None:
    """Refuse a start that does not fit `problem`, or that breaks a constraint which `method` keeps."""
    if not isinstance(start, Design):
        raise InputError(f"start takes a Design, not {type(start).__name__}; use the result of solve or load_design")
    try:
        excess = evaluate(problem, start).excess
    except InputError as error:
        raise InputError(f"start does not fit {problem}: {error}") from None
    if method == "fully_digital":
        kept = ("power", "antenna_power", "total_power", "fronthaul", "hermitian", "order", "serving")
        excess = {name: excess[name] for name in kept if name in excess}
        absent = 1 - stages.live_antennas(problem)
        excess["modulus"] = (as_point(problem, start).rf[:, 0].detach().abs().amax(-1) * absent).amax((1, 2))
    elif method == "reduced_rank":
        excess["modulus"] = (as_point(problem, start).rf[:, 0].detach().abs() - problem.wiring()).flatten(1).amax(1)
        excess.pop("phase_grid", None)
    for name, fault in _FAULTS.items():
        if name in excess and (bad := (~(excess[name] <= checks.TOLERANCE)).nonzero()[:, 0].tolist()):
            raise InputError(
                f"start is infeasible for {method}: it {fault} in instances {checks.some(bad)}; "
                "pass a design that is feasible for this problem and method, or leave start out"
            )


def as_point(problem: Problem, design: Design) -> Point:
    """The design's arrays on the problem's device, each with a sample axis."""

    def array(name: str, axes: int = 5) -> Tensor:
        value = checks.as_complex(name, getattr(design, name), problem.h.device)
        return value if value.ndim == axes else value[:, None]

    cancels = design.cancellation is not None and problem.compression == "multivariate"
    cancellation, quantization = array("cancellation", 6) if cancels else None, array("quantization")
    if cancellation is not None and not cancellation.any():
        cancellation = None
    return Point(array("rf"), metrics.columns(array("digital"), quantization, cancellation), quantization)


def digital_stage(problem: Problem) -> Tensor:
    """F = I `[B, R, M, M]`, but for the antennas that a mask leaves out."""
    return torch.diag_embed(stages.live_antennas(problem)).to(problem.h.dtype)


def as_fully_digital(problem: Problem, point: Point) -> Point:
    """The point behind `digital_stage` that sends the same signal."""
    rf, antennas = point.rf, point.rf.shape[-2]
    identity = torch.eye(antennas, dtype=rf.dtype, device=rf.device)
    quantization = rf @ point.quantization @ rf.mH
    power = quantization.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    # An RRH without antennas has no power to take a share of.
    power = torch.where(power > 0, power, 1)
    quantization = (quantization + quantization.mH) / 2 + _OUTSIDE_SPAN * power * identity
    root = rf @ torch.linalg.cholesky_ex(point.quantization).L
    columns = cancelling.rebased(problem, rf @ point.digital, root, quantization)
    return Point(digital_stage(problem)[:, None], columns, quantization)
