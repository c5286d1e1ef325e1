"""The `unrolled` command."""

import os
import sys

from unrolled import __version__
from unrolled.cli.help import COMMANDS, OVERVIEW, keys, usage
from unrolled.errors import InputError
from unrolled.interruption import Interrupted


def _with_input(command: str, arguments: list[str]) -> list[str]:
    """The arguments with `input=` before a bare path: one that exists, or for `inspect` any word that is no key."""
    paths = [word for word in arguments if os.path.isfile(word)]
    if command == "inspect" and not paths:
        paths = [word for word in arguments if "=" not in word and word != "job" and not word.startswith("-")]
    if len(paths) != 1 or any(word.startswith("input=") for word in arguments):
        return arguments
    return [f'input="{word}"' if word in paths else word for word in arguments]


def _dispatch(command: str, arguments: list[str]) -> None:
    """Run the command once, sweep it, or print its configuration."""
    from unrolled.cli import config, sweep

    overrides = [argument for argument in arguments if argument not in ("-m", "--multirun", "--cfg")]
    if "--cfg" in arguments:
        print(config.as_yaml(config.configure(command, [o for o in overrides if o != "job"])), end="")
    elif len(overrides) < len(arguments):
        sweep.sweep(command, overrides)
    else:
        config.call(command, config.configure(command, overrides))


def run(arguments: list[str]) -> int:
    """Run a command line and return its exit status."""
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        print(OVERVIEW)
        return 0
    command, *overrides = arguments
    if command == "--version":
        print(__version__)
        return 0
    try:
        if command not in COMMANDS:
            raise InputError(f"{command!r} is no command; choose from {', '.join(COMMANDS)}")
        if "-h" in overrides or "--help" in overrides:
            print(usage(command))
        elif "--keys" in overrides:
            print(keys(command))
        else:
            _dispatch(command, _with_input(command, overrides))
    except InputError as error:
        print("error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except OSError as error:
        print(f"error: {error}; check the path, its permissions and the free space", file=sys.stderr)
        return 1
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        return stop.status
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def main(command: str | None = None) -> None:
    """The entry point of `unrolled`, and with `command` that of `scripts/COMMAND.py`."""
    sys.exit(run(([command] if command else []) + sys.argv[1:]))
