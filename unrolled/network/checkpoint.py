"""Parameters on disk: safetensors, with the format version and the training configuration as metadata."""

import json
import math
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from unrolled.errors import InputError
from unrolled.storage import atomic_path, check_version

FORMAT_VERSION = 3
"""Version 3 is a `state_dict`. Before it, each layer was one row, and version 2 added a second stack and the scores."""
FILE_NAME = "network.safetensors"
_KIND = "unrolled.network"
_FLAT_LAYER = {"user": (8, 12, 2), "rrh": (16, 20, 16), "stream": (8, 12, 2)}
"""The inputs, hidden units and outputs of the perceptrons in such a row."""


def write(path: Path, tensors: Mapping[str, Tensor], config: dict[str, Any]) -> None:
    """Write a checkpoint atomically."""
    if bad := next((name for name, values in tensors.items() if not values.isfinite().all()), None):
        raise InputError(f"{bad} holds NaN or infinity, so {path} was not written; train with a lower learning rate")
    metadata = {"format": _KIND, "format_version": str(FORMAT_VERSION), "config": json.dumps(config)}
    with atomic_path(path) as draft:
        draft.write_bytes(save({name: x.detach().cpu().float().clone() for name, x in tensors.items()}, metadata))


def read(path: str | Path | None) -> tuple[dict[str, Tensor], dict[str, Any], Path]:
    """Read the tensors, configuration and path of a checkpoint or a training folder, by default the shipped one."""
    path = Path(str(files("unrolled.checkpoints"))) if path is None else Path(path)
    remedy = "set model to a checkpoint, a training folder or an export folder"
    if path.is_dir():
        path = path / FILE_NAME
    if not path.is_file():
        raise InputError(f"{path} does not exist; {remedy}")
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if metadata.get("format") != _KIND:
                raise InputError(f"{path} holds no unrolled network; {remedy}")
            version = check_version(path, "checkpoint", metadata.get("format_version"), FORMAT_VERSION)
            tensors = {name: file.get_tensor(name) for name in names}
        config = json.loads(metadata.get("config", "{}"))
    except (SafetensorError, OSError, json.JSONDecodeError):
        raise InputError(f"{path} is truncated or no safetensors checkpoint; {remedy}") from None
    return tensors if version == FORMAT_VERSION else migrated(path, tensors), config, path


def depth_of(tensors: Mapping[str, Tensor]) -> int:
    """Count the layers of a `state_dict`."""
    return len({name.split(".")[1] for name in tensors if name.startswith("layers.")})


def checked(path: Path, tensors: Mapping[str, Tensor], untrained: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return `tensors` if they fit the `untrained` network's `state_dict`. An empty one takes the untrained values."""
    found = {}
    for name, like in untrained.items():
        values = tensors.get(name)
        values = like if values is not None and values.shape == (0,) else values
        if values is None or values.shape != like.shape or not values.isfinite().all():
            raise InputError(f"{path} has missing, misshapen or non-finite {name}; copy or train it again")
        found[name] = values
    return found


def _unflattened(prefix: str, row: Tensor, inputs: int, hidden: int, outputs: int) -> dict[str, Tensor]:
    """Split one flat `row` of an old checkpoint into a perceptron's four tensors. An empty row gives empty ones."""
    shapes = {"hidden.weight": (hidden, inputs), "hidden.bias": (hidden,)}
    shapes |= {"output.weight": (outputs, hidden), "output.bias": (outputs,)}
    parts = row.split([math.prod(shape) for shape in shapes.values()]) if len(row) else [row] * 4
    return {f"{prefix}.{n}": x.reshape(s) if len(row) else x for (n, s), x in zip(shapes.items(), parts, strict=True)}


def _with_zeros(values: Tensor, at: int, count: int) -> Tensor:
    """Insert `count` zeros at `at` along the last axis, so that inputs which were added later change nothing."""
    return torch.cat([values[..., :at], values.new_zeros(*values.shape[:-1], count), values[..., at:]], -1)


def migrated(path: Path, old: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Convert version 1 or 2 to a `state_dict`, with the layers that `instant` used and four of the later deep ones."""
    try:
        deep, short, nothing = old["layers"], old.get("short", torch.empty(0)), torch.empty(0)
        if not short.numel():
            short = deep[[0, 1, -2, -1]] if len(deep) > 4 else deep[: math.ceil(0.4 * len(deep))]
        found = {"scheduler.scalars": old["start"], "scheduler.biases": _with_zeros(old["recipes"], 39, 1)}
        found |= _unflattened("scheduler.shares", nothing, 0, 0, 0)
        found |= _unflattened("scheduler.scores", old.get("adviser", nothing), 21, 12, 2)
        if "adviser" in old:
            name = "scheduler.scores.hidden.weight"
            found[name] = _with_zeros(_with_zeros(found[name], 21, 2), 12, 1)
        sizes = [(i + 1) * h + (h + 1) * o for i, h, o in _FLAT_LAYER.values()]
        for number, row in enumerate(torch.cat([short, deep[math.ceil(0.4 * len(deep)) :][:4]])):
            for (part, shape), values, more in zip(_FLAT_LAYER.items(), row.split(sizes), (4, 2, 0), strict=True):
                name = f"layers.{number}.step_sizes.{part}"
                found |= _unflattened(name, values, *shape)
                found[f"{name}.hidden.weight"] = _with_zeros(found[f"{name}.hidden.weight"], shape[0], more)
    except (KeyError, RuntimeError, IndexError, TypeError):
        raise InputError(f"{path} has missing or misshapen weights; copy or train it again") from None
    return found
