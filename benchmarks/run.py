"""One run of one part: its options, the Markdown that it prints, and the targets that it misses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")


class UsageError(Exception):
    """The command line asks for something that cannot be measured here."""


def percent(share: float, digits: int = 1) -> str:
    """Return a share in percent, without the sign."""
    return f"{100 * share:.{digits}f}"


def figure(value: float) -> str:
    """Return a time or a ratio with two significant digits, or as a whole number from 10 on."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def duration(seconds: float) -> str:
    """Return a time in µs, ms or s."""
    if seconds < 0.9995e-3:
        return f"{figure(1e6 * seconds)} µs"
    return f"{figure(1e3 * seconds)} ms" if seconds < 1 else f"{figure(seconds)} s"


@dataclass
class Run:
    """What a part's `measure` gets.

    Attributes:
        part: The part's name.
        output: The folder for its page, and for the files of the commands that it calls.
        model: A checkpoint, a training folder or an export folder; None for the shipped weights.
        only: The names of the rows to measure; all if it is empty.
        quick: Whether to measure only the first row, and on few instances.
        seed: Of the channels, in the parts that race against rivals.
        missed: The rows that have missed a target so far.
    """

    part: str
    output: Path
    model: str | None = None
    only: Sequence[str] = ()
    quick: bool = False
    seed: int = 0
    missed: list[str] = field(default_factory=list)
    _lines: list[str] = field(default_factory=list)

    @property
    def stem(self) -> Path:
        """Where this run's results go, less any suffix. A partial run does not replace those of a whole one."""
        words = [self.part, *self.only, *["quick"] * self.quick, *[f"seed{self.seed}"] * bool(self.seed)]
        return self.output / "-".join(words).replace("/", "_")[:120]

    def select(self, rows: Mapping[str, Item]) -> dict[str, Item]:
        """Return the rows to measure. A word of `only` picks a row by its name, or by any piece between slashes."""
        if not self.only:
            return dict(self.first_if_quick(rows.items()))
        words = {name: {name, *name.split("/")} for name in rows}
        if unknown := set(self.only).difference(*words.values()):
            raise UsageError(f"{self.part} has no row {min(unknown)!r}; choose from {', '.join(rows)}")
        return {name: row for name, row in rows.items() if words[name].intersection(self.only)}

    def first_if_quick(self, items: Iterable[Item]) -> list[Item]:
        """Return the items, or in a quick run only the first."""
        return list(items)[: 1 if self.quick else None]

    def count(self, instances: int) -> int:
        """Return how many instances to take where a whole run takes so many."""
        return min(instances, 4) if self.quick else instances

    def write(self, line: str) -> None:
        """Print a line and store the page so far, so that a run that is stopped keeps its results."""
        print(line, flush=True)
        self._lines.append(line)
        self.output.mkdir(parents=True, exist_ok=True)
        self.stem.with_suffix(".md").write_text("\n".join(self._lines) + "\n", encoding="utf-8")

    def paragraph(self, text: str) -> None:
        """Print a paragraph."""
        self.write(f"\n{text}")

    def table(self, caption: str, header: Sequence[str], rows: Iterable[Sequence[str]] = ()) -> None:
        """Print a paragraph and begin a table, to which `row` can add."""
        self.paragraph(caption)
        self.paragraph(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
        for cells in rows:
            self.row(*cells)

    def row(self, *cells: str) -> None:
        """Print a row of the current table."""
        self.write(f"| {' | '.join(cells)} |")

    def verdict(self, name: str, misses: Sequence[str]) -> str:
        """Record whether the row `name` has missed any targets, and return the words for that."""
        if not misses:
            return "met"
        self.missed.append(name)
        return f"MISSED {'; '.join(misses)}"


def below(figures: Mapping[str, tuple[float, float]]) -> list[str]:
    """Return a phrase for each pair of a figure and its floor in which the figure is lower, or NaN."""
    return [f"{name} {value:.4g} < {least:g}" for name, (value, least) in figures.items() if not value >= least]
