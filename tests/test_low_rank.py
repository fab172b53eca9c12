"""Low-rank plus sparse costs and projections, against dense tensors."""

import functools

import numpy as np
import pytest

import motlang as mot
from reference import assert_feasible, assert_keeps_promises, full_lp, reduced_costs, softmin


def dense(factors, entries=()):
    components = zip(*factors)
    tensor = sum(functools.reduce(np.multiply.outer, rows) for rows in components)
    for index, value in dict(entries).items():
        tensor[index] += value
    return tensor


def instance(seed, rank, k=4, n=3, listed=6, low=-1.0):
    rng = np.random.default_rng(seed)
    x = [mot.Marginal(np.arange(n), rng.random(n) + 0.2) for _ in range(k)]
    factors = rng.uniform(low, 1, (k, rank, n)) * (rng.random((k, rank, n)) > 0.1)
    entries = {tuple(rng.integers(0, n, k).tolist()): rng.normal() / 2 for _ in range(listed)}
    return x, mot.low_rank(factors, x) + mot.sparse(entries, x), dense(factors, entries)


@pytest.mark.parametrize("structure", ["low-rank", "sparse-graphical", "graphical"])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("rank", [1, 2, 4])
def test_small_costs_agree_with_the_full_lp(rank, maximize, structure):
    x, cost, costs = instance(rank, rank)
    solution = (mot.maximize if maximize else mot.minimize)(cost).solve(structure=structure)
    assert_keeps_promises(solution, costs, full_lp(costs, x, maximize))


@pytest.mark.parametrize("rank", [1, 2, 3, 6])
def test_amin_is_within_its_error(rank):
    x, cost, costs = instance(rank, rank, k=8, n=4, listed=30)
    oracle, rng = mot.minimize(cost).oracle(structure="low-rank"), np.random.default_rng(0)
    for size, eps in [(1.0, 1e-2), (0.3, 1e-8), (0.01, 1e-4)]:
        p = [size * rng.normal(size=4) for _ in x]
        p[2][0] = -np.inf
        assert oracle.amin(p, eps) == pytest.approx(reduced_costs(costs, p).min(), abs=eps)


@pytest.mark.parametrize("eta", [0.1, 2.0, 500.0])
@pytest.mark.parametrize("structure", ["low-rank", "sparse-graphical"])
def test_smin_is_accurate_on_both_sides_of_the_cancellation(structure, eta):
    x, cost, costs = instance(7, 2, listed=20)
    p = [np.random.default_rng(i).normal(size=3) for i in range(4)]
    found = mot.minimize(cost).oracle(structure=structure).smin(p, eta)
    assert found == pytest.approx(softmin(reduced_costs(costs, p), eta), abs=1e-8)


@pytest.mark.parametrize("method", ["mwu", "sinkhorn", mot.Sinkhorn(reg=1.0)], ids=str)
@pytest.mark.parametrize("structure", ["low-rank", "sparse-graphical"])
def test_approximate_methods_report_true_values_and_bounds(structure, method):
    x, cost, costs = instance(8, 2, k=3)
    solution = mot.minimize(cost).solve(method, structure=structure, atol=0.05)
    assert_keeps_promises(solution, costs, full_lp(costs, x), exact=False)
    counts = np.zeros(costs.shape)
    np.add.at(counts, tuple(solution.coupling.sample(20_000).T), 1 / 20_000)
    assert counts == pytest.approx(solution.coupling.marginal(*x), abs=0.02)


def test_sinkhorn_on_rounded_products_reports_the_true_cost():
    x, cost, costs = instance(9, 2, k=8, n=5, low=0.3)
    solution = mot.minimize(cost).solve(mot.Sinkhorn(reg=0.02, tol=1e-4), structure="low-rank")
    exact = mot.minimize(cost).solve(structure="low-rank", atol=1e-4)
    assert_feasible(solution)
    pair = solution.coupling.marginal(x[5], x[1])
    assert pair.sum(axis=0) == pytest.approx(x[1].weights)
    draws = costs[tuple(solution.coupling.sample(50_000).T)]
    assert draws.mean() == pytest.approx(solution.value, abs=5 * draws.std() / np.sqrt(len(draws)))
    assert solution.lower <= exact.value and exact.lower <= solution.value


def test_formulas_are_multiplied_out():
    x = [mot.Marginal([-1.0, 0.0, 2.0 + i]) for i in range(5)]
    cost = (x[0] + 2) * (x[1] * x[2] - x[3] * x[4]) / (x[1] + 3) + mot.prod(x) / 7
    a, b, c, d, e = np.ix_(*(v.values for v in x))
    costs = (a + 2) * (b * c - d * e) / (b + 3) + a * b * c * d * e / 7
    assert "rank 3" in str(mot.minimize(cost).explain(structure="low-rank"))
    assert_keeps_promises(mot.minimize(cost).solve(structure="low-rank"), costs, full_lp(costs, x))


def test_forbidding_the_best_tuples_of_a_long_chain():
    x = [mot.Marginal([0, 1]) for _ in range(40)]
    chain = sum(abs(a - b) for a, b in zip(x, x[1:]))
    problem = mot.minimize(chain + mot.sparse({(0,) * 40: np.inf, (1,) * 40: 0.25}, x))
    zeros = [np.zeros(2)] * 40
    assert problem.oracle().min(zeros) == 0.25
    weight = (2 * (1 + np.exp(-20.0)) ** 39 - 2) + np.exp(-5.0)
    assert problem.oracle().smin(zeros, 20.0) == pytest.approx(-np.log(weight) / 20)


def test_sparse_entries_at_massless_atoms_and_repeated_variables():
    x = [mot.Marginal([0, 1, 2], [1, 0, 2]), mot.Marginal([0, 1]), mot.Marginal([3, 4])]
    entries = {(1, 0, 0, 1): -9, (2, 1, 0, 2): -1, (2, 0, 0, 0): -9, (0, 0, 1, 0): 2}
    cost = mot.prod(x) / 10 + mot.sparse(entries, [*x, x[0]])
    costs = dense([[v.values] for v in x], {(1, 0, 0): -90, (2, 1, 0): -10, (0, 0, 1): 20}) / 10
    for structure in ("low-rank", "sparse-graphical", "sum"):
        solution = mot.minimize(cost).solve(structure=structure)
        assert_keeps_promises(solution, costs, full_lp(costs, x))


def test_ten_billion_tuples_of_rank_three():
    rng = np.random.default_rng(0)
    x = [mot.Marginal(np.arange(10)) for _ in range(10)]
    entries = {tuple(rng.integers(0, 10, 10).tolist()): rng.uniform(-1, 1) for _ in range(100)}
    cost = mot.low_rank(rng.random((10, 3, 10)), x) + mot.sparse(entries, x)
    solution = mot.maximize(cost).solve()
    assert solution.gap <= 0.02
    assert solution.coupling.expect(cost) == pytest.approx(solution.value)
    assert_feasible(solution)


def test_high_rank_is_said_to_be_hard():
    x = [mot.Marginal(np.arange(10)) for _ in range(20)]
    problem = mot.minimize(mot.low_rank(np.random.default_rng(0).random((20, 15, 10)), x))
    assert "NP-hard" in str(problem.explain())
    with pytest.raises(mot.IntractableError, match="NP-hard"):
        problem.solve(structure="low-rank")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda x: mot.low_rank([np.ones((2, 3))], x), "1 factors for 2"),
        (lambda x: mot.low_rank([np.ones((2, 3)), np.ones((3, 3))], x), "factor of b has shape"),
        (lambda x: mot.low_rank([np.ones((2, 4)), np.ones((2, 3))], x), "factor of a has shape"),
        (lambda x: mot.low_rank([[1, 2, np.nan], [1, 2, 3]], x), "NaN"),
        (lambda x: mot.sparse({(0, 3): 1.0}, x), "index 3 for b"),
        (lambda x: mot.sparse({(-1, 0): 1.0}, x), "index -1 for a"),
        (lambda x: mot.sparse({(0,): 1.0}, x), "1 indices for 2"),
        (lambda x: mot.sparse([1.0], x), "dict"),
        (lambda x: mot.models.project(abs(x[0] - x[1]), x), "not a finite sum of products"),
        (lambda x: mot.models.project(x[0] * x[1], x[:1]), "involves b"),
        (lambda x: mot.models.project(x[0] * x[1], x, atol=0), "atol"),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises(mot.ModelError, match=cause):
        build([mot.Marginal([1, 2, 3], name=name) for name in "ab"])


@pytest.mark.parametrize(("seed", "scale"), [(0, 0.02), (1, 0.2), (2, 3.0)])
def test_projections_agree_with_the_full_quadratic_program(seed, scale):
    import cvxpy

    x, target, tensor = instance(seed, 2, k=4, n=4, low=0.0)
    plan = cvxpy.Variable(tensor.size, nonneg=True)
    atoms = np.unravel_index(np.arange(tensor.size), tensor.shape)
    rows = [np.eye(4)[:, column] @ plan == v.weights for column, v in zip(atoms, x)]
    distance = cvxpy.sum_squares(plan - scale * tensor.ravel())
    optimum = cvxpy.Problem(cvxpy.Minimize(distance), rows).solve(cvxpy.CLARABEL)
    found = mot.models.project(scale * target, x, atol=1e-7)
    assert found.lower - 1e-6 <= optimum <= found.value + 1e-6
    assert found.value - found.lower <= 1e-7
    joint = found.coupling.marginal(*x)
    assert found.value == pytest.approx(((joint - scale * tensor) ** 2).sum())
    assert joint.sum(axis=(1, 2, 3)) == pytest.approx(x[0].weights, abs=1e-10)


def test_projecting_a_mixture_on_a_billion_tuples():
    rng = np.random.default_rng(0)
    x = [mot.Marginal(np.arange(8)) for _ in range(10)]
    mixture = mot.low_rank(rng.dirichlet(np.full(8, 0.2), (10, 2)), x) / 2
    found = mot.models.project(mixture + mot.sparse({(0,) * 10: 0.5}, x), x, atol=1e-3)
    # The listed tuple can hold only the mass of one atom, 1/8.
    assert (0.5 - 1 / 8) ** 2 - 1e-3 <= found.lower <= found.value <= found.lower + 1e-3
