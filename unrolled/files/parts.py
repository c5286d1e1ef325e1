"""Joining the two real parts of a complex channel, from one file or two."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import twins, variables
from unrolled.files.containers import open_tree
from unrolled.files.tree import Doubt, Leaf, leaves, listing
from unrolled.files.twins import Form

_SAMPLE = 2**22


def sample(leaf: Leaf) -> np.ndarray:
    """The whole array, or of a large one the start of its longest axis."""
    if leaf.size <= _SAMPLE:
        return leaf.whole()
    longest = int(np.argmax(leaf.shape))
    return leaf.read((*[slice(None)] * longest, slice(max(1, leaf.shape[longest] * _SAMPLE // leaf.size))))


def given_form(parts: str | None, named: Form) -> Form:
    """The form that `file.parts` sets, or else the one that the names give."""
    if parts is None:
        return named
    return Form() if parts == "cartesian" else Form(True, named.decibels, parts)


def combine(first: np.ndarray, second: np.ndarray, form: Form) -> np.ndarray:
    """Complex numbers from their parts. What is not finite stays so, for the reader to name."""
    with np.errstate(all="ignore"):
        first, second = first.astype(float), second.astype(float)
        if not form.polar:
            return first + 1j * second
        if not form.decibels and (first < 0).any():
            raise InputError("a magnitude is negative; end its name in _db if it is in dB, or set file.parts=cartesian")
        angle = np.deg2rad(second) if form.angle == "degrees" else second
        return (10 ** (first / 20) if form.decibels else first) * np.exp(1j * angle)


def joined(first: Leaf, second: Leaf, form: Form, source: str) -> Leaf:
    """Two real arrays of one shape as a complex one. `source` says where the second is from."""
    doubts = first.doubts
    if form.polar and not form.angle:
        form = form._replace(angle="degrees" if (np.abs(sample(second)) > 2 * math.pi + 1e-3).any() else "radians")
        text = f"the phase has no unit, and by its range was read in {form.angle}; set file.parts=degrees or radians"
        doubts += (Doubt(text, "parts"),)
    return replace(
        first,
        kind="complex",
        read=lambda index: combine(first.read(index), second.read(index), form),
        notes=(*first.notes, f"{'phase' if form.polar else 'imaginary part'} from {source}"),
        doubts=doubts,
        fault=first.fault or second.fault,
    )


def twin_names(found: Mapping[str, Leaf]) -> dict[str, tuple[str, Form]]:
    """For each first part among the real arrays, the name of its second part and their form."""
    by_shape = defaultdict[tuple[int, ...], list[str]](list)
    for name, leaf in found.items():
        if leaf.kind == "real" and leaf.numeric:
            by_shape[leaf.shape].append(name)
    return {
        names[pair.first]: (names[pair.second], pair.form)
        for names in by_shape.values()
        if len(names) > 1
        for pair in twins.pairs(names)
    }


def twin_file(path: Path) -> Path | None:
    """The file beside `path` whose name makes it the second part, as `H_imag.npy` is of `H_real.npy`."""
    try:
        others = sorted(other for other in path.parent.iterdir() if other.suffix == path.suffix and other != path)
    except OSError:
        return None
    return next((o for o in others if [p[:2] for p in twins.pairs([path.stem, o.stem])] == [(0, 1)]), None)


def in_file(path: Path, variable: str, like: str, stack: ExitStack) -> Leaf:
    """The array `variable` of a second file; by default its only one, or the one named as `like` or as its twin."""
    tree = open_tree(path, stack)
    found = {name: leaf for name, leaf in leaves(tree) if leaf.numeric and leaf.size > 1}
    fitting = [name for name in found if len(found) == 1 or name == like or twins.pairs([like, name])]
    if not variable and len(fitting) != 1:
        raise InputError(f"{path} holds {listing(dict(leaves(tree)))}; name one, as in file.imag={path}:NAME")
    return variables.stack(variables.select(tree, variable or fitting[0], path))


def second_part(tree: dict[str, Any], imag: str, like: str, path: Path, stack: ExitStack) -> tuple[Leaf, Path]:
    """What `file.imag` names, and the file that holds it: a variable, `FILE` or `FILE:VARIABLE`."""
    try:
        return variables.stack(variables.select(tree, imag, path)), path
    except InputError:
        for name, variable in ((imag, ""), imag.rpartition(":")[::2]):
            for other in (Path(name), path.parent / name):
                if other.is_file():
                    return in_file(other, variable, like, stack), other
        raise InputError(
            f"file.imag={imag} is no file and no usable array of {path}; set it to a file, or to one of "
            f"{listing(dict(leaves(tree)))}"
        ) from None
