"""Worst-case returns, value-at-risk, stop-loss premiums and low-rank plus sparse costs."""

import numpy as np
from harness import Row, baseline_seconds, require, timed
from scipy import stats

import motlang as mot


def worst_return(k):
    solution = mot.models.worst_case_return([1 + np.arange(10) / (10 * k)] * k).solve(rtol=1e-6)
    require(solution.gap <= 1e-6 * solution.value, f"the return over {k} years is not proven")
    return solution


def pareto_bracket(n=1000):
    worst = mot.models.value_at_risk([stats.lomax(2)] * 8, 0.99, n=n).worst
    require(worst.lower <= 2 * np.sqrt(5600) - 8 <= worst.upper, "the bracket misses the value")
    return worst


def plain_rearrangement(n=1000):
    """The usual estimate: rearrange the tail's lower quantiles until the least sum stops rising."""
    rng = np.random.default_rng(0)
    tail = stats.lomax(2).ppf(0.99 + 0.01 * np.arange(n) / n)
    columns, least = np.array([rng.permutation(tail) for _ in range(8)]), -np.inf
    while columns.sum(axis=0).min() > least:
        least = columns.sum(axis=0).min()
        for column in columns:
            column[np.argsort(column - columns.sum(axis=0))] = tail
    return least


def least_stop_loss(k=20, n=100):
    """Lognormal risks with different spreads and uneven weights, at 110% of the mean loss."""
    rng = np.random.default_rng(0)
    x = [mot.Marginal(rng.lognormal(0, 0.5 + i / k, n), rng.random(n) + 0.2) for i in range(k)]
    retention = 1.1 * sum(v.values @ v.weights for v in x)
    solution = mot.minimize(mot.maximum(sum(x) - retention, 0)).solve(rtol=1e-4)
    require(solution.gap <= 1e-4 * solution.value + 1e-12, "the premium is not proven")
    return solution


def rank_three(solver, k=10, n=10):
    rng = np.random.default_rng(0)
    x = [mot.Marginal(np.arange(n)) for _ in range(k)]
    entries = {tuple(rng.integers(0, n, k).tolist()): rng.uniform(-1, 1) for _ in range(100)}
    solution = solver(mot.low_rank(rng.random((k, 3, n)), x) + mot.sparse(entries, x)).solve()
    require(solution.status in ("optimal", "within_tolerance"), f"it ended as {solution.status}")
    return solution


def against_baseline(work, run, describe, at_most=1.0):
    run()
    seconds, result = timed(run, 3)
    note = f"{seconds:.3g} s; {describe(result)}"
    return Row(work, seconds / baseline_seconds(), "× baseline", at_most=at_most, note=note)


def bracket(result):
    return f"[{result.lower:.9g}, {result.upper:.9g}]"


def rows(data):
    yield against_baseline("Worst-case return, k=30", lambda: worst_return(30), bracket, 0.1)
    short, (long, solution) = (
        timed(lambda: worst_return(30), 3)[0],
        timed(lambda: worst_return(300), 3),
    )
    note = f"{long:.3g} s; {bracket(solution)}"
    yield Row("Worst-case return, k=300", long / short, "× k=30", at_most=30, note=note)
    yield against_baseline("Value-at-risk of 8 Pareto risks, both cases", pareto_bracket, bracket)
    worst, (seconds, estimate) = pareto_bracket(), timed(plain_rearrangement, 3)
    yield Row(
        "Width of the worst case's bracket", 100 * (worst.upper / worst.lower - 1), "%", at_most=1
    )
    note = f"{estimate:.9g}, with no bound from above"
    yield Row("The rearrangement algorithm on the same risks", seconds, "s", note=note)
    yield against_baseline("Least stop-loss, 20 risks of 100 atoms", least_stop_loss, bracket)
    for name, solver in [("least", mot.minimize), ("greatest", mot.maximize)]:
        work = f"Rank 3 plus 100 entries, n=10, k=10, {name}"
        yield against_baseline(work, lambda solver=solver: rank_three(solver), bracket)
