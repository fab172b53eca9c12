"""Many independent solves at once."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from motlang.language import inputs
from motlang.language.errors import ConvergenceWarning, ModelError, MotlangError
from motlang.language.printing import brief
from motlang.parallel.parcels import pack, solve_parcel, unpack
from motlang.parallel.processes import run_locally
from motlang.problem import Problem, check_options
from motlang.results.solution import Solution


def solve_many(
    problems: Iterable[Problem],
    *,
    executor: Any = None,
    workers: int | None = None,
    **solve_options: Any,
) -> list[Solution | Exception]:
    """Each problem's solution, in order, or in its place the exception that it raised.

    `executor` is a `concurrent.futures` executor or a Dask client, and is left open. Without one,
    `workers` local processes of one thread each do the work, by default one for each core.
    `parameters` may be a list, with a dict for each problem.
    """
    problems = _checked(problems)
    check_options(solve_options)
    settings = solve_options.pop("parameters", None)
    settings = settings if isinstance(settings, (list, tuple)) else [settings] * len(problems)
    if len(settings) != len(problems):
        raise ModelError(f"parameters lists {len(settings)} dicts for {len(problems)} problems")
    if executor is not None and workers is not None:
        raise ModelError("workers is the number of local processes; an executor has its own")
    workers = _cores() if workers is None else inputs.count(workers, "workers")
    options = {"progress": False, **solve_options}
    outcomes = [
        _attempt(pack, problem, options | {"parameters": setting})
        for problem, setting in zip(problems, settings)
    ]
    parcels = {index: each for index, each in enumerate(outcomes) if isinstance(each, bytes)}
    replies = {} if executor is None else _run_on(executor, parcels)
    # Dask blames every task that was queued on a worker when it died, so each is tried alone.
    blamed = [index for index, reply in replies.items() if type(reply).__name__ == "KilledWorker"]
    for index in blamed if len(parcels) > 1 else ():
        replies |= _run_on(executor, {index: parcels[index]})
    # When one process of a ProcessPoolExecutor dies, it fails all the work that it had left.
    left = [i for i in parcels if i not in replies or isinstance(replies[i], BrokenProcessPool)]
    replies |= zip(left, run_locally([parcels[index] for index in left], workers))
    for index, reply in replies.items():
        failed = isinstance(reply, Exception)
        outcomes[index] = reply if failed else _attempt(unpack, reply, problems[index])
    warn_of_unfinished(outcomes)
    return outcomes


def _checked(problems: Any) -> list[Problem]:
    if not isinstance(problems, Iterable):
        raise ModelError(f"solve_many takes a list of problems, not {brief(problems)}")
    problems = list(problems)
    for index, problem in enumerate(problems):
        if not isinstance(problem, Problem):
            raise ModelError(f"item {index} is not a problem, but {brief(problem)}")
    return problems


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return error


def _run_on(executor: Any, parcels: dict[int, bytes]) -> dict[int, Any]:
    if hasattr(executor, "get_executor"):
        if executor.asynchronous:
            # Waiting here would block the very loop that has to deliver the results.
            raise ModelError("solve_many needs a Dask client made without asynchronous=True")
        # Impure, so that Dask never answers with the remembered failure of an equal task.
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be an Executor or a Dask client, not {executor!r:.60}")
    futures: dict[int, Future[bytes] | Exception] = {}
    try:
        for index, parcel in parcels.items():
            futures[index] = _attempt(executor.submit, solve_parcel, parcel)
        return {
            index: future if isinstance(future, Exception) else _attempt(_result, future)
            for index, future in futures.items()
        }
    finally:
        for future in futures.values():
            if not isinstance(future, Exception):
                with contextlib.suppress(Exception):
                    future.cancel()


def _result(future: Future[bytes]) -> bytes:
    try:
        return future.result()
    except CancelledError:
        # It has no message, and Dask's executor drops the reason.
        raise MotlangError(
            "the executor cancelled this solve: it was shut down or restarted, or lost its cluster"
        ) from None


def warn_of_unfinished(outcomes: Sequence[Any]) -> None:
    unfinished = [
        index
        for index, outcome in enumerate(outcomes)
        if isinstance(outcome, Solution) and not outcome._finished
    ]
    if unfinished:
        message = f"the solves of problems {brief(unfinished)} stopped early; see their status"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
