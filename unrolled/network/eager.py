"""The network as a model that runs in torch."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch

from unrolled import progress
from unrolled.network import model, stack, work
from unrolled.network.loop import Trace
from unrolled.network.plan import Plan, plan_for
from unrolled.network.signature import Signature
from unrolled.network.state import map_tensors
from unrolled.network.units import Inputs, objective_unit
from unrolled.network.weights import Weights
from unrolled.storage import digest
from unrolled.system.design import Design
from unrolled.system.problem import Problem

REVISION = 3
"""Raise this when the same weights give other results, so that cached results are made again."""


class Network(model.Model):
    """Weights with the configuration that trained them. Designs are differentiable in the problem's arrays."""

    name = "torch"

    def __init__(self, weights: Weights, config: dict[str, Any] | None = None) -> None:
        self.weights, self.config = map_tensors(lambda x: x.detach().clone(), weights), config or {}
        self.fingerprint = digest(REVISION, *(getattr(self.weights, f.name).cpu().numpy() for f in fields(weights)))
        self.layers = len(weights.layers)

    def plan(self, effort: str, signature: Signature) -> Plan:
        """The starts, layers and ascent steps of an effort, for problems of that kind."""
        model.check_effort(effort)
        return plan_for(effort, signature, self.weights.depths)

    def cost(self, problem: Problem, effort: str, count: int) -> progress.Cost:
        return model.sliced_cost(problem, self.plan(effort, Signature.of(problem)), self.layers, count)

    def solve(self, problem: Problem, effort: str = "fast") -> Design:
        return self.solve_with(problem, self.plan(effort, Signature.of(problem)))

    def solve_with(self, problem: Problem, plan: Plan) -> Design:
        """Solve with any plan."""
        run = partial(self._run, plan=plan)
        return model.by_subcarrier(problem, partial(model.in_slices, plan=plan, layers=self.layers, solve=run))

    def _run(self, problem: Problem, plan: Plan) -> Design:
        weights = map_tensors(lambda x: x.to(problem.h.device), self.weights)
        with progress.steps(work.depth(plan, self.layers), "solving") as advance:
            trace = Trace(advance)
            outputs = stack.run(weights, Inputs.of(problem), Signature.of(problem), plan, trace)
        history = torch.stack([objective * objective_unit(problem).detach() for objective in trace.objectives], 1)
        return replace(model.as_design(problem, outputs), history=history.double())
