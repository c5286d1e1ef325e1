"""Time and memory at ten times each size, and with the most subcarriers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from unrolled.channels.scenarios import scenario
from unrolled.errors import InputError
from unrolled.export.c.jobs import cores
from unrolled.network.signature import Signature
from unrolled.studies.benchmark import sizing, timing
from unrolled.studies.benchmark.trials import SOLVERS, Trial, prepare
from unrolled.system.problem import Problem

GROWTH = {"R": ("cell_free", "rrhs", 16), "S": ("mmwave", "subcarriers", 24)}
"""For each symbol, a scenario in which that size is large enough to keep its plan, the size's name and its value."""
MOST_SUBCARRIERS = 3276
"""Those of the widest 5G carrier."""
WIDEST_CASE = f"{GROWTH['S'][0]}, S = {MOST_SUBCARRIERS}"
Make = Callable[..., Problem]
"""Takes a number of instances, and any sizes that differ from the system's as keywords."""
_BATCH = {"c": 1024, "torch": 256, "reference": 4}
_ROUNDS, _MOST_SECONDS = 5, 1.0
_CALLS = 3
"""Each case counts the shortest of at least so many. With so few, a median would follow the load."""
_SHARE = 10
"""Each case has this part of the limit."""
_KEPT = ("batch", "added_memory_mib", "workspace_mib", "feasible", "alone_one_core_s", "alone_all_cores_s")


class _Case(NamedTuple):
    solver: str
    name: str
    make: Callable[[int], Problem]
    batch: int
    least: int


def growth_cases(symbol: str) -> tuple[str, str]:
    """The names of the cases with the usual R or S, and with ten times that."""
    system, _, usual = GROWTH[symbol]
    return f"{system}, {symbol} = {usual}", f"{system}, {symbol} = {10 * usual}"


def _cases(base: Trial, solver: str, make: Make) -> Iterator[_Case]:
    sizes, least = base.problem.sizes, sizing.LANES if solver == "c" else 1
    seconds = sizing.forecast(replace(base, solver=solver))
    batch = sizing.fit(seconds, min(_BATCH[solver], base.settings.batch), least, base.settings.limit / _SHARE / 4)
    usual = partial(make, **sizes)
    yield _Case(solver, "usual", usual, batch, batch)
    yield _Case(solver, "10 x batch", usual, 10 * batch, 10 * batch)
    yield _Case(solver, "10 x M", partial(usual, antennas=10 * sizes["antennas"]), batch, least)
    yield _Case(solver, "10 x K", partial(usual, users=10 * sizes["users"]), batch, least)
    yield _Case(solver, "M = 128", partial(usual, antennas=128), batch, least)
    for symbol, (system, size, value) in GROWTH.items() if solver == "c" else ():
        for name, factor in zip(growth_cases(symbol), (1, 10), strict=True):
            changes: dict[str, Any] = {size: factor * value}
            yield _Case(solver, name, partial(scenario, system, **changes), least, least)
    if solver == "c":
        yield _Case(solver, WIDEST_CASE, partial(scenario, GROWTH["S"][0], subcarriers=MOST_SUBCARRIERS), 1, 1)


def _trial(base: Trial, case: _Case) -> Trial:
    """The case with a batch that fits the limit."""
    probe, limit = replace(base, solver=case.solver, problem=case.make(1)), base.settings.limit
    seconds = sizing.forecast(probe)
    batch = sizing.fit(seconds, case.batch, case.least, limit / _SHARE)
    if objection := sizing.too_long(sizing.instances(batch), seconds(batch), limit):
        raise InputError(objection)
    return replace(probe, problem=case.make(batch), batches=_CALLS)


def measure(base: Trial, solvers: Sequence[str], make: Make) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each case of each of `solvers` that has some, and a line for each case that is left out."""
    base = replace(
        base, settings=replace(base.settings, rounds=_ROUNDS, seconds=min(base.settings.seconds, _MOST_SECONDS))
    )
    trials, rows, notes = {}, [], []

    def leave_out(case: _Case, error: BaseException) -> None:
        notes.append(f"Scaling leaves out {SOLVERS[case.solver]} at {case.name}: {timing.reason(error)}")

    for case in (case for solver in _BATCH if solver in solvers for case in _cases(base, solver, make)):
        try:
            trials[case] = _trial(base, case)
        except InputError as error:
            leave_out(case, error)
    builds = {Signature.of(trial.problem): trial for trial in trials.values() if trial.solver == "c"}
    if builds:
        print(f"Building C for {len(builds)} systems, unless they are in the cache ...", flush=True)
    with ThreadPoolExecutor(cores()) as pool:
        built = {signature: pool.submit(prepare, trial) for signature, trial in builds.items()}
    for case, trial in trials.items():
        print(f"Measuring {trial.name} at {case.name} ...", flush=True)
        try:
            if case.solver == "c":
                built[Signature.of(trial.problem)].result()
            (found,) = timing.apart(partial(timing.measure, one_core_batch_only=True), [trial])
            row = {"solver": case.solver, "case": case.name, "one_core_s": found["one_core_shortest_s"]}
            rows.append(row | {key: found.get(key) for key in _KEPT})
        except timing.FAILURES as error:
            leave_out(case, error)
    return rows, notes
