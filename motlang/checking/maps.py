"""What the rows of a linear map add to a bound, from a penalty's values and not its conjugate."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from motlang.formulas.precision import Mean
from motlang.language.constraints import MapRows, PenaltyTerm
from motlang.language.constraints.maps import Marginals
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import ROUNDING

# Each keeps two thirds of the interval, so these leave far less than rounding of it.
_TRISECTIONS = 130


def penalty_mean(
    penalties: Iterable[PenaltyTerm], marginals: Marginals, rest: float, step: Callable[[], float]
) -> Mean:
    """The other terms that depend on the coupling add `rest`, and are ordinarily `step()` large."""
    values, near, far = np.reshape([term.worth(marginals) for term in penalties], (-1, 3)).T
    # At a smooth zero of the objective the slopes vanish too, so its gentlest part sets the scale.
    objective, scale = abs(rest + values.sum()), float(far.min(where=far > 0, initial=np.inf))
    if objective <= ROUNDING * scale < np.inf:
        scale = min(scale, step() or scale)
    vanishes = objective <= ROUNDING * scale < np.inf
    return Mean(values.tolist(), float(near.sum()) + (scale if vanishes else 0.0))


@np.errstate(all="ignore")
def least_terms(rows: MapRows, dual: Array, *, support_only: bool) -> Array:
    """Each row's least of penalty(level + offset) + dual · level, over the levels in reach.

    With `support_only`, the penalty is zero on its domain.
    """
    offset, penalty = rows.map.offset.ravel(), rows.penalty
    if penalty is None:
        return -dual * offset
    domain = [end - offset for end in penalty.domain]
    low, high = (np.clip(end, *domain) for end in rows.map.reach())

    def terms(levels: Array) -> Array:
        return dual * levels + (0.0 if support_only else penalty.value(levels + offset))

    for _ in range(_TRISECTIONS):
        left, right = low + (high - low) / 3, high - (high - low) / 3
        falls = terms(left) > terms(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return np.minimum(terms(low), terms(high))
