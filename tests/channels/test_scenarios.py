import csv
import math

import numpy as np
import pytest
import torch

import unrolled
from unrolled.channels import multi_cell
from unrolled.channels.scenarios import SCENARIOS


def test_cell_free_gains_follow_the_path_loss_law():
    gains = unrolled.cell_free_channels(4000, 1, 1, 64, side=300, seed=1).abs().square().mean(-1)
    decibels = 10 * gains.log10()
    # On a wrapped square, the offset from user to RRH is uniform within half the side.
    x = np.linspace(0, 150, 301)
    law = -30.5 - 36.7 * np.log10(np.sqrt(x[:, None] ** 2 + x**2 + 100))
    assert float(decibels.mean()) == pytest.approx(law.mean(), abs=0.5)
    assert float(decibels.std()) == pytest.approx(math.hypot(law.std(), 4), abs=0.5)


def test_users_of_multi_cell_fill_their_own_hexagons():
    offsets = multi_cell._in_hexagon((20000,), 0)
    sites = multi_cell._sites(19)
    assert np.abs(sites).round().tolist() == [0] + [200] * 6 + [346] * 6 + [400] * 6
    assert (np.abs(offsets[:, None] - sites).argmin(1) == 0).all() and abs(offsets.mean()) < 2
    assert np.mean(np.abs(offsets) ** 2) == pytest.approx(5 / 36 * 200**2, rel=0.02)


def test_multi_cell_is_coordinated_unless_told_otherwise():
    problem = unrolled.scenario("multi_cell", 50)
    assert (problem.serving.sum(-1) == 1).all() and problem.capacity.isinf().all() and problem.rf_chains == 8
    # Shadowing hands some users to a neighbour.
    assert 0.8 < problem.serving[:, range(12), np.arange(12) // 4].double().mean() < 1
    assert unrolled.scenario("multi_cell", serving=None).serving is None
    assert unrolled.scenario("multi_cell", serving=3).serving.all()


def test_clustered_channels_have_unit_gain_few_paths_and_correlated_subcarriers():
    h = unrolled.clustered_channels(400, 2, 1, 8, subcarriers=12, paths=3, seed=2)
    assert float(h.abs().square().mean()) == pytest.approx(1, abs=0.06)
    assert (torch.linalg.matrix_rank(h[:, :, 0, 0], rtol=1e-9) == 3).all()
    near, far = ((h[:, 0].conj() * h[:, lag]).mean().abs() for lag in (1, 4))
    assert near > 0.8 and far < 0.1
    lossy = unrolled.clustered_channels(400, 2, 1, 8, subcarriers=12, paths=3, path_loss_db=20, seed=2)
    loss = 20 * (h / lossy).abs().log10()
    assert -1e-9 < loss.min() < 0.2 and 19.8 < loss.max() < 20 + 1e-9


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios_repeat_by_seed_and_take_changes(name):
    first, again, other = (unrolled.scenario(name, 2, seed=seed).h for seed in (3, 3, 4))
    assert torch.equal(first, again) and not torch.equal(first, other)
    problem = unrolled.scenario(name, 2, users=3, rrhs=2, antennas=4, subcarriers=5, rf_chains=1, capacity=2)
    assert problem.h.shape == (2, 5, 3, 2, 4) and problem.rf_chains == 1 and (problem.capacity == 2).all()


def test_the_papers_scenario_is_the_default_problem():
    problem, default = unrolled.scenario("paper", 3, seed=5), unrolled.Problem(unrolled.random_channels(3, seed=5))
    assert all(torch.equal(getattr(problem, name), getattr(default, name)) for name in ("h", "power", "capacity"))


def test_commands_generate_what_python_does(command, tmp_path):
    sizes = ["system.users=3", "system.rrhs=4", "system.antennas=2"]
    text = command("solve", *sizes, scenario="cell_free", instances=2, seed=6, output=tmp_path / "d.npz")
    problem = unrolled.scenario("cell_free", 2, users=3, rrhs=4, antennas=2, seed=6)
    rates = unrolled.evaluate(problem, unrolled.load_design(tmp_path / "d.npz")).rates
    np.testing.assert_allclose(rates, np.load(tmp_path / "d.npz")["rates"])
    assert "N=2" in text and "power 0.2" in text and "warning" not in text

    keys = {"instances": 2, "rounds": 2, "tradeoff": False, "output": tmp_path}
    assert "S=2" in command("evaluate", *sizes, "system.subcarriers=2", "system.rf_chains=1", scenario="mmwave", **keys)
    with (tmp_path / "summary.csv").open() as file:
        assert float(next(csv.DictReader(file))["percent_of_reference"]) > 100


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["scenario=rural"], "cell_free, massive"),
        (["scenario=massive", "input=x.npz"], "leave one of them out"),
        (["scenario=massive", "system.uplink_noise=1"], "needs scenario=paper"),
        (["system.subcarriers=0"], "subcarriers is 0"),
    ],
)
def test_mistakes_with_scenarios_get_one_line(command, tmp_path, keys, message):
    assert message in command("evaluate", *keys, instances=1, output=tmp_path, fails=True)
