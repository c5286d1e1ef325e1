import ctypes
import json
import math
import shutil
import subprocess
import zipfile
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from exported_solvers import (
    FEW_BITS,
    MANY_RRHS,
    OBJECTIVES,
    REDUCED,
    ROBUST,
    USUAL,
    WIDEBAND,
    assert_matches_on_samples,
    assert_matches_torch,
    assert_solves_hard_case,
    exported,
)
from hard_cases import HARD
from objectives import wild_network
from other_device import DEVICE, OtherDevice

import unrolled
from unrolled import Budget, InputError
from unrolled.export import exporting
from unrolled.export.c import calling, compiler
from unrolled.export.c.digital import Precoder
from unrolled.export.manifest import checksum
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature


@pytest.mark.parametrize("effort", ["instant", "fast", "best"])
@pytest.mark.parametrize(
    "signature", [USUAL, ROBUST, FEW_BITS, replace(ROBUST, given_error=False), WIDEBAND, MANY_RRHS, REDUCED], ids=str
)
def test_c_matches_torch(signature, effort):
    for objective in OBJECTIVES:
        assert_matches_on_samples(exported("c", signature), signature, objective, effort)


@pytest.mark.parametrize(
    ("signature", "effort"), [(ROBUST, "fast"), (FEW_BITS, "instant"), (REDUCED, "instant")], ids=str
)
def test_onnx_matches_torch_at_any_batch(signature, effort):
    model = exported("onnx", signature, effort)
    onnx.checker.check_model(model.manifest.folder / f"{effort}.onnx", full_check=True)
    for count in (1, 20):
        assert_matches_torch(model, sample_problem(signature, count, "energy_efficiency"), effort)


@pytest.mark.parametrize("kind", ["c", "onnx"])
def test_an_export_takes_a_problem_from_another_device(kind):
    problem, model = sample_problem(USUAL, 3), exported(kind)
    with OtherDevice():
        found = unrolled.solve(problem.to(DEVICE), model=model)
    assert torch.equal(found.digital, unrolled.solve(problem, model=model).digital)


def test_onnx_runs_as_the_docs_say_without_this_package(capfd):
    problem = unrolled.Problem(unrolled.random_channels(3, antennas=6))
    session = onnxruntime.InferenceSession(exported("onnx").manifest.folder / "fast.onnx")
    assert "initializer" not in capfd.readouterr().err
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


@pytest.mark.long
def test_pt2_on_any_batch_and_hard_channels_and_a_plain_pickle_is_refused(tmp_path):
    model = exported("pt2")
    assert_matches_torch(model, sample_problem(USUAL, 20))
    for problem in hard_cases_of(USUAL):
        assert_solves_hard_case(model, problem)

    # AOTInductor takes minutes, so this only tries the names that it would declare.
    names = [name.replace(".", "_") for name in model.runners["fast"].state_dict()]
    (tmp_path / "names.c").write_text("".join(f"int {name};" for name in names))
    assert len(names) >= 6 and subprocess.call(["cc", "-fsyntax-only", tmp_path / "names.c"]) == 0

    folder = shutil.copytree(model.manifest.folder, tmp_path / "copy")
    with zipfile.ZipFile(folder / "fast.pt2", "a") as archive:
        archive.writestr("fast/data/constants/custom_obj_0", b"pickle")
    replace(model.manifest, folder=folder, files={"fast.pt2": checksum(folder / "fast.pt2")}).save()
    with pytest.raises(InputError, match="pickled"):
        unrolled.load_model(folder)


def test_c_is_feasible_with_any_weights():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exporting, "TOLERANCES", {0.5: math.inf})  # such layers are chaotic; feasibility is at stake
        model = unrolled.compile(sample_problem(USUAL, 1), wild_network(30))
    for problem in [sample_problem(USUAL, 64, "energy_efficiency"), *hard_cases_of(USUAL)]:
        for effort in ("instant", "fast", "best"):
            assert unrolled.evaluate(problem, unrolled.solve(problem, model=model, effort=effort)).feasible.all()


def test_c_gives_the_same_designs_on_any_threads_and_in_any_batch(optimised):
    """With the flags that users get."""
    problem = sample_problem(USUAL, 203)
    model = unrolled.compile(problem)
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
    given, wanted, design = calling.structures(problem)
    status = (ctypes.c_int * 7)()
    wanted.status = ctypes.addressof(status)
    assert model.library.solve(given, wanted, 0, 7, 0) == 1
    assert list(status) == [0, 1, 2, 2, 4, 0, 0]
    assert unrolled.evaluate(sample_problem(USUAL, 7), design).feasible.all()
    assert torch.equal(design.digital[[0, 6]], expected.digital[[0, 6]])
    assert model.library.solve(given, wanted, 0, 7, 3) == model.library.solve(None, wanted, 0, 7, 0) == 3


def test_an_error_names_the_failed_instances_and_keeps_the_others():
    model, problem = exported("c"), sample_problem(USUAL, 4)
    expected = unrolled.solve(problem, model=model)
    problem.h[2] = 1e200
    with pytest.raises(InputError, match=r"in instances 2 \(status 4") as caught:
        unrolled.solve(problem, model=model)
    assert torch.equal(caught.value.design.digital[[0, 1, 3]], expected.digital[[0, 1, 3]])


@pytest.mark.parametrize("budget", [Budget(1, 1, 0, 0), Budget(starts=20, survivors=11), Budget(3, 2, 12, 30)], ids=str)
def test_c_takes_any_budget_and_a_graph_none(budget):
    assert_matches_on_samples(exported("c"), USUAL, effort=budget)
    with pytest.raises(InputError, match="neither a Budget nor a start"):
        unrolled.solve(sample_problem(USUAL, 1), model=exported("onnx"), effort=budget)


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
        (json.dumps(manifest | {"format_version": 99}), "upgrade"),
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
    monkeypatch.setattr(exporting, "TOLERANCES", {0.5: -1})
    with pytest.raises(InputError, match="failed its check"):
        exporting.export(unrolled.load_model(), signature, "c", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.c"]


def test_compile_serves_any_problem_of_its_kind_from_the_cache(monkeypatch):
    folder = exported("c", WIDEBAND).manifest.folder
    monkeypatch.setattr(compiler, "build", None)
    problem = sample_problem(WIDEBAND, 3, "energy_efficiency")
    model = unrolled.compile(problem)
    assert model.manifest.folder == folder == unrolled.compile(problem, folder).manifest.folder
    assert unrolled.solve(problem, model=model).digital.shape == (3, 3, 2, 2, 3)
    with pytest.raises(InputError, match="S=3 and the problem has .* S=2"):
        unrolled.solve(sample_problem(replace(WIDEBAND, subcarriers=2), 1), model=model)
    with pytest.raises(InputError, match="compile takes a Problem"):
        unrolled.compile(problem.h)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match="install GCC or Clang"):
        unrolled.compile(problem)


def test_only_a_wideband_export_needs_format_version_2():
    manifests = [json.loads((exported("c", s).manifest.folder / "export.json").read_text()) for s in (USUAL, WIDEBAND)]
    assert [(m["format_version"], m["signature"].get("subcarriers")) for m in manifests] == [(1, None), (2, 3)]


def test_an_export_knows_its_budgets_without_its_weights(tmp_path):
    manifest, problem = exported("c").manifest, sample_problem(USUAL, 1)
    assert unrolled.load_model(manifest.folder).budget(problem) == unrolled.load_model().budget(problem)
    folder = shutil.copytree(manifest.folder, tmp_path / "copy")
    (folder / "weights.safetensors").unlink()
    replace(manifest, folder=folder, depth=3).save()
    assert unrolled.load_model(folder).budget(problem, "instant").layers == 3


def test_a_small_but_real_error_fails_the_self_check(monkeypatch):
    model = exported("c")
    solve = model.solve
    monkeypatch.setattr(model, "solve", lambda *a: replace(d := solve(*a), digital=d.digital * 0.999))
    with pytest.raises(InputError, match="0 infeasible, objective off by"):
        exporting._difference(unrolled.load_model(), model, USUAL, "fast", "sum_rate")


def test_an_error_in_the_digital_library_fails_the_self_check(tmp_path, monkeypatch):
    solve, signature = Precoder.solve_fitting, Signature(2, 1, 2, 2, False, False, None)
    monkeypatch.setattr(Precoder, "solve_fitting", lambda *a: replace(d := solve(*a), digital=d.digital * 0.99))
    with pytest.raises(InputError, match="0 infeasible, objective off by"):
        exporting.export(unrolled.load_model(), signature, "c", tmp_path / "export", checked=("instant",))
