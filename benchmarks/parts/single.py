"""The compiled solver's time for one instance alone, beside its time for each instance of a batch."""

from benchmarks import solving, timing
from benchmarks.run import Run, duration, figure
from benchmarks.systems import SYSTEMS, sizes

BATCHES = {
    "paper": 4096,
    "multi_cell": 64,
    "cell_free": 64,
    "massive": 64,
    "mmwave": 32,
    "cell_free_100": 16,
    "mmwave_273": 16,
}


def measure(run: Run) -> None:
    """Print a row for each system. The single instance is the first of the batch."""
    timing.pin_to_one_core()
    batches, net = run.select(BATCHES), solving.network(run.model)
    header = ["scenario", "K, R, M, N", "one instance", "per instance in a batch", "ratio"]
    run.table("The compiled solver at `fast` on one core, called from Python:", header)
    for name, batch in batches.items():
        problem = SYSTEMS[name].draw(run.count(batch))
        batched, alone = solving.compiled_seconds(net, "fast", problem, problem[:1])
        run.row(SYSTEMS[name].label, sizes(problem), duration(alone), duration(batched), figure(alone / batched))
