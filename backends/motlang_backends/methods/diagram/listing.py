"""The few arcs of a whole model that carry its Gibbs measure at one temperature.

Arcs of much mass are all listed. The others are sampled, and stand for those left out, so the list
has about the measure's marginals at a size of our choosing, however warm it is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from motlang_backends.core.diagram import Bag, renumbered
from motlang_backends.core.instance import Instance
from motlang_backends.deadline import poll
from motlang_backends.errors import Refutation
from motlang_backends.layout import Array
from motlang_backends.methods.diagram import kernels
from motlang_backends.methods.diagram.halves import Halves, halves_of
from motlang_backends.methods.diagram.hedging import hedge_states, hedged_term
from motlang_backends.methods.diagram.rows import LIGHTEST
from motlang_backends.methods.diagram.sizes import paths_of, widened
from motlang_backends.methods.diagram.sources import Source, sources_of
from motlang_backends.numerics.compiled import in_threads
from motlang_backends.numerics.tolerances import EPSILON, FEASIBILITY

# Options this many temperatures above a state's best would hardly move its softmin.
_REACH = 14.0
# Steps of a min-plus product that one option of a softmin is worth.
_STEPS_PER_OPTION = 8
# Light atoms may add this many times the arcs that mass alone calls for.
_MOST_FAVOURED = 2.0
# A list grows while it costs little beside a pass over the whole model, and beside a covariance
# matrix, which takes arcs × rows steps.
_FEWEST_ARCS, _OPTIONS_PER_ARC, _COVARIANCE_WORK = 50_000, 150, 3e8
# Less mass than this moves no marginal by what a plan may miss it by.
_FINEST_GRAIN, _FASTEST_REFINEMENT = FEASIBILITY / 100, 0.01
# Mass below rounding: a list this fine has every arc that a hedge could notice.
_HEDGED_GRAIN = 1e-18


class Listing(NamedTuple):
    """A diagram, each bag's arcs' weights given their states, and the mass of a sampled arc.

    If any states are hedged, `drifts` has each bag's arcs' entries in their rows.
    """

    bags: list[Bag]
    chances: list[Array]
    grain: float
    drifts: list[Array]


class WholeModel:
    """All the tuples of an instance, whose oracle has a diagram or else tables."""

    def __init__(self, instance: Instance) -> None:
        self._instance, layout = instance, instance.layout
        self._sources, self._terms = sources_of(instance)
        self._halves = [halves_of(source.views) for source in self._sources]
        side = instance.side
        uses = np.zeros(len(side), int)
        for term in side.terms:
            uses[term.rows] += 1
        found = [hedged_term(side, *pair, uses) for pair in zip(self._sources, self._terms)]
        self._hedged = {index: each for index, each in enumerate(found) if each is not None}
        #: For each bag, the side terms that it holds and is not hedged by.
        self.terms = [own[:-1] if hedged else own for hedged, own in zip(found, self._terms)]
        self.options = sum(source.size for source in self._sources)
        #: What adding up a tuple's costs can lose.
        self.rounding = 2 * EPSILON * sum(source.offset for source in self._sources)
        cheap = min(self.options / _OPTIONS_PER_ARC, _COVARIANCE_WORK / (instance.outline.rows + 1))
        self._budget = max(paths_of(instance.outline) * len(self._sources), cheap, _FEWEST_ARCS)
        self._widest = widened(self._budget)
        self._grain = self._coarsest = len(self._sources) / self._budget
        if self._hedged:
            # A sample of a state's arcs could not be balanced.
            self._grain = self._coarsest = _HEDGED_GRAIN
        elif instance.outline.linking_rows > layout.total and self.options <= self._widest:
            # Nothing favours a light row on several variables, so a sample would miss many.
            self._budget, self._grain = self._widest, _FINEST_GRAIN
        self._lightness = self._lightness_at(np.maximum(instance.masses, LIGHTEST))
        self._reach = _REACH + math.log1p(self._lightness.max())

    @property
    def is_hedged(self) -> bool:
        return bool(self._hedged)

    def soften(self, potentials: Array, multipliers: Array, temperature: float) -> float:
        """Pass the messages of the Gibbs measure, for `listing` to follow; returns its softmin.

        The hedges among the `multipliers` are made the best for the other duals, in place.
        """
        self._temperature, masses = temperature, self._instance.masses
        self._lightness = self._lightness_at(np.maximum(masses, LIGHTEST))
        mean = self._pass_up(potentials, multipliers)
        if mean > max(_MOST_FAVOURED, 2 * self._lightness @ masses):
            # Light atoms that hold far more than their mass would crowd the others off the list.
            self._lightness = self._lightness_at(np.maximum(self._loads(), LIGHTEST / 100))
            mean = self._pass_up(potentials, multipliers)
        self._favour = _MOST_FAVOURED / max(mean, _MOST_FAVOURED)
        return float(self._softmins[0][0])

    def widen(self) -> None:
        """List more arcs from now on, since the last list was too thin to guide the duals."""
        if 2 * self._budget <= self._widest and not self._hedged:
            self._budget, self._grain = 2 * self._budget, max(self._grain / 2, _FINEST_GRAIN)
            self._coarsest /= 2

    def _lightness_at(self, loads: Array) -> Array:
        """Tuples through an atom that is lighter than its share are worth that much more."""
        layout = self._instance.layout
        shares = loads * layout.per_atom(layout.sizes)
        return np.maximum(0.25 / shares - 1, 0) * (self._instance.masses > 0)

    def _pass_up(self, potentials: Array, multipliers: Array) -> float:
        """Find every state's softmin, and return the mean lightness of a tuple."""
        layout, tilts = self._instance.layout, self._instance.side.tilts(multipliers)
        unary, lightness = layout.split(-potentials), layout.split(self._lightness)
        for scope, values in tilts:
            if len(scope) == 1:
                unary[scope[0]] += values
        self._softmins, means = dict[int, Array](), dict[int, Array]()
        temperature, ceiling = self._temperature, 4 * (1 + float(np.abs(potentials).max()))
        heat = temperature, self._reach * temperature
        for index, source in reversed(list(enumerate(self._sources))):
            poll()
            source.load(
                [unary[source.axis], *map(self._softmins.__getitem__, source.children)],
                [lightness[source.axis], *map(means.pop, source.children)],
                [tilts[term] for term in self.terms[index]],
            )
            if hedged := self._hedged.get(index):
                hedges, room = multipliers[hedged.rows], np.empty((2, source.width))
                hedge_states(source.options, (temperature, ceiling), hedged.drifts, hedges, room)
                multipliers[hedged.rows] = hedges
            self._softmins[index], means[index] = _softened(source, self._plain_halves(index), heat)
        if self._softmins[0][0] == np.inf:
            raise Refutation("every tuple is forbidden")
        return float(means[0][0])

    def _plain_halves(self, index: int) -> Halves | None:
        """A bag's halves, if it has no lightness, of which they know nothing."""
        halves = self._halves[index]
        return halves if halves and not self._sources[index].options.lightness.any() else None

    def _loads(self) -> Array:
        """The mass (total,) that the whole Gibbs measure puts on each atom."""
        layout, reached = self._instance.layout, {0: np.ones(1)}
        loads, heat = np.zeros(layout.total), (self._temperature, self._reach * self._temperature)
        for index, source in enumerate(self._sources):
            poll()
            masses, entries = reached.pop(index), np.zeros(len(source.options.lightness))
            states = np.flatnonzero(masses > _HEDGED_GRAIN)
            asked = np.stack([states, self._softmins[index][states], masses[states]], axis=1)
            kernels.weigh(source.options, heat, asked, entries, np.empty((3, source.width)))
            sizes = [layout.sizes[source.axis], *(len(self._softmins[c]) for c in source.children)]
            loads[layout.block(source.axis)], *below = source.gathered(entries, sizes)
            reached.update(zip(source.children, below))
        return loads

    def listing(self, rng: np.random.Generator) -> Listing:
        """As fine a list as the budget allows. The colder it is, the fewer arcs share the mass."""
        while True:
            found = self._listing(self._grain, rng)
            ratio = sum(map(len, found.chances)) / self._budget
            grain = self._grain * max(min(ratio, ratio**3), _FASTEST_REFINEMENT)
            self._grain = min(max(grain, _FINEST_GRAIN), self._coarsest)
            if ratio < 2 or found.grain == self._coarsest:
                return found

    def _listing(self, grain: float, rng: np.random.Generator) -> Listing:
        """About one arc for each grain of mass in a bag, or all of those that have more."""
        layout, bags, chances, drifts = self._instance.layout, [], [], []
        reach = self._reach + max(-math.log(grain) - _REACH, 0.0)
        heat = self._temperature, reach * self._temperature
        # Each reached state's mass, and the same weighted by the lightness of the atoms above.
        reached: dict[int, tuple[Array, ...]] = {0: (np.zeros(1, np.int64), np.ones(1), np.ones(1))}
        for index, source in enumerate(self._sources):
            states, masses, weighted = reached.pop(index)
            needs = weighted / grain, self._favour * masses / grain
            asked = states, self._softmins[index][states], rng.random(len(states)), *needs
            halves = self._plain_halves(index)
            tails, chosen, chance = _thinned(source, halves, heat, np.stack(asked, axis=1)).T
            starts = np.append(np.searchsorted(tails, states), len(tails))
            bag, links = source.part(states, starts, chosen.astype(np.int64)), {}
            flows, worth = bag.per_arc(masses) * chance, bag.per_arc(weighted) * chance
            worth += self._favour * flows * self._lightness[layout.block(bag.axis)][bag.atoms]
            for child, heads in bag.links.items():
                used, links[child] = renumbered(heads, len(self._softmins[child]))
                reached[child] = used, *(np.bincount(links[child], each) for each in (flows, worth))
            bags.append(bag._replace(links=links))
            chances.append(chance)
            hedged = self._hedged.get(index)
            drifts.append(bag.read(hedged.table) if hedged else 0 * chance)
        return Listing(bags, chances, grain, drifts if self._hedged else [])


def _softened(
    source: Source, halves: Halves | None, heat: tuple[float, float]
) -> tuple[Array, Array]:
    """Each state's softmin and mean lightness."""
    if halves:
        softmins = halves.softmins(heat)
        return softmins, np.zeros(len(softmins))
    options, results = source.options, np.empty((len(source.options.widths), 2))

    def fill(start: int, end: int) -> None:
        kernels.soften(options, heat, start, results[start:end], np.empty((3, source.width)))

    in_threads(fill, len(results), _STEPS_PER_OPTION * source.size)
    return results[:, 0], results[:, 1]


def _thinned(
    source: Source, halves: Halves | None, heat: tuple[float, float], asked: Array
) -> Array:
    """The state, option and weight (m, 3) of each arc that is kept."""
    if halves and (quick := halves.thinned(heat[0], asked)) is not None:
        return quick

    def sample(start: int, end: int) -> list[Array]:
        found, room = list[Array](), np.empty((3, source.width))
        while start < end:
            kept = np.empty((4 * (end - start) + 20 * source.width + 1_000, 3))
            done, count = kernels.thin(source.options, heat, asked[start:end], kept, room)
            start, found = start + done, [*found, kept[:count]]
        return found

    work = _STEPS_PER_OPTION * source.size * len(asked) / len(source.options.widths)
    return np.concatenate([each for some in in_threads(sample, len(asked), work) for each in some])
