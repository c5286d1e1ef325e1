"""With users of one antenna, max-min and the least power are convex: `fast` is within 0.1% on every instance."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from convex import max_min_optimum, min_power_optimum
from digital_problems import (
    ANTENNAS,
    LINKS,
    USERS,
    assert_ratios,
    cells,
    decibels,
    highest_level,
    in_both,
    least_power,
    links,
    plain,
    power_of,
    rates_of,
    rayleigh,
    solved,
    with_zeros,
)

import unrolled

EXACT = 0.999, 1.001
MET = 1 - 1e-5


def channels(kind, rng, count=64):
    H = rayleigh(rng, count, USERS, ANTENNAS)
    if kind == "uneven":
        return H * decibels(rng, -20, 20, count, USERS, 1) ** 0.5
    if kind == "nearly_parallel":
        return H[:, :1] + decibels(rng, -25, -5, count, 1, 1) * rayleigh(rng, *H.shape)
    if kind == "close_angles":
        degrees = rng.uniform(-40, 40, (count, 1)) + rng.uniform(0.5, 3, (count, 1)) * np.arange(USERS) + [0, 0, 0, 30]
        return np.exp(1j * np.pi * np.sin(np.radians(degrees))[..., None] * np.arange(ANTENNAS))
    return H


def targets(rng, count=64):
    return with_zeros(rng, rng.uniform(0.2, 5, (count, USERS)), 0.15)


on_all_channels = pytest.mark.parametrize("kind", ["rayleigh", "uneven", "nearly_parallel", "close_angles"])


@cache
def plain_max_min(kind):
    rng = np.random.default_rng(1)
    H, power = channels(kind, rng), decibels(rng, -20, 60, 64)
    weights = with_zeros(rng, decibels(rng, -6, 6, 64, USERS), 0.15)
    return plain(H, power, objective="max_min", weights=weights), highest_level(H, power, weights)


@in_both
@on_all_channels
def test_max_min_reaches_the_optimum_of_the_dual_uplink(backend, kind):
    problem, optimum = plain_max_min(kind)
    assert_ratios(solved(problem, backend).objective, optimum, *EXACT)


@in_both
@on_all_channels
@pytest.mark.parametrize("slack", [1.01, 10, 1e15, math.inf])
def test_the_least_power_is_reached_however_loose_the_limit(backend, kind, slack):
    rng = np.random.default_rng(2)
    H, rates = channels(kind, rng), targets(rng)
    least = least_power(H, rates)
    W = unrolled.precode(H, slack * least, backend=backend, objective="min_power", min_rates=rates)
    assert (rates_of(H, W) >= MET * rates).all()
    assert_ratios(least, power_of(W), *EXACT)


@on_all_channels
def test_the_least_power_is_reached_in_single_precision(kind):
    rng = np.random.default_rng(3)
    H, rates = channels(kind, rng, 256).astype(np.complex64), targets(rng, 256)
    W = unrolled.precode(H, math.inf, backend="c", objective="min_power", min_rates=rates).astype(complex)
    assert (rates_of(H, W) >= MET * rates).all()
    assert_ratios(least_power(H.astype(complex), rates), power_of(W), *EXACT)


@in_both
@pytest.mark.parametrize("kind", ["uneven", "nearly_parallel"])
def test_max_min_keeps_minimum_rates_and_shares_out_the_rest(backend, kind):
    rng = np.random.default_rng(4)
    H, rates, weights = channels(kind, rng), targets(rng), with_zeros(rng, decibels(rng, -5, 5, 64, USERS), 0.15)
    power = least_power(H, rates) * decibels(rng, 0.05, 15, 64)
    report = solved(plain(H, power, objective="max_min", weights=weights, min_rates=rates), backend)
    assert report.satisfied.all()
    assert_ratios(report.objective, highest_level(H, power, weights, rates), *EXACT)


@in_both
@pytest.mark.parametrize("objective", ["max_min", "min_power"])
def test_rates_are_missed_only_where_they_must_be_and_then_by_a_common_share(backend, objective):
    rng = np.random.default_rng(5)
    H, rates = channels("uneven", rng), targets(rng)
    slack = np.resize([0.01, 0.3, 0.9, 0.99, 1.002, 1.1, 3, 100], len(H))
    power, short = slack * least_power(H, rates), slack < 1
    with pytest.warns(UserWarning, match=f"minimum rates missed on {short.sum()} of {len(H)} instances"):
        W = unrolled.precode(H, power, backend=backend, objective=objective, min_rates=rates)
    share = np.divide(rates_of(H, W), rates, out=np.full_like(rates, np.inf), where=rates > 0).min(1)
    assert (power_of(W) <= power * (1 + 1e-6)).all() and (share[~short] >= MET).all()
    assert_ratios(share[short], highest_level(H, power, rates)[short], *EXACT)


@in_both
@pytest.mark.parametrize("load", [0.5, 0.9, 0.99, 0.999])
def test_power_control_solves_its_linear_system_near_the_edge(backend, load):
    rng, identity = np.random.default_rng(6), np.eye(LINKS)
    gains = rng.uniform(0, 0.3, (32, LINKS, LINKS)) + identity * rng.uniform(0.5, 2, (32, LINKS, 1))
    own, sinr = gains.diagonal(0, 1, 2)[..., None], rng.uniform(0.5, 2, (32, LINKS, 1))
    cross = gains / own - identity
    sinr *= load / abs(np.linalg.eigvals(sinr * cross)).max(1)[:, None, None]
    least = np.linalg.solve(identity - sinr * cross, sinr / own)[..., 0]
    power = least * np.resize([1.05, 10, 1e6, 1e15], (32, 1))
    report = solved(links(gains, power, objective="min_power", min_rates=np.log2(1 + sinr[..., 0])), backend)
    assert report.satisfied.all()
    assert_ratios(report.objective, 1 / least.sum(1), *EXACT)


@cache
def limited_max_min():
    rng = np.random.default_rng(7)
    problem = cells(rng, 24, objective="max_min", weights=with_zeros(rng, decibels(rng, -4, 4, 24, USERS), 0.15))
    return problem, max_min_optimum(problem).numpy()


def limited_min_power(loads):
    """Rates that are these shares of the most that the limits allow."""
    problem, optimum = limited_max_min()
    rates = problem.weights.numpy() * (optimum * np.resize(loads, len(problem)))[:, None]
    return problem.replace(objective="min_power", min_rates=rates, weights=1.0)


@cache
def limited_least_power(load):
    return min_power_optimum(limited_min_power(load))


@in_both
def test_max_min_reaches_cvxpy_under_every_limit(backend):
    problem, optimum = limited_max_min()
    assert_ratios(solved(problem, backend).objective, optimum, *EXACT)


@in_both
@pytest.mark.parametrize("load", [0.7, 0.95, 0.995])
def test_the_least_power_reaches_cvxpy_under_every_limit(backend, load):
    report = solved(limited_min_power(load), backend)
    assert_ratios(report.rate_share, 1.0, MET)
    assert_ratios(report.objective, limited_least_power(load), *EXACT)


@in_both
def test_rates_beyond_the_limits_get_the_share_that_cvxpy_finds(backend):
    loads = np.resize([1.01, 1.2, 3], 24)
    assert_ratios(solved(limited_min_power(loads), backend).rate_share, 1 / loads, *EXACT)


@cache
def awkward_max_min():
    """Cells from −10 to 60 dB with idle users, of whom three are nearly parallel in half of the instances."""
    rng, count = np.random.default_rng(8), 400
    problem = cells(rng, count, objective="max_min", weights=with_zeros(rng, decibels(rng, -5, 5, count, USERS), 0.15))
    h = problem.h.numpy().copy()
    h[::2, 1:3] = h[::2, :1] + decibels(rng, -20, 0, count // 2, 1, 1, 1) * h[::2, 1:3]
    h *= (decibels(rng, -20, 45, count, 1, 1, 1) * decibels(rng, -15, 0, count, USERS, 3, 1)) ** 0.5
    problem = problem.replace(h=h)
    return problem, unrolled.upper_bound(problem)


def awkward_min_power(load):
    problem, bound = awkward_max_min()
    return problem.replace(objective="min_power", min_rates=problem.weights * load * bound[:, None], weights=1.0)


@in_both
def test_max_min_reaches_the_upper_bound_on_awkward_cells(backend):
    problem, bound = awkward_max_min()
    count = len(problem) if backend == "c" else 48
    assert_ratios(solved(problem[:count], backend).objective, bound[:count], *EXACT)


def test_the_least_power_reaches_the_upper_bound_on_awkward_cells():
    problem = awkward_min_power(0.98)
    report = solved(problem, "c")
    assert report.satisfied.all()
    assert_ratios(report.objective, unrolled.upper_bound(problem), *EXACT)


def test_max_min_gives_what_minimum_rates_leave_on_awkward_cells():
    """The first user's minimum rate takes nearly all. Rates that give the others 0.1% more must be out of reach."""
    problem = awkward_max_min()[0]
    first = torch.arange(USERS) == 0
    weights = (problem.weights + 0.1) * ~first
    most = unrolled.upper_bound(problem.replace(weights=0.02 * weights + first))
    problem = problem.replace(weights=weights, min_rates=0.98 * most[:, None] * first)
    report = solved(problem, "c")
    assert report.satisfied.all()
    higher = problem.min_rates + 1.001 * report.objective[:, None] * weights
    assert_ratios(unrolled.upper_bound(problem.replace(weights=higher, min_rates=None)), 1.0, 0, 1 + 2e-5)


def test_rates_on_awkward_cells_are_met_up_to_the_edge_and_shared_beyond_it():
    assert solved(awkward_min_power(0.9998), "c").satisfied.all()
    assert_ratios(solved(awkward_min_power(1.002), "c").rate_share, 1 / 1.002, *EXACT)
