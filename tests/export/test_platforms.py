"""Exports for other platforms: Arm under qemu-user, Windows under Wine, and macOS, which is only built.

The package's own commands build them, with a cross-compiler as `CC`.
"""

import platform
import re
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from exported_solvers import PLAIN, assert_alike
from objectives import value
from piping import assert_program_matches_torch

import unrolled
from unrolled.cli.config import argument
from unrolled.export import exporting, manifest
from unrolled.export.c import compiler, zig
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature
from unrolled.studies.benchmark import timing

HERE = Path(__file__).parent
HYBRID = Signature(2, 2, 3, 2, False, False, None)
ARM_GCC, MINGW, ZIG = "aarch64-linux-gnu-gcc", "x86_64-w64-mingw32-gcc", zig.find()
WINDOWS_ZIG = shlex.join([*(ZIG or []), "-target", "x86_64-windows-gnu"])
# Like Microsoft's linker, this one then exports only what the source marks.
WINDOWS_GCC = f"{MINGW} -Wl,--exclude-all-symbols"


def needs(*programs):
    if absent := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"{absent[0]} is not installed")


def needs_zig():
    if ZIG is None:
        pytest.skip("ziglang is not installed")


@contextmanager
def building_for(system, cc):
    recipes = compiler._recipes
    with pytest.MonkeyPatch.context() as patch:
        # What windows_runtime.c lacks must fail here, and not cost minutes.
        patch.setattr(compiler, "_recipes", lambda *arguments: [next(recipes(*arguments))])
        patch.setattr(platform, "system", lambda: system)
        patch.setattr(manifest, "open_export", lambda _: None)  # this process cannot load it
        patch.setitem(compiler.FLAGS, "windows", [f"{each} -O1" for each in compiler.FLAGS["windows"]])
        patch.setenv("CC", cc)
        yield


def write_exports(folder, system, cc):
    """A whole export in `hybrid`, and one in `plain` of which only the precoder is built."""
    with building_for(system, cc):
        exporting.export(unrolled.load_model(), HYBRID, "c", folder / "hybrid", checked=())
    with building_for(system, "absent"):
        exporting.export(unrolled.load_model(), PLAIN, "c", folder / "plain")
    with building_for(system, cc):
        library = folder / "plain" / compiler.library_name("libprecode.so")
        compiler.build([folder / "plain/precode.c"], library, "library", compiler.DIGITAL)


class Machine(NamedTuple):
    """How a user's program is built for another platform, and run."""

    cc: list[str]
    runner: list[str]
    suffix: str = ""

    def linked(self, source, library):
        """The command that runs `source`, built against an export's library."""
        program = library.with_name(source.stem + self.suffix)
        subprocess.run([*self.cc, f"-I{library.parent}", source, library, "-lm", "-o", program], check=True)
        return [*self.runner, program]


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    needs("wine", "wineserver", MINGW)
    if platform.machine() != "x86_64":
        pytest.skip("Wine runs programs only for this machine's processor")
    prefix = tmp_path_factory.mktemp("wine")
    # Without the overrides, Wine offers to download .NET and a browser, and writes menu entries.
    settings = ["env", f"WINEPREFIX={prefix}", "WINEDEBUG=-all", "WINEDLLOVERRIDES=mscoree,mshtml,winemenubuilder.exe="]
    quietly = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # Wine's services must start here, or they would hold a test's pipes open.
    subprocess.run([*settings, "wineserver", "--persistent=600"], check=True, **quietly)
    try:
        subprocess.run([*settings, "wine", "cmd", "/c", "exit"], check=True, **quietly)
        yield Machine([MINGW, HERE / "platforms/binary_streams.c"], [*settings, "wine"], ".exe")
    finally:
        subprocess.run([*settings, "wineserver", "--kill"], check=False, **quietly)
        shutil.rmtree(prefix, ignore_errors=True)  # 700 MB


def assert_exports_solve(machine, solver, precoder):
    """Both entry points give torch's results, and the example runs. Returns the lanes."""
    assert_program_matches_torch(machine.linked(HERE / "pipe.c", solver), HYBRID, "fast")

    problem = sample_problem(PLAIN, 11).replace(power=10.0, noise=1.0, weights=1.0)
    H = problem.h[:, :, 0].conj().to(torch.complex64).resolve_conj()
    raw = subprocess.check_output([*machine.linked(HERE / "pipe_plain.c", precoder), "11"], input=H.numpy().tobytes())
    W = torch.frombuffer(bytearray(raw), dtype=torch.complex64).reshape(11, 1, PLAIN.antennas, -1)
    unit = torch.eye(PLAIN.antennas).expand(11, 1, -1, -1)
    assert_alike(unrolled.evaluate(problem, unrolled.Design(unit, W, 0 * unit)).objective, value(problem))

    printed = subprocess.check_output([*machine.runner, solver.with_name("example" + machine.suffix)], text=True)
    rates = [float(line.split()[2]) for line in printed.splitlines()]
    assert len(rates) == HYBRID.users and 5 < sum(rates) < 5 * HYBRID.rrhs

    lanes, *flushed = map(int, subprocess.check_output(machine.linked(HERE / "platforms/modes.c", solver)).split())
    assert flushed == [False, True, False]
    return lanes


def declared(header):
    """The functions of `unrolled.h`."""
    code = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.DOTALL)
    return set(re.findall(r"\b(unrolled_\w+)\(", code))


def test_an_export_for_arm_gives_our_results(tmp_path):
    needs(ARM_GCC, "qemu-aarch64")
    write_exports(tmp_path, "Linux", ARM_GCC)
    libc = Path(subprocess.check_output([ARM_GCC, "-print-file-name=libc.so.6"], text=True).strip()).resolve()
    arm = Machine([ARM_GCC], ["qemu-aarch64", "-L", libc.parents[1]])
    assert assert_exports_solve(arm, tmp_path / "hybrid/libunrolled.so", tmp_path / "plain/libprecode.so") == 4


@pytest.mark.parametrize("cc", [WINDOWS_GCC, WINDOWS_ZIG], ids=["mingw", "zig"])
def test_an_export_for_windows_gives_our_results_on_all_lanes(windows, tmp_path, cc):
    if cc == WINDOWS_ZIG:
        needs_zig()
    write_exports(tmp_path, "Windows", cc)
    libraries = tmp_path / "hybrid/libunrolled.dll", tmp_path / "plain/libprecode.dll"
    features = Path("/proc/cpuinfo").read_text().split()
    assert assert_exports_solve(windows, *libraries) == (16 if "avx512f" in features else 8 if "avx" in features else 4)

    built = {name for name in manifest.find_manifest(tmp_path / "hybrid").files if not name.endswith((".c", ".h"))}
    assert built == {"libunrolled.dll", "example.exe", "weights.safetensors"}
    tables = subprocess.check_output([MINGW.replace("gcc", "objdump"), "-p", *libraries], text=True)
    assert set(re.findall(r"^\s+\[ *\d+\] (\w+)$", tables, re.MULTILINE)) == declared(tmp_path / "plain/unrolled.h")
    # Python does not look for a compiler's own libraries.
    assert all(re.match("api-ms-win|KERNEL32|msvcrt", name) for name in re.findall("DLL Name: (.*)", tables))


@pytest.mark.parametrize("cc", [WINDOWS_GCC, WINDOWS_ZIG], ids=["mingw", "zig"])
def test_the_benchmarks_timer_runs_on_windows(windows, tmp_path, cc):
    if cc == WINDOWS_ZIG:
        needs_zig()
    with building_for("Windows", cc):
        compiler.build([Path(timing.__file__).with_suffix(".c")], tmp_path / "timing.dll", "library", ["-DLANES=8"])
    subprocess.run([MINGW, HERE / "platforms/timer.c", "-o", tmp_path / "timer.exe"], check=True)
    assert subprocess.check_output([*windows.runner, tmp_path / "timer.exe"]).split() == [b"3", b"1", b"1"]


def test_names_pass_through_cmd_as_they_are(windows, tmp_path):
    needs_zig()
    names = [r"C:\my files\h.mat", "C:\\my files\\", r"C:\data\h.mat", "it's (1), H{:}", "a & echo b > x | c ^ d"]
    names += ["%PATH%", "100%", "!PATH!", "$(x)\\%", 'a" & echo b > x & "c', 'a\\"b']
    with building_for("Windows", WINDOWS_ZIG):
        compiler.build([HERE / "platforms/words.c"], tmp_path / "words", "program")
        words = [argument("input", name) for name in [*names, "a\necho b > x"]] + [argument("file.users", [0, 2])]
    # Typed, since a batch file has other rules for %.
    typed = f"words {' '.join(words)}\r\n"
    printed = subprocess.check_output([*windows.runner, "cmd", "/q"], input=typed, cwd=tmp_path, text=True)
    expected = [*(f"input={name}" for name in names), "input=a?echo b > x", "file.users=[0,2]"]
    assert re.findall("<(.*)>", printed) == expected and not (tmp_path / "x").exists()


def test_an_export_builds_for_macos(tmp_path):
    needs_zig()
    write_exports(tmp_path, "Darwin", shlex.join([*ZIG, "-target", "aarch64-macos"]))
    symbols = b""
    for name, file_type in (("hybrid/libunrolled.so", 6), ("plain/libprecode.so", 6), ("hybrid/example", 2)):
        data = (tmp_path / name).read_bytes()
        magic, cpu, _, kind = memoryview(data[:16]).cast("I")
        assert (magic, cpu, kind) == (0xFEEDFACF, 0x0100000C, file_type)  # Mach-O for 64-bit Arm
        if name.endswith(".so"):
            assert f"@rpath/{Path(name).name}".encode() in data
            symbols += data
    assert all(f"_{name}\0".encode() in symbols for name in declared(tmp_path / "plain/unrolled.h"))
