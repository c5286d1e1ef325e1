"""The cache of compiled solvers on machines that lack something, and the compiler's command on each platform."""

import copy
import errno
import os
import pickle
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from exported_solvers import USUAL, exported

import unrolled
from unrolled import InputError, storage
from unrolled.export import cache
from unrolled.export.c import compiler
from unrolled.export.samples import sample_problem

PROBLEM = sample_problem(USUAL, 2)


def failing(number):
    def fail(*_, **__):
        raise NotImplementedError("no flock") if number is None else OSError(number, os.strerror(number))

    return fail


def solves(model):
    return torch.equal(model.solve(PROBLEM, "instant").digital, exported("c").solve(PROBLEM, "instant").digital)


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """An empty cache, whose builds are copies of the shared one. The list gains the `CC` of each."""
    built, made = exported("c").manifest.folder, []

    def export(network, signature, kind, folder, *_, **__):
        made.append(compiler.chosen())
        shutil.copytree(built, folder)

    monkeypatch.setattr(cache, "export", export)
    monkeypatch.setenv("UNROLLED_CACHE", str(tmp_path / "cache [1]"))
    monkeypatch.delenv("CC", raising=False)
    return made


def test_a_solver_is_pickled_and_copied_from_any_folder(tmp_path, monkeypatch):
    folder = exported("c").manifest.folder
    monkeypatch.chdir(folder.parent)
    model = unrolled.load_model(folder.name)
    model.threads = 7
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin is not model and twin.threads == 7 and solves(twin)


def test_each_cc_has_its_own_build_which_opens_without_it(builds, without_ziglang, monkeypatch):
    command = " ".join(compiler.find_compiler())
    for text in (command, f"{command} -g", command):
        monkeypatch.setenv("CC", text)
        unrolled.compile(PROBLEM)
    assert builds == [command, f"{command} -g"]
    monkeypatch.setenv("PATH", "")
    assert solves(unrolled.compile(PROBLEM))
    monkeypatch.delenv("CC")
    assert solves(unrolled.compile(PROBLEM))
    with pytest.raises(InputError, match="no C compiler.*same processor"):
        unrolled.compile(PROBLEM.replace(rf_chains=1))


def test_a_built_cache_opens_where_nothing_can_be_written(builds, monkeypatch):
    unrolled.compile(PROBLEM)
    shutil.rmtree(storage.cache_folder() / "libraries")
    monkeypatch.setattr(Path, "mkdir", failing(errno.EROFS))  # permissions would not stop root
    monkeypatch.setattr(cache, "FileLock", pytest.fail)
    assert solves(unrolled.compile(PROBLEM)) and len(builds) == 1
    with pytest.raises(InputError, match="Read-only.*UNROLLED_CACHE"):
        unrolled.compile(PROBLEM.replace(rf_chains=1))


@pytest.mark.parametrize("number", [errno.ENOLCK, None])
def test_without_locks_the_second_of_two_builders_takes_the_firsts_solver(builds, monkeypatch, number):
    monkeypatch.setattr(cache.FileLock, "acquire", failing(number))
    export = cache.export

    def overtaken(*arguments, **keys):
        export(*arguments, **keys)
        if len(builds) == 1:
            unrolled.compile(PROBLEM)

    monkeypatch.setattr(cache, "export", overtaken)
    model = unrolled.compile(PROBLEM)
    assert solves(model) and len(builds) == 2 and not list(model.manifest.folder.parent.glob(".partial*"))


def test_a_damaged_solver_is_built_again(builds):
    (unrolled.compile(PROBLEM).manifest.folder / "libunrolled.so").write_bytes(b"")
    assert solves(unrolled.compile(PROBLEM)) and len(builds) == 2


def test_a_full_disk_is_named(builds, monkeypatch, tmp_path):
    mkdtemp = tempfile.mkdtemp
    monkeypatch.setattr(tempfile, "mkdtemp", failing(errno.ENOSPC))
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(InputError, match="No space.*UNROLLED_CACHE"):
        unrolled.compile(PROBLEM)
    with pytest.raises(InputError, match="No space.*UNROLLED_CACHE"):
        storage.cached_arrays(storage.cache_folder() / "labels", 1, lambda: {"a": np.ones(1)})
    with pytest.raises(InputError, match="No space.*free some space"):
        compiler.build([tmp_path / "a.c"], tmp_path / "a.so", "library")
    monkeypatch.setattr(tempfile, "mkdtemp", mkdtemp)
    said = subprocess.CompletedProcess([], 1, "", f"fatal error: writing a.s: {os.strerror(errno.ENOSPC)}")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: said)
    with pytest.raises(InputError, match="No space.*free some space"):
        compiler.build([tmp_path / "a.c"], tmp_path / "a.so", "library")


@pytest.mark.parametrize(
    ("system", "wanted", "unwanted"),
    [
        ("Linux", "-mcpu=native a.c -fPIC -shared -lm", ["-install_name"]),
        ("Darwin", "-mcpu=native a.c -fPIC -dynamiclib -install_name @rpath/liba.so", ["-shared"]),
        ("Windows", "a.c -shared", ["native", "-fPIC", "-lm"]),
    ],
)
def test_the_command_fits_the_platform(optimised, tmp_path, monkeypatch, system, wanted, unwanted):
    def clang_on_arm(command, **_):
        Path(command[-1]).write_text(" ".join(command[1:-1]).replace(f"{tmp_path}/", ""))
        return subprocess.CompletedProcess(command, "-march=native" in command, "", "error: unknown target CPU")

    monkeypatch.setenv("CC", "cc")
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(subprocess, "run", clang_on_arm)
    compiler.build([tmp_path / "a.c"], tmp_path / "liba.so", "library")
    command = (tmp_path / "liba.so").read_text()
    assert wanted in command and not any(flag in command for flag in unwanted)
    compiler.build([tmp_path / "a.c"], tmp_path / "a", "program")
    assert (tmp_path / ("a.exe" if system == "Windows" else "a")).exists()


def test_the_digital_library_is_built_when_a_call_first_needs_it(tmp_path, monkeypatch):
    problem, built, build = unrolled.Problem(unrolled.random_channels(3, 1, 1, 1), 1), [], compiler.build
    monkeypatch.setenv("UNROLLED_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "build", lambda *given: built.append((given[0][0].name, given[3])) or build(*given))
    model = unrolled.compile(problem[0])
    for solver in (model, pickle.loads(pickle.dumps(model))):
        assert torch.equal(solver.solve(problem).digital[:1], model.solve(problem[0]).digital)
        assert built == [("unrolled.c", compiler.GENERAL)]
    digital = problem.replace(capacity=np.inf)
    assert unrolled.evaluate(digital, model.solve(digital)).feasible.all()
    assert built[1:] == [("precode.c", compiler.DIGITAL)]
