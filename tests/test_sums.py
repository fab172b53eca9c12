"""Functions of sums and products, against brute force, the full LP and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import motlang as mot
from motlang.compiler.normalise import normalise
from motlang.formulas.evaluate import tabulate
from motlang.structures.shared.summands import pieces_of
from motlang.structures.sums.aggregates import decompose
from motlang.structures.sums.outer import Cells
from motlang.structures.sums.outer_function import OuterFunction
from reference import assert_feasible, assert_keeps_promises, full_lp, reduced_costs, softmin


def as_written(cost, variables):
    return tabulate(cost, variables, [np.arange(v.size) for v in variables])


def marginals(rng, k=4, lattice=None):
    sizes = rng.integers(2, 5, k)
    draw = (
        (lambda n: rng.integers(-2, 6, n) * lattice) if lattice else (lambda n: rng.normal(size=n))
    )
    return [mot.Marginal(draw(n), rng.random(n) + 0.1) for n in sizes]


FORMULAS = {
    "stop-loss": lambda x: mot.maximum(sum(x) - 0.3, 0),
    "exceedance": lambda x: sum(x) >= 0.5,
    "square": lambda x: (sum(x) - 1) ** 2,
    "spread": lambda x: mot.maximum(sum(x), 0) - mot.maximum(sum(x) - 1, 0),
    "utility": lambda x: -np.exp(-sum(x) / 2),
    "wave": lambda x: np.sin(3 * sum(x)) + np.floor(sum(x)) / 4,
    "ratio": lambda x: sum(x) / (1 + sum(x) ** 2),
    "two sums": lambda x: mot.maximum(sum(x), sum(v * v for v in x) - 2),
    "three sums": lambda x: mot.where(x[0] + x[1] > 0, abs(x[1] - x[2]), (x[2] + x[3]) ** 3),
    "call on a product": lambda x: mot.maximum(mot.prod(np.exp(v / 3) for v in x) - 1, 0),
    "signed product": lambda x: abs(mot.prod(mot.maximum(v, -0.5) * (v < 1) for v in x) - 0.1),
}


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", FORMULAS)
def test_the_grid_agrees_with_the_full_lp(name, maximize):
    x = marginals(np.random.default_rng(len(name)))
    cost = FORMULAS[name](x)
    solution = (mot.maximize if maximize else mot.minimize)(cost).solve(structure="sum")
    costs = as_written(cost, x)
    assert_keeps_promises(solution, costs, full_lp(costs, x, maximize))


@pytest.mark.parametrize("name", FORMULAS)
def test_amin_is_within_its_error_on_more_tuples(name):
    rng = np.random.default_rng(1)
    x = [mot.Marginal(rng.normal(size=5)) for _ in range(4 if name == "three sums" else 7)]
    cost = FORMULAS[name](x)
    for sign, eps in itertools.product((1, -1), (0.1, 1e-7)):
        p = [rng.normal(size=5) / 3 for _ in x]
        p[1][2] = -np.inf
        least = reduced_costs(sign * as_written(cost, x), p).min()
        found = mot.minimize(sign * cost).oracle(structure="sum").amin(p, eps)
        assert found == pytest.approx(least, abs=eps)


@pytest.mark.parametrize("lattice", [1, 0.1])
@pytest.mark.parametrize("name", ["stop-loss", "exceedance", "wave", "two sums", "three sums"])
def test_a_lattice_has_exact_min_and_smin(name, lattice):
    rng = np.random.default_rng(2)
    x = marginals(rng, lattice=lattice)
    cost = FORMULAS[name](x)
    costs, p = as_written(cost, x), [rng.normal(size=v.size) for v in x]
    oracle = mot.minimize(cost).oracle(structure="sum-lattice")
    assert oracle.min(p) == pytest.approx(reduced_costs(costs, p).min())
    assert oracle.smin(p, 3.0) == pytest.approx(softmin(reduced_costs(costs, p), 3.0))
    solution = mot.maximize(cost).solve(structure="sum-lattice")
    assert_keeps_promises(solution, costs, full_lp(costs, x, True))


@pytest.mark.parametrize("structure", ["sum", "sum-lattice"])
@pytest.mark.parametrize("threshold", [0.6, 0.7, 0.9, 1.2])
def test_a_sum_on_the_threshold_counts_as_the_formula_counts_it(structure, threshold):
    x = [mot.Marginal([0.1, 0.2, 0.3, 0.4]) for _ in range(4)]
    rows = itertools.product(*(v.values.tolist() for v in x))
    costs = np.reshape([a + b + c + d >= threshold for a, b, c, d in rows], [4] * 4) * 1.0
    for maximize, solver in enumerate((mot.minimize, mot.maximize)):
        solution = solver(sum(x) >= threshold).solve(structure=structure)
        assert_keeps_promises(solution, costs, full_lp(costs, x, maximize))


def test_a_python_function_of_a_lattice_sum():
    x = [mot.Marginal([0, 1, 3]) for _ in range(5)]
    cost = mot.apply(lambda s: stats.norm.cdf(s - 6), sum(x))
    costs = as_written(cost, x)
    solution = mot.minimize(cost).solve(structure="sum-lattice")
    assert_keeps_promises(solution, costs, full_lp(costs, x))
    off_lattice = mot.apply(np.cos, sum(mot.Marginal([0, np.sqrt(i + 2)]) for i in range(60)))
    with pytest.raises(mot.IntractableError, match="cannot be bounded"):
        mot.minimize(off_lattice).solve(structure="sum")


@pytest.mark.parametrize("needed", [1, 25, 45, 60])
def test_counting_events_meets_ruegers_bound(needed):
    chances = np.sort(np.random.default_rng(3).random(60))
    problem = mot.maximize(sum(mot.Bernoulli(p) for p in chances) >= needed)
    bound = min(1, *(chances[: 60 - r].sum() / (needed - r) for r in range(needed)))
    solution = problem.solve()
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(bound, abs=1e-9)
    assert_feasible(solution)
    assert {"MIN", "SMIN"} <= problem.oracle().provides


def test_sinkhorn_on_a_lattice_reports_its_true_value():
    x = marginals(np.random.default_rng(4), lattice=1)
    cost = (sum(x) >= 6) + mot.sparse({(0, 0, 0, 0): -2, (1, 0, 1, 0): np.inf}, x)
    solution = mot.minimize(cost).solve("sinkhorn", structure="sum-lattice")
    costs = as_written(cost, x)
    assert_keeps_promises(solution, costs, full_lp(costs, x), exact=False)
    draws = solution.coupling.sample(20_000)
    assert costs[tuple(draws.T)].mean() == pytest.approx(solution.value, abs=0.03)


@pytest.mark.parametrize("structure", ["sum", "sum-lattice"])
def test_free_variables_and_support_constraints(structure):
    x = [
        mot.Marginal([1, 2, 3], [1, 2, 1]),
        mot.Marginal([0, 2, 5], [1, 0, 1]),
        mot.Free([0, 1, 4]),
    ]
    total = sum(x)
    costs = as_written(mot.where(total <= 7, (total - 6) ** 2, np.inf), x)
    with pytest.raises(mot.InfeasibleError):
        mot.minimize((total - 6) ** 2, [mot.always(total <= 5)]).solve(structure=structure)
    solution = mot.minimize((total - 6) ** 2, [mot.always(total <= 7)]).solve(structure=structure)
    assert_keeps_promises(solution, costs, full_lp(costs, x))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale):
    values = np.random.default_rng(5).lognormal(size=(12, 20))

    def premium(unit):
        total = sum(mot.Marginal(row * unit) for row in values)
        return mot.minimize(mot.maximum(total - 22 * unit, 0)).solve(rtol=1e-6).value / unit

    assert premium(scale) == pytest.approx(premium(1.0), rel=1e-6)


@pytest.mark.parametrize("loading", [0.9, 1.0, 1.1])
def test_the_least_stop_loss_of_many_uneven_risks_is_proven(loading):
    x = [mot.Marginal.from_distribution(stats.lognorm(0.5 + i / 20), 100) for i in range(20)]
    retention = loading * sum(v.values.mean() for v in x)
    cost = mot.maximum(sum(x) - retention, 0)
    solution = mot.minimize(cost).solve(rtol=1e-4)
    assert 0 < solution.gap + 1e-12 <= 1e-4 * solution.value
    assert solution.coupling.expect(cost) == pytest.approx(solution.value)
    comonotone = np.maximum(sum(v.values for v in x) - retention, 0).mean()
    greatest = mot.maximize(cost).solve()
    assert (greatest.status, greatest.value) == ("optimal", pytest.approx(comonotone))


def test_the_product_of_three_uniforms_nears_its_continuous_limits():
    x = [mot.Marginal((np.arange(40) + 0.5) / 40) for _ in range(3)]
    least = mot.minimize(mot.prod(x)).solve(structure="sum", rtol=1e-4)
    assert least.value == pytest.approx(0.054803, abs=2e-4)
    assert mot.maximize(mot.prod(x)).solve(structure="sum").value == pytest.approx(0.25, abs=1e-4)


def test_a_product_of_hundreds_of_factors_does_not_overflow():
    x = [mot.Marginal([0.01, 100.0]) for _ in range(400)]
    solution = mot.minimize(mot.low_rank([v.values for v in x], x)).solve(rtol=1e-6)
    assert math.isclose(solution.value, 1) and math.isclose(solution.lower, 1, rel_tol=1e-6)


UNARY = "sqrt cbrt exp expm1 exp2 log log1p log2 log10 sinh cosh tanh arctan arcsinh sin cos"
UNARY += " square reciprocal absolute floor ceil rint trunc sign logical_not"
BINARY = "multiply divide power hypot logaddexp floor_divide remainder maximum minimum less"
BINARY += " greater_equal equal not_equal logical_and logical_or logical_xor"
FUNCTIONS = {
    **{name: getattr(np, name) for name in UNARY.split()},
    **{name: lambda s, f=name: getattr(np, f)(s, 1.5 - s / 2) for name in BINARY.split()},
    **{f"{name} by 0.7": lambda s, f=name: getattr(np, f)(s, 0.7) for name in BINARY.split()[2:]},
    **{f"power {e}": lambda s, e=e: (s - 0.5) ** e for e in (-3, -2, -0.5, 0, 1, 1.5, 3, 4)},
    "nested": lambda s: np.exp(abs(s)) - 3 * np.sqrt(np.minimum(s + 4, 5)) + 2 / (s + 9),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_cell_bounds_and_curvature_hold_at_sampled_points(name):
    rng = np.random.default_rng(0)
    x = [mot.Marginal([-1.5, 1.5]) for _ in range(2)]
    (part,) = normalise(mot.minimize(x[0] * x[1]).model).parts
    # The formula as it is written, so that no operation is rewritten as another.
    part.terms[:] = [part.terms[0]._replace(expr=FUNCTIONS[name](x[0] + x[1]))]
    outer = OuterFunction(pieces_of(part), decompose(part))
    low = rng.integers(-12, 8, 300) / 4
    high = low + rng.choice([0, 0.01, 0.25, 1], 300)
    tilt, points = rng.normal(size=300), np.linspace(low, high, 9)
    floors = Cells(outer, low[None], high[None], np.zeros(1)).floor(tilt)
    with np.errstate(all="ignore"):
        values = FUNCTIONS[name](points)
        assert not (values + tilt * (points - low) < floors - 1e-9).any()
        bends = np.diff(values * 1.0, 2, axis=0)
    assert not (outer.convex and (bends < -1e-9).any())
    assert not (outer.concave and (bends > 1e-9).any())


def test_the_least_stop_loss_with_uneven_masses_is_proven_by_a_sparse_plan():
    rng = np.random.default_rng(0)
    x = [mot.Marginal(rng.lognormal(0, 1, 40), rng.random(40) + 0.2) for _ in range(12)]
    cost = mot.maximum(sum(x) - 1.1 * sum(v.values @ v.weights for v in x), 0)
    solution = mot.minimize(cost).solve(rtol=1e-4)
    assert solution.gap <= 1e-4 * solution.value
    assert len(solution.coupling.weights) <= 12 * 39 + 1
    assert_feasible(solution)


def test_a_long_count_is_settled_by_its_first_plan():
    chances = np.linspace(0.01, 0.1, 400)
    solution = mot.maximize(sum(map(mot.Bernoulli, chances)) >= 100).solve()
    # Markov's bound is attained, since no event is likelier than it.
    assert solution.value == pytest.approx(chances.sum() / 100)
    assert len(solution.coupling.weights) <= 401


def test_a_long_lattice_without_a_guess_is_solved_on_its_arcs():
    # Pairs of opposite faces always add up to 9.
    dice = [mot.Marginal(range(10)) for _ in range(20)]
    solution = mot.maximize(sum(dice) == 90).solve()
    assert (solution.status, solution.method) == ("optimal", "diagram")
    assert solution.value == pytest.approx(1)
