"""The network's sum rate beside those of the textbook precoders."""

import unrolled
from benchmarks import solving
from benchmarks.run import Run
from benchmarks.systems import SYSTEMS

ROWS = ("paper", "massive", "cell_free", "cell_free_unlimited")
METHODS = ("mrt", "local_mmse", "rzf", "wmmse")
INSTANCES, SEED = 16, 0
"""These are the defaults of `unrolled solve`, so that command gives any one cell."""


def measure(run: Run) -> None:
    """Print a row for each system."""
    systems, net = run.select({name: SYSTEMS[name] for name in ROWS}), solving.network(run.model)
    run.table("Mean sum rates in bit/s/Hz:", ["scenario", *(f"`{method}`" for method in (*METHODS, "network"))])
    for system in systems.values():
        problem = system.draw(run.count(INSTANCES), SEED)
        designs = [*(unrolled.solve(problem, method) for method in METHODS), unrolled.solve(problem, model=net)]
        run.row(system.label, *(f"{unrolled.evaluate(problem, design).sum_rate.mean():.2f}" for design in designs))
