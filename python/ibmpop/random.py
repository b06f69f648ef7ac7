"""Random draws, for the effects of events and the `where` of a scheduled one.

One node is one draw each time the event happens, and for each newcomer of a batch: a node used twice
gives one value, and two nodes are independent. Parameters may be expressions.
"""

import typing as _typing

from ibmpop import _expr

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "choice",
    "exponential",
    "gamma",
    "integers",
    "lognormal",
    "normal",
    "poisson",
    "uniform",
    "weibull",
]


def uniform(low: _expr.IntoExpr = 0, high: _expr.IntoExpr = 1) -> _expr.Expr:
    """A float from `low` up to `high`."""
    return _expr.apply({"draw": "uniform"}, low, high)


def normal(loc: _expr.IntoExpr = 0, scale: _expr.IntoExpr = 1) -> _expr.Expr:
    """A normal float with mean `loc` and standard deviation `scale`."""
    return _expr.apply({"draw": "normal"}, loc, scale)


def lognormal(mean: _expr.IntoExpr = 0, sigma: _expr.IntoExpr = 1) -> _expr.Expr:
    """The exponential of a normal float."""
    return _expr.apply({"draw": "lognormal"}, mean, sigma)


def exponential(scale: _expr.IntoExpr = 1) -> _expr.Expr:
    """An exponential float with mean `scale`."""
    return _expr.apply({"draw": "exponential"}, scale)


def gamma(shape: _expr.IntoExpr, scale: _expr.IntoExpr = 1) -> _expr.Expr:
    """A gamma float with mean `shape * scale`."""
    return _expr.apply({"draw": "gamma"}, shape, scale)


def weibull(shape: _expr.IntoExpr, scale: _expr.IntoExpr = 1) -> _expr.Expr:
    """A Weibull float."""
    return _expr.apply({"draw": "weibull"}, shape, scale)


def beta(a: _expr.IntoExpr, b: _expr.IntoExpr) -> _expr.Expr:
    """A beta float."""
    return _expr.apply({"draw": "beta"}, a, b)


def poisson(lam: _expr.IntoExpr) -> _expr.Expr:
    """A Poisson int with mean `lam`."""
    return _expr.apply({"draw": "poisson"}, lam)


def binomial(n: _expr.IntoExpr, p: _expr.IntoExpr) -> _expr.Expr:
    """The successes in `n` trials."""
    return _expr.apply({"draw": "binomial"}, n, p)


def bernoulli(p: _expr.IntoExpr) -> _expr.Expr:
    """True with probability `p`."""
    return _expr.apply({"draw": "bernoulli"}, p)


def integers(low: _expr.IntoExpr, high: _expr.IntoExpr) -> _expr.Expr:
    """An int from `low` up to, not including, `high`."""
    return _expr.apply({"draw": "integers"}, low, high)


def choice(weights: _typing.Any, values: _typing.Any = None) -> _expr.Expr:
    """An index drawn in proportion to `weights`, or `values[index]`.

    Args:
        weights: A list of expressions, a vector or a row of a matrix. They need not add up to 1.
        values: As many numbers, labels or expressions.
    """
    return _expr.apply("choice", *(_expr.value_node(part) for part in (weights, values) if part is not None))
