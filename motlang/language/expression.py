"""Expressions: immutable trees, of any depth, over variables and constants."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np

from motlang.language import alignment
from motlang.language.doubts import doubt
from motlang.language.errors import ModelError
from motlang.language.inputs import few_plain, frozen, number, numeric
from motlang.language.precision import EXACT_INTEGERS
from motlang.language.printing import Displayed, render
from motlang.language.registry import RECORDS, find_record

Shape = tuple[int, ...]
_PLAIN = (int, float)
_EQUALITIES = (np.equal, np.not_equal)
_LOGIC = {
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "bitwise_xor": np.logical_xor,
    "invert": np.logical_not,
}


def _binary(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    name = ufunc.__name__

    def operator(self: Expr, other: Any) -> Any:
        if type(other) in _PLAIN and not self.is_label:
            square = ufunc is np.power and other == 2 and not reflected
            other = _two() if square else as_expression(other)
        if isinstance(other, Expr) and not (
            self.shape or other.shape or self.is_label or other.is_label
        ):
            return _number(name, (other, self) if reflected else (self, other), ufunc)
        if getattr(other, "is_expectation", False):
            return NotImplemented
        return elementwise(ufunc, other, self) if reflected else elementwise(ufunc, self, other)

    return operator


def _unary(ufunc: np.ufunc) -> Callable[[Any], Expr]:
    name = ufunc.__name__

    def operator(self: Expr) -> Expr:
        plain = not (self.shape or self.is_label)
        return _number(name, (self,), ufunc) if plain else elementwise(ufunc, self)

    return operator


def _logical(ufunc: np.ufunc, sign: str, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Python gives & | ^ a meaning and a precedence that few expect of them on numbers."""
    plain = _binary(ufunc, reflected=reflected)
    absorbing = {"&": 0, "|": 1}.get(sign)
    remedy = "put each comparison in parentheses, as in (a > 0) & (b > 0)"

    def operator(self: Expr, other: Any) -> Any:
        result = plain(self, other)
        if reflected and self.is_variable and type(other) is int and other == absorbing:
            doubt(f"{other} {sign} {self} is always {other}", remedy)
        for arg in getattr(result, "args", ()):
            values = arg.data if arg.is_constant else getattr(arg, "values", None)
            if values is not None and np.any((values != 0) & (values != 1)):
                doubt(
                    f"{sign} joins conditions, but {arg!r:.60} is a number other than 0 and 1",
                    "write ** for a power" if sign == "^" else remedy,
                )
                break
        return result

    return operator


@functools.cache
def _two() -> Expr:
    """The one exponent of all squares, which makes a sum of them a quarter smaller."""
    return as_expression(2)


class _Draft(Displayed):
    """The fields of an `Expr`, while they may still be set."""

    __slots__ = ("args", "data", "is_label", "op", "rules", "shape")


class Expr(_Draft):
    """A function of the variables' atoms: a number, a point of `shape` (d,), or a label.

    `op` names the operation and `rules` is its record, an `Op`. `args` are its operands, and
    `data` its other parameters.
    """

    __slots__ = ()
    op: str
    rules: Any
    args: tuple[Expr, ...]
    data: Any
    shape: Shape
    is_label: bool
    is_variable = False

    def __init__(
        self,
        op: str,
        args: Iterable[Expr] = (),
        data: Any = None,
        shape: Shape = (),
        is_label: bool = False,
    ) -> None:
        _set_op(self, op)
        _set_rules(self, RECORDS.get(op) or find_record(op, data))
        _set_args(self, tuple(args))
        _set_data(self, data)
        _set_shape(self, shape)
        _set_is_label(self, is_label)

    @property
    def is_constant(self) -> bool:
        """Whether it is a leaf, and neither a variable nor a parameter."""
        return type(self) is Expr and not self.args

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("expressions and variables are immutable")

    __hash__ = object.__hash__
    __pandas_priority__ = 5000
    __array_struct__ = property(alignment.refuse_pandas_product)
    __add__, __radd__ = _binary(np.add), _binary(np.add, reflected=True)
    __sub__, __rsub__ = _binary(np.subtract), _binary(np.subtract, reflected=True)
    __mul__, __rmul__ = _binary(np.multiply), _binary(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _binary(np.divide), _binary(np.divide, reflected=True)
    __floordiv__ = _binary(np.floor_divide)
    __rfloordiv__ = _binary(np.floor_divide, reflected=True)
    __mod__, __rmod__ = _binary(np.remainder), _binary(np.remainder, reflected=True)
    __pow__, __rpow__ = _binary(np.power), _binary(np.power, reflected=True)
    __and__, __rand__ = _logical(np.logical_and, "&"), _logical(np.logical_and, "&", reflected=True)
    __or__, __ror__ = _logical(np.logical_or, "|"), _logical(np.logical_or, "|", reflected=True)
    __xor__, __rxor__ = _logical(np.logical_xor, "^"), _logical(np.logical_xor, "^", reflected=True)
    __lt__, __le__ = _binary(np.less), _binary(np.less_equal)
    __gt__, __ge__ = _binary(np.greater), _binary(np.greater_equal)
    __eq__, __ne__ = _binary(np.equal), _binary(np.not_equal)
    __neg__, __abs__, __invert__ = _unary(np.negative), _unary(np.absolute), _unary(np.logical_not)

    def __pos__(self) -> Expr:
        return self

    # NumPy's functions of a list of expressions, as in np.exp(xs) and np.var(xs), call these.
    conjugate, hypot = __pos__, _binary(np.hypot)
    exp, expm1, log, log1p, sqrt = map(_unary, (np.exp, np.expm1, np.log, np.log1p, np.sqrt))
    sin, cos, cosh, tanh, fabs = map(_unary, (np.sin, np.cos, np.cosh, np.tanh, np.fabs))

    def __matmul__(self, other: Any) -> Expr:
        return _matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expr:
        return _matmul(other, self)

    def __getitem__(self, key: Any) -> Expr:
        self._require_point("indexed")
        names = alignment.names_of(self.shape)
        try:
            if names is not None and np.asarray(key).dtype.kind == "U":
                place = list(names).index
                picked = np.array(place(key) if isinstance(key, str) else list(map(place, key)))
            else:
                picked = np.arange(self.shape[0])[key]
        except (IndexError, TypeError, ValueError):
            picked = np.zeros(0)
        if picked.size == 0 or picked.ndim > 1:
            raise ModelError(f"{self} has {self.shape[0]} coordinates; {key!r} selects none")
        return Expr("index", [self], picked if picked.ndim else int(picked), picked.shape)

    def __iter__(self) -> Iterator[Expr]:
        if not self.shape:
            raise TypeError(f"{self} is not a point, so it has no coordinates to iterate over")
        return (self[coordinate] for coordinate in range(self.shape[0]))

    def sum(self, axis: Any = None, out: None = None) -> Expr:
        """The sum of a point's coordinates."""
        return Expr("coordinate_sum", operands([self], "sum")[0]) if self.shape else self

    def mean(self, axis: Any = None, out: None = None) -> Expr:
        """The mean of a point's coordinates."""
        return self.sum() / self.shape[0] if self.shape else self

    def clip(self, min: Any = None, max: Any = None) -> Expr:
        """The nearest value between the limits."""
        return _clipped(self, min, max)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout != 1:
            raise ModelError(f"only a plain call of np.{ufunc.__name__} works on expressions")
        if ufunc is np.matmul:
            return _matmul(*inputs)
        return elementwise(_LOGIC.get(ufunc.__name__, ufunc), *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        # Left to itself, NumPy takes a point for one object, and np.linalg.norm goes wrong quietly.
        name = function.__name__
        if name in ("ndim", "shape"):
            return self.shape if name == "shape" else len(self.shape)
        if name in _OVER_COORDINATES:
            # A point has one axis, by whatever number it is called.
            options = {k: v for k, v in options.items() if k != "axis" or v not in (None, 0, -1)}
            args += (options.pop("ord"),) if name == "norm" and "ord" in options else ()
        if name == "clip" and options.keys() <= {"a_min", "a_max", "min", "max"}:
            return _clipped(*args, **{key.removeprefix("a_"): end for key, end in options.items()})
        if not options and (name, len(args)) in _FUNCTIONS:
            return _FUNCTIONS[name, len(args)](*args)
        raise ModelError(
            f"this call of np.{name} does not work on expressions; use NumPy's ufuncs, "
            "motlang's atoms or mot.apply"
        )

    def __round__(self) -> Expr:
        return elementwise(np.rint, self)

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"{self} has no single truth value. Write mot.maximum(a, b) for max(a, b), "
            "mot.where(c, a, b) for an if, & | ~ for and, or, not, "
            "and (a < x) & (x < b) for a < x < b"
        )

    def __float__(self) -> NoReturn:
        raise TypeError(f"{self} is not one number; use NumPy's functions in place of math's")

    def __repr__(self) -> str:
        return render(self)

    def __reduce__(self) -> Any:
        # A flat list, because pickle would recurse once for each level of a long sum.
        nodes = postorder(self)
        place = {id(node): index for index, node in enumerate(nodes)}
        recipes = [
            node
            if type(node) is not Expr
            else (node.op, [place[id(a)] for a in node.args], node.data, node.shape, node.is_label)
            for node in nodes
        ]
        return _rebuild, (recipes,)

    def _require_point(self, action: str) -> None:
        if len(self.shape) > 1:
            raise ModelError(
                f"{self} has shape {self.shape}, so it cannot be {action}; "
                f"index it by atoms with mot.table({self}, *variables)"
            )
        if not self.shape:
            raise ModelError(f"{self} is not a point, so it cannot be {action}")


# The slots' own setters, which are much faster than object.__setattr__.
_set_args, _set_data, _set_is_label, _set_op, _set_rules, _set_shape = (
    vars(_Draft)[name].__set__ for name in _Draft.__slots__
)


def _number(op: str, args: tuple[Expr, ...], data: Any) -> Expr:
    """`Expr(op, args, data)` in a third of the time, for the nodes of long sums."""
    node: Any = _Draft()
    node.op, node.args, node.data = op, args, data
    node.rules, node.shape, node.is_label = RECORDS.get(op) or find_record(op, data), (), False
    node.__class__ = Expr
    return node


def _rebuild(recipes: list[Any]) -> Expr:
    nodes: list[Expr] = []
    for recipe in recipes:
        if not isinstance(recipe, Expr):
            op, args, *rest = recipe
            recipe = Expr(op, [nodes[index] for index in args], *rest)
        nodes.append(recipe)
    return nodes[-1]


def postorder(*roots: Expr, descend: Callable[[Expr], Any] | None = None) -> list[Expr]:
    """Every distinct node once, after its operands, without recursion."""
    order: list[Expr] = []
    seen = set()
    # None marks that the operands of the node beneath it are done.
    stack: list[Any] = list(reversed(roots))
    while stack:
        node = stack.pop()
        if node is None:
            order.append(stack.pop())
        elif node not in seen:
            seen.add(node)
            if node.args and (descend is None or descend(node)):
                stack += (node, None, *node.args[::-1])
            else:
                order.append(node)
    return order


def leaves_of(*roots: Expr, kind: type[Expr] = Expr) -> list[Expr]:
    """The distinct nodes of a `kind` that have no operands."""
    nodes, seen, found = list(roots), set(), []
    for node in nodes:
        if node not in seen:
            seen.add(node)
            if node.args:
                nodes += node.args
            elif isinstance(node, kind):
                found.append(node)
    return found


def as_expression(value: Any, *, label: bool = False) -> Expr:
    """`value` itself, or a constant. With `label`, anything may be a constant."""
    if isinstance(value, Expr):
        return value
    if label:
        return Expr("constant", data=value, is_label=True)
    if isinstance(value, (float, int, numbers.Real)) and value == value:
        if EXACT_INTEGERS <= abs(value) < math.inf:  # type: ignore[operator]
            return Expr("constant", data=number(value, "a constant"))
        return _number("constant", (), float(value))
    if hasattr(value, "refuse_nonlinear"):
        value.refuse_nonlinear()
    if getattr(value, "is_expectation", False) or getattr(value, "is_constraint", False):
        raise ModelError(f"{value} belongs in subject_to; a cost is written without E(...)")
    if isinstance(value, (list, tuple)) and any(isinstance(item, Expr) for item in value):
        coordinates = [scalar(item, "a coordinate") for item in value]
        return Expr("stack", coordinates, shape=(len(coordinates),))
    if (array := few_plain(value)) is None:
        array = numeric(value, f"the constant {value!r:.40}", infinite=True)
    if array.ndim > 1 or not array.size:
        raise ModelError(
            f"an array of shape {array.shape} is neither a number nor a point; "
            "use mot.table(array, *variables) to index it by atoms"
        )
    shape = alignment.point_shape(array.shape, alignment.labels_of(value))
    return Expr("constant", data=array if array.ndim else float(array), shape=shape)


def operands(values: Iterable[Any], action: str) -> tuple[list[Expr], Shape]:
    """Numeric expressions, and the shape to which they broadcast. Named coordinates align."""
    args = list(map(as_expression, values))
    shape: Shape = ()
    for place, arg in enumerate(args):
        if arg.is_label:
            raise ModelError(
                f"{arg} takes labels, not numbers, so {action} does not apply; "
                "use ==, !=, mot.table or mot.apply"
            )
        if len(arg.shape) > 1:
            arg._require_point(f"an operand of {action}")
        if type(arg.shape) is type(shape) is alignment.NamedShape:
            args[place] = _ordered_like(arg, shape)
        if arg.shape and shape and arg.shape != shape:
            raise ModelError(
                f"{action} got points of dimensions {shape[0]} and {arg.shape[0]} ({arg})"
            )
        if not shape or (type(shape) is tuple and arg.shape):
            shape = arg.shape
    return args, shape


def _ordered_like(point: Expr, shape: Shape) -> Expr:
    given, wanted = alignment.names_of(point.shape), alignment.names_of(shape)
    if given.equals(wanted):
        return point
    places = alignment.order(given, wanted, f"the coordinates of {point}", "the other point")
    if places is None:
        return point
    if point.is_constant:
        return Expr("constant", data=frozen(point.data[places]), shape=shape)
    return Expr("index", [point], places, shape)


def scalar(value: Any, what: str) -> Expr:
    """`value` as an expression that is one number."""
    (expr,), shape = operands([value], what)
    if shape not in ((), (1,)):
        raise ModelError(
            f"{what} must be a number, but {expr} is a point of dimension {shape[0]}; "
            "use mot.sqdist, mot.dist, @ or .sum(), or mot.table for an array indexed by atoms"
        )
    return expr[0] if shape else expr


def elementwise(ufunc: np.ufunc, *values: Any) -> Expr:
    """A ufunc applied to expressions. NumPy's own are named by `op`; `data` holds the ufunc."""
    name = ufunc.__name__
    if ufunc in _EQUALITIES and any(getattr(value, "is_label", False) for value in values):
        if any(getattr(value, "shape", ()) for value in values):
            raise ModelError("a label can be compared with a label, but not with a point or array")
        return Expr(name, _compared_labels(*values), ufunc)
    args, shape = operands(values, name)
    return Expr(name if getattr(np, name, None) is ufunc else "ufunc", args, ufunc, shape)


def _compared_labels(*values: Any) -> list[Expr]:
    first, second = args = [as_expression(value, label=True) for value in values]
    for place, (one, other) in enumerate([(first, second), (second, first)]):
        if one.is_constant and other.is_variable:
            label = alignment.known_label(one.data, other.values, str(other))  # type: ignore[attr-defined]
            args[place] = as_expression(label, label=True)
    if first.is_variable and second.is_variable:
        alignment.doubt_disjoint(first, second)
    return args


def _matmul(first: Any, second: Any) -> Expr:
    if getattr(second, "is_expectation", False):
        return NotImplemented
    for matrix, point, transposed in ((first, second, True), (second, first, False)):
        if not isinstance(matrix, Expr) and np.ndim(matrix) == 2:
            names, inner = alignment.names_of(point.shape), int(transposed)
            matrix = alignment.like(matrix, names, "a matrix", str(point), inner)
            array = numeric(matrix, "a matrix").T if transposed else numeric(matrix, "a matrix")
            if point.shape != array.shape[:1]:
                raise ModelError(f"a matrix of shape {np.shape(matrix)} does not fit {point}")
            shape = alignment.point_shape(array.shape[1:], alignment.labels_of(matrix, 1 - inner))
            return Expr("linear_map", [point], array, shape)
    args, _ = operands([first, second], "@")
    for arg in args:
        arg._require_point("an operand of @")
    return Expr("dot", args)


def selection(condition: Any, if_true: Any, if_false: Any) -> Expr:
    args, shape = operands([condition, if_true, if_false], "where")
    return Expr("where", args, shape=shape)


def _clipped(value: Any, min: Any = None, max: Any = None) -> Expr:
    value = value if min is None else elementwise(np.maximum, value, min)
    return value if max is None else elementwise(np.minimum, value, max)


def _cross(first: Any, second: Any) -> Expr:
    (a, b), _ = operands([first, second], "cross")
    if not a.shape == b.shape == (3,):
        raise ModelError(f"np.cross takes two points of dimension 3, not {a} and {b}")
    return as_expression([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _norm(point: Expr, order: Any = None) -> Expr:
    p = 2.0 if order is None else number(order, "the order of a norm", infinite=True)
    if p < 1:
        raise ModelError(f"the order of a norm must be at least 1, not {order}")
    return Expr("dist", operands([point, 0], "norm")[0], p)


# NumPy's functions that are no ufuncs, by name and number of arguments.
_FUNCTIONS: dict[tuple[str, int], Callable[..., Expr]] = {
    ("where", 3): selection,
    ("round", 1): Expr.__round__,
    ("sum", 1): Expr.sum,
    ("mean", 1): Expr.mean,
    ("max", 1): lambda point: functools.reduce(np.maximum, point) if point.shape else point,
    ("min", 1): lambda point: functools.reduce(np.minimum, point) if point.shape else point,
    ("dot", 2): _matmul,
    ("inner", 2): lambda first, second: _matmul(*operands([first, second], "inner")[0]),
    ("cross", 2): _cross,
    ("norm", 1): _norm,
    ("norm", 2): _norm,
}
_OVER_COORDINATES = ("sum", "mean", "max", "min", "norm")
