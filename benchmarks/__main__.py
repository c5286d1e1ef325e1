"""Measure what the README and the docs state, and print it as Markdown tables.

Without a PART, all run. The exit status is 1 if a target is missed, and 2 if a part cannot run.
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.registry import PARTS, run_part
from benchmarks.run import Run

ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _options(arguments: list[str]) -> argparse.Namespace:
    """Return the checked options."""
    listing = "\n".join(f"  {name:10}{part.title}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"parts:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--model", metavar="FILE", help="a checkpoint or training folder other than the shipped one")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="the rows or folders of one part")
    parser.add_argument("--quick", action="store_true", help="try the first row on few instances; misses do not fail")
    parser.add_argument("--seed", type=int, default=0, help="other channels for rivals and classic")
    parser.add_argument("--output", type=Path, default=Path("outputs/bench"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"{unknown[0]!r} is no part; choose from {', '.join(PARTS)}")
    if options.only and not (len(options.parts) == 1 and PARTS[options.parts[0]].has_rows):
        parser.error(f"--only needs one part, out of {', '.join(name for name in PARTS if PARTS[name].has_rows)}")
    if options.model is not None and not Path(options.model).exists():
        parser.error(f"--model {options.model} does not exist")
    if options.seed < 0:
        parser.error("--seed must be 0 or more")
    return options


def main(arguments: list[str]) -> int:
    """Run the parts one after another, and return the exit status.

    Each part gets a new process, so that its compiler, its core and its loaded solvers are its own.
    """
    options = _options(arguments)
    os.environ.update(dict.fromkeys(ONE_THREAD, "1"))
    model = None if options.model is None else str(Path(options.model).absolute())
    statuses = {}
    for name in options.parts or PARTS:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            run = Run(name, options.output, model, options.only, options.quick, options.seed)
            statuses[name] = process.submit(run_part, run).result()
    for status, words in ((1, "Targets were missed in"), (2, "These parts did not finish")):
        if names := [name for name in statuses if statuses[name] == status]:
            print(f"{words}: {', '.join(names)}", file=sys.stderr)
    return max(statuses.values())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
