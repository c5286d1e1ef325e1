import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a script, which must write and show a plot, and returns its variables."""
    shown = []
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda: shown.extend(pyplot.get_fignums()))

    def run(name):
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").exists() and len(shown) == len(list(tmp_path.glob("*.png")))
        return names

    yield run
    pyplot.close("all")


def test_the_rate_grows_with_capacity_and_snr(example):
    names = example("capacity_sweep")
    rates = np.array([names["sum_rates"][snr_db] for snr_db in (0, 10, 20)])
    assert (np.diff(rates, axis=0) > 0).all() and (np.diff(rates) > 0).all() and (rates < 2 * names["capacities"]).all()


def test_each_objective_buys_what_it_asks_for(example):
    reports = example("cell_free")["reports"]
    assert all(report.feasible.all() for report in reports.values())
    assert max(reports, key=lambda name: reports[name].rates.min()) == "max_min"
    assert max(reports, key=lambda name: reports[name].energy_efficiency[0]) == "energy_efficiency"
    assert reports["sum_rate"].sum_rate > reports["max_min"].sum_rate


def test_larger_serving_sets_give_more_rate(example):
    reports = example("coordination")["reports"]
    assert all(report.feasible.all() and "serving" in report.excess for report in reports.values())
    assert reports[1].sum_rate.mean() < reports[3].sum_rate.mean() < reports[7].sum_rate.mean()


def test_the_gradient_moves_fronthaul_to_the_strongest_rrh(example):
    names = example("gradient")
    near, *_, far = names["capacities"][-1]
    assert near > 4 > far and names["sum_rates"][-1] > 1.1 * names["sum_rates"][0]


def test_a_loss_and_a_module_of_ones_own_are_trained(example):
    names = example("own_loss")
    before, after = ((names["target"] - rates).relu().square().mean() for rates in names["rates"].values())
    assert after < 0.8 * before and all(layer.step_sizes.user[-1].weight.any() for layer in names["net"].layers)


def test_more_light_on_the_targets_costs_rate(example):
    names = example("sensing")
    found, rates = names["found"], names["found"].report.sum_rate
    assert found.satisfied.all() and (found.received(names["targets"]).total >= 0.9999 * names["levels"]).all()
    assert (rates.diff() < 0.005 * rates[0]).all() and 0.5 * rates[0] < rates[-1] < 0.95 * rates[0]


def test_a_designed_surface_gains_with_its_size_and_beats_a_random_one(example):
    designed, random = example("reflecting_surface")["sum_rates"].values()
    assert (designed.diff() > 0).all() and (designed > 1.1 * random).all()


def test_a_costly_fronthaul_is_left_partly_unused(example):
    names = example("consumption")
    own, *others = names["efficiencies"].values()
    assert all((own > other).all() for other in others)
    assert (names["loads"].diff() < 1e-3).all() and names["loads"][-1] < 0.6 * names["capacity"]


def test_phase_shifters_lie_between_one_antenna_and_a_digital_receiver(example):
    digital, hybrid, single = example("hybrid_receivers")["sum_rates"].values()
    assert (hybrid > 1.1 * single).all() and (hybrid > 0.9 * digital).all() and (hybrid < 1.02 * digital).all()


def test_the_last_design_closes_half_of_the_gap_from_instant_to_fast(example):
    fast, warm, cold = map(np.mean, example("tracking")["sum_rates"].values())
    assert warm - cold > (fast - cold) / 2 > 0


def test_sionna_measures_the_promised_sinr(example):
    pytest.importorskip("sionna.phy", reason="Sionna is absent; pip install '.[sionna]'")
    names = example("sionna_link")
    # 10,000 symbols measure a power to about 0.05 dB.
    assert names["promised"].min() > 1 and (10 * (names["measured"] / names["promised"]).log10()).abs().max() < 0.3
