"""From the text of a formula to a syntax tree that holds only what the language allows."""

from __future__ import annotations

import ast
import re
import unicodedata

from motlang.files import limits
from motlang.files.arithmetic import OPERATORS
from motlang.files.slips import check_slips
from motlang.files.text import quoted
from motlang.language.errors import ModelError
from motlang_backends.quiet import quietly

_ALLOWED = (
    ast.Constant, ast.Name, ast.Attribute, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare,
    ast.IfExp, ast.Call, ast.keyword, ast.Subscript, ast.Slice, ast.List, ast.Tuple, ast.Dict,
    ast.Starred, ast.GeneratorExp, ast.ListComp, ast.comprehension, ast.Lambda, ast.arguments,
    ast.arg, ast.Load, ast.Store, ast.UAdd, *OPERATORS,
)  # fmt: skip
# What a word processor makes of operators. Quoted labels are matched first, to be left alone.
_TYPOGRAPHY = {"\xa0": " ", "\u202f": " ", "−": "-", "×": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_TYPOGRAPHIC = re.compile(rf"""'[^']*'|"[^"]*"|[{"".join(_TYPOGRAPHY)}]""")


def parse(text: str) -> ast.expr:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(
            f"the formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}"
        )
    if not text.strip():
        raise ModelError("the formula is empty")
    text = unicodedata.normalize("NFC", text)
    text = _TYPOGRAPHIC.sub(lambda match: _TYPOGRAPHY.get(match[0], match[0]), text)
    try:
        with quietly():
            # Inside brackets, a formula may be indented and run over several lines.
            tree = ast.parse(f"[{text}\n]", mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise _syntax_error(text, error) from None
    except (RecursionError, MemoryError):
        raise ModelError(
            "the formula is nested too deeply; write a very long sum as sum(a, b, c, ...)"
        ) from None
    if not isinstance(tree, ast.List) or len(tree.elts) != 1:
        raise ModelError(f"{quoted(text)} is not one formula; check its commas and brackets")
    _check(tree.elts[0])
    check_slips(f"[{text}\n]", tree)
    return tree.elts[0]


def _syntax_error(text: str, error: Exception) -> ModelError:
    reason = str(getattr(error, "msg", error))
    if "too many nested" in reason:
        return _too_deep()
    if "parenthes" in reason or "never closed" in reason or "unmatched" in reason:
        reason = "its brackets do not match"
    lines, line = text.split("\n"), getattr(error, "lineno", None) or 1
    if line > len(lines):
        return ModelError(f"cannot read {quoted(text)}: {reason} at its end")
    column = max((getattr(error, "offset", None) or 1) - 1 - (line == 1), 0)
    return ModelError(f"cannot read {quoted(text)}: {reason} at {quoted(lines[line - 1][column:])}")


def _too_deep() -> ModelError:
    return ModelError(f"the formula is nested over {limits.FORMULA_DEPTH} deep, the limit")


def _check(root: ast.expr) -> None:
    stack: list[tuple[ast.AST, int]] = [(root, 0)]
    while stack:
        node, depth = stack.pop()
        if not isinstance(node, _ALLOWED):
            raise ModelError(f"Python's {type(node).__name__} is not allowed in a formula")
        if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            raise ModelError(f"the attribute {quoted(node.attr)} is not allowed in a formula")
        if depth > limits.FORMULA_DEPTH:
            raise _too_deep()
        for child in ast.iter_child_nodes(node):
            # a + b + c leans left, but is read in a loop, so it does not count as nesting.
            flat = isinstance(node, ast.BinOp) and child is node.left and type(child) is ast.BinOp
            stack.append((child, depth + (not flat and isinstance(child, ast.expr))))
