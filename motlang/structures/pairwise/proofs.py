"""Lower bounds on a pairwise cost: message passing, then Russian doll search, then a MIP."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from functools import cached_property

import numpy as np

from motlang.structures.pairwise.mip import solve_mip, suits_mip
from motlang.structures.pairwise.model import Arcs, PairCost
from motlang.structures.shared.anytime import Proof
from motlang_backends.core.oracle import Request
from motlang_backends.layout import INDEX, Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# In arithmetic steps: a whole proof, the trial before a MIP, and the stretch between two polls.
_PROOF_STEPS, _TRIAL_STEPS, _POLLED_STEPS = 2e10, 5e7, 20_000_000
# Message passing gains most in its first sweeps, and before a search it is worth many more.
_GLANCE_SWEEPS, _PROOF_SWEEPS = 4, 60
# Up to this base-2 logarithm of the tuples, the search beats a MIP even on a sparse graph.
_SEARCHED_BITS = 48
# The search keeps one copy of the potentials for each variable.
_STACK_ENTRIES = 5e6
# At a greater mean degree the local polytope is too loose for a MIP to gain by it.
_MIP_DEGREE = 8


class Prover:
    """Bounds `cost` plus one-variable terms that change from call to call."""

    def __init__(self, cost: PairCost, order: Array | None = None) -> None:
        """Variables are assigned in `order`; by default, the most tightly linked first."""
        self._order = _search_order(cost) if order is None else order
        self._cost = cost.renumbered(self._order)
        blocks = cost.layout.split(np.arange(cost.layout.total))
        self._places = np.concatenate([blocks[axis] for axis in self._order])

    @cached_property
    def _slots(self) -> Array:
        """Where each arc's message starts, and at last their total length."""
        lengths = np.repeat(self._cost.layout.sizes, np.diff(self._cost.arcs.first))
        return np.concatenate([[0], np.cumsum(lengths)])

    def prove(self, unary: Array, incumbent: float, effort: float, request: Request) -> Proof:
        from motlang.structures.pairwise import kernels

        cost, layout = self._cost, self._cost.layout
        beliefs, messages = unary[self._places] + cost.unary, np.zeros(self._slots[-1])
        floor, peaks = self._lowered(beliefs), np.zeros(layout.total)
        sweeps = _PROOF_SWEEPS if effort else _GLANCE_SWEEPS
        batch = int(np.clip(_POLLED_STEPS // (10 * cost.size + 1), 1, sweeps))
        for _ in range(sweeps // batch):
            kernels.pass_messages(cost.arcs, beliefs, messages, self._slots, batch, peaks)
            if request.stop():
                break
        beliefs -= SHORT_ROUNDING * peaks
        floor += self._lowered(beliefs)
        closed = floor == np.inf or (effort > 0 and incumbent <= floor + request.error)
        if closed or not effort or request.stop():
            return Proof(layout.no_tuples(), floor, closed)
        arcs = cost.arcs._replace(
            entries=kernels.residuals(cost.arcs, beliefs, messages, self._slots)
        )
        proof = self._search(arcs, beliefs, incumbent - floor, effort, request)
        return Proof(proof.tuples[:, np.argsort(self._order)], floor + proof.bound, proof.complete)

    def _lowered(self, beliefs: Array) -> float:
        """Bring each variable's least belief to 0, in place; returns the total taken off."""
        least = -self._cost.layout.maxima(-beliefs)
        beliefs -= self._cost.layout.per_atom(np.where(least < np.inf, least, 0.0))
        return float(least.sum())

    def _search(
        self, arcs: Arcs, unary: Array, incumbent: float, effort: float, request: Request
    ) -> Proof:
        layout = self._cost.layout
        sparse = 2 * len(self._cost.pairs) <= min(_MIP_DEGREE, layout.k / 2) * layout.k
        by_mip = sparse and suits_mip(self._cost.size)
        proof = Proof(layout.no_tuples(), 0.0, False)
        if layout.k * layout.total <= _STACK_ENTRIES:
            trial = by_mip and np.log2(layout.sizes).sum() > _SEARCHED_BITS
            steps = _TRIAL_STEPS if trial else effort * _PROOF_STEPS
            proof = _russian_dolls(arcs, unary, incumbent, request.error, steps, request.stop)
        if proof.complete or not by_mip or request.stop():
            return proof
        other = solve_mip(arcs, unary, incumbent, effort, request)
        return other._replace(bound=max(proof.bound, other.bound))


def _russian_dolls(
    arcs: Arcs, unary: Array, incumbent: float, error: float, steps: float, stop: Callable[[], bool]
) -> Proof:
    """Solve for the last variable, the last two, and so on; each optimum bounds the next search.

    This is the method of Verfaillie, Lemaître and Schiex (1996), with forward checking.
    """
    from motlang.structures.pairwise import kernels

    k = len(arcs.first) - 1
    dolls, sums = np.zeros(k + 1), np.zeros((k, 2))
    fields = np.zeros((k + 1, len(unary)))
    atoms, best = np.zeros(k, INDEX), np.zeros(k, INDEX)
    found = np.empty((0, k), INDEX)
    for top in reversed(range(k)):
        dolls[top] = _extend(arcs, unary, best, top) + dolls[top + 1]
        slack = 0.0
        if top == 0:
            dolls[0], slack = min(dolls[0], incumbent), error
        atoms[top], sums[top], fields[top], depth = -1, (0.0, dolls[top + 1]), 0.0, top
        state = (atoms, sums, fields, best, slack, _POLLED_STEPS)
        while (depth := kernels.dive(arcs, unary, dolls, top, depth, *state)) >= top:
            steps -= _POLLED_STEPS
            if steps <= 0 or stop():
                return Proof(best[None] if top == 0 else found, float(dolls[top + 1]), False)
        if top and (dolls[top] >= incumbent or stop()):
            return Proof(found, float(dolls[top]), bool(dolls[top] >= incumbent))
    return Proof(best[None], float(dolls[0] - error), True)


def _extend(arcs: Arcs, unary: Array, atoms: Array, axis: int) -> float:
    """Give `axis` its best atom against the later variables; returns the cost that this adds."""
    field = unary[arcs.offsets[axis] : arcs.offsets[axis + 1]]
    own = slice(arcs.first[axis], arcs.first[axis + 1])
    heads, twins = arcs.heads[own], arcs.twins[own]
    rows = (arcs.bases[twins] + atoms[heads].astype(np.int64) * len(field))[heads > axis]
    field = field + arcs.entries[rows[:, None] + np.arange(len(field))].sum(axis=0)
    atoms[axis] = field.argmin()
    return float(field.min())


def _search_order(cost: PairCost) -> Array:
    """Each variable is the one most strongly tied to those before it."""
    k = cost.layout.k
    links: list[list[tuple[int, float]]] = [[] for _ in range(k)]
    for (tail, head), strength in zip(cost.pairs, cost.strengths.tolist()):
        links[tail].append((head, strength))
        links[head].append((tail, strength))
    totals = [sum(strength for _, strength in each) for each in links]
    pulls, order = [0.0] * k, dict[int, None]()
    heap = sorted((0.0, -totals[axis], axis) for axis in range(k))
    while heap:
        axis = heapq.heappop(heap)[2]
        if axis not in order:
            order[axis] = None
            for other, strength in links[axis]:
                pulls[other] += strength
                heapq.heappush(heap, (-pulls[other], -totals[other], other))
    return np.array(list(order))
