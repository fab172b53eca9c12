"""Solve a part whose structure gives ever better answers of its own, in place of an oracle."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cached_property

from motlang.compiler.lowering import Lowered, lower, side_rows
from motlang.compiler.planning import Step, with_method
from motlang.compiler.structure import Round, Structure
from motlang.solving.audit import Proof, measured
from motlang.solving.infeasibility import Refuted
from motlang.solving.passes import PartSolve
from motlang_backends.core.instance import is_feasible
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.side import SideRows
from motlang_backends.deadline import OutOfTime, watching
from motlang_backends.errors import Refutation
from motlang_backends.interrupts import Clock
from motlang_backends.methods.registry import candidates
from motlang_backends.methods.running import run
from motlang_backends.numerics.tolerances import DUST


class SolveInRounds(PartSolve):
    """Each plan is verified, and valued by the formula. `part` has the best proof's rows."""

    @property
    def clock(self) -> Clock:
        return self._setting.clock

    def allowed(self, value: float) -> float:
        gap = self.tolerance.gap_at(value, self._own_size(value))
        near_zero = abs(value + self.tolerance.rest) <= self.near_zero
        return max(gap, self.near_zero * near_zero)

    def solve(self, found: Structure, gap: Callable[[float], float]) -> tuple[Lowered, Monitor]:
        step = with_method(Step(self.part, {self.choice.name: found}), candidates("diagram"))
        choice = step.chosen()
        lowered = lower(step.part, choice, found.build())
        self._scales = self._scales or [lowered.scale]
        self.helpers.append(choice.backend.name)

        def aim(value: float) -> float:
            return gap(lowered.outward(value)) / lowered.unit + DUST

        monitor = Monitor(lowered.instance, aim, self.clock, self._setting.seed)
        try:
            run(choice.backend, monitor)
        except Refutation as claim:
            self._setting.verify(Refuted(step.part, lowered.outward_claim(claim)))
            raise
        return lowered, monitor

    def advance(self) -> None:
        try:
            with watching(self.clock):
                for each in self._rounds:
                    self._take(each)
                    settled = each.likely - each.lower <= self.allowed(each.likely) < math.inf
                    if self.met or (settled and each.plan is None) or self.clock.expired():
                        break
        except (OutOfTime, Refutation):
            pass
        self._try_floor()
        self.timed_out = self.clock.expired()

    @cached_property
    def _rounds(self) -> Iterator[Round]:
        rounds = self.choice.structure.rounds
        return iter(()) if rounds is None else rounds(self)

    @cached_property
    def _side(self) -> SideRows:
        return side_rows(self._step.part)[0]

    def _own_size(self, value: float) -> float:
        return abs(value - self._scales[0].shift)

    def _take(self, each: Round) -> None:
        part, plan = self._step.part, each.plan
        if plan is not None and is_feasible(plan, plan.loads(), part.masses, self._side):
            found = measured(part, plan)
            self.found = found if found.mean.value < self.found.mean.value else self.found
            self._used_size = self._own_size(self.found.mean.value)
        if each.lower > self.proof.lower:
            self.part = dataclasses.replace(self.part, blocks=each.blocks)
            self.proof = Proof(each.lower, each.potentials, each.duals)
        self._report(self.proof.lower, self.found.mean.value)
