"""Laws on the line, by their quantile functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from motlang_backends.layout import Array, Layout
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# Enough to bring a bracket down to the rounding in its ends.
_BISECTIONS = 48
# Each zoom narrows the scan fourfold. Any point gives a valid bound, so a rough best will do.
_SCANNED, _ZOOMS = 9, 6
# A window's mean is a difference over its width, so a narrower one loses digits.
_NARROWEST_WINDOW = 1e-3


class Law:
    """Atoms in ascending order: `atoms` are their indices as given, and `ends` cumulate mass."""

    def __init__(self, values: Array, masses: Array) -> None:
        order = np.argsort(values, kind="stable")
        self.atoms = order[masses[order] > 0]
        self.values, self.masses = values[self.atoms], masses[self.atoms]
        self.ends = np.append(0.0, np.cumsum(self.masses, dtype=np.longdouble)).astype(float)
        self._integrals = np.append(0.0, np.cumsum(self.masses * (self.values - self.values[0])))

    @property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @cached_property
    def depths(self) -> Array:
        """The mass of each atom and those above it, and then 0: `ends`, counted from the top."""
        return np.append(0.0, np.cumsum(self.masses[::-1], dtype=np.longdouble)).astype(float)[::-1]

    def split(self, top: float, rest: float) -> tuple[Array, Array]:
        """Each atom's mass in the `top` of the law and in the `rest`, cut from the nearer end."""
        if top <= rest:
            above = np.clip(top - self.depths[1:], 0.0, self.masses)
            return above, self.masses - above
        below = np.clip(rest - self.ends[:-1], 0.0, self.masses)
        return self.masses - below, below

    def rank(self, levels: Array | float) -> Array:
        """The position in `values` of the least atom whose cumulative mass reaches each level."""
        return np.minimum(np.searchsorted(self.ends[1:], levels), len(self.values) - 1)

    def quantile(self, levels: Array | float) -> Array:
        return self.values[self.rank(levels)]

    def average(self, low: Array | float, width: Array | float) -> Array:
        """The mean of the quantile function over [low, low + width]."""
        below, above = (np.interp(u, self.ends, self._integrals) for u in (low, low + width))
        return self.values[0] + (above - below) / width


def laws_of(layout: Layout, values: Array, masses: Array) -> list[Law]:
    return list(map(Law, layout.split(values), layout.split(masses)))


def best_windows(
    laws: Sequence[Law],
    narrowest: float = _NARROWEST_WINDOW,
    *,
    by_mass: bool = False,
    stop: Callable[[], bool] = lambda: False,
) -> tuple[float, Array]:
    """The width, and its β, whose `lowest_windows` have about the least sum, or sum times width."""
    found: dict[float, tuple[float, Array]] = {}
    low, high = narrowest, 1.0
    for _ in range(_ZOOMS):
        for width in np.linspace(low, high, _SCANNED)[::-1].tolist():
            if width not in found and not (found and stop()):
                found[width] = lowest_windows(laws, width, 1 - width)
        best = min(sorted(found), key=lambda width: found[width][0] * (width if by_mass else 1.0))
        step = (high - low) / (_SCANNED - 1)
        low, high = max(low, best - step), min(high, best + step)
    return best, found[best][1]


def lowest_windows(laws: Sequence[Law], width: float, budget: float) -> tuple[float, Array]:
    """Choose β ≥ 0 with Σβ ≤ `budget` to make Σ_i average_i(1 − β_i − width, width) small.

    Returns that sum and β. Whatever the coupling, on an event of mass `width + budget` there
    is a part of mass `width` where no X_i is in its top β_i, and there the mean of ΣX_i is at
    most the sum (Blanchet, Lam, Liu and Wang's convolution bound). Any β gives a valid bound.
    """
    rows = []
    for law in laws:
        kinks = np.concatenate([1 - law.ends, 1 - law.ends - width])
        rows.append(np.append(kinks[(kinks > 0) & (kinks < budget)], [0.0, budget]))
    tops = np.zeros((len(laws), max(map(len, rows))))
    for row, kinks in zip(tops, rows):
        row[: len(kinks)] = kinks
    averages = np.array([law.average(1 - row - width, width) for law, row in zip(laws, tops)])

    def chosen(price: float) -> Array:
        return tops[np.arange(len(laws)), (averages + price * tops).argmin(axis=1)]

    # No window falls faster than its law's range over its width, so at `dear` none moves.
    cheap, dear = 0.0, 2 * max(float(np.ptp(law.values)) for law in laws) / width or 1.0
    for _ in range(_BISECTIONS):
        middle = (cheap + dear) / 2
        cheap, dear = (middle, dear) if chosen(middle).sum() > budget else (cheap, middle)
    cuts = chosen(dear)
    extra = np.maximum(chosen(cheap) - cuts, 0.0)
    cuts += np.clip(budget - cuts.sum() - (np.cumsum(extra) - extra), 0.0, extra)
    if cuts.sum() > budget:
        cuts *= budget / cuts.sum()
    total = sum(float(law.average(1 - cut - width, width)) for law, cut in zip(laws, cuts))
    # A narrow window's average is a small difference of integrals.
    sizes = [law.quantile(1 - cut) - law.values[0] for law, cut in zip(laws, cuts)]
    return total + SHORT_ROUNDING * float(sum(sizes)) / width, cuts
