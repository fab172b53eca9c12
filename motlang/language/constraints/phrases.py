"""How a linear map of laws was written. The map itself keeps only matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang.language.printing import brief
from motlang.language.variables import Variable
from motlang_backends.layout import Array

# The format "()" brackets a part that has an operator of its own.
_FORMS = {
    "+": "{} + {}", "-": "{} - {:()}", "*": "{} * {:()}", "/": "{:()} / {}", "@": "{:()} @ {:()}",
    "<=": "{} <= {}", ">=": "{} >= {}", "==": "{} == {}", "negative": "-{:()}", "formula": "{}",
    "index": "{:()}[{}]", "T": "{:()}.T", "sum": "{:()}.sum({})", "method": "{:()}.{}({})",
}  # fmt: skip
# The entries of an array, and the characters of a phrase, that fit in one line of a message.
_SHOWN, _WIDEST = 12, 120
# A part with more phrases in it keeps only its text, so a long loop builds no deep tree.
_LARGEST = 30


@dataclass(frozen=True, eq=False)
class Phrase:
    """The plain `text` of an operation of some `kind` on its `parts`. `size` counts its phrases."""

    text: str
    kind: str = "elided"
    parts: tuple[Any, ...] = ()
    size: int = 1

    def __str__(self) -> str:
        return self.text

    def __format__(self, spec: str) -> str:
        loose = spec == "()" and any(f" {symbol} " in self.text for symbol in "+-*/@")
        return f"({self.text})" if loose else self.text


def phrase(kind: str, *parts: Any) -> Phrase:
    parts = tuple(Phrase(p.text) if _size(p) > _LARGEST else p for p in parts)
    text = _FORMS[kind].format(*parts)
    text = text if kind in ("<=", ">=", "==") else brief(text, _WIDEST)
    return Phrase(text, kind, parts, 1 + sum(map(_size, parts)))


def law_phrase(variables: Sequence[Variable]) -> Phrase:
    names = ", ".join(variable.name for variable in variables)
    return Phrase(brief(f"law({names})"), "law", tuple(variables))


def array_phrase(array: Array) -> Phrase:
    """Of a large array, the phrase keeps only the shape."""
    if array.size > _SHOWN:
        return Phrase(array_text(array), "shape", array.shape)
    return Phrase(array_text(array), "numbers", (array.copy(),))


def shape_phrase(shape: tuple[int, ...]) -> Phrase:
    return Phrase(f"array{shape}", "shape", shape)


def array_text(array: Array) -> str:
    """Its first and last entries, without the digits that are rounding."""
    flat = array.ravel() if array.size <= _SHOWN else np.delete(array.ravel(), np.s_[4:-2])
    texts = [f"{entry:.12g}" for entry in flat]
    texts[4:4] = ["…"] * (array.size > _SHOWN)
    return brief(f"[{', '.join(texts)}]", 90) if array.ndim else texts[0]


def key_text(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(key_text, key))
    if isinstance(key, slice):
        ends = ("" if end is None else str(end) for end in (key.start, key.stop, key.step))
        return ":".join(ends).removesuffix(":")
    return str(key) if np.ndim(key) == 0 else "…"


def _size(part: Any) -> int:
    return part.size if isinstance(part, Phrase) else 0
