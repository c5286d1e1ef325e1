"""Power and noise in decibels, as `Problem`, the commands and files take them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.system.fields import OTHER_UNITS

_KEYS = ("power", "noise", *OTHER_UNITS)


def _tensor(name: str, value: Any) -> Tensor:
    array = checks.as_array(name, value)
    if isinstance(array, Tensor):
        checks.check_device(name, array.device)
        return array.to(torch.promote_types(array.dtype, torch.float64))
    return torch.from_numpy(array.astype(np.result_type(array, float)))


def ratio(name: str, decibels: Any) -> Tensor:
    """`10^(decibels / 10)`. `name` is for the error if they are no numbers."""
    return 10 ** (_tensor(name, decibels) / 10)


def watts(name: str, dbm: Any) -> Tensor:
    """The watts of `dbm`."""
    return ratio(name, dbm) / 1000


def sources(given: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """By which key `given` sets `power` and `noise`, if it does. Two keys for one are refused, each after `prefix`."""
    found: dict[str, str] = {}
    for key in (key for key in _KEYS if given.get(key) is not None):
        if (first := found.setdefault(OTHER_UNITS.get(key, key), key)) != key:
            raise InputError(f"{prefix}{first} and {prefix}{key} set the same thing; leave one out")
    return found


def overlaid(usual: Mapping[str, Any], given: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`usual | given`, where a given power or noise displaces the usual one in whatever unit, and None does not."""
    replaced = sources(given, prefix)
    kept = {key: value for key, value in usual.items() if OTHER_UNITS.get(key, key) not in replaced}
    return kept | {key: value for key, value in given.items() if value is not None or key not in _KEYS}


def in_linear_units(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` with `power` and `noise` in place of the `OTHER_UNITS`. `snr_db` is over the mean of all the noise."""
    linear = dict(settings)
    for name in ("power", "noise"):
        if (key := f"{name}_dbm") in linear:
            linear[name] = watts(key, linear.pop(key))
    if "snr_db" in linear:
        snr = ratio("snr_db", linear.pop("snr_db"))
        linear["power"] = snr * _tensor("noise", linear["noise"]).mean().to(snr.device)
    return linear
