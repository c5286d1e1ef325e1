"""The time of the torch solvers on a GPU, for one instance and in a large batch."""

import time
from typing import Any

import torch

import unrolled
from benchmarks import solving
from benchmarks.run import Run, duration
from benchmarks.systems import SYSTEMS, sizes

BATCHES = {"paper": 131072, "cell_free": 16384, "massive": 8192}
DRAWN, REFERENCE_BATCH, REPEATS = 256, 4096, 3
"""A batch repeats so many channels, since drawing them all would take longer than solving them."""


def _seconds(problem: unrolled.Problem, repeats: int = REPEATS, **options: Any) -> float:
    """Return the least time per instance of several calls of `solve`. The first also loads the GPU's kernels."""
    times = []
    for _ in range(repeats):
        torch.cuda.synchronize()
        began = time.perf_counter()
        unrolled.solve(problem, **options)
        torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times) / len(problem)


def _on_gpu(name: str, count: int) -> unrolled.Problem:
    return SYSTEMS[name].draw(DRAWN).to("cuda")[torch.arange(count) % DRAWN]


def measure(run: Run) -> None:
    """Print a row for each system, and then the reference's time. Without a GPU, say so and miss no target."""
    if not torch.cuda.is_available():
        run.paragraph("Nothing was measured, since torch finds no GPU.")
        return
    net, batches = solving.network(run.model).to("cuda"), run.select(BATCHES)
    header = ["scenario", "batch", "K, R, M, N", "`instant`", "`fast`", "`fast`, alone"]
    run.table(f"Time per instance on one {torch.cuda.get_device_name()}, with torch {torch.__version__}:", header)
    for name, count in batches.items():
        problem = _on_gpu(name, run.count(count))
        calls = (problem, "instant"), (problem, "fast"), (problem[:1], "fast")
        cells = [duration(_seconds(each, model=net, effort=effort)) for each, effort in calls]
        run.row(SYSTEMS[name].label, f"{len(problem):,}", sizes(problem), *cells)
    if "paper" in batches:
        problem = _on_gpu("paper", run.count(REFERENCE_BATCH))
        seconds = _seconds(problem, 1, method="reference")
        run.paragraph(f"The reference takes {duration(seconds)} on `paper`, in a batch of {len(problem):,}.")
