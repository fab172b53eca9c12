"""How balancing and minimum mean cycles scale, on the planted-cycle graphs of the thesis."""

import numpy as np
import scipy.sparse
from harness import Row, allocated_bytes, require, timed

import motlang as mot

ATOL = 1e-3


def planted(edges):
    """A sparse graph with weights in [0, 1], and the mean of its hidden Hamiltonian cycle."""
    rng, n = np.random.default_rng(0), edges // 7
    best, other = rng.permutation(n), rng.permutation(n)
    tails = np.concatenate([best, other, rng.integers(n, size=5 * n)])
    heads = np.concatenate([np.roll(best, -1), np.roll(other, -1), rng.integers(n, size=5 * n)])
    weights = np.concatenate([[-1], np.zeros(n - 1), rng.integers(1, 101, 6 * n)])
    hiding = rng.integers(1, 201, n)
    weights += hiding[tails] - hiding[heads]
    _, kept = np.unique(tails * n + heads, return_index=True)
    low, spread = weights[kept].min(), np.ptp(weights[kept])
    entries = (weights[kept] - low) / spread, (tails[kept], heads[kept])
    return scipy.sparse.csr_array(entries, (n, n)), (-1 / n - low) / spread


def balancing(graph, _):
    matrix = mot.models.balance(graph, tol=ATOL).matrix
    imbalance = np.abs(matrix.sum(axis=0) - matrix.sum(axis=1)).sum() / matrix.sum()
    require(imbalance <= ATOL, f"the imbalance is {imbalance}")


def cycle(graph, least):
    found = mot.models.min_mean_cycle(graph, atol=ATOL)
    mean = graph[found.cycle, np.roll(found.cycle, -1)].mean()
    require(found.lower <= least <= mean + 1e-12 <= least + ATOL, f"{mean} against {least}")


def growth(name, work, edges):
    small, large = planted(edges // 10), planted(edges)
    work(*small)
    seconds = [timed(lambda case=case: work(*case), 3)[0] for case in (small, large)]
    peaks = [allocated_bytes(lambda case=case: work(*case)) for case in (small, large)]
    title = f"{name}, {edges:,} against {edges // 10:,} edges"
    yield Row(title, seconds[1] / seconds[0], "× the time", at_most=15, note=f"{seconds[1]:.2f} s")
    note = f"{peaks[1] / 1e6:.0f} MB"
    yield Row(title, peaks[1] / peaks[0], "× the memory", at_most=15, note=note)


def rows(data):
    yield from growth("Balancing", balancing, 10**6)
    yield from growth("Minimum mean cycle", cycle, 10**6)
