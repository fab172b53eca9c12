"""Costs that are sums of terms on a graph of small treewidth. One big term is the dense case."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from motlang.compiler.part import Part
from motlang.compiler.structure import Declined, Structure
from motlang.formulas.linear import Term
from motlang.language.expression import Expr, postorder
from motlang.language.printing import brief
from motlang.language.variables import Variables, variables_in
from motlang.limits import MOST_AXES, WORK_LIMIT, bytes_text, count_text, memory_limit
from motlang.ops.networks import IN_SET
from motlang.ops.opaque import CUSTOM
from motlang.structures.graphical.coordinates import separated
from motlang.structures.graphical.elimination import (
    HOPELESS,
    Elimination,
    Scope,
    best_elimination,
    volume,
)
from motlang.structures.graphical.oracle import GraphicalOracle, leaf_scopes
from motlang.structures.graphical.schedule import Schedule
from motlang_backends.core.oracle import Oracle

NAME = "graphical"
TAKES_NO_TERMS = True
#: The trait of a cost whose messages are passes along the axes of grids.
GRID = "grid"
# Inside and outside messages, and a temporary, at 8 bytes each.
_BYTES_PER_ENTRY = 24.0
# Filling and scanning an entry of a table costs about this many steps of a min-plus product.
_STEPS_PER_ENTRY = 10.0
# A table this small is not worth expanding unless that lowers the treewidth.
_SMALL_TABLE = 1e5
# Passes along axes need more calls, each of which takes as long as this many steps.
_STEPS_PER_CALL = 5e4
# A table of this many entries is scanned in less time than any other oracle takes to be called.
_FEW_TUPLES = 256
# A model of many parts with this few terms has the same shapes again and again.
_FEW_TERMS = 4


class _Factoring(NamedTuple):
    terms: Sequence[Term]
    elimination: Elimination
    schedule: Schedule | None

    @property
    def memory(self) -> float:
        return _BYTES_PER_ENTRY * (self.schedule.entries if self.schedule else float("inf"))

    @property
    def work(self) -> float:
        if self.schedule is None:
            return float("inf")
        return self.schedule.work + _STEPS_PER_ENTRY * self.schedule.entries

    @property
    def fits(self) -> bool:
        return self.memory <= memory_limit() and self.work <= WORK_LIMIT


def plainly_serves(part: Part) -> bool:
    if part.layout.k > _FEW_TUPLES or part.layout.count > _FEW_TUPLES or part.blocks:
        return False
    nodes = postorder(*(term.expr for term in part.terms))
    return not any(node.rules in (CUSTOM, IN_SET) for node in nodes)


def recognise(part: Part) -> Structure | Declined:
    tilts = [scope for scope, _ in part.linked_scopes]
    factoring = _best_factoring(part, part.terms, tilts)
    elimination, schedule = factoring.elimination, factoring.schedule
    if passes := _along_axes(part, factoring, tilts):
        return passes
    if not factoring.fits:
        return Declined(_blame(part, factoring), treewidth=elimination.treewidth)

    def build() -> Oracle:
        return GraphicalOracle(part.layout, part.tables(factoring.terms), schedule)

    bags = elimination.junction_tree()
    shape = "dense: one bag" if len(bags) == 1 else f"{len(bags)} bags"
    detail = f"treewidth {elimination.treewidth}, {len(factoring.terms)} factors, {shape}"
    if factoring.terms is not part.terms:
        detail += ", after expanding polynomials"
    return Structure(
        detail,
        GraphicalOracle.provides,
        factoring.work,
        factoring.memory,
        build,
        takes_tilts=True,
        bags=bags,
        verbatim=True,
        loss=part.loss_in(factoring.terms),
    )


def _along_axes(part: Part, whole: _Factoring, tilts: Sequence[Scope]) -> Structure | None:
    """The cost on the coordinates of its variables, if that is quicker than on the variables."""
    calls = _STEPS_PER_CALL * (part.layout.k + len(whole.terms))
    found = separated(part, whole.terms) if whole.work > 2 * calls else None
    if found is None:
        return None
    axes, terms = found.axes, [each.term for each in found.placed]
    written = [*(each.scope for each in found.placed), *map(axes.scope, tilts)]
    scopes = leaf_scopes(written, axes.sizes)
    elimination = axes.elimination(scopes)
    if elimination.volume > WORK_LIMIT:
        return None
    split = _Factoring(terms, elimination, axes.schedule(scopes, elimination))
    if not split.fits or (whole.fits and 2 * (split.work + calls) > whole.work):
        return None

    def build() -> Oracle:
        tables = list(map(found.table, found.placed))
        return GraphicalOracle(part.layout, tables, split.schedule, axes)

    shapes = dict.fromkeys("×".join(map(str, grid.shape)) for grid in axes.grids.values())
    return Structure(
        f"treewidth {whole.elimination.treewidth}, {len(whole.terms)} factors, "
        f"by passes along the axes of grids ({brief(', '.join(shapes), 40)})",
        GraphicalOracle.provides,
        split.work,
        # A method that reads the tables on whole variables makes one copy of them.
        split.memory + (whole.memory * 8 / _BYTES_PER_ENTRY if whole.fits else 0.0),
        build,
        takes_tilts=True,
        bags=whole.elimination.junction_tree() if whole.fits else None,
        traits=frozenset({GRID}),
        verbatim=True,
        loss=part.loss_in(terms),
        # A structure with a solver of its own is quicker than any method on these passes.
        ranked_work=whole.work,
    )


def _best_factoring(part: Part, terms: Sequence[Term], tilts: Sequence[Scope]) -> _Factoring:
    plain = _factoring(part, terms, tilts)
    if all(len(term.variables) <= 2 for term in terms):
        return plain
    opened = [piece for term in terms for piece in part.expanded(term)]
    if len(opened) == len(terms):
        return plain
    other = _factoring(part, opened, tilts)
    narrower = other.elimination.treewidth < plain.elimination.treewidth
    return other if narrower or plain.work > max(other.work, _SMALL_TABLE) else plain


def _factoring(part: Part, terms: Sequence[Term], tilts: Sequence[Scope]) -> _Factoring:
    sizes = part.layout.sizes
    position = part.positions.__getitem__
    written = (*(tuple(map(position, term.variables)) for term in terms), *tilts)
    plan = _recalled if len(written) <= _FEW_TERMS else _scheduled
    return _Factoring(terms, *plan(written, sizes))


def _scheduled(
    written: Sequence[Scope], sizes: Sequence[int]
) -> tuple[Elimination, Schedule | None]:
    scopes = leaf_scopes(written, sizes)
    elimination = best_elimination(scopes, sizes)
    if elimination.volume > HOPELESS or max(map(len, written), default=0) > MOST_AXES:
        return elimination, None
    return elimination, Schedule(scopes, sizes, elimination.order)


_recalled = functools.lru_cache(_scheduled)


def _blame(part: Part, factoring: _Factoring) -> str:
    """The constraint, or else the smallest subexpression, that makes the tables too large."""
    own = [term for term in part.terms if term.source is None]
    sources = [term.source for term in part.terms if term.source is not None]
    constraints = list(dict.fromkeys([*sources, *(source for _, source in part.linked_scopes)]))

    def fits_with(count: int) -> bool:
        allowed = set(constraints[:count])
        terms = own + [term for term in part.terms if term.source in allowed]
        tilts = [scope for scope, source in part.linked_scopes if source in allowed]
        whole = _best_factoring(part, terms, tilts)
        return whole.fits or _along_axes(part, whole, tilts) is not None

    if constraints and fits_with(0):
        low, high = 0, len(constraints)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if fits_with(middle) else (low, middle)
        why = " on the whole past, as the model is path-dependent," * bool(constraints[low].dates)
        return f"the constraint {constraints[low]}{why} {_too_wide(part, factoring)}"
    widest = max(factoring.terms, key=lambda term: _entries(part, term.variables))
    if not _too_large(part, widest.expr):
        return f"the sum of its {len(part.terms)} terms {_too_wide(part, factoring)}"
    culprit = _smallest_too_large(part, widest.expr)
    sizes = [len(part.atoms[variable]) for variable in variables_in(culprit)]
    return (
        f"{brief(culprit)} ties {len(sizes)} variables together, in a table of "
        f"{count_text(sizes)} entries. Write it as a sum of terms on a few variables each, "
        "use fewer atoms, or give it an oracle with mot.custom"
    )


def _too_wide(part: Part, factoring: _Factoring) -> str:
    sizes, elimination = part.layout.sizes, factoring.elimination
    bag = sorted(max(elimination.bags, key=lambda bag: volume(bag, sizes)))
    complete = len(elimination.order) == len(sizes)
    return (
        f"gives treewidth {elimination.treewidth}{'' if complete else ' or more'}, with a bag of "
        f"{count_text(sizes[v] for v in bag)} entries ({bytes_text(8 * volume(bag, sizes))}) on "
        f"{brief(', '.join(part.variables[v].name for v in bag), 90)}. "
        "Link fewer variables to each other, or use fewer atoms"
    )


def _entries(part: Part, variables: Variables) -> float:
    return volume(part.scope(variables), part.layout.sizes)


def _too_large(part: Part, expr: Expr) -> bool:
    return _BYTES_PER_ENTRY * _entries(part, variables_in(expr)) > memory_limit()


def _smallest_too_large(part: Part, expr: Expr) -> Expr:
    """Descend while an operand is too large alone, but not into a sum, which is harmless."""
    for _ in range(50):
        inner = [arg for arg in expr.args if len(arg.rules.linear(arg)) < 2 and arg.args]
        culprit = next((arg for arg in inner if _too_large(part, arg)), None)
        if culprit is None:
            break
        expr = culprit
    return expr
