"""The textbook precoders as methods of `solve`."""

from collections.abc import Callable, Sequence
from itertools import islice

import torch
from torch import Tensor

from unrolled import progress
from unrolled.reference import choice, sizing
from unrolled.reference.alternation import Schedule, as_design, settled
from unrolled.reference.surrogate import Point
from unrolled.reference.textbook import linear, quantizing, wmmse
from unrolled.reference.textbook.downlink import Downlink, serving
from unrolled.system.design import Design
from unrolled.system.problem import Problem

CLOSED_FORMS: dict[str, tuple[Callable[[Downlink], Tensor], str]] = {
    "mrt": (linear.mrt, "per_rrh"),
    "rzf": (linear.rzf, "common"),
    "local_mmse": (linear.local_mmse, "per_rrh"),
}
"""Each with its scaling: RRHs that form no nulls together can all use their full power."""
PRECODERS = (*CLOSED_FORMS, "wmmse")
_STEP_OVERHEAD, _ENTRY_SECONDS, _PRODUCT_SECONDS = 1.5e-3, 1e-7, 2e-9


def run_wmmse(link: Downlink, schedule: Schedule, firsts: Sequence[Tensor]) -> tuple[Point, Tensor]:
    """The design after `rounds` of `digital_steps` steps, and the history `[B, rounds + 1]`."""
    history, stride = [], schedule.digital_steps
    with progress.steps(schedule.rounds + 1, "wmmse") as advance:
        for best in islice(wmmse.iterates(link, firsts), 0, schedule.rounds * stride + 1, stride):
            history.append(best.value.mean(1))
            advance()
    return quantizing.as_feasible_point(link, best.sent), torch.stack(history, 1)


def solve(problem: Problem, method: str, schedule: Schedule, start: Point | None = None) -> Design:
    """Run one of `PRECODERS`. Only WMMSE reads `schedule` and `start`, whose analog stage it keeps."""
    # These treat each subcarrier alone. What keeps the limits on each also keeps them pooled.
    alone = problem.replace(pooled=False) if problem.pooled else problem
    link = Downlink.of(alone, None if start is None else start.rf).spanned()
    if method in CLOSED_FORMS:
        precoder, scaling = CLOSED_FORMS[method]
        sent = quantizing.fitted(link, precoder(link), scaling)
        return as_design(problem, quantizing.as_feasible_point(link, sent, scaling))
    if start is None:
        point, history = run_wmmse(link, schedule, wmmse.starts(link))
    else:
        beams = start.rf @ start.digital[..., : problem.users * problem.streams]
        point, history = run_wmmse(link, schedule, [link.nearest(beams)])
        # The start's own Ω may be better than the rule's.
        point = choice.best_of(problem, [start, point])
    return as_design(problem, point, history, settled(history))


def load(problem: Problem, method: str, schedule: Schedule) -> tuple[float, sizing.Load]:
    """The seconds for a slice however small, and what each instance adds."""
    users, rrhs, antennas, chains = problem.sizes.values()
    rows, sets = users * problem.user_antennas, serving(problem)
    size = chains if problem.error is not None else min(chains, rows)
    systems = 1 if (sets == sets[:, :1]).all() else users + rrhs
    step = rrhs * size * (rows + size * (1 + users * (problem.error is not None))) + systems * rows**2
    once = rrhs * (antennas + chains) * (rows + chains)
    steps, held = 1, 0
    if method == "wmmse":
        steps, held = 2 * schedule.rounds * schedule.digital_steps, sizing.start_load(problem, chains).bytes
    solves = wmmse.MULTIPLIER_STEPS if rrhs > 1 else 1
    seconds = _ENTRY_SECONDS * once + steps * step * (_ENTRY_SECONDS + _PRODUCT_SECONDS * solves * rows)
    samples = problem.subcarriers
    return steps * _STEP_OVERHEAD, sizing.Load(samples * seconds, held + 160 * samples * (once + step))
