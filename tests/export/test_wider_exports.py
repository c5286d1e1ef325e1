"""The exports with several user antennas, fair objectives, sub-arrays, multivariate compression and limits."""

import json
from dataclasses import replace

import pytest
import torch
from exported_solvers import (
    ANTENNAS,
    EVERYTHING,
    LEAST_POWER,
    LIMITED,
    ROBUST_MAX_MIN,
    USUAL,
    assert_matches_on_samples,
    assert_matches_torch,
    exported,
)
from hard_cases import WIDER, usual_hard_instances, widened
from objectives import value

import unrolled
from unrolled.export.samples import sample_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*reach:UserWarning")


@pytest.mark.parametrize("signature", [ANTENNAS, replace(EVERYTHING, phase_bits=None), ROBUST_MAX_MIN], ids=str)
def test_c_matches_torch_and_best_is_at_least_fast(signature):
    """With phase bits too, single instances differ by tenths of a percent; the sanitizers' test has that case."""
    model, problem = exported("c", signature), sample_problem(signature, 37)
    assert_matches_on_samples(model, signature)
    fast, best = (unrolled.evaluate(problem, unrolled.solve(problem, model=model, effort=e)) for e in ("fast", "best"))
    assert best.feasible.all() and (best.objective >= fast.objective * (1 - 1e-4)).all()
    assert json.loads((model.manifest.folder / "export.json").read_text())["format_version"] == 2


@pytest.mark.parametrize("kind", WIDER)
def test_c_on_hard_channels_in_the_wider_model(kind):
    """Beyond an SINR of about 60 dB, combiners in float32 are rounding noise, and only the service is alike."""
    problem, names = usual_hard_instances()
    problem, extreme = widened(problem, WIDER[kind]), names.index("high_snr_no_fronthaul_limit")
    others = problem[[n for n in range(len(names)) if n != extreme]]
    torch.testing.assert_close(value(others, backend="c").mean(), value(others).mean(), rtol=1e-2, atol=0)
    report = unrolled.evaluate(problem[extreme], unrolled.solve(problem[extreme], backend="c"))
    assert report.feasible.all() and report.rates.min() > (5 if problem.user_antennas > 1 and problem.subarray else 15)


@pytest.mark.long
def test_onnx_has_all_four_features_on_subcarriers():
    signature = replace(EVERYTHING, phase_bits=None, proportional_fair=False, max_min=True)
    assert_matches_on_samples(exported("onnx", signature), signature, count=5)


@pytest.mark.parametrize(
    ("kind", "signature"), [("c", LIMITED), ("c", LEAST_POWER), ("onnx", replace(LIMITED, min_power=True))], ids=str
)
def test_exports_keep_the_limits_and_earlier_releases_refuse_them(kind, signature):
    model = exported(kind, signature, "instant")
    # The least power is exponential in the rates, and so is its rounding.
    assert_matches_torch(model, sample_problem(signature, 101), "instant", 1e-3 if signature.min_power else 1e-4)
    assert json.loads((model.manifest.folder / "export.json").read_text())["format_version"] == 3


def test_an_export_never_solves_a_simpler_problem():
    problem = sample_problem(USUAL, 1)
    wider = {"objective": "max_min", "connection": "subarray", "compression": "multivariate", "serving": 1}
    for changes in ({name: x} for name, x in (wider | {"antenna_power": 1, "total_power": 5, "min_rates": 1}).items()):
        with pytest.raises(unrolled.InputError, match="export again"):
            unrolled.solve(problem.replace(**changes), model=exported("c"))
