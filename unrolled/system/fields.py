"""Each field of a problem, once: its name, shape, range, default and help.

`Problem`'s checks and indexing, problem files, the `system.*` keys, the C struct and MATLAB's options follow from
`FIELDS`. Where a field must also be spelled out, as in `Problem`'s signature, `tests/system/test_fields.py` compares
the two. This module imports no array library, so that `--help` answers at once.
"""

from dataclasses import dataclass
from typing import Any, Literal

SIZE_LIMITS = {"users": 256, "rrhs": 512, "antennas": 4096, "rf_chains": 256, "subcarriers": 8192}
MAX_PHASE_BITS = 16
OBJECTIVES = ("sum_rate", "energy_efficiency", "proportional_fair", "max_min", "min_power")
FAIR_OBJECTIVES = ("proportional_fair", "max_min")
CONNECTIONS = ("full", "subarray")
COMPRESSIONS = ("independent", "multivariate")
OTHER_UNITS = {"power_dbm": "power", "noise_dbm": "noise", "snr_db": "power"}
"""Keys that give a field in another unit."""


@dataclass(frozen=True)
class Field:
    """One argument of `Problem`.

    Attributes:
        kind: An `array` is complex, `[B, *axes]`. A `limit` is real, `[*axes]` or `[B, *axes]`, and one number stands
            for all its entries. A `mask` is boolean, with a limit's shapes. A `number`, a whole `count`, a `choice` and
            a boolean `flag` hold for the whole batch. A choice that has `axes` may also be a mask.
        default: None if the field may be absent.
        axes: Of one instance: S subcarriers if there are any, K users, R RRHs, M antennas and N RF chains.
        zero, infinite: Whether a limit or a number may be that. Otherwise it is finite and above zero.
        most: The highest count. The lowest is 1.
        since: The version of the file format that added it. If that is not 1, files leave it out at its default.
    """

    name: str
    kind: Literal["array", "limit", "mask", "number", "count", "choice", "flag"]
    default: Any
    help: str
    axes: str = ""
    zero: bool = False
    infinite: bool = False
    most: int = 0
    choices: tuple[str, ...] = ()
    since: int = 1

    @property
    def may_vary(self) -> bool:
        """Whether each instance may have a value of its own."""
        return self.kind == "limit" or bool(self.axes)

    def by_instance(self, value: Any) -> bool:
        """Whether a problem's `value` of this field leads with the instances."""
        return value is not None and (self.kind == "array" or getattr(value, "ndim", 0) > len(self.axes))


_ROWS = SIZE_LIMITS["users"]
# Arrays, limits and masks are in the order of C's `unrolled_problem`. Built solvers depend on that: new ones go last.
_TABLE = (
    Field("h", "array", None, "channels, with A rows for each user", "SKRM"),
    Field("power", "limit", 10.0, "transmit power limit, one value or one per RRH", "R"),
    Field(
        "capacity", "limit", 5.0, "fronthaul in bit/s/Hz, one value or one per RRH; inf is allowed", "R", infinite=True
    ),
    Field("noise", "limit", 1.0, "one value or one per user", "K"),
    Field("weights", "limit", 1.0, "one value or one per user", "K", zero=True),
    Field("rf", "array", None, "an analog stage that stays fixed", "RMN"),
    Field("error", "array", None, "the error covariances of the estimate h", "SKRMM"),
    Field(
        "serving",
        "mask",
        None,
        "n for each user's n strongest RRHs, or a row of 0 and 1 per user; by default all serve all",
        "KR",
        since=3,
    ),
    Field(
        "antenna_power", "limit", None, "limit for each antenna, one value or one per RRH", "R", infinite=True, since=3
    ),
    Field("total_power", "limit", None, "limit for all RRHs together", infinite=True, since=3),
    Field("min_rates", "limit", None, "in bit/s/Hz, one value or one per user", "K", zero=True, since=3),
    Field("pooled", "flag", False, "true: limits on power and fronthaul hold for the mean over subcarriers", since=3),
    Field("rf_chains", "count", 2, "N per RRH", most=SIZE_LIMITS["rf_chains"]),
    Field(
        "objective",
        "choice",
        "sum_rate",
        "sum_rate, energy_efficiency, proportional_fair, max_min or min_power",
        choices=OBJECTIVES,
    ),
    Field("phase_bits", "count", None, "phase shifter resolution, by default unlimited", most=MAX_PHASE_BITS),
    Field(
        "user_circuit_power",
        "number",
        1.0,
        "for energy efficiency: what each user consumes, in the unit of power",
        zero=True,
    ),
    Field("chain_circuit_power", "number", 1.0, "the same for each RF chain", zero=True),
    Field("user_antennas", "count", 1, "A per user", most=_ROWS, since=2),
    Field("streams", "count", None, "D per user, at most A and by default A", most=_ROWS, since=2),
    Field(
        "connection",
        "choice",
        "full",
        "full, subarray (each antenna is wired to one RF chain), or 0 and 1 for each RRH, antenna and chain",
        "RMN",
        choices=CONNECTIONS,
        since=2,
    ),
    Field(
        "compression",
        "choice",
        "independent",
        "independent, or multivariate: RRHs cancel each other's quantization noise",
        choices=COMPRESSIONS,
        since=2,
    ),
)
FIELDS = {field.name: field for field in _TABLE}


def names(*kinds: str) -> tuple[str, ...]:
    """The fields of these kinds."""
    return tuple(field.name for field in _TABLE if field.kind in kinds)


ARRAYS, MASKS, SETTINGS = names("array"), names("mask"), names("number", "count", "choice", "flag")
LIMITS = tuple(name for name in names("limit") if FIELDS[name].default is not None)
"""Those that every problem has."""
OPTIONAL_LIMITS = tuple(name for name in names("limit") if name not in LIMITS)
DIFFERENTIABLE = (*ARRAYS, *LIMITS, *OPTIONAL_LIMITS)
