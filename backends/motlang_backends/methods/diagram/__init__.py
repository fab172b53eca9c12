"""Newton's method on the arcs of a junction tree: exact, for long and large graphical models."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from motlang_backends.core.backend import Backend
from motlang_backends.core.instance import Instance, Outline
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.oracle import Start
from motlang_backends.methods.colgen import INTERIOR_ROWS, ColumnGeneration
from motlang_backends.methods.diagram.sizes import (
    MOST_DENSE_ROWS,
    has_crowded_states,
    listed_arcs,
    size_of,
    widened,
)

# A state's offsets and messages; an arc's entry in each table; and a listed arc's many arrays.
_BYTES_PER_STATE, _BYTES_PER_ARC, _BYTES_PER_LISTED_ARC = 150.0, 50.0, 400.0
# About as many coolings, at the usual pace, as take a gap from 1 to 1e-9.
_TEMPERATURES = 15
# Seconds to load the kernels, which leaves small models to methods that end at a vertex.
_LOADING = 0.3


@dataclass(frozen=True)
class DiagramNewton(Backend):
    """It keeps arcs, which near-optimal tuples share, where column generation keeps the tuples."""

    name = "diagram"
    needs = "MIN"
    takes_constraints = takes_penalties = resumes = True

    def declines(self, outline: Outline) -> str | None:
        if outline.bags is None and outline.diagram is None:
            return "it needs a cost that is a sum of terms on a junction tree"
        return super().declines(outline)

    def memory(self, outline: Outline) -> float:
        states, arcs = size_of(outline)
        # Dense bags only copy their tables.
        whole = _BYTES_PER_ARC * arcs if outline.diagram else 0.0
        factor = 8.0 * min(outline.rows, MOST_DENSE_ROWS) ** 2
        listed = min(arcs, widened(listed_arcs(outline)))
        return whole + factor + _BYTES_PER_STATE * states + _BYTES_PER_LISTED_ARC * listed

    def work(self, outline: Outline) -> float:
        if has_crowded_states(outline):
            # It settles one equation a state inside its passes, and is slow on more.
            return math.inf
        (states, arcs), k, listed = size_of(outline), len(outline.sizes), listed_arcs(outline)
        rows = outline.rows - 0.8 * (outline.side_rows - outline.penalised_rows)
        dense = 2e-10 * rows * listed + 1e-11 * rows**3
        sparse = 1e-5 * (states + rows) + 2e-10 * (states + rows) ** 3 / k**2
        passes = 4e-9 * arcs + 1e-9 * outline.oracle_work + 3e-7 * listed
        return _LOADING + _TEMPERATURES * (6e-3 + 4e-4 * k + passes + min(dense, sparse))

    def solve(self, instance: Instance, monitor: Monitor) -> None:
        from motlang_backends.methods.colgen.phases import generate_columns
        from motlang_backends.methods.diagram.cooling import Cooling

        monitor.offer(instance.corner.tuples, instance.corner.weights)
        warm = instance.warm or Start()
        if warm.tuples is not None and warm.weights is not None:
            monitor.offer(warm.tuples, warm.weights)
        # The first duals of the cooling can prove far less than none do.
        unpriced = np.zeros(instance.layout.total)
        monitor.price(unpriced if warm.potentials is None else warm.potentials, warm.multipliers)
        relief, outline = ColumnGeneration(), instance.outline
        patience = math.inf if relief.declines(outline) else relief.work(outline) / 2
        if not monitor.done and Cooling(monitor, patience).run() and patience < math.inf:
            # Penalties, far atoms and near ties can be past what one scale of heat resolves.
            monitor.helpers.append(relief.name)
            _, potentials, multipliers, _ = monitor.certificate
            tuples = None if monitor.plan is None else monitor.plan.sparse().tuples
            guess = Start(tuples, potentials=potentials, multipliers=multipliers)
            generate_columns(monitor, INTERIOR_ROWS, guess)
