"""Compilation on a thread of its own, which a time limit or Ctrl-C can walk away from.

The thread goes on and fills the cache, so the work is not lost. It may outlive the solve, and so
it touches nothing that the program shares: the terminal and the collector are the waiter's.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import errors
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from motlang_backends.deadline import poll
from motlang_backends.interrupts import wait_for
from motlang_backends.terminal import passing_note

# The exit waits for a compilation, as LLVM may crash if it is unloaded at work. None is this long.
_EXIT_SECONDS = 120.0
_this_thread = threading.local()


def compile_aside(dispatcher: Any, signature: Any) -> Any:
    """Stands in for `dispatcher.compile`, and raises OutOfTime where `poll` does."""
    compile_here = functools.partial(type(dispatcher).compile, dispatcher, signature)
    if global_compiler_lock.is_locked():
        # This thread is compiling a caller, and another would wait for ever for its lock.
        return compile_here()

    def work() -> Any:
        _this_thread.is_aside = True
        return compile_here()

    _prepare_numba()
    name, noted = dispatcher.__name__.strip("_"), False
    with _uncollected(), contextlib.ExitStack() as notes:

        def attend() -> bool:
            nonlocal noted
            if not noted and (noted := signature in dispatcher.stats.cache_misses):
                notes.enter_context(passing_note(f"compiling {name}, for the first use only"))
            poll()
            return False

        return wait_for(work, attend, lambda: _EXIT_SECONDS)


@functools.cache
def _prepare_numba() -> None:
    """Make numba's late imports here: two threads that import one package may find it half done."""
    poll()
    with global_compiler_lock:
        cpu_target.typing_context.refresh()
        cpu_target.target_context.refresh()


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would walk the growing code over and over."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _unless_aside(catch: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(catch)
    def catch_elsewhere(*arguments: Any, **keywords: Any) -> Any:
        is_aside = getattr(_this_thread, "is_aside", False)
        return contextlib.nullcontext() if is_aside else catch(*arguments, **keywords)

    return catch_elsewhere


# To sort its own warnings, numba swaps the process's filters and records what any thread warns.
# That would swallow the warning of the very solve that walked away. Other threads keep numba's way.
with contextlib.suppress(AttributeError):
    _fixer: Any = errors.WarningsFixer
    _fixer.catch_warnings = _unless_aside(_fixer.catch_warnings)

# A fork waits for another thread's compilation, whose lock the child could never take.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
