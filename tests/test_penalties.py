"""Linear maps of laws and penalties, against NumPy, closed forms and cvxpy."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import logsumexp, softmax

import motlang as mot
from law_models import Huber, verify
from motlang_backends import Penalty
from motlang_backends.core.divergences import KullbackLeibler, SumSquares, TotalVariation
from motlang_backends.core.penalties import Weighted

RNG = np.random.default_rng(0)
LEFT, RIGHT, SHIFT = RNG.normal(size=(2, 3)), RNG.normal(size=(4, 5)), RNG.normal(size=4)
COSTS, TARGET = RNG.random(6), RNG.dirichlet(np.ones(6))
METHODS = ["auto", "colgen", "lp", "sinkhorn"]


def soft_choice(weight=0.3, target=TARGET, unit=1.0):
    """min ⟨c, u⟩ + w·kl(u, q) over laws u, whose optimum has a closed form."""
    x = mot.Free(np.arange(6), name="x")
    misfit = mot.kl(mot.law(x), target)
    value = weight * (target.sum() - 1 - logsumexp(-COSTS / weight, b=target))
    return mot.minimize(unit * (mot.table(COSTS, x) + weight * misfit)), misfit, unit * value


@pytest.mark.parametrize(
    "form",
    [
        lambda u: LEFT @ u @ RIGHT,
        lambda u: scipy.sparse.csr_array(LEFT) @ u - 1,
        lambda u: scipy.sparse.coo_matrix(LEFT) @ u[:, 0],
        lambda u: u @ scipy.sparse.csc_array(RIGHT),
        lambda u: SHIFT @ u.T + u @ SHIFT,
        lambda u: SHIFT - u[1] / 4 + np.float64(2) * u[::-1],
        lambda u: (SHIFT * u).sum(axis=1) + np.sum(u),
        lambda u: u[[0, 2], 1:].reshape(-1) - u[-1, -1],
        lambda u: -u[RIGHT[:3, :4] > 0],
        lambda u: sum(row for row in u)[:, None] * SHIFT,
    ],
)
def test_a_map_acts_as_numpy_does(form):
    y, x = mot.Marginal(np.arange(4), [1, 2, 3, 4]), mot.Marginal(np.arange(3))
    coupling = mot.minimize(np.sin(3 * x + y)).solve().coupling
    linear, expected = form(mot.law(x, y)), form(coupling.marginal(x, y))
    assert linear.shape == np.shape(expected)
    assert linear.at(coupling.marginal)[0] == pytest.approx(np.ravel(expected))


@pytest.mark.parametrize(
    "function",
    [
        KullbackLeibler(TARGET),
        TotalVariation(TARGET),
        SumSquares(),
        Huber(0.4),
        Weighted(KullbackLeibler(TARGET), 3.0, 0.5, -0.01),
        Weighted(SumSquares(), 0.2, 4.0, -TARGET),
        Weighted(TotalVariation(TARGET), 2.0, 2.0, 0.1),
    ],
)
def test_a_penalty_agrees_with_its_own_values(function):
    s = np.clip(np.linspace(-1, 1, 6), *function.slopes)
    grid = np.clip(np.linspace(-3, 3, 60_001)[:, None] + 0 * s, *function.domain)
    assert function.conjugate(s) == pytest.approx(
        (s * grid - function.value(grid)).max(0), abs=3e-4
    )
    u = function.conjugate_slope(s)
    assert function.value(u) + function.conjugate(s) == pytest.approx(s * u)
    assert function.conjugate_curvature(s) == pytest.approx(
        Penalty.conjugate_curvature(function, s), rel=1e-4
    )
    logs = np.linspace(-4, 1, 6)
    assert function.prox(logs, 0.1) == pytest.approx(Penalty.prox(function, logs, 0.1))
    assert function.slope(COSTS) == pytest.approx(Penalty.slope(function, COSTS))


@pytest.mark.parametrize(("method", "seeds"), [("auto", 10), ("lp", 4), ("sinkhorn", 6)])
def test_random_models_agree_with_cvxpy(method, seeds):
    for seed in range(seeds):
        verify(seed, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("weight", "unit"), [(0.3, 1.0), (1e-4, 1e9), (1e5, 1e-9)])
def test_a_soft_choice_has_its_closed_form(method, weight, unit):
    problem, misfit, truth = soft_choice(weight, TARGET * [1, 0, 1e-200, 1, 1, 2], unit)
    solution = problem.solve(method)
    assert solution.lower <= truth * (1 + 1e-13) and truth * (1 - 1e-13) <= solution.upper
    assert solution.status in ("optimal", "within_tolerance")[: 1 + (method == "sinkhorn")]
    assert solution.coupling.marginal("x")[1] == 0 and solution.dual(misfit).shape == (6,)
    assert solution.check().ok


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("misfit", [mot.kl, mot.tv, lambda u, q: mot.sum_squares(u - q)])
def test_a_target_that_can_be_met_costs_nothing(method, misfit):
    start, end = mot.Marginal(np.arange(6), TARGET), mot.Free(np.arange(6))
    solution = mot.minimize((start - end) ** 2 + misfit(mot.law(end), TARGET)).solve(method)
    assert solution.lower <= 0 <= solution.upper <= (1e-3 if method == "sinkhorn" else 1e-12)
    assert solution.status in ("optimal", "within_tolerance") and solution.check().ok


def test_the_entropic_problem_has_its_closed_form():
    problem, _, _ = soft_choice()
    solution = problem.solve(mot.Sinkhorn(reg=0.2))
    logs = (0.3 * np.log(TARGET) - COSTS) / 0.5
    assert solution.coupling.marginal("x") == pytest.approx(softmax(logs))
    assert solution.regularized_value == pytest.approx(-0.5 * logsumexp(logs))


def test_duals_are_slopes():
    def solved(seen, shift):
        start, end = mot.Marginal(np.arange(6), TARGET), mot.Free(np.arange(6))
        rule = seen >= mot.law(end).reshape(2, 3).sum(axis=0)
        crowding = 3 * mot.sum_squares(mot.law(end) - shift)
        solution = mot.maximize(-abs(start - end) - crowding, [rule]).solve()
        return solution.value, solution.dual(rule), solution.dual(crowding)

    seen, step = np.array([0.1, 0.5, 0.6]), 1e-4 * RNG.normal(size=6)
    value, of_rule, of_penalty = solved(seen, 0.0)
    assert solved(seen + step[:3], 0.0)[0] - value == pytest.approx(of_rule @ step[:3], rel=1e-2)
    assert solved(seen, step)[0] - value == pytest.approx(of_penalty @ step, rel=1e-2)


@pytest.mark.parametrize("structure", [None, "graphical"])
@pytest.mark.parametrize(
    "cost",
    [mot.maximum, lambda *x: (sum(x) - 4) ** 2 > 1, mot.prod, lambda *x: mot.barycenter_cost(x)],
)
def test_penalties_go_with_other_structures(cost, structure):
    x = [mot.Marginal([0, 1, 3], [1, 2, 3]), *(mot.Free([0, 1, 2]) for _ in range(3))]
    objective = cost(*x[: 4 if cost is mot.prod else 3]) if cost is not mot.prod else cost(x)
    misfit = mot.kl(mot.law(x[1]), [0.1, 0.2, 0.7]) + mot.sum_squares(mot.law(x[2]) - mot.law(x[3]))
    solution = mot.minimize(objective + misfit).solve(structure=structure)
    report = solution.check()
    assert solution.status == "optimal" and report.ok and "dual bound" not in report.unchecked


def test_maps_that_are_one_number_are_costs_and_expectations():
    x = mot.Free([0, 1, 2])
    rule = mot.E(x) + mot.law(x)[0] >= 1.5
    assert mot.minimize(x + [0, 3, 1] @ mot.law(x), [rule]).solve().value == pytest.approx(1.5)


def test_a_far_atom_does_not_blur_a_row():
    x = mot.Free([0, 1, 2, 1e13])
    solution = mot.maximize(mot.minimum(x, 2), [np.array([x.values]) @ mot.law(x) <= [0.5]]).solve()
    assert solution.value == pytest.approx(0.5) and solution.check().ok


def test_the_check_refuses_false_claims():
    solution = soft_choice()[0].solve()
    high = dict.fromkeys(("lower", "value", "upper"), solution.value + 1e-06)
    for change, name in [
        (high, "value"),
        (high, "dual bound"),
        ({"_duals": [COSTS]}, "dual bound"),
    ]:
        findings = dataclasses.replace(solution, **change).check().findings
        assert name in [each.name for each in findings if each.passed is False]


def test_the_check_does_without_the_conjugate(monkeypatch):
    x = mot.Free([0, 1])
    solution = mot.minimize(x + 5 * mot.extend.penalty(mot.law(x) - [0, 1], Huber(1.0))).solve()
    monkeypatch.setattr(Huber, "conjugate", None)
    report = solution.check()
    assert report.ok and "dual bound" not in report.unchecked


def test_a_stopped_solve_has_a_coupling_and_bounds():
    problem, _, truth = soft_choice()
    with pytest.warns(mot.ConvergenceWarning):
        solution = problem.solve(time_limit=0)
    assert solution.lower <= truth <= solution.upper < np.inf and solution.check().ok


def test_labels_align_with_a_law():
    x = mot.Free(["a", "b", "c"])
    wanted = pd.Series({"c": 0.5, "a": 0.2, "b": 0.3})
    sensor = pd.DataFrame({"c": [1.0], "b": [0.0], "a": [0.0]})
    solution = mot.minimize(mot.tv(mot.law(x), wanted), [mot.law(x) @ sensor.T == [0.5]]).solve()
    assert solution.coupling.marginal(x) == pytest.approx([0.2, 0.3, 0.5])


def test_files_explanations_and_saved_solutions(tmp_path):
    (tmp_path / "model.toml").write_text(
        'format = 1\nminimize = "(x - y)**2 + 2 * kl(B @ law(y), [0.2, 0.8])'
        ' + sum_squares(law(x, y).sum(axis=0)[1:]) + tv(law(x, y)[0, [0, 2]], 0.1)"\n'
        'subject_to = ["law(y)[0] >= law(y)[2]"]\n[data]\nB = [[1, 1, 0], [0, 0, 1]]\n'
        "[variables]\nx = { values = [0, 1] }\ny = { values = [0, 1, 2], free = true }\n"
    )
    x, y = mot.Marginal([0, 1]), mot.Free([0, 1, 2])
    u, joint = mot.law(y), mot.law(x, y)
    misfit = 2 * mot.kl([[1, 1, 0], [0, 0, 1]] @ u, [0.2, 0.8])
    objective = (x - y) ** 2 + misfit + mot.sum_squares(u[1:]) + mot.tv(joint[0, ::2], 0.1)
    problem = pickle.loads(pickle.dumps(mot.minimize(objective, [u[0] >= u[2]])))
    solution, stated = problem.solve(), mot.read_model(tmp_path / "model.toml")
    assert stated.solve().value == pytest.approx(solution.value)
    assert "2 * kl(array(2, 3) @ law(y), …)" in stated.explain() and "penalties" in stated.explain()
    solution.save(tmp_path / "plan.npz")
    loaded = mot.load(tmp_path / "plan.npz")
    assert loaded.value == solution.value and (loaded.dual(misfit) == solution.dual(1)).all()


def test_a_plug_in_penalty_works_in_files(tmp_path, monkeypatch):
    info = tmp_path / "robust-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: robust\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[motlang.penalties]\nhuber = law_models:Huber\n")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "model.toml").write_text(
        'format = 1\nminimize = "x + 20 * huber(law(x) - [0, 1], 0.1)"\n'
        "[variables]\nx = { values = [0, 2], free = true }\n"
    )
    assert mot.read_model(tmp_path / "model.toml").solve().value == pytest.approx(1.95)


@pytest.mark.parametrize("method", ["direct", "junction", "network_simplex", "mwu", "greenkhorn"])
def test_a_method_without_penalties_names_one_with_them(method):
    with pytest.raises(mot.ModelError, match=r"takes no penalties.*colgen"):
        soft_choice()[0].solve(method)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda x, u: mot.minimize(x - mot.kl(u, 0.3)), "wrong sign"),
        (lambda x, u: mot.maximize(x + mot.sum_squares(u)), "must subtract"),
        (lambda x, u: np.ones((2, 4)) @ u, r"shape \(2, 4\)"),
        (lambda x, u: np.full((2, 3), np.nan) @ u, "NaN"),
        (lambda x, u: scipy.sparse.csr_array(np.full((2, 3), np.inf)) @ u, "infinite"),
        (lambda x, u: 2 * u == [1, 2], r"needs \(3,\)"),
        (lambda x, u: 2 * u >= np.inf, "never hold"),
        (lambda x, u: u + u[1:], "does not fit"),
        (lambda x, u: u[3], "out of bounds"),
        (lambda x, u: u[3:], "no entries"),
        (lambda x, u: mot.kl(u, [0.5, -0.1, 0.6]), "negative value at index 1"),
        (lambda x, u: mot.kl(u, [0.5, np.nan, 0.6]), "NaN at index 1"),
        (lambda x, u: mot.tv(u, [0.5, 0.5]), r"needs \(3,\)"),
        (lambda x, u: mot.kl(u, u), "must be constant"),
        (lambda x, u: mot.kl(x, 0.3), "linear map of laws"),
        (lambda x, u: u * u, "not linear"),
        (lambda x, u: u**2, "not linear"),
        (lambda x, u: np.log(u), "not linear"),
        (lambda x, u: x * u[0], "not linear"),
        (lambda x, u: mot.maximum(u[0], 0.5), "not linear"),
        (lambda x, u: mot.minimize(x + u), "one number is needed"),
        (lambda x, u: mot.sum_squares(u) <= 1, "belongs in the objective"),
        (lambda x, u: x * mot.sum_squares(u), "multiplied by a number"),
        (lambda x, u: np.sqrt(mot.sum_squares(u)), "multiplied by a number"),
        (lambda x, u: np.nan * mot.sum_squares(u), "NaN"),
        (lambda x, u: mot.minimize(x + mot.sum_squares(u)).relaxation(), "no penalties"),
    ],
)
def test_bad_input_names_its_cause(misuse, cause):
    x = mot.Free([0, 1, 2])
    with pytest.raises(mot.ModelError, match=cause):
        misuse(x, mot.law(x))


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_models_say_why(method):
    x, y = mot.Marginal([0, 1]), mot.Free([0, 1, 2])
    if method != "sinkhorn":
        with pytest.raises(mot.InfeasibleError, match="use a penalty"):
            mot.minimize(x * y, [[[1, 1, 0], [0, 1, 1]] @ mot.law(y) == [0.2, 0.3]]).solve(method)
    for misfit in (mot.kl(mot.law(x), [1, 0]), mot.kl(mot.law(y) - 0.4, 1)):
        with pytest.raises(mot.InfeasibleError, match="must be finite"):
            mot.minimize(x * y + misfit).solve(method)


def test_bounds_that_no_law_adds_up_to_are_refuted_at_once():
    x = mot.Free([0, 1, 2])
    for rule in (mot.law(x) <= 0.1 * 3 - 0.271, mot.law(x) >= 0.4, mot.law(x) == [0.5, 0.2, 0.2]):
        with pytest.raises(mot.InfeasibleError, match=r"(?s)\[0\.\d{1,3},.*add up to.*penalty"):
            mot.minimize(x, [rule]).solve()


class Fenced(mot.extend.Penalty):
    """u² + 1 on [0.1, 0.3]: a domain with two ends, and no zero."""

    domain = 0.1, 0.3

    def value(self, u):
        return u * u + 1

    def conjugate(self, s):
        return s * self.conjugate_slope(s) - self.value(self.conjugate_slope(s))

    def conjugate_slope(self, s):
        return np.clip(s / 2, *self.domain)


@pytest.mark.parametrize("method", METHODS)
def test_a_bounded_domain_acts_as_constraints(method):
    x, y = mot.Marginal([0, 1]), mot.Free(np.arange(6))
    cost, u = mot.table(COSTS, y) * (1 + x), mot.law(y)
    truth = mot.minimize(cost + mot.sum_squares(u), [u >= 0.1, u <= 0.3]).solve().value + 6
    solution = mot.minimize(cost + mot.extend.penalty(u, Fenced())).solve(method)
    assert solution.lower - 1e-8 <= truth <= solution.upper + 1e-8 and solution.check().ok
    for scale in (0.5, 2):
        with pytest.raises(mot.InfeasibleError):
            mot.minimize(cost + mot.extend.penalty(scale * u, Fenced())).solve(method)


@pytest.mark.parametrize("weight", [1e15, 1e32])
@pytest.mark.parametrize(
    "fit",
    [mot.tv, mot.kl, lambda u, q: mot.sum_squares(u - q), lambda u, q: mot.tv(u - q, 0.0)],
    ids=["tv", "kl", "squares", "offset"],
)
def test_a_huge_weight_is_as_exact_as_a_constraint(fit, weight):
    rng = np.random.default_rng(0)
    start, ends, wanted = rng.normal(size=12), rng.normal(size=12), rng.dirichlet(np.ones(12))
    x, y = mot.Marginal(start), mot.Free(ends)
    held = mot.minimize((x - mot.Marginal(ends, wanted)) ** 2).solve()
    solution = mot.minimize((x - y) ** 2 + weight * fit(mot.law(y), wanted)).solve()
    assert solution.status == "optimal" and solution.check().ok
    assert [solution.lower, solution.upper] == pytest.approx([held.value] * 2, rel=1e-9)
    forged = dataclasses.replace(solution, lower=solution.lower - 1e-3)
    assert not forged.check().ok
