"""Which costs on two numbers are solved by sorting, against the Monge property of their tables."""

import numpy as np
import pytest
import scipy.special

import motlang as mot
from motlang.formulas.evaluate import tabulate
from motlang.structures.line.oracle import LineOracle
from motlang_backends import Request
from reference import assert_keeps_promises, full_lp

where, K = mot.where, 0.3
# On this lattice many gaps fall on a kink, or a rounding away from it.
X, Y = mot.Marginal(np.arange(-6, 9) / 10), mot.Marginal(np.arange(9) * 0.1, np.arange(1, 10))
D, P = X - Y, X - Y + 1.5

SORTED = [
    where(abs(X - Y) < K, 0.5 * (X - Y) ** 2, K * (abs(X - Y) - 0.5 * K)),
    where(D > K, K * D - K * K / 2, where(D < -K, -K * D - K * K / 2, D * D / 2)),
    (abs(D) <= K) * 0.5 * D**2 + (abs(D) > K) * K * (abs(D) - K / 2),
    np.clip(D, -K, K) * (D - np.clip(D, -K, K) / 2),
    where(abs(D) < K, 0, (abs(D) - K) ** 2),
    where(X > Y, D**2, Y - X),
    abs(K - (X < Y)) * D**2,
    (mot.maximum(X, Y) - mot.minimum(X, Y)) ** 2,
    *(P * np.log(P), P**P, D * np.arctan(D), D**2 / (1 + abs(D)), D**2 + np.cos(D)),
    *(np.heaviside(D, 0) * D, np.copysign(D, 1), np.tan(D / 3) ** 2, np.radians(D) ** 2),
    *(scipy.special.huber(K, D), scipy.special.pseudo_huber(K, D), scipy.special.entr(P)),
    *(scipy.special.xlogy(P, P), scipy.special.xlog1py(P, P), scipy.special.log_expit(D)),
    *(scipy.special.kl_div(X + 1, Y + 1), scipy.special.rel_entr(X + 1, Y + 1)),
    *(scipy.special.expit(P), scipy.special.logit(P / 9), abs(scipy.special.entr(Y) - X)),
    *(X * Y, X * (X - Y), (X + 1) ** 0.3 * (Y + 1) ** 0.7, D**2 / (X + Y + 2)),
    abs(np.log((X + 1) / (Y + 1))),
]
UNSORTED = [
    where(abs(D) <= 1, D**2 / 2, abs(D) - 0.499999999),
    where(abs(D) <= 1, D**2, abs(D)),
    (D < K) * D**2 + (D > K) * D**2,
    (X > Y + K) * D**2 + (X - Y <= K) * D**2,
    *(D**2 - 1e-9 * (D == 0), D**2 - 1e-9 * abs(D - K), D**2 + 1e-8 * np.exp(-((1e6 * D) ** 2))),
    *(np.sin(3 * D), np.minimum(D * D, 1), np.sin(9 * X * Y), X * Y + (X > Y)),
    *(1e-300 * np.sin(1e-20 * D), scipy.special.huber(-1, D), scipy.special.entr(D)),
]


def table(cost, *variables):
    return tabulate(cost, variables, [np.arange(each.size) for each in variables])


@pytest.mark.parametrize("cost", SORTED, ids=lambda cost: str(cost)[:50])
def test_these_are_sorted(cost):
    costs = table(cost, X, Y)
    for sense, maximize in ((mot.minimize, False), (mot.maximize, True)):
        solution = sense(cost).solve(structure="line")
        assert_keeps_promises(solution, costs, full_lp(costs, (X, Y), maximize))


@pytest.mark.parametrize("cost", UNSORTED, ids=lambda cost: str(cost)[:50])
def test_a_jump_a_wrong_kink_or_a_bump_is_seen(cost):
    assert not mot.minimize(cost).explain(structure="line").tractable


def random_cost(rng, x, y, scale):
    def level():
        return scale * rng.integers(-3, 4) / 10

    def switched(a, b):
        at = level()
        condition = [x - y > at, x >= y + at, abs(x - y) <= abs(at), y - x < at][rng.integers(4)]
        return [where(condition, a, b), condition * a + ~condition * b][rng.integers(2)]

    steps = [
        *(np.maximum, np.minimum, np.add, np.subtract, np.multiply, np.hypot, switched, switched),
        *(lambda a, b: abs(a - level()), lambda a, b: a * a / scale, lambda a, b: a * np.sign(b)),
        *(lambda a, b: np.arctan(a / scale), lambda a, b: np.log1p(abs(a) / scale)),
        lambda a, b: where(a > (at := level()), a - at, 0),
    ]
    nodes = [x - y, y - x + level(), *([x, y] if rng.random() < 0.3 else [])]
    for _ in range(rng.integers(1, 5)):
        nodes.append(rng.choice(steps)(nodes[rng.choice([-1, -1, 0])], rng.choice(nodes)))
    return nodes[-1]


@pytest.mark.parametrize("seed", range(2))
def test_what_is_sorted_is_a_monge_matrix(seed):
    rng, proven = np.random.default_rng(seed), 0
    for _ in range(50):
        scale = rng.choice([1, 1, 1e-9, 1e12])
        x, y = (mot.Marginal(scale * (np.arange(-6, 7) + s) / 10) for s in (0, rng.integers(15)))
        cost = random_cost(rng, x, y, scale)
        plan = mot.minimize(cost).explain(structure="line")
        if plan.structure == "line":
            proven += 1
            costs, oracle = table(cost, x, y), plan.steps[0].choice.structure.build()
            mixed = np.diff(np.diff(costs[np.ix_(*oracle._orders)], axis=0), axis=1)
            assert mixed.max() <= 1e-13 * max(np.abs(costs).max(), scale), cost
    assert proven > 10


@pytest.mark.parametrize(
    "function",
    [
        lambda s: where(abs(s - 2) < K, (s - 2) ** 2 / 2, K * (abs(s - 2) - K / 2)),
        lambda s: where(s / 4 > 0.5, 2 * s - 4, 0),
        *(lambda s: s * np.log(s), lambda s: s * s * s, lambda s: -s / (1 + s)),
    ],
)
def test_the_greatest_mean_of_a_convex_function_of_a_sum_is_sorted(function):
    xs = list(map(mot.Marginal, *np.random.default_rng(0).random((2, 4, 4))))
    costs = table(cost := function(sum(xs)), *xs)
    solution = mot.maximize(cost).solve("direct", structure="sum")
    assert_keeps_promises(solution, costs, full_lp(costs, xs, True))


def test_huber_on_long_lines_and_on_the_edges_of_a_tree():
    points = np.random.default_rng(0).random((3, 20_000))
    x, y, z = map(mot.Marginal, points)
    gaps = np.diff(np.sort(points) + [[0], [0.3], [0]], axis=0)
    first, second = (
        where(abs(d) < K, d * d / 2, K * (abs(d) - K / 2)) for d in (y + K - x, z - y - K)
    )
    for cost, edges in ((first, gaps[:1]), (first + second, gaps)):
        solution = mot.minimize(cost).solve()
        assert (solution.status, solution.method) == ("optimal", "direct")
        assert solution.value == pytest.approx(scipy.special.huber(K, edges).mean(axis=1).sum())


@pytest.mark.parametrize("far", [1e19, -1e19])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_atom_whose_costs_all_tie_hides_no_other_pair(far, sign):
    rng = np.random.default_rng(0)
    x, y = (np.sort(np.append(rng.random(63), last)) for last in (far, 0.5))
    orders = np.arange(64), np.arange(64)[::sign]
    oracle = LineOracle(lambda pairs: sign * (x[pairs[:, 0]] - y[pairs[:, 1]]) ** 2, orders)
    pairs = oracle.layout.all_tuples()
    for atom in range(64):
        potentials = np.append(np.where(np.abs(x) > 1, -1e39, 0.0), np.zeros(64))
        potentials[atom] += 10
        least = oracle.reduced_cost(potentials, pairs).min()
        assert oracle.price(potentials, Request(1)).bound == least
