"""Warnings about a problem that is valid, but probably not the one that was meant."""

import math
import sys
import warnings
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from unrolled.system.problem import Problem

_PLAUSIBLE_SNR_DB = (-30, 100)
_JUDGED_INSTANCES = 256


def about_units(problem: "Problem", remedy: str = "give power and noise in the units of the gains") -> str | None:
    """A warning if the typical instance's best link has an SNR that no real system has."""
    # An instance without any path says nothing about units.
    lit = problem.h.detach().flatten(1).any(1).nonzero()[:, 0]
    if not len(lit):
        return None
    given = problem[lit[:: math.ceil(len(lit) / _JUDGED_INSTANCES)].cpu()].stacked()
    gains, power, noise = given.h.detach().abs().square(), given.power.detach(), given.noise.detach()
    noise = noise.repeat_interleave(problem.user_antennas, -1)
    snr = (gains.sum(-1) * power[:, :, None] / noise[..., None]).flatten(1).amax(1)
    decibels = 10 * math.log10(max(float(snr.median()), 1e-300))
    if _PLAUSIBLE_SNR_DB[0] <= decibels <= _PLAUSIBLE_SNR_DB[1]:
        return None
    return (
        f"the units look wrong: gains of {float(gains.mean()):.1e} with power {float(power.mean()):g} and noise "
        f"{float(noise.mean()):g} give the best link an SNR of {decibels:.0f} dB; {remedy}"
    )


def about_shape(shape: tuple[int, ...]) -> str:
    """The end of the error for an `h` of the wrong shape."""
    return "; for a single instance [K, R, M], pass h[None]" if len(shape) == 3 and 0 not in shape else ""


def warn_caller(problem: "Problem", h: Tensor | np.ndarray) -> None:
    """Warn whoever is constructing `problem` from `h`, unless that is the package itself.

    The package's own problems are copies, slices of a file or drawn at extreme SNRs on purpose, and many.
    """
    if sys._getframe(2).f_globals.get("__name__", "").startswith("unrolled."):
        return
    if h.shape[-1] == 2 and not (h.is_complex() if isinstance(h, Tensor) else np.iscomplexobj(h)):
        warnings.warn(
            "h is real and its last axis has length 2, which was read as 2 antennas; if it holds real and imaginary "
            "parts, pass h[..., 0] + 1j * h[..., 1], and otherwise h + 0j",
            stacklevel=3,
        )
    if message := about_units(problem):
        warnings.warn(message, stacklevel=3)
