"""The augmented Lagrangian, for the least of several terms and for inequality constraints.

Both are maxima over weights w: the least term is `−max w·(−terms)` for w on the simplex, and the exact penalty is
`max w·excess` for `w ≥ 0` up to a large sum. Subtracting `Σ (w − λ)² / 2ρ` smooths such a maximum into the augmented
Lagrangian of Powell, Hestenes and Rockafellar, and the best w is the next round's λ. Since the sum is bounded,
constraints that cannot be met end with the least worst excess.

It takes *rows* `[L, m]` that should all be small: the negated terms, the excess over each of the constraints' bounds,
and the excess over each limit of `antenna_power` and `total_power`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

MOST_WEIGHT = 100.0
"""The most that the constraints' multipliers add up to, in units of the objective over those of the constraints."""


def smooth_maximum(
    values: Tensor, multipliers: Tensor, penalties: Tensor, total: Tensor | None, *, exactly: bool = False
) -> tuple[Tensor, Tensor]:
    """`max Σ w·values − (w − multipliers)² / (2 penalties)` `[L]`, and its `w [L, m]`, which is also its gradient.

    The weights are at least zero, and add up to at most `total [L, 1]`, or to `exactly` that. A value may be −∞.
    """
    pulls = multipliers + penalties * values
    if total is not None:
        # As in water-filling, the level follows from the rows that get any weight, and those are the highest.
        order = (pulls / penalties).argsort(1, descending=True)
        levels = (pulls.gather(1, order).cumsum(1) - total) / penalties.gather(1, order).cumsum(1)
        pulls = pulls - penalties * levels.amax(1, keepdim=True).clamp_min(-math.inf if exactly else 0)
    weights = pulls.clamp_min(0)
    gains = weights * values.where(weights != 0, 0) - (weights - multipliers).square() / (2 * penalties)
    return gains.sum(1), weights


@dataclass(frozen=True)
class Lagrangian:
    """The function that one round of the method of multipliers maximises."""

    sizes: list[int]  # how many rows there are of each of the three sorts
    multipliers: Tensor  # λ [L, m]
    penalties: Tensor  # ρ [L, m]
    total: Tensor  # the most that the constraints' weights add up to [L, 1]
    margins: Tensor  # how far inside each bound it aims [L, m]

    @staticmethod
    def of(
        sizes: list[int], rows: Tensor, multipliers: Tensor, units: Tensor, stiffness: Tensor | float, margins: Tensor
    ) -> "Lagrangian":
        """With penalties whose curvature is `stiffness` times the objective's, whatever the functions' units are.

        `units [L, 1 + m]` holds the objective's curvature, and then each row's slope.
        """
        objective, slopes = units[:, :1], units[:, 1:]
        binding = slopes.where((rows > 0) | (multipliers > 0), math.inf).split(sizes, 1)[1]
        least = torch.nn.functional.pad(binding, (1, 0), value=1.0).amin(1, keepdim=True)
        return Lagrangian(
            sizes, multipliers, stiffness * objective / slopes.square(), MOST_WEIGHT * objective / least, margins
        )

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Its value `[L]`, called the merit, and the weights `[L, m]`, which are its negated slopes in the rows."""
        groups = (x.split(self.sizes, 1) for x in (rows + self.margins, self.multipliers, self.penalties))
        terms, bounds, loads = zip(*groups, strict=True)
        cost, weights = terms[0][:, 0], [terms[1]]
        if self.sizes[0] > 1:
            cost, weights[0] = smooth_maximum(terms[0], terms[1], terms[2], torch.ones_like(self.total), exactly=True)
        # The hardware's limits have no greatest weight, so they come before constraints that cannot be met.
        for (values, multipliers, penalties), total in (bounds, self.total), (loads, None):
            if values.numel():
                value, own = smooth_maximum(values, multipliers, penalties, total)
                cost, weights = cost + value, [*weights, own]
        return -cost, torch.cat(weights, 1)
