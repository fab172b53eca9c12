"""Wasserstein barycenters and geometric medians of point clouds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from motlang.extras import require
from motlang.language import alignment, inputs
from motlang.language.atoms import dist, sqdist
from motlang.language.barycentric import (
    barycenter_cost,
    check_one_space,
    exponent,
    relative_weights,
)
from motlang.language.errors import IntractableError, ModelError
from motlang.language.expression import Expr
from motlang.language.variables import Free, Marginal, Variable
from motlang.limits import ensure_room
from motlang.ops.barycentric import centres
from motlang.problem import minimize
from motlang.results.solution import Solution
from motlang_backends.layout import Array


@dataclass(frozen=True, eq=False)
class Barycenter:
    """The law with `masses` (m,) on `points` (m, d).

    `solution.value` is the cost of `plans`, which at the optimum is Σ weights_i · W_p^p(barycenter,
    input_i).
    """

    points: Array
    masses: Array
    solution: Solution
    _plans: Sequence[Any] = field(repr=False)
    _p: float = field(repr=False)

    def to_frame(self) -> Any:
        """The points, under the inputs' names for their coordinates, and a column `mass`."""
        names = _coordinates(self.solution.variables)
        frame = require("pandas").DataFrame(self.points, columns=names, copy=True)
        frame.insert(frame.shape[1], "mass", self.masses, allow_duplicates=True)
        return frame

    @cached_property
    def plans(self) -> list[Any]:
        """The transport plan (m, n_i) to each input, as a SciPy CSR array."""
        clouds = self.solution.variables
        return [self._plan_to(x) if plan is None else plan for x, plan in zip(clouds, self._plans)]

    def _plan_to(self, cloud: Variable) -> Any:
        """An input of weight zero plays no part in the solve, so it gets its own transport."""
        centre = Marginal(self.points, self.masses)
        return minimize(_distance(centre, cloud, self._p)).solve().coupling.to_sparse(centre, cloud)


def barycenter(
    points: Iterable[Any],
    masses: Iterable[Any] | None = None,
    *,
    weights: Any = None,
    p: float = 2,
    support: Any = None,
    **solve_options: Any,
) -> Barycenter:
    """The law ν that minimises Σ weights_i · W_p^p(ν, input_i); p=1 gives the geometric median.

    `points` lists an array (n_i, d) for each input, and `masses` its relative masses (n_i,), which
    are equal by default. With `support` (m, d), ν must lie on those points. Other options go to
    `Problem.solve`, whose `warm_start` may also be an earlier result of this function.

    DataFrames are matched by column name. If `points` is a dict, `masses` and `weights` may be
    given by its keys.
    """
    if isinstance(points, Mapping):
        keys, points = list(points), list(points.values())
        masses = alignment.by_key(masses, keys, "masses", "the clouds")
        weights = alignment.by_key(weights, keys, "the weights", "the clouds")
    clouds, p = _clouds(points, masses), exponent(p)
    shares = relative_weights(weights, len(clouds))
    if isinstance(solve_options.get("warm_start"), Barycenter):
        solve_options["warm_start"] = solve_options["warm_start"].solution
    if support is None:
        solution = minimize(barycenter_cost(clouds, shares, p)).solve(**solve_options)
        places, law, plans = _read_tuples(solution, shares, p)
    else:
        centre = Free(_cloud(support, "the support", clouds), name="the support")
        check_one_space([clouds[0], centre])
        cost = sum(share * _distance(centre, x, p) for share, x in zip(shares, clouds))
        solution = minimize(cost).solve(**solve_options)
        places, law = centre.values, solution.coupling.marginal(centre)
        plans = [solution.coupling.to_sparse(centre, x) for x in clouds]
    kept = [plan if share else None for plan, share in zip(plans, shares)]
    return Barycenter(inputs.frozen(places), inputs.frozen(law), solution, kept, p)


def _distance(a: Variable, b: Variable, p: float) -> Expr:
    return sqdist(a, b) if p == 2 else dist(a, b) ** p


def _coordinates(clouds: Sequence[Variable]) -> Any:
    return next((cloud.columns for cloud in clouds if cloud.columns is not None), None)


def _cloud(points: Any, name: str, earlier: Sequence[Variable]) -> Any:
    """The points (n, d), with any names in the order of the `earlier` clouds."""
    if axes := alignment.axes_of(points):
        if len(axes) == 1:
            points = points.to_frame(0)
        names = _coordinates(earlier)
        points = alignment.like(points, names, f"the coordinates of {name}", "the first cloud", 1)
        inputs.numeric(points, f"the points of {name}", relative=True)
        if names is not None and len(names) == points.shape[1]:
            return points.set_axis(names, axis=1)
        return points
    array = inputs.numeric(points, f"the points of {name}")
    if array.ndim not in (1, 2):
        raise ModelError(f"the points of {name} have shape {array.shape}, but (n, d) is needed")
    return array[:, None] if array.ndim == 1 else array


def _clouds(points: Any, masses: Any) -> list[Variable]:
    ensure_room(inputs.entries(points), "the clouds")
    arrays = list(points) if isinstance(points, Iterable) else []
    if not arrays:
        raise ModelError("points must be a list of one or more arrays of shape (n, d)")
    if masses is None:
        masses = [None] * len(arrays)
    laws = list(masses) if isinstance(masses, Iterable) else []
    if len(laws) != len(arrays):
        raise ModelError(f"masses must be a list of one array for each of the {len(arrays)} clouds")
    clouds: list[Variable] = []
    for i, (array, law) in enumerate(zip(arrays, laws)):
        clouds.append(Marginal(_cloud(array, f"cloud {i}", clouds), law, name=f"cloud {i}"))
    check_one_space(clouds)
    return clouds


def _read_tuples(solution: Solution, shares: Array, p: float) -> tuple[Array, Array, list[Any]]:
    """Each tuple of the coupling puts its mass at its own best y; equal points are merged."""
    coupling, clouds = solution.coupling, solution.variables
    if not coupling.is_sparse:
        raise IntractableError(
            f"method {solution.method!r} gives an implicit coupling, whose barycenter has too many "
            "points to list; pass support=, or use a method with sparse plans"
        )
    pulling = np.flatnonzero(shares)
    members = np.stack([clouds[i].values[coupling.indices[:, i]] for i in pulling], axis=1)
    places, rows = np.unique(centres(members, shares[pulling], p)[0], axis=0, return_inverse=True)
    rows = rows.ravel()
    plans = [
        scipy.sparse.csr_array((coupling.weights, (rows, atoms)), shape=(len(places), x.size))
        for x, atoms in zip(clouds, coupling.indices.T)
    ]
    return places, np.bincount(rows, coupling.weights), plans
