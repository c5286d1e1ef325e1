"""Step modules as users write them."""

import torch
from torch import nn
from torch.nn import functional

import unrolled
from unrolled.network.layer.step_sizes import PERCEPTRONS


class Residual(nn.Module):
    """The untrained step sizes of the part called `name`, plus a `share` of what `body` gives."""

    def __init__(self, name, body, share=0.2):
        super().__init__()
        outputs = next(each for each in PERCEPTRONS if each.name == name).outputs
        self.register_buffer("usual", torch.tensor([float(each.untrained) for each in outputs.values()]))
        self.body, self.share = body, share

    def forward(self, rows):
        return self.usual.expand(len(rows), -1) + self.share * self.body(rows)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, rows):
        return self.function(rows)


class Whole(nn.Module):
    """All three parts in one module."""

    def __init__(self):
        super().__init__()
        self.parts = nn.ModuleList(Residual(p.name, nn.Linear(p.inputs, len(p.outputs))) for p in PERCEPTRONS)
        self.register_buffer("shift", torch.rand(8), persistent=False)

    def forward(self, user, rrh, stream):
        user = functional.silu(user.view(user.shape[0], 3, 4).softmax(-1).flatten(1))
        return self.parts[0](user), self.parts[1](rrh), self.parts[2](stream - self.shift)


def perceptron(share=0.2):
    parts = nn.BatchNorm1d(18), nn.Linear(18, 9), nn.LayerNorm(9), nn.GELU(), nn.Dropout(0.5), nn.Linear(9, 16)
    parts[0].running_mean.uniform_()
    return Residual("rrh", nn.Sequential(*parts), share)


def own_network():
    """In training mode. Two layers differ in their weights alone, and another differs from those in one number."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        net = unrolled.nn.UnrolledWMMSE(4)
        for number, share in ((0, 0.2), (1, 0.2), (3, 0.5)):
            net.layers[number].step_sizes.rrh = perceptron(share)
        net.layers[2].step_sizes = Whole()
    return net
