"""Costs that fit something to the marginals: free labels on a graph, and least squares."""

import itertools

import networkx as nx
import numpy as np
import pytest

import motlang as mot
from motlang.structures.barycentric import groups
from motlang.structures.barycentric.clouds import Clouds
from motlang.structures.barycentric.direct import sorted_minorant
from motlang.structures.barycentric.roots import root_of
from motlang.structures.graphical.elimination import best_elimination
from motlang.structures.shared.slices import Slices
from motlang_backends.layout import Layout
from reference import assert_keeps_promises, full_lp, tensor


@pytest.mark.parametrize("seed", range(16))
def test_free_variables_of_a_submodular_cost_are_solved_directly(seed):
    rng = np.random.default_rng(seed)
    graph, unit = nx.gnm_random_graph(6, 11, seed), 10.0 ** rng.integers(-6, 7)
    # Whole numbers give ties among the cuts, and equal masses give ties along the staircase.
    atoms = [
        rng.permutation(6)[: rng.integers(1 + (i > 0), 5)] + seed % 2 * rng.random() for i in graph
    ]
    given = rng.permutation(6) < rng.integers(1, 6)
    x = [
        mot.Marginal(each, rng.random(len(each)) ** (seed % 3 * 4)) if known else mot.Free(each)
        for each, known in zip(atoms, given)
    ]
    signs, fields, power = rng.choice([-1, 1], 6), rng.normal(size=6), 1 + seed % 4 // 2

    def cost(*row):
        links = sum(abs(signs[a] * row[a] - signs[b] * row[b]) ** power for a, b in graph.edges)
        return unit * (links + sum(3 * field * np.cos(each) for field, each in zip(fields, row)))

    solution = mot.minimize(cost(*x)).solve(structure="submodular")
    costs = tensor(cost, x)
    assert (solution.method, solution.status) == ("direct", "optimal")
    assert_keeps_promises(solution, costs, unit * full_lp(costs / unit, x))


def test_free_variables_respect_forbidden_atoms_and_pairs():
    x = [
        mot.Bernoulli(0.7),
        mot.Free([0, 1]),
        mot.Free([0, 1]),
        mot.Bernoulli(0.2),
        mot.Free([0, 1]),
    ]
    ring = sum(abs(a - b) for a, b in itertools.pairwise([*x, x[0]]))
    rules = [mot.always(x[0] <= x[1]), mot.always(x[1] <= x[2]), mot.always(x[4] == 1)]
    problem = mot.minimize(ring + x[2], rules)
    assert problem.solve(structure="submodular").value == pytest.approx(
        problem.solve(structure="graphical").value
    )


def residual_of(fit):
    def cost(*row):
        misses = (y - sum(h * each for h, each in zip(line, row)) for y, line in zip(row, fit))
        return sum(miss @ miss if np.shape(miss) else miss**2 for miss in misses)

    return cost


@pytest.mark.parametrize(
    ("k", "n", "coefficients", "shape", "unit", "offset"),
    [
        (5, 4, 2, (), 1, 0),
        (6, 3, 2, (), 1e-6, 0),
        (5, 4, 2, (), 1e4, 1e6),
        (7, 3, 3, (), 1, 5),
        (5, 3, 2, (2,), 1, 0),
    ],
)
def test_the_residual_of_a_least_squares_fit_is_a_barycenter(
    k, n, coefficients, shape, unit, offset
):
    rng = np.random.default_rng(k)
    design = np.vander(rng.normal(size=k), coefficients)
    cost = residual_of(design @ np.linalg.pinv(design))
    y = [
        mot.Marginal(offset + unit * rng.normal(size=(n, *shape)), rng.random(n)) for _ in range(k)
    ]
    solution, costs = mot.minimize(cost(*y)).solve(structure="barycentric"), tensor(cost, y)
    assert solution.status == "optimal"
    assert_keeps_promises(solution, costs, unit**2 * full_lp(costs / unit**2, y))


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_a_root_is_found_only_where_there_is_one(rank):
    vectors = np.random.default_rng(rank).normal(size=(11, rank))
    vectors[3] = 0.0
    links = (vectors @ vectors.T) * (1 - np.eye(11))
    found = root_of(links, 4).vectors
    assert found.shape == vectors.shape
    assert found @ found.T == pytest.approx(vectors @ vectors.T, abs=1e-11)
    assert root_of(-links, 4) is None
    assert rank == 1 or root_of(links, rank - 1) is None
    links[0, 1] = links[1, 0] = links[0, 1] + 1e-7
    assert root_of(links, rank) is None


def test_a_cycle_carries_its_small_variable_round():
    sizes = [100, 100, 100, 5, 100, 100, 100]
    found = best_elimination([(i, (i + 1) % 7) for i in range(7)], sizes)
    assert all(3 in bag for bag in found.junction_tree())


# The groups may prove the optimum itself, so whether the gap stays open is up to the local search.
@pytest.mark.filterwarnings("ignore::motlang.ConvergenceWarning")
@pytest.mark.parametrize(("seed", "unit", "steps"), [(0, 1, 5e7), (1, 1e-7, 3e7), (2, 1e5, 6e7)])
def test_groups_of_clouds_prove_more_than_pairs(seed, unit, steps, monkeypatch):
    rng = np.random.default_rng(seed)
    x = [mot.Marginal(unit * rng.normal(size=(4, 12)), rng.random(4) ** 3) for _ in range(6)]
    problem = mot.minimize(mot.barycenter_cost(x, [1, 2, 3, 1, 2, seed]))
    optimum, bounds = problem.solve(structure="graphical").value, []
    monkeypatch.setattr(groups, "_FACTORING", 1e3)
    monkeypatch.setattr(groups, "_STEPS_PER_ATOM", 1e9)
    for allowed in (0, steps):
        monkeypatch.setattr(groups, "_ROUND_STEPS", allowed)
        solution = problem.solve(structure="barycentric", rtol=1e-9)
        assert solution.check().ok
        bounds.append(solution.lower)
    assert bounds[0] < bounds[1] <= optimum <= solution.value * (1 + 1e-12)


@pytest.mark.parametrize(("k", "n"), [(3, 100), (10, 50), (14, 9), (20, 4)])
def test_every_pair_of_clouds_meets_in_some_group(k, n):
    clouds = list(range(1, k + 1))
    found = groups.meetings(groups.cover([n] * (k + 1), clouds))
    assert set(found) == set(itertools.combinations(clouds, 2))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_sorting_each_coordinate_proves_a_bound(unit):
    rng, layout = np.random.default_rng(0), Layout([7, 5, 6])
    clouds = Clouds(layout, unit * rng.normal(size=(18, 2)), np.array([1.0, 2, 3]), 2.0)
    masses = np.concatenate([rng.dirichlet(np.ones(size) / 3) for size in layout.sizes])
    minorant, tuples = sorted_minorant(clouds, masses), layout.all_tuples()
    assert (layout.gather(minorant, tuples) <= clouds.solve(tuples)[1]).all()
    assert minorant @ masses > 0


def test_concentric_clouds_have_a_bound_with_no_time():
    ring = np.exp(2j * np.pi * np.arange(60) / 60).view(float).reshape(-1, 2)
    solution = mot.models.barycenter([ring, 2 * ring, 3 * ring], time_limit=0, rtol=1e-6).solution
    assert solution.lower == pytest.approx(2 / 3)


def test_a_first_deal_keeps_equal_laws_apart():
    slices = Slices(Layout([40] * 12), np.full(480, 1 / 40), 80)

    def cost(tuples):
        return np.where(np.diff(np.sort(tuples)).all(axis=1), 0.0, np.inf)

    assert not cost(slices.plan(slices.first_deal(cost, np.random.default_rng(0))).tuples).any()
