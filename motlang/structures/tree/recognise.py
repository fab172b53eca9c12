"""Terms on pairs that form a tree, where every marginal is given. One edge is a tree."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.planning import MANY_VARIABLES
from motlang.compiler.structure import Deferred, Structure
from motlang.formulas.linear import Term
from motlang.language.variables import Variables
from motlang.limits import WORK_LIMIT, memory_limit
from motlang.structures.clouds import recognise as clouds
from motlang.structures.line import recognise as line
from motlang.structures.sparse import recognise as sparse
from motlang.structures.tree.oracle import Link, TableTree, TreeOracle
from motlang_backends.core.edges import GLUED
from motlang_backends.core.oracle import MIN, Oracle
from motlang_backends.core.pairs import POT_BYTES_PER_ENTRY, WORTH_IMPORTING_POT, MatrixOracle
from motlang_backends.layout import Array, Scope

NAME = "tree"
_TABLE = "table"
# Just under the graphical structure's count for the same tables, so that this comes first.
_STEPS_PER_ENTRY = 10.0
# POT solves a table this small in the time that it takes to recognise anything better.
_SMALL_TABLE = 50_000
# A table this small takes fewer steps than one call to the oracle of a line or of clouds.
_TINY_TABLE = 2_000
# More than the graphical structure takes on the tiny problems that are left to it.
_IMPORT_WORK = 1e6


def plainly_serves(part: Part) -> bool:
    return len(part.variables) >= MANY_VARIABLES


def recognise(part: Part) -> Structure | None:
    if not part.is_plain or any(len(term.variables) != 2 for term in part.terms):
        return None
    layout, at, terms = part.layout, part.positions, defaultdict[Scope, list[Term]](list)
    for term in part.terms:
        a, b = at[term.variables[0]], at[term.variables[1]]
        terms[(a, b) if a < b else (b, a)].append(term)
    if (walk := _walk(terms, layout.k)) is None:
        return None
    entries: dict[Scope, int] = {(a, b): layout.sizes[a] * layout.sizes[b] for a, b in terms}
    large = (scope for scope, size in entries.items() if size > _SMALL_TABLE or layout.k == 2)
    ways = {s: way for s in large if (way := _better_than_table(part, s, terms[s], entries[s]))}
    special = [found for _, found in ways.values()]
    if special and layout.k == 2:
        return None
    tables = [size for scope, size in entries.items() if scope not in ways]
    held = 8.0 * sum(tables) + sum(each.memory for each in special)
    scratch = POT_BYTES_PER_ENTRY * max(tables, default=0)
    width = int(np.clip((memory_limit() - held) // (scratch + 1), 1, len(terms)))
    work = _STEPS_PER_ENTRY * sum(tables) + sum(each.work for each in special)

    def build() -> Oracle:
        oracles = {scope: found.build() for scope, (_, found) in ways.items()}
        plain = [term for scope in terms if scope not in oracles for term in terms[scope]]
        sums: dict[Scope, Array] = {}
        for table in part.tables(plain):
            values = table.spread_over(scope := tuple(sorted(table.scope)))
            sums[scope] = sums[scope] + values if scope in sums else values
        oracles |= {scope: MatrixOracle(values) for scope, values in sums.items()}
        links = [Link(scope, oracles[scope], child) for scope, child in walk]
        return (TreeOracle if special else TableTree)(layout, links, width)

    losses = {scope: found.loss for scope, (_, found) in ways.items() if found.loss}

    def loss(tuples: Array) -> Array | float:
        return sum(each(tuples[:, scope]) for scope, each in losses.items())

    kinds = Counter(ways[scope][0] if scope in ways else _TABLE for scope in terms)
    tiny = not special and np.log(layout.sizes).sum() < np.log(WORTH_IMPORTING_POT)
    return Structure(
        "edges: " + ", ".join(f"{count:,} × {name}" for name, count in kinds.items()),
        # Methods that iterate are better served by the graphical structure, on the same tables.
        TreeOracle.provides if special else frozenset({MIN}),
        min(work, WORK_LIMIT) + _IMPORT_WORK * tiny,
        held + scratch,
        build,
        needs_time_limit=any(each.needs_time_limit for each in special),
        traits=frozenset({GLUED}),
        direct="each edge on its own, then glued" if layout.k > 2 else "the network simplex",
        verbatim=all(each.verbatim for each in special),
        exact_atoms=all(each.verbatim or each.exact_atoms for each in special),
        loss=loss if losses else None,
    )


def _walk(scopes: Collection[Scope], count: int) -> list[tuple[Scope, int]] | None:
    """The edges outwards from position 0, each with its far end; None unless they are a tree."""
    if len(scopes) != count - 1:
        return None
    touching: list[list[Scope]] = [[] for _ in range(count)]
    for scope in scopes:
        for axis in scope:
            touching[axis].append(scope)
    walk, queue, seen = [], [0], {0}
    for axis in queue:
        for scope in touching[axis]:
            if (child := sum(scope) - axis) not in seen:
                seen.add(child)
                queue.append(child)
                walk.append((scope, child))
    return walk if len(seen) == count else None


def _better_than_table(
    part: Part, scope: Scope, terms: list[Term], entries: int
) -> tuple[str, Structure] | None:
    """The best structure for one edge, and its name."""
    ends = Variables(part.variables[axis] for axis in scope)
    edge = dataclasses.replace(part, variables=ends, terms=terms, unary=[])
    ways = []
    for kind in (line, clouds, sparse) if entries > _TINY_TABLE else (sparse,):
        found = kind.recognise(edge)
        # On a single edge the planner itself runs the search.
        if isinstance(found, Deferred) and part.layout.k > 2:
            found = found.search(None)
        if isinstance(found, Structure) and found.work < _STEPS_PER_ENTRY * entries:
            ways.append((kind.NAME, found))
    return min(ways, key=lambda way: way[1].work, default=None)
