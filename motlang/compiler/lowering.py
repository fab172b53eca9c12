"""From a planned part to a backend's instance, and the way back to the user's units."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.planning import Choice
from motlang.compiler.rows import Numbers, RowBlock
from motlang_backends.core.adjusted import Adjusted
from motlang_backends.core.instance import Certificate, Instance
from motlang_backends.core.oracle import Oracle
from motlang_backends.core.penalties import Weighted
from motlang_backends.core.side import Penalised, RowTerm, SideRows
from motlang_backends.errors import Refutation
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import EPSILON, ROUNDING, low_and_step

# A cost this many steps from zero has its offset removed, which keeps the potentials small.
_OFFSET = 1e3
# The methods work equally well in any unit within this factor of the best.
_NEW_UNIT = 64.0
# The scale of more terms than this is not worth evaluating each again.
_CANCELLING_TERMS = range(2, 30)


class Scale(NamedTuple):
    """The backends see (cost − shift) / unit. The unit is a power of two, so dividing is exact."""

    shift: float
    unit: float

    @staticmethod
    def of(level: float, step: float) -> Scale:
        """For costs near `level` that ordinarily differ by `step`."""
        unit = math.ldexp(1.0, max(math.frexp(step)[1] - 1, -1000))
        return Scale(level if abs(level) > _OFFSET * unit else 0.0, unit)

    def resembles(self, other: Scale) -> bool:
        """Whether a method would gain nothing from the change."""
        same_unit = 1 / _NEW_UNIT < self.unit / other.unit < _NEW_UNIT
        return same_unit and abs(self.shift - other.shift) <= _OFFSET * self.unit


@dataclass(frozen=True, eq=False)
class Lowered:
    """The part's objective is `shift + unit · (the instance's objective)`, plus a constant.

    That is the mean of the one-variable terms on given marginals: the instance leaves them out,
    and `absorbed` (total,) goes back into the potentials.
    """

    part: Part
    instance: Instance
    shift: float
    unit: float
    absorbed: Array
    rows: list[tuple[RowBlock, Numbers, slice]]

    def outward(self, value: float) -> float:
        return self.shift + self.unit * value

    @property
    def scale(self) -> Scale:
        return Scale(self.shift, self.unit)

    def outward_claim(self, claim: Refutation) -> Refutation:
        """The claim, with its multipliers turned into the duals of the blocks."""
        if claim.multipliers is not None:
            claim.multipliers = [duals / self.unit for duals in self.duals(claim.multipliers)]
        return claim

    def potentials(self, certificate: Certificate) -> Array:
        """The certificate's potentials (total,) for the part's own cost."""
        potentials = certificate.potentials * self.unit + self.absorbed
        offsets = sum(
            float(duals.sum()) * numbers.offset
            for duals, (_, numbers, _) in zip(self.duals(certificate.multipliers), self.rows)
        )
        for axis in self.instance.bound_axes[:1]:
            potentials[self.part.layout.block(axis)] += self.shift - offsets
        return potentials - EPSILON * np.abs(potentials) * (self.absorbed != 0)

    def duals(self, multipliers: Array) -> list[Array]:
        """The slope of the part's optimum in the bounds of each block's rows."""
        return [
            (multipliers[span] * self.unit / numbers.scale).reshape(block.rows.shape)
            for block, numbers, span in self.rows
        ]

    def inward(self, potentials: Array) -> Array:
        """The instance's potentials for those of the part's own cost, up to a constant."""
        return np.where(self.part.masses > 0, potentials - self.absorbed, 0.0) / self.unit


def unary_costs(part: Part) -> Array:
    """The sum (total,) of the part's one-variable terms."""
    unary = np.zeros(part.layout.total)
    for scope, values in map(part.table, part.unary):
        unary[part.layout.block(scope[0])] += values
    return unary


def absorbable(part: Part, unary: Array) -> Array:
    """The one-variable terms on given marginals; a Refutation if one forbids an atom."""
    absorbed = np.where(part.masses > 0, unary, 0.0)
    if np.isinf(absorbed).any():
        place = int(np.argmax(absorbed))
        axis = int(np.searchsorted(part.layout.offsets, place, "right")) - 1
        variable = part.variables[axis]
        value = part.values(variable)[place - part.layout.offsets[axis]]
        ray = 1.0 * (np.arange(len(absorbed)) == place)
        raise Refutation(f"{variable} = {value} has positive mass, but is forbidden", ray)
    return absorbed


def lower(
    part: Part,
    choice: Choice,
    oracle: Oracle,
    scale: Scale | None = None,
    used: Mapping[int, float] | None = None,
) -> Lowered:
    """The instance for the oracle of `choice`; its scale is guessed from a sample if not given.

    So is that of each block's rows, unless `used` has the size of its entries under some plan.
    """
    unary = unary_costs(part)
    absorbed = absorbable(part, unary)
    kept = unary - absorbed
    shift, unit = scale or _guessed_scale(oracle, kept, part)
    side, rows = side_rows(part, unit, used)
    adjusted = Adjusted(oracle, kept - shift / part.layout.k, unit)
    stakes = np.abs(absorbed)
    instance = Instance(adjusted, part.masses, choice.outline, side, unit=1 / unit, stakes=stakes)
    return Lowered(part, instance, shift, unit, absorbed, rows)


def side_rows(
    part: Part, unit: float = 1.0, used: Mapping[int, float] | None = None
) -> tuple[SideRows, list[tuple[RowBlock, Numbers, slice]]]:
    """The part's side rows, and where each block lies among them."""
    terms, rows, penalties, first = [], [], [], 0
    lower, upper = [np.zeros(0)], [np.zeros(0)]
    for place, block in enumerate(part.blocks):
        numbers = block.numbers((used or {}).get(place, math.inf))
        for scope, (row, values) in zip(block.scopes, numbers.terms):
            terms.append(RowTerm(part.scope(scope), row + first, values))
        span, bound = slice(first, first + block.count), numbers.bound
        ends = (-np.inf if block.sense == "<=" else bound, np.inf if block.sense == ">=" else bound)
        if block.penalised:
            penalty = Weighted(block.rows.penalty, 1 / unit, numbers.scale, -bound * numbers.scale)
            penalties.append(Penalised(span, penalty))
            ends = penalty.domain
        lower.append(np.broadcast_to(ends[0], block.count))
        upper.append(np.broadcast_to(ends[1], block.count))
        rows.append((block, numbers, span))
        first += block.count
    return SideRows(terms, np.concatenate(lower), np.concatenate(upper), penalties), rows


def _guessed_scale(oracle: Oracle, unary: Array, part: Part) -> Scale:
    low, step = oracle.typical_cost()
    for values in oracle.layout.split(unary) if unary.any() else ():
        unary_low, unary_step = low_and_step(values)
        low, step = low + unary_low, step + unary_step
    step = step or oracle.spread(np.zeros(oracle.layout.total))
    weights = [block.rows.penalty.weight for block in part.blocks if block.penalised]
    step = step or max(weights, default=0.0) or abs(low)
    step = step or max((abs(term.coefficient) for term in part.terms), default=0.0) or 1.0
    if len(part.terms) in _CANCELLING_TERMS and step < ROUNDING * (size := _term_size(part)):
        # The terms cancel, and what is left of them is rounding, not a scale.
        step = size
    return Scale.of(low, min(step, sys.float_info.max))


def _term_size(part: Part) -> float:
    """The least Σ|term| on a few tuples, which huge penalties leave alone."""
    tuples = part.layout.random_tuples(8, np.random.default_rng(0))
    least = float(np.min(sum(np.abs(part.cost(tuples, [term])) for term in part.terms)))
    return least if least < np.inf else 0.0
