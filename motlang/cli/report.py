"""What the commands print, and the options that they share."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from motlang.cli.arguments import Exit
from motlang.disk import writable
from motlang.language.errors import ModelError
from motlang.results.solution import Solution

_SOLVE_OPTIONS = ("method", "structure", "rtol", "atol", "time_limit", "seed", "progress")


def solve_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `solve` that the user has given."""
    given = vars(arguments)
    return {name: given[name] for name in _SOLVE_OPTIONS if given.get(name) is not None}


def output_path(out: str | None, inputs: Iterable[str | Path]) -> Path | None:
    """Checked before the solve, so that a typing error does not waste it."""
    if out is None:
        return None
    target = writable(out)
    if any(os.path.realpath(each) == str(target) for each in inputs):
        raise ModelError(f"--out would overwrite the input {out}")
    return Path(out)


def show(fields: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        # JSON has no infinity.
        infinite = {k: None for k, v in fields.items() if isinstance(v, float) and math.isinf(v)}
        print(json.dumps({**fields, **infinite}, allow_nan=False))
        return
    for name, value in fields.items():
        text = ", ".join(value) if isinstance(value, list) else value
        print(f"{name:<8}{text:.12g}" if isinstance(value, float) else f"{name:<8}{text}")


def report(solution: Solution, as_json: bool, **more: Any) -> Exit:
    numbers = {name: float(getattr(solution, name)) for name in ("value", "lower", "upper", "gap")}
    show({**numbers, "status": solution.status, "method": solution.method, **more}, as_json)
    if solution.status in ("optimal", "within_tolerance"):
        return Exit.SOLVED
    print(f"motlang: unfinished ({solution.status}); the bounds still hold", file=sys.stderr)
    return Exit.UNFINISHED
