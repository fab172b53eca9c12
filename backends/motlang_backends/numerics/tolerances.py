"""Every tolerance that a promise rests on. Each is relative to numbers that carry mass."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from motlang_backends.layout import Array

EPSILON = sys.float_info.epsilon
#: Results of a few dozen operations that agree to this share of their operands are equal.
ROUNDING = 1e-14
#: The same after only a few operations.
SHORT_ROUNDING = 1e-15
#: The gap, as a share of the value, that "optimal" allows; also the ℓ1 error promised on marginals.
PROMISED = 1e-9
#: What a method may miss a marginal or a row by, which leaves room for gluing plans together.
FEASIBILITY = PROMISED / 10
#: Mass that an LP solver's own tolerances can misplace. Less than this proves no infeasibility.
DUST = 1e-13
#: Cumulative masses this close are one breakpoint: the difference is rounding, not mass.
SAME_MASS = 2e-15
#: A cost this many times the ordinary ones is a penalty, which rounding a plan must not touch.
PENALTY = 1e6
# Dust in the plan and in the duals, and as much again for the allowances on both.
_SOLVED_DUST = 4 * DUST
# Solvers resolve 1e-13 of their scale, so they keep the promise across a leap of up to this.
_LEAP = 1e4
# Enough entries to see every kind of value that makes up a fair share of a table.
_SAMPLED = 20_000


def sum_error(count: int) -> float:
    """The most that adding `count` rounded numbers can lose, as a share of their total size."""
    return (count + 4) * EPSILON / 2


def gap_at_zero(value: float, size: float, step: Callable[[], float]) -> float:
    """The gap that side rows leave open round a value of zero, where terms of `size` carry mass.

    The rows and their duals come from a linear solve, which misplaces dust between costs that
    differ by `step()`. No other value has this excuse.
    """
    return _SOLVED_DUST * (size + step()) if abs(value) <= _SOLVED_DUST * size else 0.0


def ordinary_size(sizes: Array, share: float = 0.25) -> float:
    """The greatest of `sizes` below their first wide leap that has `share` of the levels under it.

    What lies above such a leap is a penalty or a far atom.
    """
    sample = sizes.flat[:: 1 + 2 * (sizes.size // _SAMPLED)]
    levels = np.unique(np.append(sample[sample > 0], sizes.max(initial=0.0)))
    leaps = np.flatnonzero(levels[1:] / _LEAP > levels[:-1])
    leaps = leaps[leaps + 1 >= share * len(levels)]
    return float(levels[leaps[0] if len(leaps) else -1])


def row_ceiling(tables: Sequence[Array], bound: float) -> float:
    """The greatest ordinary entry of a row that adds up `tables`, judging by its bound alone.

    Where nothing cancels, an entry far above the bound can carry hardly any mass.
    """
    one_signed = all((math.copysign(1, bound) * table).min() >= 0 for table in tables)
    return math.sqrt(_LEAP) * abs(bound) if bound and one_signed else math.inf


@np.errstate(over="ignore")
def low_and_step(costs: Array) -> tuple[float, float]:
    """The least finite cost, and the lower quartile of the distinct excesses over it."""
    finite = costs[np.isfinite(costs)]
    if len(finite) == 0:
        return 0.0, 0.0
    finite.sort()
    low = float(finite[0])
    excess = finite[1:][finite[1:] > finite[:-1]] - low
    # Differences at the level of rounding say nothing of the scale.
    excess = excess[excess > ROUNDING * abs(low)]
    return low, float(excess[len(excess) // 4]) if len(excess) else 0.0
