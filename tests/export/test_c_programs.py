"""The C source as users build it into their own programs."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from exported_solvers import EVERYTHING, FEW_BITS, REDUCED_AND_GIVEN, ROBUST, USUAL, WIDEBAND

import unrolled
from unrolled.export.c.source import generic_sources, sources
from unrolled.export.samples import sample_problem
from unrolled.network.plan import EFFORTS
from unrolled.network.signature import Signature
from unrolled.network.traits import Size


def write_sources(folder, signature):
    for name, text in sources(unrolled.load_model(), signature).items():
        (folder / name).write_text(text)


def piped(program, problem, effort, like):
    """The design that a build of `pipe.c` gives, with the shapes of `like`."""
    arrays = [problem.h, problem.power, problem.capacity, problem.noise, problem.weights, problem.rf, problem.error]
    data = b"".join(array.numpy().tobytes() for array in arrays if array is not None)
    command = [program, str(len(problem)), str(EFFORTS.index(effort))]
    raw = subprocess.check_output(command, input=data, env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"})
    names = ["rf", "digital", "quantization", *(["cancellation"] if like.cancellation is not None else [])]
    shapes = [getattr(like, name).shape for name in names]
    parts = torch.frombuffer(bytearray(raw), dtype=torch.complex128).split([shape.numel() for shape in shapes])
    return unrolled.Design(**dict(zip(names, map(torch.reshape, parts, shapes), strict=True)))


def assert_program_matches_torch(program, signature, effort, least):
    """Rounding can tip one instance into another optimum, so a sample that fails is enlarged, as in the self-check."""
    for count in (least, 4 * least, 16 * least):
        problem = sample_problem(signature, count)
        problem.h[3] = 0
        expected = unrolled.solve(problem, effort=effort)
        report = unrolled.evaluate(problem, piped(program, problem, effort, expected))
        assert report.feasible.all()
        difference = abs(report.objective.mean() / unrolled.evaluate(problem, expected).objective.mean() - 1)
        if difference <= 1e-4:
            break
    assert difference <= 1e-4, effort


@pytest.mark.parametrize("signature", [USUAL, ROBUST, EVERYTHING], ids=str)
@pytest.mark.parametrize(("compiler", "target"), [("gcc", ["-march=native"]), ("clang", [])])
def test_c_builds_without_warnings_allocates_nothing_and_the_example_runs(tmp_path, compiler, target, signature):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    write_sources(tmp_path, signature)
    flags = [compiler, "-std=c11", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Werror", *target]
    subprocess.run([*flags, "-O0", "-DUNROLLED_NO_MALLOC", "-c", "unrolled.c"], cwd=tmp_path, check=True)
    assert "alloc" not in subprocess.check_output(["nm", "-u", "unrolled.o"], cwd=tmp_path, text=True)
    subprocess.run([*flags, "-c", "unrolled.c"], cwd=tmp_path, check=True)
    subprocess.run([*flags, "unrolled.o", "example.c", "-lm", "-o", "example"], cwd=tmp_path, check=True)
    rates = [float(line.split()[2]) for line in subprocess.check_output([tmp_path / "example"], text=True).splitlines()]
    assert len(rates) == signature.users and 5 < sum(rates) < 5 * signature.rrhs


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
def test_clang_finishes_a_larger_solver_that_matches_torch(tmp_path):
    """With eight streams, unrolling by a count sends Clang 14 into a search that does not end."""
    signature = Signature(4, 2, 10, 2, False, False, None, user_antennas=2, streams=2)
    write_sources(tmp_path, signature)
    command = ["clang", "-O3", "-march=native", "-Werror", "-I.", "unrolled.c", Path(__file__).with_name("pipe.c")]
    subprocess.run([*command, "-lm", "-o", "pipe"], cwd=tmp_path, check=True, timeout=300)
    assert_program_matches_torch(tmp_path / "pipe", signature, "instant", 21)


@pytest.mark.parametrize(
    ("signature", "lanes", "single"),
    [
        (USUAL, 4, False),
        (REDUCED_AND_GIVEN, 8, False),
        (ROBUST, 8, True),
        (FEW_BITS, 2, False),
        (WIDEBAND, 8, True),
        (EVERYTHING, 4, False),
    ],
    ids=str,
)
def test_c_matches_torch_under_the_sanitizers(tmp_path, signature, lanes, single):
    write_sources(tmp_path, signature)
    flags = [
        # Forced inlining would make the instrumented build take most of a minute.
        *("-O1", "-U__OPTIMIZE__", "-fno-inline-functions-called-once"),
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        "-Wno-psabi",
        f"-DUNROLLED_LANES={lanes}",
        *(["-DUNROLLED_SINGLE"] if single else []),
        "-I.",
    ]
    subprocess.run(
        ["cc", *flags, "unrolled.c", Path(__file__).with_name("pipe.c"), "-lm", "-o", "pipe"], cwd=tmp_path, check=True
    )
    for effort in EFFORTS:
        # Rounding tips instances of the wider model most often, so its mean needs more of them.
        assert_program_matches_torch(tmp_path / "pipe", signature, effort, 45 if signature == EVERYTHING else 21)


def test_c_runs_on_threads_with_small_stacks_and_in_the_callers_workspace(tmp_path):
    write_sources(tmp_path, Signature(16, 4, 32, 4, False, False, None, 2))
    program = Path(__file__).with_name("small_stacks.c")
    flags = ["-O1", "-Wno-psabi", "-DUNROLLED_LANES=16", "-I.", "-pthread"]
    subprocess.run(["cc", *flags, "unrolled.c", program, "-lm", "-o", "stacks"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "stacks"], text=True).split() == ["alike", "refused", "stopped"]


def test_the_source_for_any_size_picks_the_plans_of_an_export_for_that_size(tmp_path):
    sizes = [(4, 9, 2, 2), (16, 1, 16, 8), (4, 5, 4, 2), (6, 1, 8, 5), (4, 3, 4, 2), (4, 2, 4, 2), (2, 2, 16, 16)]
    kinds = [Signature(*size, False, False, None) for size in sizes]
    assert {Size.of(kind) for kind in kinds} == set(Size)
    (tmp_path / "any").mkdir()
    for name, text in generic_sources(unrolled.load_model()).items():
        (tmp_path / "any" / name).write_text(text)
    for signature in (*kinds, FEW_BITS, WIDEBAND, EVERYTHING, REDUCED_AND_GIVEN):
        write_sources(tmp_path, signature)
        macros = [f"-DUNROLLED_{name.upper()}={int(value or 0)}" for name, value in vars(signature).items()]
        own, generic = (
            subprocess.check_output(["cc", "-E", "-P", *words], cwd=tmp_path)
            for words in (["unrolled.c"], [*macros, "any/unrolled.c"])
        )
        assert own.split() == generic.split()


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_does_not_build(tmp_path, flag):
    write_sources(tmp_path, USUAL)
    done = subprocess.run(["cc", flag, "-E", "unrolled.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "build it without -ffast-math" in done.stderr
