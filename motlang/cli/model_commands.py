"""`motlang solve` and `motlang explain`."""

from __future__ import annotations

import argparse

from motlang.cli.arguments import Exit
from motlang.cli.report import output_path, report, show, solve_options
from motlang.files.model_file import read_model
from motlang.files.sections import at
from motlang.language.errors import ModelError


def solve(arguments: argparse.Namespace) -> Exit:
    problem = read_model(arguments.model)
    out = output_path(arguments.out, problem.files)
    with at(arguments.model):
        solution = problem.solve(**solve_options(arguments))
    # The report comes first, so that a failure to write loses no result.
    code = report(solution, arguments.json)
    if out is not None and out.suffix.lower() != ".csv":
        solution.save(out)
    elif out is not None and solution._coupling is not None:
        if not solution.coupling.is_sparse:
            archive = out.with_suffix(".npz")
            raise ModelError(f"the coupling is implicit, with no rows for {out}; use {archive}")
        solution.coupling.to_csv(out)
    return code


def explain(arguments: argparse.Namespace) -> Exit:
    problem = read_model(arguments.model)
    with at(arguments.model):
        plan = problem.explain(**solve_options(arguments))
    if arguments.json:
        names = ("tractable", "structure", "method", "oracles", "treewidth", "memory")
        show({**{name: getattr(plan, name) for name in names}, "text": repr(plan)}, as_json=True)
    else:
        print(plan)
    return Exit.SOLVED if plan.tractable else Exit.INTRACTABLE
