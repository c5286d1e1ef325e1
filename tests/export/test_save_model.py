"""`save_model`, above all with step modules of the user's own."""

import onnx
import onnxruntime
import pytest
import torch
from exported_solvers import assert_alike
from objectives import value
from onnx import helper
from own_modules import Function, own_network
from torch import nn
from torch.nn import functional

import unrolled
from unrolled import InputError, save_model
from unrolled.export import graph
from unrolled.export.onnx.step_modules import add_program
from unrolled.export.onnx.translation import OPSET, Builder
from unrolled.network.loop import Loop
from unrolled.nn import UnrolledWMMSE


def problem_of(count):
    return unrolled.Problem(unrolled.random_channels(count, 2, 2, 2, seed=count), 1, weights=[1, 2])


def with_stream(module):
    net = UnrolledWMMSE(1)
    net.layers[0].step_sizes.stream = module
    return net


def test_own_modules_are_deployed(command, tmp_path):
    net, folder = own_network(), tmp_path / "export"
    before = net.fingerprint
    with torch.autocast("cpu"):
        save_model(folder, net, problem_of(1), "onnx", effort="instant")
    assert net.fingerprint == before and all(each.training for each in net.modules())
    onnx.checker.check_model(folder / "instant.onnx", full_check=True)
    model = unrolled.load_model(folder)
    for count in (1, 23):
        assert_alike(*(value(problem_of(count), model=each, effort="instant") for each in (model, net)))
    ours, untrained = (value(problem_of(23), model=each, effort="instant") for each in (net, UnrolledWMMSE(net.depth)))
    assert (ours / untrained - 1).abs().median() > 1e-3
    for refused in (lambda: unrolled.compile(problem_of(1), model), lambda: save_model(tmp_path / "c", folder, None)):
        with pytest.raises(InputError, match="only its onnx graphs can run"):
            refused()
    unrolled.save_problem(tmp_path / "problem.npz", problem_of(3))
    keys = {"input": tmp_path / "problem.npz", "output": tmp_path / "d.npz", "effort": "instant"}
    assert "3 of 3" in command("solve", model=folder, **keys)


class ThroughStepSizes(nn.Module):
    """The loop over the layers without the solver around it, whose pt2 takes a minute to write."""

    def __init__(self, net, loop):
        super().__init__()
        self.net, self.loop = net, loop

    def forward(self, rows):
        def step(module, total, rows):
            return total / 2 + torch.cat(module(rows[:, :12], rows, rows[:, :8]), 1)

        return self.loop.through(step, [x.step_sizes for x in self.net.layers], rows[:, :1].repeat(1, 20), rows)


def test_a_pt2_file_runs_each_layers_own_module_on_any_rows(tmp_path):
    net = own_network().eval().requires_grad_(False)
    rows = torch.rand(9, 18, generator=torch.Generator().manual_seed(0))
    expected, modules = ThroughStepSizes(net, Loop())(rows), graph.step_modules(net)
    assert len(modules.programs) == 3
    modules.install(net)
    with graph.quiet():
        shapes = ({0: torch.export.Dim("rows", min=1)},)
        program = torch.export.export(ThroughStepSizes(net, graph._GraphLoop()), (rows[:7],), dynamic_shapes=shapes)
        torch.export.save(program, tmp_path / "loop.pt2")
        loaded = torch.export.load(tmp_path / "loop.pt2").module()
    for count in (1, 9):
        torch.testing.assert_close(loaded(rows[:count]), expected[:count])


def assigned(rows):
    found = rows.new_zeros(rows.shape[0], 8)
    found[:, 1:5], found[:, -1] = rows[:, ::2], rows[:, 0]
    return found.relu_()


def reductions(x):
    parts = x.std(1), x.norm(dim=1), x.amin(1), x.max(1).values, x.logsumexp(1), x.var(1, correction=0), x.sum(1)
    return torch.stack([*parts, x[:, 0] - x.mean() + x.sum(0)[1] / x.shape[0]], 1)


def moved(x):
    x = functional.pad(x[:, [2, 0, 1]].flip(1), (1, 0), value=0.5).repeat(1, 2).cumsum(1)
    return torch.cat(x.chunk(2, 1)[::-1], 1).unsqueeze(1).transpose(1, 2).squeeze(-1)


def arithmetic(x):
    x = torch.where((x > 0) & ~(x >= 1) | (x != x.floor()), torch.add(1 - x, x.abs() ** 1.5, alpha=2), 0.3)
    return x.clamp(min=-0.5) * (x <= 2).float() + (x * x + 1).log2().rsqrt().clamp(max=2) + torch.arange(8)


ACTIVATIONS = "ReLU6 LeakyReLU ELU SELU CELU GELU SiLU Mish Softplus Softsign Tanh Sigmoid Hardswish PReLU LogSigmoid"
BODIES = {
    "activations": lambda: [getattr(nn, name)() for name in ACTIVATIONS.split()] + [nn.GELU("tanh"), nn.LogSoftmax(1)],
    "norms": lambda: [nn.RMSNorm(8), nn.GroupNorm(2, 8), nn.LayerNorm(8, bias=False), nn.BatchNorm1d(8, affine=False)],
    "functions": lambda: [Function(each) for each in (assigned, reductions, moved, arithmetic)],
    "layers": lambda: [
        nn.Sequential(nn.Unflatten(1, (2, 4)), nn.Conv1d(2, 4, 3, padding=1), nn.GLU(1), nn.Flatten()),
        nn.Sequential(nn.Unflatten(1, (2, 4)), nn.TransformerEncoderLayer(4, 2, 6, batch_first=True), nn.Flatten()),
        nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)),
        nn.GRUCell(8, 8),
    ],
}


class SideBySide(nn.Module):
    def __init__(self, parts):
        super().__init__()
        self.parts, self.output = nn.ModuleList(parts), nn.Linear(8 * len(parts), 2)

    def forward(self, rows):
        return self.output(torch.cat([part(rows) for part in self.parts], 1))


@pytest.mark.parametrize("name", BODIES)
def test_onnx_has_the_usual_operations_for_any_number_of_rows(name):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        net = with_stream(SideBySide(BODIES[name]())).eval()
        inputs = [{name: 2 * torch.randn(rows, n) for name, n in (("u", 12), ("r", 18), ("s", 8))} for rows in (1, 5)]
    (program,), builder = graph.step_modules(net, decompose=True).programs, Builder()
    weights = [builder.constant(x.detach().numpy(), x.dtype) for x in program.weights]
    outputs = add_program(builder, program, [*weights, *"urs"])
    ends = ([helper.make_tensor_value_info(x, onnx.TensorProto.FLOAT, None) for x in each] for each in ("urs", outputs))
    built = helper.make_graph(builder.nodes, name, *ends, list(builder.constants.values()))
    model = helper.make_model_gen_version(built, opset_imports=[helper.make_opsetid("", OPSET)])
    session = onnxruntime.InferenceSession(model.SerializeToString())
    for features in inputs:
        found = session.run(None, {name: x.numpy() for name, x in features.items()})
        expected = net.layers[0].step_sizes(*features.values())
        torch.testing.assert_close([*map(torch.from_numpy, found)], [*expected], rtol=1e-4, atol=1e-5)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, rows):
        return rows[:, :2] / self.calls.add_(1)


@pytest.mark.parametrize(
    ("kind", "module", "message"),
    [
        ("c", nn.Linear(8, 2), r'step_sizes\.stream is a module of your own.*save_model and format="onnx" or "pt2"'),
        ("matlab", nn.Linear(8, 2), "module of your own"),
        ("onnx", Function(lambda x: (x[:, :2] + 2).lgamma()), r"lacks the operation aten\.lgamma.*layers\.0.*pt2"),
        ("onnx", Function(lambda x: x.sort(1).values[:, :2]), r"lacks the operation aten\.sort"),
        ("pt2", Function(lambda x: x[:, :2] if x.sum() > 0 else x[:, 2:4]), r"cannot trace layers\.0\.step_sizes"),
        ("pt2", Function(lambda x: functional.dropout(x[:, :2])), "draws random numbers"),
        ("pt2", Counting(), r"changes its buffer stream\.calls"),
        ("pt2", nn.Linear(8, 3), "the outputs of nn.StepSizes"),
    ],
)
def test_what_cannot_be_deployed_is_named_and_leaves_nothing(tmp_path, kind, module, message):
    with pytest.raises(InputError, match=message):
        save_model(tmp_path / "new/export", with_stream(module), problem_of(1), kind)
    assert not list(tmp_path.iterdir())


def test_bad_arguments_are_named(tmp_path):
    net, problem, other = UnrolledWMMSE(1), problem_of(1), UnrolledWMMSE(1)
    other.scheduler.shares = nn.Linear(10, 1)
    for arguments, keys, message in [
        ((net, tmp_path, problem), {}, "a path first"),
        ((tmp_path, problem, net), {}, "model is a Problem"),
        ((tmp_path, net), {}, "save_model takes a Problem"),
        ((tmp_path, net, problem, "tflite"), {}, "c, onnx, pt2 or matlab"),
        ((tmp_path, net, problem, "onnx"), {"effort": unrolled.Budget(1)}, "instant or fast or best"),
        ((tmp_path, other, problem, "onnx"), {}, r"scheduler\.shares is neither"),
    ]:
        with pytest.raises(InputError, match=message):
            save_model(*arguments, **keys)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["c", "matlab"])
def test_it_writes_what_the_command_does(command, tmp_path, monkeypatch, problem_file, recwarn, kind):
    monkeypatch.setenv("CC", "absent")
    command("export", format=kind, input=problem_file, output=tmp_path / "command")
    save_model(str(tmp_path / "python"), None, unrolled.load_problem(problem_file), kind)
    assert any("not built or checked" in str(each.message) for each in recwarn) == (kind == "c")
    theirs, ours = (
        {path.name: path.read_bytes() for path in (tmp_path / name).rglob("*.[chm]")} for name in ("command", "python")
    )
    assert theirs == ours and "unrolled.c" in ours
    assert unrolled.load_model(tmp_path / "python/weights.safetensors").fingerprint == unrolled.load_model().fingerprint
