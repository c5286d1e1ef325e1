"""The reference and the baselines by name, in slices that fit the cache and the memory."""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.reference import baselines, cancelling, sizing, stages
from unrolled.reference.alternation import Schedule, catch_up_steps, solve_jointly
from unrolled.reference.given import as_point, check_start
from unrolled.reference.surrogate import Point
from unrolled.reference.textbook import precoders
from unrolled.reference.textbook.precoders import CLOSED_FORMS, PRECODERS
from unrolled.system.design import Design, concatenate
from unrolled.system.devices import slice_bytes
from unrolled.system.draws import Seed, Stream, generator
from unrolled.system.phases import project_phases
from unrolled.system.problem import Problem

_PAPER = ("reference", "fully_digital", "reduced_rank", "random_rf", "zero_forcing", "min_estimation_error")
METHODS = (*_PAPER, *PRECODERS)
_SLICE_BYTES = 2**26
_MAX_INSTANCE_BYTES = 2**33
_START_OVERHEAD, _DIGITAL_OVERHEAD, _ANALOG_OVERHEAD, _ERROR_OVERHEAD = 5e-2, 7e-3, 2.5e-2, 0.3
"""Seconds that each takes for a slice, however small."""
_BASE_BYTES = 2**24


def random_stage(problem: Problem, seed: Seed) -> Tensor:
    """Independent uniform phases `[B, R, M, N]`."""
    shape = (len(problem), problem.rrhs, problem.antennas, problem.rf_chains)
    angle = torch.from_numpy(generator(seed, Stream.PHASES).uniform(0, 2 * math.pi, shape))
    return project_phases(torch.exp(1j * angle), problem.phase_bits, problem.wiring().cpu()).to(problem.h.device)


def _moves_stage(problem: Problem, method: str, start: Design | None = None) -> bool:
    free = method in ("reference", "reduced_rank") and problem.rf is None
    return free and (not stages.can_span_all(problem) or start is not None)


def _chains(problem: Problem, method: str) -> int:
    return problem.antennas if method == "fully_digital" else problem.rf_chains


def _instance_bytes(problem: Problem, method: str, start: Design | None = None) -> int:
    """Roughly the working memory of one instance, without a gradient."""
    if method in PRECODERS:
        return precoders.load(problem, method, Schedule())[1].bytes
    chains = _chains(problem, method)
    size = sizing.start_load(problem, chains).bytes + sizing.digital_load(problem, chains).bytes
    if _moves_stage(problem, method, start):
        size += sizing.analog_load(problem).bytes
    if method == "min_estimation_error":
        size += sizing.least_error_load(problem).bytes
    return size


def _meets_hybrids(problem: Problem, method: str) -> bool:
    """For energy efficiency, hybrid designs are rightly ahead."""
    return method == "fully_digital" and problem.objective != "energy_efficiency"


def _slices(problem: Problem, instance_bytes: int, room: int = _SLICE_BYTES) -> list[slice]:
    step = max(1, room // instance_bytes)
    return [slice(first, first + step) for first in range(0, len(problem), step)]


def _seconds(problem: Problem, method: str, schedule: Schedule) -> float:
    """One method's own runs on one core."""
    slices, chains = _slices(problem, _instance_bytes(problem, method)), _chains(problem, method)

    def batched(overhead: float, load: sizing.Load) -> float:
        return len(slices) * overhead + len(problem) * load.seconds

    if method in PRECODERS:
        return batched(*precoders.load(problem, method, schedule))
    seconds = batched(_START_OVERHEAD, sizing.start_load(problem, chains))
    if method != "zero_forcing":
        runs = 2 if problem.phase_bits and problem.rf is None and method == "reference" else 1
        steps = (runs * schedule.rounds + 1) * schedule.digital_steps + catch_up_steps(problem, schedule)
        seconds += steps * batched(_DIGITAL_OVERHEAD, sizing.digital_load(problem, chains))
    if method == "min_estimation_error":
        seconds += batched(_ERROR_OVERHEAD, sizing.least_error_load(problem))
    if _moves_stage(problem, method):
        steps = (schedule.rounds - 1) * schedule.analog_steps
        seconds += steps * batched(_ANALOG_OVERHEAD, sizing.analog_load(problem))
    if problem.compression == "multivariate":
        seconds += _seconds(problem.replace(compression="independent"), method, schedule)
    return seconds


def cost(problem: Problem, method: str, schedule: Schedule) -> tuple[float, int]:
    """The seconds on one core, within about three times, and the peak bytes beside the problem's own."""
    seconds, size, chains = (
        _seconds(problem, method, schedule),
        _instance_bytes(problem, method),
        _chains(problem, method),
    )
    columns = cancelling.stream_count(problem) + chains
    if problem.compression == "multivariate":
        columns += problem.rrhs * chains
    design = problem.rrhs * chains * (problem.antennas + problem.subcarriers * columns)
    peak = _BASE_BYTES + size * len(problem[_slices(problem, size)[0]]) + 2 * 16 * len(problem) * design
    if _meets_hybrids(problem, method) and _instance_bytes(problem, "reference") <= _MAX_INSTANCE_BYTES:
        hybrid_seconds, hybrid_peak = cost(problem, "reference", schedule)
        return 1.5 * seconds + hybrid_seconds, max(peak, hybrid_peak)
    return seconds, peak


def _needs_gradient(problem: Problem, points: Iterable[Point | None]) -> bool:
    arrays = [*vars(problem).values(), *(array for point in points for array in point or ())]
    return torch.is_grad_enabled() and any(isinstance(array, Tensor) and array.requires_grad for array in arrays)


def _least_error_stage(problem: Problem, uplink_noise: float) -> Tensor:
    covariance = baselines.sample_covariance(problem)
    return baselines.min_error_stage(covariance, problem.rf_chains, uplink_noise / problem.users, problem.phase_bits)


def _solve_slice(
    problem: Problem, method: str, schedule: Schedule, start: Point | None, hybrids: list[Point]
) -> Design:
    if method in PRECODERS:
        return precoders.solve(problem, method, schedule, start)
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
    problem's limits, with any number of RF chains, whose objective `fully_digital` must reach. Nothing else reads them.
    """
    size = _instance_bytes(problem, method, start)
    if size > _MAX_INSTANCE_BYTES:
        raise InputError(
            f"{method} would need about {size / 2**30:.0f} GiB for one instance and the limit is "
            f"{_MAX_INSTANCE_BYTES // 2**30}; use method=network or smaller sizes"
        )
    if start is not None and method in ("zero_forcing", *CLOSED_FORMS):
        raise InputError(f"{method} is a closed form and takes no start; leave start out or set method=reference")
    if reason := baselines.refusal(problem, method):
        raise InputError(reason)
    slices = _slices(problem, size, slice_bytes(problem.h.device, _SLICE_BYTES))
    if method == "random_rf":
        problem = problem.replace(rf=random_stage(problem, seed))
    if method == "min_estimation_error":
        problem = problem.replace(rf=torch.cat([_least_error_stage(problem[rows], uplink_noise) for rows in slices]))
    if start is not None:
        check_start(problem, method, start)
    first = None if start is None else as_point(problem, start)
    rivals = [as_point(problem, design) for design in hybrids] if _meets_hybrids(problem, method) else []
    # Inference mode saves a tenth of the time; joining the parts outside it gives ordinary tensors.
    parts, mode = [], nullcontext() if _needs_gradient(problem, [first, *rivals]) else torch.inference_mode()
    with mode, progress.steps(len(slices), method) as advance:
        for rows in slices:
            own = first and first.take(rows), [rival.take(rows) for rival in rivals]
            parts.append(_solve_slice(problem[rows], method, schedule, *own))
            advance()
    return replace(concatenate(parts), method=method)
