"""What `optimize` refuses, and how it says so."""

import math
from dataclasses import replace

import pytest
import torch

import unrolled
from unrolled import Budget, Constraint, InputError, Phases, Problem, Reals, optimize

PROBLEM = Problem(unrolled.random_channels(2, 3, 2, 4))
LEAST = Budget(starts=2, survivors=1, layers=0, steps=0)
ONLY_FIRST = torch.tensor([1.0, -1.0])


def power(c):
    return c.report.power


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"objective": "sum_rate"}, "objective is a str; give a function"),
        ({"objective": lambda c: c.report.sum_rate.mean()}, r"objective gives shape \[\]; give \[B\] or \[B, n\]"),
        ({"objective": lambda c: c.report.rates.T}, r"objective gives shape \[3, 2\]"),
        ({"objective": lambda c: c.design.digital.abs()}, r"objective gives shape \[2, 2, 2, 3\]"),
        ({"objective": lambda c: c.design.digital.sum((1, 2, 3))}, "objective gives complex values"),
        ({"objective": lambda c: (ONLY_FIRST * c.report.sum_rate).log()}, "objective is NaN .* instances 1;"),
        ({"objective": lambda c: c.report.sum_rate.detach()}, "objective has no gradient"),
        ({"objective": lambda c: c.report.numpy().sum_rate}, "objective gives a ndarray, which has no gradient"),
        ({"objective": lambda c: (c.report.rates > 1).sum(1)}, "objective has no gradient"),
        ({"objective": lambda c: (0 * c.report.sum_rate).sqrt()}, "no finite gradient at any start of instances 0, 1"),
        ({"objective": lambda c: c.received(PROBLEM.h[0]).total}, r"shape \[B, \(S,\) T, R, M\] = \[2, T, 2, 4\]"),
        ({"constraints": [power]}, "constraints takes a list of Constraint"),
        ({"constraints": [Constraint(power, upper=[1, 2, 3])]}, r"bounds of constraint 0 have shape \[3\]"),
        ({"constraints": [Constraint(power, 0), Constraint(lambda c: power(c) / 0, 0)]}, "constraint 1 is NaN or inf"),
        ({"constraints": [Constraint(lambda c: power(c).detach(), 0)]}, "constraint 0 has no gradient"),
        ({"x": torch.zeros(2, 3)}, "x takes Phases"),
        ({"x": Reals(torch.zeros(3))}, r"shape \[3\], and the problem has 2 instances"),
        ({"channel": lambda x: PROBLEM.h}, "channel needs variables"),
        ({"x": Phases(2), "channel": lambda x: PROBLEM.h}, "channel has no gradient"),
        ({"x": Phases(2), "channel": lambda x: x}, r"result of channel has shape \[2, 2\]"),
        ({"x": Phases(4), "channel": lambda x: PROBLEM.h / (x - 1)[:, None, None]}, "result of channel holds NaN"),
        ({"start": PROBLEM}, "start takes a Design"),
        ({"effort": "high"}, "effort is 'high'"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        optimize(PROBLEM, **{"effort": LEAST} | arguments)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: optimize(PROBLEM.h), "optimize takes a Problem"),
        (lambda: Constraint(power), "no bound"),
        (lambda: Constraint(3.0, 1.0), "takes a function first"),
        (lambda: Constraint(power, [1, 3], 2), "bounds of a Constraint cross"),
        (lambda: Constraint(power, math.nan), "holds NaN"),
        (lambda: Constraint(power, [1, 2], [3, 4, 5]), "shapes that broadcast"),
        (lambda: Reals([[1.0]], 2, 0), "bounds of Reals cross"),
        (lambda: Reals([[1.0]], 2, 3), "outside its bounds"),
        (lambda: Reals([[1j]]), "is complex"),
        (lambda: Reals(1.0), r"give finite values \[B, ...\]"),
        (lambda: Phases(0), "number of Phases is 0"),
        (lambda: unrolled.evaluate(PROBLEM), "or the result of optimize alone"),
    ],
)
def test_a_bad_part_is_refused_when_it_is_made(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_start_must_fit():
    found = optimize(PROBLEM, x=Phases(2), effort=LEAST)
    with pytest.raises(InputError, match="pass the same x as before"):
        optimize(PROBLEM, x=Phases(3), start=found)
    with pytest.raises(InputError, match="start does not fit"):
        optimize(PROBLEM[:1], start=found)
    with pytest.raises(InputError, match="no covariance in instances 0, 1"):
        optimize(PROBLEM, start=replace(found.design, quantization=-found.design.quantization))


def test_an_error_in_a_users_function_is_not_hidden():
    with pytest.raises(AttributeError, match="no_such_figure"):
        optimize(PROBLEM, lambda c: c.report.no_such_figure, effort=LEAST)
