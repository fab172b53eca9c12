"""Martingales, and what the marginals of two dates say about them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang.language import alignment
from motlang.language.constraints.base import Constraint, Residual, Rows
from motlang.language.errors import ModelError
from motlang.language.printing import brief
from motlang.language.variables import Variable, variable_list
from motlang_backends.core.gluing import HiddenPlan
from motlang_backends.core.plans import distinct_rows
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import DUST, ROUNDING, SHORT_ROUNDING

# Means this close, for the laws' mean deviations, differ only by rounding in float32 data.
_SAME_MEAN = 4e-7


@dataclass(frozen=True, eq=False, repr=False)
class Martingale(Constraint):
    variables: tuple[Variable, ...]

    @property
    def dates(self) -> tuple[Variable, ...]:
        return self.variables

    @property
    def expressions(self) -> tuple[Variable, ...]:
        return self.variables

    def rows(self) -> Sequence[Rows]:
        steps = enumerate(self.markov_rows(), 1)
        return [rows._replace(given=self.variables[:count]) for count, rows in steps]

    def markov_rows(self) -> Sequence[Rows]:
        steps = itertools.pairwise(self.variables)
        return [Rows(later - now - _drift(now, later), "==", 0.0, (now,)) for now, later in steps]

    def residual(self, coupling: Any) -> Residual:
        worst, unexamined = 0.0, ""
        for step, (now, later) in enumerate(itertools.pairwise(self.variables), 2):
            paths, masses, whole = _histories(coupling, self.variables[:step])
            moves = later.values[paths[:, -1]] - now.values[paths[:, -2]] - _drift(now, later)
            pasts = distinct_rows(paths[:, :-1])[1]
            # Masses are known only to rounding, which moves the mean of a wide law this far.
            blur = DUST * _deviation(later)
            for coordinate, known in zip(moves.reshape(len(moves), -1).T, blur):
                misses = np.abs(np.bincount(pasts, masses * coordinate))
                worst = max(worst, float(misses.max() - known))
            unexamined = unexamined if whole else "the whole past is too large to list"
        return Residual(worst, unexamined)

    def refutation(self) -> str | None:
        given = [variable for variable in self.variables if variable.weights is not None]
        for earlier, later in itertools.pairwise(given):
            if proof := _order_violation(earlier, later):
                return f"{earlier} and {later} are out of convex order, since {proof}"
        return None

    def pieces(self) -> Sequence[Constraint]:
        return [_Step(pair) for pair in itertools.pairwise(self.variables)]

    def dual(self, duals: Sequence[Array]) -> Any:
        return list(duals)

    def __repr__(self) -> str:
        return f"martingale({brief(list(self.variables))})"


class _Step(Martingale):
    """Two dates, which print as the reason why they cannot be joined."""

    def __repr__(self) -> str:
        return f"{self.variables[0]} and {self.variables[1]} are out of convex order"


def martingale(variables: Iterable[Variable]) -> Constraint:
    """E[x_{t+1} | x_1, …, x_t] = x_t at every date, for numbers or points."""
    if isinstance(variables, list | tuple) and any(isinstance(v, list | tuple) for v in variables):
        raise ModelError(
            "martingale takes one variable for each date; for several assets with laws of their "
            "own, state each step as E([x2, y2], given=[x1, y1]) == [x1, y1]"
        )
    dates = variable_list(variables, "martingale", distinct=True)
    for date in dates:
        if date.is_label or date.shape != dates[0].shape:
            raise ModelError(
                f"a martingale needs numbers, or points of one dimension; {date} does not fit"
            )
        what = f"the coordinates of {date}"
        if alignment.order(date.columns, dates[0].columns, what, dates[0].name) is not None:
            raise ModelError(f"{what} are those of {dates[0]} in another order; sort the columns")
    return Martingale(tuple(dates))


def _histories(coupling: Any, dates: Sequence[Variable]) -> tuple[Array, Array, bool]:
    """Rows of atoms that end with the last two dates', and their masses.

    Also whether the other columns tell all that the past says of the last date.
    """
    axes = list(map(coupling.position, dates))
    if coupling.is_sparse:
        return coupling.indices[:, axes], coupling.weights, True
    if isinstance(coupling.plan, HiddenPlan) and (found := coupling.plan.step(axes)):
        paths = found.tuples.copy()
        for column in (-2, -1):
            paths[:, column] = coupling.atoms[axes[column]][paths[:, column]]
        return paths, found.weights, True
    law = coupling.marginal(*dates[-2:])
    return np.argwhere(law), law[law != 0], False


def _deviation(date: Variable) -> Array:
    """The mean distance (d,) of each coordinate from its mean; zero if the law is not given."""
    values, weights = date.values.reshape(date.size, -1), date.weights
    if weights is None:
        return np.zeros(values.shape[1])
    values, weights = values[weights > 0] - values[weights.argmax()], weights[weights > 0]
    return weights @ np.abs(values - weights @ values)


def _centred(earlier: Variable, later: Variable) -> tuple[list[tuple[Array, Array]], Array, float]:
    """Both given laws as values (n, d) about an origin, and weights; it; and what rounding is."""
    laws = [(v.values.reshape(v.size, -1), np.asarray(v.weights)) for v in (earlier, later)]
    origin = laws[0][0][laws[0][1].argmax()]
    laws = [(values[weights > 0] - origin, weights[weights > 0]) for values, weights in laws]
    spread = _deviation(earlier) + _deviation(later)
    return laws, origin, _SAME_MEAN * float(np.max(spread)) + ROUNDING * float(np.abs(origin).max())


def _drift(earlier: Variable, later: Variable) -> Array:
    """The difference of the two means if it is rounding in the data, and zero otherwise."""
    if earlier.weights is None or later.weights is None:
        return np.zeros(later.shape)
    ((first, before), (second, after)), _, allowance = _centred(earlier, later)
    step = after @ second - before @ first
    # What the masses' last digits explain stays with them: on a wide law it dwarfs a real move.
    least = SHORT_ROUNDING * (after @ np.abs(second) + before @ np.abs(first))
    return np.where((least < abs(step)) & (abs(step) <= allowance), step, 0.0).reshape(later.shape)


def _order_violation(earlier: Variable, later: Variable) -> str | None:
    """A convex function whose mean falls between the dates, in words; None if none is found.

    For numbers the test is complete (Strassen). For points it tries each coordinate.
    """
    laws, origin, allowance = _centred(earlier, later)
    for c, centre in enumerate(origin):
        names = [f"{v.name}[{c}]" if v.shape else v.name for v in (earlier, later)]
        means = [float(weights @ values[:, c]) for values, weights in laws]
        if abs(means[0] - means[1]) > 2 * allowance:
            digits = 9 if abs(means[0] - means[1]) > 1e-7 * abs(centre) else 17
            told = (
                f"{name} has mean {centre + mean:.{digits}g}" for name, mean in zip(names, means)
            )
            return " but ".join(told)
        strikes = np.concatenate([values[:, c] for values, _ in laws])
        before, after = (_calls(values[:, c], weights, strikes) for values, weights in laws)
        # A far strike rounds the price of a call that is deep in the money.
        fall = before - after - ROUNDING * np.maximum(-strikes, 0.0)
        if fall[worst := np.argmax(fall)] > 2 * allowance:
            return (
                f"at K = {centre + strikes[worst]:.6g}, "
                f"E(maximum({names[0]} - K, 0)) = {before[worst]:.6g} "
                f"exceeds E(maximum({names[1]} - K, 0)) = {after[worst]:.6g}"
            )
    return None


def _calls(values: Array, weights: Array, strikes: Array) -> Array:
    """E[max(value − strike, 0)] for each strike."""
    order = np.argsort(-values)
    above = np.searchsorted(-values[order], -strikes)
    mass, moment = (np.append(0.0, np.cumsum(w[order])) for w in (weights, weights * values))
    return moment[above] - strikes * mass[above]
