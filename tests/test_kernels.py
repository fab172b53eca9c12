"""The lean compiler means what Python means, and says when it is at work."""

import gc
import io
import itertools
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from numba.core import typeinfer

from motlang.solving.progress import Tracker
from motlang_backends import deadline
from motlang_backends.interrupts import Clock
from motlang_backends.numerics import compile_thread
from motlang_backends.numerics.compiled import Kernel, in_threads
from motlang_backends.numerics.lean_lowering import LeanLowering


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def strict(function):
    return Kernel(function, fastmath=False)


def is_lean(compiled):
    """Whether the lean pipeline made every version, and numba's own none."""
    versions = compiled.dispatcher.overloads.values()
    return all(LeanLowering.name() in str(each.metadata["pipeline_times"]) for each in versions)


def test_ranges_count_as_in_python():
    def digest(start, stop, step):
        total = last = 0
        for last in range(start, stop):
            total = 3 * total + last
        for i in range(start, stop, step):
            for j in range(i):
                total += j
        for i in range(np.uint64(abs(start)), np.uint64(abs(stop))):
            total -= np.int64(i)
        return total, last

    compiled = strict(digest)
    for span in itertools.product(range(-3, 5), range(-3, 5), (-2, -1, 1, 3)):
        assert compiled(*span) == digest(*span)
    with pytest.raises(ValueError, match="must not be zero"):
        compiled(0, 1, 0)
    assert is_lean(compiled)


@pytest.mark.parametrize("dtype", [np.float64, np.int32, np.bool_])
def test_brackets_reach_what_numpy_reaches(dtype):
    def shuffle(cube, places):
        for t in range(len(places)):
            i, j, k = places[t, 0], places[t, 1], places[t, 2]
            cube[i, j, k], cube[-1][0, np.uint64(1)] = cube[-1][0, np.uint64(1)], cube[i, j][k]

    compiled, rng = strict(shuffle), np.random.default_rng(0)
    places = rng.integers([-2, -3, -5], [2, 3, 5], (200, 3)).astype(np.int8)
    for order in "CF" if dtype is np.float64 else "C":
        ours = (rng.permutation(30).reshape(2, 3, 5) % 7).astype(dtype, order=order)
        theirs = ours.copy()
        compiled(ours, places)
        shuffle(theirs, places)
        assert np.array_equal(ours, theirs)
    assert is_lean(compiled)


def test_extremes_and_squares_keep_nan_and_signs():
    def extremes(a, b):
        return min(a, b), max(a, b), max(a, 1), a**2

    compiled = strict(extremes)
    for pair in itertools.product([np.nan, -np.inf, -0.0, 0.0, 0.1, 3.0], repeat=2):
        assert repr(compiled(*pair)) == repr(tuple(map(float, extremes(*pair))))
    assert is_lean(compiled)


def test_arrays_that_pass_through_helpers_are_neither_freed_nor_leaked():
    @strict
    def tail(values):
        return values[1:]

    @strict
    def head(values):
        return values[0]

    @strict
    def both(values):
        return tail(values), head(tail(values))

    values = np.arange(3.0)
    both(values)
    gc.collect()
    references = sys.getrefcount(values)
    for _ in range(10):
        assert (both(values)[1], head(values)) == (1, 0)
    assert sys.getrefcount(values) == references
    rest, _ = both(values)
    assert sys.getrefcount(values) > references
    assert rest.tolist() == [1, 2]
    assert is_lean(both)


def test_what_the_lean_pipeline_lacks_goes_to_numba():
    @strict
    def doubled(x):
        def twice(y):
            return 2 * y

        return twice(x)

    assert doubled(2) == 4
    assert not is_lean(doubled)
    assert gc.isenabled()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def negate(x):
    return -x


@pytest.fixture
def slow_inference(monkeypatch):
    """Holds a compilation where numba would swap the warning filters, until the event is set."""
    released, infer = threading.Event(), typeinfer.ArgConstraint.__call__

    def held(*arguments):
        released.wait(10)
        return infer(*arguments)

    monkeypatch.setattr(typeinfer.ArgConstraint, "__call__", held)
    yield released
    released.set()


def test_a_time_limit_walks_away_from_a_compilation_which_is_kept(slow_inference, monkeypatch):
    compile_thread._prepare_numba()
    monkeypatch.setattr(deadline, "_OVERTIME_SECONDS", 0.0)
    compiled, filters = strict(negate), warnings.filters
    with deadline.watching(Clock(0.3)), pytest.raises(deadline.OutOfTime):
        compiled(1)
    assert not compiled.dispatcher.overloads
    assert warnings.filters is filters and gc.isenabled()
    slow_inference.set()
    assert compiled(1) == -1
    assert compiled.dispatcher.stats.cache_misses.total() == 1


LEAVING = """
import multiprocessing, time, numpy as np
from motlang.structures.graphical.kernels import reduce_rows
from motlang_backends import deadline, interrupts
from motlang_backends.numerics import compile_thread

def work():
    reduce_rows(np.zeros((1, 1, 2)), np.zeros((1, 2)), np.empty((1, 1), kind), True, 0, 1)

def leave():
    try:
        with deadline.watching(interrupts.Clock(-10)):
            work()
    except deadline.OutOfTime:
        print("left", flush=True)

compile_thread._prepare_numba()
interrupts._POLL_SECONDS, kind = 0.01, np.float64
leave()
child = multiprocessing.get_context("fork").Process(target=work)
child.start()
child.join(30)
print(child.exitcode)
kind = np.float32
leave()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_compilation_that_was_left_survives_a_fork_and_the_exit(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", LEAVING], env=env, text=True)
    assert printed.split() == ["left", "0", "left"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_a_terminal_is_told_of_compilation_only(slow_inference, monkeypatch):
    monkeypatch.setattr(Terminal, "flush", lambda _: slow_inference.set())
    monkeypatch.setattr("sys.stderr", Terminal())
    strict(negate)(1)
    _, note, blank, rest = sys.stderr.getvalue().split("\r")
    assert note.startswith("motlang: compiling negate")
    assert (blank, rest) == (" " * len(note), "")
    monkeypatch.setattr("sys.stderr", Terminal())
    assert strict(negate)(1) == -1
    assert not sys.stderr.getvalue()


@pytest.mark.parametrize(("stream", "progress"), [(io.StringIO, True), (Terminal, False)])
def test_nothing_is_printed_elsewhere_or_unasked(monkeypatch, stream, progress):
    monkeypatch.setattr("motlang_backends.interrupts._POLL_SECONDS", 1e-3)
    monkeypatch.setattr("sys.stderr", stream())
    tracker, compiled = Tracker(1, 0.0, 1, Clock(), progress), strict(negate)
    # Only the last slice compiles, and it runs on another thread if there is one.
    assert in_threads(lambda start, end: end == 2 and compiled(1), 2, np.inf)[-1] == -1
    tracker.close()
    assert not sys.stderr.getvalue()


def test_kernels_outlive_a_change_inside_numba(tmp_path):
    program = """
import sys
sys.modules["motlang_backends.numerics.lean_lowering"] = None
from motlang.structures.graphical.kernels import np, reduce_rows
out = np.empty((1, 1))
reduce_rows(np.zeros((1, 1, 2)), np.zeros((1, 2)), out, True, 0, 1)
print(np.exp(-out.item()))
"""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=env)
    assert float(printed) == pytest.approx(2)
