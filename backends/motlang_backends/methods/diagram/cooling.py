"""Fit the entropic dual at temperatures that fall until the proven gap closes.

The duals are nearly linear in the temperature, so their tangent both predicts the next ones and,
followed to zero, gives duals that prove far more than they do themselves.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from motlang_backends.core.monitor import Monitor
from motlang_backends.layout import Array
from motlang_backends.methods.diagram.newton import Fit
from motlang_backends.methods.rays import try_ray
from motlang_backends.numerics.tolerances import PENALTY, ROUNDING

# A fit goes to a share of its sample's noise, in ℓ1, but stays between two multiples of the
# temperature: a flow that is still wrong when it gets colder takes many steps to mend.
_NOISE_SHARE, _TIGHT, _LOOSE, _TIGHTEST = 0.1, 0.002, 0.1, 1e-12
# Cooling speeds up after a fit of few steps, and slows down after one of many, within limits.
_FEW_STEPS, _MANY_STEPS, _FASTEST, _SLOWEST = 5, 10, 0.1, 0.7
# It starts by halving the temperature, and changes pace by raising that factor to these powers.
_FIRST_COOLING, _FASTER, _SLOWER = 0.5, 1.3, 0.75
# A fit whose error has not halved in so many steps is stuck. The first has further to go, and may
# find a Farkas ray instead.
_PATIENCE, _FIRST_PATIENCE, _STEPS_PER_RAY = 25, 80, 12
# Light atoms and the last digits of a plan may never fit, so each gets only so many more steps.
_STEPS_FOR_LIGHT_ATOMS, _STEPS_TO_A_PLAN = 12, 50
# A stuck fit has left a small flow too long. It goes back so much warmer, to fit so much closer.
_RETREAT, _CLOSER, _MOST_RETREATS = 6.0, 30.0, 6
# A list whose laws are further than this from their rows, in ℓ1, is no guide to the duals.
_LOST = 0.7
# Exact plans on the way, for those who stop early, come once the work has grown this many times.
_PLAN_SPACING, _QUIET_SECONDS = 4.0, 1.0
# In a long solve they come sooner: after this many seconds of work, or this share of it.
_LONG_WAIT, _LONG_SHARE = 10.0, 0.25
# A small gap that has not halved in so much cooling is rounding. A large one gets longer.
_FROZEN, _ROUNDING_GAP, _SMALL_GAP = 30.0, 1e-6, 1e-3
# Safer duals for light atoms may cost a bound this share of the gap, or this of the target.
_SPARE_OF_GAP, _SPARE_OF_TARGET = 0.01, 0.1
# A bound that leaves this share of the gap open has gained nothing.
_STAGNANT = 0.9
# Under a time limit, a first plan is due while the time left is still so many times that spent,
# and a last one while it covers so many more fits and plans.
_FIRST_PLAN_MARGIN, _LAST_FITS, _LAST_PLANS = 10, 5, 4
# To list, verify and value a plan's tuples.
_SECONDS_PER_INDEX = 1.5e-7


class _Mark(NamedTuple):
    gap: float
    temperature: float
    work: float


class Cooling:
    def __init__(self, monitor: Monitor, patience: float) -> None:
        """`patience` is the least work, in seconds, to spend on a small gap that does not halve."""
        self._monitor, self._fit, self._patience = monitor, Fit(monitor), patience
        self._closest, self._plan_due, self._retreats = 1.0, _QUIET_SECONDS, 0
        self._frozen, self._halved = False, _Mark(np.inf, np.inf, 0.0)
        self._fitted: list[tuple[Array, float]] = []

    def run(self) -> bool:
        """Until the monitor is done or progress stalls. True if another method could do better."""
        monitor, fit, cooling = self._monitor, self._fit, _FIRST_COOLING
        temperature = 1 / monitor.instance.layout.k
        fit.restart(fit.rows.first_duals(temperature), temperature)
        while not (monitor.done or self._frozen) and fit.temperature > ROUNDING:
            steps, began, tolerance = fit.steps, monitor.clock.elapsed(), self._tolerance()
            if self._converge(tolerance):
                warm, temperature, cold = fit.duals, fit.temperature, fit.cold_duals(tolerance)
                self._fitted.append((warm, temperature))
                steps = fit.steps - steps
                if self._prove(cold, monitor.clock.elapsed() - began):
                    pace = _FASTER if steps <= _FEW_STEPS else _SLOWER if steps > _MANY_STEPS else 1
                    cooling = float(np.clip(cooling**pace, _FASTEST, _SLOWEST))
                    cooling = self._cool(warm, cold, temperature, cooling)
                    continue
            if monitor.done or not self._retreat():
                break
        return not (monitor.done or (self._frozen and monitor.gap < 2 * fit.rounding))

    def _tolerance(self) -> float:
        fit, sizes = self._fit, self._monitor.instance.layout.sizes
        noise = _NOISE_SHARE * fit.grain * max(sizes)
        wanted = min(max(noise, _TIGHT * fit.temperature), _LOOSE * fit.temperature)
        return max(min(wanted, self._closest), _TIGHTEST)

    def _converge(self, tolerance: float) -> bool:
        """Step while the error keeps halving, and a few more times for the sake of light atoms."""
        fit, monitor, earlier = self._fit, self._monitor, self._fit.duals
        mark, patience, spare = np.inf, 0, _STEPS_FOR_LIGHT_ATOMS
        for count in itertools.count(1):
            if within := fit.is_within(tolerance):
                spare -= 1
            if fit.error < mark / 2:
                mark, patience = fit.error, _PATIENCE if self._fitted else _FIRST_PATIENCE
            if (
                (within and not fit.has_misfits)
                or min(patience, spare) < 0
                or monitor.clock.expired()
            ):
                break
            fit.step()
            # Duals this large belong to costs of another scale, which one temperature cannot serve.
            patience = patience - 1 if np.abs(fit.duals).max(initial=0.0) < PENALTY else -1
            if monitor.plan is None and not count % _STEPS_PER_RAY:
                try_ray(monitor, *fit.rows.split(fit.duals - earlier))
                earlier = fit.duals
        return within

    def _prove(self, cold: Array, seconds: float) -> bool:
        """Price the duals, and offer an exact plan if one is wanted; False if that gets stuck."""
        fit, monitor, clock = self._fit, self._monitor, self._monitor.clock
        value = fit.likely_value(cold)
        before = value - monitor.lower
        spare = max(_SPARE_OF_GAP * min(before, fit.temperature), _SPARE_OF_TARGET * monitor.target)
        # Asked for more than the best tuple, an oracle gives floors, which prove far more.
        monitor.price(*fit.proving_duals(cold, spare), count=2)
        if (
            _STAGNANT * before < value - monitor.lower < _SMALL_GAP * abs(value)
            and not monitor.done
        ):
            # Light flows can bend the tangent, while the duals themselves lose only about T.
            monitor.price(*fit.proving_duals(fit.duals, spare), count=2)
        if (gap := value - monitor.lower) < self._halved.gap / 2:
            self._halved = _Mark(gap, fit.temperature, fit.work)
        cooled, spent = self._halved.temperature / fit.temperature, fit.work - self._halved.work
        self._frozen = monitor.target < gap <= fit.rounding or cooled > _FROZEN**3
        self._frozen |= gap < _ROUNDING_GAP * abs(value) and cooled > _FROZEN
        # What took long here is hard for the next method too, whatever its estimate says.
        patience = max(self._patience, self._halved.work)
        self._frozen |= gap < _SMALL_GAP * abs(value) and spent > patience
        closing = self._frozen or gap <= monitor.target
        if monitor.done or not (closing or self._wants_plan(seconds)):
            return True
        earlier = fit.duals
        for _ in range(_STEPS_TO_A_PLAN):
            if fit.feasible or clock.expired():
                break
            fit.step(patient=True)
        wait = max(_LONG_WAIT, _LONG_SHARE * fit.work, 2 * _PLAN_SPACING * self._plan_price())
        self._plan_due = max(min(_PLAN_SPACING * fit.work, fit.work + wait), _QUIET_SECONDS)
        if fit.feasible:
            monitor.offer(*fit.measure.unravelled(monitor.instance.layout.k))
        elif monitor.plan is None:
            try_ray(monitor, *fit.rows.split(fit.duals - earlier))
        return fit.feasible or not closing

    def _wants_plan(self, seconds: float) -> bool:
        """Whether to make one on the way, if the last fit took `seconds`."""
        fit, clock = self._fit, self._monitor.clock
        if self._monitor.plan is None:
            pressed = clock.remaining() < _FIRST_PLAN_MARGIN * clock.elapsed()
            return pressed or fit.work >= self._plan_due
        price = self._plan_price()
        if price < clock.remaining() < _LAST_FITS * seconds + _LAST_PLANS * price:
            return True
        return fit.work >= max(self._plan_due, _PLAN_SPACING * price)

    def _plan_price(self) -> float:
        return _SECONDS_PER_INDEX * self._fit.measure.tuple_count * self._monitor.instance.layout.k

    def _cool(self, warm: Array, cold: Array, temperature: float, cooling: float) -> float:
        """Follow the tangent by the factor `cooling`, or by the nearest one that it can bear."""
        while not (self._monitor.done or self._frozen):
            self._fit.restart(cold + cooling * (warm - cold), cooling * temperature)
            if self._fit.error < _LOST or cooling > _SLOWEST:
                break
            cooling **= 0.5
        return cooling

    def _retreat(self) -> bool:
        fit, fitted = self._fit, self._fitted
        self._closest = min(self._closest, fit.error) / _CLOSER
        self._retreats += 1
        while len(fitted) > 1 and fitted[-1][1] < _RETREAT * fit.temperature:
            fitted.pop()
        if fitted and self._retreats <= _MOST_RETREATS:
            fit.restart(*fitted[-1])
            return True
        return False
