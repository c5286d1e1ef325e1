"""How a converged design follows the problem, by the implicit function theorem.

The design is a fixed point `x = f(x, problem)` of a round's smooth part. So the gradient g of any function of it acts
on the problem through f, after it is replaced by the solution of `y = g + (∂f/∂x)^T y`. GMRES finds that from products
which autograd gives, without the search that led there.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital.iteration import fresh_memory, update
from unrolled.network.digital.state import Instance, Point
from unrolled.network.state import map_tensors

_MOST_ITERATIONS, _RESIDUAL = 120, 1e-7
_CUTOFF = 1e-6
"""A direction in which a round contracts by less than this share is free, like the phase of a combiner."""


def _gmres(operator: Callable[[Tensor], Tensor], side: Tensor) -> Tensor:
    """The least-squares solution `[B, m]` of `operator(y) = side`, for each instance in a Krylov space of its own."""
    norms = side.norm(dim=1, keepdim=True)
    basis, images, rest = [side / (norms + 1e-300)], list[Tensor](), side
    spanned = side.new_zeros(len(side), 0, side.shape[1])

    def new_part(vector: Tensor, known: Tensor) -> Tensor:
        for _ in range(2):
            vector = vector - (known.mT @ (known @ vector[..., None]))[..., 0]
        length = vector.norm(dim=1, keepdim=True)
        return vector * (length > _CUTOFF) / (length + 1e-300)

    while len(images) < min(_MOST_ITERATIONS, side.shape[1]) and (rest.norm(dim=1) > _RESIDUAL * norms[:, 0]).any():
        images.append(operator(basis[-1]))
        basis.append(new_part(images[-1], torch.stack(basis, 1)))
        spanned = torch.cat([spanned, new_part(images[-1], spanned)[:, None]], 1)
        rest = (rest - spanned[:, -1] * (spanned[:, -1] * rest).sum(1, keepdim=True)) * basis[-1].any(1, keepdim=True)
    if not images:
        return side
    weights = torch.linalg.pinv(torch.stack(images, 2), atol=_CUTOFF) @ side[..., None]
    return (torch.stack(basis[:-1], 2) @ weights)[..., 0]


class _Coordinates:
    """A point as one real vector `[B, m]`, whose entries are of like size near `centre`."""

    def __init__(self, centre: Point) -> None:
        self.centre = centre
        self.sizes = [centre.uplink[0].numel()] * 2 + [2 * centre.combiners[0].numel(), centre.multipliers.shape[1]]
        parts = centre.uplink, centre.downlink, centre.multipliers
        uplink, downlink, multipliers = (x.flatten(1) + 1e-3 * x.flatten(1).mean(1, True) + 1e-100 for x in parts)
        self.units = torch.cat([uplink, downlink, uplink.new_ones(len(uplink), self.sizes[2]), multipliers], 1)

    def vector(self, point: Point) -> Tensor:
        parts = point.uplink, point.downlink, torch.view_as_real(point.combiners.resolve_conj()), point.multipliers
        return torch.cat([part.flatten(1) for part in parts], 1) / self.units

    def moved(self, change: Tensor) -> Point:
        uplink, downlink, pairs, multipliers = (change * self.units).split(self.sizes, 1)
        changes = Point(uplink, downlink, torch.complex(pairs[:, ::2], pairs[:, 1::2]), multipliers)
        return map_tensors(lambda value, more: value + more.view(value.shape), self.centre, changes)


def following(instance: Instance, point: Point) -> Point:
    """`point`, with the derivatives in `instance` that it has if it is a fixed point."""
    fixed, coordinates = map_tensors(Tensor.detach, instance), _Coordinates(point)
    with torch.no_grad():
        memory = fresh_memory(fixed, point)
        memory = replace(memory, level=update(fixed, point, memory).memory.level)
    change = torch.zeros_like(coordinates.units, requires_grad=True)
    by_point = coordinates.vector(update(fixed, coordinates.moved(change), memory).point)
    by_problem = coordinates.vector(update(instance, point, memory).point)

    def less_pulled_back(vector: Tensor) -> Tensor:
        return vector - torch.autograd.grad(by_point, change, vector, retain_graph=True)[0].nan_to_num(0, 0, 0)

    if not by_problem.requires_grad:
        return point
    by_problem.register_hook(lambda gradient: _gmres(less_pulled_back, gradient))
    return coordinates.moved(by_problem - by_problem.detach())
