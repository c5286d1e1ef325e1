"""`unrolled.optimize` on ten problems of a user's own, against proven optima and long searches."""

import time

import numpy as np

import unrolled
from benchmarks import timing
from benchmarks.own.judging import judged
from benchmarks.own.problems import PROBLEMS, Task, draw, targets
from benchmarks.run import Run, below, percent
from unrolled.optimizing.candidate import Result

FLOORS = {"optimum": (0.999, 0.995), "best_known": (0.99, 0.95)}
"""By the kind of target, its least share in the mean and on each instance."""
MOST_STEPS = 500
"""`optimize` may take as long as so many steps of a user's own gradient loop."""
TIMED_STEPS = 40


def optimized(task: Task, problem: unrolled.Problem) -> Result:
    """Return what `optimize` finds for the task."""
    x = unrolled.Phases(task.phases) if task.phases else unrolled.Reals(*task.reals) if task.reals else None
    constraints = [unrolled.Constraint(each.function, lower=each.lower, upper=each.upper) for each in task.constraints]
    return unrolled.optimize(problem, task.objective, constraints, x=x, channel=task.channel)


def _step_seconds(problem: unrolled.Problem) -> float:
    """Return the time of one gradient through `make_feasible` and `evaluate`, as a user's own loop would take it."""
    start = unrolled.solve(problem, effort="instant", backend="torch")
    digital, rf = start.digital.detach().clone().requires_grad_(), start.rf.detach()
    began = time.process_time()
    for _ in range(TIMED_STEPS):
        unrolled.evaluate(problem, unrolled.make_feasible(problem, digital, rf)).sum_rate.sum().backward()
    return (time.process_time() - began) / TIMED_STEPS


def measure(run: Run) -> None:
    """Print a row for each problem."""
    timing.pin_to_one_core()
    names = run.select(PROBLEMS)
    if run.model is not None:
        run.paragraph("`optimize` always starts from the shipped weights, so `--model` has no effect here.")
    run.table(
        "The objective in percent of the target. The time is also given in steps of a user's own gradient loop.",
        ["problem", "target", "mean", "worst instance", "seconds", "steps", "targets"],
    )
    for name in names:
        task, (kind, known) = draw(name), targets(name)
        problem, began = unrolled.Problem(**task.problem), time.process_time()
        found = optimized(task, problem)
        seconds = time.process_time() - began
        steps, values = seconds / _step_seconds(problem), judged(task, found.design.numpy().arrays(), found.x)
        mean, worst = values.mean() / known.mean(), (values / known).min()
        misses = below({"mean": (mean, FLOORS[kind][0]), "worst": (worst, FLOORS[kind][1])})
        if steps > MOST_STEPS:
            misses.append(f"over {MOST_STEPS} steps")
        if not (found.satisfied.all() and np.allclose(found.objective.detach().numpy(), values, rtol=1e-4)):
            misses.append("`satisfied` or `objective` differs from the judge's")
        figures = percent(mean, 2), percent(worst), f"{seconds:.1f}", f"{steps:,.0f}"
        run.row(f"`{name}`", kind.replace("_", " "), *figures, run.verdict(name, misses))
