"""The compiled solver's time on systems larger than the paper's."""

from benchmarks import solving, timing
from benchmarks.run import Run, figure
from benchmarks.systems import SYSTEMS, sizes
from unrolled.network.budget import BY_COST

BATCHES = {
    "multi_cell": 64,
    "cell_free": 64,
    "massive": 64,
    "mmwave": 32,
    "cell_free_100": 16,
    "pooled_8": 16,
    "pooled_80": 16,
}
WITHOUT_BEST = ("cell_free_100", "pooled_8", "pooled_80")
"""One call of `best` would take many seconds on these."""


def measure(run: Run) -> None:
    """Print a row for each system."""
    timing.pin_to_one_core()
    batches, net = run.select(BATCHES), solving.network(run.model)
    header = ["scenario", "K, R, M, N", *(f"`{effort}`" for effort in BY_COST)]
    run.table("Milliseconds per instance, for a compiled solver on one core and a batch of 16 to 64:", header)
    fast = {}
    for name, batch in batches.items():
        problem = SYSTEMS[name].draw(run.count(batch))
        efforts = [effort for effort in BY_COST if effort != "best" or name not in WITHOUT_BEST]
        seconds = {effort: solving.compiled_seconds(problem, net, effort) for effort in efforts}
        cells = [figure(1e3 * seconds[effort]) if effort in seconds else "" for effort in BY_COST]
        run.row(SYSTEMS[name].label, sizes(problem), *cells)
        fast[name] = seconds["fast"]
    if {"pooled_8", "pooled_80"} <= fast.keys():
        growth = figure(fast["pooled_80"] / fast["pooled_8"])
        run.paragraph(f"From 8 to 80 pooled subcarriers, `fast` takes {growth} times as long.")
