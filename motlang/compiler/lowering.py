"""From a planned part to a backend's instance, and the way back to the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.planning import Choice
from motlang.compiler.rows import Numbers, RowBlock
from motlang.language.errors import InfeasibleError
from motlang_backends.adjusted import Adjusted
from motlang_backends.instance import Certificate, Instance
from motlang_backends.layout import Array
from motlang_backends.oracle import Oracle, low_and_step
from motlang_backends.side import RowTerm, SideRows

# A cost this many steps from zero has its offset removed, which keeps the potentials small.
_OFFSET = 1e3
_NOISE = 1e-14
_CANCELLING_TERMS = range(2, 30)


@dataclass(frozen=True, eq=False)
class Lowered:
    """The part's objective is `constant + unit · (the instance's objective)`.

    One-variable terms on given marginals are constants: the instance leaves them out, and
    `absorbed` (total,) goes back into the potentials.
    """

    part: Part
    instance: Instance
    unit: float
    constant: float
    absorbed: Array
    shift: float
    rows: list[tuple[RowBlock, Numbers, slice]]

    def outward(self, value: float) -> float:
        return self.constant + self.unit * value

    def potentials(self, certificate: Certificate) -> Array:
        """The certificate's potentials (total,) for the part's own cost."""
        potentials = certificate.potentials * self.unit + self.absorbed
        offsets = sum(
            duals.sum() * numbers.offset for _, numbers, duals in self._duals(certificate)
        )
        for axis in self.instance.bound_axes[:1]:
            potentials[self.part.layout.block(axis)] += self.shift - offsets
        return potentials

    def duals(self, certificate: Certificate) -> list[tuple[RowBlock, Array]]:
        """The slope of the part's optimum in the bounds of each block's rows."""
        return [(block, duals) for block, _, duals in self._duals(certificate)]

    def inward(self, potentials: Array) -> Array:
        """The instance's potentials for those of the part's own cost, up to a constant."""
        return np.where(self.part.masses > 0, potentials - self.absorbed, 0.0) / self.unit

    def _duals(self, certificate: Certificate) -> list[tuple[RowBlock, Numbers, Array]]:
        return [
            (block, numbers, certificate.multipliers[span] * self.unit / numbers.scale)
            for block, numbers, span in self.rows
        ]


def unary_costs(part: Part) -> Array:
    """The sum (total,) of the part's one-variable terms."""
    unary = np.zeros(part.layout.total)
    for scope, values in map(part.table, part.unary):
        unary[part.layout.block(scope[0])] += values
    return unary


def absorbable(part: Part, unary: Array) -> Array:
    """The one-variable terms on given marginals; InfeasibleError if one forbids an atom."""
    absorbed = np.where(part.masses > 0, unary, 0.0)
    if np.isinf(absorbed).any():
        place = int(np.argmax(absorbed))
        axis = int(np.searchsorted(part.layout.offsets, place, "right")) - 1
        variable = part.variables[axis]
        value = part.values(variable)[place - part.layout.offsets[axis]]
        raise InfeasibleError(f"{variable} = {value} has positive mass, but is forbidden")
    return absorbed


def lower(part: Part, choice: Choice) -> Lowered:
    unary = unary_costs(part)
    absorbed = absorbable(part, unary)
    oracle, kept = choice.structure.build(), unary - absorbed
    low, unit = _scale(oracle, kept, part)
    shift = low if abs(low) > _OFFSET * unit else 0.0
    side, rows = side_rows(part)
    adjusted = Adjusted(oracle, kept - shift / part.layout.k, unit)
    instance = Instance(adjusted, part.masses, choice.outline, side, unit=1 / unit)
    constant = shift + float(np.sum(absorbed * part.masses))
    return Lowered(part, instance, unit, constant, absorbed, shift, rows)


def side_rows(part: Part) -> tuple[SideRows, list[tuple[RowBlock, Numbers, slice]]]:
    """The part's side rows, and where each block lies among them."""
    terms, rows, first = [], [], 0
    lower, upper = [np.zeros(0)], [np.zeros(0)]
    for block in part.blocks:
        numbers = block.numbers()
        for scope, (row, values) in zip(block.scopes, numbers.terms):
            terms.append(RowTerm(part.scope(scope), row + first, values))
        lower.append(np.full(block.count, -np.inf) if block.sense == "<=" else numbers.bound)
        upper.append(np.full(block.count, np.inf) if block.sense == ">=" else numbers.bound)
        rows.append((block, numbers, slice(first, first + block.count)))
        first += block.count
    return SideRows(terms, np.concatenate(lower), np.concatenate(upper)), rows


def _scale(oracle: Oracle, unary: Array, part: Part) -> tuple[float, float]:
    """A low cost, and the size of ordinary differences in cost as a power of two."""
    low, step = oracle.typical_cost()
    for values in oracle.layout.split(unary) if unary.any() else ():
        unary_low, unary_step = low_and_step(values)
        low, step = low + unary_low, step + unary_step
    step = step or oracle.spread(np.zeros(oracle.layout.total)) or abs(low)
    step = step or max((abs(term.coefficient) for term in part.terms), default=0.0) or 1.0
    if len(part.terms) in _CANCELLING_TERMS and step < _NOISE * (size := _term_size(part)):
        # The terms cancel, and what is left of them is rounding, not a scale.
        step = size
    return low, math.ldexp(1.0, max(math.frexp(step)[1] - 1, -1000))


def _term_size(part: Part) -> float:
    """The least Σ|term| on a few tuples, which huge penalties leave alone."""
    tuples = part.layout.random_tuples(8, np.random.default_rng(0))
    least = float(np.min(sum(np.abs(part.cost(tuples, [term])) for term in part.terms)))
    return least if least < np.inf else 0.0
