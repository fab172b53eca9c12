"""The bounds of a solve against time."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.language.errors import ModelError
from motlang.plot.canvas import axes
from motlang.results.solution import Solution


def bounds(solution: Solution, *, gap: bool = False, ax: Any = None) -> Any:
    """The proven lower and upper bounds over time; with `gap`, their difference on a log scale."""
    if not isinstance(solution, Solution):
        raise ModelError(f"bounds takes a Solution, not {type(solution).__name__}")
    history = np.reshape(solution.history, (-1, 3))
    time, lower, upper = np.where(np.isfinite(history), history, np.nan).T
    ax, style = axes(ax), {"where": "post", "marker": ".", "markersize": 4}
    if gap:
        # A gap of zero has no logarithm, so it is drawn at the rounding error of the bounds.
        floor = np.finfo(float).eps * (np.nan_to_num(np.fmax(abs(lower), abs(upper))).max() or 1.0)
        ax.step(time, np.maximum(upper - lower, floor), label="gap", **style)
        ax.set_yscale("log")
    else:
        ax.step(time, upper, label="upper bound", color="C3", **style)
        ax.step(time, lower, label="lower bound", color="C0", **style)
        ax.fill_between(time, lower, upper, step="post", color="0.92", zorder=0)
        ax.legend()
    ax.set(xlabel="seconds", ylabel="upper − lower" if gap else "expected cost")
    return ax
