"""The variables by which the package's own files say what they are."""

from pathlib import Path
from typing import Any

from unrolled.errors import InputError
from unrolled.files.tree import Leaf
from unrolled.storage import check_version

VERSIONS = {"problem": 3, "design": 2}
"""The newest that can be read."""


def marks(kind: str, version: int = 1) -> dict[str, Any]:
    """What a new file of this kind holds. `version` is the lowest that can express it."""
    return {"format": f"unrolled.{kind}", "format_version": version}


def text_of(tree: dict[str, Any], name: str) -> str:
    """The text in the variable `name`; empty if there is none."""
    leaf = tree.get(name)
    return leaf.value() if isinstance(leaf, Leaf) and leaf.kind == "text" else ""


def marked_kind(tree: dict[str, Any]) -> str | None:
    """`problem` or `design`, if the file says so."""
    found = text_of(tree, "format")
    return found.removeprefix("unrolled.") if found.startswith("unrolled.") else None


def check_format(tree: dict[str, Any], path: Path, kind: str) -> None:
    """Refuse a file that says it is another kind or a newer version. Files without that mark are version 1."""
    if marked_kind(tree) not in (None, kind):
        raise InputError(f"{path} holds a {marked_kind(tree)}, not a {kind}; check the path")
    version = tree.get("format_version")
    if isinstance(version, Leaf) and version.kind != "unreadable":
        # MATLAB and Octave may have turned the whole number into a double.
        check_version(path, kind, str(version.value()).removesuffix(".0"), VERSIONS[kind])


def padded(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """`shape` with the trailing axes of length 1 that MATLAB drops."""
    return shape + (1,) * (axes - len(shape))
