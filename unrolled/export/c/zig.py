"""The Clang in the package `ziglang`, which stands in where the system has no C compiler."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path, PureWindowsPath

from unrolled.storage import cache_folder

_RUNTIME = Path(__file__).parent / "parts" / "windows_runtime.c"
_WINDOWS_LIBRARIES = (
    *(f"-lapi-ms-win-crt-{part}-l1-1-0" for part in ("heap", "math", "private", "runtime", "stdio", "string")),
    "-lkernel32",
)


def find() -> list[str] | None:
    """The command `zig cc`, if `ziglang` is installed. The package is not imported."""
    spec = find_spec("ziglang")
    programs = [Path(spec.origin).with_name(name) for name in ("zig.exe", "zig")] if spec and spec.origin else []
    return next(([str(program), "cc"] for program in programs if program.is_file()), None)


def runs(command: Sequence[str]) -> bool:
    """Whether a compiler's command is `zig cc` in any of its spellings, such as `python -m ziglang cc`."""
    names = [PureWindowsPath(word).stem.lower() for word in command]
    return any(name in ("zig", "ziglang") and then == "cc" for name, then in zip(names, command[1:], strict=False))


def environment(aside: Path) -> dict[str, str]:
    """The environment of one build, whose temporary folder is `aside`.

    By default zig keeps every object for ever, in the home folder. Here only its own support library is kept, in our
    cache if that can be written.
    """
    kept = cache_folder().absolute() / "zig"
    try:
        kept.mkdir(parents=True, exist_ok=True)
    except OSError:
        kept = aside
    folders = {"ZIG_GLOBAL_CACHE_DIR": kept if os.access(kept, os.W_OK) else aside, "ZIG_LOCAL_CACHE_DIR": aside}
    return {name: str(folder / "cache") for name, folder in folders.items()} | dict(os.environ)


def windows_commands(compiler: Sequence[str], inputs: Sequence[Path], output: Path, kind: str) -> list[list[str]]:
    """The commands that make a `library` or a `program` beside `output`, with the C library that Windows has.

    Left to itself, zig first compiles MinGW's C library, which takes minutes. `-nostdlib` also hides the headers, so
    the sources are compiled on their own.
    """
    commands, objects = [], []
    for number, path in enumerate([*inputs, _RUNTIME]):
        objects.append(str(output.with_name(f"{number}.o") if path.suffix == ".c" else path))
        if path.suffix == ".c":
            entry = ["-DPROGRAM"] if path == _RUNTIME and kind == "program" else []
            commands.append([*compiler, *entry, str(path), "-c", "-o", objects[-1]])
    form = "-shared" if kind == "library" else "-Wl,--subsystem,console,--entry,mainCRTStartup"
    return [*commands, [*compiler, *objects, form, "-nostdlib", *_WINDOWS_LIBRARIES, "-o", str(output)]]
