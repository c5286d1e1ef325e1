"""Reports: each stream, singular quantization, and the same results from NumPy and torch."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from wider_designs import COMBINED, FEATURES, feasible_design, name_of, small

import unrolled


@pytest.mark.parametrize("changes", [{}, {"user_antennas": 3, "streams": 2}, {"user_antennas": 2, "subcarriers": 2}])
def test_sinr_is_that_of_mmse_with_successive_cancellation(changes, tmp_path):
    problem = small(2, **changes)
    design = feasible_design(problem)
    report = unrolled.evaluate(problem, design)
    first = (0, 0) if problem.wideband else (0,)
    h, precoder, streams = problem.h[first].conj(), design.precoder[first], problem.streams
    gains = torch.einsum("arm,rmd->ad", h, precoder)
    through = torch.einsum("arm,rmn->ran", h, design.rf[0])
    floor = (through @ design.quantization[first] @ through.mH).sum(0) + torch.eye(len(h))
    for stream, sinr in enumerate(report.sinr[first]):
        user = stream // streams
        rows = slice(user * problem.user_antennas, (user + 1) * problem.user_antennas)
        others = gains[rows][:, [d for d in range(gains.shape[1]) if d < stream or d // streams != user]]
        wanted = gains[rows, stream]
        expected = wanted.conj() @ torch.linalg.solve(others @ others.mH + floor[rows, rows], wanted)
        assert sinr.item() == pytest.approx(expected.real.item())
    torch.testing.assert_close(torch.log2(1 + report.sinr).unflatten(-1, (-1, streams)).sum(-1), report.rates)
    np.testing.assert_allclose(design.numpy().precoder, design.precoder, atol=1e-12)
    assert isinstance(design.numpy().precoder, np.ndarray)
    unrolled.save_design(tmp_path / "d.npz", design, problem)
    np.testing.assert_array_equal(np.load(tmp_path / "d.npz")["sinr"], report.sinr)


@pytest.mark.parametrize(
    "changes",
    [*FEATURES, *COMBINED, {"phase_bits": 2}, {"estimated": True, "compression": "multivariate"}],
    ids=name_of,
)
def test_a_report_is_the_same_with_and_without_gradients(changes):
    settings = {name: value for name, value in changes.items() if name != "estimated"}
    problem = small(2, power=[[1], [9]], weights=[1, 0, 2], **settings)
    design = feasible_design(problem)
    if "estimated" in changes:
        problem = problem.replace(rf=design.rf, error=0.1 * unrolled.random_covariances(2, 3, 2, 4))
    plain = unrolled.evaluate(problem, design)
    traced = unrolled.evaluate(problem, replace(design, digital=design.digital.clone().requires_grad_()))
    assert traced.objective.requires_grad and not any(excess.requires_grad for excess in traced.excess.values())
    torch.testing.assert_close(plain.arrays(), traced.arrays(), rtol=1e-11, atol=1e-13)
    torch.testing.assert_close(plain.excess, traced.excess, rtol=0, atol=1e-12)


def test_every_mode_of_differentiation_passes_through():
    problem = small(1)
    design = feasible_design(problem)

    def rate(gain):
        return unrolled.evaluate(unrolled.Problem(gain * problem.h), design).objective[0]

    one = torch.ones((), dtype=torch.float64)
    slope = (rate(one + 1e-6) - rate(one - 1e-6)) / 2e-6
    with forward_ad.dual_level():
        forward = forward_ad.unpack_dual(rate(forward_ad.make_dual(one, one))).tangent
    for found in (forward, torch.func.grad(rate)(one), torch.autograd.functional.jacobian(rate, one)):
        torch.testing.assert_close(found, slope, rtol=1e-6, atol=0)


def test_only_an_infinite_capacity_carries_a_singular_quantization():
    problem = small(2, capacity=[math.inf, 5])
    design = feasible_design(problem.replace(capacity=5))

    def broken(*factors):
        quantization = design.quantization * torch.tensor(factors)[:, None, None]
        return unrolled.evaluate(problem, replace(design, quantization=quantization)).broken

    assert broken(0, 1) == [] and broken(1, 0) == broken(-1e-9, 1) == ["fronthaul"]


def test_the_forwarded_errors_of_a_singular_quantization_cost_power():
    problem = small(2, compression="multivariate")
    design, unlimited = feasible_design(problem), problem.replace(capacity=math.inf)
    first = torch.tensor([[1, 0], [0, 0]])
    singular, nearly = (
        unrolled.evaluate(unlimited, replace(design, quantization=design.quantization * first + floor * torch.eye(2)))
        for floor in (0, 1e-12)
    )
    assert singular.fronthaul.isinf().all() and "fronthaul" not in singular.broken
    torch.testing.assert_close(singular.power, nearly.power)
