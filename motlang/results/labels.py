"""Labels as JSON, with their types."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np

_PARSERS: dict[str, Callable[[str], Any]] = {
    "float": float,
    "bytes": bytes.fromhex,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime64": np.datetime64,
}


def to_json(label: Any) -> Any:
    """A label of any other type becomes its text, since restoring it would mean running code."""
    if isinstance(label, np.datetime64):
        return {"datetime64": str(label)}
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": repr(label)}
    if label is None or isinstance(label, (str, int, float)):
        return label
    if isinstance(label, tuple):
        return list(map(to_json, label))
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(label, kind):
            return {kind.__name__: label.isoformat()}
    return str(label)


def from_json(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(from_json, stored))
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        return _PARSERS[kind](str(text))
    return stored
