"""The few properties of a problem's kind that decide its plans. `traits.c` is the twin, for sources of any size."""

from enum import IntEnum
from itertools import product
from typing import NamedTuple

from unrolled.network.constants import CLUSTER_RRHS, FEW_CHAINS, FEW_RRHS, MASSIVE_PAIRS
from unrolled.network.signature import Signature


class Size(IntEnum):
    """The first that applies. In the first two the starts end alike."""

    MANY_RRHS = 0
    MASSIVE = 1
    SEVERAL_RRHS = 2
    MANY_CHAINS = 3
    MEDIUM = 4
    SMALL = 5

    @staticmethod
    def of(signature: Signature) -> "Size":
        rrhs, chains = signature.rrhs, signature.reduced.rf_chains
        applies = (
            rrhs > CLUSTER_RRHS,
            signature.users * signature.streams * chains >= MASSIVE_PAIRS,
            rrhs > FEW_RRHS,
            signature.rf_chains > FEW_CHAINS,
            rrhs * chains > FEW_CHAINS,
            True,
        )
        return Size(applies.index(True))


class Traits(NamedTuple):
    """All that a plan depends on.

    Attributes:
        misleading: Whether weights or combiners change from layer to layer, so that the layers rank starts poorly.
        restarts: Whether samples get their own digital starts. Under a fair objective they would chase its weights.
        rounds: Whether the phases have few bits.
    """

    size: Size
    misleading: bool
    restarts: bool
    rounds: bool
    multivariate: bool

    @property
    def plain(self) -> bool:
        return not (self.misleading or self.restarts or self.rounds or self.multivariate)

    @staticmethod
    def of(signature: Signature) -> "Traits":
        return Traits(
            Size.of(signature),
            misleading=signature.fair or signature.user_antennas > 1,
            restarts=signature.subcarriers > 1 and not signature.fair,
            rounds=bool(signature.phase_bits),
            multivariate=signature.multivariate,
        )


ALL_TRAITS = tuple(Traits(size, *flags) for size in Size for flags in product((False, True), repeat=4))
"""In the order in which `traits.c` numbers them."""
