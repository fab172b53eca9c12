"""Bounds on a formula when only some of its variables have been given an atom.

A subexpression on few variables is tabulated, so its bounds are exact. Interval arithmetic
carries them up through the rest.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from motlang.formulas.evaluate import evaluate, evaluate_at, tabulate
from motlang.formulas.interval_rules import RULES, Interval, product
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variable, variables_in
from motlang_backends.layout import Array
from motlang_backends.partial import OPEN, with_open_slots

#: Maps partial tuples (m, k) to bounds (m,) or (m, d), or to bounds that broadcast to that.
Leaf = Callable[[Array], Interval]
KeptAtoms = Mapping[Variable, Array]
# The entries of one subexpression's table, and of all of them.
_TABLE_ENTRIES, _ALL_ENTRIES = 20_000, 5e6
_MATCHED_ENTRIES = 1_000
# Products of low-rank factors whose logarithms add up to less cannot leave the range of floats.
_LOG_RANGE = 700
_BY_INDEX = ("table", "in_set", "sparse", "low_rank")


def can_be_bounded(roots: Sequence[Expr], atoms: KeptAtoms) -> bool:
    """Whether no opaque function ties many variables together."""
    nodes, small = _frontier(roots, atoms)
    return all(id(node) in small or _has_rule(node) or node.op in _BY_INDEX for node in nodes)


class Intervals:
    """Called on partial tuples (m, k), which index `atoms`; bounds `expr` on their completions."""

    def __init__(self, expr: Expr, variables: Sequence[Variable], atoms: KeptAtoms) -> None:
        self._atoms, self._axis = atoms, {v: axis for axis, v in enumerate(variables)}
        self._nodes, small = _frontier([expr], atoms)
        self._leaves = {
            id(node): self._tabulated(node) if id(node) in small else self._special(node)
            for node in self._nodes
            if id(node) in small or not _has_rule(node)
        }
        inner = (node for node in self._nodes if id(node) not in self._leaves)
        self._uses = Counter(id(arg) for node in inner for arg in node.args)

    def __call__(self, partial: Array) -> Interval:
        known: dict[int, Interval] = {}
        uses = self._uses.copy()
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if id(node) in self._leaves:
                    known[id(node)] = self._leaves[id(node)](partial)
                    continue
                bounds = RULES[node.op](node, [known[id(arg)] for arg in node.args])
                known[id(node)] = _without_nan(bounds)
                for arg in node.args:
                    uses[id(arg)] -= 1
                    if not uses[id(arg)]:
                        del known[id(arg)]
        root = self._nodes[-1]
        shape = (len(partial), *root.shape)
        return Interval(*(np.broadcast_to(end, shape) for end in known[id(root)]))

    def _tabulated(self, node: Expr) -> Leaf:
        variables = variables_in(node)
        if not variables:
            constant = _without_nan(Interval(*[evaluate(node, {})] * 2))
            return lambda _: constant
        values = tabulate(node, variables, [self._atoms[variable] for variable in variables])
        return self._looked_up(values, variables)

    def _looked_up(self, values: Array, variables: Sequence[Variable]) -> Leaf:
        low, high = _without_nan(Interval(values, values))
        low = with_open_slots(low, len(variables), np.minimum)
        high = with_open_slots(high, len(variables), np.maximum)
        axes = [self._axis[variable] for variable in variables]

        def look_up(partial: Array) -> Interval:
            index = tuple(partial[:, axis] for axis in axes)
            return Interval(low[index], high[index])

        return look_up

    def _special(self, node: Expr) -> Leaf:
        """A node without a rule has its true value once all its variables are given."""
        variables, rough = variables_in(node), self._rough(node)
        axes = [self._axis[variable] for variable in variables]

        def bound(partial: Array) -> Interval:
            shape = (len(partial), *node.shape)
            low, high = (np.array(np.broadcast_to(end, shape), float) for end in rough(partial))
            rows = np.flatnonzero((partial[:, axes] != OPEN).all(axis=1))
            if len(rows):
                atoms = [self._atoms[v][partial[rows, axis]] for v, axis in zip(variables, axes)]
                low[rows] = high[rows] = evaluate_at(node, variables, np.array(atoms).T)
            return _without_nan(Interval(low, high))

        return bound

    def _rough(self, node: Expr) -> Leaf:
        args = [arg for arg in node.args if isinstance(arg, Variable)]
        ends = (0.0, 1.0) if node.op == "in_set" else (-np.inf, np.inf)
        if node.op == "low_rank" and _stays_in_range(node.data):
            factors = [
                self._looked_up(factor.T[self._atoms[variable]], [variable])
                for factor, variable in zip(node.data, args)
            ]
            return lambda partial: _sum_of_products([factor(partial) for factor in factors])
        if node.op == "sparse":
            listed, values = node.data
            if len(values) <= _MATCHED_ENTRIES:
                return functools.partial(self._matching, args, listed, values)
            ends = (values.min(initial=0.0), values.max(initial=0.0))
        if node.op == "table":
            ends = (node.data.min(), node.data.max())
        return lambda _: Interval(*map(np.asarray, ends))

    def _matching(
        self, variables: list[Variable], listed: Array, values: Array, partial: Array
    ) -> Interval:
        """The range of 0 and the listed entries that each partial tuple can still reach."""
        reachable = np.ones((len(partial), len(values)), bool)
        for variable, wanted in zip(variables, listed.T):
            given = partial[:, self._axis[variable], None]
            reachable &= (given == OPEN) | (self._atoms[variable][given] == wanted)
        reached = np.where(reachable, values, 0.0)
        return Interval(reached.min(axis=1, initial=0.0), reached.max(axis=1, initial=0.0))


def _frontier(roots: Sequence[Expr], atoms: KeptAtoms) -> tuple[list[Expr], set[int]]:
    """The nodes down to the largest that can be tabulated, operands first; and those nodes' ids."""
    nodes = postorder(*roots)
    most = min(_TABLE_ENTRIES, _ALL_ENTRIES / max(len(roots), len(nodes) / 10))
    scopes: dict[int, frozenset[Variable]] = {}
    for node in nodes:
        if all(id(arg) in scopes for arg in node.args):
            own = [node] if isinstance(node, Variable) else []
            scope = frozenset(own).union(*(scopes[id(arg)] for arg in node.args))
            if len(scope) <= 1 or math.prod(len(atoms[v]) + 1 for v in scope) <= most:
                scopes[id(node)] = scope
    frontier = postorder(*roots, descend=lambda node: id(node) not in scopes and _has_rule(node))
    return frontier, set(scopes)


def _has_rule(node: Expr) -> bool:
    return node.op in RULES and not any(arg.is_label for arg in node.args)


def _without_nan(bounds: Interval) -> Interval:
    return Interval(np.fmax(bounds.low, -np.inf), np.fmin(bounds.high, np.inf))


def _sum_of_products(factors: list[Interval]) -> Interval:
    return Interval(*(end.sum(axis=-1) for end in functools.reduce(product, factors)))


def _stays_in_range(factors: Sequence[Array]) -> bool:
    logs = (np.abs(np.log(np.abs(factor[factor != 0]))).max(initial=0.0) for factor in factors)
    return bool(sum(logs) < _LOG_RANGE)
