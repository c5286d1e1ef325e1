import json
import os
import re
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from wider_designs import small

import unrolled
from unrolled import backends
from unrolled.studies.benchmark import plots, report, rivals, scaling, timing
from unrolled.system.advice import Shortfall


@pytest.fixture
def benchmark(command, tmp_path):
    """Runs the command, and returns what it printed and its JSON."""

    def call(*arguments, **keys):
        text = command("benchmark", *arguments, part="solvers", output=tmp_path, **keys)
        return text, json.loads((tmp_path / "benchmark.json").read_text())

    return call


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(timing, "apart", lambda function, trials: [function(trial) for trial in trials])
    yield
    torch.set_num_threads(1)


@pytest.fixture
def slow_stand_ins(monkeypatch, in_this_process):
    """Every solver takes a second, and time and memory are linear in S and quadratic in R."""

    def measure(trial, **_):
        size, count = trial.problem.rrhs**2 * trial.problem.subcarriers, len(trial.problem)
        times = [f"latency{way}_{name}_s" for way in ("", "_from_c") for name in ("median", "p99")]
        return (
            dict.fromkeys([*times, "all_cores_s", "peak_flops", "peak_memory_mib"], 1.0)
            | dict.fromkeys(["one_core_s", "one_core_shortest_s", "added_memory_mib", "workspace_mib"], size)
            | {"batch": count, "objectives": [1.0] * count, "feasible": True, "relaxed": []}
            | {"shortfall": Shortfall(count)}
        )

    monkeypatch.setattr(timing, "measure", measure)
    for module, name in ((report, "prepare"), (scaling, "prepare"), (plots, "time_bars"), (plots, "rate_against_time")):
        monkeypatch.setattr(module, name, lambda *_: None)


def test_each_solver_and_effort_is_scored_on_the_same_instances(benchmark, tmp_path, in_this_process):
    keys = {"preset": "quick", "batch": 32, "reference_batch": 2, "rounds": 2, "seconds": 0}
    text, found = benchmark("solvers=[reference,zero_forcing,wmmse,c]", **keys)
    solvers = found["solvers"]
    assert not found["skipped"] and all(each["feasible"] for each in solvers.values())
    assert {path.name for path in tmp_path.glob("*.png")} == {"benchmark.png", "rate_time.png"}
    assert {"latency_from_c_p99_s", "all_cores_s", "peak_memory_mib", "peak_flops"} <= set(solvers["c"])
    assert solvers["c"]["alone_one_core_s"] > 0 and solvers["c"]["alone_all_cores_s"] > 0
    assert 0 < solvers["c"]["one_core_shortest_s"] <= solvers["c"]["one_core_s"]
    assert 10 > solvers["c"]["shared_objectives"][0] > solvers["reference"]["shared_objectives"][0]
    problem = unrolled.scenario("paper", 32)
    for key, effort in (("c_instant", "instant"), ("c", "fast"), ("c_best", "best")):
        design = unrolled.solve(problem[:2], model=unrolled.compile(problem), effort=effort)
        expected = unrolled.evaluate(problem[:2], design).objective.mean().item()
        assert solvers[key]["scored_objective"] == pytest.approx(expected, rel=1e-5)
    rates = [solvers[key]["objective"] for key in ("zero_forcing", "wmmse_10", "c")]
    assert rates == sorted(rates) and "not tested" in text and "MISSED" not in text


def test_a_plain_problem_is_measured_on_its_own_build(benchmark, in_this_process, monkeypatch):
    for name in ("time_bars", "rate_against_time"):
        monkeypatch.setattr(plots, name, lambda *_: None)
    system = {"users": 2, "rrhs": 1, "antennas": 4, "rf_chains": 4, "capacity": np.inf}
    keys = [f"system.{name}={value}" for name, value in system.items()]
    written = benchmark("solvers=[c]", *keys, preset="quick", batch=4, seconds=0)[1]
    found = written["solvers"]["c"]
    assert written["flops_per_instance"] is None
    problem = unrolled.scenario("paper", 4, **system)
    expected = unrolled.evaluate(problem, unrolled.solve(problem, backend="c")).objective.mean().item()
    assert found["objective"] == pytest.approx(expected) and found["feasible"] and found["workspace_mib"] > 0


def test_a_solver_runs_in_a_process_of_its_own_and_a_missing_compiler_costs_only_c(benchmark, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    before = dict(os.environ)
    text, found = benchmark("solvers=[c,zero_forcing]", preset="quick", batch=4, seconds=0)
    assert list(found["solvers"]) == ["zero_forcing"] and text.count("C did not run: no C compiler") == 1
    assert found["solvers"]["zero_forcing"]["peak_memory_mib"] > 0 and dict(os.environ) == before


def test_it_runs_without_resource_affinity_and_proc(benchmark, monkeypatch, tmp_path, in_this_process):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(timing, "_STATUS", tmp_path / "absent")
    for name in ("sched_getaffinity", "sched_setaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    text, found = benchmark("solvers=[wmmse]", scenario="massive", preset="quick", batch=3, seconds=0)
    assert "does not report a process's peak memory" in text and not hasattr(timing, "resource")
    hybrid, digital = (found["solvers"][key] for key in ("wmmse_10", "wmmse_10_fully_digital"))
    assert hybrid["feasible"] and not digital["feasible"] and hybrid["objective"] < digital["objective"]
    assert hybrid["added_memory_mib"] is None and "WMMSE, 10 steps (drops RF chains)" in text


def test_targets_hold_only_for_their_system_and_batch(benchmark, slow_stand_ins):
    text, found = benchmark(scaling=False)
    assert "MISSED" in text and None not in [row["met"] for row in found["targets"]]
    assert list(found["skipped"]) == ["pt2"]
    text, found = benchmark(preset="quick")
    assert "MISSED" not in text and {row["met"] for row in found["targets"]} == {None} and "batch=4096" in text
    assert list(found["skipped"]) == ["pt2", "onnx"]
    for other in ("system.capacity=2", "system.users=3", "effort=best"):
        assert not benchmark(other, preset="quick")[1]["targets"]


def test_slow_solvers_get_small_batches_or_are_left_out_unless_named(benchmark, slow_stand_ins):
    text, found = benchmark(scenario="massive", scaling=False)
    assert "reference is left out: 8 instances would take roughly" in text and "cvxpy" in found["skipped"]
    assert 8 <= found["solvers"]["torch"]["batch"] < 4096 and "too long for limit=60 s are smaller" in text
    found = benchmark("solvers=[reference,pt2]", scenario="massive", scaling=False)[1]
    assert found["solvers"]["reference"]["batch"] == 1 and "pt2" in found["solvers"]
    text, _ = benchmark("system.objective=max_min", scenario="mmwave", preset="quick")
    assert "CVXPY + Clarabel does not apply" in text and "WMMSE does not apply" in text


def test_scaling_tells_linear_growth_from_quadratic(benchmark, slow_stand_ins):
    _, found = benchmark("solvers=[c]", preset="quick", scaling=True, limit="inf", batch=8, seconds=1)
    growth = [(row["measured"], row["met"]) for row in found["targets"] if "10 x" in row["name"]]
    assert growth == [(100, False)] * 3 + [(10, True)] * 3
    assert [row["batch"] for row in found["scaling"]] == [8, 80, 8, 8, 8, 16, 16, 16, 16, 1]
    assert [row["met"] for row in found["targets"] if "S = 3276" in row["name"]] == [True]


def test_wmmse_is_run_to_the_rate_of_c_where_they_solve_one_problem(benchmark, slow_stand_ins):
    text, found = benchmark("solvers=[wmmse,c]", "system.rf_chains=64", scenario="massive", batch=32, scaling=False)
    assert "WMMSE has it after 10" in text and "WMMSE from an unscaled start has it after 10" in text
    assert [(row["measured"], row["met"]) for row in found["targets"]] == [(1, False)] * 2


def test_further_limits_are_timed_against_the_same_sizes_without_them(benchmark, slow_stand_ins):
    _, found = benchmark("system.total_power=5", "solvers=[cvxpy,c]", preset="quick")
    (target,) = found["targets"]
    assert "without the further limits" in target["name"] and target["measured"] == 1 and target["met"]
    assert "total_power" in found["skipped"]["cvxpy"]


@pytest.mark.parametrize(
    ("objective", "rows"), [("min_power", [0, 1, 2]), ("min_power", [1]), ("sum_rate", [0, 1, 2])], ids=str
)
def test_no_mean_hides_missed_minimum_rates(benchmark, in_this_process, tmp_path, objective, rows):
    problem = small(objective=objective, min_rates=[[0.2], [30], [0.3]])[rows]
    expected = unrolled.evaluate(problem, unrolled.solve(problem, effort="instant"))
    unrolled.save_problem(tmp_path / "p.npz", problem)
    text, found = benchmark("solvers=[torch]", input=tmp_path / "p.npz", effort="instant", scaling=False, seconds=0)
    found, met, at = found["solvers"]["torch"], expected.satisfied, rows.index(1)
    assert found["missed_rate_shares"] == pytest.approx({str(at): expected.rate_share[at].item()})
    share = re.search(rf"instant: minimum rates missed on 1 of {len(rows)} instances \({at}\).* reaches (\S+)%", text)[
        1
    ]
    assert float(share) == pytest.approx(100 * expected.rate_share[at].item(), abs=0.1)
    shown = re.search(r"\(misses min_rates on 1\) +(\S+)", text)[1]
    if objective == "sum_rate":  # which `solve` also takes over all instances
        assert float(shown) == pytest.approx(expected.objective.mean().item(), abs=1e-4)
    elif met.any():
        assert float(shown) == pytest.approx(expected.power[met].sum().item() / 2, rel=1e-4)
        assert found["objective"] == found["scored_objective"] == pytest.approx(expected.objective[met].mean().item())
    else:
        assert shown == "-" and found["objective"] is found["scored_objective"] is None
    assert ("total power" in text) == ("A mean power counts only" in text) == (objective == "min_power")
    assert "NaN" not in (tmp_path / "benchmark.json").read_text()


def test_the_timing_loops_draw_no_advice_against_loops(benchmark, in_this_process, monkeypatch):
    said = []
    monkeypatch.setattr(backends, "say_once", said.append)
    monkeypatch.setattr(backends, "_calls", Counter())
    monkeypatch.setattr(backends, "_LOOP_CALLS", 2)
    monkeypatch.setattr(plots, "time_bars", lambda *_: None)
    found = benchmark("solvers=[torch]", preset="quick", effort="instant", batch=2, seconds=0)[1]
    assert list(found["solvers"]) == ["torch"] and not said


def test_the_scaling_says_that_it_drops_the_limits_of_a_file(benchmark, slow_stand_ins, problem_file):
    text, _ = benchmark("solvers=[mrt]", input=problem_file, scaling=True)
    assert "warning: the scaling takes the file's K, R, M and N, but none of its other settings" in text


def test_a_file_gives_no_more_instances_than_it_has(benchmark, slow_stand_ins, problem_file):
    text, found = benchmark("solvers=[reference,c]", input=problem_file, scaling=False)
    assert {each["batch"] for each in found["solvers"].values()} == {9} and "smaller" not in text


@pytest.mark.parametrize(
    "key", ["solvers=[]", "solvers=c", "solvers=[cvx]", "limit=0", "seconds=-1", "effort=slow", "part=some"]
)
def test_a_bad_key_is_named(command, tmp_path, key):
    assert f"error: {key.partition('=')[0]} is" in command("benchmark", key, output=tmp_path, fails=True)


def test_the_textbook_precoders_are_those_of_solve_and_their_analog_stage_is_named(
    benchmark, in_this_process, monkeypatch
):
    for name in ("time_bars", "rate_against_time"):
        monkeypatch.setattr(plots, name, lambda *_: None)
    text, found = benchmark("solvers=[mrt,local_mmse,rzf,wmmse]", preset="quick", batch=2, seconds=0)
    problem = unrolled.scenario("paper", 2)
    for key, method in (("mrt",) * 2, ("local_mmse",) * 2, ("zero_forcing", "rzf"), ("wmmse_10", "wmmse")):
        expected = unrolled.evaluate(problem, unrolled.solve(problem, method, rounds=2)).objective.mean().item()
        assert found["solvers"][key]["objective"] == pytest.approx(expected)
    assert "singular vectors" in found["textbook_analog_stage"] and found["textbook_analog_stage"] in text


def test_wmmse_rises_to_water_filling_from_the_unscaled_start_too():
    gains, power = np.array([4.0, 1.0, 0.01]), 2.0
    problem = unrolled.Problem(np.diag(np.sqrt(gains))[None, :, None], 3, power, np.inf)
    best = np.log2(gains[:2] * (power + (1 / gains[:2]).sum()) / 2).sum()
    designs = [rivals.solve(problem, "wmmse", steps, unscaled=True) for steps in (1, 3, 100)]
    rates = [unrolled.evaluate(problem, design).objective.item() for design in designs]
    assert rates[0] < rates[1] < rates[2] == pytest.approx(best) and rivals.is_native(problem)
    assert rivals.steps_to_reach(problem, rates[1]) == 10 and rivals.steps_to_reach(problem, best + 1e-3) is None
