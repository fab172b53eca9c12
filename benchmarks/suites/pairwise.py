"""Pairwise costs past the treewidth limit: a ferromagnet, Coulomb plans and a spin glass."""

import networkx as nx
import numpy as np
from harness import Row, baseline_seconds, require, timed

import motlang as mot


def ferromagnet(side):
    """Seconds to build and prove it. Every edge attains its Fréchet bound at once."""
    grid, rng = nx.grid_2d_graph(side, side), np.random.default_rng(0)
    up = dict(zip(grid, rng.uniform(0.1, 0.9, len(grid))))

    def solve():
        spins = {site: mot.Marginal([-1, 1], [1 - up[site], up[site]]) for site in grid}
        return mot.minimize(mot.pairwise(lambda a, b: -a * b, spins, grid)).solve()

    seconds, solution = timed(solve)
    optimum = sum(2 * abs(up[a] - up[b]) - 1 for a, b in grid.edges)
    require(solution.status == "optimal", "the ferromagnet is not proven")
    require(abs(solution.value / optimum - 1) <= 1e-9, "the ferromagnet's value is wrong")
    return seconds


def repulsion(sites, count, **options):
    electrons = [mot.Marginal(sites) for _ in range(count)]
    return mot.minimize(mot.pairwise(lambda a, b: 1 / mot.dist(a, b), electrons)).solve(**options)


def coulomb(count, n, **options):
    """Seconds, the solution, and its relative excess over evenly spaced electrons."""
    seconds, solution = timed(lambda: repulsion((np.arange(n) + 0.5) / n, count, **options))
    optimum = sum((count - step) * count / step for step in range(1, count))
    require(solution.lower <= optimum * (1 + 1e-12), "the Coulomb bound is not valid")
    return seconds, solution, abs(solution.value / optimum - 1)


def planar_coulomb(count, n):
    seconds, solution = timed(lambda: repulsion(np.random.default_rng(0).random((n, 2)), count))
    require(solution.status == "optimal", "the planar Coulomb plan is not proven")
    return seconds


def spin_glass(count):
    rng = np.random.default_rng(0)
    spins = [mot.Marginal([-1, 1], rng.uniform(1, 3, 2)) for _ in range(count)]
    seconds, solution = timed(
        mot.minimize(mot.pairwise(lambda a, b: rng.normal() * a * b, spins)).solve
    )
    require(solution.status == "optimal", "the spin glass is not proven")
    return seconds


def rows(data):
    ferromagnet(16), coulomb(5, 10), spin_glass(30)
    baseline, unit = baseline_seconds(), "× baseline"
    seconds = ferromagnet(30)
    work = "Ferromagnet on a 30×30 grid, proven"
    yield Row(work, seconds / baseline, unit, at_most=1, note=f"{seconds:.2f} s")

    seconds, solution, error = coulomb(5, 30)
    require(solution.status == "optimal" and error <= 1e-9, "Coulomb N=5 is not proven")
    work = "Coulomb N=5, n=30, proven"
    yield Row(work, seconds / baseline, unit, at_most=1, note=f"{seconds:.2f} s")

    seconds, solution, error = coulomb(10, 100, time_limit=60)
    work = "Coulomb N=10, n=100, time_limit=60: distance from the closed form"
    yield Row(work, 100 * error, "%", at_most=0.1, note=f"{solution.status} in {seconds:.2f} s")

    yield Row("Coulomb N=7 on 50 points in the plane, proven", planar_coulomb(7, 50), "s")
    yield Row("Spin glass on all pairs of 36 spins, proven", spin_glass(36), "s")
