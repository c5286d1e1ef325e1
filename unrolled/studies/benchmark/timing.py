"""Measuring one solver. Each measurement runs in a process of its own, so that its peak memory is its own."""

import ctypes
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.export.c import backend as native
from unrolled.export.c import calling, compiler, jobs
from unrolled.export.c.digital import Precoder
from unrolled.export.c.text import part
from unrolled.network.budget import EFFORTS
from unrolled.studies import scoring
from unrolled.studies.benchmark.trials import PEERS, Solve, Trial, ready
from unrolled.system.design import Design, concatenate
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

Measured = dict[str, Any]
Work = TypeVar("Work")
FAILURES = (InputError, RuntimeError, OSError)
"""What a missing extra or compiler, or a process that dies, raises."""
_STATUS = Path("/proc/self/status")
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_CALLS_PER_SECOND, _DISTINCT_SINGLES = 10_000, 256


def reason(error: BaseException) -> str:
    """One of the `FAILURES` in a line."""
    return (str(error).splitlines() or [type(error).__name__])[0]


def apart(function: Callable[[Work], Any], trials: Sequence[Work]) -> list[Any]:
    """Run each trial in a new process, all at once. NumPy has one thread there."""
    with ExitStack() as stack:
        for name in _BLAS_THREADS:
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name)
            os.environ[name] = "1"
        pools = [stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for _ in trials]
        running = [pool.submit(function, trial) for pool, trial in zip(pools, trials, strict=True)]
        return [each.result() for each in running]


def peak_mib() -> float | None:
    """The most memory that this process has held; None where the system does not tell, as on Windows."""
    for line in _STATUS.read_text().splitlines() if _STATUS.exists() else []:
        if line.startswith("VmHWM"):  # unlike ru_maxrss, this does not start from the parent's
            return int(line.split()[1]) / 2**10
    try:
        import resource
    except ImportError:
        return None
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _repeat(run: Solve, problems: list[Problem], seconds: float, least: int) -> tuple[np.ndarray, list[Design]]:
    """The time of each call, going round `problems`, and the designs of the first round."""
    times: list[float] = []
    designs, end = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        design = run(problems[len(times) % len(problems)])
        times.append(time.perf_counter() - start)
        if len(times) <= len(problems):
            designs.append(design)
    return np.array(times), designs


def _latency(times: np.ndarray, prefix: str) -> dict[str, float]:
    return {
        f"{prefix}_median_s": float(np.median(times)),
        f"{prefix}_p99_s": float(np.percentile(times, 99)),
        f"{prefix}_calls": len(times),
    }


def helper() -> ctypes.CDLL:
    """`timing.c`, built for this processor."""
    # Windows cannot delete a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, path = Path(folder) / "timing.c", Path(folder) / compiler.library_name("timing.so")
        source.write_text(part("simd.c") + Path(__file__).with_name(source.name).read_text("utf-8"), "utf-8")
        compiler.build([source], path, "library")
        return calling.load(path, "time_calls")


def peak_flops(library: ctypes.CDLL) -> float:
    """One core's peak, by the `helper`. Of many short runs, some are not interrupted."""
    library.peak_flops.restype = ctypes.c_double
    return max(library.peak_flops(ctypes.c_size_t(10**6)) for _ in range(50))


def _from_c(model: native.Exported, trial: Trial, latency: float) -> dict[str, float]:
    """The latency without Python, whose `latency` with it bounds the number of calls, and the processor's peak."""
    problem = trial.problem
    if problem.subcarriers > model.manifest.signature.subcarriers:
        return {}  # one call from C would solve only one of the subcarriers
    library = helper()
    given, wanted, _design = calling.structures(problem)
    calls = max(trial.singles, int(trial.settings.seconds * min(_CALLS_PER_SECOND, 2 / latency)))
    times, size, level = np.empty(calls), ctypes.c_size_t, EFFORTS.index(trial.settings.effort)
    arguments = ctypes.byref(given), ctypes.byref(wanted), size(len(problem)), level
    library.time_calls(
        model.library.solve,
        *arguments,
        size(calls),
        ctypes.c_void_p(times.ctypes.data),
    )
    return _latency(times, "latency_from_c") | {"peak_flops": peak_flops(library)}


def measure(trial: Trial, *, one_core_batch_only: bool = False) -> Measured:
    """Latency for one instance, time per instance in the batch on one core and on all, and memory.

    The latency is on one core. Only the C solver spreads one instance over all cores, so only it is timed there too.
    """
    problem, results = trial.problem, Measured()
    torch.set_num_threads(1)
    idle = peak_mib()
    run, model = ready(trial)
    seconds = 0 if trial.solver in PEERS else trial.settings.seconds

    def use(threads: int) -> None:
        torch.set_num_threads(threads)
        if isinstance(model, native.Exported | Precoder):
            model.threads = threads

    def batch_seconds(threads: int) -> tuple[np.ndarray, Design]:
        use(threads)
        times, (design,) = _repeat(run, [problem], seconds, trial.batches)
        return times / len(problem), design

    def shortest_alone(threads: int) -> float:
        use(threads)
        return float(_repeat(run, [problem[0]], seconds / 4, trial.batches)[0].min())

    use(1)
    designs: list[Design] = []
    if not one_core_batch_only:
        singles = [problem[n] for n in range(min(len(problem), _DISTINCT_SINGLES))]
        times, designs = _repeat(run, singles, seconds, trial.singles)
        results |= _latency(times, "latency")
    if trial.solver == "cvxpy" and designs:
        # It has no batch mode, so those calls were its batch.
        results["one_core_s"], design = float(times.mean()), concatenate(designs)
    else:
        times, design = batch_seconds(1)
        results |= {"one_core_s": float(np.median(times)), "one_core_shortest_s": float(times.min())}
    results["all_cores_s"] = results["one_core_s"]
    if jobs.cores() > 1 and trial.solver != "cvxpy" and not one_core_batch_only:
        results["all_cores_s"] = float(np.median(batch_seconds(jobs.cores())[0]))
    peak = peak_mib()
    results |= {"peak_memory_mib": peak, "added_memory_mib": None if peak is None or idle is None else peak - idle}
    if isinstance(model, Precoder):
        results |= {"workspace_mib": model.cost(problem, trial.settings.effort, 1)[1] / 2**20, "lanes": model.lanes}
    if isinstance(model, native.Exported):
        results |= {"workspace_mib": model.library.workspace_bytes / 2**20, "lanes": model.lanes}
        results |= {"alone_one_core_s": shortest_alone(1), "alone_all_cores_s": shortest_alone(jobs.cores())}
        if not one_core_batch_only:
            with suppress(InputError):  # a solver from the cache runs without a compiler, but the helper needs one
                results |= _from_c(model, trial, results["latency_median_s"])
    report = evaluate(problem, design)
    return results | {
        "batch": len(problem),
        "objectives": scoring.scored(problem, report).tolist(),
        "feasible": bool(report.feasible.all()),
        "shortfall": scoring.shortfall(report),
        "relaxed": list(design.relaxed),
    }
