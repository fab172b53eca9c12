"""Gibbs measures exp(eta · (Σ_i p_i[j_i] − C[j])), which Sinkhorn scales without storing."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from motlang_backends.errors import IntractableError
from motlang_backends.layout import INDEX, Array, Layout, Table

_ENUMERATION_LIMIT = 2_000_000
_SOFTMIN_CALL_LIMIT = 1_000_000
# Weights of the eighth-order central difference, for offsets 1 to 4.
_STENCIL = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])
# Factors stop at exp(−350), so no product of two is subnormal, which would slow BLAS.
_FLOOR = 350.0
#: A sum of such products that is above this owes less than rounding to the floor.
TRUSTED_SUM = float(np.exp(-300.0))


def log_sum_exp(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """As SciPy's, which is several times slower on the small arrays of a Sinkhorn sweep."""
    if axis is None and np.isfinite(greatest := values.max()):
        return np.log(np.exp(values - greatest).sum()) + greatest
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis)


def floored_factors(energies: Array, axis: int, temperature: float = 1.0) -> tuple[Array, Array]:
    """exp(−(energies − least) / temperature), fit for a matrix product; and the least on `axis`."""
    least = energies.min(axis=axis, keepdims=True)
    logs = np.where(least < np.inf, least, 0.0) - energies
    np.maximum(logs, -_FLOOR * temperature, out=logs)
    if temperature != 1:
        logs /= temperature
    return np.exp(logs, out=logs), least


def normalised(logs: Array, axis: int | None = None) -> Array:
    """The law in proportion to exp(`logs`), or zeros if they are all -inf.

    Subtracting `log_sum_exp` would round large logs, and a total off 1 scales any offset in cost.
    """
    top = logs.max(axis=axis, keepdims=True)
    weights = np.exp(logs - np.where(top > -np.inf, top, 0.0))
    return weights / np.maximum(weights.sum(axis=axis, keepdims=True), 1.0)


def draw(log_weights: Array, rng: np.random.Generator, rows: Array | slice = slice(None)) -> Array:
    """One index for each of the `rows` of `log_weights` (m, n), in proportion to the weights."""
    cumulative = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)[rows]
    level = rng.random(len(cumulative)) * cumulative[:, -1]
    return (cumulative <= level[:, None]).sum(axis=1)


class Gibbs(ABC):
    """An unnormalised measure whose potentials change one variable at a time."""

    def __init__(self, layout: Layout, eta: float) -> None:
        self.layout = layout
        self.eta = eta
        self.potentials = np.zeros(layout.total)

    @property
    def order(self) -> Sequence[int]:
        """The order of variables in which a sweep is cheapest."""
        return range(self.layout.k)

    @property
    def largest_exponent(self) -> float:
        """The size of the numbers that cancel in the log of a mass, and so round it."""
        return self.eta * float(np.abs(self.potentials).max())

    def set(self, axis: int, potential: Array) -> None:
        """Replace the potential of one variable."""
        self.potentials[self.layout.block(axis)] = potential

    def set_all(self, potentials: Array) -> None:
        for axis, potential in enumerate(self.layout.split(potentials)):
            self.set(axis, potential)

    @abstractmethod
    def log_marginal(self, axis: int) -> Array:
        """The log of the mass (n,) on each atom of one variable."""

    def log_marginals(self) -> Array:
        """`log_marginal` of every variable, side by side (total,)."""
        logs = np.empty(self.layout.total)
        for axis in self.order:
            logs[self.layout.block(axis)] = self.log_marginal(axis)
        return logs

    @abstractmethod
    def law(self, axes: tuple[int, ...]) -> Array:
        """The normalised joint law of distinct `axes`, with one array axis for each."""

    @abstractmethod
    def expected_cost(self) -> float:
        """The mean of C under the normalised measure."""

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Exact draws (size, k) from the normalised measure."""

    def log_tables(self) -> Sequence[Table] | None:
        """Tables whose sum is the log of the measure, if there are such."""
        return None


class SoftminGibbs(Gibbs):
    """Marginals, laws and samples from SMIN alone: a potential of -inf conditions on an atom."""

    def __init__(
        self,
        layout: Layout,
        cost: Callable[[Array], Array],
        smin: Callable[[Array, float], float],
        eta: float,
    ) -> None:
        super().__init__(layout, eta)
        self._cost = cost
        self._smin = smin

    def _log_mass(self, axes: Sequence[int], atoms: Sequence[int]) -> float:
        pinned = self.potentials.copy()
        for axis, atom in zip(axes, atoms):
            kept = self.layout.offsets[axis] + atom
            if self.potentials[kept] == -np.inf:
                return -np.inf
            pinned[self.layout.block(axis)] = -np.inf
            pinned[kept] = self.potentials[kept]
        return -self.eta * self._smin(pinned, self.eta)

    def log_marginal(self, axis: int) -> Array:
        return np.array([self._log_mass([axis], [j]) for j in range(self.layout.sizes[axis])])

    def law(self, axes: tuple[int, ...]) -> Array:
        shape = [self.layout.sizes[axis] for axis in axes]
        if np.prod(shape, dtype=float) > _SOFTMIN_CALL_LIMIT:
            raise IntractableError(
                f"a joint law of shape {tuple(shape)} takes one SMIN call for each entry; "
                "ask for fewer variables, or estimate it from coupling.sample()"
            )
        logs = np.array([self._log_mass(axes, j) for j in itertools.product(*map(range, shape))])
        return normalised(logs).reshape(shape)

    def expected_cost(self) -> float:
        if self.layout.count <= _ENUMERATION_LIMIT // self.layout.k:
            tuples = self.layout.all_tuples()
            costs = self._cost(tuples)
            logs = self.eta * (self.layout.gather(self.potentials, tuples) - costs)
            weights = normalised(logs)
            return float(weights[weights > 0] @ costs[weights > 0])
        return self._cost_by_differentiation()

    def _cost_by_differentiation(self) -> float:
        """E[C] is minus the slope in t of log Σ exp(eta·Σp − t·C), at t = eta."""

        def log_partition(t: float) -> float:
            return -t * self._smin(self.potentials * (self.eta / t), t)

        step = self.eta / 16
        centre = log_partition(self.eta)
        # The second difference is step² times the variance of C: keep it small.
        while log_partition(self.eta + step) + log_partition(self.eta - step) - 2 * centre > 1e-3:
            step /= 2
        rises = [
            log_partition(self.eta + n * step) - log_partition(self.eta - n * step)
            for n in range(1, len(_STENCIL) + 1)
        ]
        return float(-(_STENCIL @ rises) / step)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        tuples = np.zeros((size, self.layout.k), INDEX)
        groups = [np.arange(size)] if size else []
        for axis, atoms in enumerate(self.layout.sizes):
            refined = []
            for rows in groups:
                prefix = tuples[rows[0], :axis].tolist()
                logs = [self._log_mass(range(axis + 1), [*prefix, j]) for j in range(atoms)]
                drawn = draw(np.broadcast_to(logs, (len(rows), atoms)), rng)
                tuples[rows, axis] = drawn
                refined += [rows[drawn == atom] for atom in np.unique(drawn)]
            groups = refined
        return tuples
