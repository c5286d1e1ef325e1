"""All solvers side by side in one run."""

import json
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.export.c.jobs import cores
from unrolled.network.signature import Signature
from unrolled.reference.textbook import analog
from unrolled.storage import write_text
from unrolled.studies import lettering, scoring, statistics
from unrolled.studies.benchmark import plots, rivals, scaling, sizing, targets, timing
from unrolled.studies.benchmark.tables import tables
from unrolled.studies.benchmark.timing import Measured
from unrolled.studies.benchmark.trials import (
    ALIASES,
    GRAPHS,
    SOLVERS,
    TEXTBOOK,
    Settings,
    Trial,
    is_network,
    prepare,
    variants,
)
from unrolled.system.fields import MASKS, OPTIONAL_LIMITS
from unrolled.system.problem import Problem

FORMAT_VERSION = 1
Results = dict[str, Measured]


def _choose(base: Trial) -> tuple[dict[str, tuple[Trial, int]], dict[str, str]]:
    """By their keys, the trials to run with their batch, and the reasons against the others."""
    named, chosen, skipped = base.settings.solvers, {}, {}
    known = [*SOLVERS, *ALIASES]
    if named is not None and not (named and all(name in known for name in named)):
        raise InputError(f"solvers is {list(named)}; choose from {', '.join(known)}")
    for solver in (ALIASES.get(name, name) for name in named or SOLVERS):
        if reason := sizing.refusal(replace(base, solver=solver)):
            skipped[solver] = f"{SOLVERS[solver]} does not apply: {reason}"
            continue
        for key, trial in variants(replace(base, solver=solver)).items():
            size = sizing.size(trial)
            if size.objection and named is None:
                skipped[key] = f"{trial.name} is left out: {size.objection}; raise limit, or name it in solvers"
            else:
                chosen[key] = replace(trial, singles=size.singles), size.batch
    return chosen, skipped


def _measure(trial: Trial) -> Measured:
    print(f"Measuring {trial.name} on {sizing.instances(len(trial.problem))} ...", flush=True)
    if trial.solver in GRAPHS:
        timing.apart(prepare, [trial])  # a compiler that crashes must not end the run
    else:
        prepare(trial)
    (found,) = timing.apart(timing.measure, [trial])
    if trial.solver == "cvxpy" and cores() > 1:
        pair = replace(trial, problem=trial.problem[:2])
        together = timing.apart(partial(timing.measure, one_core_batch_only=True), [pair] * cores())
        found["all_cores_s"] = 1 / sum(1 / each["one_core_s"] for each in together)
    effort = trial.settings.effort if is_network(trial.solver) else None
    return {"solver": trial.solver, "name": trial.name, "effort": effort} | found


def _match_wmmse(problem: Problem, settings: Settings, results: Results, *, unscaled: bool) -> list[str]:
    """Where WMMSE solves the very same problem, also run it until it has the objective of C. Returns notes."""
    batches = [found["batch"] for found in results.values() if found["solver"] == "wmmse"]
    if not (batches and "c" in results and rivals.is_native(problem)):
        return []
    count = min(*batches, results["c"]["batch"])
    steps = rivals.steps_to_reach(
        problem[:count], float(np.mean(results["c"]["objectives"][:count])), unscaled=unscaled
    )
    trial = Trial("wmmse", problem[:count], settings, steps=steps or rivals.MOST_STEPS, unscaled=unscaled)
    key, name = ("wmmse_unscaled", "WMMSE from an unscaled start") if unscaled else (f"wmmse_{trial.steps}", "WMMSE")
    if key not in results:
        results[key] = _measure(trial)
    results[key][targets.MATCHED] = name
    outcome = f"has it after {steps}" if steps else f"lacks it after {rivals.MOST_STEPS}"
    goal = f"the rate of {results['c']['name']} on {sizing.instances(count)}"
    return [f"Checked every ten steps for {goal}, {name} {outcome}."]


def _unlimited(problem: Problem, settings: Settings, results: Results) -> Measured | None:
    """C on the same sizes without the further limits, if there are any."""
    if "c" not in results or not Signature.of(problem).limited:
        return None
    changes: dict[str, Any] = dict.fromkeys((*MASKS, *OPTIONAL_LIMITS)) | {"pooled": False}
    if problem.mask is not None and problem.rf is None:
        changes["connection"] = "full"
    objective = "sum_rate" if problem.objective == "min_power" else problem.objective
    return _measure(Trial("c", problem[: results["c"]["batch"]].replace(objective=objective, **changes), settings))


def _mean(values: np.ndarray) -> float | None:
    """Of the values that count. JSON has no NaN, so it is None if none does."""
    return float(counted.mean()) if len(counted := statistics.known(values)) else None


def _about_min_rates(problem: Problem, results: Results) -> list[str]:
    """Give each result the share of the minimum rates that it reaches wherever it misses them. Returns notes."""
    notes = []
    for found in results.values():
        shortfall = found.pop("shortfall")
        found |= {"min_rates_missed": len(shortfall.shares), "missed_rate_shares": shortfall.shares}
        notes.append(f"{found['name']}: {shortfall}")
    if problem.objective == "min_power" and results:
        notes.append(f"{scoring.MEAN_POWER} Those can differ between the solvers; - says that there are none.")
    return [] if problem.min_rates is None else notes


def _score(problem: Problem, results: Results, shared: int) -> tuple[int, list[str]]:
    """Give each result its mean over the instances that all but CVXPY solved. Returns their number, and notes."""
    batches = [found["batch"] for key, found in results.items() if key != "cvxpy" or len(results) == 1]
    count = min(batches, default=0)
    notes = [f"The objective is the mean over the same first {sizing.instances(count)} for all."] if results else []
    if "cvxpy" in results and (few := results["cvxpy"]["batch"]) < count:
        others = [results[key] for key in ("reference", "c") if key in results]
        means = "".join(f"; {found['name']} has {np.mean(found['objectives'][:few]):.4f} there" for found in others)
        notes.append(f"Only CVXPY's is over {sizing.instances(few)}{means}.")
    for found in results.values():
        each = np.array(found.pop("objectives"))
        found |= {"objective": _mean(each), "scored_objective": _mean(each[:count])}
        found["shared_objectives"] = [None if np.isnan(value) else value for value in each[:shared].tolist()]
        if problem.objective == "min_power":
            found["scored_total_power"] = _mean(1 / each[:count])
    return count, notes


def _remarks(problem: Problem, settings: Settings, results: Results, checked: list[dict[str, Any]]) -> Iterator[str]:
    """What a reader of the tables must know."""
    wanted = [(found["batch"], sizing.wanted(found["solver"], settings)) for found in results.values()]
    if any(batch < asked for batch, asked in wanted):
        yield f"Batches that would take too long for limit={settings.limit:g} s are smaller."
    if any(found["solver"] in TEXTBOOK for found in results.values()) and not rivals.is_native(problem):
        yield (
            f"Analog stage of the textbook precoders: {analog.described(problem)}. "
            "Their quantization and power follow make_feasible."
        )
    if Signature.of(problem).digital and any(found["solver"] in GRAPHS for found in results.values()):
        yield "ONNX and pt2 run the general network here, and torch and C the solver for fully digital problems."
    if any(found["relaxed"] for found in results.values()):
        yield "'drops RF chains': fully digital, and so not feasible with this system's RF chains."
    if any(found["peak_memory_mib"] is None for found in results.values()):
        yield "This operating system does not report a process's peak memory."
    if needs := dict.fromkeys(setting for row in checked for setting in row["needs"]):
        yield f"The targets that are not tested are set for {', '.join(needs)}, as with preset=full."


def benchmark(
    draw: Callable[[int], Problem], source: str, settings: Settings, make: scaling.Make | None, folder: Path
) -> tuple[str, list[str]]:
    """Write `benchmark.json` and the plots, and return the tables and the files' names.

    Args:
        draw: Gives that many instances of the system.
        source: Where the channels are from, for the plots.
        make: Gives the system at other sizes, to measure the scaling.
    """
    base = Trial("c", draw(1), settings)
    operations = sizing.operations(base)
    chosen, skipped = _choose(base)
    problem = draw(max((batch for _, batch in chosen.values()), default=1))
    results: Results = {}
    failed = set()
    for key, (trial, batch) in chosen.items():
        if trial.solver in failed:
            continue
        try:
            results[key] = _measure(replace(trial, problem=problem[:batch]))
        except timing.FAILURES as error:
            # A missing extra or compiler must not cost the other solvers' figures.
            skipped[trial.solver] = f"{SOLVERS[trial.solver]} did not run: {timing.reason(error)}"
            failed.add(trial.solver)
    matched = [note for start in (False, True) for note in _match_wmmse(problem, settings, results, unscaled=start)]
    count, scored = _score(problem, results, settings.peer_instances)
    scored += _about_min_rates(problem, results)
    rows, left_out = ([], []) if make is None else scaling.measure(base, list(results), make)
    checked = targets.check(problem, settings, results, rows, operations, _unlimited(problem, settings, results))
    report = {
        "format_version": FORMAT_VERSION,
        "machine": {"platform": platform.machine(), "cores": cores(), "torch": torch.__version__},
        "problem": problem.sizes
        | {"subcarriers": problem.subcarriers, "channels": source, "objective": problem.objective}
        | {"effort": settings.effort, "rounds": settings.rounds},
        # A digital instance stops once it has converged, so its work is not known.
        "flops_per_instance": None if Signature.of(problem).digital else operations,
        "scored_instances": count,
        "textbook_analog_stage": analog.described(problem),
        "solvers": results,
        "skipped": skipped,
        "targets": checked,
        "scaling": rows,
        "notes": [*scored, *matched, *_remarks(problem, settings, results, checked), *skipped.values(), *left_out],
    }
    write_text(folder / "benchmark.json", json.dumps(report, indent=2) + "\n")
    written, title = ["benchmark.json"], lettering.title(problem, source)
    if results:
        plots.time_bars(report, title, folder / "benchmark")
        written.append("benchmark.png")
    if plots.rate_against_time(report, title, folder / "rate_time"):
        written.append("rate_time.png")
    return tables(report), written
