"""The compiled solver's time for one instance alone, on one core and on two, beside its time in a batch."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from multiprocessing.synchronize import Event

import unrolled
from benchmarks import solving, timing
from benchmarks.run import Run, duration
from benchmarks.systems import SYSTEMS
from unrolled.export.c.backend import Exported
from unrolled.export.c.jobs import cores

BATCHES = {
    "paper": 4096,
    "multi_cell": 64,
    "cell_free": 64,
    "massive": 64,
    "mmwave": 32,
    "cell_free_100": 16,
    "mmwave_273": 16,
    "mmwave_3276": 8,
}
CORES = 2
TURNS = 11
"""Threads that wait for each other feel every hiccup of the machine, so their median needs many calls."""


def _spin(began: Event) -> None:
    """Keep a core busy until this process is killed."""
    began.set()
    while True:
        pass


@contextmanager
def _busy_process() -> Iterator[None]:
    """Let another process compete for this one's cores."""
    context = get_context("spawn")
    began = context.Event()
    process = context.Process(target=_spin, args=(began,), daemon=True)
    process.start()
    try:
        began.wait()
        yield
    finally:
        process.kill()
        process.join()


def _call(run: Run, problem: unrolled.Problem, threads: int) -> Callable[[], object]:
    """Return a call of a C solver that may use so many threads."""
    model = unrolled.compile(problem, solving.network(run.model))
    assert isinstance(model, Exported)
    model.threads = threads
    return partial(unrolled.solve, problem, model=model)


def measure(run: Run) -> None:
    """Print a row for each system. The single instance is the first of the batch, and times are by the wall clock."""
    timing.pin_to_cores(CORES)
    if cores() < CORES:
        return run.paragraph(f"This part needs {CORES} cores, so it is left out.")
    batches, seconds = run.select(BATCHES), partial(timing.median_seconds, clock=time.perf_counter)
    header = ["scenario", "in a batch", "alone", "alone on two cores", "the same beside a busy process"]
    run.table("The time for each instance at `fast`, called from Python:", header)
    for name, batch in batches.items():
        problem = SYSTEMS[name].draw(run.count(batch))
        (whole,) = seconds(_call(run, problem, 1))
        one_thread, all_threads = (_call(run, problem[:1], threads) for threads in (1, CORES))
        alone = seconds(one_thread, all_threads, least_turns=TURNS)
        with _busy_process():
            crowded = seconds(all_threads, least_turns=TURNS)
        run.row(SYSTEMS[name].label, *map(duration, [whole / len(problem), *alone, *crowded]))
