"""Local worker processes, each of which may die alone.

ProcessPoolExecutor fails all its work when one process dies, and either forks a process whose
HiGHS threads do not survive that, or runs the user's script again in every worker.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from motlang.language.errors import MotlangError

_THREAD_SETTINGS = ("OMP", "OPENBLAS", "MKL", "NUMBA")
# The worker takes the caller's import path before it imports motlang, and leaves Ctrl-C to it.
# Replies use a private copy of standard output, so a cost that prints cannot garble them.
_WORKER = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
sys.path[:] = pickle.load(requests)
from motlang.parallel.parcels import solve_parcel
while requests.peek(1):
    pickle.dump(solve_parcel(pickle.load(requests)), replies)
    replies.flush()
"""


def run_locally(parcels: Sequence[bytes], workers: int) -> list[bytes | Exception]:
    """The reply to each parcel, or an error for one whose worker died."""
    pool = _Pool()
    with ThreadPoolExecutor(workers) as threads:
        try:
            return list(threads.map(pool.ask, parcels))
        finally:
            pool.close()


class _Pool:
    """One process for each thread that asks, started again after it dies."""

    def __init__(self) -> None:
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._closed = threading.Lock(), False

    def ask(self, parcel: bytes) -> bytes | Exception:
        thread = threading.get_ident()
        with self._lock:
            if self._closed:
                return MotlangError("the solve was cancelled")
            fresh = thread not in self._processes
            if fresh:
                self._processes[thread] = _start()
            process = self._processes[thread]
        assert process.stdin is not None and process.stdout is not None
        try:
            for message in [sys.path, parcel] if fresh else [parcel]:
                pickle.dump(message, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            with self._lock:
                self._processes.pop(thread, None)
            # Its pipe has closed; a moment more gives its own exit code and not that of a kill.
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(timeout=1)
            return MotlangError(
                f"the worker died on this problem, with exit code {_stop(process)}; "
                "if it ran out of memory, use fewer workers"
            )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                _stop(process)


def _start() -> subprocess.Popen[bytes]:
    single_threaded = {f"{library}_NUM_THREADS": "1" for library in _THREAD_SETTINGS}
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **single_threaded},
    )


def _stop(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()
    return process.wait()
