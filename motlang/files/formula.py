"""Formulas to expressions, by walking their syntax trees. Nothing is ever given to `eval`."""

from __future__ import annotations

import ast
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from motlang.files import limits
from motlang.files.arithmetic import OPERATORS, calculate, whole
from motlang.files.functions import CONSTANTS, FUNCTIONS, items, known_functions, pair_count
from motlang.files.graphs import Family, Graph, as_key
from motlang.files.syntax import parse
from motlang.files.text import label, quoted, suggestion
from motlang.language import atoms
from motlang.language.constraints import LinearMap, Objective
from motlang.language.errors import ModelError
from motlang.language.expression import Expr

Names = Mapping[str, Any]
# Formulas copied from Python may keep these prefixes.
_MODULES = ("np", "numpy", "mot", "motlang", "math")
# This many entries of an array count as one step.
_ENTRIES_PER_STEP = 32
# An operation on a sparse matrix takes as long as this many others, however small it is.
_STEPS_PER_MAP = 20
# What a function raises when a formula gives it the wrong kind of argument.
_MISUSE = (TypeError, ValueError, LookupError, AttributeError, ArithmeticError)


class Reader:
    """Reads the formulas of one file, which share its `names` and one budget of steps."""

    def __init__(self, names: Names) -> None:
        self._names = {**CONSTANTS, **names}
        self._functions = known_functions()
        self._steps = 0
        # How often the enclosing loops will run the node at hand.
        self._repeats = 1
        self._sizes: dict[ast.expr, int] = {}
        self._node: ast.expr | None = None

    def read(self, text: str) -> Any:
        tree = parse(text)
        try:
            value = self._value(tree, {})
            self._weigh(value)
            return value
        except RecursionError:
            raise ModelError("the formula is nested too deeply") from None
        except _MISUSE as error:
            with contextlib.suppress(RecursionError):
                text = ast.unparse(self._node or tree)
            raise ModelError(f"in {quoted(text)}: {error}") from None

    def _value(self, node: ast.expr, local: Names) -> Any:
        self._spend(1)
        outer, self._node = self._node, node
        value = self._dispatch(node, local)
        # After an error, `_node` stays at the innermost node at fault.
        self._node = outer
        return value

    def _dispatch(self, node: ast.expr, local: Names) -> Any:
        match node:
            case ast.Constant(str(text)):
                return label(text)
            case ast.Constant(int() | float() as number):
                if not math.isfinite(number):
                    raise ModelError("the number is too large; write inf for infinity")
                return float(number)
            case ast.Name(name):
                return local[name] if name in local else self._named(name)
            case ast.Attribute(ast.Name(module), name) if module in _MODULES and name in CONSTANTS:
                return CONSTANTS[name]
            case ast.UnaryOp(op, operand):
                value = self._value(operand, local)
                return value if isinstance(op, ast.UAdd) else self._operate(op, value)
            case ast.BinOp():
                return self._chain(node, local)
            case ast.BoolOp(op, values):
                operands = self._list(values, local)
                return functools.reduce(functools.partial(self._operate, op), operands)
            case ast.Compare(left, ops, comparators):
                sides = self._list([left, *comparators], local)
                tests = map(self._operate, ops, sides, sides[1:])
                return functools.reduce(functools.partial(self._operate, ast.And()), tests)
            case ast.IfExp(test, body, orelse):
                condition = self._value(test, local)
                if isinstance(condition, float):
                    return self._value(body if condition else orelse, local)
                return self._apply(atoms.where, condition, *self._list([body, orelse], local))
            case ast.List(elements) | ast.Tuple(elements):
                return self._list(elements, local)
            case ast.Dict(keys, values) if None not in keys:
                names = [as_key(self._value(key, local)) for key in keys if key is not None]
                if len(set(names)) < len(names):
                    raise ModelError("a key is given twice")
                return dict(zip(names, self._list(values, local)))
            case ast.GeneratorExp(element, loops) | ast.ListComp(element, loops):
                return self._loop(element, loops, local)
            case ast.Subscript(value, index):
                return self._subscript(self._value(value, local), index, local)
            case ast.Call():
                return self._call(node, local)
        raise ModelError("this is not allowed in a formula")

    def _named(self, name: str) -> Any:
        if name in self._names:
            return self._names[name]
        if name in self._functions:
            raise ModelError(f"{name} is a function; call it as {name}(...)")
        raise ModelError(f"unknown name {quoted(name)}; {suggestion(name, self._names)}")

    def _chain(self, node: ast.expr, local: Names) -> Any:
        links = []
        while isinstance(node, ast.BinOp):
            links.append(node)
            node = node.left
        value = self._value(node, local)
        for link in reversed(links):
            self._node = link
            value = self._operate(link.op, value, self._value(link.right, local))
        return value

    def _list(self, nodes: Sequence[ast.expr], local: Names) -> list[Any]:
        values = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values += self._apply(items, self._value(node.value, local))
            else:
                values.append(self._value(node, local))
        return values

    def _loop(self, element: ast.expr, loops: list[ast.comprehension], local: Names) -> list[Any]:
        if not loops:
            return [self._value(element, local)]
        loop, values = loops[0], []
        members = self._apply(items, self._value(loop.iter, local))
        with self._repeating(len(members), element):
            for member in members:
                inner = {**local, **self._bound(loop.target, member)}
                if all(self._holds(test, inner) for test in loop.ifs):
                    values += self._loop(element, loops[1:], inner)
        return values

    def _bound(self, target: ast.expr, value: Any) -> dict[str, Any]:
        self._spend(1)
        if isinstance(target, ast.Name):
            return {target.id: value}
        parts = self._apply(items, value)
        if not isinstance(target, (ast.Tuple, ast.List)) or len(target.elts) != len(parts):
            raise ModelError(f"{ast.unparse(target)} does not fit {quoted(value)}")
        return {k: v for pair in zip(target.elts, parts) for k, v in self._bound(*pair).items()}

    def _holds(self, test: ast.expr, local: Names) -> bool:
        value = self._value(test, local)
        if not isinstance(value, float):
            raise ModelError(
                "the `if` of a loop cannot depend on a variable or a parameter; use where(c, a, b)"
            )
        return bool(value)

    def _subscript(self, value: Any, index: ast.expr, local: Names) -> Any:
        if isinstance(value, LinearMap):
            parts = index.elts if isinstance(index, ast.Tuple) else [index]
            key = tuple(self._index(part, local) for part in parts)
            return self._apply(lambda law, *key: law[key], value, *key)
        if not isinstance(value, (list, np.ndarray, Expr)):
            raise ModelError(f"{quoted(value)} cannot be indexed")
        if isinstance(index, ast.Slice):
            return self._weigh(value[self._index(index, local)])
        key = self._value(index, local)
        if isinstance(value, Family) and isinstance(key, (str, list)):
            return value.named(as_key(key))
        for part in key if isinstance(key, list) else [key]:
            value = self._weigh(value) if isinstance(value, Expr) else value
            value = value[whole(part, "an index")]
        return float(value) if isinstance(value, float) else value

    def _index(self, node: ast.expr, local: Names) -> Any:
        """A slice, a whole number, or a list of them."""
        if isinstance(node, ast.Slice):
            ends = (node.lower, node.upper, node.step)
            return slice(*(e and whole(self._value(e, local), "an index") for e in ends))
        key = self._value(node, local)
        if isinstance(key, (list, np.ndarray)):
            return [whole(each, "an index") for each in items(key)]
        return whole(key, "an index")

    def _call(self, node: ast.Call, local: Names) -> Any:
        options = {str(word.arg): self._value(word.value, local) for word in node.keywords}
        match node.func:
            case ast.Attribute(point, "sum") if not node.args:
                return self._apply(FUNCTIONS["sum"], self._value(point, local), **options)
        function = self._function(node.func)
        if function is FUNCTIONS["len"]:
            return function(*self._list(node.args, local), **options)
        if function is not FUNCTIONS["pairwise"] or not node.args:
            return self._apply(function, *self._list(node.args, local), **options)
        arguments = [self._of_pairs(node.args[0], local), *self._list(node.args[1:], local)]
        with self._repeating(pair_count(*arguments, **options), node.args[0]):
            return self._apply(function, *arguments, **options)

    def _function(self, node: ast.expr) -> Callable[..., Any]:
        match node:
            case ast.Name(name):
                pass
            case ast.Attribute(ast.Name(module), name) if module in _MODULES:
                pass
            case _:
                raise ModelError("only the language's functions may be called")
        if name not in self._functions:
            hint = suggestion(name, self._functions)
            raise ModelError(f"unknown function {quoted(name)}; {hint}")
        return self._functions[name]

    def _of_pairs(self, node: ast.expr, local: Names) -> Callable[..., Any] | None:
        """The first argument of `pairwise`, the only place where a function is a value."""
        if isinstance(node, ast.Name) and node.id not in self._functions:
            return None
        if not isinstance(node, ast.Lambda):
            return functools.partial(self._apply, self._function(node))
        names = [argument.arg for argument in node.args.args]
        if len(names) != 2 or len(list(ast.iter_child_nodes(node.args))) != 2:
            raise ModelError("the function of pairwise takes two arguments: lambda a, b: ...")
        return lambda *pair: self._value(node.body, {**local, **dict(zip(names, pair))})

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        return self._apply(calculate, OPERATORS[type(op)], *operands)

    def _apply(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        for argument in (*arguments, *options.values()):
            self._weigh(argument)
        return self._weigh(function(*arguments, **options))

    def _weigh(self, value: Any) -> Any:
        """Pay for a value's size, counting a shared list each time that it appears."""
        if isinstance(value, (list, dict)):
            self._spend(len(value) // 4 + 1)
            for item in value.values() if isinstance(value, dict) else value:
                if type(item) is not float:
                    self._weigh(item)
        elif isinstance(value, np.ndarray):
            self._spend(value.size // _ENTRIES_PER_STEP)
        elif isinstance(value, Expr) and value.shape[1:]:
            self._spend(math.prod(value.shape) // _ENTRIES_PER_STEP)
        elif isinstance(value, Expr) and value.shape:
            # Taking a point apart costs its dimension for each coordinate.
            self._spend(value.shape[0] // 4 + value.shape[0] ** 2 // _ENTRIES_PER_STEP**3)
        elif isinstance(value, LinearMap):
            self._spend(value.coefficients // _ENTRIES_PER_STEP + _STEPS_PER_MAP)
        elif isinstance(value, Objective):
            self._spend(len(value.terms))
        elif isinstance(value, Graph):
            self._spend(len(value.edges))
        return value

    @contextlib.contextmanager
    def _repeating(self, count: int, body: ast.expr) -> Iterator[None]:
        """Refuse loops by the product of their lengths and their body's size, before they run."""
        if body not in self._sizes:
            self._sizes[body] = 1 + sum(isinstance(node, ast.expr) for node in ast.walk(body))
        outer, self._repeats = self._repeats, self._repeats * count
        if self._repeats * self._sizes[body] > limits.FORMULA_STEPS:
            self._spend(self._repeats * self._sizes[body])
        yield
        self._repeats = outer

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > limits.FORMULA_STEPS:
            raise ModelError(f"the formulas take over {limits.FORMULA_STEPS:,} steps, the limit")
