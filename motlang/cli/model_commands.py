"""`motlang solve` and `motlang explain`."""

from __future__ import annotations

import argparse
import sys
from typing import Any

import numpy as np

from motlang.cli.arguments import Exit
from motlang.cli.parameters import grid, settings
from motlang.cli.report import (
    TABLES,
    output_path,
    report,
    show,
    show_table,
    solve_options,
    summary,
    write_table,
)
from motlang.files.model_file import FileProblem, read_model
from motlang.files.sections import at
from motlang.language.constraints.phrases import array_text
from motlang.language.errors import ModelError
from motlang.parallel.sweeps import slope_or_note, sweep
from motlang.results.export import columns_of
from motlang.results.solution import FINISHED, Solution

# A saved solution is a ZIP archive of NumPy arrays.
_ARCHIVES = (".npz", ".zip", "")
_CODES = {
    **dict.fromkeys(FINISHED, Exit.SOLVED),
    "infeasible": Exit.INFEASIBLE,
    "intractable": Exit.INTRACTABLE,
    "error": Exit.BAD_INPUT,
}


def solve(arguments: argparse.Namespace) -> Exit:
    problem = _read(arguments)
    if arguments.sweep:
        return _sweep(problem, arguments)
    if arguments.workers is not None:
        raise ModelError("--workers shares the solves of a --sweep, and there is none")
    out = output_path(arguments.out, problem.files, (*TABLES, *_ARCHIVES))
    with at(arguments.model):
        solution = problem.solve(**solve_options(arguments))
    # The report comes first, so that a failure to write loses no result.
    fields = summary(solution) | _parameter_fields(solution, arguments.json)
    code = report(fields, arguments.json, problem.readings)
    if out is not None and out.suffix.lower() in _ARCHIVES:
        solution.save(out)
    elif out is not None and solution._coupling is not None:
        coupling = solution.coupling
        if not coupling.is_sparse:
            archive = out.with_suffix(".npz")
            raise ModelError(f"the coupling is implicit, with no rows for {out}; use {archive}")
        columns = columns_of(coupling.variables, coupling.indices, coupling.weights)
        write_table(out, "coupling", columns, summary(solution))
    return code


def explain(arguments: argparse.Namespace) -> Exit:
    problem = _read(arguments)
    with at(arguments.model):
        explained = problem.explain(**solve_options(arguments))
    if arguments.json:
        names = ("tractable", "structure", "method", "oracles", "treewidth", "memory")
        fields = {**{name: getattr(explained, name) for name in names}, "text": repr(explained)}
    else:
        fields = {}
        print(explained)
    show(fields, arguments.json, problem.readings)
    return Exit.SOLVED if explained.tractable else Exit.INTRACTABLE


def _read(arguments: argparse.Namespace) -> Any:
    problem, values = read_model(arguments.model), settings(arguments.set)
    with at(arguments.model):
        return problem.at(values)


def _parameter_fields(solution: Solution, as_json: bool) -> dict[str, Any]:
    slopes, values = {}, solution.parameters
    for parameter in solution._parameters:
        slopes[parameter.name], note = slope_or_note(solution, parameter)
        if note:
            print(f"motlang: {note}", file=sys.stderr)
    if as_json and slopes:
        arrays = {"parameters": values, "gradient": slopes}
        return {
            key: {n: np.asarray(a).tolist() for n, a in each.items()}
            for key, each in arrays.items()
        }
    lines = [
        f"{array_text(slope)} in {name} = {array_text(np.asarray(values[name]))}"
        for name, slope in slopes.items()
        if not np.isnan(slope).any()
    ]
    return {"slope": f"\n{'':<8}".join(lines)} if lines else {}


def _sweep(problem: FileProblem, arguments: argparse.Namespace) -> Exit:
    out, values = output_path(arguments.out, problem.files, TABLES), grid(arguments.sweep)
    with at(arguments.model):
        result = sweep(problem, values, workers=arguments.workers, **solve_options(arguments))
    columns = result.columns
    if arguments.json:
        rows = zip(*(column.tolist() for column in columns.values()))
        show({"sweep": [dict(zip(columns, row)) for row in rows]}, True, problem.readings)
    else:
        show_table({name: column for name, column in columns.items() if name != "note"})
        show({}, False, problem.readings)
    for note in dict.fromkeys(filter(None, columns["note"])):
        print(f"motlang: {note}", file=sys.stderr)
    if out is not None:
        write_table(out, "sweep", columns, {"model": str(arguments.model), "sense": problem.sense})
    codes = (_CODES.get(status, Exit.UNFINISHED) for status in columns["status"])
    return next(filter(None, codes), Exit.SOLVED)
