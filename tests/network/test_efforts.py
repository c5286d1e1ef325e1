"""The instant effort, the learned start, and the plans."""

from dataclasses import replace

import pytest
import torch
from hard_cases import HARD

import unrolled
from unrolled.network.eager import Network
from unrolled.network.orders import places
from unrolled.network.plan import BY_COST, Plan, Stage, plan_of
from unrolled.network.signature import Signature
from unrolled.network.traits import ALL_TRAITS
from unrolled.network.weights import POLISH_LAYERS, Depths, untrained_weights
from unrolled.system.problem import OBJECTIVES

SETTINGS = [{}, {"power": 1}, {"capacity": 2}, {"power": 100, "objective": "energy_efficiency"}, {"rf_chains": 4}]


def value(problem, method="network", **options):
    report = unrolled.evaluate(problem, unrolled.solve(problem, method, **options))
    assert report.feasible.all(), report.excess
    return report.objective


def gain(model, other):
    problems = [unrolled.scenario("paper", 128, seed=31, **settings) for settings in SETTINGS]
    ratios = [
        value(p, model=model, effort="instant").mean() / value(p, model=other, effort="instant").mean()
        for p in problems
    ]
    return sum(ratios) / len(ratios)


def test_instant_matches_the_reference_and_each_effort_beats_the_one_before():
    problem = unrolled.scenario("paper", 32, seed=30)
    means = [value(problem, "reference").mean(), *(value(problem, effort=effort).mean() for effort in BY_COST)]
    assert means == sorted(means)


def test_instant_owes_a_percent_to_training():
    assert gain(None, Network(untrained_weights())) > 1.01


def test_the_adviser_improves_the_start():
    assert gain(None, Network(replace(unrolled.load_model().weights, adviser=untrained_weights().adviser))) > 1.002


@pytest.mark.parametrize("case", HARD)
def test_instant_on_hard_channels(case):
    """Where all users are alike, a lone start can sit on a saddle point between them."""
    problem = HARD[case]()
    assert (value(problem, effort="instant") >= (0.3 if case == "all_ones" else 0.7) * value(problem)).all()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_instant_serves_the_wider_model_and_cancelling_never_loses(objective):
    sizes = {"users": 3, "rrhs": 3, "antennas": 4, "user_antennas": 2, "subcarriers": 2}
    problem = unrolled.scenario("mmwave", 4, seed=32, objective=objective, connection="subarray", phase_bits=3, **sizes)
    alone = value(problem, effort="instant")
    assert alone.min() > 0
    assert (value(problem.replace(compression="multivariate"), effort="instant") >= alone * (1 - 1e-4)).all()


@pytest.mark.parametrize("depths", [Depths(10), Depths(10, 0), Depths(1), Depths(1, 0)], ids=str)
def test_every_plan_ends_in_one_design_and_uses_rows_that_exist(depths):
    for traits in ALL_TRAITS:
        for search in (search for effort in BY_COST for search in plan_of(effort, traits, depths).searches()):
            stages = search.stages
            assert stages[-1].keep == 1 and all(s.keep <= n for s, n in zip(stages, search.widths(), strict=True))
            assert all(0 <= row < sum(depths) + POLISH_LAYERS for stage in stages for row in stage.layers)
            assert any(stage.rounds for stage in stages) == traits.rounds
            assert any(stage.orders for stage in stages) == traits.multivariate


def test_the_cost_in_starts_and_layers_is_fixed():
    problem = unrolled.scenario("paper")
    instant, fast = (unrolled.load_model().plan(effort, Signature.of(problem)) for effort in BY_COST[:2])
    assert instant == Plan(1, (Stage(1, (12, 13, 14, 15)),))
    assert fast == Plan(6, (Stage(2, (0, 1, 2)), Stage(1, (3, 4, 6, 7, 8, 9)), Stage(1, steps=7)))
    assert unrolled.solve(problem).history.shape == (1, 9 + 7 + 1)


@pytest.mark.parametrize(("rrhs", "count"), [(2, 2), (3, 6), (5, 120), (12, 192)])
def test_no_order_of_the_rrhs_repeats_while_another_is_left(rrhs, count):
    orders = torch.tensor([places(number, rrhs) for number in range(count)])
    assert len(orders.unique(dim=0)) == count and (orders.sort().values == torch.arange(rrhs)).all()
    assert orders[0].tolist() == list(range(rrhs))
