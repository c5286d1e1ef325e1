"""A file as a problem that is read a slice at a time."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.channels.one_ring import draw_channels
from unrolled.errors import InputError
from unrolled.files import variables
from unrolled.files.containers import Leaf, open_tree
from unrolled.files.layout import NAMED, Arrangement
from unrolled.files.system_options import resolve_system
from unrolled.storage import check_version
from unrolled.system import checks
from unrolled.system.problem import LIMITS, SETTINGS, Problem

PROBLEM_FORMAT = 1
CONVENTIONS = {"hermitian": "y = h^H x", "plain": "y = H x"}
_SLICE_BYTES = 2**24
_COMPANIONS = ("rf", "error", "h_true")


@dataclass(frozen=True)
class FileOptions:
    """How to read a file; `docs/files.md` describes each."""

    variable: str | None = None
    imag: str | None = None
    shape: list[int] | None = None
    layout: str | None = None
    rrhs: int | None = None
    users: list[int] | None = None
    users_per_instance: int | None = None
    convention: str | None = None
    skip_nan: bool = False
    samples: int = 128


def stored_value(leaf: Leaf) -> Any:
    """A small variable as text, a number or an array without MATLAB's axes of length 1."""
    value = leaf.whole()
    return "".join(map(str, value.flat)).strip() if leaf.kind == "text" else np.squeeze(value)


def check_format(tree: dict[str, Any], path: Path, kind: str, newest: int) -> None:
    """Refuse a file that says it is another kind or a newer version. Files without that mark are version 1."""
    if isinstance(tree.get("format"), Leaf):
        found = str(stored_value(tree["format"]))
        if found.startswith("unrolled.") and found != f"unrolled.{kind}":
            raise InputError(f"{path} holds a {found.removeprefix('unrolled.')}, not a {kind}; check the path")
    if isinstance(tree.get("format_version"), Leaf):
        check_version(path, kind, stored_value(tree["format_version"]), newest)


def _native_layout(tree: dict[str, Any], name: str) -> str | None:
    """The layout of a problem file's `h` or `covariance`."""
    leaf = tree.get(name)
    if not isinstance(leaf, Leaf):
        return None
    if name == "covariance":
        return {5: "bkrmm"}.get(len(leaf.shape))
    if name != "h" or (leaf.kind == "real" and leaf.shape[-1:] == (2,) and "rf_chains" not in tree):
        return None
    return {4: "bkrm", 5: "bskrm"}.get(len(leaf.shape))


class ProblemFile:
    """An open channel or problem file. `system` holds settings that beat the file's own, which beat the paper's."""

    def __init__(self, path: Path, stack: ExitStack, options: FileOptions, system: Mapping[str, Any]) -> None:
        self.path, self.options = path, options
        self.tree, self.notes = open_tree(path, stack)
        check_format(self.tree, path, "problem", PROBLEM_FORMAT)
        native = [name for name in ("h", "covariance") if _native_layout(self.tree, name)]
        self.name = options.variable or (native[0] if native else variables.only_channel(self.tree, path))
        self.leaf = self._channel()
        layout = options.layout or _native_layout(self.tree, self.name)
        self.arrangement = Arrangement.of(
            self.leaf, self.name, layout, options.rrhs, options.users, options.users_per_instance
        )
        self.layout = str(layout).lower()
        self.convention = options.convention or ("plain" if self.layout in NAMED else "hermitian")
        if self.convention not in CONVENTIONS:
            raise InputError(
                f"file.convention is {self.convention!r}; set it to hermitian (y = h^H x) or plain (y = Hx)"
            )
        if not isinstance(options.skip_nan, bool):
            raise InputError(f"file.skip_nan is {options.skip_nan!r}; set it to true or false")

        self.instances, self.subcarriers, users, rrhs, antennas = self.arrangement.shape
        if self.arrangement.covariance:
            self.subcarriers = options.samples
        sizes = {"users": users, "rrhs": rrhs, "antennas": antennas}
        checks.check_sizes(rf_chains=1, subcarriers=self.subcarriers, **sizes)
        own = self.name in ("h", "covariance")
        self.companions = {
            name: self.tree[name] for name in _COMPANIONS if own and isinstance(self.tree.get(name), Leaf)
        }
        if self.companions and (
            self.arrangement.rrhs > 1 or options.users_per_instance or layout != _native_layout(self.tree, "h")
        ):
            raise InputError(
                f"{path} holds {' and '.join(self.companions)} shaped for h as it is; "
                "leave out file.layout and file.rrhs"
            )
        stored = {
            name: self._stored(name, users)
            for name in LIMITS + SETTINGS
            if own and isinstance(self.tree.get(name), Leaf)
        }
        if "rf" in self.companions:
            stored.setdefault("rf_chains", (*self.companions["rf"].shape, 1, 1, 1, 1)[3])
        self.settings = resolve_system(system, stored, sizes)
        self.skipped = self._find_gaps()

    def _stored(self, name: str, users: int) -> Any:
        value = stored_value(self.tree[name])
        count = users if name in ("noise", "weights") else self.arrangement.shape[3]
        # A column is one value per user or RRH where that fits, as MATLAB users write it, and else one per instance.
        if name in LIMITS and self.tree[name].shape == (self.instances, 1) and count != self.instances:
            value = value.reshape(-1, 1)
        if name in ("noise", "weights") and self.arrangement.users is not None and np.size(value) > 1:
            return value[..., self.arrangement.users] if np.shape(value)[-1] > max(self.arrangement.users) else value
        return value

    def _channel(self) -> Leaf:
        leaf = variables.lookup(self.tree, self.name, self.path)
        imag = self.options.imag
        if imag is None and leaf.kind == "real":
            imag = variables.imaginary_twin(self.name, dict(variables.leaves(self.tree)))
        if imag is not None:
            real, other = leaf, variables.lookup(self.tree, imag, self.path)
            if (real.shape, real.kind, other.kind) != (other.shape, "real", "real"):
                raise InputError(f"{self.name!r} and {imag!r} are not real arrays of one shape; mend file.imag")
            leaf = Leaf(real.shape, "complex", lambda index: real.read(index) + 1j * other.read(index))
            self.notes.append(f"imaginary part from {imag!r}")
        if self.options.shape is not None:
            try:
                leaf = Leaf.of(leaf.whole().reshape(self.options.shape))
            except (TypeError, ValueError):
                raise InputError(
                    f"{self.name!r} has shape {list(leaf.shape)}, which file.shape={self.options.shape} does not "
                    "fit; mend it"
                ) from None
        return leaf

    def _ranges(self, most: int | None = None) -> Iterator[tuple[int, int]]:
        entries = self.subcarriers * math.prod(self.arrangement.shape[2:])
        entries = max(entries, math.prod(self.leaf.shape) // self.instances)
        step = max(
            1, _SLICE_BYTES // (16 * entries * (self.arrangement.shape[-1] if "error" in self.companions else 1))
        )
        step = min(step, most or step)
        return ((first, min(first + step, self.instances)) for first in range(0, self.instances, step))

    def _arrays(self, first: int, last: int) -> dict[str, np.ndarray]:
        h = self.arrangement.read(self.leaf, first, last)
        narrow = not self.arrangement.covariance and self.subcarriers == 1 and self.layout != "bskrm"
        arrays = {"h": h[:, 0] if narrow else h}
        for name, leaf in self.companions.items():
            if leaf.shape[:1] != (self.instances,):
                raise InputError(
                    f"{name} has shape {list(leaf.shape)}; give it one entry for each of the {self.instances} instances"
                )
            arrays[name] = leaf.read((slice(first, last),))
            if name != "rf" and self.arrangement.users is not None:
                arrays[name] = arrays[name].take(self.arrangement.users, arrays["h"].ndim - 3)
        plain = self.convention == "plain"
        return {name: array.conj() if plain and name != "rf" else array for name, array in arrays.items()}

    def _find_gaps(self) -> np.ndarray:
        gaps = np.zeros(self.instances, bool)
        for first, last in self._ranges():
            for array in self._arrays(first, last).values():
                gaps[first:last] |= ~np.isfinite(array).reshape(last - first, -1).all(1)
        if gaps.all():
            raise InputError(
                f"every instance of {self.name!r} holds NaN or infinity; mend the file or choose other file.users"
            )
        named = checks.some(np.flatnonzero(gaps).tolist())
        if gaps.any() and not self.options.skip_nan:
            raise InputError(
                f"{self.name!r} holds NaN or infinity in instances {named} (counted from 0); "
                "set file.skip_nan=true to skip them"
            )
        if gaps.any():
            self.notes.append(f"skipped instances {named}, which hold NaN or infinity")
        return gaps

    def __len__(self) -> int:
        return int((~self.skipped).sum())

    def read(self, first: int, last: int) -> tuple[Problem, np.ndarray, np.ndarray | None]:
        """The usable ones among these instances, their indices in the file, and their true channels if stored."""
        keep = ~self.skipped[first:last]
        arrays: dict[str, Any] = {
            name: array if keep.all() else array[keep] for name, array in self._arrays(first, last).items()
        }
        indices = np.arange(first, last)[keep]
        if self.arrangement.covariance:
            arrays["h"] = draw_channels(arrays["h"], self.subcarriers, seed=first)
        settings = dict(self.settings)
        for name in LIMITS:
            if np.ndim(settings[name]) == 2 and len(settings[name]) == self.instances:
                settings[name] = np.asarray(settings[name])[indices]
        truth = arrays.pop("h_true", None)
        return Problem(**arrays, **settings), indices, truth

    def slices(self, most: int | None = None) -> Iterator[tuple[Problem, np.ndarray, np.ndarray | None]]:
        """`read` over the whole file in bounded memory, with at most `most` instances at a time."""
        return (self.read(first, last) for first, last in self._ranges(most) if not self.skipped[first:last].all())

    def describe(self) -> str:
        """What was read and how."""
        source = f"{self.name!r} {list(self.leaf.shape)} from {self.path} as {self.layout}"
        drawn = [f"drew {self.subcarriers} samples from each covariance"] * self.arrangement.covariance
        return "; ".join(
            [f"Read {source}, convention {self.convention} ({CONVENTIONS[self.convention]})", *self.notes, *drawn]
        )
