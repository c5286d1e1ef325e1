"""Single instances against simple yardsticks: the textbook precoders, the best single user, and taking turns."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from objectives import scored, value

import unrolled
from unrolled.network import units
from unrolled.network.model import as_design
from unrolled.network.signature import Signature
from unrolled.network.starts.warm import warm_state

ROUNDING = 1 - 1e-4
NETWORKS = pytest.mark.parametrize("model", [None, unrolled.nn.UnrolledWMMSE()], ids=["shipped", "untrained"])
KINDS = [
    *[{}] * 5,
    {"capacity": math.inf, "rf_chains": None},
    {"objective": "energy_efficiency"},
    {"objective": "proportional_fair"},
    {"objective": "max_min"},
    {"phase_bits": 3},
    {"connection": "subarray", "rf_chains": 1},
    {"serving": 1},
]


def rayleigh(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def of_rank(rng, ranks, users, rrhs, antennas):
    """One channel of each rank, with a mean gain of 1."""
    ranks = np.reshape(ranks, (-1, 1, 1))
    mixing = rayleigh(rng, len(ranks), users, users) * (np.arange(users) < ranks) / ranks**0.5
    return (mixing @ rayleigh(rng, len(ranks), users, rrhs * antennas)).reshape(-1, users, rrhs, antennas)


def random_system(seed, count=16):
    """Sizes, ranks, weights and capacities at random, with SNRs from 0 to 80 dB. No `rf_chains` means N = M."""
    rng = np.random.default_rng(seed)
    users, rrhs, antennas = (int(rng.integers(low, high)) for low, high in ((2, 7), (1, 4), (2, 7)))
    h = of_rank(rng, rng.integers(1, users + 1, count), users, rrhs, antennas)
    chains = int(rng.integers(1, antennas + 1))
    settings = {
        "rf_chains": chains,
        "power": np.outer(np.logspace(0, 8, count), np.ones(rrhs)),
        "capacity": np.outer(chains * 2 ** rng.uniform(0, 7, count), np.ones(rrhs)),
        "weights": 10 ** (rng.uniform(-1, 1, (count, users)) * rng.integers(2, size=(count, 1))),
    } | KINDS[seed]
    return unrolled.Problem(h, **settings | {"rf_chains": settings["rf_chains"] or antennas})


def textbook_designs(problem):
    """Those for the sum rate, and maximum-ratio transmission to each user alone."""
    plain = problem.replace(objective="sum_rate")
    alone = [unrolled.solve(plain.replace(weights=own), "mrt") for own in torch.eye(problem.users)]
    return [unrolled.solve(plain, method) for method in ("wmmse", "rzf", "mrt", "local_mmse")] + alone


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_random_systems_keep_the_promises_and_are_never_far_below_a_yardstick(seed):
    problem = random_system(seed)
    designs = textbook_designs(problem)
    values = torch.stack([scored(problem, design) for design in designs])
    found = unrolled.solve(problem)
    instant, fast = value(problem, effort="instant"), scored(problem, found)
    assert (instant >= 0.6 * values.amax(0)).all() and (fast >= 0.92 * values.amax(0)).all()
    assert (fast >= ROUNDING * instant).all()
    for start, reached in ((designs[0], values[0]), (designs[1], values[1]), (found, fast)):
        assert (value(problem, effort="instant", start=start) >= ROUNDING * reached).all()


def test_best_is_never_below_fast_at_a_high_snr():
    problem = random_system(0)[-4:]
    assert (value(problem, effort="best") >= ROUNDING * value(problem)).all()


@NETWORKS
@pytest.mark.parametrize("snr_db", [60, 80])
def test_neither_the_floor_on_the_noise_nor_rounding_is_heard(snr_db, model):
    """The layers leave F ill-conditioned here, so V is far larger than what is radiated."""
    problem = unrolled.Problem(rayleigh(np.random.default_rng(0), 12, 4, 3, 4), 2, snr_db=snr_db, capacity=math.inf)
    design = unrolled.solve(problem, model=model, effort="instant")
    assert (scored(problem, design) >= 0.999 * design.history[:, -1]).all()


@pytest.mark.parametrize(
    ("users", "chains", "capacity", "backend"), [(4, 64, 2.0, "torch"), (7, 8, 46.0, "torch"), (2, 5, 20.0, "c")]
)
def test_the_papers_two_determinants_give_the_fronthaul_load(users, chains, capacity, backend):
    """Idle chains leave Ω nearly singular, and whoever checks a design forms V V^H + Ω in double precision."""
    h = rayleigh(np.random.default_rng(5), 8, users, 2, chains)
    problem = unrolled.Problem(h, chains, snr_db=30, capacity=capacity, objective="energy_efficiency")
    design = unrolled.solve(problem, effort="instant", backend=backend)
    sent = design.digital @ design.digital.mH + design.quantization
    load = (sent.slogdet()[1] - design.quantization.slogdet()[1]) / math.log(2)
    torch.testing.assert_close(load, unrolled.evaluate(problem, design).fronthaul, rtol=0, atol=5e-6 * capacity)


@pytest.mark.parametrize(
    ("sizes", "objective"), [((5, 2, 6, 5), "proportional_fair"), ((2, 2, 5, 5), "sum_rate")], ids=["hybrid", "reduced"]
)
def test_the_networks_own_design_is_kept_as_a_start_at_a_high_snr(sizes, objective):
    """It has the floor on Ω already, idle streams beside very strong ones, and nulls that rounding would fill."""
    (users, rrhs, antennas, chains), rng, count = sizes, np.random.default_rng(6), 400
    h = of_rank(rng, rng.integers(1, users + 1, count), users, rrhs, antennas)
    power, capacity = np.logspace(5, 8, count), chains * 2 ** rng.uniform(0, 7, count)
    problem = unrolled.Problem(h, chains, *(np.outer(x, np.ones(rrhs)) for x in (power, capacity)), objective=objective)
    start = unrolled.solve(problem, backend="c")
    for backend in ("c", "torch"):
        ratios = value(problem, effort="instant", start=start, backend=backend) / scored(problem, start)
        assert ratios.min() >= ROUNDING


def test_an_rrh_that_rounding_left_above_its_limit_does_not_fill_the_joint_nulls():
    """Four users need the chains of both RRHs. Scaling one of those alone would cost a quarter of the rate."""
    problem = unrolled.Problem(rayleigh(np.random.default_rng(7), 8, 4, 2, 4), 2, snr_db=70, capacity=math.inf)
    setting, frame = units.normalize(units.Inputs.of(problem), Signature.of(problem), torch.float32)
    state = warm_state(setting, frame, unrolled.solve(problem))
    louder = state.streams.scaled(1.01 / state.streams.power.amax(0, keepdim=True))
    kept, scaled = (
        scored(problem, as_design(problem, units.finish(setting, each, frame)))
        for each in (state, replace(state, streams=louder))
    )
    assert (scaled >= ROUNDING * kept).all()


@pytest.mark.parametrize("apart", [0.01, 0.001])
def test_a_start_behind_a_nearly_singular_analog_stage_is_kept(apart):
    rng = np.random.default_rng(4)
    rf = np.exp(1j * (rng.uniform(0, 2 * math.pi, (6, 2, 4, 1)) + apart * rng.standard_normal((6, 2, 4, 2))))
    problem = unrolled.Problem(rayleigh(rng, 6, 4, 2, 4), 2, snr_db=10, capacity=math.inf, rf=rf)
    start = unrolled.solve(problem, "wmmse")
    assert (value(problem, effort="instant", start=start) >= 0.999 * scored(problem, start)).all()


@NETWORKS
@pytest.mark.parametrize(("users", "rank", "snr_db"), [(3, 1, 80), (4, 2, 50), (4, 2, 80), (6, 6, 80)])
def test_users_beyond_the_channels_rank_or_the_chains_are_dropped(users, rank, snr_db, model):
    h = of_rank(np.random.default_rng(1), [rank] * 12, users, 2, 4)
    problem = unrolled.Problem(h, 2, snr_db=snr_db, capacity=80.0)
    assert (value(problem, model=model, effort="instant") / value(problem, "wmmse")).mean() >= 0.85


@NETWORKS
@pytest.mark.parametrize(("subcarriers", "live", "faint"), [(4, 1, 0.0), (8, 1, 0.02), (6, 3, 0.0)])
def test_pooling_gives_the_live_subcarriers_what_the_others_cannot_use(subcarriers, live, faint, model):
    h, factor = rayleigh(np.random.default_rng(2), 8, subcarriers, 3, 2, 4), subcarriers / live
    h[:, live:] *= faint
    alone = unrolled.Problem(h[:, :live], 2, power=factor, capacity=3 * factor, pooled=True)
    pooled = unrolled.Problem(h, 2, power=1.0, capacity=3.0, pooled=True)
    ratios = factor * value(pooled, model=model, effort="instant") / value(alone, model=model, effort="instant")
    assert ratios.mean() >= 0.97


@NETWORKS
@pytest.mark.parametrize("objective", ["proportional_fair", "max_min", "sum_rate", "min_power"])
@pytest.mark.parametrize(("sizes", "subcarriers", "apart"), [((3, 1, 1, 1), 3, 0.0), ((4, 2, 4, 2), 8, 0.01)])
def test_users_on_one_direction_take_turns_on_equal_subcarriers(sizes, subcarriers, apart, objective, model):
    (users, rrhs, antennas, chains), rng = sizes, np.random.default_rng(3)
    h = rayleigh(rng, 4, 1, users, 1, 1) * rayleigh(rng, 4, 1, 1, rrhs, antennas)
    alone = unrolled.Problem(h.reshape(-1, 1, rrhs, antennas), chains, 1000.0, 10.0)
    turns = value(alone, effort="instant").reshape(4, users) / users
    h = h * (1 + apart * rayleigh(rng, 4, subcarriers, users, 1, 1))
    known = {"proportional_fair": turns.log().mean(1).exp(), "max_min": turns.amin(1), "sum_rate": turns.sum(1)}
    min_rates = 0.85 * turns if objective in ("sum_rate", "min_power") else None
    problem = unrolled.Problem(h, chains, 1000.0, 10.0, objective=objective, min_rates=min_rates)
    report = unrolled.evaluate(problem, unrolled.solve(problem, model=model, effort="instant"))
    assert report.satisfied.all() and (report.objective >= 0.97 * known.get(objective, 1 / (1000 * rrhs))).all()
