"""Score a design against a problem, in double precision, with NumPy alone.

    python -m benchmarks.scorer PROBLEM.npz DESIGN.npz

This prints one line of JSON, and exits with 1 if any instance breaks a limit or misses a minimum rate. The scorer
shares no code with the package, so that a mistake in `unrolled.evaluate` cannot hide one in the solver. It reads the
arrays of the problem and design files that `docs/files.md` describes.

RRH r sends F_r (V_r s + e_r + Σ_q C_rq e_q). The streams s have unit power, the quantization error e_q has the
covariance Ω_q, and the cancellation C is zero unless the compression is multivariate. In the subscripts, b is the
instance, s the subcarrier, k and j are receive antennas, r and q RRHs, m and i antennas, n, p and o RF chains, and l is
the stream.
"""

import json
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from benchmarks.algebra import adjoint, log2det

Arrays = Mapping[str, Any]
SLACK = 1e-5
"""The share by which a design may break a limit or miss a minimum rate."""


class MalformedDesign(ValueError):
    """The arrays describe no transmitter for the problem, so they have no score."""


class Score(NamedTuple):
    """What a design achieves.

    Attributes:
        each: The objective `[B]`. For `min_power` it is one over the total power.
        mean: Its mean, which for `min_power` is the geometric one.
        excess: For each limit, the largest share by which any instance exceeds it. It is negative if there is room.
        rates: Each user's, `[B, S, K]` in bit/s/Hz. S is 1 for a problem without subcarriers.
        power: What each RRH radiates, `[B, S, R]`.
        fronthaul: The rate that each RRH's compression needs, `[B, S, R]` in bit/s/Hz.
    """

    each: np.ndarray
    mean: float
    excess: dict[str, float]
    rates: np.ndarray
    power: np.ndarray
    fronthaul: np.ndarray

    @property
    def feasible(self) -> bool:
        """Whether every instance holds every limit and meets its minimum rates."""
        return all(share <= SLACK for share in self.excess.values())


class _Transmitter(NamedTuple):
    """F `[B, R, M, N]`, V `[B, S, R, N, K·D]`, Ω `[B, S, R, N, N]` and C `[B, S, R, N, R, N]`."""

    rf: np.ndarray
    digital: np.ndarray
    quantization: np.ndarray
    cancellation: np.ndarray

    def inputs(self) -> np.ndarray:
        """Return X_r `[B, S, R, N, K·D + R·N]`, where X_r X_rᴴ = V_r V_rᴴ + Σ_q C_rq Ω_q C_rqᴴ is what r quantizes."""
        forwarded = np.einsum("bsrnqp,bsqpo->bsrnqo", self.cancellation, np.linalg.cholesky(self.quantization))
        return np.concatenate([self.digital, forwarded.reshape(*self.digital.shape[:-1], -1)], -1)

    def covariance(self) -> np.ndarray:
        """Return X_r X_rᴴ + Ω_r `[B, S, R, N, N]`, the covariance at each RRH's RF chains."""
        inputs = self.inputs()
        return inputs @ adjoint(inputs) + self.quantization

    def fronthaul(self) -> np.ndarray:
        """Return log₂ det(X_r X_rᴴ + Ω_r) − log₂ det Ω_r `[B, S, R]` in bit/s/Hz.

        That is Σ log₂(1 + σ²) over the singular values of L⁻¹ X_r, with Ω_r = L Lᴴ. The sum X_r X_rᴴ + Ω_r itself would
        lose the small eigenvalues of Ω_r to rounding, which can add whole bits.
        """
        white = np.linalg.solve(np.linalg.cholesky(self.quantization), self.inputs())
        return np.log2(1 + np.linalg.svd(white, compute_uv=False) ** 2).sum(-1)


def _expected_shapes(problem: Arrays, design: Arrays) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array that counts in a design for the problem."""
    *lead, rows, rrhs, antennas = problem["h"].shape
    chains, user_antennas = int(problem["rf_chains"]), int(problem.get("user_antennas", 1))
    streams = rows // user_antennas * int(problem.get("streams", user_antennas))
    shapes = {
        "rf": (lead[0], rrhs, antennas, chains),
        "digital": (*lead, rrhs, chains, streams),
        "quantization": (*lead, rrhs, chains, chains),
    }
    if str(problem.get("compression")) == "multivariate" and "cancellation" in design:
        shapes["cancellation"] = (*lead, rrhs, chains, rrhs, chains)
    return shapes


def _checked_covariance(quantization: np.ndarray) -> np.ndarray:
    """Return the Hermitian part of Ω, which must be all of it up to rounding, and positive definite."""
    skew = np.abs(quantization - adjoint(quantization)).max((-1, -2))
    if (skew > SLACK * np.abs(quantization).max((-1, -2))).any():
        raise MalformedDesign("a quantization covariance is not Hermitian")
    hermitian = (quantization + adjoint(quantization)) / 2
    if (np.linalg.eigvalsh(hermitian) <= 0).any():
        raise MalformedDesign("a quantization covariance is not positive definite")
    return hermitian


def _check_order(cancellation: np.ndarray) -> None:
    """Refuse RRHs that wait for each other's errors. Without a cycle, the R-th power of the adjacency matrix is 0."""
    waits = cancellation.any((3, 5)).astype(float)
    for _ in range(waits.shape[-1].bit_length()):
        waits = np.sign(waits @ waits)
    if waits.any():
        raise MalformedDesign("`cancellation` has a cycle, so the RRHs can be quantized in no order")


def _read(problem: Arrays, design: Arrays) -> tuple[np.ndarray, _Transmitter]:
    """Return the channel `[B, S, K·A, R, M]` and the checked design. Both get a subcarrier axis if they lack one."""
    shapes = _expected_shapes(problem, design)
    if any(name not in design or np.shape(design[name]) != shape for name, shape in shapes.items()):
        raise MalformedDesign(f"the design must have the shapes {shapes}")
    arrays = {name: np.asarray(design[name], complex) for name in shapes}
    if not all(np.isfinite(x).all() for x in arrays.values()):
        raise MalformedDesign("the design holds NaN or infinity")
    *lead, rrhs, chains, _ = shapes["quantization"]
    arrays.setdefault("cancellation", np.zeros((*lead, rrhs, chains, rrhs, chains)))
    rf, h = arrays.pop("rf"), np.asarray(problem["h"], complex)
    h, digital, quantization, cancellation = (x if len(lead) == 2 else x[:, None] for x in (h, *arrays.values()))
    _check_order(cancellation)
    return h, _Transmitter(rf, digital, _checked_covariance(quantization), cancellation)


def user_rates(gains: np.ndarray, disturbance: np.ndarray, user_antennas: int) -> np.ndarray:
    """Return each user's rate `[..., K]` in bit/s/Hz, with the others' streams taken as noise.

    The rate is log₂ det(Z + G Gᴴ) − log₂ det Z, where G holds the gains of the user's own streams and Z is the
    covariance of all else that the user hears.

    Args:
        gains: From each stream to each receive antenna, `[..., K·A, K·D]`.
        disturbance: The covariance `[..., K·A, K·A]` of all but the streams.
        user_antennas: A, the number of consecutive rows that belong to one user.
    """
    users, streams = gains.shape[-2] // user_antennas, gains.shape[-1]
    owner, rates = np.arange(streams) * users // streams, []
    for user in range(users):
        rows = slice(user * user_antennas, (user + 1) * user_antennas)
        wanted, others = gains[..., rows, owner == user], gains[..., rows, owner != user]
        rest = others @ adjoint(others) + disturbance[..., rows, rows]
        rates.append(log2det(rest + wanted @ adjoint(wanted)) - log2det(rest))
    return np.maximum(np.stack(rates, -1), 0)


def _rates(problem: Arrays, h: np.ndarray, sender: _Transmitter, covariance: np.ndarray) -> np.ndarray:
    """Return the rates `[B, S, K]`. What arrives through the error of a channel estimate counts as noise."""
    rf, identity = sender.rf, np.eye(h.shape[2])
    effective = np.einsum("bskrm,brmn->bskrn", h.conj(), rf)
    error_gains = effective + np.einsum("bskrn,bsrnqp->bskqp", effective, sender.cancellation)
    quantized = np.einsum(
        "bskrn,bsrnp,bsjrp->bskj", error_gains, sender.quantization, error_gains.conj(), optimize=True
    )
    disturbance = quantized + problem["noise"] * identity
    if "error" in problem:
        leak = np.einsum("bkrim,brmn,brnp,brip->bk", problem["error"], rf, covariance[:, 0], rf.conj(), optimize=True)
        disturbance = disturbance + leak.real[:, None, :, None] * identity
    gains = np.einsum("bskrn,bsrnl->bskl", effective, sender.digital)
    return user_rates(gains, disturbance, int(problem.get("user_antennas", 1)))


def _objective(problem: Arrays, rates: np.ndarray, power: np.ndarray, rf: np.ndarray) -> np.ndarray:
    """Return the objective `[B]` from the rates `[B, S, K]`, the RRHs' powers `[B, S, R]` and F `[B, R, M, N]`.

    Each user draws a circuit power, and so does each RF chain that reaches an antenna. Both are 1 by default. The
    fair objectives leave out users without weight.
    """
    weights, name = problem["weights"], str(problem["objective"])
    chains = rf.any(-2).sum((1, 2))[:, None]
    circuits = len(weights) * problem.get("user_circuit_power", 1) + chains * problem.get("chain_circuit_power", 1)
    mean_rates, shares = rates.mean(1)[:, weights > 0], weights[weights > 0]
    with np.errstate(divide="ignore"):
        objectives = {
            "sum_rate": (rates @ weights).mean(1),
            "energy_efficiency": (rates @ weights / (power.sum(-1) + circuits)).mean(1),
            "proportional_fair": np.exp(np.log(mean_rates) @ shares / shares.sum()),
            "max_min": (mean_rates / shares).min(-1),
            "min_power": 1 / power.mean(1).sum(-1),
        }
    return objectives[name]


def mean_objective(problem: Arrays, each: np.ndarray) -> float:
    """Return the mean of the objectives `[B]`. For `min_power` it is the geometric one, since powers span decades."""
    return float(np.exp(np.log(each).mean()) if str(problem["objective"]) == "min_power" else each.mean())


def _load_excess(problem: Arrays, radiated: np.ndarray, fronthaul: np.ndarray) -> dict[str, float]:
    """Return the excess of the antennas' powers `[B, S, R, M]` and of the fronthaul rates `[B, S, R]`."""
    if problem.get("pooled", False):
        radiated, fronthaul = radiated.mean(1, keepdims=True), fronthaul.mean(1, keepdims=True)
    shares = {
        "power": radiated.sum(-1) / problem["power"],
        "antenna_power": radiated.max(-1) / problem.get("antenna_power", np.inf),
        "total_power": radiated.sum((-1, -2)) / problem.get("total_power", np.inf),
        "fronthaul": fronthaul / problem["capacity"],
    }
    return {name: float(share.max() - 1) for name, share in shares.items()}


def _wiring(problem: Arrays, antennas: int, chains: int) -> np.ndarray:
    """Return where there is a phase shifter, as a mask `[(R,) M, N]`."""
    connection = np.asarray(problem.get("connection", "full"))
    if connection.dtype.kind != "U":
        return connection.astype(bool)
    subarrays = np.arange(antennas)[:, None] * chains // antennas == np.arange(chains)
    return subarrays | (connection == "full")


def _analog_excess(problem: Arrays, rf: np.ndarray) -> dict[str, float]:
    """Return how far F lies from unit modulus, from the grid of phases in radians, and from a given analog stage."""
    excess = {"modulus": float(np.abs(np.abs(rf) - _wiring(problem, *rf.shape[-2:])).max())}
    if "phase_bits" in problem:
        levels = 2 ** int(problem["phase_bits"])
        excess["phase_grid"] = float(np.abs(np.angle(rf**levels)).max() / levels)
    if "rf" in problem:
        excess["rf_moved"] = float(np.abs(rf - problem["rf"]).max())
    return excess


def _user_excess(problem: Arrays, digital: np.ndarray, rates: np.ndarray) -> dict[str, float]:
    """Return the largest entry of V outside the serving sets over the largest of all, and the rates' shortfall."""
    (count, _, users), rrhs, excess = rates.shape, digital.shape[2], {}
    if "serving" in problem:
        beams = np.abs(digital).max((1, 3)).reshape(count, rrhs, users, -1).max(-1).swapaxes(1, 2)
        excess["serving"] = float((beams * ~problem["serving"].astype(bool)).max() / beams.max())
    if "min_rates" in problem:
        excess["min_rates"] = float((1 - rates.mean(1) / np.maximum(problem["min_rates"], 1e-300)).max())
    return excess


def score(problem: Arrays, design: Arrays) -> Score:
    """Return what the design achieves, and by how much it breaks each limit.

    Args:
        problem: The arrays of a problem file, with `noise`, `weights [K]` and `objective` among them. The power
            limits and capacities must be the same for all instances.
        design: The arrays of a design file, or `Design.numpy().arrays()`.
    """
    h, sender = _read(problem, design)
    covariance = sender.covariance()
    rates = _rates(problem, h, sender, covariance)
    radiated = np.einsum("bsrmp,brmp->bsrm", sender.rf[:, None] @ covariance, sender.rf.conj()).real
    fronthaul = sender.fronthaul()
    power = radiated.sum(-1)
    each = _objective(problem, rates, power, sender.rf)
    excess = _load_excess(problem, radiated, fronthaul) | _analog_excess(problem, sender.rf)
    excess |= _user_excess(problem, sender.digital, rates)
    return Score(each, mean_objective(problem, each), excess, rates, power, fronthaul)


def main(arguments: list[str]) -> int:
    """Score the two files that the command line names, and return the exit status."""
    if len(arguments) != 2:
        raise SystemExit("usage: python -m benchmarks.scorer PROBLEM.npz DESIGN.npz")
    try:
        with np.load(arguments[0]) as problem, np.load(arguments[1]) as design:
            found = score(problem, design)
    except (OSError, ValueError, KeyError) as error:
        raise SystemExit(f"error: {error}") from None
    print(json.dumps({"mean": found.mean, "feasible": found.feasible, "excess": found.excess}))
    return int(not found.feasible)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
