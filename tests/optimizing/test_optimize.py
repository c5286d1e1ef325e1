"""`optimize` against closed forms and against `solve`, and what its result is good for."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch

import unrolled
from unrolled import Budget, Constraint, Phases, Problem, Reals, optimize, progress
from unrolled.optimizing import search

BRIEF = Budget(starts=3, survivors=2, layers=2, steps=7)
SHORT = Budget(starts=3, survivors=1, steps=70)


def fading(seed, *shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def one_link(count=2, antennas=4):
    return Problem(fading(0, count, 1, 1, antennas), antennas, 10.0, math.inf)


def test_secrecy_reaches_the_generalised_eigenvalue_in_any_unit_and_with_any_offset():
    problem, listener = one_link(), fading(1, 2, 3, 1, 4)
    best = []
    for h, g in zip(problem.h[:, :, 0].numpy(), listener[:, :, 0].numpy(), strict=True):
        best.append(np.log2(scipy.linalg.eigvalsh(*(np.eye(4) + 10 * x.T @ x.conj() for x in (h, g)))[-1]))
    unit, offset = torch.tensor([1e-12, 1e9]).double(), torch.tensor([0.0, -50.0])

    def secrecy(c):
        return unit * (offset + c.report.sum_rate - torch.log2(1 + c.received(listener).streams.sum((-1, -2))))

    assert np.allclose(optimize(problem, secrecy, effort=SHORT).objective / unit - offset, best, rtol=1e-3)


def test_an_interference_cap_gives_the_closed_form_in_any_unit_and_an_impossible_bound_is_reported():
    problem, g = one_link(3), fading(1, 3, 1, 1, 4)
    unit, cap, most = torch.tensor([[1e-13], [1e6], [1.0]]).double(), 0.05, 10 * g[2].norm() ** 2
    lower, upper = torch.tensor([[-math.inf], [-math.inf], [2 * most]]), unit * torch.tensor([[cap], [cap], [math.inf]])
    found = optimize(problem, constraints=Constraint(lambda c: unit * c.received(g).total, lower, upper), effort=SHORT)
    # The beam has all that the cap allows along g, and the rest of the power across it.
    along = (g.conj() * problem.h).sum(-1).abs().flatten() / g.norm(dim=-1).flatten()
    across, share = (problem.h.norm(dim=-1).flatten() ** 2 - along**2).sqrt(), cap / g.norm(dim=-1).flatten() ** 2
    best = torch.log2(1 + (along * share.sqrt() + across * (10 - share).sqrt()) ** 2)
    assert torch.allclose(found.objective[:2], best[:2], rtol=1e-3)
    assert (found.received(g).total[:2] <= cap * (1 + 1e-4)).all() and found.report.feasible.all()
    assert found.satisfied.tolist() == [True, True, False] and found.violation[2] == pytest.approx(0.5, abs=1e-3)
    assert "2 of 3" in repr(found) and f"mean {found.objective[:2].mean():.4g}" in repr(found)
    assert "instances 2 miss" in repr(found)


def test_a_fronthaul_that_costs_by_the_bit_needs_no_capacity():
    problem, price = one_link(), 0.3
    found = optimize(
        problem, lambda c: c.report.sum_rate - price * c.report.fronthaul[:, 0], effort=Budget(9, 1, 2, 70)
    )
    # At b bits, the share 2^-b of the received power is quantization noise.
    snr, bits = 10 * problem.h.abs().square().sum(-1).view(-1, 1), torch.linspace(0, 16, 1601)
    best = (torch.log2((1 + snr) / (1 + snr * 2**-bits)) - price * bits).amax(1)
    assert torch.allclose(found.objective, best, rtol=1e-3)


def test_equalities_and_bounds_of_zero_hold():
    problem = Problem(unrolled.random_channels(2, 2, 2, 4))
    constraints = [Constraint(lambda c: c.report.power[:, 0], 3, 3), Constraint(lambda c: c.report.rates.diff(), 0, 0)]
    found = optimize(problem, constraints=constraints, effort="instant")
    assert found.satisfied.all() and (found.report.power[:, 0] - 3).abs().max() <= 3e-4
    assert found.report.rates.diff().abs().max() < 1e-3 and found.report.rates.min() > 2


@pytest.fixture(scope="module")
def surface():
    """A surface whose paths are best aligned, and four numbers that are best at 1.5, with each kind of bound."""
    direct, paths = 0.1 * fading(0, 2), 0.1 * fading(1, 2, 12)
    numbers = Reals([[0.0, 3, 0, 1]] * 2, [0, 2, -math.inf, -math.inf], [1.2, math.inf, 1, math.inf])
    arguments = {
        "objective": lambda c: c.report.sum_rate - (c.x[1] - 1.5).square().sum(1),
        "x": (Phases(12), numbers),
        "channel": lambda x: (direct + (x[0] * paths).sum(1))[:, None, None, None],
    }
    best = torch.log2(1 + 10 * (direct.abs() + paths.abs().sum(1)) ** 2)
    return optimize(one_link(antennas=1), **arguments, effort=SHORT), arguments, best


def test_phases_align_a_surface_and_reals_stop_at_their_bounds(surface):
    found, arguments, best = surface
    phases, numbers = found.x
    assert torch.allclose(found.report.sum_rate, best, rtol=1e-3) and (phases.abs() - 1).abs().max() < 1e-12
    assert (numbers - torch.tensor([1.2, 2, 1, 1.5])).abs().max() < 1e-2
    assert (numbers[:, 0] <= 1.2).all() and (numbers[:, 1] >= 2).all() and (numbers[:, 2] <= 1).all()
    assert torch.equal(found.problem.h, arguments["channel"](found.x))
    assert torch.allclose(found.objective, arguments["objective"](found))


def test_the_result_is_never_below_an_earlier_one(surface):
    found, arguments, _ = surface
    cold, warm = (optimize(found.problem, **arguments, start=start, effort=BRIEF) for start in (None, found))
    assert (warm.objective >= found.objective).all() and (cold.objective < found.objective).all()


def test_a_design_as_start_need_not_be_feasible():
    problem = Problem(unrolled.random_channels(2, 3, 2, 4))
    strong = unrolled.solve(problem.replace(power=12.0, capacity=5.5)).numpy()
    cold, warm = (optimize(problem, start=start, effort=Budget(1, 1, 0, 3)) for start in (None, strong))
    assert warm.report.feasible.all() and (warm.objective > cold.objective).all()


def test_the_result_goes_into_evaluate_plot_simulate_and_save_design(surface, tmp_path):
    found = surface[0]
    assert torch.equal(unrolled.evaluate(found).rates, found.report.rates)
    assert (unrolled.evaluate(found.problem.replace(noise=2.0), found).rates < found.report.rates).all()
    assert unrolled.plot(found, instance=1).axes
    assert torch.allclose(unrolled.simulate(found, symbols=12000).sum_rate, found.report.sum_rate, rtol=0.02)
    unrolled.save_design(tmp_path / "design.npz", found)
    assert torch.equal(unrolled.load_design(tmp_path / "design.npz").digital, found.design.digital)
    assert np.allclose(np.load(tmp_path / "design.npz")["sum_rate"], found.report.sum_rate)


def test_further_starts_vary_x_and_find_the_higher_of_two_maxima():
    def two_peaks(c):
        return c.report.sum_rate + (-((c.x[:, 0] - 2) ** 2)).exp() + 2 * (-((c.x[:, 0] - 7) ** 2)).exp()

    found = optimize(one_link(), two_peaks, x=Reals(np.full((2, 1), 2.0), 0, 9), effort=Budget(24, 1, 2, 28))
    assert (found.x - 7).abs().max() < 0.05


def test_the_stream_of_a_user_without_weight_is_woken_also_if_the_starts_run_one_by_one(monkeypatch):
    monkeypatch.setattr(search, "_GROUP_ENTRIES", 1)
    problem = Problem(fading(0, 2, 2, 1, 4), 4, 10.0, math.inf, weights=[1, 0])
    found = optimize(problem, lambda c: c.report.rates, effort=SHORT)
    fair = problem.replace(weights=1, objective="max_min")
    assert (found.objective >= 0.999 * unrolled.evaluate(fair, unrolled.solve(fair)).objective).all()


def test_nan_later_on_costs_the_step_and_not_the_instance():
    def cliff(c):
        return c.report.sum_rate + c.x[:, 0] + 0.1 * (1 - c.x[:, 0]).log()

    problem = one_link()
    found = optimize(
        problem,
        cliff,
        x=Reals(torch.zeros(2, 1), -3, 3),
        channel=lambda x: problem.h + 0 * (2 - x).sqrt()[..., None, None],
        effort=SHORT,
    )
    assert (found.x - 0.9).abs().max() < 0.01 and found.satisfied.all() and found.report.feasible.all()


def test_a_function_that_vmap_cannot_take_gives_the_same_result():
    def watched(c):
        assert c.report.rates.shape == (2, 3) and c.report.rates.dtype == torch.float64
        return c.report.rates if c.report.rates.min().item() >= 0 else None

    problem = Problem(unrolled.random_channels(2, 3, 2, 4))
    first, second = (optimize(problem, each, effort=BRIEF) for each in (watched, lambda c: c.report.rates))
    assert torch.allclose(first.objective, second.objective, rtol=1e-6)


def test_the_seed_decides():
    problem = Problem(unrolled.random_channels(2, 3, 2, 4))

    def run(seed):
        return optimize(problem, lambda c: c.report.rates, effort=BRIEF, seed=seed)

    first = run(0)
    assert torch.equal(first.objective, run(0).objective) and not torch.equal(first.objective, run(1).objective)


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_AFTER", 0.0)
    optimize(one_link(), effort=BRIEF)
    assert "optimizing: " in capsys.readouterr().err


def test_the_least_rate_reaches_the_global_optimum_at_a_high_snr():
    problem = Problem(fading(0, 2, 3, 1, 4), 4, 1e4, math.inf)
    fair = problem.replace(objective="max_min")
    found = optimize(problem, lambda c: c.report.rates, effort=Budget(starts=3, survivors=1))
    assert (found.objective >= 0.999 * unrolled.evaluate(fair, unrolled.solve(fair)).objective).all()


def test_further_starts_keep_the_bounds_and_most_keep_the_order():
    positions = Reals([[2.0, 1.0, 2.5]], 0, 3)
    noise = torch.randn(60, 1, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values = positions.value(positions.varied(positions.coordinates(positions.start[None]), noise))
    in_order = (values.argsort(-1) == torch.tensor([1, 0, 2])).all(-1).double().mean()
    assert 2 / 3 <= in_order < 1 and 0 <= values.min() < 0.1 and 2.9 < values.max() <= 3
