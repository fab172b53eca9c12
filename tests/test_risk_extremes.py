"""Risk brackets at extreme levels and on wild laws, against closed forms and exact arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import special, stats

import motlang as mot
from motlang.models import expected_shortfall, value_at_risk

LEVELS = [1e-9, 1e-4, 0.3, 0.5, 0.95, 0.9995, 1 - 1e-6, 1 - 1e-9, 1 - 1e-12]


def normal_quantile(depth, rest):
    return -special.ndtri(depth) if depth < rest else special.ndtri(rest)


def log_depth(depth, rest):
    return -math.log(depth) if depth < rest else -math.log1p(-rest)


def lognormal(s):
    def top(depth, rest):
        return math.exp(s * s / 2) * special.ndtr(s - normal_quantile(depth, rest))

    return stats.lognorm, (s,), lambda *at: math.exp(s * normal_quantile(*at)), top


def pareto(b):
    return (
        stats.pareto,
        (b,),
        lambda u, _: u ** (-1 / b),
        lambda u, _: u ** (1 - 1 / b) * b / (b - 1),
    )


def weibull(c):
    def top(*at):
        return special.gamma(1 + 1 / c) * special.gammaincc(1 + 1 / c, log_depth(*at))

    return stats.weibull_min, (c,), lambda *at: log_depth(*at) ** (1 / c), top


def gamma(a):
    def quantile(depth, rest):
        return special.gammainccinv(a, depth) if depth < rest else special.gammaincinv(a, rest)

    return stats.gamma, (a,), quantile, lambda *at: a * special.gammaincc(a + 1, quantile(*at))


def student(v):
    def quantile(depth, rest):
        return -special.stdtrit(v, depth) if depth < rest else special.stdtrit(v, rest)

    def top(*at):
        return (v + quantile(*at) ** 2) / (v - 1) * stats.t.pdf(quantile(*at), v)

    return stats.t, (v,), quantile, top


def fisk(c):
    def top(depth, _):
        return special.beta(1 - 1 / c, 1 + 1 / c) * special.betainc(1 - 1 / c, 1 + 1 / c, depth)

    return stats.fisk, (c,), lambda depth, rest: (rest / depth) ** (1 / c), top


NORMAL = stats.norm, (), normal_quantile, lambda *at: stats.norm.pdf(normal_quantile(*at))
UNIFORM = stats.uniform, (), lambda _, rest: rest, lambda u, _: u * (1 - u / 2)
# Each law has its quantile, and its integral over the top, by a depth and its complement.
FALLING = [*map(pareto, [1.001, 1.1, 2, 7]), *map(weibull, [0.1, 1]), *map(gamma, [1e-3, 0.5])]
SYMMETRIC = [NORMAL, UNIFORM, *map(student, [1.2, 2, 5])]
LAWS = [*FALLING, *SYMMETRIC, *map(lognormal, [0.5, 8, 20]), *map(fisk, [1.5, 4]), gamma(300)]


def placed(rng, law):
    """A frozen law of any scale and offset, with its quantile and its shortfall."""
    family, shapes, quantile, top = law
    scale = 10.0 ** rng.choice([0, rng.uniform(-30, 30)])
    loc = scale * rng.choice([0, 0, 1e6, -1e12, -3])
    return (
        family(*shapes, loc=loc, scale=scale),
        lambda *at: loc + scale * quantile(*at),
        lambda *at: loc + scale * top(*at) / at[0],
    )


def assert_holds(bracket, truth, slack=1e-12):
    assert bracket.lower <= bracket.value <= bracket.upper
    error = slack * abs(truth)
    assert bracket.lower - error <= truth <= bracket.upper + error
    coupling = bracket.coupling
    for variable in coupling.variables:
        assert np.abs(coupling.marginal(variable) - variable.weights).sum() < 1e-9


def pick(rng, items):
    return items[rng.integers(len(items))]


@pytest.mark.parametrize("seed", range(8))
def test_shortfalls_of_wild_laws(seed):
    rng = np.random.default_rng(seed)
    level, n = pick(rng, LEVELS), pick(rng, [2, 7, 200])
    laws = [placed(rng, pick(rng, LAWS)) for _ in range(rng.integers(1, 4))]
    bounds = expected_shortfall([law[0] for law in laws], level, n=n)
    truth = sum(law[2](1 - level, level) for law in laws)
    assert_holds(bounds.worst, truth)
    assert bounds.worst.upper < math.inf
    if len(laws) == 1:
        assert_holds(bounds.best, truth)
    # A symmetric risk can cancel its twin.
    risk = placed(rng, pick(rng, SYMMETRIC))[0]
    assert_holds(expected_shortfall([risk] * 2, level, n=n).best, 2 * risk.median())
    # With a falling density, each twin's top meets the other's bottom.
    risk, _, shortfall = placed(rng, pick(rng, FALLING))
    half = (1 - level) / 2
    if half > 1e-3:
        truth = (risk.mean() - (1 - half) * shortfall(1 - half, half)) / half
        truth += shortfall(half, 1 - half)
        assert_holds(expected_shortfall([risk] * 2, level, n=n).best, truth, 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_quantiles_of_wild_laws(seed):
    rng = np.random.default_rng(seed)
    level, n = pick(rng, LEVELS), pick(rng, [1, 7, 200])
    risk, quantile, _ = placed(rng, pick(rng, LAWS))
    alone = value_at_risk([risk], level, n=n)
    assert_holds(alone.worst, quantile(1 - level, level))
    assert_holds(alone.best, quantile(1 - level, level))
    # Makarov's bounds, which two risks attain.
    risk, quantile, _ = placed(rng, pick(rng, FALLING))
    bounds = value_at_risk([risk] * 2, level, n=n)
    assert_holds(bounds.worst, 2 * quantile((1 - level) / 2, (1 + level) / 2))
    assert_holds(bounds.best, quantile(1 - level, level) + risk.support()[0])


@pytest.mark.parametrize("level", [0.9995, 0.9999, 1 - 1e-12])
def test_solvency_levels_stay_tight(level):
    worst = value_at_risk([stats.lomax(2)] * 8, level).worst
    assert_holds(worst, 2 * math.sqrt(56 / (1 - level)) - 8)
    assert worst.upper < 1.01 * worst.lower


def pieces(values, weights):
    """(start, end, value) along the unit interval, in exact arithmetic."""
    atoms = sorted((Fraction(v), Fraction(w)) for v, w in zip(values, weights) if w)
    total = sum(w for _, w in atoms)
    ends = [0, *itertools.accumulate(w / total for _, w in atoms)]
    return [(a, b, v) for a, b, (v, _) in zip(ends, ends[1:], atoms)]


def opposed(first, second, low, high):
    """The totals and masses of two laws in opposite order between two levels."""
    pairs = (
        (x + y, min(b, high, low + high - c) - max(a, low, low + high - d))
        for (a, b, x), (c, d, y) in itertools.product(first, second)
    )
    return [(total, mass) for total, mass in pairs if mass > 0]


def top_mean(law, level):
    return sum(v * max(b - max(a, level), 0) for a, b, v in law) / (1 - level)


def wild_atoms(rng):
    size = rng.integers(1, 6)
    values, weights = rng.normal(size=size), rng.random(size)
    for _ in range(rng.integers(3)):
        values = np.append(values, rng.choice([-1, 1]) * 10 ** rng.uniform(0, 25))
        weights = np.append(weights, rng.choice([0, 1, 1, 1]) * 10 ** -rng.uniform(0, 22))
    return (values + rng.choice([0, 0, 1e9])) * 10.0 ** rng.choice([0, -30, 30]), weights


@pytest.mark.parametrize("seed", range(20))
def test_wild_discrete_pairs_against_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    level = pick(rng, LEVELS)
    risks = [mot.Marginal(*wild_atoms(rng)) for _ in range(2)]
    laws, exact = [pieces(risk.values, risk.weights) for risk in risks], Fraction(level)
    if seed % 2:
        atoms = np.unique(risks[0].values, return_inverse=True)
        risks[0] = stats.rv_discrete(values=(atoms[0], np.bincount(atoms[1], risks[0].weights)))
    bounds = value_at_risk(risks, level, n=50)
    assert_holds(bounds.worst, float(min(opposed(*laws, exact, 1))[0]))
    assert_holds(bounds.best, float(max(opposed(*laws, 0, exact))[0]))
    bounds = expected_shortfall(risks, level, n=50)
    assert_holds(bounds.worst, float(sum(top_mean(law, exact) for law in laws)))
    coupling = bounds.worst.coupling
    totals = sum(v.values[atoms] for v, atoms in zip(coupling.variables, coupling.indices.T))
    attained = float(top_mean(pieces(totals, coupling.weights), exact))
    assert attained == pytest.approx(bounds.worst.value, rel=1e-6, abs=0)
    assert_holds(bounds.best, float(top_mean(pieces(*zip(*opposed(*laws, 0, 1))), exact)))


@pytest.mark.parametrize("level", [1e-9, 0.95, 1 - 1e-12])
@pytest.mark.parametrize(
    "risk",
    [stats.bernoulli(1e-13), stats.poisson(1e-7), stats.poisson(3, loc=-4), stats.binom(20, 1e-3)],
)
def test_rare_counts(risk, level):
    values = np.arange(-4.0, 32)
    law, exact = pieces(values, risk.pmf(values)), Fraction(level)
    worst = expected_shortfall([risk] * 2, level, n=50).worst
    assert_holds(worst, float(2 * top_mean(law, exact)))
    assert worst.upper - worst.lower <= 1e-6 * abs(worst.upper)
    bounds = value_at_risk([risk] * 2, level, n=50)
    assert_holds(bounds.worst, float(min(opposed(law, law, exact, 1))[0]))
    assert_holds(bounds.best, float(max(opposed(law, law, 0, exact))[0]))


class Catastrophe(stats.rv_continuous):
    """An exponential loss, which once in 1e12 times is 1e15 times as large."""

    def _cdf(self, x):
        return 1 - self._sf(x)

    def _sf(self, x):
        return (1 - 1e-12) * np.exp(-x) + 1e-12 * np.exp(-x / 1e15)


class Blurred(stats.rv_continuous):
    """A Pareto tail that is known only as 1 − cdf."""

    def _cdf(self, x):
        return 1 - x**-2.0


class BlurredWithDensity(Blurred):
    def _pdf(self, x):
        return 2 * x**-3.0


def test_a_rare_far_component_counts():
    worst = expected_shortfall([Catastrophe(a=0)()], 0.9, n=200).worst
    assert_holds(worst, 1 + math.log(10) + 1e4)
    assert worst.upper < 1.001 * worst.lower
    bins = stats.rv_histogram(([1, 0, 1e-10], [0, 1, 1e12, 2e12]), density=False)
    worst = expected_shortfall([bins], 0.9, n=200).worst
    assert_holds(worst, 0.95 + 1500)
    assert worst.upper < 1.01 * worst.lower


def test_a_tail_that_cannot_be_read_is_left_open():
    risk = Blurred(a=1)()
    worst = expected_shortfall([risk], 0.99, n=200).worst
    assert 19.99 < worst.lower <= 20 and worst.upper == math.inf
    assert_holds(value_at_risk([risk] * 2, 1 - 1e-12).worst, 2 * (2 / (1 - (1 - 1e-12))) ** 0.5)


def test_a_density_closes_such_a_tail():
    worst = expected_shortfall([BlurredWithDensity(a=1)()], 0.99, n=200).worst
    assert 19.99 < worst.lower <= 20 <= worst.upper < 20.01


@pytest.mark.parametrize("measure", [value_at_risk, expected_shortfall])
def test_batches_and_absurd_sizes_are_refused(measure):
    for batch in (stats.norm([0, 5]), stats.norm([0])):
        with pytest.raises(mot.ModelError, match="batch"):
            measure([batch], 0.9)
    with pytest.raises(mot.IntractableError, match="lower n"):
        measure([stats.norm()], 0.9, n=10**11)


class RoughNormal(stats.rv_continuous):
    """The true density, with a distribution function that is right to four digits of the tail."""

    def _pdf(self, x):
        return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)

    def _cdf(self, x):
        return special.ndtr(x * (1 + 1e-5))

    def _sf(self, x):
        return self._cdf(-x)


@pytest.mark.parametrize("level", [0.9, 0.999])
def test_a_rough_distribution_function_is_caught_by_its_density(level):
    quantile = special.ndtri(level)
    shortfall = stats.norm.pdf(quantile) / (1 - level)
    for measure, truth in (value_at_risk, quantile), (expected_shortfall, shortfall):
        bracket = measure([RoughNormal()()], level, n=200).worst
        assert 0.9 * truth < bracket.lower <= truth <= bracket.upper


@pytest.mark.parametrize("level", [1 - 1e-4, 1 - 1e-6])
def test_a_huge_count_has_no_false_bracket_where_scipy_cuts_its_series_short(level):
    mean = 10**8
    counts = mean + np.arange(100_000)
    tails = np.cumsum(stats.poisson.pmf(counts[::-1], mean))[::-1]
    truth = counts[np.argmax(tails <= 1 - level)] - 1
    try:
        bounds = value_at_risk([stats.poisson(mean)], level, n=10)
    except mot.ModelError as refusal:
        assert "than SciPy resolves" in str(refusal) and level > 0.99999
    else:
        assert bounds.worst.lower <= truth <= bounds.worst.upper


@pytest.mark.parametrize(
    ("body", "top", "weight", "far"),
    [
        (stats.truncate(stats.Uniform(a=0, b=2), ub=1), 0.95, 1e-9, 1e13),
        (stats.Normal(), stats.norm.pdf(special.ndtri(0.9)) / 0.1, 1e-150, 1e155),
    ],
)
def test_a_far_part_of_a_mixture_counts_under_any_error_of_the_rest(body, top, weight, far):
    risk = stats.Mixture([body, stats.Normal(mu=far)], weights=[1 - weight, weight])
    worst = expected_shortfall([risk], 0.9, n=10).worst
    assert_holds(worst, top + weight * far / 0.1)
    assert worst.upper < 1.01 * worst.lower


def test_a_mixture_whose_median_scipy_cannot_find_is_read():
    parts = [stats.Normal(mu=-1e26, sigma=1e20), stats.Normal(mu=1e33, sigma=1e30)]
    bounds = value_at_risk([stats.Mixture(parts, weights=[0.75, 0.25])], 0.9, n=10)
    assert_holds(bounds.worst, 1e33 + 1e30 * special.ndtri(0.6))


@pytest.mark.parametrize(
    ("family", "shape"), [(stats.poisson, {"mu": 3.0}), (stats.zipf, {"a": 7.0})]
)
def test_newer_counts_far_out(family, shape):
    counts = np.arange(10_000.0)
    reached = np.cumsum(family.pmf(counts[::-1], **shape))[::-1]
    risk = stats.make_distribution(family)(**shape)
    assert_holds(value_at_risk([risk], 1 - 1e-9, n=10).worst, counts[reached > 1e-9][-1])


def test_a_bracket_that_ran_out_of_time_is_true():
    hurried, full = (
        value_at_risk([stats.lomax(2)] * 8, 0.99, n=100, time_limit=limit).worst
        for limit in (1e-9, None)
    )
    assert_holds(hurried, 2 * math.sqrt(5600) - 8)
    assert hurried.lower < full.lower <= full.upper <= hurried.upper
    assert_holds(expected_shortfall([stats.norm()] * 2, 0.9, n=100, time_limit=1e-9).best, 0.0)
