"""Compiled kernels. Importing this loads numba, so import kernels only once work is large."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

# Reordering sums lets loops vectorise. The other fast-math flags assume there is no inf.
_REORDER = {"reassoc", "contract", "nsz"}
# Below this many steps, starting threads costs more than it saves.
_THREADED_WORK = 8_000_000


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, cached on disk where there is a place to write."""
    options = {"nogil": True, "fastmath": _REORDER, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def thread_count() -> int:
    """The usable cores, capped by NUMBA_NUM_THREADS and OMP_NUM_THREADS."""
    cap = os.environ.get("OMP_NUM_THREADS", "")
    cores = int(numba.config.NUMBA_NUM_THREADS)
    return max(1, min(cores, int(cap))) if cap.isdigit() else cores


def in_threads(task: Callable[[int, int], Any], count: int, work: float) -> list[Any]:
    """Call `task(start, end)` on slices of range(count), on several threads if `work` is large.

    Plain threads, unlike numba's own, are safe when several solves run at once and after a fork.
    """
    threads = min(thread_count(), count) if work >= _THREADED_WORK else 1
    if threads <= 1:
        return [task(0, count)]
    cuts = [count * part // threads for part in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(task, *span) for span in zip(cuts[1:], cuts[2:])]
        return [task(cuts[0], cuts[1]), *(other.result() for other in others)]
