"""Efforts and budgets, and what training bought."""

import math

import numpy as np
import pytest
import torch
from hard_cases import HARD
from objectives import value

import unrolled
from unrolled import Budget, InputError
from unrolled.network.budget import BY_COST, passes, spent
from unrolled.network.refine.orders import places
from unrolled.network.signature import Signature
from unrolled.nn import UnrolledWMMSE
from unrolled.system.problem import OBJECTIVES
from unrolled.training import systems

SETTINGS = [{}, {"power": 1}, {"capacity": 2}, {"power": 100, "objective": "energy_efficiency"}, {"rf_chains": 4}]
ROUNDING = 1e-4


def gain(model, other, name="paper", settings=SETTINGS):
    problems = [unrolled.scenario(name, 128, seed=31, **each) for each in settings]
    ratios = [
        value(p, model=model, effort="instant").mean() / value(p, model=other, effort="instant").mean()
        for p in problems
    ]
    return sum(ratios) / len(ratios)


def test_instant_matches_the_reference_and_each_effort_beats_the_one_before():
    problem = unrolled.scenario("paper", 32, seed=30)
    means = [value(problem, "reference").mean(), *(value(problem, effort=effort).mean() for effort in BY_COST)]
    assert means == sorted(means)


@pytest.mark.parametrize(
    ("family", "objective", "bits"),
    [
        (systems.Family(4, 2, 6, 2), "sum_rate", 2),
        (systems.Family(3, 2, 4, 2, "estimated"), "energy_efficiency", None),
        (systems.Family(3, 2, 5, 2, "wideband"), "sum_rate", 1),
        (systems.Family(4, 11, 2, 2, "cell_free"), "energy_efficiency", None),
        (systems.Family(12, 4, 2, 2, "plain", serving=1), "sum_rate", None),
    ],
)
def test_more_effort_is_never_worse_on_any_instance(family, objective, bits):
    problem = systems.generate(family, 6, objective, (2,)).replace(phase_bits=bits)
    values = torch.stack([value(problem, effort=effort) for effort in BY_COST])
    assert (values[1:] >= values[:-1] * (1 - ROUNDING)).all() and (values.mean(1).diff() > 0).all()


@pytest.mark.parametrize(
    ("name", "settings", "least"),
    [
        ("paper", SETTINGS, 1.008),
        ("massive", [{"users": 8, "rf_chains": 8}], 1.03),
        ("multi_cell", [{"capacity": 1e4}], 1.03),
    ],
)
def test_instant_owes_to_training(name, settings, least):
    """In the paper's setting, untrained layers are level with the reference already."""
    assert gain(None, UnrolledWMMSE(), name, settings) > least


@pytest.mark.parametrize(("objective", "share_of_fast"), [("max_min", 0.975), ("proportional_fair", 0.95)])
def test_training_helps_the_layers_under_fair_objectives(objective, share_of_fast):
    """Untrained layers are within 2 to 4% of `fast` under max-min, so the gain counts as a share of what is left."""
    for name, sizes in (("paper", {}), ("cell_free", {"users": 6, "rrhs": 5, "antennas": 2})):
        problem, layers = unrolled.scenario(name, 256, seed=33, objective=objective, **sizes), Budget(1, 1, 8, 0)
        trained, untrained = (value(problem, model=model, effort=layers).mean() for model in (None, UnrolledWMMSE()))
        fast = value(problem).mean()
        assert trained - untrained > (fast - untrained) / 3 > 0 and trained > share_of_fast * fast


def test_the_learned_scores_improve_the_start():
    other = UnrolledWMMSE.load()
    other.scheduler.scores = UnrolledWMMSE().scheduler.scores
    assert gain(None, other) > 1.002
    # They count most where users outnumber the RF chains.
    assert gain(None, other, "massive", [{"users": 12, "antennas": 16, "rf_chains": 6}]) > 1.01
    assert gain(None, other, "cell_free", [{"users": 12, "rrhs": 9, "antennas": 2}]) > 1.005


@pytest.mark.parametrize("case", HARD)
def test_instant_on_hard_channels(case):
    problem = HARD[case]()
    assert (value(problem, effort="instant") >= 0.7 * value(problem)).all()


@pytest.mark.parametrize("sizes", [(4, 2, 6), (3, 3, 4), (5, 1, 8)])
def test_equal_users_are_no_saddle(sizes):
    problem = unrolled.Problem(np.ones((1, *sizes), complex))
    assert value(problem, effort="instant") >= 0.95 * value(problem)


@pytest.mark.parametrize("users", [2, 3])
def test_equal_subcarriers_are_no_saddle(users):
    """The best is one subcarrier for each user."""
    problem = unrolled.Problem(np.ones((1, users, users, 1, 1)), 1, 100.0, math.inf, objective="max_min")
    assert value(problem) >= 0.99 * math.log2(101) / users


def test_instant_holds_under_max_min_and_under_a_looser_limit():
    fair = unrolled.scenario("paper", 64, seed=34, objective="max_min")
    assert (value(fair, effort="instant") >= 0.85 * value(fair)).all()
    frugal = fair.replace(objective="energy_efficiency")
    assert (value(frugal.replace(power=1e7), effort="instant") >= 0.95 * value(frugal, effort="instant")).all()


def test_a_limit_far_above_the_efficient_power_tips_no_schedule():
    """Another schedule can cost 5% or more. The layers still see the limit, and tip a rare instance."""
    problem = unrolled.scenario("paper", 4096, seed=35, objective="energy_efficiency")
    ratios = value(problem.replace(power=1e7), effort="instant") / value(problem, effort="instant")
    assert ratios.quantile(0.001) >= 0.975


@pytest.mark.parametrize("objective", [name for name in OBJECTIVES if name != "min_power"])
def test_instant_serves_the_wider_model_and_cancelling_never_loses(objective):
    sizes = {"users": 3, "rrhs": 3, "antennas": 4, "user_antennas": 2, "subcarriers": 2}
    problem = unrolled.scenario("mmwave", 4, seed=32, objective=objective, connection="subarray", phase_bits=3, **sizes)
    alone = value(problem, effort="instant")
    assert alone.min() > 0
    assert (value(problem.replace(compression="multivariate"), effort="instant") >= alone * (1 - ROUNDING)).all()


def test_a_budget_is_what_is_spent_and_the_rest_is_as_in_fast():
    problem, net = unrolled.scenario("paper", 4), unrolled.load_model()
    fast = net.budget(problem)
    assert net.budget(problem, Budget(layers=3)) == Budget(fast.starts, fast.survivors, 3, fast.steps)
    assert torch.equal(value(problem, effort=fast), value(problem))
    assert unrolled.solve(problem, effort=Budget(4, 2, 11, 5)).history.shape == (4, 11 + 5 + 1)


@pytest.mark.parametrize(
    ("layers", "order"), [(3, [0, 1, 2]), (5, [0, 1, 2, 3, 4]), (8, [0, 1, 2, 2, 2, 2, 3, 4])], ids=str
)
def test_layers_beyond_the_depth_repeat_the_middle_one(layers, order):
    net, seen = UnrolledWMMSE(layers=5), []
    for number, layer in enumerate(net.layers):
        layer.register_forward_hook(lambda *_, number=number: seen.append(number))
    unrolled.solve(unrolled.scenario("paper", 1, phase_bits=2), model=net, effort=Budget(1, 1, layers, 0))
    assert seen[:layers] == order


def test_layers_turn_free_phases_faster_than_lbfgs():
    """Without a fronthaul limit and at a high SNR, L-BFGS alone needs hundreds of steps to keep the nulls."""
    problem = unrolled.scenario("paper", 16, seed=36, users=9, rrhs=4, antennas=6, snr_db=25, capacity=math.inf)
    fast = unrolled.load_model().budget(problem)
    by_steps = Budget(fast.starts, fast.survivors, 8, fast.steps + 2 * (fast.layers - 8))
    assert fast.layers > 16 and (value(problem) / value(problem, effort=by_steps)).mean() > 1.005


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"starts": 0}, "starts is 0"), ({"steps": 1.5}, "whole number"), ({"starts": 2, "survivors": 3}, "survivors")],
)
def test_a_bad_budget_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Budget(**fields)


@pytest.mark.parametrize("effort", BY_COST)
@pytest.mark.parametrize("sizes", [lambda n: (n, 8, 2, 2), lambda n: (12, n, 3, 3), lambda n: (16, 1, 64, n)])
def test_one_more_user_rrh_or_chain_moves_a_budget_only_a_little(effort, sizes):
    budgets = np.array([spent(effort, Signature(*sizes(n), False, False, None), 8) for n in range(4, 60)])
    assert (abs(np.diff(budgets, axis=0)) <= 0.3 * budgets[1:] + (9 if effort == "best" else 4)).all()


@pytest.mark.parametrize("depth", [1, 8, 20])
@pytest.mark.parametrize("bits", [None, 1])
def test_every_search_begins_as_instant_does(depth, bits):
    for rrhs in (1, 2, 9, 100):
        kind = Signature(6, rrhs, 4, 2, False, False, bits, multivariate=True)
        for own, *others in zip(
            *([each.stages[0] for each in passes(e, kind, depth)[:2]] for e in BY_COST), strict=True
        ):
            # A lone start may go straight on.
            assert all(
                x.layers == own.layers and (x.steps == own.steps or x.width == 1 and x.steps > own.steps)
                for x in others
            )


@pytest.mark.parametrize(("rrhs", "count"), [(2, 2), (3, 6), (5, 120), (12, 192)])
def test_no_order_of_the_rrhs_repeats_while_another_is_left(rrhs, count):
    orders = torch.tensor([places(number, rrhs) for number in range(count)])
    assert len(orders.unique(dim=0)) == count and (orders.sort().values == torch.arange(rrhs)).all()
    assert orders[0].tolist() == list(range(rrhs))
