"""The values of low-rank and sparse tensors."""

from __future__ import annotations

import numpy as np

from motlang.formulas.meanings import meaning
from motlang.formulas.meanings.general import stacked
from motlang.language.expression import Expr
from motlang_backends.layout import Array
from motlang_backends.plans import distinct_rows


@meaning("low_rank", by_index=True)
def _low_rank(node: Expr, indices: list[Array]) -> Array:
    total = np.zeros(())
    for component in range(len(node.data[0])):
        # Exponents are kept apart, so a product overflows only if its final value does.
        mantissa, exponent = np.ones(()), np.zeros((), int)
        for factor, index in zip(node.data, indices):
            mantissa, gained = np.frexp(mantissa * factor[component][index])
            exponent = exponent + gained
        total = total + np.ldexp(mantissa, exponent)
    return total


@meaning("sparse", by_index=True)
def _sparse(node: Expr, indices: list[Array]) -> Array:
    listed, values = node.data
    tuples, shape = stacked(indices)
    result = np.zeros(len(tuples))
    suspects = np.arange(len(tuples))
    for axis in range(tuples.shape[1]):
        suspects = suspects[np.isin(tuples[suspects, axis], listed[:, axis])]
    first, group = distinct_rows(np.vstack([listed, tuples[suspects]]))
    by_group = np.zeros(len(first))
    by_group[group[: len(listed)]] = values
    result[suspects] = by_group[group[len(listed) :]]
    return result.reshape(shape)
