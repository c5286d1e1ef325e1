"""Which RRHs may carry which users' streams."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import arrays, checks

_FORMS = "give booleans [K, R] or [B, K, R], or a whole number n for each user's n strongest RRHs"


def strongest(h: Tensor, users: int, count: int) -> Tensor:
    """`[B, K, R]`: each user's `count` RRHs of the highest gain in `h [B, (S,) K·A, R, M]`. Of equals, the first."""
    gains = h.detach().abs().square().sum(-1).reshape(len(h), -1, users, h.shape[-3] // users, h.shape[-2]).sum((1, 3))
    return gains.argsort(dim=-1, descending=True, stable=True).argsort(-1) < min(count, gains.shape[-1])


def set_sizes(mask: Tensor) -> str:
    """How many RRHs serve each user of `mask [..., K, R]`, such as `4` or `1 to 3`."""
    low, high = (int(count) for count in mask.sum(-1).aminmax())
    return str(low) if low == high else f"{low} to {high}"


def resolved(value: Any, h: Tensor, sizes: Mapping[str, int]) -> tuple[Tensor | None, int | None]:
    """The mask `[K, R]` or `[B, K, R]` that `value` stands for, and n if it says "the n strongest".

    Args:
        sizes: The lengths of B, K and R.
    """
    if value is None:
        return None, None
    try:
        array = arrays.as_numpy(checks.as_array("serving", value))
    except InputError:
        raise InputError(f"serving is not a regular array of numbers; {_FORMS}") from None
    shape = (sizes["B"], sizes["K"], sizes["R"])
    # MATLAB has no scalars but 1 by 1 arrays, which are masks only of a single link.
    if array.size == 1 and not (array.shape in (shape, shape[1:]) and array.item() in (0, 1)):
        count = _count(array.item())
        return strongest(h, sizes["K"], count), count
    _check_shape(array.shape, shape, h.shape[-3])
    mask = checks.as_mask("serving", array, "give 1 or True where an RRH serves a user, and else 0 or False")
    return torch.from_numpy(mask).to(h.device), None


def _count(value: Any) -> int:
    if isinstance(value, bool):
        raise InputError(f"serving is {value}, which names no links; {_FORMS}, or leave it out for all")
    if isinstance(value, complex) or not math.isfinite(value) or value % 1 or value < 1:
        raise InputError(
            f"serving is {value:g}; as the number of RRHs that serve each user, set it to a whole number from 1 up, "
            "or leave it out for all"
        )
    return int(value)


def _check_shape(found: tuple[int, ...], shape: tuple[int, int, int], rows: int) -> None:
    """Require `[K, R]` or `[B, K, R]` of `shape`. The channel has `rows` for its K users."""
    if found in (shape, shape[1:]):
        return
    batch, users, rrhs = shape
    hint = ""
    if found in ((rrhs, users), (batch, rrhs, users)):
        hint = "; it looks transposed, so swap its last two axes"
    elif found == (users, rrhs, batch):
        hint = "; its instances look to be last, so move them to the front"
    elif rows != users and found[-2:] == (rows, rrhs):
        hint = "; it has one row for each user, not for each of their antennas"
    elif found in ((users,), (batch, users)):
        hint = "; from the index of each user's RRH, make it with index[..., None] == arange(R)"
    raise InputError(
        f"serving has shape {list(found)}; give it the shape [K, R] = {[users, rrhs]} or [B, K, R] = {list(shape)}, "
        f"or a whole number n for each user's n strongest RRHs{hint}"
    )
