"""Unions, intersections and the user's own sets, against brute force and the full LP."""

import functools
import itertools
import operator

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import motlang as mot
from reference import (
    assert_feasible,
    assert_keeps_promises,
    full_lp,
    reduced_costs,
    softmin,
    tensor,
)

SETS = "set-optimization"
EVENTS = {
    "union": (
        lambda a, b, c: (a > 1) | (b < 1) | (c == 2),
        lambda a, b, c: a > 1 or b < 1 or c == 2,
    ),
    "intersection": (
        lambda a, b, c: (a > 0) & (b < 2) & (c != 1) & (a < 3),
        lambda a, b, c: 0 < a < 3 and b < 2 and c != 1,
    ),
    "De Morgan": (
        lambda a, b, c: ~(~((a > 0) & (b > 0)) | (c > 1)),
        lambda a, b, c: a > 0 and b > 0 and c <= 1,
    ),
    "maximum": (
        lambda a, b, c: mot.maximum(a > 2, b > 1, c > 1),
        lambda *v: v[0] > 2 or 2 in v[1:],
    ),
    "product": (lambda *x: mot.prod(v > 0 for v in x), lambda *v: min(v) > 0),
    "certain": (lambda a, b, c: (a >= 0) | (b > 1) | (c > 1), lambda *v: True),
    "impossible": (lambda a, b, c: (a < 0) & (b > 1) & (c > 1), lambda *v: False),
}


def variables(seed):
    rng = np.random.default_rng(seed)
    return [mot.Marginal(range(n), rng.uniform(0.1, 1, n)) for n in (4, 3, 3)]


def random_potentials(x, rng):
    p = [rng.normal(size=v.size) for v in x]
    for each in p:
        each[rng.integers(len(each))] -= np.inf if rng.random() < 0.4 else 0
    return p


def assert_oracles_agree(problem, costs):
    oracle, rng = problem.oracle(structure=SETS), np.random.default_rng(0)
    for eta in (0.01, 1.0, 30.0, 1e4):
        p = random_potentials(problem.variables, rng)
        reduced = reduced_costs(costs, p)
        assert reduced[oracle.argmin(p)] == pytest.approx(reduced.min())
        assert oracle.smin(p, eta) == pytest.approx(softmin(reduced, eta))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", EVENTS)
def test_unions_and_intersections(name, sign):
    x = variables(len(name))
    event, costs = 2.5 * EVENTS[name][0](*x), 2.5 * tensor(EVENTS[name][1], x)
    problem = mot.minimize(event) if sign > 0 else mot.maximize(event)
    assert_oracles_agree(problem, sign * costs)
    optimum = full_lp(costs, x, sign < 0)
    assert_keeps_promises(problem.solve(structure=SETS), costs, optimum)
    assert_keeps_promises(problem.solve("sinkhorn", structure=SETS), costs, optimum, exact=False)


def test_the_entropic_coupling_of_a_large_union_is_saved(tmp_path):
    x = [mot.Bernoulli(0.02) for _ in range(30)]
    problem = mot.minimize(functools.reduce(operator.or_, x))
    solution = problem.solve(mot.Sinkhorn(reg=0.2), structure=SETS)
    solution.save(tmp_path / "union.npz")
    law = mot.load(tmp_path / "union.npz").coupling.marginal(x[0], x[-1])
    assert law == pytest.approx(solution.coupling.marginal(x[0], x[-1]), abs=1e-12)
    assert law.sum(axis=0) == pytest.approx([0.98, 0.02])


def test_sinkhorn_on_a_union_matches_the_dense_oracle():
    x = variables(0)
    problem = mot.maximize(EVENTS["union"][0](*x))
    ours, dense = (problem.solve(mot.Sinkhorn(reg=0.5), structure=s) for s in (SETS, "graphical"))
    law = dense.coupling.marginal(*x)
    assert ours.coupling.marginal(*x) == pytest.approx(law, abs=1e-5)
    drawn = np.zeros(law.shape)
    np.add.at(drawn, tuple(ours.coupling.sample(20_000).T), 1 / 20_000)
    assert drawn == pytest.approx(law, abs=0.01)


def test_many_events_attain_the_frechet_bounds():
    rare = np.random.default_rng(0).uniform(0, 0.004, 300)
    union = functools.reduce(operator.or_, map(mot.Bernoulli, rare))
    intersection = functools.reduce(operator.and_, map(mot.Bernoulli, 1 - rare))
    assert mot.maximize(union).solve().value == pytest.approx(rare.sum())
    assert mot.minimize(union).solve().value == pytest.approx(rare.max())
    assert mot.maximize(intersection).solve().value == pytest.approx(1 - rare.max())
    assert mot.minimize(intersection).solve().value == pytest.approx(1 - rare.sum())


def test_other_formulas_are_not_taken_for_boxes():
    a, b, c = variables(0)
    for cost in (((a > 0) & (b > 0)) | (c > 0), a * b * c, mot.maximum(a, b, c), (a > b) | (c > 0)):
        with pytest.raises(mot.ModelError, match="does not have"):
            mot.minimize(cost).solve(structure=SETS)


def listed(members):
    """The three functions of in_set, for a set that is given as a list of tuples."""
    members = np.array(members)
    known = set(map(tuple, members.tolist()))

    def scores(p):
        return -sum(each[column] for each, column in zip(p, members.T))

    return {
        "contains": lambda tuples: np.array([tuple(row) in known for row in tuples.tolist()]),
        "argmin": lambda p: members[scores(p).argmin()],
        "softmin": lambda p, eta: softmin(scores(p), eta),
    }


def random_set(seed):
    x, rng = variables(seed), np.random.default_rng(seed)
    x[1] = mot.Marginal(range(3), [0.4, 0, 0.6])
    inside = rng.random((4, 3, 3)) < 0.2
    # The variables are given out of their order of creation.
    return x, listed(np.argwhere(inside)), inside.transpose(0, 2, 1).astype(float)


@pytest.mark.parametrize("seed", range(2))
def test_a_users_set(seed):
    x, functions, costs = random_set(seed)
    problem = mot.minimize(3 * ~mot.in_set(x, **functions))
    costs = 3 * (1 - costs)
    assert_oracles_agree(problem, costs)
    optimum = full_lp(costs, problem.variables)
    assert_keeps_promises(problem.solve(), costs, optimum)
    assert_keeps_promises(problem.solve("sinkhorn"), costs, optimum, exact=False)


@pytest.mark.parametrize("name", ["argmin", "softmin"])
def test_either_oracle_is_enough(name):
    x, functions, costs = random_set(0)
    problem = mot.maximize(mot.in_set(x, functions["contains"], **{name: functions[name]}))
    optimum = full_lp(costs, problem.variables, True)
    assert_keeps_promises(problem.solve(), costs, optimum)


def test_a_set_among_millions_of_tuples():
    # All different is likeliest when limited only by the rarest value: 8 · 1/15.
    x = [mot.Marginal(range(8), [1] + [2] * 7) for _ in range(8)]
    distinct = mot.in_set(
        x,
        lambda tuples: (np.sort(tuples, axis=1) == np.arange(8)).all(axis=1),
        argmin=lambda p: linear_sum_assignment(p, maximize=True)[1],
    )
    solution = mot.maximize(distinct).solve()
    assert solution.value == pytest.approx(8 / 15)
    assert_feasible(solution)


def test_an_empty_set():
    event = mot.in_set(variables(0), lambda tuples: tuples[:, 0] < 0, argmin=lambda p: None)
    assert mot.maximize(event).solve().value == 0


def test_the_wrong_direction_is_solved_without_the_oracles():
    x, functions, costs = random_set(1)
    problem = mot.minimize(mot.in_set(x, **functions))
    assert_keeps_promises(problem.solve(), costs, full_lp(costs, problem.variables))
    with pytest.raises(mot.IntractableError, match="complement"):
        problem.solve(structure=SETS)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"argmin": lambda p: (0, 1, 2)}, "contains rejects"),
        ({"argmin": lambda p: (0, 0, 0)}, "which is better"),
        ({"argmin": lambda p: None}, "which is better"),
        ({"argmin": lambda p: (0, 0)}, "3 atom indices"),
        ({"argmin": lambda p: (0, 0, 3)}, "in range"),
        ({"argmin": lambda p: (0, 0, np.nan)}, "in range"),
        ({"softmin": lambda p, eta: np.nan}, "one number"),
        ({"softmin": lambda p, eta: -1.0}, "softmin over"),
        ({"softmin": lambda p, eta: 5.0}, "which is better"),
    ],
)
def test_wrong_oracles_are_caught(wrong, message):
    contains = listed([(j, j, j) for j in range(3)])["contains"]
    with pytest.raises(mot.ModelError, match=message):
        problem = mot.maximize(mot.in_set(variables(0), contains, **wrong))
        problem.oracle().amin([np.arange(v.size) for v in problem.variables], 1e-3)


def test_bad_input():
    x, functions = variables(0), listed(list(itertools.product(range(2), repeat=3)))
    argmin = functions["argmin"]
    for call, message in [
        (lambda: mot.in_set(x, None), "contains of in_set must be a function"),
        (lambda: mot.in_set(x, functions["contains"], argmin=3), "must be a function"),
        (lambda: mot.in_set([x[0], x[0]], functions["contains"]), "repeated"),
        (lambda: mot.maximize(mot.in_set(x, lambda t: True, argmin=argmin)).solve(), "vectorised"),
        (lambda: mot.maximize(mot.in_set(x, lambda t: t[:, 0], argmin=argmin)).solve(), "True or"),
    ]:
        with pytest.raises(mot.ModelError, match=message):
            call()
