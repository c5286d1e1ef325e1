"""How the MATLAB export builds, caches and runs its solvers in real Octave."""

import re
import shutil
import signal
import time

import pytest
from octave_sessions import BUILDING, NEEDS_OCTAVE, PRECODE, SOLVE, finish, octave, start

import unrolled
from unrolled.export.c.compiler import FLAGS
from unrolled.export.matlab.folder import export_matlab
from unrolled.nn import UnrolledWMMSE

pytestmark = NEEDS_OCTAVE


@pytest.fixture
def copy(folder, tmp_path):
    """A folder of the test's own, with the shared sizes built."""
    octave(folder, SOLVE + PRECODE)
    return shutil.copytree(folder, tmp_path / "copy")


def test_no_call_of_the_gateway_crashes(copy):
    octave(copy, "check_gateway(getenv('SOLVER'))", SOLVER=next(copy.glob("cache/unrolled_K2_R1_M2_N2_*")))


def test_the_cache_lasts_until_the_solver_is_damaged_or_exported_again(copy, tmp_path):
    first = octave(copy, f"{SOLVE} {PRECODE} clear all; {SOLVE} {PRECODE}")
    assert BUILDING not in first and first[: len(first) // 2] * 2 == first
    library = next(copy.glob("cache/precode_K2_R1_M3_*/*.mex"))
    library.write_bytes(library.read_bytes()[:5000])
    # The new export arrives while the session runs.
    export_matlab(UnrolledWMMSE(layers=1), tmp_path / "other")
    renew = "for n = {'unrolled.c', 'source.txt'}, rename(['other/private/' n{1}], ['copy/private/' n{1}]); end;"
    printed = octave(copy, f"{PRECODE} {SOLVE} old = d; {renew} {SOLVE} assert(~isequal(old.digital, d.digital));")
    assert printed.count(BUILDING) == 2


def test_two_sessions_share_the_users_cache_if_the_folder_cannot_be_written(tmp_path):
    folder, cache = tmp_path / "export", tmp_path / "user's cache"
    export_matlab(unrolled.load_model(), folder)
    (folder / "cache").write_text("Permissions would not stop root, but a file in the way does.")
    sessions = [start(folder, PRECODE, UNROLLED_CACHE=cache.name) for _ in range(2)]
    results = {finish(session).splitlines()[-1] for session in sessions}
    assert results == {octave(folder, PRECODE, UNROLLED_CACHE=cache)}
    assert len(list((cache / "matlab").iterdir())) == 1
    octave(folder, "expect_error('cache', 'UNROLLED_CACHE', @() unrolled(1))", UNROLLED_CACHE=folder / "cache")


def test_a_build_that_cannot_work_says_why_and_leaves_nothing(tmp_path):
    folder = tmp_path / "export"
    export_matlab(unrolled.load_model(), folder)
    code = """
        setenv('UNROLLED_CFLAGS', '-O0; touch run'); expect_error('build', 'plain flags', @() unrolled(1));
        setenv('UNROLLED_CFLAGS', '-fno-such-flag'); expect_error('build', '-fno-such-flag', @() unrolled(1));
        setenv('CC', 'absent-cc'); expect_error('compiler', 'install GCC or Clang', @() unrolled(1));
    """
    octave(folder, code)
    assert not list((folder / "cache").iterdir())


def test_any_refusal_of_a_tuning_flag_is_retried_and_windows_is_not_tuned(tmp_path):
    export_matlab(unrolled.load_model(), tmp_path / "export")
    private = shutil.copytree(tmp_path / "export" / "private", tmp_path / "opened")
    (private / "in_octave.m").write_text("function answer = in_octave()\nanswer = false;\nend\n")
    (private / "ispc.m").write_text("function answer = ispc()\nanswer = ~isempty(getenv('PC'));\nend\n")
    (private / "mex.m").write_text(
        "function mex(varargin)\nflags = varargin{strncmp(varargin, 'COPTIMFLAGS=', 12)}; disp(flags);\n"
        "if strfind(flags, '-march'), error('unknown target CPU'); end\nend\n"
    )
    build = private / "build_solver.m"
    build.write_text(
        build.read_text().replace("mex.getCompilerConfigurations('C', 'Selected')", "struct('Name', 'cc')")
    )
    sizes = "'users', 1, 'rrhs', 1, 'antennas', 1, 'rf_chains', 1"
    call = f"build_solver('.', 'a', struct({sizes}, 'digital', 0, 'plain', 0));"
    printed = octave(private, f"{call} setenv('PC', '1'); {call}", UNROLLED_CFLAGS="")
    assert re.findall("COPTIMFLAGS=(.*)", printed) == [*FLAGS["unix"][:3], FLAGS["windows"][-1]]


def test_matlabs_branch_refuses_msvc_and_calls_mex(tmp_path):
    """With stand-ins for MATLAB's `mex`, so this shows only that the branch runs."""
    folder = tmp_path / "export"
    export_matlab(unrolled.load_model(), folder)
    (folder / "private" / "in_octave.m").write_text("function answer = in_octave()\nanswer = false;\nend\n")
    build = folder / "private" / "build_solver.m"
    build.write_text(build.read_text().replace("mex.getCompilerConfigurations", "compilers"))
    code = """
        confirm_recursive_rmdir(false); addpath(fullfile(getenv('SCRIPTS'), 'mocks', 'matlab'));
        setenv('COMPILER', ''); expect_error('compiler', 'mex -setup', @() unrolled(1));
        setenv('COMPILER', 'Microsoft Visual C++ 2022 (C)'); expect_error('compiler', 'MinGW', @() unrolled(1));
        setenv('COMPILER', 'gcc');
    """
    assert BUILDING in octave(folder, code + PRECODE)


def test_an_interrupt_ends_a_long_batch(copy):
    code = (
        f"{SOLVE} H = randn(2, 2, 1e6); disp(' started'); fflush(stdout); unrolled(H, 'effort', 'best'); disp('done')"
    )
    session = start(copy, code)
    try:
        assert "started" in session.stdout.readline()
        time.sleep(2)
        session.send_signal(signal.SIGINT)
        # Unoptimised, the whole batch would take most of an hour.
        assert "done" not in session.communicate(timeout=120)[0]
    finally:
        session.kill()
