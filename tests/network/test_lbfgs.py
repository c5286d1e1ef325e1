"""L-BFGS on functions that have nothing to do with beams."""

import math

import torch

from unrolled.network.refine.lbfgs import Evaluation, Iterate, ascend


def maximise(function, start, steps, preconditioner=None, longest=1):
    def evaluate(point, step):
        moved = (point + step).requires_grad_()
        value = function(moved)
        return Evaluation(moved.detach(), value.detach(), torch.autograd.grad(value.sum(), moved)[0])

    preconditioner = torch.ones_like(start) if preconditioner is None else preconditioner
    iterate = Iterate.at(start, preconditioner, torch.full_like(start[0], 0.01), memory=8)
    for _ in range(steps):
        iterate = ascend(iterate, evaluate, preconditioner, longest)[0]
    return iterate.point


def test_rosenbrocks_valley_is_followed_and_a_variable_without_preconditioner_stays():
    start, free = torch.tensor([[-1.2, 2.0], [1.0, 3.0]]).double(), torch.tensor([[1.0, 0.0], [1.0, 1.0]]).double()
    found = maximise(lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2, start, 100, free, longest=64)
    assert torch.allclose(found, torch.tensor([[1.0, 2.0], [1.0, 4.0]]).double(), atol=1e-5)


def test_longer_steps_leave_a_convex_stretch_sooner():
    slow, quick = (maximise(lambda x: -x[0].cos(), torch.full((1, 1), 0.1).double(), 25, longest=n) for n in (1, 64))
    assert slow < 0.2 and abs(quick - math.pi) < 1e-4
