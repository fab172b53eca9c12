"""Damped Newton steps on the entropic dual, at one temperature T.

The plan is proportional to exp((duals · rows − cost) / T). Steps see only the listed arcs. Once the
duals have moved far, the whole model is asked whether they did as well as the list promised, and
the arcs are listed again.
"""

from __future__ import annotations

import numpy as np

from motlang_backends.core.monitor import Monitor
from motlang_backends.core.side import LEAST_ROW_SIZE
from motlang_backends.layout import Array
from motlang_backends.methods.diagram.linear import Systems
from motlang_backends.methods.diagram.listing import WholeModel
from motlang_backends.methods.diagram.measure import Measure
from motlang_backends.methods.diagram.rows import LIGHTEST, Rows
from motlang_backends.numerics.tolerances import FEASIBILITY, ROUNDING

# In temperatures, how far a dual may move in one step. Strides that go well get longer, since
# duals can have far to go in directions that hardly change the plan.
_STRIDE = 3.0
# Each system is solved to this share, and damped by the error times a caution within these limits.
_INEXACT, _LEAST_CAUTION, _MOST_CAUTION = 0.1, 1e-3, 10.0
# In each row, however light, a system is solved to this many temperatures.
_ROW_ERROR = 1e-4
# With less damping, the tangent's rounding would carry the duals far along flat directions.
_LEAST_DAMPING = 1e-10
# The log of the ratio between an atom's mass and its law's, past which it is simply rescaled.
_FAR_OFF = 1.5
# A new list should start with at most this share of the error that the last one started with.
_GAIN = 0.7
# Armijo's rule: a step must gain this share of what its slope promises, within so many halvings.
_ENOUGH, _MOST_HALVINGS = 0.1, 30
# The trust region doubles once the whole model confirms this share of the gain on the list.
_CONFIRMED = 0.7
# Hedges at a temperature this many times below a gap lose less than that.
_FROZEN = 1e3
# In nanoseconds: an option in a pass over the whole model, and an arc that is listed or tilted.
_OPTION, _LISTED_ARC, _TILTED_ARC = 3.0, 200.0, 25.0


class Fit:
    """The `duals` (rows,), and their plan as a `measure` on listed arcs."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, instance = monitor, monitor.instance
        self.rows, self._model = Rows(instance), WholeModel(instance)
        self.rounding = self._model.rounding
        self._systems = Systems(monitor.clock.expired)
        self._groups = float(np.clip(self.rows.sizes.sum(), 1.0, instance.layout.k))
        self._caution, self._radius, self._stride, self._work = 0.1, 1.0, _STRIDE, 0.0
        self._pushes = np.zeros(len(self.rows.atoms))
        # Since the arcs were listed: the gain in the dual, and the log of the plan's weight.
        self.steps, self._gain, self._log = 0, 0.0, 0.0

    @property
    def work(self) -> float:
        """Seconds so far by a count of operations, which unlike a clock's is repeatable."""
        return (self._work + self._systems.work) / 1e9

    @property
    def error(self) -> float:
        """The mean ℓ1 distance of a law from its rows."""
        return float(np.abs(self.residual).sum()) / self._groups

    @property
    def residual(self) -> Array:
        return self.rows.wanted(self.duals, self.temperature) - self.measure.levels

    @property
    def feasible(self) -> bool:
        marginals, side = self.rows.misses(self.measure.levels)
        worst = max(marginals.max(), side.max(initial=self.measure.worst_drift) / LEAST_ROW_SIZE)
        return bool(worst <= FEASIBILITY / 4)

    def likely_value(self, duals: Array) -> float:
        """What the plan would be worth if it met its hard rows, which `duals` put a price on."""
        penalty = self._monitor.instance.side.penalty(self.rows.split(self.measure.levels)[1])
        return self.measure.cost + penalty + float(duals @ (self.residual * ~self.rows.soft))

    def restart(self, duals: Array, temperature: float) -> None:
        self.duals, self.temperature = self.rows.clipped(duals, temperature), temperature
        self._stride = _STRIDE
        self._list(self._soften())

    def step(self, *, patient: bool = False) -> None:
        """Move the duals once. A `patient` step keeps its list of arcs for longer."""
        if patient:
            stale = self.measure.worst_drift > 10 * self.error + ROUNDING
        else:
            stale = self._divergence() > self._radius
        if stale or self._drift() > max(2 * self._stride, 8 * _STRIDE * patient):
            self._relist()
        self.steps += 1
        self._rescale()
        residual, before = self.residual, self._badness()
        # A step cannot tell how it does on an atom that has no arcs.
        seen = np.append(self.measure.levels[: len(self.rows.atoms)], self.rows.sizes + 1) > 0
        right = seen[: len(residual)] * residual
        step = self._systems.solve(self.measure, self._diagonal(), right, _INEXACT, _ROW_ERROR)
        share = self._stride / float(np.abs(step).max(initial=1e-300))
        reach = (2 * self._radius / max(float(residual @ step), 1e-300)) ** 0.5
        halved = self._advance(step * min(1.0, share, reach))
        if halved or (self._badness() > 1.1 * before).any():
            self._stride = max(self._stride / 2, _STRIDE)
            self._caution = min(self._caution * (3 if halved or share < 1 else 1), _MOST_CAUTION)
        else:
            self._stride *= 2 if share < min(1.5, reach) else 1
            self._caution = max(self._caution / 2, _LEAST_CAUTION)

    @property
    def has_misfits(self) -> bool:
        return bool(self._misfits().any())

    def is_within(self, tolerance: float) -> bool:
        """Whether the error is that small, on a list that was made near these duals."""
        if self.error <= tolerance and self._drift() > 3 * _STRIDE:
            self._relist()
        return self.error <= tolerance

    def cold_duals(self, tolerance: float) -> Array:
        """Where the tangent of the duals' path meets zero temperature.

        Flows far below the fit's `tolerance` are not yet right, so the tangent ignores them.
        """
        duals, measure = self.duals, self.measure
        right = measure.covariance_times(duals, less_costs=True)
        right += self.rows.warming(duals, self.temperature)
        damping = max(tolerance / 1e3, _LEAST_DAMPING) * measure.squares + LIGHTEST / 10
        diagonal = self.rows.stiffness(duals, self.temperature) + damping
        # On a sample, the tangent is no better known than the sample's noise.
        rtol = np.clip(max(tolerance, 10 * self.grain), 1e-5, 1e-2)
        atol = _ROW_ERROR * self.temperature
        return duals - self._systems.solve(measure, diagonal, right, rtol, atol)

    def proving_duals(self, cold: Array, gap: float) -> tuple[Array, Array]:
        """The potentials and multipliers, from `cold` duals, for a bound that may lose `gap`.

        The duals of light atoms are the least sure, and can be lowered at little cost.
        """
        duals, masses, count = cold.copy(), self.rows.masses, len(self.rows.atoms)
        safe = np.minimum(cold, self.duals)[:count] - 2 * _STRIDE * self.temperature
        duals[:count] = np.maximum(safe, cold[:count] - gap / (count * masses))
        potentials, multipliers = self.rows.split(duals)
        if self._model.is_hedged:
            self._model.soften(potentials, multipliers, max(gap / _FROZEN, ROUNDING))
        return potentials, multipliers

    def _misfits(self) -> Array:
        """For each atom whose mass is far off, the log of the factor that would mend it; else 0."""
        masses, levels = self.rows.masses, self.measure.levels[: len(self.rows.masses)]
        logs = np.log(masses + LIGHTEST) - np.log(levels + LIGHTEST)
        return logs * (np.abs(logs) > _FAR_OFF)

    def _badness(self) -> Array:
        """The error, which heavy atoms decide, and a measure that counts light ones as much."""
        return np.array([self.error, np.abs(self._misfits()).max(initial=_STRIDE)])

    def _rescale(self) -> None:
        """Mend the misfits as Sinkhorn would, since Newton's steps are slow to."""
        count, step = len(self.rows.atoms), np.zeros(len(self.duals))
        unseen = (self.measure.levels[:count] == 0) & (self._misfits() > 0)
        # How far an atom without arcs has to go is unknown, so each push is twice the last.
        self._pushes = np.where(unseen, np.clip(2 * self._pushes, _STRIDE, 1 / ROUNDING), 0.0)
        if unseen.any():
            self.duals = self.duals + np.append(self._pushes, step[count:]) * self.temperature
            self._relist()
        step[:count] = np.minimum(self._misfits(), _STRIDE) * (self.measure.levels[:count] > 0)
        if step.any():
            self._advance(step)

    def _drift(self) -> float:
        return float(np.abs(self.duals - self._anchor).max(initial=0.0)) / self.temperature

    def _advance(self, step: Array) -> int:
        """Take a step, in temperatures, after as many halvings as it needs to gain enough."""
        measure, residual, halvings, temperature = self.measure, self.residual, 0, self.temperature
        while True:
            self._work += _TILTED_ARC * measure.size
            log, move = measure.try_tilt(step), temperature * step
            # Simpson's rule, since a difference of two worths would drown in rounding.
            middle, end = (self.rows.wanted(self.duals + s * move, temperature) for s in (0.5, 1))
            gain = step @ (residual + measure.levels + 4 * middle + end) / 6 - log
            if gain >= _ENOUGH * (residual @ step) - ROUNDING * self._groups:
                break
            if halvings == _MOST_HALVINGS:
                return halvings
            step, halvings = step / 2, halvings + 1
        measure.accept()
        self._gain, self._log = self._gain + gain, self._log + log
        self.duals = self.duals + self.temperature * step
        return halvings

    def _soften(self) -> float:
        """The dual objective on the whole model, in temperatures."""
        self._work += _OPTION * self._model.options
        self.duals = self.duals.copy()
        softmin = self._model.soften(*self.rows.split(self.duals), self.temperature)
        return (self.rows.worth(self.duals, self.temperature) + softmin) / self.temperature

    def _list(self, height: float) -> None:
        listing = self._model.listing(self._monitor.rng)
        self.measure = Measure(listing, *self.rows.labelled(listing.bags, self._model.terms))
        self._work += _LISTED_ARC * self.measure.size
        self._anchor, self._height, self._gain, self._log = self.duals, height, 0.0, 0.0
        self.grain, self._first_error = listing.grain, self.error
        # A sample flatters the duals that are fitted to it, and heights round.
        self._noise = len(self.duals) * listing.grain + 1e-5 + ROUNDING * abs(height)

    def _relist(self) -> None:
        """List again, after going back until the whole model confirms some of the gain."""
        before, first = self._badness(), self._first_error
        while True:
            height = self._soften()
            ratio = (height - self._height + self._noise) / (self._gain + self._noise)
            if not ratio < 0 or self._monitor.clock.expired():
                break
            self.duals, self._gain = (self.duals + self._anchor) / 2, self._gain / 2
            self._radius, before = max(self._radius / 2, 0.25), 0 * before
        self._radius = min(self._radius * (2 if ratio > _CONFIRMED else 1), len(self.duals) + 1.0)
        self._list(height)
        worse = self._badness() > 2 * before
        if worse.any():
            self._stride = max(self._stride / 4, _STRIDE)
        # The fit followed the last sample's noise: light atoms are now far off, or nothing was won.
        noise = (self.grain * len(self.duals) / self._groups) ** 0.5
        astray = worse[1] and self._badness()[1] > _STRIDE
        if astray or (worse[0] and _GAIN * first < self.error < 2 * noise):
            self._model.widen()

    def _divergence(self) -> float:
        """The relative entropy of the plan from the one that was listed."""
        return (self.duals - self._anchor) @ self.measure.levels / self.temperature - self._log

    def _diagonal(self) -> Array:
        """Its last term keeps a row that has hardly any arcs from moving without bound."""
        damping = (self._caution * self.error + ROUNDING) * self.measure.squares + LIGHTEST / 10
        stiffness = self.rows.stiffness(self.duals, self.temperature)
        return stiffness + damping + np.abs(self.residual) / (2 * self._stride)
