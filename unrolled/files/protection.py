"""Refusing an output that could not be written or would cost someone a file, before any work is done for it."""

import os
import re
import tempfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from unrolled.errors import InputError
from unrolled.files.containers import open_tree
from unrolled.files.marks import marked_kind
from unrolled.files.tree import Leaf, leaves, listing
from unrolled.files.writing import SUFFIXES, target_of

_NO_NUMBERS = re.compile(rb"[\s!-/:-~]*")
_TEXT_BYTES = 2**16


class Kind(NamedTuple):
    """A kind of file that may be replaced."""

    needed: Mapping[str, int]  # the arrays that it holds, with their least number of axes if it bears no mark
    allowed: Collection[str]  # all that it may hold


def _check_folder(path: Path, target: Path) -> None:
    folder = next(parent for parent in target.parents if os.path.lexists(parent))
    try:
        # The name is as long as that of the draft that is written first.
        tempfile.NamedTemporaryFile(dir=folder, prefix=f".{target.stem}.", suffix=f".partial{target.suffix}").close()
    except OSError as error:
        raise InputError(f"{path} cannot be written in {folder} ({error.strerror}); set another output") from None


def _loss(target: Path, replaceable: Iterable[Kind]) -> str | None:
    """What replacing the file would lose, unless it is wholly of a `replaceable` kind."""
    if target.is_file() and target.stat().st_size < _TEXT_BYTES and _NO_NUMBERS.fullmatch(target.read_bytes()):
        return None
    with ExitStack() as stack:
        try:
            tree = open_tree(target, stack)
        except (InputError, OSError):
            return "data that cannot be read here"
        plain = {name for name, node in tree.items() if isinstance(node, Leaf) and node.kind != "unreadable"}
        for kind in replaceable:
            if plain >= kind.needed.keys() and (
                marked_kind(tree) or all(len(tree[name].shape) >= axes for name, axes in kind.needed.items())
            ):
                tree = {name: node for name, node in tree.items() if name not in plain or name not in kind.allowed}
                break
        return listing(dict(leaves(tree))) if tree else None


def check_output(
    path: Path, replaceable: Iterable[Kind], *, inputs: Iterable[Path] = (), overwrite: bool = False
) -> None:
    """Refuse `path` if it is one of `inputs`, cannot be written, or without `overwrite` holds other arrays."""
    target = target_of(path)
    if path.suffix.lower() not in SUFFIXES or os.path.isdir(target):
        raise InputError(f"{path} is no file name that ends in .npz, .mat or .h5; set output to one")
    exists = os.path.exists(target)
    if exists and any(os.path.exists(source) and target.samefile(source) for source in inputs):
        raise InputError(f"{path} is the input and would be lost; set another output")
    _check_folder(path, target)
    if exists and not overwrite and (loss := _loss(target, replaceable)):
        raise InputError(
            f"{path} holds {loss}, which would be lost; set another output, or overwrite=true (in Python, True)"
        )
