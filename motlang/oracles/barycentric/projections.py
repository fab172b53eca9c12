"""Compiled iterative Bregman projections on a fixed support, with a truncated kernel.

Support point y sends its mass to atom a of each cloud in proportion to
exp((f_a − ‖x_a − y‖^p) / temperature), and its own mass is the weighted geometric mean, over the
clouds, of the sums of these numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from motlang_backends.compiled import kernel
from motlang_backends.layout import Array

# Entries more than this many temperatures below the largest of their row are dropped.
_CUTOFF = 10.0
# In temperatures: how far a potential may move in one sweep, and before the links are remade.
_STEP, _TRUST = 1.0, 5.0


class Links(NamedTuple):
    """Row y·k + i has `atoms` and `entries` from `starts[row]`; `heights` (m,) are log factors."""

    starts: Array
    atoms: Array
    entries: Array
    heights: Array


@kernel
def link(distances: Array, f: Array, offsets: Array, weights: Array, temperature: float) -> Links:
    """The kernel for `distances` (m, total). It raises `f` until every atom is best somewhere."""
    m, k = len(distances), len(weights)
    lows, slack = np.empty((m, k)), np.full(len(f), np.inf)
    for y in range(m):
        for i in range(k):
            row, own = distances[y, offsets[i] : offsets[i + 1]], f[offsets[i] : offsets[i + 1]]
            room, low = slack[offsets[i] : offsets[i + 1]], np.inf
            for j in range(len(row)):
                low = min(low, row[j] - own[j])
            for j in range(len(row)):
                room[j] = min(room[j], row[j] - own[j] - low)
            lows[y, i] = low
    for atom in range(len(f)):
        f[atom] += max(slack[atom] - _TRUST * temperature, 0.0)
    starts, heights = np.zeros(m * k + 1, np.uint64), np.zeros(m)
    atoms, entries, count = np.empty(distances.size, np.uint32), np.empty(distances.size), 0
    for y in range(m):
        for i in range(k):
            row, own = distances[y, offsets[i] : offsets[i + 1]], f[offsets[i] : offsets[i + 1]]
            low = lows[y, i]
            for j in range(len(row)):
                if row[j] - own[j] - low <= _CUTOFF * temperature:
                    atoms[count] = offsets[i] + j
                    entries[count] = np.exp((low - (row[j] - own[j])) / temperature)
                    count += 1
            starts[y * k + i + 1] = count
            heights[y] -= weights[i] * low / temperature
    return Links(starts, atoms[:count], entries[:count], heights)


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
        law = np.exp(law - law.max())
        law /= law.sum()
        if sweep == sweeps - 1:
            break
        loads[:] = 1e-300
        for row in range(m * k):
            share = law[row // k] / sums[row]
            for place in range(starts[row], starts[row + 1]):
                loads[atoms[place]] += share * entries[place]
        for atom in range(total):
            step = min(max(np.log(masses[atom] / (loads[atom] * scalings[atom])), -_STEP), _STEP)
            reached = min(max(ahead[atom] + step, -_TRUST), _TRUST)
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
