"""Refusing an output that could not be written or would cost someone a file, before any work is done for it."""

import os
import re
import tempfile
from collections.abc import Collection, Iterable, Mapping, Sequence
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
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_PLOT_BYTES = 2**26
PLOT_MARK = "unrolled solve: the plot of a design"
"""Stands in the metadata of a plot, which may then be replaced."""


class Kind(NamedTuple):
    """A kind of file that may be replaced."""

    needed: Mapping[str, int]  # the arrays that it holds, with their least number of axes if it bears no mark
    allowed: Collection[str]  # all that it may hold


def _check_place(key: str, path: Path, suffixes: Sequence[str], inputs: Iterable[Path]) -> Path:
    """The file that the output `key` replaces, if it has one of `suffixes`, is none of `inputs` and can be written."""
    target = target_of(path)
    if path.suffix.lower() not in suffixes or os.path.isdir(target):
        usual = f"{suffixes[0]}, {suffixes[1]} or {suffixes[2]}"
        raise InputError(f"{path} is no file name that ends in {usual}; set {key} to one")
    if os.path.exists(target) and any(os.path.exists(source) and target.samefile(source) for source in inputs):
        raise InputError(f"{path} is the input and would be lost; set another {key}")
    folder = next(parent for parent in target.parents if os.path.lexists(parent))
    try:
        # The name is as long as that of the draft that is written first.
        tempfile.NamedTemporaryFile(dir=folder, prefix=f".{target.stem}.", suffix=f".partial{target.suffix}").close()
    except OSError as error:
        raise InputError(f"{path} cannot be written in {folder} ({error.strerror}); set another {key}") from None
    return target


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
    target = _check_place("output", path, SUFFIXES, inputs)
    if os.path.exists(target) and not overwrite and (loss := _loss(target, replaceable)):
        raise InputError(
            f"{path} holds {loss}, which would be lost; set another output, or overwrite=true (in Python, True)"
        )


def check_plot(path: Path, *, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
    """Refuse `path` if it is one of `inputs`, cannot be written, or without `overwrite` is no earlier plot of ours."""
    target = _check_place("plot", path, _PLOT_SUFFIXES, inputs)
    if overwrite or not os.path.exists(target):
        return
    size = target.stat().st_size if target.is_file() else _PLOT_BYTES
    if size >= _PLOT_BYTES or (size and PLOT_MARK.encode() not in target.read_bytes()):
        raise InputError(f"{path} is no plot that solve drew, and would be lost; set another plot, or overwrite=true")
