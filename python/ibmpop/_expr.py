"""Expressions: immutable formulas of the time, the individuals and the parameters."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import as_json, is_several
from ibmpop._dates import as_time
from ibmpop._errors import ModelError

IntoExpr: TypeAlias = "Expr | bool | int | float | str | np.generic | dt.date"

_UFUNCS = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil")},
    **{"minimum": "minimum", "maximum": "maximum", "absolute": "abs", "fabs": "abs", "negative": "neg"},
    **{"add": "add", "subtract": "sub", "multiply": "mul", "divide": "div", "power": "pow", "float_power": "pow"},
    **{"floor_divide": "floor_div", "remainder": "mod", "equal": "eq", "not_equal": "ne"},
    **{"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"},
    **{"bitwise_and": "and", "bitwise_or": "or", "invert": "not"},
    **{"logical_and": "and", "logical_or": "or", "logical_not": "not"},
}
# What to write for a function of NumPy, or a method of Polars or pandas.
_INSTEAD = {
    **{name: f"ibm.{name}(x)" for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil")},
    **{name: f"ibm.{name}(x), which is over the living J" for name in ("sum", "mean", "count")},
    **dict.fromkeys(("is_between", "between"), "(a <= x) & (x <= b)"),
    **{"abs": "abs(x)", "clip": "ibm.clip(x, low, high)", "isin": "x.is_in([...])", "interp": "ibm.linear(xp, fp)(x)"},
}


class Tree:
    """An expression, a curve or a table. Any operator builds a new tree, whose types the model checks."""

    __slots__ = ("_node",)

    def __init__(self, node: _core.Expr) -> None:
        if not isinstance(node, _core.Expr):
            raise TypeError(f"{type(self).__name__} is only for annotations; the functions of ibmpop make its values")
        self._node = node

    def __repr__(self) -> str:
        return str(self._node)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self._node.to_json())

    def __deepcopy__(self, memo: object) -> Tree:
        return self

    def __hash__(self) -> int:
        return id(self)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "an expression has no truth value until it is simulated. Write ibm.where(condition, a, b) for `if`; "
            "&, | and ~ for `and`, `or` and `not`, with each comparison in brackets; (a < x) & (x < b) for "
            "a < x < b; x.is_in([...]) for `in`; and ibm.minimum or ibm.maximum for min and max"
        )

    def __float__(self) -> NoReturn:
        raise TypeError("an expression is no number until it is simulated; write ibm.exp for math.exp, and so on")

    def __int__(self) -> NoReturn:
        raise TypeError("int does not work on an expression; write ibm.floor(x)")

    def __index__(self) -> NoReturn:
        raise TypeError("an expression cannot index a list or a NumPy array; write ibm.array(values)[index]")

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise TypeError("round does not work on an expression; write ibm.floor(x + 0.5)")

    def __xor__(self, other: object) -> NoReturn:
        raise TypeError("^ does not work on an expression; write ** for a power, and != for an exclusive or")

    __rxor__ = __xor__

    def __iter__(self) -> NoReturn:
        raise TypeError("an expression cannot be iterated; to add up over the living, write ibm.sum(...)")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Expr:
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name in _UFUNCS:
                return apply(_UFUNCS[name], *args)
            if name in ("square", "positive"):
                return self**2 if name == "square" else +self
        raise TypeError(f"np.{name} does not work on an expression; these do: {', '.join(sorted(_UFUNCS))}")

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Expr:
        if function in (np.where, np.clip) and len(args) == 3 and not options:
            return clip(*args) if function is np.clip else apply("where", *args)
        name = function.__name__
        advice = f"write {_INSTEAD[name]}" if name in _INSTEAD else "see the functions of ibmpop"
        raise TypeError(f"np.{name} does not work on an expression; {advice}")

    def __getitem__(self, index: IntoExpr | tuple[IntoExpr, ...]) -> Expr:
        """An element of a vector, a matrix or a list of curves, or a row of a matrix, counted from 0."""
        indexed = +self
        for each in index if isinstance(index, tuple) else (index,):
            indexed = apply("index", indexed, each)
        return indexed

    def __call__(self, /, *args: Any, **keys: IntoExpr) -> Any:
        """The value of a curve, or the cell of a table."""
        if bool(args) == bool(keys):
            raise ModelError(f"call a curve as curve(x), and a Table by keyword as table(age=I.age); this is {self!r}")
        return apply({"lookup": list(keys)}, self, *keys.values()) if keys else apply("call", self, *args)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __pos__(self) -> Expr:
        return Expr(self._node)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __invert__(self) -> Expr:
        return apply("not", self)

    def __add__(self, other: IntoExpr) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: IntoExpr) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: IntoExpr) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: IntoExpr) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: IntoExpr) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: IntoExpr) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: IntoExpr) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: IntoExpr) -> Expr:
        return apply("div", other, self)

    def __floordiv__(self, other: IntoExpr) -> Expr:
        return apply("floor_div", self, other)

    def __rfloordiv__(self, other: IntoExpr) -> Expr:
        return apply("floor_div", other, self)

    def __mod__(self, other: IntoExpr) -> Expr:
        return apply("mod", self, other)

    def __rmod__(self, other: IntoExpr) -> Expr:
        return apply("mod", other, self)

    def __pow__(self, other: IntoExpr) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: IntoExpr) -> Expr:
        return apply("pow", other, self)

    def __and__(self, other: IntoExpr) -> Expr:
        return apply("and", self, other)

    def __rand__(self, other: IntoExpr) -> Expr:
        return apply("and", other, self)

    def __or__(self, other: IntoExpr) -> Expr:
        return apply("or", self, other)

    def __ror__(self, other: IntoExpr) -> Expr:
        return apply("or", other, self)

    def __lt__(self, other: IntoExpr) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: IntoExpr) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: IntoExpr) -> Expr:
        return apply("gt", self, other)

    def __ge__(self, other: IntoExpr) -> Expr:
        return apply("ge", self, other)

    def __eq__(self, other: IntoExpr) -> Expr:  # type: ignore[override]
        return apply("eq", self, other)

    def __ne__(self, other: IntoExpr) -> Expr:  # type: ignore[override]
        return apply("ne", self, other)


class Expr(Tree):
    """A formula. Operators, comparisons, indexing and NumPy's functions build new ones."""

    __slots__ = ()
    __module__ = "ibmpop"

    def is_in(self, values: Iterable[IntoExpr]) -> Expr:
        """Whether the value is one of `values`."""
        if not (is_several(values) or isinstance(values, Mapping)):
            raise ModelError(f"is_in takes a list of values, not {values!r}")
        members = sorted(values, key=repr) if isinstance(values, (set, frozenset)) else values
        return apply("is_in", self, *members)

    # Hidden from type checkers, which would take any attribute to exist.
    if not TYPE_CHECKING:

        def __getattr__(self, name):
            advice = f"; write {_INSTEAD[name]}" if name in _INSTEAD else ""
            raise AttributeError(f"an expression has no attribute {name!r}{advice}")


def _restore(cls: type[Tree], text: str) -> Tree:
    return wrap(cls, _core.Expr.from_json(text))


def wrap(cls: type[Tree], node: _core.Expr) -> Tree:
    """A node as an instance of `cls`, whatever that class's constructor takes."""
    expr = object.__new__(cls)
    expr._node = node
    return expr


def real(value: float) -> float | str:
    """A float as the native module's JSON takes it."""
    return value if math.isfinite(value) else str(value)


def node(kind: str | Mapping[str, object], *args: object) -> _core.Expr:
    """A native node of a kind, on anything that converts to expressions."""
    return _core.Expr(f'"{kind}"' if isinstance(kind, str) else as_json(kind), [to_node(arg) for arg in args])


def apply(kind: str | Mapping[str, object], *args: object) -> Expr:
    """An expression of a kind, on anything that converts to expressions."""
    return Expr(node(kind, *args))


def to_node(value: object) -> _core.Expr:
    """The one place where a Python value becomes an expression."""
    if isinstance(value, Tree):
        return value._node
    if isinstance(value, _core.Expr):
        return value
    if isinstance(value, (dt.date, np.datetime64)):
        value = as_time(value, "a date in an expression")
    elif isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, bool):
        return node({"bool": value})
    if isinstance(value, int):
        if abs(value) >= 2**53:
            raise ModelError(f"an int of {value.bit_length()} bits overflows: ints must be smaller than 2**53")
        return node({"int": value})
    if isinstance(value, float):
        return node({"float": real(value)})
    if isinstance(value, str):
        return node({"label": value})
    if isinstance(value, Individual):
        raise ModelError(f"{value!r} is an individual, not a value; write {value!r}.age or {value!r}.<trait>")
    if isinstance(value, (pl.Expr, pl.Series)):
        raise ModelError("a Polars column is no expression of a model; write I.age or I.<trait>")
    if isinstance(value, dt.timedelta):
        raise ModelError("a duration is a plain number; beside dates it is in years, as in 90 / 365.25")
    if isinstance(value, Mapping):
        raise ModelError("a dict is no expression; write ibm.match(x, {...}), or ibm.random.choice(weights, values)")
    advice = "write ibm.array(values) for a vector" if isinstance(value, (list, tuple, np.ndarray)) else ""
    advice = "write the formula itself, as in 0.1 * I.age, not a function" if callable(value) else advice
    advice = advice or "use numbers, bools, labels, and expressions of I, J and t"
    raise ModelError(f"a value of type {type(value).__name__} is no expression; {advice}")


def is_sequence(value: object) -> bool:
    """Whether a value is a list, a tuple, a range, an array or a column."""
    if isinstance(value, (str, bytes, type, Tree, np.generic, Individual)):
        return False
    return isinstance(value, Sequence) or (hasattr(value, "__array__") and getattr(value, "ndim", 1) > 0)


def array_node(values: Any) -> _core.Expr:
    """A vector or matrix of numbers, or a list of expressions or curves."""
    if not is_sequence(values):
        raise ModelError(f"an array is made of a list, not of {type(values).__name__}")
    if isinstance(values, (pl.Series, pl.DataFrame)) or not isinstance(values, Sequence):
        values = np.asarray(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind in "OU":
        values = list(values)
        if any(isinstance(item, (Tree, str)) for item in values):
            return node("list", *values)
        if any(is_sequence(row) and any(isinstance(item, Tree) for item in row) for row in values):
            raise ModelError("a matrix holds numbers only; make the whole matrix a parameter, or use ibm.match")
    try:
        numbers = np.asarray(values)
    except ValueError:
        raise ModelError("the rows of a matrix must have one length") from None
    of = {"b": "bool", "i": "int", "u": "int", "f": "float"}.get(numbers.dtype.kind)
    if of is None:
        raise ModelError("an array holds numbers, bools or curves, and no nulls")
    return _core.Expr.array(numbers.astype(float), f'"{of}"')


def value_node(value: object) -> _core.Expr:
    """The value of a parameter."""
    return array_node(value) if is_sequence(value) else to_node(value)


def clip(x: IntoExpr, low: IntoExpr | None = None, high: IntoExpr | None = None) -> Expr:
    """The value nearest to `x` from `low` to `high`; `None` leaves a side open."""
    if low is None or high is None:
        raised = to_node(x) if low is None else node("maximum", x, low)
        return Expr(raised if high is None else node("minimum", raised, high))
    return apply("clip", x, low, high)


class Individual:
    """`I` or `J`: its attributes and items are its `age`, `birth`, `entry`, `id` and traits."""

    __slots__ = ("__who",)

    def __init__(self, who: str) -> None:
        self.__who = who

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("_"):
            raise AttributeError(f"for a trait whose name starts with _, write I[{name!r}]")
        return self[name]

    def __getitem__(self, name: str) -> Expr:
        if not isinstance(name, str):
            raise ModelError(f"a trait is named by a string, not by {name!r}")
        return apply({self.__who.lower(): name})

    def __eq__(self, other: object) -> bool:
        # Python would answer for the two names, and so make `I != J` a condition that always holds.
        if isinstance(other, Individual) and other is not self:
            raise ModelError("I and J cannot be compared; write I.id != J.id, or others=True in a sum")
        return other is self

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return self.__who

    def __reduce__(self) -> str:
        return self.__who


I = Individual("I")
"""The individual to whom the event happens."""
J = Individual("J")
"""Another individual: inside a sum, in `partner=`, and in the effects of an event that has a partner."""
t = apply("time")
"""The current time."""
