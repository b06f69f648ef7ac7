"""Curves and tables."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ibmpop import _core
from ibmpop._checks import one_of, unicode
from ibmpop._dates import as_time, as_years
from ibmpop._errors import DataError, ModelError, SimulationError
from ibmpop._expr import Expr, IntoExpr, Tree, is_sequence, node, real
from ibmpop._frames import as_frame, to_native


class Curve(Tree):
    """A function of one value, or of two. On expressions it gives an expression; on numbers or arrays, numbers."""

    __slots__ = ()
    __module__ = "ibmpop"

    def __call__(self, /, *args: Any, **keys: IntoExpr) -> Any:
        """The curve's value."""
        plain = len(args) in (1, 2) and not keys and not any(isinstance(arg, Tree) for arg in args)
        arrays = plain and any(is_sequence(arg) for arg in args)
        # A number under a parameter stays an expression, so that `params=` still reaches it.
        if not (plain and self._node.is_fixed(arrays)):
            return super().__call__(*args, **keys)
        try:
            points = np.broadcast_arrays(*(_undated(arg).astype(float) for arg in args))
        except (TypeError, ValueError) as error:
            raise ModelError(f"a curve is called on numbers or on an expression: {error}") from None
        values = self._node.tabulate([x.flatten() for x in points], []).reshape(points[0].shape)
        return values if arrays else float(values)


def _undated(values: object) -> NDArray[Any]:
    """One value or several as an array, with dates as years. NumPy would count them from 1970."""
    array = np.asarray(values)
    if array.dtype.kind not in "MO":
        return array
    items = [as_time(x, "a date") if isinstance(x, (dt.date, np.datetime64)) else x for x in array.flat]
    return np.array(items).reshape(array.shape)


def _number(value: object, what: str) -> float | str:
    if isinstance(value, Tree):
        raise ModelError(f"{what} must be plain numbers; to replace them per run, make the whole curve a parameter")
    if isinstance(value, (bool, np.bool_)):
        return float(value)
    try:
        return real(as_time(value, what))
    except DataError as error:
        raise ModelError(str(error)) from None


def _numbers(values: Any, what: str) -> list[float | str]:
    if not is_sequence(values):
        raise ModelError(f"{what} must be a list of numbers, not {type(values).__name__}")
    return [_number(value, what) for value in values]


def step(breaks: Iterable[Any], values: Iterable[float]) -> Curve:
    """`values[k]` from `breaks[k - 1]` up to `breaks[k]`. There is one more value than breaks."""
    data = {"breaks": _numbers(breaks, "the breaks of step"), "values": _numbers(values, "the values of step")}
    return Curve(node({"step": data}))


def linear(x: Iterable[Any], y: Iterable[float], left: float | None = None, right: float | None = None) -> Curve:
    """Linear interpolation. Outside `x` it is `left` or `right`, by default the values at the ends."""
    ends = {name: None if end is None else _number(end, name) for name, end in (("left", left), ("right", right))}
    return Curve(node({"linear": {"x": _numbers(x, "the x of linear"), "y": _numbers(y, "the y of linear"), **ends}}))


def gompertz(alpha: IntoExpr, beta: IntoExpr, makeham: IntoExpr = 0) -> Curve:
    """`alpha * exp(beta * x) + makeham`."""
    return Curve(node("gompertz", alpha, beta, makeham))


def weibull(shape: IntoExpr, scale: IntoExpr = 1, *, kind: Literal["hazard", "density"]) -> Curve:
    """A Weibull curve, which is 0 for `x < 0`.

    Args:
        shape: The shape. Under 1 the curve is infinite at 0, and still simulated exactly.
        scale: The scale.
        kind: `"hazard"` for `(shape / scale) * (x / scale) ** (shape - 1)`, or `"density"`.
    """
    one_of(kind, "the kind of weibull", ("hazard", "density"), ModelError)
    return Curve(node({"weibull": {"density": kind == "density"}}, shape, scale))


def _piecewise(name: str, breaks: Iterable[Any], curves: Iterable[Curve | Expr]) -> Curve:
    pieces = list(curves) if is_sequence(curves) else [None]
    if not all(isinstance(piece, Tree) for piece in pieces):
        raise ModelError(f"{name} takes a list of curves; a constant one is ibm.step([], [value])")
    return Curve(node({name: _numbers(breaks, f"the breaks of {name}")}, *pieces))


def piecewise_x(breaks: Iterable[Any], curves: Iterable[Curve | Expr]) -> Curve:
    """`f(x) = curves[k](x)`, with `k` chosen by `x` as in `step`."""
    return _piecewise("piecewise_x", breaks, curves)


def piecewise_xy(breaks: Iterable[Any], curves: Iterable[Curve | Expr]) -> Curve:
    """`f(x, y) = curves[k](y)`, with `k` chosen by `x` as in `step`."""
    return _piecewise("piecewise_xy", breaks, curves)


class Table(Tree):
    """A long table, called by keyword: `mortality(age=I.age, year=t, male=I.male)`.

    The keywords are its axes, and other columns are ignored. An axis looked up with a float is banded:
    its values are lower edges, and the last band is open unless a column `<axis>_end` closes it.
    An axis looked up with an int, bool or category is matched exactly.

    Args:
        frame: A Polars or pandas frame, an Arrow table or a dict of columns.
        value: The column to read.
        fill: The value of a missing or null cell. Without it, such a cell is an error if someone lives there.
    """

    __slots__ = ()
    __module__ = "ibmpop"

    def __init__(self, frame: object, *, value: str = "rate", fill: float | None = None) -> None:
        try:
            columns = [(column.name, _cells(column)) for column in as_frame(frame, "a Table")]
        except DataError as error:
            raise ModelError(str(error)) from None
        usable = [(name, cells) for name, cells in columns if cells is not None]
        fill = None if fill is None else float(_number(fill, "fill"))
        super().__init__(_core.Expr.table(usable, unicode(str(value)), fill))

    def __call__(self, /, *args: Any, **keys: Any) -> Any:
        """The cell as an expression; or, if no key is an expression, as a number or an array."""
        if args:
            raise ModelError(f"call a Table by keyword, as in table(age=I.age); this is {self!r}")
        if not keys or any(isinstance(key, Tree) for key in keys.values()):
            return super().__call__(**keys)
        try:
            points = np.broadcast_arrays(*map(_undated, keys.values()))
            frame = pl.DataFrame({axis: x.flatten().tolist() for axis, x in zip(keys, points, strict=True)})
        except (TypeError, ValueError) as error:
            raise ModelError(f"a Table is called on plain values or on expressions: {error}") from None
        columns = [cells for column in frame if not column.has_nulls() and (cells := _cells(column)) is not None]
        if len(columns) < len(keys):
            raise ModelError("the keys of a Table are numbers, bools, dates or labels, and never null")
        values = self._node.tabulate(columns, list(keys))
        for row in np.flatnonzero(np.isnan(values))[:1]:
            cell = frame.row(int(row), named=True)
            raise SimulationError(f"{self!r} has no cell for {cell}; add a row to the table, or give it fill=")
        return values.reshape(points[0].shape) if points[0].ndim else float(values[0])


def _cells(column: pl.Series) -> _core.Column | None:
    if column.dtype in (pl.Date, pl.Datetime):
        column = as_years(column, f"the column {column.name!r}")
    return to_native(column)
