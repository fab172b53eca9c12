"""Time limits and Ctrl-C, in Python and inside native code, whose threads a fork or exit cuts."""

from __future__ import annotations

import atexit
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
# Too short for a person to notice, and too long to take the GIL from the thread at work.
_POLL_SECONDS = 0.05
# A call that was given the clock's own limit ends soon after it, or else not for a long time.
_EXIT_SECONDS = 10.0
# SciPy has a copy of its own.
_HIGHS_MODULES = ("highspy._core", "scipy.optimize._highspy._core")


class Clock:
    """A deadline, and whether the user has asked to stop."""

    def __init__(self, seconds: float = float("inf")) -> None:
        self.began = time.perf_counter()
        self.deadline = self.began + seconds
        self.interrupted = False
        #: Seconds that verifying the answer will take. Work ends that much sooner, or at half time.
        self.reserve = 0.0

    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def remaining(self) -> float:
        reserve = min(self.reserve, (self.deadline - self.began) / 2)
        return max(self.deadline - reserve - time.perf_counter(), 0.0)

    def expired(self) -> bool:
        return self.interrupted or (self.deadline < math.inf and not self.remaining())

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
        """Run native code that has this clock's limit, but may pass it; None on expiry."""
        return wait_for(call, self.expired, lambda: 0.0 if self.interrupted else _EXIT_SECONDS)


def wait_for(
    call: Callable[[], T], stop: Callable[[], bool], patience: Callable[[], float] = lambda: 0.0
) -> T | None:
    """Run native code that cannot poll on a thread; give it up, with None, once `stop` says so.

    HiGHS aborts the process if it returns while Python shuts down, so the exit waits `patience`
    seconds for a call that was given up. To raise from `stop` is to give it up too.
    """
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    try:
        worker.start()
    except RuntimeError:
        # No thread can be had while Python shuts down, nor past the system's limit.
        return call()
    try:
        while not wait([outcome], _POLL_SECONDS).done:
            if stop():
                return None
    finally:
        if not outcome.done():
            atexit.register(worker.join, patience())
    worker.join()
    return outcome.result()


def _dismiss_highs_workers() -> None:
    """End this thread's HiGHS workers. A forked child would lack them, and wait for ever."""
    for module in _HIGHS_MODULES:
        solver: Any = getattr(sys.modules.get(module), "_Highs", None)
        if hasattr(solver, "resetGlobalScheduler"):
            solver.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_dismiss_highs_workers)
