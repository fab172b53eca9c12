"""The random models again, with the numbers that break tolerances."""

import itertools
import operator
from typing import NamedTuple

import numpy as np
from scipy import sparse

import motlang as mot
from random_models import (
    FAMILIES,
    PAIR_FAMILIES,
    Formula,
    Generator,
    RandomModel,
    both,
    last_digit,
    total,
)

#: These leave a model as easy as its tame twin, so exact methods must still say "optimal".
HARMLESS = ("scale", "constant", "penalty", "near ties", "nan branch")
HARSH = ("magnitudes", "offset", "light atom", "far atom", "light far atom", "timestamps")


class WildModel(NamedTuple):
    """`laws` has each variable's weights as they were given, or None."""

    model: RandomModel
    laws: list
    kinds: set


class WildGenerator(Generator):
    constraint_counts = (0, 0, 0, 0, 0, 0, 0, 1, 1, 2)

    def __init__(self, seed, drawn):
        rng, self.laws = np.random.default_rng([seed, 1]), {}
        self.kinds = set(rng.choice(HARMLESS + HARSH, rng.integers(1, 4)).tolist())
        self.offset = 10.0 ** rng.integers(6, 15)
        super().__init__(seed, WILD_FAMILIES, drawn)

    def numbers(self, *shape):
        numbers = super().numbers(*shape)
        if "near ties" in self.kinds:
            numbers = np.rint(numbers) + 10 ** self.rng.uniform(-15, -7) * self.rng.normal(
                size=shape
            )
        if "magnitudes" in self.kinds:
            numbers = numbers * 10 ** self.rng.uniform(-30, 30, shape)
        return numbers

    def variable(self, name, binary):
        rng, tame = self.rng, super().variable(name, binary)
        values, odd = tame.values.copy(), rng.integers(tame.size)
        weights = self.pick(
            [np.ones(tame.size), rng.random(tame.size) + 0.05, rng.integers(3, size=tame.size)]
        )
        weights = weights + float(not weights.any())
        wild = self.kinds if rng.random() < 0.6 else ()
        if "light atom" in wild or "light far atom" in wild:
            weights[odd] = 10 ** rng.uniform(-30, -6)
        if not binary and ("far atom" in wild or "light far atom" in wild):
            values[odd] = self.pick([-1, 1]) * 10 ** rng.uniform(6, 30)
        if not binary and "timestamps" in self.kinds:
            values += 1e8 * rng.permutation(tame.size).reshape(-1, *[1] * (values.ndim - 1))
        if not binary and self.kinds & {"offset", "timestamps"}:
            values += self.offset
        if tame.weights is None and self.family not in (*PAIR_FAMILIES, "tree"):
            return mot.Free(values, name=name)
        self.laws[name] = weights
        return mot.Marginal(values, weights, name=name)

    def with_extras(self, cost, extras, maximize):
        rng, sign = self.rng, -1.0 if maximize else 1.0
        if "nan branch" in self.kinds:
            level = both(
                operator.sub, cost, self.constant([0.0, 0.5, float(np.median(cost.values))])
            )
            cost = self.pick(
                [
                    lambda: both(lambda s: np.fmax(np.sqrt(s), -1.0), level),
                    lambda: both(lambda s: np.fmin(np.log(s) * 0 + s, 2.0), level),
                    lambda: both(lambda s: np.where(s > 0, np.sqrt(s), -1.0), level),
                    lambda: cost,
                ]
            )()
        cost = total([cost, *(extras if rng.random() < 0.5 else [])])
        if "penalty" in self.kinds:
            size, axes = sign * 10.0 ** rng.integers(8, 33), self.some(1, 3)
            barred = rng.random([self.shape[axis] for axis in axes]) < 0.25
            varied = self.pick([1.0, 1 + rng.random(barred.shape)])
            table = self.table(axes, np.where(barred, size * varied, 0.0))
            threshold = both(lambda c: np.where(c, size, 0.0), self.condition())
            capped = both(lambda c: np.where(sign * c > 1, size, c), cost)
            cost = self.pick([total([cost, table])] * 2 + [total([cost, threshold]), capped])
        if "constant" in self.kinds:
            cost = total([cost, self.constant([self.offset, -self.offset])])
        if "scale" in self.kinds:
            cost = both(operator.mul, self.constant([10 ** rng.uniform(-30, 30)]), cost)
        return cost


class RowsGenerator(WildGenerator):
    """Always constrained, by the kinds that have many rows."""

    constraint_counts = (1, 1, 1, 2)
    constraint_kinds = ("conditional", "conditional", "martingale", "martingale", "mapped")
    dates = ()

    def variable(self, name, binary):
        """A date may split the atoms of the one before, so that a martingale can join them."""
        drawn, earlier = super().variable(name, binary), self.dates[-1:]
        if name == "x0":
            self.dates = [drawn]
        if name != f"x{len(self.dates)}" or binary or self.dimension or earlier[0].weights is None:
            return drawn
        values, weights = earlier[0].values, self.laws[earlier[0].name]
        # The third date splits only one atom, which keeps the exact program small.
        count = len(values) if name == "x1" else 1
        if name != "x1" and (name != "x2" or len(values) > 6 or drawn.size % 2):
            return drawn
        far = "light far atom" in self.kinds and self.rng.random() < 0.5
        up, down = (2.0 ** self.rng.integers(-1, 2, count) for _ in range(2))
        up[0] *= 2.0 ** (far * self.rng.integers(10, 45))
        split, shares = values[:count], weights[:count] / (up + down)
        self.laws[name] = np.r_[shares * down, shares * up, weights[count:]]
        values = np.r_[split + up, split - down, values[count:]]
        self.dates.append(mot.Marginal(values, self.laws[name], name=name))
        return self.dates[-1]

    def compared(self, rows, upper, equal):
        sense = self.pick([operator.le, operator.ge, operator.eq])
        sign = -1 if sense is operator.ge else 1
        (equal if sense is operator.eq else upper).extend((sign * r, sign * b) for r, b in rows)
        return sense

    def conditional(self, upper, equal):
        (expr, values, *_), axis = self.nested(1), self.rng.integers(self.k)
        cells = [self.cell([axis], [atom]) for atom in range(self.shape[axis])]
        law = self.independent_law()
        means = np.array(
            [np.sum(law * cell * values) / (np.sum(law * cell) or 1) for cell in cells]
        )
        # A mean of equal values may round away from them, which would forbid its atom.
        seen = [np.broadcast_to(values, self.shape)[cell > 0] for cell in cells]
        means = np.clip(means, list(map(np.min, seen)), list(map(np.max, seen)))
        rows = [(cell * (values - mean), 0.0) for cell, mean in zip(cells, means)]
        given = self.variables[axis]
        return self.compared(rows, upper, equal)(mot.E(expr, given=given), mot.table(means, given))

    def martingale(self, upper, equal):
        if self.dimension:
            return self.conditional(upper, equal)
        count = max(len(self.dates), 2)
        for date in range(1, count):
            move = self.x[date].values - self.x[date - 1].values
            for past in np.ndindex(self.shape[:date]):
                equal.append((self.cell(range(date), past) * move, 0.0))
        return mot.martingale(self.variables[:count])

    def mapped(self, upper, equal):
        axes = self.rng.choice(self.k, 2, replace=False).tolist()
        matrices = [self.numbers(2, self.shape[axis]) for axis in axes]
        entries = [
            np.broadcast_to(a[self.index[axes[0]]] + b[self.index[axes[1]]], self.shape)
            for a, b in zip(*matrices)
        ]
        seen = np.array([np.sum(self.independent_law() * each) for each in entries])
        ours = sum(matrix @ mot.law(self.variables[axis]) for matrix, axis in zip(matrices, axes))
        return self.compared(list(zip(entries, seen)), upper, equal)(ours, seen)


class AvoidedGenerator(WildGenerator):
    """Huge numbers where the optimum has no mass, buried in terms that keep their structure."""

    constraint_counts = (0, 0, 0, 0, 0, 1)

    def __init__(self, seed, drawn):
        self.avoided = {}
        super().__init__(seed, drawn)
        self.kinds = {"avoided atoms"}

    def huge(self):
        return 10.0 ** self.rng.integers(12, 31) * self.pick([1.0, 1 + self.rng.random()])

    def variable(self, name, binary):
        """An atom is avoided if its weight is next to nothing, or if its variable is free."""
        self.kinds, rng = set(), self.rng
        tame = super().variable(name, binary)
        if name == "x1" and rng.random() < 0.4:
            self.laws[name], first = self.laws.get("x0"), self.first
            if first.weights is None:
                return mot.Free(first.values, name=name)
            return mot.Marginal(first.values, self.laws[name], name=name)
        values, odd = tame.values.copy(), rng.integers(tame.size)
        if tame.size > 1 and rng.random() < 0.6:
            self.avoided[int(name[1:])] = odd
            if not binary and rng.random() < 0.4:
                values[odd] = self.pick([-1, 1]) * self.huge()
            self.laws[name] = rng.random(tame.size) + 0.05
            self.laws[name][odd] = 10.0 ** -rng.integers(70, 140)
            tame = mot.Marginal(values, self.laws[name], name=name)
            if self.family not in (*PAIR_FAMILIES, "tree") and rng.random() < 0.5:
                tame, self.laws[name] = mot.Free(values, name=name), None
        self.first = tame if name == "x0" else self.first
        return tame

    def with_extras(self, cost, extras, maximize):
        sign, terms = -1.0 if maximize else 1.0, [cost]
        for axis, atom in self.avoided.items() if self.family != "symmetric" else ():
            if self.rng.random() < 0.4:
                other = self.pick([each for each in range(self.k) if each != axis])
                buried = np.zeros((self.shape[axis], self.shape[other]))
                given = self.variables[axis].weights is not None
                buried[atom] = sign * self.pick([1, -1 if given else 1]) * self.huge()
                terms.append(self.table([axis, other], buried))
        if not self.dimension and np.array_equal(*(x.values for x in self.variables[:2])):
            apart = self.pick([np.square, abs, lambda d: d != 0, lambda d: np.maximum(d, 0)])
            stiff = both(apart, both(operator.sub, *self.x[:2]))
            terms.append(both(operator.mul, self.constant([sign * self.huge()]), stiff))
        return total([*terms, *(extras if self.rng.random() < 0.3 else [])])


def gap(g, axes=(0, 1)):
    convex = g.pick([abs, np.square, lambda d: np.maximum(d, 0.5), lambda d: abs(d) ** 1.5])
    return both(convex, both(operator.sub, *(g.x[axis] for axis in axes)))


def stored(g, axes=(0, 1)):
    shape, missing = [g.shape[axis] for axis in axes], g.pick([0.0, 1.5, np.inf, np.inf])
    kept, numbers = g.rng.random(shape) < (0.8 if missing == np.inf else 0.4), g.numbers(*shape)
    matrix = sparse.coo_array((numbers[kept], np.nonzero(kept)), shape=shape)
    expr = mot.table(matrix, *(g.variables[axis] for axis in axes), missing=missing)
    values = np.where(kept, numbers, missing)[tuple(g.index[axis] for axis in axes)]
    return Formula(expr, values, last_digit(values))


def tree(g):
    edges = [g.rng.permutation([axis, g.rng.integers(axis)]) for axis in range(1, g.k)]
    return total([g.pick([gap, stored, Generator.table])(g, axes) for axes in edges])


def attraction(g):
    return total([gap(g, axes) for axes in itertools.combinations(range(g.k), 2)])


def clouds(g):
    step = g.x[0].values - g.x[1].values
    expr, values = g.pick(
        [
            (mot.sqdist(*g.variables), (step**2).sum(axis=-1)),
            (mot.dist(*g.variables), np.sqrt((step**2).sum(axis=-1))),
            (mot.dist(*g.variables, p=1), abs(step).sum(axis=-1)),
        ]
    )
    blur = (g.x[0].error + g.x[1].error).sum(axis=-1)
    return Formula(expr, values, 1e-15 * values + blur * (1 + 2 * abs(step).sum(axis=-1)))


def own_oracle(g):
    costs = g.numbers(*g.shape)

    def argmin(p):
        return np.unravel_index((costs - sum(np.ix_(*p))).argmin(), costs.shape)

    return Formula(mot.custom(g.variables, lambda j: costs[tuple(j.T)], argmin=argmin), costs)


def square_of_a_sum(g):
    signs = [g.constant([1.0, -1.0]) for _ in g.x]
    return both(np.square, total([both(operator.mul, *pair) for pair in zip(signs, g.x)]))


WILD_FAMILIES = FAMILIES | {
    builder.__name__: builder
    for builder in (gap, attraction, stored, tree, clouds, own_oracle, square_of_a_sum)
}
# A structure that few families have, and most extras destroy, is drawn more often.
EXTRA_DRAWS = {"extreme": 8, "attraction": 6, "symmetric": 5, "own_oracle": 5, "network": 4}
EXTRA_DRAWS |= {"stored": 4, "schedule": 2, "sparse_chain": 2, "barycenter": 3, "clouds": 2}
EXTRA_DRAWS |= {"low_rank": 1, "gap": 1}
DRAWN = [name for name in WILD_FAMILIES for _ in range(1 + EXTRA_DRAWS.get(name, 0))]
# Every seventh model is from the families whose structures are rarest even so.
RARE = (
    ["own_oracle", "extreme"] * 4 + ["barycenter"] * 3 + ["low_rank", "clouds", "gap", "symmetric"]
)


def wild_model(seed, make=WildGenerator):
    """The first model from this seed on which the formula is a number or forbids, everywhere."""
    for attempt in range(100):
        generator = make(100 * seed + attempt, DRAWN if seed % 7 else RARE)
        try:
            with np.errstate(all="ignore", over="raise"):
                model = generator.model()
        except FloatingPointError:
            continue
        # `always` does not excuse a cost that is no number, or infinite with the wrong sign.
        signed = generator.unconstrained * (-1 if model.maximize else 1)
        rows = [row for row, _ in model.upper + model.equal]
        tame = np.abs(signed[signed != np.inf]).max(initial=0.0) < 1e200
        if tame and all(np.abs(row).max() < 1e200 for row in rows):
            laws = [generator.laws.get(v.name, v.weights) for v in generator.variables]
            return WildModel(model, laws, generator.kinds)
    raise AssertionError("no model")
