"""The transport program for a falling function of a sum of a few hundred whole numbers."""

from __future__ import annotations

import dataclasses

import numpy as np

from motlang.structures.shared.layered.search import dive
from motlang.structures.sums.grid import LatticeGuide
from motlang_backends.core.oracle import Request
from motlang_backends.core.plans import SparsePlan, distinct_rows
from motlang_backends.core.rounding import corner_plan
from motlang_backends.layout import Array, Layout
from motlang_backends.numerics.tolerances import ROUNDING

# The duals that are priced stay this near to the best so far, since the program's own jump about.
_SMOOTHING = 0.7
# The gap at which to stop, as a share of the value's distance from the nearer extreme cost.
_GAP = 1e-3
# Any round's plan and potentials are valid, so a slow tail is cut off.
_MOST_ROUNDS = 150
# HiGHS's own tolerances, in the range of the costs.
_NOISE = 1e-9


def solve_on_lattice(
    layout: Layout, jumps: Array, costs: Array, masses: Array, known: Array, request: Request
) -> tuple[SparsePlan, Array] | None:
    """A nearly optimal plan, and potentials under the cost; None if it is stopped.

    A tuple pays `costs` at the sum of its `jumps` (total,), which rise within each variable. So
    an atom may stand in for a lower one, and the plan's marginals only lie below `masses`.
    `known` are tuples to begin with.
    """
    import scipy.sparse

    from motlang_backends.numerics.highs import MASS_SCALE, PRIMAL_SIMPLEX, PolledProgram

    least, scale = costs[-1], costs[0] - costs[-1]
    if not 0 < scale < np.inf:
        return None
    costs, total = (costs - least) / scale, layout.total
    rhs = masses * MASS_SCALE
    program = PolledProgram(rhs, rhs, request.stop, simplex_strategy=PRIMAL_SIMPLEX)
    # Columns that pass mass down to the next atom keep the duals monotone, and so far calmer.
    steps = scipy.sparse.eye_array(total, format="csc") - scipy.sparse.eye_array(total, k=1)
    steps = steps.tocsc()[:, np.setdiff1d(np.arange(total), layout.starts)]
    program.add_columns(np.zeros(steps.shape[1]), steps)
    fresh, pool = np.vstack([known, corner_plan(layout, masses).tuples]), []
    centre, bound = np.zeros(total), 0.0
    request = dataclasses.replace(request, count=total)
    for _ in range(_MOST_ROUNDS):
        pool.append(fresh := fresh[distinct_rows(fresh)[0]])
        rows = (fresh + layout.starts).ravel()
        entries = np.ones(len(rows)), rows, np.arange(0, len(rows) + 1, layout.k)
        matrix = scipy.sparse.csc_array(entries, (total, len(fresh)))
        program.add_columns(costs[jumps[fresh + layout.starts].sum(axis=1)], matrix)
        outcome = program.solve()
        if outcome.status != "optimal" or request.stop():
            return None
        value = float(outcome.dual @ masses)
        if value - bound <= max(_GAP * min(value, 1 - value), _NOISE):
            break
        for smoothing in (_SMOOTHING, 0.0):
            duals = smoothing * centre + (1 - smoothing) * outcome.dual
            guide = LatticeGuide(range(layout.k), layout.split(jumps), layout.split(-duals), costs)
            floor = guide.bound()
            if duals @ masses + floor > bound:
                centre, bound = duals + floor / layout.k, float(duals @ masses) + floor
            fresh = dive(guide, request)
            paid = costs[jumps[fresh + layout.starts].sum(axis=1)]
            if len(fresh := fresh[paid - layout.gather(outcome.dual, fresh) < -_NOISE]):
                break
        else:
            break
    weights = outcome.primal[steps.shape[1] :] / MASS_SCALE
    plan = SparsePlan(layout, np.vstack(pool)[weights > 0], weights[weights > 0])
    return plan, centre * scale + least / layout.k - ROUNDING * (
        scale * abs(centre).max() + abs(least)
    )
