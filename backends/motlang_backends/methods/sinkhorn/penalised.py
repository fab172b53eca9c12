"""Sinkhorn with penalties: a sweep updates each given marginal, and each penalty's multipliers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from motlang_backends.core.gibbs import Gibbs, log_sum_exp
from motlang_backends.core.monitor import Monitor
from motlang_backends.layout import Array, Scope
from motlang_backends.methods.sinkhorn.anderson import Anderson
from motlang_backends.methods.sinkhorn.annealing import Annealing
from motlang_backends.methods.sinkhorn.rounding import Rounded, rounded
from motlang_backends.methods.sinkhorn.steps import Step, step_for
from motlang_backends.methods.transport.matrix import MatrixGibbs, cost_matrix
from motlang_backends.numerics.tolerances import DUST

# Penalties damp the sweeps, so from this share of the hottest temperature warm stages do not pay.
_COLD_START = 0.02
# The first temperature is at least this share of what a careless plan pays in penalties.
_HEAT = 0.01
# A joint law's entries under this have underflowed, and are taken to be this.
_LEAST_MASS = 1e-300


class PenalisedAnnealing(Annealing):
    """Its duals are the potentials (total,) followed by the multipliers."""

    def __init__(self, monitor: Monitor, pair: bool) -> None:
        """A `pair` has a cost that may be held as one matrix."""
        super().__init__(monitor, "cyclic")
        instance, side = self._instance, self._instance.side
        self._total = instance.layout.total
        self._first = np.concatenate([self._first, side.admissible(np.zeros(len(side)))])
        self._steps = [step_for(rows, penalty, side.maps) for rows, penalty in side.penalties]
        self._joint = any(len(each.scope) > 1 for each in side.maps)
        self._plain: Callable[[float], Gibbs] = instance.oracle.gibbs
        if pair and not self._joint:
            costs = cost_matrix(instance)
            if all(costs.min(axis=axis).max() < np.inf for axis in (0, 1)):
                self._plain = functools.partial(MatrixGibbs, costs)
        self._duals, self._objective = self._first, -np.inf
        self._gibbs: Gibbs
        #: How many plans have left a penalty's domain.
        self._outside = 0
        #: The log marginals that are still current.
        self._known: dict[int, Array] = {}

    def reach(self, reg: float, tol: float) -> None:
        if reg >= _COLD_START * self._hottest:
            self._hottest = reg
        super().reach(reg, tol)

    def close_gap(self) -> None:
        """Scaling never reaches an optimum on the edge of a domain, so there it hands over."""
        from motlang_backends.methods.direct import settle

        if self._instance.warm is None:
            # Penalties that outweigh the cost call for duals, and so for heat, on their own scale.
            heat = _HEAT * self._instance.penalty(self._instance.corner) / self._instance.layout.k
            self._hottest = max(self._hottest, heat if heat < np.inf else 0.0)
        super().close_gap()
        if not self._monitor.done:
            settle(self._monitor, None)

    def _scale(self, temperature: float, tol: float, patience: int) -> tuple[Gibbs, float]:
        monitor, side, masses = self._monitor, self._instance.side, self._instance.masses
        self._gibbs = self._plain(1 / temperature)
        self._set(self._guess(temperature))
        mixer, best, waited, kept = None, np.inf, 0, None
        while True:
            before, error = self._duals.copy(), self._sweep()
            if kept is None or self._objective >= kept[1] or error < kept[2]:
                kept = self._duals.copy(), self._objective, error
            best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
            if error <= max(tol, DUST) or waited >= patience or monitor.clock.expired():
                break
            monitor.publish()
            if mixer is None:
                levels = np.abs(side.targets(side.admissible(self._duals[self._total :])))
                mixer = Anderson(np.append(masses, np.minimum(levels + 0.1 / len(levels), 1)))
            after = self._duals if error < np.inf else None
            if (proposal := mixer.propose(before, after, self._objective)) is not None:
                self._set(proposal)
        if error > kept[2]:
            self._set(kept[0])
            self._objective, error = kept[1:]
        earlier = [point for point in self._path if point[0] > 1.2 * temperature]
        self._path = [*earlier[-1:], (temperature, self._duals.copy())]
        gibbs, axis = self._gibbs, self._gibbs.order[-1]
        own = gibbs.potentials[gibbs.layout.block(axis)]
        gibbs.set(axis, own - log_sum_exp(gibbs.log_marginal(axis)) / gibbs.eta)
        return gibbs, error

    def _sweep(self) -> float:
        """Update every dual once, note the dual objective, and return the greatest error met."""
        instance, order, worst = self._instance, list(self._gibbs.order), 0.0
        waiting: dict[int, list[Step]] = {}
        for step in self._steps:
            waiting.setdefault(step.maps[-1].scope[0], []).append(step)
        for axis in order:
            for step in waiting.get(axis, ()):
                worst = max(worst, self._take(step))
            if not instance.outline.free[axis]:
                block = instance.layout.block(axis)
                law, logs = instance.masses[block], self._log_law((axis,))
                if not np.isfinite(logs).all():
                    return np.inf
                worst = max(worst, float(np.abs(np.exp(logs) - law).sum()))
                change = (np.log(law) - logs) / self._gibbs.eta
                self._duals[block] += change
                self._raise(axis, change)
        potentials, multipliers = np.split(self._duals, [self._total])
        log_mass = float(log_sum_exp(self._log_marginal(order[-1])))
        paid = float(potentials @ instance.masses) + instance.side.dual_value(multipliers)
        self._objective = paid - log_mass / self._gibbs.eta
        return worst if np.isfinite(self._objective) else np.inf

    def _take(self, step: Step) -> float:
        gibbs, own = self._gibbs, self._duals[self._total :][step.rows]
        moved, error = step.take(own, [self._log_law(m.scope) for m in step.maps], 1 / gibbs.eta)
        change, own[:] = moved - own, moved
        if any(len(each.scope) > 1 for each in step.maps):
            self._set(self._duals)
            return error
        for each, transpose in zip(step.maps, step.transposes):
            self._raise(each.scope[0], transpose @ change)
        return error

    def _raise(self, axis: int, change: Array) -> None:
        """Add to one potential. That variable's own marginal follows at no cost."""
        gibbs, logs = self._gibbs, self._known.get(axis)
        gibbs.set(axis, gibbs.potentials[gibbs.layout.block(axis)] + change)
        self._known = {} if logs is None else {axis: logs + gibbs.eta * change}

    def _log_marginal(self, axis: int) -> Array:
        if axis not in self._known:
            self._known[axis] = self._gibbs.log_marginal(axis)
        return self._known[axis]

    def _log_law(self, scope: Scope) -> Array:
        if len(scope) > 1:
            return np.log(np.maximum(self._gibbs.law(scope).ravel(), _LEAST_MASS))
        logs = self._log_marginal(scope[0])
        return logs - log_sum_exp(logs)

    def _set(self, duals: Array) -> None:
        self._duals, self._known = duals.copy(), {}
        potentials, multipliers = np.split(self._duals, [self._total])
        multipliers[:] = self._instance.side.admissible(multipliers)
        oracle, potentials = self._instance.tilted(potentials, multipliers)
        if self._joint:
            self._gibbs = oracle.gibbs(self._gibbs.eta)
        self._gibbs.set_all(potentials)

    def _entropic_objective(self, gibbs: Gibbs) -> float:
        return self._objective

    def _prove(self) -> None:
        monitor, (temperature, duals) = self._monitor, self._path[-1]
        for each in [duals, self._guess(0.0)][: len(self._path)]:
            potentials, multipliers = np.split(each, [self._total])
            monitor.price(potentials, multipliers, error=max(monitor.target, temperature) / 8)

    def _rounded(self, gibbs: Gibbs) -> Rounded | None:
        """What the penalties cost beyond their tangents at the duals counts as rounding."""
        instance, side, multipliers = (
            self._instance,
            self._instance.side,
            self._duals[self._total :],
        )
        result = rounded(gibbs, self._monitor, self._untilting(gibbs))
        if result is None:
            return None
        levels, penalty = instance.levels_and_penalty(result.plan)
        self._outside += penalty == np.inf
        if self._outside > 1 and penalty == np.inf:
            return None
        tangent = side.dual_value(multipliers) - float(multipliers @ levels)
        return Rounded(result.plan, result.value + penalty, result.gibbs_cost + tangent)

    def _untilting(self, gibbs: Gibbs) -> Callable[[], float]:
        """The measure's mean cost without the rows on several variables that its oracle added."""
        joint = [each for each in self._instance.side.maps if len(each.scope) > 1]
        if joint and (tables := self._instance.oracle.tables()) is not None:
            # Multipliers can be so large beside the cost that taking them away would lose it.
            laws = ((gibbs.law(scope), costs) for scope, costs in tables)
            return lambda: math.fsum(law[law > 0] @ costs[law > 0] for law, costs in laws)
        multipliers = self._duals[self._total :]

        def untilted() -> float:
            tilts = [
                (multipliers @ matrix) * gibbs.law(scope).ravel() for scope, _, matrix in joint
            ]
            self._monitor.cancelled = sum(float(np.abs(each).sum()) for each in tilts)
            return gibbs.expected_cost() + sum(float(each.sum()) for each in tilts)

        return untilted
