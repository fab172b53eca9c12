"""Network reliability in both directions, and the greatest expected duration of a project."""

import highspy
import networkx as nx
import numpy as np
import rustworkx
from harness import Row, baseline_seconds, require, timed
from scipy.sparse.csgraph import minimum_spanning_tree

import motlang as mot


def plain_packing(size, case, capacity=0.01):
    """The yardstick: cuts or trees of a complete graph, packed by smoothed column generation."""
    tails, heads = np.triu_indices(size, 1)
    count, rng = len(tails), np.random.default_rng(0)

    def lightest(prices):
        matrix = np.zeros((size, size))
        # SciPy and rustworkx read a zero as a missing edge.
        matrix[tails, heads] = prices + (1.0 if case == "best" else 1e-300)
        if case == "best":
            return np.flatnonzero(minimum_spanning_tree(matrix).toarray()[tails, heads])
        graph = rustworkx.PyGraph.from_adjacency_matrix(matrix + matrix.T)
        side = np.isin(np.arange(size), rustworkx.stoer_wagner_min_cut(graph, float)[1])
        return np.flatnonzero(side[tails] != side[heads])

    master = highspy.Highs()
    for option in [("output_flag", False), ("presolve", "off"), ("simplex_strategy", 4)]:
        master.setOptionValue(*option)
    for _ in range(count):
        master.addRow(-np.inf, 1.0, 0, [], [])
    prices, total = np.zeros(count), 0.0
    centre = np.full(count, 1 / len(lightest(np.ones(count))))
    while capacity * (centre.sum() - total) > 1e-9:
        for share in (0.9, 0.9, 0.9, 0.9, 0.8, 0.5, 0.5, 0.0):
            point = share * centre + (1 - share) * prices
            edges = lightest(point + 1e-13 * rng.random(count))
            if point.sum() < centre.sum() * point[edges].sum():
                centre = point / point[edges].sum()
            if prices[edges].sum() < 1 - 1e-10:
                master.addCol(-1.0, 0.0, np.inf, len(edges), edges, np.ones(len(edges)))
        master.run()
        prices = np.maximum(-np.array(master.getSolution().row_dual), 0.0)
        total = -master.getObjectiveValue()
    return capacity * total


def proven(build, repeats=1):
    """Seconds to build and solve, and the value, which the independent check must accept."""
    seconds, solution = timed(build, repeats)
    require(solution.status == "optimal" and solution.gap <= 1e-9 * abs(solution.value), "unproven")
    require(solution.check().ok, "the solution fails its check")
    return seconds, solution.value


def reliability(graph, chance, case, repeats=1):
    return proven(lambda: getattr(mot.models.reliability(graph, chance), case), repeats)


def complete(size, case):
    """Seconds for motlang and for the yardstick."""
    worst = case == "worst"
    ours, value = reliability(nx.complete_graph(size), 0.99 if worst else 0.01, case, repeats=3)
    theirs, packed = timed(lambda: plain_packing(size, case), repeats=3 if worst else 1)
    require(abs((1 - value if worst else value) - 0.005 * size) <= 1e-9, "the value is wrong")
    require(abs(packed - 0.005 * size) <= 2e-9, "the yardstick's value is wrong")
    return ours, theirs


def sparse(nodes, edges, case):
    """A ring with random chords, and probabilities that keep the answer away from 0 and 1."""
    rng, graph = np.random.default_rng(0), nx.cycle_graph(nodes)
    while graph.number_of_edges() < edges:
        graph.add_edge(*rng.choice(nodes, 2, replace=False).tolist())
    low, high = (0.995, 0.9999) if case == "worst" else (0.05, 0.4)
    seconds, value = reliability(graph, dict(zip(graph.edges, rng.uniform(low, high, edges))), case)
    require(0.01 < value < 0.99, "the instance is trivial")
    return seconds


def project(events, tasks):
    rng, dag = np.random.default_rng(0), nx.DiGraph()
    while dag.number_of_edges() < tasks:
        start = int(rng.integers(events - 1))
        dag.add_edge(start, min(start + int(rng.integers(1, 13)), events - 1))
    days, weights = rng.uniform(1, 10, (tasks, 5)), rng.uniform(0.2, 1, (tasks, 5))

    def solve():
        durations = dict(zip(dag.edges, map(mot.Marginal, days, weights)))
        return mot.maximize(mot.longest_path(dag, durations)).solve()

    return proven(solve)[0]


def rows(data):
    for case, limit in [("worst", 5), ("best", 1)]:
        complete(8, case)
        ours, theirs = complete(29, case)
        note = f"{ours:.3g} s against {theirs:.3g} s"
        work = f"Reliability of K29, {case} case"
        yield Row(work, ours / theirs, "× plain packing", at_most=limit, note=note)
    for case in ("worst", "best"):
        seconds = sparse(300, 1000, case)
        work, note = f"Reliability of 1,000 uneven edges, {case} case", f"{seconds:.3g} s"
        yield Row(work, seconds / baseline_seconds(), "× baseline", at_most=3, note=note)
    project(15, 30)
    seconds = project(150, 500)
    work, note = "Greatest expected duration, 500 tasks of 5 atoms", f"{seconds:.3g} s"
    yield Row(work, seconds / baseline_seconds(), "× baseline", at_most=1, note=note)
