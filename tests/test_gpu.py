"""Solving and training on a real GPU, held against the CPU. `other_device.py` stands in where there is none."""

import pytest
import torch
from limited_problems import MASK, SHARED, with_every_limit
from network.test_yardsticks import random_system
from tiny_training import TINY
from wider_designs import EVERYTHING, small

import unrolled
from unrolled.nn import UnrolledWMMSE
from unrolled.reference.methods import METHODS

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
GPU = "cuda"


def digital(count=8, **changes):
    return small(count, **{"rf_chains": 4, "capacity": float("inf")} | changes)


def estimated():
    covariance = unrolled.random_covariances(8, 3, 2, 4)
    rf = unrolled.solve(small(8), effort="instant").rf
    h, error = unrolled.estimate_channels(unrolled.draw_channels(covariance), covariance, rf)
    return unrolled.Problem(h, rf=rf, error=error)


PROBLEMS = {
    "paper": lambda: unrolled.scenario("paper", 8),
    "energy": lambda: small(8, objective="energy_efficiency", phase_bits=2),
    "fair": lambda: small(8, objective="proportional_fair", user_antennas=2),
    "wideband": lambda: small(8, subcarriers=3),
    "cell_free": lambda: unrolled.scenario("cell_free", 8, serving=3),
    "everything": lambda: small(8, **EVERYTHING, objective="max_min", subcarriers=2),
    "masked": lambda: small(8, connection=MASK),
    "every_limit": with_every_limit,
    "min_power": lambda: small(8, objective="min_power", min_rates=0.3),
    "estimated": estimated,
    "digital": lambda: digital(rrhs=1, weights=[1, 2, 4]),
    "digital_crowd": lambda: digital(rrhs=1, users=7, snr_db=30),
    "digital_energy": lambda: digital(objective="energy_efficiency", total_power=SHARED["total_power"]),
    "digital_fair": lambda: digital(objective="proportional_fair", user_antennas=2),
    "digital_max_min": lambda: digital(objective="max_min", antenna_power=2.0, serving=1),
    "digital_min_power": lambda: digital(objective="min_power", min_rates=1.0),
    "digital_pooled": lambda: digital(subcarriers=3, pooled=True),
}


def assert_as_on_the_cpu(problem, solve, tolerance=0.01):
    """Rounding differs between devices, and can lead an instance to another local optimum."""
    there = problem.to(GPU)
    design = solve(there)
    assert all(array.device == there.h.device for array in design.arrays().values())
    found, expected = unrolled.evaluate(there, design), unrolled.evaluate(problem, solve(problem))
    assert (
        found.feasible.tolist() == expected.feasible.tolist()
        and found.satisfied.tolist() == expected.satisfied.tolist()
    )
    assert (found.objective.cpu() / expected.objective).mean() == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solvers_reach_what_they_do_on_the_cpu(name):
    assert_as_on_the_cpu(PROBLEMS[name](), unrolled.solve)


@pytest.mark.parametrize("name", ["paper", "energy", "everything", "digital", "digital_max_min"])
def test_a_start_may_lie_on_either_device(name):
    problem = PROBLEMS[name]()
    start = unrolled.solve(problem, effort="instant")
    assert_as_on_the_cpu(problem, lambda each: unrolled.solve(each, effort="instant", start=start))


@pytest.mark.parametrize("name", ["energy", "fair", "everything", "every_limit", "min_power", "estimated"])
def test_the_reference_reaches_what_it_does_on_the_cpu(name):
    assert_as_on_the_cpu(PROBLEMS[name](), lambda each: unrolled.solve(each, "reference", rounds=2))


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"fully_digital", "min_estimation_error"}))
def test_the_baselines_reach_what_they_do_on_the_cpu(method):
    assert_as_on_the_cpu(small(8), lambda each: unrolled.solve(each, method, rounds=2))


def test_channels_of_low_rank_are_solved():
    """CUDA's own eigendecomposition would give up on one of these."""
    assert_as_on_the_cpu(random_system(11), lambda each: unrolled.solve(each, "wmmse"))


def test_a_large_batch_is_solved_from_a_start_and_gets_no_forecast_for_the_cpu(capsys):
    problem = unrolled.Problem(unrolled.random_channels(64).repeat(2048, 1, 1, 1).to(GPU))
    start = unrolled.solve(problem, effort="instant")
    first, second = (unrolled.evaluate(problem, each) for each in (start, unrolled.solve(problem, start=start)))
    assert second.feasible.all() and (second.objective >= 0.9999 * first.objective).all()
    assert unrolled.evaluate(problem, unrolled.solve(problem, "reference", rounds=1)).feasible.all()
    assert "will need" not in capsys.readouterr().err


@pytest.mark.parametrize("method", ["network", "reference"])
@pytest.mark.parametrize("name", ["paper", "digital"])
def test_the_objectives_gradient_is_that_of_the_cpu(name, method):
    problem, gradients = PROBLEMS[name](), []
    for device in ("cpu", GPU):
        h = problem.h.to(device, copy=True).requires_grad_()
        moving = problem.to(device).replace(h=h)
        unrolled.evaluate(moving, unrolled.solve(moving, method, rounds=2)).objective.sum().backward()
        gradients.append(h.grad.cpu().flatten(1))
    assert ((gradients[1] - gradients[0]).norm(dim=1) / gradients[0].norm(dim=1)).median() < 0.02


@pytest.mark.parametrize("name", ["paper", "fair", "every_limit"])
def test_the_module_has_the_gradient_of_the_cpu(name):
    problem, gradients = PROBLEMS[name](), []
    for device in ("cpu", GPU):
        net, moved = UnrolledWMMSE.load().to(device), problem.to(device)
        unrolled.evaluate(moved, net.trajectory(moved)[2]).objective.mean().backward()
        gradients.append(torch.cat([x.grad.cpu().flatten() for x in net.parameters() if x.grad is not None]))
    assert (gradients[1] - gradients[0]).norm() < 0.02 * gradients[0].norm()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_does_not_reach_the_network(dtype):
    problem, net = small(8).to(GPU), UnrolledWMMSE.load().to(GPU)
    with torch.autocast(GPU, dtype):
        design = net(problem)
    torch.testing.assert_close(design.digital, net(problem).digital)


@pytest.mark.parametrize("name", ["paper", "energy", "every_limit", "digital"])
def test_tensor_float_32_does_not_reach_the_solvers(name):
    """Many training scripts allow it for the whole process."""
    problem, before = PROBLEMS[name]().to(GPU), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        report = unrolled.evaluate(problem, unrolled.solve(problem))
    finally:
        torch.set_float32_matmul_precision(before)
    expected = unrolled.evaluate(problem, unrolled.solve(problem)).objective
    assert report.feasible.all() and (report.objective / expected).mean().item() == pytest.approx(1, abs=0.01)


def test_a_network_on_the_gpu_serves_saves_and_compiles(tmp_path):
    problem, net = small(8), UnrolledWMMSE.load().to(GPU)
    net.save(tmp_path / "net.safetensors")
    assert UnrolledWMMSE.load(tmp_path / "net.safetensors").fingerprint == net.fingerprint
    assert_as_on_the_cpu(problem, lambda each: unrolled.solve(each, model=net, effort="instant"))
    found, expected = (unrolled.solve(each, model=net, backend="c") for each in (problem.to(GPU), problem))
    torch.testing.assert_close(found.digital, expected.digital)


def test_many_channels_are_drawn_estimated_and_bounded():
    covariance = unrolled.random_covariances(64, 3, 2, 4).repeat(1024, 1, 1, 1, 1).to(GPU)
    h, error = unrolled.estimate_channels(unrolled.draw_channels(covariance), covariance)
    problem = unrolled.Problem(h, 4, error=error)
    report = unrolled.evaluate(problem, unrolled.solve(problem, "rzf"))
    assert report.feasible.all() and (report.objective <= unrolled.upper_bound(problem)).all()


@pytest.mark.parametrize("backend", ["auto", "torch", "c"])
def test_a_precoder_stays_on_the_device_of_its_channel(backend):
    h = unrolled.random_channels(8, 4, 1, 8)[:, :, 0]
    found, expected = (unrolled.precode(each, 10.0, backend=backend) for each in (h.to(GPU), h))
    assert found.device.type == GPU
    torch.testing.assert_close((h.to(GPU) @ found).abs().cpu(), (h @ expected).abs(), atol=0.03, rtol=0.01)


def test_a_problem_of_ones_own_is_optimized():
    problem, targets, surface = small(4), unrolled.random_channels(4, 2, 2, 4, seed=1), small(4, seed=2).h

    def optimized(device):
        moved = problem.to(device)
        lit = unrolled.Constraint(lambda each: each.received(targets).total, lower=torch.tensor([8.0, 12.0]))
        variables = unrolled.Phases(4), unrolled.Reals(torch.full((4, 1), 0.5), 0.0, 1.0)

        def channel(x):
            return problem.h + surface * (x[0] * x[1]).cpu()[:, None, None]

        return unrolled.optimize(moved, constraints=[lit], x=variables, channel=channel, effort="instant")

    found, expected = optimized(GPU), optimized("cpu")
    assert found.satisfied.all() and found.design.digital.device.type == GPU
    assert (found.objective.cpu() / expected.objective).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["paper", "digital", "every_limit", "digital_min_power"])
def test_the_bound_is_that_of_the_cpu(name):
    problem = PROBLEMS[name]()
    found, expected = (unrolled.upper_bound(each, tolerance=0.01) for each in (problem.to(GPU), problem))
    assert found.device.type == GPU
    torch.testing.assert_close(found.cpu(), expected, atol=0, rtol=0.01)


def test_the_tools_around_a_design_take_it_from_the_gpu(tmp_path):
    problem = small(2).to(GPU)
    design = unrolled.solve(problem, effort="instant")
    report = unrolled.evaluate(problem, design)
    measured = unrolled.simulate(problem, design, symbols=4000)
    assert measured.sinr.shape == report.rates.shape and unrolled.plot(problem, design).axes
    assert unrolled.evaluate(problem, unrolled.make_feasible(problem, design.digital, design.rf)).feasible.all()
    unrolled.save_design(tmp_path / "design.npz", design, problem)
    torch.testing.assert_close(unrolled.load_design(tmp_path / "design.npz").digital, design.digital.cpu())
    covariance = unrolled.random_covariances(2, 3, 2, 4)
    found, expected = (
        unrolled.estimate_channels(unrolled.draw_channels(each), each, design.rf.cpu())
        for each in (covariance.to(GPU), covariance)
    )
    torch.testing.assert_close(found, expected, check_device=False)


def test_training_on_the_gpu_resumes_and_gives_weights_for_the_cpu(tmp_path, command):
    keys = [*TINY, "families=[]", "systems=3", "validation_systems=1", f"device={GPU}"]
    assert "step 6 of 6" in command("train", *keys, output=tmp_path)
    first = UnrolledWMMSE.load(tmp_path)
    assert first.fingerprint != UnrolledWMMSE(layers=2).fingerprint
    assert unrolled.evaluate(small(), unrolled.solve(small(), model=first)).feasible.all()
    command("train", *keys, output=tmp_path)
    assert UnrolledWMMSE.load(tmp_path).fingerprint == first.fingerprint


def test_weights_are_tuned_on_a_file(tmp_path, command, problem_file):
    keys = [key for key in TINY if not key.startswith(("layers", "label_rounds"))]
    assert "step 6 of 6" in command("train", *keys, input=problem_file, device=GPU, output=tmp_path / "tuned")


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", "scenario=paper", "instances=8", "output={}/design.npz"],
        ["evaluate", "instances=4", "rounds=2", "method=[rzf]", "phase_bits=[2]", "output={}"],
        ["evaluate", "instances=4", "rounds=2", "samples=4", "system.uplink_noise=1", "tradeoff=false", "output={}"],
        ["reproduce", "figures=[2,7]", "draws=2", "geometries=2", "samples=2", "rounds=1", "grid.snr_db=[0]"]
        + ["launcher.workers=1", "output={}"],
    ],
    ids=["solve", "evaluate", "estimated", "reproduce"],
)
def test_the_commands_run_on_the_gpu(arguments, tmp_path, command):
    command(*(argument.format(tmp_path) for argument in arguments), device=GPU)
    assert any(path.suffix in (".npz", ".csv", ".json") for path in tmp_path.iterdir())
