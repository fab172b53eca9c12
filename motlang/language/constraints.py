"""Side constraints on the coupling."""

from __future__ import annotations

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from motlang.language import inputs
from motlang.language.errors import ModelError
from motlang.language.expression import Expr, as_expression, scalar
from motlang.language.printing import brief, constant_text
from motlang.language.variables import Variable, variable_list
from motlang_backends.layout import Array

# A table may miss a marginal by this much in ℓ1, as float32 data does, and is then rescaled.
_JOINT_ROUNDING = 1e-6


class Constraint:
    """Something for `subject_to`. Constraints compare by identity; `uid` survives pickling."""

    is_constraint = True
    uid: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "uid", secrets.token_hex(8))

    @property
    def expressions(self) -> tuple[Expr, ...]:
        raise NotImplementedError

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"{self} is a constraint, with no truth value; write a <= E(x) <= b as two constraints"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Moment(Constraint):
    """E[expr] compared with `bound`; `sense` is "<=", ">=" or "=="."""

    expr: Expr
    sense: str
    bound: float

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.expr,)

    def __repr__(self) -> str:
        return f"E({brief(self.expr)}) {self.sense} {constant_text(self.bound)}"


@dataclass(frozen=True, eq=False, repr=False)
class Always(Constraint):
    condition: Expr

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.condition,)

    def __repr__(self) -> str:
        return f"always({brief(self.condition)})"


@dataclass(frozen=True, eq=False, repr=False)
class Martingale(Constraint):
    variables: tuple[Variable, ...]

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.variables

    def __repr__(self) -> str:
        return f"martingale({brief(list(self.variables))})"


@dataclass(frozen=True, eq=False, repr=False)
class LawBound(Constraint):
    """The joint law of `variables` compared, entry by entry, with `bound`."""

    variables: tuple[Variable, ...]
    sense: str
    bound: Array

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.variables

    def __repr__(self) -> str:
        names = brief(", ".join(variable.name for variable in self.variables))
        if self.sense == "==":
            return f"joint([{names}], …)"
        return f"law({names}) {self.sense} {brief(constant_text(self.bound.ravel()), 70)}"


class _Comparable:
    is_expectation = True
    # Makes NumPy's scalars and arrays defer to the reflected comparison.
    __array_ufunc__ = None

    def _compare(self, sense: str, other: Any) -> Constraint:
        raise NotImplementedError

    def __le__(self, other: Any) -> Constraint:
        return self._compare("<=", other)

    def __ge__(self, other: Any) -> Constraint:
        return self._compare(">=", other)

    def __eq__(self, other: Any) -> Any:
        return self._compare("==", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError(f"a strict inequality on {self} has no optimum; write <=, >= or ==")

    __gt__ = __lt__

    def __ne__(self, other: Any) -> NoReturn:
        self.__lt__(other)


class Expectation(_Comparable):
    """E[expr] + offset. Sums and multiples of expectations are expectations."""

    def __init__(self, expr: Expr, offset: float = 0.0) -> None:
        self.expr, self.offset = expr, offset

    def __add__(self, other: Any) -> Expectation:
        if isinstance(other, Expectation):
            return Expectation(self.expr + other.expr, self.offset + other.offset)
        return Expectation(self.expr, self.offset + self._number(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expectation:
        if isinstance(other, Expectation):
            return Expectation(self.expr - other.expr, self.offset - other.offset)
        return self + -self._number(other)

    def __rsub__(self, other: Any) -> Expectation:
        return -self + other

    def __neg__(self) -> Expectation:
        return Expectation(-self.expr, -self.offset)

    def __mul__(self, other: Any) -> Expectation:
        factor = self._number(other)
        return Expectation(factor * self.expr, factor * self.offset)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expectation:
        divisor = self._number(other)
        if divisor == 0:
            raise ModelError(f"{self} is divided by zero")
        return Expectation(self.expr / divisor, self.offset / divisor)

    def __repr__(self) -> str:
        offset = f" + {constant_text(self.offset)}" if self.offset else ""
        return f"E({brief(self.expr)}){offset}"

    def _number(self, other: Any, *, infinite: bool = False) -> float:
        if isinstance(other, (Expr, _Comparable)):
            raise ModelError(
                f"{self} cannot be combined with {other} in this way; a constraint compares "
                "sums and multiples of expectations E(...) and numbers"
            )
        return inputs.number(other, f"the number beside {self}", infinite=infinite)

    def _compare(self, sense: str, other: Any) -> Constraint:
        if isinstance(other, Expectation):
            return Moment(self.expr - other.expr, sense, other.offset - self.offset)
        bound = self._number(other, infinite=True) - self.offset
        if np.isinf(bound) and sense != ("<=" if bound > 0 else ">="):
            raise ModelError(f"{self} {sense} {bound} can never hold; give a finite bound")
        return Moment(self.expr, sense, bound)


class Law(_Comparable):
    """The probabilities of the atoms of one variable, or of the tuples of several."""

    def __init__(self, variables: tuple[Variable, ...]) -> None:
        self.variables = variables

    def __repr__(self) -> str:
        return f"law({', '.join(variable.name for variable in self.variables)})"

    def _compare(self, sense: str, other: Any) -> Constraint:
        shape = tuple(variable.size for variable in self.variables)
        bound = inputs.numeric(other, f"the bound on {self}", infinite=sense == "<=")
        if bound.shape not in ((), shape):
            raise ModelError(f"the bound on {self} has shape {bound.shape}, but needs {shape}")
        # No probability leaves [0, 1], so bounds beyond ±2 say no more than ±2.
        bound = np.clip(np.broadcast_to(bound, shape), -2.0, 2.0)
        return LawBound(self.variables, sense, inputs.frozen(bound))


def E(expr: Any) -> Expectation:
    """The expectation of `expr` under the coupling, to compare with <=, >= or ==."""
    return Expectation(scalar(expr, "the argument of E"))


def law(*variables: Variable) -> Law:
    """The law of the variables, to compare with a number or an array: `law(x) <= capacity`."""
    return Law(tuple(variable_list(variables, "law", distinct=True)))


def always(condition: Any) -> Constraint:
    """Only tuples that meet `condition` may have mass."""
    return Always(scalar(as_expression(condition), "the condition of always"))


def martingale(variables: Iterable[Variable]) -> Constraint:
    """E[x_{t+1} | x_1, …, x_t] = x_t at every date, for numbers or points."""
    dates = variable_list(variables, "martingale", distinct=True)
    for date in dates:
        if date.is_label or date.shape != dates[0].shape:
            raise ModelError(
                f"a martingale needs numbers, or points of one dimension; {date} does not fit"
            )
    return Martingale(tuple(dates))


def joint(variables: Iterable[Variable], table: Any) -> Constraint:
    """The variables have the joint law `table`, whose weights are relative."""
    group = variable_list(variables, "joint", distinct=True)
    what = f"the weights of joint({group})"
    weights = inputs.probabilities(table, tuple(variable.size for variable in group), what)
    given = [(axis, v.weights) for axis, v in enumerate(group) if v.weights is not None]

    def margin(axis: int) -> Array:
        return np.moveaxis(weights, axis, 0).reshape(group[axis].size, -1).sum(axis=1)

    for axis, marginal in given:
        if np.abs(margin(axis) - marginal).sum() > _JOINT_ROUNDING:
            raise ModelError(
                f"{what} are at odds with the marginal of {group[axis]}: summed over the others "
                f"they give {constant_text(margin(axis))}, not {constant_text(marginal)}"
            )
    for axis, marginal in given * 50:
        sums = margin(axis)
        if np.abs(sums - marginal).sum() > 1e-15:
            ratio = np.divide(marginal, sums, out=np.zeros(len(sums)), where=sums > 0)
            weights = np.moveaxis(np.moveaxis(weights, axis, -1) * ratio, -1, axis)
    return LawBound(tuple(group), "==", inputs.frozen(weights))
