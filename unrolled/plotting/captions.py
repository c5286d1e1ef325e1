"""Naming a system on a plot, with its symbols set as mathematics."""

from torch import Tensor

from unrolled.system.connection import described_wiring
from unrolled.system.problem import Problem
from unrolled.system.serving import set_sizes

OBJECTIVE_NAMES = {
    "sum_rate": "sum rate",
    "energy_efficiency": "energy efficiency",
    "proportional_fair": "proportional fairness",
    "max_min": "max-min fairness",
    "min_power": "least power",
}


_FURTHER = {
    "antenna_power": ("each antenna {}", r"P_\mathrm{ant}"),
    "total_power": ("all RRHs together {}", r"P_\mathrm{tot}"),
    "min_rates": ("minimum rates {} bit/s/Hz", r"r_\mathrm{min}"),
}


def literal(text: str) -> str:
    """`text` such that matplotlib reads none of it as mathematics."""
    return text.replace("$", r"\$")


def number(value: float) -> str:
    """Three digits, for use between dollar signs."""
    digits, _, exponent = f"{float(f'{value:.3g}'):g}".replace("inf", r"\infty").partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}".removeprefix(r"1 \times ") if exponent else digits


def counted(symbol: str, count: int | None, noun: str) -> str:
    """Such as `$K = 4$ users`, or without a count `$K$ users`."""
    return f"${symbol}$ {noun}s" if count is None else f"${symbol} = {count:g}$ {noun}{'' if count == 1 else 's'}"


def sizes(users: int | None, rrhs: int | None, antennas: int | None, rf_chains: int | None) -> str:
    """K, R, M and N in words. None stands for a size that the plot varies."""
    return (
        f"{counted('K', users, 'user')}, {counted('R', rrhs, 'radio head')} (RRH) with "
        f"{counted('M', antennas, 'antenna')} and {counted('N', rf_chains, 'RF chain')}{'' if rrhs == 1 else ' each'}"
    )


def _span(symbol: str, values: Tensor) -> str:
    low, high = number(values.min().item()), number(values.max().item())
    return f"${symbol} = {low}$" if low == high else f"${symbol} = {low}$ to ${high}$"


def system(problem: Problem, rf_chains: int | None = None) -> str:
    """The problem in two to four lines. `rf_chains` overrides N for fully digital designs."""
    limits = [
        f"power limit {_span('P', problem.power)}",
        "noise " + _span(r"\sigma^2", problem.noise),
        "unlimited fronthaul"
        if problem.capacity.isinf().all()
        else f"fronthaul {_span('C', problem.capacity)} bit/s/Hz",
    ]
    if (problem.weights != 1).any():
        limits.append(f"weights {_span('w', problem.weights)}")
    further = [_FURTHER[name][0].format(_span(_FURTHER[name][1], x)) for name, x in problem.optional_limits.items()]
    if problem.serving is not None:
        (further or limits).append(f"each user served by {set_sizes(problem.serving)} of the RRHs")
    hybrid = rf_chains in (None, problem.rf_chains)
    streams = counted("D", problem.streams, "stream")
    sharing = "whose means have" if problem.pooled else "each with"
    extras = {
        f"{counted('A', problem.user_antennas, 'antenna')} and {streams} per user": problem.user_antennas > 1,
        f"{counted('S', problem.subcarriers, 'subcarrier')}, {sharing} these limits": problem.wideband,
        "sub-arrays": hybrid and problem.subarray,
        "" if problem.mask is None else described_wiring(problem.mask): hybrid and problem.mask is not None,
        f"{problem.phase_bits}-bit phases": hybrid and problem.phase_bits,
        "multivariate compression": problem.compression == "multivariate",
        "estimated channels": problem.error is not None,
    }
    lines = [
        sizes(problem.users, problem.rrhs, problem.antennas, rf_chains or problem.rf_chains),
        ", ".join(limits),
        ", ".join(further),
        "; ".join(text for text, holds in extras.items() if holds),
    ]
    return "\n".join(filter(None, lines))
