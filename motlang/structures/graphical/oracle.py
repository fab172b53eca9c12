"""MIN, AMIN and SMIN for a sum of tables (Altschuler and Boix-Adserà, section 5)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from motlang.limits import memory_limit
from motlang.structures.graphical.axes import Axes
from motlang.structures.graphical.elimination import Scope, volume
from motlang.structures.graphical.measure import GraphicalGibbs
from motlang.structures.graphical.messages import Messages
from motlang.structures.graphical.schedule import Schedule
from motlang.structures.graphical.semirings import best_inner, min_plus, soft_min_plus
from motlang_backends.core.oracle import AMIN, MIN, SMIN, Oracle, Pricing, Request
from motlang_backends.core.pairs import sampled_scale
from motlang_backends.layout import Array, Layout, Table

# A table larger than this is not scanned for seeds when smaller scopes offer enough of them.
_SCANNED_ENTRIES = 300_000


def leaf_scopes(scopes: Iterable[Scope], sizes: Sequence[int]) -> list[Scope]:
    """The distinct scopes without one-atom variables, plus one for each variable left out."""
    distinct = dict.fromkeys(tuple(sorted(v for v in scope if sizes[v] > 1)) for scope in scopes)
    covered = {variable for scope in distinct for variable in scope}
    alone = [(variable,) for variable in range(len(sizes)) if variable not in covered]
    return [scope for scope in distinct if scope] + alone


class GraphicalOracle(Oracle):
    """The cost Σ tables, by message passing. Scopes are sorted, and entries finite or +inf."""

    provides = frozenset({MIN, AMIN, SMIN})
    fast_gibbs = rounds_by_tuple = True

    def __init__(
        self,
        layout: Layout,
        tables: Sequence[Table],
        schedule: Schedule | None = None,
        axes: Axes | None = None,
    ) -> None:
        """`schedule` must be built on `leaf_scopes` of the tables and of any later tilts.

        The scopes are of `axes`, which by default are the variables.
        """
        self.layout, self._axes = layout, axes or Axes(layout)
        if schedule is None:
            scopes = leaf_scopes((table.scope for table in tables), self._axes.sizes)
            schedule = self._axes.schedule(scopes, self._axes.elimination(scopes))
        self._schedule = schedule
        sums: dict[Scope, Array] = {}
        for table in tables:
            scope, values = self._onto_leaf(table)
            sums[scope] = sums[scope] + values if scope in sums else values
        self._tables = [
            Table(scope, sums[scope] if scope in sums else np.zeros(self._shape(scope)))
            for scope in schedule.scopes[layout.k : schedule.leaves]
        ]

    def cost(self, tuples: Array) -> Array:
        costs, places = np.zeros(len(tuples)), self._axes.places(tuples)
        for table in self._tables:
            costs += table.at(places)
        return costs

    def price(self, potentials: Array, request: Request) -> Pricing:
        messages = Messages(self._schedule, self._leaves(potentials), min_plus)
        if messages.total == np.inf:
            return Pricing(self.layout.no_tuples(), np.inf)
        if request.count <= 1:
            best = {self._schedule.root: np.zeros(1, np.int64)}
            return Pricing(self._axes.tuples(messages.decode(best, best_inner)), messages.total)
        sources = self._seed_sources(request.count)
        messages.pass_all_down(tables=any(node < self._schedule.leaves for node in sources))
        floors = self._axes.flat(map(messages.belief, range(self.layout.k)))
        seeds = self._atom_seeds(floors, request) | self._wide_seeds(messages, sources, request)
        return Pricing(
            self._axes.tuples(messages.decode(seeds, best_inner)), messages.total, floors
        )

    def smin(self, potentials: Array, eta: float) -> float:
        leaves = [eta * leaf for leaf in self._leaves(potentials)]
        return Messages(self._schedule, leaves, soft_min_plus).total / eta

    def gibbs(self, eta: float) -> GraphicalGibbs:
        return GraphicalGibbs(self._axes, self._tables, self._schedule, eta)

    def product_cost(self, factors: Array) -> float:
        axes, total = self._axes, 0.0
        laws = axes.leaves(factors, hole=0.0)
        for scope, values in self._tables:
            for variable, group in itertools.groupby(scope[::-1], axes.owners.__getitem__):
                own = set(group)
                others = (at for at, axis in enumerate(axes.scopes[variable]) if axis not in own)
                law = laws[variable].sum(tuple(others)).ravel()
                values = values.reshape(*values.shape[: -len(own)], -1)
                with np.errstate(invalid="ignore"):
                    mean = values @ law
                # An atom without mass may meet a forbidden entry, and 0 · inf is 0 here.
                values = values[..., law > 0] @ law[law > 0] if np.isnan(mean).any() else mean
            total += float(values)
        return total

    def tables(self) -> Sequence[Table] | None:
        return self._whole_tables if self._axes.grids else self._tables

    @cached_property
    def _whole_tables(self) -> Sequence[Table] | None:
        return self._axes.on_variables_within(self._tables, memory_limit())

    def tilted(self, tables: Sequence[Table]) -> GraphicalOracle:
        every = [*self._tables, *map(self._axes.on_axes, tables)]
        return GraphicalOracle(self.layout, every, self._schedule, self._axes)

    def centred(self) -> tuple[GraphicalOracle, float]:
        lows = [low if (low := float(t.values.min())) < np.inf else 0.0 for t in self._tables]
        tables = [Table(scope, values - low) for (scope, values), low in zip(self._tables, lows)]
        return GraphicalOracle(self.layout, tables, self._schedule, self._axes), math.fsum(lows)

    def typical_cost(self) -> tuple[float, float]:
        lows, steps = zip(*(sampled_scale(values) for _, values in self._tables))
        return sum(lows), sum(steps)

    def spread(self, potentials: Array) -> float:
        if len(self._tables) == 1 and not (potentials.any() or self._axes.grids):
            values = self._tables[0].values
            if (top := values.max()) < np.inf:
                return float(top - values.min())
        leaves = self._leaves(potentials)
        negated = [np.where(leaf < np.inf, -leaf, np.inf) for leaf in leaves]
        least, most = (Messages(self._schedule, each, min_plus).total for each in (leaves, negated))
        return -most - least if least < np.inf else 0.0

    def _shape(self, scope: Scope) -> list[int]:
        return [self._axes.sizes[axis] for axis in scope]

    def _onto_leaf(self, table: Table) -> tuple[Scope, Array]:
        scope = tuple(axis for axis in table.scope if self._axes.sizes[axis] > 1)
        scope = scope or table.scope[:1]
        return scope, table.values.reshape(self._shape(scope))

    def _leaves(self, potentials: Array) -> list[Array]:
        return self._axes.leaves(-potentials) + [table.values for table in self._tables]

    def _seed_sources(self, count: int) -> list[int]:
        """One node for each distinct scope of several variables, small ones first."""
        scopes, sizes = self._schedule.scopes, self._axes.sizes
        if count <= self.layout.total:
            return []
        owners = self._axes.owners
        nodes = {s: node for node, s in enumerate(scopes) if s and owners[s[0]] != owners[s[-1]]}
        sources, entries = [], 0.0
        for scope in sorted(nodes, key=lambda scope: volume(scope, sizes)):
            if volume(scope, sizes) > _SCANNED_ENTRIES and entries > 4 * count:
                break
            sources.append(nodes[scope])
            entries += volume(scope, sizes)
        return sources

    def _atom_seeds(self, floors: Array, request: Request) -> dict[int, Array]:
        """Every atom that an allowed tuple passes through, or the best of them if too many."""
        wanted = floors < np.inf
        if request.count < len(floors):
            wanted[np.argpartition(floors, request.count)[request.count :]] = False
        atoms = enumerate(map(np.flatnonzero, self.layout.split(wanted)))
        return {variable: self._axes.cells(variable, each) for variable, each in atoms}

    def _wide_seeds(
        self, messages: Messages, sources: list[int], request: Request
    ) -> dict[int, Array]:
        """The best entries of each source, judged against the best through the same atoms."""
        seeds = {}
        quota = (request.count - self.layout.total) // max(len(sources), 1) + 1
        for node in sources:
            belief = messages.belief(node)
            entries = np.flatnonzero(belief < request.threshold)
            if len(entries) > quota:
                atoms = np.unravel_index(entries, belief.shape)
                floors = [
                    self._floors_along(axis, messages)[atom]
                    for axis, atom in zip(self._schedule.scopes[node], atoms)
                ]
                excess = belief[atoms] - np.mean(floors, axis=0)
                entries = entries[np.argpartition(excess, quota)[:quota]]
            seeds[node] = entries
        return seeds

    def _floors_along(self, axis: int, messages: Messages) -> Array:
        variable = self._axes.owners[axis]
        others = (at for at, own in enumerate(self._axes.scopes[variable]) if own != axis)
        return messages.belief(variable).min(tuple(others))
