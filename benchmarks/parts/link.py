"""The sum rate that a `capacity` promises, beside what block floating point then delivers."""

from typing import NamedTuple

import unrolled
from benchmarks import solving
from benchmarks.parts.textbook import INSTANCES, SEED
from benchmarks.run import Run, percent
from benchmarks.systems import SYSTEMS

WIDTHS = (3, 4, 6, 9)
SYMBOLS = 12000


class Rule(NamedTuple):
    """On a scenario, mantissas of b bits with this `rounding` count as a capacity of N (2b − `spared`)."""

    scenario: str
    rounding: str
    spared: int


RULES = [
    Rule("paper", "nearest", 0),
    Rule("paper", "nearest", 2),
    Rule("paper", "truncate", 2),
    Rule("paper", "truncate", 4),
    Rule("massive", "nearest", 2),
    Rule("massive", "truncate", 4),
    Rule("cell_free", "nearest", 2),
    Rule("cell_free", "truncate", 4),
]


def _sum_rates(run: Run, problem: unrolled.Problem, rule: Rule, bits: int) -> tuple[float, float]:
    """Return the promised and the measured mean sum rate in bit/s/Hz."""
    problem = problem.replace(capacity=problem.rf_chains * (2 * bits - rule.spared))
    design = unrolled.solve(problem, model=solving.network(run.model))
    measured = unrolled.simulate(problem, design, bits, seed=SEED, symbols=SYMBOLS, rounding=rule.rounding)
    return float(unrolled.evaluate(problem, design).sum_rate.mean()), float(measured.sum_rate.mean())


def measure(run: Run) -> None:
    """Print a row for each rule, and how far each rounding falls short of its promise at the widest mantissas."""
    rules, shortfalls = run.select({"/".join(map(str, rule)): rule for rule in RULES}), dict[str, float]()
    header = ["scenario", "rounding", "C", f"b = {WIDTHS[0]}", *map(str, WIDTHS[1:])]
    run.table("The promised and then the measured sum rate, in bit/s/Hz:", header)
    for rule in rules.values():
        problem = SYSTEMS[rule.scenario].draw(run.count(INSTANCES), SEED)
        rates = [_sum_rates(run, problem, rule, bits) for bits in WIDTHS]
        capacity = f"N (2b − {rule.spared})" if rule.spared else "2bN"
        cells = [f"{promised:.1f}, {measured:.1f}" for promised, measured in rates]
        run.row(f"`{rule.scenario}`, N = {problem.rf_chains}", f"`{rule.rounding}`", capacity, *cells)
        promised, measured = rates[-1]
        shortfalls[rule.rounding] = max(shortfalls.get(rule.rounding, 0.0), 1 - measured / promised)
    worst = ", and ".join(f"{percent(share)}% with `{rounding}`" for rounding, share in shortfalls.items())
    run.paragraph(f"At {WIDTHS[-1]} bits, every promise holds within {worst}.")
