"""A population drawn from counts by age and traits."""

from __future__ import annotations

import datetime as dt
import math
import reprlib
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import whole
from ibmpop._dates import as_time
from ibmpop._errors import DataError
from ibmpop._frames import as_frame

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]


def populate(
    counts: object,
    *,
    size: int | None = None,
    time: float | dt.date = 0,
    age_max: float | None = None,
    seed: int | None = None,
) -> pl.DataFrame:
    """Build a population from rows of traits and counts, such as an age pyramid.

    Args:
        counts: A frame or a dict of columns: `count`, optionally `age` and `age_end`, and any traits. Ages are uniform
            on `[age, age_end)`. By default `age_end` is the next larger `age`, and the last band is as wide as the one
            before it (1 if it is alone). A null `age_end` is an open band. Without `age`, everyone is born at `time`.
        size: How many individuals to draw, in proportion to the counts. By default, exactly the counts.
        time: When the individuals have these ages.
        age_max: Bands are cut here; an open band needs it. With `size`, nobody is drawn from a band wholly beyond it.
        seed: An int from 0 to 2**64 - 1. By default, a fresh one.

    Returns:
        `birth` and the traits. The individuals of one row of `counts` are together, in the order of the rows.

    Raises:
        DataError: If a count, a band or an argument is invalid, or the population would not fit in memory.

    Examples:
        >>> populate({"state": ["S", "I"], "count": [2, 1]}).rows()
        [(0.0, 'S'), (0.0, 'S'), (0.0, 'I')]
    """
    if type(counts) is int:
        raise DataError(f"counts is a table; for individuals without traits, write {{'count': [{counts}]}}")
    frame, now = as_frame(counts, "counts"), as_time(time, "time")
    if not math.isfinite(now):
        raise DataError(f"time must be finite, not {now}")
    oldest = math.inf if age_max is None else as_time(age_max, "age_max")
    if oldest <= 0:
        raise DataError(f"age_max must be above 0, not {oldest:g}")
    size = None if size is None else whole(size, "size", 0)
    seed = None if seed is None else whole(seed, "seed", 0, 2**64 - 1)
    _check_columns(frame.columns)

    weights = _numbers(frame, "count")
    _refuse(~np.isfinite(weights) | (weights < 0), frame, "count", "a count must be a finite number, 0 or more")
    if size is None:
        _refuse(weights % 1 != 0, frame, "count", "round the counts, or give `size` to draw in proportion to them")
    bands = None
    if "age" in frame.columns:
        ages, ends = _bands(frame, oldest)
        if size is None:
            _refuse((ages >= oldest) & (weights > 0), frame, "age", "nobody is that old; drop the row or raise age_max")
        weights = np.where(ages < oldest, weights, 0.0)
        _refuse(np.isinf(ends) & (weights > 0), frame, "age", "its band is open; give `age_max` to close it")
        bands = (ages, ends)

    traits = frame.select(frame[name] for name in frame.columns if name not in ("age", "age_end", "count"))
    # A birth, a row number, and for each trait at most a string's view.
    bytes_each = 12 + sum(1 if dtype == pl.Boolean else 8 if dtype.is_numeric() else 16 for dtype in traits.dtypes)
    shares, births = _core.draw_population(weights, size, bands, now, seed, bytes_each)
    people = pl.DataFrame([pl.Series("birth", births)])
    if not traits.width:
        return people
    rows = pl.Series(np.repeat(np.arange(frame.height, dtype=np.uint32), shares.astype(np.intp)))
    return people.hstack([column.gather(rows) for column in traits])


def _check_columns(names: list[str]) -> None:
    if "count" not in names:
        raise DataError(f"counts needs a column `count`, and has {reprlib.repr(names)}")
    if "age_end" in names and "age" not in names:
        raise DataError("counts has `age_end` but no `age`")
    if "birth" in names:
        raise DataError("counts cannot have a column `birth`: births are drawn from `age` and `time`")
    if "time" in names:
        raise DataError("counts cannot have a column `time`; keep the rows of one time, drop the column and give time=")


def _numbers(frame: pl.DataFrame, name: str) -> Floats:
    column = frame[name]
    if not column.dtype.is_numeric() and column.null_count() < len(column):
        example = reprlib.repr(column.drop_nulls()[0])
        raise DataError(f"{name} must hold numbers, not {column.dtype}, such as {example}")
    return column.cast(pl.Float64).to_numpy()


def _bands(frame: pl.DataFrame, oldest: float) -> tuple[Floats, Floats]:
    ages = _numbers(frame, "age")
    _refuse(~np.isfinite(ages) | (ages < 0), frame, "age", "an age must be a finite number, 0 or more")
    if "age_end" in frame.columns:
        ends = _numbers(frame, "age_end")
        _refuse(ends <= ages, frame, "age_end", "a band must end above its `age`")
    else:
        ends = default_ends(ages)
    return ages, np.fmin(ends, oldest)


def default_ends(ages: Floats) -> Floats:
    """Return the next larger age. The last band is as wide as the one before it, or 1 if it is alone."""
    starts, band = np.unique(ages, return_inverse=True)
    last_width = starts[-1] - starts[-2] if len(starts) > 1 else 1.0
    ends: Floats = np.concatenate([starts[1:], starts[-1:] + last_width])[band]
    return ends


def _refuse(bad: NDArray[np.bool_], frame: pl.DataFrame, name: str, remedy: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        value = frame[name][row]
        raise DataError(f"row {row} of counts has {name} {'null' if value is None else value}: {remedy}")
