"""What a file holds, and the ways in which it can plausibly be read."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import beside, channel, guesses, leftovers, parts, system_options
from unrolled.files.containers import open_tree
from unrolled.files.layout import axes_of, named_layouts
from unrolled.files.marks import check_format, marked_kind
from unrolled.files.options import CONVENTIONS, FileOptions
from unrolled.files.source import ProblemFile, default_variable
from unrolled.files.tree import Leaf, leaves
from unrolled.system import advice, checks
from unrolled.system.problem import Problem

_MOST_VARIABLES = 8
_PREVIEW = 64
_CHANNEL_NAME = re.compile(r"(^|\.)(H|h(?![a-z]{2})|(?i:chan|csi))[^.]*$")
_RADIO = {"power_dbm": 30, "noise_dbm": -94}
"""Stand-ins for gains that include path loss: 1 W, and the noise of 20 MHz at a noise figure of 7 dB."""


@dataclass(frozen=True)
class Reading:
    """Keys with which the file gives a valid problem."""

    options: FileOptions
    system: dict[str, Any]
    conventions: tuple[str | None, ...]  # the values of `file.convention` to choose from, the likelier first
    problem: Problem  # the first few instances
    instances: int
    remarks: tuple[str, ...]


def summary(leaf: Leaf) -> str:
    """A variable's value if it is short, and else the range of its squared magnitudes."""
    try:
        if leaf.kind == "unreadable" or not leaf.size:
            return leaf.fault or "empty"
        if leaf.kind == "text":
            return repr(leaf.value()[:60])
        values = parts.sample(leaf).ravel()
    except InputError as error:
        return str(error)
    if leaf.size <= 4 and leaf.kind == "real":
        return ", ".join(f"{float(value):g}" for value in values)
    sizes = np.abs(values.astype(complex))
    finite = sizes[np.isfinite(sizes)]
    lit = finite[finite > 0]
    facts = ["all zero or NaN"]
    signed = values[np.isfinite(sizes)]
    if lit.size:
        low, high = 20 * np.log10(np.percentile(lit, [1, 99]))
        mean = 20 * math.log10(lit.max()) + 10 * math.log10(np.mean((lit / lit.max()) ** 2))
        facts = [f"gain {mean:.1f} dB ({low:.0f} to {high:.0f})"]
        if leaf.kind == "real":
            facts.append(f"values from {float(signed.min()):.3g} to {float(signed.max()):.3g}")
        counts = {"zero": finite.size - lit.size, "NaN or infinite": sizes.size - finite.size}
        facts += [f"{100 * count / sizes.size:.2g}% {what}" for what, count in counts.items() if count]
    return ", ".join(facts + ["in its first part"] * (values.size < leaf.size))


def _is_hermitian(leaf: Leaf, layout: str) -> bool:
    values, long = (
        np.nan_to_num(parts.sample(leaf).astype(complex)),
        [axis for axis, size in enumerate(leaf.shape) if size > 1],
    )
    other = values.swapaxes(long[layout.index("m")], long[layout.rindex("m")]).conj()
    return other.shape == values.shape and bool(np.allclose(values, other, 0, 1e-4 * np.abs(values).max()))


def _may_be_channel(name: str, leaf: Leaf) -> bool:
    """Whether a real array is named like a channel, or has an axis for the two parts."""
    long = [size for size in leaf.shape if size > 1]
    return leaf.numeric and len(long) > 1 and (bool(_CHANNEL_NAME.search(name)) or (len(long) > 2 and 2 in long))


class Inspection:
    """An open file. The keys in `options` and `system` hold for every reading."""

    def __init__(self, path: Path, stack: ExitStack, options: FileOptions, system: Mapping[str, Any]) -> None:
        self.path, self.stack, self.options = path, stack, options
        self.system = {name: value for name, value in system.items() if value is not None}
        self.tree = open_tree(path, stack)
        self.variables = dict(leaves(self.tree))
        self.objections = list[str]()
        self.untried = list[str]()  # further possible channels

    def _names(self) -> list[str]:
        """The values of `file.variable` to try."""
        if self.options.name:
            return [self.options.name]
        try:
            default = [default_variable(self.tree, self.path)]
        except InputError as error:
            default = []
            self.objections.append(str(error))
        likely = channel.candidates(self.variables)
        if not likely and not default:
            likely = {name: leaf for name, leaf in self.variables.items() if _may_be_channel(name, leaf)}
        if default and (len(likely) < 2 or marked_kind(self.tree) or "h_true" in likely or "rf" in likely):
            return default
        stacks = channel.groups(self.tree, likely, self.path)
        inside = {part for name in stacks if "{:}" in name for part in self._channel(name).used}
        singles = [name for name in likely if name not in inside]
        singles.sort(key=lambda name: not _CHANNEL_NAME.search(name))
        names = list(dict.fromkeys([*default, *stacks, *singles]))
        self.untried = names[_MOST_VARIABLES:]
        return names[:_MOST_VARIABLES]

    def _channel(self, name: str) -> channel.Channel:
        return channel.find_channel(self.tree, name, self.path, self.options, self.stack)

    def _layouts(self, found: channel.Channel, leaf: Leaf) -> list[str | None]:
        if self.options.layout or beside.native_layout(found, marked_kind(self.tree) is not None, self.system):
            return [self.options.layout]
        covariances = [layout for layout in guesses.covariance_layouts(leaf) if _is_hermitian(leaf, layout)]
        named = named_layouts(leaf)
        if named and (len(leaf.shape) > 5 or "deepmimo" in found.name.lower()):
            return [*named]
        letters = covariances or guesses.channel_layouts(leaf, leftovers.stated_sizes(self.variables))
        return [*letters, *named]

    def _reading(self, options: FileOptions, leaf: Leaf) -> Reading:
        """`options` with the further keys that the file needs. `leaf` is the array that they name."""
        system, remarks = dict(self.system), []
        guessed = options.layout != self.options.layout
        letters = axes_of(options.layout, leaf, str(options.name)).letters if guessed else ""
        many = math.prod(size for size, letter in zip(leaf.shape, letters, strict=False) if letter in "ka")
        if many > checks.SIZE_LIMITS["users"] and not (options.users or options.users_per_instance):
            options = replace(options, users_per_instance=system_options.PAPER_SIZES["users"])
        file = ProblemFile(self.path, self.stack, options, system, self.tree)
        if file.sizes["antennas"] == 1 and "rf_chains" not in {*system, *file.beside.settings}:
            system["rf_chains"] = 1
            file = ProblemFile(self.path, self.stack, options, system, self.tree)
        problem = file.preview(_PREVIEW)
        settled = system_options.settled(system) | system_options.settled(file.beside.settings)
        if units := advice.about_units(problem, system_options.UNITS_REMEDY):
            extra = {} if settled & {"power", "noise"} else self._units(problem)
            keys = " and ".join(f"system.{key}" for key in extra)
            remarks.append(f"the gains do not fit the default power and noise; put your own {keys}" if extra else units)
            system |= extra
        real = not problem.h.imag.any()
        remarks += ["this reads it as a real channel"] * real + file.assumptions()
        # A matrix with a row for each user mostly stands for y = Hx.
        rows = file.layout.find("a" if "a" in file.layout else "k") < file.layout.find("m")
        conventions = sorted(CONVENTIONS, reverse=rows)
        choices = (options.convention,) if file.knows_convention or real else tuple(conventions)
        return Reading(options, system, choices, problem, file.instances, tuple(remarks))

    @staticmethod
    def _units(problem: Problem) -> dict[str, Any]:
        """Stand-ins for power and noise that fit the gains."""
        radio = system_options.resolve_system(_RADIO, {}, {})
        if not advice.about_units(problem.replace(power=radio["power"], noise=radio["noise"])):
            return dict(_RADIO)
        sizes = problem.h.abs()
        return {"noise": float(f"{float(sizes[sizes > 0].median()) ** 2:.0e}")}

    def readings(self) -> Iterator[Reading]:
        """The plausible readings, the likeliest of each variable first. Those that fail go to `objections`."""
        try:
            check_format(self.tree, self.path, "problem")
        except InputError as error:
            self.objections.append(str(error))
            return
        for name in self._names():
            try:
                found = self._channel(name)
                leaf = channel.reshaped(found, self.options.shape, self.options.layout)[0]
                gaps = not np.isfinite(parts.sample(leaf)).all()
                layouts = self._layouts(found, leaf)
            except InputError as error:
                self.objections.append(str(error))
                continue
            for layout in layouts or [None]:
                options = replace(self.options, variable=name, layout=layout, skip_nan=self.options.skip_nan or gaps)
                try:
                    reading = self._reading(options, leaf)
                    if gaps:  # an error if no instance is whole
                        len(ProblemFile(self.path, self.stack, reading.options, reading.system, self.tree))
                    yield reading
                except InputError as error:
                    self.objections.append(str(error))
