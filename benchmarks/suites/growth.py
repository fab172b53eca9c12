"""Each structure at its usual size and at ten times it, under a limit of 30 seconds."""

import warnings

import networkx as nx
import numpy as np
from harness import Row, timed
from suites.graphical import random_tables

import motlang as mot


def marginals(k, n, *point):
    rng = np.random.default_rng(0)
    return [mot.Marginal(rng.random((n, *point)), rng.random(n) + 0.1) for _ in range(k)]


def reliability(edges):
    graph = nx.random_regular_graph(4, edges // 2, seed=0)
    chances = np.random.default_rng(0).uniform(0.99, 0.9999, edges)
    return mot.minimize(mot.connected(graph, dict(zip(graph.edges, map(mot.Bernoulli, chances)))))


def schedule(tasks):
    dag = nx.DiGraph(nx.grid_2d_graph(10, tasks // 10).edges)
    return mot.maximize(mot.longest_path(dag, dict(zip(dag, marginals(tasks, 5)))))


def ferromagnet(sites):
    spins = [mot.Bernoulli(p) for p in np.random.default_rng(0).random(sites)]
    return mot.minimize(mot.pairwise(lambda a, b: a != b, spins, nx.grid_2d_graph(20, sites // 20)))


def coulomb(n):
    electrons = [mot.Marginal(np.arange(n) / n) for _ in range(5)]
    return mot.minimize(mot.pairwise(lambda a, b: 1 / abs(a - b), electrons))


def defaults(k):
    return mot.maximize(sum(mot.Bernoulli(p) for p in np.linspace(0.01, 0.1, k)) >= k // 4)


def low_rank(k):
    factors = 1 + np.random.default_rng(0).uniform(-1, 1, (k, 2, 5)) / k
    return mot.minimize(mot.low_rank(factors, marginals(k, 5)))


# What grows, its usual size, and the problem of a given size.
FAMILIES = {
    "cycle of 6, atoms": (30, lambda n: random_tables(nx.cycle_graph(6), n)),
    "cycle of 5 atoms, variables": (50, lambda k: random_tables(nx.cycle_graph(k), 5)),
    "two clouds, points": (2000, lambda n: mot.minimize(mot.sqdist(*marginals(2, n, 2)))),
    "a line, points": (10**5, lambda n: mot.minimize(abs(np.subtract(*marginals(2, n))))),
    "barycenter of 5, points": (
        30,
        lambda n: mot.minimize(mot.barycenter_cost(marginals(5, n, 2))),
    ),
    "reliability, edges": (200, reliability),
    "schedule, tasks": (200, schedule),
    "ferromagnet, sites": (400, ferromagnet),
    "Coulomb N=5, sites": (100, coulomb),
    "count of defaults, loans": (100, defaults),
    "stop-loss, risks": (10, lambda k: mot.maximize(mot.maximum(sum(marginals(k, 50)) - k / 2, 0))),
    "rank 2, variables": (15, low_rank),
}


def rows(data):
    for label, (size, build) in FAMILIES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mot.ConvergenceWarning)
            usual, _ = timed(lambda b=build, n=size: b(n).solve(time_limit=30), 2)
            large, solution = timed(lambda b=build, n=size: b(10 * n).solve(time_limit=30))
        work = f"Growth: {label}, {10 * size:,} against {size:,}"
        yield Row(work, large / usual, "×", note=f"{large:.2f} s, {solution.status}")
