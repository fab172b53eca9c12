"""Convex penalties on the levels of rows: what a method may ask of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import PROMISED, ROUNDING

Interval = tuple[Any, Any]
# The step of a central difference, which balances rounding against the third derivative.
_DIFFERENCE = 1e-5
# No slope that matters is steeper, and squares of it are still finite.
_STEEPEST = 1e150


class Penalty(ABC):
    """A sum Σ_i f_i(u_i) of closed convex functions. Every method acts entry by entry.

    The conjugate is f*(s) = sup_u s·u − f(u). It must be differentiable between the `slopes`,
    which holds if f is strictly convex apart from straight tails.
    """

    #: What a formula calls it.
    name: str = "penalty"

    @property
    def domain(self) -> Interval:
        """The least and greatest u at which f is finite. No method is asked about any other."""
        return -np.inf, np.inf

    @property
    def slopes(self) -> Interval:
        """The least and greatest slope of f. The conjugate is asked about no other s."""
        return -np.inf, np.inf

    @abstractmethod
    def value(self, u: Array) -> Array:
        """f(u)."""

    @abstractmethod
    def conjugate(self, s: Array) -> Array:
        """f*(s)."""

    @abstractmethod
    def conjugate_slope(self, s: Array) -> Array:
        """The u at which f has slope s."""

    def conjugate_curvature(self, s: Array) -> Array:
        """The derivative of `conjugate_slope`, roughly."""
        step = _DIFFERENCE * np.maximum(np.abs(s), _DIFFERENCE)
        low, high = (np.clip(s + each, *self.slopes) for each in (-step, step))
        return (self.conjugate_slope(high) - self.conjugate_slope(low)) / (high - low)

    def slope(self, u: Array) -> Array:
        """A slope of f at u, which may be infinite at an end of the domain."""
        return _root(lambda s: self.conjugate_slope(s) - u, self.slopes, u.shape)

    def prox(self, log_mass: Array, temperature: Any, offset: Any = 0.0) -> Array:
        """Sinkhorn's proximal step: the slope s of f at u = offset + exp(log_mass − s / T)."""

        def excess(s: Array) -> Array:
            return self.conjugate_slope(s) - offset - np.exp(log_mass - s / temperature)

        return _root(excess, self.slopes, log_mass.shape)

    @np.errstate(all="ignore")
    def at_rest(self, u: Array, sizes: Array, units: Any = 1.0) -> Array:
        """Where only rounding keeps u from f's least point: in a sum of `sizes`, or in masses.

        Such a row counts as on that point, as it would under a constraint. Otherwise a huge weight
        would turn the rounding into a cost. A mass of 1 adds about `units` to a row.
        """
        flat = np.clip(np.zeros(u.shape), *self.slopes)
        near = np.minimum(PROMISED * sizes, ROUNDING * (sizes + units))
        return (np.abs(u - self.conjugate_slope(flat)) <= near) & (flat == 0)

    @np.errstate(all="ignore")
    def charged(self, u: Array, resting: Array) -> Array:
        """f(u), or the least of f in the rows that are `resting`."""
        if not resting.any():
            return self.value(u)
        least = -self.conjugate(np.clip(np.zeros(u.shape), *self.slopes))
        return np.where(resting, least, self.value(u))

    def conic(self, u: Any) -> Any:
        """Σ f(u) for a cvxpy vector, or None if cvxpy cannot state it."""
        return None


@dataclass(frozen=True, eq=False)
class Weighted(Penalty):
    """weight · f(scale · u + offset), for a positive weight and positive scales."""

    inner: Penalty
    weight: float
    scale: Any = 1.0
    offset: Any = 0.0

    @property
    def domain(self) -> Interval:
        low, high = self.inner.domain
        return (low - self.offset) / self.scale, (high - self.offset) / self.scale

    @property
    def slopes(self) -> Interval:
        low, high = self.inner.slopes
        return low * self.weight * self.scale, high * self.weight * self.scale

    def value(self, u: Array) -> Array:
        return self.weight * self.inner.value(self._level(u))

    def conjugate(self, s: Array) -> Array:
        return self.weight * self.inner.conjugate(self._slope(s)) - s * self.offset / self.scale

    def conjugate_slope(self, s: Array) -> Array:
        return (self.inner.conjugate_slope(self._slope(s)) - self.offset) / self.scale

    def conjugate_curvature(self, s: Array) -> Array:
        return self.inner.conjugate_curvature(self._slope(s)) / (self.weight * self.scale**2)

    def slope(self, u: Array) -> Array:
        return self.weight * self.scale * self.inner.slope(self._level(u))

    def prox(self, log_mass: Array, temperature: Any, offset: Any = 0.0) -> Array:
        unit, shift = self.weight * self.scale, self.scale * offset + self.offset
        return unit * self.inner.prox(log_mass + np.log(self.scale), temperature / unit, shift)

    def conic(self, u: Any) -> Any:
        import cvxpy

        inner = self.inner.conic(cvxpy.multiply(self.scale, u) + self.offset)
        return None if inner is None else self.weight * inner

    def _level(self, u: Array) -> Array:
        return np.clip(self.scale * u + self.offset, *self.inner.domain)

    def _slope(self, s: Array) -> Array:
        return np.clip(s / (self.weight * self.scale), *self.inner.slopes)


@np.errstate(all="ignore")
def _root(rising: Callable[[Array], Array], ends: Interval, shape: tuple[int, ...]) -> Array:
    """Where a rising function crosses zero, or the nearer end. It halves the floats in between."""

    def flip(bits: Array) -> Array:
        """Between a float's bits and an integer in the same order, either way."""
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    low, high = (
        flip(np.full(shape, np.clip(end, -_STEEPEST, _STEEPEST)).view(np.int64)) for end in ends
    )
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        above = rising(flip(middle).view(float)) >= 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return flip(high).view(float)
