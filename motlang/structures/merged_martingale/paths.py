"""A martingale as a tree of whole paths, grown one date at a time at the least cost to go.

Each date is a linear program, at whose vertex nearly every path has two successors at most.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from motlang.structures.merged_martingale.crowds import Crowd, Guide
from motlang.structures.merged_martingale.recursion import Step
from motlang.structures.merged_martingale.values import Interpolant
from motlang_backends.core.plans import SparsePlan
from motlang_backends.deadline import poll
from motlang_backends.interrupts import Clock
from motlang_backends.layout import INDEX, Array
from motlang_backends.numerics.highs import MASS_SCALE, solve_once
from motlang_backends.numerics.tolerances import FEASIBILITY

# A group that chooses its moves is judged by so many smaller ones.
_WITNESSES = 16
# A tree that has outgrown its limit goes on as this many groups, only to estimate its value.
_THINNED = 10_000
# Less mass than this on all of a key's paths through one atom is left out.
_FAINT = FEASIBILITY * 1e-6
_START = Crowd(np.zeros(1, np.intp), np.zeros(1), np.ones(1))


class Tree(NamedTuple):
    """The paths, unless they outgrew their limit after `depth` steps, and their mean cost.

    There is a crowd before each step.
    """

    plan: SparsePlan | None
    depth: int
    value: float
    crowds: list[Crowd]


def grown(
    steps: Sequence[Step],
    to_go: Sequence[Interpolant],
    guides: Sequence[Guide],
    sizes: tuple[int, int],
    most: float,
    clock: Clock,
) -> Tree | None:
    """A tree that follows the `guides` in bulk, and the cost to go in detail.

    The `sizes` are about how many groups of paths choose their moves at each date, and how many
    bands of levels, beyond one a key, get the mass that the guide gives them. None on a failure.
    """
    count, bands = sizes
    crowd, value = _START, 0.0
    crowds, branches, whole = list[Crowd](), list[tuple[Array, Array]](), True
    for step, later, guide, onward in itertools.zip_longest(steps, to_go, guides, guides[1:]):
        poll()
        if 2 * len(crowd.keys) > max(most * whole, 4 * _THINNED):
            crowd, whole = crowd.grouped(_THINNED)[1], False
        cliques, witnesses = crowd.grouped(_WITNESSES * count)
        groups, choosers = witnesses.grouped(count)
        crowds.append(witnesses)
        costs = _mean_costs(step, later, witnesses, groups)
        ahead = _START if onward is None else onward.crowd.grouped(bands)[1]
        chances = _chances(step, guide, choosers, costs, ahead, clock.expired)
        if chances is None:
            return None
        moves = scipy.sparse.csr_array(chances)[groups[cliques]].tocoo()
        parents, atoms, keys = moves.row, moves.col, crowd.keys[moves.row]
        paid, levels = step.moves(keys, atoms, crowd.levels[parents])
        crowd = Crowd(step.targets[keys, atoms], levels, crowd.masses[parents] * moves.data)
        value += float(crowd.masses @ (paid + step.tolls[keys, atoms]))
        branches += [(parents, atoms)] * whole
    return Tree(
        _plan(steps, branches, crowd.masses) if whole else None, len(branches), value, crowds
    )


def _mean_costs(step: Step, later: Interpolant, witnesses: Crowd, groups: Array) -> Array:
    """Each group's cost to go (groups, atoms) by each move."""
    keys, atoms = witnesses.keys[:, None], np.arange(step.targets.shape[1])
    costs, levels = step.moves(keys, atoms, witnesses.levels[:, None])
    costs = costs + later.at(np.maximum(step.targets[witnesses.keys], 0), levels)
    shares = witnesses.masses / np.bincount(groups, witnesses.masses)[groups]
    return scipy.sparse.csr_array((shares, (groups, np.arange(len(groups))))) @ costs


def _chances(
    step: Step, guide: Guide, crowd: Crowd, costs: Array, bands: Crowd, stop: Callable[[], bool]
) -> Array | None:
    """The cheapest moves (groups, atoms) with the guide's drifts, and its masses in the bands."""
    given = crowd.overlaps(guide.crowd) @ guide.chances
    given /= np.maximum(given.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    given *= given * crowd.masses[:, None] > _FAINT
    if step.drifts is None:
        return given
    groups, atoms = np.nonzero(given)
    keys, size = crowd.keys[groups], len(crowd.keys)
    drifts = step.drifts[keys, atoms]
    # The last step has one key, so the atoms have rows too.
    arrivals = step.targets[keys, atoms], step.moves(keys, atoms, crowd.levels[groups])[1]
    pairs = bands.nearest(*arrivals) * given.shape[1] + atoms
    rows = [groups, size + groups, 2 * size + np.unique(pairs, return_inverse=True)[1]]
    ones, reach = np.ones(len(groups)), np.abs(drifts).max() or 1.0
    places = np.concatenate(rows), np.tile(np.arange(len(groups)), 3)
    matrix = scipy.sparse.csc_array((np.concatenate([ones, drifts / reach, ones]), places))
    levels = matrix @ (MASS_SCALE * crowd.masses[groups] * given[groups, atoms])
    prices = costs[groups, atoms] + step.tolls[keys, atoms]
    prices -= np.bincount(groups, given[groups, atoms] * prices)[groups]
    found = solve_once(prices / (np.abs(prices).mean() or 1.0), matrix, levels, levels, stop)
    if found.status != "optimal":
        return None
    chosen = np.zeros(given.shape)
    chosen[groups, atoms] = np.where(found.primal > MASS_SCALE * _FAINT, found.primal, 0.0)
    return chosen / np.maximum(chosen.sum(axis=1, keepdims=True), _FAINT)


def _plan(steps: Sequence[Step], branches: list[tuple[Array, Array]], masses: Array) -> SparsePlan:
    part, paths = steps[0].part, np.arange(len(masses))
    tuples = np.empty((len(masses), len(steps)), INDEX, "F")
    for step, (parents, atoms) in zip(steps[::-1], branches[::-1]):
        tuples[:, step.axis], paths = atoms[paths], parents[paths]
    return SparsePlan(part.layout, tuples, masses)
