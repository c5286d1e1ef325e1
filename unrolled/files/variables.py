"""What a value of `file.variable` names: one array, the cells of a cell array, or a list of variables."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import twins
from unrolled.files.tree import Index, Leaf, cell_name, cells, leaves, listing, squeezed

_INDEX = re.compile(r"([{\[(])([\w,: ]{1,80})[}\])]", re.ASCII)
_ITEM = re.compile(r"(?:[^\s,;{\[(]|[{\[(][\w,: ]{0,80}[}\])])+")
_MAX_LISTED = 1024
_MAX_AXES = 16


@dataclass(frozen=True)
class Selection:
    """Stored arrays by their full names, and how they are stacked."""

    parts: list[tuple[str, Leaf]]
    shape: tuple[int, ...] = ()  # of the new leading axes
    letters: str = ""  # their layout letters, `?` where the name gives none
    scopes: tuple[tuple[str, dict[str, Any]], ...] = ()  # the structs around all parts, with their names, outer first


def _together(selections: list[Selection], shape: tuple[int, ...], letters: str) -> Selection:
    if not selections or len({selection.shape for selection in selections}) > 1:
        raise ValueError("the cells are empty, or hold different numbers of cells")
    parts = [part for selection in selections for part in selection.parts]
    return Selection(parts, shape + selections[0].shape, letters + selections[0].letters)


def _chosen(node: np.ndarray, bracket: str, entries: list[str]) -> tuple[np.ndarray, str]:
    """The flat positions of the cells that an index picks, and a letter for each axis that it leaves."""
    places = np.arange(node.size).reshape(node.shape)
    if entries == [":"]:
        return squeezed(places), "?" * squeezed(places).ndim
    views = [places, squeezed(places), places.ravel("F")]
    views += [places.reshape(1, -1), places.reshape(-1, 1)] * (squeezed(places).ndim == 1)
    # Braces and parentheses count from 1, as in MATLAB, and brackets from 0.
    index = [int(entry) - (bracket != "[") if entry.isdigit() else slice(None) for entry in entries]
    free = [entry for entry in entries if not entry.isdigit()]
    for view in views if all(len(entry) == 1 for entry in free) else []:
        sizes = zip(index, view.shape, strict=False)
        if view.ndim == len(index) and all(isinstance(i, slice) or 0 <= i < size for i, size in sizes):
            return np.asarray(view[tuple(index)]), "".join(free).replace(":", "?")
    raise KeyError(entries)


def _in_struct(node: dict[str, Any], rest: str, name: str) -> Selection:
    if not rest and len(node) == 2 and (pair := twins.pairs(list(node))):
        rest = list(node)[pair[0].first]
    for text in (rest.removeprefix(".") if name else rest, rest.lstrip("./")):
        for key in sorted((key for key in node if key and text.startswith(key)), key=len, reverse=True):
            if text[len(key) :][:1] in ("", *"./{[("):
                found = _descend(node[key], text[len(key) :], f"{name}.{key}" if name else key)
                return replace(found, scopes=((name, node), *found.scopes))
    if name and (match := _INDEX.match(rest)) and match[2] in ("1", ":", "1,1"):  # a struct array of one
        return _in_struct(node, rest[match.end() :].lstrip("{[("), name)
    raise KeyError(rest)


def _descend(node: Any, rest: str, name: str) -> Selection:
    """Follow `rest` from the node called `name`. A KeyError means that it names nothing."""
    if isinstance(node, Leaf):
        if rest and node.kind != "unreadable":
            raise KeyError(rest)
        return Selection([(name, node)])
    if isinstance(node, dict):
        return _in_struct(node, rest, name)
    match = _INDEX.match(rest)
    places, letters = _chosen(node, *((match[1], match[2].replace(",", " ").split()) if match else ("{", [":"])))
    rest, shape = rest[match.end() if match else 0 :], squeezed(node).shape
    found = [_descend(node.flat[at], rest, cell_name(name, np.unravel_index(at, shape))) for at in places.flat]
    return _together(found, places.shape, letters) if letters else found[0]


def _listed(tree: dict[str, Any], name: str) -> Selection:
    """`[h1,h2,h3]`, stacked as users."""
    items = _ITEM.findall(name[1:-1])
    if name[:1] + name[-1:] != "[]" or not 0 < len(items) <= _MAX_LISTED:
        raise KeyError(name)
    found = [_descend(tree, item.strip("'\""), "") for item in items]
    shared = [scope for scope in found[0].scopes if all(scope[0] in dict(other.scopes) for other in found)]
    return replace(_together(found, (len(found),), "k"), scopes=tuple(shared))


def select(tree: dict[str, Any], name: str, path: Path) -> Selection:
    """The numeric arrays that `name` stands for."""
    try:
        try:
            selection = _descend(tree, name, "")
        except KeyError:
            selection = _listed(tree, name)
    except (KeyError, RecursionError):
        raise InputError(
            f"{path} has no array {name!r}; set file.variable to one of {listing(dict(leaves(tree)))}"
        ) from None
    except ValueError as error:
        raise InputError(f"{name!r} cannot be stacked: {error}; set file.variable to one cell") from None
    for part, leaf in selection.parts:
        if leaf.kind == "unreadable":
            raise InputError(f"{part!r} in {path} {leaf.fault}")
        if not leaf.numeric:
            raise InputError(f"{part!r} in {path} is empty or holds no numbers; set file.variable to the channel")
    return selection


def stack(selection: Selection) -> Leaf:
    """The parts of `selection` as one array."""
    parts = [leaf for _, leaf in selection.parts]
    first, lead = parts[0], len(selection.shape)
    if not lead:
        return first
    if len({part.shape for part in parts}) > 1 or lead + len(first.shape) > _MAX_AXES:
        name = selection.parts[0][0]
        raise InputError(
            f"the arrays to stack differ in shape or have too many axes: {listing(dict(selection.parts))}; "
            f"choose one, as in 'file.variable={name}', pad users who have fewer antennas with rows of zeros, "
            "or save RRHs of unequal size side by side and list their antennas in system.antennas"
        )
    grid = cells(parts, selection.shape)

    def read(index: Index) -> np.ndarray:
        chosen = grid[index[:lead]]
        arrays = np.stack([part.read(index[lead:]) for part in chosen.flat])
        return arrays.reshape(*chosen.shape, *arrays.shape[1:])

    return Leaf(
        selection.shape + first.shape,
        "complex" if any(part.kind == "complex" for part in parts) else "real",
        read,
        first.matlab,
        selection.letters + (first.axes or "?" * len(first.shape)),
        lead,
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
        next((part.fault for part in parts if part.fault), ""),
    )
