"""The last fit of the scheduler's scores."""

import numpy as np
import pytest
import torch
from objectives import value

import unrolled
from unrolled.nn import UnrolledWMMSE
from unrolled.training import ranking
from unrolled.training.data import Batch

SYSTEMS = {
    "few_options": ("paper", {"users": 2, "antennas": 3}),
    "padded_clusters": ("cell_free", {"users": 3, "rrhs": 11, "antennas": 2, "serving": 2}),
    "two_schedules": ("mmwave", {"subcarriers": 2, "objective": "max_min"}),
}


def tried(name, count=6):
    (scenario, changes), net = SYSTEMS[name], UnrolledWMMSE.load()
    batch, scorer = Batch.of([unrolled.scenario(scenario, count, **changes)]), net.scheduler.scores
    return ranking._try(net, batch, scorer, np.random.default_rng(0)), scorer


@pytest.mark.parametrize("name", SYSTEMS)
@torch.no_grad()
def test_the_record_gives_the_schedulers_own_decisions_again(name):
    found, scorer = tried(name)
    turns = found.decisions
    merit, stream = (ranking.SCORE_SCALE * scorer(turns.features)).unbind(-1)
    claims, agrees = turns.claims + merit, turns.opened * (turns.margin + stream[:, 0]) >= -1e-5
    agrees &= claims[:, 0] >= claims.amax(1) - 1e-5
    without_noise = turns.schedule < 6
    assert agrees[without_noise].all() and not agrees[~without_noise].all() and turns.opened.any()
    assert found.ratios[0].isfinite().all() and (found.ratios.nan_to_num().amax(0) > 0.999).all()


def test_joining_and_splitting_keep_each_instances_own_schedules():
    (first, scorer), (second, _) = tried("few_options", 5), tried("two_schedules", 3)
    expected, odd = torch.cat([part.expected_ratio(scorer) for part in (first, second)]), torch.arange(8) % 2 == 1
    assert first.ratios.isnan().any()
    torch.testing.assert_close(ranking._joined([first, second]).take(odd).expected_ratio(scorer), expected[odd])


def test_the_fit_improves_the_first_start_on_other_instances():
    def draw(seed):
        return unrolled.scenario("paper", 400, seed=seed, users=6, antennas=4, power=3.0)

    net, held_out = UnrolledWMMSE(layers=4), draw(0)
    before = value(held_out, model=net, effort="instant")
    ranking.fit_scores(net, [[Batch.of([draw(seed)])] for seed in (1, 2)], np.random.default_rng(0))
    assert (value(held_out, model=net, effort="instant") / before).mean() > 1.005


def test_a_large_system_gets_fewer_instances():
    small, large = (Batch.of([unrolled.scenario("cell_free", 64, users=20, rrhs=rrhs)]) for rrhs in (2, 100))
    assert len(ranking._affordable(small)) == 64 and 0 < len(ranking._affordable(large)) < 8
