"""Parameters, arrays, functions of expressions, and sums over the living."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Literal

from ibmpop._checks import flag, one_of
from ibmpop._errors import ModelError
from ibmpop._expr import Expr, IntoExpr, apply, array_node, value_node


def param(name: str, default: Any) -> Expr:
    """A value that `params=` can replace for a run.

    Args:
        name: The parameter's name.
        default: A number, bool, vector, matrix, curve, list of curves or `Table`. An int default
            takes a float too, unless it is used where an int is needed.
    """
    if not isinstance(name, str) or not name:
        raise ModelError(f"a parameter is named by a string, not by {name!r}")
    return apply({"param": name}, value_node(default))


def array(values: Any) -> Expr:
    """A constant vector, matrix or list of curves, to be indexed from 0 by an int, bool or category."""
    return Expr(array_node(values))


def exp(x: IntoExpr) -> Expr:
    """The exponential."""
    return apply("exp", x)


def log(x: IntoExpr) -> Expr:
    """The natural logarithm."""
    return apply("log", x)


def sqrt(x: IntoExpr) -> Expr:
    """The square root."""
    return apply("sqrt", x)


def sin(x: IntoExpr) -> Expr:
    """The sine."""
    return apply("sin", x)


def cos(x: IntoExpr) -> Expr:
    """The cosine."""
    return apply("cos", x)


def tan(x: IntoExpr) -> Expr:
    """The tangent."""
    return apply("tan", x)


def tanh(x: IntoExpr) -> Expr:
    """The hyperbolic tangent."""
    return apply("tanh", x)


def floor(x: IntoExpr) -> Expr:
    """The int at or below `x`."""
    return apply("floor", x)


def ceil(x: IntoExpr) -> Expr:
    """The int at or above `x`."""
    return apply("ceil", x)


def minimum(a: IntoExpr, b: IntoExpr, *more: IntoExpr) -> Expr:
    """The smallest of the values."""
    return functools.reduce(functools.partial(apply, "minimum"), more, apply("minimum", a, b))


def maximum(a: IntoExpr, b: IntoExpr, *more: IntoExpr) -> Expr:
    """The largest of the values."""
    return functools.reduce(functools.partial(apply, "maximum"), more, apply("maximum", a, b))


def where(condition: IntoExpr, a: IntoExpr, b: IntoExpr) -> Expr:
    """`a` where `condition` holds, and `b` elsewhere. The side not taken may be invalid."""
    return apply("where", condition, a, b)


def match(x: IntoExpr, cases: Mapping[Any, IntoExpr], *, default: IntoExpr | None = None) -> Expr:
    """The case for the value of an int, bool or category.

    Without a `default`, the cases must cover every label of a category, and any other value that
    occurs and has no case is an error.
    """
    if not isinstance(cases, Mapping):
        raise ModelError(f"the cases of match are a dict from values to expressions, not {type(cases).__name__}")
    pairs = [part for case in cases.items() for part in case]
    if not pairs and default is None:
        raise ModelError("match needs at least one case")
    return apply("match", x, *pairs, *([] if default is None else [default]))


def sum(w: IntoExpr, *, others: bool = False, method: Literal["auto", "random", "full"] = "auto") -> Expr:
    """The sum of `w` over every living `J`.

    Args:
        w: A weight in `I`, `J` and `t`.
        others: Whether to leave `I` itself out.
        method: Changes the cost, never the law. `"random"` tests one `J` drawn uniformly, and needs a rate
            `a + b * sum` with nothing negative; `"full"` adds up all `J`; `"auto"` takes the fastest that is valid.
    """
    one_of(method, "method", ("auto", "random", "full"), ModelError)
    return apply({"sum": {"others": flag(others, "others", ModelError), "method": method}}, w)


def count(condition: IntoExpr = True, *, others: bool = False) -> Expr:
    """How many living `J` satisfy `condition`; with `others`, not counting `I`."""
    return apply({"count": {"others": flag(others, "others", ModelError)}}, condition)


def mean(w: IntoExpr, *, where: IntoExpr = True) -> Expr:
    """The mean of `w` over the living `J` who satisfy `where`. Over nobody it is NaN in a rate and null in a series."""
    return apply("mean", w, where)
