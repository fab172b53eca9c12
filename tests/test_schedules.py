"""Longest paths and maxima, against a list of all paths and the full LP."""

import itertools

import networkx as nx
import numpy as np
import pytest

import motlang as mot
from reference import assert_keeps_promises, full_lp, reduced_costs, tensor

PATHS = "longest-path"


def marginals(count, rng, sizes=(2, 3)):
    return [
        mot.Marginal(rng.integers(-2, 9, n), rng.uniform(0.1, 1, n))
        for n in rng.choice(sizes, count)
    ]


def random_project(seed):
    rng, dag = np.random.default_rng(seed), nx.MultiDiGraph()
    dag.add_edges_from(sorted(rng.choice(5, 2, replace=False).tolist()) for _ in range(6))
    edges, x = list(dag.edges(keys=True)), marginals(6, rng)
    paths = [
        [edges.index(edge) for edge in path]
        for first, last in itertools.product(dag, dag)
        if not dag.in_degree(first) and not dag.out_degree(last)
        for path in nx.all_simple_edge_paths(dag, first, last)
    ]
    costs = tensor(lambda *d: max(sum(d[e] for e in path) for path in paths), x)
    return mot.longest_path(dag, dict(zip(edges, x))), costs


def assert_solves(cost, costs):
    problem, rng = mot.maximize(cost), np.random.default_rng(0)
    solution = problem.solve(structure=PATHS)
    assert_keeps_promises(solution, costs, full_lp(costs, problem.variables, True))
    oracle = problem.oracle(structure=PATHS)
    for scale in (1.0, 5.0, 2.0**300):
        p = [scale * rng.normal(size=v.size) for v in problem.variables]
        p[0][0] = -np.inf
        reduced = reduced_costs(-costs, p)
        assert reduced[oracle.argmin(p)] == pytest.approx(reduced.min(), rel=1e-12)


@pytest.mark.parametrize("seed", range(15))
def test_duration_and_lateness_agree_with_the_full_lp(seed):
    duration, costs = random_project(seed)
    deadline = costs.mean()
    assert_solves(duration, costs)
    assert_solves(mot.maximum(duration - deadline, 0), np.maximum(costs - deadline, 0))


@pytest.mark.parametrize("seed", range(3))
def test_the_least_duration_is_hard_but_small_cases_solve(seed):
    duration, costs = random_project(seed)
    problem = mot.minimize(duration)
    assert_keeps_promises(problem.solve(), costs, full_lp(costs, problem.variables))
    with pytest.raises(mot.IntractableError, match="NP-hard"):
        problem.solve(structure=PATHS)


@pytest.mark.parametrize(
    "formula",
    [
        lambda most, least, a, b, c, d: most(a, b, c, d),
        lambda most, least, a, b, c, d: -least(a, b**2, 3, c - d),
        lambda most, least, a, b, c, d: most(a, -a, b + c, 2 * b - d) - a**2 + c,
        lambda most, least, a, b, c, d: most(most(a, b) + most(c, d) - 9, 0) / 3,
        lambda most, least, a, b, c, d: most(a - least(b, c), d),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_formulas_of_maxima_and_sums(formula, seed):
    x = marginals(4, np.random.default_rng(seed), sizes=(3, 4))
    assert_solves(
        formula(mot.maximum, mot.minimum, *x), tensor(lambda *v: formula(max, min, *v), x)
    )


def test_tasks_on_nodes_and_variables_on_parallel_edges():
    a, b, c, d = x = marginals(4, np.random.default_rng(0))
    dag = nx.DiGraph(["ac", "ad", "bd"])
    costs = tensor(lambda a, b, c, d: max(a + c, a + d, b + d), x)
    assert_solves(mot.longest_path(dag, dict(zip("abcd", x))), costs)
    dag.add_edges_from(["cz", "dz"])
    by_tail = {edge: x["abcd".index(edge[0])] for edge in dag.edges}
    assert_solves(mot.longest_path(dag, by_tail), costs)


@pytest.mark.parametrize("seed", range(4))
def test_a_variable_twice_on_one_path(seed):
    a, b, c = x = marginals(3, np.random.default_rng(seed), sizes=(4, 5))
    dag = nx.DiGraph([(0, 1), (1, 2), (2, 3), (0, 3)])
    duration = mot.longest_path(dag, {(0, 1): a, (1, 2): b, (2, 3): a % 3, (0, 3): 2 * c})
    costs = tensor(lambda a, b, c: max(a + b + a % 3, 2 * c), x)
    assert_solves(duration, costs)


def test_a_free_duration_with_a_budget():
    x = [*marginals(3, np.random.default_rng(2)), mot.Free([0, 4, 9])]
    cost = mot.maximum(x[0] + x[1], x[2] + x[3])
    costs, spent = tensor(lambda a, b, c, d: max(a + b, c + d), x), tensor(lambda *v: v[3], x)
    solution = mot.maximize(cost, [mot.E(x[3]) <= 3]).solve(structure=PATHS)
    assert_keeps_promises(solution, costs, full_lp(costs, x, True, upper=[(spent, 3)]))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e9)])
def test_the_greatest_maximum_of_many_is_the_mean_of_the_top_of_their_mixture(scale, offset):
    values = np.random.default_rng(0).normal(size=(40, 50))
    x = [mot.Marginal(scale * row + offset) for row in values]
    expected = scale * np.sort(values.ravel())[-50:].mean() + offset
    greatest = mot.maximize(mot.maximum(*x)).solve()
    assert (greatest.value, greatest.status) == (pytest.approx(expected, 1e-12, 0), "optimal")
    least = mot.minimize(mot.minimum(*(-each for each in x))).solve()
    assert least.value == pytest.approx(-expected, 1e-12, 0)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_maximum_and_the_greatest_minimum(seed):
    rng = np.random.default_rng(seed)
    a, b, c = x = [*marginals(2, rng, sizes=(4, 5)), (mot.Free, mot.Marginal)[seed % 2]([1, 3, 7])]
    costs = tensor(lambda a, b, c: 2 * max(a, b, 5 - b, c, 2), x)
    for sign, problem in [
        (1, mot.minimize(2 * mot.maximum(a, mot.maximum(b, 5 - b, c), 2))),
        (-1, mot.maximize(2 * mot.minimum(-a, -b, b - 5, -c, -2))),
    ]:
        solution = problem.solve(structure="maximum")
        assert_keeps_promises(solution, sign * costs, sign * full_lp(costs, x))
        p = [5 * rng.normal(size=v.size) for v in x]
        p[0][seed % 4] = -np.inf
        least = problem.oracle(structure="maximum").min(p)
        assert least == pytest.approx(reduced_costs(costs, p).min())


def test_the_least_maximum_of_many_is_comonotone():
    values = np.random.default_rng(0).normal(size=(60, 20))
    solution = mot.minimize(mot.maximum(map(mot.Marginal, values))).solve()
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(np.sort(values).max(axis=0).mean())


def test_a_large_project_as_a_graph_and_as_a_recurrence():
    rng = np.random.default_rng(0)
    dag = nx.DiGraph((u, u + step) for u in range(70) for step in (1, 2, 5))
    durations = dict(zip(dag.edges, marginals(210, rng, sizes=(5,))))
    finish = {0: 0}
    for node in sorted(dag)[1:]:
        finish[node] = mot.maximum(finish[u] + durations[u, node] for u in dag.pred[node])
    first = mot.maximize(mot.longest_path(dag, durations)).solve()
    second = mot.maximize(mot.maximum(finish[node] for node in range(70, 75))).solve()
    assert first.status == second.status == "optimal"
    assert first.value == pytest.approx(second.value, rel=1e-12)
    assert len(first.coupling.weights) <= 4 * 210 + 1
    assert first.check().ok


def test_bad_input_names_the_edge_or_node():
    dag, x = nx.DiGraph(["ab", "bc"]), mot.Marginal([1, 2])
    durations = dict.fromkeys(dag.edges, x)
    cyclic = nx.DiGraph(["ab", "bc", "cb"])
    for graph, given, message in [
        (cyclic, dict.fromkeys(cyclic.edges, x), "'b' → 'c' → 'b' is a cycle"),
        (nx.DiGraph(["aa"]), {("a", "a"): x}, "'a' → 'a' is a cycle"),
        (nx.Graph(dag), durations, "directed"),
        (dag, {("a", "b"): x}, r"no entry for edge \('b', 'c'\)"),
        (dag, {("a", "b"): x, ("c", "b"): x}, r"\('c', 'b'\), which is not an edge"),
        (dag, durations | {("a", "b"): mot.Marginal([[0, 1]])}, r"edge \('a', 'b'\).*point"),
        (dag, {"a": x, "b": x}, "no entry for node 'c'"),
        (dag, {"a": x, "z": x}, "'z', which is not a node"),
        (dag, durations | {"a": x}, "not both"),
    ]:
        with pytest.raises(mot.ModelError, match=message):
            mot.longest_path(graph, given)
