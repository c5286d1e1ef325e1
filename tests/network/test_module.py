"""`UnrolledWMMSE` as researchers use it."""

import sys

import pytest
import torch
from hard_cases import HARD, WIDER, usual_hard_instances, widened
from objectives import scored, value
from own_modules import own_network
from safetensors.torch import load_file, save_file
from torch import nn

import unrolled
from unrolled import Budget, InputError
from unrolled.nn import UnrolledWMMSE


def test_a_plain_loop_trains_it_from_nothing_with_a_loss_of_ones_own():
    def loss(problem):
        return -unrolled.evaluate(problem, net(problem)).rates.add(0.1).log().mean()

    net, held_out = UnrolledWMMSE(layers=2), unrolled.scenario("paper", 256, seed=100)
    before, optimizer = loss(held_out).item(), torch.optim.Adam(net.parameters(), 0.02)
    for step in range(15):
        optimizer.zero_grad()
        loss(unrolled.scenario("paper", 32, seed=step)).backward()
        optimizer.step()
    assert loss(held_out).item() < before - 0.1


def hard_problems():
    usual, names = usual_hard_instances()
    yield from (usual, usual.replace(objective="energy_efficiency"), usual.replace(phase_bits=1))
    yield from (widened(usual, changes) for changes in WIDER.values())
    yield usual.replace(h=usual.h[:, :, :1], rf_chains=6, power=usual.power[:, :1], capacity=torch.inf)
    yield from (make() for name, make in HARD.items() if name not in names)


@pytest.mark.filterwarnings("ignore:.*reach:UserWarning")
@pytest.mark.parametrize("trained", [False, True])
def test_gradients_are_finite_on_every_hard_case(trained):
    net = UnrolledWMMSE.load() if trained else UnrolledWMMSE(3)
    for problem in hard_problems():
        h = problem.h.clone().requires_grad_()
        net.zero_grad()
        scored(problem.replace(h=h), net(problem.replace(h=h))).sum().backward()
        gradients = [h.grad, net.scheduler.scalars.grad, *(each.grad for each in net.layers.parameters())]
        assert all(each.isfinite().all() for each in gradients), problem
        assert net.layers[0].step_sizes.rrh.output.bias.grad.any(), problem


def test_the_trajectory_has_the_start_and_a_differentiable_design_for_each_layer():
    net, problem = UnrolledWMMSE(4), unrolled.scenario("paper", 32, seed=1)
    values = torch.stack([scored(problem, design) for design in net.trajectory(problem)])
    assert len(values) == 5 and (values.mean(1).diff() > 0).all()
    assert torch.equal(values[-1], scored(problem, net(problem)))
    values[2].sum().backward()
    assert [bool(layer.step_sizes.rrh.output.bias.grad.any()) for layer in net.layers] == [True, True, False, False]


def test_solve_runs_the_modules_own_layers():
    net, problem = UnrolledWMMSE.load(), unrolled.scenario("paper", 8, seed=2)
    best = torch.stack([scored(problem, design) for design in net.trajectory(problem)]).amax(0).detach()
    torch.testing.assert_close(value(problem, model=net, effort=Budget(1, 1, net.depth, 0)), best, rtol=1e-4, atol=0)


class Constant(nn.Module):
    def __init__(self, values):
        super().__init__()
        self.values = nn.Parameter(values.detach().clone())

    def forward(self, features):
        return self.values.expand(len(features), -1)


def test_a_step_size_module_of_ones_own_trains_and_solves_but_is_not_compiled(tmp_path):
    net, problem = UnrolledWMMSE(2), unrolled.scenario("paper", 4)
    before = value(problem, model=net)
    net.layers[1].step_sizes.rrh = own = Constant(net.layers[1].step_sizes.rrh.output.bias)
    torch.testing.assert_close(value(problem, model=net), before, rtol=1e-4, atol=0)
    scored(problem, net(problem)).sum().backward()
    assert own.values.grad.any()
    for refused in (lambda: unrolled.compile(problem, net), lambda: net.save(tmp_path / "net.safetensors")):
        with pytest.raises(InputError, match=r"layers\.1\.step_sizes\.rrh is a module of your own"):
            refused()


def test_what_is_saved_loads_the_same(tmp_path):
    net, problem = UnrolledWMMSE(3, seed=5), unrolled.scenario("paper", 4)
    with torch.no_grad():
        net.layers[2].step_sizes.user.output.weight += 0.1
    net.save(tmp_path / "mine.safetensors")
    again = UnrolledWMMSE.load(tmp_path / "mine.safetensors")
    assert again.fingerprint == net.fingerprint != UnrolledWMMSE(3, seed=5).fingerprint
    assert torch.equal(value(problem, model=tmp_path / "mine.safetensors"), value(problem, model=net))


def test_bad_checkpoints_are_neither_written_nor_read(tmp_path):
    net, path = UnrolledWMMSE(1), tmp_path / "net.safetensors"
    net.save(path)
    tensors = load_file(path)
    with torch.no_grad():
        net.scheduler.scalars[0] = torch.nan
    with pytest.raises(InputError, match="NaN"):
        net.save(path)
    assert UnrolledWMMSE.load(path).scheduler.scalars.isfinite().all()
    del tensors["scheduler.scalars"]
    for version, message in (("3", "missing.*scheduler.scalars"), ("4", "upgrade")):
        save_file(tensors, tmp_path / "bad.safetensors", {"format": "unrolled.network", "format_version": version})
        with pytest.raises(InputError, match=message):
            UnrolledWMMSE.load(tmp_path / "bad.safetensors")


@pytest.fixture
def process_group(monkeypatch):
    """One process on its own, over the loopback interface."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize("find_unused", [False, True])
def test_it_trains_under_data_parallel_with_the_gradients_of_a_lone_process(request, find_unused):
    def gradients(module, problem, start):
        net.zero_grad()
        unrolled.evaluate(problem, module(problem, start)).objective.sum().backward()
        return [each.grad for each in net.parameters()]

    net, usual = UnrolledWMMSE(2), unrolled.scenario("paper", 2, antennas=3)
    net.layers[0].step_sizes.user.spare = nn.Identity()
    net.layers[0].step_sizes.user.spare.unused = nn.Parameter(torch.ones(()))
    start = unrolled.solve(usual, effort=Budget(1, 1, 0, 0))
    cases = [(usual, start), (usual.replace(rf=start.rf), None), (usual.replace(phase_bits=1), None), (usual, None)]
    alone = [gradients(net, *case) for case in cases]
    assert all(each.grad is None for each in net.scheduler.scores.parameters())
    request.getfixturevalue("process_group")
    parallel = nn.parallel.DistributedDataParallel(net, find_unused_parameters=find_unused)
    for case, expected in zip(cases, alone, strict=True):
        for ours, theirs in zip(gradients(parallel, *case), expected, strict=True):
            torch.testing.assert_close(ours, torch.zeros_like(ours) if theirs is None else theirs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_refused_and_autocast_changes_nothing(dtype):
    net, problem = UnrolledWMMSE.load(), unrolled.scenario("paper", 4)
    calls = (
        net,
        lambda problem: net.trajectory(problem)[1],
        lambda problem: unrolled.solve(problem, "network", net, "instant"),
    )
    expected = [scored(problem, call(problem)) for call in calls]
    with torch.autocast("cpu", dtype):
        assert all(torch.equal(scored(problem, call(problem)), x) for call, x in zip(calls, expected, strict=True))
    net.layers[-1].to(dtype)
    for call in calls:
        with pytest.raises(InputError, match=f"{dtype}.*float32"):
            call(problem)


def test_solve_runs_own_modules_in_evaluation_mode_and_leaves_them_as_they_were():
    net, problem = own_network(), unrolled.scenario("paper", 4)
    before, found = net.fingerprint, value(problem, model=net, effort="instant")
    assert net.fingerprint == before and all(each.training for each in net.modules())
    assert torch.equal(found, value(problem, model=net.eval(), effort="instant"))


def test_another_activation_does_not_pass_for_the_built_in_network():
    net = UnrolledWMMSE.load()
    net.layers[0].step_sizes.user.relu = nn.GELU()
    assert net.own_modules() == ["layers.0.step_sizes.user.relu"]
    assert net.fingerprint != UnrolledWMMSE.load().fingerprint
