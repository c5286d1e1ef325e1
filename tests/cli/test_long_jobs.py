"""Progress within an instance, notices before long jobs, and starting from a design file."""

import re

import pytest
from exported_solvers import USUAL, exported

import unrolled
from unrolled import progress
from unrolled.export.c import calling, jobs
from unrolled.export.samples import sample_problem


def shares(text):
    return [int(share) for share in re.findall(r": (\d+)% after", text)]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_LINE_AFTER", 0)
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0)


@pytest.mark.parametrize("method", ["network", "reference"])
def test_one_long_instance_shows_its_progress_in_plain_lines(command, tmp_path, impatient, method):
    text = command("solve", scenario="paper", instances=1, method=method, rounds=4, output=tmp_path / "d.npz")
    found = shares(text)
    assert found == sorted(found) and len({share for share in found if 0 < share < 100}) >= 3 and "\r" not in text


def test_a_watched_c_job_shows_progress_and_stops_at_an_interrupt(monkeypatch, capsys, impatient):
    model, problem = exported("c"), sample_problem(USUAL, 400)
    expected = unrolled.solve(problem, model=model, effort="best")
    monkeypatch.setattr(jobs, "WATCHED_SECONDS", 0)
    monkeypatch.setattr(jobs, "_GLANCE_SECONDS", 1e-3)
    assert (unrolled.solve(problem, model=model, effort="best").digital == expected.digital).all()
    assert any(0 < share < 100 for share in shares(capsys.readouterr().err))

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress._Display, "refresh", interrupt)
    given, wanted, _design = calling.structures(problem)
    solved, settings = [], calling.settings_of("best")

    def run(first, count, note):
        status = model.library.run(given, wanted, settings, first, count, note)
        solved.append(0 if status else count)
        return status

    with pytest.raises(KeyboardInterrupt):
        jobs.spread(run, len(problem), model.lanes, 1, tile_seconds=1)
    assert sum(solved) < len(problem) and not progress.is_watched()


def test_short_work_is_silent(capsys):
    unrolled.solve(unrolled.scenario("paper"))
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("method", ["network", "reference"])
def test_a_long_job_is_announced_once_before_it_starts(command, tmp_path, monkeypatch, impatient, method):
    monkeypatch.setattr(progress, "LONG_SECONDS", 0)
    text = command("solve", scenario="paper", instances=2, method=method, rounds=2, output=tmp_path / "d.npz")
    assert text.count("will need roughly") == 1 and text.index("will need roughly") < text.index("% after")


def test_forecasts_tell_a_large_job_from_a_small_one(capsys):
    network = unrolled.load_model()
    progress.announce("it", network.cost(unrolled.scenario("paper"), "fast", 1000))
    assert capsys.readouterr().err == ""
    progress.announce("it", network.cost(unrolled.scenario("cell_free", users=128, rrhs=512), "best", 1), "wait")
    note = r"note: it will need roughly \d+ (min|hours) and [\d.]+ GiB of memory; wait\n"
    assert re.fullmatch(note, capsys.readouterr().err)


@pytest.mark.parametrize(
    "how", [{"method": "reference", "rounds": 1}, {"budget.starts": 1, "budget.layers": 0, "budget.steps": 0}]
)
def test_a_method_runs_from_a_design_file(command, problem_file, how):
    first, second = problem_file.with_name("first.mat"), problem_file.with_name("second.npz")
    command("solve", input=problem_file, output=first)
    keys = {"input": problem_file, "start": first} | how
    command("solve", **keys, output=second)
    problem = unrolled.load_problem(problem_file)
    before, after = (unrolled.evaluate(problem, unrolled.load_design(path)).objective for path in (first, second))
    assert (after >= before * (1 - (1e-9 if "method" in how else 1e-5))).all()  # the network has single precision
    assert "would be lost" in command("solve", **keys, output=first, fails=True)
    assert "9 instances and the problem 2" in command(
        "solve", scenario="paper", instances=2, start=first, output=second, fails=True
    )
