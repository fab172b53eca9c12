"""The options of a solve, and the gap that they allow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang.compiler.lowering import Lowered
from motlang.language import inputs
from motlang.language.errors import ModelError
from motlang.results.solution import Solution

EXACT_RTOL = 1e-9
APPROXIMATE_SHARE = 0.01
# In units of ordinary differences in cost: the gap aimed at, and the one that rounding excuses.
_AIMED_ATOL, _EXCUSED_ATOL = 1e-13, 1e-11
# A constant added to the cost may loosen the default tolerance only this much.
_OFFSET_LEEWAY = 10.0


@dataclass(frozen=True)
class Options:
    rtol: float | None = None
    atol: float | None = None
    time_limit: float | None = None
    seed: int = 0
    progress: bool | None = None
    warm_start: Solution | None = None

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "time_limit"):
            if (value := getattr(self, name)) is not None:
                value = inputs.number(value, name, infinite=name == "time_limit")
                if value < 0:
                    raise ModelError(f"{name} must not be negative, but it is {value}")
                object.__setattr__(self, name, None if value == np.inf else value)
        inputs.count(self.seed, "seed", 0)
        if not isinstance(self.warm_start, Solution | None):
            raise ModelError(f"warm_start must be a Solution, not {type(self.warm_start).__name__}")


class Tolerance:
    """The gap allowed in one part, as a function of its objective, in its instance's units."""

    def __init__(self, options: Options, lowered: Lowered, exact: bool, parts: int) -> None:
        self._lowered = lowered
        self._default = options.rtol is None
        self.rtol = EXACT_RTOL if options.rtol is None else options.rtol
        #: In the user's units.
        self.atol = _AIMED_ATOL * lowered.unit
        if options.atol is not None:
            self.atol = max(self.atol, options.atol / parts)
        elif options.rtol is None and not exact:
            self.atol += APPROXIMATE_SHARE * lowered.unit * _spread(lowered)
        #: What the rest of the model adds to the objective, as far as that is known.
        self.rest = 0.0
        #: The part's share of the relative tolerance of the whole.
        self.share = 1.0

    @property
    def excused(self) -> float:
        """The gap, in the user's units, that rounding may leave open in an exact solve."""
        lowered = self._lowered
        return _EXCUSED_ATOL * lowered.unit + 1e-15 * lowered.part.layout.k * abs(lowered.shift)

    def __call__(self, value: float) -> float:
        lowered = self._lowered
        size = self.share * abs(self.rest + lowered.outward(value)) / lowered.unit
        if self._default:
            size = min(size, _OFFSET_LEEWAY * max(1.0, abs(value)))
        return self.atol / lowered.unit + self.rtol * size


def _spread(lowered: Lowered) -> float:
    """The range of the cost, with or without its one-variable terms, whichever is less."""
    oracle: Any = lowered.instance.oracle
    spread = oracle.spread(np.zeros(oracle.layout.total))
    if lowered.absorbed.any():
        spread = min(spread, oracle.spread(-lowered.absorbed / lowered.unit))
    return spread
