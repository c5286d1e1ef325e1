"""The compiled solver's time on systems larger than the paper's."""

from benchmarks import solving, timing
from benchmarks.run import Run, duration, figure
from benchmarks.systems import SYSTEMS, sizes
from unrolled.network.budget import BY_COST

BATCHES = {"multi_cell": 64, "cell_free": 64, "massive": 64, "mmwave": 32}
LARGE_BATCH = 16


def measure(run: Run) -> None:
    """Print a row for each system, and then `fast` alone on those where `best` would take many seconds."""
    timing.pin_to_one_core()
    rows, net = run.select(dict.fromkeys([*BATCHES, "cell_free_100", "pooled"])), solving.network(run.model)

    def fast_seconds(*names: str) -> list[float]:
        return solving.compiled_seconds(net, "fast", *(SYSTEMS[name].draw(run.count(LARGE_BATCH)) for name in names))

    header = ["scenario", "K, R, M, N", *(f"`{effort}`" for effort in BY_COST)]
    if names := [name for name in BATCHES if name in rows]:
        run.table("Milliseconds per instance, for a compiled solver on one core and a batch of 32 or 64:", header)
    for name in names:
        problem = SYSTEMS[name].draw(run.count(BATCHES[name]))
        cells = [figure(1e3 * solving.compiled_seconds(net, effort, problem)[0]) for effort in BY_COST]
        run.row(SYSTEMS[name].label, sizes(problem), *cells)
    if "cell_free_100" in rows:
        run.paragraph(f"With 40 users and 100 RRHs, `fast` takes {duration(*fast_seconds('cell_free_100'))}.")
    if "pooled" in rows:
        few, many = fast_seconds("pooled_8", "pooled_80")
        run.paragraph(f"From 8 to 80 pooled subcarriers, `fast` takes {figure(many / few)} times as long.")
