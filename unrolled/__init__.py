"""Hybrid beamforming and fronthaul quantization for the downlink of a cloud radio access network.

Most programs build a `Problem`, pass it to `solve`, and score the `Design` with `evaluate`. `precode` does the first
two steps for one fully digital transmitter, and `optimize` takes objectives, constraints and variables of your own.
`unrolled.nn` has the network as a torch module. `docs/tutorial.md` is the place to start.

Shapes count B instances, S subcarriers and K users, each with A antennas and D streams. There are R radio heads (RRHs),
each with M antennas and N RF chains. An axis in parentheses, as in `[B, (S,) K]`, may be absent. F is an RRH's analog
beamformer, V its digital one, and Ω the covariance of its quantization noise. Rates are in bit/s/Hz.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unrolled import nn
    from unrolled.channels.cell_free import cell_free_channels
    from unrolled.channels.clustered import clustered_channels
    from unrolled.channels.one_ring import draw_channels, random_channels, random_covariances
    from unrolled.channels.scenarios import scenario
    from unrolled.errors import InputError
    from unrolled.files.stored import load_design, load_problem, save_design, save_problem
    from unrolled.link.measurement import Measurement
    from unrolled.link.simulation import simulate
    from unrolled.network.budget import Budget
    from unrolled.optimizing.candidate import Candidate
    from unrolled.optimizing.search import optimize
    from unrolled.optimizing.task import Constraint
    from unrolled.optimizing.variables import Phases, Reals
    from unrolled.plotting.view import plot
    from unrolled.precoding import precode
    from unrolled.reference.textbook.feasible import make_feasible
    from unrolled.solving import compile, load_model, save_model, solve
    from unrolled.system.bounds import upper_bound
    from unrolled.system.design import Design
    from unrolled.system.estimation import estimate_channels
    from unrolled.system.problem import Problem
    from unrolled.system.report import Report, evaluate

__version__ = "0.3.0"
__all__ = [
    "Budget",
    "Candidate",
    "Constraint",
    "Design",
    "InputError",
    "Measurement",
    "Phases",
    "Problem",
    "Reals",
    "Report",
    "cell_free_channels",
    "clustered_channels",
    "compile",
    "draw_channels",
    "estimate_channels",
    "evaluate",
    "load_design",
    "load_model",
    "load_problem",
    "make_feasible",
    "nn",
    "optimize",
    "plot",
    "precode",
    "random_channels",
    "random_covariances",
    "save_design",
    "save_model",
    "save_problem",
    "scenario",
    "simulate",
    "solve",
    "upper_bound",
]

# Names load on first use, so that `unrolled --help` does not wait for torch, nor `solve` for matplotlib.
_HOMES = {
    "channels.cell_free": ("cell_free_channels",),
    "channels.clustered": ("clustered_channels",),
    "channels.scenarios": ("scenario",),
    "files.stored": ("load_design", "load_problem", "save_design", "save_problem"),
    "channels.one_ring": ("draw_channels", "random_channels", "random_covariances"),
    "errors": ("InputError",),
    "link.measurement": ("Measurement",),
    "link.simulation": ("simulate",),
    "network.budget": ("Budget",),
    "optimizing.candidate": ("Candidate",),
    "optimizing.search": ("optimize",),
    "optimizing.task": ("Constraint",),
    "optimizing.variables": ("Phases", "Reals"),
    "plotting.view": ("plot",),
    "precoding": ("precode",),
    "reference.textbook.feasible": ("make_feasible",),
    "solving": ("compile", "load_model", "save_model", "solve"),
    "system.bounds": ("upper_bound",),
    "system.design": ("Design",),
    "system.estimation": ("estimate_channels",),
    "system.problem": ("Problem",),
    "system.report": ("Report", "evaluate"),
}


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module("unrolled.nn")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"unrolled.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'unrolled' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
