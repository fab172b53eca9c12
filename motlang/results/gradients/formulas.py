"""The optimum's slopes in every parameter and in every variable's atoms, from one sweep."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from motlang.formulas.evaluate import Atoms
from motlang.formulas.reverse import Obstacle, Tape, obstacles
from motlang.language.expression import Expr
from motlang.language.model import Model
from motlang.language.parameters import Binding, Entries, Parameter, parameters_in
from motlang.language.printing import brief
from motlang.language.variables import Variable
from motlang.results.coupling import Coupling
from motlang.results.gradients.averaging import DRAWS, Averaging, Batch
from motlang.results.gradients.lagrangian import Lagrangian, is_barrier
from motlang_backends.layout import Array

_ONLY_ATOM = np.zeros((), int)


class Slope(NamedTuple):
    """The `numbers`, with any doubt about them as a `remark`; or None, and why there are none."""

    numbers: Array | None
    remark: str = ""


@np.errstate(all="ignore")
def formula_slopes(model: Model, coupling: Coupling, duals: Sequence[Any]) -> dict[str, Slope]:
    """By the `uid` of each parameter and variable."""
    lagrangian = Lagrangian(model, duals)
    averaging, totals = Averaging(lagrangian, coupling), dict[Expr, Array]()
    for batch in averaging.batches():
        _add(totals, batch, lagrangian)
    outer = [
        (entries, totals[leaf] if leaf.args else totals[leaf][0])
        for leaf, entries in lagrangian.inputs.items()
        if leaf in totals
    ]
    outer += _clause_slopes(model, lagrangian, coupling)
    numbers = _in_parameters(outer, lagrangian)
    numbers |= {leaf.uid: total for leaf, total in totals.items() if isinstance(leaf, Variable)}

    faults = _faults(lagrangian, [entries.formula for entries, _ in outer], numbers)
    remarks = _closed_remarks(model, lagrangian)
    for addend in averaging.sampled:
        remark = (
            f"it is estimated from {DRAWS:,} draws, since the coupling is implicit and "
            f"{brief(addend.expr, 80)} has too many variables for an exact mean"
        )
        for leaf in Tape([addend.expr], lagrangian.wanted).live:
            remarks |= dict.fromkeys(_owners(lagrangian, leaf), remark)
    shapes = {each.uid: tuple(each.shape) for each in model.parameters}
    shapes |= {each.uid: each.values.shape for each in model.variables if not each.is_label}
    slopes = {}
    for uid, shape in shapes.items():
        total = np.array(numbers[uid], float) if uid in numbers else np.zeros(shape)
        if np.isnan(total).any():
            faults.setdefault(uid, "a formula has no derivative at tuples that carry mass")
        slopes[uid] = (
            Slope(None, faults[uid]) if uid in faults else Slope(total, remarks.get(uid, ""))
        )
    return slopes


def _add(totals: dict[Expr, Array], batch: Batch, lagrangian: Lagrangian) -> None:
    """Add a batch's share to the slope in each variable's atoms and in each table's entries."""
    addends, tape, atoms, masses, copies = batch
    fixed: Any = (node for node in tape.nodes if node in lagrangian.inputs and not node.args)
    atoms |= dict.fromkeys(fixed, _ONLY_ATOM)
    known: dict[Expr, Array] = {
        variable: np.concatenate([each.values for each in members])[atoms[variable]]
        for variable, members in copies.items()
    }
    seeds = [addend.seed(atoms, masses) for addend in addends]
    for leaf, slope in tape.slopes(atoms, seeds, known):
        if isinstance(leaf, Variable) and leaf in copies:
            ends = list(itertools.accumulate(each.size for each in copies[leaf]))
            _scatter(total := np.zeros((ends[-1], *leaf.shape)), leaf, atoms, slope)
            for each, start, end in zip(copies[leaf], [0, *ends], ends):
                totals[each] = (
                    total[start:end] + totals[each] if each in totals else total[start:end]
                )
            continue
        if leaf not in totals:
            totals[leaf] = np.zeros(leaf.data.shape if leaf.args else leaf.values.shape)  # type: ignore[attr-defined]
        _scatter(totals[leaf], leaf, atoms, slope)


def _scatter(total: Array, leaf: Any, atoms: Atoms, slope: Array) -> None:
    """Add the slopes at some tuples to the entries of a variable's values, or of a table."""
    places = atoms[leaf.args[0] if leaf.args else leaf]
    for member in leaf.args[1:]:
        places = places * member.size + atoms[member]
    if leaf.shape:
        places = places[..., None] * leaf.shape[0] + np.arange(leaf.shape[0])
    if places.shape != slope.shape:
        places, slope = np.broadcast_arrays(places, slope)
    np.add.at(total.reshape(-1), places.ravel(), slope.ravel())


def _clause_slopes(
    model: Model, lagrangian: Lagrangian, coupling: Coupling
) -> list[tuple[Entries, Array]]:
    """From parameters in the bounds and the penalties on laws."""
    if model.template is None:
        return []
    binding, found = Binding(model.values), []
    for constraint in model.template.constraints:
        found += constraint.slopes(binding, lagrangian.duals[constraint.uid], coupling.marginal)
    weights = {term.uid: model.sign * term.weight for term in model.penalties}
    for term in model.template.penalties:
        share = term.fixed(binding).weight / weights.get(term.uid, math.inf)
        dual = lagrangian.duals.get(term.uid, np.zeros(term.map.shape))
        found += term.slopes(binding, share * dual, coupling.marginal)
    return found


def _closed_remarks(model: Model, binding: Binding) -> dict[str, str]:
    """For the parameters that would raise a zero in the reference of a kl."""
    return {
        uid: f"the reference of {term.text} has zeros, where the slope is not known; "
        "put small positive numbers there"
        for term in (model.template.penalties if model.template else ())
        if (closed := term.closed(Binding(model.values)))
        for uid, moves in _in_parameters(closed, binding).items()
        if np.any(moves)
    }


def _in_parameters(outer: list[tuple[Entries, Array]], binding: Binding) -> dict[str, Array]:
    """From the slopes in arrays of formulas of parameters."""
    tape = Tape([entries.formula for entries, _ in outer], _is_parameter)
    known = {node: binding.value(node) for node in tape.nodes if _is_parameter(node)}
    seeds = [entries.gathered(np.asarray(slope)) for entries, slope in outer]
    found: dict[str, Array] = {}
    for leaf, slope in tape.slopes({}, seeds, known):
        found[leaf.uid] = found.get(leaf.uid, 0.0) + slope  # type: ignore[attr-defined]
    return found


def _is_parameter(node: Expr) -> bool:
    return isinstance(node, Parameter)


def _owners(lagrangian: Lagrangian, leaf: Expr) -> Iterable[str]:
    if leaf in lagrangian.inputs:
        return [each.uid for each in parameters_in(lagrangian.inputs[leaf].formula)]
    return [leaf.uid] if isinstance(leaf, (Variable, Parameter)) else []


def _faults(lagrangian: Lagrangian, formulas: list[Expr], moved: Any) -> dict[str, str]:
    """Forbidding tuples leaves the slope of the rest true, so it is a fault only by itself."""
    roots = [addend.expr for addend in lagrangian.addends]
    barriers = [*filter(is_barrier, roots), *lagrangian.conditions]
    found = [
        *obstacles([root for root in roots if not is_barrier(root)], lagrangian.wanted),
        *obstacles(formulas, _is_parameter),
    ]
    faults = {uid: _reason(each) for each in found[::-1] for uid in _owners(lagrangian, each.leaf)}
    for each in obstacles([root != 0 for root in barriers], lagrangian.wanted):
        for uid in _owners(lagrangian, each.leaf):
            if uid not in moved:
                node = each.node.args[0] if each.steps else each.node
                faults.setdefault(uid, _reason(each._replace(node=node)))
    return faults


def _reason(obstacle: Obstacle) -> str:
    text = brief(obstacle.node, 80)
    if obstacle.steps:
        return (
            f"{text} is a step function, so the optimum moves in jumps and a slope of zero would "
            "mislead; smooth the step, or compare solves at nearby values"
        )
    return (
        f"it passes through {text}, an opaque function whose derivative is unknown; "
        "write it with NumPy's ufuncs and motlang's atoms, or as an Op with slopes"
    )
