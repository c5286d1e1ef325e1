"""A problem's settings from the user's, the file's and the paper's, and a check of their units."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.system import checks, metrics
from unrolled.system.problem import LIMITS, SETTINGS, Problem

PAPER = {"rf_chains": 2, "power": 10.0, "capacity": 5.0, "noise": 1.0, "weights": 1.0}
PAPER_SIZES = {"users": 4, "rrhs": 2, "antennas": 10}
KEYS = (*LIMITS, *SETTINGS, "snr_db", "power_dbm", "noise_dbm", *PAPER_SIZES)
_PLAUSIBLE_SNR_DB = (-30, 100)


def _linear(name: str, decibels: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 10 ** (np.asarray(checks.as_array(name, decibels)) / 10)


def _watts(name: str, given: dict[str, Any]) -> None:
    """Replace `NAME_dbm`, or a value like `20dBm`, by `NAME` in watts."""
    match = re.fullmatch(r"(?i)\s*([-+]?\d+\.?\d*)\s*dbm", str(given.get(name)))
    if match:
        given[name] = _linear(name, float(match[1])) / 1000
    elif f"{name}_dbm" in given:
        given[name] = _linear(f"{name}_dbm", given.pop(f"{name}_dbm")) / 1000


def resolve_system(system: Mapping[str, Any], stored: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """Keyword arguments for a `Problem` of `sizes`: `system` beats `stored`, which beats the paper's setting."""
    given = {name: value for name, value in system.items() if value is not None}
    if unknown := set(given) - set(KEYS):
        raise InputError(f"{', '.join(sorted(unknown))} is no setting; choose from {', '.join(KEYS)}")
    for rivals in (("power", "power_dbm", "snr_db"), ("noise", "noise_dbm")):
        if len(both := [name for name in rivals if name in given]) > 1:
            raise InputError(f"system.{both[0]} and system.{both[1]} set the same thing; leave one out")
    for name, size in sizes.items():
        if given.pop(name, size) != size:
            raise InputError(
                f"system.{name}={system[name]} but the file has {size}; leave it out, or use file.users and file.rrhs"
            )
    _watts("power", given)
    _watts("noise", given)
    settings = {**PAPER, **stored, **given}
    if "snr_db" in settings:
        settings["power"] = (
            _linear("snr_db", settings.pop("snr_db")) * checks.as_array("noise", settings["noise"]).mean()
        )
    return settings


def units_warning(problem: Problem) -> str | None:
    """A warning if the typical instance's best link has an SNR that no real system has."""
    given = problem[:256].stacked()
    snr = (metrics.squared(given.h).sum(-1) * given.power[:, :, None] / given.noise[..., None]).flatten(1).amax(1)
    decibels = 10 * math.log10(max(float(snr.detach().median()), 1e-300))
    if _PLAUSIBLE_SNR_DB[0] <= decibels <= _PLAUSIBLE_SNR_DB[1]:
        return None
    return (
        f"the units look wrong: gains of {float(metrics.squared(given.h.detach()).mean()):.1e} with power "
        f"{float(given.power.mean()):g} and noise {float(given.noise.mean()):g} give the best link an SNR of "
        f"{decibels:.0f} dB; set system.power and system.noise in watts, or system.power_dbm and system.noise_dbm"
    )
