"""Solve the parts of a model in turn, under one clock and one tolerance."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

from motlang.compiler.explanation import Explanation, explain
from motlang.compiler.lowering import Lowered
from motlang.formulas.linear import total
from motlang.language.errors import ConvergenceWarning, InfeasibleError
from motlang.language.model import Model
from motlang.results.solution import FINISHED, Solution
from motlang.solving.assembly import Loners, Verdict, assemble
from motlang.solving.conflicts import name_conflict, refute_by_marginals
from motlang.solving.infeasibility import verify
from motlang.solving.options import Options
from motlang.solving.passes import PartSolve, Setting
from motlang.solving.progress import Tracker
from motlang.solving.rounds import SolveInRounds
from motlang.solving.tolerance import Tolerance
from motlang.solving.warm import match_variables, warm_start
from motlang_backends.core.oracle import Start
from motlang_backends.interrupts import Clock
from motlang_backends.methods.registry import candidates
from motlang_backends.numerics.tolerances import PROMISED

# Each round moves the total, and with it the gap that a relative tolerance allows.
_TIGHTENINGS = 5
# A plan that is feasible only to rounding may undercut the bound by this share of its terms.
_UNDERCUT = 100 * PROMISED


def solve(model: Model, method: Any, structure: str | None, options: Options) -> Solution:
    solution = solve_quietly(model, method, structure, options)
    found = "" if solution._coupling else ", and no feasible coupling was found"
    warn_if_open(solution.status, solution.lower, solution.upper, found, stacklevel=4)
    return solution


def warn_if_open(
    status: str, lower: float, upper: float, more: str = "", *, stacklevel: int
) -> None:
    if status not in FINISHED:
        warnings.warn(
            f"the solve stopped ({status}) with the optimum between "
            f"{lower:.9g} and {upper:.9g}{more}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def solve_quietly(model: Model, method: Any, structure: str | None, options: Options) -> Solution:
    """`solve` without its warning, for callers that read the status."""
    clock = Clock(math.inf if options.time_limit is None else options.time_limit)
    timed = options.time_limit is not None
    explanation = explain(model, method, structure, timed=timed, rtol=options.rtol)
    for step in explanation.steps:
        step.chosen()
    refute_by_marginals(model)
    verifier = functools.partial(verify, model)
    setting = Setting(candidates(method), structure, clock, options.seed, verifier)
    try:
        with clock.deferring_interrupts(once=True):
            return _Solve(explanation, options, setting).solution()
    except InfeasibleError as error:
        raise name_conflict(model, error, clock) from None


class _Solve:
    def __init__(self, explanation: Explanation, options: Options, setting: Setting) -> None:
        self.explanation, self.options, self.clock = explanation, options, setting.clock
        model, previous = explanation.normalised.model, options.warm_start
        self.matched = {} if previous is None else match_variables(previous, model.variables)
        self.loners = Loners.of(explanation.normalised.loners, setting.verify)
        self.parts = [self._part(index, setting) for index in range(len(explanation.steps))]
        #: Numbers whose exact sum is the part of the objective that no coupling changes.
        self.constant = [explanation.normalised.constant, explanation.normalised.remainder]
        self.constant += self.loners.mean.pieces
        self.constant += [piece for part in self.parts for piece in part.constant.pieces]
        constant = total(self.constant)
        self.tracker = Tracker(model.sign, constant, len(self.parts), self.clock, options.progress)
        for part in self.parts:
            part.tolerance.rest = constant if len(self.parts) == 1 else part.constant.value

    def solution(self) -> Solution:
        try:
            for index, part in enumerate(self.parts):
                self._advance(part, len(self.parts) - index)
            for _ in range(_TIGHTENINGS if len(self.parts) > 1 else 0):
                self._tighten()
        finally:
            self.tracker.close()
        verdict = self._verdict()
        history = self.tracker.ending(verdict.lower, verdict.upper)
        return assemble(self.explanation, self.loners, self.parts, verdict, history)

    def _part(self, index: int, setting: Setting) -> PartSolve:
        step, options = self.explanation.steps[index], self.options
        exact = step.chosen().backend.exact and step.chosen().structure.exact

        def warm(lowered: Lowered) -> Start | None:
            # A structure's own solver takes no guess, and listing a glued plan may outlast it.
            if (previous := options.warm_start) is None or step.chosen().backend.name == "direct":
                return None
            return warm_start(previous, self.matched, lowered)

        def report(lower: float, upper: float) -> None:
            self.tracker.update(index, lower, upper)

        tolerance = Tolerance.of(options, exact, len(self.explanation.steps))
        kind = SolveInRounds if step.chosen().structure.rounds else PartSolve
        return kind(step, setting, tolerance, report, warm)

    def _advance(self, part: PartSolve, sharing: int) -> None:
        """Solve one part on its share of the time that is left."""
        clock, deadline = self.clock, self.clock.deadline
        if math.isfinite(deadline):
            clock.deadline -= clock.remaining() * (1 - 1 / sharing)
        try:
            part.advance()
        finally:
            clock.deadline = deadline

    def _tighten(self) -> None:
        """Go on with parts that ran out of their time, or whose values cancel in the total."""
        verdict = self._verdict()
        for part in self.parts if verdict.status not in FINISHED else ():
            finished = part.met
            if math.isfinite(verdict.value):
                part.tolerance.rest = verdict.value - part.found.mean.value
                part.tolerance.share = 1 / len(self.parts)
            if (finished or part.timed_out) and not part.met and not self.clock.expired():
                self._advance(part, 1)

    def _verdict(self) -> Verdict:
        parts = self.parts
        pieces = [*self.constant, *(piece for part in parts for piece in part.found.mean.pieces)]
        value, doubt = total(pieces), sum(part.found.doubt for part in parts)
        lower, upper = total([*self.constant, *(p.proof.lower for p in parts)]), value + doubt
        if any(p.gap < -_UNDERCUT * p.found.mean.size and -p.gap > p.excused for p in parts):
            # The bound is proven, so the plan owes its value to what it misses the rows by.
            upper = math.inf
        lower = min(lower, value - doubt)
        gap = upper - lower
        allowed = PROMISED * abs(value)
        excused = sum(part.excused for part in parts) if allowed < gap < math.inf else 0.0
        if gap <= allowed + excused and math.isfinite(gap):
            return Verdict(lower, value, upper, "optimal", allowed + excused)
        rtol = max(part.tolerance.rtol for part in parts)
        allowed = sum(part.tolerance.atol for part in parts) + rtol * abs(value) + excused
        if allowed < gap and lower <= 0 <= upper:
            allowed += sum(part.near_zero for part in parts)
        if any(part.converged is not None for part in parts):
            allowed = math.inf if all(part.converged for part in parts) else 0.0
        if gap <= allowed and math.isfinite(gap):
            return Verdict(lower, value, upper, "within_tolerance", allowed)
        stopped = "time_limit" if any(part.timed_out for part in parts) else "stalled"
        status = "interrupted" if self.clock.interrupted else stopped
        return Verdict(lower, value, upper, status, allowed if math.isfinite(value) else 0.0)
