"""The system's C compiler."""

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
_FLAGS = ("-std=gnu11", "-O3", "-fno-math-errno", "-fno-tree-vectorize")
_GCC_TUNING = ("-fschedule-insns", "-fsched-pressure", "--param=avoid-fma-max-bits=0")
"""The first two interleave long chains of dependent operations. The last makes every lane width round alike."""
_KINDS = {"object": ("-fPIC", "-c"), "library": ("-fPIC", "-shared", "-lm"), "program": ("-lm",)}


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


def find_compiler() -> list[str] | None:
    """The command in `$CC`, or else the first of cc, gcc and clang. A path with spaces needs no quotes."""
    if text := os.environ.get("CC", "").strip():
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


def build(inputs: Sequence[Path], output: Path, kind: str, flags: Sequence[str] = ()) -> None:
    """Make an `object`, a `library` or a `program` for this processor, atomically, with any more `flags`."""
    compiler = find_compiler()
    if compiler is None:
        raise InputError(MISSING)
    with atomic_path(output) as draft:
        for tuning in (["-march=native", *_GCC_TUNING], ["-march=native"], ["-mcpu=native"], []):
            command = [*compiler, *_FLAGS, *flags, *tuning, *(str(path.absolute()) for path in inputs), *_KINDS[kind]]
            command += ["-o", str(draft.absolute())]
            result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
            if result.returncode == 0:
                return
        reason = next((line for line in result.stderr.splitlines() if "error" in line), "no message")
        raise InputError(f"{compiler[0]} could not build {inputs[0].name} ({reason[:200]}); set CC to GCC or Clang")
