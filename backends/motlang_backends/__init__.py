"""Solvers for multimarginal optimal transport: arrays in, arrays out.

The names in `__all__` are the public protocol for writing a backend.
"""

from motlang_backends.backend import Backend
from motlang_backends.gibbs import Gibbs
from motlang_backends.instance import Instance, Outline
from motlang_backends.layout import Layout
from motlang_backends.monitor import Monitor
from motlang_backends.oracle import AMIN, MIN, SMIN, Oracle, Pricing, Request
from motlang_backends.plans import Plan, SparsePlan
from motlang_backends.rounding import corner_plan, round_sparse

__all__ = [
    "AMIN",
    "MIN",
    "SMIN",
    "Backend",
    "Gibbs",
    "Instance",
    "Layout",
    "Monitor",
    "Oracle",
    "Outline",
    "Plan",
    "Pricing",
    "Request",
    "SparsePlan",
    "corner_plan",
    "round_sparse",
]
