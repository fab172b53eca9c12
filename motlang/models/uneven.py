"""Transport between weights of any totals: unbalanced, and partial."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from motlang.extras import require
from motlang.language import alignment, inputs
from motlang.language.atoms import table
from motlang.language.constraints import kl, law, sum_squares, tv
from motlang.language.errors import ConvergenceWarning, InfeasibleError, ModelError
from motlang.language.variables import Free, Marginal, Variable
from motlang.models.sides import bordered
from motlang.models.two_marginals import Sides, entropic, read_sides, require_same_total
from motlang.models.uneven_slopes import distance_slope, entropy_slope, partial_slope
from motlang.problem import check_options, minimize
from motlang.results.solution import Solution
from motlang.solving.driver import warn_if_open
from motlang_backends.core.divergences import KullbackLeibler
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import PROMISED, ROUNDING
from motlang_backends.quiet import quietly

# POT's divergences, of which the last two are half the squared distance, and the whole ℓ1 distance.
_DISTANCES: dict[str, Callable[[Any, Array], Any]] = {
    "kl": kl,
    "l2": lambda u, q: sum_squares(u - q) / 2,
    "tv": lambda u, q: 2 * tv(u, q),
}
# The log of the largest mass whose objective is sure to be a float.
_LARGEST_LOG = 650.0


@dataclasses.dataclass(frozen=True, eq=False)
class UnevenTransport:
    """A `plan` of objective `value`, with lower ≤ optimum ≤ upper, all in the caller's units.

    With `reg`, those three leave out the entropic term, and `regularized_value` has it.
    `solution` solves the problem over probabilities to which this one was reduced.
    """

    value: float
    lower: float
    upper: float
    status: str
    regularized_value: float | None
    solution: Solution = dataclasses.field(repr=False)
    _sides: Sides = dataclasses.field(repr=False)
    #: The plan is this multiple of the coupling, on these rows and columns.
    _scale: float = dataclasses.field(repr=False)
    _kept: Sequence[Array] = dataclasses.field(repr=False)
    #: The slope in the weights of side 0 or 1, given `solution`.
    _slope: Callable[[Solution, int], Array] = dataclasses.field(repr=False)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def gradient(self, of: str, part: str = "weights") -> Any:
        """The slope of the optimum in the weights "a" or "b", in the caller's units and labels.

        With `reg` it is that of `regularized_value`. At a zero it is the slope as the weight rises.
        """
        if not isinstance(of, str) or of not in ("a", "b") or part != "weights":
            raise ModelError(
                f"the slope is in the weights of 'a' or 'b', not in the {part} of {of!r:.60}; "
                "that in the cost is the plan"
            )
        if not self.solution._finished:
            message = f"the gradient is approximate: the solve stopped early ({self.status})"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        side = "ab".index(of)
        labels = self._sides.labels[side]
        slope = self._slope(self.solution, side) + 0.0
        return alignment.labelled(slope, [] if labels is None else [labels])

    @cached_property
    def plan(self) -> Any:
        """The masses moved (n, m): SciPy's array for a sparse cost, and a frame for labels."""
        (rows, columns), (cost, _, labels) = self._kept, self._sides
        coupling, inner = self.solution.coupling, np.s_[: len(rows), : len(columns)]
        if scipy.sparse.issparse(cost):
            moved = coupling.to_sparse()[inner].tocoo()
            places = rows[moved.row], columns[moved.col]
            return scipy.sparse.csr_array((self._scale * moved.data, places), shape=cost.shape)
        # Where no atom was dropped, the plan's own array spares a slow copy.
        whole = all(len(kept) == x.size for kept, x in zip(coupling.atoms, coupling.variables))
        joint = coupling.plan.law((0, 1)) if whole else coupling.marginal(*coupling.variables)
        plan = moved = joint[inner] * self._scale
        if moved.shape != cost.shape:
            plan = np.zeros(cost.shape)
            plan[np.ix_(rows, columns)] = moved
        return (
            plan
            if all(own is None for own in labels)
            else require("pandas").DataFrame(plan, *labels)
        )


def partial_transport(
    a: Any, b: Any, cost: Any, mass: float | None = None, **solve_options: Any
) -> UnevenTransport:
    """The cheapest plan that moves `mass`, taking at most `a` (n,) and bringing at most `b` (m,).

    The weights are used as given, and by default all of the lesser total moves. The cost and the
    options are as in `transport`.
    """
    sides = read_sides(a, b, cost)
    most = min(map(_total, sides.weights))
    fixed = None if mass is None else inputs.number(mass, "mass")
    mass = most if fixed is None else fixed
    if not 0 <= mass <= most * (1 + ROUNDING):
        raise ModelError(
            f"mass must be between 0 and {most:.9g}, the lesser total of a and b, not {mass:.9g}"
        )
    # No atom gives more than the whole, and what it keeps would drown a small mass in rounding.
    a, b = (np.minimum(weights, mass or np.inf) for weights in sides.weights)
    unmoved = [max(_total(weights) - mass, 0.0) for weights in (a, b)]
    x = Marginal(np.arange(len(a) + 1), np.append(a, unmoved[1]), name="a")
    y = Marginal(np.arange(len(b) + 1), np.append(b, unmoved[0]), name="b")
    scale = _total(a) + unmoved[1]
    allowed = sides.cost if mass else scipy.sparse.coo_array(sides.cost.shape)
    objective = table(bordered(allowed, scale, np.inf), x, y, missing=np.inf)
    try:
        solution = _solved(objective, solve_options)
    except InfeasibleError:
        # Its witness speaks of the border, which the caller never saw.
        raise InfeasibleError(
            f"the allowed pairs cannot carry a mass of {mass:.9g}; give a smaller mass, "
            "or use unbalanced_transport"
        ) from None
    return _with_border(sides, solution, scale, partial(partial_slope, sides, fixed, scale))


def unbalanced_transport(
    a: Any,
    b: Any,
    cost: Any,
    reg_m: Any,
    *,
    penalty: str = "kl",
    reg: float | None = None,
    **solve_options: Any,
) -> UnevenTransport:
    """The plan P ≥ 0 that minimises ⟨cost, P⟩ + reg_m · (D(P·1, a) + D(Pᵀ·1, b)), as in POT.

    D is the `penalty`: "kl", "l2" (half the squared distance) or "tv" (the ℓ1 distance). `reg_m`
    may be a pair, in which inf holds that side exactly. With "kl", `reg` adds reg · kl(P, a·bᵀ).
    The weights are used as given. The cost and the options are as in `transport`.
    """
    sides, prices = read_sides(a, b, cost), inputs.numeric(reg_m, "reg_m", infinite=True)
    if prices.shape not in ((), (1,), (2,)) or prices.min() <= 0:
        raise ModelError(f"reg_m must be a positive number or a pair of them, not {reg_m!r:.80}")
    if not isinstance(penalty, str) or penalty not in _DISTANCES:
        raise ModelError(f"penalty must be 'kl', 'l2' or 'tv', not {penalty!r:.80}")
    prices, options = np.broadcast_to(prices, 2), entropic(reg, solve_options)
    if np.isinf(prices).all():
        require_same_total(*sides.weights)
    reg = getattr(options.get("method"), "reg", None)
    if penalty == "kl" or np.isinf(prices).all():
        try:
            return _RelativeEntropy(sides, prices, options).result()
        except InfeasibleError:
            if np.isinf(prices).any():
                raise
        # No pair may carry mass, so the empty plan is the only one.
        empty = _by_distance(sides, prices, penalty, {})
        total = reg and empty.value + reg * math.prod(map(_total, sides.weights))
        slope = partial(entropy_slope, sides, prices, reg, 0.0)
        return dataclasses.replace(empty, regularized_value=total, _slope=slope)
    if reg is not None:
        raise ModelError(f"reg goes with penalty='kl' alone, not with {penalty!r}")
    return _by_distance(sides, prices, penalty, options)


def _by_distance(sides: Sides, prices: Array, penalty: str, options: Any) -> UnevenTransport:
    """One more pair of atoms, at no cost, holds what the plan leaves of a mass that is ample."""
    cost, weights, _ = sides
    least = _least(cost, 0.0)
    if np.isinf(prices).any():
        scale = _total(weights[int(prices.argmax())])
    elif penalty == "l2":
        # Scaling the best plan gains nothing, and its squared margins are at least mass² / n.
        gain = sum(price * each.max() for price, each in zip(prices, weights)) - least
        scale = gain / sum(price / len(each) for price, each in zip(prices, weights))
    elif penalty == "tv" and least < -prices.sum():
        raise ModelError(f"a cost of {least:g} outweighs both penalties, so there is no optimum")
    else:
        scale = sum(map(_total, weights))
    variables, terms = list[Variable](), []
    for name, price, each in zip("ab", prices, weights):
        atoms = np.arange(len(each) + 1)
        if price == np.inf:
            variables.append(Marginal(atoms, np.append(each, 0.0), name=name))
        else:
            variables.append(Free(atoms, name=name))
            terms.append(price * _DISTANCES[penalty](scale * law(variables[-1])[:-1], each))
    objective = table(bordered(cost, scale, 0.0, np.inf), *variables, missing=np.inf) + sum(terms)
    slope = partial(distance_slope, sides, prices, penalty)
    return _with_border(sides, _solved(objective, options), scale, slope)


class _RelativeEntropy:
    """With P = m·π for a probability π, the objective is m·V(π) + Σ price · kl(m, total).

    V has kl of the normalised weights, and the best m for a given V has a closed form.
    """

    def __init__(self, sides: Sides, prices: Array, options: dict[str, Any]) -> None:
        self._sides, self._options = sides, options
        self._reg = getattr(options.get("method"), "reg", None)
        self._kept = [np.flatnonzero(each) for each in sides.weights]
        totals = list(map(_total, sides.weights))
        self._laws = [w[kept] / total for w, kept, total in zip(sides.weights, self._kept, totals)]
        self._prices, soft = prices, prices < np.inf
        self._fixed = None if soft.all() else totals[int(prices.argmax())]
        self._terms = [(float(p), total) for p, total in zip(prices, totals) if p < np.inf]
        self._product = math.prod(totals)

    def result(self) -> UnevenTransport:
        options, objective = self._options, self._objective()
        if options.get("atol"):
            least = _least(self._sides.cost, np.inf)
            atol = inputs.number(options["atol"], "atol")
            options = options | {"atol": atol / max(self._mass(least, self._terms), atol * 1e-300)}
        result = self._read(_solved(objective, options))
        inner = abs(result.solution.value) * result._scale
        if self._reg is None and inner > 2 * abs(result.value) and not options.get("time_limit"):
            # Negative costs cancel against the penalties, so the same share of V is too much.
            rtol = (options.get("rtol") or PROMISED) * abs(result.value) / inner
            options = options | {"rtol": rtol, "warm_start": result.solution}
            result = self._read(_solved(objective, options))
        warn_if_open(result.status, result.lower, result.upper, stacklevel=4)
        return result

    def _objective(self) -> Any:
        cost, (rows, columns) = self._sides.cost, self._kept
        if cost.shape != (len(rows), len(columns)):
            cost = cost[rows][:, columns]
        variables, terms = list[Variable](), []
        for name, price, atoms, shares in zip("ab", self._prices, self._kept, self._laws):
            variable = (
                Free(atoms, name=name) if price < np.inf else Marginal(atoms, shares, name=name)
            )
            variables.append(variable)
            terms += [price * kl(law(variable), shares)] if price < np.inf else []
            terms += [table(-self._reg * np.log(shares), variable)] if self._reg else []
        return sum(terms, table(cost, *variables, missing=np.inf))

    def _read(self, solution: Solution) -> UnevenTransport:
        value, lower, upper, entropic = solution.value, solution.lower, solution.upper, None
        mass = self._mass(value, self._terms)
        if self._reg and solution._coupling is not None:
            # The model's cost holds −reg · log of both laws, which belongs to the entropic term.
            logs = [-self._reg * np.log(shares) for shares in self._laws]
            margins = map(solution.coupling.marginal, solution.variables)
            added = sum(float(each @ margin) for each, margin in zip(logs, margins))
            value, upper = value - added, upper - added
            lower -= sum(float(each.max()) for each in logs)
            terms, inner = [*self._terms, (self._reg, self._product)], solution.regularized_value
            mass = self._mass(value if inner is None else inner, terms)
            entropic = None if inner is None else self._total(inner, mass, terms)
        if mass >= math.exp(_LARGEST_LOG):
            raise ModelError("negative costs make the best plan's mass too large for a float")
        value, upper = (self._total(each, mass, self._terms) for each in (value, upper))
        least = self._mass(lower, self._terms)
        size = least * abs(lower) + sum(p * abs(least - total) for p, total in self._terms)
        lower = min(self._total(lower, least, self._terms) - ROUNDING * size, value)
        ends = value, lower if lower == lower and least < math.exp(_LARGEST_LOG) else -np.inf, upper
        slope = partial(entropy_slope, self._sides, self._prices, self._reg, mass)
        return UnevenTransport(
            *ends, solution.status, entropic, solution, self._sides, mass, self._kept, slope
        )

    def _mass(self, inner: float, terms: Sequence[tuple[float, float]]) -> float:
        if self._fixed is not None:
            return self._fixed
        logs = sum(price * math.log(total) for price, total in terms)
        return math.exp(min((logs - inner) / sum(price for price, _ in terms), _LARGEST_LOG))

    @staticmethod
    def _total(inner: float, mass: float, terms: Sequence[tuple[float, float]]) -> float:
        misfits = (p * KullbackLeibler(np.array(total)).value(np.array(mass)) for p, total in terms)
        return (mass and mass * inner) + float(sum(misfits))


def _solved(objective: Any, options: dict[str, Any]) -> Solution:
    check_options(options)
    if "parameters" in options:
        raise ModelError("this problem has no parameters")
    if isinstance(options.get("warm_start"), UnevenTransport):
        options = options | {"warm_start": options["warm_start"].solution}
    # The warning comes later, with bounds in the caller's units.
    with quietly(ConvergenceWarning):
        return minimize(objective).solve(**options)


def _with_border(sides: Sides, solution: Solution, scale: float, slope: Any) -> UnevenTransport:
    ends, kept = (solution.value, solution.lower, solution.upper), map(np.arange, sides.cost.shape)
    warn_if_open(solution.status, *ends[1:], stacklevel=4)
    return UnevenTransport(*ends, solution.status, None, solution, sides, scale, list(kept), slope)


def _least(cost: Any, ceiling: float) -> float:
    return float((cost.data if scipy.sparse.issparse(cost) else cost).min(initial=ceiling))


def _total(weights: Array) -> float:
    if not (total := float(weights.sum())) < np.inf:
        raise ModelError("the weights add up to more than a float can hold")
    return total
