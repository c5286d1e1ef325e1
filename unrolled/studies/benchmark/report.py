"""All solvers side by side in one run."""

import json
import math
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.export.c.calling import cores
from unrolled.export.manifest import network_of
from unrolled.network.signature import Signature
from unrolled.network.work import flops
from unrolled.solving import load_model
from unrolled.storage import write_text
from unrolled.studies import output
from unrolled.studies.benchmark import timing
from unrolled.studies.benchmark.timing import SOLVERS, Trial
from unrolled.system.problem import Problem

FORMAT_VERSION = 1
Results = dict[str, dict[str, Any]]
_SCALING_BATCH = {"c": 1024, "torch": 256, "reference": 4}
_SCALING_ROUNDS = 5


def _apart(function: Callable[[Trial], Any], trials: Sequence[Trial]) -> list[Any]:
    """Run each trial in a new process, all at once."""
    with ProcessPoolExecutor(len(trials), get_context("spawn")) as pool:
        return list(pool.map(function, trials))


def _measure(trial: Trial) -> dict[str, Any]:
    _apart(timing.prepare, [trial])
    results = _apart(timing.measure, [trial])[0]
    if trial.solver == "cvxpy":
        together = _apart(
            partial(timing.measure, one_core_batch_only=True), [replace(trial, problem=trial.problem[:2])] * cores()
        )
        results["all_cores_s"] = 1 / sum(1 / each["one_core_s"] for each in together)
    return results


def _ratios(results: Results, operations: float) -> list[dict[str, Any]]:
    """Each target beside what was measured; one whose solvers did not run is left out."""

    def get(solver: str, name: str) -> float:
        return results.get(solver, {}).get(name, math.nan)

    batch, single, peer = get("c", "one_core_s"), get("c", "latency_from_c_median_s"), get("cvxpy", "latency_median_s")
    rows = [
        ("C in a batch, one core: times CVXPY", peer / batch, ">=", 50_000),
        (
            "C in a batch, one core: times the better of torch and ONNX Runtime",
            float(np.fmin(get("torch", "one_core_s"), get("onnx", "one_core_s"))) / batch,
            ">=",
            8,
        ),
        (
            "C in a batch, one core: percent of the multiply-add peak",
            100 * operations / batch / get("c", "peak_flops"),
            ">=",
            25,
        ),
        ("C in a batch, all cores: times eager torch", get("torch", "all_cores_s") / get("c", "all_cores_s"), ">=", 5),
        ("C, one instance, from C: times CVXPY", peer / single, ">=", 10_000),
        ("C, one instance, from C: 99th percentile in µs", 1e6 * get("c", "latency_from_c_p99_s"), "<=", 125),
        (
            "C, one instance, from Python: times eager torch",
            get("torch", "latency_median_s") / get("c", "latency_median_s"),
            ">=",
            50,
        ),
        ("unrolled.solve with C, one instance: time over the C call's", get("c", "latency_median_s") / single, "<=", 2),
        (f"C on {cores()} cores: times one core", batch / get("c", "all_cores_s"), ">=", 0.9 * cores()),
        ("reference in a batch, one core: times CVXPY", peer / get("reference", "one_core_s"), ">=", 20),
    ]
    if "cvxpy" in results and "reference" in results:
        theirs, ours = (np.mean(results[name]["shared_objectives"]) for name in ("cvxpy", "reference"))
        rows.append(
            (
                "reference: percent difference from CVXPY's mean objective",
                100 * abs(float(ours / theirs) - 1),
                "<=",
                0.1,
            )
        )
    return [
        {
            "name": name,
            "measured": value,
            "target": f"{sign} {target:g}",
            "met": bool(value >= target if sign == ">=" else value <= target),
        }
        for name, value, sign, target in rows
        if math.isfinite(value)
    ]


def _scaling(base: Trial, solvers: Sequence[str], make: Callable[..., Problem]) -> list[dict[str, Any]]:
    """Time and memory at ten times the batch, M and K, and at M = 128."""
    sizes, rows = base.problem.sizes, []
    changes: dict[str, dict[str, int]] = {"usual": {}, "10 x batch": {}, "10 x M": {"antennas": 10 * sizes["antennas"]}}
    changes |= {"10 x K": {"users": 10 * sizes["users"]}, "M = 128": {"antennas": 128}}
    for solver in (name for name in _SCALING_BATCH if name in solvers):
        for case, change in changes.items():
            problem = make(_SCALING_BATCH[solver] * (10 if case == "10 x batch" else 1), **change)
            trial = replace(base, solver=solver, problem=problem, rounds=_SCALING_ROUNDS, seconds=0)
            _apart(timing.prepare, [trial])
            found = _apart(partial(timing.measure, one_core_batch_only=True), [trial])[0]
            rows.append(
                {"solver": solver, "case": case}
                | {name: found[name] for name in ("batch", "one_core_s", "added_memory_mib")}
            )
    return rows


def duration(seconds: float) -> str:
    """Three digits in a fitting unit."""
    unit, scale = ("µs", 1e6) if seconds < 9.995e-4 else ("ms", 1e3) if seconds < 0.9995 else ("s", 1)
    return f"{seconds * scale:.3g} {unit}"


def _plot(results: Results, objective: str, stem: Path) -> None:
    figure, panels = output.new_figure(2, height=1.2 + 0.42 * len(results), sharey=True)
    labels = [
        f"{SOLVERS[name]}\n{objective} {np.mean(found['shared_objectives']):.3f}" for name, found in results.items()
    ]
    colors = [output.COLORS[name in ("cvxpy", "reference")] for name in results]
    titles = {"latency_median_s": "one instance, median", "one_core_s": "per instance in a batch, one core"}
    for panel, (key, title) in zip(panels, titles.items(), strict=True):
        values = [found[key] for found in results.values()]
        panel.bar_label(panel.barh(labels, values, 0.6, color=colors), [duration(value) for value in values], padding=4)
        panel.set(xscale="log", xlim=(min(values) / 10, max(values) * 10), title=title, xlabel="seconds")
        panel.grid(False, axis="y")
    panels[0].invert_yaxis()
    panels[0].tick_params(axis="y", labelsize=9)
    output.save_figure(figure, stem, ("png", "pdf"))


def _tables(report: dict[str, Any]) -> str:
    times = ("latency_median_s", "latency_p99_s", "one_core_s", "all_cores_s")
    header = ["", "objective", "median", "99th pct", "batch: one core", "all cores", "instances/s", "peak MiB (added)"]
    rows = [
        [
            SOLVERS[name],
            f"{np.mean(found['shared_objectives']):.4f}",
            *(duration(found[key]) for key in times),
            f"{1 / found['all_cores_s']:,.1f}",
            f"{found['peak_memory_mib']:.0f} ({found['added_memory_mib']:.0f})",
        ]
        for name, found in report["solvers"].items()
    ]
    ratios = [
        [
            row["name"],
            f"{row['measured']:,.4f}".rstrip("0").rstrip(".") if row["measured"] < 1 else f"{row['measured']:,.2f}",
            row["target"],
            "met" if row["met"] else "MISSED",
        ]
        for row in report["targets"]
    ]
    scaling = [
        [
            f"{SOLVERS[row['solver']]}, {row['case']}",
            str(row["batch"]),
            duration(row["one_core_s"]),
            f"{row['added_memory_mib']:.0f}",
        ]
        for row in report["scaling"]
    ]
    tables = [
        (header, rows),
        (["", "measured", "target", ""], ratios),
        (["", "batch", "per instance", "added MiB"], scaling),
    ]
    skipped = [f"{SOLVERS[name]} did not run: {reason}" for name, reason in report["skipped"].items()]
    return "\n\n".join([output.text_table(*table) for table in tables if table[1]] + skipped)


def benchmark(
    base: Trial, solvers: Sequence[str], reference_batch: int, make: Callable[..., Problem] | None, folder: Path
) -> str:
    """Write `benchmark.json` and its plot, and return the tables. `make(count, **sizes)` gives larger problems."""
    if not solvers or not set(solvers) <= set(SOLVERS):
        raise InputError(f"solvers is {list(solvers)}; choose from {', '.join(SOLVERS)}")
    network, signature = network_of(load_model(base.model)), Signature.of(base.problem)
    plan = network.plan(base.effort, signature)
    counts = {"cvxpy": base.shared, "reference": max(reference_batch, base.shared)}
    results: Results = {}
    skipped = {}
    for solver in solvers:
        print(f"Measuring {SOLVERS[solver]} ...", flush=True)
        try:
            results[solver] = _measure(replace(base, solver=solver, problem=base.problem[: counts.get(solver)]))
        except (InputError, RuntimeError) as error:
            # A missing extra or compiler must not cost the other solvers' figures.
            skipped[solver] = (str(error).splitlines() or [type(error).__name__])[0]
    operations = flops(signature, plan, network.layers) * base.problem.subcarriers / signature.subcarriers
    report = {
        "format_version": FORMAT_VERSION,
        "machine": {"platform": platform.machine(), "cores": cores(), "torch": torch.__version__},
        "problem": base.problem.sizes
        | {"objective": base.problem.objective, "effort": base.effort, "rounds": base.rounds},
        "flops_per_instance": operations,
        "solvers": results,
        "skipped": skipped,
        "targets": _ratios(results, operations),
        "scaling": [] if make is None else _scaling(base, list(results), make),
    }
    write_text(folder / "benchmark.json", json.dumps(report, indent=2) + "\n")
    if results:
        _plot(results, base.problem.objective.replace("_", " "), folder / "benchmark")
    return _tables(report)
