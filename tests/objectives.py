"""Scoring a solver in tests."""

import torch

import unrolled


def scored(problem, design):
    """The objective of a design that must be feasible."""
    report = unrolled.evaluate(problem, design)
    assert report.feasible.all(), report.excess
    return report.objective


def value(problem, method="network", **options):
    return scored(problem, unrolled.solve(problem, method, **options))


def wild_network(size, seed=0, layers=3):
    """One whose parameters are random numbers of that size."""
    net, source = unrolled.nn.UnrolledWMMSE(layers), torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter.copy_(size * torch.randn(parameter.shape, generator=source))
    return net
