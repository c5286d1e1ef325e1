"""`upper_bound` holds on degenerate channels and at extreme SNRs."""

import numpy as np
import pytest
from hard_cases import usual_hard_instances
from unlimited_fronthaul import digital

import unrolled
from unrolled.system.problem import OBJECTIVES


@pytest.mark.filterwarnings("ignore:the units look wrong", "ignore:no RRH can reach")
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("limits", [{}, {"antenna_power": 0.3, "serving": 1}, {"total_power": 1.0}], ids=str)
def test_no_matched_filter_passes_the_bound(objective, limits):
    hard, amplitudes = usual_hard_instances()[0].h[:8].numpy(), [1e-12, 1e-6, 1, 1e5, 1e9]
    h = np.concatenate([hard * amplitude for amplitude in amplitudes])
    problem = digital(h, 1.0, weights=[1, 2, 0.5, 1], **limits)
    design = unrolled.make_feasible(problem, problem.served_channel()[:, 0].movedim(1, -1))
    rates = unrolled.evaluate(problem, design).rates
    if objective == "min_power":
        # These rates are just met, so the design's power bounds the least one.
        some = rates.any(-1)
        problem, design = problem[some].replace(min_rates=rates[some]), design[some]
    problem = problem.replace(objective=objective)
    report, bound = unrolled.evaluate(problem, design), unrolled.upper_bound(problem, tolerance=0.01)
    assert report.feasible.all() and bound.isfinite().all() and (report.objective <= bound).all()
