"""`--multirun`: which jobs it runs, and what it leaves behind."""

import argparse
import logging
import shutil
import sys

import pytest

import unrolled
from unrolled.cli import config

NAMES = ["H (1).npz", "a,b.npz", "snr=10.npz", "kanał.npz", "it's ${x} [.npz", "1e3"]


@pytest.fixture(autouse=True)
def own_folder_and_logging(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])
    level = logging.root.level
    yield
    logging.root.setLevel(level)


@pytest.fixture
def jobs(monkeypatch):
    """The configurations of the jobs, which do not run."""
    seen = []
    monkeypatch.setattr(config, "call", lambda _, values: seen.append(values))
    return seen


def listing(folder):
    return {path.name for path in folder.iterdir()}


def test_files_with_awkward_names_are_solved_and_nothing_else_is_left(command, problem_file, tmp_path):
    for name in NAMES[:4]:
        shutil.copy(problem_file, name)
    before, arguments = listing(tmp_path), list(sys.argv)
    command("solve", "--multirun", input=",".join(NAMES[:4]), output="wynik (ł),=.npz")
    designs = {f"wynik (ł),=_{number}.npz" for number in range(4)}
    assert listing(tmp_path) - before == designs and sys.argv == arguments
    assert all(len(unrolled.load_design(name).rf) == 9 for name in designs)


def test_one_awkward_name_stays_whole_while_another_key_is_swept(command, tmp_path, jobs):
    for name in NAMES:
        (tmp_path / name).touch()
    for name in ["a,b.npz", "it's ${x} [.npz", "1e3", "C:\\data\\${x}\\"]:
        command("solve", "-m", "system.power=1,2", input=name, output="d.npz")
        assert [(job["input"], job["system"]["power"]) for job in jobs] == [(name, 1), (name, 2)]
        jobs.clear()


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("input", "a.npz,b.npz", ["a.npz", "b.npz"]),
        ("input", "choice(a.npz, b.npz)", ["a.npz", "b.npz"]),
        ("input", "'a,b.npz',\"c,d.npz\"", ["a,b.npz", "c,d.npz"]),
        ("model", "null,run/1", [None, "run/1"]),
        ("file.variable", "H{k,r},[h1,h2],G", ["H{k,r}", "[h1,h2]", "G"]),
    ],
)
def test_commas_separate_the_values_of_a_sweep(command, jobs, key, text, values):
    command("solve", "--multirun", f"{key}={text}", output="d.npz")
    assert [(job["file"] | job)[key.split(".")[-1]] for job in jobs] == values


def test_a_folder_takes_its_jobs_and_their_records(command, tmp_path, jobs):
    command("evaluate", "--multirun", "seed=range(2)", output="ł (1),x")
    command("inspect", "--multirun", input="a.npz,b.npz")
    assert [job["output"] for job in jobs] == ["ł (1),x/0", "ł (1),x/1", None, None]
    assert listing(tmp_path) == {"ł (1),x"} and listing(tmp_path / "ł (1),x") == {"0", "1", "multirun.yaml"}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rounds=many,few", "job 0: rounds is 'many'; set a number (also failed: job 1)"),
        ("system.power=[1,", "key=value"),
        ("hydra/launcher=pigeon", "check the name"),
        ("output=", "needs output"),
        ("output=d_${seed}.npz", "adds its number"),
    ],
)
def test_mistakes_get_one_line(command, tmp_path, override, message):
    assert message in command("solve", "--multirun", "output=d.npz", override, fails=True)
    assert listing(tmp_path) == set()


def test_a_failed_job_does_not_stop_the_others(command, problem_file, tmp_path):
    assert "job 0: " in command("solve", "-m", input=f"absent.npz,{problem_file}", output="d.npz", fails=True)
    assert listing(tmp_path) == {problem_file.name, "d_1.npz"}


def test_a_sweep_passes_the_check_that_python_3_14_makes_of_help_texts(command, monkeypatch, jobs):
    add = argparse.ArgumentParser.add_argument

    def add_and_check(parser, *names, **options):
        action = add(parser, *names, **options)
        if action.help:
            parser._get_formatter()._expand_help(action)
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_and_check)
    with pytest.raises((TypeError, ValueError)):
        argparse.ArgumentParser().add_argument("--lazy", help=object())
    command("solve", "--multirun", "seed=0,1", output="d.npz")
    assert len(jobs) == 2
