"""Finding the channel among a file's variables."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files.containers import Leaf

_LISTED = 12
_REAL_PART = re.compile(r"(?i)(real|(?<![a-z])re|(?<=[A-Z_])re?)(?=$|[_./])")
_IMAGINARY = {"real": "imag", "re": "im", "r": "i"}


def leaves(node: Any, name: str = "") -> Iterator[tuple[str, Leaf]]:
    """Every array with its name as MATLAB would write it: `s.field`, `c{2}`."""
    if isinstance(node, Leaf):
        yield name, node
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from leaves(child, f"{name}.{key}" if name else key)
    else:
        for index in np.ndindex(node.shape):
            yield from leaves(node[index], f"{name}{{{','.join(str(i + 1) for i in index)}}}")


def listing(found: dict[str, Leaf]) -> str:
    """Names with shapes, the largest arrays first."""
    names = sorted(found, key=lambda name: -np.prod(found[name].shape))
    shown = [f"{name!r} {found[name].kind} {list(found[name].shape)}" for name in names[:_LISTED]]
    return ", ".join(shown) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "") or "no arrays"


def _stacked(parts: list[Leaf], shape: tuple[int, ...], name: str) -> Leaf:
    if len({part.shape for part in parts}) != 1:
        shapes = ", ".join(str(list(part.shape)) for part in parts[:_LISTED])
        raise InputError(f"the cells of {name} have the shapes {shapes}; choose one, as in 'file.variable={name}{{1}}'")
    return Leaf.of(np.stack([part.whole() for part in parts]).reshape(*shape, *parts[0].shape))


def _descend(node: Any, rest: str, name: str) -> Leaf:
    """Follow `rest`. A KeyError means that it names nothing."""
    if isinstance(node, Leaf):
        if rest:
            raise KeyError(rest)
        return node
    if isinstance(node, dict):
        rest = rest.lstrip("./")
        keys = [key for key in node if re.match(re.escape(key) + r"($|[./{\[(])", rest)]
        key = max(keys, key=len, default=rest)
        return _descend(node[key], rest[len(key) :], name)
    match = re.match(r"([{\[(])([\d, ]+|:)[}\])]", rest)
    if match is None or match[2] == ":":
        tail = rest[match.end() if match else 0 :]
        return _stacked([_descend(cell, tail, name) for cell in node.flat], node.shape, name)
    # Braces and parentheses count from 1, as in MATLAB, and brackets from 0.
    index = [int(number) - (match[1] != "[") for number in re.findall(r"\d+", match[2])]
    if len(index) == 2 and node.ndim == 1 and 0 in index:
        index.remove(0)
    if len(index) != node.ndim or not all(0 <= i < size for i, size in zip(index, node.shape, strict=True)):
        raise KeyError(rest)
    return _descend(node[tuple(index)], rest[match.end() :], name)


def lookup(tree: dict[str, Any], name: str, path: Path) -> Leaf:
    """The numeric array `name`. A cell array without an index, or with `{:}`, is stacked along new leading axes."""
    try:
        leaf = _descend(tree, name, name)
    except KeyError:
        raise InputError(
            f"{path} has no array {name!r}; set file.variable to one of {listing(dict(leaves(tree)))}"
        ) from None
    if leaf.kind == "pickled":
        leaf.whole()
    if leaf.kind == "text" or 0 in leaf.shape:
        raise InputError(f"{name!r} in {path} is empty or holds no numbers; set file.variable to the channel")
    return leaf


def imaginary_twin(name: str, found: dict[str, Leaf]) -> str | None:
    """The variable that holds the imaginary part, if `name` reads as a real part: `H_re`, `Hr`, `real`."""
    for match in _REAL_PART.finditer(name):
        wanted = (name[: match.start()] + _IMAGINARY[match[1].lower()] + name[match.end() :]).lower()
        for other, leaf in found.items():
            if other.lower() == wanted and name in found and (leaf.shape, leaf.kind) == (found[name].shape, "real"):
                return other
    return None


def only_channel(tree: dict[str, Any], path: Path) -> str:
    """The one variable that can be the channel. Anything else is for the user to decide."""
    found = dict(leaves(tree))
    arrays = {name: leaf for name, leaf in found.items() if leaf.kind != "text"}
    candidates = {
        name: leaf
        for name, leaf in arrays.items()
        if (leaf.kind == "complex" and np.prod(leaf.shape) > 1) or (leaf.kind == "real" and imaginary_twin(name, found))
    }
    if len(candidates) == 1 or len(arrays) == 1:
        return next(iter(candidates or arrays))
    if candidates:
        raise InputError(f"{path} holds several possible channels; set file.variable to one of {listing(candidates)}")
    raise InputError(
        f"{path} holds no complex channel, only {listing(found)}; if one is a real channel, set file.variable"
    )
