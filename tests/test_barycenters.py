import itertools

import numpy as np
import ot
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import motlang as mot
from motlang.models import barycenter, image_barycenter, rasterize
from motlang.ops.barycentric import centres
from motlang.structures.barycentric import oracle as search
from motlang.structures.barycentric.clouds import Clouds
from motlang.structures.barycentric.weber import solve_tuple
from motlang_backends.core.oracle import Request
from motlang_backends.layout import Layout
from reference import assert_feasible, assert_keeps_promises, full_lp, reduced_costs

FORCED = {"structure": "barycentric"}


def random_inputs(seed, sizes, d):
    rng = np.random.default_rng(seed)
    points = [rng.normal(size=(n, d)) + rng.normal(size=d) for n in sizes]
    return points, [rng.random(n) + 0.1 for n in sizes], rng.random(len(sizes)) + 0.2


def marginals(points, masses=None):
    return list(map(mot.Marginal, points, masses or [None] * len(points)))


def cost_tensor(points, weights=None, p=2):
    """Every tuple's cost: by the mean for p=2, and otherwise by reweighted means."""
    tuples = np.array(list(itertools.product(*points)), float)
    weights = np.ones(len(points)) if weights is None else np.asarray(weights, float)
    weights = weights / weights.sum()

    def distances(y):
        return np.linalg.norm(tuples - y[:, None], axis=2)

    y = weights @ tuples
    at_a_point = p == 1 and tuples.shape[2] == 1
    for _ in range(0 if p == 2 or at_a_point else 3000 if p == 1 else 200):
        pulls = weights * np.maximum(distances(y), 1e-14) ** (p - 2)
        y += (np.einsum("mk,mkd->md", pulls, tuples) / pulls.sum(axis=1)[:, None] - y) / max(
            p - 1, 1
        )
    costs = [distances(each) ** p @ weights for each in (y, *tuples.swapaxes(0, 1))]
    return np.min(costs, axis=0).reshape([len(each) for each in points])


def objective(result, points, masses=None, weights=None, p=2):
    """Σ weights · W_p^p from the barycenter itself, by POT."""
    laws = [np.ones(len(each)) for each in points] if masses is None else masses
    distances = [
        ot.emd2(result.masses, law / law.sum(), cdist(result.points, cloud) ** p)
        for cloud, law in zip(points, laws)
    ]
    return np.average(distances, weights=weights)


@pytest.mark.parametrize(
    ("d", "p"), [(1, 2), (2, 2), (3, 2), (4, 2), (1, 1), (2, 1), (3, 1.5), (2, 3)]
)
def test_agrees_with_the_full_lp(d, p):
    for seed in range(2):
        points, masses, weights = random_inputs(seed, (4, 5, 3, 4), d)
        costs, xs = cost_tensor(points, weights, p), marginals(points, masses)
        solution = mot.minimize(mot.barycenter_cost(xs, weights, p)).solve(**FORCED)
        assert solution.status == "optimal"
        assert solution.value == pytest.approx(full_lp(costs, xs), rel=1e-7)
        assert solution.check().ok


@pytest.mark.parametrize(("d", "p"), [(1, 2), (2, 2), (3, 2), (4, 2), (1, 1), (2, 1), (2, 1.5)])
@pytest.mark.parametrize("on_grid", [False, True])
def test_min_agrees_with_brute_force(d, p, on_grid):
    rng = np.random.default_rng(d)
    points, _, weights = random_inputs(d, (6, 7, 1, 5, 4), d)
    if on_grid:
        points, weights = [np.round(each) for each in points], np.ones(5)
    xs = marginals(points)
    problem = mot.minimize(mot.barycenter_cost(xs, weights, p))
    every = np.array(list(itertools.product(*points)))
    costs = centres(every, weights / weights.sum(), p)[1].reshape([x.size for x in xs])
    oracle = problem.oracle(**FORCED)
    for size in (0, 0.1, 1, 1e6):
        potentials = [size * rng.integers(-2, 3, x.size).astype(float) for x in xs]
        potentials[0][rng.integers(6)] = -np.inf
        reduced = reduced_costs(costs, potentials)
        least = pytest.approx(reduced.min(), abs=1e-11 * (1 + size))
        assert oracle.min(potentials) == least
        assert reduced[tuple(oracle.argmin(potentials))] == least
        assert abs(oracle.amin(potentials, 0.1) - reduced.min()) <= 0.1 + 1e-9


@pytest.mark.parametrize("p", [1, 1.01, 1.5, 3, 12])
def test_both_fermat_weber_solvers_find_the_minimum(p):
    rng = np.random.default_rng(0)
    tuples = rng.normal(size=(120, 4, 2))
    tuples[30:60] = np.round(tuples[30:60])
    tuples[60:90, :, 1] *= 1e-5
    tuples[90:, 1] = tuples[90:, 0] + 1e-9 * tuples[90:, 1]
    for weights in (np.full(4, 0.25), rng.dirichlet(np.ones(4))):
        values = centres(tuples, weights, p)[1]
        found = np.array([solve_tuple(t.copy(), weights, float(p), np.zeros(2)) for t in tuples])
        assert found[:, 1] == pytest.approx(values, rel=1e-11)
        assert found[:, 0] == pytest.approx(values, rel=1e-10)
    for points, value in zip(tuples[:3], values):
        peer = minimize(
            lambda y, points=points: weights @ np.linalg.norm(points - y, axis=1) ** p,
            points.mean(axis=0),
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-14},
        )
        assert value == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("sizes", "d", "p"),
    [((25,) * 6, 2, 2), ((12,) * 5, 3, 2), ((10,) * 5, 2, 1), ((3000,) * 3, 1, 2)],
)
def test_value_is_the_objective_of_the_barycenter(sizes, d, p):
    points, masses, weights = random_inputs(1, sizes, d)
    result = barycenter(points, masses, weights=weights, p=p)
    assert result.solution.status == "optimal"
    assert len(result.masses) <= sum(sizes) - len(sizes) + 1
    if d == 1:
        laws = [law / law.sum() for law in masses]
        each = [
            ot.wasserstein_1d(result.points[:, 0], x[:, 0], result.masses, law, p=2)
            for x, law in zip(points, laws)
        ]
        expected = np.average(each, weights=weights)
    else:
        expected = objective(result, points, masses, weights, p)
    assert result.solution.value == pytest.approx(expected, rel=1e-9)
    for plan, law in zip(result.plans, masses):
        assert plan.sum(axis=0) == pytest.approx(law / law.sum(), abs=1e-10)
        assert plan.sum(axis=1) == pytest.approx(result.masses, abs=1e-10)


def to_the_mean(xs, weights):
    mean = sum(w * x for w, x in zip(weights, xs))
    return sum(w * mot.sqdist(x, mean) for w, x in zip(weights, xs))


def weighted_pairs(xs, weights):
    pairs = itertools.combinations(zip(weights, xs), 2)
    return sum(v * w * mot.sqdist(x, y) for (v, x), (w, y) in pairs)


SPELLINGS = {
    "pairs": lambda xs, w: mot.pairwise(mot.sqdist, xs),
    "weighted pairs": weighted_pairs,
    "mean": to_the_mean,
    "plain mean": lambda xs, w: sum(((x - sum(xs) / len(xs)) ** 2).sum() for x in xs),
    "distances": lambda xs, w: mot.pairwise(lambda a, b: mot.dist(a, b) ** 2, xs),
    "offsets": lambda xs, w: mot.pairwise(lambda a, b: mot.sqdist(a + [1, 2], b), xs),
    "products": lambda xs, w: -mot.pairwise(lambda a, b: a @ b, xs),
    "reflected": lambda xs, w: weighted_pairs([-xs[0], *xs[1:]], w),
    "scaled": lambda xs, w: 7 * mot.barycenter_cost(xs, w) + xs[0][1] ** 3 - 4,
    "repeated": lambda xs, w: mot.barycenter_cost([*xs, xs[1]]),
    "zero weight": lambda xs, w: weighted_pairs(xs, [0, *w[1:]]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_recognises_other_spellings(spelling):
    points, masses, weights = random_inputs(2, (4, 3, 5, 4), 2)
    problem = mot.minimize(SPELLINGS[spelling](marginals(points, masses), weights / weights.sum()))
    solution = problem.solve(**FORCED)
    assert solution.value == pytest.approx(problem.solve(structure="graphical").value, rel=1e-9)
    report = solution.check()
    assert report.ok and not report.unchecked
    xs = marginals(random_inputs(2, (30,) * 8, 2)[0])
    large = mot.minimize(SPELLINGS[spelling](xs, np.arange(1, 9) / 36))
    assert "barycenter of 8 clouds in dimension 2" in str(large.explain())


def test_does_not_mistake_other_costs():
    xs = marginals(random_inputs(3, (3,) * 4, 2)[0])
    pairs = mot.pairwise(mot.sqdist, xs)
    for cost in (
        -pairs,
        pairs + 1e-6 * mot.sqdist(xs[0], xs[1]),
        mot.pairwise(mot.dist, xs),
        mot.pairwise(mot.sqdist, xs, [(0, 1), (1, 2), (2, 3)]),
        -mot.barycenter_cost(xs),
    ):
        with pytest.raises(mot.MotlangError):
            mot.minimize(cost).solve(**FORCED)


def test_free_variables_and_constraints_on_them():
    points, masses, _ = random_inputs(4, (5, 4, 6), 2)
    xs = [*marginals(points[:2], masses[:2]), mot.Free(points[2])]
    costs = cost_tensor(points)
    solution = mot.minimize(mot.barycenter_cost(xs)).solve(**FORCED)
    assert_keeps_promises(solution, costs, full_lp(costs, xs))
    level = points[2][:, 0].mean()
    solution = mot.minimize(mot.barycenter_cost(xs), [mot.E(xs[2][0]) == level]).solve(**FORCED)
    row = np.broadcast_to(points[2][:, 0], costs.shape)
    assert_keeps_promises(solution, costs, full_lp(costs, xs, equal=[(row, level)]))


GRID = np.indices((3, 3)).reshape(2, -1).T.astype(float)
DEGENERATE = {
    "repeated": [GRID[[0, 0, 4, 4, 5]], GRID[[1, 1, 1]], GRID[[2, 8, 8, 6]]],
    "collinear": [np.outer(t, [1, 2]) for t in ([0, 1, 5], [2, 3, 4, 7], [1, 1.5], [0, 3])],
    "grid": [GRID, GRID[:6], GRID[2:] + 1],
    "identical": [GRID] * 3,
    "single input": [GRID],
    "single points": [GRID[:1], GRID[4:5], GRID[6:7]],
    "one place": [GRID[[4, 4]]] * 3,
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("p", [1, 2])
def test_degenerate_inputs(case, p):
    points = DEGENERATE[case]
    expected = full_lp(cost_tensor(points, p=p), marginals(points))
    for options in ({}, FORCED) if len(points) > 1 else ({},):
        result = barycenter(points, p=p, **options)
        assert result.solution.status == "optimal"
        assert result.solution.value == pytest.approx(expected, rel=1e-7, abs=1e-12)
        assert objective(result, points, p=p) == pytest.approx(result.solution.value, abs=1e-9)


@pytest.mark.parametrize("p", [1, 2])
def test_translates_of_a_grid(p):
    grid = np.indices((5, 5)).reshape(2, -1).T
    shifts = np.array([[0, 0], [0, 0], [1, 0], [0, 1], [1, 1], [3, 2]])
    result = barycenter([grid + shift for shift in shifts], p=p)
    assert result.solution.status == "optimal"
    assert result.solution.value == pytest.approx(cost_tensor(shifts[:, None], p=p).item())
    assert barycenter([grid] * 6, p=p).solution.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("p", [1, 2])
def test_units_and_offsets_do_not_matter(p):
    points, masses, _ = random_inputs(5, (12,) * 5, 2)
    points = [np.round(each * 1024) / 1024 for each in points]
    value = barycenter(points, masses, p=p).solution.value
    for scale, offset in ((1e9, 0), (1e-9, 0), (1, 1e9)):
        moved = barycenter([scale * each + offset for each in points], masses, p=p).solution
        assert moved.status == "optimal"
        assert moved.value == pytest.approx(value * scale**p, rel=2e-9, abs=0)
    if p == 2:
        xs = marginals([each + 1e9 for each in points], masses)
        assert mot.minimize(to_the_mean(xs, [0.2] * 5)).solve().value == pytest.approx(value, 2e-9)


def test_zero_masses_and_zero_weights():
    points, masses, _ = random_inputs(6, (6, 5, 7, 4), 2)
    masses[0][:2] = 0
    result = barycenter(points, masses, weights=[2, 0, 1, 1], **FORCED)
    rest = barycenter([points[0][2:], *points[2:]], [masses[0][2:], *masses[2:]], weights=[2, 1, 1])
    assert result.solution.value == pytest.approx(rest.solution.value)
    distances = cdist(result.points, points[1]) ** 2
    best = ot.emd2(result.masses, masses[1] / masses[1].sum(), distances)
    assert (result.plans[1].toarray() * distances).sum() == pytest.approx(best)


def test_a_low_dimensional_span_is_exact():
    points, masses, _ = random_inputs(7, (12,) * 6, 2)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 2)))[0]
    lifted = barycenter([each @ basis.T + 3 for each in points], masses)
    assert lifted.solution.status == "optimal"
    assert lifted.solution.value == pytest.approx(barycenter(points, masses).solution.value)


@pytest.mark.filterwarnings("ignore::motlang.ConvergenceWarning")
@pytest.mark.parametrize("p", [1, 2, 3])
def test_high_dimension_brackets_the_optimum(p):
    points, masses, weights = random_inputs(8, (4, 5, 4, 3), 9)
    xs, costs = marginals(points, masses), cost_tensor(points, weights, p)
    problem, optimum = mot.minimize(mot.barycenter_cost(xs, weights, p)), full_lp(costs, xs)
    assert_keeps_promises(problem.solve(), costs, optimum)
    solution = problem.solve(rtol=1e-9, **FORCED)
    assert_keeps_promises(solution, costs, optimum, exact=False)
    assert solution.value < 1.01 * optimum and solution.lower > 0.5 * optimum
    assert solution.check().ok


def test_a_hard_case_ends_with_an_honest_status():
    points, masses, _ = random_inputs(9, (12,) * 10, 20)
    problem = mot.minimize(mot.barycenter_cost(marginals(points, masses)))
    assert "NP-hard" in str(problem.explain())
    with pytest.warns(mot.ConvergenceWarning):
        solution = problem.solve(rtol=1e-9)
    assert solution.status == "stalled"
    assert 0.85 * solution.value < solution.lower < solution.value
    assert solution.check().ok


@pytest.mark.parametrize("d", [2, 20])
def test_a_time_limit_leaves_valid_bounds(d):
    points, masses, _ = random_inputs(10, (15,) * 8, d)
    with pytest.warns(mot.ConvergenceWarning):
        early = barycenter(points, masses, time_limit=0).solution
    assert_feasible(early)
    assert early.lower <= barycenter(points, masses, rtol=0.2).solution.upper


def test_fixed_support():
    points, masses, weights = random_inputs(11, (5, 6, 4), 2)
    support = np.random.default_rng(0).normal(size=(15, 2))
    shares = weights / weights.sum()
    tables = [share * cdist(support, cloud) ** 2 for share, cloud in zip(shares, points)]
    costs = np.min([sum(np.ix_(*rows)) for rows in zip(*tables)], axis=0)
    optimum = full_lp(costs, marginals(points, masses))
    exact = barycenter(points, masses, weights=weights, support=support)
    assert exact.solution.value == pytest.approx(optimum)
    assert objective(exact, points, masses, weights) == pytest.approx(optimum)
    smooth = barycenter(points, masses, weights=weights, support=support, method="sinkhorn")
    assert smooth.solution.lower <= optimum <= smooth.solution.value
    paid = sum((plan.toarray() * table).sum() for plan, table in zip(smooth.plans, tables))
    assert paid == pytest.approx(smooth.solution.value)


def test_warm_starts_and_seeds():
    points, masses, weights = random_inputs(12, (20,) * 4, 2)
    first = barycenter(points, masses, weights=[1, 0, 0, 0])
    cold, again = (barycenter(points, masses, weights=weights) for _ in range(2))
    warm = barycenter(points, masses, weights=weights, warm_start=first)
    assert warm.solution.value == pytest.approx(cold.solution.value, rel=2e-9)
    assert np.array_equal(cold.points, again.points)


def test_a_median_ignores_an_outlier():
    result = barycenter([GRID, GRID, GRID + 100], p=1)
    assert result.points == pytest.approx(GRID)


def test_images_of_different_shapes():
    small, large = np.zeros((2, 2)), np.zeros((4, 8))
    small[0, 0], large[3, 5] = 5, 1
    result = image_barycenter([small, large])
    assert result.points == pytest.approx(np.array([[0.5625, 0.46875]]))
    image = rasterize(result, (10, 20))
    assert image.sum() == pytest.approx(1)
    assert image.sum(axis=1) @ (np.arange(10) + 0.5) / 10 == pytest.approx(0.5625)
    assert image.sum(axis=0) @ (np.arange(20) + 0.5) / 20 == pytest.approx(0.46875)
    assert rasterize(result, (1, 2), bounds=[(0, 1), (-3, 0)]).tolist() == [[0, 1]]
    picture = np.random.default_rng(0).random((3, 4))
    assert rasterize(image_barycenter([picture]), (3, 4)) == pytest.approx(picture / picture.sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: barycenter([GRID, np.ones((2, 3))]), "cloud 1 has points of dimension 3"),
        (lambda: barycenter([GRID, GRID * np.nan]), "cloud 1: found NaN"),
        (lambda: barycenter([GRID, GRID], weights=[1, -1]), "clouds: .*negative .* index 1"),
        (lambda: barycenter([GRID, GRID], [None, -np.ones(9)]), "cloud 1: .*negative"),
        (lambda: barycenter([GRID, GRID], [np.ones(9)]), "each of the 2 clouds"),
        (lambda: barycenter([GRID, GRID[:0]]), "cloud 1 has no atoms"),
        (lambda: barycenter([]), "one or more"),
        (lambda: barycenter([GRID], p=0.5), "at least 1"),
        (lambda: barycenter([GRID], support=np.ones((2, 3))), "the support has"),
        (lambda: mot.barycenter_cost([mot.Marginal(["a", "b"])]), "labels"),
        (lambda: image_barycenter([np.eye(2), np.zeros((2, 2))]), "image 1"),
        (lambda: rasterize(barycenter([GRID]), (4,)), "2 sizes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mot.ModelError, match=message):
        call()


def test_a_loose_tolerance_brackets_the_optimum():
    points, masses, _ = random_inputs(13, (70,) * 5, 2)
    optimum = barycenter(points, masses).solution.value
    result = barycenter(points, masses, rtol=0.02)
    rough = result.solution
    assert rough.status == "within_tolerance" and rough.check().ok
    assert rough.lower <= optimum <= objective(result, points, masses) <= rough.value + 1e-12


def test_images_on_one_grid():
    images = np.random.default_rng(0).random((4, 8, 8))
    pixels = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
    result = image_barycenter(images)
    assert result.solution.status == "optimal"
    expected = objective(result, [pixels] * 4, images.reshape(4, -1))
    assert result.solution.value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("p", [1, 2])
def test_a_search_that_is_cut_short_keeps_a_valid_bound(p, monkeypatch):
    points, _, weights = random_inputs(14, (30,) * 6, 2)
    clouds = Clouds(Layout([30] * 6), np.vstack(points), weights, float(p))
    oracle, potentials = search.BoxOracle(clouds, clouds), np.random.default_rng(0).random(180)
    whole = oracle.price(potentials, Request(count=500))
    reduced = oracle.reduced_cost(potentials, whole.tuples)
    assert len(reduced) > 100 and reduced[0] == pytest.approx(whole.bound)
    monkeypatch.setattr(search, "_BUDGET", 500)
    cut = oracle.price(potentials, Request(stop=lambda: True))
    assert -np.inf < cut.bound < whole.bound and len(cut.tuples) == 1


@pytest.mark.parametrize("p", [1, 1.5, 3, "pairs"])
def test_a_large_offset_leaves_no_gap(p):
    def solved(offset):
        points = np.random.default_rng(0).integers(0, 1024, (4, 6, 2)) / 1024
        xs = [mot.Marginal(each + offset) for each in points]
        cost = mot.pairwise(mot.sqdist, xs) if p == "pairs" else mot.barycenter_cost(xs, p=p)
        return mot.minimize(cost).solve(structure="barycentric")

    far = solved(2.0**40)
    assert far.gap <= 1e-9 * far.value and far.value == pytest.approx(solved(0).value, rel=1e-9)
