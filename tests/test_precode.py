"""`precode`, and the backends of `solve`."""

import math
import tracemalloc

import numpy as np
import pytest
import torch
from exported_solvers import PLAIN, USUAL, assert_alike, exported
from objectives import scored, value

import unrolled
from unrolled import Budget, InputError, backends, precode
from unrolled.export.samples import sample_problem

BOTH = pytest.mark.parametrize("backend", ["c", "torch"])


def rayleigh(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def rates(H, W, noise=1.0):
    gains = abs(np.asarray(H) @ np.asarray(W)) ** 2
    own = np.einsum("...kk->...k", gains)
    return np.log2(1 + own / (gains.sum(-1) - own + noise))


def power(W):
    return (abs(np.asarray(W, complex)) ** 2).sum((-1, -2))


def as_problem(H, **system):
    return unrolled.Problem(H.conj()[:, :, None], H.shape[2], capacity=math.inf, **system)


@pytest.fixture
def fresh(monkeypatch):
    """A process that has compiled nothing and said nothing."""
    monkeypatch.setattr(backends, "_compiled", {})
    monkeypatch.setattr(backends, "_calls", type(backends._calls)())
    backends.say_once.cache_clear()


@BOTH
@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize(("given", "wanted"), [("F", "F"), ("D", "D"), ("f", "F"), ("d", "D"), ("l", "D")])
def test_w_is_of_hs_kind_and_precision(backend, convert, given, wanted):
    H = 3 * rayleigh(2, 3, 3, 6)
    H = convert((H if given in "FD" else H.real).astype(given))
    W = precode(H, 5, effort=Budget(1, 1, 1, 0), backend=backend)
    assert type(W) is type(H) and W.shape == (2, 3, 6, 3) and np.asarray(W).dtype == wanted
    np.testing.assert_allclose(power(W), 5, rtol=1e-4)
    assert (power(W) <= 5 * (1 + 1e-6)).all()


def test_any_leading_axes_and_strides_give_the_same_precoders():
    H = rayleigh(40, 3, 6).astype("F")
    W = precode(H, 10.0)
    assert np.array_equal(precode(H[7], 10.0), W[7]) and np.array_equal(precode(H[::-3], 10.0), W[::-3])
    assert np.array_equal(precode(np.asfortranarray(H.reshape(5, 8, 3, 6)), 10.0), W.reshape(5, 8, 6, 3))
    assert np.array_equal(precode(H[7].tolist(), 10.0), precode(H.astype(complex), 10.0)[7])
    np.testing.assert_allclose(precode(H[7].tolist(), 10.0), W[7], atol=1e-5)
    assert precode(H[:0], 10.0).shape == (0, 6, 3)


@pytest.mark.parametrize("effort", ["instant", "fast"])
def test_easy_and_hard_instances_do_not_affect_each_other_and_c_follows_torch(effort):
    H = rayleigh(48, 3, 6) * np.tile([10, 1, 0.2], 16)[:, None, None]
    W = precode(H, 10.0, effort=effort)
    assert all(np.array_equal(precode(H[first::3], 10.0, effort=effort), W[first::3]) for first in range(3))
    assert_alike(*(torch.from_numpy(rates(H, w).sum(1)) for w in (W, precode(H, 10.0, effort=effort, backend="torch"))))


@pytest.mark.parametrize(("users", "each", "antennas", "snr"), [(4, 1, 4, 1e3), (3, 1, 6, 10.0), (5, 2, 6, 10.0)])
def test_it_reaches_the_textbook_wmmse(users, each, antennas, snr):
    H = rayleigh(128, users * each, antennas, seed=1)
    problem = as_problem(H, power=snr, user_antennas=each)
    known, unit = value(problem, "wmmse"), torch.eye(antennas).expand(len(H), 1, -1, -1)
    for effort, mean, worst in (("instant", 0.99, 0.9), ("fast", 0.999, 0.97)):
        W = precode(H, snr, effort=effort, user_antennas=each)
        found = unrolled.evaluate(problem, unrolled.Design(unit, W[:, None], 0 * unit)).objective
        assert found.mean() >= mean * known.mean() and (found >= worst * known).all()


@BOTH
def test_limits_broadcast_and_units_change_nothing(backend):
    H, limits, noise = rayleigh(2, 4, 3, 6), np.array([[2.0], [30.0]]), np.array([1, 0.5, 4.0])
    W = precode(H, limits, noise, backend=backend, weights=[1, 0, 2])
    np.testing.assert_allclose(power(W), limits.repeat(4, 1), rtol=1e-4)
    assert power(W[..., 1:2]).max() < 1e-6
    for gain, watt in ((1e-7, 1e-3), (1e-60, 1e40)):
        other = precode(H * gain, limits * watt, noise * watt * gain**2, backend=backend, weights=[1, 0, 2])
        np.testing.assert_allclose(rates(H, other / watt**0.5, noise), rates(H, W, noise), atol=2e-2)
    assert power(precode(H[0], power_dbm=30, noise_dbm=20, backend=backend)) == pytest.approx(1, rel=1e-4)


def test_each_objective_gets_its_own_precoder():
    H = rayleigh(8, 3, 6) * np.array([1, 0.3, 0.1])[:, None]
    most, equal, frugal = (precode(H, 1e3, objective=o) for o in ("sum_rate", "max_min", "energy_efficiency"))
    assert (rates(H, equal).max(1) < 1.02 * rates(H, equal).min(1)).all()
    assert (rates(H, most).sum(1) > rates(H, equal).sum(1)).all() and (power(frugal) < 30).all()
    efficiency = rates(H, frugal).sum(1) / (power(frugal) + 3 + 6)
    np.testing.assert_allclose(efficiency, value(as_problem(H, power=1e3, objective="energy_efficiency")), rtol=2e-3)


def test_streams_errors_and_very_many_antennas():
    H = rayleigh(2, 4, 6)
    assert precode(H, 10.0, backend="torch", user_antennas=2, streams=1).shape == (2, 6, 2)
    error = 0.2 * np.eye(6)
    robust, trusting = (
        rates(H, W, 1 + 0.2 * 1e3) for W in (precode(H, 1e3, error=error), precode(H, 1e3, backend="torch"))
    )
    assert (robust.sum(1) > trusting.sum(1)).all()
    H = rayleigh(2, 1, 300)
    np.testing.assert_allclose(rates(H, precode(H, 1.0, backend="torch"))[:, 0], np.log2(1 + power(H)), rtol=1e-4)


@BOTH
def test_zero_rows_get_zero_beams_and_equal_rows_one_beam(backend):
    H = rayleigh(3, 3, 6)
    H[0, 1], H[1], H[2] = 0, 0, H[2, 0]
    W = precode(H, 1e3, effort="instant", backend=backend)
    assert not W[0, :, 1].any() and not W[1].any()
    assert rates(H, W)[2].sum() > 0.99 * np.log2(1 + 1e3 * power(H[2, :1]))


@BOTH
def test_a_start_is_never_lost(backend):
    H = rayleigh(64, 4, 4)
    start = precode(H, 1e3, effort="best")
    again = precode(H, 1e3, effort=Budget(1, 1, 0, 0), backend=backend, start=start)
    assert (rates(H, again).sum(1) >= 0.9999 * rates(H, start).sum(1)).all()


@BOTH
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"H": rayleigh(4, 3, 6) * np.array([1, 1, np.nan, 1])[:, None, None]}, "H holds NaN.* instances 2;"),
        ({"H": np.ones(6)}, r"H has shape \[6\]"),
        ({"H": "channel"}, "H is not a regular array"),
        ({"H": np.ones((1000, 6))}, "instances first"),
        ({"power": 0}, "power.*above zero"),
        ({"power": [1, -1, 1, 1]}, "power.*above zero"),
        ({"power": math.nan}, "power"),
        ({"power": None}, "needs the transmit power"),
        ({"power": np.ones(3)}, r"power has shape \[3\].*each instance"),
        ({"noise": np.ones(4)}, "noise.*each user"),
        ({"weights": 0}, "weights are zero"),
        ({"user_antennas": 2}, "no multiple of user_antennas"),
        ({"objective": "rate"}, "objective is 'rate'"),
        ({"effort": "slow"}, "instant, fast or best"),
        ({"capacity": 5}, "no capacity; use unrolled.Problem"),
        ({"start": np.ones((4, 3, 6))}, "start has shape"),
        ({"backend": "gpu"}, "backend is 'gpu'"),
    ],
)
def test_bad_input_is_named(backend, changes, message):
    with pytest.raises(InputError, match=message):
        precode(**{"H": rayleigh(4, 3, 6), "power": 1.0, "backend": backend} | changes)


def test_memory_beyond_h_and_w_does_not_grow_with_the_batch():
    H, extra = rayleigh(80000, 3, 6), []
    precode(H[:40000], 1e3, effort="instant")
    for count in (40000, 80000):
        tracemalloc.start()
        W = precode(H[:count], 1e3, effort="instant")
        extra.append(tracemalloc.get_traced_memory()[1] - W.nbytes)
        tracemalloc.stop()
    assert extra[1] < 1.2 * extra[0] + 1e5


def test_auto_takes_torch_for_a_gradient():
    H = torch.from_numpy(rayleigh(2, 3, 6)).requires_grad_()
    (H @ precode(H, 10.0)).diagonal(0, 1, 2).abs().square().sum().backward()
    assert ((H.grad.conj() * H).real.sum((1, 2)) > 0).all()


def test_the_first_call_says_that_it_builds_and_later_ones_need_no_compiler(
    fresh, without_ziglang, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("UNROLLED_CACHE", str(tmp_path))
    H = rayleigh(2, 1, 1)
    W = precode(H, 1.0)
    assert "building" in capsys.readouterr().err
    monkeypatch.setenv("PATH", "")
    backends._compiled.clear()
    assert np.array_equal(precode(H, 1.0, backend="c"), W) and capsys.readouterr().err == ""

    H = rayleigh(2, 2, 3)
    assert all(np.array_equal(precode(H, 1.0), precode(H, 1.0, backend="torch")) for _ in range(2))
    assert capsys.readouterr().err.count("solving in torch") == 1
    with pytest.raises(InputError, match="install GCC or Clang"):
        precode(H, 1.0, backend="c")


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency"])
def test_solve_takes_the_plain_solver_and_an_export_still_serves_any_capacity(objective):
    problem, model = sample_problem(PLAIN, 24, objective), exported("c", PLAIN)
    expected = value(problem)
    for design in (unrolled.solve(problem, backend="c"), unrolled.solve(problem, model=model)):
        assert_alike(scored(problem, design), expected)
    assert_alike(*(value(problem.replace(capacity=6.0), model=each) for each in (model, None)))


def test_solve_compiles_on_demand_and_a_loop_in_torch_is_told_once(fresh, capsys):
    problem = sample_problem(USUAL, 2)
    assert torch.equal(value(problem, backend="c"), value(problem, model=exported("c")))
    assert unrolled.solve(problem, model=exported("c"), backend="torch").history is not None
    for _ in range(12):
        unrolled.solve(problem, effort=Budget(1, 1, 0, 0))
    assert capsys.readouterr().err.count('backend="c"') == 1
    with pytest.raises(InputError, match="runs in torch alone"):
        unrolled.solve(problem, "reference", backend="c")


def test_each_antenna_keeps_its_limit():
    H, limits = rayleigh(2, 2, 6), np.array([0.1, 0.5])
    W = precode(H, 10, antenna_power=limits, effort="instant", backend="torch")
    assert (abs(W) ** 2).sum(-1).max(-1) == pytest.approx(limits, rel=1e-4)
    with pytest.raises(InputError, match="antenna_power is supported for up to 256"):
        precode(rayleigh(2, 300), 10, antenna_power=0.1, backend="torch")


def test_an_error_on_too_many_antennas_is_refused_by_name():
    with pytest.raises(InputError, match="^error is supported for up to 256 antennas, and H has 300; leave it out"):
        precode(np.ones((1, 2, 300)), 10.0, error=0.01 * np.eye(300))


def test_the_least_power_meets_the_rates_or_says_that_it_cannot():
    H, how = np.diag([1, 2 + 0j]), {"objective": "min_power", "effort": "instant", "backend": "torch"}
    assert (abs(precode(H, 10, min_rates=[1, 2], **how)) ** 2).sum(0) == pytest.approx([1, 3 / 4], rel=0.02)
    with pytest.warns(UserWarning, match="minimum rates missed on 1 of 1"):
        precode(H, 10, min_rates=20, **how)
    with pytest.raises(InputError, match="needs min_rates"):
        precode(H, 10, **how)


@pytest.mark.parametrize("name", ["total_power", "pooled", "serving", "connection"])
def test_limits_that_make_no_sense_for_one_transmitter_are_refused(name):
    with pytest.raises(InputError, match=f"precode has no {name}"):
        precode(rayleigh(2, 4), 1, **{name: 1})


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32", "int64", "float16", "float32"])
def test_i_and_q_in_a_last_axis_get_a_warning(convert, dtype):
    pairs = convert(np.random.default_rng(0).integers(1, 100, (1, 2, 3, 2)).astype(dtype))
    with pytest.warns(UserWarning, match=r"pass the complex H\[..., 0\] \+ 1j"):
        precode(pairs, 1.0, effort=Budget(1, 1, 1, 0), backend="torch")
    with pytest.warns(UserWarning, match="pass the complex h"):
        problem = unrolled.Problem(pairs)
    with pytest.warns(UserWarning, match="pass the complex h"):
        problem.replace(h=pairs)


@pytest.mark.filterwarnings("error")
def test_two_real_antennas_get_none():
    for H in ([[1, 0], [0, 2], [1, 1]], rayleigh(3, 2, 2).real, np.ones((1, 3, 2), int) + 0j):
        assert precode(H, 1.0, effort=Budget(1, 1, 1, 0), backend="torch").shape[-2] == 2


@BOTH
def test_tensors_that_numpy_lacks_are_solved_or_named(backend):
    H, limit = torch.from_numpy(rayleigh(2, 3, 6).real).bfloat16(), torch.tensor([4.0, 8.0])
    expected = precode(H.float(), limit, backend=backend)
    with torch.autocast("cpu"):
        assert torch.equal(precode(H, limit.bfloat16(), backend=backend), expected)
    with pytest.raises(InputError, match=r"pass H\.to_dense"):
        precode(H.float().to_sparse(), 1.0, backend=backend)
    with pytest.raises(InputError, match="noise_dbm"):
        precode(H, 1.0, np.ones(3), backend=backend, noise_dbm=30)
