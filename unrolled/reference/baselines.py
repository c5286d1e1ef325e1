"""The baselines of section V of the paper. `docs/reference.md` says exactly what each does."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.reference import choice, power, stages, starts
from unrolled.reference.alternation import Schedule, as_design, solve_digital, solve_jointly
from unrolled.reference.digital import cost_blocks
from unrolled.reference.given import as_fully_digital, as_point, digital_stage
from unrolled.reference.surrogate import Point, linearize
from unrolled.system import limits, metrics
from unrolled.system.design import Design, concatenate
from unrolled.system.estimation import estimator
from unrolled.system.phases import project_phases
from unrolled.system.problem import Problem

_QUANTIZATION_STEPS = 30
_ERROR_STEPS = 200


def fully_digital(problem: Problem, schedule: Schedule, start: Point | None, hybrids: Sequence[Point]) -> Design:
    """Algorithm 1 with F = I and N = M, also in the circuit power.

    It is a local method, so where it ends below one of `hybrids` it runs again from there.
    """
    rf = digital_stage(problem)
    design = solve_digital(problem, rf, schedule, None if start is None else as_fully_digital(problem, start))
    if hybrids:
        rival = choice.best_of(problem, [as_fully_digital(problem, point) for point in hybrids])
        behind = linearize(problem, rival).objective > linearize(problem, as_point(problem, design)).objective
        if behind.any():
            again = solve_digital(problem[behind], rf[behind], schedule, rival.take(behind))
            places = torch.where(behind, len(problem) + behind.cumsum(0) - 1, torch.arange(len(rf), device=rf.device))
            design = concatenate([design, again])[places.cpu()]
    return replace(design, relaxed=("unit_modulus", "rf_chains"))


def reduced_rank(problem: Problem, schedule: Schedule, start: Point | None) -> Design:
    """The alternation without the projection, so that only `|F| ≤ 1` holds."""
    return replace(solve_jointly(problem, schedule, start=start, project=False), relaxed=("unit_modulus",))


def covariance_stage(covariance: Tensor, rf_chains: int, bits: int | None = None) -> Tensor:
    """The phases `[B, R, M, N]` of the leading eigenvectors of the users' summed `covariance [B, K, R, M, M]`."""
    return project_phases(stages.principal_phases(covariance.sum(1), rf_chains), bits)


def min_error_stage(covariance: Tensor, rf_chains: int, pilot_noise: float, bits: int | None = None) -> Tensor:
    """The analog stage `[B, R, M, N]` of least `Σ_k tr E_k` that Adam finds on the phases, from `covariance_stage`.

    `pilot_noise` is `σ_U² / (L p)`.
    """
    covariance = covariance.detach()
    size = covariance.abs().amax((1, 3, 4), keepdim=True).clamp_min(1e-200)
    covariance, noise = covariance / size, (pilot_noise / size).clamp_min(1e-9)
    best = covariance_stage(covariance, rf_chains).angle()
    least = torch.full_like(best[..., :1, :1], torch.inf)
    angle = best.clone().requires_grad_()
    optimizer = torch.optim.Adam([angle], eps=1e-30)
    for step in range(_ERROR_STEPS):
        optimizer.param_groups[0]["lr"] = 0.2 * (1 - step / _ERROR_STEPS)
        optimizer.zero_grad()
        with torch.enable_grad():
            rf = torch.exp(1j * angle)
            matrix = estimator(covariance, rf, noise)
            # tr E is tr R minus this, which needs no M × M product.
            error = -(matrix * (covariance @ rf[:, None]).conj()).real.sum((1, 3, 4))[..., None, None]
            error.sum().backward()
        best, least = torch.where(error < least, angle.detach(), best), torch.minimum(error.detach(), least)
        optimizer.step()
    return project_phases(torch.exp(1j * best), bits)


def sample_covariance(problem: Problem) -> Tensor:
    """`h h^H` averaged over each instance's samples, `[B, K, R, M, M]`."""
    h = problem.stacked().h.movedim(1, -1)
    return h @ h.mH / problem.subcarriers


def zero_forcing(problem: Problem, rf: Tensor) -> Design:
    """Regularised zero forcing, with Algorithm 1's update of Ω for those beams; V changes only by a common factor."""
    given, rf = problem.stacked(), rf[:, None]
    shares = torch.ones_like(given.weights) if given.serving is None else given.serving.any(-1).double()
    digital = starts.zero_forcing_beams(problem, rf, shares)
    # An RRH that sends nothing keeps this Ω, so it must be negligible.
    white = 1e-12 * power.budget(problem)[..., None, None] * starts.inverse_gram(rf).expand(*digital.shape[:-1], -1)
    point = best = starts.at_full_power(problem, rf, digital, white, together=True)
    history: list[Tensor] = []
    for _ in range(_QUANTIZATION_STEPS):
        surrogate = linearize(problem, point)
        value = surrogate.objective
        if problem.objective == "min_power":
            # At full power, all that meet the rates would be level.
            value = linearize(problem, starts.backed_off(problem, point)).objective
        if history:
            best = point.where(value > torch.stack(history).amax(0), best)
        history.append(value)
        curvature = given.weights * metrics.squared(surrogate.receiver)[..., 0, 0]
        power_price = (curvature * given.noise).sum(-1) / metrics.transmit_power(*point).sum(-1)
        cost = cost_blocks(surrogate, given.weights)[:, :, 0] + power_price[..., None, None, None] * (rf.mH @ rf)
        precision = torch.linalg.inv(metrics.sent_covariance(*point[1:]))
        spare = problem.rf_chains - (precision * point.quantization.mT).real.sum((-1, -2))
        fronthaul_price = (cost * point.quantization.mT).real.sum((-1, -2)) / spare.clamp_min(1e-9)
        quantization = torch.linalg.inv(precision + cost / fronthaul_price.clamp_min(1e-200)[..., None, None])
        point = starts.at_full_power(
            problem, rf, point.digital, limits.floored(point.digital, quantization), together=True
        )
    return as_design(problem, starts.backed_off(problem, best))


def refusal(problem: Problem, method: str) -> str | None:
    """Why `method` cannot solve `problem`, in one line; None if it can."""
    if method in ("reduced_rank", "random_rf", "min_estimation_error") and problem.rf is not None:
        return f"{method} chooses the analog stage and this problem fixes it; remove rf or use reference"
    lacking = []
    if method in ("zero_forcing", "min_estimation_error"):
        if problem.user_antennas > 1:
            lacking.append(f"user_antennas={problem.user_antennas}")
        if problem.subarray and problem.rf is None:
            lacking.append("connection=subarray")
        if problem.mask is not None and problem.rf is None:
            lacking.append("a connection mask")
    if method == "zero_forcing":
        if problem.fair:
            lacking.append(f"objective={problem.objective}")
        if problem.compression == "multivariate":
            lacking.append("compression=multivariate")
    if method == "wmmse" and problem.objective != "sum_rate":
        lacking.append(f"objective={problem.objective}")
    return f"{method} does not support {' or '.join(lacking)}; use method=reference" if lacking else None
