"""A bracket on a risk measure, and the solves that narrow one."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from motlang.compiler.explanation import explain
from motlang.language.variables import Marginal, Variables
from motlang.models.aggregation.losses import Share
from motlang.problem import Problem
from motlang.results.coupling import Coupling
from motlang.results.solution import Solution
from motlang.solving.driver import solve_quietly
from motlang.solving.options import Options
from motlang.structures.sums.laws import Law
from motlang_backends.core.plans import SparsePlan
from motlang_backends.core.rounding import corner_plan
from motlang_backends.layout import Array, Layout

#: Cells to rearrange. Every number up to 10 divides it, so simple masses fill whole cells.
CELLS = 2_520
#: Solves that may go into one bracket.
MOST_SOLVES = 60
# Without a time limit, only solves this small are made.
_CHEAP_ROWS, _CHEAP_STEPS = 120, 1e7
# A plan has lost an atom if it is off by this share of it, yet by no more than rounding.
_LOST, _LIGHT = 1e-9, 1e-14
# With fewer sweeps of a rearrangement, or widths of window, a bracket is too wide to be of use.
_FIRST_STEPS = 3


@dataclass(frozen=True, eq=False)
class Bracket:
    """lower ≤ the extreme risk ≤ upper. `value` is the risk under `coupling`."""

    lower: float
    upper: float
    value: float
    coupling: Coupling

    def __repr__(self) -> str:
        return f"Bracket(lower={self.lower:.9g}, upper={self.upper:.9g})"


class Effort:
    """How far to narrow brackets. The time limit is shared by the two cases."""

    def __init__(self, rtol: float, time_limit: float | None, seed: int) -> None:
        checked = Options(rtol=rtol, time_limit=time_limit, seed=seed)
        self.rtol, self.seed = checked.rtol or 0.0, seed
        self._timed = time_limit is not None
        self._share = math.inf if checked.time_limit is None else checked.time_limit / 2
        self._deadline = math.inf

    def begin(self) -> np.random.Generator:
        """Start the clock for one case."""
        self._deadline = time.monotonic() + self._share
        return np.random.default_rng(self.seed)

    def hurry(self) -> Callable[..., bool]:
        """When to end one search that is valid wherever it ends, and gains most at first."""
        steps = itertools.count()

        def is_overdue(*_: object) -> bool:
            return next(steps) >= _FIRST_STEPS and time.monotonic() > self._deadline

        return is_overdue

    def closes(self, lower: float, upper: float) -> bool:
        return upper - lower <= self.rtol * min(abs(lower), abs(upper))

    def solve(self, problem: Problem, atol: float, rough: float) -> Solution | None:
        """Solve to `atol`, or to `rough` without an exact oracle; None if it is not affordable."""
        remaining = self._deadline - time.monotonic()
        if remaining <= 0:
            return None
        exact = True
        for step in explain(problem.model, "auto", None, timed=self._timed).steps:
            if step.choice is None:
                return None
            structure, rows = step.choice.structure, step.choice.outline.rows
            exact &= structure.exact
            if not (
                self._timed or (exact and rows <= _CHEAP_ROWS and structure.work <= _CHEAP_STEPS)
            ):
                return None
        # A solve that stops early still has a coupling and a bound, and the bracket shows it.
        options = Options(0, atol if exact else rough, remaining, self.seed, progress=False)
        solution = solve_quietly(problem.model, "auto", None, options)
        if solution.status == "interrupted":
            self._deadline = self._share = 0.0
        return solution


class Portfolio:
    """The losses `side · risks`. Plans index their atoms as the risks do."""

    def __init__(self, risks: Sequence[Marginal], side: int = 1) -> None:
        self.risks, self.side = risks, side
        self.laws = [Law(side * risk.values, risk.weights) for risk in risks]
        self.layout = Layout(risk.size for risk in risks)

    def totals(self, plan: SparsePlan) -> Array:
        """A plan's totals, added as `sum` adds them."""
        totals = np.zeros(len(plan.weights))
        for risk, atoms in zip(self.risks, plan.tuples.T):
            totals += self.side * risk.values[atoms]
        return totals

    def tail(self, plan: SparsePlan) -> tuple[Array, Array]:
        """A plan's totals and their masses, greatest first."""
        totals = self.totals(plan)
        order = np.argsort(-totals)
        return totals[order], plan.weights[order]

    def bands(self, top: Share) -> tuple[list[Law], list[Law]]:
        """Each law given that it is in its `top`, and given that it is not."""
        tops: list[Law] = []
        bodies: list[Law] = []
        for law, risk in zip(self.laws, self.risks):
            for band, part in zip((tops, bodies), law.split(*top)):
                masses = np.bincount(law.atoms, part, risk.size)
                band.append(Law(self.side * risk.values, masses / masses.sum()))
        return tops, bodies

    def comonotone(self, laws: Sequence[Law]) -> SparsePlan:
        masses = [np.bincount(law.atoms, law.masses, r.size) for law, r in zip(laws, self.risks)]
        return corner_plan(self.layout, np.concatenate(masses), [law.atoms for law in laws])

    def joined(self, top: Share, upper: SparsePlan, lower: SparsePlan) -> SparsePlan:
        """One plan from those of the two bands. Made apart, a thin band keeps its digits."""
        weights = np.append(top.mass * upper.weights, top.rest * lower.weights)
        return SparsePlan(self.layout, np.vstack([upper.tuples, lower.tuples]), weights).merged()

    def completed(self, plan: SparsePlan) -> SparsePlan:
        """The plan with its light atoms' masses restored, the missing in its commonest tuple."""
        masses = np.concatenate([risk.weights for risk in self.risks])
        loads = plan.loads()
        over = (loads - masses > _LOST * masses) & (loads - masses < _LIGHT)
        kept = np.divide(masses, loads, out=np.ones(len(masses)), where=over)
        shares = kept[plan.tuples + np.asarray(self.layout.starts)[: self.layout.k]].min(axis=1)
        plan = SparsePlan(self.layout, plan.tuples, plan.weights * shares)
        missing = masses - plan.loads()
        light = np.flatnonzero((missing > _LOST * masses) & (missing < _LIGHT))
        axes = self.layout.per_atom(np.arange(self.layout.k))[light]
        tuples = np.tile(plan.tuples[plan.weights.argmax()], (len(light), 1))
        tuples[np.arange(len(light)), axes] = light - np.asarray(self.layout.starts)[axes]
        weights = np.append(plan.weights, missing[light])
        return SparsePlan(self.layout, np.vstack([plan.tuples, tuples]), weights).merged()

    def plan_of(self, solution: Solution) -> SparsePlan:
        coupling = solution.coupling
        columns = [coupling.position(risk) for risk in self.risks]
        return SparsePlan(self.layout, coupling.indices[:, columns], coupling.weights)

    def coupling(self, plan: SparsePlan) -> Coupling:
        return Coupling(Variables(self.risks), [np.arange(r.size) for r in self.risks], plan)
