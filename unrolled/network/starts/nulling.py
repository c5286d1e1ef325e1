"""Nulling users one by one, and finding those whom the RRHs cannot tell from others."""

import torch
from torch import Tensor

from unrolled.network.algebra import TINY, Complex, diagonal, identity

TWIN_LIKENESS = 0.9
"""Above this squared correlation, two users begin to count as twins."""
LIKENESS_ROUNDING = 1e-4
"""A squared correlation this near to 1 counts as 1, since at a high SNR its rounding error would tell twins apart."""
INSEPARABLE = 0.1
"""Above this `_closeness` to those who come first, a user gives way to them."""


def null(rows: Complex, user: Tensor, ridge: Tensor) -> Complex:
    """Null the one-hot `user [K, ...]`, if there is one, at every RRH, and return the new `PartialSchedule.rows`.

    This is one step of elimination on the overlaps `H^H H`, with the `ridge` added to the pivot. The Schur complement
    that remains holds the overlaps of the channels' parts that are orthogonal to that user's.
    """
    column = (rows * user).sum(1, keepdim=True)
    pivot = ((column.real[: len(user), 0].clamp_min(0) + ridge) * user).sum(0) + (1 - user.sum(0))
    return rows - column * (column[: len(user)].H / pivot)


def _closeness(likeness: Tensor, gains: Tensor) -> Tensor:
    """Return a number near 1 where nulling others leaves a user next to nothing, and else near 0.

    `likeness` is the share of the user's `gains` that lies in the span of their channels.
    """
    excess = (likeness.clamp_max(1) - TWIN_LIKENESS).relu() / (1 - TWIN_LIKENESS)
    return excess * excess / (1 + (1 - LIKENESS_ROUNDING - likeness).relu() * gains)


def twins_of(joint: Complex) -> Tensor:
    """Return `[K, K, ...]` a number near 1 where not even all RRHs together can tell two users apart, and else near 0.

    `joint` is the sum of the RRHs' overlaps. A start that serves both of such twins lies at a saddle point, which WMMSE
    does not leave.
    """
    gains = diagonal(joint.real)
    return _closeness(joint.squared() / (gains[:, None] * gains + TINY) - identity(len(gains), gains), gains[:, None])


def beyond_rank(joint: Complex, newcomers: list[Tensor]) -> Tensor:
    """Return `[K, ...]` 1 for the scheduled users who lie in the span of those before them, over all RRHs together.

    `newcomers` are one-hot or zero, in the order in which the users got their first streams. On channels of low rank
    there are more of them than can be nulled. At equal amplitudes, WMMSE would take many layers to drop some.
    """
    gains, found = diagonal(joint.real) + TINY, torch.zeros_like(newcomers[0])
    for user in newcomers:
        beyond = user * (_closeness(1 - diagonal(joint.real) / gains, gains) > INSEPARABLE)
        found, joint = found + beyond, null(joint, user - beyond, 1e-6 * gains)
    return found
