"""A batch of design problems."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import advice, checks, decibels
from unrolled.system.phases import grid_distance, wiring

OBJECTIVES = ("sum_rate", "energy_efficiency", "proportional_fair", "max_min")
FAIR_OBJECTIVES = OBJECTIVES[2:]
CONNECTIONS = ("full", "subarray")
COMPRESSIONS = ("independent", "multivariate")
UNREACHABLE_SNR = 1e-10
"""Below this, or this share of the best user's SNR if that is under 1, no RRH reaches a user."""
LIMITS = ("power", "capacity", "noise", "weights")
USUAL_LEVELS = {"power": 10.0, "noise": 1.0}
_ARRAYS = ("h", "rf", "error")
SETTINGS: tuple[str, ...] = ("rf_chains", "objective", "phase_bits", "user_circuit_power", "chain_circuit_power")
SETTINGS += ("user_antennas", "streams", "connection", "compression")


@dataclass(frozen=True)
class Stacked:
    """A problem in the one form that the formulas take: every array leads with instances B and samples S (or 1)."""

    h: Tensor  # [B, S, K·A, R, M]
    error: Tensor | None  # [B, S, K, R, M, M]
    power: Tensor  # [B, 1, R]
    capacity: Tensor  # [B, 1, R]
    noise: Tensor  # [B, 1, K]
    weights: Tensor  # [B, 1, K]


class Problem:
    """B instances with K users and R RRHs of M antennas and N RF chains each. User k receives `h_k^H x`.

    Powers share one linear unit, such as watts. Each of `power`, `capacity`, `noise` and `weights` is a scalar, one
    value per RRH or user, or one such row per instance. Treat a problem as read-only and use `replace`.

    Args:
        h: Channels `[B, K, R, M]`, or `[B, S, K, R, M]` for S subcarriers or samples that share the analog stage.
            Each of the S has the full `power` and `capacity`, and the objective is their mean. With
            `user_antennas`, the axis K has K·A rows, and A consecutive ones belong to one user.
        rf_chains: N.
        power: Transmit power limits P per RRH; by default 10.
        capacity: Fronthaul limits C per RRH in bit/s/Hz; may be infinite.
        noise: Noise power per user; by default 1.
        weights: Rate weights w per user.
        objective: `sum_rate`, `energy_efficiency`, `proportional_fair` (the weighted geometric mean of the rates) or
            `max_min` (the least rate over its weight). The last two take each user's mean rate over the S.
        power_dbm: Instead of `power`, which is then in watts.
        noise_dbm: Instead of `noise`, which is then in watts.
        snr_db: Instead of `power`: `10 log10(power / noise)`, with the mean noise of all users and instances. It
            takes no account of the channel's gain.
        rf: An analog stage `[B, R, M, N]` that stays fixed.
        error: With `rf`, the error covariances `[B, (S,) K, R, M, M]` of the estimate `h`.
        phase_bits: Phases lie on the grid of `2**phase_bits` points; None for any phase.
        user_circuit_power: Circuit power per user, for energy efficiency.
        chain_circuit_power: Circuit power per RF chain, for energy efficiency.
        user_antennas: A, the receive antennas of each user.
        streams: D, the data streams of each user, at most A and by default A.
        connection: `full`, or `subarray`, where antenna m is wired to RF chain `m·N // M` alone.
        compression: `independent`, or `multivariate`, where each RRH also sends what cancels the quantization
            errors of the RRHs before it.
    """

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
        connection: str = "full",
        compression: str = "independent",
    ) -> None:
        h = checks.as_array("h", h)
        if h.ndim not in (4, 5) or 0 in h.shape:
            hint = advice.about_shape(tuple(h.shape))
            raise InputError(f"h has shape {list(h.shape)}; give it the shape [B, K, R, M] or [B, S, K, R, M]{hint}")
        rows, self.rrhs, self.antennas = h.shape[-3:]
        self.user_antennas = checks.whole_number("user_antennas", user_antennas, 1, checks.SIZE_LIMITS["users"])
        if rows % self.user_antennas:
            raise InputError(f"h has {rows} rows, no multiple of user_antennas={self.user_antennas}; give K·A rows")
        self.users = rows // self.user_antennas
        streams = self.user_antennas if streams is None else streams
        self.streams = checks.whole_number("streams", streams, 1, self.user_antennas)
        self.wideband = h.ndim == 5
        self.subcarriers = h.shape[1] if self.wideband else 1
        self.rf_chains = checks.whole_number("rf_chains", rf_chains, 1, checks.SIZE_LIMITS["rf_chains"])
        checks.check_sizes(subcarriers=self.subcarriers, **self.sizes | {"users": rows})
        self.h = checks.as_complex("h", h)

        self.objective = checks.one_of("objective", objective, OBJECTIVES)
        self.connection = checks.one_of("connection", connection, CONNECTIONS)
        self.compression = checks.one_of("compression", compression, COMPRESSIONS)
        given = {"power": power, "noise": noise, "power_dbm": power_dbm, "noise_dbm": noise_dbm, "snr_db": snr_db}
        self.power, self.noise = self._levels(given)
        self.capacity = self._limit("capacity", capacity, self.rrhs, "RRH", infinite=True)
        self.weights = self._limit("weights", weights, self.users, "user", zero=True)
        if not self.weights.any(-1).all():
            raise InputError("all weights are zero; give at least one user a weight above zero")
        self.user_circuit_power = self._scalar("user_circuit_power", user_circuit_power)
        self.chain_circuit_power = self._scalar("chain_circuit_power", chain_circuit_power)
        if self.objective == "energy_efficiency" and self.circuit_power() == 0:
            raise InputError("energy efficiency has no maximum without circuit power; set one of them above zero")
        self.phase_bits = (
            None if phase_bits is None else checks.whole_number("phase_bits", phase_bits, 1, checks.MAX_PHASE_BITS)
        )
        self.rf = None if rf is None else self._analog_stage(rf)
        self.error = None if error is None else self._error_covariance(error)
        advice.warn_caller(self, h)

    def _limit(self, name: str, value: Any, count: int, item: str, **admitted: bool) -> Tensor:
        tensor = checks.per_item(name, value, len(self), count, item, self.h.device)
        checks.check_positive(name, tensor, **admitted)
        return tensor

    def _levels(self, given: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """Power and noise in linear units. Noise is checked first, since the power may follow from it."""
        linear = decibels.in_linear_units(decibels.overlaid(USUAL_LEVELS, given))
        named = {name: f"{name} (from {key})" for name, key in decibels.sources(given).items() if key != name}
        noise = self._limit(named.get("noise", "noise"), linear["noise"], self.users, "user")
        return self._limit(named.get("power", "power"), linear["power"], self.rrhs, "RRH"), noise

    def _scalar(self, name: str, value: Any) -> float:
        return float(self._limit(name, value, 1, "problem", zero=True).flatten()[0])

    def _analog_stage(self, value: Any) -> Tensor:
        checks.check_shape("rf", value, (len(self), self.rrhs, self.antennas, self.rf_chains), "[B, R, M, N]")
        rf = checks.as_complex("rf", value, self.h.device)
        wired = self.wiring()
        if ((rf.abs() - wired).abs() > checks.TOLERANCE).any():
            if self.connection == "subarray":
                raise InputError("rf is no sub-array stage; give modulus 1 at [m, m·N // M] and zero elsewhere")
            raise InputError("rf has entries whose modulus is not 1; pass exp(1j * angle(rf))")
        if self.phase_bits and (wired * grid_distance(rf, self.phase_bits) > checks.TOLERANCE).any():
            raise InputError(f"rf has phases off the {self.phase_bits}-bit grid; round them or leave phase_bits unset")
        return rf

    def _error_covariance(self, value: Any) -> Tensor:
        if self.rf is None:
            raise InputError("error needs rf, the analog stage through which h was estimated; pass both")
        checks.check_estimable(self.user_antennas, "error")
        checks.check_shape("error", value, (*self.h.shape, self.antennas), "[B, (S,) K, R, M, M]")
        error = checks.as_complex("error", value, self.h.device)
        # The error of a perfect estimate is nothing but rounding.
        checks.check_covariance("error", error, 1e-6 * self.h.detach().abs().amax(-1)[..., None, None] ** 2)
        return error

    @property
    def sizes(self) -> dict[str, int]:
        """K, R, M and N by name."""
        return {"users": self.users, "rrhs": self.rrhs, "antennas": self.antennas, "rf_chains": self.rf_chains}

    @property
    def fair(self) -> bool:
        """Whether the objective needs every user served. It then ties the subcarriers together."""
        return self.objective in FAIR_OBJECTIVES

    def wiring(self) -> Tensor:
        """`[M, N]`: 1 where a phase shifter joins an antenna to an RF chain, else 0."""
        return wiring(self.antennas, self.rf_chains, self.connection == "subarray", self.h.device).double()

    def unreachable(self) -> Tensor:
        """`[B, K]`: the users whom no RRH can reach. Solvers leave them out of a fair objective."""
        given = self.stacked()
        heard = (given.h.detach().abs().square().sum(-1) * given.power.detach()[:, :, None]).sum(-1).mean(1)
        snr = heard.unflatten(-1, (self.users, -1)).sum(-1) / given.noise.detach()[:, 0]
        return snr <= UNREACHABLE_SNR * snr.amax(-1, keepdim=True).clamp_max(1)

    def without_unreachable(self) -> "Problem":
        """This problem with no weight on the `unreachable` users, in each instance where another has some."""
        weights = torch.where(self.unreachable(), 0, self.weights)
        return self.replace(weights=torch.where(weights.any(-1, keepdim=True), weights, self.weights))

    def circuit_power(self, rf_chains: int | None = None) -> float:
        """The power `K P_U + N R P_RF` spent whatever is sent; `rf_chains` overrides N for fully digital designs."""
        return (
            self.users * self.user_circuit_power + (rf_chains or self.rf_chains) * self.rrhs * self.chain_circuit_power
        )

    def stacked(self) -> Stacked:
        """Views of the arrays with explicit instance and sample axes."""
        limits = [getattr(self, name).expand(len(self), -1)[:, None] for name in LIMITS]
        error = self.error if self.wideband or self.error is None else self.error[:, None]
        return Stacked(self.h if self.wideband else self.h[:, None], error, *limits)

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with some constructor arguments changed. A stream for each antenna stays that.

        A problem keeps its power and noise in linear units, so a new noise leaves the power as it is.
        """
        if self.streams == self.user_antennas:
            changes.setdefault("streams", None)
        present = {name: getattr(self, name) for name in _ARRAYS + LIMITS + SETTINGS}
        changed = Problem(**decibels.overlaid(present, changes))
        if changes.keys() & {"h", "objective"}:
            advice.warn_caller(changed)
        return changed

    def to(self, device: str | torch.device) -> "Problem":
        """This problem on `device`."""
        return self.replace(h=self.h.to(device))

    def __len__(self) -> int:
        return self.h.shape[0]

    def __getitem__(self, index: Any) -> "Problem":
        """Some instances, by slice, index list or mask. A single index gives a problem of length 1."""
        if not isinstance(index, slice):
            index = torch.arange(len(self))[index].reshape(-1)
        part = copy.copy(self)
        for name in _ARRAYS + LIMITS:
            value = getattr(self, name)
            if value is not None and value.ndim > 1:
                setattr(part, name, value[index].contiguous())
        if not len(part):
            raise InputError(f"the selection holds none of the {len(self)} instances; select at least one")
        return part

    def __repr__(self) -> str:
        samples = f" S={self.subcarriers}," if self.wideband else ""
        sizes = f"K={self.users}, R={self.rrhs}, M={self.antennas}, N={self.rf_chains}"
        if self.user_antennas > 1:
            sizes += f", A={self.user_antennas}, D={self.streams}"
        kinds = [
            kind for kind in (self.objective, self.connection, self.compression) if kind not in ("full", "independent")
        ]
        return f"Problem(B={len(self)},{samples} {sizes}, {', '.join(kinds)})"
