"""Small complex matrices in real arithmetic, which every export format can express.

An array has the layout `[rows, columns, R, S, P, B]`: first the axes of one matrix, and then those of the RRHs, the
subcarriers, the starts and the instances. Comments write the last four as `...`, and each of them has length 1 where
the value does not depend on it. This is the reverse of torch's habit, so `a @ b`, `a.H` and `a.sum(0)` act on the first
axes. With the long axes innermost, elementwise operations vectorise however small the matrices are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

TINY = 1e-20
"""This is added to a divisor to keep it above zero."""
FAINT = 1e-12
"""A power or multiplier of this size counts as none."""
RIDGE = 2e-6
"""Each diagonal entry is raised by this share of itself, so that elimination in float32 meets no zero pivot."""


RRH, SUBCARRIER, START = -4, -3, -2
_BROADCAST_LIMIT = 4096


@dataclass(frozen=True)
class Complex:
    """A complex tensor as its real and imaginary parts. In a product with a real factor, that stands on the right."""

    real: Tensor
    imag: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "Complex":
        """Apply a real-linear function to both parts."""
        return Complex(function(self.real), function(self.imag))

    @property
    def shape(self) -> torch.Size:
        return self.real.shape

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.real[index], self.imag[index])

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex | Tensor | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(
                self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
            )
        return Complex(self.real * other, self.imag * other)

    def __truediv__(self, other: Tensor) -> "Complex":
        return Complex(self.real / other, self.imag / other)

    def __matmul__(self, other: "Complex") -> "Complex":
        """Multiply the matrices `[a, b, ...]` and `[b, c, ...]`. Small ones are faster as an elementwise product."""
        if self.shape[0] * self.shape[1] * other.shape[1] <= _BROADCAST_LIMIT:
            return (self[:, :, None] * other).sum(1)

        def product(a: Tensor, b: Tensor) -> Tensor:
            return (a.movedim((0, 1), (4, 5)) @ b.movedim((0, 1), (4, 5))).movedim((4, 5), (0, 1)).contiguous()

        return Complex(
            product(self.real, other.real) - product(self.imag, other.imag),
            product(self.real, other.imag) + product(self.imag, other.real),
        )

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    @property
    def T(self) -> "Complex":
        return self.map(lambda part: part.transpose(0, 1))

    @property
    def H(self) -> "Complex":
        return self.conj().T

    def sum(self, axis: int, keepdim: bool = False) -> "Complex":
        return self.map(lambda part: part.sum(axis, keepdim=keepdim))

    def squared(self) -> Tensor:
        """Return the squared modulus of each entry."""
        return self.dot(self)

    def dot(self, other: "Complex") -> Tensor:
        """Return `Re(conj(self) other)` for each entry. Its sum over a matrix is `Re tr(self^H other)`."""
        return self.real * other.real + self.imag * other.imag

    def cross(self, other: "Complex") -> Tensor:
        """Return `Im(conj(self) other)` for each entry."""
        return self.real * other.imag - self.imag * other.real

    def plus_diagonal(self, values: Tensor | float) -> "Complex":
        """Return this square matrix plus `diag(values [n, ...])`."""
        real = self.real + identity(self.shape[0], self.real) * values
        return Complex(real, self.imag.expand_as(real))


def expm1(value: Tensor) -> Tensor:
    """Return `exp(value) − 1`, by its series where the value is small. ONNX has no such operator."""
    series = value * (1 + value * (1 / 2 + value * (1 / 6 + value * (1 / 24 + value * (1 / 120)))))
    return torch.where(value < 0.125, series, value.exp() - 1)


def identity(size: int, like: Tensor) -> Tensor:
    """Return the identity `[size, size, 1, 1, 1, 1]`, with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device).view(size, size, 1, 1, 1, 1)


def fourier(size: int, columns: int, like: Tensor) -> Complex:
    """Return the first columns of the Fourier matrix `exp(2πj m n / size)`, as `[size, columns, 1, 1, 1, 1]`."""
    index = torch.arange(size, device=like.device).to(like.dtype)
    angle = (2 * math.pi / size * index[:, None] * index[:columns])[..., None, None, None, None]
    return Complex(angle.cos(), angle.sin())


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonal `[n, ...]` of a real square matrix."""
    return matrix.flatten(0, 1)[:: matrix.shape[0] + 1]


def diagonal_matrix(values: Tensor) -> Complex:
    """Return the complex matrix with the real `values [n, ...]` on its diagonal."""
    real = identity(values.shape[0], values) * values
    return Complex(real, torch.zeros_like(real))


def join(parts: Sequence[Complex], axis: int) -> Complex:
    """Concatenate along `axis`."""
    return Complex(torch.cat([part.real for part in parts], axis), torch.cat([part.imag for part in parts], axis))


def repeated(values: Tensor, count: int) -> Tensor:
    """Repeat each entry of the first axis `count` times in a row, as from users to their streams or antennas."""
    return torch.stack([values] * count, 1).flatten(0, 1)


def over_rrhs(value: Tensor) -> Tensor:
    """Sum over the RRHs, and keep their axis."""
    return value.sum(RRH, keepdim=True)


def over_subcarriers(value: Tensor) -> Tensor:
    """Take the mean over the subcarriers, and keep their axis."""
    return value.mean(SUBCARRIER, keepdim=True) if value.shape[SUBCARRIER] > 1 else value


def joint_product(left: Complex, right: Complex) -> Complex:
    """Return `Σ_r left_r^H right_r`, as one product over all RRHs' rows, so that no RRH's own product is stored."""

    def stacked(part: Tensor) -> Tensor:
        return part.movedim(2, 0).flatten(0, 1)[:, :, None]

    return left.map(stacked).H @ right.map(stacked)


def _eliminate(
    matrix: Complex, right: Complex, *, backward: bool, ridge: float = RIDGE
) -> tuple[Complex, list[Complex]]:
    """Run Gaussian elimination without pivoting on `[matrix | right]`. With `backward` it is Gauss-Jordan.

    Each step drops the pivot's column, so the arrays shrink and nothing is written in place. With `backward`, the first
    result is `matrix⁻¹ right`. Otherwise the second holds the rows of `[U | U^-H right]` from the diagonal on, for the
    Cholesky factor U.
    """
    least = ridge * diagonal(matrix.real) + TINY
    rows, done = join([matrix.plus_diagonal(least), right], 1), []
    for step in range(matrix.shape[0]):
        pivot = torch.maximum(rows.real[0, 0], least[step])
        top = rows[:1, 1:] / pivot
        if not backward:
            done.append(rows[:1] * pivot.rsqrt())
        if rows.shape[0] > 1:
            rest = rows[1:, 1:] - rows[1:, :1] * top
            top = join([rest, top], 0) if backward else rest
        rows = top
    return rows, done


def solve(matrix: Complex, right: Complex, ridge: float = RIDGE) -> Complex:
    """Return `matrix⁻¹ right` for a Hermitian positive semidefinite matrix, whose diagonal is raised by the `ridge`."""
    return _eliminate(matrix, right, backward=True, ridge=ridge)[0]


def whiten(matrix: Complex, right: Complex) -> tuple[Complex, Complex]:
    """Return the Cholesky factor, an upper triangular U with `U^H U = matrix`, and `U^-H right`."""
    rows = _eliminate(matrix, right, backward=False)[1]
    padded = [join([rows[0][:, :step] * 0.0, row], 1) if step else row for step, row in enumerate(rows)]
    both = join(padded, 0)
    return both[:, : len(rows)], both[:, len(rows) :]


def orthonormal(rows: Complex) -> Complex:
    """Return orthonormal rows with the span of `rows`. One that adds nothing to those before it comes out short."""
    return whiten((rows @ rows.H).plus_diagonal(FAINT), rows)[1]


def real_inverse(matrix: Tensor) -> Tensor:
    """Invert a well-conditioned real positive definite matrix `[n, n, *]` by Gauss-Jordan elimination."""
    size = matrix.shape[0]
    unit = identity(size, matrix).reshape(size, size, *[1] * (matrix.ndim - 2))
    rows = torch.cat([matrix, unit.expand_as(matrix)], 1)
    for _ in range(size):
        top = rows[:1, 1:] / rows[0, 0]
        rows = torch.cat([rows[1:, 1:] - rows[1:, :1] * top, top]) if size > 1 else top
    return rows


def decorrelate(rows: Complex, columns: int) -> Complex:
    """Rotate pairs of `rows` so that their first `columns` entries become orthogonal.

    This is one sweep of the one-sided Jacobi method (Golub and Van Loan, Matrix Computations). It is exact for two
    rows, and for more it is close if they were nearly orthogonal before. Neighbours are rotated and swapped in turn, so
    every pair has met after n rounds of disjoint pairs.
    """
    size = rows.shape[0]
    for turn in range(size):
        first = turn % 2
        last = first + (size - first) // 2 * 2
        if last == first:
            continue
        a, b = rows[first:last:2], rows[first + 1 : last : 2]
        left, right = a[:, :columns], b[:, :columns]
        power_a, power_b = left.squared().sum(1, keepdim=True), right.squared().sum(1, keepdim=True)
        total = power_a + power_b + TINY
        overlap = (left * right.conj()).sum(1, keepdim=True) / total
        gap = (power_a - power_b) / (2 * total)
        root = (gap * gap + overlap.squared() + FAINT).sqrt()
        tangent = overlap / (gap + torch.where(gap < 0, -root, root))
        cosine = (1 + tangent.squared()).rsqrt()
        sine = tangent * cosine
        pairs = join([(b * cosine - sine.conj() * a)[:, None], (a * cosine + sine * b)[:, None]], 1)
        parts = [rows[:first], pairs.map(lambda part: part.flatten(0, 1)), rows[last:]]
        rows = join([part for part in parts if part.shape[0]], 0)
    return rows
