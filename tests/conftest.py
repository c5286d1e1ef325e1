import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import Phase, settings

import unrolled
from unrolled.cli.main import run
from unrolled.export.c import compiler

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")
torch.set_num_threads(1)
# Tracing and plotting make millions of small objects, and collecting them often takes a twentieth of the time.
gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """Long tests go first, so that no worker is still in one when the others have finished."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


@pytest.fixture(scope="session")
def shared():
    """The files from outside the project, where a copy lies beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside files are absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One for all workers of a run, so that each export is built once."""
    own = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("UNROLLED_CACHE", str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"))
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture(scope="session", autouse=True)
def optimised_flags():
    """Most solvers here run for a moment only, so they are built quickly. Yields what users get."""
    usual = compiler.FLAGS["unix"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(compiler.FLAGS, "unix", [" ".join([each, *compiler.QUICK]) for each in usual])
        yield usual


@pytest.fixture
def optimised(optimised_flags, monkeypatch):
    monkeypatch.setitem(compiler.FLAGS, "unix", optimised_flags)


@pytest.fixture
def without_ziglang(monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)


@pytest.fixture
def problem_file(tmp_path):
    unrolled.save_problem(tmp_path / "problem.npz", unrolled.Problem(unrolled.random_channels(9, 3, 1, 4), 1, 3.0, 4.0))
    return tmp_path / "problem.npz"


@pytest.fixture
def command(capsys):
    """Runs a command line in this process and returns what it printed. With `fails`, that must be one error line."""

    def call(*arguments, fails=False, **keys):
        status = run([*arguments, *(f"{key}={value}" for key, value in keys.items())])
        printed = capsys.readouterr()
        assert bool(status) == fails, printed.err
        if fails:
            errors = [line for line in printed.err.splitlines() if line.strip() and "instances/s" not in line]
            assert len(errors) == 1 and errors[0].startswith("error: ")
        return printed.out + printed.err

    return call
