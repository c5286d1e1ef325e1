import csv

import numpy as np
import pytest
from matplotlib.text import Annotation

import unrolled
from unrolled.nn import UnrolledWMMSE
from unrolled.studies import lettering, output
from unrolled.studies.comparison import tradeoff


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
    assert [row["point"] for row in rows(tmp_path / "training.csv")] == ["effort=instant"] * 2


def test_evaluate_gives_the_rate_after_each_layer_trained_and_untrained(command, problem_file, tmp_path):
    command("evaluate", input=problem_file, output=tmp_path, effort="instant", rounds=1, tradeoff=False)
    problem, net, table = unrolled.load_problem(problem_file), unrolled.load_model(), rows(tmp_path / "layers.csv")
    for curve, model in (("trained", net), ("untrained", UnrolledWMMSE(net.depth))):
        found = {int(row["layers"]): float(row["sum_rate"]) for row in table if row["curve"] == curve}
        rates = [unrolled.evaluate(problem, design).sum_rate.mean().item() for design in model.trajectory(problem)]
        assert found == pytest.approx(dict(enumerate(rates))) and len(found) == net.depth + 1
    assert (tmp_path / "layers.png").exists()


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
    assert float(network["worst_excess"]) < 1e-5 and "further starts add" in text
    points = {(row["curve"], row["point"]): float(row["sum_rate"]) for row in rows(tmp_path / "tradeoff.csv")}
    assert points["network, trained", "effort=fast"] == pytest.approx(float(network["sum_rate"]))
    for effort in ("effort=instant", "effort=fast", "effort=best"):
        gain = 100 * (points["network, trained", effort] / points["network, untrained", effort] - 1)
        line = next(line for line in text.splitlines() if line.startswith(effort))
        value, low, high = (float(word.strip("(),%")) for word in line.split()[-3:])
        assert value == pytest.approx(gain, abs=0.006) and low <= value <= high
    assert "\r" not in text and "layers alone take one start from" in text
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "comparison.png",
        "users.png",
        "layers.png",
        "tradeoff.png",
        "phase_bits.png",
    }


def test_evaluate_shows_fully_digital_on_top(command, tmp_path):
    keys = ["method=[fully_digital,reduced_rank]", "system.capacity=2"]
    command("evaluate", *keys, output=tmp_path, instances=3, rounds=2, tradeoff=False)
    rates = np.array([float(row["sum_rate"]) for row in rows(tmp_path / "instances.csv")]).reshape(5, 3)
    assert (rates[2] >= rates.max(0) * (1 - 1e-7)).all()


def test_evaluate_names_the_bound_and_the_true_rate(command, tmp_path):
    command("evaluate", "system.uplink_noise=0", output=tmp_path, instances=4, rounds=2, samples=4, tradeoff=False)
    network = rows(tmp_path / "summary.csv")[0]
    assert float(network["sum_rate_bound"]) == pytest.approx(float(network["sum_rate_true_channel"]))
    user = rows(tmp_path / "users.csv")[0]
    assert float(user["rate_bound"]) == pytest.approx(float(user["rate_true_channel"]))


def test_evaluate_writes_each_users_rate_for_every_method(command, tmp_path):
    problem = unrolled.scenario("paper", 10, subcarriers=2, weights=[1, 2, 3, 4], antennas=3)
    unrolled.save_problem(tmp_path / "problem.npz", problem)
    keys = {"input": tmp_path / "problem.npz", "output": tmp_path, "rounds": 1, "tradeoff": False, "effort": "instant"}
    assert "Analog stage of mrt, wmmse: phases of" in command("evaluate", "method=[mrt,wmmse]", **keys)
    users, summary = rows(tmp_path / "users.csv"), rows(tmp_path / "summary.csv")[:-1]
    rates = np.array([float(row["rate"]) for row in users]).reshape(5, 10, 4)
    assert [row["method"] for row in users[::40]] == [row["method"] for row in summary]
    assert (users[6]["instance"], users[6]["user"], users[6]["weight"]) == ("1", "2", "3")
    np.testing.assert_allclose(rates[2], unrolled.evaluate(problem, unrolled.solve(problem, "mrt")).rates.mean(1))
    for row, each in zip(summary, rates, strict=True):
        assert float(row["user_rate_5th_percentile"]) == np.sort(each, axis=None)[1]
        assert float(row["sum_rate"]) == pytest.approx((each @ [1, 2, 3, 4]).mean())
    assert "wmmse does not support objective=max_min" in command(
        "evaluate", "system.objective=max_min", method="wmmse", fails=True, **keys
    )


def test_untrained_means_every_weight():
    problem, net = unrolled.scenario("paper", 4), unrolled.load_model()
    results = tradeoff.with_and_without_training(problem, net, ["instant"])
    for result, model in zip(results.values(), (net, UnrolledWMMSE(net.depth)), strict=True):
        assert result.design.digital.equal(model.solve(problem, "instant").digital)


def test_names_of_close_points_stay_apart_and_a_file_name_stays_text():
    figure, (panel,) = output.new_figure()
    panel.plot([0, 1, 1.01, 1.02, 2], [0, 1, 1, 1, 2])
    lettering.entitle(figure, lettering.title(unrolled.scenario("paper"), r"Channels from $\no$.npz"))
    lettering.name_points(panel, [lettering.Point(1 + n / 100, 1, f"point {n}", "black") for n in range(3)])
    figure.draw_without_rendering()
    boxes = [super(Annotation, text).get_window_extent() for text in panel.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1]
