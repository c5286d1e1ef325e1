"""The reference and the baselines by name, in slices that fit the cache and the memory."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.reference import baselines, stages
from unrolled.reference.alternation import Schedule, solve_jointly
from unrolled.reference.given import as_point, check_start
from unrolled.reference.surrogate import Point
from unrolled.system.design import Design, concatenate
from unrolled.system.draws import Seed, Stream, generator
from unrolled.system.phases import project_phases
from unrolled.system.problem import Problem

METHODS = ("reference", "fully_digital", "reduced_rank", "random_rf", "zero_forcing", "min_estimation_error")
_SLICE_BYTES = 2**25
_MAX_INSTANCE_BYTES = 2**33


def random_stage(problem: Problem, seed: Seed) -> Tensor:
    """Independent uniform phases `[B, R, M, N]`."""
    shape = (len(problem), problem.rrhs, problem.antennas, problem.rf_chains)
    angle = torch.from_numpy(generator(seed, Stream.PHASES).uniform(0, 2 * math.pi, shape))
    return project_phases(torch.exp(1j * angle), problem.phase_bits).to(problem.h.device)


def instance_bytes(problem: Problem, method: str) -> int:
    """Roughly the working memory of one instance."""
    samples, (users, rrhs, antennas, chains) = problem.subcarriers, problem.sizes.values()
    streams = rrhs * (antennas if method == "fully_digital" else chains)
    entries = samples * (streams * (streams + 2 * rrhs * users) + users * rrhs * antennas)
    if method in ("reference", "reduced_rank") and problem.rf is None and chains < antennas:
        entries += streams * antennas * (min(streams * antennas, 3 * samples * users * streams) + samples * rrhs)
    if method == "min_estimation_error":
        entries += users * rrhs * antennas**2
    return 64 * entries


def _meets_hybrids(problem: Problem, method: str) -> bool:
    """For energy efficiency, hybrid designs are rightly ahead."""
    return method == "fully_digital" and problem.objective == "sum_rate"


def _slices(problem: Problem, method: str) -> list[slice]:
    step = max(1, _SLICE_BYTES // instance_bytes(problem, method))
    return [slice(first, first + step) for first in range(0, len(problem), step)]


def _least_error_stage(problem: Problem, uplink_noise: float) -> Tensor:
    covariance = baselines.sample_covariance(problem)
    return baselines.min_error_stage(covariance, problem.rf_chains, uplink_noise / problem.users, problem.phase_bits)


def _solve_slice(
    problem: Problem, method: str, schedule: Schedule, start: Point | None, hybrids: list[Point]
) -> Design:
    if method == "fully_digital":
        return baselines.fully_digital(problem, schedule, start, hybrids)
    if method == "reduced_rank":
        return baselines.reduced_rank(problem, schedule, start)
    if method == "zero_forcing":
        if problem.rf is not None:
            return baselines.zero_forcing(problem, problem.rf)
        rf = stages.principal_phases(stages.channel_columns(problem), problem.rf_chains)
        return baselines.zero_forcing(problem, project_phases(rf, problem.phase_bits))
    return solve_jointly(problem, schedule, start=start)


def solve_by_name(
    problem: Problem,
    method: str,
    schedule: Schedule,
    *,
    seed: Seed = 0,
    uplink_noise: float = 1.0,
    start: Design | None = None,
    hybrids: Iterable[Design] = (),
) -> Design:
    """Run one of `METHODS`, from `start` if that is given.

    `seed` serves `random_rf`, and `uplink_noise` (σ_U²) `min_estimation_error`. `hybrids` are designs within this
    problem's limits, with any number of RF chains, whose sum rate `fully_digital` must reach. Nothing else reads them.
    """
    size = instance_bytes(problem, method)
    if size > _MAX_INSTANCE_BYTES:
        raise InputError(
            f"{method} would need about {size / 2**30:.0f} GiB for one instance and the limit is "
            f"{_MAX_INSTANCE_BYTES // 2**30}; use method=network or smaller sizes"
        )
    if start is not None and method == "zero_forcing":
        raise InputError("zero_forcing is a closed form and takes no start; leave start out or set method=reference")
    if method in ("reduced_rank", "random_rf", "min_estimation_error"):
        baselines.require_free_stage(problem, method)
    slices = _slices(problem, method)
    if method == "random_rf":
        problem = problem.replace(rf=random_stage(problem, seed))
    if method == "min_estimation_error":
        problem = problem.replace(rf=torch.cat([_least_error_stage(problem[rows], uplink_noise) for rows in slices]))
    if start is not None:
        check_start(problem, method, start)
    first = None if start is None else as_point(problem, start)
    rivals = [as_point(problem, design) for design in hybrids] if _meets_hybrids(problem, method) else []
    parts = [
        _solve_slice(problem[rows], method, schedule, first and first.take(rows), [p.take(rows) for p in rivals])
        for rows in slices
    ]
    return replace(concatenate(parts), method=method)
