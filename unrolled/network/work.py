"""How much work a search is. Forecasts of time and memory use this, and so does the slicing of large batches."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from unrolled.network.budget import RESTART_LAYERS, Pass
from unrolled.network.layer.step_sizes import PERCEPTRONS
from unrolled.network.refine.lbfgs import MEMORY
from unrolled.network.refine.rounding import GRID_SWEEPS
from unrolled.network.search import LAST_LAYERS
from unrolled.network.signature import Signature
from unrolled.network.starts.scheduler import cluster_count


def _solve(size: float, columns: float) -> float:
    """Count the complex multiply-adds of an LDL factorisation and two substitutions."""
    return (size**3 - size) / 6 + size * (size - 1) * columns


class _Counts(NamedTuple):
    """The complex multiply-adds of each part of a search, for one subcarrier of one candidate."""

    start: float
    observe: float
    layer: float
    step: float
    layer_phases: float  # more if F moves
    step_phases: float
    step_errors: float  # more if errors are cancelled


def _counts(signature: Signature) -> _Counts:
    signature = signature.reduced
    k, rows = signature.users * signature.streams, signature.users * signature.user_antennas
    r, m, n, s = signature.rrhs, signature.antennas, signature.rf_chains, signature.subcarriers
    square = n * (n + 1) / 2
    receive, terms = r * (n * n * k + k * k * n), r * n * k * k
    if signature.user_antennas > 1:
        receive += r * rows * (n * (m + n + k) + (m + n) * signature.streams)
        receive += rows * signature.user_antennas * (k + r * n)
    change_basis = n**3 + square * n
    covariance = square * k + change_basis
    precoder = r * (_solve(n, k) + k * (k + 1) / 2 * n + n * k * k) + _solve(k, k)
    precoder += signature.serving * k * (r * k * k / 4 + _solve(k, 1))
    requantize = r * (_solve(n, 0) + n * (n - 1) / 2 * (n + 7 * k + 2 * n) + covariance)
    see_through = r * (n * m * k + square * m)
    learned = sum(
        count * p.hidden * (p.inputs + len(p.outputs)) for count, p in zip((k, r, r * n), PERCEPTRONS, strict=True)
    )
    layer = receive + terms + r * (n * k + change_basis + 2 * square * k) + 2 * precoder + requantize + learned / 4
    soften = 2 * m * k * n + _solve(k, n) if s == 1 else m * (m + 1) / 2 * k + _solve(m, n) / s
    phases = r * (k * k * n + 2 * k * n * n + covariance + m * k * n + 2 * m * n * n / s + soften + change_basis)
    step = receive + 2 * terms + r * (covariance + change_basis + n**3 + 2 * n * n * k + 2 * MEMORY * n * (n + k))
    phase_gradient = r * (change_basis + k * n * n + m * k * n + m * n * n / s)
    start = r * (r / cluster_count(signature) * n * 2 * k * k + m * k * n + n * k * k + n * n * k + _solve(n, k))
    errors = (r * n) ** 2 * (2 * k + rows + 2 * n + 2 * MEMORY)
    start += see_through + requantize
    return _Counts(start, receive, layer, step, phases + see_through, phase_gradient + see_through, errors)


def flops(signature: Signature, plans: Sequence[Pass], depth: int) -> float:
    """Count the floating-point operations of one instance, for a network of `depth` layers.

    Only matrix products, eliminations, perceptrons and the memory of L-BFGS count, so this is a lower bound.
    """
    counts, narrow, total = _counts(signature), _counts(replace(signature, subcarriers=1, given_rf=True)), 0.0
    start, layer, step = counts.start, counts.layer, counts.step
    if signature.phase_bits:
        start += LAST_LAYERS * counts.layer + GRID_SWEEPS * signature.rf_chains * counts.layer_phases
        layer += counts.layer_phases
    elif signature.moves_rf:
        layer, step = layer + counts.layer_phases, step + counts.step_phases
    for plan in plans:
        first = start
        for stage in plan.stages:
            each = first + counts.observe + len(stage.layers) * layer
            each += stage.steps * (step + counts.step_errors * plan.cancels)
            each += (
                stage.restarts * (narrow.start + RESTART_LAYERS * narrow.layer)
                + bool(stage.restarts) * depth * narrow.layer
            )
            total += stage.width * 8 * signature.subcarriers * each
            first = 0
    return total


def depth(plans: Sequence[Pass], layers: int) -> int:
    """Count the layers and steps that run one after another."""
    return sum(
        len(stage.layers) + stage.steps + layers * bool(stage.restarts) for plan in plans for stage in plan.stages
    )


def entries(signature: Signature, plans: Sequence[Pass]) -> int:
    """Estimate how many complex numbers torch's largest array holds for one instance."""
    k, m, n = signature.users * signature.user_antennas, signature.antennas, signature.rf_chains
    side = k if signature.subcarriers == 1 else max(k, m)
    each = signature.subcarriers * signature.rrhs * (side + n) * (side + m) * (n if signature.given_error else 1)
    each += signature.serving * signature.subcarriers * k**3
    if any(plan.cancels for plan in plans):
        each += signature.subcarriers * (signature.rrhs * n) ** 2 * max(k, n)
    return each * max(stage.width * max(1, stage.restarts) for plan in plans for stage in plan.stages)
