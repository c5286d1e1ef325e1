"""The sum rate against what is known of it, and the promises that hold for every objective."""

import math

import numpy as np
import pytest
import torch
from digital_problems import (
    ANTENNAS,
    LINKS,
    USERS,
    assert_ratios,
    cells,
    decibels,
    in_both,
    links,
    plain,
    rayleigh,
    solved,
    subsets,
    two_antennas,
    water_filled,
    with_zeros,
)

import unrolled


@in_both
@pytest.mark.parametrize(("effort", "floor"), [("instant", 0.95), ("fast", 0.99), ("best", 0.999)])
def test_unequal_weights_reach_zero_forcing_on_the_best_set_of_users(backend, effort, floor):
    rng = np.random.default_rng(11)
    H, power, weights = (
        rayleigh(rng, 200, USERS, ANTENNAS),
        decibels(rng, 0, 50, 200),
        decibels(rng, -10, 10, 200, USERS),
    )
    gains = [(1 / (abs(np.linalg.pinv(H[:, served])) ** 2).sum(1), weights[:, served]) for served in subsets(USERS)]
    known = np.max([water_filled(*each, power) for each in gains], 0)
    assert_ratios(solved(plain(H, power, weights=weights), backend, effort=effort).objective, known, floor)


@in_both
@pytest.mark.parametrize("effort", ["instant", "fast"])
@pytest.mark.parametrize("apart", [0, 1e-3, 0.1])
def test_users_on_one_channel_get_what_the_best_of_them_gets_alone(backend, effort, apart):
    rng = np.random.default_rng(12)
    H = rayleigh(rng, 48, 1, ANTENNAS) + apart * rayleigh(rng, 48, USERS, ANTENNAS)
    power, weights = decibels(rng, -20, 40, 48), decibels(rng, -2, 2, 48, USERS) ** (np.arange(48)[:, None] % 2)
    alone = (weights * np.log2(1 + power[:, None] * (abs(H) ** 2).sum(2))).max(1)
    assert_ratios(solved(plain(H, power, weights=weights), backend, effort=effort).objective, alone, 0.999)


@in_both
def test_links_reach_the_best_set_of_them_at_full_power(backend):
    rng = np.random.default_rng(13)
    gains, power = abs(rayleigh(rng, 32, LINKS, LINKS)) ** 2, decibels(rng, 10, 30, 32, 1) * np.ones(LINKS)
    on = np.array([np.isin(range(LINKS), each) for each in subsets(LINKS)])[:, None] * power
    noise = 1 + (gains * (1 - np.eye(LINKS)) * on[:, :, None]).sum(-1)
    known = np.log2(1 + on * gains.diagonal(0, 1, 2) / noise).sum(-1).max(0)
    assert (solved(links(gains, power), backend).objective.numpy() / known).mean() >= 0.98
    assert_ratios(solved(links(gains, power), backend, effort="best").objective, known, 0.98)


@in_both
def test_one_user_water_fills_its_pooled_subcarriers(backend):
    rng = np.random.default_rng(14)
    h = with_zeros(rng, rayleigh(rng, 32, 5, 1, 1, 3) * decibels(rng, -10, 5, 32, 5, 1, 1, 1), 0.2)
    gains, power = (abs(h) ** 2).sum((2, 3, 4)) + 1e-100, decibels(rng, -20, 40, 32)
    report = solved(unrolled.Problem(h, 3, power[:, None], math.inf, pooled=True), backend)
    assert_ratios(report.objective, water_filled(gains, np.ones_like(gains), 5 * power) / 5, 0.9999, 1.00001)


def mixed(kind, count=16):
    rng = np.random.default_rng(15)
    weights = with_zeros(rng, decibels(rng, -5, 5, count, USERS), 0.1)
    if kind == "two_antennas":
        return two_antennas(rng, count, weights=weights[:, :3] + 0.1)
    if kind == "cells_max_min":
        return cells(rng, count, objective="max_min", weights=weights)
    if kind == "cells_min_power":
        return cells(rng, count, objective="min_power", min_rates=rng.uniform(0.1, 0.5, (count, USERS)))
    H = rayleigh(rng, count, USERS, ANTENNAS) * decibels(rng, -10, 10, count, USERS, 1) ** 0.5
    if kind == "min_power":
        return plain(H, 1e4, objective=kind, min_rates=rng.uniform(0.5, 4, (count, USERS)))
    return plain(H, decibels(rng, -10, 40, count), objective=kind, weights=weights)


KINDS = ["sum_rate", "energy_efficiency", "proportional_fair", "max_min", "min_power"]
KINDS += ["two_antennas", "cells_max_min", "cells_min_power"]
of_all_kinds = pytest.mark.parametrize("kind", KINDS)


@in_both
@of_all_kinds
def test_more_effort_never_ends_lower_and_no_effort_ends_below_its_start(backend, kind):
    problem = mixed(kind)
    instant, fast = (solved(problem, backend, effort=effort) for effort in ("instant", "fast"))
    start = unrolled.solve(problem, backend=backend, effort="best")
    best = unrolled.evaluate(problem, start)
    assert best.feasible.all() and best.satisfied.all() and fast.satisfied.all()
    assert_ratios(fast.objective, instant.objective * instant.satisfied, 1 - 2e-5)
    assert_ratios(best.objective, fast.objective, 1 - 2e-5)
    warm = solved(problem, backend, effort="instant", start=start)
    assert warm.satisfied.all()
    assert_ratios(warm.objective, best.objective, 1 - 1e-5)


@of_all_kinds
def test_history_rises_to_the_objective_and_c_follows_torch(kind):
    problem = mixed(kind)
    design = unrolled.solve(problem)
    objective = unrolled.evaluate(problem, design).objective
    assert (design.history.diff() >= 0).all()
    assert_ratios(design.history[:, -1], objective, 1 - 1e-5, 1 + 1e-5)
    assert_ratios(solved(problem, "c").objective, objective, 0.999, 1.001)


@pytest.mark.parametrize("kind", KINDS[:6])
def test_the_general_network_is_no_better(kind):
    problem = mixed(kind, 4)
    general, found = solved(problem.replace(capacity=1e3), "torch"), solved(problem, "c")
    assert found.satisfied.all()
    assert_ratios(found.objective, general.objective * general.satisfied, 0.99)
    assert found.objective.log().mean() >= general.objective.log().mean() - 1e-4 or not general.satisfied.all()


@in_both
@pytest.mark.parametrize("hardware", [{"connection": "subarray"}, {"compression": "multivariate"}], ids=str)
def test_sub_arrays_of_one_antenna_and_multivariate_compression_change_nothing(backend, hardware):
    problem = mixed("cells_max_min", 4)
    other = problem.replace(**hardware)
    design, usual = (unrolled.solve(each, effort="instant", backend=backend) for each in (other, problem))
    assert unrolled.evaluate(other, design).feasible.all()
    torch.testing.assert_close(design.precoder, usual.precoder)
    warm = solved(other, backend, effort="instant", start=design)
    assert_ratios(warm.objective, unrolled.evaluate(problem, usual).objective, 1 - 1e-5)
