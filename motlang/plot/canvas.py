"""What the plots share."""

from __future__ import annotations

from typing import Any

from motlang.extras import require


def axes(ax: Any) -> Any:
    return require("matplotlib.pyplot").subplots(layout="constrained")[1] if ax is None else ax


def literal(name: Any) -> str:
    """Text that matplotlib shows as it is, and does not take for mathematics."""
    return str(name).replace("$", r"\$")
