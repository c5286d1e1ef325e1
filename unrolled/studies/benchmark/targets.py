"""The project's targets. Each is set for one system, and for a run that is long enough to test it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unrolled.channels.scenarios import scenario
from unrolled.export.c.jobs import cores
from unrolled.network.signature import Signature
from unrolled.reference.alternation import Schedule
from unrolled.studies.benchmark.scaling import GROWTH, MOST_SUBCARRIERS, WIDEST_CASE, growth_cases
from unrolled.studies.benchmark.timing import Measured
from unrolled.studies.benchmark.trials import Settings
from unrolled.system.problem import LIMITS, Problem

MATCHED = "run_to_the_rate_of_c"
"""The key that marks such a result of WMMSE, and holds its name."""
_LINEAR = 12
"""Ten times the size may cost so much: a fifth more than in proportion, for the caches and the noise."""
_GROWING = {"one_core_s": "time", "added_memory_mib": "added memory", "workspace_mib": "workspace"}


class _Target(NamedTuple):
    """`needs` holds each setting that the target is set for, and whether this run had it."""

    name: str
    measured: float
    sign: str
    bound: float
    needs: Mapping[str, bool]


def _is_like(problem: Problem, usual: Problem) -> bool:
    same_kind = Signature.of(problem) == Signature.of(usual) and problem.h.shape[1:] == usual.h.shape[1:]
    limits = (bool((getattr(problem, name) == getattr(usual, name)).all()) for name in LIMITS)
    return same_kind and problem.objective == usual.objective and all(limits)


def _paper(results: Mapping[str, Measured], settings: Settings, operations: float) -> Iterator[_Target]:
    def get(solver: str, name: str) -> float:
        return results.get(solver, {}).get(name, math.nan)

    def has(key: str, least: int, *solvers: str) -> dict[str, bool]:
        return {f"{key}={least}": all(results[name]["batch"] >= least for name in solvers if name in results)}

    batch, single, peer = get("c", "one_core_s"), get("c", "latency_from_c_median_s"), get("cvxpy", "latency_median_s")
    graphs, python = float(np.fmin(get("torch", "one_core_s"), get("onnx", "one_core_s"))), get("c", "latency_median_s")
    full, repeated = has("batch", 4096, "c"), {"seconds=3": settings.seconds >= 3}
    all_full = has("batch", 4096, "c", "torch", "onnx")
    peers = has("peer_instances", 8, "cvxpy") | {f"rounds={Schedule.rounds}": settings.rounds == Schedule.rounds}

    one_core = "C in a batch, one core"
    yield _Target(f"{one_core}: times CVXPY", peer / batch, ">=", 50_000, full | peers)
    yield _Target(f"{one_core}: times the better of torch and ONNX Runtime", graphs / batch, ">=", 8, all_full)
    share = 100 * operations / batch / get("c", "peak_flops")
    yield _Target(f"{one_core}: percent of the multiply-add peak", share, ">=", 25, full)
    together = get("c", "all_cores_s")
    yield _Target(
        "C in a batch, all cores: times eager torch", get("torch", "all_cores_s") / together, ">=", 5, all_full
    )
    yield _Target("C, one instance, from C: times CVXPY", peer / single, ">=", 10_000, repeated | peers)
    tail = 1e6 * get("c", "latency_from_c_p99_s")
    yield _Target("C, one instance, from C: 99th percentile in µs", tail, "<=", 125, repeated)
    eager = get("torch", "latency_median_s")
    yield _Target("C, one instance, from Python: times eager torch", eager / python, ">=", 50, repeated)
    yield _Target("unrolled.solve with C, one instance: time over the C call's", python / single, "<=", 2, repeated)
    if cores() > 1:
        yield _Target(f"C on {cores()} cores: times one core", batch / together, ">=", 0.9 * cores(), full | repeated)
    batched = has("reference_batch", 256, "reference") | peers
    yield _Target(
        "reference in a batch, one core: times CVXPY", peer / get("reference", "one_core_s"), ">=", 20, batched
    )
    if "cvxpy" in results and "reference" in results:
        pairs = zip(results["reference"]["shared_objectives"], results["cvxpy"]["shared_objectives"], strict=False)
        ours, theirs = np.mean(list(pairs), 0).tolist()
        gap = 100 * abs(ours / theirs - 1)
        yield _Target("reference: percent difference from CVXPY's mean objective", gap, "<=", 0.1, peers)


def _fully_digital(results: Mapping[str, Measured]) -> Iterator[_Target]:
    for found in (found for found in results.values() if MATCHED in found):
        ratio = found["one_core_s"] / results["c"]["one_core_s"]
        needs = {"batch=32": min(found["batch"], results["c"]["batch"]) >= 32}
        yield _Target(f"C in a batch, one core: times {found[MATCHED]} run to the same rate", ratio, ">=", 5, needs)


def _growth(scaling: Sequence[Mapping[str, Any]], settings: Settings) -> Iterator[_Target]:
    rows = {row["case"]: row for row in scaling if row["solver"] == "c"}
    for symbol, (system, *_) in GROWTH.items():
        usual, larger = (rows.get(case, {}) for case in growth_cases(symbol))
        for key, what in _GROWING.items():
            if usual.get(key) and larger.get(key):
                name = f"C on {system} at 10 x {symbol}: times the {what}"
                needs = {"seconds=1": settings.seconds >= 1} if key == "one_core_s" else {}
                yield _Target(name, larger[key] / usual[key], "<=", _LINEAR, needs)
    if WIDEST_CASE in rows and (usual_case := growth_cases("S")[0]) in rows:
        ratio = rows[WIDEST_CASE]["one_core_s"] / rows[usual_case]["one_core_s"] * GROWTH["S"][2] / MOST_SUBCARRIERS
        name = f"C on {WIDEST_CASE}: times the time per subcarrier"
        yield _Target(name, ratio, "<=", _LINEAR / 10, {"seconds=1": settings.seconds >= 1})


def check(
    problem: Problem,
    settings: Settings,
    results: Mapping[str, Measured],
    scaling: Sequence[Mapping[str, Any]],
    operations: float,
    unlimited: Measured | None,
) -> list[dict[str, Any]]:
    """Each target of this system whose solvers ran. `met` is None if the run lacks what `needs` lists."""
    targets: list[_Target] = []
    if settings.effort == "fast" and _is_like(problem, scenario("paper")):
        targets += _paper(results, settings, operations)
    if settings.effort == "fast" and _is_like(problem, scenario("massive", rf_chains=64)):
        targets += _fully_digital(results)
    if unlimited:
        ratio = results["c"]["one_core_s"] / unlimited["one_core_s"]
        targets.append(_Target("C in a batch, one core: times the time without the further limits", ratio, "<=", 4, {}))
    rows: list[dict[str, Any]] = []
    for name, measured, sign, bound, settled in (*targets, *_growth(scaling, settings)):
        lacking = [setting for setting, holds in settled.items() if not holds]
        met = None if lacking else bool(measured >= bound if sign == ">=" else measured <= bound)
        rows.append({"name": name, "measured": measured, "target": f"{sign} {bound:g}", "met": met, "needs": lacking})
    return [row for row in rows if math.isfinite(row["measured"])]
