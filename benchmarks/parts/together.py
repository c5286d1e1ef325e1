"""The compiled solver's time for one large instance, on one thread and on two that share it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from multiprocessing.synchronize import Event

import unrolled
from benchmarks import solving, timing
from benchmarks.run import Run, figure
from benchmarks.systems import SYSTEMS
from unrolled.export.c import jobs
from unrolled.export.c.backend import Exported
from unrolled.nn import UnrolledWMMSE

BATCHES = {"cell_free_100": 16, "mmwave_273": 16, "mmwave_3276": 8}
CORES = 2


def _spin(began: Event) -> None:
    """Keep a core busy, as another user's process would."""
    began.set()
    while True:
        pass


@contextmanager
def _other_work() -> Iterator[None]:
    """Run a busy process on this one's cores."""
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


def _call(net: UnrolledWMMSE, problem: unrolled.Problem, threads: int) -> Callable[[], object]:
    """Return a call of a C solver that has so many threads to itself."""
    model = unrolled.compile(problem, net)
    assert isinstance(model, Exported)
    model.threads = threads
    return partial(unrolled.solve, problem, model=model)


def measure(run: Run) -> None:
    """Print a row for each system. The single instance is the first of the batch, and times are by the wall clock."""
    if jobs.cores() < CORES:
        return run.paragraph(f"This part needs {CORES} cores.")
    timing.pin_to_cores(CORES)
    batches, net = run.select(BATCHES), solving.network(run.model)
    header = ["scenario", "in a batch", "alone", "alone on two cores", "the same beside a busy process"]
    run.table("The compiled solver at `fast`, in ms per instance:", header)
    for name, batch in batches.items():
        problem = SYSTEMS[name].draw(run.count(batch))
        calls = _call(net, problem, 1), _call(net, problem[:1], 1), _call(net, problem[:1], CORES)
        batched, alone, shared = timing.median_seconds(*calls, clock=time.perf_counter)
        with _other_work():
            (crowded,) = timing.median_seconds(calls[-1], clock=time.perf_counter)
        run.row(SYSTEMS[name].label, *(figure(1e3 * x) for x in (batched / len(problem), alone, shared, crowded)))
