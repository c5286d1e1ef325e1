"""Seeded random numbers that leave every global generator alone."""

import math
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from unrolled.system import checks

Seed = int | tuple[int, ...]


class Stream(IntEnum):
    """What is drawn. Separate streams stay independent when they get the same seed."""

    GEOMETRY = 0
    FADING = 1
    UPLINK = 2
    PHASES = 3
    SYSTEMS = 4
    BATCHES = 5
    WEIGHTS = 6
    PATH_LOSS = 7
    LINK = 20
    STARTS = 30


def generator(seed: Seed, stream: Stream) -> np.random.Generator:
    """The generator of one stream under `seed`."""
    parts = [checks.whole_number("seed", part, 0, 2**53) for part in (seed if isinstance(seed, tuple) else (seed,))]
    return np.random.default_rng([int(stream), len(parts), *parts])


def gaussian(source: np.random.Generator, *shape: int) -> Tensor:
    """Independent CN(0, 1) entries, complex128."""
    return torch.view_as_complex(torch.from_numpy(source.normal(0, math.sqrt(0.5), (*shape, 2))))
