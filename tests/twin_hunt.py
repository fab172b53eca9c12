"""Models too large for the full program, each held to a tame twin that has the same optimum.

The twin's atoms lie on a binary grid, so that moving or stretching them loses no digit.
"""

import functools
import itertools
import warnings
from collections import Counter
from typing import NamedTuple

import networkx as nx
import numpy as np

import motlang as mot
from motlang.compiler.normalise import normalise
from motlang.compiler.planning import recognise

SECONDS = {True: 6.0, False: 0.3}
GRID = 1024


class Family(NamedTuple):
    """`degree` is that of the objective in the atoms; `movable` if only their differences count."""

    build: object
    k: int
    n: int
    atoms: str = "real"
    degree: int | None = None
    movable: bool = False
    senses: tuple = (1,)


def steps(x):
    return itertools.pairwise(x)


def noise(rng, *x):
    """A random table, whose entries stay as they are when an atom is added."""
    numbers = np.random.default_rng(rng.integers(2**31)).normal(size=[150] * len(x))
    return mot.table(numbers[tuple(slice(v.size) for v in x)], *x)


def queue(x, rng):
    length = 0
    for arrivals in x:
        length = mot.maximum(length + arrivals - 3, 0)
    return length


def growth(x, rng):
    return mot.prod([1 + v * v / 8 for v in x])


def reliability(x, rng):
    graph = nx.grid_2d_graph(3, 3)
    return mot.connected(graph, {edge: v > 0 for edge, v in zip(graph.edges, x)})


def schedule(x, rng):
    dag = nx.DiGraph([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (3, 5), (4, 5)])
    return mot.longest_path(dag, dict(zip(dag.edges, x)))


def quoted(x, rng):
    spread = (x[0] - x[1]) ** 2
    return sum(abs(a - b) for a, b in steps(x)), [mot.E(spread) == independent_mean(x[0], x[1])]


def independent_mean(a, b):
    return float(a.weights @ np.subtract.outer(a.values, b.values) ** 2 @ b.weights)


BOTH = (1, -1)
FAMILIES = {
    "dense": Family(lambda x, rng: noise(rng, *x), 2, 120, senses=BOTH),
    "line": Family(lambda x, rng: abs(x[0] - x[1]), 2, 700, "real", 1, True, BOTH),
    "concave": Family(lambda x, rng: np.sqrt(abs(x[0] - x[1])), 2, 100, movable=True),
    "clouds": Family(lambda x, rng: mot.sqdist(*x), 2, 400, "points", 2, True, BOTH),
    "distance": Family(lambda x, rng: mot.dist(*x), 2, 200, "points", 1, True),
    "chain": Family(lambda x, rng: sum(noise(rng, *p) for p in steps(x)), 8, 25, senses=BOTH),
    "cycle": Family(lambda x, rng: sum(noise(rng, *p) for p in steps([*x, x[0]])), 6, 12),
    "flow": Family(
        lambda x, rng: sum((a - b) ** 2 for a, b in steps(x)) - (x[0] - x[-1]) ** 2,
        *(6, 15, "real", 2, True),
    ),
    "barycenter": Family(lambda x, rng: mot.barycenter_cost(x), 5, 10, "points", 2, True),
    "stop loss": Family(lambda x, rng: mot.maximum(sum(x) - 30, 0), 9, 8, "whole", senses=BOTH),
    "tail": Family(lambda x, rng: sum(x) >= 33, 9, 8, "whole", senses=BOTH),
    "variance": Family(lambda x, rng: sum(x) ** 2, 4, 8, "real", 2, senses=BOTH),
    "product": Family(growth, 6, 5, senses=BOTH),
    "maximum": Family(lambda x, rng: mot.maximum(*x), 12, 20, "real", 1, senses=BOTH),
    "repulsion": Family(
        lambda x, rng: sum(1 / (0.5 + abs(a - b)) for a, b in itertools.combinations(x, 2)),
        *(4, 12, "equal", None, True),
    ),
    "attraction": Family(
        lambda x, rng: sum(abs(a - b) for a, b in itertools.combinations(x, 2)),
        *(9, 10, "real", 1, True),
    ),
    "queue": Family(queue, 12, 6, "whole", senses=BOTH),
    "reliability": Family(reliability, 12, 2, "whole", senses=BOTH),
    "schedule": Family(schedule, 9, 6, "whole", 1, senses=BOTH),
    "quoted": Family(quoted, 4, 15, "real", 1, True, BOTH),
    "martingale": Family(
        lambda x, rng: (sum(abs(a - b) for a, b in steps(x)), [mot.martingale(x)]),
        *(4, 5, "walk", 1, True, BOTH),
    ),
    "lookback": Family(
        lambda x, rng: (mot.maximum(*x) - x[-1], [mot.martingale(x)]),
        *(6, 3, "walk", 1, False, BOTH),
    ),
}


def tame_laws(family, rng):
    k, n = family.k, family.n
    if family.atoms == "walk":
        masses, step = np.ones(1), rng.multinomial(64 - n, np.ones(n) / n) + 1.0
        dates = [masses := np.convolve(masses, step + step[::-1]) for _ in range(k)]
        return [(np.arange(len(m)) - len(m) // 2.0, m / m.sum()) for m in dates]
    laws = []
    for _ in range(1 if family.atoms == "equal" else k):
        real = np.rint(GRID * rng.normal(size=(n, 2) if family.atoms == "points" else n)) / GRID
        weights = rng.random(n) + 0.05 if rng.random() < 0.6 else np.ones(n)
        laws.append((np.arange(1.0 * n) if family.atoms == "whole" else real, weights))
    return [(values, weights / weights.sum()) for values, weights in laws] * (k // len(laws))


def stated(family, laws, seed, loose=False):
    """The variables, the cost and the constraints. If `loose`, the last variable is free."""
    x = [mot.Marginal(*law, name=f"x{i}") for i, law in enumerate(laws)]
    x[-1] = mot.Free(x[-1].values, name="last") if loose else x[-1]
    built = family.build(x, np.random.default_rng(seed))
    return (x, *built) if isinstance(built, tuple) else (x, 1 * built, [])


def with_odd_atoms(family, laws, kinds, rng):
    """Atoms so light that they move no optimum by 1e-13, however far they are."""
    far = rng.choice([-1, 1]) * 2.0 ** rng.integers(20, 60)
    odd = [(0.25, 10 ** rng.uniform(-30, -16))] * ("light atom" in kinds)
    odd += [(far, 0.0)] * ("empty far atom" in kinds)
    odd += [(far, 1e-20 / far**2)] * ("light far atom" in kinds)
    chosen = rng.random(family.k) < 0.5 if family.atoms != "equal" else np.ones(family.k, bool)
    if family.atoms == "walk" or family.build is growth:
        # An earlier date must stay inside the later ones, and far atoms must not multiply.
        chosen[:] = np.arange(family.k) == family.k - 1
    for (values, weights), changed in zip(laws, chosen):
        for value, weight in odd * int(changed):
            value = np.rint(value) if family.atoms in ("whole", "walk") else value
            values = np.concatenate([values, np.full((1, *values.shape[1:]), value)])
            weights = np.append(weights, weight)
        yield values, weights


def avoided_penalty(x, tame, sign, rng):
    """A huge cost on some pairs of atoms that the twin's coupling does not use."""
    first = rng.integers(len(x) - 1)
    pair, law = x[first : first + 2], tame.coupling.marginal(*tame.variables[first : first + 2])
    barred = np.zeros([v.size for v in pair])
    barred[: law.shape[0], : law.shape[1]] = (law == 0) & (rng.random(law.shape) < 0.3)
    sizes = 10.0 ** rng.integers(8, 33) * (1 + rng.integers(2) * rng.random(barred.shape))
    return mot.table(sign * barred * sizes, *pair)


KINDS = ("scale", "constant", "penalty", "light atom", "empty far atom", "light far atom")


def twins(seed):
    """The tame solution, the wild problem, and the map from the one's values to the other's."""
    rng, name = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]
    laws, sign = tame_laws(family, rng), int(rng.choice(family.senses))
    state = mot.minimize if sign > 0 else mot.maximize
    tame = state(*stated(family, laws, seed)[1:]).solve(time_limit=SECONDS[True])
    kinds = [*KINDS, *["moved"] * family.movable, *["stretched"] * bool(family.degree)]
    kinds += ["heavy fit"] * (family.n <= 30)
    kinds = set(rng.choice(kinds, rng.integers(1, 4)).tolist())
    kinds -= {"empty far atom", "light far atom"} if "heavy fit" in kinds else set()
    move = 2.0 ** rng.integers(20, 41) * ("moved" in kinds)
    stretch = 2.0 ** (rng.integers(-60, 61) * ("stretched" in kinds))
    laws = [(stretch * (v + move), w) for v, w in with_odd_atoms(family, laws, kinds, rng)]
    x, cost, constraints = stated(family, laws, seed, "heavy fit" in kinds)
    factor, constant = stretch ** (family.degree or 0), 0.0
    if "penalty" in kinds:
        cost = cost + factor * avoided_penalty(x, tame, sign, rng)
    if "heavy fit" in kinds:
        fit, least = [(mot.tv, 6), (mot.kl, 20)][rng.integers(2)]
        cost = cost + sign * factor * 10.0 ** rng.integers(least, 33) * fit(
            mot.law(x[-1]), laws[-1][1]
        )
    if "constant" in kinds:
        constant = factor * rng.choice([-1, 1]) * 10.0 ** rng.integers(3, 13)
        cost = cost + constant
    if "scale" in kinds:
        scale = 10 ** rng.uniform(-30, 30)
        cost, factor, constant = scale * cost, scale * factor, scale * constant
    return tame, state(cost, constraints), (factor, constant), f"{name} with {sorted(kinds)}"


def hold_twins(seed, tally=None):
    tally = Counter() if tally is None else tally
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mot.ConvergenceWarning)
        tame, problem, change, about = twins(seed)
        judge = functools.partial(_judge, tame, *change)
        rng, parts = np.random.default_rng(seed), normalise(problem.model).parts
        other = rng.choice(["colgen", "sinkhorn", "mwu", "diagram"]).item()
        fitting = sorted({name for p in parts if p.terms for name in recognise(p).fitting})
        # A small model is solved before any bound matters, so an oracle's slips show only here.
        forced = [("colgen", rng.choice(fitting).item())] if fitting else []
        for method, structure in [("auto", None), (other, None), *forced]:
            plan = problem.explain(method, structure=structure, time_limit=1)
            same_structure = method == "auto" and "penalty" not in about and "fit" not in about
            if not plan.tractable and not same_structure:
                continue
            try:
                seconds = SECONDS[method == "auto"]
                solution = problem.solve(method, structure=structure, time_limit=seconds)
                judge(solution, same_structure, seed % 5 == 0, structure is not None)
            except BaseException as error:
                error.add_note(f"seed {seed}, {method}, {structure}: {about}")
                raise
            tally.update(
                ["solves", f"{'auto' if method == 'auto' else 'others'}: {solution.status}"]
            )
            tally.update(
                f"reached {name}" for name in plan.structure.split("+") * (method == "auto")
            )


def _judge(tame, factor, constant, solution, same_structure, checked, forced):
    low, high = (constant + factor * end for end in (tame.lower, tame.upper))
    slack = factor * (2e-12 + 2e-10 * abs(tame.value)) + 1e-15 * abs(constant)
    assert solution.lower <= high + slack, f"{solution} is above {high}"
    assert solution.upper >= low - slack, f"{solution} is below {low}"
    if solution.status == "optimal":
        assert solution.gap <= 1e-9 * abs(solution.value) + slack, solution
    if tame.status == "optimal" and not forced and (same_structure or solution.status == "stalled"):
        assert solution.status == "optimal" or solution.method in ("sinkhorn", "mwu"), solution
    if checked and np.isfinite(solution.value):
        assert solution.check().ok, solution.check()
