"""Any function of a few sums whose terms lie on a lattice, such as a count of events."""

from __future__ import annotations

import functools
import math

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.ops.record import Latitude
from motlang.structures.shared.layered.automaton import explore
from motlang.structures.shared.summands import pieces_of, split_sparse
from motlang.structures.sum_lattice.chains import Chains
from motlang.structures.sum_lattice.direct import count_program
from motlang.structures.sum_lattice.oracle import LatticeOracle
from motlang.structures.sums.aggregates import NEGLIGIBLE, above_least, decompose
from motlang.structures.sums.direct import comonotone
from motlang.structures.sums.outer_function import OuterFunction, unbounded_node
from motlang.structures.sums.starts import guess
from motlang_backends.core.oracle import Oracle
from motlang_backends.layout import Array, Layout
from motlang_backends.methods.relay import BY_ARCS, BY_COLUMNS

NAME = "sum-lattice"
# The automaton is held whole, and at this size takes most of a gigabyte.
_MOST_ARCS = 3e7
# An arc is gathered, added and compared; it is held as a move, and in two temporaries.
_STEPS_PER_ARC, _BYTES_PER_ARC = 10.0, 24.0
# What a call costs for each variable whatever its size, which leaves tiny costs to tables.
_STEPS_PER_LAYER = 2e4
# Up to this many atoms, column generation ends before the diagram method has loaded its kernels.
_FEW_ATOMS = 64


def recognise(part: Part) -> Structure | None:
    split, pieces, layout = split_sparse(part), pieces_of(part), part.layout
    found = decompose(part)
    if found is None or not found.sums.units.all():
        return None
    sums, chains = found.sums, None
    steady = all(node.rules.latitude(node) >= Latitude.ROUNDING for node in found.outer)
    if (sums.slack > steady * NEGLIGIBLE * layout.k * sums.units).any():
        # At a threshold, or far from 0, it matters how each sum rounds, so the states are the
        # rounded sums.
        chains = Chains.of(pieces, found.nodes)
        if chains is None:
            return None
    indices = np.rint([above_least(layout, row) for row in sums.terms] / sums.units[:, None])
    widths = np.array([layout.maxima(row) for row in indices])
    order = chains.order if chains else np.argsort(widths.sum(axis=0), kind="stable").tolist()
    roundings = 4 * math.sqrt(layout.k) if chains else 1.0
    arcs = _arcs(layout, order, widths, roundings) + split.entries * layout.total
    if arcs > _MOST_ARCS:
        return None

    def advance(depth: int, states: Array) -> Array:
        return states[:, None] + indices[:, layout.block(order[depth])].T

    cost, solver, direct = functools.partial(part.cost, terms=split.rest), None, None
    guessed = False
    plain = not any(each.is_product for each in found.nodes.values())
    if plain and len(indices) == 1 and set(layout.sizes) == {2} and (widths == 1).all():
        solver = functools.partial(count_program, layout, indices[0, 1::2].astype(int), cost)
        direct, guessed = "a linear program for the law of the count", True
    elif len(indices) == 1 and unbounded_node(found) is None:
        outer = OuterFunction(pieces, found)
        solver = functools.partial(comonotone if outer.concave else guess, layout, sums, outer)
        direct, guessed = "sorting" if outer.concave else None, outer.convex
    # The solvers do not see the listed entries.
    direct = None if split.sparse else direct

    def build() -> Oracle:
        root = np.zeros(chains.width if chains else len(indices))
        automaton = explore(layout, order, root, chains.advance if chains else advance, cost)
        return LatticeOracle(automaton.plus(split.listed(part)), solver, direct is not None)

    points = f"{(widths.sum(axis=1) + 1).prod():,.0f}"
    return Structure(
        f"a function of {found.description} on a lattice of {points} points{split.note}",
        LatticeOracle.provides,
        _STEPS_PER_ARC * arcs + _STEPS_PER_LAYER * layout.k,
        _BYTES_PER_ARC * arcs,
        build,
        traits=frozenset({BY_COLUMNS if guessed or layout.total <= _FEW_ATOMS else BY_ARCS}),
        direct=direct,
        exact_atoms=found.exact_atoms,
        diagram=(arcs * layout.k / layout.total, arcs),
    )


def _arcs(layout: Layout, order: list[int], widths: Array, roundings: float) -> float:
    """About the number of (state, atom) pairs, at `roundings` states for each lattice point."""
    points = (np.cumsum(widths[:, order], axis=1) + 1).prod(axis=0) * roundings
    arcs, states = 0.0, 1.0
    for axis, most in zip(order, points.tolist()):
        arcs += states * layout.sizes[axis]
        states = min(states * layout.sizes[axis], most)
    return arcs
