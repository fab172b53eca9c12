"""The grid of a level, and the state on which a hedge is tabulated: a key and a knot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from motlang.compiler.rows import RowBlock
from motlang.formulas.evaluate import evaluate
from motlang.language.constraints import Constraint
from motlang.language.expression import Expr
from motlang.language.states import Move, State
from motlang.language.variables import Variable
from motlang.ops.spans import Range
from motlang.structures.listed.lifting import shown
from motlang.structures.merged_martingale.crowds import Crowd
from motlang.structures.merged_martingale.recursion import FIRST_CELLS, Step
from motlang.structures.merged_martingale.values import Interpolant
from motlang_backends.layout import INDEX, Array

# The share of a grid that is evenly spaced. The other knots lie where the paths pass.
_EVEN = 0.2
# No cell is narrower than this share of a usual one, nor than that share of an even one.
_NARROWEST, _FINEST = 0.05, 1e-6


def grid(ends: Range, count: int, crowd: Crowd | None) -> Array:
    """About `count` knots, which refine the cells on which the formulas were found to be finite.

    Paths share levels, up to rounding. Knots as close as those would give the tables huge slopes,
    which the bound pays for, so all knots lie on one lattice.
    """
    low, high = ends
    if low == high:
        return np.array([low, low + 1 + abs(low)])
    cells = FIRST_CELLS * math.ceil(count * (1.0 if crowd is None else _EVEN) / FIRST_CELLS)
    shares = np.linspace(0.0, 1.0, cells + 1)
    if crowd is not None:
        dense = np.clip((crowd.spread(int(count * (1 - _EVEN))) - low) / (high - low), 0.0, 1.0)
        bulk = np.ptp(np.quantile(dense, [0.25, 0.75]))
        points = cells * math.ceil(count / cells / max(_NARROWEST * bulk, _FINEST))
        shares = np.unique(np.round(np.append(shares, dense) * points)) / points
    return np.unique(np.where(shares < 1, np.minimum(low + (high - low) * shares, high), high))


class Knots(State):
    """Between its atoms, a table on this state is linear in the `level`."""

    __slots__ = ("key", "knots", "level")
    key: State
    level: Expr
    knots: Array

    def __init__(self, key: State, level: Expr, knots: Array) -> None:
        shown = {node: np.repeat(values, len(knots), axis=0) for node, values in key.shown.items()}
        super().__init__(key.size * len(knots), key.move, shown | {level: np.tile(knots, key.size)})
        for name, value in zip(("key", "level", "knots"), (key, level, knots)):
            object.__setattr__(self, name, value)

    def __reduce__(self) -> Any:
        return Knots, (self.key, self.level, self.knots)

    def read(self, table: Array, atoms: Mapping[Variable, Array]) -> Array:
        keys = self.key.after(atoms)
        values = Interpolant(self.knots, table.reshape(self.key.size, -1))
        return np.where(keys < 0, 0.0, values.at(np.maximum(keys, 0), evaluate(self.level, atoms)))


def hedge_rows(
    martingale: Constraint, steps: Sequence[Step], hedges: Sequence[Interpolant]
) -> tuple[list[RowBlock], list[Array]]:
    """The martingale's rows on each step's knots, and the `hedges` as their duals."""
    part, key, blocks, duals = steps[0].part, None, [], []
    for before, step, rows, hedge in zip(steps, steps[1:], martingale.markov_rows(), hedges):
        date = before.stage.variable
        targets = np.full((len(before.targets), date.size), -1, INDEX)
        targets[:, part.atoms[date]] = before.targets
        key = State(len(step.targets), Move(key, date, targets), shown(part, step.keys))
        state = key if step.level is None else Knots(key, step.level, hedge.knots)
        blocks.append(RowBlock(martingale, rows._replace(given=(state,)), part.atoms))
        duals.append(hedge.values[:, 0] if step.level is None else hedge.values.ravel())
    return blocks, duals
