"""Instances whose RRHs or subcarriers are spread over lanes and threads, against the same ones in a full batch."""

import ctypes
import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from exported_solvers import LEAST_POWER, LIMITED, MANY_RRHS, ROBUST_MAX_MIN, WIDEBAND, exported

import unrolled
from unrolled import Budget
from unrolled.export.c import backend, calling, teams
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature

BUDGET = Budget(2, 2, 3, 6)
"""So few steps do not amplify rounding yet."""
FAIR_CELLS = Signature(3, 5, 3, 2, False, False, None, 1, 2, 1, proportional_fair=True, serving=True, total_power=True)
MANY_SUBCARRIERS = replace(WIDEBAND, subcarriers=37, phase_bits=2, max_min=True)


def in_a_team(model, problem, threads, start=None):
    given, wanted, design = calling.structures(problem)
    statuses = (ctypes.c_int * len(problem))()
    wanted.status = ctypes.addressof(statuses)
    run = partial(model.library.run, given, wanted, calling.settings_of(BUDGET, start))
    teams.together(model.library, run, len(problem), threads, 0)
    return design, list(statuses)


def objective(problem, design):
    report = unrolled.evaluate(problem, design)
    assert report.feasible.all()
    return report.objective


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "signature", [MANY_RRHS, FAIR_CELLS, WIDEBAND, MANY_SUBCARRIERS, LIMITED, LEAST_POWER, ROBUST_MAX_MIN], ids=str
)
def test_few_instances_and_teams_give_what_a_batch_gives(signature):
    """They may differ about as much as the batch does when its channels change in float32's last digit.

    The pieces rarely come out even here, so ghosts fill the lanes. The second round is from a start.
    """
    model, problem, start = exported("c", signature), sample_problem(signature, 16, signature.objectives[-1]), None
    noise = torch.randn(problem.h.shape, dtype=problem.h.dtype, generator=torch.Generator().manual_seed(0))
    for _ in range(2):
        batch, nudged = (
            unrolled.solve(problem.replace(h=problem.h * (1 + size * noise)), model=model, effort=BUDGET, start=start)
            for size in (0, 1e-7)
        )
        expected, errors = objective(problem, batch), []
        for part, threads in ((slice(0, 1), 1), (slice(1, 3), 1), (slice(3, 4), 2), (slice(4, 7), 3)):
            design, statuses = in_a_team(model, problem[part], threads, start and start[part])
            errors.append((objective(problem[part], design) / expected[part] - 1).abs())
            assert not any(statuses)
        rounding = (unrolled.evaluate(problem, nudged).objective / expected - 1).abs().quantile(0.8)
        assert torch.cat(errors).median() < 1e-6 + 4 * rounding
        start = batch


def test_a_fault_that_one_thread_sees_refuses_only_that_instance():
    model, problem = exported("c", MANY_RRHS), sample_problem(MANY_RRHS, 3)
    start = unrolled.solve(problem, model=model, effort=BUDGET)
    expected = in_a_team(model, problem, 3, start)[0]
    start.digital[1, 4, 0, 0] = math.nan
    design, statuses = in_a_team(model, problem, 3, start)
    assert statuses == [0, calling.BAD_START, 0] and not design.digital[1].any()
    assert torch.equal(design.digital[[0, 2]], expected.digital[[0, 2]])


def test_a_thread_without_memory_stops_its_team():
    model, problem = exported("c", MANY_RRHS), sample_problem(MANY_RRHS, 1)
    given, wanted, _design = calling.structures(problem)

    def run(first, count, note, team):
        settings = calling.settings_of(BUDGET)
        return calling.NO_MEMORY if team.rank else model.library.run(given, wanted, settings, first, count, note, team)

    assert teams.together(model.library, run, 1, 2, 0) == calling.NO_MEMORY


def test_only_a_long_lone_tile_gets_a_team(monkeypatch):
    model, problem = backend.Exported(exported("c", MANY_RRHS).manifest), sample_problem(MANY_RRHS, 33)
    sizes, together = [], teams.together
    monkeypatch.setattr(teams, "together", lambda *given: sizes.append(given[3]) or together(*given))
    model.threads, long = 2, Budget(200, 1, 8, 300)
    for count, effort in ((1, "fast"), (33, Budget(20, 1, 8, 30)), (1, long)):
        objective(problem[:count], unrolled.solve(problem[:count], model=model, effort=effort))
    assert sizes == [2]
