"""Measuring one solver. Each measurement runs in a process of its own, so that its peak memory is its own."""

import ctypes
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.export import graph
from unrolled.export.c import backend as native
from unrolled.export.c import calling, compiler
from unrolled.export.cache import CachedExport
from unrolled.export.manifest import network_of
from unrolled.export.pt2 import backend as program
from unrolled.network.model import Model
from unrolled.network.plan import EFFORTS
from unrolled.network.signature import Signature
from unrolled.reference.alternation import Schedule, solve_jointly
from unrolled.reference.conic import CONIC_STEPS
from unrolled.solving import load_model, solve
from unrolled.storage import atomic_path
from unrolled.system.design import Design, concatenate
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

SOLVERS = {
    "cvxpy": "CVXPY + Clarabel",
    "reference": "reference",
    "torch": "eager torch",
    "pt2": "pt2 + AOTInductor",
    "onnx": "ONNX Runtime",
    "c": "C",
}
Solve = Callable[[Problem], Design]


@dataclass(frozen=True)
class Trial:
    """A solver on a problem. Its first `shared` instances are those that every solver is scored on."""

    solver: str
    problem: Problem
    model: str | None
    effort: str
    rounds: int
    seconds: float
    shared: int


def _package(folder: Path, effort: str) -> Path:
    return folder / f"{effort}.aoti.pt2"


def _export(trial: Trial) -> tuple[Model, Path]:
    network, signature = network_of(load_model(trial.model)), Signature.of(trial.problem)
    effort = None if trial.solver == "c" else trial.effort
    cached = CachedExport(network, signature, trial.solver, effort)
    return cached.open(), cached.folder


def prepare(trial: Trial) -> None:
    """Export and compile into the cache, outside every measurement."""
    if trial.solver in ("c", "onnx", "pt2"):
        model, folder = _export(trial)
        if isinstance(model, program.Exported) and not _package(folder, trial.effort).exists():
            traced = graph.trace(network_of(model), model.manifest.signature, trial.effort, dynamic=True)
            with graph.quiet(), atomic_path(_package(folder, trial.effort)) as draft:
                torch._inductor.aoti_compile_and_package(
                    traced, package_path=str(draft), inductor_configs={"cpp.dynamic_threads": True}
                )


def _solver(trial: Trial) -> tuple[Solve, Model | None]:
    if trial.solver == "cvxpy":
        schedule = Schedule(trial.rounds)
        return lambda p: concatenate([solve_jointly(p[n], schedule, CONIC_STEPS) for n in range(len(p))]), None
    if trial.solver == "reference":
        return partial(solve, method="reference", rounds=trial.rounds), None
    if trial.solver == "torch":
        model: Model = network_of(load_model(trial.model))
    else:
        model, folder = _export(trial)
        if isinstance(model, program.Exported):
            model.runners[trial.effort] = torch._inductor.aoti_load_package(str(_package(folder, trial.effort)))
    return partial(solve, model=model, effort=trial.effort), model


def _peak_mib() -> float:
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM"):  # unlike ru_maxrss, this does not start from the parent's
            return int(line.split()[1]) / 2**10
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


def _from_c(model: native.Exported, trial: Trial) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        compiler.build(
            [Path(str(files("unrolled.studies.benchmark") / "timing.c"))], Path(folder) / "timing.so", "library"
        )
        helper = ctypes.CDLL(str(Path(folder) / "timing.so"))
    given, wanted, _design = calling.structures(trial.problem)
    times, size = np.empty(max(100, int(trial.seconds * 10_000))), ctypes.c_size_t
    arguments = ctypes.byref(given), ctypes.byref(wanted), size(len(trial.problem)), EFFORTS.index(trial.effort)
    helper.time_calls(model.library.solve, *arguments, size(len(times)), ctypes.c_void_p(times.ctypes.data))
    helper.peak_flops.restype = ctypes.c_double
    return _latency(times, "latency_from_c") | {
        "peak_flops": max(helper.peak_flops(size(10**7)) for _ in range(10)),
        "lanes": model.lanes,
    }


def measure(trial: Trial, *, one_core_batch_only: bool = False) -> dict[str, Any]:
    """Latency for one instance on one core, time per instance in the batch on one core and on all, and memory."""
    problem, results = trial.problem, dict[str, Any]()
    torch.set_num_threads(1)
    idle = _peak_mib()
    run, model = _solver(trial)
    if model is not None:
        run(problem[:1])
    else:
        solve_jointly(problem[:1], Schedule(2), CONIC_STEPS if trial.solver == "cvxpy" else None)

    designs: list[Design] = []
    if not one_core_batch_only:
        singles = [problem[n] for n in range(trial.shared if model is None else min(len(problem), 256))]
        times, designs = _repeat(run, singles, trial.seconds * (model is not None), trial.shared)
        results |= _latency(times, "latency")
    if trial.solver == "cvxpy" and designs:
        # It has no batch mode, so those calls were its batch.
        results["one_core_s"], design = float(times.mean()), concatenate(designs)
    else:
        for name, threads in [("one_core_s", 1), ("all_cores_s", calling.cores())][: 2 - one_core_batch_only]:
            torch.set_num_threads(threads)
            if isinstance(model, native.Exported):
                model.threads = threads
            times, (design,) = _repeat(run, [problem], trial.seconds * (model is not None), 1)
            results[name] = float(np.median(times)) / len(problem)
    results |= {"peak_memory_mib": _peak_mib(), "added_memory_mib": _peak_mib() - idle, "batch": len(problem)}
    if isinstance(model, native.Exported) and not one_core_batch_only:
        results |= _from_c(model, trial)
    report = evaluate(problem, design)
    return results | {
        "objective": float(report.objective.mean()),
        "shared_objectives": report.objective[: trial.shared].tolist(),
        "feasible": bool(report.feasible.all()),
    }
