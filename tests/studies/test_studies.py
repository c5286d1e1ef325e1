import csv
import json

import numpy as np
import pytest

import unrolled
from unrolled.studies import output, statistics
from unrolled.studies.figures import points
from unrolled.studies.figures.drawing import FIGURES


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_dropped_constraint_is_named_in_every_output(command, problem_file, tmp_path):
    label = "reduced_rank (drops unit_modulus)"
    assert label in command("solve", input=problem_file, output=tmp_path / "d.npz", method="reduced_rank", rounds=2)
    assert unrolled.load_design(tmp_path / "d.npz").label == label
    assert label in command(
        "evaluate", input=problem_file, output=tmp_path, method="reduced_rank", rounds=2, tradeoff=False
    )
    assert label in {row["method"] for row in rows(tmp_path / "summary.csv")}


def test_evaluate_writes_tables_and_plots(command, tmp_path):
    text = command("evaluate", "phase_bits=[2]", output=tmp_path, instances=6, rounds=3)
    network, reference, continued, bound = rows(tmp_path / "summary.csv")
    assert continued["method"] == "network, then reference" and "the reference adds" in text
    assert float(network["sum_rate"]) <= float(continued["sum_rate"]) and float(continued["worst_excess"]) < 1e-5
    assert float(reference["sum_rate"]) < float(network["sum_rate"]) < float(bound["sum_rate"]) <= 10
    assert (
        float(network["percent_low"])
        < 100 * float(network["sum_rate"]) / float(reference["sum_rate"])
        < float(network["percent_high"])
    )
    assert float(network["worst_excess"]) < 1e-5 and "The starts add" in text
    assert len({row["curve"] for row in rows(tmp_path / "tradeoff.csv")}) == 5
    assert {path.name for path in tmp_path.glob("*.png")} == {"comparison.png", "tradeoff.png", "phase_bits.png"}


def test_evaluate_shows_fully_digital_on_top(command, tmp_path):
    keys = ["method=[fully_digital,reduced_rank]", "system.capacity=2"]
    command("evaluate", *keys, output=tmp_path, instances=3, rounds=2, tradeoff=False)
    rates = np.array([float(row["sum_rate"]) for row in rows(tmp_path / "instances.csv")]).reshape(5, 3)
    assert (rates[2] >= rates.max(0) * (1 - 1e-7)).all()


def test_fully_digital_points_reuse_the_hybrid_designs_of_every_size(tmp_path, monkeypatch):
    figure = next(figure for figure in FIGURES if figure.axis == "rf_chains")
    panel = [point for snr_db, _, point in figure.cells({"rf_chains": [1, 2]}) if snr_db == 20]
    digital = next(point for point in panel if point.method == "fully_digital")
    assert set(digital.hybrids) == set(panel) - {digital}
    run = points.Simulation(2, 1, 1, 1, rounds=2)
    hybrid = [points.point_results(point, run, "weights", tmp_path)["sum_rate"] for point in digital.hybrids]
    monkeypatch.delattr(points, "solve")
    assert (points.point_results(digital, run, "weights", tmp_path)["sum_rate"] >= np.max(hybrid, 0) - 1e-8).all()


def test_evaluate_names_the_bound_and_the_true_rate(command, tmp_path):
    command("evaluate", "system.uplink_noise=0", output=tmp_path, instances=4, rounds=2, samples=4, tradeoff=False)
    network = rows(tmp_path / "summary.csv")[0]
    assert float(network["sum_rate_bound"]) == pytest.approx(float(network["sum_rate_true_channel"]))


def test_confidence_intervals_cover_at_their_level():
    source = np.random.default_rng(0)
    base = source.uniform(1, 3, (1000, 30))
    intervals = [statistics.ratio(1.1 * b + source.normal(0, 0.3, 30), b) for b in base]
    assert 0.93 < np.mean([low < 1.1 < high for _, low, high in intervals]) < 0.97


def test_text_in_a_csv_stays_text(tmp_path):
    output.write_csv(tmp_path / "t.csv", [{"name": "=1+1", "value": -2.0}])
    assert rows(tmp_path / "t.csv") == [{"name": "'=1+1", "value": "-2"}]


def test_reproduce_continues_and_submitit_gives_the_same_numbers(command, tmp_path):
    tiny = ["draws=2", "geometries=2", "samples=2", "slots=1", "rounds=1", "launcher.workers=1"]
    tiny += ["grid.snr_db=[10]", "grid.rf_chains=[2]", "grid.capacity=[5]", "grid.antennas=[10]"]
    tiny += ["figures=[2,3,4,5,6,7,8,9,10]"]
    serial, spread = tmp_path / "serial", tmp_path / "spread"
    command("reproduce", *tiny, output=serial)
    assert [len(list(serial.glob(f"*.{suffix}"))) for suffix in ("png", "pdf", "csv")] == [9, 9, 9]
    tables = {path.name: path.read_text() for path in serial.glob("*.csv")}

    lost, *kept = (serial / "points").iterdir()
    stamps = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    command("reproduce", *tiny, output=serial)
    assert lost.exists() and stamps == [path.stat().st_mtime_ns for path in kept]

    command("reproduce", *tiny, "figures=[3,7]", "launcher.name=submitit_local", "launcher.workers=2", output=spread)
    assert [path.read_text() == tables[path.name] for path in spread.glob("*.csv")] == [True, True]
    command("reproduce", *tiny, "figures=[2]", "seed=1", output=serial)
    assert (serial / "fig02_convergence.csv").read_text() != tables["fig02_convergence.csv"]


def test_benchmark_reports_each_solver_with_its_objective(command, tmp_path):
    command(
        "benchmark",
        "solvers=[reference,c]",
        preset="quick",
        batch=32,
        reference_batch=2,
        rounds=2,
        seconds=0,
        output=tmp_path,
    )
    report = json.loads((tmp_path / "benchmark.json").read_text())
    assert not report["skipped"] and (tmp_path / "benchmark.png").exists()
    fast, slow = report["solvers"]["c"], report["solvers"]["reference"]
    assert fast["feasible"] and 10 > fast["shared_objectives"][0] > slow["shared_objectives"][0]
    assert {"latency_from_c_p99_s", "all_cores_s", "peak_memory_mib", "peak_flops"} <= set(fast)
