"""Transport as a packing LP (Blanchet, Jambulapati, Kent and Sidford).

Maximise ⟨reward − C, X⟩ over X ≥ 0 whose rows sum to at most a and columns to at most b, then
place the mass that is missing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from motlang_backends.core.monitor import Monitor
from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import Array
from motlang_backends.methods.repair import any_plan, offer_rounded
from motlang_backends.methods.transport.approximate import MatrixBackend
from motlang_backends.methods.transport.matrix import prove
from motlang_backends.methods.transport.primal_dual import PackingSolver
from motlang_backends.numerics.tolerances import PENALTY

# The first reward is at most this many ordinary differences in cost, whatever the penalties.
_FIRST_REWARD, _REWARD_GROWTH = 1e2, 4.0
# Give up when the gap has not fallen by a tenth in this many steps.
_PATIENCE = 20_000


@dataclass(frozen=True)
class Packing(MatrixBackend):
    """A first-order method for two marginals: approximate, with sparse plans."""

    name = "packing"

    def _solve(self, monitor: Monitor, costs: Array) -> None:
        instance, low = monitor.instance, float(costs.min())
        if not costs.max() < low + PENALTY:
            # This raises if the forbidden pairs leave no coupling, where a packing still exists.
            # It also keeps a first plan that pays penalties from setting the tolerance.
            if (plan := any_plan(instance, monitor.clock, low + _FIRST_REWARD)) is None:
                return
            monitor.offer(plan.tuples, plan.weights)
        reward = min(max(float(costs.max()) - low, 1.0), _FIRST_REWARD)
        while _pack(monitor, costs, reward):
            reward *= _REWARD_GROWTH


def _pack(monitor: Monitor, costs: Array, reward: float) -> bool:
    """Close the gap, or return True on finding that mass is left out because `reward` is low."""
    instance, excess = monitor.instance, costs - costs.min()
    solver = PackingSolver(np.maximum(reward - excess, -reward), instance.masses)
    ample, best, last_gain = reward >= excess.max(), np.inf, 0
    while not monitor.done and solver.steps - last_gain < _PATIENCE:
        solver.admit()
        solver.epoch(monitor.clock.expired)
        monitor.offer_certificate(prove(instance, costs, -solver.prices[len(costs) :]))
        _complete(monitor, solver.plan(), costs)
        # The best packing falls short of a coupling only where placing mass costs over the reward.
        if not ample and not monitor.done and solver.gap() <= monitor.target / 4:
            return True
        if monitor.gap < 0.9 * best:
            best, last_gain = monitor.gap, solver.steps
    return False


def _complete(monitor: Monitor, plan: SparsePlan, costs: Array) -> None:
    """Offer the packing with its missing mass placed, round forbidden pairs if need be."""
    cost = plan.weights @ costs[tuple(plan.tuples.T)]
    # A repair is an exact solve, so it waits until the packing is good enough to finish.
    near = cost <= (monitor.lower + monitor.target) * plan.weights.sum()
    offer_rounded(monitor, plan, repair=bool(near))
