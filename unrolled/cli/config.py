"""From `key=value` arguments to a command's configuration, through Hydra."""

import difflib
import json
import shlex
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled.errors import InputError

Config = dict[str, Any]

_PACKAGE = "unrolled.conf"
_TEXT_KEYS = ("input", "output", "model", "start", "file.variable", "file.imag", "file.layout")
"""Their values stay exactly as typed: Hydra's grammar would split or interpolate many file names."""
_OPEN_KEYS = ("hydra", "launcher.options.")


def _keys(node: Config, prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")


def _compose(command: str, overrides: list[str]) -> DictConfig:
    with hydra.initialize_config_module(_PACKAGE, version_base="1.3"):
        return hydra.compose(command, overrides)


def _plain(config: DictConfig) -> Config:
    if "presets" in config and config.preset not in config.presets:
        raise InputError(f"preset is {config.preset!r}; set it to {' or '.join(config.presets)}")
    values: Any = OmegaConf.to_container(config, resolve=True)
    values.pop("presets", None)
    return values


def _check_keys(command: str, overrides: list[str], defaults: Config) -> None:
    known = list(_keys(defaults))
    for override in overrides:
        key, equals, _ = override.lstrip("+").partition("=")
        if not equals:
            raise InputError(f"{override!r} is not of the form key=value; see unrolled {command} --help")
        if key not in known and not key.startswith(_OPEN_KEYS):
            close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"see unrolled {command} --cfg"
            raise InputError(f"{command} has no key {key!r}; {hint}")


def _check_types(values: Config, defaults: Config, prefix: str = "") -> None:
    """A key keeps the kind of its default: a switch, a number, a list or a group."""
    kinds = ((bool, "true or false"), (int | float, "a number"), (list, "a list in brackets"), (dict, "its keys"))
    for name, default in defaults.items():
        kind, wanted = next(((kind, wanted) for kind, wanted in kinds if isinstance(default, kind)), (object, ""))
        if not isinstance(values[name], kind):
            raise InputError(f"{prefix}{name} is {values[name]!r}; set {wanted}")
        if kind is dict:
            _check_types(values[name], default, f"{prefix}{name}.")


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def argument(key: str, value: Any) -> str:
    """`key=value` as one word for a shell, from which `configure` gets `value` back."""
    if key in _TEXT_KEYS:
        text = f'"{value}"' if _is_quoted(str(value)) or value == "null" else str(value)
    else:
        text = json.dumps(value, separators=(",", ":")).replace("Infinity", "inf")
        text = value if isinstance(value, str) and value.isidentifier() else text
    return shlex.quote(f"{key}={text}")


def configure(command: str, overrides: list[str]) -> Config:
    """The command's configuration as plain values."""
    defaults = _plain(_compose(command, []))
    _check_keys(command, overrides, defaults)
    pairs = [override.lstrip("+").partition("=")[::2] for override in overrides]
    try:
        values = _plain(
            _compose(command, [o for o, (key, _) in zip(overrides, pairs, strict=True) if key not in _TEXT_KEYS])
        )
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{str(error).splitlines()[0]}; write key=value, with lists as 'key=[1,2]'") from None
    for key, text in pairs:
        if key in _TEXT_KEYS:
            unset = text in ("", "''", '""', "null")
            text = text[1:-1] if _is_quoted(text) else text
            text = str(Path(text).expanduser()) if text.startswith("~/") else text
            group, _, name = key.rpartition(".")
            (values[group] if group else values)[name] = None if unset else text
    _check_types(values, defaults)
    return values


def _call(command: str, config: Config) -> None:
    if config["output"] is None and command != "inspect":
        raise InputError(f"{command} needs output; see unrolled {command} --help")
    getattr(import_module(f"unrolled.cli.{command}"), command)(config)


def _sweep(command: str, overrides: list[str]) -> None:
    """Hydra's multirun, with any of its launchers. Job n writes to `output/n`, or for `solve` to `output` with `_n`."""
    _check_keys(command, overrides, _plain(_compose(command, [])))

    def job(config: DictConfig) -> None:
        values, number = _plain(config), HydraConfig.get().job.num
        if values["output"] is not None:
            output = Path(str(values["output"]))
            values["output"] = (
                output.with_stem(f"{output.stem}_{number}") if command == "solve" else output / str(number)
            )
        try:
            _call(command, values)
        except InputError as error:
            sys.exit(f"error: job {number}: {error}")

    folder = [] if command == "solve" else ["hydra.sweep.dir=${output}"]
    sys.argv = [sys.argv[0], "--multirun", *folder, *overrides]
    hydra.main(f"pkg://{_PACKAGE}", command, version_base="1.3")(job)()


def dispatch(command: str, arguments: list[str]) -> None:
    """Run the command once, sweep it, or print its configuration."""
    overrides = [argument for argument in arguments if argument not in ("-m", "--multirun", "--cfg")]
    if "--cfg" in arguments:
        print(OmegaConf.to_yaml(configure(command, [o for o in overrides if o != "job"])), end="")
    elif len(overrides) < len(arguments):
        _sweep(command, overrides)
    else:
        _call(command, configure(command, overrides))
