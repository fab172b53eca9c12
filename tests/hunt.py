"""Hunt for wrong answers: python tests/hunt.py FIRST_SEED COUNT [KIND].

The kinds other than the wild default are tame, rows, avoided, twins, states, laws and gradients.
Each random model is solved exactly through every structure that fits it, and once by another
method. Each result is held to the promises of a solve. The truth for wild models is the full
program in exact arithmetic, and for tame ones SciPy's.
"""

import functools
import sys
import time
import traceback
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import pytest

import motlang as mot
from exact_lp import exact_optimum
from gradient_hunt import hold_gradients
from law_models import hold_laws
from motlang.compiler.normalise import normalise
from motlang.compiler.planning import recognise
from random_models import random_model
from reference import assert_feasible, assert_keeps_promises, full_lp
from state_hunt import hold_states
from twin_hunt import hold_twins
from wild_models import HARMLESS, AvoidedGenerator, RowsGenerator, WildGenerator, wild_model

EXACT_METHODS = ("auto", "direct", "lp", "junction", "diagram", "network_simplex", "colgen")
FOR_TWO = ("network_simplex", "greenkhorn", "packing", "newton")
OTHER_METHODS = ("lp", "junction", "sinkhorn", "mwu", "ellipsoid", mot.Sinkhorn(reg=0.3), *FOR_TWO)
# Enough for any exact solve of this size; slow methods stop here and must still be honest.
SECONDS = {True: 20.0, False: 0.05}
REPORT_EVERY = 500


def runs(problem, seed):
    """Column generation and its own solver for each structure that fits, and one other method."""
    parts = [part for part in normalise(problem.model).parts if part.terms]
    fitting = sorted({name for part in parts for name in recognise(part).fitting})
    rng = np.random.default_rng(seed)
    # A model this small has its states listed or merged only if that is asked for.
    fitting += ["listed"] * (seed % 3 == 0 and bool(parts) and "listed" not in fitting)
    yield {"method": "colgen", "structure": "merged"}
    yield {"method": "auto" if seed % 2 else "colgen"}
    yield from ({"method": "colgen", "structure": name} for name in fitting if name != "graphical")
    yield from ({"method": "direct", "structure": name} for name in fitting)
    if seed % 6 < 2:
        yield {"method": "diagram", "structure": "graphical" if seed % 6 else "listed"}
    structure = rng.choice(fitting) if fitting else None
    # Few models suit the methods for two marginals, so those come first where they can run.
    for methods in [FOR_TWO, OTHER_METHODS][rng.random() < 0.2 :]:
        for method in rng.permutation(np.array(methods, object)):
            if problem.explain(method, structure=structure, time_limit=1).tractable:
                yield {"method": method, "structure": structure}
                return


@mock.patch("motlang.structures.merged.oracle.FIRST_ARCS", 8)
def each_solve(problem, seed, judge, tally):
    """Call `judge(solution, exact)` on each run; the solution is None if it says infeasible."""
    reached = set()
    for options in runs(problem, seed):
        patient = options["method"] in EXACT_METHODS
        plan = problem.explain(time_limit=1, **options)
        if not plan.tractable and "structure" in options:
            continue
        reached.update(plan.structure.split("+"), plan.method.split("+"))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mot.ConvergenceWarning)
                try:
                    solution = problem.solve(time_limit=SECONDS[patient], **options)
                except mot.InfeasibleError:
                    solution = None
            exact = patient and all(step.choice.structure.exact for step in plan.steps)
            judge(solution, exact, "structure" in options)
            tally["solves"] += 1
            if exact:
                tally[f"exact solves: {solution.status if solution else 'infeasible'}"] += 1
        except BaseException as error:
            error.add_note(f"seed {seed}, {options}\n{problem}")
            raise
    tally.update(f"reached {name}" for name in reached)


def hold_to_promises(seed, tally=None):
    model = random_model(seed)
    problem = model.problem
    optimum = full_lp(model.costs, problem.variables, model.maximize, model.upper, model.equal)

    def judge(solution, exact, forced):
        if solution and not exact and not np.isfinite(solution.value):
            # On a busy machine a hurried solve may find neither a coupling nor a refutation.
            assert solution.status == "time_limit"
            assert optimum is None or solution.lower - 1e-8 <= optimum <= solution.upper + 1e-8
            return
        assert (solution is None) == (optimum is None)
        if solution is not None:
            assert_keeps_promises(solution, model.costs, optimum, exact)
            law = solution.coupling.marginal(*problem.variables)
            for rows, excess in ((model.upper, float), (model.equal, abs)):
                for row, bound in rows:
                    assert excess(np.sum(law * row) - bound) <= 1e-8 * (1 + np.abs(row).max())
            if seed % 20 == 0:
                assert solution.check().ok, solution.check()

    each_solve(problem, seed, judge, Counter() if tally is None else tally)


# Otherwise every edge of so small a tree would be a table.
@mock.patch("motlang.structures.tree.recognise._SMALL_TABLE", 0)
def hold_wild_to_promises(seed, tally=None, make=WildGenerator):
    model, laws, kinds = wild_model(seed, make)
    problem, sign = model.problem, -1 if model.maximize else 1
    costs = sign * model.costs
    optimum = functools.cache(
        functools.partial(exact_optimum, costs, laws, model.upper, model.equal)
    )

    # A row of near ties may need a multiplier so large that its rounding keeps the gap open.
    harmless = kinds <= set(HARMLESS) - ({"near ties"} if model.upper + model.equal else set())

    def rounding(plan):
        used = plan > 0
        return plan[used] @ (1e-12 * np.abs(costs[used]) + 100 * model.error[used]) + 1e-300

    def judge(solution, exact, forced):
        truth, best = optimum() or (np.inf, None)
        if solution is None:
            assert best is None, "a feasible model was called infeasible"
            return
        lower, upper = sorted([sign * solution.lower, sign * solution.upper])
        assert best is None or lower <= truth + rounding(best), f"{lower} is above {truth}"
        if exact and harmless and best is not None and not forced:
            assert solution.status == "optimal", solution
        if not np.isfinite(solution.value):
            assert solution.status not in ("optimal", "within_tolerance")
            return
        assert_feasible(solution)
        plan = solution.coupling.marginal(*problem.variables)
        value, slack = plan[plan > 0] @ costs[plan > 0], rounding(plan)
        loose = 1e-9 * (plan[plan > 0] @ np.abs(costs[plan > 0]))
        # Terms that carry mass are averaged one by one, so they round even if they then cancel.
        terms = plan[plan > 0] @ model.size[plan > 0]
        loose += 1e-15 * terms
        assert abs(sign * solution.value - value) <= slack + loose + upper - sign * solution.value
        if best is not None and upper < truth - slack - rounding(best) - loose:
            # Masses and rows need hold only to nine digits, which a penalty can magnify.
            assert upper >= optimum(leeway=2e-9)[0] - slack - loose, f"{upper} is below {truth}"
        if solution.status == "optimal" and abs(value) > slack:
            assert solution.gap <= 1e-9 * abs(value) + slack + 2e-14 * terms, solution
        if seed % 10 == 0:
            assert solution.check().ok, solution.check()

    try:
        each_solve(problem, seed, judge, Counter() if tally is None else tally)
    except BaseException as error:
        error.add_note(f"with {sorted(kinds)}")
        raise


def main(first, count, hold):
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", mot.DataWarning)
    tally, failed = Counter(), []
    for seed in range(first, first + count):
        try:
            hold(seed, tally)
        except (Exception, pytest.fail.Exception):
            failed.append(seed)
            traceback.print_exc(limit=-2, file=sys.stdout)
            sys.stdout.flush()
        if (done := seed + 1 - first) % REPORT_EVERY == 0 or done == count:
            report(tally, done, failed)
    return bool(failed)


def report(tally, count, failed):
    for name, times in sorted(tally.items()):
        print(f"{name}: {f'{times / count:.1%} of models' if 'reached' in name else times}")
    print(f"{count} models in {time.process_time():.0f} CPU seconds; failed: {failed}", flush=True)


if __name__ == "__main__":
    holds = {"tame": hold_to_promises, "gradients": hold_gradients}
    holds |= {"states": hold_states, "laws": hold_laws, "twins": hold_twins}
    for kind, make in [("rows", RowsGenerator), ("avoided", AvoidedGenerator)]:
        holds[kind] = functools.partial(hold_wild_to_promises, make=make)
    hold = holds[sys.argv[3]] if sys.argv[3:] else hold_wild_to_promises
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), hold))
