"""Costs that depend on a single event, and events that are boxes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.formulas.evaluate import evaluate
from motlang.language.expression import Expr, as_expression
from motlang.ops.logic import NOT
from motlang.ops.networks import CONNECTED, IN_SET
from motlang.ops.record import CONSTANT
from motlang.structures.shared.summands import SEVERAL, pieces_of
from motlang_backends.layout import Array

EVENT_ATOMS = (CONNECTED, IN_SET)


class TwoValued(NamedTuple):
    """The part's terms add up to `if_true` where `event` holds, and to `if_false` elsewhere."""

    event: Expr
    if_false: float
    if_true: float


def two_valued(part: Part) -> TwoValued | None:
    """None unless every term is a function of one and the same event, if that is 0 or 1."""
    event, values = None, np.zeros(2)
    for term in part.terms:
        chain = _chain(term.expr)
        if not chain or (event is not None and chain[-1] is not event):
            return None
        event = chain[-1]
        with np.errstate(all="ignore"):
            values += [term.coefficient * _value_if(chain, truth) for truth in (0.0, 1.0)]
    return None if event is None else TwoValued(event, *values.tolist())


def _chain(node: Expr) -> list[Expr]:
    """The nodes from `node` down to an event, each with constants as its only other operands."""
    chain = [node]
    while chain[-1].rules not in EVENT_ATOMS:
        inner = [arg for arg in chain[-1].args if arg.rules is not CONSTANT]
        if len(inner) != 1:
            return chain if chain[-1].rules.junction is not None and not chain[-1].shape else []
        chain += inner
    return chain


def _value_if(chain: list[Expr], truth: float) -> float:
    value = as_expression(truth)
    for node in reversed(chain[:-1]):
        args = [arg if arg.rules is CONSTANT else value for arg in node.args]
        value = Expr(node.op, args, node.data, node.shape)
    return float(evaluate(value, {}))


class Box(NamedTuple):
    """An event that has the value `inside` exactly where every variable is in `mask` (total,)."""

    mask: Array
    inside: bool


def as_box(part: Part, event: Expr) -> Box | None:
    """An intersection or a union of one-variable events, through any negations, as a box."""
    pieces, inside = pieces_of(part), bool(event.rules.junction)
    mask = np.ones(part.layout.total, bool)
    # Each entry: a node, the truth value that the box asks of it, and whether it must be 0 or 1.
    waiting, seen = [(event, inside, False)], set()
    while waiting:
        node, wanted, binary = waiting.pop()
        if node.shape:
            return None
        if (id(node), wanted, binary) in seen:
            continue
        seen.add((id(node), wanted, binary))
        if (owner := pieces.owner(node)) != SEVERAL:
            values = pieces.values(node)
            if not (np.isin(values, (0, 1)) if binary else ~np.isnan(values)).all():
                return None
            mask[part.layout.block(max(owner, 0))] &= (values != 0) == wanted
        elif node.rules is NOT:
            waiting.append((node.args[0], not wanted, False))
        elif node.rules.junction is wanted:
            waiting += [(arg, wanted, not node.rules.truth) for arg in node.args]
        else:
            return None
    return Box(mask, inside)
