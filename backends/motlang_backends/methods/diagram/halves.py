"""Passes over a dense bag whose options cost one table plus another, each far smaller than it.

While it is warm a pass is a matrix product. Once that underflows few options matter, and the least
entries of short blocks rule out the others unread.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from motlang_backends.core.gibbs import TRUSTED_SUM, floored_factors
from motlang_backends.layout import Array
from motlang_backends.numerics.compiled import in_threads, loose_kernel

# Options that one least entry stands for: two cache lines, and few enough to bound them closely.
_BLOCK = 16
# With fewer options in all, in a state, or for each entry of the halves, a plain pass is as quick.
_LEAST_OPTIONS, _LEAST_WIDTH, _LEAST_REUSE = 3e6, 8 * _BLOCK, 6


class Halves:
    """Its `tables` are views (*states, width), of length 1 along what they do not depend on."""

    def __init__(self, tables: Sequence[Array]) -> None:
        largest = max(tables, key=np.size).shape
        self._sides: tuple[list[Array], list[Array]] = [], []
        for table in tables:
            self._sides[np.broadcast_shapes(table.shape, largest) != largest].append(table)
        other = np.broadcast_shapes((1,) * len(largest), *(each.shape for each in self._sides[1]))
        *self._shape, self._width = np.broadcast_shapes(largest, other)
        # Axes that both halves have come first, then those of the left alone, then the rest.
        kinds = [2 if a == 1 else int(b == 1) for a, b in zip(largest[:-1], other)]
        self._order = sorted(range(len(kinds)), key=kinds.__getitem__)
        self._batch = math.prod(n for n, kind in zip(self._shape, kinds) if kind == 0)
        entries = math.prod(largest) + math.prod(other)
        enough = max(_LEAST_OPTIONS, _LEAST_REUSE * entries)
        self.pays = math.prod(self._shape) * self._width >= enough
        self._too_cold = 0.0

    def softmins(self, heat: tuple[float, float]) -> Array:
        """Each state's softmin. `heat` is as for `kernels.soften`."""
        left, right = self._balanced()
        found = np.full((self._batch, left.shape[1], right.shape[1]), np.nan)
        if heat[0] > self._too_cold:
            found = _by_product(left, right, heat[0])
        missing = np.flatnonzero(np.isnan(found))
        if 2 * len(missing) > found.size:
            self._too_cold = max(self._too_cold, heat[0])
        if len(missing):
            found.flat[missing] = _by_blocks(left, right, heat, missing)
        found = found.reshape([self._shape[axis] for axis in self._order])
        return found.transpose(np.argsort(self._order)).ravel()

    def thinned(self, temperature: float, asked: Array) -> Array | None:
        """What `kernels.thin` keeps where nothing is light; None if products would underflow."""
        if temperature <= self._too_cold:
            return None
        left, right = self._balanced()
        # Turning the halves into factors only pays if the states read as much.
        if len(asked) < left.size // self._width:
            return None
        rows = (half.reshape(-1, self._width) for half in (left, right))
        factors = tuple(floored_factors(each, 1, temperature)[0] for each in rows)
        known = np.unravel_index(asked[:, 0].astype(np.int64), self._shape)
        places = np.ravel_multi_index(
            [known[axis] for axis in self._order], [self._shape[axis] for axis in self._order]
        )
        pairs, most = _pairs(left, right, places), np.minimum(asked[:, 3] + 3, self._width)

        def sample(start: int, end: int) -> Array | None:
            kept, room = np.empty((int(most[start:end].sum()) + 1, 3)), np.empty(self._width)
            count = _thin(factors, pairs[start:end], asked[start:end], kept, room)
            return kept[:count] if count >= 0 else None

        found = in_threads(sample, len(asked), float(len(asked)) * self._width)
        return None if any(each is None for each in found) else np.concatenate(found)

    def _balanced(self) -> tuple[Array, Array]:
        """The halves (batch, rows, width), with what all the right's rows share moved to the left.

        Terms that cancel, as in an expanded square, would else spoil both ways of summing.
        """
        axes, shape = (*self._order, len(self._order)), (self._batch, -1, self._width)
        right = sum(self._sides[1][1:], self._sides[1][0])
        shared = right.min(axis=tuple(self._order))
        finite = np.where(shared < np.inf, shared, 0.0)
        left = sum(sorted(self._sides[0], key=np.size), shared)
        left, right = (each.transpose(axes).reshape(shape) for each in (left, right - finite))
        return np.ascontiguousarray(left), np.ascontiguousarray(right)


def halves_of(tables: Sequence[Array]) -> Halves | None:
    """None where a plain pass is as quick."""
    if not tables or tables[0].shape[-1] < _LEAST_WIDTH:
        return None
    halves = Halves(tables)
    return halves if halves.pays else None


def _pairs(left: Array, right: Array, places: Array) -> Array:
    """The rows (m, 2) of both halves, counted through all batches, for flat `places`."""
    firsts, seconds = np.divmod(places, right.shape[1])
    return np.stack([firsts, firsts // left.shape[1] * right.shape[1] + seconds], axis=1)


def _by_product(left: Array, right: Array, temperature: float) -> Array:
    """The softmins (batch, left rows, right rows); NaN where they underflow."""
    factors, lows = zip(*(floored_factors(half, 2, temperature) for half in (left, right)))
    sums = factors[0] @ factors[1].transpose(0, 2, 1)
    sums[sums < TRUSTED_SUM] = np.nan
    return lows[0] + lows[1].transpose(0, 2, 1) - temperature * np.log(sums)


def _by_blocks(left: Array, right: Array, heat: tuple[float, float], places: Array) -> Array:
    """The softmins at flat `places` of (batch, left rows, right rows)."""
    pairs, width = _pairs(left, right, places), left.shape[2]
    halves = left.reshape(-1, width), right.reshape(-1, width)
    blocks, found = -(-width // _BLOCK), np.empty(len(places))
    lows = np.empty((len(halves[0]), blocks)), np.empty((len(halves[1]), blocks))
    for half, low in zip(halves, lows):
        _block_minima(half, low)

    def fill(start: int, end: int) -> None:
        _soften(halves, lows, heat, pairs[start:end], found[start:end], np.empty(width))

    in_threads(fill, len(places), float(len(places)) * width)
    return found


@loose_kernel
def _block_minima(half: Array, lows: Array) -> None:
    for row in range(len(half)):
        for block in range(lows.shape[1]):
            least, first = math.inf, np.uint64(_BLOCK * block)
            for j in range(first, np.uint64(min(_BLOCK * (block + 1), half.shape[1]))):
                least = half[row, j] if half[row, j] < least else least
            lows[row, block] = least


@loose_kernel
def _soften(
    halves: tuple[Array, Array],
    lows: tuple[Array, Array],
    heat: tuple[float, float],
    pairs: Array,
    found: Array,
    room: Array,
) -> None:
    """The softmin of each of the `pairs` (m, 2) of rows. `room` holds one row."""
    (left, right), (temperature, reach), best = halves, heat, np.uint64(0)
    for index in range(len(pairs)):
        a, b, count = np.uint64(pairs[index, 0]), np.uint64(pairs[index, 1]), 0
        # The last state's best option is mostly a good one, and so rules out most blocks.
        least = left[a, best] + right[b, best]
        for block in range(np.uint64(lows[0].shape[1])):
            if lows[0][a, block] + lows[1][b, block] <= least + reach:
                first = np.uint64(_BLOCK) * block
                for j in range(first, min(first + np.uint64(_BLOCK), np.uint64(left.shape[1]))):
                    energy = left[a, j] + right[b, j]
                    if energy <= least + reach:
                        room[count], count = energy, count + 1
                        if energy < least:
                            least, best = energy, np.uint64(j)
        mass = 0.0
        for place in range(count):
            if room[place] <= least + reach and least < math.inf:
                mass += math.exp((least - room[place]) / temperature)
        found[index] = least - temperature * math.log(mass) if mass > 0 else least


@loose_kernel
def _thin(
    factors: tuple[Array, Array], pairs: Array, asked: Array, kept: Array, room: Array
) -> int:
    """How many options were `kept`, as by `kernels.thin`; −1 if some state's weights underflow."""
    (left, right), width, count = factors, np.uint64(len(room)), 0
    for index in range(len(asked)):
        a, b, total = np.uint64(pairs[index, 0]), np.uint64(pairs[index, 1]), 0.0
        for j in range(width):
            room[j] = left[a, j] * right[b, j]
            total += room[j]
        if total < TRUSTED_SUM:
            return -1
        level, scale = asked[index, 2], max(asked[index, 3], 1.000001) / total
        for first in range(np.uint64(0), width, np.uint64(4 * _BLOCK)):
            last, whole = min(np.uint64(first) + np.uint64(4 * _BLOCK), width), 0.0
            for j in range(np.uint64(first), last):
                whole += room[j]
            if level + scale * whole < 1:
                level += scale * whole
                continue
            for j in range(np.uint64(first), last):
                worth = min(scale * room[j], 1.0)
                level += worth
                if level >= 1:
                    kept[count, 0], kept[count, 1] = asked[index, 0], j
                    kept[count, 2] = room[j] / total / worth
                    level, count = level - 1, count + 1
    return count
