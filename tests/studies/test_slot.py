"""The benchmark's slot of the plain downlink. Nothing here depends on how long anything takes."""

import json
from functools import partial

import numpy as np
import pytest

import unrolled
from unrolled.studies.benchmark import plots, slot, timing


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(slot, "Slot", partial(slot.Slot, blocks=19, users=2, antennas=4))
    monkeypatch.setattr(timing, "apart", lambda function, trials: [function(trial) for trial in trials])


def test_zero_forcing_fills_water_and_stays_in_single_precision():
    gains, power = np.array([0.01, 4.0, 1.0]), 2.0
    h = (np.sqrt(gains)[:, None] * np.fft.fft(np.eye(4), norm="ortho")[:3])[None].astype(np.complex64)
    w = slot.zero_forcing(h, power)
    assert w.dtype == np.complex64 and np.linalg.norm(w) ** 2 == pytest.approx(power, rel=1e-5)
    assert slot.sum_rate(h, w) == pytest.approx(np.log2(gains[1:] * (power + (1 / gains[1:]).sum()) / 2).sum())


def test_the_slot_runs_alone_and_reports_the_rates_of_precode(command, tmp_path, small):
    text = command("benchmark", part="slot", seconds=0, output=tmp_path)
    found = json.loads((tmp_path / "slot.json").read_text())
    assert [path.name for path in tmp_path.iterdir()] == ["slot.json"] and "19 resource blocks" in text
    assert found["counted_flops"] == 8 * 19 * (12 + 1 + 4 + 16) and "are not counted" in text
    rows = {(row["channels"], row["method"]): row for row in found["rows"]}
    for channels, h in slot.Slot(None, 0, 0).channels().items():
        problem = unrolled.Problem(h.conj()[:, :, None], 4, 10, np.inf)
        for effort in ("instant", "fast"):
            row, design = (
                rows[channels, f"precode, effort={effort}"],
                unrolled.solve(problem, effort=effort, backend="c"),
            )
            assert row["sum_rate"] == pytest.approx(float(unrolled.evaluate(problem, design).sum_rate.mean()), rel=1e-4)
            assert row["sum_rate"] > rows[channels, "zero forcing by LAPACK"]["sum_rate"]
            share = found["counted_flops"] / row["one_core_s"] / found["peak_flops"]
            assert row["least_percent_of_peak"] == pytest.approx(100 * share)


def test_a_missing_compiler_costs_only_the_slot(command, tmp_path, small, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    for name in ("time_bars", "rate_against_time"):
        monkeypatch.setattr(plots, name, lambda *_: None)
    keys = {"preset": "quick", "batch": 2, "seconds": 0, "output": tmp_path}
    assert "The slot was not measured: no C compiler" in command("benchmark", "solvers=[mrt]", **keys)
    assert (tmp_path / "benchmark.json").exists() and not (tmp_path / "slot.json").exists()


def test_the_slot_takes_no_system(command, tmp_path):
    assert "its own system" in command("benchmark", "system.users=3", part="slot", output=tmp_path, fails=True)
