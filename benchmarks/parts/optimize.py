"""How long the examples of `docs/optimize.md` take."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

import unrolled
from benchmarks import timing
from benchmarks.run import Run, figure

INSTANCES = (1, 64)
EFFORTS = ("instant", "fast")
ELEMENTS, ROUNDS = 32, 50
Result = TypeVar("Result")


def _timed(call: Callable[[], Result]) -> tuple[Result, str]:
    """Return the result of one call, and its processor time as a cell of the table."""
    began = time.process_time()
    result = call()
    return result, f"{figure(time.process_time() - began)} s"


def _problem(count: int) -> unrolled.Problem:
    return unrolled.Problem(unrolled.random_channels(count), rf_chains=2, power=10.0, capacity=5.0)


def _sensing_calls(count: int) -> list[Callable[[], object]]:
    """Return `solve`, and `optimize` at each effort with two radar targets that must each receive a power of 50."""
    problem, targets = _problem(count), unrolled.random_channels(count, users=2, seed=1)
    lit = unrolled.Constraint(lambda c: c.received(targets).total, lower=50.0)
    optimize = partial(unrolled.optimize, problem, constraints=[lit])
    return [partial(unrolled.solve, problem, backend="torch"), *(partial(optimize, effort=each) for each in EFFORTS)]


def _outer_loop(problem: unrolled.Problem, channel: Callable[[Tensor], Tensor]) -> float:
    """Return the mean sum rate after Adam has tuned the surface's phases around the compiled solver."""
    angles = torch.zeros(len(problem), ELEMENTS, dtype=torch.float64, requires_grad=True)
    adam = torch.optim.Adam([angles], lr=0.2, maximize=True)
    for _ in range(ROUNDS):
        h = channel(torch.exp(1j * angles))
        design = unrolled.solve(problem.replace(h=h.detach()), backend="c")
        objective = unrolled.evaluate(problem.replace(h=h), design).objective
        adam.zero_grad()
        objective.sum().backward()
        adam.step()
    return objective.mean().item()


def _print_surface(run: Run) -> None:
    """Print the outer loop beside `optimize`, on the same reflecting surface."""
    problem, source = _problem(2), torch.Generator().manual_seed(0)
    paths = 0.1 * torch.randn(ELEMENTS, *problem.h.shape, dtype=torch.complex128, generator=source)

    def channel(x: Tensor) -> Tensor:
        return torch.einsum("...bl,lbkrm->...bkrm", x, paths)

    _outer_loop(problem, channel)  # builds the solver
    looped, loop_time = _timed(partial(_outer_loop, problem, channel))
    found, own_time = _timed(partial(unrolled.optimize, problem, x=unrolled.Phases(ELEMENTS), channel=channel))
    run.paragraph(
        f"For the reflecting surface, the Python loop takes {loop_time} once the solver is built. `optimize` takes "
        f"{own_time}, and its sum rate differs by {found.objective.mean().item() / looped - 1:+.1%}."
    )


def measure(run: Run) -> None:
    """Print a row for each number of instances. `optimize` always starts from the shipped weights."""
    timing.pin_to_one_core()
    header = ["instances", "`solve` in torch", *(f"`optimize`, `{effort}`" for effort in EFFORTS)]
    run.table("The first example, on one core:", header)
    _sensing_calls(1)[1]()  # the first call also loads the weights and parts of torch
    for count in run.first_if_quick(INSTANCES):
        run.row(str(count), *(_timed(call)[1] for call in _sensing_calls(count)))
    _print_surface(run)
