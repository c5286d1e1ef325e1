"""The textbook precoders as the benchmark runs them: the methods of `solve`, and two variants."""

from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from unrolled import solving
from unrolled.reference.alternation import Schedule, as_design
from unrolled.reference.textbook import analog, linear, precoders, wmmse
from unrolled.reference.textbook.downlink import Downlink
from unrolled.system.design import Design
from unrolled.system.problem import Problem

_STRIDE, MOST_STEPS = 10, 300


def is_native(problem: Problem) -> bool:
    """Whether this is the problem that they are made for: one fully digital transmitter without a fronthaul limit."""
    digital = problem.error is None and analog.spans_everything(problem)
    further = problem.optional_limits or problem.pooled
    return problem.rrhs == 1 and digital and not further and bool(problem.capacity.isinf().all())


def with_all_chains(problem: Problem) -> Problem:
    """The problem with an RF chain for each antenna. One that a mask leaves out reaches nobody."""
    h = problem.stacked().h * problem.wired_antennas()[:, None, None]
    return problem.replace(
        h=h.view_as(problem.h), serving=problem.serving, rf_chains=problem.antennas, connection="full", phase_bits=None
    )


def schedule(steps: int) -> Schedule:
    """For this many steps of WMMSE; the closed forms have none."""
    return Schedule(rounds=1, digital_steps=max(steps, 1))


def _unscaled(link: Downlink) -> list[Tensor]:
    """A common and slow start: the regularised inverse as it is, which gives weak users most of the power."""
    return [linear.regularised_inverse(link)]


def solve(problem: Problem, method: str, steps: int, *, fully_digital: bool = False, unscaled: bool = False) -> Design:
    """The design of `method`. With `fully_digital`, it drops the limit on RF chains."""
    if fully_digital:
        return replace(solve(with_all_chains(problem), method, steps), relaxed=("unit_modulus", "rf_chains"))
    if not unscaled:
        return solving.solve(problem, method, rounds=1, digital_steps=schedule(steps).digital_steps)
    with torch.inference_mode():
        link = Downlink.of(problem).spanned()
        return as_design(problem, precoders.run_wmmse(link, schedule(steps), _unscaled(link))[0])


def steps_to_reach(problem: Problem, objective: float, *, unscaled: bool = False) -> int | None:
    """The first multiple of 10 steps at which WMMSE has this mean objective; None if 300 are too few."""
    link = Downlink.of(problem).spanned()
    found = enumerate(wmmse.iterates(link, _unscaled(link) if unscaled else wmmse.starts(link)))
    checked = islice(found, _STRIDE, MOST_STEPS + 1, _STRIDE)
    return next((steps for steps, best in checked if best.value.mean() >= objective), None)
