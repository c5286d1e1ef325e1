"""How far `upper_bound` lies above the designs, and what its `tolerance` gains and costs."""

import time
from collections.abc import Iterable

import numpy as np

import unrolled
from benchmarks import channels, solving
from benchmarks.catalogue import stored_case
from benchmarks.run import Run, duration, figure
from benchmarks.scorer import mean_objective
from unrolled.nn import UnrolledWMMSE

SCENARIOS = ("paper", "massive", "multi_cell", "mmwave", "cell_free")
OBJECTIVES = {
    "sum_rate": "sum rate",
    "energy_efficiency": "energy efficiency",
    "proportional_fair": "proportional fair",
    "max_min": "max-min",
    "min_power": "`min_power`",
}
CONVEX_CASES = ("limits/per_antenna_exact", "limits/min_power_exact")
TOLERANCE = 0.01
BRANCHED = {4: 32, 6: 32, 8: 2, 12: 2}
"""The instances for each number of users. From eight on, the search can take seconds for each."""
SNRS_DB = range(-10, 81, 10)


def _gap(problem: unrolled.Problem, net: UnrolledWMMSE, bound: np.ndarray) -> str:
    """Return by how many percent the mean bound exceeds the mean of `fast`, where that meets any minimum rates."""
    design = unrolled.solve(problem, model=net, backend=solving.cheaper_backend(problem, net, "fast"))
    report = unrolled.evaluate(problem, design)
    found, met = report.objective.numpy(), report.satisfied.numpy()
    return figure(100 * (bound[met].mean() / found[met].mean() - 1)) if met.any() else "no design"


def _scenarios(run: Run, names: Iterable[str], net: UnrolledWMMSE) -> None:
    run.table("By how many percent the bound lies above `fast`:", ["scenario", *OBJECTIVES.values()])
    for name in names:
        cells = []
        for objective in OBJECTIVES:
            min_rates = 1.0 if objective == "min_power" else None
            problem = unrolled.scenario(name, run.count(32), seed=1, objective=objective, min_rates=min_rates)
            cells.append(_gap(problem, net, unrolled.upper_bound(problem).numpy()))
        run.row(f"`{name}`", *cells)


def _convex(run: Run) -> None:
    run.table("The bound on convex problems:", ["case", "percent above the proven optimum"])
    for case in map(stored_case, CONVEX_CASES):
        problem = unrolled.load_problem(case.path)
        mean = mean_objective(case.arrays, unrolled.upper_bound(problem).numpy())
        run.row(f"`{case.name}`", f"{100 * (mean / case.targets['optimum'] - 1):.3f}")


def _square_downlink(users: int, count: int, snr_db: float) -> unrolled.Problem:
    """Return Rayleigh channels from one digital transmitter with an antenna for each user."""
    h = channels.rayleigh(np.random.default_rng(1), count, users, 1, users)
    return unrolled.Problem(h, rf_chains=users, power=10 ** (snr_db / 10), capacity=np.inf)


def _branched(problem: unrolled.Problem) -> tuple[np.ndarray, float]:
    """Return the bound `[B]` within the `TOLERANCE`, and the seconds that it takes for each instance."""
    began = time.process_time()
    bound = unrolled.upper_bound(problem, tolerance=TOLERANCE).numpy()
    return bound, (time.process_time() - began) / len(problem)


def _tolerance(run: Run, net: UnrolledWMMSE) -> None:
    run.table(
        "The gap in percent for the sum rate, on Rayleigh channels at 10 dB:",
        ["users and antennas", "without a tolerance", f"with `tolerance={TOLERANCE}`", "per instance"],
    )
    for users, count in run.first_if_quick(BRANCHED.items()):
        problem = _square_downlink(users, run.count(count), 10)
        bound, seconds = _branched(problem)
        cheap = unrolled.upper_bound(problem).numpy()
        run.row(str(users), _gap(problem, net, cheap), _gap(problem, net, bound), duration(seconds))
    problems = [_square_downlink(6, 4, snr_db) for snr_db in run.first_if_quick(SNRS_DB)]
    slowest = max(_branched(problem[n])[1] for problem in problems for n in range(len(problem)))
    run.paragraph(f"From {SNRS_DB[0]} to {SNRS_DB[-1]} dB, the slowest instance of six users took {duration(slowest)}.")


def measure(run: Run) -> None:
    """Print the gap for each scenario and objective, and then the two cases in which the bound is tight."""
    rows, net = run.select(dict.fromkeys([*SCENARIOS, "convex", "tolerance"])), solving.network(run.model)
    if names := [name for name in SCENARIOS if name in rows]:
        _scenarios(run, names, net)
    if "convex" in rows:
        _convex(run)
    if "tolerance" in rows:
        _tolerance(run, net)
