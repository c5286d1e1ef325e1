"""Finding the channel among a file's variables, as one complex array if its parts allow."""

import math
import re
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unrolled.errors import InputError
from unrolled.files import parts, twins, variables
from unrolled.files.guesses import name_rank
from unrolled.files.options import FileOptions
from unrolled.files.tree import Doubt, Leaf, leaves, listing
from unrolled.files.twins import Form

_CELL = re.compile(r"\{[\d,]+\}")


@dataclass(frozen=True)
class Channel:
    """The array to solve, and what it was made of."""

    name: str
    leaf: Leaf
    selection: variables.Selection
    used: frozenset[str]  # the full names of the variables in it
    files: tuple[Path, Path]  # those of the first and of any second part
    joined: bool  # whether it was stored as two real arrays


def arrays_of(tree: dict[str, Any], path: Path) -> dict[str, Leaf]:
    """The variables of several numbers. A cell array of single numbers is one, as `H{:}`."""
    numeric = {name: leaf for name, leaf in leaves(tree) if leaf.numeric}
    single = {name: leaf for name, leaf in numeric.items() if leaf.size == 1 and _CELL.search(name)}
    return {name: leaf for name, leaf in numeric.items() if leaf.size > 1} | groups(tree, single, path)


def candidates(arrays: dict[str, Leaf]) -> dict[str, Leaf]:
    """The complex arrays, and the real ones that have a twin."""
    whole = any(leaf.kind == "complex" for leaf in arrays.values())
    # Beside a complex array, magnitudes and phases mostly describe it or its paths.
    firsts = [name for name, (_, form) in parts.twin_names(arrays).items() if not (whole and form.polar)]
    return {name: leaf for name, leaf in arrays.items() if leaf.kind == "complex" or name in firsts}


def _foremost(arrays: dict[str, Leaf]) -> dict[str, Leaf]:
    """Cells of single numbers mostly hold parameters, so they rival other arrays only by a likelier name."""
    best = min(arrays, key=lambda name: (name_rank(name), arrays[name].stacked), default="")
    return {name: leaf for name, leaf in arrays.items() if arrays[best].stacked or not leaf.stacked}


def groups(tree: dict[str, Any], arrays: dict[str, Leaf], path: Path) -> dict[str, Leaf]:
    """Values of `file.variable` that stack several of `arrays`: whole cell arrays, and `[h1,h2,h3]`."""
    alike = defaultdict[str, list[str]](list)
    for name in arrays:
        alike[_CELL.sub("{:}", name) if _CELL.search(name) else re.sub(r"\d+", "0", name)].append(name)
    found = {}
    for pattern, names in alike.items():
        names.sort(key=lambda name: (len(name), name))
        name = pattern if "{:}" in pattern else f"[{','.join(names)}]"
        with suppress(InputError):
            if len(names) > 1:
                found[name] = variables.stack(variables.select(tree, name, path))
    return found


def only_channel(tree: dict[str, Any], path: Path) -> str:
    """The one variable that can be the channel. Anything else is for the user to decide."""
    found, arrays = dict(leaves(tree)), arrays_of(tree, path)
    likely, numeric = _foremost(candidates(arrays)), {name: leaf for name, leaf in found.items() if leaf.numeric}
    arrays = _foremost({name: leaf for name, leaf in arrays.items() if "@" not in name}) or numeric
    faults = [f"{name!r} {leaf.fault}" for name, leaf in found.items() if leaf.kind == "unreadable"]
    if len(likely) == 1 or (len(arrays) == 1 and not faults):
        return next(iter(likely or arrays))
    stacks = groups(tree, likely or arrays, path)
    if not likely and len(found) == 2 and len(stacks) == 1 and "{:}" in min(stacks):  # a tuple of the two parts
        return min(stacks)
    together = "".join(f", or to all of {n!r} {list(stacks[n].shape)}" for n in sorted(stacks, key=name_rank)[:3])
    if any(len(leaf.shape) > leaf.stacked == 2 for leaf in stacks.values()):
        together += "; letters name a cell array's axes, as in 'file.variable=H{k,r}' for users by RRHs"
    if likely:
        raise InputError(
            f"{path} holds several possible channels; set file.variable to one of {listing(likely)}{together}; "
            "unrolled inspect prints whole commands"
        )
    if faults and not any(leaf.size > 1 for leaf in arrays.values()):
        raise InputError(f"{path} holds no array that can be read: {faults[0]}")
    raise InputError(
        f"{path} holds no complex channel, only {listing(found)}; if one is a real channel, set file.variable{together}"
        + "".join(f"; {fault}" for fault in faults[:1])
    )


def _with_twins(tree: dict[str, Any], selection: variables.Selection, how: str | None) -> tuple[Leaf, list[str]]:
    """`selection` as one array, each part joined with its twin if it has one, and the twins' names."""
    shapes = {leaf.shape for _, leaf in selection.parts if leaf.kind == "real"}
    found = {name: leaf for name, leaf in leaves(tree) if leaf.shape in shapes} if shapes else {}
    seconds, joined = parts.twin_names(found), list(selection.parts)
    names = [seconds[name][0] for name, _ in joined if name in seconds]
    for at, (name, leaf) in enumerate(selection.parts):
        if name in seconds:
            (other, form), source = seconds[name], repr(names[0]) + " and its like" * (len(names) > 1)
            joined[at] = name, parts.joined(leaf, found[other], parts.given_form(how, form), source)
    return variables.stack(replace(selection, parts=joined)), names


def find_channel(tree: dict[str, Any], name: str, path: Path, options: FileOptions, stack: ExitStack) -> Channel:
    """The array `name` with its second part, wherever that is."""
    selection, source = variables.select(tree, name, path), str(options.imag)
    names, second, other = [part for part, _ in selection.parts], None, path
    if options.imag is None:
        leaf, seconds = _with_twins(tree, selection, options.parts)
    else:
        leaf, (second, other) = variables.stack(selection), parts.second_part(tree, source, names[0], path, stack)
        if (leaf.shape, leaf.kind, second.kind) != (second.shape, "real", "real"):
            raise InputError(f"{name!r} and {source!r} are not real arrays of one shape; mend file.imag")
        seconds = [part for part, _ in variables.select(tree, source, path).parts] if other == path else []
    if second is None and leaf.kind == "real" and (beside := parts.twin_file(path)):
        with suppress(InputError):
            found = parts.in_file(beside, "", names[0], stack)
            if (found.shape, found.kind) == (leaf.shape, "real"):
                second, other, source = found, beside, str(beside)
                text = f"took the second part of {name!r} from {beside}, going by its name; set file.imag to confirm"
                leaf = replace(leaf, doubts=(*leaf.doubts, Doubt(text, "imag")))
    if second is not None:
        pairs = twins.pairs([names[0], seconds[0]] if seconds else [path.stem, other.stem])
        named = next((pair.form for pair in pairs if pair.first == 0), Form())
        leaf = parts.joined(leaf, second, parts.given_form(options.parts, named), repr(source))
    return Channel(name, leaf, selection, frozenset(names + seconds), (path, other), bool(seconds or second))


def reshaped(channel: Channel, shape: Any, layout: str | None) -> tuple[Leaf, str | None]:
    """The channel's array in `file.shape`, and the layout. Both may still count the axis of two joined parts."""
    leaf, sizes = channel.leaf, shape
    axis = layout.index("c") if channel.joined and layout and "c" in layout else None
    if shape is not None:
        array = leaf.whole()
        try:
            if channel.joined and (axis is not None or math.prod(shape) == 2 * leaf.size):
                sizes = list(shape)
                if sizes.pop(-1 if axis is None else axis) != 2:
                    raise ValueError(shape)
            leaf = Leaf.of(array.reshape(sizes), notes=leaf.notes, doubts=leaf.doubts, fault=leaf.fault)
        except (TypeError, ValueError, IndexError):
            raise InputError(
                f"{channel.name!r} has shape {list(leaf.shape)}, which file.shape={shape} does not fit; mend it"
            ) from None
    return leaf, layout.replace("c", "") if layout and axis is not None else layout
