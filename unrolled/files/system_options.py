"""A problem's settings from the user's, the file's and the paper's."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.system import checks, decibels
from unrolled.system.fields import FIELDS, LIMITS, MASKS, OPTIONAL_LIMITS, OTHER_UNITS, SETTINGS, names

PAPER = {name: FIELDS[name].default for name in ("rf_chains", *LIMITS)}
PAPER_SIZES = {"users": 4, "rrhs": 2, "antennas": 10}
STATED = (*LIMITS, *OPTIONAL_LIMITS, *MASKS, *SETTINGS)
"""The fields that keys and variables give by name."""
KEYS = (*STATED, *OTHER_UNITS, *PAPER_SIZES)
UNITS_REMEDY = "set system.power and system.noise in watts, or system.power_dbm and system.noise_dbm"
_NUMERIC = (*names("limit", "number"), *OTHER_UNITS)
_WITH_UNIT = re.compile(r"(?i)\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*([a-z]+)\s*")


def _numbers(name: str, value: Any) -> Any:
    """`value`, with text like `20dBm` in watts. Other text gets advice that can be typed."""
    if isinstance(value, list | tuple):
        return [_numbers(name, entry) for entry in value]
    if not isinstance(value, str):
        return value
    match = _WITH_UNIT.fullmatch(value)
    amount, unit = (float(match[1]), match[2].lower()) if match else (0.0, "")
    if unit == "dbm" and name in ("power", "noise", "antenna_power", "total_power"):
        return float(decibels.watts(name, amount))
    advice = f"give plain numbers, as in system.{name}=1 or 'system.{name}=[1,2]'"
    if unit in ("db", "dbw") and name in ("power", "noise"):
        linear = float(decibels.ratio(name, amount))
        advice = f"write system.{name}={linear:g} in linear units, or system.{name}_dbm={amount:g}"
        advice += " for dBm" + f", or system.snr_db={amount:g} for power over noise" * (name == "power")
    elif unit in ("w", "mw") and name not in OTHER_UNITS:
        advice = f"write system.{name}={amount / (1000 if unit == 'mw' else 1):g}, in watts"
    elif unit and name in OTHER_UNITS:
        advice = f"write system.{name}={amount:g}, without the unit"
    raise InputError(f"system.{name} is {value!r}, which is no number; {advice}")


def settled(system: Mapping[str, Any]) -> set[str]:
    """The settings that `system` gives, in whatever unit."""
    return {OTHER_UNITS.get(name, name) for name, value in system.items() if value is not None}


def listed_antennas(system: Mapping[str, Any]) -> list[int]:
    """The antennas of each RRH if `system` lists them, and else nothing."""
    listed, most = system.get("antennas"), checks.SIZE_LIMITS["antennas"]
    counts = np.array(listed, object).ravel().tolist() if np.iterable(listed) and not isinstance(listed, str) else []
    return [checks.whole_number("an entry of system.antennas", count, 1, most) for count in counts]


def resolve_system(system: Mapping[str, Any], stored: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """Keyword arguments for a `Problem` of `sizes`: `system` beats `stored`, which beats the paper's setting."""
    given = {name: value for name, value in system.items() if value is not None}
    if unknown := set(given) - set(KEYS):
        raise InputError(f"{', '.join(sorted(unknown))} is no setting; choose from {', '.join(KEYS)}")
    for name, size in sizes.items():
        if given.pop(name, size) != size:
            remedy = "file.users or system.user_antennas" if name == "users" else "file.rrhs or a list of antennas"
            raise InputError(f"system.{name}={system[name]} but the file has {size}; leave it out, or give {remedy}")
    settings = decibels.overlaid(PAPER | dict(stored), given, "system.")
    return decibels.in_linear_units(
        {name: _numbers(name, v) if name in _NUMERIC else v for name, v in settings.items()}
    )


def agree(stored: Mapping[str, Any], key: str, value: Any) -> bool:
    """Whether `key`, one of `OTHER_UNITS`, says the same as `stored` does."""
    setting = OTHER_UNITS[key]
    ours, theirs = (np.asarray(resolve_system(system, stored, {})[setting]) for system in ({}, {key: value}))
    return (theirs.size == 1 or ours.shape == theirs.shape) and bool(np.allclose(ours, theirs, rtol=1e-3, atol=0))
