import csv

import numpy as np
import pytest

from unrolled.studies import output, statistics
from unrolled.studies.figures import points
from unrolled.studies.figures.drawing import FIGURES


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_fully_digital_points_reuse_the_hybrid_designs_of_every_size(tmp_path, monkeypatch):
    figure = next(figure for figure in FIGURES if figure.axis == "rf_chains")
    panel = [point for snr_db, _, point in figure.cells({"rf_chains": [1, 2]}) if snr_db == 20]
    digital = next(point for point in panel if point.method == "fully_digital")
    assert set(digital.hybrids) == set(panel) - {digital}
    run = points.Simulation(2, 1, 1, 1, rounds=2)
    hybrid = [points.point_results(point, run, "weights", tmp_path)["sum_rate"] for point in digital.hybrids]
    monkeypatch.delattr(points, "solve")
    assert (points.point_results(digital, run, "weights", tmp_path)["sum_rate"] >= np.max(hybrid, 0) - 1e-8).all()


def test_confidence_intervals_cover_at_their_level():
    source = np.random.default_rng(0)
    base = source.uniform(1, 3, (1000, 30))
    intervals = [statistics.ratio(1.1 * b + source.normal(0, 0.3, 30), b) for b in base]
    assert 0.93 < np.mean([low < 1.1 < high for _, low, high in intervals]) < 0.97


def test_text_in_a_csv_stays_text(tmp_path):
    output.write_csv(tmp_path / "t.csv", [{"name": "=1+1", "value": -2.0}])
    assert rows(tmp_path / "t.csv") == [{"name": "'=1+1", "value": "-2"}]


@pytest.mark.long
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
