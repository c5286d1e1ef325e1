import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import unrolled
from unrolled import solving
from unrolled.cli.config import configure
from unrolled.cli.help import COMMANDS
from unrolled.files import source


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_a_screen_and_its_example_parses(command, name):
    text = command(name, "--help")
    assert len(text.splitlines()) <= 24 and max(map(len, text.splitlines())) <= 90
    assert "output:" in command(*text.split("Example:")[1].split()[1:], "--cfg")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_key_is_described(command, name):
    def leaves(node):
        return [leaf for key, value in node.items() for leaf in (leaves(value) if isinstance(value, dict) else [key])]

    described = re.findall(r"(?m)^ *(\w+): .*# \S", command(name, "--keys"))
    assert set(leaves(configure(name, []))) - {"timeout_min"} <= set(described) and "--keys" in command(name, "--help")


def test_imports_stay_light():
    code = """
import sys
from unrolled.cli.main import run
run(["--help"]), run(["train", "--help"]), run(["train", "--keys"])
assert "torch" not in sys.modules
from unrolled import *
solve(Problem(random_channels(1)))
assert not {"lightning", "hydra", "cvxpy", "matplotlib"} & set(sys.modules)
"""
    assert "Example" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("system.powr=3", "did you mean system.power"),
        ("+sytem.power=3", "no key"),
        ("power", "key=value"),
        ("system.power=[1,", "key=value"),
        ("system.power=-1", "above zero"),
        ("system.power=loud", "numbers"),
        ("system.rf_chains=5", "exceeds the 4 antennas"),
        ("system.users=7", "the file has 3"),
        ("system=3", "system"),
        ("method=zf", "zero_forcing"),
        ("effort=slow", "fast or best"),
        ("budget.starts=0", "the budget's starts"),
        ("budget.steps=many", "the budget's steps"),
        ("rounds=many", "a number"),
        ("model=nowhere", "does not exist"),
        ("device=abacus", "device=cpu"),
        ("input=absent.mat", "no file"),
        ("output=design.xlsx", ".npz, .mat or .h5"),
    ],
)
def test_mistakes_get_one_line_and_leave_the_old_output(command, problem_file, override, message):
    design = problem_file.with_name("design.npz")
    design.write_text("old")
    assert message in command("solve", f"input={problem_file}", f"output={design}", override, fails=True)
    assert design.read_text() == "old" and len(list(design.parent.iterdir())) == 2


def test_the_input_is_never_overwritten(command, problem_file):
    assert "would be lost" in command("solve", input=problem_file, output=problem_file, fails=True)


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", loadmat), ("h5", h5py.File)])
def test_solve_in_slices_with_the_command_line_over_the_file(command, problem_file, monkeypatch, suffix, load):
    monkeypatch.setattr(source, "_SLICE_BYTES", 800)
    path = problem_file.with_name(f"my design (é, ${{x}}=1).{suffix}")
    text = command("solve", "system.capacity=2", input=problem_file, output=path)
    assert all(part in text for part in ("B=9", "K=3", "M=4", "N=1", "hermitian", "power 3,", "capacity 2,", "9 of 9"))
    report = unrolled.evaluate(unrolled.load_problem(problem_file, capacity=2), unrolled.load_design(path))
    assert report.feasible.all()
    for name in ("rates", "power", "fronthaul"):
        np.testing.assert_allclose(load(path)[name], getattr(report, name))


def test_budget_keys_say_what_the_network_spends(command, problem_file, tmp_path):
    keys = ["budget.starts=3", "budget.survivors=2", "budget.layers=1", "budget.steps=0"]
    files = {"input": problem_file, "output": tmp_path / "d.npz"}
    command("solve", *keys, **files)
    expected = unrolled.solve(unrolled.load_problem(problem_file), effort=unrolled.Budget(3, 2, 1, 0))
    assert unrolled.load_design(files["output"]).digital.equal(expected.digital)
    assert "leave effort out" in command("solve", keys[0], effort="best", **files, fails=True)


def test_a_plain_problem_gets_the_quick_build_unless_a_later_slice_has_a_limit(command, tmp_path, monkeypatch):
    def whole_export(*_):
        raise unrolled.InputError("the whole export was asked for")

    monkeypatch.setattr("unrolled.export.cache.CachedExport.__init__", whole_export)
    monkeypatch.setattr(source, "_SLICE_BYTES", 100)
    problem = unrolled.Problem(unrolled.random_channels(3, 2, 1, 4), 4, capacity=np.inf)
    keys = {"input": tmp_path / "p.npz", "output": tmp_path / "d.npz", "compile": True}
    unrolled.save_problem(keys["input"], problem)
    assert "compiled digital solver" in command("solve", **keys)
    found, expected = (
        unrolled.evaluate(problem, x) for x in (unrolled.load_design(keys["output"]), unrolled.solve(problem))
    )
    assert found.feasible.all()
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-4)
    unrolled.save_problem(keys["input"], problem.replace(capacity=[[np.inf], [np.inf], [1]]))
    assert "whole export" in command("solve", **keys, fails=True)


def test_large_jobs_compile_once_or_fall_back_to_torch(command, problem_file, tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "_BUILD_SECONDS", 0)
    monkeypatch.setenv("UNROLLED_CACHE", str(tmp_path / "cache"))
    keys = {"input": problem_file, "output": tmp_path / "d.npz"}
    assert "Building and caching" in command("solve", **keys)
    assert "Using the cached" in command("solve", **keys)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "with torch, which is slower: no C compiler" in command("solve", **keys)


def test_export_without_a_compiler_writes_the_source(command, problem_file, tmp_path, monkeypatch):
    keys = {"input": problem_file, "output": tmp_path / "d.npz", "model": tmp_path / "fast"}
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        assert "install GCC or Clang" in command("export", input=problem_file, output=tmp_path / "fast")
        assert "no C compiler" in command("solve", **keys, fails=True)
    assert "9 of 9" in command("solve", **keys)
    assert "effort=best: feasible" in command("export", input=problem_file, output=tmp_path / "fast")
