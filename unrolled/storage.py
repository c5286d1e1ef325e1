"""Atomic writes, format versions and caches, for everything that the package stores."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from unrolled.errors import InputError

_CACHE_FORMAT = 1


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix beside `path`; it replaces `path` when the block ends without error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def check_version(path: str | Path, kind: str, found: object, newest: int) -> int:
    """Return the format version `found` in a stored `kind` of file, if this release can read it."""
    try:
        version = int(str(found))
    except ValueError:
        version = 0
    if version < 1:
        raise InputError(f"{path} has no valid {kind} format version; write it again with unrolled")
    if version > newest:
        raise InputError(f"{path} has {kind} format {version} and this release reads up to {newest}; upgrade unrolled")
    return version


def cache_folder() -> Path:
    """Where results that can be made again are kept: `$UNROLLED_CACHE`, else the user's cache folder."""
    if chosen := os.environ.get("UNROLLED_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "unrolled"


def digest(*parts: Any) -> str:
    """A short hash of arrays and of values that JSON can hold."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            hasher.update(json.dumps(part, sort_keys=True).encode())
    return hasher.hexdigest()[:20]


def cached_arrays(folder: Path, settings: Any, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays stored in `folder` under `settings`; if they are missing or damaged, compute and store them."""
    path = folder / f"{digest(_CACHE_FORMAT, settings)}.npz"
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as file:
        return dict(np.load(file, allow_pickle=False))
    arrays: dict[str, Any] = compute()
    try:
        with atomic_path(path) as draft:
            np.savez(draft, **arrays)
    except OSError as error:
        key = "UNROLLED_CACHE" if folder.is_relative_to(cache_folder()) else "output"
        raise InputError(
            f"results cannot be stored in {folder} ({error.strerror or error}); "
            f"set {key} to a folder that can be written and has free space"
        ) from None
    return arrays
