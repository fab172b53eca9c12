"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from motlang.checking.claims import Claim, check
from motlang.checking.report import Report
from motlang.language import inputs
from motlang.language.constraints import Constraint, Objective
from motlang.language.errors import ModelError, MotlangError
from motlang.language.model import Model
from motlang.language.parameters import Parameter
from motlang.language.printing import Displayed, brief
from motlang.language.variables import Variable, Variables
from motlang.results.coupling import Coupling
from motlang.results.hedge import Hedge
from motlang.results.lookup import Lookup
from motlang_backends.layout import Array

if TYPE_CHECKING:
    from motlang.results.gradients.formulas import Slope


#: The statuses of a solve that has closed its gap.
FINISHED = ("optimal", "within_tolerance")


class Progress(NamedTuple):
    """The bounds after `time` seconds."""

    time: float
    lower: float
    upper: float


class Duals(NamedTuple):
    """A potential for each variable, and a dual for each constraint and penalty."""

    potentials: Sequence[Array]
    duals: Sequence[Any] = ()


class Completes(Protocol):
    """Extends potentials to the atoms of zero mass."""

    def __call__(self, potentials: Sequence[Array], duals: Sequence[Any]) -> list[Array]:
        """Potentials that are feasible at all those atoms at once."""

    def alone(self, potentials: Sequence[Array], duals: Sequence[Any], position: int) -> Array:
        """One variable's potential, as high as it can be while the others gain no atom."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Displayed):
    """A coupling of expected cost `value`, with lower ≤ optimum ≤ upper.

    `status` is "optimal", "within_tolerance", "time_limit", "interrupted" or "stalled".
    The fields whose names start with `_` are internal; a loaded solution has no model.
    """

    value: float
    lower: float
    upper: float
    status: str
    method: str
    sense: str
    variables: Variables
    history: tuple[Progress, ...]
    regularized_value: float | None = None
    _coupling: Coupling | None
    _potentials: Sequence[Array]
    _duals: Sequence[Any] = ()
    _constraints: Sequence[Constraint] = ()
    _model: Model | None = None
    _allowed_gap: float | None = None
    _completion: Completes | None = None
    #: The duals of `regularized_value`.
    _regularized: Duals | None = None
    _parameters: Sequence[Parameter] = ()
    _values: Mapping[str, Array] = field(default_factory=dict)
    #: What a saved solution keeps in place of its formulas and oracles, by `uid`.
    _saved_slopes: Mapping[str, Slope] = field(default_factory=dict)
    _saved_weight_slopes: Mapping[str, Slope] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def coupling(self) -> Coupling:
        if self._coupling is None:
            raise MotlangError(
                f"no feasible coupling was found before the solve stopped ({self.status})"
            )
        return self._coupling

    def potential(self, variable: Variable) -> Array:
        """The dual potential (n,) of a variable; zero for a free one.

        Without constraints, the potentials sum to at most the cost of any tuple in a minimisation,
        and to at least it in a maximisation, and Σ⟨potential, weights⟩ is the proven bound.
        """
        return self._completed[self._lookup.position(variable)]

    def dual(self, constraint: Constraint | Objective | int) -> Any:
        """The rate at which the optimum moves with the constraint's right-hand side.

        A float for `E`, an array for `law` and `joint`, and one array a step for `martingale`.
        A constraint may also be given by its position in `subject_to`. The dual of a penalty on u
        is minus its slope in u, weight included; penalties are counted after the constraints.
        """
        if isinstance(constraint, int) and 0 <= constraint < len(self._constraints):
            constraint = self._constraints[constraint]
        uid = getattr(constraint, "uid", None)
        for known, dual in zip(self._constraints, self._duals):
            if known.uid == uid and dual is not None:
                return dual
            if known.uid == uid:
                raise ModelError(f"{constraint} restricts the support, and has no dual")
        raise ModelError(f"{brief(constraint)} is not a constraint of this problem")

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each parameter in this solve, by name."""
        return {p.name: p.shaped(self._values.get(p.uid, p.data)) for p in self._parameters}

    def gradient(self, of: Parameter | Variable | str, part: str | None = None) -> Any:
        """The slope of the optimum in a parameter, or in a variable's "weights" or "values".

        It has the shape, order and labels of what was given. At a fixed `reg` it is the slope of
        `regularized_value`. Where the optimum has a kink, it is one of the generalised gradients.
        """
        from motlang.results.gradients.answers import gradient

        return gradient(self, of, part)

    def hedge(self) -> Hedge:
        """The strategy that enforces the bound of a problem with a martingale constraint."""
        if self._model is None:
            raise ModelError("a saved solution holds no formula, so take the hedge before saving")
        price = self.lower if self._model.sign > 0 else self.upper
        return Hedge(self._model, price, self._potentials, self._duals)

    def check(self) -> Report:
        """Verify the solution independently of the solver, as far as its size allows."""
        bounds = self.lower, self.value, self.upper
        claim = Claim(*bounds, self.status, self._allowed_gap, self._potentials, self._duals)
        return check(self._model, self._coupling, claim)

    def save(self, path: Any) -> None:
        """Write the solution to a file that `mot.load` reads."""
        from motlang.results.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return (
            f"Solution(value={self.value:.12g}, lower={self.lower:.12g}, upper={self.upper:.12g}, "
            f"status={self.status!r}, method={self.method!r})"
        )

    @property
    def _finished(self) -> bool:
        return self.status in FINISHED

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.variables)

    @cached_property
    def _slopes(self) -> Mapping[str, Slope]:
        """In every parameter, and in the atoms of every variable."""
        from motlang.results.gradients.formulas import formula_slopes

        if self._model is None:
            return self._saved_slopes
        duals = self._regularized.duals if self._regularized else self._duals
        return formula_slopes(self._model, self.coupling, duals)

    @cached_property
    def _weight_slopes(self) -> dict[str, Slope]:
        """Those that have been asked for, by `uid`."""
        return dict(self._saved_weight_slopes)

    @cached_property
    def _completed(self) -> list[Array]:
        potentials = self._potentials
        massless = any(v.weights is not None and not np.all(v.weights) for v in self.variables)
        if massless and self._completion is not None:
            potentials = self._completion(potentials, self._duals)
        return [inputs.frozen(np.array(potential)) for potential in potentials]
