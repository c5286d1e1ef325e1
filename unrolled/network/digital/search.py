"""The search: each start iterates until it has converged, and further starts go only to instances that may gain."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.digital import starts
from unrolled.network.digital.budget import Plan
from unrolled.network.digital.iteration import fresh_memory, run_round
from unrolled.network.digital.limits import is_by_gram
from unrolled.network.digital.objectives import objective_of
from unrolled.network.digital.state import HUGE, Found, Instance, Point, Switches, taken, total, with_rows

ALONE_DOUBT = 1.0001
"""Further starts are made where the strongest user alone may reach this multiple of the best score."""
SCATTER_PERIOD = 3
"""One in so many starts is scattered, and beyond those of `fast`, one in so many has another stream alone."""
_POLISH_ROUNDS, _POLISH_TOLERANCE = 100, 1e-11


class Search:
    """One search of a batch.

    Attributes:
        best: Each instance's best design so far.
        history: Its score after each round that any instance has run.
    """

    def __init__(self, instance: Instance, plan: Plan, advance: Callable[[], None]) -> None:
        self.instance, self.plan, self.advance, self.first = instance, plan, advance, starts.first_start(instance)
        nothing = torch.zeros_like(self.first.uplink)
        self.best = Found(self.first, Switches(nothing, nothing, nothing), torch.full_like(instance.unit, -HUGE))
        self.history: list[Tensor] = []
        self._unfinished = torch.zeros_like(instance.unit, dtype=torch.bool)
        self._tried = torch.zeros_like(nothing, dtype=torch.bool)
        self._tried_alone = torch.zeros_like(instance.weights, dtype=torch.bool)

    def iterate(
        self, point: Point, active: Tensor, rounds: int, held: Tensor | None = None, tolerance: float | None = None
    ) -> None:
        """Run up to so many `rounds` from `point` on the `active [B]` instances. Any `held` streams sit out one."""
        tolerance = tolerance or self.plan.tolerance
        memory, index = fresh_memory(self.instance, point), active.nonzero()[:, 0]
        memory, leads = memory if held is None else replace(memory, held=held), torch.zeros_like(active)
        instance, point, memory = taken((self.instance, point, memory), index)
        for number in range(rounds):
            if not len(index):
                break
            if number == 1:
                memory = replace(memory, held=torch.zeros_like(memory.held))
            found, point, memory, expected = run_round(instance, point, memory, number, tolerance)
            better, going = found.score > self.best.score[index], expected > tolerance
            self.best, leads[index[better]] = with_rows(self.best, index[better], taken(found, better)), True
            self.history.append(self.best.score)
            if not going.all():
                instance, point, memory, index = taken((instance, point, memory, index), going)
        self._unfinished = torch.where(leads, torch.zeros_like(leads).index_fill(0, index, True), self._unfinished)

    def _doubtful(self) -> Tensor:
        """`[B]`: where another choice of streams may be better.

        Many weak users on one channel show that in no single switch, but by falling short of the strongest user alone.
        """
        instance, hopeful = self.instance, total(self.best.switches.hope) > self.plan.least_hope
        return hopeful | (objective_of(instance.signature).score_alone(instance) > ALONE_DOUBT * self.best.score)

    def _further_start(self, number: int, doubtful: Tensor) -> None:
        """Run start `number` on the `doubtful [B]` instances: scattered, with one user alone, or with a switch."""
        plan, signature, held = self.plan, self.instance.signature, None
        if signature.fair:
            scatters, is_alone = number % 2 == 1 or not signature.splits, False
        else:
            scatters = number % SCATTER_PERIOD == 0 and not is_by_gram(signature)
            is_alone = number == 1 or number >= plan.early_starts and number % SCATTER_PERIOD == 1
        if scatters:
            point = starts.with_all(self.instance, self.first, number)
        elif is_alone:
            point, user = starts.alone(self.instance, self.first, self._tried_alone)
            self._tried_alone |= user & doubtful[:, None]
        else:
            point, held = starts.changed(self.best, self.first, self._tried, plan.least_hope)
            self._tried |= held & doubtful[:, None, None]
            doubtful = doubtful & held.flatten(1).any(1)
        self.iterate(point, doubtful, plan.rounds, held)

    def run(self) -> None:
        """Make the plan's starts, and give the winner its last rounds where its own start ran out of them."""
        plan = self.plan
        self.iterate(self.first, torch.ones_like(self._unfinished), plan.rounds)
        for number in range(1, plan.starts + 1):
            self.advance()
            rounds = plan.last_rounds if number == plan.starts else plan.early_rounds * (number == plan.early_starts)
            if rounds:
                self.iterate(self.best.point, self._unfinished, rounds)
            if number < plan.starts and (doubtful := self._doubtful()).any():
                self._further_start(number, doubtful)

    def polish(self) -> None:
        """Converge further than the objective needs, since the precoders' error is about the square root of its own."""
        everyone = torch.ones_like(self._unfinished)
        self.iterate(self.best.point, everyone, min(self.plan.last_rounds, _POLISH_ROUNDS), tolerance=_POLISH_TOLERANCE)
