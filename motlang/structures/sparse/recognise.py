"""Sparse tables on two given marginals, whose matrix is never formed."""

from __future__ import annotations

import functools

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.formulas.evaluate import evaluate
from motlang.formulas.linear import Term
from motlang.structures.sparse.oracle import SparseOracle
from motlang.structures.sparse.pattern import pattern_of
from motlang_backends.layout import Array

NAME = "sparse"
# The pairs, their costs and the solver's arcs, with temporaries; the basis and the plan.
_BYTES_PER_ENTRY, _BYTES_PER_ATOM = 150.0, 400.0
# More would not fit a line of a message.
_NAMED_ATOMS = 6


def recognise(part: Part) -> Structure | None:
    if part.layout.k != 2 or not part.is_plain:
        return None
    pattern = pattern_of([term.expr for term in part.terms], part.variables, part.atoms)
    if pattern is None:
        return None
    pairs, outsider = pattern.pairs, pattern.outsider
    flat = [term for term, is_flat in zip(part.terms, pattern.flat) if is_flat]
    varies = len(flat) < len(part.terms)
    if varies and outsider is not None and not any(_forbids(part, term, outsider) for term in flat):
        return None

    def build() -> SparseOracle:
        from motlang.structures.sparse.direct import SparseTransport

        rest = np.inf if outsider is None else float(part.cost(outsider[None], flat)[0])
        names = functools.partial(_names, part)
        return SparseTransport(part.layout, pairs, part.cost(pairs), rest, names)

    return Structure(
        f"{len(pairs):,} stored pairs",
        SparseOracle.provides,
        float(len(pairs)),
        _BYTES_PER_ENTRY * len(pairs) + _BYTES_PER_ATOM * part.layout.total,
        build,
        direct="the network simplex on the stored pairs",
        verbatim=True,
    )


def _forbids(part: Part, term: Term, pair: Array) -> bool:
    """Whether the term is infinite at the pair. With the wrong sign, `build` says so."""
    atoms = {v: part.atoms[v][pair[axis, None]] for axis, v in enumerate(part.variables)}
    return bool(np.isinf(evaluate(term.expr, atoms)).all())


def _names(part: Part, axis: int, atoms: Array) -> str:
    """Some atoms of a variable, as the user knows them."""
    variable = part.variables[axis]
    shown = ", ".join(map(_shown, part.values(variable)[atoms[:_NAMED_ATOMS]].tolist()))
    more = f" and {len(atoms) - _NAMED_ATOMS:,} more" if len(atoms) > _NAMED_ATOMS else ""
    return f"{variable} in {{{shown}{more}}}" if len(atoms) else f"no atom of {variable}"


def _shown(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else repr(value)
