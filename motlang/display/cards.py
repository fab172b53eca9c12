"""The display of each kind of object."""

from __future__ import annotations

import itertools
from typing import Any

from motlang.checking.report import Report
from motlang.compiler.explanation import Explanation
from motlang.display.laws import coupling_table, names, variable_table
from motlang.display.markup import counted, escaped, faint, fields, frame, verdict
from motlang.display.statements import model_rows, statement
from motlang.language.variables import Variable
from motlang.limits import count_text
from motlang.problem import Problem
from motlang.results.coupling import Coupling
from motlang.results.solution import Solution

# A card stays about a screen long, however large its model.
_MOST_LINES, _LONGEST_LINE = 60, 1_000
_MARKS = {True: "ok", False: "FAILED", None: "not checked"}


def card(item: Any) -> str:
    """The HTML of an object, of a size that does not grow with the model."""
    match item:
        case Variable():
            return frame(variable_table(item))
        case Coupling():
            return frame(coupling_table(item))
        case Problem():
            return frame(fields([*model_rows(item.model), _over(item.variables)]))
        case Explanation():
            lines = itertools.islice(item.report(), _MOST_LINES)
            rows = [(label, escaped(text, _LONGEST_LINE)) for label, text in lines]
            return frame(fields([*model_rows(item.normalised.model), *rows]))
        case Solution():
            return frame(fields(_solution_rows(item)))
        case Report():
            return frame(
                fields(
                    (name, f"{verdict(_MARKS[passed], passed)}: {escaped(text, _LONGEST_LINE)}")
                    for name, passed, text in item.findings[:_MOST_LINES]
                )
            )
    return frame(statement(item).html())


def _over(variables: Any) -> tuple[str, str]:
    tuples = count_text(variable.size for variable in variables)
    size = f"{counted(len(variables), 'variable')}, {tuples} tuples"
    return "over", f"{names(variables)} {faint(f'({size})')}"


def _solution_rows(solution: Solution) -> list[tuple[str, str]]:
    model, coupling = solution._model, solution._coupling
    status = verdict(solution.status, solution._finished)
    bounds = f"{solution.lower:.12g} ≤ optimum ≤ {solution.upper:.12g}"
    rows = [
        *([] if model is None else model_rows(model)),
        _over(solution.variables),
        (
            "status",
            f"{status}, by {escaped(solution.method)}",
        ),
        ("value", f"<b>{solution.value:.12g}</b>"),
        ("proven", f"{bounds} {faint(f'(gap {solution.gap:.2g})')}"),
    ]
    if solution.regularized_value is not None:
        rows.append(("regularized", f"{solution.regularized_value:.12g}"))
    kind = "none found" if coupling is None else "sparse" if coupling.is_sparse else "implicit"
    return [*rows, ("coupling", kind)]
