"""The commands around the solvers, which stand-ins replace here."""

import csv
import shlex

import numpy as np
import pytest
from wider_designs import EVERYTHING, feasible_design, small

from unrolled import solving
from unrolled.cli import solve as solve_command
from unrolled.cli.config import configure
from unrolled.files import source
from unrolled.nn import UnrolledWMMSE
from unrolled.studies.comparison import results, tradeoff
from unrolled.studies.figures import features, points
from unrolled.system.fields import SETTINGS

KEYS = [f"system.{name}={value}" for name, value in EVERYTHING.items()]


def stand_in(problem, method="network", **_):
    design = feasible_design(problem, len(method))
    design.method = method
    return design


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    for module in (solving, tradeoff, points):
        monkeypatch.setattr(module, "solve", stand_in)
    monkeypatch.setattr(results, "solve_by_name", stand_in)
    monkeypatch.setattr(UnrolledWMMSE, "solve", lambda _, problem, *args, **options: stand_in(problem))
    monkeypatch.setattr(UnrolledWMMSE, "trajectory", lambda net, problem: [stand_in(problem)] * (net.depth + 1))
    monkeypatch.setattr(solve_command, "_model", lambda *_: solving.load_model())


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_setting_is_a_key_and_in_the_help(command):
    assert set(SETTINGS) <= set(configure("solve", [])["system"])
    assert all(word in command("solve", "--help") for word in (*EVERYTHING, "streams", "proportional_fair", "max_min"))


def test_solve_writes_the_wider_design_over_an_earlier_one(command, tmp_path):
    keys = [*KEYS, "system.streams=1", "system.objective=max_min", "system.subcarriers=2", "scenario=mmwave"]
    for _ in range(2):
        text = command("solve", *keys, instances=3, output=tmp_path / "d.npz")
    stored = np.load(tmp_path / "d.npz")
    assert "A=2 antennas and D=1 streams per user" in text and "sub-arrays, multivariate compression" in text
    assert f"mean max_min objective {stored['objective'].mean():.4f}" in text and "3 of 3 designs feasible" in text
    assert stored["combiner"].shape == (3, 2, 4, 2, 1) and stored["cancellation"].shape == (3, 2, 2, 2, 2, 2)
    assert stored["format_version"] == 2 and "no rate" not in text


def test_solve_names_the_users_without_a_rate(command, problem_file, monkeypatch):
    def starving(problem, **_):
        design = feasible_design(problem)
        design.digital[..., [0, 2]] = design.digital[..., 1:2]
        design.digital[..., 1] = 0
        return design

    keys = {"input": problem_file, "output": problem_file.with_name("d.npz")}
    text = command("solve", scenario="paper", instances=1, output=keys["output"])
    assert "0 of 4 users got no rate\n" in text and "max_min" not in text
    monkeypatch.setattr(solving, "solve", starving)
    monkeypatch.setattr(source, "_SLICE_BYTES", 600)
    text = command("solve", **keys)
    assert "9 of 27 users got no rate: user 1 of instance 0;" in text and "instance 3; and 5 more" in text
    assert "system.objective=proportional_fair or max_min" in text and np.load(keys["output"])["format_version"] == 1


def test_an_unreachable_user_is_named_and_left_out_of_the_comparison(command, tmp_path):
    h = small(2).h.numpy()
    h[1, 2] = 0
    np.savez(tmp_path / "p.npz", h=h, objective="max_min")
    text = command("solve", input=tmp_path / "p.npz", output=tmp_path / "d.npz")
    rates = np.load(tmp_path / "d.npz")["rates"]
    others = (rates[0].min() + rates[1, :2].min()) / 2
    assert text.count("warning: no RRH can reach user 2 of instance 1") == 1 and f"objective is {others:.4f}" in text
    assert "user 2 of instance 1" in command("evaluate", input=tmp_path / "p.npz", output=tmp_path, tradeoff=False)
    assert float(rows(tmp_path / "summary.csv")[0]["max_min"]) == pytest.approx(others)


def test_evaluate_with_every_feature(command, tmp_path):
    text = command(
        "evaluate", *KEYS, "system.objective=proportional_fair", "phase_bits=[2]", instances=3, output=tmp_path
    )
    summary = rows(tmp_path / "summary.csv")
    network, reference, _, bound = (float(row["proportional_fair"]) for row in summary)
    assert float(summary[0]["percent_of_reference"]) == pytest.approx(100 * network / reference)
    assert "proportional fair" in text and max(network, reference) < bound <= 2.5
    assert all(
        "proportional_fair" in rows(tmp_path / f"{name}.csv")[0]
        for name in ("instances", "layers", "tradeoff", "phase_bits")
    )


def test_evaluate_with_a_fair_objective_on_estimated_channels(command, tmp_path):
    keys = [*KEYS[1:], "system.objective=max_min", "system.uplink_noise=0"]
    command("evaluate", *keys, instances=2, samples=2, tradeoff=False, output=tmp_path)
    network, *_, bound = rows(tmp_path / "summary.csv")
    assert float(network["max_min_bound"]) == pytest.approx(float(network["max_min_true_channel"]))
    assert float(network["max_min_bound"]) < float(bound["max_min_bound"])


@pytest.mark.parametrize("name", ["evaluate", "export"])
def test_estimated_channels_refuse_several_antennas(command, tmp_path, name):
    text = command(name, KEYS[0], "system.uplink_noise=1", output=tmp_path, fails=True)
    assert "not supported with user_antennas above 1; leave system.uplink_noise out" in text


@pytest.mark.parametrize(("shape", "layout"), [((3, 4, 2, 2, 8, 1, 5), "sionna"), ((2, 16, 4, 30), "amkb")])
def test_inspect_suggests_a_reading_with_user_antennas(command, tmp_path, shape, layout):
    np.save(tmp_path / "a.npy", np.exp(1j * np.arange(np.prod(shape))).reshape(shape))
    lines = command("inspect", input=tmp_path / "a.npy", output=tmp_path / "d.npz").splitlines()
    line = next(line for line in lines if f"file.layout={layout}" in line)
    assert "K=4 users" in command(*shlex.split(line)[1:]) and np.load(tmp_path / "d.npz")["combiner"].shape[-1] == 2


def test_reproduce_draws_the_features_by_name_and_keeps_their_points(command, tmp_path, monkeypatch):
    keys = ["feature_draws=2", "launcher.workers=1", f"output={tmp_path}"]
    command("reproduce", "figures=[user_antennas,fairness,subarray,multivariate]", *keys)
    assert [len(list(tmp_path.glob(f"*.{suffix}"))) for suffix in ("png", "pdf", "csv")] == [4, 4, 4]
    table = rows(tmp_path / "multivariate.csv")
    assert [row["rrhs"] for row in table] == ["4", "8"] * 2 and table[0]["sum_rate"] != table[2]["sum_rate"]
    assert len(rows(tmp_path / "fairness.csv")) == 3 * 2 * 4
    monkeypatch.delattr(features, "by_network")
    command("reproduce", "figures=[multivariate]", *keys)
    assert rows(tmp_path / "multivariate.csv") == table
    assert "10, user_antennas, fairness" in command("reproduce", "figures=[fair]", *keys, fails=True)
