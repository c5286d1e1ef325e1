"""How much an export's check costs, and what long waits say."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
from exported_solvers import USUAL

import unrolled
from unrolled import Budget, InputError, progress
from unrolled.export import check_plan, exporting
from unrolled.network.budget import BY_COST
from unrolled.network.signature import Signature

MEDIUM = Signature(16, 16, 16, 4, False, False, None)
LARGE = Signature(40, 6, 48, 48, False, False, None, user_antennas=4, streams=4, serving=True)


class StandIn:
    """An export that is the network itself, with its precoders scaled by `factor` in batches of those `sizes`."""

    name, adjustable = "c", True

    def __init__(self, signature, factor=1.0, sizes=(1, 3)):
        self.manifest = SimpleNamespace(signature=signature, backend="c", details={})
        self.factor, self.sizes = factor, sizes

    def solve(self, problem, effort):
        design = unrolled.load_model().solve(problem, effort)
        return replace(design, digital=design.digital * (self.factor if len(problem) in self.sizes else 1))


def test_a_small_size_is_checked_in_full_and_a_larger_one_within_the_same_time():
    def plans(*arguments, adjustable=True):
        return check_plan.plans(unrolled.load_model(), *arguments, adjustable=adjustable)

    assert [each[:2] for each in plans(USUAL, "fast", 2.0)] == [("fast", 64)]
    ((budget, count, seconds),) = plans(MEDIUM, "best", 4.0)
    assert count >= 3 and 1 < seconds <= 4 and min(budget.starts, budget.layers, budget.steps) > 1
    assert [each[:2] for each in plans(MEDIUM, "best", 4.0, adjustable=False)] == [("best", 1)]
    assert [each[:2] for each in plans(LARGE, "best", 1.0)] == [(Budget(1, 1, 1, 1), 1), (Budget(1, 1, 0, 1), 1)]


@pytest.mark.parametrize("build_seconds", [0, 1e4])
def test_the_smallest_check_runs_once_and_only_if_the_build_took_longer(monkeypatch, capsys, build_seconds):
    runs = []
    monkeypatch.setattr(check_plan, "SECONDS", dict.fromkeys(BY_COST, 0.0))
    monkeypatch.setattr(exporting, "_difference", lambda _, __, *run: runs.append(run) or 1e-7)
    checker = exporting._Checker(unrolled.load_model(), StandIn(MEDIUM), build_seconds)
    assert {checker.at(effort) for effort in BY_COST} == {(1e-7, Budget(1, 1, 1, 1)) if build_seconds else None}
    assert capsys.readouterr().err.count("is not checked at effort=") == (0 if build_seconds else 3)
    assert [run[2] for run in runs] == (list(MEDIUM.objectives) if build_seconds else [])


def test_a_lone_instance_that_differs_is_put_to_three():
    run = USUAL, Budget(1, 1, 1, 1), "sum_rate", 1
    assert exporting._difference(unrolled.load_model(), StandIn(USUAL, 0.999, [1]), *run) == 0
    with pytest.raises(InputError, match="failed its check"):
        exporting._difference(unrolled.load_model(), StandIn(USUAL, 0.999), *run)


def test_a_long_wait_says_what_it_is_for_and_a_short_one_nothing(monkeypatch, capsys):
    threads, said, lines = threading.active_count(), threading.Event(), []
    with progress.waiting("building"):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_LINE_AFTER", 0)
    monkeypatch.setattr("sys.stderr", SimpleNamespace(write=lines.append, flush=said.set, isatty=lambda: False))
    with pytest.raises(KeyboardInterrupt), progress.waiting("building"):
        said.wait(60)
        raise KeyboardInterrupt
    assert lines[0].startswith("note: still building, after") and threading.active_count() == threads
