"""The oracle of a whole model, for users and for a solution's potentials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from motlang.compiler.lowering import side_rows, unary_costs
from motlang.compiler.normalise import normalise
from motlang.compiler.part import Part
from motlang.compiler.planning import recognise
from motlang.compiler.structure import no_oracle
from motlang.language import inputs
from motlang.language.errors import InfeasibleError, IntractableError, ModelError, MotlangError
from motlang.language.model import Model
from motlang_backends.core.adjusted import Adjusted
from motlang_backends.core.instance import Instance, Outline
from motlang_backends.core.oracle import AMIN, MIN, SMIN, Oracle, Request
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import PROMISED

# Potentials on atoms without mass are a courtesy, and get this long.
_COMPLETION_SECONDS = 20.0
# An oracle that is only approximate prices them to this share of the potentials.
_ROUGH_PRICE = 1e-3


class _PartOracles:
    """The oracles of one part, each from the best structure that offers it."""

    def __init__(self, part: Part, structure: str | None) -> None:
        self.part = part
        step = recognise(part, structure if part.terms else None)
        if step.error is not None:
            raise step.error
        self._fitting = {name: each for name, each in step.fitting.items() if each.part is None}
        if not self._fitting:
            no_oracle()
        self._built: dict[str, Oracle] = {}
        self.provides = frozenset[str]().union(*(each.oracles for each in self._fitting.values()))

    def offering(self, kind: str) -> Oracle:
        name = next((name for name, each in self._fitting.items() if kind in each.oracles), None)
        if name is None:
            offered = " and ".join(sorted(self.provides))
            raise ModelError(f"this cost has {offered}, which does not give {kind}")
        if name not in self._built:
            self._built[name] = Adjusted(self._fitting[name].build(), unary_costs(self.part), 1.0)
        return self._built[name]

    def flat(self, potentials: dict[Any, Array]) -> Array:
        return np.concatenate([potentials[v][self.part.atoms[v]] for v in self.part.variables])


def _split(model: Model, structure: str | None) -> tuple[float, list[_PartOracles]]:
    normalised = normalise(model, every_atom=True)
    parts = [*normalised.parts, normalised.loners]
    return normalised.constant, [_PartOracles(part, structure) for part in parts if part.variables]


class DerivedOracle:
    """MIN, ARGMIN, AMIN and SMIN of C[j] − Σ_i p[i][j_i], over all the atoms.

    `p` has one array for each of `problem.variables`, and may hold -inf. C is the cost, negated
    for a maximisation; `always` makes it inf, and the other constraints play no part.
    """

    def __init__(self, model: Model, structure: str | None) -> None:
        self._variables = model.variables
        self._constant, self._parts = _split(model, structure)
        #: Which of "MIN", "AMIN" and "SMIN" the cost has.
        self.provides = frozenset.intersection(*(each.provides for each in self._parts))

    def min(self, p: Sequence[Any]) -> float:
        """The least reduced cost; inf if every tuple is forbidden."""
        return self._least(p, MIN, 0.0)[0]

    def argmin(self, p: Sequence[Any]) -> tuple[int, ...]:
        """Atom indices that attain `min(p)`."""
        atoms = self._least(p, MIN, 0.0)[1]
        if len(atoms) < len(self._variables):
            raise InfeasibleError("every tuple is forbidden, so none attains the minimum")
        return tuple(atoms[variable] for variable in self._variables)

    def amin(self, p: Sequence[Any], eps: float) -> float:
        """The least reduced cost, to within `eps`."""
        return self._least(p, AMIN, _positive(eps, "eps", or_zero=MIN in self.provides))[0]

    def smin(self, p: Sequence[Any], eta: float) -> float:
        """−log(Σ_j exp(−eta · reduced cost of j)) / eta."""
        potentials, eta = self._checked(p), _positive(eta, "eta")
        values = [each.offering(SMIN).smin(each.flat(potentials), eta) for each in self._parts]
        return float(self._constant + sum(values))

    def _least(self, p: Sequence[Any], kind: str, error: float) -> tuple[float, dict[Any, int]]:
        potentials, total, atoms = self._checked(p), self._constant, dict[Any, int]()
        for each in self._parts:
            oracle, flat = each.offering(kind), each.flat(potentials)
            found = oracle.price(flat, Request(error=error / len(self._parts)))
            if found.bound == np.inf:
                return np.inf, {}
            reduced = oracle.reduced_cost(flat, found.tuples)
            best = float(reduced.min(initial=np.inf))
            sizes = [found.bound, *oracle.typical_cost(), *flat]
            slack = 1e-9 * max(abs(size) for size in sizes if np.isfinite(size))
            if not best - found.bound <= 2 * error / len(self._parts) + slack + 1e-300:
                raise IntractableError(
                    f"the oracle could only bracket it in [{found.bound}, {best}]"
                )
            total += best if kind == MIN else (best + found.bound) / 2
            atoms |= zip(each.part.variables, found.tuples[reduced.argmin()].tolist())
        return float(total), atoms

    def _checked(self, p: Sequence[Any]) -> dict[Any, Array]:
        if not hasattr(p, "__len__") or len(p) != len(self._variables):
            raise ModelError(f"p must be a list of {len(self._variables)} arrays, one per variable")
        potentials = {}
        for variable, each in zip(self._variables, p):
            what = f"the potential of {variable}"
            potentials[variable] = array = inputs.numeric(each, what, infinite=True)
            if array.shape != (variable.size,) or (array == np.inf).any():
                raise ModelError(f"{what} must have shape ({variable.size},), and no +inf")
        return potentials


def _positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = inputs.number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise ModelError(f"{name} must be positive, not {number}")
    return number


@dataclass(frozen=True)
class Completion:
    """Extends a solution's potentials to the atoms of zero mass, with oracles built afresh."""

    model: Model

    def __call__(self, potentials: Sequence[Array], duals: Sequence[Any]) -> list[Array]:
        """Give each massless atom its variable's worst potential, less the worst violation."""
        sign = self.model.sign
        masks = [v.weights is not None and v.weights == 0 for v in self.model.variables]
        filled = [
            np.where(mask, sign * np.min(sign * p, where=~np.asarray(mask), initial=np.inf), p)
            for p, mask in zip(potentials, masks)
        ]
        try:
            violation = -self._least(filled, duals)
        except MotlangError:
            # The cost is NaN or too large on the massless atoms, so they constrain nothing.
            return filled
        drop = max(violation, 0.0) if np.isfinite(violation) else 0.0
        return [np.where(mask, p - sign * drop, p) for p, mask in zip(filled, masks)]

    def alone(self, potentials: Sequence[Array], duals: Sequence[Any], position: int) -> Array:
        """Give each massless atom the least reduced cost of its tuples with atoms that have mass.

        That is inf if they are all forbidden.
        """
        sign, variables = self.model.sign, self.model.variables
        signed = {
            v: sign * p if v.weights is None else np.where(v.weights > 0, sign * p, -np.inf)
            for v, p in zip(variables, potentials)
        }
        parts = _split(self.model, None)[1]
        each = next(each for each in parts if variables[position] in each.part.variables)
        instance, multipliers, _ = self._with_rows(each, self._queues(duals))
        given = each.flat(signed)
        # Rows on one variable become `tolls` on its atoms, which a potential of -inf would swallow.
        oracle, tolls = instance.tilted(np.zeros(len(given)), multipliers)
        block = oracle.layout.block(each.part.variables.index(variables[position]))
        prices = _entry_prices(oracle, given + tolls, block) - tolls[block]
        return np.where(given[block] > -np.inf, potentials[position], sign * prices)

    def _least(self, potentials: Sequence[Array], duals: Sequence[Any]) -> float:
        """A bound under sign · (cost − potentials − the rows weighted by their duals)."""
        model, clock, queues = self.model, Clock(_COMPLETION_SECONDS), self._queues(duals)
        signed = {variable: model.sign * p for variable, p in zip(model.variables, potentials)}
        total, parts = _split(model, None)
        for each in parts:
            (instance, multipliers, offset), flat = self._with_rows(each, queues), each.flat(signed)
            request = Request(error=0.1 * float(np.abs(flat).max()), stop=clock.expired)
            total += instance.price(flat, multipliers, request).bound - offset
        return total

    def _queues(self, duals: Sequence[Any]) -> dict[str, list[Any]]:
        return {
            each.uid: list(dual) if isinstance(dual, list) else [dual]
            for each, dual in zip(self.model.clauses, duals)
        }

    def _with_rows(
        self, each: _PartOracles, queues: dict[str, list[Any]]
    ) -> tuple[Instance, Array, float]:
        """A part's instance, its multipliers, and what they make of the rows' offsets."""
        (side, blocks), sign = side_rows(each.part), self.model.sign
        own = [sign * np.ravel(queues[block.constraint.uid].pop(0)) for block, _, _ in blocks]
        if any(len(dual) != block.count for dual, (block, _, _) in zip(own, blocks)):
            no_oracle()
        scaled = [dual * numbers.scale for dual, (_, numbers, _) in zip(own, blocks)]
        multipliers = side.admissible(np.concatenate([np.zeros(0), *scaled]))
        oracle = each.offering(AMIN)
        outline = Outline(oracle.layout.sizes, (), oracle.provides, 0.0)
        offset = sum(dual.sum() * numbers.offset for dual, (_, numbers, _) in zip(own, blocks))
        return Instance(oracle, each.part.masses, outline, side), multipliers, offset


def _entry_prices(oracle: Oracle, potentials: Array, block: slice) -> Array:
    """How far each -inf in one `block` of potentials can rise before it lowers MIN."""
    clock, axis = Clock(_COMPLETION_SECONDS), oracle.layout.starts.searchsorted(block.start)
    waiting, size = potentials[block] == -np.inf, np.abs(potentials[potentials > -np.inf]).max()
    error = PROMISED * size if MIN in oracle.provides else _ROUGH_PRICE * size
    request = Request(error=error, stop=clock.expired)
    least, prices = oracle.price(potentials, request).bound, np.full(len(waiting), np.inf)
    while waiting.any():
        trial = potentials.copy()
        trial[block] = np.where(waiting, 0.0, -np.inf)
        found = oracle.price(trial, replace(request, count=oracle.layout.total))
        if found.bound == np.inf:
            break
        np.minimum.at(prices, found.tuples[:, axis], oracle.reduced_cost(trial, found.tuples))
        floors = found.bound if found.floors is None else np.fmax(found.floors[block], found.bound)
        settled = waiting & (prices <= floors + 2 * error + PROMISED * np.abs(floors))
        if clock.expired() or not settled.any():
            raise IntractableError("the oracle could not price them in time")
        waiting &= ~settled
    return prices - least
