"""Constant linear maps of points. A diagonal matrix is kept as a vector, or as one number."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.language.expression import Expr
from motlang.ops.record import multiple_of
from motlang_backends.layout import Array

#: Cancellation by more than this factor would leave too few digits for a gap of 1e-9.
WORST_CONDITION = 1e5


@np.errstate(all="ignore")
def peeled(node: Expr) -> tuple[Expr, Any]:
    """An operand and a matrix M, such that the node is `mapped(operand, M)`."""
    matrix: Any = 1.0
    while True:
        factor, inner = multiple_of(node)
        if inner is node:
            if (found := node.rules.mapping(node)) is None:
                return node, matrix
            inner, factor = found
        node, matrix = inner, composed(factor, matrix)


def mapped(points: Array, matrix: Any) -> Array:
    """The images of points (..., d)."""
    return points @ matrix if np.ndim(matrix) == 2 else points * matrix


def composed(first: Any, second: Any) -> Any:
    """The matrix of one map followed by another."""
    diagonal = np.ndim(first) < 2
    return (
        (np.transpose(second) * first).T if diagonal and np.ndim(second) else mapped(first, second)
    )


@np.errstate(all="ignore")
def gram_root(gram: Any) -> Array | None:
    """An R with R·Rᵀ = `gram`, which is symmetric; None unless it is safely positive definite."""
    diagonal = np.diag(gram) if np.ndim(gram) == 2 else np.asarray(gram)
    if not (np.isfinite(gram).all() and (diagonal >= 0).all()):
        return None
    if np.ndim(gram) < 2:
        return np.sqrt(diagonal)
    # The units of the coordinates cost no digits, so they do not count.
    correlations = gram / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]
    if not np.isfinite(correlations).all():
        return None
    spectrum = np.linalg.eigvalsh(correlations)
    return np.linalg.cholesky(gram) if spectrum[0] * WORST_CONDITION > spectrum[-1] else None
