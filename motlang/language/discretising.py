"""Discrete laws that keep the means and the convex order of continuous ones."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from motlang.language import inputs
from motlang.language.call_curves import Calls, fitted_laws
from motlang.language.errors import ModelError
from motlang.limits import ensure_room
from motlang_backends.layout import Array

# The tanh-sinh rule on (0, 1). Its nodes come within 1e-100 of 0, where a quantile may blow up.
_STEPS = np.arange(-40, 25) / 8
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2
_WEIGHTS /= _WEIGHTS.sum()
# What the rule may lose at a kink in a density, as a share of the grid's spacing.
_QUADRATURE = 1e-4
# Means that differ by this share of the grid's extent are one mean, computed in two ways.
_SAME_MEAN = 1e-9
# SciPy's peak bytes for each point at which it is asked.
_POINT_BYTES = 80


def ordered_laws(distributions: Any, atoms: Any) -> list[tuple[Array, Array | None]]:
    """Each law's atoms and masses, for a number of atoms or a grid."""
    if not isinstance(distributions, Iterable) or not (listed := list(distributions)):
        raise ModelError(
            "from_distributions takes a list of SciPy distributions, one for each date"
        )
    unread = (_Continuous(each, place) for place, each in enumerate(listed))
    if isinstance(atoms, numbers.Number):
        n = inputs.count(atoms, "the number of atoms")
        ensure_room(n, "the atoms of the distributions", _atom_bytes(len(listed)))
        return [(law.cell_means(n), None) for law in unread]
    grid = np.unique(inputs.numeric(atoms, "the grid"))
    ensure_room(len(grid), "the grid", _atom_bytes(len(listed)))
    laws = list(unread)
    mean = laws[0].mean
    if not (len(grid) and grid[0] < mean < grid[-1]):
        raise ModelError(f"the grid needs points on both sides of the mean, {mean:g}")
    for place, law in enumerate(laws):
        if abs(law.mean - mean) > _SAME_MEAN * np.ptp(grid):
            raise ModelError(
                f"laws in convex order have one mean, but distribution 0 has {mean:.12g} and "
                f"distribution {place} has {law.mean:.12g}"
            )
    dates, strikes = np.repeat(np.arange(len(laws)), len(grid)), np.tile(grid, len(laws))
    values = np.concatenate([law.time_values(grid) for law in laws])
    prices = values + np.maximum(mean - strikes, 0.0)
    margin = _QUADRATURE * np.minimum(values, np.diff(grid).max())

    def describe(row: int) -> str:
        return f"the call at strike {strikes[row]:g} under distribution {dates[row]}"

    calls = Calls(dates, strikes, prices, prices - margin, prices + margin, mean, describe)
    return list(fitted_laws(calls, min(grid[0], *(law.least for law in laws))))


def _atom_bytes(dates: int) -> int:
    """One law at a time is read at the rule's nodes, and every date keeps a value and a mass."""
    return _POINT_BYTES * len(_NODES) + 16 * dates


class _Continuous:
    """A SciPy distribution of either kind. Each tail is read from its own end."""

    def __init__(self, distribution: Any, place: int) -> None:
        def method(*names: str) -> Callable[..., Array]:
            return next(getattr(distribution, n) for n in names if hasattr(distribution, n))

        try:
            self._below, self._above = method("cdf"), method("sf", "ccdf")
            self._rising, self._falling = method("ppf", "icdf"), method("isf", "iccdf")
            mean, least = method("mean")(), method("support")()[0]
        except (StopIteration, TypeError):
            raise ModelError(
                f"distribution {place} is no frozen SciPy distribution: {distribution!r:.60}"
            ) from None
        if np.ndim(mean) or not np.isfinite(mean):
            raise ModelError(f"distribution {place} needs one finite mean, but it has {mean}")
        if hasattr(getattr(distribution, "dist", None), "pmf"):
            raise ModelError(f"distribution {place} is discrete; give Marginal its values and pmf")
        self.mean, self.least = float(mean), float(least)

    def cell_means(self, n: int) -> Array:
        """The mean on each of n cells of equal mass."""
        lower = _average(self._rising, np.arange(n - n // 2) / n, 1 / n)
        means = np.append(lower, _average(self._falling, np.arange(n // 2) / n, 1 / n)[::-1])
        return means + (self.mean - means.mean())

    def time_values(self, grid: Array) -> Array:
        """E(K − X)₊ at the strikes below the mean, and E(X − K)₊ at the others."""
        puts = _tail_areas(self._below, self._rising, grid[grid < self.mean])
        calls = _tail_areas(self._above, self._falling, grid[grid >= self.mean][::-1])
        return np.append(puts, calls[::-1])


def _tail_areas(
    tail: Callable[..., Array], quantile: Callable[..., Array], strikes: Array
) -> Array:
    """The mean distance beyond each of `strikes`, which run from a tail inwards."""
    masses = tail(strikes)
    steps, gains = np.diff(masses, prepend=0.0), np.zeros(len(strikes))
    held = steps > 0
    means = _average(quantile, (masses - steps)[held], steps[held])
    gains[held] = steps[held] * np.abs(strikes[held] - means)
    gains[1:] += masses[:-1] * np.abs(np.diff(strikes))
    return np.cumsum(gains)


def _average(function: Callable[..., Array], starts: Array, widths: Array | float) -> Array:
    """Means over intervals. A node too far out for SciPy to place has no weight to speak of."""
    with np.errstate(all="ignore"):
        values = function(starts[:, None] + np.multiply.outer(widths, _NODES))
    return np.where(np.isfinite(values), values, 0.0) @ _WEIGHTS
