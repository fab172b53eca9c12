"""Osborne's balancing and minimum mean cycles, against closed forms and Karp's algorithm."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse

import motlang as mot
from motlang.models import balance, min_mean_cycle
from motlang_backends.matrices.cycles import CycleSearch

ORDERS = ["random", "greedy", "cyclic", "reshuffled"]


def imbalance(matrix):
    sizes = abs(matrix)
    return np.abs(sizes.sum(axis=0) - sizes.sum(axis=1)).sum() / sizes.sum()


def karp(weights):
    """The least cycle mean of a matrix in which inf is no edge; inf if there is no cycle."""
    n = len(weights)
    walks = np.zeros((n + 1, n))
    for length in range(n):
        walks[length + 1] = (walks[length][:, None] + weights).min(axis=0)
    ends = np.isfinite(walks[n])
    means = (walks[n, ends] - walks[:n, ends]) / (n - np.arange(n))[:, None]
    return means.max(axis=0).min(initial=np.inf)


def random_weights(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 40)
    weights = rng.integers(-3, 4, (n, n)) if seed % 2 else rng.normal(size=(n, n))
    weights = np.where(rng.random((n, n)) < rng.uniform(1.2, 4) / n, weights, np.inf)
    if seed % 3:
        np.fill_diagonal(weights, np.inf)
    weights[0, 1] = weights[1, 0] = 3
    return weights


def assert_cycle(found, weights, atol, rounding=1e-12):
    assert len(set(found.cycle)) == len(found.cycle)
    mean = weights[found.cycle, np.roll(found.cycle, -1)].mean()
    assert found.mean == pytest.approx(mean, abs=rounding)
    assert found.lower - rounding <= karp(weights) <= found.mean + rounding
    assert 0 <= found.mean - found.lower <= atol + rounding


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_balancing_recovers_a_hidden_symmetric_matrix(order, kind):
    rng = np.random.default_rng(0)
    upper = np.triu(rng.random((30, 30)) * (rng.random((30, 30)) < 0.3)) + np.eye(30, k=1)
    signed = (upper + upper.T) * rng.choice([-1, 1], (30, 30))
    hidden = np.exp(5 * rng.normal(size=30))
    given = kind(signed / hidden[:, None] * hidden)
    before = given.copy()
    result = balance(given, order=order, tol=1e-11)
    assert type(result.matrix) is type(given) and (given != before).sum() == 0
    dense = result.matrix if kind is np.array else result.matrix.toarray()
    assert dense == pytest.approx(signed, rel=1e-8)
    assert result.scaling / result.scaling[0] == pytest.approx(hidden / hidden[0], rel=1e-8)
    assert result.imbalance == pytest.approx(imbalance(dense), abs=1e-14)
    assert result.imbalance <= 1e-11


@pytest.mark.parametrize("order", ORDERS)
def test_a_cycle_balances_to_its_geometric_mean(order):
    entries = np.array([1e300, 1e-300, 1e200, 1e-250, 1e55])
    result = balance(np.roll(np.diag(entries), 1, axis=1), order=order)
    assert result.matrix.sum(axis=1) == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("order", ORDERS)
def test_separate_blocks_and_empty_rows(order):
    matrix = scipy.sparse.block_diag([[[0, 4], [1, 0]], [[0]], [[5]], [[1, 1], [9, 2]]], dtype=int)
    balanced = balance(matrix, order=order).matrix.toarray()
    assert balanced[[0, 1, 3, 4, 5], [1, 0, 3, 5, 4]] == pytest.approx([2, 2, 5, 3, 3])


def test_trivial_and_complex_matrices():
    for matrix in (np.zeros((3, 3)), np.diag([1, -2]), [[7]]):
        result = balance(matrix)
        assert (result.scaling == 1).all() and result.imbalance == 0
    assert balance(np.array([[0, 4j], [1, 0]])).matrix == pytest.approx(np.array([[0, 2j], [2, 0]]))


def test_the_seed_fixes_the_scaling():
    matrix = np.random.default_rng(0).random((9, 9)) ** 4
    first, again, other = (balance(matrix, seed=seed).scaling for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize("options", [{"tol": 1e-30}, {"time_limit": 0}])
def test_an_unmet_tolerance_warns(options):
    matrix = np.random.default_rng(0).random((20, 20)) ** 4
    with pytest.warns(mot.ConvergenceWarning, match="imbalance"):
        result = balance(matrix, **options)
    assert result.imbalance == pytest.approx(imbalance(result.matrix), abs=1e-14)


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (np.ones((2, 3)), {}, "square"),
        (scipy.sparse.eye_array(2, 3), {}, "square"),
        ([[1, 1], [0, 1]], {}, r"cannot be balanced: entry \(0, 1\)"),
        ([[1, np.nan], [1, 1]], {}, "NaN"),
        (scipy.sparse.csr_array([[1, np.inf], [1, 1]]), {}, "infinite"),
        (1e300 * np.eye(5, k=1) + 1e-300 * np.eye(5, k=-1), {}, "range of floats"),
        (np.eye(2), {"order": "best"}, "order must be one of"),
        (np.eye(2), {"tol": 0}, "positive"),
    ],
)
def test_bad_matrices(matrix, options, cause):
    with pytest.raises(mot.ModelError, match=cause):
        balance(matrix, **options)


@pytest.mark.parametrize("atol", [0.5, 1e-3, 0])
def test_cycles_agree_with_karp(atol):
    for seed in range(60):
        weights = random_weights(seed)
        assert_cycle(min_mean_cycle(weights, atol=atol), weights, atol)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1e300, 0), (1, 1e6)])
def test_units_of_the_weights_do_not_matter(scale, offset):
    for seed in range(5):
        weights = random_weights(seed) * scale + offset
        rounding = 1e-12 * scale + 1e-14 * offset
        assert_cycle(min_mean_cycle(weights), weights, 0.01 * scale, rounding)


def test_a_huge_weight_does_not_blur_the_others():
    weights = random_weights(4)
    found = min_mean_cycle(np.minimum(weights, 1e32), atol=1e-6)
    assert_cycle(found, weights, 1e-6)


def test_balancing_alone_finds_a_hidden_hamiltonian_cycle(monkeypatch):
    monkeypatch.delattr(CycleSearch, "_iterate_policies")
    rng = np.random.default_rng(0)
    weights, tour = rng.uniform(1, 2, (60, 60)), rng.permutation(60)
    weights[tour, np.roll(tour, -1)] = 0
    hiding = rng.uniform(0, 5, 60)
    weights += hiding[:, None] - hiding
    found = min_mean_cycle(weights, atol=0.01)
    assert_cycle(found, weights, 0.01)
    assert len(found.cycle) == 60


def test_graphs_with_labels_parallel_edges_and_loops():
    graph = nx.MultiDiGraph()
    edges = [("a", "b", 5), ("a", "b", -2), ("b", (1, 2), 0), ((1, 2), "a", -1), ("a", "c", -99)]
    graph.add_weighted_edges_from([*edges, ("c", "c", 0)], weight="cost")
    found = min_mean_cycle(graph, weight="cost")
    start = found.cycle.index("a")
    assert found.cycle[start:] + found.cycle[:start] == ["a", "b", (1, 2)] and found.mean == -1
    assert min_mean_cycle(graph).mean == min_mean_cycle(graph, weight=None).mean == 1
    graph.add_edge("c", "c", cost=-7)
    assert min_mean_cycle(graph, weight="cost").cycle == ["c"]


def test_a_stored_zero_is_an_edge():
    matrix = scipy.sparse.csr_array(([0.0, 0.0, 1.0], ([0, 1, 2], [1, 0, 2])))
    assert min_mean_cycle(matrix).mean == 0


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        (nx.path_graph(3, nx.DiGraph), {}, "no cycle"),
        (nx.DiGraph(), {}, "no cycle"),
        (scipy.sparse.csr_array((3, 3)), {}, "no cycle"),
        (nx.cycle_graph(3), {}, "directed"),
        (np.ones((2, 3)), {}, "square"),
        ([[-np.inf]], {}, "real number"),
        (nx.DiGraph([(0, 0, {"weight": np.nan})]), {}, "NaN"),
        (nx.DiGraph([(0, 0, {"weight": "a"})]), {}, "real numbers"),
        (np.eye(2), {"atol": -1}, "negative"),
    ],
)
def test_bad_graphs(graph, options, cause):
    with pytest.raises(mot.ModelError, match=cause):
        min_mean_cycle(graph, **options)


@pytest.mark.parametrize(("scale", "atol"), [(1.0, np.inf), (1e-300, 1e10)])
@pytest.mark.parametrize("back", [1.0, 3.0])
def test_any_tolerance_still_gives_a_cycle(scale, atol, back):
    weights = scale * np.array([[np.inf, 1.0], [back, np.inf]])
    found = mot.models.min_mean_cycle(weights, atol=atol)
    assert sorted(found.cycle) == [0, 1]
    assert found.mean / scale == pytest.approx((1 + back) / 2)
