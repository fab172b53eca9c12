"""MIN for a cost that is a diagram, by one pass over its arcs each way."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from motlang_backends.core.diagram import Bag, homes
from motlang_backends.core.oracle import Oracle, Pricing, Request
from motlang_backends.deadline import poll
from motlang_backends.layout import INDEX, Array, Layout, Scope, Table
from motlang_backends.numerics.tolerances import low_and_step

#: An arc while it is found and pruned, and then in the oracle and its passes.
BYTES_PER_ARC = 120.0
#: An arc in one call, in steps of a min-plus product.
STEPS_PER_ARC = 6.0
# This many costs of a bag tell their scale as well as all of them would.
_SAMPLED_ARCS = 4_096


class DiagramOracle(Oracle):
    """`bags` have no dead ends, and each state's arcs are in order of their atoms.

    With no bags, every tuple is forbidden.
    """

    rounds_by_tuple = True

    def __init__(self, layout: Layout, bags: Sequence[Bag]) -> None:
        self.layout, self._bags = layout, list(bags)
        self._tails = [bag.per_arc(np.arange(bag.size, dtype=INDEX)) for bag in bags]
        self._keys: list[Array] = []
        self._homes: dict[Scope, int] = {}

    def cost(self, tuples: Array) -> Array:
        sizes = self.layout.sizes
        if not self._keys:
            pairs = zip(self._bags, self._tails)
            self._keys += [tails * np.int64(sizes[bag.axis]) + bag.atoms for bag, tails in pairs]
        costs = np.full(len(tuples), 0.0 if self._bags else np.inf)
        states = {0: np.zeros(len(tuples), INDEX)}
        for index, (bag, keys) in enumerate(zip(self._bags, self._keys)):
            wanted = states.pop(index) * np.int64(sizes[bag.axis]) + tuples[:, bag.axis]
            arcs = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            costs += np.where(keys[arcs] == wanted, bag.costs[arcs], np.inf)
            states |= {child: heads[arcs] for child, heads in bag.links.items()}
        return costs

    @np.errstate(invalid="ignore")
    def price(self, potentials: Array, request: Request) -> Pricing:
        below, rests = dict[int, Array](), dict[int, Array]()
        for index, bag in reversed(list(enumerate(self._bags))):
            poll()
            below[index] = bag.costs - potentials[self.layout.block(bag.axis)][bag.atoms]
            for child, heads in bag.links.items():
                below[index] += rests[child][heads]
            rests[index] = np.minimum.reduceat(below[index], bag.starts[:-1])
        if not self._bags or (least := float(rests[0][0])) == np.inf:
            return Pricing(self.layout.no_tuples(), np.inf)
        if request.count <= 1:
            return Pricing(self._best(below), least)
        # How much more than the least the best tuple through each arc costs.
        excesses, befores, onward, entries = [], {0: np.zeros(1)}, [], {}
        floors = np.full(self.layout.total, np.inf)
        for index, (bag, tails) in enumerate(zip(self._bags, self._tails)):
            local = np.fmin(below.pop(index) - rests[index][tails], np.inf)
            onward.append(_some_tie(local == 0, tails, bag.size, request.rng))
            excesses.append(excess := befores.pop(index)[tails] + local)
            np.minimum.at(floors[self.layout.block(bag.axis)], bag.atoms, excess)
            for child, heads in bag.links.items():
                befores[child] = before = np.full(self._bags[child].size, np.inf)
                np.minimum.at(before, heads, excess)
                entries[child] = _some_tie(excess == before[heads], heads, len(before), request.rng)
        seeds = [self._seeds(i, each, floors, least, request) for i, each in enumerate(excesses)]
        return Pricing(self._through(seeds, onward, entries), least)

    def diagram(self) -> Sequence[Bag]:
        return self._bags

    def tilted(self, tables: Sequence[Table]) -> DiagramOracle:
        other = copy.copy(self)
        other._bags = bags = list(self._bags)
        new = [table.scope for table in tables if table.scope not in self._homes and bags]
        self._homes.update(zip(new, homes(bags, new)) if new else ())
        for table in tables if bags else ():
            bag = bags[home := self._homes[table.scope]]
            bags[home] = bag._replace(costs=bag.costs + bag.read(table))
        return other

    def typical_cost(self) -> tuple[float, float]:
        samples = (bag.costs[:: 1 + 2 * (len(bag.costs) // _SAMPLED_ARCS)] for bag in self._bags)
        lows, steps = zip((0.0, 0.0), *map(low_and_step, samples))
        return sum(lows), sum(steps)

    def spread(self, potentials: Array) -> float:
        other = copy.copy(self)
        other._bags = [bag._replace(costs=-bag.costs) for bag in self._bags]
        least = self.price(potentials, Request()).bound
        negated = np.where(potentials > -np.inf, -potentials, -np.inf)
        return -other.price(negated, Request()).bound - least if least < np.inf else 0.0

    def _best(self, below: dict[int, Array]) -> Array:
        best, states = np.empty((1, self.layout.k), INDEX), {0: 0}
        for index, bag in enumerate(self._bags):
            first, last = bag.starts[states[index] :][:2]
            best[0, bag.axis] = bag.atoms[arc := first + below[index][first:last].argmin()]
            states |= {child: heads[arc] for child, heads in bag.links.items()}
        return best

    def _seeds(
        self, index: int, excess: Array, floors: Array, least: float, request: Request
    ) -> Array:
        """The best arc of each atom, then the arcs that come closest to their atom's best."""
        bag, layout = self._bags[index], self.layout
        own = floors[layout.block(bag.axis)]
        above, quota = excess - own[bag.atoms], -(-request.count * len(own) // layout.total)
        best = _some_tie(above == 0, bag.atoms, len(own), request.rng)[own < np.inf]
        if quota <= len(best):
            return best[np.argsort(excess[best])[:quota]]
        others = np.flatnonzero(excess + least < request.threshold)
        if len(others) > (room := quota - len(best)):
            others = request.rng.permutation(others)
            others = others[np.argpartition(above[others], room)[:room]]
        return np.union1d(best, others)

    def _through(self, seeds: list[Array], onward: list[Array], entries: dict[int, Array]) -> Array:
        """The best tuple through each seed: up by the states' best entries, then down."""
        cuts = np.cumsum([0, *map(len, seeds)])
        arcs = np.full((len(seeds), cuts[-1]), -1, np.int32)
        for index, bag in reversed(list(enumerate(self._bags))):
            arcs[index, cuts[index] : cuts[index + 1]] = seeds[index]
            for child in bag.links:
                led = np.flatnonzero(arcs[child] >= 0)
                arcs[index, led] = entries[child][self._tails[child][arcs[child, led]]]
        tuples = np.empty((cuts[-1], self.layout.k), INDEX)
        for index, bag in enumerate(self._bags):
            tuples[:, bag.axis] = bag.atoms[arcs[index]]
            for child, heads in bag.links.items():
                arcs[child] = np.where(
                    arcs[child] < 0, onward[child][heads[arcs[index]]], arcs[child]
                )
        return tuples


def _some_tie(tied: Array, groups: Array, count: int, rng: np.random.Generator) -> Array:
    """A `tied` arc of each group. Chance spreads the tuples over a degenerate optimum."""
    chosen, arcs = np.zeros(count, np.int32), rng.permutation(np.flatnonzero(tied))
    chosen[groups[arcs]] = arcs
    return chosen
