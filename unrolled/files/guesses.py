"""Which array is likely to be the channel, and in what order its axes lie. No guess is applied unasked."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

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
    """The sizes among `system.*` keys. Others judge values that are no counts."""
    return {letter: n for letter, key in SIZE_KEYS.items() if isinstance(n := system.get(key), int) and n > 0}


def sizes_of(letters: str, shape: Iterable[int]) -> dict[str, int]:
    """The length of each axis, which is 1 if it is absent."""
    return dict.fromkeys("btskarm", 1) | dict(zip(letters, shape, strict=False))


def fitted(size: Sizes, known: Sizes) -> dict[str, int] | None:
    """The `file.*` keys that turn axes of these lengths into the `known` sizes; None if none do."""
    each = known.get("a", size["a"])
    users, left = divmod(size["k"] * size["a"], each)
    split = known.get("r", size["m"] // known.get("m", size["m"])) if size["r"] == 1 else 1
    if left or size["a"] not in (1, each) or not split or size["m"] % split or users < known.get("k", users):
        return None
    found = {"r": size["r"] * split, "m": size["m"] // split, "s": size["s"]}
    keys = {"users_per_instance": known["k"]} if users > known.get("k", users) else {}
    keys |= {"rrhs": split} if split > 1 else {}
    return keys if all(known.get(letter, count) == count for letter, count in found.items()) else None


def unlikeliness(letters: str, leaf: Leaf, known: Sizes, stated: Sizes) -> float:
    """Of a letter for each axis. The user's `known` sizes must hold, and those `stated` in the file should."""
    size, longest = sizes_of(letters, leaf.shape), max(leaf.shape, default=0)
    keys, rows = fitted(size, known), size["k"] * size["a"]
    if keys is None or any(size[letter] > SIZE_LIMITS[SIZE_KEYS[letter]] for letter in "rms"):
        return math.inf
    long = [c for c, n in zip(letters.replace("t", "b"), leaf.shape, strict=True) if n > 1 and c != "c"]
    usual = (at for at, whole in enumerate(_USUAL) if [c for c in whole if c in long] == list(dict.fromkeys(long)))
    cells = {c for c in letters[: leaf.stacked] if c in long}
    faults = [
        (0.03 * next(usual, 40), True),
        (4.0, ("rrhs" in keys and "r" not in known) or ("users_per_instance" in keys and rows <= 256)),
        (1.5, known.get("a", 1) > size["a"]),
        (3.0, size["m"] == 1 and "m" not in known),
        (2.0, rows == 1 and "k" not in known),
        (0.9, size["a"] > 1 and "a" not in known),
        (2.5, size["a"] > max(1, min(8, size["m"] // 2)) and "a" not in known),
        (2.0, bool(cells & {"a", "m"})),
        (0.3, bool(cells) and "k" not in cells),
        (1.0, size["r"] * size["m"] < rows <= SIZE_LIMITS["users"] and letters.count("m") == 1 and "k" not in known),
        (1.2, size["k"] > 64 or size["r"] > 16 or size["m"] > 256),
        (0.2, size["r"] > 1),
        (0.5, size["r"] > size["k"]),
        (0.3, 1 < size["m"] < 8 <= longest),
        (0.5, size["m"] < max(size["k"], size["r"])),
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
    return sum(weight for weight, found in faults if found)


def orders(leaf: Leaf, *, covariance: bool) -> Iterator[str]:
    """A letter for each axis, and `_` for one of length 1. Covariances have `m` on the first or last two."""
    long = [(size, name) for size, name in zip(leaf.shape, leaf.axes or "?" * 64, strict=False) if size > 1]
    pool = "kbr" if covariance else "mkbrsa" + "c" * (leaf.kind == "real" and len(long) > 2)
    for rest in map("".join, itertools.permutations(pool, len(long[2 * covariance :]))):
        for letters in dict.fromkeys([f"mm{rest}", f"{rest}mm"] * (len(long) > 1) if covariance else [rest]):
            size = {"c": 2} | {c: n for c, (n, _) in zip(letters, long, strict=True) if c != "c"}
            if all(n == size[c] and name in ("?", c) for c, (n, name) in zip(letters, long, strict=True)):
                supply = iter(letters)
                yield "".join(next(supply) if n > 1 else "_" for n in leaf.shape)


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
