"""Compiled iterative Bregman projections on a fixed support, with a truncated kernel.

Support point y sends its mass to atom a of each cloud in proportion to
exp((f_a − ‖x_a − y‖^p) / temperature), and its own mass is the weighted geometric mean, over the
clouds, of the sums of these numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from motlang.oracles.barycentric.weber import raised
from motlang_backends.compiled import kernel
from motlang_backends.layout import Array

# In temperatures: how far a potential may move in one sweep, and before the links are remade.
_STEP, TRUST = 1.0, 5.0


class Links(NamedTuple):
    """Row y·k + i has `atoms` and `entries` from `starts[row]`; `heights` (m,) are log factors."""

    starts: Array
    atoms: Array
    entries: Array
    heights: Array


@kernel
def _distances(columns: Array, point: Array, p: float, out: Array) -> None:
    """‖column − point‖^p (n,) for the points that are the `columns` (d, n)."""
    for j in range(len(out)):
        out[j] = 0.0
    for a in range(len(point)):
        row, coordinate = columns[a], point[a]
        for j in range(len(out)):
            out[j] += (row[j] - coordinate) ** 2
    if p == 1:
        for j in range(len(out)):
            out[j] = np.sqrt(out[j])
    elif p != 2:
        for j in range(len(out)):
            out[j] = raised(out[j], p)


@kernel
def envelope(points: Array, f: Array, columns: Array, p: float) -> Array:
    """min_a (‖points_a − column‖^p − f_a) (n,) for each of the `columns` (d, n)."""
    lows, distances = np.full(columns.shape[1], np.inf), np.empty(columns.shape[1])
    for a in range(len(f)):
        _distances(columns, points[a], p, distances)
        for j in range(len(lows)):
            value = distances[j] - f[a]
            lows[j] = value if value < lows[j] else lows[j]
    return lows


@kernel
def near_entries(
    support: Array, columns: Array, f: Array, lows: Array, offsets: Array, p: float, cutoff: float
) -> tuple[Array, Array, Array]:
    """Row starts, atoms, and how far each lies above `lows` (m, k), where that is within cutoff."""
    m, k = lows.shape
    starts, distances, count = np.zeros(m * k + 1, np.uint64), np.empty(len(f)), 0
    atoms, excess = np.empty(m * len(f), np.uint32), np.empty(m * len(f))
    for y in range(m):
        _distances(columns, support[y], p, distances)
        for i in range(k):
            row, own = distances[offsets[i] : offsets[i + 1]], f[offsets[i] : offsets[i + 1]]
            limit = lows[y, i] + cutoff
            for j in range(len(row)):
                if row[j] - own[j] <= limit:
                    atoms[count], excess[count] = offsets[i] + j, row[j] - own[j] - lows[y, i]
                    count += 1
            starts[y * k + i + 1] = count
    return starts, atoms[:count], excess[:count]


@kernel
def project(links: Links, masses: Array, weights: Array, sweeps: int) -> tuple[Array, Array, float]:
    """Fit the marginals, with Nesterov's momentum.

    Returns the atoms' log scalings (total,), the support's law (m,), and the mean chance that two
    draws from one row agree.
    """
    starts, atoms, entries, heights = links
    m, k, total = len(heights), len(weights), len(masses)
    logs, ahead, scalings, loads = np.zeros(total), np.zeros(total), np.ones(total), np.ones(total)
    law, sums = np.empty(m), np.empty(m * k)
    for sweep in range(sweeps):
        for y in range(m):
            law[y] = heights[y]
            for row in range(y * k, y * k + k):
                reach = 0.0
                for place in range(starts[row], starts[row + 1]):
                    reach += entries[place] * scalings[atoms[place]]
                sums[row] = reach
                law[y] += weights[row - y * k] * np.log(reach)
        top, mass = law.max(), 0.0
        for y in range(m):
            law[y] = np.exp(law[y] - top)
            mass += law[y]
        for y in range(m):
            law[y] /= mass
        if sweep == sweeps - 1:
            break
        loads[:] = 1e-300
        for row in range(m * k):
            share = law[row // k] / sums[row]
            for place in range(starts[row], starts[row + 1]):
                loads[atoms[place]] += share * entries[place]
        for atom in range(total):
            step = min(max(np.log(masses[atom] / (loads[atom] * scalings[atom])), -_STEP), _STEP)
            reached = min(max(ahead[atom] + step, -TRUST), TRUST)
            ahead[atom] = reached + (reached - logs[atom]) * sweep / (sweep + 3)
            logs[atom], scalings[atom] = reached, np.exp(ahead[atom])
    agreement = 0.0
    for row in range(m * k):
        for place in range(starts[row], starts[row + 1]):
            agreement += law[row // k] * (entries[place] * scalings[atoms[place]] / sums[row]) ** 2
    return ahead, law, agreement / k


@kernel
def draw(links: Links, scalings: Array, sources: Array, uniforms: Array) -> Array:
    """Flat atoms (count, k) for the support points `sources` (count,), from `uniforms`."""
    starts, atoms, entries, _ = links
    count, k = uniforms.shape
    tuples = np.empty((count, k), np.int32)
    for number in range(count):
        for i in range(k):
            row, rest = sources[number] * k + i, 0.0
            for place in range(starts[row], starts[row + 1]):
                rest += entries[place] * scalings[atoms[place]]
            rest *= uniforms[number, i]
            for place in range(starts[row], starts[row + 1]):
                tuples[number, i] = atoms[place]
                rest -= entries[place] * scalings[atoms[place]]
                if rest <= 0:
                    break
    return tuples
