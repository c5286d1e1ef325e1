"""Where the phase shifters are, if a mask says so."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import arrays, checks
from unrolled.system.fields import CONNECTIONS
from unrolled.system.serving import set_sizes

_FORMS = f"set it to {' or '.join(CONNECTIONS)}, or give booleans that are true where a phase shifter is"


def checked_connection(value: Any, sizes: Mapping[str, int], device: torch.device) -> str | Tensor:
    """The name of a connection, or its mask `[R, M, N]` or `[B, R, M, N]`. One `[M, N]` stands for all RRHs'."""
    if isinstance(value, str):
        return checks.one_of("connection", value, CONNECTIONS)
    try:
        array = arrays.as_numpy(checks.as_array("connection", value))
    except InputError:
        raise InputError(f"connection is {value!r:.40}; {_FORMS}") from None
    shape = tuple(sizes[axis] for axis in "BRMN")
    forms = (shape, shape[1:], shape[2:])
    if array.shape not in forms and (*array.shape, 1) in forms[:2]:
        array = array[..., None]  # MATLAB drops the axis of a single RF chain
    if array.shape not in forms:
        raise InputError(
            f"connection has shape {list(array.shape)}; {_FORMS}, of the shape [R, M, N] = {list(shape[1:])}; "
            + _shape_hint(array.shape, shape[1:])
        )
    mask = np.broadcast_to(checks.as_mask("connection", array, _FORMS), shape[min(1, 4 - array.ndim) :])
    if not mask.any((-1, -2, -3)).all():
        raise InputError("connection has no phase shifter at any RRH, so nothing can be sent; set some entries to true")
    return torch.from_numpy(mask.copy()).to(device)


def _shape_hint(found: tuple[int, ...], shape: tuple[int, ...]) -> str:
    rrhs, antennas, chains = shape
    if len(found) == 4 and found[1:] == shape:
        return "its first axis does not fit the number of instances, so give one mask for each, or one for all"
    if found[-2:] == (chains, antennas):
        return "it looks transposed, so swap its last two axes"
    if found[-3:-1] in ((rrhs, antennas), (antennas,)):
        return f"for this mask, set rf_chains to {found[-1]}"
    return "where RRHs differ, M and N are the most that any has"


def described_wiring(mask: Tensor) -> str:
    """How many antennas and RF chains of each RRH have a phase shifter in `mask [..., M, N]`."""
    antennas, chains = set_sizes(mask.any(-1)), set_sizes(mask.any(-2))
    return f"{antennas} antenna{'s' * (antennas != '1')} wired to {chains} RF chain{'s' * (chains != '1')}"
