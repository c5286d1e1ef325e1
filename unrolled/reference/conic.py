"""The two convex steps through CVXPY and Clarabel, as a peer for the benchmark: one narrowband instance at a time.

Each program is compiled once with DPP parameters and gets the same well-scaled data as our own solvers.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.reference import analog, cancelling, digital
from unrolled.reference.alternation import Steps
from unrolled.reference.goal import Goal, goal_of
from unrolled.reference.power import within
from unrolled.reference.surrogate import Point, Surrogate
from unrolled.system import limits
from unrolled.system.fields import OPTIONAL_LIMITS
from unrolled.system.phases import wiring
from unrolled.system.problem import Problem


def _cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        raise InputError("CVXPY is not installed; run pip install '.[cvxpy]' in the checkout") from None
    return cvxpy


def _parameter(name: str, rows: int, columns: int) -> Any:
    return _cvxpy().Parameter((rows, columns), complex=True, name=name)


def _program(losses: list[Any], power: Any, constraints: list[Any], objective: str) -> Any:
    cp = _cvxpy()
    if objective == "sum_rate":
        return cp.Problem(cp.Minimize(losses[0]), constraints)
    bound, constant = cp.Variable(len(losses)), cp.Parameter(len(losses), name="constant")
    constraints = [*constraints, bound <= constant - cp.hstack(losses)]
    if objective == "energy_efficiency":
        price = cp.Parameter(power.shape, nonneg=True, name="price")
        return cp.Problem(cp.Maximize(cp.log(bound[0]) - price @ power), constraints)
    demand, level = cp.Parameter(len(losses), nonneg=True, name="demand"), cp.Variable()
    if objective == "max_min":
        return cp.Problem(cp.Maximize(level), [*constraints, level * demand <= bound])
    return cp.Problem(cp.Maximize(demand @ cp.log(bound)), constraints)


@cache
def _digital_program(
    streams: int, rrhs: int, chains: int, sums: int, groups: int, objective: str, restricted: bool
) -> tuple[Any, Any, list[Any]]:
    cp = _cvxpy()
    size, width = rrhs * chains, rrhs * chains // groups
    beams, power = cp.Variable((size, streams), complex=True), cp.Variable(rrhs)
    noises = [cp.Variable((width, width), hermitian=width > 1) for _ in range(groups)]
    capacity = cp.Parameter(rrhs, name="capacity")
    losses = [
        cp.sum_squares(_parameter(f"root{j}", size, size) @ beams)
        - 2 * cp.real(cp.trace(_parameter(f"linear{j}", streams, size) @ beams))
        + sum(cp.real(cp.trace(_parameter(f"block{j}_{g}", width, width) @ noise)) for g, noise in enumerate(noises))
        for j in range(sums)
    ]
    constraints = [power <= 1]
    if restricted:
        constraints.append(cp.multiply(cp.Parameter(beams.shape, name="barred"), beams) == 0)
    for i in range(rrhs):
        group, first = divmod(i * chains, width)
        own, rest = beams[i * chains : (i + 1) * chains], noises[group][first:, first:] if first else noises[group]
        noise = fresh = rest[:chains, :chains] if width > chains else rest
        if first + chains < width:
            # Ω_i is what the errors of the RRHs that are quantized before it leave unexplained: a Schur complement.
            fresh, corner = cp.Variable((chains, chains), hermitian=chains > 1), np.eye(width - first, chains)
            constraints.append(rest - corner @ fresh @ corner.T >> 0)
        used = cp.sum_squares(_parameter(f"gram_root{i}", chains, chains) @ own)
        constraints.append(used + cp.real(cp.trace(_parameter(f"gram{i}", chains, chains) @ noise)) <= power[i])
        constraints.append(
            cp.sum_squares(own) + cp.real(cp.trace(noise + 0j)) - cp.log_det(fresh) - chains <= capacity[i]
        )
    return _program(losses, power, constraints, objective), beams, noises


@cache
def _analog_program(
    streams: int, rrhs: int, antennas: int, chains: int, sums: int, subarray: bool, objective: str
) -> tuple[Any, list[Any]]:
    cp = _cvxpy()
    size, each = rrhs * chains, streams // sums
    stages = [cp.Variable((antennas, chains), complex=True) for _ in range(rrhs)]
    effective, power = cp.Variable((streams, size), complex=True), cp.Variable(rrhs)
    root = _parameter("root", size, size)
    losses = [
        cp.sum_squares(part @ root) - 2 * cp.real(cp.trace(part @ _parameter(f"target{j}", size, each)))
        for j, part in enumerate(effective[first : first + each] for first in range(0, streams, each))
    ]
    constraints = [power <= 1]
    for i, stage in enumerate(stages):
        constraints += [
            effective[:, i * chains : (i + 1) * chains] == _parameter(f"h{i}", streams, antennas) @ stage,
            cp.abs(stage) <= 1,
            cp.sum_squares(stage @ _parameter(f"sent_root{i}", chains, chains)) <= power[i],
        ]
        if subarray and chains > 1:
            constraints.append(stage[~wiring(antennas, chains, subarray).numpy()] == 0)
    return _program(losses, power, constraints, objective), stages


def _root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(0).sqrt()) @ vectors.mH


def _run(program: Any, values: dict[str, Tensor]) -> bool:
    """Set the parameters and solve. Returns whether Clarabel gave a solution."""
    for name, parameter in program.param_dict.items():
        parameter.value = values[name].resolve_conj().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver="CLARABEL", enforce_dpp=True)
        except _cvxpy().SolverError:
            return False
    return program.status in ("optimal", "optimal_inaccurate")


def refusal(problem: Problem) -> str | None:
    """Why the programs above do not state `problem`; None if they do. With one sample, `pooled` is no limit."""
    lacking = [name for name in OPTIONAL_LIMITS if getattr(problem, name) is not None]
    lacking += ["connection mask"] * (problem.mask is not None)
    return f"its programs have no {' or '.join(lacking)}" if lacking else None


def _goal(problem: Problem, surrogate: Surrogate) -> Goal:
    if reason := refusal(problem):
        raise InputError(f"the cvxpy solver does not apply, since {reason}; use the reference")
    return goal_of(problem, surrogate)


def _digital_step(problem: Problem, point: Point, surrogate: Surrogate, _: Tensor | None) -> tuple[Point, None]:
    goal = _goal(problem, surrogate)
    frame, data = digital.prepare(problem, point, surrogate, goal)
    streams, (sums, groups) = cancelling.stream_count(problem), data.blocks.shape[1:3]
    sizes, restricted = (streams, problem.rrhs, problem.rf_chains, sums, groups), problem.serving is not None
    program, beams, noises = _digital_program(*sizes, problem.objective, restricted)
    allowed = data.served[0].repeat_interleave(problem.streams, 0).T.double() if restricted else torch.ones(())
    values = {"capacity": data.capacity[0], "price": data.price[0], "constant": data.constant[0]}
    values |= {"demand": goal.bounds[0].demand[0, 0], "barred": 1 - allowed}
    for j in range(sums):
        values |= {f"root{j}": _root(data.quadratic[0, j]), f"linear{j}": data.linear[0, j].mH}
        values |= {f"block{j}_{g}": block for g, block in enumerate(data.blocks[0, j])}
    for i in range(problem.rrhs):
        values |= {f"gram{i}": data.gram[0, i, 0], f"gram_root{i}": _root(data.gram[0, i, 0])}
    if not _run(program, values):
        return point, None
    covariance = torch.from_numpy(np.stack([noise.value for noise in noises]).astype(complex))
    flipped, failed = torch.linalg.cholesky_ex(covariance.flip(-1, -2))
    if failed.any():
        return point, None
    found = digital.from_basis(problem, point, frame, torch.from_numpy(beams.value) * allowed, flipped.flip(-1, -2))
    # Clarabel meets the fronthaul limit only to its tolerance.
    filled = limits.fill_fronthaul(found.digital, found.quantization, problem.stacked().capacity)
    larger = filled[..., :1, :1].real > found.quantization[..., :1, :1].real
    quantization = torch.where(larger, filled, found.quantization)
    return within(problem, found._replace(quantization=quantization)), None


def _analog_step(problem: Problem, point: Point, surrogate: Surrogate, _: Tensor | None) -> tuple[Point, None]:
    goal, limit = _goal(problem, surrogate), problem.stacked().power[0, 0]
    data, scaled = analog.prepare(problem, point, surrogate, goal)[0], goal.bounds[0]
    strength = scaled.factor[0, 0].sqrt().repeat_interleave(problem.streams)
    sizes = cancelling.stream_count(problem), problem.rrhs, problem.antennas, problem.rf_chains, data.losses
    program, stages = _analog_program(*sizes, problem.subarray, problem.objective)
    values = {"root": data.root[0, 0], "constant": scaled.constant[0, 0], "demand": scaled.demand[0, 0]}
    values |= {f"target{j}": target for j, target in enumerate((data.target[0, 0] * strength).chunk(data.losses, -1))}
    values["price"] = goal.price[0, 0] * limit
    for i in range(problem.rrhs):
        values |= {f"h{i}": (data.h[0, i] * strength).mH, f"sent_root{i}": _root(data.sent[0, 0, i] / limit[i])}
    if not _run(program, values):
        return point, None
    rf = torch.from_numpy(np.stack([stage.value for stage in stages]))[None, None] * problem.wiring()
    return within(problem, point._replace(rf=rf)), None


CONIC_STEPS = Steps(_digital_step, _analog_step)
