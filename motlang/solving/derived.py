"""The oracle of a whole model, for users and for a solution's own questions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang.compiler.lowering import side_rows, unary_costs
from motlang.compiler.normalise import normalise
from motlang.compiler.part import Part
from motlang.compiler.planning import recognise
from motlang.language import inputs
from motlang.language.constraints import Martingale
from motlang.language.errors import InfeasibleError, IntractableError, ModelError, MotlangError
from motlang.language.model import Model
from motlang_backends.adjusted import Adjusted
from motlang_backends.instance import Instance, Outline
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.oracle import AMIN, MIN, SMIN, Oracle, Request

# A solution's questions are a courtesy, and get this long before they go unanswered.
_PROVER_SECONDS = 20.0


class _PartOracles:
    """The oracles of one part, each from the best structure that offers it."""

    def __init__(self, part: Part, structure: str | None) -> None:
        self.part = part
        step = recognise(part, structure if part.terms else None)
        if step.error is not None:
            raise step.error
        self._fitting = step.fitting
        self._built: dict[str, Oracle] = {}
        self.provides = frozenset[str]().union(*(each.oracles for each in step.fitting.values()))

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


def _split(
    model: Model, structure: str | None, every_atom: bool
) -> tuple[float, list[_PartOracles]]:
    normalised = normalise(model, every_atom=every_atom)
    parts = [*normalised.parts, normalised.loners]
    return normalised.constant, [_PartOracles(part, structure) for part in parts if part.variables]


class DerivedOracle:
    """MIN, ARGMIN, AMIN and SMIN of C[j] − Σ_i p[i][j_i], over all the atoms.

    `p` has one array for each of `problem.variables`, and may hold -inf. C is the cost, negated
    for a maximisation; `always` makes it inf, and the other constraints play no part.
    """

    def __init__(self, model: Model, structure: str | None) -> None:
        self._variables = model.variables
        self._constant, self._parts = _split(model, structure, every_atom=True)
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
class ModelProver:
    """Answers a solution's questions with oracles built afresh."""

    model: Model

    def least_reduced_cost(self, potentials: Sequence[Array], duals: Sequence[Any]) -> float:
        return self._least(potentials, duals, every_atom=False)

    def completed(self, potentials: Sequence[Array], duals: Sequence[Any]) -> list[Array]:
        """Give each massless atom its variable's worst potential, less the worst violation."""
        sign = self.model.sign
        masks = [v.weights is not None and v.weights == 0 for v in self.model.variables]
        filled = [
            np.where(mask, sign * np.min(sign * p, where=~np.asarray(mask), initial=np.inf), p)
            for p, mask in zip(potentials, masks)
        ]
        try:
            violation = -self._least(filled, duals, every_atom=True, rough=True)
        except MotlangError:
            # The cost is NaN or too large on the massless atoms, so they constrain nothing.
            return filled
        constant = sum(
            sign * float(np.sum(np.multiply(dual, each.bound), where=np.asarray(dual) != 0))
            for each, dual in zip(self.model.constraints, duals)
            if hasattr(each, "bound")
        )
        drop = max(violation + constant, 0.0)
        return [np.where(mask, p - sign * drop, p) for p, mask in zip(filled, masks)]

    def _least(
        self,
        potentials: Sequence[Array],
        duals: Sequence[Any],
        *,
        every_atom: bool,
        rough: bool = False,
    ) -> float:
        model, clock = self.model, Clock(_PROVER_SECONDS)
        signed = {variable: model.sign * p for variable, p in zip(model.variables, potentials)}
        queues = {
            each.uid: list(dual) if isinstance(each, Martingale) else [dual]
            for each, dual in zip(model.constraints, duals)
        }
        total, parts = _split(model, None, every_atom)
        for each in parts:
            side, blocks = side_rows(each.part)
            scaled = [np.ravel(queues[b.constraint.uid].pop(0)) * n.scale for b, n, _ in blocks]
            multipliers = side.admissible(model.sign * np.concatenate([np.zeros(0), *scaled]))
            oracle, flat = each.offering(AMIN), each.flat(signed)
            outline = Outline(oracle.layout.sizes, (), oracle.provides, 0.0)
            size = float(np.abs(flat).max())
            error = (0.1 if rough else 1e-10) * size
            if MIN not in oracle.provides and not rough:
                raise IntractableError("there are too many tuples, and the oracle is approximate")
            request = Request(error=error, stop=clock.expired)
            found = Instance(oracle, each.part.masses, outline, side).price(
                flat, multipliers, request
            )
            if not rough:
                rows, values = side.entries(found.tuples)
                reduced = oracle.reduced_cost(flat, found.tuples) - (
                    multipliers[rows] * values
                ).sum(1)
                if not reduced.min(initial=np.inf) - found.bound <= 10 * error:
                    raise IntractableError("there are too many tuples, and the oracle gave up")
            total += found.bound + side.dual_value(multipliers)
        if not np.isfinite(total):
            raise IntractableError("the oracle proves no finite bound")
        return total
