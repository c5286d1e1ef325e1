"""The system model on a device other than the CPU."""

from dataclasses import replace

import pytest
import torch
from other_device import DEVICE, OtherDevice
from wider_designs import EVERYTHING, feasible_design, name_of, small

import unrolled
from unrolled import Problem


def moved(design):
    return replace(design, **{name: array.to(DEVICE) for name, array in design.arrays().items()})


def test_the_stand_in_refuses_what_a_gpu_does():
    with OtherDevice():
        here, there = torch.ones(2), torch.ones(2).to(DEVICE)
        assert (there + here[0])[here > 0].device == DEVICE and there.cpu().is_cpu and here.is_cpu
        for mixed in (lambda: here + there, lambda: here[there > 0], there.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                mixed()


@pytest.mark.parametrize("index", [lambda mask: mask, torch.where, lambda mask: mask.nonzero()[:, 0]])
def test_an_index_on_the_device_selects_instances(index):
    problem = small(3, power=torch.arange(1.0, 4)[:, None])
    design = feasible_design(problem)
    with OtherDevice():
        there, chosen = problem.to(DEVICE), index(torch.tensor([True, False, True]).to(DEVICE))
        report = unrolled.evaluate(there, moved(design))
        for each in (problem, there):
            assert each[chosen].power[:, 0].tolist() == [1, 3]
        for batch in (design, design.numpy(), moved(design), report, report.numpy()):
            assert len(batch[chosen]) == 2
        assert moved(design)[report.feasible].precoder.device == DEVICE


@pytest.mark.parametrize(
    "changes",
    [{"objective": "energy_efficiency", "phase_bits": 2}, EVERYTHING | {"objective": "max_min", "subcarriers": 2}],
    ids=name_of,
)
def test_reports_and_bounds_stay_on_the_device(changes, tmp_path):
    problem = small(2, **changes)
    design = feasible_design(problem)
    with OtherDevice():
        there = problem.to(DEVICE).replace(snr_db=torch.tensor(10.0), rf=design.rf).without_unreachable()
        report = unrolled.evaluate(there, design)
        assert all(x.device == DEVICE for x in (*report.arrays().values(), *report.excess.values()))
        assert (report.objective <= unrolled.upper_bound(there)).all() and "2 of 2 feasible" in repr(report)
        unrolled.save_problem(tmp_path / "p.npz", there)
        unrolled.save_design(tmp_path / "d.npz", moved(design), there)


def test_a_problem_is_checked_and_judged_on_the_device():
    h = unrolled.random_channels(2, antennas=2)
    with OtherDevice():
        with pytest.warns(UserWarning, match="units look wrong"):
            problem = Problem(h.to(DEVICE), noise=[[1e9], [1e9]], error=torch.zeros(*h.shape, 2))
        assert problem.rf.device == problem.noise.device == DEVICE
        with pytest.raises(unrolled.InputError, match="instances 0, 1"):
            Problem(h.to(DEVICE) / 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda h: Problem(h.to(DEVICE)),
        lambda h: Problem(h).to(DEVICE),
        lambda h: Problem(h, snr_db=torch.ones(2).to(DEVICE)),
        lambda h: unrolled.precode(h[:, :, 0].to(DEVICE), 1.0),
        lambda h: unrolled.draw_channels(torch.eye(2).expand(*h.shape, 2).to(DEVICE)),
    ],
)
def test_a_device_without_float64_is_named(call):
    h = unrolled.random_channels(2, antennas=2).to(torch.complex64)
    with (
        OtherDevice(single=True),
        pytest.raises(unrolled.InputError, match="privateuseone:0, which has no float64.*cpu"),
    ):
        call(h)
