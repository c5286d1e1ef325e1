import ctypes
import json
import math
import os
import shutil
import subprocess
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from hard_cases import HARD

import unrolled
from unrolled import InputError
from unrolled.export import exporting
from unrolled.export.c import backend as native
from unrolled.export.c.source import sources
from unrolled.export.manifest import Signature, checksum
from unrolled.export.samples import sample_problem
from unrolled.network.eager import Network

USUAL = Signature(4, 2, 6, 2, False, False, None)
ROBUST = Signature(3, 2, 5, 2, True, True, None)
FEW_BITS = Signature(3, 2, 5, 3, False, False, 2)
OBJECTIVES = ["sum_rate", "energy_efficiency"]


@cache
def exported(kind, signature=USUAL, effort="fast"):
    return exporting.cached_solver(unrolled.load_model(), signature, kind, None if kind == "c" else effort)


def assert_matches_torch(model, problem, effort="fast", tolerance=1e-4):
    ours, theirs = (unrolled.evaluate(problem, unrolled.solve(problem, model=m, effort=effort)) for m in (None, model))
    assert theirs.feasible.all()
    torch.testing.assert_close(theirs.objective.mean(), ours.objective.mean(), rtol=tolerance, atol=1e-12)


def assert_solves_hard_case(model, problem):
    """Symmetric channels have many equally good starts, and rounding picks among them; so the match is looser."""
    for objective in OBJECTIVES:
        problem = problem.replace(objective=objective)
        assert_matches_torch(model, problem, tolerance=1e-2)
        together, alone = unrolled.solve(problem, model=model)[0], unrolled.solve(problem[0], model=model)
        values = [unrolled.evaluate(problem[0], design).objective for design in (together, alone)]
        torch.testing.assert_close(*values, rtol=1e-3, atol=0)


@pytest.mark.parametrize("effort", ["fast", "best"])
@pytest.mark.parametrize("signature", [USUAL, ROBUST, FEW_BITS, replace(ROBUST, given_error=False)], ids=str)
def test_c_matches_torch(signature, effort):
    for objective in OBJECTIVES:
        assert_matches_torch(exported("c", signature), sample_problem(signature, 37, objective), effort)


@pytest.mark.parametrize(("signature", "effort"), [(ROBUST, "best"), (FEW_BITS, "fast")], ids=str)
def test_onnx_matches_torch_at_any_batch(signature, effort):
    model = exported("onnx", signature, effort)
    onnx.checker.check_model(model.manifest.folder / f"{effort}.onnx", full_check=True)
    for count in (1, 20):
        assert_matches_torch(model, sample_problem(signature, count, "energy_efficiency"), effort)


def test_onnx_runs_as_the_docs_say_without_this_package():
    problem = unrolled.Problem(unrolled.random_channels(3, antennas=6))
    session = onnxruntime.InferenceSession(exported("onnx").manifest.folder / "fast.onnx")
    feed = {
        "h": torch.view_as_real(problem.h).numpy(),
        "power": np.full((3, 2), 10.0),
        "capacity": np.full((3, 2), 5.0),
    }
    feed |= {"noise": np.ones((3, 4)), "weights": np.ones((3, 4)), "circuit_power": np.full(3, np.inf)}
    design = unrolled.Design(*(x @ [1, 1j] for x in session.run(None, feed)))
    torch.testing.assert_close(
        *(unrolled.evaluate(problem, d).objective for d in (design, unrolled.solve(problem))), rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("case", HARD)
def test_c_on_hard_channels(case):
    problem = HARD[case]()
    assert_solves_hard_case(exported("c", Signature.of(problem)), problem)


def hard_cases_of(signature):
    return [problem for make in HARD.values() if Signature.of(problem := make()) == signature]


@pytest.mark.parametrize("signature", [USUAL, Signature(1, 1, 1, 1, False, False, None)], ids=str)
def test_onnx_on_hard_channels(signature):
    for problem in hard_cases_of(signature):
        assert_solves_hard_case(exported("onnx", signature), problem)


def test_pt2_on_any_batch_and_hard_channels_and_never_unpickled(tmp_path):
    model = exported("pt2")
    assert_matches_torch(model, sample_problem(USUAL, 20))
    for problem in hard_cases_of(USUAL):
        assert_solves_hard_case(model, problem)

    folder = shutil.copytree(model.manifest.folder, tmp_path / "copy")
    with zipfile.ZipFile(folder / "fast.pt2", "a") as archive:
        archive.writestr("fast/data/constants/custom_obj_0", b"pickle")
    replace(model.manifest, folder=folder, files={"fast.pt2": checksum(folder / "fast.pt2")}).save()
    with pytest.raises(InputError, match="pickled"):
        unrolled.load_model(folder)


def test_c_is_feasible_with_any_weights():
    weights = unrolled.load_model().weights
    layers = 30 * torch.randn(weights.layers.shape, generator=torch.Generator().manual_seed(0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exporting, "TOLERANCE", math.inf)  # such layers are chaotic; only feasibility is at stake
        model = exporting.cached_solver(Network(replace(weights, layers=layers)), USUAL)
    for problem in [sample_problem(USUAL, 64, "energy_efficiency"), *hard_cases_of(USUAL)]:
        assert unrolled.evaluate(problem, unrolled.solve(problem, model=model)).feasible.all()


def test_c_gives_the_same_designs_on_any_threads_and_in_any_batch():
    model, problem = unrolled.load_model(exported("c").manifest.folder), sample_problem(USUAL, 203)
    model.threads = 3
    shared = unrolled.solve(problem, model=model)
    model.threads = 1
    assert torch.equal(shared.digital, unrolled.solve(problem, model=model).digital)
    assert torch.equal(shared.digital[77:78], unrolled.solve(problem[77], model=model).digital)


def test_c_reports_bad_instances_and_solves_the_rest():
    model, problem = exported("c"), sample_problem(USUAL, 7)
    expected = unrolled.solve(problem, model=model)
    problem.h[1, 0, 0, 0], problem.power[2, 1], problem.noise[3, 0], problem.h[4], problem.h[5] = (
        math.nan,
        0,
        math.inf,
        1e200,
        0,
    )
    given, wanted, design = native.structures(problem)
    status = (ctypes.c_int * 7)()
    wanted.status = ctypes.addressof(status)
    assert model.library.unrolled_solve(given, wanted, 0, 7, 0) == 1
    assert list(status) == [0, 1, 2, 2, 4, 0, 0]
    assert unrolled.evaluate(sample_problem(USUAL, 7), design).feasible.all()
    assert torch.equal(design.digital[[0, 6]], expected.digital[[0, 6]])
    assert (
        model.library.unrolled_solve(given, wanted, 0, 7, 2) == model.library.unrolled_solve(None, wanted, 0, 7, 0) == 3
    )


def write_sources(folder, signature):
    for name, text in sources(unrolled.load_model(), signature).items():
        (folder / name).write_text(text)


@pytest.mark.parametrize("signature", [USUAL, ROBUST, FEW_BITS], ids=str)
@pytest.mark.parametrize(("compiler", "target"), [("gcc", ["-march=native"]), ("clang", [])])
def test_c_builds_without_warnings_allocates_nothing_and_the_example_runs(tmp_path, compiler, target, signature):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    write_sources(tmp_path, signature)
    flags = [compiler, "-std=c11", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Werror", *target]
    subprocess.run([*flags, "-c", "unrolled.c"], cwd=tmp_path, check=True)
    assert "alloc" not in subprocess.check_output(["nm", "-u", "unrolled.o"], cwd=tmp_path, text=True)
    subprocess.run([*flags, "unrolled.o", "example.c", "-lm", "-o", "example"], cwd=tmp_path, check=True)
    rates = [float(line.split()[2]) for line in subprocess.check_output([tmp_path / "example"], text=True).splitlines()]
    assert len(rates) == signature.users and 5 < sum(rates) < 10


@pytest.mark.parametrize(("signature", "lanes"), [(USUAL, 4), (ROBUST, 8), (FEW_BITS, 2)], ids=str)
def test_c_matches_torch_under_the_sanitizers(tmp_path, signature, lanes):
    write_sources(tmp_path, signature)
    flags = [
        "-O1",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        "-Wno-psabi",
        f"-DUNROLLED_LANES={lanes}",
        "-I.",
    ]
    subprocess.run(
        ["cc", *flags, "unrolled.c", Path(__file__).with_name("pipe.c"), "-lm", "-o", "pipe"], cwd=tmp_path, check=True
    )
    problem = sample_problem(signature, 21)
    problem.h[3] = 0
    arrays = [problem.h, problem.power, problem.capacity, problem.noise, problem.weights, problem.rf, problem.error]
    data = b"".join(array.numpy().tobytes() for array in arrays if array is not None)
    for level, effort in enumerate(["fast", "best"]):
        environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        raw = subprocess.check_output([tmp_path / "pipe", "21", str(level)], input=data, env=environment)
        expected = unrolled.solve(problem, effort=effort)
        shapes = [expected.rf.shape, expected.digital.shape, expected.quantization.shape]
        parts = torch.frombuffer(bytearray(raw), dtype=torch.complex128).split([shape.numel() for shape in shapes])
        report = unrolled.evaluate(problem, unrolled.Design(*map(torch.reshape, parts, shapes)))
        assert report.feasible.all()
        wanted = unrolled.evaluate(problem, expected).objective.mean()
        torch.testing.assert_close(report.objective.mean(), wanted, rtol=1e-4, atol=0)


def test_subcarriers_behind_a_given_stage_run_on_an_export():
    signature = replace(ROBUST, given_error=False)
    narrow = sample_problem(signature, 6)
    wide = unrolled.Problem(narrow.h.unflatten(0, (2, 3)), rf=narrow.rf[:2])
    assert_matches_torch(exported("c", signature), wide)


def test_other_sizes_are_refused_by_name():
    with pytest.raises(InputError, match="built for K=4, R=2, M=6, N=2 and the problem has K=4, R=2, M=10"):
        unrolled.solve(unrolled.Problem(unrolled.random_channels(1)), model=exported("c"))


def test_damaged_newer_and_foreign_built_exports(tmp_path):
    folder = shutil.copytree(exported("c").manifest.folder, tmp_path / "copy")
    manifest = json.loads((folder / "export.json").read_text())
    (folder / "libunrolled.so").write_bytes(b"half")
    for text, message in [
        (json.dumps(manifest), "truncated or changed"),
        (json.dumps(manifest | {"format_version": 2}), "upgrade"),
        ("{", "export again"),
    ]:
        (folder / "export.json").write_text(text)
        with pytest.raises(InputError, match=message):
            unrolled.load_model(folder)
    (folder / "export.json").write_text(json.dumps(manifest | {"details": {"processor": "another"}}))
    assert_matches_torch(unrolled.load_model(folder), sample_problem(USUAL, 4))


def test_a_failed_check_or_a_foreign_file_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    signature = Signature(1, 1, 2, 1, False, False, None)
    (tmp_path / "example.c").write_text("mine")
    with pytest.raises(InputError, match="would be lost"):
        exporting.export(unrolled.load_model(), signature, "c", tmp_path)
    (tmp_path / "example.c").rename(tmp_path / "mine.c")
    monkeypatch.setattr(exporting, "TOLERANCE", -1)
    with pytest.raises(InputError, match="failed its check"):
        exporting.export(unrolled.load_model(), signature, "c", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.c"]
