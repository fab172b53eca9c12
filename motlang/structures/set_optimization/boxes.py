"""Intersections of one-variable events, which are boxes, and unions, their complements."""

from __future__ import annotations

import numpy as np

from motlang.structures.set_optimization.events import Events
from motlang.structures.set_optimization.monotone import MonotoneSet
from motlang.structures.set_optimization.oracle import SetOracle
from motlang.structures.set_optimization.packing import Family, Packing, Patterns
from motlang.structures.shared.layered.automaton import Automaton
from motlang.structures.shared.layered.measure import AutomatonGibbs
from motlang.structures.shared.regrets import Regrets
from motlang_backends.core.gibbs import log_sum_exp
from motlang_backends.core.oracle import AMIN, MIN, SMIN, Request
from motlang_backends.layout import INDEX, Array, Layout


class Every(Family):
    """One pattern, of all the items."""

    def holds(self, chosen: Array) -> Array:
        return np.logical_and.reduce(chosen, axis=1)

    def lightest(self, weights: Array, request: Request) -> Patterns:
        total = float(weights.sum())
        return Patterns(np.ones((int(total < np.inf), len(weights)), bool), total)

    def pack(self, capacities: Array, request: Request) -> Packing:
        prices = np.zeros(len(capacities))
        prices[capacities.argmin()] = capacities.min() < 1
        return Packing(np.ones((1, len(prices)), bool), capacities.min(keepdims=True), prices)


class Some(Family):
    """Each item is a pattern."""

    def holds(self, chosen: Array) -> Array:
        return np.logical_or.reduce(chosen, axis=1)

    def lightest(self, weights: Array, request: Request) -> Patterns:
        items = np.argsort(weights, kind="stable")[: request.count]
        items = items[weights[items] < np.inf]
        return Patterns(items[:, None] == np.arange(len(weights)), float(weights.min()))

    def pack(self, capacities: Array, request: Request) -> Packing:
        weights = np.clip(1 - (capacities.cumsum() - capacities), 0.0, capacities)
        prices = np.full(len(capacities), float(capacities.sum() < 1))
        return Packing(np.eye(len(capacities), dtype=bool), weights, prices)


class BoxOracle(SetOracle):
    """The cost `inside` where every variable's atom is in `box` (total,), and else `outside`."""

    fast_gibbs = True

    def __init__(self, layout: Layout, box: Array, inside: float, outside: float) -> None:
        self.box, self.inside, self.outside = box, inside, outside
        super().__init__(_Box(layout, box, outside < inside), *sorted([inside, outside]))

    def gibbs(self, eta: float) -> AutomatonGibbs:
        """State 1 is that of a tuple which has left the box."""
        layout, costs = self.layout, np.array([self.inside, self.outside])
        first, *later = (np.array([out, out | True], INDEX) for out in layout.split(~self.box))
        return AutomatonGibbs(Automaton(layout, range(layout.k), [first[:1], *later], costs), eta)


class _Box(MonotoneSet):
    provides = frozenset({MIN, AMIN, SMIN})

    def __init__(self, layout: Layout, box: Array, complement: bool) -> None:
        events = Events(layout, range(layout.k), layout.split(box != complement))
        super().__init__(events, Some() if complement else Every())
        self._box, self._complement = box, complement

    def softmin(self, regrets: Regrets, eta: float) -> float:
        """The complement is a sum over the variable at which a tuple first leaves the box.

        Never subtracting keeps its mass accurate, however small it is.
        """
        logs, starts = -eta * regrets.values, self.layout.starts
        inside, outside = (
            np.logaddexp.reduceat(np.where(side, logs, -np.inf), starts)
            for side in (self._box, ~self._box)
        )
        if not self._complement:
            return -float(inside.sum()) / eta
        earlier = np.append(0.0, inside[:-1].cumsum())
        later = np.append(np.logaddexp(inside, outside)[:0:-1].cumsum()[::-1], 0.0)
        return -float(log_sum_exp(earlier + outside + later)) / eta
