"""`--multirun`: a job for each combination of values, through Hydra's sweeper and any of its launchers."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig

from unrolled.cli import config
from unrolled.errors import InputError

_WRITTEN_KEYS = ("output", "plot")
"""They are never swept: each job gets its own number instead."""
_ONE_FILE = ("solve", "inspect")
"""The commands whose `output` is a file and no folder."""


def _is_balanced(text: str) -> bool:
    return all(text.count(left) == text.count(right) for left, right in ("[]", "{}", "()"))


def _choices(text: str) -> Iterator[str]:
    """The text between commas. Those in quotes, in the name of a file that exists or in brackets separate nothing."""
    if not os.path.exists(text) and (listed := re.fullmatch(r"choice\((.*)\)", text)):
        text = listed[1]
    pieces = text.split(",")
    while pieces:
        runs = [",".join(pieces[:count]).lstrip() for count in range(1, len(pieces) + 1)]
        quoted = filter(config.is_quoted, runs)
        existing = (run for run in reversed(runs) if os.path.exists(os.path.expanduser(run)))
        choice = next(chain(quoted, existing, filter(_is_balanced, runs), runs))
        yield choice
        del pieces[: runs.index(choice) + 1]


def _literal(value: str | None) -> str:
    """What Hydra's grammar, and then OmegaConf's interpolation, read as `value`."""
    if value is None:
        return "null"
    escaped = re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + "\\${", value)
    return QuotedString(escaped, Quote.single).with_quotes()


def _for_hydra(override: str) -> str:
    key, text = config.split(override)
    if key not in config.TEXT_KEYS:
        return override
    choices = [text] if key in _WRITTEN_KEYS else _choices(text)
    return f"{key}=" + ",".join(_literal(config.text_value(choice)) for choice in choices)


def _job(command: str, defaults: config.Config, composed: DictConfig) -> str | None:
    """Run one job and return its error, if it has one. Job n writes to the folder `output/n`, or the file `NAME_n`."""
    number = HydraConfig.get().job.num
    try:
        values = config.plain(composed)
        config.check_types(values, defaults)
        for key in _WRITTEN_KEYS:
            if values.get(key) is not None:
                path = Path(values[key])
                numbered = path.parent / f"{path.stem}_{number}{path.suffix}"
                values[key] = str(numbered if command in _ONE_FILE else path / str(number))
        config.call(command, values)
    except InputError as error:
        return str(error)
    return None


def _records(command: str, output: str | None, overrides: list[str], stack: ExitStack) -> str:
    """The folder for Hydra's records of the jobs."""
    if output is not None and command not in _ONE_FILE:
        return output
    if any(override.lstrip("+").startswith("hydra/launcher=") for override in overrides):
        # Other machines must reach it, and it holds what the jobs print.
        return f"{os.path.splitext(output or command)[0]}_logs"
    return stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))


def sweep(command: str, overrides: list[str]) -> None:
    """Run every job, and then report those that failed."""
    defaults = config.configure(command, [])
    config.check_keys(command, overrides, defaults)
    written = config.configure(command, [override for override in overrides if config.split(override)[0] == "output"])
    config.check_output(command, written)
    if "${" in (written["output"] or ""):
        raise InputError("the output of a sweep cannot hold ${...}; leave it out, since each job adds its number")
    with config.hydra_for(command), ExitStack() as stack:
        folder = _records(command, written["output"], overrides, stack)
        arguments = ["hydra.mode=MULTIRUN", f"hydra.sweep.dir={_literal(folder)}", *map(_for_hydra, overrides)]
        # Not `hydra.main`: it reads `sys.argv`, with a parser whose lazy help text Python 3.14 rejects.
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        batches = hydra.multirun(command, partial(_job, command, defaults), arguments)
    errors = [job.return_value for batch in batches for job in batch]
    if failed := [number for number, error in enumerate(errors) if error]:
        others = f" (also failed: job {', '.join(map(str, failed[1:]))})" if failed[1:] else ""
        raise InputError(f"job {failed[0]}: {errors[failed[0]]}{others}")
