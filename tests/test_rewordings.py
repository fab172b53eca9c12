"""One cost in other words has the same structure and the same optimum."""

import tracemalloc
from functools import reduce
from operator import and_, or_

import numpy as np
import pytest
from scipy import special

import motlang as mot
from motlang.compiler.normalise import normalise
from motlang.formulas.evaluate import tabulate
from motlang.structures.sums.aggregates import lattice_unit
from motlang_backends.layout import Layout
from reference import assert_keeps_promises, full_lp, tensor

RNG = np.random.default_rng(0)
REALS = list(map(mot.Marginal, RNG.random((16, 4))))
DICE = [mot.Marginal(range(4), RNG.random(4) + 0.1) for _ in range(16)]
P, Q = map(mot.Marginal, RNG.random((2, 700, 2)))
CLOUDS = list(map(mot.Marginal, RNG.random((7, 8, 2))))
LINES = list(map(mot.Marginal, RNG.random((8, 30))))
FIRST, SECOND = RNG.random((2, 100_000))

MAGNITUDES = [
    lambda a, b: abs(a - b),
    lambda a, b: np.fabs(b - a),
    mot.dist,
    lambda a, b: mot.dist(b, a, 3),
    lambda a, b: np.sqrt((a - b) ** 2),
    lambda a, b: mot.sqdist(a, b) ** 0.5,
    lambda a, b: np.hypot(a - b, 0),
    lambda a, b: mot.dist([a - b, 1], [0, 1]),
    lambda a, b: np.linalg.norm(a - b),
    lambda a, b: abs(2 * (a - b)) / 2,
    lambda a, b: np.fmax(a - b, b - a),
    lambda a, b: 0 - np.minimum(a - b, -(a - b)),
    lambda a, b: np.where(a > b, a - b, b - a),
    lambda a, b: np.where(~(a - b >= 0), -(a - b), np.positive(a - b)),
    lambda a, b: np.clip(a - b, 0, None) - np.clip(a - b, None, 0),
]
SQUARES = [
    lambda a, b: (a - b) ** 2,
    mot.sqdist,
    lambda a, b: np.square(b - a),
    lambda a, b: (a - b) * (a - b),
    lambda a, b: 0.5 * (a - b) * (a - b) * 2,
    lambda a, b: np.float_power(np.fabs(a - b), 2),
    lambda a, b: mot.dist(a, b) ** 2,
    lambda a, b: mot.dist(a, b) * mot.dist(a, b),
]
RAMPS = [
    lambda a, b: mot.maximum(a - b, 0),
    lambda a, b: np.fmax(0, a - b),
    lambda a, b: -np.minimum(b - a, 0),
    lambda a, b: mot.where(b < a, a - b, 0),
    lambda a, b: (a > b) * (a - b),
    lambda a, b: np.heaviside(a - b, 0) * (a - b),
    lambda a, b: np.clip(a - b, a_min=0, a_max=None),
    lambda a, b: (a - b).clip(0),
    lambda a, b: np.clip(a - b, 0, np.inf),
]
GREATEST = [
    lambda x: mot.maximum(x),
    lambda x: reduce(np.fmax, x),
    lambda x: -mot.minimum(-each for each in x),
    lambda x: 0 - reduce(np.fmin, [0 - each for each in x]),
    lambda x: reduce(lambda a, b: mot.where(a > b, a, b), x),
    lambda x: reduce(lambda a, b: np.where(~(b >= a), a, b), x),
    lambda x: reduce(lambda a, b: np.where(a - b > 0, a, b), x),
    lambda x: reduce(lambda a, b: -np.minimum(-a, -b), x),
    lambda x: reduce(lambda a, b: np.maximum(2 * a, 2 * b) / 2, x),
    lambda x: reduce(lambda a, b: np.clip(a, b, None), x),
    lambda x: np.maximum(mot.maximum(x[:1]), -mot.minimum(-each for each in x[1:])),
    lambda x: mot.maximum(mot.maximum(x[:1]) - 1, -mot.minimum(1 - each for each in x[1:])) + 1,
    lambda x: np.positive(mot.maximum(x)) ** 1,
]
UNIONS = [
    lambda x: reduce(or_, [each > 0.9 for each in x]),
    lambda x: ~reduce(and_, [each <= 0.9 for each in x]),
    lambda x: ~reduce(and_, [~np.less(0.9, each) for each in x]),
    lambda x: reduce(np.fmax, [each > 0.9 for each in x]),
    lambda x: 1 - mot.prod(each <= 0.9 for each in x),
    lambda x: -mot.minimum(-(each > 0.9) for each in x),
    lambda x: mot.where(reduce(and_, [each <= 0.9 for each in x]), 0, 1),
    lambda x: mot.maximum(x) > 0.9,
]
POINT_SQUARES = [
    mot.sqdist,
    lambda p, q: ((p - q) ** 2).sum(),
    lambda p, q: np.sum(np.square(np.fabs(q - p))),
    lambda p, q: ((p - q) * (p - q)).sum(),
    lambda p, q: (p - q) @ (p - q),
    lambda p, q: np.linalg.norm(p - q) ** 2,
    lambda p, q: mot.dist(p, q) * mot.dist(p, q),
    lambda p, q: (2 * mot.dist(p, q)) ** 2 / 4,
    lambda p, q: (0.5 * (p - q) ** 2).sum() * 2,
    lambda p, q: np.linalg.norm(p - q, ord=2, axis=-1) ** 2,
    lambda p, q: np.inner(p - q, p - q),
    lambda p, q: np.mean((p - q) ** 2, axis=0) * 2,
]
POINT_DISTANCES = [
    mot.dist,
    *(lambda p, q, square=square: np.sqrt(square(p, q)) for square in POINT_SQUARES[:-4]),
    lambda p, q: np.hypot(*(p - q)),
    lambda p, q: np.hypot(p[0] - q[0], p[1] - q[1]),
    lambda p, q: sum((p - q) ** 2) ** 0.5,
]
WEIGHTS, METRIC = np.array([3, 0.5]), np.array([[2, -1], [-1, 3]])
WEIGHTED_SQUARES = [
    lambda p, q: WEIGHTS @ (p - q) ** 2,
    lambda p, q: (WEIGHTS * (p - q) ** 2).sum(),
    lambda p, q: ((p - q) ** 2 / (1 / WEIGHTS)).sum(),
    lambda p, q: (WEIGHTS * (p - q)) @ (p - q),
    lambda p, q: (p - q) @ np.diag(WEIGHTS) @ (p - q),
    lambda p, q: (((p - q) / WEIGHTS**-0.5) ** 2).sum(),
    lambda p, q: mot.sqdist(WEIGHTS**0.5 * p, WEIGHTS**0.5 * q),
    lambda p, q: sum(w * (p[i] - q[i]) ** 2 for i, w in enumerate(WEIGHTS)),
]
MAHALANOBIS = [
    lambda p, q: (p - q) @ METRIC @ (p - q),
    lambda p, q: np.dot(q - p, METRIC @ (q - p)),
    lambda p, q: np.linalg.norm((p - q) @ np.linalg.cholesky(METRIC)) ** 2,
    lambda p, q: p @ METRIC @ p + q @ METRIC @ q - 2 * (p @ METRIC @ q),
]
INNER_PRODUCTS = [
    lambda p, q: -p @ q,
    lambda p, q: -(p * q).sum(),
    lambda p, q: -p[0] * q[0] - q[1] * p[1],
    lambda p, q: (mot.sqdist(p, q) - p @ p - q @ q) / 2,
]
ENTROPIES = [
    lambda s: s * np.log(s),
    lambda s: special.xlogy(s, s),
    lambda s: -special.entr(s),
    lambda s: special.rel_entr(s, 1),
    lambda s: special.kl_div(s, 1) + s - 1,
    lambda s: special.xlog1py(s, s - 1),
]
PRODUCTS = [
    lambda x: mot.prod(x[:12]) - mot.prod(1 - each for each in x[4:]) + mot.prod(x[::2]) ** 2,
    lambda x: (
        reduce(np.multiply, x[:12])
        + (0 - np.positive(mot.prod(1 - each for each in x[4:])))
        + np.float_power(mot.prod(x[::2]), 2)
    ),
    lambda x: (
        mot.prod(x[:11]) / np.reciprocal(x[11])
        - mot.prod(1 - each for each in x[4:])
        + mot.sqdist(mot.prod(x[::2]), 0)
    ),
]


def stages(greatest):
    return greatest([greatest(REALS[:5]) + REALS[5], greatest(REALS[6:11]) + greatest(REALS[11:])])


FAMILIES = {
    "sum: magnitude": (mot.maximize, [f(sum(REALS), 8) for f in MAGNITUDES]),
    "sum: square": (mot.maximize, [np.exp(f(sum(REALS), 8) / 9) for f in SQUARES]),
    "sum: ramp": (mot.minimize, [f(sum(REALS), 8) for f in RAMPS]),
    "sum: length": (
        mot.minimize,
        [
            np.sqrt(sum(v**2 for v in REALS)),
            np.linalg.norm(REALS),
            mot.dist(REALS, 0),
            reduce(np.hypot, REALS),
            np.hypot.reduce(REALS),
        ],
    ),
    "sum: soft maximum": (
        mot.minimize,
        [
            np.log(np.exp(REALS).sum()),
            reduce(np.logaddexp, REALS),
            np.log(2) * reduce(np.logaddexp2, [v / np.log(2) for v in REALS]),
        ],
    ),
    "sum: entropy": (mot.maximize, [f(sum(REALS)) for f in ENTROPIES]),
    "sum: probit": (
        mot.minimize,
        [
            special.ndtr(t := sum(REALS) - 8),
            (1 + special.erf(t / 2**0.5)) / 2,
            special.erfc(-t / 2**0.5) / 2,
        ],
    ),
    "separable: growth": (
        mot.maximize,
        [sum(np.log(REALS)), np.log(mot.prod(REALS)), np.log(reduce(np.multiply, REALS))],
    ),
    "maximum: regret": (
        mot.minimize,
        [
            mot.maximum(REALS) - REALS[0],
            mot.maximum(v - REALS[0] for v in REALS),
            -reduce(np.minimum, [REALS[0] - v for v in REALS]),
        ],
    ),
    "maximum: distance": (
        mot.minimize,
        [mot.maximum(abs(v - 0.5) for v in REALS), mot.dist(REALS, 0.5, np.inf)],
    ),
    "sum-lattice: magnitude": (mot.minimize, [f(sum(DICE), 23.5) for f in MAGNITUDES]),
    "maximum:": (mot.minimize, [f(REALS) for f in GREATEST]),
    "longest-path:": (mot.maximize, list(map(stages, GREATEST))),
    "set-optimization:": (mot.minimize, [f(REALS) for f in UNIONS]),
    "clouds: square": (mot.minimize, [f(P, Q) for f in POINT_SQUARES] + [sum((P - Q) ** 2)]),
    "clouds: distance": (mot.minimize, [f(P, Q) for f in POINT_DISTANCES]),
    "clouds: weighted": (mot.minimize, [f(P, Q) for f in WEIGHTED_SQUARES]),
    "clouds: weighted root": (mot.minimize, [np.sqrt(f(P, Q)) for f in WEIGHTED_SQUARES]),
    "clouds: Mahalanobis": (mot.minimize, [f(P, Q) for f in MAHALANOBIS]),
    "clouds: inner product": (mot.minimize, [f(P, Q) for f in INNER_PRODUCTS]),
    "barycentric: weighted": (mot.minimize, [mot.pairwise(f, CLOUDS) for f in WEIGHTED_SQUARES]),
    "barycentric: Mahalanobis": (mot.minimize, [mot.pairwise(f, CLOUDS) for f in MAHALANOBIS]),
    "barycentric: products": (mot.minimize, [mot.pairwise(f, CLOUDS) for f in INNER_PRODUCTS]),
    "barycentric: points": (mot.minimize, [mot.pairwise(f, CLOUDS) for f in POINT_SQUARES]),
    "barycentric: numbers": (
        mot.minimize,
        [*(mot.pairwise(f, LINES) for f in SQUARES), 64 * np.var(LINES)],
    ),
    "low-rank:": (mot.minimize, [f(REALS) + mot.prod(REALS[1:]) for f in PRODUCTS]),
    "line: magnitude": (mot.minimize, [f(P[0], Q[1]) for f in MAGNITUDES]),
    "line: square": (mot.maximize, [f(P[0], Q[1]) for f in SQUARES]),
    "line: ramp": (mot.minimize, [f(P[0], Q[1]) for f in RAMPS]),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_wordings_share_a_structure_and_values(family):
    sense, costs = FAMILIES[family]
    problems = list(map(sense, costs))
    assert [each.explain().structure for each in problems] == [family.split(":")[0]] * len(costs)
    tuples = np.array([RNG.integers(v.size, size=50) for v in problems[0].variables]).T
    values = []
    for problem in problems:
        model = normalise(problem.model, whole=True)
        (part,) = model.parts
        values.append(model.constant + part.cost(tuples, part.terms + part.unary))
    np.testing.assert_allclose(values, np.tile(values[0], (len(costs), 1)), atol=1e-12)
    if family.startswith(
        ("sum: magnitude", "sum: soft", "sum: entropy", "maximum", "longest", "set", "line")
    ):
        optima = [problem.solve().value for problem in problems[:1] + problems[-2:]]
        assert optima == pytest.approx(optima[:1] * 3, rel=1e-8)


CONVEX = [
    *(abs, np.fabs, np.cosh, np.exp, np.expm1, np.square),
    lambda t: np.maximum(abs(t) - 0.5, t**2 / 4),
    lambda t: np.logaddexp(t, -t),
    lambda t: np.log(np.cosh(t)),
    lambda t: np.log(1 + np.exp(3 * t)),
    lambda t: np.log1p(np.exp(-t)),
    lambda t: abs(t) ** 1.5 + 2**t - t,
    lambda t: (t**2) ** 0.75,
    lambda t: t * t * t * t,
    lambda t: abs(t) * t**2,
    lambda t: np.hypot(t, 1),
    lambda t: np.sqrt(1 + t * t),
    lambda t: np.exp(t**2),
    lambda t: np.where(t > 0, 0.9 * t, -0.1 * t),
    lambda t: -np.log(t + 4),
    lambda t: 1 / (t + 4) + np.reciprocal(5 - t) ** 2,
    lambda t: -np.sqrt(4 - t) + (t + 4) ** 3,
    lambda t: -np.log(16 - t**2),
    lambda t: -np.cos(t / 3),
    lambda t: np.sqrt(1 + 0.5 * t * t),
]


@pytest.mark.parametrize("function", CONVEX)
@pytest.mark.parametrize("sign", [1, -1])
def test_convex_functions_of_a_gap_are_sorted(function, sign):
    x, y = mot.Marginal(FIRST[:9]), mot.Marginal(SECOND[:7], np.arange(1, 8))
    costs = function(np.add.outer(x.values, sign * y.values))
    for sense, maximize in ((mot.minimize, False), (mot.maximize, True)):
        solution = sense(function(x + sign * y)).solve(structure="line")
        assert_keeps_promises(solution, costs, full_lp(costs, (x, y), maximize))


@pytest.mark.parametrize("extreme", [mot.maximum, mot.minimum])
@pytest.mark.parametrize("sense", [mot.minimize, mot.maximize])
def test_a_monotone_function_of_an_extreme_is_an_extreme(extreme, sense):
    x = [*REALS[:3], mot.Marginal([-1, 0.2, 0.6, 7], [0, 1, 2, 0])]
    level, again = (extreme([*x, x[0] ** 2, 0.3]) for _ in range(2))
    for cost in (np.log(level), 1 / level, 2 * level > 0.9, mot.apply(np.tanh, level) + again):
        costs = np.nan_to_num(tabulate(cost, x, [np.arange(4)] * 4), posinf=0, neginf=0)
        solution = sense(cost).solve(structure="maximum")
        assert solution.value == pytest.approx(full_lp(costs, x, sense is mot.maximize), abs=1e-9)
        assert solution.status == "optimal"
    wavy = np.sin(40 * extreme(REALS[:9]))
    assert not sense(wavy).explain(structure="maximum").tractable


def test_long_lines_allocate_nothing_large():
    x, y = mot.Marginal(FIRST), mot.Marginal(SECOND)
    tracemalloc.start()
    try:
        for cost in (
            np.fabs(x - y),
            np.sqrt(x + y),
            mot.dist(x, y) ** 3,
            np.cosh(x + y) - np.log(x + y + 1),
        ):
            assert mot.minimize(cost).explain().structure == "line"
        with pytest.raises(mot.IntractableError):
            mot.minimize(mot.apply(np.hypot, x, y)).solve()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("structure", ["sum", "search"])
@pytest.mark.parametrize(
    "function",
    [
        lambda s: np.fmax(np.sqrt(s - 2.5), -1.0),
        lambda s: -np.fmin(np.log(s - 2.5), 2.0) * (s > 1.5) + np.sqrt(s - 3) ** 0,
        lambda s: np.fmin(np.where(s > 2.6, np.inf, s) * (s < 2.7), 2 - s),
    ],
)
def test_bounds_see_the_branch_that_nan_leaves(function, structure, monkeypatch):
    monkeypatch.setattr("motlang.formulas.intervals._TABLE_ENTRIES", 0)
    costs = tensor(lambda *x: function(sum(x)), REALS[:5])
    solution = mot.minimize(function(sum(REALS[:5]))).solve(structure=structure)
    assert_keeps_promises(solution, costs, full_lp(costs, REALS[:5]), exact=False)


@pytest.mark.parametrize(
    ("terms", "unit"),
    [
        ([0.3, 0.7123456789123, 1e16], 0),
        ([0.3, 0.7123456789123, -1e16], 0),
        (1e15 + np.array([0, 1, 3]), 1),
        (np.linspace(-3, 3, 61), 0.1),
        (1e3 + np.array([0.1, 0.4, 1]), 0.3),
    ],
)
def test_lattices_take_no_tolerance_from_far_atoms(terms, unit):
    terms = np.array(terms, float)
    slack = 1e-14 * np.abs(terms).max()
    assert lattice_unit(Layout([len(terms)]), terms, slack) == pytest.approx(unit)


def test_a_lattice_far_from_zero_rounds_as_the_formula_does():
    x = [mot.Marginal(4e15 + np.array([0, 1, 3]), weights) for weights in RNG.random((5, 3))]
    costs = tensor(lambda *v: abs(sum(v) - (2e16 + 8)), x)
    solution = mot.minimize(abs(sum(x) - (2e16 + 8))).solve(structure="sum-lattice")
    assert_keeps_promises(solution, costs, full_lp(costs, x))


@pytest.mark.parametrize("stretch", [1, 3])
def test_a_barycenter_may_be_written_coordinate_by_coordinate(stretch):
    rng = np.random.default_rng(0)
    clouds = [mot.Marginal(rng.random((4, 2)) + np.array([1e4, 0])) for _ in range(4)]
    mean = sum(clouds) / 4
    cost = sum((p[0] - mean[0]) ** 2 + stretch * (p[1] - mean[1]) ** 2 for p in clouds)
    problem = mot.minimize(cost)
    assert problem.explain(structure="barycentric").tractable
    truth = problem.solve("lp").value
    assert problem.solve(structure="barycentric").value == pytest.approx(truth, rel=1e-8)


def uneven_clouds(sizes, offset, seed):
    rng = np.random.default_rng(seed)
    return [mot.Marginal(rng.normal(size=(n, 2)) + offset, rng.random(n) ** 3) for n in sizes]


def assert_brackets_the_full_lp(problem, structure):
    variables = problem.variables
    costs = tabulate(problem.cost, variables, [np.arange(each.size) for each in variables])
    truth = full_lp(costs, variables, problem.sense == "maximize")
    assert_keeps_promises(problem.solve(structure=structure), costs, truth)


@pytest.mark.parametrize("offset", [0, 1e5])
@pytest.mark.parametrize("sense", [mot.minimize, mot.maximize])
def test_mapped_distances_and_inner_products_match_the_full_lp(sense, offset):
    p, q = uneven_clouds((9, 7), offset, 1)
    for cost in (
        *(f(p, q) for f in (*WEIGHTED_SQUARES[::3], *MAHALANOBIS[:3], *INNER_PRODUCTS[:3])),
        np.sqrt(MAHALANOBIS[0](p, q)),
        WEIGHTS @ abs(p - q),
        np.max(WEIGHTS * abs(p - q)),
        np.linalg.norm(METRIC @ (p - q + [1, 2]), 1),
        mot.sqdist((p - q)[:1], 0) + 3 * (p[1] - q[1]) ** 2,
        1 - (p - offset) @ q / (np.linalg.norm(p - offset) * np.linalg.norm(q)),
        p @ [[0, 1], [-2, 0.5]] @ q + np.sin(p[0]) / (2 + np.cos(q[1])),
    ):
        assert_brackets_the_full_lp(sense(cost), "clouds")


@pytest.mark.parametrize("offset", [0, 1e3])
def test_barycenters_in_another_metric_match_the_full_lp(offset):
    clouds = uneven_clouds((4, 3, 4, 3), offset, 2)
    for cost in (*WEIGHTED_SQUARES[::3], *MAHALANOBIS[:3], lambda p, q: -p @ METRIC @ q):
        assert_brackets_the_full_lp(mot.minimize(mot.pairwise(cost, clouds)), "barycentric")


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 1], [1, 1 + 1e-12]], [[-1, 0], [0, 1]]])
def test_a_matrix_that_is_no_metric_makes_no_distance(matrix):
    def cost(p, q):
        return (p - q) @ matrix @ (p - q)

    assert not mot.minimize(cost(P, Q)).explain(structure="clouds").tractable
    assert not mot.minimize(mot.pairwise(cost, CLOUDS)).explain(structure="barycentric").tractable


def test_inner_products_are_edges_of_a_tree():
    a, b, c = uneven_clouds((700, 600, 650), 2, 3)
    problem = mot.maximize(a @ b + b @ METRIC @ c)
    assert "2 × clouds" in problem.explain()
    edges = (a.values @ b.values.T, a, b), (b.values @ METRIC @ c.values.T, b, c)
    truth = sum(mot.maximize(mot.table(*edge)).solve().value for edge in edges)
    solution = problem.solve()
    assert solution.status == "optimal" and solution.value == pytest.approx(truth, rel=1e-9)


def test_the_entropy_of_a_sum_may_reach_zero():
    x = [mot.Marginal([0, *row]) for row in RNG.random((5, 2))]
    costs = tensor(lambda *v: special.entr(sum(v)), x)
    solution = mot.minimize(special.entr(sum(x))).solve(structure="sum")
    assert_keeps_promises(solution, costs, full_lp(costs, x))
