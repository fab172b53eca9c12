"""Give formulas the one spelling that recognisers know, by the rules in the records."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from motlang.formulas.evaluate import evaluate
from motlang.formulas.intervals import KeptAtoms, Ranges
from motlang.formulas.linear import Term, exact_form
from motlang.language.expression import Expr, as_expression, postorder
from motlang.language.variables import Variable, variables_in
from motlang.ops.piecewise import ABSOLUTE
from motlang.ops.record import CONSTANT, Facts, Latitude, constant_of, power_of

# Rules may visit this many nodes for each one written, which keeps any set of them linear in time.
_STEPS_PER_NODE = 50
# Sizes between this and its inverse can be squared without overflow or underflow.
_TAME = 1e120


def canonical(
    roots: Sequence[Expr],
    atoms: KeptAtoms,
    latitude: Latitude = Latitude.ROUNDING,
    kept: Iterable[Expr] = (),
) -> list[Expr]:
    """Formulas with the same values on `atoms`, up to `latitude`.

    The `kept` nodes stay as they are, and so does any other that no rule touches.
    """
    return _Rewriter(roots, atoms, latitude, kept).run()


def canonical_form(cost: Expr, scale: float, atoms: KeptAtoms) -> tuple[list[float], list[Term]]:
    """`exact_form`, with canonical terms."""
    constants, written = exact_form(cost, scale)
    terms = []
    for term, expr in zip(written, canonical([term.expr for term in written], atoms)):
        if expr is term.expr:
            terms.append(term)
        elif not expr.rules.linear(expr) and (variables := variables_in(expr)):
            terms.append(Term(term.coefficient, expr, variables))
        else:
            numbers, pieces = exact_form(expr, term.coefficient)
            constants += numbers
            terms += pieces
    return constants, terms


def interned(roots: Sequence[Expr]) -> list[Expr]:
    """The same formulas, in which like subexpressions are one node."""
    return list(map(Twins().of, roots))


class _Rewriter:
    """Implements `Facts`. Most formulas need no rewriting, so each fact waits until it is asked."""

    def __init__(
        self, roots: Sequence[Expr], atoms: KeptAtoms, widest: Latitude, kept: Iterable[Expr]
    ) -> None:
        self._roots, self._widest = roots, widest
        self._ranges = Ranges(atoms)
        self._final = {node: node for node in kept}
        self._sizes: dict[Expr, float] = {}
        self._twins = Twins()
        self._written = self._opened(roots)
        # What the rewriting so far changes in two facts, which is booked only if they are asked.
        self._replacements: list[tuple[Expr, Expr, list[Expr]]] = []
        self._heirs: list[tuple[Expr, Expr]] = []

    def run(self) -> list[Expr]:
        final, waiting, nested = self._final, self._written.copy(), False
        steps = _STEPS_PER_NODE * len(waiting)
        # A node that a rule has replaced waits for the replacement to become final.
        replaced: dict[Expr, Expr] = {}
        while waiting:
            node = self._node = waiting.pop()
            if node in replaced:
                result = final.get(replaced[node], replaced[node])
            else:
                result = _on(node, final) if replaced else node
                args, rules = result.args, result.rules
                fixed = args[0].rules is args[-1].rules is CONSTANT and len(args) <= 2
                rule = _folded if fixed else rules.canonical
                if rule and steps > 0 and (better := rule(result, self)) is not None:
                    replaced[node], made = better, self._opened([better])
                    self._replacements.append((node, better, made))
                    steps -= len(made)
                    waiting += [node, *made]
                    continue
                if rules.extreme and not nested:
                    nested = any(arg.rules is rules for arg in args)
            final[node] = result
            if result is not node:
                final[result] = result
                self._heirs.append((result, node))
        roots = [final.get(root, root) for root in self._roots] if replaced else list(self._roots)
        return _unnested(roots) if nested else roots

    def _opened(self, roots: Sequence[Expr]) -> list[Expr]:
        """The nodes that are not final, roots first."""
        # This is `postorder` without the leaves, which are most of the nodes.
        final, order, seen = self._final, [], set()
        stack: list[Any] = list(reversed(roots))
        while stack:
            if (node := stack.pop()) is None:
                order.append(stack.pop())
            elif node.args and node not in seen and node not in final:
                seen.add(node)
                stack += (node, None, *node.args[::-1])
        return order[::-1]

    @cached_property
    def _uses(self) -> Counter[Expr]:
        return _uses(self._roots, self._written)

    @cached_property
    def _latitudes(self) -> dict[Expr, Latitude]:
        return self._narrow({}, self._written)

    def _narrow(self, latitudes: dict[Expr, Latitude], nodes: list[Expr]) -> dict[Expr, Latitude]:
        """Give the operands of `nodes`, which come roots first, the least latitude left to them."""
        widest = self._widest
        for node in nodes:
            allowed = node.rules.latitude(node)
            # For a proof of convexity it is enough that the operation has no step and no pole.
            if widest is Latitude.ALGEBRA and allowed and node.rules.curvature:
                allowed = widest
            if (own := latitudes.get(node, widest)) < widest or allowed < widest:
                allowed = min(allowed, own)
                for arg in node.args:
                    latitudes[arg] = min(allowed, latitudes.get(arg, widest))
        return latitudes

    @property
    def latitude(self) -> Latitude:
        latitudes = self._latitudes
        for node, better, made in self._replacements:
            latitudes[better] = latitudes.get(node, self._widest)
            self._narrow(latitudes, made)
        self._replacements.clear()
        return latitudes.get(self._node, self._widest)

    def shared(self, node: Expr) -> bool:
        for heir, written in self._heirs:
            self._uses[heir] += self._uses[written]
        self._heirs.clear()
        return self._uses[node] > 1

    def may_round(self, node: Expr) -> bool:
        return self.latitude >= Latitude.ROUNDING and 1 / _TAME < self.size(node) < _TAME

    def least(self, node: Expr) -> float:
        low, _, nan = self._ranges.span(node)
        return math.nan if np.any(nan) else float(np.min(low))

    def gathered(self, node: Expr) -> list[Expr]:
        if self._node in self._nested and not self.shared(self._node):
            return []
        return _operands(node, lambda arg: arg.rules is node.rules and not self.shared(arg))

    @cached_property
    def _nested(self) -> set[Expr]:
        return {arg for node in self._written for arg in node.args if arg.rules is node.rules}

    def size(self, root: Expr) -> float:
        sizes = self._sizes
        for node in postorder(root, descend=lambda node: node not in sizes):
            if node not in sizes:
                sizes[node] = self._rough_size(node)
        if not sizes[root] < _TAME:
            low, high, nan = self._ranges.span(root)
            sizes[root] = math.nan if np.any(nan) else float(np.maximum(-low, high).max())
        return sizes[root]

    def _rough_size(self, node: Expr) -> float:
        """A bound for plain arithmetic, which is many times faster to find than a span."""
        if isinstance(node, Variable) and not node.is_label:
            return float(np.abs(node.values).max())
        if (value := constant_of(node)) is not None:
            return abs(value)
        if parts := node.rules.linear(node):
            return sum(abs(weight) * self._sizes[arg] for weight, arg in parts)
        if node.rules.extreme or node.rules is ABSOLUTE:
            return sum(self._sizes[arg] for arg in node.args)
        exponent, base = power_of(node)
        return self._sizes[base] * self._sizes[base] if exponent == 2 else math.nan

    def same(self, first: Expr, second: Expr) -> bool:
        if first is second or first.rules is not second.rules or isinstance(first, Variable):
            return first is second
        return self._twins.of(first) is self._twins.of(second)


class Twins:
    """One node for each formula, however often it was written."""

    def __init__(self) -> None:
        self._found: dict[Expr, Expr] = {}
        self._formulas: dict[Any, Expr] = {}

    def of(self, root: Expr) -> Expr:
        if root in (found := self._found):
            return found[root]
        for node in postorder(root, descend=lambda each: each not in found):
            if node not in found:
                key = node.rules, _data_key(node), *(id(found[arg]) for arg in node.args)
                found[node] = self._formulas.setdefault(key, _on(node, found))
        return found[root]


def _uses(roots: Sequence[Expr], nodes: Sequence[Expr]) -> Counter[Expr]:
    return Counter(itertools.chain(roots, *(node.args for node in nodes)))


def _folded(node: Expr, facts: Facts) -> Expr | None:
    """An operation on constants is a constant, unless it is NaN, which a message must explain."""
    value = evaluate(node, {})
    return None if np.isnan(value).any() else as_expression(value)


def _data_key(node: Expr) -> Any:
    if constant_of(node) is not None or (node.args and isinstance(node.data, (int, float))):
        return repr(node.data)
    if isinstance(node.data, np.ndarray) and not node.rules.by_index:
        return node.data.shape, node.data.tobytes()
    return id(node.data if node.args else node)


def _on(node: Expr, replacements: dict[Expr, Expr]) -> Expr:
    """The node on the replacements of its operands."""
    for arg in node.args:
        if replacements.get(arg, arg) is not arg:
            args = [replacements.get(each, each) for each in node.args]
            return Expr(node.op, args, node.data, node.shape)
    return node


def _operands(node: Expr, opens: Callable[[Expr], bool]) -> list[Expr]:
    """The node's operands in order, with their own in place of those that it `opens`."""
    found, waiting = [], list(node.args[::-1])
    while waiting:
        if opens(arg := waiting.pop()):
            waiting += arg.args[::-1]
        else:
            found.append(arg)
    return found


def _unnested(roots: list[Expr]) -> list[Expr]:
    """Merge each extreme into the like extreme that is its only use.

    No rule does this, since one level at a time would take quadratic time.
    """
    nodes = postorder(*roots)
    uses = _uses(roots, nodes)
    extremes = (node for node in nodes if node.rules.extreme)
    merged = {a for node in extremes for a in node.args if a.rules is node.rules and uses[a] == 1}
    final: dict[Expr, Expr] = {}
    for node in (node for node in nodes if node not in merged):
        flat = node
        if not merged.isdisjoint(node.args):
            flat = Expr(node.op, _operands(node, merged.__contains__), node.data, node.shape)
        final[node] = _on(flat, final)
    return [final[root] for root in roots]
