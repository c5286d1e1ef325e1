import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hard_cases import usual_hard_instances
from other_device import DEVICE, OtherDevice
from scipy.stats import norm
from wider_designs import EVERYTHING, feasible_design, name_of, small

import unrolled
from unrolled.link import simulation
from unrolled.link.block_float import ROUNDINGS
from unrolled.link.modulation import LEVELS


def assert_confirms(problem, design, **options):
    report, measured = unrolled.evaluate(problem, design, **options), unrolled.simulate(problem, design, **options)
    for name in ("sum_rate", "power", "fronthaul"):
        torch.testing.assert_close(getattr(measured, name), getattr(report, name), rtol=0.01, atol=0)
    torch.testing.assert_close(measured.rates, report.rates, rtol=0.01, atol=0.02)
    torch.testing.assert_close(measured.sinr, report.sinr, rtol=0.03, atol=0.01)


KINDS = [
    {"weights": [1, 2, 3], "noise": [1, 2, 0.5]},
    {"user_antennas": 3, "streams": 2},
    EVERYTHING | {"subcarriers": 2},
]


@pytest.mark.parametrize("changes", KINDS, ids=name_of)
def test_gaussian_quantization_confirms_evaluate(changes):
    problem = small(2, **changes)
    assert_confirms(problem, feasible_design(problem))


def test_it_confirms_the_bound_under_estimation_error_and_the_rate_on_the_true_channel():
    covariance = unrolled.random_covariances(1, 2, antennas=4)
    truth, rf = unrolled.draw_channels(covariance), feasible_design(small(1)).rf
    h, error = unrolled.estimate_channels(truth, covariance, rf, uplink_noise=0.3)
    problem = unrolled.Problem(h, rf=rf, error=error)
    design = unrolled.solve(problem, "rzf")
    assert_confirms(problem, design)
    assert_confirms(problem, design, true_channel=truth)


@pytest.mark.parametrize("modulation", LEVELS)
@pytest.mark.parametrize("antennas", [1, 2])
def test_symbol_errors_are_those_of_qam_in_gaussian_noise(modulation, antennas):
    levels = LEVELS[modulation]
    snr, h = levels**2 - 1, np.eye(antennas)[None, :, None] + 0j
    problem = unrolled.Problem(h, antennas, antennas * snr, math.inf, user_antennas=antennas)
    measured = unrolled.simulate(problem, unrolled.make_feasible(problem, h.swapaxes(1, 2)), modulation=modulation)
    expected = 1 - (1 - 2 * (1 - 1 / levels) * norm.sf(3**0.5)) ** 2
    np.testing.assert_allclose(measured.symbol_error_rate, expected, rtol=0.05)


def test_successive_cancellation_separates_streams_that_overlap():
    h = np.array([[1, 3], [0, 1]])[None, :, None] + 0j
    problem = unrolled.Problem(h, 2, 200, math.inf, user_antennas=2)
    measured = unrolled.simulate(
        problem, unrolled.make_feasible(problem, np.eye(2)[None, None]), None, "qpsk", symbols=6000
    )
    # A linear receiver would leave the first stream an SINR of 10, and ten errors.
    assert measured.sinr.min() > 90 and not measured.symbol_errors.any()


def test_truncation_costs_six_decibels():
    problem = small(1, users=1, rrhs=1, rf_chains=1, power=1e12, capacity=math.inf)
    design = unrolled.solve(problem, "mrt")
    found = [unrolled.simulate(problem, design, 7, "256qam", symbols=2400, rounding=how) for how in ROUNDINGS]
    assert 10 * (found[0].sinr / found[1].sinr).log10().item() == pytest.approx(6, abs=0.7)
    with pytest.raises(unrolled.InputError, match="rounding is 'floor'; set it to nearest or truncate"):
        unrolled.simulate(problem, design, 7, rounding="floor")


def test_each_bit_gains_six_decibels_and_costs_two_bits_for_each_chain():
    problem = small(1, users=1, power=1e12, capacity=math.inf)
    design = unrolled.solve(problem, "mrt")
    found = [unrolled.simulate(problem, design, bits, "256qam", symbols=2400) for bits in (6, 7, 8, 9)]
    np.testing.assert_allclose(np.diff([10 * each.sinr.log10().item() for each in found]), 6.02, atol=0.7)
    np.testing.assert_allclose(found[-1].fronthaul, 2 * (18 + 8 / 12))
    np.testing.assert_allclose(found[-1].power, 1e12, rtol=0.05)


def test_cancelling_helps_through_block_floating_point_too():
    problem = small(2, users=2, rrhs=3, power=1e4, capacity=12, compression="multivariate")
    design = unrolled.solve(problem, "reference", rounds=2)
    rates = [
        unrolled.simulate(problem, x, 4, symbols=2400).sum_rate for x in (design, replace(design, cancellation=None))
    ]
    assert (rates[0] > rates[1]).all()
    with pytest.raises(unrolled.InputError, match="in a cycle"):
        unrolled.simulate(problem, replace(design, cancellation=design.cancellation + 1), 4)


@pytest.mark.parametrize("bits", [None, 1, 9])
def test_hard_cases_give_finite_results_and_silence_no_rate(bits):
    problem, names = usual_hard_instances()
    measured = unrolled.simulate(problem, unrolled.solve(problem, "rzf").numpy(), bits, symbols=241)
    assert all(array.isfinite().all() for array in measured.arrays().values()) and measured.symbols == 252
    assert (
        measured[names.index("silent_instance")].numpy().sum_rate == 0 == measured.rates[names.index("zero_weight"), 0]
    )
    assert f"Measurement(B={len(names)}) over 252 symbols" in repr(measured)


def test_the_seed_decides_and_no_piece_grows_with_the_symbols(monkeypatch):
    problem, sizes, modulated = small(2), [], simulation.modulated
    design = feasible_design(problem)
    first, again, other = (unrolled.simulate(problem, design, seed=seed, symbols=240).sinr for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)
    monkeypatch.setattr(simulation, "_PIECE_ENTRIES", 6000)
    monkeypatch.setattr(simulation, "modulated", lambda x, levels: sizes.append(x.numel()) or modulated(x, levels))
    unrolled.simulate(problem, design, symbols=12_012)
    assert max(sizes) <= 6000 and sum(sizes) == 2 * 3 * 12_012 * 2


@pytest.mark.parametrize(
    "key, value", [("iq_bits", 0), ("iq_bits", 17), ("modulation", "8psk"), ("symbols", 12), ("seed", -1)]
)
def test_a_bad_argument_is_named(key, value):
    problem = small(1)
    with pytest.raises(unrolled.InputError, match=f"{key} is"):
        unrolled.simulate(problem, feasible_design(problem), **{key: value})


def test_precoders_and_the_link_stay_on_the_device():
    with OtherDevice():
        problem = small(1, **EVERYTHING).to(DEVICE)
        designs = unrolled.solve(problem, "wmmse", rounds=1), unrolled.make_feasible(problem, problem.h.movedim(1, -1))
        for design, bits in zip(designs, (None, 4), strict=True):
            assert unrolled.simulate(problem, design, bits, symbols=240).sinr.device == DEVICE


def test_the_design_must_fit_the_problem():
    with pytest.raises(unrolled.InputError, match="in that order"):
        unrolled.simulate(feasible_design(small()), small())
    with pytest.raises(unrolled.InputError, match="the design's rf has shape"):
        unrolled.simulate(small(2), feasible_design(small()))
