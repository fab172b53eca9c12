"""Solutions as ZIP archives of one JSON manifest and NumPy arrays. docs/saving.md is the format."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from motlang.disk import replacing
from motlang.language.parameters import Parameter
from motlang.language.variables import Bernoulli, Variable
from motlang.results import labels
from motlang.results.gradients.answers import weight_slope
from motlang.results.gradients.formulas import Slope
from motlang.results.log_tables import log_tables, measure_of
from motlang.structures.graphical.measure import GraphicalGibbs
from motlang.structures.shared.layered.measure import AutomatonGibbs
from motlang_backends.core.gluing import GluedPlan, HiddenPlan, MarkovPlan
from motlang_backends.core.plans import MixturePlan, Plan, ProductPlan, RankOnePlan, SparsePlan
from motlang_backends.layout import Array, Table

FORMAT = "motlang solution"
VERSION = 1
MANIFEST = "solution.json"


def save(solution: Any, path: Any) -> None:
    """Write a `Solution`; an earlier file at `path` stays whole until the new one is."""
    writer = _Writer()
    manifest = json.dumps(writer.manifest(solution), allow_nan=False, indent=1)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), manifest)
        for name, array in writer.arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _number(value: float | None) -> float | str | None:
    """JSON has no infinity."""
    return None if value is None else float(value) if np.isfinite(value) else str(float(value))


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def manifest(self, solution: Any) -> dict[str, Any]:
        coupling = solution._coupling
        numbers = ("value", "lower", "upper", "regularized_value")
        return {
            "format": FORMAT,
            "version": VERSION,
            **{name: _number(getattr(solution, name)) for name in numbers},
            **{name: getattr(solution, name) for name in ("status", "method", "sense")},
            "allowed_gap": _number(solution._allowed_gap),
            "history": self._floats(np.reshape(solution.history, (-1, 3))),
            "variables": [self._variable(v, solution.potential(v)) for v in solution.variables],
            "constraints": [
                {"uid": constraint.uid, "text": str(constraint), "dual": self._dual(dual)}
                for constraint, dual in zip(solution._constraints, solution._duals)
            ],
            "parameters": [self._parameter(each, solution) for each in solution._parameters],
            "gradients": self._gradients(solution),
            "coupling": coupling
            and {
                "atoms": list(map(self._integers, coupling.atoms)),
                "plan": self._plan(coupling.plan),
            },
        }

    def _stored(self, array: Any, dtype: str) -> str:
        name = f"arrays/{len(self.arrays)}.npy"
        self.arrays[name] = np.asarray(array, dtype)
        return name

    def _floats(self, array: Any) -> str:
        return self._stored(array, "<f8")

    def _integers(self, array: Any) -> str:
        return self._stored(array, "<i4")

    def _variable(self, variable: Variable, potential: Array) -> dict[str, Any]:
        given, values = variable.weights is not None, variable.values
        _, order, places = variable.given
        return {
            "name": variable.name,
            "uid": variable.uid,
            "kind": "bernoulli" if isinstance(variable, Bernoulli) else ("free", "marginal")[given],
            "values": list(map(labels.to_json, values))
            if variable.is_label
            else self._floats(values),
            "weights": self._floats(variable.weights) if given else None,
            "potential": self._floats(potential),
            **{
                key: list(map(labels.to_json, names))
                for key, names in (
                    ("index", variable.index),
                    ("columns", variable.columns),
                    ("weight_index", order),
                )
                if names is not None
            },
            **({} if places is None else {"weight_places": self._integers(places)}),
        }

    def _parameter(self, parameter: Parameter, solution: Any) -> dict[str, Any]:
        return {
            "name": parameter.name,
            "uid": parameter.uid,
            "value": self._floats(solution._values.get(parameter.uid, parameter.data)),
            "axes": [list(map(labels.to_json, axis)) for axis in parameter.axes],
        }

    def _gradients(self, solution: Any) -> dict[str, Any]:
        """Those that cost little, and any that were asked for."""
        for position, variable in enumerate(solution.variables):
            if variable.weights is not None and (variable.weights.all() or solution._regularized):
                weight_slope(solution, position)
        coupling, found = solution._coupling, vars(solution).get("_slopes", solution._saved_slopes)
        if coupling and (solution._parameters or isinstance(coupling.plan, SparsePlan)):
            found = solution._slopes
        return {"weights": self._slopes(solution._weight_slopes), "values": self._slopes(found)}

    def _slopes(self, slopes: Mapping[str, Slope]) -> dict[str, Any]:
        arrays = {uid: each.numbers for uid, each in slopes.items() if each.numbers is not None}
        return {
            "uids": list(arrays),
            "slopes": self._floats(np.concatenate([[], *map(np.ravel, arrays.values())])),
            "remarks": {uid: each.remark for uid, each in slopes.items() if each.remark},
        }

    def _dual(self, dual: Any) -> Any:
        if isinstance(dual, (list, tuple)):
            return list(map(self._floats, dual))
        return None if dual is None else self._floats(dual)

    def _plan(self, plan: Plan) -> dict[str, Any]:
        if isinstance(plan, (GluedPlan, MarkovPlan)):
            blocks = [
                {"scope": list(map(int, block.scope)), **self._tuples(block)}
                for block in plan.blocks
            ]
            return {"kind": "glued" if plan.is_sparse else "markov", "blocks": blocks}
        if isinstance(plan, HiddenPlan):
            states = list(map(int, plan.whole.layout.sizes[plan.layout.k :]))
            return {"kind": "hidden", "states": states, "plan": self._plan(plan.whole)}
        if plan.is_sparse:
            return {"kind": "sparse", **self._tuples(plan.sparse())}
        if isinstance(plan, RankOnePlan):
            return {"kind": "independent", "laws": self._floats(plan.factors)}
        if isinstance(plan, MixturePlan):
            plans = list(map(self._plan, plan.plans))
            return {"kind": "mixture", "shares": self._floats(plan.shares), "plans": plans}
        if isinstance(plan, ProductPlan):
            groups = [list(map(int, group)) for group in plan.groups]
            return {"kind": "product", "groups": groups, "plans": list(map(self._plan, plan.plans))}
        gibbs = measure_of(plan)
        if isinstance(gibbs, AutomatonGibbs):
            return self._automaton(gibbs)
        if isinstance(gibbs, GraphicalGibbs) and gibbs.axes.grids:
            grids = [
                {"variable": at, "shape": list(grid.shape), "cells": self._integers(grid.cells)}
                for at, grid in gibbs.axes.grids.items()
            ]
            tables = self._tables(gibbs.log_tables_on_axes())
            return {"kind": "grids", "grids": grids, "log_tables": tables}
        return {"kind": "gibbs", "log_tables": self._tables(log_tables(plan))}

    def _tables(self, tables: Sequence[Table]) -> list[dict[str, Any]]:
        return [{"scope": list(scope), "values": self._floats(values)} for scope, values in tables]

    def _automaton(self, gibbs: AutomatonGibbs) -> dict[str, Any]:
        """The measures of sums and networks, which have no tables but are chains on states."""
        automaton = gibbs.automaton
        return {
            "kind": "automaton",
            "order": list(map(int, automaton.order)),
            "moves": list(map(self._integers, automaton.moves)),
            "log_atoms": self._floats(gibbs.eta * gibbs.potentials),
            "log_ends": self._floats(-gibbs.eta * automaton.costs),
        }

    def _tuples(self, listed: Any) -> dict[str, str]:
        return {"tuples": self._integers(listed.tuples), "weights": self._floats(listed.weights)}
