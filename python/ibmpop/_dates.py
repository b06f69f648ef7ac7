"""Dates as decimal years: the calendar year plus the elapsed share of that year."""

from __future__ import annotations

import calendar
import datetime as dt
import math
import numbers
import reprlib
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, overload

import numpy as np
import polars as pl

from ibmpop._checks import is_several, unicode
from ibmpop._errors import DataError

# Half a minute. It keeps midnight in its own day whichever way a year was rounded, to six decimals or more.
_SLACK_DAYS = 30 / 86_400
_MICROSECONDS_A_DAY = 86_400_000_000


@overload
def to_years(dates: dt.date | np.datetime64) -> float: ...
@overload
def to_years(dates: pl.Expr) -> pl.Expr: ...
@overload
def to_years(dates: Iterable[Any]) -> pl.Series: ...
def to_years(dates: object) -> float | pl.Series | pl.Expr:
    """Convert dates to years: the calendar year plus the elapsed share of that year.

    A time of day counts, as the clock shows it: a time zone is not converted.

    Args:
        dates: A date or datetime (Python, NumPy or pandas); a sequence, array or Series of them; or a Polars
            expression.

    Returns:
        A float for one date, an expression for an expression, and otherwise a Polars Series with the nulls kept.

    Raises:
        DataError: If something is not a date.

    Examples:
        >>> to_years(dt.date(2020, 7, 2))
        2020.5
    """
    if isinstance(dates, pl.Expr):
        return _years_of(dates)
    if isinstance(dates, (dt.date, np.datetime64)):
        return as_time(dates, "the date")
    column = _column(dates, "to_years takes dates")
    if column is not None and (column.dtype in (pl.Date, pl.Null) or column.dtype == pl.Datetime):
        return as_years(column, "dates")
    years = []
    for value in _items(dates, "to_years takes dates"):
        if not (_is_missing(value) or isinstance(value, (dt.date, np.datetime64))):
            raise DataError(f"to_years takes dates, not {reprlib.repr(value)}")
        years.append(None if _is_missing(value) else as_time(value, "a date"))
    return pl.Series(_name(dates), years, pl.Float64)


@overload
def to_dates(years: float) -> dt.date: ...
@overload
def to_dates(years: pl.Expr) -> pl.Expr: ...
@overload
def to_dates(years: Iterable[Any]) -> pl.Series: ...
def to_dates(years: object) -> dt.date | pl.Series | pl.Expr:
    """Convert years to the days in which they fall. This undoes `to_years` for every date.

    Args:
        years: A number; a sequence, array or Series of numbers; or a Polars expression.

    Returns:
        A date for one number, an expression for an expression, and otherwise a Polars Series of dates, null where
        the year is null or NaN.

    Raises:
        DataError: If something is not a number, or lies outside the years 1 to 9999.

    Examples:
        >>> to_dates(2020.5)
        datetime.date(2020, 7, 2)
    """
    if isinstance(years, pl.Expr):
        return _dates_of(years)
    if _is_number(years):
        date: dt.date = to_dates([as_time(years, "the year")])[0]
        return date
    column = _column(years, "to_dates takes numbers")
    if column is None or not (column.dtype.is_numeric() or column.dtype == pl.Null):
        values = []
        for value in _items(years, "to_dates takes numbers"):
            if not (_is_missing(value) or _is_number(value)):
                raise DataError(f"to_dates takes numbers, not {reprlib.repr(value)}")
            values.append(None if _is_missing(value) else as_time(value, "a year"))
        column = pl.Series(_name(years), values, pl.Float64)
    column = column.cast(pl.Float64).fill_nan(None)
    outside = column.filter((column < 1) | (column >= 10_000 - 2 * _SLACK_DAYS / 365))
    if len(outside):
        raise DataError(f"the year {outside[0]} has no date: dates run from the year 1 to 9999")
    return column.to_frame("x").select(_dates_of(pl.col("x"))).to_series().alias(column.name)


def as_time(value: object, what: str) -> float:
    """Return one number or date as a time. Infinity is allowed, NaN is not; errors name `what`."""
    if type(value) is float and value == value:
        return value
    if type(value) is int or _is_number(value):
        try:
            time = float(value)  # type: ignore[arg-type]
        except (OverflowError, ValueError):
            raise DataError(f"{what} does not fit in a float") from None
        if not math.isnan(time):
            return time
    elif isinstance(value, dt.date) and not _is_missing(value):
        days: float = value.toordinal() - dt.date(value.year, 1, 1).toordinal()
        if isinstance(value, dt.datetime):
            clock = ((value.hour * 60 + value.minute) * 60 + value.second) * 1_000_000 + value.microsecond
            days += clock / _MICROSECONDS_A_DAY
        return value.year + days / (365 + calendar.isleap(value.year))
    elif isinstance(value, np.datetime64) and not np.isnat(value):
        moment = value.astype("datetime64[us]").item()
        if isinstance(moment, dt.date):
            return as_time(moment, what)
    elif isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype != object:
        return as_time(value[()], what)
    advice = "; a date is written datetime.date(2030, 1, 31)" if isinstance(value, str) else ""
    raise DataError(f"{what} must be a number or a date, not {reprlib.repr(value)}{advice}")


def as_times(values: object, what: str) -> list[float]:
    """Return one time, or any collection of times, as a list. Errors name `what`."""
    if not is_several(values):
        return [as_time(values, what)]
    plain = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiu"
    each = f"each of {what}"
    return [as_time(value, each) for value in (np.asarray(values).tolist() if plain else values)]


def as_years(column: pl.Series, what: str) -> pl.Series:
    """Return a column of numbers or dates as Float64, with its name and its nulls. Errors name `what`."""
    if column.dtype.is_numeric() or column.dtype == pl.Null:
        return column.cast(pl.Float64)
    if column.dtype == pl.Date or column.dtype == pl.Datetime:
        if getattr(column.dtype, "time_zone", None):
            column = column.dt.replace_time_zone(None)
        return column.to_frame("x").select(_years_of(pl.col("x"))).to_series().alias(column.name)
    example = f", such as {reprlib.repr(column.drop_nulls()[0])}" if column.null_count() < len(column) else ""
    raise DataError(f"{what} must hold numbers or dates, not {column.dtype}{example}")


def _years_of(dates: pl.Expr) -> pl.Expr:
    # The same operations as in `as_time`, so that a date is one float whichever way it comes.
    clock = (dates.dt.epoch("us") - dates.dt.truncate("1d").dt.epoch("us")).cast(pl.Float64)
    days = (dates.dt.ordinal_day() - 1).cast(pl.Float64) + clock / _MICROSECONDS_A_DAY
    return dates.dt.year().cast(pl.Float64) + days / (365 + dates.dt.is_leap_year().cast(pl.Float64))


def _dates_of(years: pl.Expr) -> pl.Expr:
    years = years.cast(pl.Float64).fill_nan(None)
    new_year = pl.date(years.floor().cast(pl.Int32), 1, 1)
    days = (years - years.floor()) * (365 + new_year.dt.is_leap_year().cast(pl.Float64)) + _SLACK_DAYS
    return (days.floor().cast(pl.Int32) + new_year.cast(pl.Int32)).cast(pl.Date)


def _column(values: object, rule: str) -> pl.Series | None:
    """Return a typed array as a Series, and None for what has to be converted item by item."""
    if isinstance(values, pl.Series):
        return values
    # NumPy's dtype, which pandas shares, needs neither pandas nor pyarrow to convert.
    dtype = getattr(values, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "Mfiu":
        return None
    array = np.asarray(values)
    if array.ndim != 1:
        raise DataError(f"{rule}, one or a list of them, not an array of shape {array.shape}")
    return pl.Series(_name(values), array.astype("datetime64[us]" if dtype.kind == "M" else np.float64))


def _items(values: object, rule: str) -> Iterable[object]:
    if not is_several(values) or getattr(values, "ndim", 1) != 1:
        raise DataError(f"{rule}, not {reprlib.repr(values)}")
    return values


def _name(values: object) -> str:
    name = getattr(values, "name", "")
    return unicode(name, DataError) if isinstance(name, str) else ""


def _is_number(value: object) -> bool:
    return isinstance(value, (numbers.Real, Decimal)) and not isinstance(value, (bool, np.timedelta64))


def _is_missing(value: object) -> bool:
    if value is None or type(value).__name__ in ("NaTType", "NAType"):
        return True
    return isinstance(value, (float, np.floating, np.datetime64)) and bool(value != value)
