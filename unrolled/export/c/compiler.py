"""Finding a C compiler, and building with it."""

import errno
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from unrolled.errors import InputError
from unrolled.export.c import zig
from unrolled.export.c.processor import processor as processor
from unrolled.storage import atomic_path, digest

MISSING = "no C compiler was found; run pip install ziglang or install GCC or Clang, and unset CC or set it to one"
# The source is vectorised already, and the auto-vectoriser only adds shuffles to it.
_COMMON = "-std=gnu11 -O3 -fno-math-errno -fno-tree-vectorize"
_GCC_TUNING = "-fschedule-insns -fsched-pressure --param=avoid-fma-max-bits=0"
"""The first two interleave long chains of dependent operations. The last makes every lane width round alike."""
FLAGS = {
    "unix": [
        f"{_COMMON} {each}".strip() for each in (f"-march=native {_GCC_TUNING}", "-march=native", "-mcpu=native", "")
    ],
    # GCC does not align the stack for AVX there, so it needs binutils 2.38 to make its moves unaligned. Clang does
    # align it, and only Clang takes the second line.
    "windows": [
        f"{_COMMON} -march=native {_GCC_TUNING} -Wa,-muse-unaligned-vector-move",
        f"{_COMMON} -march=native -Qunused-arguments",
        _COMMON,
    ],
}
"""By platform, the flags to try in turn until the compiler takes them. The last are for any processor."""
QUICK = ("-O1", "-fexpensive-optimizations", "-fstrict-aliasing", "-fno-schedule-insns")
"""After those, for a third of GCC's time. The second keeps the fused multiply-adds."""
DIGITAL = ("-O2", "-fno-schedule-insns", "-fpeel-loops", "--param=max-completely-peel-times=8")
"""After those, for `precode.c`: only short loops are unrolled, which is as fast as -O3 and builds in a few seconds."""
GENERAL = (
    *("-fno-gcse", "-fno-gcse-after-reload", "-fno-tree-pre", "-fno-predictive-commoning", "-fno-schedule-insns2"),
    *("-fno-unswitch-loops", "-fno-split-loops", "-fno-split-paths", "-fira-region=one"),
    "--param=sccvn-max-alias-queries-per-access=100",
)
"""After those, for `unrolled.c`, and only with GCC's tuning. These passes take a quarter of its time for no gain."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_TRIAL = Path(__file__).parent / "parts" / "trial.c"
_APPLE_TOOLS = Path("/usr/bin")


def _words(text: str) -> list[str]:
    """A command's words; none if a quote is left open. On Windows, backslashes and apostrophes belong to paths."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if platform.system() == "Windows":
        lexer.escape, lexer.quotes = "", '"'
    try:
        return list(lexer)
    except ValueError:
        return []


def chosen() -> str:
    """`$CC`; empty if any compiler will do."""
    return os.environ.get("CC", "").strip()


def _is_apples_stub(program: str) -> bool:
    """Whether this is what macOS has in place of a compiler. Running that would open a dialog."""
    if platform.system() != "Darwin" or Path(program).parent != _APPLE_TOOLS:
        return False
    return subprocess.run([_APPLE_TOOLS / "xcode-select", "-p"], capture_output=True, check=False).returncode != 0


@cache
def _works(program: str, attempts: tuple[str, ...]) -> bool:
    """Whether the compiler builds a small library with any of those flags."""
    try:
        if _is_apples_stub(program):
            return False
        with tempfile.TemporaryDirectory() as aside:
            flags, output = [f"-DPOINTER_BYTES={struct.calcsize('P')}"], Path(aside) / library_name("trial.so")
            failure = _first_success([program], attempts, flags, [_TRIAL], output, "library")
    except OSError as error:
        failure = str(error)
    # A full disk is no fault of the compiler's, and the build will name it.
    return failure is None or _no_room(failure) is not None


def find_compiler() -> list[str] | None:
    """The command in `$CC`, or else the first of cc, gcc and clang that works, or else that of `ziglang`.

    A path with spaces in `$CC` needs no quotes.
    """
    if text := chosen():
        words = _words(text)
        commands = [[text], *([" ".join(words[:count]), *words[count:]] for count in range(len(words), 0, -1))]
        return next((command for command in commands if shutil.which(command[0])), None)
    bundled, attempts = zig.find(), _attempts()
    # On Windows, zig beats a GCC that cannot use AVX.
    wanted = tuple(attempts[:-1] if bundled and platform.system() == "Windows" else attempts[-1:])
    names = (name for name in ("cc", "gcc", "clang") if (program := shutil.which(name)) and _works(program, wanted))
    return next(([name] for name in names), bundled)


def _attempts() -> list[str]:
    return FLAGS["windows" if platform.system() == "Windows" else "unix"]


def identity() -> str:
    """Identifies the compiler that is asked for and its flags, also on a machine that lacks it."""
    return digest(chosen(), _attempts())


def library_name(name: str) -> str:
    """This platform's name for the library `name`, which ends in `.so`."""
    return name.removesuffix(".so") + ".dll" if platform.system() == "Windows" else name


def _kind_flags(kind: str, name: str) -> list[str]:
    """What makes the output, whose name is `name`, an `object`, a `library` or a `program`."""
    system = platform.system()
    # On Windows all code can be moved and the C library holds the mathematics; Clang refuses both flags there.
    movable, maths = ([], []) if system == "Windows" else (["-fPIC"], ["-lm"])
    # A macOS library records its own path, which would be the temporary one.
    shared = ["-dynamiclib", "-install_name", f"@rpath/{name}"] if system == "Darwin" else ["-shared"]
    return {"object": [*movable, "-c"], "library": [*movable, *shared, *maths], "program": maths}[kind]


def _recipes(
    compiler: Sequence[str], flags: Sequence[str], inputs: Sequence[Path], output: Path, kind: str
) -> Iterator[list[list[str]]]:
    """The ways to make `output` with these flags, the quickest first. Each is a list of commands."""
    on_windows, is_zig = platform.system() == "Windows", zig.runs(compiler)
    exports = ["-DUNROLLED_DLL"] if on_windows and kind != "program" else []
    command = [*compiler, *["-g0"] * is_zig, *exports, *flags]
    if is_zig and on_windows and kind != "object":
        yield zig.windows_commands(command, inputs, output, kind)
        print("note: zig needs MinGW's C library here, which takes minutes to build once", file=sys.stderr, flush=True)
    yield [[*command, *map(str, inputs), *_kind_flags(kind, output.name), "-o", str(output)]]


def _run(commands: list[list[str]], environment: dict[str, str] | None) -> str | None:
    """What the first of the commands that fails has said; None if none fails."""
    for command in commands:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False, env=environment)
        if result.returncode:
            return result.stderr
    return None


def _no_room(failure: str) -> str | None:
    return next((text for text in map(os.strerror, _NO_ROOM) if text in failure), None)


def _first_success(
    compiler: list[str], attempts: Sequence[str], flags: Sequence[str], inputs: Sequence[Path], output: Path, kind: str
) -> str | None:
    """Make `output` in its temporary folder with the first of the attempts that works, or return the last failure."""
    environment, failure = None, None
    if zig.runs(compiler):
        environment, attempts = zig.environment(output.parent), [each for each in attempts if _GCC_TUNING not in each]
        flags = [flag for flag in flags if not flag.startswith("--param")]
    for attempt in attempts:
        more = [flag for flag in flags if _GCC_TUNING in attempt or flag not in GENERAL]
        for commands in _recipes(compiler, [*attempt.split(), *more], inputs, output, kind):
            failure = _run(commands, environment)
            if failure is None or _no_room(failure):
                return failure
    return failure


def build(inputs: Sequence[Path], output: Path, kind: str, flags: Sequence[str] = ()) -> None:
    """Make an `object`, a `library` or a `program` for this processor, atomically, with any more `flags`."""
    compiler = find_compiler()
    if compiler is None:
        raise InputError(MISSING)
    if kind == "program" and platform.system() == "Windows":
        output = output.with_suffix(".exe")
    failure: str | None
    try:
        # A DLL records its name, and linkers for Windows leave further files beside it.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as aside:
            made, sources = Path(aside) / output.name, [path.absolute() for path in inputs]
            if (failure := _first_success(compiler, _attempts(), flags, sources, made, kind)) is None:
                with atomic_path(output) as draft:
                    shutil.copy(made, draft)
                return
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        failure = str(error)
    if full := _no_room(failure):
        raise InputError(
            f"{compiler[0]} could not write {output} ({full}); free some space there and in the folder for "
            "temporary files, or set UNROLLED_CACHE, output or TMPDIR to other folders"
        )
    reason = next((line for line in failure.splitlines() if "error" in line), "no message")
    raise InputError(f"{compiler[0]} could not build {inputs[0].name} ({reason[:200]}); set CC to GCC or Clang")
