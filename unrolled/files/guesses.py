"""Which array is likely to be the channel, and in what order its axes lie. No guess is applied unasked."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from unrolled.files.system_options import PAPER_SIZES, listed_antennas
from unrolled.files.tree import Leaf
from unrolled.system.checks import SIZE_LIMITS

Sizes = Mapping[str, int]
"""Counts by layout letter."""
SIZE_KEYS = {"k": "users", "a": "user_antennas", "r": "rrhs", "m": "antennas", "s": "subcarriers"}
_USUAL = ("bskarm", "amkrsb", "kamrsb", "bkarms", "mraksb", "bksrma", "brkams", "karmsb", "sbkam", "bsrmka", "rkamsb")
"""People mostly keep one of these orders, with some of its axes left out."""
_CHANNEL = re.compile(r"(^|[.\[_])(H(?!yb|BF)|h(?![a-z]{2}))|(?i:chan|csi|cfr)")
_OTHER = re.compile(r"(^|[.\[])(?i:[fvwuxy](rf|bb|opt|zf|mmse)?([^a-z.][^.]*)?$)|(?i:precod|beam|combin|codeb|pilot)")


def name_rank(name: str) -> int:
    """-1 for a name like a channel's, 1 for one like a precoder's or a signal's, and 0 for neither or both."""
    return bool(_OTHER.search(name)) - bool(_CHANNEL.search(name))


def known_sizes(system: Mapping[str, Any]) -> dict[str, int]:
    """The sizes among `system.*` keys. RRHs whose antennas are listed are stored as one. Others judge bad values."""
    sizes = {**system, "rrhs": 1, "antennas": sum(listed)} if (listed := listed_antennas(system)) else system
    return {letter: n for letter, key in SIZE_KEYS.items() if isinstance(n := sizes.get(key), int) and n > 0}


def sizes_of(letters: str, shape: Iterable[int]) -> dict[str, int]:
    """For each letter, the product of its axes' lengths. A second `m` counts as `n`, and `p` as `m`."""
    size = dict.fromkeys("btskarpmnc_", 1)
    for letter, length in zip(re.sub("(m.*)m", r"\1n", letters).replace("p", "m"), shape, strict=False):
        size[letter] *= length
    return size


def fits(size: Sizes, known: Sizes) -> Iterator[dict[str, int]]:
    """Each set of keys that turns axes of these lengths into the `known` sizes."""
    split = known.get("r", size["m"] // known.get("m", size["m"])) if size["r"] == 1 else 1
    found = {"r": size["r"] * split, "m": size["m"] // max(split, 1), "s": size["s"]}
    if not split or size["m"] % split or any(known.get(letter, count) != count for letter, count in found.items()):
        return
    # Rows beyond the known users are either those users' antennas, or the users of further instances.
    rows = size["k"] * size["a"]
    shared = rows // known["k"] if "k" in known and rows % known["k"] == 0 else 1
    for each in {known.get("a", size["a"]), known.get("a", shared)}:
        users = known.get("k", rows // each if rows <= SIZE_LIMITS["users"] else PAPER_SIZES["users"])
        if rows % each == 0 and size["a"] in (1, each) and users * each <= rows:
            keys = {"rrhs": split} if split > 1 else {}
            keys |= {"users_per_instance": users} if users * each < rows else {}
            yield keys | ({"user_antennas": each} if each > size["a"] else {})


def unlikeliness(letters: str, keys: Mapping[str, int], leaf: Leaf, known: Sizes, stated: Sizes) -> float:
    """Of a letter for each axis, with `keys` that give the `known` sizes. Those `stated` in the file should hold."""
    size, longest = sizes_of(letters, leaf.shape), max(leaf.shape, default=0)
    rows, each, dealt = size["k"] * size["a"], keys.get("user_antennas", 1), "users_per_instance" in keys
    long = "".join(c for c, n in zip(letters, leaf.shape, strict=True) if n > 1 and c != "c")
    order = list(dict.fromkeys(long.replace("t", "b").replace("p", "m")))
    usual = (at for at, whole in enumerate(_USUAL) if [c for c in whole if c in order] == order)
    cells = {c for c in letters[: leaf.stacked] if c in long}
    guessed_rows = "k" not in known or (each > 1 and "m" not in known)
    faults = [
        (100.0, any(size[c] > SIZE_LIMITS[SIZE_KEYS[c]] for c in "rms")),
        (0.03 * next(usual, 40), True),
        *((1.0 if c in "kr" else 2.0, c == "p" or c in long[:at]) for at, c in enumerate(long) if c != "m"),
        (0.6, bool(re.search(r"([kbr])(?!\1).+\1|m.+p", long))),  # merged axes mostly are neighbours
        (4.0, "rrhs" in keys and ("r" not in known or keys["rrhs"] == size["m"])),
        (4.0, dealt and rows <= 256),
        (1.0, dealt and "k" in known and size["a"] > known.get("a", 1)),
        (1.5, each > 1),
        (3.0, each > min(size["r"] * size["m"], 32) and "a" not in known),
        (3.0, size["m"] == 1 and "m" not in known),
        (2.0, rows == 1 and "k" not in known),
        (0.9, size["a"] > 1 and "a" not in known),
        (2.5, size["a"] > max(1, min(8, size["m"] // 2)) and "a" not in known),
        (2.0, bool(cells & {"a", "m"})),
        (0.3, bool(cells) and "k" not in cells),
        (1.0, size["r"] * size["m"] < rows <= SIZE_LIMITS["users"] and letters.count("m") == 1 and guessed_rows),
        (1.2, size["k"] > 64 or size["r"] > 16 or size["m"] > 256),
        (0.2, size["r"] > 1),
        (0.5, size["r"] > size["k"] // each),
        (0.3, 1 < size["m"] < 8 <= longest),
        (0.5, size["m"] < max(size["k"] // each, size["r"])),
        (0.5, size["b"] == 2 or (size["b"] > 1 and letters.count("m") == 2)),
        (0.2, 1 < size["b"] < min(10, longest)),
        (0.8 if size["s"] % 50 == 0 else 0.3, size["s"] > 1),
        (1.0, 1 < size["s"] < 8),
        # Drops come in round numbers, and large arrays in powers of two.
        (2.5, any(size[c] % 50 == 0 and size[c] <= SIZE_LIMITS[SIZE_KEYS[c]] for c in "km" if c not in known)),
        (1.0, leaf.kind == "real" and "c" not in letters),
        (0.3, "c" in letters[:-1]),
        *((1.5, size[letter] != count) for letter, count in stated.items()),
    ]
    return round(sum(weight for weight, found in faults if found), 6)


def orders(leaf: Leaf, known: Sizes, *, covariance: bool) -> Iterator[str]:
    """A letter for each axis, and `_` for one of length 1. Covariances have `m` on the first or last two."""
    long = [size for size in leaf.shape if size > 1]
    pool = "kbr" if covariance else "mkbrsa" + "c" * (leaf.kind == "real" and len(long) > 2)
    for first, last in [("mm", ""), ("", "mm")] * (len(long) > 1) if covariance else [("", "")]:
        starts = [first] if len(long) < 8 else []  # more axes have too many orders to try
        for length in long[len(first) : len(long) - len(last)]:
            # Axes merge only to make up a known size, or as the instances that known sizes leave.
            again = [c for c in "krm" if known.get(c, 1) % length == 0] + ["b"] * bool(known)
            starts = [
                s + (c.replace("m", "p") if c in s else c) for s in starts for c in pool if c not in s or c in again
            ]
        for supply in (iter(start + last) for start in starts):
            letters = "".join(next(supply) if size > 1 else "_" for size in leaf.shape)
            size = sizes_of(letters, leaf.shape)
            named = all(c in ("_", name) or name == "?" for c, name in zip(letters, leaf.axes, strict=False))
            if named and size["c"] <= 2 and size["n"] in (1, size["m"]):
                yield letters


def with_part_axis(leaf: Leaf) -> dict[str, Leaf]:
    """A real array in each shape that gives two parts an axis of their own, by how they lie. Only for its sizes."""
    if leaf.kind != "real" or len(leaf.shape) < 2 or leaf.axes.strip("?") or (2 in leaf.shape and len(leaf.shape) > 2):
        return {}
    (first, *later), (*earlier, last), rest = leaf.shape, leaf.shape, "?" * (len(leaf.shape) - 1)
    ways = {
        "the right half holds the imaginary parts": replace(leaf, shape=(*earlier, 2, last // 2), axes=f"{rest}c?"),
        "columns alternate between the parts": replace(leaf, shape=(*earlier, last // 2, 2), axes=f"{rest}?c"),
        "the lower half holds the imaginary parts": replace(leaf, shape=(2, first // 2, *later), axes=f"c?{rest}"),
    }
    return {how: split for how, split in ways.items() if split.size == leaf.size}
