"""Decibel arguments, and designs and reports as a notebook shows them."""

import numpy as np
import pytest
import torch
from wider_designs import EVERYTHING, feasible_design, small

import unrolled
from unrolled import InputError, Problem

H = unrolled.random_channels(3, 3, 2, 4)


@pytest.mark.parametrize(
    ("keys", "power", "noise"),
    [
        ({}, [10, 10], [1, 1, 1]),
        ({"power_dbm": [30, 40], "noise_dbm": 20}, [1, 10], [0.1, 0.1, 0.1]),
        ({"snr_db": 20, "noise": [1, 2, 3]}, [200, 200], [1, 2, 3]),
        ({"snr_db": [0, 10], "noise_dbm": 0}, [1e-3, 1e-2], [1e-3, 1e-3, 1e-3]),
        ({"noise_dbm": 40, "power": None, "snr_db": None}, [10, 10], [10, 10, 10]),
    ],
)
def test_decibels_mean_the_same_everywhere(tmp_path, keys, power, noise):
    unrolled.save_problem(tmp_path / "p.npz", Problem(H))
    loaded = unrolled.load_problem(tmp_path / "p.npz", **keys)
    for problem in (Problem(H, **keys), Problem(H).replace(**keys), small(**keys), loaded):
        assert problem.power.tolist() == pytest.approx(power) and problem.noise.tolist() == pytest.approx(noise)


def test_snr_refers_to_the_noise_that_stays_and_passes_gradients():
    assert unrolled.scenario("cell_free", snr_db=114).power[0] == pytest.approx(0.1)
    snr_db = torch.tensor([[0.0], [10.0], [20.0]], requires_grad=True)
    problem = Problem(H, noise=2).replace(snr_db=snr_db)
    problem.power[:, 0].sum().backward()
    assert snr_db.grad[:, 0].tolist() == pytest.approx(np.log(10) / 10 * np.array([2, 20, 200]))
    assert problem.replace(noise_dbm=0).power[:, 1].tolist() == pytest.approx([2, 20, 200])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"power": 10.0, "power_dbm": 3}, "power and power_dbm set the same"),
        ({"snr_db": 1, "power_dbm": 3}, "power_dbm and snr_db set the same"),
        ({"noise": 1, "noise_dbm": 3}, "noise and noise_dbm set the same"),
        ({"power_dbm": [1, 2, 3]}, "power_dbm.* one per RRH"),
        ({"noise_dbm": np.nan}, "noise_dbm.* NaN"),
        ({"snr_db": 1e4}, "snr_db.* infinite"),
        ({"snr_db": "10 dB"}, "snr_db is not"),
        ({"snr_db": 10, "noise": -1}, "^noise holds -1"),
    ],
)
def test_bad_decibels_are_refused_by_name(keys, message):
    for build in (lambda **keys: Problem(H, **keys), Problem(H).replace, small):
        with pytest.raises(InputError, match=message):
            build(**keys)


@pytest.fixture(scope="module")
def solved():
    problem = small(40, subcarriers=2, **EVERYTHING)
    design = feasible_design(problem)
    design.digital = (design.digital * torch.where(torch.arange(40) == 7, 2, 1)[:, None, None, None, None]).conj()
    design.digital.requires_grad_()
    return problem, design, unrolled.evaluate(problem, design)


def test_they_print_in_a_few_lines(solved):
    _, design, report = solved
    for shown in (design, report, design.numpy(), report.numpy(), report[0], report[:0], design[:0]):
        assert len(repr(shown).splitlines()) <= 8 and len(repr(shown)) < 600
    assert "cancellation  [40, 2, 2, 2, 2, 2]" in repr(design)
    assert "0 of 1 feasible; breaks power, fronthaul" in repr(report[7])
    assert f"mean {report.objective.mean():.4g}," in repr(report)


@pytest.mark.parametrize("index", [7, -1, slice(5, 9), [9, 7], np.arange(40) % 7 == 0, torch.tensor(3)])
def test_a_part_of_the_report_is_the_report_of_the_part(solved, index):
    problem, design, report = solved
    expected = unrolled.evaluate(problem[index], design.numpy()[index])
    for part in (report[index].numpy(), report.numpy()[index]):
        assert len(part) == len(expected) and part.arrays().keys() == expected.arrays().keys()
        for name, array in (part.arrays() | {f"over {name}": value for name, value in part.excess.items()}).items():
            wanted = expected.excess[name[5:]] if name.startswith("over ") else getattr(expected, name)
            assert isinstance(array, np.ndarray)
            np.testing.assert_allclose(array, wanted, atol=1e-12)


def test_iteration_text_indices_and_saving_from_numpy(solved, tmp_path):
    problem, design, report = solved
    assert [len(one) for one in report[:3]] == [1, 1, 1]
    with pytest.raises(InputError, match=r"write \.rates"):
        report["rates"]
    unrolled.save_design(tmp_path / "d.npz", design.numpy(), problem)
    assert (unrolled.load_design(tmp_path / "d.npz").digital == design.digital).all()
