"""Exact barycenters against POT's local search, and their growth on random clouds.

`data` may hold ellipses.csv and square_n10_k10.csv, with columns cloud, x, y and mass. If
MOTLANG_BARYCENTER_PEER is a command that solves the second file and prints its seconds last, that
time is compared too.
"""

import math
import os
import pickle
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import ot
from harness import Row, peak_gigabytes, require, timed

import motlang as mot

# (k, n, d), and a smaller size from which to measure growth.
RANDOM = [((50, 20, 2), (25, 20, 2)), ((3, 1000, 2), (3, 500, 2)), ((10, 30, 3), (10, 15, 3))]


def read_clouds(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    clouds = [table[table[:, 0] == label, 1:] for label in np.unique(table[:, 0])]
    return [cloud[:, :2] for cloud in clouds], [cloud[:, 2] / cloud[:, 2].sum() for cloud in clouds]


def generated_ellipses(count=10, side=60):
    """Pixels on two nested ellipses, for each of `count` images."""
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 3 * side)
    circle, points = np.column_stack([np.cos(angles), np.sin(angles)]), []
    for _ in range(count):
        outer = circle * rng.uniform(0.2, 0.35, 2)
        curves = np.vstack([outer, outer * rng.uniform(0.3, 0.6, 2)]) + rng.uniform(0.35, 0.65, 2)
        points.append(np.unique(np.floor(side * curves), axis=0) / side)
    return points, [ot.unif(len(cloud)) for cloud in points]


def random_clouds(k, n, d):
    rng = np.random.default_rng(0)
    laws = rng.random((k, n)) + 0.1
    return list(rng.random((k, n, d))), list(laws / laws.sum(axis=1, keepdims=True))


def objective(support, law, points, masses):
    costs = [ot.emd2(law, m, ot.dist(support, x), numItermax=10**8) for x, m in zip(points, masses)]
    return np.mean(costs)


def proven(clouds, repeats=1):
    """The seconds of an exact solve, and its value, which POT confirms."""
    seconds, result = timed(lambda: mot.models.barycenter(*clouds), repeats)
    solution = result.solution
    require(solution.status == "optimal", f"the solve ended {solution.status}")
    recomputed = objective(result.points, result.masses, *clouds)
    require(math.isclose(recomputed, solution.value, rel_tol=1e-8), "POT finds another value")
    return seconds, solution.value


def local_search(clouds, size, optimum, repeats=1):
    """POT's seconds with `size` points, and a note of how far off it ends."""
    start = np.random.default_rng(0).random((size, 2))
    seconds, support = timed(lambda: ot.lp.free_support_barycenter(*clouds, start), repeats)
    excess = objective(support, ot.unif(size), *clouds) / optimum - 1
    return seconds, f"POT {seconds:.2f} s, {excess:.2%} off"


def peak_memory(clouds):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clouds.pickle"
        path.write_bytes(pickle.dumps(clouds))
        inputs = f"pickle.load(open({str(path)!r}, 'rb'))"
        return peak_gigabytes(f"import pickle, motlang\nmotlang.models.barycenter(*{inputs})")


def ellipse_rows(name, clouds, *, targets):
    ours, optimum = proven(clouds)
    size = sum(map(len, clouds[0]))
    theirs, note = local_search(clouds, size, optimum)
    work, note = f"{name}, proven: POT with {size:,} points ÷ ours", f"{ours:.2f} s; {note}"
    yield Row(work, theirs / ours, "×", at_least=2 if targets else None, note=note)
    yield Row(f"{name}, proven: memory", peak_memory(clouds), "GB", at_most=1)
    ours, result = timed(lambda: mot.models.barycenter(*clouds, rtol=1e-3), 3)
    rough = result.solution
    require(rough.lower <= optimum * (1 + 1e-9), "the bound is above the optimum")
    require(rough.gap <= 1e-3 * rough.value, "the gap is open")
    theirs, note = local_search(clouds, 200, optimum, 3)
    note = f"{ours:.2f} s, {rough.value / optimum - 1:.2%} off; {note}"
    work = f"{name}, rtol=1e-3: POT with 200 points ÷ ours"
    yield Row(work, theirs / ours, "×", at_least=1 if targets else None, note=note)


def square_rows(path):
    ours, value = proven(read_clouds(path), 3)
    require(math.isclose(value, 0.225571579, abs_tol=1e-9), "the published value is another")
    yield Row(f"`{path.name}`, proven", ours, "s")
    if command := os.environ.get("MOTLANG_BARYCENTER_PEER"):
        done = subprocess.run(shlex.split(command), check=True, capture_output=True, text=True)
        theirs = float(done.stdout.split()[-1])
        yield Row(f"`{path.name}`: peer ÷ ours", theirs / ours, "×", 1, note=f"peer {theirs:.2f} s")


def growth_row(size, smaller):
    seconds, before = proven(random_clouds(*size))[0], proven(random_clouds(*smaller))[0]
    note = f"{seconds / before:.1f}× the time of k={smaller[0]}, n={smaller[1]}"
    return Row("Random clouds, k={}, n={}, d={}, proven".format(*size), seconds, "s", note=note)


def rows(data):
    for dimension in (2, 3):
        for rtol in (None, 1e-2):
            mot.models.barycenter(*random_clouds(6, 50, dimension), rtol=rtol)
    if data is not None:
        yield from ellipse_rows("`ellipses.csv`", read_clouds(data / "ellipses.csv"), targets=True)
        yield from square_rows(data / "square_n10_k10.csv")
    yield from ellipse_rows("Generated ellipses", generated_ellipses(), targets=False)
    for size, smaller in RANDOM:
        yield growth_row(size, smaller)
