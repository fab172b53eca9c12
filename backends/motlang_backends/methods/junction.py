"""The compact linear program of a junction tree: a flow along the arcs of its bags.

On narrow trees with few atoms it beats column generation, whose tuples are k entries long.
Where a bag knows only a variable of given law, the program falls apart, and is solved in pieces.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang_backends.core.backend import Backend
from motlang_backends.core.diagram import Bag, pruned
from motlang_backends.core.instance import Instance, Outline
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.oracle import Start
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.methods.colgen import INTERIOR_ROWS
from motlang_backends.methods.diagram.sizes import has_crowded_states, size_of
from motlang_backends.numerics.tolerances import PENALTY

# HiGHS's tolerances are absolute, so this lets it see small masses.
_MASS_SCALE = 1e3
# An arc's column in several sparse copies, and in HiGHS's own.
_BYTES_PER_ARC = 600.0
# Small programs solve fastest by the simplex method, the others by interior point.
_SIMPLEX_COLUMNS = 3_000


@dataclass(frozen=True)
class JunctionLP(Backend):
    """HiGHS on the junction tree's linear program, proven through the oracle."""

    name = "junction"
    needs = "MIN"
    takes_constraints = resumes = True

    def declines(self, outline: Outline) -> str | None:
        if outline.bags is None and outline.diagram is None:
            return "it needs a cost that is a sum of tables on a junction tree"
        return super().declines(outline)

    def memory(self, outline: Outline) -> float:
        return _BYTES_PER_ARC * size_of(outline)[1]

    def work(self, outline: Outline) -> float:
        states, arcs = size_of(outline)
        if has_crowded_states(outline):
            # Each state's rows are a block of their own, which HiGHS's factors keep apart.
            return 0.02 + 1e-4 * arcs
        rows = states + outline.rows
        edges = max(map(len, outline.bags or [()])) == 2 and not any(outline.free)
        if edges and outline.side_rows >= outline.rows / 4:
            # Such rows are a martingale's, with one small program for each edge.
            return 0.02 + 5e-6 * arcs
        return 0.02 + 3e-5 * arcs + 1e-4 * rows + 1e-8 * rows * (rows / len(outline.sizes)) ** 2

    def solve(self, instance: Instance, monitor: Monitor) -> None:
        from motlang_backends.methods.colgen.phases import generate_columns

        start = _solve_compact(instance, monitor)
        # Column generation verifies the answer, and mends or refutes it if that fails.
        generate_columns(monitor, INTERIOR_ROWS, start)


def _solve_compact(instance: Instance, monitor: Monitor) -> Start | None:
    import scipy.sparse

    from motlang_backends.methods.diagram.plans import balance_of, plan_of
    from motlang_backends.methods.diagram.rows import Rows
    from motlang_backends.methods.diagram.sources import sources_of

    side, (sources, terms) = instance.side, sources_of(instance)
    whole = [source.whole() for source in sources]
    # HiGHS would lose its way among penalties. If they are needed, column generation finds them.
    bags = pruned(whole, [bag.costs < bag.costs.min() + PENALTY for bag in whole])
    if bags is None or any(np.abs(term.values).max() > PENALTY for term in side.terms):
        return None
    rows, laws = Rows(instance), instance.layout.split(instance.masses)
    cuts = {i: axis for i, bag in enumerate(bags) for axis in bag.known if _is_cut(bag, laws)}
    inflows = [np.zeros(bag.size) + (not i) for i, bag in enumerate(bags)]
    for index, axis in cuts.items():
        inflows[index] = laws[axis][bags[index].known[axis]]
    apart = [b._replace(links={c: h for c, h in b.links.items() if c not in cuts}) for b in bags]
    labels, entries = rows.labelled(bags, terms)
    matrix = scipy.sparse.hstack([entries[np.concatenate(labels)], balance_of(apart)], "csr").T
    ends = [np.concatenate([rows.masses, end, *inflows]) for end in (side.lower, side.upper)]
    costs = np.concatenate([bag.costs for bag in bags])
    # Costs of one bag are about 1 / bags, and HiGHS wants them near 1.
    found = _solve_in_pieces(costs * len(bags), matrix, ends, monitor.clock)
    if found is None:
        return None
    duals = np.split(found[1] / len(bags), np.cumsum([len(rows.sizes), *map(len, inflows)]))
    potentials, multipliers = rows.split(duals[0])
    for index, axis in cuts.items():
        potentials[instance.layout.starts[axis] + bags[index].known[axis]] += duals[1 + index]
    plan = plan_of(bags, found[0], instance.layout)
    return Start(plan.tuples, plan.weights, potentials, multipliers)


def _is_cut(bag: Bag, laws: Sequence[Array]) -> bool:
    """Whether the bag's states are the atoms of one given marginal, which then fixes their mass."""
    axis = next(iter(bag.known))
    whole = len(np.unique(bag.known[axis])) == bag.size == len(laws[axis])
    return len(bag.known) == 1 and whole and bool(laws[axis].any())


def _solve_in_pieces(
    costs: Array, matrix: Any, ends: Sequence[Array], clock: Clock
) -> tuple[Array, Array] | None:
    """The optimal flows and duals, from one program for each run of pieces that share no row."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    from motlang_backends.numerics.highs import LinearProgram

    graph = scipy.sparse.block_array([[None, matrix], [matrix.T, None]])
    pieces = np.split(connected_components(graph, directed=False)[1], [matrix.shape[0]])
    # Tiny pieces go together, since a call of HiGHS costs as much as many of them.
    runs = np.cumsum(np.bincount(pieces[1], minlength=pieces[0].max() + 1)) // _SIMPLEX_COLUMNS
    runs = np.searchsorted(np.unique(runs[pieces[1]]), runs).clip(max=len(set(runs[pieces[1]])) - 1)
    flows, duals, by_row = np.zeros(len(costs)), np.zeros(matrix.shape[0]), matrix.tocsr()
    for run in range(runs.max() + 1):
        rows, columns = (np.flatnonzero(runs[each] == run) for each in pieces)
        solver = "simplex" if len(columns) <= _SIMPLEX_COLUMNS else "ipx"
        lower, upper = (_MASS_SCALE * end[rows] for end in ends)
        # Presolve stays off: its search for dependent rows can take ten times the solve.
        program = LinearProgram(lower, upper, clock, solver=solver)
        program.add_columns(costs[columns], by_row[rows][:, columns].tocsc())
        outcome = program.solve()
        if outcome.status != "optimal":
            return None
        flows[columns], duals[rows] = outcome.primal / _MASS_SCALE, outcome.dual
    return flows, duals
