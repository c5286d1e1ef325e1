"""`optimize`: many starts take a few steps each, and after each stage only the best go on."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network.budget import Budget, Effort, check_effort
from unrolled.optimizing.candidate import Result
from unrolled.optimizing.stage import Stage, Starts
from unrolled.optimizing.starts import callers_design, network_design, with_variations
from unrolled.optimizing.task import Constraint, Function, Task
from unrolled.optimizing.variables import Phases, Reals
from unrolled.system import checks
from unrolled.system.design import Design, concatenate
from unrolled.system.draws import Seed, Stream, generator
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

BUDGETS = {"instant": (6, 2, 84), "fast": (24, 8, 168), "best": (96, 24, 672)}
"""Starts, survivors and steps, for fully digital transmitters without a fronthaul limit."""
STARTS_OF_CRAN, STEPS_OF_CRAN = 2, 2
"""The factors on those where there is an analog stage or a fronthaul limit."""
STARTS_WITH = {Phases: 3, Reals: 5}
"""The factor on the starts with variables of the user's own. Positions, for example, have many local maxima."""
ROUNDED_SHARES = (0.4, 0.65, 0.85)
"""With phase bits, the shares of the phases that are on the grid in the stages before the last."""
_GROUP_ENTRIES = 2**19
"""Starts run together as long as their channels and designs have no more entries, which bounds the memory."""


class Plan(NamedTuple):
    """One stage: so many of the best starts take so many steps, with this share of their phases on any grid."""

    width: int
    steps: int
    rounded: float = 1.0


def _plans(task: Task, effort: Effort, given: int) -> list[list[Plan]]:
    """The stages of each search, for at least `given` starts. With phase bits, a second one leaves the grid."""
    problem = task.problem
    starts, survivors, steps = BUDGETS["fast" if isinstance(effort, Budget) else effort]
    cran = problem.rf_chains < problem.antennas or bool(problem.capacity.isfinite().any())
    more = [factor for kind, factor in STARTS_WITH.items() if any(isinstance(x, kind) for x in task.variables.parts)]
    starts *= max([STARTS_OF_CRAN if cran else 1, *more])
    steps *= STEPS_OF_CRAN if cran else 1
    if isinstance(effort, Budget):
        starts = max(effort.starts or starts, effort.survivors or 1)
        survivors, steps = effort.survivors or survivors, steps if effort.steps is None else effort.steps
    starts = max(starts, given)
    survivors = min(starts, survivors)
    finalists, part = math.ceil(survivors / 3), max(1, steps // 7)
    stages = [Plan(starts, part), Plan(survivors, 2 * part), Plan(finalists, max(1, steps - 3 * part))]
    if not problem.phase_bits or problem.rf_given:
        return [stages]
    free = [stage._replace(rounded=0.0) for stage in stages[:-1]]
    return [stages, [*free, *(Plan(finalists, part, share) for share in ROUNDED_SHARES), stages[-1]]]


class Search:
    """Runs stages, and keeps each instance's best design that the hardware can send, with its `x`."""

    def __init__(self, task: Task, source: np.random.Generator, tick: Callable[[float], None]) -> None:
        self.task, self.source, self.tick = task, source, tick
        self.best: list[tuple[Design, Sequence[Tensor], Tensor]] = []

    def _rows(self, numbers: Tensor) -> Tensor:
        """The rows of the starts `numbers [P, B]`."""
        return (numbers * numbers.shape[1] + torch.arange(numbers.shape[1], device=numbers.device)).flatten()

    def offer(self, design: Design, x: Sequence[Tensor]) -> None:
        """Keep the best of these P·B designs and of those before. Their variables are `x [P, B, ...]`."""
        task, count = self.task, len(self.task.problem)
        score = task.score(task.values(design, x), task.report(design, x, judged=True).feasible)
        designs, xs, scores = zip(*self.best, (design, [value.flatten(0, 1) for value in x], score), strict=True)
        score = torch.cat(scores)
        missed, objective = score.view(-1, count, 2).unbind(-1)
        rows = self._rows(objective.where(missed == missed.amin(0), -math.inf).argmax(0, keepdim=True))
        self.best = [
            (concatenate(designs)[rows], [torch.cat(each)[rows] for each in zip(*xs, strict=True)], score[rows])
        ]

    def _stage(self, starts: Starts, plan: Plan, *, last: bool) -> Starts:
        problem, design = self.task.problem, starts.design
        entries = problem.h.numel() + sum(array.numel() for array in design.arrays().values()) // plan.width
        found, group = [], len(problem) * max(1, _GROUP_ENTRIES // entries)
        for rows in torch.arange(len(design), device=problem.h.device).split(group):
            stage = Stage(self.task, starts[rows], plan.rounded, self.source)
            tick = partial(self.tick, len(rows) / len(design))
            reached, points = stage.run(plan.steps, self.best[0][2], tick, last=last)
            if plan.rounded == 1:
                for point in points:
                    self.offer(*stage.candidates(point, backed_off=True)[:2])
            found.append(reached)
        return Starts.joined(found)

    def run(self, starts: Starts, stages: list[Plan]) -> None:
        """Take `starts` through the stages."""
        for plan in stages:
            if starts.merit is not None:
                starts = starts[self._rows(starts.merit.view(-1, len(self.task.problem)).topk(plan.width, 0).indices)]
            starts = self._stage(starts, plan, last=plan is stages[-1])
            assert starts.merit is not None
            lost = starts.merit.view(plan.width, -1).isinf().all(0).nonzero()[:, 0].tolist()
            if lost and plan is stages[0]:
                raise InputError(
                    f"the functions have no finite gradient at any start of instances {checks.some(lost)}; look for a "
                    "root or a modulus at zero, or for a NaN in the branch that a torch.where leaves out"
                )

    def result(self) -> Result:
        """The best that was offered."""
        task, (design, x, score) = self.task, self.best[0]
        problem = task.problem_at(x)
        excess = task.values(design, [value[None] for value in x]).excess
        violation = torch.nn.functional.pad(excess, (1, 0)).amax(1)
        report = evaluate(problem, design)
        objective = score[:, 1] if task.has_objective else report.objective
        return Result(design, report, task.variables.shown(tuple(x)), problem, objective, score[:, 0] == 0, violation)


@torch.no_grad()
def optimize(
    problem: Problem,
    objective: Function | None = None,
    constraints: Sequence[Constraint] = (),
    *,
    x: Any = None,
    channel: Callable[[Any], Tensor] | None = None,
    start: Design | Result | None = None,
    effort: Effort = "fast",
    seed: Seed = 0,
) -> Result:
    """Design F, V, Ω and variables of your own, for any objective and constraints that you can write in torch.

    It starts from the network's designs and refines them by L-BFGS, with the method of multipliers for the constraints.
    The hardware's limits always hold. Where the constraints or `min_rates` cannot be met, the result comes as near as
    it can, and its `satisfied` is false. The result is a local optimum, and has no gradient.

    With nothing of your own, no result is below that of `solve` at the same effort. The further starts vary `x`, the
    users' weights and the power. With `phase_bits`, one search keeps the network's phases, and a second frees them and
    rounds them in stages.

    A function that is NaN at every start, or has no gradient, raises an `InputError`. A NaN later on costs only that
    step.

    Args:
        problem: Gives the channels and the hardware's limits.
        objective: From a `Candidate` to `[B]`, which is maximised, or to `[B, n]`, of which the least is. It may be
            negative. By default it is the problem's.
        constraints: Each a `Constraint`.
        x: `Phases`, `Reals` or a tuple of those. Functions find their values in the candidate's `x`.
        channel: From those values to `h`. The problem's own `h` then only sets the sizes and any serving sets.
        start: A design of these sizes, or an earlier result with its `x`. It competes with the other starts, and the
            result is never below one that is feasible and meets the constraints.
        effort: `instant`, `fast`, `best`, or a `Budget` of starts, survivors and steps.
        seed: Seeds the further starts.

    Returns:
        A `Candidate` that also has `problem`, with the final channel, and `objective`, `satisfied` and `violation`,
        each `[B]`. The violation is the largest share by which a bound or a minimum rate is missed. `evaluate`, `plot`,
        `simulate` and `save_design` take the result in place of the problem and the design.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"optimize takes a Problem, not {type(problem).__name__}; use unrolled.Problem(h, ...)")
    check_effort(effort)
    task, source = Task(problem, objective, constraints, x, channel), generator(seed, Stream.STARTS)
    given = [] if start is None else [callers_design(problem, start.design if isinstance(start, Result) else start)]
    if isinstance(start, Result) and start.x is not None and task.variables.parts:
        task.variables.resume(start.x)
    searches = _plans(task, effort, len(given) + 1)
    steps = sum(plan.steps for stages in searches for plan in stages)
    with progress.steps(1.2 * steps, "optimizing", 0.1 * steps) as advance:
        given.append(network_design(task, effort))
        task.check_functions(given[-1])
        advance()
        coordinates = task.variables.starts(searches[0][0].width, len(given) + 1, source)
        design = with_variations(task, given, coordinates, source)
        task.calibrate(design, task.variables.values(coordinates))
        advance()
        search = Search(task, source, advance)
        for each in given:
            search.offer(each, [value[None] for value in task.variables.first])
        search.offer(design, task.variables.values(coordinates))
        for stages in searches:
            search.run(Starts(design, coordinates.flatten(0, 1)), stages)
    return search.result()
