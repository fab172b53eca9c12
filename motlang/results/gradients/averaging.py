"""The tuples and masses over which a Lagrangian's addends are averaged, for any kind of plan."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from motlang.formulas.reverse import Tape
from motlang.language.errors import IntractableError
from motlang.language.expression import Expr
from motlang.language.variables import Variable, Variables
from motlang.limits import MOST_AXES
from motlang.results.coupling import Coupling
from motlang.results.gradients.bilinear import separated
from motlang.results.gradients.lagrangian import Addend, Lagrangian
from motlang.results.gradients.sums import by_last_state
from motlang_backends.core.gluing import GluedPlan, HiddenPlan, MarkovPlan
from motlang_backends.core.plans import MixturePlan, Plan, SparsePlan
from motlang_backends.layout import Array

#: Tuples drawn where a term's exact law is out of reach.
DRAWS = 20_000
# A term on more entries than the first is split if it can be. Past the second it has no table.
_SPLIT_ENTRIES, _LAW_ENTRIES = 1e5, 1e8
# Entries in one array of a slab, which stays in cache, and in all the arrays of a slab together.
_SLAB, _TAPE_ENTRIES = 60_000, 10_000_000
# What rounding adds to an entropic plan below this share is no part of the entropic optimum.
_ROUNDED_SHARE = 1e-7
# Formulas are compared as trees, whose size may be exponential in their depth.
_DEEPEST = 6
#: Addends on the same variables.
Group = tuple[Variables, list[Addend]]


class Batch(NamedTuple):
    """`masses` on tuples, given as atom indices by variable in arrays that broadcast."""

    addends: Sequence[Addend]
    tape: Tape
    atoms: dict[Variable, Array]
    masses: Array
    #: For a variable that stands for several: those, whose atoms it numbers end to end.
    copies: Mapping[Variable, Sequence[Variable]] = {}


class Averaging:
    def __init__(self, lagrangian: Lagrangian, coupling: Coupling) -> None:
        self._lagrangian, self._coupling, plan = lagrangian, coupling, coupling.plan
        if isinstance(plan, MixturePlan) and plan.shares[0] > 1 - _ROUNDED_SHARE:
            plan = plan.plans[0]
        if isinstance(plan, (MarkovPlan, HiddenPlan)) and not _has_rows(lagrangian):
            # Any plan with the same laws on the bags is as good, and this one has few tuples.
            whole = plan.whole if isinstance(plan, HiddenPlan) else plan
            plan = GluedPlan(whole.layout, whole.blocks)
        self._plan: Plan = plan
        self._kept, self._entries = coupling._kept, coupling._entries
        #: The addends whose means are estimates.
        self.sampled: list[Addend] = []

    def batches(self) -> Iterator[Batch]:
        addends, plan, every = self._lagrangian.addends, self._plan, self._coupling.variables
        if isinstance(plan, SparsePlan):
            yield from self._on_tuples(addends, every, plan.tuples, plan.weights)
            return
        live, wide = self._tape(addends).live, []
        groups = self._by_scope([each for each in addends if each.expr in live])
        if isinstance(plan, GluedPlan):
            alike, groups = self._alike(groups)
            yield from itertools.chain.from_iterable(map(self._stacked, alike))
        for scope, group in groups:
            try:
                yield from self._exactly(group, scope)
            except IntractableError:
                wide += group
        if wide and plan.is_sparse:
            yield from self._on_tuples(wide, every, plan.sparse().tuples, plan.sparse().weights)
        elif wide:
            self.sampled, draws = wide, plan.sample(DRAWS, np.random.default_rng(0))
            yield from self._on_tuples(wide, every, draws, np.full(DRAWS, 1 / DRAWS))

    def _by_scope(self, addends: list[Addend]) -> list[Group]:
        groups: dict[tuple[int, ...], Group] = {}
        waiting = addends[::-1]
        while waiting:
            parts = self._lagrangian.distributed(addend := waiting.pop())
            if parts[0] is addend:
                parts = self._split(addend, scope := self._lagrangian.scope(addend))
            if parts[0] is addend:
                groups.setdefault(tuple(map(id, scope)), (scope, []))[1].append(addend)
            else:
                waiting += parts[::-1]
        return list(groups.values())

    def _split(self, addend: Addend, scope: Variables) -> list[Addend]:
        if self._plan.is_sparse or len(scope) < 2:
            return [addend]
        if len(scope) == 2:
            return separated(addend, self._lagrangian, self._coupling, self._plan) or [addend]
        if self._entries(scope) <= _SPLIT_ENTRIES:
            return [addend]
        parts = by_last_state(addend, self._lagrangian, self._coupling, self._plan)
        return parts or self._lagrangian.narrower(addend, self._kept)

    def _alike(self, groups: list[Group]) -> tuple[list[list[Group]], list[Group]]:
        """The groups of one addend, by the formula that they share; and the other groups."""
        forms, others = dict[Hashable, list[Group]](), []
        for scope, addends in groups:
            plain = len(addends) == 1 and not addends[0].given and 0 < len(scope) <= 2
            if plain and (form := _form(addends[0].expr, [*map(id, scope)], _DEEPEST)) is not None:
                forms.setdefault(form, []).append((scope, addends))
            else:
                others.append((scope, addends))
        return list(forms.values()), others

    def _stacked(self, groups: list[Group]) -> Iterator[Batch]:
        """The first addend stands for them all, on atoms that are numbered through its copies."""
        position, first = self._coupling.position, groups[0][1][0]
        tape, step = self._tape([first]), max(_SLAB // self._entries(groups[0][0][:1]), 1)
        for some in (groups[start : start + step] for start in range(0, len(groups), step)):
            supports = [self._plan.support(tuple(map(position, scope))) for scope, _ in some]
            counts = [len(masses) for _, masses in supports]
            tuples, masses = map(np.concatenate, zip(*supports))
            masses = masses * np.repeat([addends[0].weight for _, addends in some], counts)
            copies = dict(zip(groups[0][0], zip(*(scope for scope, _ in some))))
            atoms = {}
            for (variable, members), column in zip(copies.items(), tuples.T):
                kept = list(map(self._kept, members))
                starts = np.cumsum([0, *map(len, kept[:-1])])
                shifts = np.repeat(np.cumsum([0, *(each.size for each in members[:-1])]), counts)
                atoms[variable] = np.concatenate(kept)[column + np.repeat(starts, counts)] + shifts
            yield Batch([Addend(1.0, first.expr)], tape, atoms, masses, copies)

    def _exactly(self, addends: list[Addend], scope: Variables) -> Iterator[Batch]:
        plan, axes = self._plan, tuple(map(self._coupling.position, scope))
        if not axes:
            return iter([Batch(addends, self._tape(addends), {}, np.ones(()))])
        if plan.is_sparse and len(axes) > 2:
            raise IntractableError("wide terms share their subformulas, so they go together")
        if isinstance(plan, HiddenPlan):
            return self._on_tuples(addends, scope, *plan.whole.support(axes))
        if plan.is_sparse or isinstance(plan, MarkovPlan):
            return self._on_tuples(addends, scope, *plan.support(axes))
        if self._entries(scope) > _LAW_ENTRIES or len(axes) > MOST_AXES // 2:
            raise IntractableError("the joint law is too large")
        return self._on_grid(addends, scope, plan.law(axes))

    def _on_tuples(
        self, addends: Sequence[Addend], scope: Variables, tuples: Array, masses: Array
    ) -> Iterator[Batch]:
        tape = self._tape(addends)
        step = max(_TAPE_ENTRIES // _width(tape), 64)
        for start in range(0, len(masses) if tape.live else 0, step):
            rows = slice(start, start + step)
            atoms = {v: self._kept(v)[column] for v, column in zip(scope, tuples[rows].T)}
            yield Batch(addends, tape, atoms, masses[rows])

    def _on_grid(self, addends: Sequence[Addend], scope: Variables, law: Array) -> Iterator[Batch]:
        tape, grid = self._tape(addends), np.ix_(*map(self._kept, scope))
        step = max(_SLAB // law[0].size, 1)
        for start in range(0, len(law), step):
            rows = slice(start, start + step)
            yield Batch(addends, tape, dict(zip(scope, (grid[0][rows], *grid[1:]))), law[rows])

    def _tape(self, addends: Sequence[Addend]) -> Tape:
        return Tape([addend.expr for addend in addends], self._lagrangian.wanted)


def _has_rows(lagrangian: Lagrangian) -> bool:
    return any(addend.given for addend in lagrangian.addends)


def _width(tape: Tape) -> int:
    return sum(math.prod(node.shape) for node in tape.nodes)


def _form(node: Expr, slots: list[int], depth: int) -> Hashable | None:
    """What like formulas share: all but the variables in `slots`."""
    if id(node) in slots:
        return None if node.is_label else (slots.index(id(node)), *node.shape)
    data = node.data if isinstance(node.data, (int, float)) else id(node.data)
    if not node.args:
        return id(node) if isinstance(node, Variable) else (data, "constant")
    if node.rules.by_index or not depth:
        return None
    forms = [_form(arg, slots, depth - 1) for arg in node.args]
    return None if None in forms else (node.op, data, *forms)
