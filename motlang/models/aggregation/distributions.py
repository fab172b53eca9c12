"""What is read from a SciPy distribution, in its standard units."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# The absolute error of a distribution function that SciPy integrates from a density, or that is
# summed here from a mass function over at most `_MOST_SUMMED` points.
_INTEGRATED, _SUMMED, _MOST_SUMMED = 1e-7, 1e-13, 200_000
# A call of SciPy costs about the same for this many points as for one.
_SECTIONS = 256


def method(risk: Any, *names: str) -> Any:
    """The first of a method's names that `risk` has; SciPy has two families of distributions."""
    return next((getattr(risk, name) for name in names if hasattr(risk, name)), None)


def parts_of(risk: Any) -> list[tuple[float, Any]]:
    """A mixture's weights and components; any other law is its own one part."""
    if not (hasattr(risk, "components") and hasattr(risk, "weights")):
        return [(1.0, risk)]
    return [(float(weight), part) for weight, part in zip(risk.weights, risk.components) if weight]


@np.errstate(all="ignore")
def median_of(risk: Any) -> Any:
    """SciPy's search fails on a mixture whose parts lie far apart, though theirs bracket it."""
    medians = [method(part, "ppf", "icdf")(0.5) for _, part in parts_of(risk)]
    if len(medians) == 1:
        return medians[0]
    low, high = np.min(medians), np.max(medians)
    while low < (middle := low / 2 + high / 2) < high:
        points = np.sort(np.append(np.linspace(low, high, _SECTIONS).clip(low, high), middle))
        place = np.clip(np.count_nonzero(risk.cdf(points) < 0.5), 1, _SECTIONS)
        low, high = points[place - 1 : place + 1]
    return high


class Distribution:
    """The risk is `loc + scale · Z`, and everything else here is about Z.

    `mean` and `variance` are None unless they have formulas, since a quadrature can miss a tail.
    `atoms` are the values and masses of a short discrete law.
    `noise` is the absolute error of `cdf` and `sf`, as far as their method tells.
    """

    def __init__(self, risk: Any) -> None:
        self.loc, self.scale, self.noise = 0.0, 1.0, 0.0
        self.mean: float | None = None
        self.variance: float | None = None
        family = getattr(risk, "dist", risk)
        try:
            shapes, loc, scale = family._parse_args(*risk.args, **risk.kwds)
            self.loc, self.scale, risk = float(loc), float(scale), family(*shapes)
        except (AttributeError, TypeError):
            # It is not frozen in the usual way, and is read in its own units.
            family = risk
        self.lattice = any("discrete" in kind.__name__.lower() for kind in type(family).__mro__)
        self.cdf: Callable[[Array], Array] = method(risk, "cdf") or self._inverted_ppf
        self.sf = method(risk, "sf", "ccdf") or (lambda z: 1 - self.cdf(z))
        self.ppf, self.isf = method(risk, "ppf", "icdf"), method(risk, "isf", "iccdf")
        #: Whether `cdf` is derived from `ppf`, and so tells nothing of the last 1e-15 of a tail.
        self.inverted = not hasattr(risk, "cdf")
        if self.inverted:
            self.noise = SHORT_ROUNDING
        ends = risk.support() if hasattr(risk, "support") else map(self._end, (-1, 1))
        self.least, self.greatest = map(float, ends)
        self.median = float(median_of(risk))
        self.atoms = (family.xk, family.pk) if hasattr(family, "xk") else None
        if self.lattice and not self.atoms and self.greatest - self.least < _MOST_SUMMED:
            values = np.arange(self.least, self.greatest + 1)
            self.atoms = values, risk.pmf(values)
        self.density = method(risk, "pmf" if self.lattice else "pdf")
        if hasattr(risk, "iccdf"):
            self._read_newer(risk)
        if not hasattr(family, "_stats") or self.atoms:
            return
        if not _has_own(family, "_pmf" if self.lattice else "_pdf"):
            self.density = None
        if _has_own(family, "_stats"):
            formulas = _formulas(family, getattr(risk, "args", ()))
            self.mean, self.variance = (None if m is None else float(m) for m in formulas)
        if self.lattice or not _has_own(family, "_ppf"):
            # SciPy would search for one quantile at a time.
            self.ppf = self.isf = None
        if self.lattice and not _has_own(family, "_cdf"):
            self._sum_masses(risk)
        elif not _has_own(family, "_cdf"):
            self.noise = _INTEGRATED

    def _read_newer(self, risk: Any) -> None:
        """SciPy's newer objects tell whether they have a formula, by refusing to use one."""
        if not self.atoms:
            self.mean, self.variance = _by_formula(risk, "mean"), _by_formula(risk, "variance")
        parts, names = parts_of(risk), ("cdf", "ccdf", "logcdf", "logccdf")
        for weight, part in parts:
            median = median_of(part)
            if all(_by_formula(part, name, median) is None for name in names):
                self.noise += weight * _INTEGRATED
        if self.lattice or len(parts) > 1:
            # SciPy's searches are slow, and some fail far out.
            self.ppf = self.isf = None
        if self.lattice and self.noise and not self.atoms and self.least > -math.inf:
            self._sum_masses(risk)

    def _inverted_ppf(self, z: Array) -> Array:
        """The greatest level whose quantile is at most z, one binary digit at a time."""
        levels = np.zeros(np.shape(z))
        for digit in 0.5 ** np.arange(1, sys.float_info.mant_dig + 1):
            levels += digit * (self.ppf(levels + digit) <= z)
        return levels

    def _end(self, side: int) -> float:
        """The quantile at 0 or at 1, if `ppf` has one that lies on that side of the median."""
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            middle, end = self.ppf(np.array([0.5, max(side, 0)]))
            if side * end >= side * middle:
                return float(end)
        return side * math.inf

    def _sum_masses(self, risk: Any) -> None:
        """SciPy would sum them anew for each point, however far it lies."""
        count = int(min(self.greatest - self.least + 1, _MOST_SUMMED))
        sums = np.cumsum(risk.pmf(self.least + np.arange(count)), dtype=np.longdouble)
        table = np.concatenate([[0.0], sums.astype(float), [math.nan]])
        self.cdf = lambda z: table[np.clip(z - self.least + 1, 0, count + 1).astype(int)]
        self.sf, self.noise = lambda z: 1 - self.cdf(z), _SUMMED


def _by_formula(risk: Any, name: str, *points: float) -> float | None:
    with suppress(NotImplementedError, AttributeError, TypeError, ValueError):
        return float(getattr(risk, name)(*points, method="formula"))
    return None


def _has_own(family: Any, name: str) -> bool:
    """Whether a family has a formula, where SciPy's base class has a numerical method."""
    owner = next(kind for kind in type(family).__mro__ if name in vars(kind))
    return not owner.__module__.endswith("_distn_infrastructure")


def _formulas(family: Any, shapes: Any) -> Any:
    options = {"moments": "mv"} if family._stats_has_moments else {}
    found = family._stats(*(np.array([shape]) for shape in shapes), **options)[:2]
    return [None if each is None else np.ravel(each)[0] for each in found]
