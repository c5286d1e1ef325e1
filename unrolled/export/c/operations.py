"""The floating-point operations that the C solver spends on one instance. `docs/performance.md` derives them."""

from unrolled.export.c.source import moves_rf
from unrolled.export.manifest import Signature
from unrolled.network.controls import PERCEPTRONS
from unrolled.network.stack import Plan


def _solve(size: float, columns: float) -> float:
    """Complex multiply-adds of an LDL factorisation and two substitutions."""
    return (size**3 - size) / 6 + size * (size - 1) * columns


def flops(signature: Signature, plan: Plan) -> float:
    """Only matrix products, eliminations and perceptrons count, so this is a lower bound."""
    k, r, m, n = signature.users, signature.rrhs, signature.antennas, signature.rf_chains
    square = n * (n + 1) / 2
    receive = r * (n * n * k + k * k * n)
    change_basis = n**3 + square * n
    covariance = square * k + change_basis
    beams = r * (_solve(n, k) + k * (k + 1) / 2 * n + n * k * k) + _solve(k, k)
    requantize = r * (_solve(n, 0) + n * (n - 1) / 2 * (n + 7 * k + 2 * n) + covariance)
    see_through = r * (n * m * k + square * m)
    digital = receive + r * (n * k + change_basis + 2 * square * k) + 2 * beams + requantize
    analog = r * (k * k * n + 2 * k * n * n + covariance + 3 * m * k * n + 2 * m * n * n + _solve(k, n) + change_basis)
    analog += see_through
    start = r * r * n * 2 * k * k + r * (m * k * n + n * k * k + n * n * k + _solve(n, k)) + see_through + requantize
    learned = sum(
        count * p.hidden * (p.inputs + len(p.untrained)) for count, p in zip((k, r, r * n), PERCEPTRONS, strict=True)
    )
    layer = 8 * (digital + analog * moves_rf(signature)) + 2 * learned
    layers = plan.starts * len(plan.screening) + plan.survivors * len(plan.refining)
    return layers * layer + 8 * (plan.starts * start + (plan.starts + plan.survivors) * receive)
