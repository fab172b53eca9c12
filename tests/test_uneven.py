"""Unbalanced, partial and entropic transport and image barycenters, against POT and cvxpy."""

import cvxpy as cp
import numpy as np
import ot
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import kl_div

import motlang as mot
from motlang.models import image_barycenter, partial_transport, transport, unbalanced_transport

DIVERGENCES = {
    "kl": lambda u, q: cp.sum(cp.kl_div(u, q)),
    "l2": lambda u, q: cp.sum_squares(u - q) / 2,
    "tv": lambda u, q: cp.norm1(u - q),
}


def clouds(n=9, m=7, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(n, 2)), rng.normal(size=(m, 2)) + 0.5
    return rng.random(n), 2 * rng.random(m), ot.dist(x, y)


def test_no_allowed_pair_moves_nothing_at_any_tolerance():
    result = unbalanced_transport([1, 2], [1, 1], scipy.sparse.csr_array((2, 2)), 1.0, atol=1e-6)
    assert result.value == pytest.approx(5.0) and result.plan.nnz == 0


@pytest.mark.parametrize("penalty", DIVERGENCES)
@pytest.mark.parametrize(("reg_m", "shift"), [(1.0, 0), ((0.3, 5.0), -1), ((np.inf, 0.7), 0)])
def test_unbalanced_transport_against_cvxpy(penalty, reg_m, shift):
    a, b, cost = clouds()
    cost, plan, prices = (
        cost + shift,
        cp.Variable(cost.shape, nonneg=True),
        np.broadcast_to(reg_m, 2),
    )
    objective, rules = cp.sum(cp.multiply(plan, cost)), []
    for price, margin, weights in zip(prices, (plan.sum(axis=1), plan.sum(axis=0)), (a, b)):
        rules += [margin == weights] * int(price == np.inf)
        objective += price * DIVERGENCES[penalty](margin, weights) if price < np.inf else 0
    truth = cp.Problem(cp.Minimize(objective), rules).solve(cp.CLARABEL)
    result = unbalanced_transport(a, b, cost, reg_m, penalty=penalty)
    assert result.status == "optimal" and 0 <= result.gap <= 1e-9 * abs(result.value)
    assert result.value == pytest.approx(truth, rel=1e-6) and result.solution.check().ok
    plan.value = result.plan
    assert objective.value == pytest.approx(result.value, rel=1e-12)


@pytest.mark.parametrize("penalty", ["kl", "l2"])
def test_unbalanced_transport_has_the_conventions_of_pot(penalty):
    a, b, cost = clouds(4, 5)
    theirs = ot.unbalanced.mm_unbalanced(a, b, cost, (2.0, 3.0), div=penalty, numItermax=5_000)
    ours = unbalanced_transport(a, b, cost, (2.0, 3.0), penalty=penalty).plan
    assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("reg_m", [1.0, (0.2, np.inf)])
def test_entropic_unbalanced_transport_against_pot(reg_m):
    a, b, cost = clouds()
    theirs = ot.unbalanced.sinkhorn_unbalanced(a, b, cost, 0.3, reg_m, stopThr=1e-13)
    result, exact = (unbalanced_transport(a, b, cost, reg_m, reg=reg) for reg in (0.3, None))
    assert result.plan == pytest.approx(theirs, abs=1e-8) and result.status == "within_tolerance"
    misfits = [kl_div(theirs.sum(1), a).sum(), kl_div(theirs.sum(0), b).sum()]
    value = np.vdot(theirs, cost) + np.nan_to_num(np.broadcast_to(reg_m, 2), posinf=0) @ misfits
    assert result.value == pytest.approx(value) and result.lower <= exact.value <= result.upper
    entropy = kl_div(theirs, np.outer(a, b)).sum()
    assert result.regularized_value == pytest.approx(value + 0.3 * entropy)


@pytest.mark.parametrize("penalty", ["kl", "tv"])
def test_units_zeros_and_forbidden_pairs(penalty):
    a, b, cost = clouds()
    a[2], cost[4], cost[cost > 3] = 0.0, np.inf, np.inf
    result = unbalanced_transport(a, b, cost, 1.0, penalty=penalty)
    rows, columns = np.nonzero(cost < np.inf)
    sparse = scipy.sparse.coo_array((1e-8 * cost[rows, columns], (rows, columns)), cost.shape)
    scaled = unbalanced_transport(1e12 * a, 1e12 * b, sparse, 1e-8, penalty=penalty)
    assert scaled.value == pytest.approx(1e4 * result.value) and scaled.status == "optimal"
    assert not result.plan[cost == np.inf].any()
    assert scaled.plan.sum() == pytest.approx(1e12 * result.plan.sum(), rel=1e-4)


def test_nothing_moves_if_nothing_may():
    result = unbalanced_transport([1, 2], [4], np.full((2, 1), np.inf), 0.5)
    assert result.value == pytest.approx(3.5) and not result.plan.any()


def test_a_larger_unbalanced_problem_meets_its_conditions():
    a, b, cost = clouds(320, 310)
    result = unbalanced_transport(a, b, cost, 2.0, rtol=1e-7)
    rows, columns = 2 * np.log(a / result.plan.sum(1)), 2 * np.log(b / result.plan.sum(0))
    assert result.gap <= 1e-7 * result.value and (cost - rows[:, None] - columns).min() > -0.02


@pytest.mark.parametrize(("size", "share"), [(9, 0.0), (9, 0.4), (9, 1.0), (510, 0.5)])
def test_partial_transport_against_pot(size, share):
    a, b, cost = clouds(size, size - 2)
    mass = share * min(a.sum(), b.sum())
    result = partial_transport(a, b, cost - 1, mass)
    truth = ot.partial.partial_wasserstein2(a, b, cost, m=mass, numItermax=10**7) - mass
    assert result.status == "optimal" and result.value == pytest.approx(truth, abs=1e-12)
    assert result.plan.sum() == pytest.approx(mass) and (result.plan.sum(1) <= a + 1e-12).all()


def test_a_tiny_mass_takes_the_cheapest_pair():
    a, b, cost = clouds()
    result = partial_transport(a, b, scipy.sparse.csr_array(cost), 1e-20)
    assert result.value / 1e-20 == pytest.approx(cost.min()) and result.plan.nnz == 1


def test_labels_reach_the_plan():
    a, b = pd.Series({"x": 1.0, "y": 2.0}), pd.Series({"u": 2.0, "v": 2.0})
    cost = pd.DataFrame([[0.0, 5.0], [5.0, 0.0]], ["y", "x"], ["u", "v"])
    assert partial_transport(a, b, cost).plan.loc["y", "u"] == pytest.approx(2)


def test_entropic_transport_against_pot():
    a, b, cost = clouds()
    a, b = a / a.sum(), b / b.sum()
    plan = transport(a, b, cost, reg=0.3).coupling.to_sparse().toarray()
    assert plan == pytest.approx(ot.sinkhorn(a, b, cost, 0.3, stopThr=1e-13), abs=1e-8)


def test_the_entropic_barycenter_against_pot():
    images = np.random.default_rng(0).random((3, 12, 9)) ** 4
    images[0, :5] = 0
    images /= images.sum(axis=(1, 2), keepdims=True)
    weights = np.array([0.2, 0.3, 0.5])
    theirs = ot.bregman.convolutional_barycenter2d(images, 0.02, weights, stopThr=1e-12)
    result = image_barycenter(7 * images, reg=0.02, weights=10 * weights, tol=1e-10)
    assert result.image == pytest.approx(theirs, abs=1e-9)
    assert mot.models.rasterize(result, (12, 9)) == pytest.approx(result.image)
    cells = np.indices((12, 9)).reshape(2, -1).T / [11, 8]
    values = [
        transport(result.masses, image.ravel(), ot.dist(cells), reg=0.02).regularized_value
        for image in images
    ]
    assert result.regularized_value == pytest.approx(weights @ values)


def test_the_entropic_barycenter_is_sharp_when_cold():
    coarse, fine = np.zeros((5, 5)), np.zeros((9, 9))
    coarse[0, 1] = fine[8, 4] = 1
    assert image_barycenter([coarse, fine], reg=1e-7).image[4, 3] == pytest.approx(1)
    with pytest.warns(mot.ConvergenceWarning):
        assert image_barycenter([coarse + 1, fine], reg=1e-5, time_limit=0).status == "time_limit"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a, b, c: partial_transport(a, b, c, 99), "lesser total"),
        (lambda a, b, c: partial_transport(a, b, c, -1), "between 0"),
        (lambda a, b, c: partial_transport(-a, b, c, 1), "negative"),
        (lambda a, b, c: partial_transport(a, b, c.T, 1), "shape"),
        (lambda a, b, c: partial_transport(a, b, c * np.nan, 1), "NaN"),
        (lambda a, b, c: unbalanced_transport(a, b, c * np.nan, 1, penalty="l2"), "NaN"),
        (lambda a, b, c: unbalanced_transport(a, b, c, 0), "positive"),
        (lambda a, b, c: unbalanced_transport(a, b, c, np.inf), "same total"),
        (lambda a, b, c: unbalanced_transport(a, b, c, 1, penalty="l3"), "'l2'"),
        (lambda a, b, c: unbalanced_transport(a, b, c, 1, penalty="tv", reg=1), "kl"),
        (lambda a, b, c: unbalanced_transport(a, b, c - 9, 1, penalty="tv"), "no optimum"),
        (lambda a, b, c: unbalanced_transport(a, b, c - 1e5, 1), "too large"),
        (lambda a, b, c: unbalanced_transport(a, b, c, 1, reg=-1), "reg must"),
        (lambda a, b, c: transport([], [], c, reg=1, method="colgen"), "entropic method"),
        (lambda a, b, c: image_barycenter([c, a], reg=0.1), "number of axes"),
        (lambda a, b, c: image_barycenter([c, -c], reg=0.1), "negative"),
        (lambda a, b, c: image_barycenter([c, c], reg=0.1, p=1), "not p"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(mot.ModelError, match=cause):
        call(*clouds())
