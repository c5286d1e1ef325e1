"""The solver in torch, from a problem to its design."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network.budget import Effort
from unrolled.network.digital import starts, units
from unrolled.network.digital.budget import Plan, plan_of
from unrolled.network.digital.combiners import root
from unrolled.network.digital.derivative import following
from unrolled.network.digital.objectives import objective_of
from unrolled.network.digital.powers import OFF_POWER
from unrolled.network.digital.search import Search
from unrolled.network.digital.state import HUGE, Instance, Point, each
from unrolled.network.digital.uplink import receive, transmit
from unrolled.network.signature import Signature
from unrolled.network.state import leaves, map_tensors
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.metrics import squared
from unrolled.system.problem import Problem


def _precoders(instance: Instance, point: Point) -> Tensor:
    """`[B, S, T, n]`: the beams of a point at its powers. A stream that is off gets no power at all."""
    reception, powers = receive(instance, point), point.downlink
    if instance.signature.user_antennas == 1:
        on = instance.signature.fair | (powers * reception.own.clamp_min(1) > OFF_POWER)
        return reception.beams * root(powers * on)[:, :, None]
    # A beam's phase is free. Tying it to the user's antennas makes it a function of the channel, with a derivative.
    sums = point.combiners.sum(3).flatten(2).conj()
    phases = torch.where(squared(sums) > 1e-20, sums, 1).sgn()
    precoders = (reception.beams * (root(powers) * phases)[:, :, None]).unflatten(3, (instance.signature.users, -1))
    # So is the order of a user's streams, which would otherwise depend on the start that wins. The best comes first.
    shares = transmit(reception, powers).shares.unflatten(2, precoders.shape[3:])
    order = shares.argsort(dim=-1, descending=True, stable=True)
    return precoders.take_along_dim(order[:, :, None], -1).flatten(3)


def _history(search: Search, plan: Plan, score: Tensor) -> Tensor:
    """`[B, T]`: the best score after each round, and the final one up to the most rounds that the plan allows."""
    length = (plan.starts + 1) * plan.rounds + plan.early_rounds + 2 * plan.last_rounds + 1
    return torch.stack([*search.history, *[score] * (length - len(search.history))], 1).relu()


def solve(effort: Effort, problem: Problem, start: Design | None) -> Design:
    """The design for a problem whose signature is digital, and which `model.apart` leaves as it is."""
    signature = Signature.of(problem)
    instance, plan = units.normalize(problem, signature), plan_of(effort, signature)
    with torch.no_grad(), progress.steps(plan.starts, "solving") as advance:
        fixed = map_tensors(Tensor.detach, instance)
        search, own_score = Search(fixed, plan, advance), torch.full_like(instance.unit, -HUGE)
        if start is not None:
            given = units.as_precoders(problem, start).flatten(2, 3) / each(fixed.unit).sqrt()[..., None]
            if bad := (~given.isfinite().flatten(1).all(1)).nonzero()[:, 0].tolist():
                raise InputError(f"start is not finite in instances {checks.some(bad)}; pass an earlier design")
            point, own, own_score = starts.from_precoder(fixed, search.first, given)
            search.iterate(point, own_score > -HUGE, plan.rounds)
        search.run()
        # A gradient is that of the converged design. Combiners converge slowly, so they are left to `best`.
        if signature.user_antennas == 1 or effort == "best":
            search.polish()
        history = _history(search, plan, torch.maximum(search.best.score, own_score))
        history = history * objective_of(signature).score_unit(problem, fixed)[:, None]
    point = search.best.point
    if torch.is_grad_enabled() and any(array.requires_grad for array in leaves(instance)):
        point = following(instance, point)
    found = _precoders(instance, point)
    if start is not None:
        found = torch.where(each(own_score > search.best.score)[..., None], own + (found - found.detach()), found)
    found = (found * each(instance.unit).sqrt()[..., None]).unflatten(2, (signature.rrhs, -1))
    return replace(units.as_design(problem, found), history=history)
