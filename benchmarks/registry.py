"""The list of parts, and running one of them."""

import sys
import time
import traceback
from importlib import import_module
from typing import NamedTuple

from benchmarks.run import Run, UsageError
from unrolled.errors import InputError


class Part(NamedTuple):
    """A module of `benchmarks.parts`, with its heading and whether `--only` can choose among its rows."""

    title: str
    has_rows: bool = True


PARTS = {
    "paper": Part("Quality in the paper's setting", has_rows=False),
    "bound": Part("The gap to the upper bound"),
    "ablation": Part("What each part adds"),
    "cases": Part("Benchmark cases"),
    "samples": Part("An analog stage from few samples", has_rows=False),
    "tracking": Part("Tracking"),
    "bits": Part("Few phase bits", has_rows=False),
    "min_rates": Part("Minimum rates that are barely within reach", has_rows=False),
    "textbook": Part("Textbook precoders"),
    "link": Part("Promised and measured rates"),
    "solvers": Part("The headline figures, and all solvers in the paper's setting", has_rows=False),
    "larger": Part("Larger systems"),
    "overhead": Part("What the further limits cost"),
    "rivals": Part("Fully digital problems against their own methods"),
    "classic": Part("One digital transmitter against NumPy"),
    "slot": Part("A slot of 273 resource blocks", has_rows=False),
    "gpu": Part("On a GPU"),
    "optimize": Part("The time of `optimize`", has_rows=False),
    "mixed": Part("Systems drawn at random, and what training gives"),
    "own": Part("Problems of your own"),
    "single": Part("One instance at a time"),
    "speed": Part("Speed against the release"),
}


def run_part(run: Run) -> int:
    """Measure a part in this process, and return its exit status. A part that fails does not stop the others."""
    began = time.perf_counter()
    try:
        run.write(f"## {PARTS[run.part].title}")
        import_module(f"benchmarks.parts.{run.part}").measure(run)
    except (UsageError, InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except Exception:
        traceback.print_exc()
        return 2
    outcome = f"Missed: {', '.join(run.missed)}." if run.missed else "No target was missed."
    run.paragraph(f"{outcome} This part took {time.perf_counter() - began:.0f} s.\n")
    return int(bool(run.missed) and not run.quick)
