"""How often the network misses minimum rates that are barely within reach."""

import unrolled
from benchmarks import solving
from benchmarks.run import Run, percent
from unrolled.network.budget import BY_COST

INSTANCES = 2000
SYSTEM = {"users": 4, "rrhs": 3, "antennas": 2, "serving": 2, "antenna_power": 0.1}
"""Interference and each antenna's limit both bind in this cell-free system."""
SHARES = (0.8, 0.98)


def measure(run: Run) -> None:
    """Print a row for each share of the rate that `best` gives all users under max-min. Every miss is thus a fault."""
    net, problem = solving.network(run.model), unrolled.scenario("cell_free", run.count(INSTANCES), seed=1, **SYSTEM)
    reachable = solving.objective(problem.replace(objective="max_min"), net, "best", "auto")
    run.table(
        f"The instances out of {len(problem):,} that miss their rates under `min_power`:",
        ["percent of the reachable rate", *(f"`{effort}`" for effort in BY_COST)],
    )
    for share in SHARES:
        wanted = problem.replace(objective="min_power", min_rates=share * reachable[:, None].repeat(problem.users, 1))
        designs = (unrolled.solve(wanted, model=net, effort=effort, backend="auto") for effort in BY_COST)
        run.row(percent(share, 0), *(f"{(~unrolled.evaluate(wanted, design).satisfied).sum()}" for design in designs))
