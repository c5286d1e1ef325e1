"""Each convex step against CVXPY, with the paper's problems written out here as it states them."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, sqrtm

import unrolled
from unrolled.reference import starts
from unrolled.reference.alternation import Schedule, solve_jointly
from unrolled.reference.analog import analog_step
from unrolled.reference.conic import CONIC_STEPS
from unrolled.reference.digital import digital_step
from unrolled.reference.stages import channel_columns, principal_phases
from unrolled.reference.surrogate import linearize

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
K, R, N = 3, 2, 2
OBJECTIVES = ["sum_rate", "energy_efficiency"]


def make(objective, *, samples=1, antennas=4, estimated=False, count=1):
    covariance = unrolled.random_covariances(count, K, R, antennas, seed=3)
    h = unrolled.draw_channels(covariance, samples, seed=4)
    problem = unrolled.Problem(h, N, [8, 20], [3, 5], [1, 0.5, 2], [1, 2, 0.7], objective)
    rf = principal_phases(channel_columns(problem), N)
    if estimated:
        h, error = unrolled.estimate_channels(h, covariance, rf)
        problem = problem.replace(h=h, rf=rf, error=error)
    point = starts.matched_start(problem, rf[:, None])
    return problem, digital_step(problem, point, linearize(problem, point))[0]


class Sample:
    """One sample's quantities at the current point, and the paper's bounds as CVXPY expressions."""

    def __init__(self, problem, point, s):
        self.problem = problem
        self.h = problem.h[0, s].reshape(K, -1).numpy()
        self.rf = block_diag(*point.rf[0, 0].numpy())
        self.digital = point.digital[0, s].reshape(R * N, K).numpy()
        self.quantization = list(point.quantization[0, s].numpy())
        self.sent = self.digital @ self.digital.conj().T + block_diag(*self.quantization)
        self.errors = None if problem.error is None else [block_diag(*e) for e in problem.error[0, s].numpy()]
        g = self.h.conj() @ self.rf
        total = np.diag(g @ self.sent @ g.conj().T).real + problem.noise.numpy()
        if self.errors:
            total += [np.trace(e @ self.rf @ self.sent @ self.rf.conj().T).real for e in self.errors]
        signal = np.diag(g @ self.digital)
        self.u, self.w = signal / total, total / (total - abs(signal) ** 2)
        self.rho = np.trace(self.rf @ self.sent @ self.rf.conj().T).real + K + N * R
        self.beta = problem.weights.numpy() @ np.log(self.w) / self.rho

    def objective(self, signals, totals, power):
        bound = 0
        for k in range(K):
            received = totals[k] + self.problem.noise[k].item()
            mse = 1 - 2 * cp.real(self.u[k].conj() * signals[k]) + abs(self.u[k]) ** 2 * received
            bound += self.problem.weights[k].item() * (math.log(self.w[k]) - self.w[k] * mse + 1)
        if self.problem.objective == "sum_rate":
            return bound
        epsilon = (
            cp.sum(cp.log(cp.reshape(bound, (1,), order="C"))) - math.log(self.rho) - (power + K + N * R) / self.rho + 1
        )
        return self.beta * (epsilon - math.log(self.beta) + 1)


def check_optimal(program, assign):
    """Our point is feasible in `program`, and its value is Clarabel's optimum."""
    optimum = program.solve(solver="CLARABEL")
    assign()
    assert max(np.max(constraint.violation()) for constraint in program.constraints) < 1e-6
    assert program.objective.value == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_digital_step_is_the_conic_optimum(objective, estimated):
    problem, point = make(objective, estimated=estimated)
    at = Sample(problem, point, 0)
    beams = cp.Variable((R * N, K), complex=True)
    noises = [cp.Variable((N, N), hermitian=True) for _ in range(R)]
    blocks = [slice(i * N, (i + 1) * N) for i in range(R)]

    def cost(matrix, i):
        matrix = matrix[blocks[i], blocks[i]]
        return cp.sum_squares(sqrtm(matrix) @ beams[blocks[i]]) + cp.real(cp.trace(matrix @ noises[i]))

    g = at.h.conj() @ at.rf
    totals = []
    for k in range(K):
        total = cp.sum_squares(g[k] @ beams) + sum(
            cp.real(g[k, b] @ q @ g[k, b].conj()) for b, q in zip(blocks, noises, strict=True)
        )
        totals.append(
            total + (sum(cost(at.rf.conj().T @ at.errors[k] @ at.rf, i) for i in range(R)) if estimated else 0)
        )
    powers = [cost(at.rf.conj().T @ at.rf, i) for i in range(R)]
    sigma = [at.sent[b, b] for b in blocks]
    constraints = [powers[i] <= problem.power[i].item() for i in range(R)]
    for i in range(R):
        load = np.linalg.slogdet(sigma[i])[1] - cp.log_det(noises[i]) + cost(np.linalg.inv(block_diag(*sigma)), i) - N
        constraints.append(load <= problem.capacity[i].item() * math.log(2))
    goal = at.objective([g[k] @ beams[:, k] for k in range(K)], totals, sum(powers))
    ours = digital_step(problem, point, linearize(problem, point))[0]

    def assign():
        beams.value = ours.digital.reshape(R * N, K).numpy()
        for noise, value in zip(noises, ours.quantization[0, 0], strict=True):
            noise.value = value.numpy()

    check_optimal(cp.Problem(cp.Maximize(goal), constraints), assign)


@pytest.mark.parametrize(("samples", "antennas"), [(1, 4), (1, 8), (3, 4), (2, 13)])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_analog_step_is_the_conic_optimum(objective, samples, antennas):
    problem, point = make(objective, samples=samples, antennas=antennas)
    stages = [cp.Variable((antennas, N), complex=True) for _ in range(R)]
    zero = np.zeros((antennas, N))
    rf = cp.bmat([[stages[0], zero], [zero, stages[1]]])
    goal, constraints = 0, [cp.abs(stage) <= 1 for stage in stages]
    for s in range(samples):
        at = Sample(problem, point, s)
        powers = [
            cp.sum_squares(stages[i] @ sqrtm(at.sent[i * N : (i + 1) * N, i * N : (i + 1) * N])) for i in range(R)
        ]
        constraints += [powers[i] <= problem.power[i].item() for i in range(R)]
        signals = [at.h[k].conj() @ rf @ at.digital[:, k] for k in range(K)]
        totals = [cp.sum_squares(at.h[k].conj() @ rf @ sqrtm(at.sent)) for k in range(K)]
        goal += at.objective(signals, totals, sum(powers)) / samples
    ours = analog_step(problem, point, linearize(problem, point))[0]

    def assign():
        for stage, value in zip(stages, ours.rf[0, 0], strict=True):
            stage.value = value.numpy()

    check_optimal(cp.Problem(cp.Maximize(goal), constraints), assign)


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_step_lowers_the_objective(objective, samples):
    problem, point = make(objective, samples=samples, antennas=8, count=6)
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


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_benchmark_peer_runs_the_same_algorithm(objective):
    problem = unrolled.Problem(unrolled.random_channels(1, seed=2), objective=objective)
    ours, peer = solve_jointly(problem, Schedule(3)), solve_jointly(problem, Schedule(3), CONIC_STEPS)
    torch.testing.assert_close(peer.history, ours.history, rtol=2e-4, atol=0)
    assert unrolled.evaluate(problem, peer).feasible.all()
