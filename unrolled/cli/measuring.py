"""The keys of `unrolled solve` that send symbols through its designs."""

import math

import numpy as np

from unrolled import progress
from unrolled.cli.config import Config
from unrolled.errors import InputError
from unrolled.link import simulation
from unrolled.link.measurement import Measurement
from unrolled.system import advice
from unrolled.system.design import Design
from unrolled.system.draws import Seed
from unrolled.system.problem import Problem
from unrolled.system.report import Report


def _totals(found: Report | Measurement, problem: Problem) -> list[float]:
    """Summed over the instances: the sum rate, and the fronthaul load and share of its power of the busiest RRH."""
    load, power = (x.reshape(len(problem), -1, problem.rrhs) for x in (found.fronthaul, found.power))
    used = (x.mean(1) if problem.pooled else x.amax(1) for x in (load, power / problem.stacked().power))
    return [float(x.sum()) for x in (found.sum_rate, *(each.amax(1) for each in used))]


class Measuring:
    """Promised beside measured, gathered a slice at a time for `count` instances like those of `first`."""

    def __init__(self, config: Config, first: Problem, count: int) -> None:
        given = config["iq_bits"]
        widths = given if isinstance(given, list) else [] if given is None else [given]
        if given == []:
            raise InputError("iq_bits is an empty list; give a width, such as 9, or a list of widths")
        self.modulation, self.count, self.streams = config["modulation"], count, 0
        settings = self.modulation, config["symbols"], config["rounding"]
        checked = [simulation.checked(first, bits, *settings) for bits in [None, *widths]]
        self.symbols, self.rounding = checked[0].symbols, checked[0].rounding
        self.widths = list(dict.fromkeys(each.iq_bits for each in checked[not config["simulate"] :]))
        self.promised, self.measured = np.zeros(3), np.zeros((len(self.widths), 4))
        cost = simulation.cost(first, self.symbols, count * len(self.widths))
        progress.announce("the simulation", cost, "fewer symbols shorten it")

    def add(self, problem: Problem, design: Design, report: Report, seed: Seed) -> None:
        """Send symbols through a slice."""
        self.promised += _totals(report, problem)
        assert report.sinr is not None
        served = ~advice.without_rate(report.sinr.log1p() / math.log(2))
        self.streams += int(served.sum())
        with progress.steps(len(self.widths), "simulating") as advance:
            for totals, bits in zip(self.measured, self.widths, strict=True):
                found = simulation.simulate(
                    problem, design, bits, self.modulation, seed, symbols=self.symbols, rounding=self.rounding
                )
                totals += [*_totals(found, problem), float(found.symbol_error_rate[served].sum())]
                advance()

    def __str__(self) -> str:
        from unrolled.studies.output import text_table  # which loads matplotlib

        def row(name: str, totals: np.ndarray, errors: str) -> list[str]:
            rate, load, power = totals[:3] / self.count
            share = f"{totals[0] / self.promised[0]:.1%}" if self.promised[0] else "-"
            return [name, f"{rate:.4f}", share, f"{load:.2f}", f"{power:.1%}", errors]

        rows = [row("promised", self.promised, "")]
        for totals, bits in zip(self.measured, self.widths, strict=True):
            name = "measured, Gaussian quantization" if bits is None else f"measured, iq_bits={bits}"
            name += ", truncated" * (bits is not None and self.rounding == "truncate")
            rows.append(row(name, totals, f"{totals[3] / self.streams:.2e}" if self.streams else "-"))
        header = ["", "sum rate", "of promised", "fronthaul", "power", "symbol errors"]
        return (
            f"{text_table(header, rows)}\nFronthaul (bit/s/Hz) and power (of the limit) are the busiest RRH's. "
            f"Each served stream sent {self.symbols:,} symbols of {self.modulation}."
        )
