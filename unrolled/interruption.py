"""Ctrl-C and SIGTERM as one exception, which says how to go on."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. `status` is the exit status that a shell gives for it."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class _Signalled(BaseException):
    """No `KeyboardInterrupt`, since Lightning turns that into `sys.exit(1)`."""


def set_handlers(handlers: Mapping[signal.Signals, Any]) -> dict[signal.Signals, Any]:
    """Set signal handlers and return those that they replace. Only the main thread can have any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number, handler in handlers.items() if handler is not None}


@contextmanager
def handled(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    """`set_handlers` for the length of a block."""
    before = set_handlers(handlers)
    try:
        yield
    finally:
        set_handlers(before)


@contextmanager
def interruptible(advice: Callable[[], str]) -> Iterator[None]:
    """Raise `Interrupted` with `advice()` at Ctrl-C or SIGTERM. A handler that the caller has set stays in charge."""

    def stop(number: int, _: object) -> None:
        raise _Signalled(number)

    usual = (signal.SIG_DFL, signal.default_int_handler)
    try:
        with handled({number: stop for number in STOPS if signal.getsignal(number) in usual}):
            yield
    except _Signalled as signalled:
        number = signalled.args[0]
        word = "interrupted" if number == signal.SIGINT else "interrupted by SIGTERM"
        raise Interrupted(f"{word}; {advice()}", 128 + number) from None
