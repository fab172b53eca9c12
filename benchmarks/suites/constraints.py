"""Side constraints."""

from itertools import pairwise

import cvxpy
import numpy as np
from harness import Row, baseline_seconds, require, timed
from suites.graphical import MAPS, proven

import motlang as mot


def midpoints(radius, n):
    return radius * ((2 * np.arange(n) + 1) / n - 1)


def moment_row(name):
    free_seconds, free = timed(lambda: proven(mot.models.euler_flow(51, 6, name)), 3)
    # Every step must be a fifth more energetic than it would choose to be.
    floors = [1.2 * free.coupling.expect((b - a) ** 2) for a, b in pairwise(free.variables)]

    def constrained():
        flow = mot.models.euler_flow(51, 6, name)
        steps = [(b - a) ** 2 for a, b in pairwise(flow.variables)]
        constraints = [mot.E(step) >= floor for step, floor in zip(steps, floors)]
        solution = proven(mot.minimize(flow.cost, constraints))
        require(all(solution.dual(each) > 0 for each in constraints), "a constraint is slack")

    seconds = timed(constrained, 3)[0]
    work = f"Euler {name} with five binding moments"
    return Row(work, seconds / free_seconds, "× unconstrained", None, 3, f"{seconds:.2f} s")


def by_hand(first, second):
    plan = cvxpy.Variable((len(first), len(second)), nonneg=True)
    moves = second - first[:, None]
    constraints = [
        cvxpy.sum(plan, axis=1) == 1 / len(first),
        cvxpy.sum(plan, axis=0) == 1 / len(second),
        cvxpy.sum(cvxpy.multiply(plan, moves), axis=1) == 0,
    ]
    objective = cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(plan, np.abs(moves) ** 2.3)))
    return cvxpy.Problem(objective, constraints).solve(cvxpy.HIGHS)


def martingale(grids, power):
    xs = [mot.Marginal(grid) for grid in grids]
    cost = sum(abs(b - a) ** power for a, b in pairwise(xs))
    return proven(mot.minimize(cost, [mot.martingale(xs)]))


def rows(data):
    yield from map(moment_row, MAPS)
    grids = midpoints(1, 200), midpoints(2, 400)
    by_hand(midpoints(1, 5), midpoints(2, 10))
    theirs, value = timed(lambda: by_hand(*grids))
    ours, solution = timed(lambda: martingale(grids, 2.3))
    require(abs(value - solution.value) < 1e-6, "the two optima differ")
    note = f"{ours:.2f} s against {theirs:.1f} s"
    yield Row("Martingale, 200 and 400 atoms", ours / theirs, "× cvxpy with HiGHS", None, 1, note)
    seconds = timed(lambda: martingale([midpoints(1 + t / 3, 50) for t in range(10)], 1))[0]
    share = seconds / baseline_seconds()
    yield Row("Martingale, ten dates of 50 atoms", share, "× baseline", None, 1, f"{seconds:.2f} s")
