"""What the commands say of minimum rates and further limits."""

import csv
import re

import numpy as np
import pytest
from limited_problems import MASK
from wider_designs import small

import unrolled
from unrolled.studies.comparison import results, tradeoff

QUICK = {"effort": "instant", "compile": "false"}
PARTLY = small(objective="min_power", min_rates=[[0.2], [30], [0.3]])


def test_each_limit_is_a_key(command, tmp_path):
    keys = {"antenna_power": "30dBm", "total_power": 2.5, "min_rates": [0.1, 0, 0.1], "pooled": "true"}
    keys |= {"connection": MASK.astype(int).tolist(), "users": 3, "antennas": 4, "subcarriers": 2}
    system = {f"system.{name}": value for name, value in keys.items()}
    text = command("solve", scenario="paper", instances=2, output=tmp_path / "d.npz", **QUICK, **system)
    assert "antenna_power 1, total_power 2.5, min_rates [0.1, 0, 0.1], limits pooled" in text
    assert "2 to 4 antennas wired to 1 to 2 RF chains" in text and "minimum rates met on all 2" in text
    design = np.load(tmp_path / "d.npz")
    assert (design["power"].mean(1).sum(-1) < 2.5001).all() and ((design["rf"] != 0) == MASK).all()


def test_solve_keeps_missed_rates_out_of_the_mean_power(command, tmp_path):
    unrolled.save_problem(tmp_path / "p.npz", PARTLY)
    keys = {"input": tmp_path / "p.npz", "output": tmp_path / "d.npz"} | QUICK
    text, design = command("solve", **keys), dict(np.load(tmp_path / "d.npz"))
    assert design["satisfied"].tolist() == [True, False, True] and design["feasible"].all()
    power = float(re.search(r"mean total power (\S+) on the 2 that meet", text)[1])
    share = float(re.search(r"missed on 1 of 3 instances \(1\).* reaches (\S+)%", text)[1])
    assert power == pytest.approx(design["power"][[0, 2]].sum() / 2, rel=1e-4)
    assert share == pytest.approx(100 * design["rates"][1].min() / 30, abs=0.1)
    assert "no mean power" in command("solve", "system.min_rates=30", **keys)


@pytest.mark.parametrize("rows", [[0, 1, 2], [1]], ids=["some", "none"])
def test_the_comparison_keeps_them_out_too(tmp_path, rows):
    problem, network = PARTLY[rows], unrolled.load_model()
    ours = results.timed(problem, lambda each: network.solve(each, "instant"))
    text = results.compare(problem, [ours], ours, None, "", tmp_path)
    tradeoff.objective_against_layers(problem, network, ours, "", tmp_path)
    assert f"network: minimum rates missed on 1 of {len(rows)} instances" in text
    with (tmp_path / "summary.csv").open() as file:
        found, bound = csv.DictReader(file)
    assert int(found["min_rates_met"]) == len(rows) - 1
    if len(rows) > 1:
        assert float(found["total_power"]) == pytest.approx(ours.report.power[[0, 2]].sum().item() / 2)
        assert float(bound["total_power"]) < float(found["total_power"])
    else:
        assert found["total_power"] == "nan"


def test_each_run_of_evaluate_says_where_it_misses_them(command, tmp_path):
    h = PARTLY.h.numpy()
    variables = {"objective": "min_power", "min_rates": PARTLY.min_rates.numpy(), "power": PARTLY.power.numpy()}
    np.savez(tmp_path / "p.npz", h=h, h_true=h / 10, **variables)
    text = command("evaluate", "phase_bits=[3]", input=tmp_path / "p.npz", output=tmp_path, rounds=2)
    missed = dict(re.findall(r"(?m)^(.*): minimum rates missed on (\d) of 3 .* reaches .*% of its minimum", text))
    assert missed["network"] == "1" and missed["network, on the true channel"] == "3"
    runs = ["network, untrained, effort=instant", "trained, after the layers", "reference cut short, 1 round"]
    assert {*runs, "network, phase_bits=3"} <= missed.keys()
    for name in ("training", "layers", "tradeoff", "phase_bits"):
        with (tmp_path / f"{name}.csv").open() as file:
            for row in csv.DictReader(file):
                assert int(row["min_rates_met"]) < 3 and float(row["least_rate_share"]) < 0.5, name
