"""Problems and their outcomes as bytes, which any executor can carry, lambdas and all."""

from __future__ import annotations

import io
import pickle
import traceback
from typing import Any

import cloudpickle

from motlang.language.errors import ConvergenceWarning, ModelError, MotlangError
from motlang.problem import Problem
from motlang_backends.quiet import quietly


def pack(problem: Problem, options: dict[str, Any]) -> bytes:
    try:
        return cloudpickle.dumps((problem, options))
    except Exception as error:
        raise ModelError(f"the problem cannot be sent to a worker: {error}") from error


def solve_parcel(parcel: bytes) -> bytes:
    """A worker's task. The reply holds a solution or an exception."""
    problem = None
    try:
        problem, options = pickle.loads(parcel)
        given = {name: value for name, value in options.items() if value is not None}
        # The caller gives one warning for all the solves that stop early.
        with quietly(ConvergenceWarning):
            return _reply(problem.solve(**given), problem)
    except Exception as error:
        if not isinstance(error, MotlangError):
            error.add_note(f"In the worker:\n{traceback.format_exc()}")
        try:
            reply = _reply(error, problem)
            unpack(reply, problem)
            return reply
        except Exception:
            # Not every exception survives pickling.
            return _reply(MotlangError(f"{type(error).__name__}: {error}"), None)


def unpack(reply: bytes, problem: Problem | None) -> Any:
    """The outcome, with the very variables, cost and constraints of `problem` inside it."""
    shared = _shared(problem)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return shared[place]

    return Unpickler(io.BytesIO(reply)).load()


def _shared(problem: Problem | None) -> list[Any]:
    """What both sides have already, and a reply names by position."""
    if problem is None:
        return []
    return [
        problem.model,
        problem.model.written,
        problem.cost,
        problem.variables,
        *problem.variables,
        *problem.constraints,
        *problem.parameters,
    ]


def _reply(outcome: Any, problem: Problem | None) -> bytes:
    places = {id(each): place for place, each in enumerate(_shared(problem))}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return places.get(id(value))

    buffer = io.BytesIO()
    Pickler(buffer).dump(outcome)
    return buffer.getvalue()
