"""What `unrolled solve` says of its designs, gathered a slice at a time."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from unrolled.files.system_options import PAPER
from unrolled.system import advice, metrics
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import Report

_MEANS = ("sum_rate", "energy_efficiency", "objective")
_FAIR = {"proportional_fair": "geometric mean of the rates", "max_min": "least rate over weight"}


def paper_limits(problem: Problem) -> dict[str, str]:
    """The paper's limits that can starve what may be a plain base station, each with the key that lifts it."""
    few = problem.rrhs * problem.rf_chains < problem.users
    limits = {}
    if (few or problem.rrhs == 1) and (problem.capacity == PAPER["capacity"]).all():
        limits[f"fronthaul of {PAPER['capacity']:g} bit/s/Hz"] = "system.capacity=inf"
    if few and problem.rf is None and problem.rf_chains == PAPER["rf_chains"] < problem.antennas:
        limits[f"{problem.rf_chains} RF chains"] = f"system.rf_chains={problem.antennas}, or as many as it has"
    return limits


class Summary:
    """Means over instances like those of `first`, and the users who go without."""

    def __init__(self, first: Problem) -> None:
        self.first, self.count, self.feasible = first, 0, 0
        self.totals = defaultdict[str, float](float)
        self.unserved, self.unreachable = advice.Users(), advice.Users()
        self.shortfalls = defaultdict[str, advice.Shortfall](advice.Shortfall)
        self.fairness_helps = False

    def add(self, problem: Problem, report: Report, instances: np.ndarray) -> None:
        """Take note of a slice, whose instances have these numbers."""
        self.count += len(problem)
        self.feasible += int(report.feasible.sum())
        self._add_means("", report, instances)
        unserved, unreachable = advice.unserved(problem, report.rates), problem.unreachable()
        self.unserved.add(unserved, instances)
        self.unreachable.add(unreachable, instances)
        if problem.objective != "min_power":  # which serves only those who ask, on purpose
            self.fairness_helps |= bool((unserved & ~unreachable & (problem.weights > 0)).any())
        if problem.fair:
            rates = report.rates.mean(1) if problem.wideband else report.rates
            value = metrics.fair_value(problem.objective, rates, problem.without_unreachable().weights)
            self.totals["reachable"] += float(value.sum())

    def add_true_channel(self, report: Report, instances: np.ndarray) -> None:
        """Take note of what the same slice achieves on its true channels."""
        self._add_means("true_", report, instances)

    def _add_means(self, prefix: str, report: Report, instances: np.ndarray) -> None:
        for name in _MEANS:
            self.totals[prefix + name] += float(getattr(report, name).sum())
        self.shortfalls[prefix].add(report.satisfied, report.rate_share, instances)
        if self.first.objective == "min_power":
            self.totals[prefix + "power"] += float((1 / report.objective[report.satisfied]).sum())

    def _means(self, prefix: str, bound: str) -> str:
        rate, efficiency, objective = (self.totals[prefix + name] / self.count for name in _MEANS)
        text = f"weighted sum rate{bound} {rate:.4f} bit/s/Hz, energy efficiency{bound} {efficiency:.4f}"
        if self.first.fair:
            name = self.first.objective
            text = f"{name} objective{bound} {objective:.4f} bit/s/Hz ({_FAIR[name]}), {text}"
        if self.first.objective != "min_power":
            return f"mean {text}"
        # A design that misses the rates could save any amount of power.
        met = self.count - len(self.shortfalls[prefix].shares)
        if not met:
            return f"no mean power, since no instance meets its minimum rates; mean {text}"
        power = f"mean total power {self.totals[prefix + 'power'] / met:.5g}"
        if met == self.count:
            return f"{power}, {text}"
        return f"{power} on the {met} that meet their minimum rates; on all, mean {text}"

    def _min_rates(self, prefix: str) -> list[str]:
        return [] if self.first.min_rates is None else [f"  {self.shortfalls[prefix]}"]

    def __str__(self) -> str:
        bound = "" if self.first.error is None else " bound"
        lines = [f"{self._means('', bound)}; {self.feasible} of {self.count} designs feasible", *self._min_rates("")]
        if "true_objective" in self.totals:
            lines += [f"On the true channel: {self._means('true_', '')}", *self._min_rates("true_")]
        if not self.first.fair:
            names = f": {self.unserved}" if self.unserved.count else ""
            lines.append(f"{self.unserved.count} of {self.count * self.first.users} users got no rate{names}")
            if self.fairness_helps and (limits := paper_limits(self.first)):
                lines.append(
                    f"Each RRH has the paper's {' and '.join(limits)}, enough for few users; "
                    f"for a plain base station, set {' and '.join(limits.values())}"
                )
            if self.fairness_helps:
                lines.append("To serve every user, set system.objective=proportional_fair or max_min")
        return "\n".join(lines)

    def warnings(self, design: Design) -> Iterator[str]:
        """What should not go unnoticed. `design` is that of any slice."""
        if self.unreachable.count:
            others = self.totals["reachable"] / self.count
            effect = f"; over the other users, the mean objective is {others:.4f}" if self.first.fair else ""
            yield f"no RRH can reach {self.unreachable}{effect}"
        if self.feasible < self.count and not design.relaxed:
            yield "some designs break a limit; see 'feasible' in the output"
