"""Facts about two consecutive dates of a martingale that follow from their marginals alone."""

from __future__ import annotations

import numpy as np

from motlang.language.variables import Variable
from motlang_backends.layout import Array

# Means this close, relative to the spread of the values, differ only by rounding (float32's).
ROUNDING = 1e-7


def _allowance(earlier: Variable, later: Variable) -> float:
    values = np.concatenate([earlier.values, later.values])
    return ROUNDING * float(np.ptp(values, axis=0).max()) + 1e-14 * float(np.abs(values).max())


def drift(earlier: Variable, later: Variable) -> Array:
    """The difference of the two means if it is mere rounding, and zero otherwise."""
    if earlier.weights is None or later.weights is None:
        return np.zeros(later.shape)
    origin = earlier.values[0]
    step = later.weights @ (later.values - origin) - earlier.weights @ (earlier.values - origin)
    return np.where(np.abs(step) <= _allowance(earlier, later), step, 0.0)


def order_violation(earlier: Variable, later: Variable) -> str | None:
    """A convex function whose mean falls between the dates, in words; None if none is found.

    For numbers the test is complete (Strassen). For points it tries each coordinate.
    """
    if earlier.weights is None or later.weights is None:
        return None
    allowance = 2 * _allowance(earlier, later)
    for c, (first, second) in enumerate(
        zip(earlier.values.reshape(earlier.size, -1).T, later.values.reshape(later.size, -1).T)
    ):
        names = [f"{v.name}[{c}]" if v.shape else v.name for v in (earlier, later)]
        means = float(earlier.weights @ first), float(later.weights @ second)
        if abs(means[0] - means[1]) > allowance:
            return f"{names[0]} has mean {means[0]:.9g} but {names[1]} has mean {means[1]:.9g}"
        strikes = np.concatenate([first, second])
        before, after = (
            _calls(first, earlier.weights, strikes),
            _calls(second, later.weights, strikes),
        )
        worst = np.argmax(before - after)
        if before[worst] - after[worst] > allowance:
            return (
                f"at K = {strikes[worst]:.6g}, E(maximum({names[0]} - K, 0)) = {before[worst]:.6g} "
                f"exceeds E(maximum({names[1]} - K, 0)) = {after[worst]:.6g}"
            )
    return None


def _calls(values: Array, weights: Array, strikes: Array) -> Array:
    """E[max(value − strike, 0)] for each strike."""
    order = np.argsort(-values)
    above = np.searchsorted(-values[order], -strikes)
    mass, moment = (np.append(0.0, np.cumsum(w[order])) for w in (weights, weights * values))
    return moment[above] - strikes * mass[above]
