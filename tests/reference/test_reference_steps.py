"""Each convex step against CVXPY, with the paper's problems written out here as it states them."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, sqrtm

import unrolled
from unrolled.reference import choice
from unrolled.reference.alternation import Schedule, Steps, as_design, solve_jointly
from unrolled.reference.analog import analog_step
from unrolled.reference.conic import CONIC_STEPS
from unrolled.reference.digital import digital_step
from unrolled.reference.stages import channel_columns, principal_phases
from unrolled.reference.surrogate import linearize

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
K, R, N = 3, 2, 2
OBJECTIVES = ["sum_rate", "energy_efficiency"]
ALL = {"user_antennas": 2, "connection": "subarray", "compression": "multivariate"}
SETS = [[1, 0], [1, 1], [0, 1]]
WIDER = {
    "antennas": {"objective": "sum_rate", "user_antennas": 3, "streams": 2},
    "proportional_fair": {"objective": "proportional_fair"},
    "max_min": {"objective": "max_min"},
    "subarray": {"objective": "sum_rate", "connection": "subarray"},
    "multivariate": {"objective": "sum_rate", "compression": "multivariate"},
    "all_efficient": {"objective": "energy_efficiency", **ALL},
    "all_fair": {"objective": "max_min", **ALL},
}

POWERS = {"antenna_power": [1.5, 4], "total_power": 17}
LIMITED = [
    {"objective": "sum_rate", "min_rates": [0.9, 0, 1.2], **POWERS},
    *(
        {"objective": objective, "samples": 2, "pooled": True, "min_rates": [0.6, 0.2, 0.7], **POWERS}
        for objective in ("sum_rate", "energy_efficiency", "max_min", "min_power")
    ),
]


def make(objective, *, samples=1, antennas=4, estimated=False, count=1, **model):
    covariance = unrolled.random_covariances(count, K * model.get("user_antennas", 1), R, antennas, seed=3)
    h = unrolled.draw_channels(covariance, samples, seed=4)
    problem = unrolled.Problem(h, N, [8, 20], [3, 5], [1, 0.5, 2], [1, 2, 0.7], objective, **model)
    rf = (
        principal_phases(
            channel_columns(unrolled.Problem(h, noise=problem.noise.repeat_interleave(problem.user_antennas))), N
        )
        * problem.wiring()
    )
    if estimated:
        h, error = unrolled.estimate_channels(h, covariance, rf)
        problem = problem.replace(h=h, rf=rf, error=error)
    point = choice.closed_forms(problem, rf)[0]
    return problem, digital_step(problem, point, linearize(problem, point))[0]


class Sample:
    """One sample's quantities at a point, and the paper's bounds as CVXPY expressions."""

    def __init__(self, problem, point, s):
        design, each = as_design(problem, point), problem.streams
        self.problem, self.own = problem, [slice(k * each, (k + 1) * each) for k in range(K)]
        self.h = problem.h[0, s].reshape(K, problem.user_antennas, -1).numpy()
        self.rf = block_diag(*design.rf[0].numpy())
        self.digital = design.digital[0, s].reshape(R * N, -1).numpy()
        self.quantization = list(design.quantization[0, s].numpy())
        self.mix = np.eye(R * N)
        if design.cancellation is not None:
            self.mix = self.mix + design.cancellation[0, s].reshape(R * N, -1).numpy()
        self.noise = self.mix @ block_diag(*self.quantization) @ self.mix.conj().T
        self.sent = self.digital @ self.digital.conj().T + self.noise
        self.errors = None if problem.error is None else [block_diag(*e) for e in problem.error[0, s].numpy()]
        self.u, self.w = [], []
        for k, g in enumerate(self.h.conj() @ self.rf):
            total = g @ self.sent @ g.conj().T + problem.noise[k].item() * np.eye(len(g))
            if self.errors:
                total += np.trace(self.errors[k] @ self.rf @ self.sent @ self.rf.conj().T).real
            signal = g @ self.digital[:, self.own[k]]
            self.u.append(np.linalg.solve(total, signal))
            self.w.append(np.linalg.inv(np.eye(each) - self.u[k].conj().T @ signal))
        self.rates = np.linalg.slogdet(self.w)[1]
        self.rho = np.trace(self.rf @ self.sent @ self.rf.conj().T).real + K + N * R
        self.beta = problem.weights.numpy() @ self.rates / self.rho

    def bound(self, k, signal, received):
        """`ln det W − tr(W MSE) + D`. `received(c)` is the power of all but the noise behind the filter c."""
        u, w = self.u[k], self.w[k]
        c = sqrtm(w) @ u.conj().T
        mse = np.trace(w).real - 2 * cp.real(cp.trace(w @ u.conj().T @ signal)) + received(c)
        return self.rates[k] - mse - self.problem.noise[k].item() * np.linalg.norm(c) ** 2 + len(w)


def goal(problem, samples, bounds, powers):
    """The convex step's objective from each sample's bounds and total power."""
    weights, means = problem.weights.numpy(), sum(cp.hstack(b) for b in bounds) / len(bounds)
    if problem.objective == "min_power":
        return -sum(powers) / len(powers)
    if problem.objective == "sum_rate":
        return weights @ means
    if problem.objective == "max_min":
        return cp.min(means / weights)
    if problem.objective == "proportional_fair":
        return weights @ cp.log(10 * means)
    total = 0
    for at, bound, power in zip(samples, bounds, powers, strict=True):
        epsilon = cp.sum(cp.log(weights[None] @ cp.hstack(bound))) - math.log(at.rho) - (power + K + N * R) / at.rho + 1
        total += at.beta * (epsilon - math.log(at.beta) + 1) / len(samples)
    return total


def held_to_limits(problem, bounds, radiated, loads=()):
    """Constraints from each sample's bounds, powers of the antennas `[R][M]` and fronthaul loads `[R]`."""

    def limited(values):
        return [sum(values) / len(values)] if problem.pooled and values else values

    constraints = [load <= problem.capacity.numpy() * math.log(2) for load in limited([cp.hstack(x) for x in loads])]
    for power in limited([cp.bmat(x) for x in radiated]):
        constraints.append(cp.sum(power, axis=1) <= problem.power.numpy())
        if problem.antenna_power is not None:
            constraints.append(cp.max(power, axis=1) <= problem.antenna_power.numpy())
        if problem.total_power is not None:
            constraints.append(cp.sum(power) <= problem.total_power.item())
    if problem.min_rates is not None:
        means, floors = sum(cp.hstack(b) for b in bounds) / len(bounds), problem.min_rates.numpy() * math.log(2)
        constraints.append(means[floors > 0] >= floors[floors > 0])
    return constraints


def totals(radiated):
    return [sum(map(sum, powers)) for powers in radiated]


def check_optimal(program, assign):
    """Our point is feasible in `program`, and its value is Clarabel's optimum."""
    optimum = program.solve(solver="CLARABEL")
    assign()
    assert max(np.max(constraint.violation()) for constraint in program.constraints) < 1e-6
    assert program.objective.value == pytest.approx(optimum, rel=2e-6)


def digital_sample(problem, at, ours, values):
    """One sample's bounds, powers, loads and constraints; `values` gets what `ours` makes of each variable."""
    beams, noise = cp.Variable(at.digital.shape, complex=True), cp.Variable((R * N, R * N), hermitian=True)
    fresh = [cp.Variable((N, N), hermitian=True) for _ in range(R)]
    values += [(beams, ours.digital), (noise, ours.noise), *zip(fresh, ours.quantization, strict=True)]
    blocks = [slice(i * N, (i + 1) * N) for i in range(R)]

    def through(rows):
        return cp.sum_squares(rows @ beams) + cp.real(cp.trace(rows @ noise @ rows.conj().T))

    def bound(k):
        g = at.h[k].conj() @ at.rf
        leak = through(sqrtm(at.rf.conj().T @ at.errors[k] @ at.rf)) if at.errors else 0
        return at.bound(k, g @ beams[:, at.own[k]], lambda c: through(c @ g) + np.linalg.norm(c) ** 2 * leak)

    pick = [np.eye(R * N)[b] for b in blocks]
    antennas = [range(i * problem.antennas, (i + 1) * problem.antennas) for i in range(R)]
    radiated, loads, constraints = [[through(at.rf[[m]]) for m in own] for own in antennas], [], []
    for i, b in enumerate(blocks):
        spread = through(np.linalg.inv(sqrtm(at.sent[b, b])) @ pick[i])
        loads.append(np.linalg.slogdet(at.sent[b, b])[1] - cp.log_det(fresh[i]) + spread - N)
        # Ω_i is at most the covariance of RRH i's noise given the errors that it knows.
        knows = at.mix[b, blocks[1 - i]].any()
        constraints.append((noise - pick[i].T @ fresh[i] @ pick[i] if knows else noise[b, b] - fresh[i]) >> 0)
    if problem.compression == "independent":
        constraints.append(noise[blocks[0], blocks[1]] == 0)
    if problem.serving is not None:
        constraints += [beams[blocks[i], at.own[k]] == 0 for k, i in (~problem.serving).nonzero().tolist()]
    return [bound(k) for k in range(K)], radiated, loads, constraints


def assigning(values):
    def assign():
        for variable, value in values:
            variable.value = value

    return assign


@pytest.mark.parametrize(
    "model",
    [
        *({"objective": objective, "estimated": estimated} for objective in OBJECTIVES for estimated in (False, True)),
        *WIDER.values(),
        {"objective": "max_min", "samples": 2},
        {"objective": "proportional_fair", "samples": 2, "estimated": True, "compression": "multivariate"},
        {"objective": "sum_rate", "serving": SETS},
        {"objective": "energy_efficiency", "serving": SETS, "estimated": True},
        {"objective": "max_min", "serving": SETS, **ALL},
        *LIMITED,
        {"objective": "sum_rate", "samples": 2, "pooled": True, "compression": "multivariate"},
        {"objective": "proportional_fair", "samples": 2, "min_rates": [0.9, 0.2, 0.7], **POWERS},
    ],
    ids=str,
)
def test_digital_step_is_the_conic_optimum(model):
    problem, point = make(**model)
    ours, values = digital_step(problem, point, linearize(problem, point))[0], []
    samples = [Sample(problem, point, s) for s in range(problem.subcarriers)]
    parts = [digital_sample(problem, at, Sample(problem, ours, s), values) for s, at in enumerate(samples)]
    bounds, radiated, loads, own = zip(*parts, strict=True)
    constraints = [c for part in own for c in part] + held_to_limits(problem, bounds, radiated, loads)
    program = cp.Problem(cp.Maximize(goal(problem, samples, bounds, totals(radiated))), constraints)
    check_optimal(program, assigning(values))


@pytest.mark.parametrize(
    "model",
    [
        *(
            {"objective": objective, "samples": samples, "antennas": antennas}
            for objective in OBJECTIVES
            for samples, antennas in [(1, 4), (1, 8), (3, 4), (2, 13)]
        ),
        *WIDER.values(),
        {"objective": "max_min", "samples": 2, "antennas": 13, "connection": "subarray"},
        {"objective": "proportional_fair", "samples": 2, **ALL},
        {"objective": "sum_rate", "serving": [[1, 0], [1, 0], [0, 1]]},
        *LIMITED,
        {"objective": "min_power", "samples": 2, "antennas": 13, "min_rates": 0.6, "connection": np.tri(13, N, -4)},
    ],
    ids=str,
)
def test_analog_step_is_the_conic_optimum(model):
    problem, point = make(**model)
    stages = [cp.Variable((problem.antennas, N), complex=True) for _ in range(R)]
    zero = np.zeros((problem.antennas, N))
    rf = cp.bmat([[stages[0], zero], [zero, stages[1]]])
    constraints = [cp.abs(stage) <= 1 for stage in stages]
    if not problem.wiring().all():
        unwired = problem.wiring().expand(R, -1, -1).numpy() == 0
        constraints += [stage[absent] == 0 for stage, absent in zip(stages, unwired, strict=True)]

    def bound(at, k):
        g = at.h[k].conj() @ rf
        return at.bound(k, g @ at.digital[:, at.own[k]], lambda c: cp.sum_squares(c @ g @ sqrtm(at.sent)))

    def sent(at, i):
        return [cp.sum_squares(row) for row in stages[i] @ sqrtm(at.sent[i * N : (i + 1) * N, i * N : (i + 1) * N])]

    samples = [Sample(problem, point, s) for s in range(problem.subcarriers)]
    bounds = [[bound(at, k) for k in range(K)] for at in samples]
    radiated = [[sent(at, i) for i in range(R)] for at in samples]
    constraints += held_to_limits(problem, bounds, radiated)
    objective = goal(problem, samples, bounds, totals(radiated))
    ours = analog_step(problem, point, linearize(problem, point))[0].rf[0, 0].numpy()
    check_optimal(cp.Problem(cp.Maximize(objective), constraints), assigning(list(zip(stages, ours, strict=True))))


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize(
    ("objective", "model"), [*((name, {}) for name in OBJECTIVES), ("proportional_fair", ALL), ("max_min", ALL)]
)
def test_no_step_lowers_the_objective(objective, model, samples):
    problem, point = make(objective, samples=samples, antennas=8, count=2 if model else 6, **model)
    values, multipliers = [linearize(problem, point).objective], {}
    for step in [digital_step, digital_step, analog_step, analog_step] * 4:
        point, multipliers[step] = step(problem, point, linearize(problem, point), multipliers.get(step))
        values.append(linearize(problem, point).objective)
    values = torch.stack(values)
    assert (values[1:] >= values[:-1] * (1 - 1e-8)).all()
    assert (values[-1] > 1.05 * values[0]).all()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_gradients_through_the_whole_reference(objective):
    def solved(h, power, capacity):
        problem = unrolled.Problem(h, 2, power, capacity, objective=objective)
        design = unrolled.solve(problem, "reference", rounds=2, digital_steps=1, analog_steps=1)
        return unrolled.evaluate(problem, design).objective, design.digital.abs().square().sum()

    inputs = [
        unrolled.random_channels(1, 2, 2, 4, seed=1),
        torch.tensor([4.0, 9.0]).double(),
        torch.tensor([2.0, 3.0]).double(),
    ]
    assert torch.autograd.gradcheck(solved, [x.requires_grad_() for x in inputs], eps=1e-5, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("model", [WIDER["all_fair"], WIDER["proportional_fair"]], ids=str)
def test_gradients_through_the_wider_model(model):
    problem = make(samples=2, **model)[0]
    generator = torch.Generator().manual_seed(0)
    turns = {
        name: torch.randn(value.shape, dtype=value.dtype, generator=generator)
        for name, value in vars(problem).items()
        if name in ("h", "power", "capacity", "weights")
    }

    def solved(step):
        moved = problem.replace(**{name: getattr(problem, name) + step * turn for name, turn in turns.items()})
        design = unrolled.solve(moved, "reference", rounds=2, digital_steps=1, analog_steps=1)
        return unrolled.evaluate(moved, design).objective.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(solved(step), step)[0]
    assert slope.item() == pytest.approx((solved(1e-5) - solved(-1e-5)).item() / 2e-5, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        *({"objective": name} for name in [*OBJECTIVES, "max_min"]),
        {"objective": "proportional_fair", **ALL},
        {"serving": 1, "rf_chains": 4},
    ],
    ids=str,
)
def test_the_benchmark_peer_runs_the_same_algorithm(model):
    h = unrolled.random_channels(1, seed=2)
    problem = unrolled.Problem(h[..., :4] if model.keys() & {"connection", "rf_chains"} else h, **model)
    ours, peer = solve_jointly(problem, Schedule(3)), solve_jointly(problem, Schedule(3), CONIC_STEPS)
    torch.testing.assert_close(peer.history, ours.history, rtol=2e-4, atol=0)
    assert unrolled.evaluate(problem, peer).feasible.all()


@pytest.mark.parametrize(("users", "serving"), [(4, 1), (1, None)])
def test_with_spare_chains_the_peer_finds_another_analog_stage_of_the_same_value(users, serving):
    problem, gaps = unrolled.Problem(unrolled.random_channels(1, users, seed=3), serving=serving), []

    def both(*arguments):
        ours, peer = analog_step(*arguments), CONIC_STEPS.analog(*arguments)
        assert peer[0] is not arguments[1]
        torch.testing.assert_close(*(linearize(problem, x[0]).objective for x in (ours, peer)), rtol=2e-6, atol=0)
        gaps.append((ours[0].rf - peer[0].rf).abs().max())
        return ours

    solve_jointly(problem, Schedule(3), Steps(analog=both))
    assert max(gaps) > 0.01
