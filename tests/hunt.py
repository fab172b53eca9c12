"""Hunt for wrong answers: python tests/hunt.py FIRST_SEED COUNT.

Each random model is solved exactly through every structure that fits it, and once by another
method. Each result is held to the promises of a solve against the full LP.
"""

import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import pytest

import motlang as mot
from motlang.compiler.normalise import normalise
from motlang.compiler.planning import recognise
from random_models import random_model
from reference import assert_keeps_promises, full_lp

OTHER_METHODS = (
    *("lp", "junction", "network_simplex", "sinkhorn", "mwu", "ellipsoid"),
    *("greenkhorn", "packing", "newton", mot.Sinkhorn(reg=0.3)),
)
EXACT_METHODS = ("auto", "lp", "junction", "network_simplex", "colgen", "ellipsoid")
# Enough for any exact solve of this size; slow methods stop here and must still be honest.
SECONDS = {True: 20.0, False: 0.08}


def runs(problem, seed):
    """Column generation through each structure that fits, and one other method through one."""
    parts = [part for part in normalise(problem.model).parts if part.terms]
    fitting = sorted({name for part in parts for name in recognise(part).fitting})
    rng = np.random.default_rng(seed)
    yield {"method": "auto" if seed % 2 else "colgen"}
    yield from ({"method": "colgen", "structure": name} for name in fitting if name != "graphical")
    structure = rng.choice(fitting) if fitting else None
    for method in rng.permutation(np.array(OTHER_METHODS, object)):
        if problem.explain(method, structure=structure, time_limit=1).tractable:
            yield {"method": method, "structure": structure}
            return


def hold_to_promises(seed, tally=None):
    model = random_model(seed)
    problem = model.problem
    optimum = full_lp(model.costs, problem.variables, model.maximize, model.upper, model.equal)
    for options in runs(problem, seed):
        patient = options["method"] in EXACT_METHODS and options["method"] != "ellipsoid"
        plan = problem.explain(time_limit=1, **options)
        if not plan.tractable and "structure" in options:
            continue
        if tally is not None:
            tally.update([plan.structure, plan.method, "solves"])
        try:
            if optimum is None:
                with pytest.raises(mot.InfeasibleError):
                    problem.solve(**options)
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mot.ConvergenceWarning)
                solution = problem.solve(time_limit=SECONDS[patient], **options)
            exact = patient and all(step.choice.structure.exact for step in plan.steps)
            assert_keeps_promises(solution, model.costs, optimum, exact)
            law = solution.coupling.marginal(*problem.variables)
            for rows, excess in ((model.upper, float), (model.equal, abs)):
                for row, bound in rows:
                    assert excess(np.sum(law * row) - bound) <= 1e-8 * (1 + np.abs(row).max())
            if seed % 20 == 0:
                assert solution.check().ok, solution.check()
        except BaseException as error:
            error.add_note(f"seed {seed}, {options}\n{problem}")
            raise


def main(first, count):
    warnings.simplefilter("error", RuntimeWarning)
    tally, failed = Counter(), []
    for seed in range(first, first + count):
        try:
            hold_to_promises(seed, tally)
        except (Exception, pytest.fail.Exception):
            failed.append(seed)
            traceback.print_exc(limit=-2, file=sys.stdout)
    print(f"{count} models, {dict(tally)}\nfailed: {failed}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))
