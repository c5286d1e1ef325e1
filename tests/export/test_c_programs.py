"""The C source as users build it into their own programs."""

import os
import random
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from exported_solvers import (
    EVERYTHING,
    FEW_BITS,
    LIMITED,
    PLAIN,
    REDUCED_AND_GIVEN,
    ROBUST,
    USUAL,
    WIDEBAND,
    assert_alike,
)
from objectives import value
from piping import NO_LEAK_CHECK, assert_program_matches_torch

import unrolled
from unrolled import Budget
from unrolled.export.c import source
from unrolled.export.c.source import generic_sources, sources
from unrolled.export.c.text import MACROS, part
from unrolled.export.samples import sample_problem
from unrolled.network.budget import EFFORTS, passes
from unrolled.network.signature import Signature

STRICT = ["-std=c11", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
# Forced inlining would make the instrumented build take most of a minute.
SANITIZED = ["-O1", "-U__OPTIMIZE__", "-fno-inline-functions-called-once", "-Wno-psabi", "-I."]
SANITIZED += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def write_sources(folder, signature):
    for name, text in sources(unrolled.load_model(), signature).items():
        (folder / name).write_text(text)


@pytest.mark.parametrize("signature", [USUAL, ROBUST, EVERYTHING, LIMITED], ids=str)
@pytest.mark.parametrize(("compiler", "target"), [("gcc", ["-march=native"]), ("clang", [])])
def test_c_builds_without_warnings_allocates_nothing_and_the_example_runs(tmp_path, compiler, target, signature):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    write_sources(tmp_path, signature)
    flags = [compiler, *STRICT, *target]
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
    assert_program_matches_torch(tmp_path / "pipe", signature, "instant")


@pytest.mark.parametrize(
    ("signature", "lanes"),
    [(USUAL, 4), (REDUCED_AND_GIVEN, 8), (ROBUST, 8), (FEW_BITS, 2), (WIDEBAND, 8), (EVERYTHING, 4), (LIMITED, 4)],
    ids=str,
)
@pytest.mark.long
def test_c_matches_torch_under_the_sanitizers(tmp_path, signature, lanes):
    """The last instances do not fill the lanes, so they are split. Programs may still define UNROLLED_SINGLE."""
    write_sources(tmp_path, signature)
    flags = [*SANITIZED, f"-DUNROLLED_LANES={lanes}", "-DUNROLLED_SINGLE"]
    subprocess.run(
        ["cc", *flags, "unrolled.c", Path(__file__).with_name("pipe.c"), "-lm", "-o", "pipe"], cwd=tmp_path, check=True
    )
    for effort in EFFORTS:
        assert_program_matches_torch(tmp_path / "pipe", signature, effort)


def test_c_runs_on_threads_with_small_stacks_and_in_the_callers_workspace(tmp_path):
    write_sources(tmp_path, Signature(16, 4, 32, 4, False, False, None, 2))
    program = Path(__file__).with_name("small_stacks.c")
    flags = ["-O1", "-Wno-psabi", "-DUNROLLED_LANES=16", "-I.", "-pthread"]
    subprocess.run(["cc", *flags, "unrolled.c", program, "-lm", "-o", "stacks"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "stacks"], text=True).split() == ["alike", "refused", "stopped"]


PRINT_STAGES = """
#include <stdio.h>
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define FOR(index, count) for (int index = 0; index < (count); index++)
static const float LAYERS[%d][1];
%s
int main(void) {
    Pass found[MOST_PASSES];
    unrolled_budget own = {-1, 9, 5, 70};
    FOR(effort, 4) FOR(i, passes(&(unrolled_settings){effort, effort < 3 ? NULL : &own}, found))
        FOR(j, found[i].count) {
            Stage s = found[i].stages[j];
            printf("%%d %%d %%d %%d ", s.width, s.last - s.first, s.restarts, s.steps);
        }
}
"""


def test_c_spends_what_torch_does_at_any_size(tmp_path):
    (tmp_path / "unrolled.h").write_text(generic_sources(unrolled.load_model())["unrolled.h"])
    draw = random.Random(0)
    for _ in range(40):
        users, rrhs, chains = (round(most ** draw.random()) for most in (40, 120, 16))
        each, fair = draw.choice([1, 1, 2]), draw.choice([{}, {}, {"max_min": True}, {"proportional_fair": True}])
        sizes = users, rrhs, chains * draw.choice([1, 4]), chains, False, False, draw.choice([None, None, None, 2])
        kind = Signature(*sizes, draw.choice([1, 1, 5]), each, each, multivariate=draw.random() < 0.2, **fair)
        limits = (
            "antenna_power",
            "total_power",
            "min_rates",
            "masked",
            "serving",
            *["pooled"] * (kind.subcarriers > 1),
        )
        kind = replace(kind, **{name: draw.random() < 0.15 for name in limits})
        kind = draw.choice([kind, kind, kind, replace(PLAIN.general, users=users, **fair)])
        depth, code = draw.choice([2, 8, 11]), "".join(map(part, ("efforts.c", "budget_rule.c", "budget.c")))
        (tmp_path / "main.c").write_text("".join(source._program()) + PRINT_STAGES % (depth, code))
        macros = [f"-D{macro}={int(getattr(kind, name) or 0)}" for name, macro in MACROS.items()]
        subprocess.run(["cc", *macros, "main.c", "-lm"], cwd=tmp_path, check=True)
        stages = [s for e in (*EFFORTS, Budget(None, 9, 5, 70)) for p in passes(e, kind, depth) for s in p.stages]
        expected = [number for s in stages for number in (s.width, len(s.layers), s.restarts, s.steps)]
        assert list(map(int, subprocess.check_output([tmp_path / "a.out"]).split())) == expected, kind


@pytest.mark.parametrize(
    "signature", [PLAIN, replace(PLAIN, antennas=4, rf_chains=4, user_antennas=2, streams=2)], ids=str
)
def test_the_plain_entry_allocates_nothing_and_writes_only_w(tmp_path, signature):
    write_sources(tmp_path, signature)
    program, builds = Path(__file__).with_name("pipe_plain.c"), ["sanitized"]
    for compiler in filter(shutil.which, ("gcc", "clang")):
        subprocess.run([compiler, *STRICT, "-c", "precode.c"], cwd=tmp_path, check=True)
        assert "alloc" not in subprocess.check_output(["nm", "-u", "precode.o"], cwd=tmp_path, text=True)
        subprocess.run([compiler, "-I.", "precode.o", program, "-lm", "-o", compiler], cwd=tmp_path, check=True)
        builds.append(compiler)
    subprocess.run(["cc", *SANITIZED, "precode.c", program, "-lm", "-o", "sanitized"], cwd=tmp_path, check=True)
    problem = sample_problem(signature, 11).replace(power=10.0, noise=1.0, weights=1.0)
    H = problem.h[:, :, 0].conj().to(torch.complex64).resolve_conj()
    unit, expected = torch.eye(signature.antennas).expand(11, 1, -1, -1), value(problem)
    for build in builds:
        raw = subprocess.check_output([tmp_path / build, "11"], input=H.numpy().tobytes(), env=NO_LEAK_CHECK)
        W = torch.frombuffer(bytearray(raw), dtype=torch.complex64).reshape(11, 1, signature.antennas, -1)
        assert_alike(unrolled.evaluate(problem, unrolled.Design(unit, W, 0 * unit)).objective, expected)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"min_power": True, "min_rates": True, "antenna_power": True},
        {"proportional_fair": True, "subcarriers": 2, "user_antennas": 2},
    ],
    ids=["usual", "limited", "wide"],
)
def test_the_example_of_one_digital_transmitter_is_a_whole_program(tmp_path, changes):
    write_sources(tmp_path, replace(PLAIN.general, **changes))
    assert "unrolled_precode(" in (tmp_path / "example.c").read_text()
    subprocess.run(["cc", *STRICT, "-O0", "example.c", "-lm", "-o", "example"], cwd=tmp_path, check=True)
    lines = subprocess.check_output([tmp_path / "example"], text=True).splitlines()
    assert len(lines) == PLAIN.users and all(float(line.split()[5]) > 0 for line in lines)


@pytest.mark.skipif(not (GCC_8 := os.environ.get("GCC_8") or shutil.which("gcc-8")), reason="set GCC_8 to a GCC 8")
def test_gcc_8_builds_a_solver_that_matches_torch(tmp_path):
    write_sources(tmp_path, USUAL)
    command = [GCC_8, "-O1", "-mavx2", "-mfma", "-I.", "unrolled.c", Path(__file__).with_name("pipe.c")]
    subprocess.run([*command, "-lm", "-o", "pipe"], cwd=tmp_path, check=True)
    assert_program_matches_torch(tmp_path / "pipe", USUAL, "fast")


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_does_not_build(tmp_path, flag):
    write_sources(tmp_path, USUAL)
    done = subprocess.run(["cc", flag, "-E", "unrolled.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "build it without -ffast-math" in done.stderr
