"""A small diagram that stands for the cost, whose duals are nearly the cost's own.

Each key has a few levels, and a move goes to the nearest. It also pays the cost to go that the
rounding would hide, so the diagram errs only as far as the last estimate of that cost does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from motlang.compiler.structure import Structure
from motlang.language.constraints import Constraint
from motlang.structures.listed.lifting import lifted
from motlang.structures.listed.martingales import by_state
from motlang.structures.listed.recognise import diagram_structure
from motlang.structures.merged_martingale.crowds import Crowd, Guide
from motlang.structures.merged_martingale.recursion import Step
from motlang.structures.merged_martingale.values import Interpolant
from motlang_backends.core.diagram import Bag, starts_of
from motlang_backends.core.plans import SparsePlan
from motlang_backends.deadline import poll
from motlang_backends.layout import INDEX, Array

# The weight of all the moves, beside the paths that were taken, in placing the states.
_EXPLORED = 0.02


class Sketch(NamedTuple):
    """The diagram as a structure, and the keys and levels of each step's states."""

    structure: Structure
    states: list[tuple[Array, Array]]

    def guides(self, steps: Sequence[Step], plan: SparsePlan) -> list[Guide]:
        """What a plan of the diagram does at each step."""
        found = []
        for turn, (step, (keys, levels)) in enumerate(zip(steps, self.states)):
            states = plan.tuples[:, len(steps) + turn - 1] if turn else 0
            atoms, width = plan.tuples[:, step.axis], step.targets.shape[1]
            flows = np.bincount(states * np.int64(width) + atoms, plan.weights, len(keys) * width)
            masses = (flows := flows.reshape(-1, width)).sum(axis=1)
            used = masses > 0
            crowd = Crowd(keys[used], levels[used], masses[used])
            found.append(Guide(crowd, flows[used] / masses[used, None]))
        return found


def sketch(
    martingale: Constraint,
    steps: Sequence[Step],
    to_go: Sequence[Interpolant],
    crowds: Sequence[Crowd],
    count: int,
) -> Sketch:
    """About `count` states a step, where the `crowds` of paths before each step were."""
    part, bags, columns, states = steps[0].part, [], [], []
    keys, levels = np.zeros(1, np.int64), np.zeros(1)
    for turn, (step, later) in enumerate(zip(steps, to_go)):
        poll()
        tails, atoms = np.nonzero(step.targets[keys] >= 0)
        own, targets = keys[tails], step.targets[keys[tails], atoms]
        costs, arrivals = step.moves(own, atoms, levels[tails])
        costs = costs + step.tolls[own, atoms]
        states.append((keys, levels))
        columns.append({node: values[keys] for node, values in step.keys.items()})
        size, links = len(keys), {}
        if turn + 1 < len(steps):
            arrived = Crowd(targets, arrivals, np.full(len(tails), 1 / len(tails)))
            keys, levels, heads = _nearest(arrived, crowds[turn + 1] if crowds else None, count)
            costs += later.at(targets, arrivals) - later.at(keys, levels)[heads]
            links[turn + 1] = heads.astype(INDEX)
        bags.append(Bag(starts_of(tails, size), costs, step.axis, atoms.astype(INDEX), links, {}))
    whole, bags = lifted(part, [step.stage for step in steps], bags, columns)
    return Sketch(diagram_structure(by_state(whole, martingale), bags), states)


def _nearest(arrived: Crowd, crowd: Crowd | None, count: int) -> tuple[Array, Array, Array]:
    """The keys and levels of the states that are used, and the state of each arrival."""
    states = (arrived if crowd is None else crowd.mixed(arrived, _EXPLORED)).grouped(count)[1]
    used, heads = np.unique(states.nearest(arrived.keys, arrived.levels), return_inverse=True)
    return states.keys[used], states.levels[used], heads
