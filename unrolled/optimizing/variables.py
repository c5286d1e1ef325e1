"""A user's own variables, each as a function of unconstrained coordinates of a size near 1."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks

MOST_PHASES = 2**20
SPREADS = (0.15, 0.3, 0.5, 0.8, 0.8)
"""The standard deviations by which further starts in turn vary the coordinates of `Reals`."""
_INSIDE = 0.02
"""How far a coordinate begins from a bound, where its slope vanishes and it would stay."""


def real_array(name: str, value: Any) -> Tensor:
    """`value` in float64 and without a gradient, if it is real and holds no NaN."""
    array = torch.as_tensor(checks.as_array(name, value)).detach()
    if array.is_complex() or array.isnan().any():
        raise InputError(f"{name} is complex or holds NaN; give real numbers")
    return array.double()


def interval(owner: str, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
    """Both bounds in one shape. One that is None becomes infinite."""
    low = real_array(f"the lower bound of {owner}", -math.inf if lower is None else lower)
    high = real_array(f"the upper bound of {owner}", math.inf if upper is None else upper)
    try:
        low, high = torch.broadcast_tensors(low.cpu(), high.cpu())
    except RuntimeError:
        shapes = f"{list(low.shape)} and {list(high.shape)}"
        raise InputError(f"the bounds of {owner} have shapes {shapes}; give shapes that broadcast") from None
    if ((low > high) | (low == math.inf) | (high == -math.inf)).any():
        raise InputError(f"the bounds of {owner} cross, so no value lies between them; give lower ≤ upper")
    return low, high


def spread_over(owner: str, bound: Tensor, like: Tensor) -> Tensor:
    """`bound` with the shape and device of `like`."""
    try:
        return bound.to(like.device).expand(like.shape)
    except RuntimeError:
        shapes = f"{list(bound.shape)}, and its values {list(like.shape)}"
        raise InputError(f"the bounds of {owner} have shape {shapes}; give bounds that broadcast to that") from None


class Phases:
    """`n` phase shifters for each instance. Functions see them as complex `[B, n]` of modulus 1."""

    def __init__(self, n: int) -> None:
        self.size = checks.whole_number("the number of Phases", n, 1, MOST_PHASES)

    def first(self, count: int) -> Tensor:
        """The value `[B, n]` of the first start."""
        return torch.ones(count, self.size, dtype=torch.complex128)

    def value(self, coordinates: Tensor) -> Tensor:
        """`exp(j u)` for coordinates `u [P, B, n]`."""
        return torch.complex(coordinates.cos(), coordinates.sin())

    def coordinates(self, value: Tensor) -> Tensor:
        """The inverse of `value`."""
        return value.angle()

    def varied(self, coordinates: Tensor, noise: Tensor) -> Tensor:
        """The coordinates of further starts, for Gaussian `noise [P, B, n]`: next to uniform on the circle."""
        return coordinates + 20 * noise


class Reals:
    """Real variables within bounds. Functions see them as float64, shaped as `start`.

    Args:
        start: Their first values `[B, ...]`. Further starts vary them within the bounds, or where one of those is
            absent, by about the size of `start`. Most keep the order of distinct values along the last axis.
        lower, upper: They broadcast to `start` and always hold. None or infinity is no bound.
    """

    def __init__(self, start: Any, lower: Any = None, upper: Any = None) -> None:
        self.start = start = real_array("the start of Reals", start)
        if not start.ndim or not start.numel() or start.isinf().any():
            raise InputError("the start of Reals is a single number, empty or infinite; give finite values [B, ...]")
        low, high = (spread_over("Reals", bound, start) for bound in interval("Reals", lower, upper))
        if ((start < low) | (start > high)).any():
            raise InputError("the start of Reals lies outside its bounds; clamp it to them")
        self.size, self.lower, self.upper = start[0].numel(), low, high
        self._boxed, self._free = low.isfinite() & high.isfinite(), low.isinf() & high.isinf()
        origin = torch.where(self._free, 0, torch.where(low.isfinite(), low, high))
        reach = (start - origin).abs().reshape(len(start), -1).amax(1).reshape(-1, *[1] * (start.ndim - 1))
        reach = torch.where(reach > 0, reach, 1) * torch.where(low.isinf() & ~self._free, -1, 1)
        self._origin, self._reach = origin, torch.where(self._boxed, high - low, reach)

    def first(self, count: int) -> Tensor:
        """The value `[B, ...]` of the first start."""
        if len(self.start) != count:
            raise InputError(
                f"the start of Reals has shape {list(self.start.shape)}, and the problem has {count} instances; "
                f"give it the shape [{count}, ...], for example with expand"
            )
        return self.start

    def value(self, coordinates: Tensor) -> Tensor:
        """For coordinates `u [P, B, n]`: `sin² u` of the way between two bounds, `u²` beyond one, or else u."""
        u = coordinates.reshape(len(coordinates), *self.start.shape)
        share = torch.where(self._free, u, torch.where(self._boxed, u.sin(), u).square())
        value = self._origin + self._reach * share
        # Rounding may pass a bound. Clamping that alone keeps the slope.
        return value + (value.clamp(self.lower, self.upper) - value).detach()

    def coordinates(self, value: Tensor) -> Tensor:
        """The inverse of `value`, but a little inside the bounds."""
        share = ((value - self._origin) / self._reach).nan_to_num(0, 0, 0)
        root = share.clamp_min(_INSIDE**2).sqrt()
        found = torch.where(self._free, share, torch.where(self._boxed, root.clamp_max(math.cos(_INSIDE)).asin(), root))
        return found.reshape(len(value), len(self.start), -1)

    def varied(self, coordinates: Tensor, noise: Tensor) -> Tensor:
        """The coordinates of further starts, for Gaussian `noise [P, B, n]`: from near the first to anywhere."""
        spreads, numbers = noise.new_tensor(SPREADS), torch.arange(len(noise), device=noise.device)
        found = coordinates + noise * spreads[numbers % len(spreads), None, None]
        if self.start.ndim == 1:
            return found
        # Distinct values along the last axis are often positions in a row, and random ones would seldom be in order.
        first, order = self.value(coordinates).sort(-1)
        ordered = self.value(found).sort(-1).values.take_along_dim(order.argsort(-1), -1)
        ordered = ordered.clamp(self.lower, self.upper).where((first.diff() > 0).all(-1, True), self.value(found))
        return found.where(numbers[:, None, None] % 3 == 2, self.coordinates(ordered))


class Variables:
    """The `x` of `optimize`, whose parts share one vector of coordinates `[P, B, n]` for P starts."""

    def __init__(self, x: Any, count: int, device: torch.device) -> None:
        self.grouped = isinstance(x, tuple | list)
        self.parts = list(x) if self.grouped else [] if x is None else [x]
        if not all(isinstance(part, Phases | Reals) for part in self.parts):
            raise InputError("x takes Phases(n), Reals(start, lower, upper) or a tuple of those")
        for number, part in enumerate(self.parts):
            if isinstance(part, Reals):
                self.parts[number] = Reals(part.start.to(device), part.lower, part.upper)
        self.first = tuple(part.first(count).to(device) for part in self.parts)
        self.sizes, self.nothing = [part.size for part in self.parts], torch.zeros(count, 0, device=device).double()

    def shown(self, values: tuple[Tensor, ...]) -> Any:
        """The parts' values as the user gave `x`: in a tuple, alone or as None."""
        return values if self.grouped else values[0] if values else None

    def resume(self, x: Any) -> None:
        """Take the `x` of an earlier result as the first start, moved within the present bounds."""
        given = tuple(x) if isinstance(x, tuple) else (x,)
        found, wanted = ([(list(v.shape), v.dtype) for v in values] for values in (given, self.first))
        if found != wanted:
            raise InputError(f"start has an x of {found}, not {wanted}; pass the same x as before, or start.design")
        self.first = tuple(
            value.clamp(part.lower, part.upper) if isinstance(part, Reals) else value
            for part, value in zip(self.parts, given, strict=True)
        )

    def values(self, coordinates: Tensor) -> tuple[Tensor, ...]:
        """Each part's value `[P, B, ...]`."""
        each = coordinates.split(self.sizes, -1) if self.parts else ()
        return tuple(part.value(u) for part, u in zip(self.parts, each, strict=True))

    def starts(self, count: int, same: int, source: np.random.Generator) -> Tensor:
        """The coordinates of `count` starts, of which the first `same` have the first values."""
        found = [self.nothing.expand(count, -1, -1)]
        for part, value in zip(self.parts, self.first, strict=True):
            first = part.coordinates(value[None])
            noise = torch.from_numpy(source.standard_normal((count, *first.shape[1:]))).to(first)
            noise[:same] = 0
            found.append(part.varied(first, noise))
        return torch.cat(found, -1)
