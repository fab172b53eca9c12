"""Regroup long sums, norms, extremes and conditions to take in one variable at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from motlang.formulas.linear import Term, weighted_leaves
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variable
from motlang.ops.record import Latitude, Operands
from motlang.structures.shared.summands import SEVERAL, Pieces

# Multiples of the first that are smaller than the second add up without rounding, in any order.
_QUANTUM, _EXACT_SIZE = 2.0**-10, 2.0**30


class Folded:
    """`terms` with the same values, and the turn at which each of their nodes is known.

    That is the greatest turn of the node's variables, or -1. Rounding in the `steady` nodes moves
    the cost only by rounding. `regrouped` says that some of it has changed.
    """

    def __init__(
        self, terms: Sequence[Term], turns: Mapping[Variable, int], pieces: Pieces, verbatim: bool
    ) -> None:
        roots = [term.expr for term in terms]
        nodes = postorder(*roots)
        self.turns: dict[Expr, int] = dict(turns.items())
        self.steady: set[Expr] = set()
        self.regrouped, self._pieces = False, pieces
        self._uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        self._touchy = set(nodes) if verbatim else set()
        for node in reversed(nodes):
            if node in self._touchy or node.rules.latitude(node) < Latitude.ROUNDING:
                self._touchy.update(node.args)
        self._made: dict[tuple[object, ...], Expr] = {}
        self._new: dict[Expr, Expr] = {}
        inner = {arg for node in nodes for arg in node.args if self._absorbs(node, arg)}
        for node in nodes:
            if node not in inner:
                self._new[node] = self._rebuilt(node)
        self.terms = [term._replace(expr=self._new[term.expr]) for term in terms]

    def _absorbs(self, node: Expr, arg: Expr) -> bool:
        """Whether `arg` is only a bracket inside the sum, extreme or condition `node`."""
        if self._uses[arg] > 1 or self._pieces.owner(arg) != SEVERAL:
            return False
        same = node.rules.junction is not None and arg.rules is node.rules
        return same or bool(_signed(node) and _signed(arg))

    def _rebuilt(self, root: Expr) -> Expr:
        if not root.args:
            self.turns.setdefault(root, -1)
            return root

        def parts(node: Expr) -> Operands:
            if node is not root and node in self._new:
                return []
            return _signed(node) or [(1.0, arg) for arg in node.args]

        if root.rules.junction is not None:
            leaves = [(1.0, leaf) for _, leaf in weighted_leaves(root, parts)]
            return self._chain(root, leaves, root.data)
        long_norm = len(root.args) > 2 and root.rules.ufunc and root.rules.norm(root)
        if long_norm and root not in self._touchy:
            self.regrouped = True
            return self._chain(root, [(1.0, arg) for arg in root.args], root.data)
        if _signed(root):
            leaves = weighted_leaves(root, parts)
            long = sum(self.turns[self._new[leaf]] >= 0 for _, leaf in leaves) > 2
            if long and all(abs(weight) == 1 for weight, _ in leaves):
                exact = all(self._is_exact(leaf) for _, leaf in leaves)
                if exact or root not in self._touchy:
                    self.regrouped |= not exact
                    return self._chain(root, leaves, np.add)
        made: dict[Expr, Expr] = {}
        for node in postorder(root, descend=lambda node: node not in self._new):
            if node not in self._new:
                args = [made[arg] if arg in made else self._new[arg] for arg in node.args]
                made[node] = self._node(node, node.op, args, node.data)
        return made[root]

    def _chain(self, root: Expr, leaves: Operands, ufunc: np.ufunc) -> Expr:
        """The leaves in order of their turns, joined from the left."""
        ordered = sorted(
            ((w, self._new[leaf]) for w, leaf in leaves), key=lambda e: self.turns[e[1]]
        )
        (weight, chain), *rest = ordered
        if weight < 0:
            chain = self._node(root, np.negative.__name__, [chain], np.negative)
        # A condition on one operand, taken twice, still makes a truth value of it.
        for weight, leaf in rest or ordered:
            step = ufunc if weight > 0 else np.subtract
            chain = self._node(root, step.__name__, [chain, leaf], step)
        return chain

    def _node(self, like: Expr, op: str, args: Sequence[Expr], data: object) -> Expr:
        """One node for each formula, so that sums which begin alike share their states."""
        key = op, id(data), *map(id, args)
        if key not in self._made:
            shape = max(arg.shape for arg in args) if like.rules.elementwise else like.shape
            node = self._made[key] = Expr(op, args, data, shape, like.is_label)
            self.turns[node] = max(map(self.turns.__getitem__, args))
            self.steady.add(node)
        if like in self._touchy:
            self.steady.discard(self._made[key])
        return self._made[key]

    def _is_exact(self, leaf: Expr) -> bool:
        if leaf.rules.truth:
            return True
        if leaf.shape or self._pieces.owner(leaf) == SEVERAL:
            return False
        values = self._pieces.values(leaf)
        return bool((np.abs(values) < _EXACT_SIZE).all() and not (values % _QUANTUM).any())


def _signed(node: Expr) -> Operands:
    """The operands of a sum, a difference or a negation."""
    parts = node.rules.linear(node)
    return parts if len(parts) == len(node.args) and all(abs(w) == 1 for w, _ in parts) else []
