"""Expressions as MathML, shortened where they are long or deep."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from motlang.display.markup import ends, escaped
from motlang.language.expression import Expr
from motlang.language.printing import ATOM, POWER, UNARY, chain

# The depth, the length of a list and the nodes past which a formula no longer fits a screen.
_DEEPEST, _LONGEST, _MOST_NODES = 9, 7, 150
# A `show` rule may count on all its operands, up to as many as plain text keeps.
_MOST_SHOWN = 24
SUM, PRODUCT = 5, 6
_GLYPHS = {
    "-": "−", "*": "⋅", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠",
    "&": "∧", "|": "∨", "^": "⊕", "~": "¬", "%": "mod", "@": "⋅",
}  # fmt: skip
_SPELLED = {escaped(sign): _GLYPHS[sign] for sign in ("-", "*", "<=", ">=", "==")}
_NUMBERED = re.compile(r"([^\W\d_]{1,30})_?([0-9]{1,9})")
_SLOT = re.compile(r"\0([0-9]+)\0")


class Math(NamedTuple):
    """MathML that a line may break between, and how tightly it binds."""

    words: tuple[str, ...]
    precedence: int = ATOM

    def __str__(self) -> str:
        return f"<mrow>{''.join(self.words)}</mrow>"

    def html(self) -> str:
        """Browsers break no line inside a formula, so each word is one."""
        style = "font-size:1.15em;margin:0.15em 0"
        start = f'<math displaystyle="true" style="{style}">'
        return "<wbr>".join(f"{start}{word}</math>" for word in self.words)


def _math(*markup: Any, precedence: int = ATOM) -> Math:
    return Math(("".join(map(str, markup)),), precedence)


def _operator(symbol: str, form: str = "infix") -> str:
    return f'<mo form="{form}">{escaped(_GLYPHS.get(symbol, symbol))}</mo>'


def _text(text: Any) -> str:
    return f"<mtext>{escaped(text).replace(' ', '&#160;')}</mtext>"


def _spelled(before: str, markup: Any, after: str = "") -> str:
    """The markup between hidden text, which keeps its sense where a viewer strips the MathML."""
    before, after = (t and f'<mtext style="display:none">{t}</mtext>' for t in (before, after))
    return f"<mrow>{before}{markup}{after}</mrow>"


def _is_tall(markup: str) -> bool:
    return "<mfrac>" in markup or "<mtable" in markup


DOTS = _math("<mi>…</mi>")


class Typesetter:
    """What the `typeset` rule of an operation builds with.

    An operand is an expression, a number, or what another of these methods returned.
    """

    def __init__(self) -> None:
        self._budget, self._depth = _MOST_NODES, 0

    def call(self, name: str, *operands: Any) -> Math:
        """name(a, b, …)"""
        return _math(f"<mi>{escaped(name)}</mi>", self.fenced("(", operands, ")"))

    def fenced(self, left: str, operands: Sequence[Any], right: str) -> Math:
        """The operands between two brackets, with commas."""
        inner = "<mo>,</mo>".join(map(str, ends(operands, _LONGEST, self.set, DOTS)))
        # Brackets that stretch round a mere subscript look bloated.
        tall = str(_is_tall(inner)).lower()
        left, right = (
            each and f'<mo stretchy="{tall}" lspace="0" rspace="0">{escaped(each)}</mo>'
            for each in (left, right)
        )
        return _math(f"<mrow>{left}<mrow>{inner}</mrow>{right}</mrow>")

    def fraction(self, top: Any, bottom: Any) -> Math:
        top, bottom = _spelled("((", self.set(top), ")"), _spelled("/(", self.set(bottom), "))")
        return _math(f"<mfrac>{top}{bottom}</mfrac>", precedence=POWER)

    def power(self, base: Any, exponent: Any) -> Math:
        base, exponent = self.set(base, ATOM), _spelled("^(", self.set(exponent), ")")
        return _math(f"<msup>{base}{exponent}</msup>", precedence=POWER)

    def subscript(self, base: Any, index: Any) -> Math:
        return _math(f"<msub>{self.set(base, ATOM)}{_spelled('_', self.set(index))}</msub>")

    def root(self, operand: Any) -> Math:
        return _math(f"<msqrt>{_spelled('√(', self.set(operand), ')')}</msqrt>", precedence=POWER)

    def cases(self, condition: Any, if_true: Any, if_false: Any) -> Math:
        cell = '<mtd style="text-align:left;padding:0.15em 0.4em;math-style:normal">'
        rows = (
            (self.set(if_true), _spelled(" ", f"{_text('if ')}{self.set(condition)}", "; ")),
            (self.set(if_false), _spelled(" ", _text("otherwise"), "}")),
        )
        table = "".join(f"<mtr>{cell}{a}</mtd>{cell}{b}</mtd></mtr>" for a, b in rows)
        braced = self.fenced("{", [_math(f"<mtable>{table}</mtable>")], "")
        return braced._replace(precedence=0)

    def set(self, operand: Any, least: int = 0) -> Math:
        """The operand, in brackets if it binds less tightly than `least`."""
        if isinstance(operand, Expr):
            operand = self._node(operand)
        shown = operand if isinstance(operand, Math) else constant(operand)
        return self.fenced("(", [shown], ")") if shown.precedence < least else shown

    def _node(self, node: Expr) -> Math:
        self._budget -= 1
        if not node.args:
            if hasattr(node, "name"):
                return symbol(node.name)
            return _math(_text(repr(node.data))) if node.is_label else constant(node.data)
        if self._depth > _DEEPEST or self._budget < 0:
            return DOTS
        self._depth += 1
        shown = self._operation(node)
        self._depth -= 1
        return shown

    def _operation(self, node: Expr) -> Math:
        rules = node.rules
        if rules.typeset:
            return self.set(rules.typeset(node, self))
        if rules.precedence == UNARY:
            operand = self._operand(node, node.args[0], UNARY)
            return _math(_operator(rules.symbol, "prefix"), operand, precedence=UNARY)
        if rules.symbol:
            return self._chain(node)
        return self._shown(node) if rules.show else self.call(rules.name, *node.args)

    def _chain(self, node: Expr) -> Math:
        precedence = node.rules.precedence
        head, links = chain(node, lambda each: not each.rules.typeset)
        if not links:
            return self.set(head)

        def link(pair: tuple[str, Expr]) -> str:
            return f"{_operator(pair[0])}{self._operand(node, pair[1], precedence + 1)}"

        first = self._operand(node, head, precedence + (node.rules.truth and precedence == 1))
        gap = f"{_operator(links[len(links) // 2][0])}<mi>⋯</mi>"
        # Only a row of several children spaces its operators, hence the empty one.
        rest = [f"<mrow></mrow>{each}" for each in ends(links, _LONGEST - 1, link, gap)]
        words = first.words if first.precedence >= SUM else (str(first),)
        return Math((*words, *rest), precedence)

    def _operand(self, node: Expr, operand: Expr, least: int) -> Math:
        """In arithmetic, a condition is shown as its indicator."""
        if operand.rules.truth and operand.rules.symbol and not node.rules.truth:
            return _math("<mn>𝟙</mn>", self.fenced("[", [operand], "]"))
        return self.set(operand, least)

    def _shown(self, node: Expr) -> Math:
        """What the `show` rule writes, with the operands typeset in their places."""
        operands = ends(node.args, _MOST_SHOWN, self.set, DOTS)
        slots = [f"\0{place}\0" for place in range(len(operands))]
        parts = _SLOT.split(node.rules.show(node, slots))[: 4 * _MOST_SHOWN]
        known = {str(place): operand for place, operand in enumerate(operands)}
        return _math(*(known.get(p, "") if i % 2 else _text(p) for i, p in enumerate(parts)))


def symbol(name: str) -> Math:
    """A name, in which a final number is a subscript."""
    if numbered := _NUMBERED.fullmatch(name):
        return _math(f"<msub><mi>{escaped(numbered[1])}</mi><mn>{numbered[2]}</mn></msub>")
    return _math(f"<mi>{escaped(name, 40)}</mi>")


def constant(value: Any) -> Math:
    """A number or a point. Of a larger array, only the shape."""
    if np.ndim(value) > 1:
        return array_of(np.shape(value))
    if np.ndim(value):
        return Typesetter().fenced("(", np.ravel(value), ")")  # type: ignore[arg-type]
    digits, _, exponent = f"{abs(value):.12g}".partition("e")
    markup, precedence = f"<mn>{'∞' if math.isinf(value) else digits}</mn>", ATOM
    if exponent:
        power = str(Typesetter().power(10, int(exponent)))
        markup = power if digits == "1" else f"{markup}<mo>×</mo>{power}"
        precedence = POWER if digits == "1" else PRODUCT
    if value < 0:
        return _math(_operator("-", "prefix"), markup, precedence=min(precedence, UNARY))
    return _math(markup, precedence=precedence)


def array_of(shape: Sequence[int]) -> Math:
    """An array whose numbers are not shown."""
    return Typesetter().subscript(
        _math("<mo>[</mo><mi>⋯</mi><mo>]</mo>"), upright("×".join(map(str, shape)))
    )


def upright(text: str) -> Math:
    return _math(_text(text))


def prefixed(sign: str, operand: Math, index: Math | None = None) -> Math:
    """A sign before its operand, such as a minus or a sum along some `index`."""
    head = _math(_operator(sign, "prefix"))
    return _math(
        head if index is None else Typesetter().subscript(head, index), operand, precedence=UNARY
    )


def formula(expr: Expr) -> Math:
    return Typesetter().set(expr)


def expectation(expr: Expr, given: Sequence[Expr] = ()) -> Math:
    """E[expr | given], or P[…] for a condition. A long sum in it can still break across lines."""
    letter, inner = "ℙ" if expr.rules.truth else "𝔼", formula(expr)
    if given:
        inner = joined(inner, "∣", Typesetter().fenced("", given, ""))
    words = list(inner.words)
    if len(words) == 1:
        return _math(f"<mi>{letter}</mi>", Typesetter().fenced("[", [inner], "]"))
    size = 'minsize="2.2em"' if _is_tall(str(inner)) else 'stretchy="false"'
    words[0] = f'<mi>{letter}</mi><mo form="prefix" {size}>[</mo>{words[0]}'
    words[-1] += f'<mo form="postfix" {size}>]</mo>'
    return Math(tuple(words))


def joined(left: Math, sign: str, right: Math, precedence: int = 0) -> Math:
    first, *rest = right.words
    return Math((*left.words, f"<mrow></mrow>{_operator(sign)}{first}", *rest), precedence)


def verbatim(text: Any) -> Math:
    """What keeps only its text, such as a plug-in's constraint. It may break at each space."""
    *parts, last = escaped(text, 200).split(" ")
    parts = [f"{_SPELLED.get(part, part)}&#160;" for part in parts]
    return Math(tuple(f"<mtext>{part}</mtext>" for part in [*parts, last]))
