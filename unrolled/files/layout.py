"""From `file.layout` to a letter for each stored axis."""

import itertools
import re
from functools import reduce
from typing import Any

from unrolled.errors import InputError
from unrolled.files import guesses
from unrolled.files.guesses import Sizes
from unrolled.files.tree import Doubt, Leaf

LETTERS = {
    "b": "instances",
    "k": "users",
    "a": "antennas of a user",
    "r": "RRHs",
    "m": "antennas",
    "p": "a further axis of antennas",
    "s": "subcarriers",
    "c": "real and imaginary part",
}
NAMED = {
    # `t` is an OFDM symbol or a time sample, which counts as a further instance.
    "sionna": ("bkarmts", "karmts"),
    "sionna_uplink": ("brmkats", "rmkats"),
    "deepmimo": ("kams", "rkams", "kamst", "rkamst"),
}
_VALID = re.compile(f"(?!.*c.*c|.*m.*m.*m)[{''.join(LETTERS)}]*")
"""Axes of one letter merge. But there are only two parts, and a second `m` makes covariances."""
Axes = tuple[str, list[Doubt]]
"""A letter for each stored axis, with `_` for one of length 1, and the doubts about them."""


def _named_readings(layout: str, leaf: Leaf, known: Sizes) -> list[str]:
    """The ways in which a tool's array can have this shape, the likeliest first."""
    rank, orders = len(leaf.shape), NAMED[layout]
    # Two parts side by side come from `view_as_real`, and one after the other from Sionna RT's tuple.
    split = [f"{order}c" for order in orders] + [f"c{order}" for order in orders] if leaf.kind == "real" else []
    whole = [order for order in (*split, *orders) if len(order) == rank]
    cut = [order[:rank] for order in orders if leaf.matlab and max(map(order.index, "km")) < rank < len(order)]
    size = {o: guesses.sizes_of(o, leaf.shape) for o in whole + cut}
    readings = [order for order in size if size[order]["c"] == 1 + ("c" in order)]
    readings = [order for order in readings if list(guesses.fits(size[order], known))] or readings
    # Cells hold base stations and users, never antennas.
    return sorted(readings, key=lambda o: ("a" in o[: leaf.stacked], size[o]["a"] > size[o]["m"], size[o]["a"] > 1))


def ranked(
    leaf: Leaf, known: Sizes, stated: Sizes, name: str = "", only: str | None = None, *, square: bool = False
) -> list[tuple[float, dict[str, Any]]]:
    """The keys of each reading that gives the known sizes, after its unlikeliness, and the likeliest first.

    `name` may tell the tool, `only` is the user's own layout, and `square` asks for covariances.
    """
    orders = [axes_of(only, leaf, name, known)[0]] if only else guesses.orders(leaf, known, covariance=square)
    options = [(order, order.replace("_", "") or "m", 0.0) for order in orders]
    for tool in () if square or only else NAMED:
        for order in (order for order in _named_readings(tool, leaf, known)[:1] if "a" in order):
            # Few other arrays have so many axes, or one of length 1 for a user's antennas.
            single = order.strip("c") in NAMED[tool] and leaf.shape[order.index("a")] == 1
            options.append((order, tool, -3 if len(order) > 5 or tool in name.lower() else -1.5 if single else 0.5))
    found = [
        (guesses.unlikeliness(order, keys, leaf, known, stated) + more, keys if only else {"layout": layout, **keys})
        for order, layout, more in options
        for keys in guesses.fits(guesses.sizes_of(order, leaf.shape), known)
    ]
    return sorted(found, key=lambda reading: reading[0])


def _remedy(leaf: Leaf) -> str:
    likely, squares = ([keys["layout"] for _, keys in ranked(leaf, {}, {}, square=c)[:6]] for c in (False, True))
    return (
        f"set file.layout to a letter per axis ({', '.join(f'{letter} {axis}' for letter, axis in LETTERS.items())}), "
        f"such as {', '.join(likely or NAMED)}" + f", or for covariances {', '.join(squares)}" * bool(squares)
    )


def _by_name(layout: str, leaf: Leaf, described: str, known: Sizes) -> Axes:
    readings = _named_readings(layout, leaf, known)
    if not readings:
        counts = " or ".join(map(str, sorted({len(order) for order in NAMED[layout]})))
        raise InputError(f"{described}, but {layout} arrays have {counts} axes; {_remedy(leaf)}")
    best, doubts, size = readings[0], [], guesses.sizes_of(readings[0], leaf.shape)
    if best.startswith("c"):
        text = "its first axis was read as real and imaginary part, as in Sionna RT's tuple; set file.parts=cartesian"
        doubts.append(Doubt(f"{described} and is real, so {text} to confirm", "parts"))
    if best.strip("c") not in NAMED[layout] and len(readings) > 1 and leaf.stacked < 2:
        text = f"was read as {best} with trailing axes dropped; set file.shape to all its sizes"
        doubts.append(Doubt(f"{described} and {text} to confirm", "shape"))
    read = f"{described} and was read with " + ", ".join(f"{letter.upper()}={size[letter]}" for letter in "karm")
    rival = next((o for o in readings if {o.strip("c"), best.strip("c")} == {"rkams", "kamst"}), None)
    if rival and leaf.stacked < 2 and leaf.shape[rival.index("a")] <= leaf.shape[rival.index("m")]:
        text = "it can start with base stations or end with time samples; set system.rrhs and system.antennas"
        doubts.append(Doubt(f"{read}, but {text} to choose"))
    if layout == "sionna" and size["a"] > size["m"] and "a" not in known:
        text = "set file.layout=sionna_uplink if the RRHs receive, or else system.user_antennas to confirm"
        doubts.append(Doubt(f"{read}, which looks like an uplink; {text}"))
    return best, doubts


def _fitted(letters: str, shape: tuple[int, ...], real: bool) -> str | None:
    """`letters` spread over `shape`, if they fit it in exactly one way."""
    if real and "c" not in letters and shape[-1:] == (2,) and sum(size > 1 for size in shape) == len(letters) + 1:
        letters += "c"
    if len(letters) >= len(shape):
        return letters[: len(shape)]  # MATLAB drops trailing axes of length 1
    ones = [axis for axis, size in enumerate(shape) if size == 1]
    readings = {}
    for unnamed in itertools.combinations(ones, len(shape) - len(letters)):
        supply = iter(letters)
        reading = "".join("_" if axis in unnamed else next(supply) for axis in range(len(shape)))
        readings[tuple(letter for letter, size in zip(reading, shape, strict=True) if size > 1)] = reading
        if len(readings) > 1:
            return None
    return next(iter(readings.values()), None)


def _long_letters(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(letter for letter, size in zip(letters, shape, strict=True) if size > 1)


def _around_known(letters: str, leaf: Leaf, described: str) -> Axes | None:
    """`letters` on the axes that neither a header nor the variable's name accounts for."""
    known, real = leaf.axes or "?" * len(leaf.shape), leaf.kind == "real"
    rest = reduce(lambda left, letter: left.replace(letter, "", 1), known, letters)
    free = tuple(size for size, letter in zip(leaf.shape, known, strict=True) if letter == "?")
    as_typed = _fitted(letters, leaf.shape, real)
    named = set(_long_letters(known, leaf.shape)) - {"?"}
    if as_typed and not leaf.stacked and len(rest) > len(free) and named - set(letters):
        return as_typed, []  # the layout gives a column another meaning than its title does
    supply = _fitted(rest, free, real)
    if supply is None:
        return None
    filling = iter(supply)
    found = "".join(next(filling) if letter == "?" else letter for letter in known)
    ours = _long_letters(found, leaf.shape)
    # Cells and lists never hold antennas, so `mk` for `[h1,h2]` is no other reading.
    rival = as_typed and named <= set(letters) and "m" not in as_typed[: leaf.stacked]
    if as_typed and rival and _long_letters(as_typed, leaf.shape) != ours:
        source = "file.variable names" if leaf.stacked else "the header names"
        return found, [Doubt(f"{described} and was read as {ours}, as {source} its axes; set file.layout={ours}")]
    return found, []


def axes_of(layout: str | None, leaf: Leaf, name: str, known: Sizes) -> Axes:
    """What each axis of the array `name` is. The user's `known` sizes choose among a tool's orders."""
    described, given = f"{name!r} has shape {list(leaf.shape)}", leaf.axes.replace("?", "")
    if not _VALID.fullmatch(given):
        raise InputError(f"{name!r} has unknown or repeated letters; index cells by number, : or {', '.join(LETTERS)}")
    unknown = _long_letters(leaf.axes, leaf.shape).count("?") if given else None
    if layout is None:
        if unknown not in (0, 1) or (unknown and ("m" in given or "k" not in given)):
            raise InputError(f"{described} and its axis order is not stored; {_remedy(leaf)}")
    elif layout in NAMED:
        return _by_name(layout, leaf, described, known)
    elif not layout or not _VALID.fullmatch(layout):
        raise InputError(f"file.layout={layout} has unknown or repeated letters; {_remedy(leaf)}")
    axes = _around_known(layout or "m" * (unknown or 0), leaf, described)
    if axes is None:
        raise InputError(f"{described}, which file.layout={layout} does not fit in exactly one way; {_remedy(leaf)}")
    return axes
