"""What the layers, their training, L-BFGS and further starts each add."""

from dataclasses import replace

import unrolled
from benchmarks import solving
from benchmarks.run import Run, percent
from benchmarks.systems import SYSTEMS
from unrolled.network.budget import Effort
from unrolled.nn import UnrolledWMMSE

INSTANCES = {
    "paper": 512,
    "paper_max_min": 128,
    "massive": 32,
    "mmwave": 32,
    "multi_cell": 64,
    "cell_free": 32,
    "cell_free_9": 64,
}
COLUMNS = ("one untrained start", "layers", "training", "L-BFGS", "further starts: `fast`", "`fast`, untrained")


def _means(problem: unrolled.Problem, net: UnrolledWMMSE, *efforts: Effort) -> list[float]:
    """Return the mean objective of each effort. The last must be the dearest."""
    backend = solving.cheaper_backend(problem, net, efforts[-1])
    return [solving.objective(problem, net, effort, backend).mean() for effort in efforts]


def measure(run: Run) -> None:
    """Print a row for each system. Each column adds one part of `fast`'s budget to the column before."""
    counts, net = run.select(INSTANCES), solving.network(run.model)
    untrained = UnrolledWMMSE(net.depth).requires_grad_(False)
    run.table("The mean objective in percent of `best`:", ["scenario", *COLUMNS])
    for name, count in counts.items():
        problem = SYSTEMS[name].draw(run.count(count))
        one_start = replace(net.budget(problem), starts=1, survivors=1)
        layers = replace(one_start, steps=0)
        *before_training, untrained_fast = _means(problem, untrained, replace(layers, layers=0), layers, "fast")
        *after_training, best = _means(problem, net, layers, one_start, "fast", "best")
        means = [*before_training, *after_training, untrained_fast]
        run.row(SYSTEMS[name].label, *(percent(mean / best) for mean in means))
