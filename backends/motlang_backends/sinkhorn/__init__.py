"""Sinkhorn scaling (Altschuler and Boix-Adserà, section 4.3): approximate, with implicit plans."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

from motlang_backends.backend import Backend
from motlang_backends.errors import ModelError
from motlang_backends.instance import Instance
from motlang_backends.monitor import Monitor

ORDERS = ("cyclic", "greedy", "random")


def require_positive(value: Any, name: str) -> None:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 < value < float("inf")):
        raise ModelError(f"{name} must be a positive, finite number, not {value!r}")


@dataclass(frozen=True)
class Sinkhorn(Backend):
    """Scale the plan exp((Σp − C) / reg) to the marginals, then round it to meet them exactly.

    Without `reg`, anneal until the proven gap meets the tolerance. With it, stop when no marginal
    is off by more than `tol` in ℓ1. `order` picks the variable to rescale next.
    """

    reg: float | None = None
    order: str = "cyclic"
    tol: float = 1e-9

    name = "sinkhorn"
    exact = False
    needs = "SMIN"

    def __post_init__(self) -> None:
        if self.reg is not None:
            require_positive(self.reg, "reg")
        require_positive(self.tol, "tol")
        if self.order not in ORDERS:
            raise ModelError(f"order must be one of {', '.join(ORDERS)}, not {self.order!r}")

    def solve(self, instance: Instance, monitor: Monitor) -> None:
        from motlang_backends.sinkhorn.annealing import Annealing

        annealing = Annealing(monitor, self.order)
        if self.reg is None:
            annealing.close_gap()
        else:
            annealing.reach(float(self.reg) * instance.unit, self.tol)
