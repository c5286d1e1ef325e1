"""Turning a caller's arrays into checked float64 tensors."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import arrays
from unrolled.system.fields import SIZE_LIMITS, Field

MAX_INSTANCE_ENTRIES = 2**24
TOLERANCE = 1e-5
"""Relative excess over a limit that still counts as feasible."""
_ITEMS = {"K": "user", "R": "RRH"}


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int within [low, high]."""
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, np.ndarray | Tensor) and np.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or not low <= float(value) <= high:
        raise InputError(f"{name} is {value!r}; set it to a whole number from {low} to {high}")
    return int(float(value))


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; set it to {' or '.join(choices)}")
    return str(value)


def check_sizes(*, users: int, rrhs: int, antennas: int, rf_chains: int, subcarriers: int = 1) -> None:
    """Refuse sizes that make no sense or pass the limits. Call it before allocating anything of those sizes."""
    sizes = {"users": users, "rrhs": rrhs, "antennas": antennas, "rf_chains": rf_chains, "subcarriers": subcarriers}
    for name, size in sizes.items():
        whole_number(name, size, 1, SIZE_LIMITS[name])
    if rf_chains > antennas:
        raise InputError(f"rf_chains={rf_chains} exceeds the {antennas} antennas per RRH; set it to {antennas} or less")
    entries = subcarriers * rrhs * max(users, rf_chains) * max(antennas, users)
    if entries > MAX_INSTANCE_ENTRIES:
        raise InputError(
            f"one instance has S*R*max(K,N)*max(M,K) = {entries:,} entries and the limit is {MAX_INSTANCE_ENTRIES:,}; "
            "use fewer users, RRHs, antennas or subcarriers"
        )


def generated_sizes(
    count: int, users: int, rrhs: int, antennas: int, subcarriers: int | None = None, user_antennas: int = 1
) -> tuple[int, ...]:
    """B, K, R, M, S and A as ints, if channels of those sizes may be generated."""
    subcarriers = 1 if subcarriers is None else subcarriers
    users = whole_number("users", users, 1, SIZE_LIMITS["users"])
    each = whole_number("user_antennas", user_antennas, 1, SIZE_LIMITS["users"] // users)
    check_sizes(users=users * each, rrhs=rrhs, antennas=antennas, rf_chains=1, subcarriers=subcarriers)
    sizes = [int(size) for size in (users, rrhs, antennas, subcarriers, each)]
    return whole_number("the number of instances", count, 1, 2**30 // math.prod(sizes)), *sizes


def check_estimable(user_antennas: int, source: str) -> None:
    """Refuse the estimation error that `source` asks for, if users have several antennas."""
    if user_antennas > 1:
        raise InputError(f"estimation error is not supported with user_antennas above 1; leave {source} out")


def as_array(name: str, value: Any) -> Tensor | np.ndarray:
    """Return `value` as a tensor or a numeric array, without copying one that already is.

    A tensor of a type that NumPy lacks, such as bfloat16, gets single precision.
    """
    if isinstance(value, Tensor):
        if value.layout is not torch.strided:
            raise InputError(f"{name} is a tensor of layout {value.layout}; pass {name}.to_dense()")
        if value.dtype is torch.complex32:
            return value.to(torch.complex64)
        is_narrow = value.is_floating_point() and value.element_size() < 4 and value.dtype is not torch.float16
        return value.float() if is_narrow else value
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} is not a regular array of numbers; pass numbers, a NumPy array or a torch tensor")
    return array


def some(indices: list[int]) -> str:
    """The first few of `indices`, for a message."""
    return ", ".join(map(str, indices[:20])) + (f" and {len(indices) - 20} more" if len(indices) > 20 else "")


def check_device(name: str, device: torch.device | str) -> None:
    """Refuse a device that has no float64, such as Apple's MPS, for the values called `name`."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        raise InputError(
            f"{name} cannot be on {device}, which has no float64; keep it on the CPU, as with .cpu()"
        ) from None


def as_complex(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return a finite, contiguous complex128 tensor. Errors name the instances (first axis) that are not finite."""
    array = as_array(name, value)
    if isinstance(array, np.ndarray):
        array = torch.from_numpy(np.require(array, np.complex128, ["C", "W"]))
    if array.dtype != torch.complex128 or device not in (None, array.device):
        check_device(name, device or array.device)
        array = array.to(device).to(torch.complex128)
    tensor = array.resolve_conj().contiguous()
    (seen,) = arrays.values(tensor)
    finite = arrays.library(seen).isfinite(seen)
    if not finite.all():
        bad = (~arrays.as_tensor(finite)).flatten(1).any(1).nonzero()[:, 0].tolist()
        raise InputError(f"{name} holds NaN or infinity in instances {some(bad)}; remove or mend them")
    return tensor


def as_mask(name: str, array: np.ndarray, remedy: str) -> np.ndarray:
    """Return new, contiguous booleans from an array that holds only 0 and 1. `remedy` ends the error."""
    if len(others := array[(array != 0) & (array != 1)]):
        raise InputError(f"{name} holds {others[0]:g}; {remedy}")
    return np.ascontiguousarray(array != 0)


def check_shape(name: str, value: Any, shape: tuple[int, ...], axes: str) -> None:
    """Require that `value` has `shape`, whose letters are `axes`."""
    found = tuple(as_array(name, value).shape)
    if found != shape:
        raise InputError(f"{name} has shape {list(found)}; give it the shape {axes} = {list(shape)}")


def per_item(
    name: str, value: Any, batch: int, count: int | tuple[int, ...], item: str, device: torch.device
) -> Tensor:
    """Return a real scalar, `[count]` or `[batch, count]` value as float64 `[count]` or `[batch, count]`.

    `count` may also be the lengths of several axes, or of none.
    """
    array, shape = as_array(name, value), count if isinstance(count, tuple) else (count,)
    tensor = array if isinstance(array, Tensor) else torch.from_numpy(array.astype(np.result_type(array, float)))
    if tensor.is_complex() or tensor.isnan().any():
        raise InputError(f"{name} is complex or NaN; give real numbers")
    tensor = tensor.to(device).to(torch.float64).resolve_neg()
    if tensor.numel() == 1:
        return tensor.reshape(()).expand(shape).contiguous()
    if tensor.shape == (batch, *[1] * len(shape)):
        return tensor.expand(batch, *shape).contiguous()
    if tensor.shape not in (shape, (batch, *shape)):
        lengths = " by ".join(map(str, shape or (batch,)))
        raise InputError(f"{name} has shape {list(tensor.shape)}; give one number, or one per {item} ({lengths})")
    return tensor.contiguous()


def check_positive(name: str, value: Tensor, *, zero: bool = False, infinite: bool = False) -> None:
    """Require values above zero; `zero` and `infinite` admit those too."""
    (seen,) = arrays.values(value)
    low = float(seen.min())
    if low < 0 or (low == 0 and not zero):
        wanted = "zero or more" if zero else "above zero"
        raise InputError(f"{name} holds {low:g}; every value must be {wanted}, in linear units")
    if not infinite and seen.max() == math.inf:
        raise InputError(f"{name} is infinite; give a finite value")


def checked(field: Field, value: Any, sizes: Mapping[str, int], device: torch.device, name: str = "") -> Any:
    """`value` as a problem holds it, if it has the field's shape and range.

    Args:
        sizes: The length of B and of each of the field's axes that the problem has.
        name: What errors call it, if not by the field's name.
    """
    name = name or field.name
    if value is None and field.default is None:
        return None
    if field.kind == "choice":
        return one_of(name, value, field.choices)
    if field.kind == "flag":
        if isinstance(value, np.ndarray | Tensor) and math.prod(value.shape) == 1:
            value = value.item()
        if not isinstance(value, int | float | np.bool_ | np.number) or value not in (0, 1):
            raise InputError(f"{name} is {value!r:.40}; set it to true or false")
        return bool(value)
    if field.kind == "count":
        return whole_number(name, value, 1, field.most)
    shape = tuple([sizes[axis] for axis in field.axes if axis in sizes])
    if field.kind == "array":
        check_shape(name, value, (sizes["B"], *shape), f"[B, {', '.join(field.axes)}]".replace("S,", "(S,)"))
        return as_complex(name, value, device)
    number = field.kind == "number"
    if type(value) in (float, int) and 0 < value < 2**53:  # in every range, and much the most common
        return float(value) if number else torch.full(shape, value, dtype=torch.float64, device=device)
    if number and math.prod(found := as_array(name, value).shape) != 1:
        raise InputError(
            f"{name} has shape {list(found)}; give one number, which holds for all instances. Where users or RF chains "
            "differ, give their mean; where instances do, make a problem for each"
        )
    item = " and ".join(_ITEMS[axis] for axis in field.axes) or "instance"
    tensor = per_item(name, value, sizes["B"], shape, item, device)
    check_positive(name, tensor, zero=field.zero, infinite=field.infinite)
    return float(tensor.flatten()[0]) if number else tensor


def check_covariance(name: str, value: Tensor, negligible: Tensor | float = 0.0) -> None:
    """Require Hermitian positive semidefinite matrices `[..., M, M]`, up to float32 rounding and `negligible`."""
    value = value.detach()
    slack = 1e-4 * value.abs().amax((-1, -2), keepdim=True) + negligible + 1e-300
    identity = torch.eye(value.shape[-1], device=value.device)
    if ((value - value.mH).abs() > slack).any() or torch.linalg.cholesky_ex(value / slack + identity).info.any():
        raise InputError(f"{name} is not Hermitian positive semidefinite; give covariances in its last two axes")
