"""The Gibbs measure of a sum of tables, with messages kept between updates."""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence

import numpy as np

from motlang.structures.graphical.axes import Axes
from motlang.structures.graphical.messages import Messages
from motlang.structures.graphical.schedule import Schedule
from motlang.structures.graphical.semirings import draw_inner, soft_min_plus
from motlang_backends.core.gibbs import Gibbs, normalised
from motlang_backends.errors import IntractableError
from motlang_backends.layout import Array, Table

# Messages for one joint law may take a few gigabytes, and a hundred steps for each entry.
_LAW_ENTRIES = 2e8
# A measure on grids is written out as tables on its variables up to this many bytes.
_WRITTEN_BYTES = 4e8
# Several threads may ask one finished coupling for its laws.
_MOVING = threading.Lock()


class GraphicalGibbs(Gibbs):
    """Only the messages that point at one leaf, the cursor, are current.

    Moving the cursor recomputes the path between two leaves, so a sweep in depth-first order
    sends each message once.
    """

    def __init__(self, axes: Axes, tables: Sequence[Table], schedule: Schedule, eta: float) -> None:
        super().__init__(axes.layout, eta)
        self.axes, self._tables = axes, tables
        self._schedule = schedule
        self._energies = [eta * table.values for table in tables]
        self._messages: Messages | None = None
        self._cursor = schedule.root

    @property
    def order(self) -> Sequence[int]:
        return sorted(range(self.layout.k), key=self._schedule.first.__getitem__)

    @property
    def largest_exponent(self) -> float:
        """A table far below zero is cancelled by the potentials, or else by another table."""
        return max([super().largest_exponent, *(-float(each.min()) for each in self._energies)])

    def set(self, axis: int, potential: Array) -> None:
        super().set(axis, potential)
        if self._messages is not None:
            self._move_to(axis).inside[axis] = self.axes.on_cells(axis, -self.eta * potential)

    def set_all(self, potentials: Array) -> None:
        self.potentials = potentials.copy()
        self._messages = None

    def log_marginal(self, axis: int) -> Array:
        return -self.axes.on_atoms(axis, self._move_to(axis).belief(axis))

    def log_marginals(self) -> Array:
        messages = self._fresh()
        messages.pass_all_down(tables=False)
        return -self.axes.flat(map(messages.belief, range(self.layout.k)))

    def log_tables(self) -> Sequence[Table] | None:
        tables = self.log_tables_on_axes()
        return self.axes.on_variables_within(tables, _WRITTEN_BYTES) if self.axes.grids else tables

    def log_tables_on_axes(self) -> Sequence[Table]:
        scopes = self._schedule.scopes
        return [Table(scope, -leaf) for scope, leaf in zip(scopes, self._leaves())]

    def law(self, axes: tuple[int, ...]) -> Array:
        scope = self.axes.scope(sorted(axes))
        if (node := self._leaf_of.get(scope)) is not None:
            # Asking for each term's law in turn is then one pass, and not one for each.
            with _MOVING:
                energy = self._move_to(node).belief(node)
        else:
            schedule, leaves = self._schedule, self._leaves()
            if scope not in schedule.scopes:
                # A table of zeros on the asked variables receives their joint law as its belief.
                schedule = self._schedule_with(scope)
                leaves.append(np.zeros([self.axes.sizes[axis] for axis in scope]))
            messages, node = Messages(schedule, leaves, soft_min_plus), schedule.scopes.index(scope)
            _descend(messages, schedule.root, node)
            energy = messages.belief(node)
        scope, belief = self.axes.on_variables(Table(scope, energy))
        return normalised(-belief).transpose([scope.index(axis) for axis in axes])

    def expected_cost(self) -> float:
        messages = self._fresh()
        messages.pass_all_down()
        total = 0.0
        for node, table in enumerate(self._tables, self.layout.k):
            law = normalised(-messages.belief(node))
            total += float(np.sum(law * np.where(law > 0, table.values, 0.0)))
        return total

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        choose = functools.partial(draw_inner, rng=rng)
        seeds = {self._schedule.root: np.zeros(size, np.int64)}
        return np.ascontiguousarray(self.axes.tuples(self._fresh().decode(seeds, choose)))

    @functools.cached_property
    def _leaf_of(self) -> dict[tuple[int, ...], int]:
        scopes = self._schedule.scopes[: self._schedule.leaves]
        return {scope: node for node, scope in enumerate(scopes)}

    def _leaves(self) -> list[Array]:
        return self.axes.leaves(-self.eta * self.potentials) + self._energies

    def _fresh(self) -> Messages:
        return Messages(self._schedule, self._leaves(), soft_min_plus)

    def _schedule_with(self, scope: tuple[int, ...]) -> Schedule:
        scopes = [*(table.scope for table in self._tables), scope]
        elimination = self.axes.elimination(scopes)
        if elimination.volume < np.inf:
            schedule = self.axes.schedule(scopes, elimination)
            if schedule.entries <= _LAW_ENTRIES and schedule.work <= 100 * _LAW_ENTRIES:
                return schedule
        raise IntractableError(
            f"the exact joint law of these variables needs a junction tree of width "
            f"{elimination.treewidth}; ask for fewer, or estimate it from coupling.sample()"
        )

    def _move_to(self, leaf: int) -> Messages:
        schedule = self._schedule
        if self._messages is None:
            self._messages, self._cursor = self._fresh(), schedule.root
        node = self._cursor
        while not schedule.first[node] <= schedule.first[leaf] < schedule.last[node]:
            if node in schedule.children:
                self._messages.pass_up(node)
            node = schedule.parent[node]
        _descend(self._messages, node, leaf)
        self._cursor = leaf
        return self._messages


def _descend(messages: Messages, ancestor: int, node: int) -> None:
    path = []
    while node != ancestor:
        path.append(node)
        node = messages.schedule.parent[node]
    for step in reversed(path):
        messages.pass_down(step)
