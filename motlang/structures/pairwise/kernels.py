"""Compiled loops on `Arcs`: local search, message passing and depth-first search."""

from __future__ import annotations

import numpy as np

from motlang.structures.pairwise.model import Arcs
from motlang_backends.layout import Array
from motlang_backends.numerics.compiled import kernel, loose_kernel

# Local search takes inf as this, above any potential, so that it can count broken prohibitions.
_PROHIBITIVE = 1e200
# Rounding could otherwise make a descent cycle.
_MOST_PASSES = 50


@loose_kernel
def _sweep(
    arcs: Arcs, unary: Array, atoms: Array, held: int, noise: float, stale: Array, field: Array
) -> bool:
    """Move each `stale` variable but `held` to its best atom, as seen through `noise`.

    A move makes the neighbours stale. Returns whether anything moved.
    """
    offsets, first, heads, twins, bases, entries = arcs
    moved = False
    for axis in range(len(atoms)):
        if axis == held or not stale[axis]:
            continue
        stale[axis] = noise > 0
        start, size = offsets[axis], offsets[axis + 1] - offsets[axis]
        for atom in range(size):
            field[atom] = min(unary[start + atom], 1e6 * _PROHIBITIVE)
            if noise > 0:
                field[atom] += noise * np.random.random()  # noqa: NPY002
        for arc in range(first[axis], first[axis + 1]):
            # Unsigned indices spare the check for negative ones, so the loop can vectorise.
            row = np.uint64(bases[twins[arc]] + atoms[heads[arc]] * size)
            for place in range(np.uint64(size)):
                field[place] += min(entries[row + place], _PROHIBITIVE)
        best = atoms[axis]
        for atom in range(size):
            if field[atom] < field[best]:
                best = atom
        if best != atoms[axis]:
            atoms[axis], moved = best, True
            for arc in range(first[axis], first[axis + 1]):
                stale[heads[arc]] = True
    return moved


@loose_kernel
def walk(arcs: Arcs, unary: Array, starts: Array, held: Array, noise: Array, seed: int) -> Array:
    """From each start (m, k), anneal and descend with one variable held, then release it.

    `noise` (m, sweeps) is the schedule. Returns both resting places of each walk, (2m, k).
    """
    np.random.seed(seed)  # noqa: NPY002
    count, k = starts.shape
    ends = np.empty((2 * count, k), starts.dtype)
    field, stale = np.empty(len(unary)), np.empty(k, np.bool_)
    for index in range(count):
        atoms = starts[index]
        for axis in range(k):
            stale[axis] = True
        for level in noise[index]:
            if level > 0:
                _sweep(arcs, unary, atoms, held[index], level, stale, field)
        for stage in range(2):
            for _ in range(_MOST_PASSES):
                if not _sweep(arcs, unary, atoms, -1 if stage else held[index], 0.0, stale, field):
                    break
            for axis in range(k):
                ends[2 * index + stage, axis] = atoms[axis]
    return ends


@kernel
def pass_messages(
    arcs: Arcs, beliefs: Array, messages: Array, slots: Array, sweeps: int, peaks: Array
) -> None:
    """Raise Σ_i min beliefs_i by MPLP's edge updates (Globerson and Jaakkola, 2007).

    Arc e has moved `messages[slots[e]:]` from its table to its tail's beliefs. What is left of
    each table is then nonnegative on the atoms of finite belief. `peaks` keeps the size of each
    atom's greatest message, which rounds its belief even after it is taken back.
    """
    through = np.empty(len(beliefs))
    for _ in range(sweeps):
        for tail in range(len(arcs.first) - 1):
            for arc in range(arcs.first[tail], arcs.first[tail + 1]):
                if arcs.heads[arc] < tail:
                    continue
                sides = ((arc, tail, arcs.heads[arc]), (arcs.twins[arc], arcs.heads[arc], tail))
                for way, own, _other in sides:
                    for atom in range(arcs.offsets[own + 1] - arcs.offsets[own]):
                        beliefs[arcs.offsets[own] + atom] -= messages[slots[way] + atom]
                for way, own, other in sides:
                    far, width = arcs.offsets[other], arcs.offsets[other + 1] - arcs.offsets[other]
                    for atom in range(arcs.offsets[own + 1] - arcs.offsets[own]):
                        row, least = arcs.bases[way] + atom * width, np.inf
                        for place in range(width):
                            least = min(least, arcs.entries[row + place] + beliefs[far + place])
                        through[arcs.offsets[own] + atom] = least
                for way, own, _other in sides:
                    for atom in range(arcs.offsets[own + 1] - arcs.offsets[own]):
                        place = arcs.offsets[own] + atom
                        belief = (beliefs[place] + through[place]) / 2
                        sent = belief - beliefs[place] if belief < np.inf else 0.0
                        messages[slots[way] + atom], beliefs[place] = sent, belief
                        peaks[place] = max(peaks[place], abs(sent))


@kernel
def residuals(arcs: Arcs, beliefs: Array, messages: Array, slots: Array) -> Array:
    """`arcs.entries` less the messages; inf on the atoms that are ruled out."""
    left = np.empty(len(arcs.entries))
    for tail in range(len(arcs.first) - 1):
        for arc in range(arcs.first[tail], arcs.first[tail + 1]):
            near, far = arcs.offsets[tail], arcs.offsets[arcs.heads[arc]]
            width = arcs.offsets[arcs.heads[arc] + 1] - far
            for atom in range(arcs.offsets[tail + 1] - near):
                for other in range(width):
                    place = arcs.bases[arc] + atom * width + other
                    sent = messages[slots[arc] + atom] + messages[slots[arcs.twins[arc]] + other]
                    alive = beliefs[near + atom] + beliefs[far + other] < np.inf
                    left[place] = arcs.entries[place] - sent if alive else np.inf
    return left


@kernel
def _assign(arcs: Arcs, unary: Array, fields: Array, axis: int, atom: int) -> tuple[float, float]:
    """Fill `fields[axis + 1]`, the pull of the assigned variables on the later atoms.

    Returns the sums, over the later variables, of the least pull with and without `unary`.
    """
    offsets, parent, child = arcs.offsets, fields[axis], fields[axis + 1]
    for place in range(np.uint64(offsets[axis + 1]), np.uint64(offsets[-1])):
        child[place] = parent[place]
    for arc in range(arcs.first[axis + 1] - 1, arcs.first[axis] - 1, -1):
        head = arcs.heads[arc]
        if head < axis:
            break
        width = offsets[head + 1] - offsets[head]
        row, far = np.uint64(arcs.bases[arc] + atom * width), np.uint64(offsets[head])
        for other in range(np.uint64(width)):
            child[far + other] += arcs.entries[row + other]
    with_unary = without = 0.0
    for later in range(axis + 1, len(offsets) - 1):
        least, least_pull = np.inf, np.inf
        for place in range(np.uint64(offsets[later]), np.uint64(offsets[later + 1])):
            least = min(least, child[place] + unary[place])
            least_pull = min(least_pull, child[place])
        with_unary += least
        without += least_pull
    return with_unary, without


@kernel
def dive(
    arcs: Arcs,
    unary: Array,
    dolls: Array,
    top: int,
    depth: int,
    atoms: Array,
    sums: Array,
    fields: Array,
    best: Array,
    slack: float,
    steps: int,
) -> int:
    """Go on with a depth-first search of the variables from `top`; the depth reached after `steps`.

    All costs are nonnegative. `dolls[d]` bounds the cost of the variables from d on by themselves,
    and `dolls[top]` is the value of `best`. `sums[d]` holds the cost of the variables before d, and
    a bound on the cost of those after it. The search is over once the depth is below `top`.
    """
    offsets, k = arcs.offsets, len(atoms)
    while depth >= top and steps > 0:
        atoms[depth] += 1
        place = offsets[depth] + atoms[depth]
        steps -= 2
        if place == offsets[depth + 1]:
            depth -= 1
            continue
        value = sums[depth, 0] + unary[place] + fields[depth, place]
        if not value + sums[depth, 1] < dolls[top] - slack:
            continue
        if depth == k - 1:
            dolls[top] = value
            for axis in range(top, k):
                best[axis] = atoms[axis]
            continue
        with_unary, without = _assign(arcs, unary, fields, depth, atoms[depth])
        steps -= 20 + 2 * (offsets[k] - offsets[depth + 1]) + 4 * (k - depth)
        if value + max(with_unary, without + dolls[depth + 1]) < dolls[top] - slack:
            depth += 1
            atoms[depth] = -1
            own = np.inf
            for place in range(offsets[depth], offsets[depth + 1]):
                own = min(own, unary[place] + fields[depth, place])
            sums[depth, 0], sums[depth, 1] = value, max(with_unary - own, dolls[depth + 1])
    return depth


@loose_kernel
def rearrange(arcs: Arcs, tuples: Array, deal: Array, temperatures: Array, seed: int) -> None:
    """Anneal `tuples` (m, k) by swaps within a column, which `deal` (m, k) follows."""
    np.random.seed(seed)  # noqa: NPY002
    count, k = tuples.shape
    for temperature in temperatures:
        for axis in range(k):
            for one in range(count):
                two = int(np.random.random() * count)  # noqa: NPY002
                mine, yours = tuples[one, axis], tuples[two, axis]
                if mine == yours:
                    continue
                before = after = 0.0
                for arc in range(arcs.first[axis], arcs.first[axis + 1]):
                    head = arcs.heads[arc]
                    width = arcs.offsets[head + 1] - arcs.offsets[head]
                    here = arcs.bases[arc] + tuples[one, head]
                    there = arcs.bases[arc] + tuples[two, head]
                    before += min(arcs.entries[here + mine * width], _PROHIBITIVE)
                    before += min(arcs.entries[there + yours * width], _PROHIBITIVE)
                    after += min(arcs.entries[here + yours * width], _PROHIBITIVE)
                    after += min(arcs.entries[there + mine * width], _PROHIBITIVE)
                if after <= before + temperature * np.random.exponential():  # noqa: NPY002
                    tuples[one, axis], tuples[two, axis] = yours, mine
                    deal[one, axis], deal[two, axis] = deal[two, axis], deal[one, axis]
