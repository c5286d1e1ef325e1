"""Which compiler is taken, what it may not do, and how processors are told apart."""

import platform
import shutil
import subprocess

import numpy as np
import pytest
from exported_solvers import PLAIN, assert_alike
from objectives import value

import unrolled
from unrolled import InputError, backends
from unrolled.export.c import compiler, processor, zig
from unrolled.export.c.source import sources
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature

ZIG = zig.find()
SMALL = Signature(2, 1, 3, 2, False, False, None)
STUB = "echo 'xcode-select: note: No developer tools were found' >&2; exit 1"
needs_zig = pytest.mark.skipif(ZIG is None, reason="ziglang is not installed")


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a shell script on a `PATH` that has nothing else, in a process that has built nothing."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("UNROLLED_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(backends, "_compiled", {})

    def script(name, text):
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
        return folder / name

    return script


# These are looked up before any test empties the PATH.
CC = shutil.which("cc")
REAL = f'PATH=/usr/bin:/bin exec {CC} "$@"'


@needs_zig
def test_where_cc_is_a_stub_ziglang_builds_both_solvers(install, tmp_path):
    install("cc", STUB)
    assert compiler.find_compiler() == ZIG
    for problem in (sample_problem(SMALL, 11), sample_problem(PLAIN, 11)):
        assert_alike(value(problem, backend="c"), value(problem))
    assert any((tmp_path / "cache/zig").iterdir())


def test_both_solvers_work_without_the_vector_conversion_that_gcc_8_lacks(install):
    install("cc", f"{REAL} -U__GNUC__ -D__GNUC__=8")
    for problem in (sample_problem(SMALL, 11), sample_problem(PLAIN, 11)):
        assert_alike(value(problem, backend="c"), value(problem))


def test_without_ziglang_a_stub_leaves_the_source_and_a_remedy(install, without_ziglang, command, tmp_path):
    install("cc", STUB)
    assert "pip install ziglang" in command("export", format="c", output=tmp_path / "source")
    assert (tmp_path / "source/unrolled.c").exists()


@pytest.mark.parametrize(
    "flaw", [STUB, f'set -- -U__clang__ -U__GNUC__ -D__GNUC__=7 "$@"; {REAL}'], ids=["stub", "old"]
)
def test_the_first_compiler_that_works_is_taken(install, flaw):
    install("cc", flaw)
    install("clang", REAL)
    assert compiler.find_compiler() == ["clang"]


def test_apples_stub_is_not_run(install, without_ziglang, tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(compiler, "_APPLE_TOOLS", install("cc", f"echo > '{tmp_path}/dialog'").parent)
    install("xcode-select", "exit 2")
    assert compiler.find_compiler() is None and not (tmp_path / "dialog").exists()


@needs_zig
def test_on_windows_a_gcc_that_cannot_use_avx_is_the_last_resort(install, request, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    install("gcc", 'case "$*" in *unaligned-vector-move*|*-Qunused*) exit 1;; esac')
    assert compiler.find_compiler() == ZIG
    request.getfixturevalue("without_ziglang")
    assert compiler.find_compiler() == ["gcc"]


def test_zig_links_its_own_c_library_where_that_of_windows_does_not_suffice(install, tmp_path, monkeypatch, capsys):
    script = 'case "$*" in *-nostdlib*) exit 1;; esac; for output; do :; done; echo "$*" > "$output"'
    monkeypatch.setenv("CC", f"{install('zig', script)} cc")
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    compiler.build([tmp_path / "a.c"], tmp_path / "a.dll", "library")
    assert "-march=native" in (tmp_path / "a.dll").read_text() and "takes minutes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ([r"C:\tools\ZIG.exe", "cc"], True),
        (["python", "-m", "ziglang", "cc", "-g"], True),
        (["/zig/cc", "-Izig"], False),
    ],
)
def test_zig_is_known_in_any_spelling(command, expected):
    assert zig.runs(command) == expected


@pytest.mark.parametrize(
    "made", ["echo text >", f"PATH=/usr/bin:/bin {CC} -shared -xc /dev/null -o"], ids=["text", "empty"]
)
@pytest.mark.parametrize("signature", [SMALL, PLAIN], ids=str)
def test_auto_solves_in_torch_where_the_library_does_not_load(install, monkeypatch, capsys, made, signature):
    monkeypatch.setenv("CC", str(install("cross", f'for output; do :; done; {made} "$output"')))
    problem = sample_problem(signature, 2)
    assert value(problem, backend="auto", effort="instant").equal(value(problem, effort="instant"))
    assert (
        "solving in torch, which is far slower than C, because the C solver does not load (" in capsys.readouterr().err
    )
    with pytest.raises(InputError, match="does not load .*(too short|undefined symbol: unrolled_).*set CC"):
        unrolled.solve(problem, backend="c")


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("clang", "-funsafe-math-optimizations"),
        *(("zig", flag) for flag in ("-ffp-model=fast", "-fno-honor-nans")),
    ],
)
def test_fast_math_that_has_no_macro_does_not_build(tmp_path, name, flag):
    if not (command := ZIG if name == "zig" else shutil.which(name) and [name]):
        pytest.skip(f"{name} is not installed")
    for file, text in sources(unrolled.load_model(), PLAIN).items():
        (tmp_path / file).write_text(text)
    for file in ("unrolled.c", "precode.c"):
        line = [*command, flag, "-c", file]
        done = subprocess.run(line, cwd=tmp_path, env=zig.environment(tmp_path), capture_output=True, text=True)
        assert done.returncode and "build it without -ffast-math" in done.stderr


@pytest.mark.parametrize("system", ["Windows", "Darwin"])
def test_off_linux_the_key_follows_the_processor_and_not_the_host(tmp_path, monkeypatch, system):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(processor, "_CPU_INFO", tmp_path / "absent")
    monkeypatch.setattr(processor, "_features", processor._features.__wrapped__)

    def key(host, model):
        monkeypatch.setattr(platform, "node", lambda: host)
        monkeypatch.setattr(platform, "processor", lambda: model if system == "Windows" else "arm")
        monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: model)
        return compiler.processor()

    at_home = key("laptop.home", "first")
    assert key("laptop.office", "first") == at_home != key("laptop.home", "second")
    monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": {"baseline": ["SSE2"]}})
    assert key("laptop.home", "first") != at_home
