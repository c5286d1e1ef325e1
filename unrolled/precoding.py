"""`precode`: the plain downlink, from H to W in one call."""

import math
import warnings
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled import backends
from unrolled.errors import InputError
from unrolled.export.c import jobs
from unrolled.export.c.digital import Limits, Precoder, SlotCall
from unrolled.network import units
from unrolled.network.budget import Effort, check_effort
from unrolled.network.model import Model
from unrolled.network.signature import Signature
from unrolled.solving import opened, solve
from unrolled.system import advice, checks
from unrolled.system.design import Design
from unrolled.system.fields import FIELDS, OTHER_UNITS, SIZE_LIMITS
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

_SETTINGS = ("objective", "streams", "user_circuit_power", "chain_circuit_power")
_FURTHER_LIMITS = ("antenna_power", "min_rates")
_KEYWORDS = ("weights", *_SETTINGS, *_FURTHER_LIMITS, "error", *OTHER_UNITS)
_BY_USER = ("noise", "noise_dbm", "weights", "min_rates")
_BEYOND_SPAN = ("error", "antenna_power")
"""With these, the best W can leave the span of the channels."""
_SINGLE, _DOUBLE, _PIECE_ENTRIES = np.dtype(np.complex64), np.dtype(np.complex128), 2**16
_DIRECT = frozenset(("weights", *_SETTINGS, *_FURTHER_LIMITS))
"""What C takes without a `Problem`."""
_MOST_THREADS, _NUMBERS = 1024, {int, float}
_USUAL_RANGE = 1e-30, 1e30
"""Of a power or noise with which single precision holds W. `solve` takes any other."""


class _Kind(NamedTuple):
    signature: Signature
    circuit_power: float


@lru_cache(256)
def _kind(
    rows: int, antennas: int, user_antennas: int, settings: tuple[tuple[str, Any], ...], limits: tuple[str, ...]
) -> _Kind:
    """A problem of one antenna, with the further `limits`, checks the settings."""
    if rows > SIZE_LIMITS["users"] or antennas > SIZE_LIMITS["antennas"]:
        raise InputError(
            f"H has {rows} rows and {antennas} columns, and the limits are {SIZE_LIMITS['users']} and "
            f"{SIZE_LIMITS['antennas']}; give it the shape [..., K·A, M], with the instances first"
        )
    if isinstance(user_antennas, int) and user_antennas > 0 and rows % user_antennas:
        raise InputError(f"H has {rows} rows, no multiple of user_antennas={user_antennas}; give K·A rows")
    system: dict[str, Any] = dict(settings) | dict.fromkeys(limits, 1.0)
    small = Problem(np.ones((1, rows, 1, 1)), 1, capacity=math.inf, user_antennas=user_antennas, **system)
    circuit_power = units.circuit_power(small) + (antennas - 1) * small.chain_circuit_power
    return _Kind(replace(Signature.of(small), antennas=antennas, rf_chains=antennas), circuit_power)


def _rows(name: str, value: Any, lead: tuple[int, ...], *tail: int) -> Any:
    """`value` with one row of shape `tail` for each instance."""
    array = checks.as_array(name, value)
    try:
        spread = array.expand(*lead, *tail) if isinstance(array, Tensor) else np.broadcast_to(array, (*lead, *tail))
    except (ValueError, RuntimeError):
        raise InputError(
            f"{name} has shape {list(array.shape)}, which does not broadcast to {[*lead, *tail]}; "
            f"give one value, or one for each {'user' if tail else 'instance'}"
        ) from None
    return spread.reshape(-1, *(tail or (1,)))


def _limits(given: dict[str, Any], lead: tuple[int, ...], signature: Signature) -> Limits | None:
    """The values as C takes them, if they are usual ones. C itself refuses an infinite one where that is wrong."""
    found: dict[str, float | np.ndarray] = {}
    for name, value in given.items():
        low, high = (0, _USUAL_RANGE[1]) if name in ("weights", "min_rates") else _USUAL_RANGE
        if type(value) in (float, int):
            usual = low <= value <= high or value == math.inf
            found[name] = float(value) if usual else 0.0
        else:
            rows = _rows(name, value, lead, *(signature.users,) * (name in _BY_USER))
            rows = rows.numpy(force=True) if isinstance(rows, Tensor) else rows
            usual = rows.dtype.kind in "iuf" and bool(((low <= rows) & (rows <= high) | (rows == math.inf)).all())
            # A row that all instances share stays one row, which C then reads only once.
            found[name] = np.ascontiguousarray(rows[: len(rows) if rows.strides[0] else 1], float) if usual else 0.0
        if not usual:
            return None
    return tuple(found.items())


def _directly(
    solver: Precoder, h: np.ndarray, limits: Limits, start: Any, circuit: float, effort: Effort, missed: list[int]
) -> Any:
    """W from C, or None if that refuses anything. Other types and layouts than its own pass through it in pieces."""
    wanted = _SINGLE if h.dtype.char in "efF" else _DOUBLE
    if h.dtype == wanted and h.flags.c_contiguous:
        return solver.precode(
            h, limits, None if start is None else np.ascontiguousarray(start, wanted), circuit, effort, missed
        )
    w = np.empty((len(h), h.shape[2], solver.signature.users * solver.signature.streams), wanted)
    step = solver.lanes * solver.threads * math.ceil(_PIECE_ENTRIES / (h[0].size * solver.lanes))
    for part in (slice(first, first + step) for first in range(0, len(h), step)):
        own = tuple((name, x if isinstance(x, float) or len(x) == 1 else x[part]) for name, x in limits)
        piece = np.ascontiguousarray(h[part], wanted)
        found = _directly(solver, piece, own, None if start is None else start[part], circuit, effort, missed)
        if found is None:
            return None
        w[part] = found
    return w


@lru_cache(256, typed=True)
def _slot_call(sizes: tuple[int, ...], power: float, noise: float, effort: str, backend: str) -> SlotCall | None:
    """The commonest call, with one power, one noise and nothing else, if C serves it."""
    signature = _kind(*sizes, 1, (), ()).signature
    limits = _limits({"power": power, "noise": noise, "weights": 1.0}, (), signature)
    solver = backends.chosen(backends.shipped(), signature, backend, needs_torch=False)
    return solver.slot_call(limits, effort) if limits and isinstance(solver, Precoder) else None


def _warn_of_pairs(H: Tensor | np.ndarray) -> None:
    """Warn if `H [..., n, 2]` looks like I and Q: it holds integers, or has more rows than two antennas can serve."""
    is_float = H.is_floating_point() if isinstance(H, Tensor) else H.dtype.kind == "f"
    if (not is_float or H.shape[-2] > 2) and (message := advice.about_pairs("H", H)):
        warnings.warn(message, stacklevel=3)


def _through_solve(h: Any, lead: tuple[int, ...], system: dict[str, Any], start: Any, **how: Any) -> Tensor:
    """W by way of a `Problem`, which names what is wrong with any input."""
    h = checks.as_complex("H", h)
    users, antennas, basis = h.shape[1] // system["user_antennas"], h.shape[2], None
    for name in system.keys() & {"power", "antenna_power", *_BY_USER, *OTHER_UNITS}:
        if checks.as_array(name, system[name]).ndim:
            system[name] = _rows(name, system[name], lead, *(users,) * (name in _BY_USER))
    if antennas > SIZE_LIMITS["rf_chains"]:
        if beyond := [name for name in _BEYOND_SPAN if name in system]:
            raise InputError(
                f"{beyond[0]} is supported for up to {SIZE_LIMITS['rf_chains']} antennas, and H has {antennas}; "
                "leave it out, or state the array as several RRHs of an unrolled.Problem"
            )
        # Only the span of the channels matters.
        basis = torch.linalg.qr(h.mH).Q
        h, system["chain_circuit_power"] = h @ basis, system.get("chain_circuit_power", 1) * antennas / h.shape[1]
    if "error" in system:
        system["error"] = _rows("error", system["error"], lead, users, antennas, antennas)[:, :, None]
    problem = Problem(h.conj()[:, :, None], h.shape[2], capacity=math.inf, **system)
    if start is not None:
        start = checks.as_complex("start", start, h.device)
        unit = torch.eye(h.shape[2], dtype=h.dtype, device=h.device).expand(len(h), 1, -1, -1)
        rf = unit if problem.rf is None else problem.rf
        start = Design(rf, torch.linalg.solve(rf, (start if basis is None else basis.mH @ start)[:, None]), 0 * unit)
    design = solve(problem, start=start, **how)
    if problem.min_rates is not None and not (report := evaluate(problem, design)).satisfied.all():
        warnings.warn(str(advice.Shortfall().add(report.satisfied, report.rate_share)), stacklevel=3)
    w = design.precoder[:, 0]
    return w if basis is None else basis @ w


def precode(
    H: Any,
    power: Any = None,
    noise: Any = 1.0,
    effort: Effort = "fast",
    backend: str = "auto",
    user_antennas: int = 1,
    *,
    model: Model | str | Path | None = None,
    start: Any = None,
    threads: int | None = None,
    **system: Any,
) -> Any:
    """The precoder W `[..., M, K·D]` of one fully digital transmitter without a fronthaul limit, for `y = H W s + n`.

    W is of H's kind (NumPy or torch) and precision. Each leading index, such as a subcarrier, is an instance of
    its own.

    Half precision counts as single. The C solver works in single precision where it can, so the power limit holds to
    1e-6. It builds in a few seconds for each new size. With `error`, or with `min_rates` under another objective than
    `max_min` and `min_power`, the network solves the problem, and that needs the longer build of `compile`. With
    `antenna_power` or `error`, M may be at most 256.

    Args:
        H: Channels `[..., K·A, M]`. With `user_antennas`, A consecutive rows belong to one user. I and Q in a last
            axis of 2 count as two antennas, with a warning, so make them complex first.
        power: The limit on `‖W‖²`, in any linear unit; one value or `[...]`. Under `min_power` it may be infinite.
        noise: In that unit; one value, `[K]` or `[..., K]`.
        effort: `instant`, `fast`, `best` or a `Budget`.
        backend: `c` compiles the solver on first use of a size, and gives no gradient. `auto` is `c` unless a
            gradient is needed, H is on a GPU or there is no compiler; then it is `torch`.
        user_antennas: A.
        model: Whose weights to use, as for `solve`. They count only with `error`, or with `min_rates` under another
            objective than `max_min` and `min_power`.
        start: An earlier W to go on from. If it is within the power limit, the result is not below it.
        threads: How many the C solver may use; by default one for each core. W does not depend on it.
        system: As for `Problem`: `weights`, `objective`, `streams` (D), `user_circuit_power`, `chain_circuit_power`,
            `power_dbm`, `noise_dbm`, `snr_db`, and `error`, the covariances `[..., K, M, M]` of the errors in `H^H`.
            Also `antenna_power`, a limit on each row of W and shaped as `power`, and `min_rates`, shaped as `noise`.
            Where those rates cannot be met, all users get the largest common share of them, and a warning says so.
    """
    if threads is not None:
        token = jobs.THREADS.set(checks.whole_number("threads", threads, 1, _MOST_THREADS))
        try:
            return precode(H, power, noise, effort, backend, user_antennas, model=model, start=start, **system)
        finally:
            jobs.THREADS.reset(token)
    # A slot takes so little time that the checks below would show in it.
    is_slot = type(H) is np.ndarray and H.dtype is _SINGLE and H.ndim == 3 and H.size and H.flags.carray
    is_usual = type(power) in _NUMBERS and type(noise) in _NUMBERS and type(effort) is type(backend) is str
    if (
        is_slot
        and is_usual
        and not system
        and start is model is None
        and type(user_antennas) is int
        and user_antennas == 1
    ):
        call = _slot_call(H.shape[1:], power, noise, effort, backend)
        if call and (slot := call(H)) is not None:
            return slot
    if system:
        system = {name: value for name, value in system.items() if value is not None}
        if other := next((name for name in system if name not in _KEYWORDS), None):
            remedy = "use unrolled.Problem and solve for it" if other in FIELDS else f"it takes {', '.join(_KEYWORDS)}"
            raise InputError(f"precode has no {other}; {remedy}")
    if power is None and not system.keys() & {"power_dbm", "snr_db"}:
        raise InputError("precode needs the transmit power; pass power, power_dbm or snr_db")
    H = checks.as_array("H", H)
    if H.ndim < 2 or 0 in H.shape[-2:]:
        raise InputError(f"H has shape {list(H.shape)}; give it the shape [..., K·A, M], with a row for each user")
    lead, (rows, antennas) = tuple(H.shape[:-2]), H.shape[-2:]
    if lead and antennas == 2:
        _warn_of_pairs(H)
    settings: tuple[tuple[str, Any], ...] = ()
    limits: tuple[str, ...] = ()
    if system:
        settings = tuple((name, system[name]) for name in _SETTINGS if name in system)
        limits = tuple(name for name in _FURTHER_LIMITS if name in system)
    try:
        kind = _kind(rows, antennas, user_antennas, settings, limits)
    except TypeError:
        kind = _kind.__wrapped__(rows, antennas, user_antennas, settings, limits)
    signature, h = kind.signature, H.reshape(-1, rows, antennas)
    shape = (*lead, antennas, signature.users * signature.streams)
    check_effort(effort)
    if start is not None:
        checks.check_shape("start", start, shape, "..., M, K·D")
        start = checks.as_array("start", start).reshape(-1, *shape[-2:])
    given = [x for x in (H, power, noise, *system.values()) if isinstance(x, Tensor)]
    needs_torch = any(not x.is_cpu or x.requires_grad and torch.is_grad_enabled() for x in given)
    needs_torch = needs_torch or "error" in system
    # For any other kind, `solve` chooses its own build.
    solver = backends.chosen(opened(model), signature, backend, needs_torch=needs_torch) if signature.digital else None
    w: Any = None if len(h) else np.empty(shape, complex)
    missed: list[int] = []
    if w is None and isinstance(solver, Precoder) and _DIRECT.issuperset(system):
        values = {"power": power, "noise": noise, "weights": system.get("weights", 1.0)}
        if usual := _limits(values | {name: system[name] for name in limits}, lead, signature):
            channel, earlier = (x.numpy(force=True) if isinstance(x, Tensor) else x for x in (h, start))
            w = _directly(solver, channel, usual, earlier, kind.circuit_power, effort, missed)
    if w is None or missed:
        is_default = isinstance(noise, Real) and noise == 1.0
        levels = {"power": power, "noise": None if "noise_dbm" in system and is_default else noise}
        system |= {name: x for name, x in levels.items() if x is not None} | {"user_antennas": signature.user_antennas}
        found = _through_solve(h, lead, system, start, model=opened(model), effort=effort, backend=backend)
        # That has warned of missed rates. Its W rounds differently, so one miss would change all other instances.
        w = found if w is None else w
    if isinstance(H, Tensor):
        wide = H.dtype in (torch.complex128, torch.float64) or not (H.is_complex() or H.is_floating_point())
        return torch.as_tensor(w).to(H.device, torch.complex128 if wide else torch.complex64).reshape(shape)
    w = w.numpy(force=True) if isinstance(w, Tensor) else w
    return w.astype(_SINGLE if H.dtype.char in "efF" else complex, copy=False).reshape(shape)
