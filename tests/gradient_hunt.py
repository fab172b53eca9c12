"""Hunt for wrong gradients: python tests/hunt.py FIRST_SEED COUNT gradients.

Some constants and tables of a random model become parameters. The gradient from every structure
that fits is compared with differences of solves of the same model in plain numbers.
"""

import functools
import operator
import warnings
from collections import Counter

import numpy as np

import motlang as mot
from motlang.compiler.normalise import normalise
from motlang.compiler.planning import recognise
from motlang.language.constraints import Always, LawBound, Moment
from motlang.language.expression import Expr, as_expression, postorder
from random_models import Generator
from wild_models import DRAWN, WILD_FAMILIES

STEP = 1e-5
SENSES = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
ENTROPIC = mot.Sinkhorn(reg=0.5, tol=1e-11)


class Generic(Generator):
    """Atoms that tie put most models at a kink, where differences say little."""

    def numbers(self, *shape):
        return (
            super().numbers(*shape)
            if self.ties and self.family in WHOLE
            else self.rng.normal(size=shape)
        )


WHOLE = ("of_a_sum", "product")


def formulas(problem):
    own = [getattr(each, "expr", getattr(each, "condition", None)) for each in problem.constraints]
    return [problem.cost, *(each for each in own if each is not None)]


def rebuilt(problem, given):
    """The problem with other numbers or parameters: by node, constraint or (variable, part)."""
    new = {}
    for v in problem.variables:
        values, weights = (given.get((v, part), getattr(v, part)) for part in ("values", "weights"))
        new[v] = mot.Free(values) if weights is None else mot.Marginal(values, weights)
    for node in postorder(*formulas(problem)):
        args = [new[arg] for arg in node.args]
        if node in given:
            new[node] = mot.table(given[node], *args) if args else as_expression(given[node])
        elif node not in new:
            new[node] = Expr(node.op, args, node.data, node.shape, node.is_label)

    def restated(old):
        if isinstance(old, Always):
            return mot.always(new[old.condition])
        left = (
            mot.E(new[old.expr])
            if isinstance(old, Moment)
            else mot.law(*map(new.get, old.variables))
        )
        return SENSES[old.sense](left, given.get(old, old.bound))

    # One number in several places, of which one is a term by itself.
    cost = (
        given["scale"] * new[problem.cost] - given["scale"]
        if "scale" in given
        else new[problem.cost]
    )
    again = getattr(mot, problem.sense)(cost, list(map(restated, problem.constraints)))
    return again, new


def inputs_of(problem, rng):
    """Some of the numbers in a problem, by what they belong to."""
    nodes = postorder(*formulas(problem))
    exponents = {node.args[1] for node in nodes if node.op == "power"}
    found = [n for n in nodes if n.op in ("table", "constant") and n not in exponents]
    found = [n for n in found if np.any(n.data) and np.isfinite(n.data).any()]
    numbers = {found[i]: found[i].data for i in rng.permutation(len(found))[:2]}
    if rng.random() < 0.4:
        numbers["scale"] = 1.25
    tied = any(isinstance(each, LawBound) and each.is_table for each in problem.constraints)
    for each in problem.constraints:
        if not isinstance(each, Always) and not getattr(each, "is_table", False):
            numbers[each] = each.bound
    first, second = (problem.variables[i] for i in rng.integers(len(problem.variables), size=2))
    numbers[first, "values"] = first.values
    if second.weights is not None and not tied:
        numbers[second, "weights"] = 3 * second.weights
    return numbers


def optimum(problem, method):
    try:
        solution = problem.solve(method)
    except (mot.InfeasibleError, mot.ModelError):
        return np.nan
    value = solution.value if method == "auto" else solution.regularized_value
    finished = solution.status in ("optimal", "within_tolerance") and value is not None
    return value if finished else np.nan


def hold_gradients(seed, tally=None):
    tally, rng = Counter() if tally is None else tally, np.random.default_rng(seed)
    written = Generic(seed, WILD_FAMILIES, DRAWN).model().problem
    numbers = inputs_of(written, rng)
    parameters = {
        k: mot.Parameter(0.9 * np.asarray(v)) for k, v in numbers.items() if type(k) is not tuple
    }
    problem, new = rebuilt(written, numbers | parameters)
    problem = problem.at({parameter: numbers[key] for key, parameter in parameters.items()})
    directions = {key: rng.normal(size=np.shape(each)) for key, each in numbers.items()}
    massless = {
        key: numbers[key] == 0 for key in numbers if type(key) is tuple and key[1] == "weights"
    }
    entropic = seed % 3 == 0 and problem.explain(ENTROPIC).tractable
    method = ENTROPIC if entropic else "auto"
    for key, empty in massless.items():
        directions[key] = np.where(empty, np.abs(directions[key]) * (not entropic), directions[key])

    @functools.cache
    def value(place, step):
        key = list(numbers)[place]
        try:
            return optimum(
                rebuilt(written, numbers | {key: numbers[key] + step * directions[key]})[0], method
            )
        except mot.ModelError:
            return np.nan

    parts = [part for part in normalise(problem.model).parts if part.terms]
    names = sorted({name for part in parts for name in recognise(part).fitting} | {"listed"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mot.ConvergenceWarning)
        for structure in names if np.isfinite(value(0, 0.0)) else ():
            plan = problem.explain(method, structure=structure)
            if not plan.tractable or not all(s.choice.structure.exact for s in plan.steps):
                continue
            solution = problem.solve(method, structure=structure)
            for place, (key, direction) in enumerate(directions.items()):
                asked = (new[key[0]], key[1]) if type(key) is tuple else (parameters[key],)
                try:
                    gradient = solution.gradient(*asked)
                except mot.ModelError as error:
                    assert "step function" in str(error) or "opaque" in str(error), error
                    tally["refused"] += 1
                    continue
                slope = np.sum(np.where(direction != 0, gradient, 0.0) * direction)
                left, right = ((value(place, h) - value(0, 0.0)) / h for h in (-STEP, STEP))
                verdict = judged(
                    slope, left, right, np.any(massless.get(key, False)) and not entropic
                )
                context = f"seed {seed}, {structure}, {method}, {asked}"
                assert verdict, f"{context}: {slope} is not {left} to {right}\n{problem}"
                tally[verdict] += 1
                tally[f"compared in {structure}"] += verdict == "smooth"


def judged(slope, left, right, one_sided):
    """How the slope agrees with the differences on each side; None if it does not."""
    room = 2e-3 * (1 + abs(slope))
    if abs(left - right) < room:
        return "smooth" if abs(slope - (left + right) / 2) < abs(left - right) + room / 20 else None
    if one_sided and abs(slope - right) < room:
        return "at an edge"
    if not abs(left) + abs(right) < 1e3:
        return "infeasible on one side, or at a jump"
    return "at a kink" if min(left, right) - room <= slope <= max(left, right) + room else None
