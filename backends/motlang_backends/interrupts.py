"""Time limits and Ctrl-C, in Python and inside native code."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
_POLL_SECONDS = 0.05


class Clock:
    """A deadline, and whether the user has asked to stop."""

    def __init__(self, seconds: float = float("inf")) -> None:
        self.began = time.perf_counter()
        self.deadline = self.began + seconds
        self.interrupted = False

    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def remaining(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    def expired(self) -> bool:
        return self.interrupted or time.perf_counter() >= self.deadline

    @contextmanager
    def deferring_interrupts(self, *, once: bool = False) -> Iterator[None]:
        """Turn Ctrl-C into `interrupted`, which loops poll; with `once`, a second one raises.

        An exception at an arbitrary point would leave imports half done and native code unwound.
        """
        previous = signal.getsignal(signal.SIGINT)
        ours = previous is signal.default_int_handler or getattr(previous, "clock", None) is self
        if not ours or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(*_: Any) -> None:
            if once and self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        vars(note)["clock"] = self
        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)

    def wait_for(self, call: Callable[[], T]) -> T | None:
        """Run native code that cannot poll on a thread; give it up, with None, on expiry."""
        outcome: Future[T] = Future()

        def work() -> None:
            try:
                outcome.set_result(call())
            except BaseException as error:
                outcome.set_exception(error)

        worker = threading.Thread(target=work, daemon=True)
        worker.start()
        while worker.is_alive():
            worker.join(_POLL_SECONDS)
            if worker.is_alive() and self.expired():
                return None
        return outcome.result()
