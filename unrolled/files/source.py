"""A file as a problem that is read a slice at a time, with an account of how it was read."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.channels.one_ring import draw_channels
from unrolled.errors import InputError
from unrolled.files import beside, guesses, leftovers
from unrolled.files.arrangement import Arrangement
from unrolled.files.channel import find_channel, only_channel, reshaped
from unrolled.files.containers import open_tree
from unrolled.files.layout import NAMED, axes_of
from unrolled.files.marks import check_format, marked_kind
from unrolled.files.options import CONVENTIONS, FileOptions
from unrolled.files.system_options import UNITS_REMEDY, listed_antennas, resolve_system, settled
from unrolled.files.tree import Leaf, leaves, listing
from unrolled.system import advice, checks
from unrolled.system.fields import FIELDS
from unrolled.system.problem import Problem

_SLICE_BYTES = 2**24
_POLAR_EVIDENCE = 16
"""So many real parts, none of them negative, are hardly chance."""


class Slice(NamedTuple):
    """Some usable instances, their indices in the file, and their true channels if it holds them."""

    problem: Problem
    indices: np.ndarray
    truth: np.ndarray | None


class _Survey(NamedTuple):
    """What one pass over the file found."""

    gaps: np.ndarray  # [B], instances with NaN or infinity
    blocked: np.ndarray  # [B], instances whose channel is zero
    imaginary: bool  # whether any entry has an imaginary part
    negative: bool  # whether any entry has a negative real part


def default_variable(tree: dict[str, Any], path: Path) -> str:
    """A problem file's channel, or else the only variable that can be one."""
    for name, layouts in beside.OWN_LAYOUTS.items():
        if isinstance(leaf := tree.get(name), Leaf):
            # The variables beside it tell a problem file from which MATLAB has dropped axes.
            told = marked_kind(tree) or (leaf.kind == "complex" and tree.keys() & {"rf", "rf_chains"})
            if told or len(leaf.shape) in map(len, layouts):
                return name
    return only_channel(tree, path)


class ProblemFile:
    """An open channel or problem file. `system` holds settings that beat the file's own, which beat the paper's.

    Opening reads no channel. `tree` saves opening the file again.
    """

    def __init__(
        self,
        path: Path,
        stack: ExitStack,
        options: FileOptions,
        system: Mapping[str, Any],
        tree: dict[str, Any] | None = None,
    ) -> None:
        self.path, self.options, self.system = path, options, system
        self.tree = open_tree(path, stack) if tree is None else tree
        check_format(self.tree, path, "problem")
        self.name = options.name or default_variable(self.tree, path)
        self.channel = find_channel(self.tree, self.name, path, options, stack)
        self.leaf, layout = reshaped(self.channel, options.shape, options.layout and str(options.layout).lower())
        marked = marked_kind(self.tree) is not None
        native = None if options.shape else beside.native_layout(self.channel, marked, system)
        self.own = native is not None and layout in (None, native)
        letters, self._doubts = axes_of(layout or native, self.leaf, self.name, guesses.known_sizes(system))
        self.layout = layout or native or letters.replace("_", "")
        rows = None if "a" in letters else guesses.sizes_of(letters, self.leaf.shape)["k"]
        each, listed = beside.user_antennas(self.channel, rows, system, self.own), listed_antennas(system)
        self.arrangement = Arrangement(self.leaf, self.name, letters, options, each, listed)

        self.instances, self.subcarriers, users, rrhs, antennas = self.arrangement.shape
        if self.arrangement.covariance:
            self.subcarriers = options.samples
        self.sizes = {"users": users, "rrhs": rrhs, "antennas": antennas}
        each = self.arrangement.user_antennas
        checks.check_sizes(rf_chains=1, subcarriers=self.subcarriers, **self.sizes | {"users": users * each})
        self.beside = beside.Beside(self.channel, self.leaf, self.arrangement, system, self.own, marked)
        given = {**system, "antennas": max(listed)} if listed else system
        self.settings = resolve_system(given, {"user_antennas": each, **self.beside.settings}, self.sizes)
        connection, chains = self.settings.get("connection", "full"), self.settings["rf_chains"]
        if np.array_equal(chains, 1):
            # Only with all its axes does a mask show whether it must be sliced with the instances.
            connection = self.settings["connection"] = self.arrangement.wiring(connection)
        if len(set(listed)) > 1:
            self.settings["connection"] = self.arrangement.unequal_wiring(connection, chains)
        stated = options.convention or self.beside.convention or ("plain" if layout in NAMED else None)
        self.convention = stated or "hermitian"
        ours = self.name in beside.OWN_LAYOUTS and (marked or (self.own and layout is None))
        self.knows_convention = bool(stated) or ours

        self._found = dict(leaves(self.tree))
        accounted = {*self.channel.used, *self.beside.seen, *["format", "format_version"] * marked}
        self._left = {name: leaf for name, leaf in self._found.items() if name not in accounted}
        self.settled = settled(system) | settled(self.beside.settings)
        self._about_left = list(leftovers.warnings_about(self.channel, self._left, self.arrangement, self.settled))

    @cached_property
    def _step(self) -> int:
        """Instances in a slice."""
        links = self.arrangement.user_antennas * math.prod(self.arrangement.shape[2:])
        entries = max(self.subcarriers * links, self.leaf.size // self.instances)
        entries *= self.sizes["antennas"] if "error" in self.beside.companions else 1
        return min(max(1, _SLICE_BYTES // (16 * entries)), self.instances)

    def _ranges(self, most: int | None = None) -> Iterator[tuple[int, int]]:
        step = min(self._step, most or self._step)
        return ((first, min(first + step, self.instances)) for first in range(0, self.instances, step))

    def _load(self, first: int, last: int) -> dict[str, np.ndarray]:
        arrays = {"h": self.arrangement.read(self.leaf, first, last)}
        arrays |= {name: leaf.read((slice(first, last),)) for name, leaf in self.beside.companions.items()}
        narrow = not self.arrangement.covariance and self.subcarriers == 1 and self.layout != "bskrm"
        for name in arrays.keys() - {"rf"}:
            array = arrays[name][:, 0] if narrow else arrays[name]
            arrays[name] = array.conj() if self.convention == "plain" else array
        return arrays

    @cached_property
    def _head(self) -> dict[str, np.ndarray]:
        """The first slice's arrays, which the survey, the account and the solver all need."""
        return self._load(0, self._step)

    def _arrays(self, first: int, last: int) -> dict[str, np.ndarray]:
        if last > self._step:
            return self._load(first, last)
        return {name: array[first:last] for name, array in self._head.items()}

    @cached_property
    def _survey(self) -> _Survey:
        gaps, blocked = np.zeros(self.instances, bool), np.zeros(self.instances, bool)
        imaginary = negative = False
        for first, last in self._ranges():
            arrays = {name: array.reshape(last - first, -1) for name, array in self._arrays(first, last).items()}
            for array in arrays.values():
                gaps[first:last] |= ~np.isfinite(array).all(1)
            h = arrays["h"]
            blocked[first:last] = ~h.any(1)
            imaginary = imaginary or (np.iscomplexobj(h) and bool((abs(h.imag) > 0).any()))
            negative = negative or bool((h.real < 0).any())
        where = f"{self.leaf.fault}, so " if self.leaf.fault else ""
        if gaps.all():
            raise InputError(
                f"{where}every instance of {self.name!r} holds NaN or infinity; "
                "mend the file or choose other file.users"
            )
        if gaps.any() and not self.options.skip_nan:
            raise InputError(
                f"{where}{self.name!r} holds NaN or infinity in instances {_named(gaps)} (counted from 0); "
                "set file.skip_nan=true to skip them"
            )
        return _Survey(gaps, blocked, imaginary, negative)

    @property
    def skipped(self) -> np.ndarray:
        """`[B]`, the instances that hold NaN or infinity."""
        return self._survey.gaps

    def __len__(self) -> int:
        return int((~self.skipped).sum())

    def _slice(self, arrays: dict[str, Any], indices: np.ndarray, seed: int) -> Slice:
        if self.arrangement.covariance:
            arrays["h"] = draw_channels(arrays["h"], self.subcarriers, seed=seed)
        settings, unsliced = dict(self.settings), {}
        for name in (name for name in settings if FIELDS[name].may_vary and not isinstance(settings[name], str)):
            value = checks.as_array(name, settings[name])
            if value.ndim == len(FIELDS[name].axes) + 1 and len(value) == self.instances:
                settings[name] = value[indices]
            elif math.prod(value.shape) > 1:
                unsliced[name] = f"{name} has shape {list(value.shape)}, but {self.path} has {self.instances} instances"
        truth, problem = arrays.pop("h_true", None), Problem(**arrays, **settings)
        for name, fault in unsliced.items():
            if FIELDS[name].by_instance(getattr(problem, name)):  # its rows happen to fit this slice
                raise InputError(f"{fault}; give it a row for each of them, or leave out that axis for all to share it")
        return Slice(problem, indices, truth)

    def read(self, first: int, last: int) -> Slice:
        """The usable ones among these instances."""
        keep = ~self.skipped[first:last]
        arrays = {name: array if keep.all() else array[keep] for name, array in self._arrays(first, last).items()}
        return self._slice(arrays, np.arange(first, last)[keep], first)

    def preview(self, count: int) -> Problem:
        """Up to `count` instances from the start, with zeros for NaN, without a pass over the file."""
        count = min(count, self._step)
        arrays = {name: np.nan_to_num(array, posinf=0, neginf=0) for name, array in self._load(0, count).items()}
        return self._slice(arrays, np.arange(count), 0).problem

    def _usable(self, most: int | None = None) -> list[tuple[int, int]]:
        return [(first, last) for first, last in self._ranges(most) if not self.skipped[first:last].all()]

    @cached_property
    def first(self) -> Slice:
        """The first slice that holds a usable instance."""
        return self.read(*self._usable()[0])

    def slices(self, most: int | None = None) -> Iterator[Slice]:
        """`read` over the whole file in bounded memory, with at most `most` instances at a time."""
        start = self._usable()[0]
        return (self.first if span == start else self.read(*span) for span in self._usable(most))

    def describe(self) -> str:
        """What was read and how, and what was left."""
        axes, stored = self.arrangement, f"{self.name!r} {list(self.leaf.shape)} from {self.path} as {self.layout}"
        spare = axes.chosen % self.sizes["users"]
        facts = {
            f"axis {axes.letters.find('c') + 1} holds the two parts": "c" in axes.letters,
            f"each of {axes.size['t']} OFDM symbols or time samples is an instance": axes.size["t"] > 1,
            "merged the axes of one letter, the last fastest": bool(re.search(r"([bskar]).*\1|p", axes.letters)),
            f"padded RRHs of {axes.blocks} antennas with zeros": len(set(axes.blocks)) > 1,
            "DeepMIMO's gains hold 1 / subcarriers, so give the total power, undivided": self.layout == "deepmimo",
            f"dropped the last {spare} users, which fill no instance": spare > 0,
            f"drew {self.subcarriers} samples from each covariance": axes.covariance,
            f"skipped instances {_named(self.skipped)}, which hold NaN or infinity": self.skipped.any(),
            f"left {listing(self._left)}": bool(self._left),
        }
        notes = [*self.leaf.notes, *self.beside.notes, *(fact for fact, holds in facts.items() if holds)]
        return "; ".join([f"Read {stored}, convention {self.convention} ({CONVENTIONS[self.convention]})", *notes])

    def assumptions(self) -> list[str]:
        """The warnings that need no look at the channel's values."""
        doubts = [*self.leaf.doubts, *self._doubts]
        found = [text for text, key in doubts if key is None or getattr(self.options, key) is None]
        if self.own and len(self.leaf.shape) < len(self.layout) and not (self.options.layout or marked_kind(self.tree)):
            found.append(
                f"{self.name!r} {list(self.leaf.shape)} was read as {self.layout} with one antenna, whose axis MATLAB "
                "drops; set file.layout to confirm or change that"
            )
        unread = [name for name, leaf in self._left.items() if leaf.kind == "unreadable"]
        if unread and not (self.options.name or self.own):
            found.append(
                f"took {self.name!r} as the channel, but {unread[0]!r} {self._left[unread[0]].fault}; "
                "set file.variable to confirm the choice"
            )
        return [*found, *self.beside.warnings, *self._about_left]

    def warnings(self) -> list[str]:
        """Each assumption that could be wrong, with the key that settles it."""
        survey, found = self._survey, self.assumptions()
        if not survey.imaginary:
            found.insert(0, leftovers.real_warning(self.channel, self.leaf, self._found))
        elif not self.knows_convention:
            found.append(
                "the file does not say its convention, so y = h^H x was assumed, and a design for the wrong one loses "
                "much of its rate; set file.convention=plain if your model is y = Hx, or else file.convention=hermitian"
            )
        split = "c" in self.arrangement.letters or self.options.imag is not None
        phase = any(note.startswith("phase") for note in self.leaf.notes)
        if split and not (survey.negative or phase or self.options.parts) and self.leaf.size >= _POLAR_EVIDENCE:
            found.append(
                "no real part is negative, as if the two parts were magnitude and phase; set file.parts to degrees "
                "or radians if they are, or else to cartesian"
            )
        if survey.blocked.any():
            found.append(
                f"{survey.blocked.sum()} of {self.instances} instances have no path ({_named(survey.blocked)}), and "
                "count with a rate of 0; choose others with file.users"
            )
        units = advice.about_units(self.first.problem, UNITS_REMEDY)
        return [*found, units] if units else found


def _named(instances: np.ndarray) -> str:
    return checks.some(np.flatnonzero(instances).tolist())
