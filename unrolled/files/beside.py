"""The settings and further arrays that a file holds beside its channel.

In a problem file they are taken as they are. In anyone else's, a variable of such a name may be something else
altogether, so it counts only if it is a valid value, and either way the user is told.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.files import system_options, twins
from unrolled.files.arrangement import Arrangement
from unrolled.files.channel import Channel
from unrolled.files.marks import padded
from unrolled.files.options import CONVENTIONS
from unrolled.files.tree import Leaf
from unrolled.system.fields import FIELDS, LIMITS, MASKS, OPTIONAL_LIMITS, names
from unrolled.system.problem import Problem

OWN_LAYOUTS = {"h": ("bkrm", "bskrm"), "covariance": ("bkrmm",)}
"""A problem file's channel variables."""
COMPANIONS = ("rf", "error", "h_true")
_PER_USER = ("noise", "noise_dbm", "weights", "min_rates")
_PER_ITEM = (*LIMITS, *OPTIONAL_LIMITS, "power_dbm", "noise_dbm")
_MASKS = (*MASKS, "connection")
_TEXT = names("choice")


def neighbours(channel: Channel) -> dict[str, tuple[str, Leaf]]:
    """The variables in the structs around the channel, with their full names. The nearest of a name counts."""
    found = {}
    for prefix, scope in channel.selection.scopes:
        # Of `Power` and `power`, the exact one comes last.
        for key in sorted(scope, key=str.islower):
            name, node = f"{prefix}.{key}" if prefix else key, scope[key]
            if isinstance(node, np.ndarray) and node.size == 1:  # {'text'}
                name, node = name + "{1}", node.item(0)
            if isinstance(node, Leaf) and name not in channel.used:
                found["_".join(twins.words(key))] = name, node
    return found


def _stored_antennas(channel: Channel) -> float | None:
    """The number in a variable `user_antennas` beside the channel."""
    leaf = neighbours(channel).get("user_antennas", (None, None))[1]
    return float(leaf.value()) if leaf is not None and (leaf.kind, leaf.size) == ("real", 1) else None


def user_antennas(channel: Channel, rows: int | None, system: Mapping[str, Any], own: bool) -> Any:
    """How many consecutive `rows` are said to be one user, or None. There are none if the antennas have an axis."""
    if system.get("user_antennas") is not None:
        return system["user_antennas"]
    stored = _stored_antennas(channel)
    return stored if own or (stored and rows and stored >= 1 and stored % 1 == 0 == rows % stored) else None


def _value(name: str, leaf: Leaf, arrangement: Arrangement) -> Any:
    """A stored setting, for the users and instances that the arrangement makes."""
    if name in _MASKS and leaf.numeric:
        return arrangement.links(leaf.whole()) if name in MASKS else leaf.whole()
    value = leaf.value()
    if name not in _PER_ITEM or leaf.kind == "text" or leaf.size == 1 or name == "total_power":
        return value
    instances, _, users, rrhs, _ = arrangement.shape
    # A column is one value per user or RRH where that fits, as MATLAB users write it, and else one per instance.
    counts = (users, arrangement.stored_users) if name in _PER_USER else (rrhs,)
    if leaf.shape == (instances, 1) and instances not in counts:
        return value.reshape(-1, 1)
    if name in _PER_USER and value.shape[-1] == arrangement.stored_users:
        if arrangement.dealt and value.ndim == 1:
            return arrangement.per_instance(value[None])
        return value[..., arrangement.users]
    return value


def _objection(name: str, value: Any, arrangement: Arrangement) -> str | None:
    """Why `value` cannot be this setting."""
    instances, _, users, rrhs, antennas = arrangement.shape
    value = arrangement.wiring(value) if name == "connection" else value
    axes = FIELDS[system_options.OTHER_UNITS.get(name, name)].axes
    row = value[:1] if np.ndim(value) == 1 + len(axes) and len(value) == instances else value
    each = arrangement.user_antennas
    if name == "user_antennas" and not np.array_equal(value, each):
        return f"it does not fit the channel, which was read with {each} for each user"
    # The other settings are such that a valid value fits them.
    others = {"rf_chains": np.shape(value)[-1] if name == "connection" and np.ndim(value) else 1, "user_antennas": each}
    try:
        settings = system_options.resolve_system({}, others | {"min_rates": int(name == "objective"), name: row}, {})
        Problem(np.ones((1, users * each, rrhs, antennas), complex), **settings)
    except InputError as error:
        return str(error).split(";")[0]
    return None


def _shown(value: Any) -> str:
    if np.size(value) > 8:
        return f"{list(np.shape(value))} values"
    return repr(value) if isinstance(value, str) else ",".join(f"{entry:g}" for entry in np.ravel(value).tolist())


def _companion(key: str, leaf: Leaf, channel: Leaf, arrangement: Arrangement) -> Leaf | None:
    """`leaf` as one of `COMPANIONS`, read by instances, if its shape allows that."""
    instances, subcarriers, _, rrhs, antennas = arrangement.shape
    if not leaf.numeric or (key != "rf" and arrangement.covariance):
        return None
    rank = max(len(leaf.shape), len(channel.shape))
    alike = padded(leaf.shape, rank) == padded(channel.shape, rank)
    if key == "h_true" and alike and (leaf.kind == "real" or "c" not in arrangement.letters):
        whole = _with_shape(leaf, channel.shape)
        return replace(leaf, read=lambda index: arrangement.read(whole, index[0].start, index[0].stop))
    rows = np.arange(arrangement.stored_users * arrangement.user_antennas).reshape(arrangement.stored_users, -1)
    links = (rows.size, rrhs, antennas, antennas)[: 4 if key == "error" else 3]
    shapes = [(instances, subcarriers, *links), *[(instances, *links)] * (subcarriers == 1)]
    if key == "rf":
        shapes = [(instances, rrhs, antennas, padded(leaf.shape, 4)[3])]
    shape = next((shape for shape in shapes if padded(leaf.shape, len(shape)) == shape), None)
    if shape is None or (arrangement.dealt and key != "rf"):
        return None
    whole = _with_shape(leaf, shape if key == "rf" else shapes[0])
    kept = rows[arrangement.users].ravel()
    return whole if key == "rf" else replace(whole, read=lambda index: whole.read(index)[:, :, kept])


def _with_shape(leaf: Leaf, shape: tuple[int, ...]) -> Leaf:
    """`leaf` with axes of length 1 added or removed. The index must cover only axes that stay in place."""

    def read(index: tuple[slice, ...]) -> np.ndarray:
        sizes = [len(range(size)[cut]) for size, cut in zip(shape, index, strict=False)]
        return leaf.read(index[: len(leaf.shape)]).reshape(*sizes, *shape[len(sizes) :])

    return replace(leaf, shape=shape, read=read)


class Beside:
    """What lies beside `channel`, whose array is `leaf`, by its name in a problem file.

    `own` says that the file is a problem file, and `marked` that the package wrote it.
    """

    def __init__(
        self, channel: Channel, leaf: Leaf, arrangement: Arrangement, system: Mapping[str, Any], own: bool, marked: bool
    ) -> None:
        self.near, self.settings, self.companions = neighbours(channel), dict[str, Any](), dict[str, Leaf]()
        self.seen = set[str]()  # full names of the variables that are accounted for
        self.notes, self.warnings = list[str](), list[str]()
        self._take_settings(channel.files[0], arrangement, system_options.settled(system), own, marked)
        self._take_companions(leaf, arrangement, own)
        self.convention: str | None = None
        if (near := self.near.get("convention")) and near[1].kind == "text" and near[1].value() in CONVENTIONS:
            self.seen.add(near[0])
            self.convention = near[1].value()

    def _take_settings(self, path: Path, arrangement: Arrangement, given: set[str], own: bool, marked: bool) -> None:
        taken = dict[str, str]()
        for key in (key for key in (*system_options.STATED, *system_options.OTHER_UNITS) if key in self.near):
            (name, leaf), setting = self.near[key], system_options.OTHER_UNITS.get(key, key)
            self.seen.add(name)
            if setting in given or leaf.size == 0 or (leaf.kind == "text" and not leaf.value()):
                self.notes.append(f"system.{setting} overrides {name!r}" if setting in given else f"{name!r} is empty")
                continue
            if leaf.kind == "unreadable" and (own or key in _TEXT):
                raise InputError(f"the setting {name!r} in {path} {leaf.fault}, or set system.{key}")
            items = max(arrangement.shape[2:4])
            most = arrangement.shape[0] * max(items, arrangement.stored_users) if key in _PER_ITEM else 1
            longest = 2 * items if key in _PER_ITEM else 1
            typical = leaf.kind == "text" if key in _TEXT else leaf.kind == "real" and leaf.size <= longest
            mask = key in MASKS or key in _MASKS and leaf.kind == "real" and leaf.size > 1
            if own and (marked or typical or mask or key in OPTIONAL_LIMITS):  # surely meant, so `Problem` judges it
                value, objection = _value(key, leaf, arrangement), None
            elif leaf.kind in ("complex", "unreadable") or (leaf.kind == "real" and leaf.size > most and not mask):
                value, objection = None, f"it is {leaf.kind} of shape {list(leaf.shape)}"
            else:
                value = _value(key, leaf, arrangement)
                objection = _objection(key, value, arrangement)
            if objection:
                text = f"which is no valid setting: {objection}; set system.{key} if need be"
                self.warnings.append(f"left {name!r}, {text}")
            elif setting in taken:
                if not system_options.agree(self.settings, key, value):
                    text = f"which differs from {taken[setting]}; set system.{key} to use it"
                    self.warnings.append(f"left {name!r}, {text}")
            else:
                self.settings[key], taken[setting] = value, f"{name} = {_shown(value)}"
        if taken and own:
            self.notes.append(f"took {', '.join(self.settings)} from the file")
        elif taken:
            self.warnings.append(
                f"took {', '.join(taken.values())} from the file as settings, in linear units unless named otherwise; "
                f"set {', '.join(f'system.{key}' for key in taken)} to confirm or change that"
            )

    def _take_companions(self, channel: Leaf, arrangement: Arrangement, own: bool) -> None:
        for key in (key for key in COMPANIONS if key in self.near):
            name, leaf = self.near[key]
            self.seen.add(name)
            companion = _companion(key, leaf, channel, arrangement)
            if companion is not None and (own or key != "error" or "rf" in self.companions):
                self.companions[key] = companion
                self.notes.append(f"took {key} from {name!r}")
            elif own and (leaf.kind == "unreadable" or (leaf.numeric and len(leaf.shape) > 2)):
                problem = leaf.fault or f"has shape {list(leaf.shape)}, which does not fit the channel as it is read"
                raise InputError(f"{name!r} {problem}; mend it, or leave out file.rrhs and file.users_per_instance")
            elif leaf.size:
                self.warnings.append(
                    f"left {name!r} {list(leaf.shape)}, which does not fit the channel as a problem file's {key} "
                    "would; check file.layout if it is one"
                )
        if "rf" in self.companions:
            self.settings.setdefault("rf_chains", self.companions["rf"].shape[3])


def native_layout(channel: Channel, marked: bool, system: Mapping[str, Any]) -> str | None:
    """The layout of a problem file's `h` or `covariance`, if the channel is one."""
    leaf, near = channel.leaf, {key: leaf for key, (_, leaf) in neighbours(channel).items() if leaf.numeric}
    if channel.name not in OWN_LAYOUTS or leaf.stacked:
        return None
    if leaf.kind == "real" and leaf.shape[-1:] == (2,) and "rf_chains" not in near and channel.name == "h":
        return None
    layouts = OWN_LAYOUTS[channel.name]
    exact = next((layout for layout in layouts if len(layout) == len(leaf.shape)), None)
    # MATLAB drops the antenna axis if it has length 1, and there is then one RF chain.
    chains = near["rf_chains"].value() if "rf_chains" in near else system.get("rf_chains") or 0
    single = np.array_equal(chains, 1) or ("rf" in near and len(near["rf"].shape) == 2)
    if not leaf.matlab or not single or not (marked or near.keys() & {*LIMITS, "rf", "rf_chains"}):
        return exact

    def fits(layout: str) -> bool:
        size = dict(zip(layout, padded(leaf.shape, len(layout)), strict=True))
        users = size["k"] / max(_stored_antennas(channel) or 1, 1)
        counts = {key: users if key in _PER_USER else size["r"] for key in LIMITS if key in near}
        if "rf" in near and padded(near["rf"].shape, 3)[1:3] != (size["r"], size["m"]):
            return False
        return all(near[key].size in (1, count, size["b"], size["b"] * count) for key, count in counts.items())

    return next((layout for layout in layouts if len(layout) >= len(leaf.shape) and fits(layout)), exact)
