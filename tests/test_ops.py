"""Every record's rules against its own value, and the canonical form against the formula."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import motlang as mot
from motlang import extend
from motlang.compiler.canonical import canonical
from motlang.extend import Latitude, Span
from motlang.formulas.derivatives import derivative, spans_over
from motlang.formulas.evaluate import tabulate
from motlang.formulas.intervals import Ranges
from motlang.language.expression import Expr, as_expression, postorder
from motlang.language.registry import RECORDS
from motlang.language.variables import variables_in
from motlang.ops.matrices import mapped
from motlang.ops.special import SIGMOIDS, X_LOG_X

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
WILD = np.array([0, 1e-300, 1e-30, 0.1, 0.5, 1, 1.5, 2, 3, 7, 800, 1e15, 1e30, 1e300, np.inf])
WILD = np.append(WILD, -WILD)
X, Y, Z = (mot.Marginal([-1.5, 0, 0.5, 2], name=name) for name in "xyz")
P, Q = (mot.Marginal([[0, 1], [2, -1], [3, 3]], name=name) for name in "pq")
# Taken before any test, such as the manual's, registers an operation of its own.
BUILT_IN = set(RECORDS.values())
TRIANGLE = nx.DiGraph([(0, 1), (0, 2), (1, 2)])


def samples():
    """Nodes of every record. Those that a ufunc builds need no entry."""
    nodes = [X, as_expression(2), P[1], P.sum(), P @ Q, P @ np.array([[1, 0], [-2, 3]]), P * X]
    nodes += [as_expression([X, Y]), mot.where(X, Y, Z), mot.where(X, P, Y), mot.prod([X, Y, Z])]
    nodes += [mot.maximum(X, Y, Z), mot.minimum(X, Y, Z), np.fmax(P, X), scipy.special.gamma(X)]
    nodes += [extend.build(X_LOG_X, X), P[::-1], P / [2, -1]]
    nodes += [extend.build(r, X, data=getattr(scipy.special, n)) for n, r in SIGMOIDS.items()]
    nodes += [(0.3 * (P - Q) ** 2).sum(), (P * Q).sum(), P @ P, (P - [1, 2])[1]]
    for a, b in ((X, Y), (P, Q), (X, P), ([X, Y], [1, 2]), (Z, [X, Y])):
        nodes += [mot.sqdist(a, b), *(mot.dist(a, b, p) for p in (1, 2, 3, np.inf))]
    nodes += [mot.barycenter_cost([P, Q]), mot.barycenter_cost([X, Y, Z], [1, 2, 3])]
    nodes += [mot.connected(TRIANGLE, dict(zip(TRIANGLE.edges, (X > 0, Y > 0, Z > 0))), (0, 2))]
    nodes += [mot.longest_path(TRIANGLE, dict(zip(TRIANGLE.edges, (X, Y, Z))))]
    nodes += [mot.apply(np.add, X, Y), mot.custom([X, Y], lambda j: j[:, 0], min=min)]
    nodes += [mot.in_set([X, Y], lambda j: j[:, 0] > j[:, 1]), mot.sparse({(0, 1): -3}, [X, Y])]
    nodes += [mot.table(np.eye(4), X, Y), mot.low_rank([[X.values, -X.values]] * 2, [X, Y])]
    nodes += [mot.Parameter(2.0), mot.table(mot.Parameter(np.eye(4)), X, Y)]
    stored = scipy.sparse.csr_array(np.diag([-2.0, 0, 1, 3]))
    nodes += [mot.table(stored, X, Y), mot.table(stored, X, Y, missing=7)]
    for ufunc in (key for key in RECORDS if isinstance(key, np.ufunc)):
        nodes.append(ufunc(*(X, Y)[: ufunc.nin]))
        constants = (-3, -2, -0.5, 0, 0.5, 1, 2, 2.5, 3) if ufunc is np.power else (-0.5, 0)
        for constant in constants if ufunc.nin == 2 else ():
            nodes += [ufunc(X, constant), ufunc(constant, X)]
    return nodes


def boxes(node, rng, count, wild):
    """For each operand, 6 values (6, count) and their span; the first two are its ends."""
    values, spans = [], []
    for arg in node.args:
        shape = (count, *arg.shape)
        ends = rng.choice(WILD, (2, *shape)) if wild else rng.integers(-8, 9, (2, *shape)) / 2
        ends[1] = np.where(rng.random(shape) < 0.3, ends[0] + rng.choice([0, 0.3], shape), ends[1])
        ends = ends if wild else ends * rng.choice([0.2, 1], shape)
        low, high = np.sort(ends, axis=0)
        inside = rng.choice(WILD, (4, *shape)) if wild else rng.uniform(low, high, (4, *shape))
        points = np.array([low, high, *np.clip(inside, low, high)])
        nan = (rng.random(shape) < 0.2) & wild
        points[-1][nan] = np.nan
        if not arg.args and not isinstance(arg, mot.Variable):
            points[:], nan = arg.data, np.zeros(shape, bool)
        values.append(points)
        spans.append(Span(points[0], points[1], nan))
    return values, spans


def check_interval(node, rng, wild):
    values, spans = boxes(node, rng, 400, wild)
    low, high, nan = node.rules.span(node, spans)
    for choice in itertools.product(range(6), repeat=len(values)):
        value = node.rules.at(node, [each[j] for each, j in zip(values, choice)])
        room = np.where(np.isfinite(value), 1e-13 * np.abs(value), 0)
        assert np.where(np.isnan(value), nan, (low <= value + room) & (value - room <= high)).all()


def check_slopes(node, rng, wild):
    values, spans = boxes(node, rng, 400, wild)
    partials = node.rules.partials(node, spans, node.rules.span(node, spans))
    for place, (least, most) in enumerate(partials):
        for j, k in itertools.combinations(range(6), 2):
            start = [each[j] for each in values]
            end = [*start[:place], values[place][k], *start[place + 1 :]]
            before, after = node.rules.at(node, start), node.rules.at(node, end)
            step = end[place] - start[place]
            room = 1e-12 * (np.abs(before) + np.abs(after) + 1e-280) / np.abs(step) + 1e-280
            quotient = (after - before) / step
            assert not ((quotient < least - room) | (quotient > most + room)).any()
    # Away from kinks and steps, the slope at a point is one number.
    point = [Span.of(each[2]) for each in values]
    if not wild and not all(span.fixed.all() for span in spans) and not node.rules.tangent:
        least, most = node.rules.partials(node, point, span := node.rules.span(node, point))[0]
        smooth = np.isclose(least, most) | span.wild | spans[0].fixed
        assert np.mean(smooth) > 0.4 or not isinstance(node.args[0], mot.Variable)


def check_derivatives(node, rng):
    """Each derivative, as a formula, against central differences at points without a kink."""
    variables = [arg for arg in node.args if isinstance(arg, mot.Variable)]
    for variable in variables if len(variables) == len(variables_in(node)) else ():
        point = {each: Span.of(rng.uniform(-3, 3, 200)) for each in variables}

        def at(formula, step=0.0, point=point, variable=variable):
            moved = point | {variable: Span.of(point[variable].low + step)}
            span = spans_over(postorder(formula), moved)[formula]
            return np.where(span.fixed, span.low, np.nan) + np.zeros(200)

        quotients = (at(node, 1e-7) - at(node, -1e-7)) / 2e-7
        close = np.isclose(at(derivative(node, variable)), quotients, 1e-4, 1e-6)
        assert close[np.isfinite(quotients) & (at(node) != 0)].all()


def check_curvature(node, rng, wild):
    values, spans = boxes(node, rng, 25, wild)
    for box in range(25):
        own = [Span(*(field[box] for field in span)) for span in spans]
        convex, concave = node.rules.composed(node, own, [extend.AFFINE] * len(own))
        a, b = ([each[rng.integers(6, size=30), box] for each in values] for _ in "ab")
        middle = node.rules.at(node, [np.where(s == t, s, s / 2 + t / 2) for s, t in zip(a, b)])
        first, second = node.rules.at(node, a), node.rules.at(node, b)
        room = 1e-12 * (np.abs(first) + np.abs(second)) + 1e-280
        assert not (convex and (middle > first / 2 + second / 2 + room).any())
        assert not (concave and (middle < first / 2 + second / 2 - room).any())


def check_reach(node):
    atoms = [np.arange(variable.size) for variable in node.args]
    values = tabulate(node, node.args, atoms)
    partial = np.array(list(itertools.product(*(range(-1, len(each)) for each in atoms))))
    low, high, _ = np.broadcast_arrays(
        *node.rules.reach(node, atoms)(list(partial.T))[:2], partial[:, 0]
    )
    for row, least, most in zip(partial, low, high):
        reached = values[tuple(slice(None) if atom < 0 else atom for atom in row)]
        assert least <= reached.min() and reached.max() <= most


def on_all_tuples(expr, variables):
    return tabulate(expr, variables, [np.arange(variable.size) for variable in variables])


def check_canonical(expr):
    variables = variables_in(expr)
    atoms = {variable: np.arange(variable.size) for variable in variables}
    values = on_all_tuples(expr, variables)
    low, high, nan = Ranges(atoms).span(expr)
    room = np.where(np.isfinite(values), 1e-13 * np.abs(values), 0)
    assert np.where(np.isnan(values), nan, (low <= values + room) & (values - room <= high)).all()
    # The algebra of SciPy's functions need not hold at the edge of their domain.
    special = any(node.rules.name == "opaque_ufunc" for node in postorder(expr))
    for latitude in list(Latitude)[: -1 if special else None]:
        other = on_all_tuples(canonical([expr], atoms, latitude)[0], variables)
        sizes = [np.abs(on_all_tuples(node, variables)) for node in postorder(expr)]
        room = 1e-12 * max(each[np.isfinite(each)].max(initial=1) for each in sizes)
        np.testing.assert_allclose(other, values, 0, room * (latitude >= Latitude.ROUNDING))
        assert latitude or (np.signbit(other) == np.signbit(values))[values == 0].all()


def test_every_record_has_a_sample():
    assert {node.rules for node in samples()} == BUILT_IN


@pytest.mark.parametrize("name", sorted(key for key in RECORDS if isinstance(key, str)))
def test_rules_agree_with_the_value(name):
    rng, rules = np.random.default_rng(0), RECORDS[name]
    for node in (node for node in samples() if node.rules is rules):
        numbers = not any(arg.shape for arg in node.args)
        for wild in (False, True) if rules.interval else ():
            check_interval(node, rng, wild)
            if rules.slopes and numbers:
                check_slopes(node, rng, wild)
                check_curvature(node, rng, wild)
        if rules.derivatives and numbers:
            check_derivatives(node, rng)
        if rules.reach:
            check_reach(node)
        check_canonical(node)
        values = on_all_tuples(node, variables_in(node))
        if found := rules.mapping(node):
            images = mapped(on_all_tuples(found[0], variables_in(node)), found[1])
            np.testing.assert_allclose(images, values)
        assert not rules.truth or np.isin(values, (0, 1)).all()
        assert not (rules.magnitude and np.signbit(values).any())
        if rules.elementwise and name not in ("prod", "opaque_ufunc"):
            names = vars(np) | {
                each: getattr(mot, each) for each in ("maximum", "minimum", "where")
            }
            again = eval(
                str(node), vars(scipy.special) | names | {v.name: v for v in (X, Y, Z, P, Q)}
            )
            np.testing.assert_array_equal(on_all_tuples(again, variables_in(node)), values)


UNARY = [
    *(abs, np.fabs, np.square, np.sqrt, np.reciprocal, np.positive, np.negative, np.floor),
    *(np.exp, np.log, np.log1p, np.cosh, np.logical_not),
    *(lambda a, p=p: a**p for p in (-1, 0, 0.5, 1, 1.5, 2, 4)),
    lambda a: 0 - a,
    lambda a: 0.3 * a * a,
    lambda a: a * a,
    lambda a: abs(-3 * a),
    lambda a: np.sqrt(a**2 + 2),
    lambda a: np.maximum(a, -a),
    lambda a: np.minimum(-a, a),
    lambda a: np.hypot(0, a),
    lambda a: mot.where(a > 0, a, -2 * a),
    lambda a: mot.where(a <= 0, 0, a),
    lambda a: (a > 0) * a,
    lambda a: np.copysign(1, a),
    lambda a: scipy.special.xlogy(a, a),
    lambda a: scipy.special.rel_entr(abs(a), 3),
    scipy.special.entr,
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.divide, np.maximum, np.fmax, np.fmin, np.hypot),
    *(np.greater, np.less_equal, np.equal, np.logical_and, np.logical_or, mot.dist, mot.sqdist),
    lambda a, b: mot.where(a > b, a, b),
    lambda a, b: mot.where(a >= b, b, a),
    lambda a, b: mot.where(a > b, a - b, b - a),
    lambda a, b: mot.where(a < b, a - b, 0),
    lambda a, b: np.maximum(a - b, b - a),
    lambda a, b: -mot.minimum(-a, -b, 1),
    lambda a, b: mot.maximum(-0.7 * a, -0.7 * b, 1),
    lambda a, b: ~(~a & ~b),
    lambda a, b: mot.maximum(a, b, -1) > 0.5,
    lambda a, b: np.less_equal(0.5, np.minimum(a, b)),
    *(scipy.special.xlogy, scipy.special.xlog1py),
    lambda a, b: mot.where(a - b > 0, a, b),
    lambda a, b: mot.where(a - b <= 0, a, b),
    lambda a, b: 3 * (a / 3) * (b < a),
]


@pytest.mark.parametrize("wild", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_random_formulas_keep_their_values_and_their_spans(seed, wild):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        nodes = [mot.Marginal([0, *rng.integers(-20, 20, 4) / 10]) for _ in range(2)]
        if wild:
            nodes = [mot.table(rng.choice(WILD, 5), variable) for variable in nodes]
        for _ in range(rng.integers(1, 5)):
            binary = rng.random() < 0.4
            operands = [nodes[-1], nodes[rng.integers(len(nodes))]][: 1 + binary]
            nodes.append(rng.choice(BINARY if binary else UNARY)(*operands))
        check_canonical(nodes[-1])


def test_no_rounding_changes_beneath_a_step():
    x, y = mot.Marginal(np.arange(30) / 10), mot.Marginal(np.arange(30) / 7)
    atoms, inner = {x: np.arange(30), y: np.arange(30)}, 0.3 * (x - y) * (x - y)
    assert str(canonical([inner], atoms)[0]).endswith("** 2")
    point = mot.Marginal(np.arange(6).reshape(3, 2))
    step = np.floor(0.3 * point * 3)[0]
    assert str(*canonical([step], {point: np.arange(3)})) == f"floor(0.3 * {point}[0] * 3)"
    for outer in (inner > 0.3, np.floor(inner), mot.apply(np.sign, inner), inner + (inner == 1)):
        assert canonical([outer], atoms)[0] is outer


def test_a_pole_keeps_the_sign_of_zero():
    for zero in (0 - X, np.minimum(-X, X), (X > 0) * X, mot.where(X < Y, X - Y, 0)):
        check_canonical(1 / zero)
        check_canonical(zero**-1)


def test_shared_nodes_stay_shared_at_any_depth():
    atoms, expr = {X: np.arange(4), Y: np.arange(4)}, X - Y
    for _ in range(3_000):
        expr = np.fabs(expr) - expr
    assert len(postorder(*canonical([expr], atoms))) == len(postorder(expr))
    for step in range(3_000):
        expr = np.maximum(expr, step)
    assert len(canonical([expr], atoms)[0].args) == 3_001


def test_another_package_can_add_operations(monkeypatch):
    for key in ("erf", scipy.special.erf, "huber"):
        monkeypatch.setitem(RECORDS, key, None)
        del RECORDS[key]

    def huber(t):
        return scipy.special.huber(1, t)

    bends = extend.CONVEX, extend.CONCAVE
    extend.smooth(scipy.special.erf, lambda t: 2 / np.pi**0.5 * np.exp(-t * t), bends)
    record = extend.Op(
        "huber",
        lambda node, args: huber(args[0]),
        elementwise=True,
        interval=lambda node, args: Span(
            huber(np.clip(0, *args[0].ends)), np.maximum(*map(huber, args[0].ends))
        ),
        slopes=lambda node, args: [np.clip(args[0].ends, -1, 1)],
        curvature=lambda node, args: extend.CONVEX,
    )
    extend.register(record)
    far = mot.Marginal([3, 4, 4.5, 9])
    gaps = X.values - far.values
    for cost, function in (
        (extend.build(record, X - far), huber),
        (scipy.special.erf(X - far), scipy.special.erf),
    ):
        assert pickle.loads(pickle.dumps(cost)).rules is cost.rules
        solution = mot.minimize(cost).solve(structure="line")
        assert solution.value == pytest.approx(function(gaps).mean())
    with pytest.raises(mot.ModelError, match="already registered"):
        extend.register(extend.Op("add", record.value))
    with pytest.raises(mot.ModelError, match="'gelu' is unknown"):
        Expr("gelu", [X])
