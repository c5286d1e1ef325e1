"""Where rounding troubles a step of the reference, the gradient stays finite and the design stays the same."""

import torch

import unrolled
from unrolled.reference.alternation import Schedule, Steps, solve_jointly
from unrolled.reference.digital import digital_step


def test_a_blocked_user_leaves_the_result_and_its_gradient_sound():
    """In these instances, the interior-point method ends far off its central path."""
    h = unrolled.random_channels(256, seed=24)[[40, 242]]
    h[:, 2] = 0

    def value(channel):
        problem = unrolled.Problem(channel)
        return unrolled.evaluate(problem, unrolled.solve(problem, "reference", rounds=3)).objective

    tracked = h.clone().requires_grad_()
    found = value(tracked)
    torch.testing.assert_close(found.detach(), value(h), rtol=1e-4, atol=0)
    found.sum().backward()
    slope = (tracked.grad.conj() * h).real.sum((1, 2, 3))
    torch.testing.assert_close(slope, (value(1.01 * h) - value(0.99 * h)) / 0.02, rtol=0.05, atol=0)


def test_a_round_that_is_undone_spoils_no_gradient():
    def gradients(steps, rows):
        h = unrolled.random_channels(3, 2, 2, 2)[rows].requires_grad_()
        power = torch.tensor(10.0, dtype=torch.float64, requires_grad=True)
        problem = unrolled.Problem(h, power=power, weights=torch.tensor([[1, 1], [2, 1], [1, 1]])[rows])
        values = unrolled.evaluate(problem, solve_jointly(problem, Schedule(2, 2), steps)).objective
        values.sum().backward()
        return h.grad, power.grad

    def failing(problem, *state):
        """A step that gives NaN for the instance with a weight of 2."""
        point, multipliers = digital_step(problem, *state)
        factor = torch.where(problem.weights[:, 0] == 2, torch.nan, 1).view(-1, 1, 1, 1, 1)
        return point._replace(digital=point.digital * factor), multipliers

    together, alone = gradients(Steps(failing), [0, 1, 2]), gradients(Steps(failing), [1])
    sound = gradients(Steps(), [0, 2])
    assert alone[0].isfinite().all() and alone[0].any()
    torch.testing.assert_close(together[0], torch.cat([sound[0], alone[0]])[[0, 2, 1]], rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(together[1], sound[1] + alone[1], rtol=1e-4, atol=0)
