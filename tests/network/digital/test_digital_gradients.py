"""Through `precode`, any function of W has the gradient that finite differences show."""

import numpy as np
import pytest
import torch
from digital_problems import decibels, rayleigh

import unrolled

COUNT, STEP = 4, 1e-3
WEIGHTS = {"weights": [1.0, 1.5, 0.7]}
SYSTEMS = {
    "sum_rate": WEIGHTS,
    "energy_efficiency": WEIGHTS | {"objective": "energy_efficiency"},
    "proportional_fair": WEIGHTS | {"objective": "proportional_fair"},
    "max_min": WEIGHTS | {"objective": "max_min"},
    "max_min_with_rates": {"objective": "max_min", "weights": [1.0, 1.0, 0.1], "min_rates": [0.1, 0.1, 1.0]},
    "min_power": {"objective": "min_power", "min_rates": [1.0, 0.5, 1.5]},
    "antenna_power": WEIGHTS | {"antenna_power": 1.0},
    "two_antennas": {"user_antennas": 2, "weights": [1.0, 1.3], "effort": "best"},
    "two_antennas_one_stream": {"user_antennas": 2, "streams": 1, "weights": [1.0, 1.3], "effort": "best"},
}
of_all_systems = pytest.mark.parametrize("name", SYSTEMS)


def drawn(name, rng):
    H = rayleigh(rng, COUNT, 4 if "user_antennas" in SYSTEMS[name] else 3, 5)
    return torch.tensor(H, requires_grad=True), torch.tensor(decibels(rng, 5, 12, COUNT), requires_grad=True)


def functions(H, W):
    """`[3, B]`: the power of one beam, what one row hears of its own and the others, and a sum of W's entries."""
    heard, pattern = (H @ W).abs().square()[:, 0], torch.as_tensor(rayleigh(np.random.default_rng(0), *W.shape[1:]))
    rate = (heard[:, 0] / (1 + heard[:, 1:].sum(1))).log1p()
    return torch.stack([W[:, :, 0].abs().square().sum(1), rate, (W * pattern).real.sum((1, 2))])


@of_all_systems
def test_functions_of_the_precoder_have_the_slopes_of_finite_differences(name):
    rng = np.random.default_rng(21)
    H, power = drawn(name, rng)
    direction = torch.as_tensor(rayleigh(rng, *H.shape))
    values = functions(H, unrolled.precode(H, power, **SYSTEMS[name]))
    gradients = [torch.autograd.grad(x.sum(), (H, power), retain_graph=True, materialize_grads=True) for x in values]
    slopes = [
        torch.stack([(by_h.conj() * direction).real.sum((1, 2)), by_power * power]) for by_h, by_power in gradients
    ]
    with torch.no_grad():
        moved = torch.cat([H + STEP * direction, H - STEP * direction, H, H])
        powers = torch.cat([power, power, power * (1 + STEP), power * (1 - STEP)])
        ends = functions(moved, unrolled.precode(moved, powers, backend="torch", **SYSTEMS[name])).view(3, 2, 2, COUNT)
    differences = (ends[:, :, 0] - ends[:, :, 1]) / (2 * STEP)
    torch.testing.assert_close(torch.stack(slopes), differences, rtol=0.02, atol=0.01)


@pytest.mark.filterwarnings("ignore:minimum rates missed", "ignore:.*no RRH reaches")
@of_all_systems
def test_gradients_are_finite_with_zero_rows_and_zero_weights(name):
    H, power = drawn(name, np.random.default_rng(22))
    system = SYSTEMS[name] | {"effort": "fast"}
    weights = torch.ones(COUNT, H.shape[1] // system.get("user_antennas", 1), dtype=torch.float64)
    with torch.no_grad():
        H[0, 0] = H[1, :2] = H[3] = weights[1:3, 0] = 0
    inputs = H, power, weights.requires_grad_()
    W = unrolled.precode(H, power, **system | {"weights": weights})
    gradients = torch.autograd.grad(functions(H, W).sum(), inputs, materialize_grads=True)
    assert all(x.isfinite().all() for x in (W, *gradients))
