"""From `key=value` arguments to a command's configuration, through Hydra."""

import difflib
import json
import platform
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled.errors import InputError

Config = dict[str, Any]

_PACKAGE = "unrolled.conf"
TEXT_KEYS = ("input", "output", "plot", "model", "start", "file.variable", "file.imag", "file.layout")
"""Their values stay exactly as typed: Hydra's grammar would split or interpolate many file names."""
_OPEN_KEYS = ("hydra", "launcher.options.")


def _keys(node: Config, prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")


@contextmanager
def hydra_for(command: str) -> Iterator[None]:
    """Hydra, set up for the command's configuration, with its errors in one line."""
    try:
        with hydra.initialize_config_module(_PACKAGE, job_name=command, version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        remedy = "write key=value, with lists as 'key=[1,2]'"
        if isinstance(error, MissingConfigException):
            remedy = "check the name; the submitit launchers come with the cluster extra"
        raise InputError(f"{str(error).splitlines()[0]}; {remedy}") from None


def _compose(command: str, overrides: list[str]) -> Config:
    with hydra_for(command):
        return plain(hydra.compose(command, overrides))


@cache
def _defaults(command: str) -> Config:
    """Return the command's values without overrides. They are shared, so callers must not change them."""
    return _compose(command, [])


def plain(config: DictConfig) -> Config:
    """The values, with those of the preset filled in."""
    if "presets" in config and config.preset not in config.presets:
        raise InputError(f"preset is {config.preset!r}; set it to {' or '.join(config.presets)}")
    values: Any = OmegaConf.to_container(config, resolve=True)
    values.pop("presets", None)
    return values


def check_keys(command: str, overrides: list[str], defaults: Config) -> None:
    """Each override sets a key that the command has."""
    known = list(_keys(defaults))
    for override in overrides:
        key, equals, _ = override.lstrip("+").partition("=")
        if not equals:
            raise InputError(f"{override!r} is not of the form key=value; see unrolled {command} --help")
        if key not in known and not key.startswith(_OPEN_KEYS):
            close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"see unrolled {command} --keys"
            raise InputError(f"{command} has no key {key!r}; {hint}")


def check_types(values: Config, defaults: Config, prefix: str = "") -> None:
    """A key keeps the kind of its default: a switch, a number, a list or a group."""
    kinds = ((bool, "true or false"), (int | float, "a number"), (list, "a list in brackets"), (dict, "its keys"))
    for name, default in defaults.items():
        kind, wanted = next(((kind, wanted) for kind, wanted in kinds if isinstance(default, kind)), (object, ""))
        if not isinstance(values[name], kind):
            raise InputError(f"{prefix}{name} is {values[name]!r}; set {wanted}")
        if kind is dict:
            check_types(values[name], default, f"{prefix}{name}.")


def split(override: str) -> tuple[str, str]:
    """The key and the text of `key=text`."""
    return override.lstrip("+").partition("=")[::2]


def is_quoted(text: str) -> bool:
    """Whether a pair of quotes encloses the text."""
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def text_value(text: str) -> str | None:
    """The value of one of `TEXT_KEYS`."""
    if text in ("", "''", '""', "null"):
        return None
    text = text[1:-1] if is_quoted(text) else text
    return str(Path(text).expanduser()) if text.startswith("~/") else text


def _for_cmd(text: str) -> str:
    """`text` as one word for cmd.exe, which knows only double quotes and expands variables even within those.

    So each of `%`, `!` and PowerShell's `$` stands between two quoted parts, where no variable's name follows it.
    """
    if re.fullmatch(r"[\w.:/\\+-]*", text):
        return text
    # Nothing quotes a line break there, and the rest of the line would be a command.
    parts = re.split("([%!$])", re.sub(r"[\x00-\x1f]", "?", text))
    # A quote is doubled, and so are the backslashes before any quote.
    parts[::2] = ['"' + re.sub(r'(\\+)(?="|$)', r"\1\1", part).replace('"', '""') + '"' for part in parts[::2]]
    return "".join(parts)


def argument(key: str, value: Any) -> str:
    """`key=value` as one word for this platform's shell, from which `configure` gets `value` back."""
    if key in TEXT_KEYS:
        text = f'"{value}"' if is_quoted(str(value)) or value == "null" else str(value)
    else:
        text = json.dumps(value, separators=(",", ":")).replace("Infinity", "inf")
        text = value if isinstance(value, str) and value.isidentifier() else text
    return f"{key}={_for_cmd(text)}" if platform.system() == "Windows" else shlex.quote(f"{key}={text}")


def configure(command: str, overrides: list[str]) -> Config:
    """The command's configuration as plain values."""
    defaults = _defaults(command)
    check_keys(command, overrides, defaults)
    values = _compose(command, [override for override in overrides if split(override)[0] not in TEXT_KEYS])
    for key, text in map(split, overrides):
        if key in TEXT_KEYS:
            group, _, name = key.rpartition(".")
            (values[group] if group else values)[name] = text_value(text)
    check_types(values, defaults)
    return values


def as_yaml(config: Config) -> str:
    """What `--cfg` prints."""
    return OmegaConf.to_yaml(config)


def check_output(command: str, config: Config) -> None:
    """Every command but `inspect` writes something."""
    if config["output"] is None and command != "inspect":
        raise InputError(f"{command} needs output; see unrolled {command} --help")


def call(command: str, config: Config) -> None:
    """Run the command once."""
    check_output(command, config)
    getattr(import_module(f"unrolled.cli.{command}"), command)(config)
