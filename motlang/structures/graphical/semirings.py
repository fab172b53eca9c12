"""Hard and soft min-plus products: NumPy when they are small, kernels and BLAS when not."""

from __future__ import annotations

import numpy as np

from motlang_backends.core.gibbs import TRUSTED_SUM, draw, floored_factors, log_sum_exp
from motlang_backends.layout import Array

# Below this many steps NumPy is fast enough, and nothing needs compiling.
COMPILED_WORK = 20_000
# From this many steps on, a matrix product repays turning both sides into factors.
_BLAS_WORK = 2_000
# Entries gathered for one batch of draws: 16 MB.
_DRAWN_AT_ONCE = 2_000_000


def _work(first: Array, second: Array) -> int:
    return first.size * second.shape[2]


def min_plus(first: Array, second: Array) -> Array:
    """out[b, l, r] = min_i first[b, l, i] + second[b, i, r]."""
    if first.shape[2] == 1:
        return first + second
    if _work(first, second) < COMPILED_WORK:
        return (first[:, :, :, None] + second[:, None]).min(axis=2)
    return _compiled(first, second, soft=False)


def soft_min_plus(first: Array, second: Array) -> Array:
    """out[b, l, r] = −log Σ_i exp(−first[b, l, i] − second[b, i, r]), at any temperature."""
    if first.shape[2] == 1:
        return first + second
    if min(first.shape[1], second.shape[2]) > 1 and _work(first, second) >= _BLAS_WORK:
        first_factor, first_low = floored_factors(first, 2)
        second_factor, second_low = floored_factors(second, 1)
        sums = first_factor @ second_factor
        if sums.min() >= TRUSTED_SUM:
            return first_low + second_low - np.log(sums)
    if _work(first, second) < COMPILED_WORK:
        return -log_sum_exp(-(first[:, :, :, None] + second[:, None]), 2)
    return _compiled(first, second, soft=True)


def _compiled(first: Array, second: Array, *, soft: bool) -> Array:
    """Either product by the kernel that reads the larger operand in the order of its memory."""
    from motlang.structures.graphical import kernels
    from motlang_backends.numerics.compiled import in_threads

    (batch, left, _), right, work = first.shape, second.shape[2], _work(first, second)
    by_rows = right == 1 and first.flags.c_contiguous
    turned_by_rows = left == 1 < right and second.transpose(0, 2, 1).flags.c_contiguous
    if turned_by_rows or (right < min(left, 8) and not by_rows):
        turned = _compiled(second.transpose(0, 2, 1), first.transpose(0, 2, 1), soft=soft)
        return turned.transpose(0, 2, 1)
    first, second, rows = _plain(first), _plain(second), batch * left
    if by_rows:
        out, vectors = np.empty((batch, left)), second.reshape(batch, -1)
        in_threads(lambda *span: kernels.reduce_rows(first, vectors, out, soft, *span), rows, work)
        return out[:, :, None]
    least = np.empty((batch, left, right))
    in_threads(lambda *span: kernels.min_plus(first, second, least, *span), rows, work)
    if not soft:
        return least
    sums = np.zeros(least.shape)
    in_threads(lambda *span: kernels.shifted_sums(first, second, least, sums, *span), rows, work)
    # The least term contributes 1, except where every term is forbidden.
    return least - np.log(np.maximum(sums, 0.5))


def best_inner(first: Array, second: Array, first_rows: Array, second_rows: Array) -> Array:
    """argmin_i first[first_rows[t], i] + second[second_rows[t], i] for each t."""
    if _few(first, second, first_rows):
        return (first[first_rows] + second[second_rows]).argmin(axis=1)
    from motlang.structures.graphical import kernels

    chosen = np.empty(len(first_rows), np.int64)
    kernels.best_inner(_plain(first), _plain(second), first_rows, second_rows, chosen)
    return chosen


def draw_inner(
    first: Array, second: Array, first_rows: Array, second_rows: Array, rng: np.random.Generator
) -> Array:
    """As `best_inner`, but drawn in proportion to exp(−value)."""
    if _few(first, second, first_rows):
        batches = 1 + len(first_rows) * first.shape[1] // _DRAWN_AT_ONCE
        pairs = zip(np.array_split(first_rows, batches), np.array_split(second_rows, batches))
        return np.concatenate([draw(-first[a] - second[b], rng) for a, b in pairs])
    from motlang.structures.graphical import kernels

    chosen = np.empty(len(first_rows), np.int64)
    given = _plain(first), _plain(second), first_rows, second_rows, chosen
    kernels.best_inner(*given)
    kernels.draw_inner(*given, rng.random(len(chosen)), np.empty(first.shape[1]))
    return chosen


def _few(first: Array, second: Array, rows: Array) -> bool:
    """Whether NumPy should gather the rows: there is little work, or a kernel would copy more."""
    gathered = len(rows) * first.shape[1]
    copied = sum(each.size for each in (first, second) if not each.flags.c_contiguous)
    return gathered < max(COMPILED_WORK, copied / 2) or first.size + second.size < 1_000


def _plain(values: Array) -> Array:
    """Contiguous and read-only, so that each kernel is compiled for one type alone."""
    plain = np.ascontiguousarray(values).view()
    plain.flags.writeable = False
    return plain
