"""Convex penalties on linear maps of laws, and the objectives that hold them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from motlang.language import inputs
from motlang.language.atoms import table
from motlang.language.constraints.base import Constraint, Residual
from motlang.language.constraints.maps import LinearMap, MapRows, Marginals
from motlang.language.errors import ModelError
from motlang.language.expression import Expr, scalar
from motlang.language.parameters import Binding, Entries, as_vector, is_adjustable
from motlang.language.printing import Displayed, brief, constant_text
from motlang.limits import ensure_room
from motlang_backends import plugins
from motlang_backends.core.divergences import KullbackLeibler, SumSquares, TotalVariation
from motlang_backends.core.penalties import Penalty, Weighted
from motlang_backends.layout import Array

# A step, as a share of a level's size, that shows the slope there above rounding.
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyTerm(Constraint):
    """`weight` times `function` of a map. As a constraint, it keeps the map in the domain.

    Until it is `fixed`, the weight may be a formula of parameters, as may the `reference` of kl.
    """

    map: LinearMap
    function: Penalty
    text: str
    weight: Any = 1.0
    reference: Entries | None = None

    def times(self, weight: Any) -> PenaltyTerm:
        """The term of the same identity with another weight."""
        return self.identifying(replace(self, weight=weight))

    def fixed(self, binding: Binding) -> PenaltyTerm:
        u, function, weight = self.map.fixed(binding), self.function, self.weight
        if self.reference is not None:
            function = _relative_entropy(u, binding.array(self.reference))
        if isinstance(weight, Expr):
            weight = float(binding.array(Entries(weight)))
        return self.identifying(PenaltyTerm(u, function, self.text, weight))

    @np.errstate(all="ignore")
    def slopes(self, binding: Binding, dual: Any, marginals: Any) -> list[tuple[Entries, Array]]:
        """`dual` is this term's share of the penalty's, and its weight has the objective's sign."""
        term, found = self.fixed(binding), self.map.slopes(-np.asarray(dual))
        level = term.map.at(marginals)[0]
        if isinstance(self.weight, Expr):
            value = term.function.value(np.clip(level, *term.function.domain))
            found.append((Entries(self.weight), value.sum()))
        if self.reference is not None and term.weight:
            # The dual gives u / q to more digits than the plan.
            ratio = np.exp(-np.asarray(dual) / term.weight)
            found.append((self.reference, term.weight * (1 - ratio)))
        return found

    def closed(self, binding: Binding) -> list[tuple[Entries, Array]]:
        """Marks the zeros of an adjustable reference, whose atoms the solve never priced."""
        if self.reference is None or not self.fixed(binding).weight:
            return []
        zeros = binding.array(self.reference) == 0
        return [(self.reference, zeros * 1.0)] if zeros.any() else []

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """Its formulas of parameters."""
        own = self.weight, self.reference and self.reference.formula
        return (*self.map.shifts, *(each for each in own if isinstance(each, Expr)))

    def rows(self) -> Sequence[MapRows]:
        return [MapRows(self.map, penalty=Weighted(self.function, self.weight))]

    def conditions(self) -> Sequence[Expr]:
        """A sum of masses that must be zero forbids its atoms, so no plan leaves dust on them."""
        full = self.map.offset.ravel() >= self.function.domain[1]
        if not full.any():
            return ()
        full &= self.map.reach()[0] >= 0
        return [
            table(used.reshape([variable.size for variable in scope]), *scope) == 0
            for scope, matrix in self.map.matrices.items()
            if (used := matrix.T @ full > 0).any()
        ]

    def residual(self, coupling: Any) -> Residual:
        level, size = self.map.at(coupling.marginal)
        miss = level - np.clip(level, *self.function.domain)
        return Residual.of(miss / (size + self.map.units()), "==")

    @np.errstate(all="ignore")
    def worth(self, marginals: Marginals) -> tuple[float, float, float]:
        """Its value under a coupling, and its size by its slopes there and by far larger moves."""
        (level, size), units, function = self.map.at(marginals), self.map.units(), self.function
        at = function.charged(
            np.clip(level, *function.domain), function.at_rest(level, size, units)
        )
        at = self.weight * at

        def slopes(step: float) -> Array:
            moved = function.value(np.clip(level + step * size, *function.domain))
            return np.abs(self.weight * moved - at) / step

        # A row that is all but at rest owes its slope to the plan's error, which is no rounding.
        moving = ~function.at_rest(level, size, np.inf)
        near, far = (
            float(np.abs(at).sum() + each.sum()) for each in (slopes(_NUDGE)[moving], slopes(1))
        )
        return math.fsum(at), near, far

    @property
    def least(self) -> float:
        """A bound under its values."""
        low, high = self.function.slopes
        if np.any(low > 0) or np.any(high < 0):
            return -math.inf
        return -self.weight * math.fsum(self.function.conjugate(np.zeros(self.map.size)))

    def __repr__(self) -> str:
        if isinstance(self.weight, Expr):
            return f"({brief(self.weight)}) * {self.text}"
        return self.text if self.weight == 1 else f"{constant_text(self.weight)} * {self.text}"


class Objective(Displayed):
    """The expectation of `cost` plus multiples of penalties."""

    is_expectation = True

    def __init__(self, cost: Any, terms: tuple[PenaltyTerm, ...]) -> None:
        self.cost, self.terms = cost, terms

    @property
    def uid(self) -> str | None:
        """A single penalty's identity, by which a solution finds its dual."""
        return self.terms[0].uid if len(self.terms) == 1 else None

    def __add__(self, other: Any) -> Objective:
        if not isinstance(other, Objective):
            other = Objective(cost_of(other), ())
        costs = [cost for cost in (self.cost, other.cost) if cost is not None]
        return Objective(sum(costs[1:], costs[0]) if costs else None, self.terms + other.terms)

    def __radd__(self, other: Any) -> Objective:
        zero = type(other) in (int, float) and other == 0
        return self if zero else Objective(cost_of(other), ()) + self

    def __sub__(self, other: Any) -> Objective:
        return self + -(other if isinstance(other, Objective) else cost_of(other))

    def __rsub__(self, other: Any) -> Objective:
        return other + -self

    def __neg__(self) -> Objective:
        return self * -1.0

    def __pos__(self) -> Objective:
        return self

    def __mul__(self, other: Any) -> Objective:
        factor = self._number(other)
        terms = tuple(term.times(_product(factor, term.weight)) for term in self.terms)
        return Objective(None if self.cost is None else factor * self.cost, terms)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Objective:
        if isinstance(divisor := self._number(other), float) and divisor == 0:
            raise ModelError(f"{self} is divided by zero")
        return self * (1 / divisor)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        name = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}
        if method != "__call__" or options or ufunc.__name__ not in name:
            self.refuse_nonlinear()
        reflected = args[0] is not self
        return getattr(self, f"__{'r' * reflected}{name[ufunc.__name__]}__")(args[not reflected])

    def refuse_nonlinear(self, *others: Any) -> NoReturn:
        raise ModelError(
            f"{self} holds a penalty, which belongs in the objective, "
            "and may only be added to a cost and multiplied by a number"
        )

    __pow__ = __rpow__ = __rtruediv__ = __abs__ = __bool__ = refuse_nonlinear
    __le__ = __ge__ = __lt__ = __gt__ = __eq__ = refuse_nonlinear
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        cost = [] if self.cost is None else [f"E[{brief(self.cost)}]"]
        return brief(" + ".join([*cost, *map(str, self.terms)]), 400)

    def _number(self, other: Any) -> Any:
        if is_adjustable(other):
            return scalar(other, f"the weight of {self}")
        if isinstance(other, Expr) or getattr(other, "is_expectation", False):
            self.refuse_nonlinear()
        return inputs.number(other, f"the weight of {self}")


def _product(factor: Any, weight: Any) -> Any:
    return factor if isinstance(weight, float) and weight == 1 else factor * weight


def cost_of(value: Any) -> Expr:
    """The formula of a cost, which may be given as a linear map of laws."""
    return value.expression() if isinstance(value, LinearMap) else scalar(value, "the cost")


def penalty(u: LinearMap, function: Penalty) -> Objective:
    """The sum of a convex `function` over the entries of a linear map of laws, flattened."""
    if not isinstance(function, Penalty):
        raise ModelError(f"penalty takes an instance of extend.Penalty, not {function!r:.80}")
    _require_map(u, function.name)
    try:
        shape = np.shape(function.value(np.clip(u.offset.ravel(), *function.domain)))
    except ValueError as error:
        raise ModelError(f"{function.name} does not fit {u}, of shape {u.shape}: {error}") from None
    if shape != (u.size,):
        raise ModelError(f"{function.name} must give one value for each entry of {u}, not {shape}")
    more = ", …" * bool(getattr(function, "__dict__", None))
    return Objective(None, (PenaltyTerm(u, function, f"{function.name}({u}{more})"),))


def kl(u: LinearMap, q: Any) -> Objective:
    """Σ u·log(u/q) − u + q. The reference q is used as given; where it is zero, u must be."""
    if not is_adjustable(q := as_vector(q)):
        return penalty(u, _relative_entropy(u, q))
    entries = _require_map(u, "kl").entries(q, "reference")
    (term,) = kl(u, Binding({}).array(entries)).terms
    return Objective(None, (replace(term, reference=entries),))


def _relative_entropy(u: LinearMap, q: Any) -> Penalty:
    reference = _reference(u, q, "kl")
    if reference.min() < 0:
        place = ", ".join(map(str, np.unravel_index(reference.argmin(), u.shape)))
        at = f" at index {place}" if place else ""
        raise ModelError(f"the reference of kl({u}, …): found a negative value{at}")
    return KullbackLeibler(reference)


def tv(u: LinearMap, q: Any) -> Objective:
    """½ Σ |u − q|. The reference q may be another linear map."""
    if isinstance(q, LinearMap) or is_adjustable(q := as_vector(q)):
        u, q = _require_map(u, "tv") - q, 0.0
    return penalty(u, TotalVariation(_reference(u, q, "tv")))


def sum_squares(u: LinearMap) -> Objective:
    """Σ u²."""
    return penalty(u, SumSquares())


def added_penalties() -> dict[plugins.Plugin, Callable[..., Objective]]:
    """The classes that other packages register, as functions of a map and their own arguments."""

    def adopt(plugin: plugins.Plugin, kind: Any) -> Callable[..., Objective]:
        if not (isinstance(kind, type) and issubclass(kind, Penalty)):
            raise TypeError(f"{kind!r:.80} is not a subclass of Penalty")
        return lambda u, *args, **options: penalty(u, kind(*args, **options))

    return plugins.load("motlang.penalties", adopt)


def _require_map(u: Any, name: str) -> LinearMap:
    if not isinstance(u, LinearMap):
        raise ModelError(
            f"{name} takes a linear map of laws first, such as law(x) or B @ law(x), "
            f"not {brief(u, 80)}"
        )
    return u


def _reference(u: Any, q: Any, name: str) -> Array:
    what = f"the reference of {name}({_require_map(u, name)}, …)"
    if isinstance(q, (LinearMap, Expr)):
        raise ModelError(f"{what} must be constant, but it is {q}")
    reference = u.aligned(q, what)
    if reference.shape not in ((), u.shape):
        raise ModelError(f"{what} has shape {reference.shape}, but needs {u.shape}")
    ensure_room(u.size, what)
    return inputs.frozen(np.broadcast_to(reference, u.shape).flatten())
