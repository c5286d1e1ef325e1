"""A batch of design problems."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import advice, checks, consistency, decibels
from unrolled.system.batch import selected
from unrolled.system.connection import checked_connection
from unrolled.system.fields import (
    ARRAYS,
    FAIR_OBJECTIVES,
    FIELDS,
    LIMITS,
    MASKS,
    OBJECTIVES,
    OPTIONAL_LIMITS,
    OTHER_UNITS,
    SETTINGS,
)
from unrolled.system.links import UNREACHABLE_SNR, Links
from unrolled.system.phases import invertible_stage
from unrolled.system.serving import resolved, set_sizes

__all__ = ["LIMITS", "OBJECTIVES", "SETTINGS", "UNREACHABLE_SNR", "Problem", "Stacked"]

_USUAL_LEVELS = {name: FIELDS[name].default for name in ("noise", "power")}
_APART = ("h", "user_antennas", "streams", "rf_chains", "connection")
_EVERY = dict.fromkeys([*SETTINGS, "noise", *LIMITS, *OPTIONAL_LIMITS, *ARRAYS])
# Noise comes before power, which may follow from it.
_SIZED = [FIELDS[name] for name in _EVERY if name not in _APART]
_UNLIMITED_POWER = replace(FIELDS["power"], infinite=True)


@dataclass(frozen=True)
class Stacked:
    """A problem in the one form that the formulas take: every array leads with instances B and samples S (or 1)."""

    h: Tensor  # [B, S, K·A, R, M]
    error: Tensor | None  # [B, S, K, R, M, M]
    power: Tensor  # [B, 1, R]
    capacity: Tensor  # [B, 1, R]
    noise: Tensor  # [B, 1, K]
    weights: Tensor  # [B, 1, K]
    serving: Tensor | None = None  # [B, 1, K, R] of booleans
    antenna_power: Tensor | None = None  # [B, 1, R]
    total_power: Tensor | None = None  # [B, 1]
    min_rates: Tensor | None = None  # [B, 1, K]


def _is_default(name: str, value: Any) -> bool:
    if FIELDS[name].default is None:
        return value is None
    if isinstance(value, Tensor) and value.dtype == torch.bool:
        return False
    same = value == FIELDS[name].default
    return bool(same.all()) and not value.requires_grad if isinstance(same, Tensor) else same


class Problem(Links):
    """B instances with K users and R RRHs of M antennas and N RF chains each. User k receives `h_k^H x`.

    Powers share one linear unit, such as watts. Each of `power`, `capacity`, `noise` and `weights` is a scalar, one
    value per RRH or user, or one such row per instance. Treat a problem as read-only and use `replace`.

    If your model is `y = H x`, pass `H.conj()`. Once `power_dbm` or `noise_dbm` is given, all other powers are in
    watts, the circuit powers too. `problem[:8]` selects instances. The checked arguments are attributes, with `power`
    and `noise` in linear units, and so are the sizes `users`, `rrhs`, `antennas` and `subcarriers`.

    These limits hold:

    - K·A may be up to 256, R up to 512, M up to 4,096, N up to 256 and S up to 8,192. The product
      `S · R · max(KA, N) · max(M, KA)` may be up to 2²⁴.
    - Power limits, `capacity` and `noise` must be above zero. To switch an RRH off, leave it out.
    - Weights may be zero, but not for every user.
    - `error` needs one antenna per user. It also needs `rf` where there is a mask.

    Args:
        h: Channels `[B, K, R, M]`, or `[B, S, K, R, M]` for S subcarriers or samples that share the analog stage.
            Unless `pooled`, each of the S has the full `power` and `capacity`. The objective is their mean. With
            `user_antennas`, the axis K has K·A rows, and A consecutive ones belong to one user.
        rf_chains: N.
        power: Transmit power limits P per RRH; by default 10. Under `min_power`, fully digital RRHs of infinite
            capacity may have infinite ones.
        capacity: Fronthaul limits C per RRH in bit/s/Hz; may be infinite.
        noise: Noise power per user; by default 1.
        weights: Rate weights w per user.
        objective: `sum_rate`, `energy_efficiency`, `proportional_fair` (the weighted geometric mean of the rates) or
            `max_min` (the least rate over its weight). The last two take each user's mean rate over the S. Or
            `min_power`, the least total power that meets `min_rates`; a report's objective is then one over that.
        power_dbm: Instead of `power`, which is then in watts.
        noise_dbm: Instead of `noise`, which is then in watts.
        snr_db: Instead of `power`: `10 log10(power / noise)`, with the mean noise of all users and instances. It
            takes no account of the channel's gain.
        rf: An analog stage `[B, R, M, N]` that stays fixed.
        error: The error covariances `[B, (S,) K, R, M, M]` of the estimate `h`. It needs `rf` unless N = M, where
            all invertible stages are as good and the attribute `rf` becomes one of them.
        phase_bits: Phases lie on the grid of `2**phase_bits` points; None for any phase.
        user_circuit_power: Circuit power per user, for energy efficiency.
        chain_circuit_power: Circuit power per RF chain, for energy efficiency. A chain that `connection` leaves
            without a phase shifter draws none.
        user_antennas: A, the receive antennas of each user. Give rows of zeros for those that a user lacks.
        streams: D, the data streams of each user, at most A and by default A.
        connection: `full`, or `subarray`, where antenna m is wired to RF chain `m·N // M` alone. Or booleans
            `[(B,) R, M, N]`, true where a phase shifter is, so that RRHs can differ in antennas and RF chains.
        compression: `independent`, or `multivariate`, where each RRH also sends what cancels the quantization
            errors of the RRHs before it.
        serving: Booleans `[K, R]` or `[B, K, R]`. Where false, RRH r carries none of user k's streams, but still
            interferes. A whole number n means each user's n strongest RRHs, by the gain of `h` over all antennas and
            subcarriers; the attribute `serving` is then that mask. By default every RRH serves every user.
        antenna_power: Per RRH, a limit on the power of each of its antennas.
        total_power: A limit on the sum over RRHs; one value, or one per instance.
        min_rates: Per user, a floor on its mean rate over the S, in bit/s/Hz. Where they cannot be met, all users get
            the largest common share of them, and a report's `satisfied` says so.
        pooled: Whether the limits on power and fronthaul hold for the mean over the S, and not for each.
    """

    h: Tensor
    power: Tensor
    capacity: Tensor
    noise: Tensor
    weights: Tensor
    rf: Tensor | None
    error: Tensor | None
    serving: Tensor | None
    antenna_power: Tensor | None
    total_power: Tensor | None
    min_rates: Tensor | None
    pooled: bool
    objective: str
    phase_bits: int | None
    user_circuit_power: float
    chain_circuit_power: float
    connection: str | Tensor
    compression: str

    def __init__(
        self,
        h: Any,
        rf_chains: int = 2,
        power: Any = None,
        capacity: Any = 5.0,
        noise: Any = None,
        weights: Any = 1.0,
        objective: str = "sum_rate",
        *,
        power_dbm: Any = None,
        noise_dbm: Any = None,
        snr_db: Any = None,
        rf: Any = None,
        error: Any = None,
        phase_bits: int | None = None,
        user_circuit_power: float = 1.0,
        chain_circuit_power: float = 1.0,
        user_antennas: int = 1,
        streams: int | None = None,
        connection: Any = "full",
        compression: str = "independent",
        serving: Any = None,
        antenna_power: Any = None,
        total_power: Any = None,
        min_rates: Any = None,
        pooled: bool = False,
    ) -> None:
        given = dict(locals())
        h = checks.as_array("h", h)
        sizes = self._take_sizes(tuple(h.shape), user_antennas, streams, rf_chains)
        self.h = checks.as_complex("h", h)
        if error is not None:
            consistency.check_may_have_error(self, rf, connection)

        levels = {key: given[key] for key in (*_USUAL_LEVELS, *OTHER_UNITS) if given[key] is not None}
        named = {name: f"{name} (from {key})" for name, key in decibels.sources(levels).items() if key != name}
        given |= decibels.in_linear_units(_USUAL_LEVELS | levels)
        device = self.h.device
        for field in _SIZED:
            name, value = field.name, given[field.name]
            if name == "power" and isinstance(objective, str) and objective == "min_power":
                field = _UNLIMITED_POWER
            # Most fields are left at a default that needs no check, and a solver in C is no slower than this loop.
            if value is not field.default or name in LIMITS:
                value = checks.checked(field, value, sizes, device, named.get(name, ""))
            setattr(self, name, value)
        self.connection = checked_connection(connection, sizes, device)
        self.serving, self._strongest = resolved(serving, self.h, sizes)
        consistency.check_together(self)

        self.rf_given = rf is not None
        if error is not None and rf is None:
            stage = invertible_stage(self.wiring(), self.phase_bits)
            self.rf = stage.expand(len(self), self.rrhs, -1, -1).contiguous()
        advice.warn_caller(self, h)

    def _take_sizes(self, shape: tuple[int, ...], user_antennas: Any, streams: Any, rf_chains: Any) -> dict[str, int]:
        """Set the sizes from the `shape` of `h`, before anything is copied. Returns them by the letters of the axes."""
        if len(shape) not in (4, 5) or 0 in shape:
            hint = advice.about_shape(shape)
            raise InputError(f"h has shape {list(shape)}; give it the shape [B, K, R, M] or [B, S, K, R, M]{hint}")
        rows, self.rrhs, self.antennas = shape[-3:]
        self.user_antennas = checks.whole_number("user_antennas", user_antennas, 1, FIELDS["user_antennas"].most)
        if rows % self.user_antennas:
            raise InputError(
                f"h has {rows} rows, no multiple of user_antennas={self.user_antennas}; give K·A rows, with rows of "
                "zeros for users who have fewer antennas"
            )
        self.users = rows // self.user_antennas
        streams = self.user_antennas if streams is None else streams
        self.streams = checks.whole_number("streams", streams, 1, self.user_antennas)
        self.wideband = len(shape) == 5
        self.subcarriers = shape[1] if self.wideband else 1
        self.rf_chains = checks.whole_number("rf_chains", rf_chains, 1, FIELDS["rf_chains"].most)
        checks.check_sizes(
            users=rows, rrhs=self.rrhs, antennas=self.antennas, rf_chains=self.rf_chains, subcarriers=self.subcarriers
        )
        sizes = {"B": shape[0], "K": self.users, "R": self.rrhs, "M": self.antennas, "N": self.rf_chains}
        return sizes | {"S": self.subcarriers} if self.wideband else sizes

    @property
    def sizes(self) -> dict[str, int]:
        """K, R, M and N by name."""
        return {"users": self.users, "rrhs": self.rrhs, "antennas": self.antennas, "rf_chains": self.rf_chains}

    @property
    def fair(self) -> bool:
        """Whether the objective needs every user served. It then ties the subcarriers together."""
        return self.objective in FAIR_OBJECTIVES

    @property
    def optional_limits(self) -> dict[str, Tensor]:
        """Those of `antenna_power`, `total_power` and `min_rates` that it has."""
        return {name: value for name in OPTIONAL_LIMITS if (value := getattr(self, name)) is not None}

    def without_unreachable(self) -> "Problem":
        """This problem with no weight on the `unreachable` users, in each instance where another has some."""
        weights = torch.where(self.unreachable(), 0, self.weights)
        return self.replace(weights=torch.where(weights.any(-1, keepdim=True), weights, self.weights))

    def circuit_power(self, rf: Any = None) -> Any:
        """The power that is spent whatever is sent: P_U for each user, and P_RF for each RF chain that is wired.

        It is a float, or `[B, 1]` where a mask makes it depend on the instance. With an analog stage
        `rf [B, 1, R, M, N]`, its chains count in place of the problem's, as a fully digital design needs.
        """
        chains: Any = self.rrhs * (self.rf_chains if rf is None else rf.shape[-1])
        if self.mask is not None and rf is not None:
            chains = (abs(rf) > checks.TOLERANCE).any(-2).sum((-1, -2), dtype=rf.real.dtype)
        elif self.mask is not None:
            counts = self.mask.any(-2).sum((-1, -2), dtype=torch.float64)
            chains = counts[:, None] if counts.ndim else counts.item()
        return self.users * self.user_circuit_power + chains * self.chain_circuit_power

    def circuit_powers(self) -> Tensor:
        """`circuit_power` for each instance `[B]`."""
        return (self.power.new_zeros(len(self), 1) + self.circuit_power())[:, 0]

    def stacked(self, *, numpy: bool = False) -> Stacked:
        """Views of the arrays with explicit instance and sample axes.

        With `numpy` they are NumPy's, and a limit that all instances share has 1 in place of B.
        """
        views: dict[str, Any] = {}
        for name in ("h", "error", *LIMITS, *MASKS, *OPTIONAL_LIMITS):
            field, value = FIELDS[name], getattr(self, name)
            if value is not None:
                value = value.numpy() if numpy else value
                if not field.by_instance(value):
                    value = value[None] if numpy else value.expand(len(self), *value.shape)
                value = value if self.wideband and "S" in field.axes else value[:, None]
            views[name] = value
        return Stacked(**views)

    def arguments(self) -> dict[str, Any]:
        """Those that make this problem. A field that came after version 1 of the files is left out at its default."""
        found = {name: getattr(self, name) for name in FIELDS}
        found["rf"] = self.rf if self.rf_given else None
        found["streams"] = None if self.streams == self.user_antennas else self.streams
        return {name: value for name, value in found.items() if FIELDS[name].since == 1 or not _is_default(name, value)}

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with these `changes` to the constructor's arguments. A stream for each antenna stays that.

        A problem keeps its power and noise in linear units, so a new noise leaves the power as it is. After
        `serving=n`, a new `h` is served by its own n strongest RRHs; pass `serving=problem.serving` to keep the sets.
        """
        kept = self.arguments() | ({"serving": self._strongest} if self._strongest else {})
        changed = Problem(**decibels.overlaid(kept, changes))
        if changes.keys() & {"h", "objective", "serving", "connection", "min_rates"}:
            advice.warn_caller(changed, checks.as_array("h", changes["h"]) if "h" in changes else None, units=False)
        return changed

    def to(self, device: str | torch.device) -> "Problem":
        """This problem on `device`."""
        checks.check_device("a problem", device)
        return self.replace(h=self.h.to(device))

    def __len__(self) -> int:
        return self.h.shape[0]

    def __getitem__(self, index: Any) -> "Problem":
        """Some instances, by slice, index list or mask. A single index gives a problem of length 1."""
        if not isinstance(index, slice):
            index = selected(index, len(self))
        part = copy.copy(self)
        for name in (*ARRAYS, *LIMITS, *MASKS, *OPTIONAL_LIMITS, "connection"):
            if FIELDS[name].by_instance(value := getattr(self, name)):
                setattr(part, name, value[index].contiguous())
        if not len(part):
            raise InputError(f"the selection holds none of the {len(self)} instances; select at least one")
        return part

    def __repr__(self) -> str:
        samples = f" S={self.subcarriers}," if self.wideband else ""
        sizes = f"K={self.users}, R={self.rrhs}, M={self.antennas}, N={self.rf_chains}"
        if self.user_antennas > 1:
            sizes += f", A={self.user_antennas}, D={self.streams}"
        named = self.objective, self.connection if self.mask is None else "own wiring", self.compression
        kinds = [str(kind) for kind in named if kind not in ("full", "independent")]
        kinds += [*self.optional_limits, *["pooled"] * self.pooled]
        if self.serving is not None:
            kinds.append(f"served by {set_sizes(self.serving)}")
        return f"Problem(B={len(self)},{samples} {sizes}, {', '.join(kinds)})"
