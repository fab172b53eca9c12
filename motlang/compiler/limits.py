"""How much a solve may allocate and compute, and how such sizes are written."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable

from motlang.language.errors import ModelError

# Arithmetic steps in one oracle call; a solve makes dozens of calls.
WORK_LIMIT = 2e11
_DEFAULT_GIGABYTES = 4.0


def memory_limit() -> float:
    """The bytes that one part may take: 4 GB, or MOTLANG_MEMORY_GB."""
    setting = os.environ.get("MOTLANG_MEMORY_GB", _DEFAULT_GIGABYTES)
    try:
        if float(setting) > 0:
            return 1e9 * float(setting)
    except ValueError:
        pass
    raise ModelError(f"MOTLANG_MEMORY_GB must be a positive number, not {setting!r}")


def bytes_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.2g} TB" if math.isfinite(count) else "more memory than exists"


def count_text(sizes: Iterable[int]) -> str:
    """The product of `sizes`, however large."""
    digits = math.fsum(map(math.log10, sizes))
    if digits < 7:
        return f"{round(10**digits):,}"
    return f"{10 ** (digits % 1):.1f}e{int(digits)}"
