"""The greatest expectation of a longest path, or of any formula of maxima and sums."""

from __future__ import annotations

from collections import Counter

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Declined, Structure
from motlang.language.expression import Expr, postorder
from motlang.language.printing import brief
from motlang.language.variables import Variable
from motlang.ops.networks import LONGEST_PATH
from motlang.structures.longest_path.max_plus import Leg, NotMaxPlusError, legs_of
from motlang.structures.shared.summands import CONSTANT, pieces_of
from motlang_backends.core.oracle import AMIN, MIN, Oracle

NAME = "longest-path"
# In arithmetic steps: the fixed cost of a call, and of one arc in Python.
_CALL_WORK, _ARC_WORK = 3e4, 200.0
# A MIP takes about this many times as long as the dynamic program.
_PROGRAM_FACTOR = 200.0
_HARD = "The least expected longest path is NP-hard in general, though the greatest is not."


def recognise(part: Part) -> Structure | Declined | None:
    term = part.terms[0]
    if len(part.terms) > 1:
        paths = [each for each in part.terms if each.expr.rules is LONGEST_PATH]
        hardness = _HARD if any(each.coefficient > 0 for each in paths) else None
        reason = "only one-variable terms may be added to a longest path"
        return Declined(reason, hardness) if paths else None
    if not (term.expr.rules is LONGEST_PATH or term.expr.rules.extreme):
        return None
    pieces = pieces_of(part)
    try:
        legs = legs_of(term.expr, -term.coefficient, pieces)
    except NotMaxPlusError as error:
        return _declined(part, error)
    owners = [CONSTANT if leg.expr is None else pieces.owner(leg.expr) for leg in legs]
    variables = [None if owner == CONSTANT else part.variables[owner] for owner in owners]
    repeated = _twice_on_a_path(legs, variables)
    if repeated is not None and not _has_path(term.expr):
        return None
    with np.errstate(all="ignore"):
        lengths = [
            np.zeros(1) if leg.expr is None else leg.scale * pieces.values(leg.expr).ravel()
            for leg in legs
        ]
    if not np.isfinite(np.concatenate(lengths)).all():
        return Declined("a duration is infinite or NaN")

    def build() -> Oracle:
        from motlang.structures.longest_path.network import FIXED, Arc, Network
        from motlang.structures.longest_path.oracle import LongestPathOracle
        from motlang.structures.longest_path.repeats import RepeatingPathOracle

        axes = [FIXED if owner == CONSTANT else owner for owner in owners]
        arcs = [Arc(leg.tail, leg.head, a, each) for leg, a, each in zip(legs, axes, lengths)]
        kind = LongestPathOracle if repeated is None else RepeatingPathOracle
        return kind(Network(part.layout, arcs))

    options = sum(map(len, lengths))
    detail = f"dynamic programming over {len(legs):,} arcs"
    work = _CALL_WORK + _ARC_WORK * len(legs) + options
    if repeated is not None:
        detail = f"a MIP over {len(legs):,} arcs, as {repeated} lies twice on one path"
        work *= _PROGRAM_FACTOR
    memory = 1e3 * options + 8.0 * len(legs) * part.layout.total
    direct = "a flow along the critical paths" if repeated is None else None
    exact = pieces.are_computed(leg.expr for leg in legs if leg.expr is not None)
    oracles = frozenset({MIN, AMIN})
    return Structure(detail, oracles, work, memory, build, direct=direct, exact_atoms=exact)


def _has_path(expr: Expr) -> bool:
    return any(node.rules is LONGEST_PATH for node in postorder(expr))


def _declined(part: Part, error: NotMaxPlusError) -> Declined | None:
    """Maxima are common in other costs, so only a formula with longest_path gets a reason."""
    term = part.terms[0]
    if not _has_path(term.expr):
        return None
    if term.coefficient > 0 or error.culprit.rules is LONGEST_PATH:
        return Declined("it can make a longest path long, but not short", _HARD)
    return Declined(f"{brief(error.culprit, 80)} is not a maximum or a sum")


def _twice_on_a_path(legs: list[Leg], variables: list[Variable | None]) -> Variable | None:
    """Each variable on several arcs gets a bit, which is carried down the paths."""
    shared = [each for each, count in Counter(variables).items() if count > 1 and each is not None]
    bits = {id(each): 1 << index for index, each in enumerate(shared)}
    passed: Counter[int] = Counter()
    for leg, variable in zip(legs, variables):
        bit = bits.get(id(variable), 0)
        if passed[leg.tail] & bit:
            return variable
        passed[leg.head] |= passed[leg.tail] | bit
    return None
