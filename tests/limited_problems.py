"""Small problems with the limits of real systems."""

import numpy as np
from wider_designs import small

MASK = np.ones((2, 4, 2), bool)
MASK[1, 2:] = MASK[1, :, 1] = MASK[0, 0, 0] = False
"""The second RRH has two antennas and one RF chain."""
BY_INSTANCE = {
    "connection": np.stack([MASK, MASK[::-1], MASK]),
    "antenna_power": np.array([[1.0, 2.0], [3.0, np.inf], [0.5, 1.5]]),
    "total_power": np.array([5.0, 6.0, 7.0]),
    "min_rates": np.array([[0.1, 0.2, 0.0], [0.05, 0.1, 0.2], [0.3, 0.0, 0.1]]),
}
SHARED = {name: value[0] for name, value in BY_INSTANCE.items()}


def with_every_limit(**changes):
    """Three instances of three users, on two pooled subcarriers."""
    return small(**{"subcarriers": 2, "pooled": True} | BY_INSTANCE | changes)
