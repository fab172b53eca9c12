"""The baseline: column generation for Euler flows as a textbook gives it.

It starts from the identity plan, solves the master by HiGHS's primal simplex method, and each
round adds the best path from every starting point.
"""

import highspy
import numpy as np

# HiGHS's tolerances are absolute, and the costs of single steps are small.
COST_SCALE = 1e3


def destinations(n, name):
    j = np.arange(n)
    if name == "shift":
        return np.roll(j, -(n // 2))
    return np.where(2 * j < n, 2 * j, 2 * (n - j) - 1) if name == "fold" else j[::-1]


def best_paths(step, closing, potentials):
    """The path of least reduced cost from each starting point, and that cost."""
    k, n = potentials.shape
    value = step - potentials[0][:, None] - potentials[1]
    previous = []
    for t in range(2, k):
        through = value[:, :, None] + step
        previous.append(through.argmin(axis=1))
        value = through.min(axis=1) - potentials[t]
    value = value + closing
    paths = np.empty((n, k), int)
    paths[:, 0], paths[:, -1] = np.arange(n), value.argmin(axis=1)
    for t in range(k - 2, 0, -1):
        paths[:, t] = previous[t - 1][paths[:, 0], paths[:, t + 1]]
    return paths, value.min(axis=1)


def solve(n, k, name):
    grid = np.arange(n) / n
    step = np.subtract.outer(grid, grid) ** 2
    closing = step[destinations(n, name)]
    master = highspy.Highs()
    master.setOptionValue("output_flag", False)
    master.setOptionValue("presolve", "off")
    master.setOptionValue("simplex_strategy", 4)
    master.addRows(n * k, np.ones(n * k), np.ones(n * k), 0, [], [], [])
    paths = np.repeat(np.arange(n), k).reshape(n, k)
    while len(paths):
        for path in paths:
            cost = step[path[:-1], path[1:]].sum() + closing[path[0], path[-1]]
            rows = (path + n * np.arange(k)).astype(np.int32)
            master.addCol(COST_SCALE * cost, 0, np.inf, k, rows, np.ones(k))
        master.run()
        potentials = np.reshape(master.getSolution().row_dual, (k, n)) / COST_SCALE
        paths, reduced = best_paths(step, closing, potentials)
        paths = paths[reduced < -1e-9]
    return master.getObjectiveValue() / COST_SCALE / n
