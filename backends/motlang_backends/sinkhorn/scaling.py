"""Sinkhorn's update: rescale one variable's potential so that its marginal is exact."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from motlang_backends.gibbs import Gibbs, log_sum_exp
from motlang_backends.layout import Array
from motlang_backends.monitor import Monitor

# Sweeps that the extrapolation remembers.
_MEMORY = 10
# Only the cyclic order can be extrapolated, so it takes over from another that crawls.
_PLAIN_PATIENCE = 30


def sweep(gibbs: Gibbs, masses: Array, order: Iterable[int]) -> float:
    """Update the bound variables in `order`, and return the greatest ℓ1 error met on the way.

    The error is inf if every tuple through some atom is forbidden.
    """
    worst = 0.0
    for axis in order:
        block = gibbs.layout.block(axis)
        law = masses[block]
        if law[0] == 0:
            continue
        excess = gibbs.log_marginal(axis) - np.log(law)
        if not np.isfinite(excess).all():
            return np.inf
        worst = max(worst, float(law @ np.abs(np.expm1(np.minimum(excess, 50.0)))))
        gibbs.set(axis, gibbs.potentials[block] - excess / gibbs.eta)
    return worst


def all_loads(gibbs: Gibbs) -> tuple[Array, float]:
    """The normalised marginals (total,), and the log of the measure's mass."""
    loads, log_mass = np.zeros(gibbs.layout.total), 0.0
    for axis in gibbs.order:
        logs = gibbs.log_marginal(axis)
        log_mass = float(log_sum_exp(logs))
        loads[gibbs.layout.block(axis)] = np.exp(logs - log_mass)
    return loads, log_mass


def converge(gibbs: Gibbs, monitor: Monitor, order: str, tol: float, patience: int) -> float:
    """Sweep until the error is at most `tol`, or has not halved in `patience` sweeps; return it."""
    masses, bound = monitor.instance.masses, monitor.instance.bound_axes
    cycle = list(gibbs.order)
    mixer = Anderson(masses)
    best, waited = np.inf, 0
    while True:
        before = gibbs.potentials.copy()
        if order == "cyclic" or not len(bound):
            error = sweep(gibbs, masses, cycle)
        elif order == "random":
            sweep(gibbs, masses, monitor.rng.choice(bound, len(bound)))
            error = float(_errors(gibbs, masses).max())
        else:
            error = max(sweep(gibbs, masses, [_worst(gibbs, masses)]) for _ in bound)
        best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
        if error <= tol or waited >= patience or monitor.clock.expired():
            return error
        monitor.publish()
        if waited >= _PLAIN_PATIENCE:
            order = "cyclic"
        if order == "cyclic":
            proposal = mixer.propose(before, gibbs.potentials if error < np.inf else None)
            if proposal is not None:
                gibbs.set_all(proposal)


def _errors(gibbs: Gibbs, masses: Array) -> Array:
    """Each variable's ℓ1 error (k,); -1 for a free one."""
    layout = gibbs.layout
    return np.where(layout.sums(masses) > 0, layout.sums(np.abs(all_loads(gibbs)[0] - masses)), -1)


def _worst(gibbs: Gibbs, masses: Array) -> int:
    return int(_errors(gibbs, masses).argmax())


class Anderson:
    """Extrapolates from the last few sweeps, and steps back where the dual objective would fall."""

    def __init__(self, masses: Array) -> None:
        self._masses, self._roots = masses, np.sqrt(masses)
        self._images: list[Array] = []
        self._residuals: list[Array] = []
        self._objective = -np.inf

    def propose(self, before: Array, after: Array | None) -> Array | None:
        """Where to sweep from next, given a sweep's ends (None if it failed); None for `after`."""
        # After a sweep the measure has mass 1, so this is the entropic dual objective.
        objective = -np.inf if after is None else float(np.sum(after * self._masses))
        if after is None or objective < self._objective - 1e-14 * np.abs(after).max():
            fallback = self._images[-1] if self._images else None
            self._images, self._residuals, self._objective = [], [], -np.inf
            return fallback
        self._objective = objective
        self._images = [*self._images[-_MEMORY:], after.copy()]
        self._residuals = [*self._residuals[-_MEMORY:], (after - before) * self._roots]
        if len(self._images) < 2:
            return None
        changes = np.diff(self._residuals, axis=0)
        gram = changes @ changes.T
        gram += (1e-10 * np.trace(gram) + 1e-300) * np.eye(len(gram))
        mix = np.linalg.solve(gram, changes @ self._residuals[-1])
        return after - mix @ np.diff(self._images, axis=0)
