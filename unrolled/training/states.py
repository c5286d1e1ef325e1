"""The stored state of a run, from which the same command goes on."""

import json
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unrolled.errors import InputError
from unrolled.network import checkpoint
from unrolled.network.module import UnrolledWMMSE
from unrolled.storage import atomic_path, check_version

FORMAT_VERSION = 3
"""Version 1 had a Lightning checkpoint for each of two phases. Version 2 has this layout, but names other presets."""
FILE_NAME, _SECOND_PHASE = "resume.ckpt", "resume_short.ckpt"


class State(NamedTuple):
    """How far a run is."""

    net: UnrolledWMMSE
    step: int = 0
    moments: dict[str, Any] | None = None  # Adam's


def store(folder: Path, state: State, config: dict[str, Any]) -> None:
    """Write the `state` of the run with the settings `config`, atomically."""
    values = {"state_dict": state.net.state_dict(), "global_step": state.step, "moments": state.moments}
    with atomic_path(folder / FILE_NAME) as draft:
        torch.save(values | {"unrolled": {"format_version": FORMAT_VERSION, "config": json.dumps(config)}}, draft)


def _read(path: Path) -> dict[str, Any]:
    """This runs no code from the file."""
    try:
        values = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, LookupError, ValueError, pickle.UnpicklingError):
        values = None
    if not isinstance(values, dict) or not {"unrolled", "state_dict", "global_step"} <= values.keys():
        raise InputError(f"{path} is truncated or not from unrolled train; delete it or set another output")
    version = check_version(path, "training state", values["unrolled"].get("format_version"), FORMAT_VERSION)
    return values | {"version": version}


def _migrated(folder: Path, first: dict[str, Any]) -> State:
    """Both phases' steps count, and Adam starts afresh. Each phase stored only the parameters that it trained."""
    phases = [first, *([_read(folder / _SECOND_PHASE)] if (folder / _SECOND_PHASE).exists() else [])]
    step = sum(phase["global_step"] for phase in phases)
    if (folder / checkpoint.FILE_NAME).exists():
        return State(UnrolledWMMSE.load(folder), step)
    tensors = checkpoint.migrated(folder, {name: x for phase in phases for name, x in phase["state_dict"].items()})
    return State(UnrolledWMMSE.of(tensors, {}, folder / FILE_NAME), step)


def stored(folder: Path, config: dict[str, Any]) -> State | None:
    """The state in `folder`, if there is one. That of a run with other settings is refused."""
    if not (folder / FILE_NAME).exists():
        return None
    values = _read(folder / FILE_NAME)
    before, present = json.loads(values["unrolled"]["config"]), values["version"] == FORMAT_VERSION
    # Earlier releases had other presets and shipped weights, so only the data of their runs must be the same.
    if changed := [name for name in (config if present else ("seed", "input")) if before.get(name) != config[name]]:
        raise InputError(f"{folder} holds a run with other {', '.join(changed)}; restore them or set another output")
    if values["version"] == 1:
        return _migrated(folder, values)
    return State(
        UnrolledWMMSE.of(values["state_dict"], config, folder / FILE_NAME), values["global_step"], values["moments"]
    )
