"""Bounds, statuses and verdicts on numbers that break tolerances."""

import dataclasses
import itertools
import warnings
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import motlang as mot
import motlang_backends as backends
from exact_lp import exact_optimum
from hunt import hold_wild_to_promises
from motlang.structures.symmetric.oracle import SymmetricOracle
from motlang_backends.core.rounding import align
from reference import full_lp, tensor
from state_hunt import prices
from twin_hunt import hold_twins
from wild_models import AvoidedGenerator, RowsGenerator, wild_model

EXACT = ["auto", "colgen", "junction", "diagram", "lp"]


def assert_proves(solution, truth, rel=1e-9):
    assert solution.status == "optimal", solution
    assert solution.value == pytest.approx(truth, rel=rel, abs=0)
    assert solution.lower - 1e-14 * abs(truth) <= truth <= solution.upper + rel * abs(truth)
    assert solution.check().ok, solution.check()


def exactly(formula, variables, sign=1):
    laws = [variable.weights for variable in variables]
    return sign * exact_optimum(sign * tensor(formula, variables), laws)[0]


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_wild_models_keep_the_promises(first):
    for seed in range(first, first + 20):
        hold_wild_to_promises(seed)


@pytest.mark.parametrize("seed", [*range(10), 1140, 1340, 1590, 1700, 2062, 2340, 2501, 2827, 5325])
def test_wild_models_with_many_rows_keep_the_promises(seed):
    hold_wild_to_promises(seed, make=RowsGenerator)


@pytest.mark.parametrize("seed", [*range(15), 74, 3876])
def test_huge_numbers_on_avoided_atoms_keep_the_promises(seed):
    hold_wild_to_promises(seed, make=AvoidedGenerator)


@pytest.mark.filterwarnings("ignore::motlang.ConvergenceWarning")
@pytest.mark.parametrize("method", ["direct", "colgen"])
def test_a_cut_allows_for_a_huge_row_or_column_that_it_subtracts(method):
    x = [mot.Free([0, 1]), mot.Bernoulli(0.6), mot.Free([0, 1])]
    for seed, table, line in itertools.product(
        range(2), range(3), [0, 1, np.s_[:, 0], np.s_[:, 1]]
    ):
        tables = np.random.default_rng(seed).normal(size=(3, 2, 2)) + np.array([[0, 5], [0, 0]])
        tables[table][line] += 1e17
        cost = sum(mot.table(t, *pair) for t, pair in zip(tables, itertools.combinations(x, 2)))
        costs = tables[0][:, :, None] + tables[1][:, None] + tables[2]
        truth = exact_optimum(costs, [v.weights for v in x])[0]
        solution = mot.minimize(cost).solve(method, structure="submodular")
        assert solution.lower <= truth + 1e-12 * abs(truth)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, start: mot.maximum(sum(v[0] - start for v in x) - 3, 0),
        lambda x, start: (
            -mot.maximum(*((a[0] - start) + (b[0] - start) for a, b in [x[:2], x[2:4]]))
        ),
        lambda x, start: 2 * (x[0][0] - x[1][0]) ** 2 + (x[0][1] - x[1][1]) ** 2,
    ],
    ids=["a sum", "a longest path", "coordinates"],
)
def test_an_offset_that_the_formula_removes_leaves_no_gap(cost):
    def solved(start):
        points = np.random.default_rng(0).integers(0, 64, (8, 700, 2)) / 64
        return mot.minimize(cost([mot.Marginal(start + each) for each in points], start)).solve()

    far = solved(2.0**40)
    assert far.gap <= 1e-9 * abs(far.value)
    assert far.value == pytest.approx(solved(0.0).value, rel=1e-9)


@pytest.mark.filterwarnings("ignore::motlang.ConvergenceWarning")
@pytest.mark.parametrize(
    ("structure", "k", "cost"),
    [
        ("sum", 2, lambda x: (x[0] + x[1] - 8) ** 2),
        ("sum", 2, lambda x: np.sin(x[0] + x[1])),
        ("pairwise", 4, lambda x: -mot.pairwise(lambda a, b: (a - b) ** 2, x)),
    ],
    ids=["a sum's hull", "a sum's grid", "messages between pairs"],
)
def test_an_oracle_allows_for_what_cancels_behind_a_light_far_atom(structure, k, cost):
    for seed, far in itertools.product(range(3), [-1e19, 1e9]):
        rng, n = np.random.default_rng(seed), 60 if k == 2 else 9
        laws = [(8 * rng.random(n), rng.random(n) + 0.3) for _ in range(k)]
        tame = [mot.Marginal(*law) for law in laws]
        truth = mot.minimize(cost(tame)).solve(structure="graphical").value
        first = mot.Marginal(np.append(laws[0][0], far), np.append(laws[0][1], 1e-80))
        problem = mot.minimize(cost([first, *tame[1:]]))
        solution = problem.solve("colgen", structure=structure, time_limit=0.5, rtol=1e-9)
        assert solution.lower <= truth + 1e-9 * abs(truth)


def test_a_cut_on_sorted_tuples_allows_for_a_stiff_term():
    rng, apart = np.random.default_rng(25), np.abs(np.arange(9.0)[:, None] - np.arange(9))
    table = 1 / (apart + 0.5) + 0.1 * apart**2 + 1e18 * np.maximum(apart - 6, 0) ** 2
    oracle = SymmetricOracle(table, 4, np.arange(9))
    tuples = oracle.layout.all_tuples()
    for potentials in np.tile(rng.normal(size=(40, 9)), 4):
        least = oracle.reduced_cost(potentials, tuples).min()
        assert oracle.price(potentials, backends.Request(1, rng=rng)).bound <= least + 1e-12


@pytest.mark.parametrize("seed", [1018, 1033, 1064, 1066, 1509, 1524])
def test_large_wild_models_agree_with_their_tame_twins(seed):
    hold_twins(seed)


def test_the_exact_program_agrees_with_scipy():
    rng = np.random.default_rng(0)
    for _ in range(20):
        variables = [mot.Marginal(range(n), rng.random(n)) for n in (3, 2, 4)]
        costs, row = rng.normal(size=(2, 3, 2, 4))
        costs[rng.random(costs.shape) < 0.3] = np.inf
        found = exact_optimum(costs, [v.weights for v in variables], [(row, 0.0)])
        peer = full_lp(costs, variables, upper=[(row, 0.0)])
        assert peer is None if found is None else found[0] == pytest.approx(peer, abs=1e-8)


def penalised_cycle(penalty, k=5, n=7):
    rng = np.random.default_rng(3)
    x = [mot.Marginal(range(n), rng.random(n) + 0.5) for _ in range(k)]
    tables = np.where(rng.random((k, n, n)) < 0.2, penalty, rng.normal(size=(k, n, n)))
    return mot.minimize(sum(mot.table(t, a, b) for t, a, b in zip(tables, x, x[1:] + x[:1])))


def penalised_pair(penalty):
    rng = np.random.default_rng(0)
    costs = np.where(
        rng.random((30, 40)) < 0.7, penalty * (1 + rng.random((30, 40))), rng.random((30, 40))
    )
    return mot.minimize(mot.table(costs, mot.Marginal(range(30)), mot.Marginal(range(40))))


def penalised_count(penalty):
    rng = np.random.default_rng(0)
    count = sum(mot.Bernoulli(p) for p in rng.uniform(0.2, 0.6, 30))
    return mot.minimize(mot.where(count > 20, penalty, np.sin(count)))


def penalised_glass(penalty):
    rng = np.random.default_rng(0)
    spins = [mot.Bernoulli(p) for p in rng.uniform(0.2, 0.4, 12)]
    pairs = list(itertools.combinations(spins, 2))
    barred = sum(mot.where(a & b, penalty, 0) for a, b in pairs[::13])
    return mot.minimize(sum(rng.normal() * (a != b) for a, b in pairs) + barred)


def penalised_failure(penalty):
    graph = nx.complete_graph(6)
    up = {edge: mot.Bernoulli(0.6) for edge in graph.edges}
    return mot.minimize(mot.where(mot.connected(graph, up), 0.25, penalty))


@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e32, 1e150])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        *((penalised_cycle, {"method": method}) for method in ("colgen", "junction")),
        (penalised_cycle, {"structure": "pairwise"}),
        (penalised_pair, {}),
        (penalised_pair, {"method": "lp"}),
        (penalised_count, {}),
        (penalised_glass, {"structure": "pairwise"}),
        (penalised_failure, {}),
    ],
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_an_avoided_penalty_is_as_exact_as_a_prohibition(model, options, penalty):
    assert_proves(model(penalty).solve(**options), model(np.inf).solve().value)


@pytest.mark.parametrize("method", ["sinkhorn", "mwu", "greenkhorn", "packing", "newton"])
@pytest.mark.parametrize("penalty", [1e9, 1e32])
def test_approximate_methods_come_within_a_percent_of_the_value(method, penalty):
    truth, solution = penalised_pair(np.inf).solve().value, penalised_pair(penalty).solve(method)
    assert solution.lower <= truth <= solution.upper + 1e-12
    assert solution.gap <= 0.01 * solution.value and solution.check().ok


@pytest.mark.parametrize("method", ["sinkhorn", "mwu"])
def test_the_default_tolerance_follows_a_small_value_and_stops_at_zero(method):
    grid = np.linspace(0, 1, 8)
    x, y, z = mot.Marginal(grid), mot.Marginal(grid + 0.01), mot.Marginal(grid)
    small = mot.minimize((x - y) ** 2 + (y - z) ** 2).solve(method)
    assert small.lower <= 2e-4 * (1 + 1e-9) and small.gap <= 0.01 * small.value
    zero = mot.minimize((x - z) ** 2 + 0 * y).solve(method)
    assert zero.status != "stalled" and zero.lower <= 0 <= zero.upper <= 1e-4


@pytest.mark.parametrize("method", [*EXACT, "network_simplex"])
@pytest.mark.parametrize(
    ("far", "weight"), [(1e6, 1e-13), (1e10, 1e-20), (-1e15, 1e-28), (1e20, 0)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_light_far_atom_counts_for_what_it_costs(method, far, weight, sign):
    rng = np.random.default_rng(0)
    variables = [
        mot.Marginal([*rng.random(3), far], [*rng.random(3), weight]),
        mot.Marginal([far, *rng.random(3)], [weight / 3, *rng.random(3)]),
        mot.Marginal(rng.random(3)),
    ]

    def cost(x, y, z):
        return (x - y) ** 2 + abs(y - z) + x

    problem = (mot.minimize if sign > 0 else mot.maximize)(cost(*variables))
    assert_proves(problem.solve(method), exactly(cost, variables, sign), rel=1e-8)


def test_aligned_pieces_add_up_to_every_weight_however_light():
    rng = np.random.default_rng(0)
    for span in [1, 8, 30, 200] * 5:
        lists = [10 ** rng.uniform(-span, 0, n) for n in rng.integers(1, 30, 3)]
        lists = [each / each.sum() for each in lists]
        items, lengths = align(lists)
        for weights, item in zip(lists, items):
            assert np.bincount(item, lengths) == pytest.approx(weights, rel=1e-9, abs=0)
            assert (np.diff(item) >= 0).all()


@pytest.mark.parametrize("spelling", [lambda s: s**2, lambda s: s * s, np.square])
@pytest.mark.parametrize("n", [6, 40])
def test_a_square_of_timestamps_keeps_its_digits(spelling, n):
    sent, delay = 1.7e12 + 8.64e7 * np.arange(n), 3.0 * np.arange(n)
    x, y, z = mot.Marginal(sent), mot.Marginal(delay), mot.Marginal(sent + delay + 2)
    # The mean of x + y − z is −2, and it can be constant.
    assert_proves(mot.minimize(spelling(x + y - z)).solve(), 4.0)


@pytest.mark.parametrize("bound", [4.5, 3.5])
def test_a_row_on_timestamps_keeps_its_digits(bound):
    sent, delay = 1.7e12 + 8.64e7 * np.arange(6), 3.0 * np.arange(6)
    x, y, z = mot.Marginal(sent), mot.Marginal(delay), mot.Marginal(sent + delay + 2)
    problem = mot.minimize((x - sent[0]) * y / 1e8, [mot.E((x + y - z) ** 2) <= bound])
    costs = tensor(lambda x, y, z: (x - sent[0]) * y / 1e8, problem.variables)
    row = tensor(lambda x, y, z: (x + y - z) ** 2, problem.variables)
    if truth := exact_optimum(costs, [np.ones(6)] * 3, [(row, bound)]):
        assert_proves(problem.solve(), truth[0])
    else:
        with pytest.raises(mot.InfeasibleError):
            problem.solve()


def test_offsets_that_cancel_between_terms_keep_their_digits():
    first, second = 1.7e12 + np.array([0, 3, 4]), 1.7e12 + np.array([1, 2, 9])
    x, y = mot.Marginal(first), mot.Marginal(second)
    truth = Fraction(0.1) * Fraction(5, 3) + Fraction(7, 3)
    assert_proves(mot.minimize(0.1 * (y - x) + abs(x - y)).solve(), float(truth))


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("far", [1e6, 1e10, 1e25])
def test_a_far_atom_does_not_loosen_a_row(method, far):
    x, y = mot.Free([0, 1, far]), mot.Marginal([0, 1])
    assert_proves(mot.maximize(mot.minimum(x, 1) + y, [mot.E(x) <= 0.25]).solve(method), 0.75)


@pytest.mark.parametrize("weight", [0, 1e-30])
def test_a_far_atom_does_not_excuse_a_drift(weight):
    now, later = (mot.Marginal([*each, 1e12], [1, 1, weight]) for each in ([0, 1], [-1, 2.1]))
    with pytest.raises(mot.InfeasibleError, match="has mean"):
        mot.minimize(abs(now - later), [mot.martingale([now, later])]).solve()


@pytest.mark.parametrize("method", [*EXACT, "sinkhorn"])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y: abs(x - y) ** 540,
        lambda x, y: np.exp(400 * y) + x * y,
        lambda x, y: 1e308 * (y > x) + 1e308 * (y >= x),
    ],
    ids=["in a term", "on one variable", "in a sum"],
)
def test_overflow_is_named_and_not_called_infeasible(cost, method):
    with pytest.raises(mot.ModelError, match="overflow"):
        mot.minimize(cost(mot.Marginal([0, 1]), mot.Marginal([5, 6]))).solve(method)


@pytest.mark.parametrize("method", EXACT)
def test_a_vast_cost_is_not_a_prohibition(method):
    costs = np.array([[1.0, 2.0, np.inf], [3.0, 0.5, np.inf], [np.inf, 1e200, 4.0]])
    x, y = mot.Marginal(range(3), [1, 1, 2]), mot.Marginal(range(3), [1, 2, 1])
    assert_proves(mot.minimize(mot.table(costs, x, y)).solve(method), 2.5e199)


def test_a_method_cannot_call_a_model_infeasible_on_its_word():
    class Pessimist(backends.Backend):
        name = "pessimist"

        def solve(self, instance, monitor):
            raise mot.InfeasibleError("trust me")

    class Forger(Pessimist):
        def solve(self, instance, monitor):
            raise backends.errors.Refutation("trust me", np.arange(4.0))

    problem = mot.minimize(abs(mot.Marginal([0, 1]) - mot.Marginal([1, 0])))
    for method in (Pessimist(), Forger()):
        with warnings.catch_warnings(action="ignore", category=mot.ConvergenceWarning):
            assert problem.solve(method).lower <= 0


def test_a_constraint_of_an_unknown_class_is_an_error():
    x = mot.Marginal([0, 1])

    class Wish(type(mot.always(x > 0)).__base__):
        expressions = (x,)

    with pytest.raises(mot.ModelError, match="does not know the constraint class Wish"):
        mot.minimize(x, [Wish()])


def test_an_entropic_plan_on_a_lattice_far_from_zero_keeps_its_marginals():
    problem = wild_model(3351)[0].problem
    coupling = problem.solve(mot.Sinkhorn(0.3), structure="sum-lattice").coupling
    for variable in problem.variables:
        assert np.abs(coupling.marginal(variable) - variable.weights).sum() < 1e-12


def test_a_plan_that_undercuts_a_later_bound_gives_way():
    assert wild_model(794)[0].problem.solve().status == "optimal"


@pytest.mark.parametrize(
    "seed",
    [5860, 6789, 13093, 15586, 41138, 45287, 56281],
    ids=[
        "low-rank",
        "graphical",
        "far atom",
        "terms that cancel",
        "large exponents",
        "a rewritten cost",
        "missing mass",
    ],
)
def test_an_entropic_plan_has_its_true_value_under_a_huge_offset(seed):
    hold_wild_to_promises(seed)


@pytest.mark.parametrize("method", ["sinkhorn", "greenkhorn", "packing", "newton"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_light_atom_with_no_allowed_partner_is_infeasible(method, order):
    x, y = mot.Marginal([0, 1], [1e-18, 1]), mot.Marginal([0, 1, 2])
    costs = np.array([[np.inf] * 3, [1, 2, 3]])
    with pytest.raises(mot.InfeasibleError, match="forbidden"):
        mot.minimize(mot.table(costs.T if order < 0 else costs, *[x, y][::order])).solve(method)


@pytest.mark.parametrize("method", ["auto", "colgen", "diagram"])
@pytest.mark.parametrize("seed", [2, 10, 13, 59])
def test_a_hedged_payoff_is_worth_zero_and_optimal(seed, method):
    x, step = prices(np.random.default_rng(seed))
    gains = sum((a > 0) * (b - a) for a, b in itertools.pairwise(x))
    solution = mot.minimize(gains, [mot.martingale(x)]).solve(method)
    assert solution.status == "optimal" and solution.check().ok
    assert -1e-11 * step < solution.lower <= solution.upper < 1e-11 * step


def test_a_huge_multiplier_leaves_no_huge_constants_in_the_potentials():
    with pytest.warns(mot.ConvergenceWarning):
        assert wild_model(10709)[0].problem.solve().gap < 1e-5


def test_a_potential_that_happens_to_be_zero_is_kept():
    rng = np.random.default_rng(0)
    rng.random(1000)
    total = sum(mot.Marginal(range(30), rng.random(30) + 0.1) for _ in range(50))
    solution = mot.maximize(abs(total - 700)).solve(time_limit=20)
    assert (solution.status, solution.method) == ("optimal", "direct")


@pytest.mark.parametrize("weight", [1e8, 1e10])
def test_a_heavy_divergence_from_a_thin_tail_is_closed(weight):
    grid = np.linspace(-3, 3, 20)
    x, y = mot.Free(grid), mot.Free(grid)
    first, last = (np.exp(-((grid - mean) ** 2) / 0.18) for mean in (-1, 1))
    fits = weight * mot.kl(mot.law(x), first / first.sum()), mot.kl(mot.law(y), last / last.sum())
    solution = mot.minimize((x - y) ** 2 + sum(fits)).solve("colgen")
    held = mot.Marginal(grid, first)
    limit = mot.minimize((held - y) ** 2 + fits[1]).solve()
    assert solution.status == "optimal" and solution.check().ok
    assert solution.value == pytest.approx(limit.value, rel=1e-7)


@pytest.mark.filterwarnings("ignore::motlang.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "diagram"])
def test_a_reward_that_a_constraint_rules_out_excuses_no_gap_at_zero(method):
    x, y = mot.Marginal([0, 1, 2]), mot.Marginal([0, 1, 2])
    cost = mot.table([[0, -1, -1e15], [-1, 0, 1], [1, 1, 0]], x, y)
    solution = mot.minimize(cost, [mot.E((x == 0) & (y == 2)) <= 0]).solve(method)
    assert solution.lower <= -2 / 3 <= solution.upper + 1e-15
    assert solution.status == "stalled" or solution.gap < 1e-9
    forged = dataclasses.replace(solution, lower=solution.lower - 1, status="optimal")
    assert not forged.check().ok


@pytest.mark.parametrize(
    "seed",
    [30310, 30341, 41911, 43664, 111769, 135657, 223953, 254775],
    ids=[
        "duals that would overflow",
        "a light atom's terms cancel",
        "duals that overflow in the user's units",
        "a far atom sets the offset",
        "no heavy tuple can host it",
        "a cut on a table of one row",
        "a repair must not overload it",
        "the oracle has lost its price",
    ],
)
def test_far_light_atoms_keep_the_promises(seed):
    hold_wild_to_promises(seed)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_closed_gap_leaves_the_simplex_method_a_box():
    hold_wild_to_promises(41071)


@pytest.mark.parametrize("structure", ["sum", "line"])
def test_a_light_atom_that_is_paired_with_a_far_one_keeps_a_feasible_potential(structure):
    x = mot.Marginal([1e8, 0, 2e8, -3.80057978e21], [0.13, 0.67, 0.2, 3.4e-9])
    y = mot.Marginal([0, 2.8e8], [1, 1.7e-27])
    solution = mot.maximize(5.9455e-4 * abs(x - y)).solve(structure=structure)
    paid = solution.potential(x)[:3, None] + solution.potential(y)
    assert (paid >= 5.9455e-4 * abs(x.values[:3, None] - y.values) - 1e-3).all()


@pytest.mark.parametrize("structure", ["line", "clouds", "barycentric"])
def test_atoms_far_from_zero_widen_no_gap_where_their_differences_are_exact(structure):
    atoms = np.random.default_rng(0).integers(4096, size=(2, 9)) / 1024
    x, y = (mot.Marginal(2.0**40 + each) for each in atoms)
    cost = 4 * mot.barycenter_cost([x, y]) if structure == "barycentric" else (x - y) ** 2
    solution = mot.minimize(cost).solve(structure=structure)
    assert_proves(solution, np.mean(np.diff(np.sort(atoms), axis=0) ** 2))
    assert solution.gap <= 1e-12
