"""An instance's result depends neither on the others in its batch nor on the number of threads."""

import numpy as np
import pytest
import torch
from digital_problems import ANTENNAS, USERS, cells, decibels, plain, rayleigh, two_antennas, with_zeros
from hypothesis import given, settings
from hypothesis import strategies as st

import unrolled
from unrolled.export.c import jobs

pytestmark = pytest.mark.filterwarnings("ignore:minimum rates missed", "ignore:.*no RRH reaches")
SEEDS, EFFORTS = st.integers(0, 2**32 - 1), st.sampled_from(["instant", "fast", "best"])
OBJECTIVES = ["sum_rate", "max_min", "min_power"]


def awkward(rng, count, objective):
    """H and what else `precode` takes for each instance. Some rows are zero, and some nearly parallel."""
    H = rayleigh(rng, count, USERS, ANTENNAS)
    close = rng.random(count) < 0.3
    H[close, 1] = H[close, 0] + (decibels(rng, -30, 0, count, 1) * H[:, 1])[close]
    H = with_zeros(rng, H * decibels(rng, -5, 5, count, USERS, 1), 0.1)
    own = {"power": decibels(rng, -20, 80, count), "weights": with_zeros(rng, decibels(rng, -10, 10, count, USERS))}
    if objective == "min_power":
        own["min_rates"] = with_zeros(rng, rng.uniform(0.1, 6, (count, USERS)))
    return H, own


def awkward_cells(rng, count):
    problem = two_antennas(rng, count, (-20, 80), weights=with_zeros(rng, decibels(rng, -10, 10, count, 3)))
    return problem.replace(h=with_zeros(rng, problem.h.numpy(), 0.15))


def regroupings(rng, count):
    """All instances in another order, a few of them with repeats, and one alone."""
    return rng.permutation(count), rng.integers(count, size=rng.integers(2, 20)), rng.integers(count, size=1)


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
@pytest.mark.parametrize("objective", OBJECTIVES)
@given(seed=SEEDS, effort=EFFORTS, warm=st.booleans())
def test_c_precodes_an_instance_alike_in_any_company(objective, precision, seed, effort, warm):
    rng = np.random.default_rng(seed)
    H, own = awkward(rng, 150, objective)
    if warm:
        own["start"] = rayleigh(rng, len(H), ANTENNAS, USERS) * (rng.random((len(H), 1, 1)) < 0.7)

    def precoded(index, threads):
        system = {name: x[index] for name, x in own.items()} | {"objective": objective, "threads": threads}
        return unrolled.precode(H[index].astype(precision), effort=effort, backend="c", **system)

    whole = precoded(slice(None), 1)
    assert np.isfinite(whole).all()
    for index in regroupings(rng, len(H)):
        np.testing.assert_array_equal(precoded(index, int(rng.integers(1, 5))), whole[index])


def cells_with_rates(rng, count):
    """Some instances meet their rates with power to spare, some at their limits, and some cannot."""
    rates = with_zeros(rng, rng.uniform(0.5, 1, (count, USERS))) * decibels(rng, -5, 5, count, 1)
    return cells(rng, count, objective="min_power", min_rates=rates)


@pytest.mark.parametrize("drawn", [awkward_cells, cells_with_rates])
@given(seed=SEEDS, effort=EFFORTS)
def test_c_solves_an_instance_with_serving_sets_alike_in_any_company(drawn, seed, effort):
    rng = np.random.default_rng(seed)
    problem = drawn(rng, 40)

    def solved_by(index, threads):
        token = jobs.THREADS.set(threads)
        try:
            return unrolled.solve(problem[torch.as_tensor(index)], effort=effort, backend="c").precoder.numpy()
        finally:
            jobs.THREADS.reset(token)

    whole = solved_by(np.arange(len(problem)), 1)
    assert np.isfinite(whole).all()
    for index in regroupings(rng, len(problem)):
        np.testing.assert_array_equal(solved_by(index, int(rng.integers(1, 5))), whole[index])


@pytest.mark.parametrize("kind", [*OBJECTIVES, "serving_sets"])
@settings(max_examples=3)
@given(seed=SEEDS)
def test_torch_solves_an_instance_alike_in_any_company(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == "serving_sets":
        problem = awkward_cells(rng, 12)
    else:
        H, own = awkward(rng, 24, kind)
        problem = plain(H, objective=kind, **own)
    whole = unrolled.solve(problem).precoder.flatten(1)
    for index in map(torch.as_tensor, regroupings(rng, len(problem))[1:]):
        difference = unrolled.solve(problem[index]).precoder.flatten(1) - whole[index]
        assert (difference.norm(dim=1) <= 1e-5 * whole[index].norm(dim=1)).all()
