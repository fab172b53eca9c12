"""Compiled kernels. Importing this loads numba, so import kernels only once work is large.

A kernel compiles several times faster if its caller allocates every array and it calls no method
of one. A branch on `argument is None` is compiled only for the calls that take it.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

from motlang_backends.numerics.compile_thread import compile_aside
from motlang_backends.numerics.kernel_cache import KernelCache

try:
    from motlang_backends.numerics import lean_compiler
except (ImportError, AttributeError):
    # It builds on numba's insides. Should they move, kernels only compile more slowly.
    lean_compiler = None  # type: ignore[assignment]

# Reordering sums lets loops vectorise. The other fast-math flags assume there is no inf.
_REORDER = {"reassoc", "contract", "nsz"}
# Below this many steps, starting threads costs more than it saves.
_THREADED_WORK = 8_000_000


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, to IEEE arithmetic in the order that it is written."""
    # Left unsaid, numba would take the setting of whichever caller is compiled first.
    return Kernel(function, fastmath=False)


def loose_kernel(function: Callable[..., Any]) -> Any:
    """As `kernel`, but free to reorder and fuse: for results on which no bound or value rests.

    Each function keeps its own arithmetic, whichever kind calls it.
    """
    return Kernel(function, fastmath=_REORDER)


class Kernel:
    """A function that Python calls through a `dispatcher`, and other kernels as their helper.

    A call that has to compile may raise OutOfTime, before the function has begun.
    """

    def __init__(self, function: Callable[..., Any], fastmath: Any) -> None:
        functools.update_wrapper(self, function)
        options = {
            "nopython": True,
            "fastmath": fastmath,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
        }
        pipeline = {"pipeline_class": lean_compiler.LeanCompiler} if lean_compiler else {}
        self.dispatcher: Any = numba.jit(nogil=True, **pipeline, **options)(function)
        self.dispatcher.compile = functools.partial(compile_aside, self.dispatcher)
        self._numba_type_ = (
            lean_compiler.helper_type(function, options)
            if lean_compiler
            else numba.typeof(self.dispatcher)
        )
        # With nowhere to write, each process compiles for itself.
        with contextlib.suppress(RuntimeError, OSError):
            self.dispatcher._cache = KernelCache(function, " ".join(sorted(fastmath or ())))

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    def __reduce__(self) -> str:
        """Pickled by name, as a function is."""
        return self.dispatcher.__name__


def thread_count() -> int:
    """The usable cores, capped by NUMBA_NUM_THREADS and OMP_NUM_THREADS."""
    # OpenMP takes a list, with one number for each level of nesting.
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    cores = int(numba.config.NUMBA_NUM_THREADS)
    return max(1, min(cores, int(cap))) if cap.isdecimal() else cores


def in_threads(task: Callable[[int, int], Any], count: int, work: float) -> list[Any]:
    """Call `task(start, end)` on slices of range(count), on several threads if `work` is large.

    Plain threads, unlike numba's own, are safe when several solves run at once and after a fork.
    """
    threads = min(thread_count(), count) if work >= _THREADED_WORK else 1
    if threads <= 1:
        return [task(0, count)]
    cuts = [count * part // threads for part in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        calls = (functools.partial(task, *span) for span in zip(cuts[1:], cuts[2:]))
        others = [pool.submit(contextvars.copy_context().run, call) for call in calls]
        return [task(cuts[0], cuts[1]), *(other.result() for other in others)]
