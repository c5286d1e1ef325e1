"""Weights on disk: safetensors, with the format version and the training configuration as metadata."""

import json
from dataclasses import fields, replace
from importlib.resources import files
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from unrolled.errors import InputError
from unrolled.network.eager import Network
from unrolled.network.weights import Weights, untrained_weights
from unrolled.storage import atomic_path, check_version

FORMAT_VERSION = 2
"""Version 2 adds `short` and `adviser`."""
FILE_NAME = "network.safetensors"
_KIND = "unrolled.network"


def save_network(path: Path, network: Network) -> None:
    """Write a checkpoint atomically."""
    tensors = {field.name: getattr(network.weights, field.name).cpu().contiguous() for field in fields(Weights)}
    metadata = {"format": _KIND, "format_version": str(FORMAT_VERSION), "config": json.dumps(network.config)}
    with atomic_path(path) as draft:
        save_file(tensors, draft, metadata)
        draft.chmod(0o644)


def load_network(path: str | Path | None = None) -> Network:
    """Read a checkpoint, or the one in a training folder; with no path, the shipped one."""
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

    depth = (*tensors.get("layers", torch.empty(0)).shape, 0)[0]
    expected = untrained_weights(min(max(depth, 1), 1000))
    if version == 1:
        # An untrained adviser gives no advice, and without a short stack every effort uses the deep one.
        tensors |= {"short": expected.short[:0], "adviser": expected.adviser}
    if "short" in tensors and not tensors["short"].numel():
        expected = replace(expected, short=expected.short[:0])
    for field in fields(Weights):
        found = tensors.get(field.name)
        if found is None or found.shape != getattr(expected, field.name).shape or not found.isfinite().all():
            raise InputError(f"{path} has missing, misshapen or non-finite {field.name}; copy or train it again")
    return Network(Weights(*(tensors[field.name].float() for field in fields(Weights))), config)
