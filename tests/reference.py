"""Truth that shares no code with motlang: brute force and the full LP, on a dense cost tensor."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog
from scipy.special import logsumexp

# Presolve mistakes tiny masses for infeasibility.
HIGHS_OPTIONS = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


def tensor(function, variables):
    """`function` of the variables' values, called once for each tuple."""
    values = [function(*row) for row in itertools.product(*(v.values for v in variables))]
    return np.array(values, float).reshape([v.size for v in variables])


def solve_full_lp(costs, variables, maximize=False, upper=(), equal=()):
    """SciPy's result, or None if infeasible. `upper` and `equal` list (tensor, bound) rows."""
    flat = (-costs if maximize else costs).ravel()
    allowed = np.flatnonzero(flat < np.inf)
    if not len(allowed):
        return None
    atoms = np.unravel_index(allowed, costs.shape)
    rows = [np.ravel(row)[allowed][None] for row, _ in equal] + [np.ones((1, len(allowed)))]
    bounds = [bound for _, bound in equal] + [1.0]
    for variable, column in zip(variables, atoms):
        if variable.weights is not None:
            rows.append(scipy.sparse.eye_array(variable.size, format="csc")[:, column])
            bounds += list(variable.weights)
    solve = functools.partial(
        linprog,
        flat[allowed],
        A_ub=np.array([np.ravel(row)[allowed] for row, _ in upper]) if upper else None,
        b_ub=[bound for _, bound in upper] if upper else None,
        A_eq=scipy.sparse.vstack([scipy.sparse.csr_array(row) for row in rows]),
        b_eq=bounds,
    )
    result = solve(options=HIGHS_OPTIONS)
    if result.status == 4:
        # Older releases of SciPy need presolve to tell that a program is infeasible.
        result = solve()
    assert result.status in (0, 2), result.message
    return result if result.status == 0 else None


def full_lp(costs, variables, maximize=False, upper=(), equal=()):
    """The optimum, or None if there is no feasible coupling."""
    result = solve_full_lp(costs, variables, maximize, upper, equal)
    return None if result is None else -result.fun if maximize else result.fun


def reduced_costs(costs, potentials):
    return costs - sum(np.ix_(*map(np.asarray, potentials)))


def softmin(values, eta):
    return -logsumexp(-eta * values) / eta if np.isfinite(values).any() else np.inf


def assert_feasible(solution):
    for variable in solution.variables:
        law = solution.coupling.marginal(variable)
        assert law.min() >= 0
        error = law.sum() - 1 if variable.weights is None else law - variable.weights
        assert np.abs(error).sum() <= 1e-9


def assert_keeps_promises(solution, costs, optimum, exact=True):
    """Feasible, with its true value, and bounds that bracket the optimum (tightly, if `exact`)."""
    assert_feasible(solution)
    plan = solution.coupling.marginal(*solution.variables)
    slack = 1e-8 * np.abs(costs[np.isfinite(costs)]).max() or 1e-14
    assert solution.value == pytest.approx(plan[plan > 0] @ costs[plan > 0], abs=slack, rel=0)
    assert solution.lower - slack <= optimum <= solution.upper + slack
    assert solution.lower <= solution.value <= solution.upper
    if exact:
        assert solution.status == "optimal"
        assert solution.value == pytest.approx(optimum, abs=slack, rel=0)
