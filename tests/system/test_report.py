"""What a report and a design say about each stream."""

import numpy as np
import pytest
import torch
from wider_designs import feasible_design, small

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
