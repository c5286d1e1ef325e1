"""How much work a plan is. `docs/performance.md` derives the counts."""

from dataclasses import replace
from typing import NamedTuple

from unrolled.network.constants import CLUSTER_RRHS, MEMORY
from unrolled.network.controls import PERCEPTRONS
from unrolled.network.plan import Plan, restart_plan
from unrolled.network.signature import Signature


def _solve(size: float, columns: float) -> float:
    """Complex multiply-adds of an LDL factorisation and two substitutions."""
    return (size**3 - size) / 6 + size * (size - 1) * columns


class _Counts(NamedTuple):
    """Complex multiply-adds for one sample of one candidate."""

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
    beams = r * (_solve(n, k) + k * (k + 1) / 2 * n + n * k * k) + _solve(k, k)
    requantize = r * (_solve(n, 0) + n * (n - 1) / 2 * (n + 7 * k + 2 * n) + covariance)
    see_through = r * (n * m * k + square * m)
    learned = sum(
        count * p.hidden * (p.inputs + len(p.outputs)) for count, p in zip((k, r, r * n), PERCEPTRONS, strict=True)
    )
    layer = receive + terms + r * (n * k + change_basis + 2 * square * k) + 2 * beams + requantize + learned / 4
    soften = 2 * m * k * n + _solve(k, n) if s == 1 else m * (m + 1) / 2 * k + _solve(m, n) / s
    phases = r * (k * k * n + 2 * k * n * n + covariance + m * k * n + 2 * m * n * n / s + soften + change_basis)
    step = receive + 2 * terms + r * (covariance + change_basis + n**3 + 2 * n * n * k + 2 * MEMORY * n * (n + k))
    phase_gradient = r * (change_basis + k * n * n + m * k * n + m * n * n / s)
    start = r * (min(r, CLUSTER_RRHS) * n * 2 * k * k + m * k * n + n * k * k + n * n * k + _solve(n, k))
    errors = (r * n) ** 2 * (2 * k + rows + 2 * n + 2 * MEMORY)
    start += see_through + requantize
    return _Counts(start, receive, layer, step, phases + see_through, phase_gradient + see_through, errors)


def stage_flops(signature: Signature, plan: Plan, layers: int) -> list[tuple[int, float]]:
    """For each stage, also of rivals, its width and the floating-point operations of one candidate.

    Only matrix products, eliminations, perceptrons and the ascent's memory count, so this is a lower bound.
    """
    counts, found = _counts(signature), []
    for search in plan.searches():
        step, first, move_rf = counts.step, counts.start, signature.moves_rf
        for width, stage in zip(search.widths(), search.stages, strict=True):
            move_rf = move_rf and not stage.rounds
            step += counts.step_errors if stage.orders else 0
            each = first + counts.observe + len(stage.layers) * counts.layer + stage.steps * step
            if move_rf:
                each += len(stage.layers) * counts.layer_phases + stage.steps * counts.step_phases
            if stage.restarts:
                each += flops(replace(signature, subcarriers=1, given_rf=True), restart_plan(layers), layers) / 8
            found.append((width, 8 * signature.subcarriers * each))
            first = 0
    return found


def flops(signature: Signature, plan: Plan, layers: int) -> float:
    """The floating-point operations of one instance."""
    return sum(width * each for width, each in stage_flops(signature, plan, layers))


def depth(plan: Plan, layers: int) -> int:
    """How many layers and ascent steps run one after another."""
    stages = [stage for search in plan.searches() for stage in search.stages]
    return sum(len(stage.layers) + stage.steps + (layers if stage.restarts else 0) for stage in stages)


def entries(signature: Signature, plan: Plan, layers: int) -> int:
    """About how many complex numbers torch's largest array holds for one instance."""
    k, m, n = signature.users * signature.user_antennas, signature.antennas, signature.rf_chains
    side = k if signature.subcarriers == 1 else max(k, m)
    each = signature.subcarriers * signature.rrhs * (side + n) * (side + m) * (n if signature.given_error else 1)
    if signature.multivariate:
        each += signature.subcarriers * (signature.rrhs * n) ** 2 * max(k, n)
    restarts = restart_plan(layers).starts
    return each * max(
        width * (restarts if stage.restarts else 1) for width, stage in zip(plan.widths(), plan.stages, strict=True)
    )
