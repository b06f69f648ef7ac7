"""Tables by age: pyramids, and schedules of rates."""

from __future__ import annotations

import math
import os
from typing import Literal

import polars as pl

from ibmpop._checks import one_of
from ibmpop._errors import DataError
from ibmpop._io import bands, values
from ibmpop._io.layout import find_blocks
from ibmpop._io.reshape import KEY, lengthen
from ibmpop._io.source import choose, reading

# The rate that stands for a probability of 1: the event follows within a fraction of a second.
_CERTAIN = 1e9


def read_pyramid(path: str | os.PathLike[str], *, sheet: str | int | None = None) -> pl.DataFrame:
    """Read numbers of people by age, as a spreadsheet or a statistical office lays them out.

    Totals, subtotals and people of unknown age or sex are left out. Counts in thousands become people.

    Args:
        path: Delimited text, an Excel workbook or Parquet, which may be compressed.
        sheet: A name, or a number from 1, where the file holds several tables.

    Returns:
        A long frame for `populate`: `age`, `age_end` (null for an open band) and `count`, with `year`, `male` and
        further keys where the file has them.

    Raises:
        DataError: If the file is ambiguous, too large or not understood.
        OSError: If it cannot be opened.
    """
    with reading(path) as pages:
        frame = lengthen(choose(pages, sheet, find_blocks, "no table by age"), people=True, kind=None).frame
        if "duration" in frame.columns:
            frame = frame.rename({"duration": KEY + "duration "})
        frame = bands.resolve(frame, _groups(frame), people=True)
        return _finish(frame.with_columns(count=_narrow(frame["value"])), ["age", "age_end"], "count")


def read_rates(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    kind: Literal["rate", "probability"] | None = None,
) -> pl.DataFrame:
    """Read rates by age, or a life table, as a spreadsheet or a statistical office lays them out.

    Rates are per person and year, whatever the file's unit. A probability q over a band of width n becomes the rate
    `-log(1 - q) / n`, and q = 1 a rate of 1e9 in an open band. A file with both rates and probabilities gives its
    rates. Both sexes together are left out where each is given.

    Args:
        path: Delimited text, an Excel workbook or Parquet, which may be compressed.
        sheet: A name, or a number from 1, where the file holds several tables.
        kind: What the values are, `"rate"` or `"probability"`, where the file does not say.

    Returns:
        A long frame for `Table`: `age`, `age_end` (null for an open band) and `rate` (null where missing), with
        `year`, `male` and further keys where the file has them. A select table has `issue_age`, `duration` (from 0)
        and `duration_end` for its ages.

    Raises:
        DataError: If the file is ambiguous, too large or not understood.
        OSError: If it cannot be opened.
    """
    if kind is not None:
        one_of(kind, "kind", ("rate", "probability"))
    with reading(path) as pages:
        long = lengthen(choose(pages, sheet, find_blocks, "no table by age"), people=False, kind=kind)
        is_select = "duration" in long.frame.columns
        frame = _select_bands(long.frame) if is_select else bands.resolve(long.frame, _groups(long.frame), people=False)
        if long.kind == "q":
            frame = _from_probabilities(frame)
        elif not (long.bare and kind):
            _refuse_hidden_unit(frame, long.bare)
        frame = frame.rename({"value": "rate"})
        if is_select:
            frame = frame.rename({"age": "duration", "age_end": "duration_end"})
            return _finish(frame, ["issue_age", "duration", "duration_end"], "rate")
        return _finish(frame, ["age", "age_end"], "rate")


def _groups(frame: pl.DataFrame) -> list[str]:
    return [name for name in frame.columns if name in ("year", "sex", "issue_age") or name.startswith(KEY)]


def _select_bands(frame: pl.DataFrame) -> pl.DataFrame:
    """Return a select table with its `issue_age`, and its durations as the bands `age` to `age_end`."""
    if frame["duration"].null_count():
        raise DataError(f"row {frame.filter(pl.col('duration').is_null())['row'][0]} has a value without a duration")
    frame = bands.resolve(frame, [*_groups(frame), "duration"], people=False).drop("age_end")
    has_end = "duration_end" in frame.columns
    frame = frame.rename({"age": "issue_age"}).rename(
        {"duration": "age"} | ({"duration_end": "age_end"} if has_end else {})
    )
    frame = bands.resolve(frame, _groups(frame), people=False)
    # Actuaries number the first year 1.
    return frame.with_columns(pl.col("age", "age_end") - 1) if frame["age"].min() == 1 and not has_end else frame


def _from_probabilities(frame: pl.DataFrame) -> pl.DataFrame:
    q, width = pl.col("value"), pl.col("age_end") - pl.col("age")
    if len(bad := frame.filter(q > 1).sort("row")):
        raise DataError(
            f"row {bad['row'][0]} has a probability of {bad['value'][0]:g}; if the values are per 1,000 or the like, "
            "say so in their header, as in 'qx per 1000'"
        )
    # Some tables repeat q = 1 up to a round age. The first closes the table.
    closing = pl.col("age").filter(q == 1).min()
    groups = _groups(frame)
    frame = frame.filter((pl.col("age") <= (closing.over(groups) if groups else closing)).fill_null(True))
    # An open band has no width. A q below 1 there is for one year if the bands before it are single years.
    before = width.filter(width.is_finite()).sort_by(pl.col("age").filter(width.is_finite())).last()
    frame = frame.with_columns(before=before.over(groups) if groups else before)
    if len(bad := frame.filter(width.is_infinite() & (q < 1) & pl.col("before").ne_missing(1))):
        raise DataError(
            f"row {bad['row'][0]} has a probability of {bad['value'][0]:g} in an open band, which has no width to "
            "turn it into a rate; give the band an end"
        )
    years = pl.when(width.is_finite()).then(width).otherwise(1)
    return frame.with_columns(
        value=pl.when(q == 1).then(_CERTAIN).otherwise((-q).log1p().abs() / years),
        age_end=pl.when(q == 1).then(math.inf).otherwise("age_end"),
    )


def _refuse_hidden_unit(frame: pl.DataFrame, bare: bool) -> None:
    """Refuse rates that no population has. Rates of the very old do pass 1 by chance, but not by much."""
    rates = frame.filter(pl.col("value") < _CERTAIN)
    young = rates.filter((pl.col("age") < 80) & (pl.col("value") > 0))["value"]
    if 20 * (young > 1).sum() > len(young) or 20 * (rates["value"] > 10).sum() > len(rates):
        row, value = rates.sort("value").select("row", "value").row(-1)
        as_they_are = "give kind='rate'" if bare else "name their column rate and give kind='rate'"
        raise DataError(
            f"row {row} has a rate of {value:g} a year for each person. If the values are per 1,000 or the like, "
            f"say so in their header, as in 'rate per 1000'; to take them as they are, {as_they_are}"
        )


def _narrow(numbers: pl.Series) -> pl.Series:
    """Return floats as ints if they are all whole."""
    return numbers.cast(pl.Int64) if values.is_whole(numbers) else numbers


def _typed(key: pl.Series) -> pl.Series:
    """Return a key as ints or bools where it is such. Codes with leading zeros stay text."""
    present = values.blank_missing(key)
    whole = present.null_count() < len(key) and present.str.contains(r"^(?:0|-?[1-9][0-9]{0,17})(?:[.,]0)?$").all()
    # Two marks for a missing value may be two levels, which must not become one null.
    if whole and key.n_unique() == present.n_unique():
        return present.str.replace(r"[.,]0$", "").cast(pl.Int64)
    truths = values.truths(key)
    return key if truths is None else truths


def _finish(frame: pl.DataFrame, axes: list[str], value: str) -> pl.DataFrame:
    if frame[value].null_count() == frame.height:
        raise DataError("the table has no values")
    frame = frame.with_columns(pl.when(pl.col(axes[-1]).is_finite()).then(axes[-1]).alias(axes[-1]))
    if all(values.is_whole(frame[axis]) for axis in axes):
        frame = frame.with_columns(pl.col(axes).cast(pl.Int64))
    groups: dict[str, pl.Series] = {}
    for key in (name for name in frame.columns if name.startswith(KEY)):
        name = key.removeprefix(KEY).strip()
        while name in (*groups, *axes, value, "year", "male"):
            name += "_key"
        groups[name] = _typed(frame[key].alias(""))
    keys = list(groups)
    if "year" in frame.columns:
        groups["year"] = _narrow(frame["year"])
    if "sex" in frame.columns and not (frame["sex"] == "both").all():
        groups["male"] = values.keep_where(frame["sex"] == "male", frame["sex"] != "both")
    known = [name for name in ("year", "male") if name in groups]
    result = frame.select(*axes, value).hstack([cells.alias(name) for name, cells in groups.items()])
    return result.select(*axes, *known, *keys, value).sort(*keys, *known, *axes, nulls_last=True)
