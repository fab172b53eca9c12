"""The error types, which the backends define so that both packages raise the same ones."""

from motlang_backends.errors import (
    ConvergenceWarning,
    InfeasibleError,
    IntractableError,
    ModelError,
    MotlangError,
)

__all__ = [
    "ConvergenceWarning",
    "InfeasibleError",
    "IntractableError",
    "ModelError",
    "MotlangError",
]
