"""A whole law by its two tails, each probability read from the end that it is nearer to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from motlang.language.variables import Marginal
from motlang.models.aggregation.accuracy import ACCURACY
from motlang.models.aggregation.distributions import Distribution, parts_of
from motlang.models.aggregation.tails import FiniteTail, SciPyTail
from motlang.structures.sums.laws import Law
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# Bounds on a tail's area that are this close are not worth a second route.
_CLOSE = 1e-5
# A quantile below this has lost its digits.
_UNDERFLOW = np.finfo(float).tiny


class Share(NamedTuple):
    """A probability and its complement, since 1 − p loses the digits of a small one."""

    mass: float
    rest: float

    def plus(self, extra: float) -> Share:
        return Share(self.mass + extra, self.rest - extra)

    def edges(self, cells: int) -> tuple[Array, Array]:
        """The depths that cut the mass into equal cells, deepest first, and their complements."""
        steps = np.arange(cells + 1) / cells
        return self.mass * steps[::-1], self.rest + self.mass * steps


class Loss:
    """Bounds on the quantiles and tail means of `side · risk`, for either side.

    They are moved outward by enough for the rounding in a sum of `terms` of them.
    """

    def __init__(self, risk: Any, terms: int = 0) -> None:
        self._loc, self._scale, self._mean, self._slack = 0.0, 1.0, None, terms * SHORT_ROUNDING
        self._tails: dict[int, FiniteTail | SciPyTail]
        self._parts = parts_of(risk)
        if isinstance(risk, Marginal):
            atoms = risk.values, risk.weights
        else:
            law = Distribution(risk)
            self._loc, self._scale, self._mean = law.loc, law.scale, law.mean
            if law.atoms is None:
                self._tails = {side: SciPyTail(law, side) for side in (1, -1)}
                self.discrete = law.lattice
                return
            atoms = np.asarray(law.atoms[0], float), law.atoms[1]
        self._tails = {side: FiniteTail(Law(side * atoms[0], atoms[1])) for side in (1, -1)}
        self.discrete, self._mean = True, None

    def quantile(self, side: int, depths: Any, rests: Any, *, up: bool) -> Array:
        """Points x with P(side · risk > x) ≤ depth if `up`, or else P(side · risk ≥ x) ≥ depth."""
        return self._placed(side, self._standard(side, depths, rests, up), up)

    def _standard(self, side: int, depths: Any, rests: Any, up: bool) -> Array:
        depths, rests = np.atleast_1d(depths, rests)
        found, near = np.empty(len(depths)), depths <= rests
        if near.any():
            found[near] = self._tails[side].quantile(depths[near], up)
        if not near.all():
            found[~near] = -self._tails[-side].quantile(rests[~near], not up)
        return found

    def _placed(self, side: int, standard: Any, up: bool) -> Array:
        values = side * self._loc + self._scale * standard
        slack = self._slack * (abs(self._loc) + self._scale * np.abs(standard))
        if not self.discrete:
            slack += _UNDERFLOW * max(self._scale, 1.0)
        return np.where(np.isfinite(values), values + (slack if up else -slack), values)

    def top_mean(self, side: int, top: Share, points: int) -> tuple[float, float]:
        """Bounds on the mean of `side · risk` over its `top`, from about `points` readings."""
        tail = self._tails[side]
        if isinstance(tail, FiniteTail):
            shares = tail.law.split(*top)[0]
            mean, size = (shares @ v / top.mass for v in (tail.law.values, abs(tail.law.values)))
            low, high = mean - self._slack * size, mean + self._slack * size
        else:
            low, high = self._top_mean(side, top, points)
        return float(self._placed(side, low, False)), float(self._placed(side, high, True))

    def _top_mean(self, side: int, top: Share, points: int) -> tuple[float, float]:
        """With S the survival function, this is t + ∫_t min(S, mass) / mass for t up to the foot.

        A top of more than half starts from the median instead, so that nothing large cancels.
        """
        foot = float(self._standard(side, *top, False)[0])
        start = foot if top.mass <= top.rest else float(self._standard(side, 0.5, 0.5, False)[0])
        low, high = self._excess(side, start, top.mass, points)
        if foot < start and low < math.inf:
            least, most = self._scipy(-side).area(-start, -foot, points, floor=top.rest)
            low, high = low - most, high - least
        return start + low / top.mass, start + high / top.mass

    def _excess(self, side: int, start: float, cap: float, points: int) -> tuple[float, float]:
        """Bounds on ∫ min(S, cap) from `start`. The mean tells what a far tail holds."""
        tail = self._scipy(side)
        if len(self._parts) > 1:
            return self._excess_by_parts(side, start, cap, points)
        low, high = tail.area(start, math.inf, points, cap=cap)
        if self._mean is None or not math.isfinite(self._mean) or high <= low * (1 + _CLOSE):
            return low, high
        middle, mean = float(self._standard(side, 0.5, 0.5, False)[0]), side * self._mean
        over = max(float(self._standard(side, cap, 1 - cap, True)[0]), start, middle)
        if over == math.inf:
            return low, high
        short = self._scipy(-side).area(-middle, math.inf, points)
        body, near = tail.area(middle, over, points), tail.area(start, over, points, cap=cap)
        error = ACCURACY * (abs(mean) + abs(middle))
        least = mean - middle + short[0] - body[1] + near[0] - error
        most = mean - middle + short[1] - body[0] + near[1] + error
        # A formula that the distribution function contradicts is not believed.
        return (max(low, least), min(high, most)) if least <= high and low <= most else (low, high)

    def _excess_by_parts(
        self, side: int, start: float, cap: float, points: int
    ) -> tuple[float, float]:
        """A rare, far part hides in the others' error. Once under the cap, the areas add up."""
        over = max(float(self._standard(side, cap, 1 - cap, True)[0]), start)
        bounds = np.array(self._scipy(side).area(start, over, points, cap=cap))
        if over == math.inf:
            return float(bounds[0]), math.inf
        for weight, part in self._components:
            bounds += weight * np.array(part._excess(side, over, 1.0, points))
        return float(bounds[0]), float(bounds[1])

    @cached_property
    def _components(self) -> list[tuple[float, Loss]]:
        return [(weight, Loss(part)) for weight, part in self._parts]

    def _scipy(self, side: int) -> SciPyTail:
        return cast(SciPyTail, self._tails[side])


def losses_of(risks: Sequence[Any]) -> list[Loss]:
    """One for each risk; a distribution that is listed again is not read again."""
    distinct = {id(risk): risk for risk in risks}
    made = {key: Loss(risk, len(risks) + 1) for key, risk in distinct.items()}
    return [made[id(risk)] for risk in risks]
