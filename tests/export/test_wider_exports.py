"""The exports with several user antennas, fair objectives, sub-arrays and multivariate compression."""

import json
from dataclasses import replace

import pytest
from exported_solvers import (
    ANTENNAS,
    EVERYTHING,
    ROBUST_MAX_MIN,
    USUAL,
    assert_matches_on_samples,
    assert_matches_torch,
    exported,
)
from hard_cases import WIDER, usual_hard_instances, widened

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
    model = unrolled.compile(problem)
    assert_matches_torch(model, problem[[n for n in range(len(names)) if n != extreme]], tolerance=1e-2)
    report = unrolled.evaluate(problem[extreme], unrolled.solve(problem[extreme], model=model))
    assert report.feasible.all() and report.rates.min() > 5


def test_onnx_has_all_four_features_on_subcarriers():
    signature = replace(EVERYTHING, phase_bits=None, proportional_fair=False, max_min=True)
    assert_matches_on_samples(exported("onnx", signature), signature, count=5)


def test_an_export_never_solves_a_simpler_problem():
    problem = sample_problem(USUAL, 1)
    for changes in ({"objective": "max_min"}, {"connection": "subarray"}, {"compression": "multivariate"}):
        with pytest.raises(unrolled.InputError, match="export again"):
            unrolled.solve(problem.replace(**changes), model=exported("c"))
