"""The dual of a whole instance, from its samples' duals, where several of their multipliers are one.

The RRHs share the multiplier of a total power. The samples share those of pooled limits and of each user's mean rate.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference.dual_newton import Dual


class Ties(NamedTuple):
    """An instance's multipliers are `own` ones for each of its `samples`, and then `shared` ones."""

    samples: int
    own: int
    shared: int
    slots: Tensor | None  # where each of a sample's multipliers is among its own and the shared; None if in order

    @staticmethod
    def of(samples: int, shared: list[bool], repeats: list[int], device: torch.device) -> "Ties":
        """For multipliers that are `shared` or not, and that each stand `repeats` times in a row in a sample."""
        places = torch.tensor(shared).argsort(stable=True).argsort().repeat_interleave(torch.tensor(repeats))
        slots = None if torch.equal(places, torch.arange(len(places))) else places.to(device)
        return Ties(samples, shared.count(False), shared.count(True), slots)

    def by_sample(self, multipliers: Tensor) -> Tensor:
        """Each sample's multipliers `[B·S, I]` from the instances' `[B, S·own + shared]`."""
        if self.shared:
            own, shared = multipliers.tensor_split([-self.shared], 1)
            parts = own.unflatten(1, (self.samples, self.own)), shared[:, None].expand(-1, self.samples, -1)
            multipliers = torch.cat(parts, 2).flatten(0, 1)
        return multipliers if self.slots is None else multipliers[:, self.slots]

    def _merged(self, array: Tensor, axis: int) -> Tensor:
        if self.slots is None:
            return array
        shape = (*array.shape[:axis], self.own + self.shared, *array.shape[axis + 1 :])
        return array.new_zeros(shape).index_add(axis, self.slots, array)

    def joined(self, parts: Dual) -> Dual:
        """The instances' duals from those at `by_sample`."""
        merged = *parts[:2], self._merged(parts.constraints, 1), self._merged(self._merged(parts.curvature, 1), 2)
        if not self.shared:
            return Dual(*merged)
        value, magnitude, constraints, curvature = (x.unflatten(0, (-1, self.samples)) for x in merged)
        constraints = torch.cat([constraints[..., : self.own].flatten(1), constraints[..., self.own :].sum(1)], 1)
        corner, own = curvature[..., self.own :, self.own :].sum(1), curvature[:, :, : self.own]
        return Dual(value.sum(1), magnitude.sum(1), constraints, corner, own if self.own else None)


def with_level(dual: Dual, multipliers: Tensor, demand: Tensor, worth: float, *, capped: bool) -> Dual:
    """`dual` where the last bounds must reach `demand [B, J]` times a level t, and `worth · ln t` is maximised too.

    With `s = Σ κ demand`, the level is `worth / s`. If it is `capped`, it is at most 1.
    """
    count = demand.shape[1]
    shares = multipliers[:, -count:] * demand
    total = shares.sum(1, keepdim=True)
    below = total > (worth if capped else 0)
    level = worth / torch.where(below, total, worth)
    with torch.no_grad():
        value = (level * total - worth * level.log())[:, 0]
        shares, corner = shares * level * below, dual.curvature.clone()
        corner[:, -count:, -count:] += shares[:, None] * shares[..., None] / worth
    pull = torch.nn.functional.pad(demand * level, (multipliers.shape[1] - count, 0))
    return Dual(dual.value + value, dual.magnitude + value.abs(), dual.constraints + pull, corner, dual.samples)
