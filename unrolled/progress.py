"""Progress within one long computation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def steps(total: int, label: str) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps."""
    yield lambda: None
