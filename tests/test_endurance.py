"""Threads, forks, damaged caches, time limits, absurd sizes and integers past float64."""

import ast
import contextlib
import itertools
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats

import motlang as mot
import motlang_backends
from motlang.files.tables import Dialect, Table
from motlang.structures.barycentric.clouds import Clouds
from motlang.structures.barycentric.halving import halving_plan
from motlang.structures.barycentric.oracle import BoxOracle
from motlang.structures.barycentric.pairs import PairsOracle
from motlang.structures.low_rank.factors import Factors
from motlang.structures.low_rank.oracle import LowRankOracle
from motlang.structures.shared import pacing
from motlang.structures.shared.listed import Listed
from motlang_backends.core.oracle import Request
from motlang_backends.layout import Layout
from motlang_backends.numerics.compiled import kernel, loose_kernel
from motlang_backends.numerics.pot import emd
from motlang_backends.quiet import quietly

BIG = 2**60 + 1


def python(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def after(polls):
    counter = itertools.count()
    return lambda: next(counter) >= polls


def test_no_source_file_swaps_the_warning_filters():
    unsafe = {"catch_warnings", "simplefilter", "filterwarnings", "seterr"}
    for package in (mot, motlang_backends):
        for path in Path(package.__file__).parent.rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            reads = (node for node in nodes if isinstance(node, ast.Attribute))
            used = {node.attr for node in reads if ast.unparse(node.value) in ("warnings", "np")}
            assert not used & unsafe, path


def test_solves_in_threads_leave_the_filters_alone():
    def solve(seed):
        return mot.models.transport([], [], np.random.default_rng(seed).random((240, 240))).value

    first = solve(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(solve, range(16)))[0] == first
    assert warnings.filters == before


def test_silence_belongs_to_one_thread_and_may_overlap():
    entered, released = threading.Event(), threading.Event()

    def other():
        with quietly():
            entered.set()
            released.wait(10)
            warnings.warn("unheard", stacklevel=1)

    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as pool:
        before = list(warnings.filters)
        with quietly():
            silent = pool.submit(other)
            entered.wait(10)
        with pytest.raises(UserWarning):
            warnings.warn("heard", stacklevel=1)
        released.set()
        silent.result()
        assert warnings.filters == before


def test_pot_proves_wild_transports_without_a_warning():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="error"):
        for _ in range(300):
            laws = [10 ** rng.uniform(-30, 0, rng.integers(1, 30)) for _ in range(2)]
            supply, demand = (law / law.sum() for law in laws)
            costs = 10 ** rng.uniform(-30, 0, (len(supply), len(demand)))
            plan, rows, columns = emd(supply, demand, costs, lambda: False)
            assert (costs - rows[:, None] - columns).min() > -1e-12
            assert (plan * costs).sum() == pytest.approx(rows @ supply + columns @ demand, abs=1e-9)


def kernel_module(folder):
    path = folder / "doubling.py"
    path.write_text("def double(x):\n    return 2 * x\n")
    namespace = {"__name__": __name__}
    exec(compile(path.read_text(), str(path), "exec"), namespace)
    return namespace["double"]


@pytest.fixture
def double(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return kernel_module(tmp_path)


def run_afresh(function, decorator=kernel):
    """Whether a new dispatcher found the function on disk."""
    compiled = decorator(function)
    assert compiled(1.5) == 3.0
    return bool(compiled.dispatcher.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[::-1],
        lambda data: data[:-200] + bytes(100) + data[-100:],
    ],
)
def test_a_damaged_cache_is_rebuilt(tmp_path, double, suffix, damage):
    assert not run_afresh(double)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not run_afresh(double)
    assert run_afresh(double)


def test_a_cache_that_cannot_be_written_is_bypassed(tmp_path, double):
    run_afresh(double)
    for file in list(tmp_path.rglob("*.nb?")):
        file.unlink()
        file.mkdir()
    assert not run_afresh(double)


def test_the_cache_tells_strict_code_from_loose(double):
    assert not run_afresh(double, loose_kernel)
    assert not run_afresh(double)


def test_a_kernel_stays_strict_under_a_loose_caller(double):
    @kernel
    def lost(a, b):
        return (a + b) - a - b

    @loose_kernel
    def caller(a, b):
        return lost(a, b)

    assert caller(1e20, 1.0) == lost(1e20, 1.0) == -1.0


FORKING = """
import multiprocessing, concurrent.futures, highspy, numpy as np
import motlang as mot

def solve(_):
    rng, highs = np.random.default_rng(0), highspy.Highs()
    highs.silent()
    # What HiGHS chooses by itself on eight cores. Only a MIP waits for the workers.
    highs.setOptionValue("threads", 4)
    x = [highs.addBinary(obj=cost) for cost in rng.random(25)]
    for row in rng.integers(1, 9, (8, 25)).tolist():
        highs.addConstr(sum(a * v for a, v in zip(row, x)) >= sum(row) / 2)
    highs.run()
    return mot.models.euler_flow(5, 4).solve().status

mot.Marginal([0]), mot.minimize
print(solve(0))
fork = multiprocessing.get_context("fork")
with fork.Pool(1) as pool:
    print(*pool.map_async(solve, [0]).get(30))
with concurrent.futures.ProcessPoolExecutor(1, fork) as pool:
    print(pool.submit(solve, 0).result(30))
print(solve(0))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_worker_solves_after_its_parent():
    assert python(FORKING) == ["optimal"] * 4


ABANDONING = """
import sys, time, types, highspy, numpy as np
from motlang_backends.interrupts import Clock

class SlowToGo:
    def __del__(self, sleep=time.sleep):
        sleep(0.7)

rng, highs, n = np.random.default_rng(0), highspy.Highs(), 700
highs.silent()
highs.setOptionValue("time_limit", 0.4)
highs.addVars(n, np.zeros(n), np.ones(n))
highs.changeColsCost(n, np.arange(n, dtype=np.int32), -rng.random(n))
highs.changeColsIntegrality(n, np.arange(n, dtype=np.int32), np.ones(n, np.uint8))
for _ in range(30):
    highs.addRow(0, n / 8, n, np.arange(n, dtype=np.int32), rng.random(n))
print(Clock(0.01).wait_for(highs.run))
sys.modules["slow"] = types.ModuleType("slow")
sys.modules["slow"].thing = SlowToGo()
"""


def test_highs_that_was_given_up_does_not_abort_the_exit():
    assert python(ABANDONING) == ["None"]


def random_clouds(n, dimension, p=2.0):
    rng, layout = np.random.default_rng(n), Layout((n,) * 3)
    laws = rng.dirichlet(np.ones(n), 3)
    return Clouds(layout, rng.random((3 * n, dimension)), np.ones(3) / 3, p), laws.ravel()


@pytest.mark.parametrize(("dimension", "p"), [(2, 2.0), (2, 1.0), (30, 2.0)])
def test_a_barycenter_start_may_be_stopped_at_any_poll(dimension, p, monkeypatch):
    monkeypatch.setattr(pacing, "_SLICE_STEPS", 3e4)
    clouds, masses = random_clouds(18, dimension, p)
    layout = clouds.layout
    every = layout.all_tuples()
    costs = clouds.solve(every)[1]
    for polls in (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144):
        oracle = BoxOracle(clouds, clouds) if dimension == 2 else PairsOracle(clouds, masses)
        request = Request(stop=after(polls))
        start = oracle.start(masses, request)
        if start is not None and start.weights is not None:
            assert np.abs(layout.loads(start.tuples, start.weights) - masses).sum() < 1e-12
        potentials = np.zeros(layout.total) if start is None else start.potentials
        least = (costs - layout.gather(potentials, every)).min()
        assert -np.inf < oracle.price(potentials, request).bound <= least + 1e-12


def test_a_large_barycenter_stops_with_a_fair_plan():
    rng = np.random.default_rng(0)
    images = [mot.Marginal.from_image(rng.random((128, 128)) + 0.1) for _ in range(3)]
    with pytest.warns(mot.ConvergenceWarning):
        solution = mot.minimize(mot.barycenter_cost(images)).solve(time_limit=0.3)
    # Independent points would cost about 1,800.
    assert 0 <= solution.lower <= solution.value < 10
    for image in images:
        assert np.abs(solution.coupling.marginal(image) - image.weights).sum() < 1e-9


def test_halving_matches_shuffled_copies_of_a_cloud():
    rng = np.random.default_rng(0)
    points = rng.random((64, 3))
    copies = np.vstack([rng.permutation(points) for _ in range(3)])
    clouds = Clouds(Layout((64,) * 3), copies, np.ones(3), 2.0)
    assert clouds.solve(halving_plan(clouds, np.full(192, 1 / 64)).tuples)[1].max() == 0


def test_a_stopped_low_rank_bound_is_true():
    rng, layout = np.random.default_rng(0), Layout((6,) * 4)
    for polls in range(25):
        factors = Factors(layout, rng.normal(size=2), rng.normal(size=(2, layout.total)))
        oracle = LowRankOracle(factors, Listed(layout, layout.no_tuples(), np.zeros(0)))
        potentials = rng.normal(size=layout.total)
        least = oracle.reduced_cost(potentials, layout.all_tuples()).min()
        assert -np.inf < oracle.price(potentials, Request(stop=after(polls))).bound <= least + 1e-12


def uneven(count, size):
    return [mot.Marginal(*law) for law in np.random.default_rng(0).random((count, 2, size))]


def small_barycenter():
    return mot.models.barycenter([[[0.0, 0.0]], [[1.0, 1.0]]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: mot.Marginal.from_distribution(stats.norm(), 10**11),
        lambda: mot.Marginal.from_distribution(stats.norm(), 10**400),
        lambda: mot.Marginal(range(10**11)),
        lambda: mot.Marginal(iter(range(10**11))),
        lambda: mot.Marginal([0, 1], range(10**11)),
        lambda: mot.Free(range(10**30, 0, -3)),
        lambda: mot.Marginal.from_samples([range(10**6)] * 10**5),
        lambda: mot.Marginal.from_image(np.broadcast_to(1.0, (10**6, 10**5))),
        lambda: mot.models.image_barycenter([np.broadcast_to(1.0, (10**6, 10**5))]),
        lambda: mot.models.balance(np.broadcast_to(1.0, (10**6, 10**6))),
        lambda: mot.models.balance(scipy.sparse.coo_array((10**11, 10**11))),
        lambda: mot.models.transport([], [], scipy.sparse.coo_array((10**11, 10**11))),
        lambda: mot.models.partial_transport([], [], np.broadcast_to(1.0, (10**5, 10**5)), 0.5),
        lambda: mot.models.barycenter(np.broadcast_to(1.0, (10**6, 10**5, 2))),
        lambda: mot.models.worst_case_return(np.broadcast_to(1.0, (10**9, 2))),
        lambda: mot.models.value_at_risk(uneven(1500, 200), 0.9),
        lambda: mot.models.expected_shortfall(uneven(1500, 200), 0.9),
        lambda: mot.kl(mot.law(*uneven(2, 10**5)), 1.0),
        lambda: mot.pairwise(np.multiply, uneven(5000, 1)),
        lambda: mot.Marginal.from_distributions([stats.norm()] * 10**5, 10**5),
        lambda: mot.models.euler_flow(10**11, 3),
        lambda: mot.models.euler_flow((10**6, 10**6), 3),
        lambda: mot.models.euler_flow(2, 10**7),
        lambda: mot.models.rasterize(small_barycenter(), (10**6, 10**6)),
        lambda: small_barycenter().solution.coupling.sample(10**11),
    ],
)
def test_an_absurd_size_is_refused_by_name(build):
    with pytest.raises(mot.IntractableError, match="would take .* entries.*MOTLANG_MEMORY_GB"):
        build()


@pytest.mark.parametrize("means", [[0, 5, 10], [0, 5], [[0], [5]], [[0]]])
def test_a_batch_of_distributions_is_refused(means):
    with pytest.raises(mot.ModelError, match="batch"):
        mot.Marginal.from_distribution(stats.norm(means), 3)


@pytest.mark.parametrize(
    "values",
    [
        [0, BIG],
        [0.5, -BIG],
        [[0.5, BIG]],
        [2**53 + 1],
        [10**32 + 1],
        [-1, 2**63 + 1],
        iter([0.5, BIG]),
        range(BIG, BIG + 2),
        [np.array([BIG]), np.array([0.5])],
        np.array([2**63 - 1]),
        np.array([2**64 - 1], np.uint64),
        [Fraction(BIG)],
        [Decimal(BIG)],
        pd.Series([BIG]),
        pd.Series([BIG], dtype="Int64"),
        pd.DataFrame({"a": [0.5], "b": [BIG]}),
    ],
)
def test_a_rounded_integer_is_named(values):
    with pytest.warns(mot.PrecisionWarning, match=r"of t: the integer -?\d+ .*offset") as caught:
        mot.Marginal(values, name="t")
    assert [each.filename for each in caught] == [__file__]


def test_tables_bounds_and_columns_warn_too(tmp_path):
    x = mot.Marginal([0, 1])
    with pytest.warns(mot.PrecisionWarning, match="table"):
        mot.table([np.inf, BIG], x)
    with pytest.warns(mot.PrecisionWarning, match=r"beside E"):
        _ = mot.E(x) <= BIG
    (tmp_path / "t.csv").write_text(f"t,w\n{BIG},{BIG}\n5,1\n")
    table = Table(tmp_path / "t.csv", ["t"], Dialect())
    with pytest.warns(mot.PrecisionWarning, match=str(BIG)):
        table.numbers("t")


def test_exact_round_and_relative_numbers_give_no_warning():
    with warnings.catch_warnings(action="error"):
        for values in ([2**53, 2**60, -(2**63)], [10**32, 3 * 10**23], [1e300, Fraction(BIG, 2)]):
            assert mot.Marginal(values).values.tolist() == list(map(float, values))
        assert mot.Marginal([0, 1], [BIG, BIG]).weights.tolist() == [0.5, 0.5]
        assert mot.Marginal.from_image([[BIG, BIG]]).size == 2
        assert mot.models.transport([BIG], [BIG], scipy.sparse.eye_array(1)).value == 1


@pytest.mark.parametrize("method", ["sinkhorn", "newton", "greenkhorn", "packing"])
def test_a_forbidden_row_is_not_scaled_when_time_runs_out_before_its_refutation(method):
    x, y = mot.Marginal([0, 1]), mot.Marginal([0, 1])
    problem = mot.minimize(mot.table([[np.inf, np.inf], [0.0, 1.0]], x, y))
    for seconds in 10.0 ** np.arange(-5, -1.5, 0.25):
        with warnings.catch_warnings(), contextlib.suppress(mot.InfeasibleError):
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", mot.ConvergenceWarning)
            solution = problem.solve(method, time_limit=seconds)
            assert (solution.status, solution.upper) == ("time_limit", np.inf)
