"""Batches that finish in time, from forecasts for one core."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from unrolled.network.budget import passes
from unrolled.network.digital.budget import usual_flops
from unrolled.network.signature import Signature
from unrolled.network.work import flops
from unrolled.reference import baselines, conic, methods
from unrolled.reference.alternation import Schedule
from unrolled.reference.textbook import precoders
from unrolled.studies.benchmark import rivals
from unrolled.studies.benchmark.trials import GRAPHS, PEERS, TEXTBOOK, Settings, Trial

LANES = 16
"""A batch that fills the widest registers."""
_LEAST_BATCH = {"cvxpy": 1, "c": LANES}
_LEAST_SCORED = 8
_REPEATED = 8
"""A solver whose batch is timed over and over has this part of the limit."""
_C_FLOPS = 1e10
_CONIC_ROUND, _CONIC_UNKNOWNS, _CONIC_GROWTH = 0.11, 40, 1.3
"""Seconds for a round at so many complex unknowns, and the exponent of its growth."""
_EXPORT_SECONDS, _TRACING = 20, 150
"""An export takes so long, and as long as so many calls of the graph that it traces."""
_SLOWER_EXPORT = {"onnx": 1, "pt2": 12}


class Size(NamedTuple):
    """A trial's instances in the batch and one at a time, and why it is left out unless the user names it."""

    batch: int
    singles: int
    objection: str | None


def operations(trial: Trial) -> float:
    """The network's floating-point operations for one instance. For a digital problem, they are only a guess."""
    depth, signature, effort = trial.network().depth, Signature.of(trial.problem), trial.settings.effort
    each = (
        usual_flops(effort, signature)
        if signature.digital
        else flops(signature, passes(effort, signature, depth), depth)
    )
    return each * signature.instances(trial.problem, 1)


def forecast(trial: Trial) -> Callable[[int], float]:
    """The seconds for a number of instances like the trial's, within about three times."""
    problem, settings = trial.problem, trial.settings
    users, rrhs, antennas, chains = problem.sizes.values()
    if trial.solver == "reference":
        return lambda count: methods.cost(problem[np.zeros(count, int)], "reference", Schedule(settings.rounds))[0]
    if trial.solver == "cvxpy":
        unknowns = rrhs * chains * max(users * problem.streams + chains, antennas * Signature.of(problem).moves_rf)
        each = (settings.rounds + 1) * _CONIC_ROUND * max(1, unknowns / _CONIC_UNKNOWNS) ** _CONIC_GROWTH
    elif trial.solver in TEXTBOOK:
        solved = rivals.with_all_chains(problem) if trial.fully_digital else problem
        each = precoders.load(solved, TEXTBOOK[trial.solver], rivals.schedule(trial.steps))[1].seconds
    elif trial.solver == "c":
        each = operations(trial) / _C_FLOPS
    else:
        # The graphs run the general network at any capacity.
        solved = problem.replace(capacity=1.0) if trial.solver in GRAPHS else problem
        cost = partial(trial.network().cost, solved, settings.effort)
        return lambda count: cost(count).seconds
    return lambda count: count * each


def fit(seconds: Callable[[int], float], most: int, least: int, budget: float) -> int:
    """`most` if that takes no more than `budget`; or else halved, down to `least`, until it takes a quarter."""
    count = most
    while count > least and seconds(count) > (budget if count == most else budget / 4):
        count = max(least, count // 2)
    return count


def too_long(work: str, seconds: float, limit: float) -> str | None:
    """An objection to `work`, if it takes longer than the limit."""
    if seconds <= limit:
        return None
    span = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"{work} would take roughly {span}, over limit={limit:g} s"


def instances(count: int) -> str:
    """Such as `8 instances`."""
    return "one instance" if count == 1 else f"{count:,} instances"


def refusal(trial: Trial) -> str | None:
    """Why the solver does not apply to the problem; None if it does."""
    if trial.solver == "cvxpy" and trial.problem.subcarriers > 1:
        return "its programs are for one subcarrier"
    if trial.solver == "cvxpy" and (reason := conic.refusal(trial.problem)):
        return reason
    return baselines.refusal(trial.problem, TEXTBOOK[trial.solver]) if trial.solver in TEXTBOOK else None


def wanted(solver: str, settings: Settings) -> int:
    """The batch that the settings ask of a solver."""
    batches = {"cvxpy": settings.peer_instances, "reference": max(settings.reference_batch, settings.peer_instances)}
    return min(batches.get(solver, settings.batch), settings.batch)


def size(trial: Trial) -> Size:
    """How much of what the settings ask for fits their limit."""
    settings, solver, seconds = trial.settings, trial.solver, forecast(trial)
    budget = settings.limit if solver in PEERS else settings.limit / _REPEATED
    batch = fit(seconds, wanted(solver, settings), _LEAST_BATCH.get(solver, _LEAST_SCORED), budget)
    objection = too_long(instances(batch), seconds(batch), settings.limit)
    if objection:
        batch = min(batch, LANES if solver == "c" else 1)
    elif solver in _SLOWER_EXPORT:
        building = _SLOWER_EXPORT[solver] * (_EXPORT_SECONDS + _TRACING * seconds(1))
        objection = too_long("its first export", building, settings.limit)
    singles = fit(lambda count: count * seconds(1), min(settings.peer_instances, batch), 1, budget)
    return Size(batch, batch if solver == "cvxpy" else singles, objection)
