"""Seeded random small models from the whole language, each with its dense cost tensor.

Every builder returns an expression and the same formula evaluated by NumPy or networkx alone.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import networkx as nx
import numpy as np

import motlang as mot
from reference import tensor

PAIR_FAMILIES = ("gap", "clouds", "stored")


class RandomModel(NamedTuple):
    """`costs` is infinite where an `always` fails; `upper` and `equal` are as in `full_lp`."""

    problem: mot.Problem
    costs: np.ndarray
    maximize: bool
    upper: list
    equal: list
    error: np.ndarray
    size: np.ndarray


class Formula(NamedTuple):
    """`error` is about how far rounding inside the formula can move `values`.

    `cancelled` is how much of the size of the terms that it adds up is not left in `values`.
    """

    expr: object
    values: np.ndarray
    error: object = 0.0
    cancelled: object = 0.0

    @property
    def size(self):
        return np.abs(self.values) + self.cancelled


def last_digit(values):
    exact = (values == np.rint(values)) & (np.abs(values) < 2**53)
    return np.where(exact | ~np.isfinite(values), 0.0, 2e-16 * np.abs(values))


def combine(symbolic, numeric, *formulas):
    operands = [formula.values for formula in formulas]
    raw = np.asarray(numeric(*operands))
    values = raw.astype(float)
    error = np.maximum(last_digit(values), absorbed(numeric, operands, values))
    for place, formula in enumerate(formulas if raw.dtype != bool else ()):
        if np.any(formula.error):
            moved = [
                [*operands[:place], operands[place] + side * formula.error, *operands[place + 1 :]]
                for side in (-2, 2)
            ]
            with np.errstate(all="ignore"):
                change = np.fmax(*(np.abs(numeric(*each) - values) for each in moved))
            error = error + np.where(np.isfinite(change), change, 0.0)
    expr = symbolic(*(formula.expr for formula in formulas))
    return Formula(expr, values, error, cancelled(numeric, formulas, values))


@np.errstate(all="ignore")
def absorbed(operation, operands, values):
    """What a sum has lost of its operands, which a whole result does not show."""
    if operation not in (operator.add, operator.sub):
        return 0.0
    a, b = operands[0], operation(0.0, operands[1])
    lost = np.abs((a - (values - (values - a))) + (b - (values - a)))
    return np.where(np.isfinite(lost), lost, 0.0)


@np.errstate(all="ignore")
def cancelled(operation, formulas, values):
    if operation in (operator.add, operator.sub):
        size = formulas[0].size + formulas[1].size
    elif operation is operator.mul and isinstance(formulas[0].expr, float):
        size = formulas[0].size * formulas[1].size
    else:
        return 0.0
    return np.where(np.isfinite(size), size - np.abs(values), 0.0)


def both(function, *formulas):
    return combine(function, function, *formulas)


def total(formulas):
    return functools.reduce(lambda a, b: both(operator.add, a, b), formulas)


def folded(ufunc):
    return lambda *values: functools.reduce(ufunc, values)


class Generator:
    constraint_counts = (0, 0, 0, 0, 1, 1, 2)

    def __init__(self, seed, families, drawn):
        self.rng = rng = np.random.default_rng(seed)
        self.family = self.pick(drawn)
        self.build = families[self.family]
        binary = self.family in ("network", "ising", "events")
        self.ties = rng.random() < 0.5
        k = int(rng.integers(3, 7) if binary else rng.integers(2, 5))
        k = 2 if self.family in PAIR_FAMILIES else k
        self.dimension = int(rng.integers(1, 4)) if self.family in ("barycenter", "clouds") else 0
        self.variables = [self.variable(f"x{i}", binary) for i in range(k)]
        if self.family == "symmetric":
            first = mot.Marginal(np.arange(4.0), rng.integers(2, 4, 4))
            self.variables = [mot.Marginal(first.values, first.weights) for _ in range(min(k, 3))]
        self.k = len(self.variables)
        self.shape = tuple(variable.size for variable in self.variables)
        self.index = np.ix_(*map(np.arange, self.shape))
        self.x = [
            Formula(v, v.values[j], last_digit(v.values[j]))
            for v, j in zip(self.variables, self.index)
        ]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def numbers(self, *shape):
        return self.rng.integers(-2, 4, shape) * 1.0 if self.ties else self.rng.normal(size=shape)

    def variable(self, name, binary):
        rng = self.rng
        if binary:
            return mot.Bernoulli(self.pick([0, 1, 0.5, *rng.random(9)]), name=name)
        n = int(self.pick([1, 2, 2, 3, 3, 3, 4, 4]))
        values = self.numbers(n, self.dimension) if self.dimension else self.numbers(n)
        if rng.random() < 0.1:
            return mot.Free(values, name=name)
        weights = self.pick([np.ones(n), rng.random(n) + 0.05, rng.integers(0, 3, n)])
        return mot.Marginal(values, weights if weights.any() else None, name=name)

    def some(self, least=1, most=3):
        count = self.rng.integers(min(least, self.k), min(most, self.k) + 1)
        return self.rng.choice(self.k, count, replace=self.rng.random() < 0.1)

    def table(self, axes, array=None):
        array = self.numbers(*(self.shape[axis] for axis in axes)) if array is None else array
        expr = mot.table(array, *(self.variables[axis] for axis in axes))
        values = array[tuple(self.index[axis] for axis in axes)]
        return Formula(expr, values, last_digit(values))

    def constant(self, options=(-2.0, -0.5, 0.0, 1.0, 3.0)):
        value = self.pick(options)
        return Formula(value, np.array(value))

    def leaf(self):
        if self.dimension or self.rng.random() < 0.3:
            return self.table(self.some(1, 2))
        return self.pick(self.x)

    def condition(self, depth=1):
        comparison = self.pick([operator.le, operator.gt, operator.ne, operator.ge])
        first = both(comparison, self.nested(depth - 1), self.pick([self.leaf, self.constant])())
        if self.rng.random() < 0.7:
            return first
        symbolic, numeric = self.pick(
            [(operator.and_, np.logical_and), (operator.or_, np.logical_or)]
        )
        negated = combine(operator.invert, np.logical_not, self.condition(depth))
        return combine(symbolic, numeric, first, negated)

    def nested(self, depth):
        if depth <= 0:
            return self.leaf()
        a, b = self.nested(depth - 1), self.nested(depth - 1 - self.rng.integers(2))
        return self.pick(
            [
                lambda: both(self.pick([operator.add, operator.sub, operator.mul]), a, b),
                lambda: both(lambda u, v: (u + v - 1) ** 2, a, b),
                lambda: both(self.pick([abs, np.sin, np.tanh, operator.neg]), a),
                lambda: combine(mot.maximum, np.maximum, a, b),
                lambda: combine(mot.minimum, folded(np.minimum), a, b, self.constant()),
                lambda: combine(mot.where, np.where, self.condition(depth - 1), a, b),
                lambda: combine(mot.sqdist, lambda u, v: (u - v) ** 2, a, b),
                lambda: combine(functools.partial(mot.apply, np.hypot), np.hypot, a, b),
            ]
        )()

    def dense(self, expr, function):
        return Formula(expr, tensor(function, self.variables))

    def model(self):
        rng = self.rng
        maximize = bool(rng.random() < 0.4)
        cost = self.build(self)
        cost = both(operator.mul, self.constant([1.0, 1.0, -1.0, 2.5]), cost)
        extras = [self.table([axis]) for axis in range(self.k) if rng.random() < 0.2]
        if rng.random() < 0.15:
            extras.append(self.nested(1))
        if rng.random() < 0.15:
            axes = self.some(2, 2)
            barred = rng.random([self.shape[axis] for axis in axes]) < 0.2
            extras.append(self.table(axes, np.where(barred, -np.inf if maximize else np.inf, 0)))
        cost = self.with_extras(cost, extras, maximize)
        # Terms of zero keep every variable in the problem.
        zeros = [self.table([axis], np.zeros(size)) for axis, size in enumerate(self.shape)]
        cost = total([cost, *zeros])
        self.unconstrained = costs = np.broadcast_to(cost.values, self.shape)
        constraints, upper, equal = [], [], []
        for _ in range(self.pick(self.constraint_counts)):
            kind = self.pick(["moment", "moment", "moment", "always", "law", "joint"])
            if kind == "always":
                condition = self.condition()
                constraints.append(mot.always(condition.expr))
                costs = np.where(condition.values != 0, costs, -np.inf if maximize else np.inf)
            else:
                constraints.append(getattr(self, kind)(upper, equal))
        problem = (mot.maximize if maximize else mot.minimize)(cost.expr, constraints)
        error, size = (np.broadcast_to(each, self.shape) for each in (cost.error, cost.size))
        return RandomModel(problem, costs, maximize, upper, equal, error, size)

    def with_extras(self, cost, extras, maximize):
        return total([cost, *extras])

    def independent_law(self):
        laws = [
            np.full(v.size, 1 / v.size) if v.weights is None else v.weights for v in self.variables
        ]
        return functools.reduce(np.multiply, np.ix_(*laws))

    def moment(self, upper, equal):
        expr, values, *_ = self.nested(1)
        values = np.broadcast_to(values, self.shape)
        shift = self.pick([0.0, 0.0, 0.1, -0.1]) * self.rng.random() * np.ptp(values)
        bound = float(np.sum(values * self.independent_law())) + shift
        sense = self.pick([operator.le, operator.ge, operator.eq])
        sign = -1 if sense is operator.ge else 1
        (equal if sense is operator.eq else upper).append((sign * values, sign * bound))
        return sense(mot.E(expr), bound)

    def cell(self, axes, atoms):
        masks = [self.index[axis] == atom for axis, atom in zip(axes, atoms)]
        return np.broadcast_to(functools.reduce(np.logical_and, masks), self.shape) * 1.0

    def law(self, upper, equal):
        free = [axis for axis, v in enumerate(self.variables) if v.weights is None]
        axis = self.pick(free or range(self.k))
        capacity = 0.3 + self.rng.random(self.shape[axis])
        upper += [(self.cell([axis], [atom]), bound) for atom, bound in enumerate(capacity)]
        return mot.law(self.variables[axis]) <= capacity

    def joint(self, upper, equal):
        axes = self.rng.choice(self.k, 2, replace=False).tolist()
        law = np.einsum(self.independent_law(), range(self.k), axes)
        equal += [(self.cell(axes, atoms), law[atoms]) for atoms in np.ndindex(law.shape)]
        return mot.joint([self.variables[axis] for axis in axes], law)


def nested(g):
    return total([g.nested(g.rng.integers(1, 4)) for _ in range(g.rng.integers(1, 4))])


def tables(g):
    return total([g.table(g.some(2, 3)) for _ in range(g.rng.integers(1, 6))])


def chain(g):
    step = g.pick([lambda a, b: (a - b) ** 2, lambda a, b: abs(a - b), operator.mul])
    return total([both(step, a, b) for a, b in itertools.pairwise(g.x)])


def of_a_sum(g):
    level = g.pick([0.0, 1.0, 0.3])
    outer = g.pick(
        [
            lambda s: s >= level,
            lambda s: s == level,
            lambda s: s**2,
            lambda s: abs(s - level),
            lambda s: np.maximum(s - level, 0),
            lambda s: np.exp(-s / 4),
            np.sin,
        ]
    )
    summands = [both(operator.mul, g.constant([1.0, 1.0, 0.1, -2.0]), x) for x in g.x]
    if g.rng.random() < 0.25:
        other = total([g.table([axis]) for axis in range(g.k)])
        return both(outer, combine(mot.maximum, np.maximum, total(summands), other))
    return both(outer, total(summands))


def product(g):
    factors = [both(np.cosh, x) for x in g.x] if g.rng.random() < 0.5 else g.x
    whole = combine(lambda *e: mot.prod(e), folded(np.multiply), *factors)
    return both(g.pick([operator.pos, lambda s: np.minimum(s, 2), lambda s: s > 1]), whole)


def sparse_term(g):
    values = np.where(g.rng.random(g.shape) < 0.15, g.numbers(*g.shape), 0.0)
    entries = {tuple(j.tolist()): values[tuple(j)] for j in np.argwhere(values)}
    return Formula(mot.sparse(entries, g.variables), values)


def low_rank(g):
    rank = int(g.rng.integers(1, 4))
    factors = [g.rng.uniform(g.pick([0, -1]), 1, (rank, size)) for size in g.shape]
    values = sum(folded(np.multiply)(*np.ix_(*(f[r] for f in factors))) for r in range(rank))
    cost = Formula(mot.low_rank(factors, g.variables), values)
    sizes = sum(folded(np.multiply)(*np.ix_(*(abs(f[r]) for f in factors))) for r in range(rank))
    cost = cost._replace(error=1e-15 * sizes)
    return total([cost, sparse_term(g)]) if g.rng.random() < 0.5 else cost


def sparse_chain(g):
    return total([chain(g), sparse_term(g)])


def barycenter(g):
    weights = g.rng.random(g.k) + 0.1
    shares = weights / weights.sum()

    def variance(*points):
        pairs = itertools.combinations(zip(shares, points), 2)
        return sum(s * t * np.sum((u - v) ** 2) for (s, u), (t, v) in pairs)

    mean = sum(share * v for share, v in zip(shares, g.variables))
    pairs = itertools.combinations(zip(shares, g.variables), 2)
    spellings = [
        mot.barycenter_cost(g.variables, weights),
        sum(share * mot.sqdist(v, mean) for share, v in zip(shares, g.variables)),
        sum(s * t * mot.sqdist(u, v) for (s, u), (t, v) in pairs),
    ]
    cost = g.dense(g.pick(spellings), variance)
    blur = sum(last_digit(x.values).sum(axis=-1) + 2e-16 * abs(x.values).sum(axis=-1) for x in g.x)
    return cost._replace(error=blur * (2 * np.sqrt(cost.values) + blur))


def network(g):
    edges = list(itertools.combinations(range(4), 2))
    edges = [edges[e] for e in g.rng.permutation(len(edges))[: g.rng.integers(2, 7)]]
    owner = {edge: e % g.k for e, edge in enumerate(edges)}
    graph = nx.Graph(edges)
    terminals = list(graph)[: g.rng.integers(2, 5)]

    def linked(*up):
        working = nx.Graph(edge for edge in edges if up[owner[edge]])
        working.add_nodes_from(graph)
        return set(terminals) <= nx.node_connected_component(working, terminals[0])

    up = {edge: g.variables[owner[edge]] for edge in edges}
    return g.dense(mot.connected(graph, up, terminals), linked)


def schedule(g):
    edges = [(0, 1), (1, 3), (0, 2), (2, 3), (1, 2)][: max(g.k, g.rng.integers(2, 6))]
    dag = nx.DiGraph(edges)
    durations = {edge: both(abs, g.x[e % g.k]) for e, edge in enumerate(edges)}
    paths = [p for a, b in itertools.permutations(dag, 2) for p in nx.all_simple_paths(dag, a, b)]
    lengths = [sum(durations[edge].values for edge in itertools.pairwise(p)) for p in paths]
    expr = mot.longest_path(dag, {edge: each.expr for edge, each in durations.items()})
    longest = functools.reduce(np.maximum, lengths)
    longest = Formula(expr, longest, 1e-15 * longest)
    return g.pick([longest, both(lambda t: np.maximum(t - 2, 0), longest)])


def extreme(g):
    return combine(
        *g.pick([(mot.maximum, folded(np.maximum)), (mot.minimum, folded(np.minimum))]), *g.x
    )


def events(g):
    symbolic, numeric = g.pick([(operator.and_, np.logical_and), (operator.or_, np.logical_or)])
    joined = combine(folded(symbolic), folded(numeric), *g.x)
    level = g.rng.integers(g.k + 1)
    return g.pick([joined, both(lambda s: s >= level, total(g.x))])


def ising(g):
    signs = g.pick([[1.0], [1.0, 1.0, -1.0]])
    pairs = [pair for pair in itertools.combinations(g.x, 2) if g.rng.random() < 0.8]
    strengths = [g.constant([g.pick(signs) * g.rng.random()]) for _ in pairs]
    terms = [both(lambda w, a, b: w * (a != b), w, *pair) for w, pair in zip(strengths, pairs)]
    return total(terms or [g.x[0]])


def symmetric(g):
    return total(
        [both(lambda a, b: 1 / (0.5 + abs(a - b)), *p) for p in itertools.combinations(g.x, 2)]
    )


FAMILIES = {
    builder.__name__: builder
    for builder in (
        *(nested, tables, chain, of_a_sum, product, low_rank, sparse_chain, barycenter),
        *(network, schedule, extreme, events, ising, symmetric),
    )
}


def random_model(seed):
    return Generator(seed, FAMILIES, sorted(FAMILIES)).model()
