"""The checks across a problem's fields: what no field's own shape and range say."""

from typing import Any, Protocol

from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import arrays, checks
from unrolled.system.phases import grid_distance


class Checked(Protocol):
    """What the checks need of a `Problem`, which itself calls them."""

    h: Tensor
    power: Tensor
    capacity: Tensor
    weights: Tensor
    rf: Tensor | None
    error: Tensor | None
    serving: Tensor | None
    min_rates: Tensor | None
    objective: str
    phase_bits: int | None
    antennas: int
    rf_chains: int
    user_antennas: int

    @property
    def subarray(self) -> bool: ...

    @property
    def mask(self) -> Tensor | None: ...

    def wiring(self) -> Tensor: ...

    def wired_antennas(self) -> Tensor: ...

    def circuit_powers(self) -> Tensor: ...


def check_may_have_error(problem: Checked, rf: Any, connection: Any) -> None:
    """Refuse an estimation error for these arguments. Of `problem`, only the sizes need to be set."""
    if rf is None and (problem.rf_chains < problem.antennas or not isinstance(connection, str)):
        raise InputError("error needs rf, the analog stage through which h was estimated; pass both")
    checks.check_estimable(problem.user_antennas, "error")


def check_together(problem: Checked) -> None:
    """Refuse fields that are each valid, but make no problem together."""
    if not arrays.values(problem.weights)[0].any(-1).all():
        raise InputError("all weights are zero; give at least one user a weight above zero")
    if problem.objective == "energy_efficiency" and not problem.circuit_powers().all():
        raise InputError("energy efficiency has no maximum without circuit power; set one of them above zero")
    if problem.min_rates is not None and problem.serving is not None:
        _check_served(problem.min_rates, problem.serving & problem.wired_antennas().any(-1)[:, None])
    if problem.objective == "min_power" and (problem.min_rates is None or not problem.min_rates.any(-1).all()):
        raise InputError("min_power needs min_rates, or it would send nothing; give each instance a rate above zero")
    if problem.objective == "min_power" and problem.power.isinf().any() and not _is_fully_digital(problem):
        raise InputError("power may be infinite only for fully digital RRHs of infinite capacity; give a finite value")
    if problem.rf is not None:
        _check_analog_stage(problem, problem.rf)
    if problem.error is not None:
        # The error of a perfect estimate is nothing but rounding.
        checks.check_covariance("error", problem.error, 1e-6 * problem.h.detach().abs().amax(-1)[..., None, None] ** 2)


def _is_fully_digital(problem: Checked) -> bool:
    fixed = problem.rf is not None or problem.error is not None or problem.phase_bits or problem.mask is not None
    return problem.rf_chains == problem.antennas and not fixed and bool(problem.capacity.isinf().all())


def require_finite_power(problem: Checked, solver: str) -> None:
    """Refuse an infinite power limit for a `solver` that scales its problem by that limit."""
    if problem.objective == "min_power" and problem.power.isinf().any():
        raise InputError(f"{solver} needs a finite power; give one, or call solve with its default method and model")


def _check_served(min_rates: Tensor, serving: Tensor) -> None:
    """Require an RRH in `serving [B, K, R]` for each user whose `min_rates [(B,) K]` is above zero."""
    lost = (min_rates > 0) & ~serving.any(-1)
    if lost.any():
        users, instances = (checks.some(lost.any(axis).nonzero()[:, 0].tolist()) for axis in (0, 1))
        raise InputError(
            f"users {users} have a minimum rate, but no RRH serves them in some of the instances {instances}; "
            "add an RRH that has antennas to their serving sets, or set their min_rates to 0"
        )


def _check_analog_stage(problem: Checked, rf: Tensor) -> None:
    """Require that the problem's phase shifters can be set to `rf [B, R, M, N]`."""
    wired, bits = problem.wiring(), problem.phase_bits
    if ((rf.abs() - wired).abs() > checks.TOLERANCE).any():
        if problem.mask is not None:
            raise InputError("rf does not fit connection; give modulus 1 where that is true and zero elsewhere")
        if problem.subarray:
            raise InputError("rf is no sub-array stage; give modulus 1 at [m, m·N // M] and zero elsewhere")
        raise InputError("rf has entries whose modulus is not 1; pass exp(1j * angle(rf))")
    if bits and (wired * grid_distance(rf, bits) > checks.TOLERANCE).any():
        raise InputError(f"rf has phases off the {bits}-bit grid; round them or leave phase_bits unset")
