"""Maxima, minima, magnitudes and choices, which have kinks, and roundings, which have steps."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from motlang.language.expression import Expr
from motlang.ops.arithmetic import ADD, SUBTRACT
from motlang.ops.logic import ordered, stepped
from motlang.ops.record import (
    CONSTANT,
    EVERY,
    STEADY,
    TOUCHY,
    Facts,
    Norm,
    Op,
    always,
    build,
    constant_of,
    is_magnitude,
    monotone,
    multiple_of,
    register,
    times,
    ufunc_record,
)
from motlang.ops.spans import (
    AFFINE,
    CONVEX,
    JUMP,
    UNKNOWN,
    Curvature,
    Range,
    Span,
    choose,
    either,
    hull,
    magnitude,
    truth,
)
from motlang_backends.layout import Array

# An addend that leaves an extreme becomes a term, which may cancel. Fewer operands fit a table.
_MANY_OPERANDS = 6


def _signs(node: Expr, args: list[Span]) -> list[Range]:
    low, high, _ = args[0]
    rises, falls = (low >= 0) & (high > 0), (high <= 0) & (low < 0)
    return [(np.where(rises, 1.0, -1.0), np.where(falls, -1.0, 1.0))]


def _unscaled(node: Expr, facts: Facts) -> Expr | None:
    (arg,) = node.args
    factor, rest = multiple_of(arg)
    if is_magnitude(arg):
        return arg
    if rest is not arg and abs(factor) == 1:
        return abs(rest)
    return abs(factor) * abs(rest) if rest.args and factor != 1 and facts.may_round(node) else None


_ABSOLUTE: dict[str, Any] = {
    "interval": lambda node, args: magnitude(args[0]),
    "slopes": _signs,
    "derivatives": lambda node: [np.sign(*node.args)],
    "pullback": lambda node, args, slope: [times(slope, np.sign(args[0]))],
    "curvature": lambda node, args: AFFINE if args[0].low >= 0 or args[0].high <= 0 else CONVEX,
    "latitude": STEADY,
    "norm": lambda node: Norm([node.args[0]], 1.0, 1.0),
    "magnitude": True,
    "typeset": lambda node, to: to.fenced("|", node.args, "|"),
}
ABSOLUTE = ufunc_record(
    np.absolute, canonical=_unscaled, show=lambda _, args: f"abs({args[0]})", **_ABSOLUTE
)
ufunc_record(np.fabs, canonical=lambda node, facts: abs(node.args[0]), **_ABSOLUTE)


def _leads(sign: int, node: Expr, args: list[Span]) -> list[Range]:
    """An operand has slope 1 if it alone can be the extreme, and 0 if it cannot be."""
    ends = [arg.ends if sign > 0 else (-arg.high, -arg.low) for arg in args]
    floor = functools.reduce(np.maximum, (low for low, _ in ends))
    contends = [1.0 * (high >= floor) for _, high in ends]
    alone, nan = sum(contends) == 1, either(arg.nan for arg in args)
    return [choose(nan, JUMP, (each * alone, each)) for each in contends]


def _to_leader(node: Expr, args: list[Array], slope: Array) -> list[Array]:
    """Operands that tie share the slope."""
    extreme = node.rules.value(node, args)
    leads = [arg == extreme for arg in args]
    share = slope / np.maximum(sum(leads), 1)
    return [np.where(each, share, 0.0) for each in leads]


def _if_leading(node: Expr) -> list[Any]:
    rivals = (node.args[:place] + node.args[place + 1 :] for place in range(len(node.args)))
    beats: Any = np.greater if node.rules.extreme > 0 else np.less
    best = (build(node.rules, *rest) if rest[1:] else rest[0] for rest in rivals if rest)
    return list(map(beats, node.args, best)) or [1]


def _opposite(first: Expr, second: Expr, facts: Facts) -> bool:
    if first.rules is second.rules is SUBTRACT:
        return all(map(facts.same, first.args, second.args[::-1]))
    (a, first), (b, second) = multiple_of(first), multiple_of(second)
    return a == -b and abs(a) == 1 and facts.same(first, second)


def _without_addend(node: Expr, facts: Facts) -> Expr | None:
    """max(a − c, b − c, …) is max(a, b, …) − c, even as it rounds, for a variable c."""
    last = node.args[-1]
    if node.shape or last.rules not in (ADD, SUBTRACT) or len(last.args) != 2:
        return None
    args = facts.gathered(node)
    if len(args) < _MANY_OPERANDS or any(a.rules is not last.rules or a.args[2:] for a in args):
        return None
    for place, common in enumerate(last.args):
        if common.is_variable and all(arg.args[place] is common for arg in args):
            sign = node.rules.extreme * int(last.rules.linear(last)[1 - place][0])
            inner = build(EXTREMES[sign], *(arg.args[1 - place] for arg in args))
            return build(last.rules, *(common, inner)[:: -1 if place else 1])
    return None


def _simpler_extreme(node: Expr, facts: Facts) -> Expr | None:
    """max(a, -inf) is a, max(a, -a) is a magnitude, and a common factor moves outside."""
    sign = node.rules.extreme
    idle = [a.rules is CONSTANT and not a.shape and a.data == -sign * math.inf for a in node.args]
    if any(idle) and not all(idle):
        first, *others = (arg for arg, is_idle in zip(node.args, idle) if not is_idle)
        return build(node.rules, first, *others) if others else first
    if not facts.latitude:
        return None
    if len(node.args) == 2 and _opposite(node.args[0], node.args[1], facts):
        return abs(node.args[0]) if sign > 0 else -abs(node.args[0])
    if (outside := _without_addend(node, facts)) is not None:
        return outside
    factors = [multiple_of(arg)[0] for arg in node.args if constant_of(arg) is None]
    if len(factors) < 2 or len(set(factors)) > 1 or (factor := factors[0]) == 1:
        return None
    if factor != -1 and not facts.may_round(node):
        return None
    args = [multiple_of(a)[1] if constant_of(a) is None else a.data / factor for a in node.args]
    inner = build(EXTREMES[sign if factor > 0 else -sign], *args)
    return -inner if factor == -1 else factor * inner


def _greatest_size(node: Expr) -> Norm | None:
    multiples = map(multiple_of, node.args)
    sizes = not node.shape and all(
        factor > 0 and rest.rules.magnitude for factor, rest in multiples
    )
    return Norm(list(node.args), math.inf, 1.0) if sizes and node.rules.extreme > 0 else None


def _extreme(sign: int, ufunc: np.ufunc, forgiving: np.ufunc) -> Op:
    """Register an extreme, and its twin that passes over NaN."""

    def interval(node: Expr, args: list[Span]) -> Span:
        a, b = args
        low, high, _ = monotone()(node, args)
        for lost, left in ((a, b), (b, a)):
            low, high = choose(lost.nan, hull([low, high, *left.ends]), (low, high))
        return Span(low, high, a.nan & b.nan)

    def plain(node: Expr, facts: Facts) -> Expr | None:
        nan = not facts.latitude or any(math.isnan(facts.size(arg)) for arg in node.args)
        return None if nan else build(EXTREMES[sign], *node.args)

    def curvature(node: Expr, args: list[Span]) -> Curvature:
        return UNKNOWN if any(arg.nan for arg in args) else CONVEX.times(sign)

    slopes = functools.partial(_leads, sign)
    rules = {"absorbs_nan": True, "curvature": curvature, "canonical": plain, "latitude": TOUCHY}
    ufunc_record(forgiving, interval=interval, slopes=slopes, pullback=_to_leader, **rules)
    return ufunc_record(
        ufunc,
        interval=monotone(),
        slopes=slopes,
        pullback=_to_leader,
        derivatives=_if_leading,
        curvature=always(CONVEX.times(sign)),
        tangent=lambda node, at: np.eye(1, len(at), int(np.argmax(sign * np.array(at))))[0],
        canonical=_simpler_extreme,
        typeset=lambda node, to: to.call(ufunc.__name__[:3], *node.args),
        latitude=STEADY,
        extreme=sign,
        norm=_greatest_size,
        junction=sign < 0,
    )


EXTREMES = {1: _extreme(1, np.maximum, np.fmax), -1: _extreme(-1, np.minimum, np.fmin)}


def _where(node: Expr, args: list[Array]) -> Array:
    condition, if_true, if_false = args
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def _where_span(node: Expr, args: list[Span]) -> Span:
    (surely, possibly, nan), yes, no = truth(args[0]), args[1], args[2]
    both = np.minimum(yes.low, no.low), np.maximum(yes.high, no.high), yes.nan | no.nan
    low, high, inner = choose(surely, yes, choose(possibly, both, no))
    return Span(low, high, nan | inner)


def _where_slopes(node: Expr, args: list[Span]) -> list[Range]:
    surely, possibly, _ = truth(args[0])
    jump = choose(surely == possibly, (0.0, 0.0), JUMP)
    return [jump, (surely, possibly), (1 - possibly, 1 - surely)]


def _to_branch(node: Expr, args: list[Array], slope: Array) -> list[Array]:
    return [np.zeros(()), np.where(args[0] != 0, slope, 0.0), np.where(args[0] != 0, 0.0, slope)]


def _difference_factor(node: Expr, small: Expr, large: Expr, facts: Facts) -> float | None:
    """The c for which `node` is c · (large − small), where rounding keeps the sign of that."""
    if constant_of(node) == 0:
        return 0.0
    for factor, rest in ((1.0, node), multiple_of(node)):
        for sign, a, b in ((factor, large, small), (-factor, small, large)):
            whole = constant_of(b) == 0 and facts.same(rest, a)
            if whole or (rest.rules is SUBTRACT and all(map(facts.same, rest.args, (a, b)))):
                return sign
    return None


def _as_extreme(node: Expr, facts: Facts) -> Expr | None:
    """A choice that switches where its two branches cross."""
    condition, yes, no = node.args
    if not facts.latitude or (sides := ordered(condition)) is None:
        return None
    compared: tuple[Expr, ...] = sides
    for zero, gap, turn in ((*sides, -1), (*sides[::-1], 1)):
        if constant_of(zero) == 0 and gap.rules is SUBTRACT and facts.size(gap) < math.inf:
            compared = gap.args[::turn]
    for sign, branches in ((-1, (yes, no)), (1, (no, yes))):
        if any(all(map(facts.same, each, branches)) for each in (sides, compared)):
            return build(EXTREMES[sign], yes, no)
    a, b = (_difference_factor(branch, *sides, facts) for branch in (yes, no))
    if a is None or b is None or a == b or not sum(map(facts.size, sides)) < math.inf:
        return None
    return build(EXTREMES[1 if a > b else -1], yes, no)


register(
    Op(
        "where",
        _where,
        elementwise=True,
        interval=_where_span,
        absorbs_nan=True,
        slopes=_where_slopes,
        pullback=_to_branch,
        derivatives=lambda node: [0, node.args[0] != 0, node.args[0] == 0],
        steps=range(1),
        canonical=_as_extreme,
        typeset=lambda node, to: to.cases(*node.args),
        latitude=TOUCHY,
    )
)


def _whole_part(node: Expr, args: list[Span]) -> Span:
    a, b = args
    corners = hull(np.floor_divide(x, y) for x in a.ends for y in b.ends)
    return Span(*choose((b.low > 0) | (b.high < 0), corners, JUMP))


def _one_tooth(node: Expr, args: list[Span]) -> Any:
    """Whether a remainder has no step in the box. Past 2^50 a quotient cannot tell."""
    whole = _whole_part(node, args)
    return whole.fixed & (np.abs(whole.low) < 2.0**50)


def _remainder(node: Expr, args: list[Span]) -> Span:
    a, b = args
    corners = hull(np.remainder(x, y) for x in a.ends for y in b.ends)
    low, high = choose(_one_tooth(node, args), corners, hull([*b.ends, 0.0]))
    return Span(low, high, a.wild | ((b.low <= 0) & (b.high >= 0)))


def _remainder_slopes(node: Expr, args: list[Span]) -> list[Range]:
    level, whole = _one_tooth(node, args), _whole_part(node, args).low
    return [choose(level, (each, each), JUMP) for each in (1.0, -whole)]


for _step in (np.floor, np.ceil, np.rint, np.trunc, np.sign):
    ufunc_record(_step, interval=monotone(), slopes=stepped, steps=EVERY, latitude=TOUCHY)
ufunc_record(
    np.floor_divide, interval=_whole_part, slopes=stepped, steps=EVERY, symbol="//", precedence=6
)
ufunc_record(
    np.remainder,
    interval=_remainder,
    slopes=_remainder_slopes,
    pullback=lambda node, args, slope: [slope, times(slope, -np.floor_divide(*args))],
    derivatives=lambda node: [1, -np.floor_divide(*node.args)],
    symbol="%",
    precedence=6,
)
