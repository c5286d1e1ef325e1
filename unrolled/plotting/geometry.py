"""Where an RRH's antennas stand, which channels do not say and beam patterns need, and whose to draw."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.system.arrays import as_numpy
from unrolled.system.problem import Problem

_MOST_BEAM_PANELS = 12
_FEWEST_ANGLES, _MOST_ANGLES, _ANGLES_PER_WAVELENGTH = 721, 8193, 24


def _real(name: str, value: Any, low: float, high: float, unit: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{name} is {value!r}; set it to a number of {unit} from {low:g} to {high:g}")
    return float(value)


@dataclass(frozen=True)
class Geometry:
    """Isotropic antennas in an upright plane, and the cut through their pattern.

    Attributes:
        positions: `[M, 2]` in wavelengths: sideways, towards positive azimuths, and upwards.
        elevation: Of the cut, in radians.
        description: All this in words.
    """

    positions: np.ndarray
    elevation: float
    description: str

    @classmethod
    def of(cls, antennas: int, array: Any, spacing: float, elevation: float, prefix: str = "") -> "Geometry":
        """The checked geometry of `unrolled.plot`'s arguments, which errors name after `prefix`."""
        spacing = _real(f"{prefix}spacing", spacing, 0.001, 1000, "wavelengths")
        elevation = _real(f"{prefix}elevation", elevation, -90, 90, "degrees")
        try:
            given = as_numpy(checks.as_array("array", (1, antennas) if array is None else array))
        except InputError:
            given = np.empty(0)
        usable = not np.iscomplexobj(given) and np.isfinite(given).all()
        if usable and given.shape == (antennas, 2):
            positions, words = given.astype(float), "antennas at the given positions"
        elif usable and given.shape == (2,) and given.prod() == antennas and ((given > 0) & (given % 1 == 0)).all():
            rows, columns = map(int, given)
            column, row = np.divmod(np.arange(antennas), rows)
            positions = spacing * np.stack([column, -row], -1)
            shape = "linear array" if rows == 1 else rf"${rows} \times {columns}$ array (rows $\times$ columns)"
            words = rf"a uniform {shape} with spacing ${spacing:g}\,\lambda$"
        else:
            raise InputError(
                f"{prefix}array does not describe {antennas} antennas; give rows and columns, as in [1,{antennas}], "
                f"or {antennas} positions [sideways,upwards] in wavelengths"
            )
        if elevation or np.ptp(positions[:, 1]):
            words += rf", at elevation ${elevation:g}^\circ$"
        return cls(positions, math.radians(elevation), words)

    def azimuths(self) -> np.ndarray:
        """Angles from broadside in radians, over the half plane and fine enough for the narrowest lobe."""
        count = np.clip(_ANGLES_PER_WAVELENGTH * np.ptp(self.positions[:, 0]), _FEWEST_ANGLES, _MOST_ANGLES)
        return np.linspace(-math.pi / 2, math.pi / 2, int(count))

    def radiated(self, rf: np.ndarray) -> np.ndarray:
        """`a^H F` `[angles, N]` from `rf [M, N]`, where a is the channel h to a far user at each of the `azimuths`."""
        sideways, upwards = self.positions.T
        ahead = np.outer(np.sin(self.azimuths()), sideways) * math.cos(self.elevation) + upwards * math.sin(
            self.elevation
        )
        return np.exp(2j * math.pi * ahead) @ rf


@dataclass(frozen=True)
class View:
    """How to draw beam patterns: the array's geometry, and for which RRHs if not the busiest."""

    geometry: Geometry
    rrhs: list[int] | None

    @classmethod
    def of(cls, problem: Problem, array: Any, spacing: float, elevation: float, rrhs: Any, prefix: str = "") -> "View":
        """The checked view of `plot`'s arguments, which errors name after `prefix`."""
        if rrhs is not None:
            listed = as_numpy(checks.as_array(f"{prefix}rrhs", rrhs)).ravel().tolist()
            if len(listed) > _MOST_BEAM_PANELS:
                raise InputError(f"{prefix}rrhs lists {len(listed)} RRHs; choose up to {_MOST_BEAM_PANELS}")
            rrhs = [checks.whole_number(f"an entry of {prefix}rrhs", rrh, 0, problem.rrhs - 1) for rrh in listed]
        return cls(Geometry.of(problem.antennas, array, spacing, elevation, prefix), rrhs)
