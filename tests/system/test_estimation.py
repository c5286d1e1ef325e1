import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, dft

import unrolled
from unrolled.system.estimation import estimator

K, M, N, L = 3, 5, 2, 4
POWERS = np.array([1.0, 2.0, 0.5])
PILOTS = dft(L)[:, :K] * np.sqrt(POWERS)
COVARIANCE = unrolled.random_covariances(1, K, 1, M, seed=1)
RF = unrolled.random_channels(1, N, 1, M, seed=2).movedim(1, -1).sgn()


def kronecker_estimator(noise):
    """The paper's W_i, with a pseudo-inverse for the pilot directions that no user has when σ_U² = 0."""
    rf, covariance = RF[0, 0].numpy(), block_diag(*COVARIANCE[0, :, 0].numpy())
    sensing = np.kron(PILOTS, rf.conj().T)
    received = sensing @ covariance @ sensing.conj().T + np.kron(np.eye(L), noise * rf.conj().T @ rf)
    matrix = covariance @ sensing.conj().T @ np.linalg.pinv(received, rcond=1e-12)
    return matrix, covariance - matrix @ sensing @ covariance


def estimate(h, noise):
    return unrolled.estimate_channels(h, COVARIANCE, RF, uplink_noise=noise, pilot_power=POWERS, pilot_length=L)


def pilots(h, noise, source):
    """Y `[T, N, L]` for channels `[T, K, M]`."""
    uplink = source.normal(size=(len(h), M, L, 2)) @ [1, 1j] * np.sqrt(noise / 2)
    return RF[0, 0].numpy().conj().T @ (h.swapaxes(1, 2) @ PILOTS.T + uplink)


@pytest.mark.parametrize("noise", [0.0, 0.3, 4.0])
def test_estimate_and_error_equal_the_kronecker_form(noise):
    h = unrolled.draw_channels(COVARIANCE)
    matrix, error = kronecker_estimator(noise)
    received = pilots(h[:, :, 0].numpy(), noise, np.random.default_rng(0))[0]
    ours = estimator(COVARIANCE, RF, torch.tensor(noise / (L * POWERS))[:, None, None, None])[0, :, 0].numpy()
    despread = (received @ PILOTS.conj() / (L * POWERS)).T
    np.testing.assert_allclose((ours @ despread[..., None]).ravel(), matrix @ received.T.ravel(), atol=1e-9)
    np.testing.assert_allclose(block_diag(*estimate(h, noise)[1][0, :, 0].numpy()), error, atol=1e-9)


def test_error_equals_the_papers_closed_form():
    rf, error = RF[0, 0].numpy(), estimate(unrolled.draw_channels(COVARIANCE), 0.7)[1]
    for k, covariance in enumerate(COVARIANCE[0, :, 0].numpy()):
        gain = L * POWERS[k] / 0.7 * covariance @ rf @ np.linalg.pinv(rf)
        np.testing.assert_allclose(error[0, k, 0], np.linalg.solve(np.eye(M) + gain, covariance), atol=1e-10)


@pytest.mark.parametrize("noise", [0.0, 2.0])
def test_simulated_pilots_have_that_error(noise):
    h = unrolled.draw_channels(COVARIANCE, 8000)
    ours, error = estimate(h, noise)
    truth = h[0, :, :, 0].numpy()
    received = pilots(truth, noise, np.random.default_rng(1)).swapaxes(1, 2).reshape(len(truth), -1)
    for found in (ours[0, :, :, 0].numpy(), (received @ kronecker_estimator(noise)[0].T).reshape(truth.shape)):
        miss = truth - found
        np.testing.assert_allclose(
            np.einsum("tkm,tkn->kmn", miss, miss.conj()) / len(miss), error[0, 0, :, 0], atol=0.04
        )


@pytest.mark.parametrize("method", ["network", "reference"])
@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency"])
def test_robust_designs_beat_trusting_the_estimate(method, objective):
    covariance = unrolled.random_covariances(48)
    truth, rf = unrolled.draw_channels(covariance), unrolled.random_channels(48, 2, seed=9).movedim(1, -1).sgn()
    h, error = unrolled.estimate_channels(truth, covariance, rf, uplink_noise=2.0)
    problem = unrolled.Problem(h, power=100, objective=objective, rf=rf, error=error)
    robust, trusting = (unrolled.solve(p, method, rounds=10) for p in (problem, problem.replace(error=None)))
    bound, actual = unrolled.evaluate(problem, robust), unrolled.evaluate(problem, robust, true_channel=truth)
    assert bound.feasible.all() and torch.equal(robust.rf, rf)
    assert unrolled.evaluate(problem, trusting).objective.mean() < bound.objective.mean() < actual.objective.mean()


def test_a_noiseless_uplink_with_a_chain_per_antenna_is_perfect_csi():
    covariance, rf = unrolled.random_covariances(8, antennas=16), np.broadcast_to(dft(16), (8, 2, 16, 16))
    truth = unrolled.draw_channels(covariance)
    h, error = unrolled.estimate_channels(truth, covariance, rf, uplink_noise=0)
    problem = unrolled.Problem(h, 16, rf=rf, error=error)
    assert (problem.h - truth).abs().max() < 1e-2 and problem.error.abs().max() < 1e-6


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_shared_pilots_give_the_joint_mmse_estimate_and_its_error(noise):
    h, rf = unrolled.draw_channels(COVARIANCE, 8000), RF[0, 0].numpy()
    ours, error = unrolled.estimate_channels(
        h, COVARIANCE, RF, uplink_noise=noise, pilot_power=POWERS, pilots=[7, 2, 7]
    )
    sensing = np.kron(dft(2)[:, [0, 1, 0]] * np.sqrt(POWERS), rf.conj().T)
    covariance = block_diag(*COVARIANCE[0, :, 0].numpy())
    received = sensing @ covariance @ sensing.conj().T + np.kron(np.eye(2), noise * rf.conj().T @ rf)
    joint = covariance - covariance @ sensing.conj().T @ np.linalg.solve(received, sensing @ covariance)
    np.testing.assert_allclose(np.einsum("kmkn->kmn", joint.reshape(K, M, K, M)), error[0, 0, :, 0], atol=1e-9)
    miss = (h - ours)[0].flatten(1).numpy()
    np.testing.assert_allclose(miss.T @ miss.conj() / len(miss), joint, atol=0.05)


def test_different_pilots_change_nothing_and_each_instance_can_have_its_own():
    covariance = COVARIANCE.expand(2, -1, -1, -1, -1)
    h = unrolled.draw_channels(covariance)
    apart = unrolled.estimate_channels(h, covariance)
    mixed = unrolled.estimate_channels(h, covariance, pilots=[[2, 0, 1], [0, 0, 1]])
    for one, other in zip(apart, mixed, strict=True):
        torch.testing.assert_close(one[0], other[0])
        torch.testing.assert_close(one[1, 2], other[1, 2])
    assert mixed[1][1, 0, 0].trace().real > apart[1][1, 0, 0].trace().real


@pytest.mark.parametrize(
    "keys",
    [{"pilots": x} for x in (2, [0, 1], [0, 0.5, 1], [0, -1, 1], "abc")] + [{"pilots": [0, 1, 0], "pilot_length": 1}],
)
def test_bad_pilots_are_named(keys):
    with pytest.raises(unrolled.InputError, match=f"^{list(keys)[-1]} "):
        unrolled.estimate_channels(unrolled.draw_channels(COVARIANCE), COVARIANCE, RF, **keys)
