"""The system's C compiler."""

import errno
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from unrolled.errors import InputError
from unrolled.storage import atomic_path, digest

MISSING = "no C compiler was found; install GCC or Clang, or set CC"
# The source is vectorised already, and the auto-vectoriser only adds shuffles to it.
_COMMON = "-std=gnu11 -O3 -fno-math-errno -fno-tree-vectorize"
_GCC_TUNING = "-fschedule-insns -fsched-pressure --param=avoid-fma-max-bits=0"
"""The first two interleave long chains of dependent operations. The last makes every lane width round alike."""
FLAGS = {
    "unix": [
        f"{_COMMON} {each}".strip() for each in (f"-march=native {_GCC_TUNING}", "-march=native", "-mcpu=native", "")
    ],
    # MinGW does not align the stack for AVX, so a solver for this very processor would crash.
    "windows": [_COMMON],
}
"""By platform, the flags to try in turn until the compiler takes them. The MATLAB export builds with them too."""
QUICK = ("-O1", "-fexpensive-optimizations", "-fstrict-aliasing", "-fno-schedule-insns")
"""After those, for a third of GCC's time. The second keeps the fused multiply-adds."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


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


def find_compiler() -> list[str] | None:
    """The command in `$CC`, or else the first of cc, gcc and clang. A path with spaces needs no quotes."""
    if text := chosen():
        words = _words(text)
        commands = [[text], *([" ".join(words[:count]), *words[count:]] for count in range(len(words), 0, -1))]
    else:
        commands = [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


@cache
def _features() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())


def processor() -> str:
    """Identifies the instruction set, since a library built for one processor may crash another."""
    return digest(platform.system(), platform.machine(), _features())


def _attempts() -> list[str]:
    return FLAGS["windows" if platform.system() == "Windows" else "unix"]


def identity() -> str:
    """Identifies the compiler that is asked for and its flags, also on a machine that lacks it."""
    return digest(chosen(), _attempts())


def _kind_flags(kind: str, name: str) -> list[str]:
    """What makes the output, whose final name is `name`, an `object`, a `library` or a `program`."""
    system = platform.system()
    # On Windows all code can be moved and the C library holds the mathematics; Clang refuses both flags there.
    movable, maths = ([], []) if system == "Windows" else (["-fPIC"], ["-lm"])
    # A macOS library records its own path, which would be the draft's.
    shared = ["-dynamiclib", "-install_name", f"@rpath/{name}"] if system == "Darwin" else ["-shared"]
    return {"object": [*movable, "-c"], "library": [*movable, *shared, *maths], "program": maths}[kind]


def build(inputs: Sequence[Path], output: Path, kind: str, flags: Sequence[str] = ()) -> None:
    """Make an `object`, a `library` or a `program` for this processor, atomically, with any more `flags`."""
    compiler = find_compiler()
    if compiler is None:
        raise InputError(MISSING)
    if kind == "program" and platform.system() == "Windows":
        output = output.with_suffix(".exe")
    with atomic_path(output) as draft:
        for attempt in _attempts():
            command = [*compiler, *attempt.split(), *flags, *(str(path.absolute()) for path in inputs)]
            command += [*_kind_flags(kind, output.name), "-o", str(draft.absolute())]
            result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
            if result.returncode == 0:
                return
            if full := next((text for text in map(os.strerror, _NO_ROOM) if text in result.stderr), None):
                raise InputError(
                    f"{compiler[0]} could not write {output} ({full}); free some space there and in the folder for "
                    "temporary files, or set UNROLLED_CACHE, output or TMPDIR to other folders"
                )
        reason = next((line for line in result.stderr.splitlines() if "error" in line), "no message")
        raise InputError(f"{compiler[0]} could not build {inputs[0].name} ({reason[:200]}); set CC to GCC or Clang")
