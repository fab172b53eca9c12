"""The Gibbs measure of an automaton's cost, which is a Markov chain on its states."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from motlang.structures.shared.layered.automaton import Automaton
from motlang_backends.core.diagram import renumbered
from motlang_backends.core.gibbs import Gibbs, draw, log_sum_exp, normalised
from motlang_backends.errors import IntractableError
from motlang_backends.layout import INDEX, Array

# The greatest table of states and atoms that a joint law may need: 400 MB.
_LAW_ENTRIES = 5e7


class AutomatonGibbs(Gibbs):
    """Log-domain messages in both directions, each kept until a potential on its side changes."""

    def __init__(self, automaton: Automaton, eta: float) -> None:
        super().__init__(automaton.layout, eta)
        self.automaton = automaton
        self._depths = np.argsort(automaton.order).tolist()
        self._forward = [np.zeros(1)]
        #: From the last depth backwards.
        self._backward = [-eta * automaton.costs]

    @property
    def order(self) -> Sequence[int]:
        return self.automaton.order

    def set(self, axis: int, potential: Array) -> None:
        super().set(axis, potential)
        del self._forward[self._depths[axis] + 1 :]
        del self._backward[self.layout.k - self._depths[axis] :]

    def log_mass(self) -> float:
        return float(self._after(0)[0])

    def log_marginal(self, axis: int) -> Array:
        depth = self._depths[axis]
        return log_sum_exp(self._before(depth)[:, None] + self._onward(depth), axis=0)

    def law(self, axes: tuple[int, ...]) -> Array:
        depths = sorted(self._depths[axis] for axis in axes)
        sizes = [self.layout.sizes[self.order[depth]] for depth in depths]
        if math.prod(sizes) * max(map(len, self.automaton.moves)) > _LAW_ENTRIES:
            raise IntractableError(
                f"the exact joint law of these {len(axes)} variables is too large; "
                "ask for fewer, or estimate it from coupling.sample()"
            )
        logs = self._before(depths[0]) + self._after(depths[0]) - self.log_mass()
        law = np.exp(logs)[:, None]
        for depth in range(depths[0], depths[-1]):
            matrices = self._transitions(depth)
            if depth in depths:
                law = np.stack([matrix @ law for matrix in matrices], axis=-1)
                law = law.reshape(len(law), -1)
            else:
                law = sum(matrices[1:], matrices[0]) @ law
        law = (law.T @ self._choices(depths[-1])).reshape(sizes)
        # Large exponents round, and the error in each step is mostly a common factor.
        return (law / law.sum()).transpose([depths.index(self._depths[axis]) for axis in axes])

    def expected_cost(self) -> float:
        weights = normalised(self._before(self.layout.k) + self._backward[0])
        return float(weights[weights > 0] @ self.automaton.costs[weights > 0])

    def expected_product(self, factors: Array) -> float:
        """The mean of Π_i factors_i[j_i], for `factors` (total,)."""
        means = np.ones(len(self.automaton.costs))
        for depth, factor in reversed(list(enumerate(self.automaton.steps(factors)))):
            means = (self._choices(depth) * means[self.automaton.moves[depth]]) @ factor
        return float(means[0])

    def probabilities(self, tuples: Array) -> Array:
        """The normalised mass (m,) of `tuples` (m, k)."""
        exponents = self.layout.gather(self.potentials, tuples) - self.automaton.cost(tuples)
        return np.exp(self.eta * exponents - self.log_mass())

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        tuples, states = np.empty((size, self.layout.k), INDEX), np.zeros(size, INDEX)
        for depth, axis in enumerate(self.order):
            reached, rows = renumbered(states, self.automaton.count(depth))
            tuples[:, axis] = draw(self._onward(depth, reached), rng, rows)
            states = self.automaton.moves[depth][states, tuples[:, axis]]
        return tuples

    def _logs(self, depth: int) -> Array:
        return self.eta * self.potentials[self.layout.block(self.order[depth])]

    def _onward(self, depth: int, states: Array | slice = slice(None)) -> Array:
        """The log of the weight (states, n) of all that follows a state, by its next atom."""
        return self._after(depth + 1)[self.automaton.moves[depth][states]] + self._logs(depth)

    def _choices(self, depth: int) -> Array:
        """The law (states, n) of the next atom; zeros in a state that leads nowhere."""
        return normalised(self._onward(depth), axis=1)

    def _transitions(self, depth: int) -> list[Array]:
        """For each atom, the sparse matrix that carries a law on states one depth on."""
        import scipy.sparse

        moves, choices = self.automaton.moves[depth], self._choices(depth)
        shape, starts = (self.automaton.count(depth + 1), len(moves)), np.arange(len(moves) + 1)
        return [
            scipy.sparse.csc_array((shares.copy(), targets.copy(), starts), shape)
            for shares, targets in zip(choices.T, moves.T)
        ]

    def _after(self, depth: int) -> Array:
        k = self.layout.k
        while len(self._backward) <= k - depth:
            self._backward.append(log_sum_exp(self._onward(k - len(self._backward)), axis=1))
        return self._backward[k - depth]

    def _before(self, depth: int) -> Array:
        while len(self._forward) <= depth:
            done = len(self._forward) - 1
            targets = self.automaton.moves[done].ravel()
            logs = (self._forward[done][:, None] + self._logs(done)).ravel()
            top = np.full(self.automaton.count(done + 1), -np.inf)
            np.maximum.at(top, targets, logs)
            top[top == -np.inf] = 0.0
            sums = np.bincount(targets, np.exp(logs - top[targets]), len(top))
            with np.errstate(divide="ignore"):
                self._forward.append(np.log(sums) + top)
        return self._forward[depth]
