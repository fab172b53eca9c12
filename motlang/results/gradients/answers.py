"""A solution's gradients: each found when first asked for, and given in the user's own form."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from motlang.language import alignment
from motlang.language.errors import ConvergenceWarning, ModelError, MotlangError
from motlang.language.parameters import Parameter, find_parameter
from motlang.language.variables import Variable, variables_in
from motlang.results.gradients.formulas import Slope
from motlang_backends.layout import Array

# A `Solution`, which imports this module.
Solution = Any


def gradient(solution: Solution, of: Any, part: str | None) -> Any:
    shaped: Callable[[Array], Any]
    if part is None and not isinstance(of, Variable):
        known = {each.uid for each in solution._parameters}
        if solution._model is None and isinstance(of, Parameter) and of.uid not in known:
            # The model of a saved solution may have been built again.
            of = of.name
        parameter = find_parameter(solution._parameters, of)
        what, slope, shaped = parameter.name, solution._slopes.get(parameter.uid), parameter.shaped
    elif isinstance(of, Parameter):
        raise ModelError(f"{of} is a parameter, so write gradient({of}) with nothing more")
    elif part not in ("weights", "values"):
        raise ModelError(f"the slope in {of} is in its 'weights' or in its 'values', not {part!r}")
    else:
        position = solution._lookup.position(of)
        variable = solution.variables[position]
        what = f"the {part} of {variable}"
        if part == "weights":
            slope, shaped = weight_slope(solution, position), partial(_as_weights, variable)
        elif variable.is_label:
            raise ModelError(f"{what} are labels, not numbers, so there is no slope in them")
        else:
            slope, shaped = solution._slopes.get(variable.uid), partial(_as_values, variable)
    if slope is None:
        slope = Slope(
            None, "the file does not hold it; ask for it before saving, and it is saved too"
        )
    if slope.numbers is None:
        raise ModelError(f"there is no slope in {what}: {slope.remark}")
    doubts = [slope.remark] * bool(slope.remark)
    doubts += [f"the solve stopped early ({solution.status})"] * (not solution._finished)
    if doubts:
        message = f"the gradient in {what} is approximate: {', and '.join(doubts)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return shaped(slope.numbers + 0.0)


def weight_slope(solution: Solution, position: int) -> Slope | None:
    """None if a saved solution does not hold it."""
    variable, known = solution.variables[position], solution._weight_slopes
    if variable.weights is None:
        return Slope(None, "it is free, so the solver chooses its law")
    if variable.uid not in known and solution._completion is not None:
        known[variable.uid] = _from_potential(solution, position, solution._completion)
    return known.get(variable.uid)


def _from_potential(solution: Solution, position: int, completion: Any) -> Slope:
    """The potential less its mean, over the weights' total, for they are divided by that."""
    variable, smooth, remark = solution.variables[position], solution._regularized, ""
    if smooth is None and solution.regularized_value is not None:
        return Slope(None, "the method did not give the entropic potentials")
    weights, potentials = np.asarray(variable.weights), solution._potentials
    kept, potential = weights > 0, (smooth.potentials if smooth else potentials)[position]
    if not kept.all() and smooth is not None:
        # The slope of P log P at zero.
        potential = np.where(kept, potential, -np.inf if solution.sense == "minimize" else np.inf)
    elif not kept.all():
        try:
            potential = completion.alone(potentials, solution._duals, position)
        except MotlangError as error:
            potential = solution.potential(variable)
            remark = f"at the atoms of zero weight it is only a guess, since {error}"
        else:
            remark = _loose_duals(solution._model, variable)
    centred = potential - potential[weights.argmax()]
    mean = float(centred[kept] @ weights[kept])
    return Slope((centred - mean) / min(variable.given.total, np.finfo(float).max), remark)


def _loose_duals(model: Any, variable: Variable) -> str:
    """An equation for each atom leaves the dual of one without mass free, and so its slope."""
    for constraint in model.constraints:
        if variable in variables_in(*constraint.expressions) and any(
            rows.shape and rows.sense == "==" for rows in constraint.rows()
        ):
            return f"at the atoms of zero weight it may be only a bound, because of {constraint}"
    return ""


def _as_weights(variable: Variable, slope: Array) -> Any:
    _, labels, places = variable.given
    labels = variable.index if labels is None else labels
    slope = slope if places is None else slope[np.argsort(places)]
    return alignment.labelled(slope, [] if labels is None else [labels])


def _as_values(variable: Variable, slope: Array) -> Any:
    axes = [variable.index, variable.columns][: slope.ndim]
    return alignment.labelled(slope, axes if any(each is not None for each in axes) else [])
