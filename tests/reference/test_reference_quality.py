"""The reference against the best known values, on draws where its start decides."""

import math

import pytest
import torch

import unrolled
from unrolled.channels.cell_free import NOISE, POWER, cell_free_channels
from unrolled.channels.clustered import clustered_channels


def unequal_rrhs():
    mask = torch.zeros(3, 12, 3, dtype=torch.bool)
    mask[0] = mask[1, :6, :2] = mask[2, :3, :1] = True
    return unrolled.Problem(
        clustered_channels(12, 5, 3, 12, seed=3)[[0, 8]], 3, [20, 5, 2], [12, 8, 4], connection=mask
    )


def coordinated():
    return unrolled.Problem(cell_free_channels(4, 9, 3, 4, seed=8), 4, POWER, math.inf, NOISE, serving=1)


def user_centric():
    return unrolled.Problem(cell_free_channels(6, 8, 12, 2, seed=307)[[1, 5]], 2, POWER, 8, NOISE, serving=4)


def min_power():
    h = unrolled.random_channels(12, seed=13)[[5, 9]]
    return unrolled.Problem(h, 2, 10, 8, objective="min_power", min_rates=[[2.6, 2.2, 2.4, 2.8], [2, 2.5, 2.4, 2]])


# The values are the network's with effort="best".
@pytest.mark.parametrize(
    ("draw", "best_known"),
    [
        (unequal_rrhs, [17.68, 19.27]),
        (coordinated, [52.41, 41.52, 33.95, 42.72]),
        (user_centric, [49.6, 48.22]),
        (min_power, [0.2823, 0.5251]),
    ],
)
def test_comes_within_five_percent_of_the_best_known(draw, best_known):
    problem = draw()
    report = unrolled.evaluate(problem, unrolled.solve(problem, "reference"))
    assert report.feasible.all() and report.satisfied.all()
    assert (report.objective / torch.tensor(best_known)).mean() > 0.95
