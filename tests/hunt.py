"""Hunt for wrong answers: python tests/hunt.py FIRST_SEED COUNT.

Each random model is solved by every structure that fits it, exactly and by one other method, and
is held to the promises of a solve against the full LP.
"""

import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import pytest

import motlang as mot
from motlang.compiler.structures import recognisers
from random_models import random_model
from reference import assert_keeps_promises, full_lp

OTHER_METHODS = (
    *("lp", "junction", "network_simplex", "colgen", "sinkhorn", "mwu", "ellipsoid"),
    *("greenkhorn", "packing", "newton", mot.Sinkhorn(reg=0.3)),
)
EXACT_METHODS = ("auto", "lp", "junction", "network_simplex", "colgen", "ellipsoid")
# Enough for any exact solve of this size; slow methods stop here and must still be honest.
SECONDS = {True: 20.0, False: 0.25}


def runs(model, seed):
    """The pairs of structure and method to try, as keyword arguments."""
    problem = model.problem
    fitting = [
        name for name in recognisers() if problem.explain(structure=name, time_limit=1).tractable
    ]
    yield {"method": "auto"}
    for turn, name in enumerate(fitting, seed):
        if name != problem.explain().structure:
            yield {"method": "colgen", "structure": name}
        accepted = [
            method
            for method in np.roll(np.array(OTHER_METHODS, object), turn)
            if problem.explain(method, structure=name, time_limit=1).tractable
        ]
        yield from ({"method": method, "structure": name} for method in accepted[:1])


def hold_to_promises(seed, tally=None):
    model = random_model(seed)
    problem = model.problem
    optimum = full_lp(model.costs, problem.variables, model.maximize, model.upper, model.equal)
    for options in runs(model, seed):
        patient = options["method"] in EXACT_METHODS and options["method"] != "ellipsoid"
        plan = problem.explain(time_limit=1, **options)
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
            if seed % 10 == 0:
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
