"""Uplink-downlink duality for one transmitter and single-antenna users, with y = H x and a noise power of 1.

`dual_uplink.c` is the rival, in single precision. The optima that it and the solver are held against come from the same
fixed points, run here in double precision for far longer than they need.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.algebra import adjoint, diagonal
from benchmarks.run import UsageError

_FLAGS = ("-O3", "-mavx2", "-mfma", "-fno-math-errno", "-shared", "-fPIC")
_EXACT_ROUNDS = 600


class Mode(IntEnum):
    """What the C program maximises or minimises, in the order of its own enumeration."""

    SUM_RATE = 0
    MAX_MIN = 1
    MIN_POWER = 2


@cache
def _library(users: int, antennas: int) -> ctypes.CDLL:
    """Build the C program for these sizes with `$CC` or cc, and load it."""
    compiler, source = shlex.split(os.environ.get("CC") or "cc"), Path(__file__).with_suffix(".c")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "dual_uplink.so"
        command = [*compiler, *_FLAGS, f"-DK={users}", f"-DM={antennas}", str(source), "-o", str(path)]
        if subprocess.run(command, check=False).returncode:
            raise UsageError(f"{source.name} did not build; it needs GCC or Clang on x86-64")
        library = ctypes.CDLL(str(path))
    pointer, whole = ctypes.c_void_p, ctypes.c_int
    library.precode.argtypes = [pointer, pointer, whole, ctypes.c_float, whole, whole]
    return library


def compiled(H: np.ndarray, mode: Mode, level: float) -> Callable[[int], np.ndarray]:
    """Return the function from a number of rounds to the C program's W `[B, M, K]`.

    Args:
        H: The channel `[B, K, M]`. K and M must be multiples of 4.
        level: The power limit, or for `MIN_POWER` the SINR that each user needs.
    """
    H = np.ascontiguousarray(H, np.complex64)
    count, users, antennas = H.shape
    function = _library(users, antennas).precode

    def precode(rounds: int) -> np.ndarray:
        W = np.empty((count, antennas, users), np.complex64)
        function(H.ctypes.data, W.ctypes.data, count, level, mode, rounds)
        return W

    return precode


def _fixed_point(H: np.ndarray, scaled: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the uplink powers q `[B, K]` at the fixed point of q = scaled(f(q)), and the SINRs q / f(q).

    f_k(q) is the power that user k needs for an SINR of 1. With G = H Hᴴ and B = (G + diag(1 / q))⁻¹, it is
    B_kk / (B G)_kk.
    """
    H = H.astype(complex)
    gram, needed = H @ adjoint(H), np.ones(H.shape[:2])
    for _ in range(_EXACT_ROUNDS):
        powers = scaled(needed)
        inverse = np.linalg.inv(gram + np.eye(H.shape[1]) / powers[:, None])
        needed = diagonal(inverse).real / np.einsum("bkj,bjk->bk", inverse, gram).real
    return powers, powers / needed


def max_min_rate(H: np.ndarray, power: float) -> np.ndarray:
    """Return the highest rate `[B]` in bit/s/Hz that all users can have at once within the `power`."""
    _, sinr = _fixed_point(H, lambda needed: needed * (power / needed.sum(1, keepdims=True)))
    return np.log2(1 + sinr.min(1))


def least_power(H: np.ndarray, sinr: float) -> np.ndarray:
    """Return the least total power `[B]` that gives every user the `sinr`."""
    powers, _ = _fixed_point(H, lambda needed: needed * sinr)
    return powers.sum(1)
