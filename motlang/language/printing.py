"""Expressions as formulas, shortened where they are long or deep."""

from __future__ import annotations

from typing import Any

import numpy as np

# Symbol and precedence, as in Python.
_INFIX = {
    "less": ("<", 1),
    "less_equal": ("<=", 1),
    "equal": ("==", 1),
    "not_equal": ("!=", 1),
    "greater": (">", 1),
    "greater_equal": (">=", 1),
    "logical_or": ("|", 2),
    "logical_xor": ("^", 3),
    "logical_and": ("&", 4),
    "add": ("+", 5),
    "subtract": ("-", 5),
    "multiply": ("*", 6),
    "divide": ("/", 6),
    "floor_divide": ("//", 6),
    "remainder": ("%", 6),
    "dot": ("@", 6),
    "power": ("**", 8),
}
_PREFIX = {"negative": "-", "logical_not": "~"}
_NAMES = {"absolute": "abs", "coordinate_sum": "sum", "barycenter": "barycenter_cost"}
_COMPARISON, _UNARY, _POWER, _ATOM = 1, 7, 8, 9
_DEEPEST, _LONGEST, _MOST_NODES = 40, 24, 1_000


def render(expr: Any) -> str:
    return _Printer().text(expr, 0, 0)


def brief(expr: Any, width: int = 160) -> str:
    """The formula cut to `width` characters, for messages."""
    text = str(expr)
    return text if len(text) <= width else f"{text[: width - 50]} … {text[-45:]}"


def constant_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, np.ndarray):
        return f"[{', '.join(_shortened(value.tolist(), constant_text))}]"
    return repr(value)


def _shortened(items: list[Any], show: Any) -> list[str]:
    if len(items) <= _LONGEST:
        return [show(item) for item in items]
    return [*map(show, items[:4]), "…", *map(show, items[-2:])]


class _Printer:
    def __init__(self) -> None:
        self._budget = _MOST_NODES

    def text(self, node: Any, least: int, depth: int) -> str:
        """The node's formula, in brackets if it binds less tightly than `least`."""
        self._budget -= 1
        if node.args and (depth > _DEEPEST or self._budget < 0):
            return "…"
        text, precedence = self._bare(node, depth + 1)
        return f"({text})" if precedence < least else text

    def _bare(self, node: Any, depth: int) -> tuple[str, int]:
        op = node.op
        if op == "variable":
            return node.name, _ATOM
        if op == "constant":
            text = constant_text(node.data)
            return text, _UNARY if text.startswith("-") else _ATOM
        if op in _INFIX:
            return self._chain(node, depth)
        if op in _PREFIX:
            return _PREFIX[op] + self.text(node.args[0], _UNARY, depth), _UNARY
        if op == "index":
            return f"{self.text(node.args[0], _ATOM, depth)}[{np.array(node.data).tolist()}]", _ATOM
        args = _shortened(list(node.args), lambda arg: self.text(arg, 0, depth))
        if op == "stack":
            return f"[{', '.join(args)}]", _ATOM
        if op == "dist" and node.data != 2:
            args.append(f"p={constant_text(node.data)}")
        if op in ("apply", "ufunc"):
            op = getattr(node.data, "__name__", "apply").replace("<lambda>", "apply")
        return f"{_NAMES.get(op, op)}({', '.join(args)})", _ATOM

    def _chain(self, node: Any, depth: int) -> tuple[str, int]:
        """Operators of one precedence that lean left, as `sum` builds them, in a loop."""
        precedence = _INFIX[node.op][1]
        links: list[tuple[str, Any]] = []
        while _INFIX.get(node.op, ("", 0))[1] == precedence:
            links.append((_INFIX[node.op][0], node.args[1]))
            node = node.args[0]
            if precedence in (_COMPARISON, _POWER):
                break
        links.reverse()
        if node.op == "constant" and not node.shape and node.data == 0 and links[0][0] == "+":
            node = links.pop(0)[1]
        if not links:
            return self._bare(node, depth)
        head = self.text(node, precedence + (precedence in (_COMPARISON, _POWER)), depth)
        rest = _shortened(links, lambda e: f"{e[0]} {self.text(e[1], precedence + 1, depth)}")
        return " ".join([head, *rest]), precedence
