"""Linear maps of laws, and penalties on them, typeset."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.display.typesetting import (
    DOTS,
    PRODUCT,
    SUM,
    Math,
    Typesetter,
    array_of,
    constant,
    joined,
    prefixed,
    upright,
)
from motlang.language.constraints.penalties import PenaltyTerm
from motlang.language.constraints.phrases import Phrase
from motlang.language.printing import ATOM, UNARY
from motlang_backends.core.divergences import KullbackLeibler, SumSquares, TotalVariation


def written(phrase: Phrase, least: int = 0) -> Math:
    """The phrase, in brackets if it binds less tightly than `least`."""
    to = Typesetter()
    return to.set(_bare(phrase, to), least)


def _bare(phrase: Phrase, to: Typesetter) -> Any:
    form: tuple[Any, ...] = (phrase.kind, *phrase.parts)
    match form:
        case "law", *variables:
            return to.call("law", *variables)
        case (("numbers" | "formula"), value):
            return value
        case "shape", *sizes:
            return array_of(sizes)
        case ("<=" | ">=" | "==") as sign, left, right:
            return joined(written(left), sign, written(right))
        case ("+" | "-") as sign, left, right:
            return joined(written(left, SUM), sign, written(right, SUM + (sign == "-")), SUM)
        case ("*" | "@") as sign, left, right:
            return joined(written(left, PRODUCT), sign, written(right, PRODUCT + 1), PRODUCT)
        case "/", top, bottom:
            return to.fraction(written(top), written(bottom))
        case "negative", operand:
            return prefixed("-", written(operand, UNARY))
        case "index", operand, key:
            return to.subscript(written(operand), upright(key))
        case "T", operand:
            return to.power(written(operand), upright("T"))
        case "sum", operand, axis:
            return prefixed("∑", written(operand, ATOM), upright(axis) if axis else None)
        case "method", operand, name, arguments:
            return to.call(name, written(operand), *[upright(arguments)] * bool(arguments))
    return DOTS


def penalty(term: PenaltyTerm) -> Math:
    """The term without its weight."""
    to, function, level = Typesetter(), term.function, written(term.map.phrase)
    if type(function) is SumSquares:
        return to.power(to.fenced("‖", [level], "‖"), 2)
    if not isinstance(function, (KullbackLeibler, TotalVariation)):
        return to.call(function.name, level, *[DOTS] * bool(getattr(function, "__dict__", None)))
    given = function.reference
    reference = constant(given[0] if np.ptp(given) == 0 else given.reshape(term.map.shape))
    if isinstance(function, KullbackLeibler):
        reference = reference if term.reference is None else to.set(term.reference.formula)
        return to.call("KL", joined(level, "∥", reference))
    excess = joined(level, "-", to.set(reference, UNARY + 1)) if given.any() else level
    return joined(to.fraction(1, 2), "*", to.subscript(to.fenced("‖", [excess], "‖"), 1), PRODUCT)
