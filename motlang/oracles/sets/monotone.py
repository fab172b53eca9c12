"""The tuples at which one-variable events include a pattern of some family."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motlang.oracles.regrets import Regrets, least_in_blocks
from motlang.oracles.sets.oracle import TupleSet
from motlang.oracles.sets.packing import Family
from motlang.oracles.timeline import Queue, hand_out
from motlang_backends.layout import Array, Layout
from motlang_backends.oracle import Pricing, Request, Start

# A load this near its capacity, as a share of the packing's total, differs by rounding.
_TIGHT = 1e-12


class Events:
    """Event e holds at the atoms `masks[e]` of the variable `axes[e]`.

    An event is live if it holds at some atoms and not at others.
    """

    def __init__(self, layout: Layout, axes: Sequence[int], masks: Sequence[Array]) -> None:
        self.layout, self.axes = layout, np.array(axes, int)
        #: How the events' masks lie side by side in `truth`.
        self.blocks = blocks = Layout(map(len, masks))
        self.truth = np.concatenate(masks)
        #: The place in `layout` of each entry of `truth`.
        self.places = np.arange(blocks.total) + blocks.per_atom(
            layout.starts[self.axes] - blocks.starts
        )
        self.live = np.flatnonzero(blocks.maxima(self.truth) & blocks.maxima(~self.truth))

    def at(self, tuples: Array) -> Array:
        """Which events (m, events) hold at `tuples` (m, k)."""
        return self.truth[tuples[:, self.axes] + self.blocks.starts]


class MonotoneSet(TupleSet):
    """The events are the family's items, and no two live ones share a variable."""

    def __init__(self, events: Events, family: Family) -> None:
        self.events, self.family = events, family
        self.layout = events.layout
        self.costly_proof = family.costly_proof
        self._axes = events.axes[events.live]

    def contains(self, tuples: Array) -> Array:
        return self.family.holds(self.events.at(tuples))

    def cheapest(self, regrets: Regrets, request: Request) -> Pricing:
        events = self.events
        weights, atoms = least_in_blocks(
            events.blocks, np.where(events.truth, regrets.values[events.places], np.inf)
        )
        chosen, bound = self.family.lightest(weights, request)
        tuples = np.tile(regrets.best, (len(chosen), 1))
        live = events.live
        tuples[:, self._axes] = np.where(chosen[:, live], atoms[live], regrets.best[self._axes])
        return Pricing(tuples, bound)

    def start(self, masses: Array, request: Request) -> Start:
        """Pack patterns, then spread what is left of each event's mass where it does no harm."""
        events, layout = self.events, self.layout
        wanted = np.zeros(layout.total, bool)
        wanted[events.places[events.truth & self._live_entries()]] = True
        masses = self._with_free_laws(masses, wanted)
        capacities = events.blocks.sums(masses[events.places] * events.truth)
        capacities[~events.blocks.maxima(~events.truth)] = 1.0
        chosen, weights, prices = self.family.pack(np.minimum(capacities, 1.0), request)
        total = float(weights.sum())
        tolerance = _TIGHT * total
        weights = np.append(weights, 1 - total if total < 1 - _TIGHT else 0.0) / max(total, 1.0)
        turns = np.ones((len(weights), layout.k), np.int8)
        turns[:-1, self._axes] = ~chosen[:, events.live]
        owner = layout.per_atom(np.arange(layout.k))
        order = np.lexsort([~wanted, owner])
        queues = map(Queue, layout.split(order - layout.starts[owner]), layout.split(masses[order]))
        by_variable = np.zeros(layout.k)
        by_variable[self._axes] = prices[events.live]
        tuples, weights = hand_out(weights, turns, list(queues), tolerance)
        return Start(tuples, weights, -layout.per_atom(by_variable) * wanted)

    def _live_entries(self) -> Array:
        live = np.zeros(self.events.blocks.k, bool)
        live[self.events.live] = True
        return self.events.blocks.per_atom(live)

    def _with_free_laws(self, masses: Array, wanted: Array) -> Array:
        """A free variable stays at an atom that makes its event hold."""
        layout, masses = self.layout, masses.copy()
        places = layout.starts + least_in_blocks(layout, ~wanted)[1]
        masses[places[layout.sums(masses) == 0]] = 1.0
        return masses
