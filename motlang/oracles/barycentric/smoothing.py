"""A start for column generation: an entropic barycenter whose support moves as it cools.

Each stage fits potentials on a fixed support, and then replaces the support by the best points of
tuples drawn from the fitted plan, and of tuples that pricing finds too cheap.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from motlang.oracles.barycentric.clouds import Clouds, powered_distances
from motlang.oracles.barycentric.projections import Links, draw, link, project
from motlang_backends.layout import Array
from motlang_backends.oracle import Pricing, Request, Start

# With fewer atoms column generation needs no help.
_FEWEST_ATOMS = 50
_COOLING, _MOST_STAGES, _MOST_SWEEPS = 0.6, 30, 50
# Cooling ends when two draws from one support point to one cloud agree this often.
_AGREEMENT = 0.7
# The support's least size, its greatest per atom, and the most entries of its table of distances.
_FEWEST_POINTS, _POINTS_PER_ATOM, _MOST_DISTANCES = 200, 1.5, 2e7
_PRICED_SHARE = 0.3
_COLUMNS_PER_ATOM = 6


def smoothed_start(
    clouds: Clouds, masses: Array, request: Request, price: Callable[[Array, Request], Pricing]
) -> Start | None:
    layout, rng = clouds.layout, request.rng
    most = min(_POINTS_PER_ATOM * layout.total, _MOST_DISTANCES / layout.total)
    if layout.total < _FEWEST_ATOMS:
        return None
    shares = clouds.weights / clouds.weights.sum()
    draws = [rng.choice(len(law), _FEWEST_POINTS, p=law) for law in layout.split(masses)]
    support, costs = clouds.solve(np.stack(draws, axis=1))
    temperature, f = costs.mean() / clouds.weights.sum() / 2, np.zeros(layout.total)
    if not temperature > 0:
        return None
    for stage in range(_MOST_STAGES):
        distances = powered_distances(support, clouds.points, clouds.p)
        links = link(distances, f, layout.offsets, shares, temperature)
        logs, law, agreement = project(links, masses, shares, min(_MOST_SWEEPS, 10 + 5 * stage))
        f += temperature * logs
        if agreement > _AGREEMENT or request.stop():
            break
        count = int(max(_FEWEST_POINTS, min(most, 4 * agreement * layout.total)))
        wish = Request(int(_PRICED_SHARE * count), error=np.inf, stop=request.stop)
        cheap = price(f * clouds.atom_weights, wish).tuples
        drawn = _sample(links, logs, law, count, rng) - layout.starts
        support = clouds.solve(np.vstack([drawn, cheap]))[0]
        temperature *= _COOLING
    tuples = _sample(links, logs, law, _COLUMNS_PER_ATOM * layout.total, rng) - layout.starts
    return Start(tuples, potentials=f * clouds.atom_weights)


def _sample(links: Links, logs: Array, law: Array, count: int, rng: np.random.Generator) -> Array:
    """Tuples of flat atoms (count, k), from support points at evenly spaced quantiles of `law`."""
    quantiles = (np.arange(count) + rng.random()) / count
    sources = np.minimum(np.searchsorted(np.cumsum(law), quantiles), len(law) - 1)
    k = len(links.starts[1:]) // len(law)
    return draw(links, np.exp(logs), sources, rng.random((count, k)))
