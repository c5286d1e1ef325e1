"""Moving the analog stage by a damped Gauss-Newton step on its phases. Rotations keep every entry's modulus."""

from torch import Tensor

from unrolled.network.algebra import TINY, Complex, diagonal, identity, over_subcarriers, real_inverse, solve
from unrolled.network.layer.step_sizes import RrhSteps
from unrolled.network.state import Setting, State

LEAST_PHASE_DAMPING, LEAST_USER_DAMPING = 1e-4, 1e-5
"""These are added to the two learned dampings, so that the systems stay well conditioned for any parameters."""
TURN_RANGE = (-1e3, 1e3)
"""The range of the tangent of one phase's turn."""


def unit(value: Complex) -> Complex:
    """Scale each entry to unit modulus. Zero becomes 1."""
    value = Complex(value.real + 1e-9, value.imag)
    return value * value.squared().clamp_min(TINY).rsqrt()


def rotation(tangent: Tensor) -> Complex:
    """Return the numbers of unit modulus whose angles have these tangents."""
    tangent = tangent.clamp(*TURN_RANGE)
    cosine = (1 + tangent * tangent).rsqrt()
    return Complex(cosine, tangent * cosine)


def _soften(setting: Setting, curvature: Tensor, pull: Complex) -> Complex:
    """Return `(I + H diag(curvature) H^H)⁻¹ pull`, which shortens the moves that users would hear as interference.

    With one subcarrier the matrix inversion lemma makes this a K × K system. With several it is M × M, for their mean.
    """
    h = setting.h
    if setting.overlaps is None:
        return solve(((h * curvature) @ h.H).map(over_subcarriers).plus_diagonal(1.0), pull)
    root = (curvature + TINY).sqrt()
    heard = solve((setting.overlaps * (root[:, None] * root)).plus_diagonal(1.0), (h.H @ pull) * root[:, None])
    return pull - h @ (heard * root[:, None])


def turn_phases(
    setting: Setting, state: State, mixing: Complex, sent: Complex, curvature: Tensor, mu: Tensor, rrh: RrhSteps
) -> tuple[Complex, Tensor]:
    """Return the new F, and the sine of each phase's turn `[M, N, ...]`.

    The surrogate's gradient in F is `H mixing − mu F sent`, and its Hessian within one RRH is about
    `(mu I + H diag(curvature) H^H) ⊗ sent`. The step inverts the two factors in turn: `sent` within the directions that
    each antenna's phases can reach, and then the users' part. With several subcarriers, all terms are means.

    Args:
        mixing: How much of each user's channel each column of F should gain `[K, N, ...]`.
        sent: The covariance Σ at the RF chains `[N, N, ...]`.
        curvature: The cost of a unit of interference at each user `[K, ...]`.
        mu: The multiplier μ of the power limit `[...]`.
    """
    rf = state.analog.rf
    metric = (sent * mu).map(over_subcarriers)
    size = diagonal(metric.real).sum(0) + TINY
    metric = metric / size
    gradient = (setting.h @ (mixing / size)).map(over_subcarriers) - rf @ metric

    # Each antenna's N phases reach two real dimensions per stream, and this N × N system says how.
    columns = rf.T
    local = metric[:, :, None].dot(columns[:, None].conj() * columns)
    damping = (over_subcarriers(rrh.phase_damping).exp() + LEAST_PHASE_DAMPING) * identity(rf.shape[1], size)[
        :, :, None
    ]
    inverse = real_inverse(local + damping)

    def turn_for(pull: Complex) -> Tensor:
        return (inverse * rf.cross(pull).transpose(0, 1)).sum(1).transpose(0, 1)

    # Softening only what the phases can do keeps the stationary points where they are.
    reachable = (Complex(-rf.imag, rf.real) * turn_for(gradient)) @ metric
    curvature = curvature * rrh.user_curvature.exp()
    heard = over_subcarriers((curvature * setting.gains).sum(0))
    damped = over_subcarriers(mu) + (over_subcarriers(rrh.user_damping).exp() + LEAST_USER_DAMPING) * heard + TINY
    length = over_subcarriers(rrh.phase_step).exp() * (over_subcarriers(mu) / damped)
    turn = length * turn_for(_soften(setting, curvature / damped, reachable))
    step = rotation(turn + over_subcarriers(rrh.phase_momentum) * state.turn)
    return rf * step, step.imag
