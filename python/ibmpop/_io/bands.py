"""Age bands: where each ends, and which of them are subtotals of the others."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence

import polars as pl

from ibmpop._errors import DataError
from ibmpop._io import labels
from ibmpop._io.labels import OLDEST, Age

Band = tuple[float, float]
# What a row says of its band: its age label, then its `age_end`, `span` and `open` cells.
Label = tuple[str, str | None, str | None, str | None]

_EXTENT = ("age_end", "span", "open")
_NO_END = ("-1", "-1.0", "inf", "infinity", "+", "na", "nan", "null", "999", "...", "…")


def resolve(frame: pl.DataFrame, groups: list[str], people: bool) -> pl.DataFrame:
    """Replace age labels by `age` and `age_end`, infinite if open, so that the bands of a group do not overlap."""
    has_end = "age_end" in frame.columns
    frame = frame.with_columns(pl.lit(None, pl.String).alias(name) for name in _EXTENT if name not in frame.columns)
    frame = frame.with_columns(
        label=pl.concat_str(pl.col("age", *_EXTENT).fill_null(""), separator="\x1f").rank("dense"),
        group=pl.struct(groups).rank("dense") if groups else pl.lit(0),
    )
    distinct = frame.select("label", "age", *_EXTENT).unique("label")
    ages = _read({row[0]: row[1:] for row in distinct.head(20_000).iter_rows()}, has_end)
    if distinct.height > 20_000:
        raise DataError("the table has more than 20,000 different age bands")
    frame = frame.filter(pl.col("label").is_in([label for label, age in ages.items() if age.form != "none"]))
    if frame.is_empty():
        raise DataError("the table has totals, but no values by age")
    _refuse_repeats(frame, ["group", "label"])
    # Groups share a few patterns of bands, so each pattern is worked out once.
    code = pl.col("label").cast(pl.Int64) * 2 + pl.col("value").is_not_null()
    by_group = frame.group_by("group").agg(pattern=code.sort().cast(pl.String).str.join(" "))
    by_group = by_group.with_columns(number=pl.col("pattern").rank("dense"))
    rows = []
    for number, pattern in by_group.select("number", "pattern").unique("number").sort("number").iter_rows():
        given = {int(code) // 2: int(code) % 2 == 1 for code in pattern.split()}
        if any(given.values()) or not people:
            bands = _partition(_close({label: ages[label] for label in given}, given), given)
            rows += [(number, label, *band) for label, band in bands.items()]
    types = {"number": by_group["number"].dtype, "label": frame["label"].dtype}
    schema = pl.Schema(types | {"age": pl.Float64(), "age_end": pl.Float64()})
    return (
        frame.drop("age", *_EXTENT)
        .join(by_group.select("group", "number"), on="group")
        .join(pl.DataFrame(rows, schema, orient="row"), on=["number", "label"])
        .drop("group", "number", "label")
    )


def _refuse_repeats(frame: pl.DataFrame, cell: list[str]) -> None:
    if frame.select(cell).n_unique() < frame.height:
        repeated = frame.filter(pl.len().over(cell) > 1)
        first, second = repeated.join(repeated.head(1), on=cell, how="semi")["row"].head(2)
        where = f"row {first} gives two values" if first == second else f"rows {first} and {second} both give a value"
        raise DataError(f"{where} for the age {repeated['age'][0]!r}, and no column or heading tells them apart")


def _read(found: dict[int, Label], has_end: bool) -> dict[int, Age]:
    """Read every label of a table, settling the forms that depend on the other labels."""
    ages = {}
    for key, (label, end, span, is_open) in found.items():
        age = labels.age(label)
        if age is None:
            raise DataError(f"{label[:60]!r} is not an age; ages are written as in 5, 5-9 or 85+")
        if age.form == "edge":
            if (is_open or "").lower() in ("true", "1") or (has_end and _is_open(end)) or (span and _is_open(span)):
                age = Age("band", age.start, math.inf)
            elif end:
                age = Age("range", age.start, _number(end))
            elif span:
                age = Age("band", age.start, age.start + _number(span))
        ages[key] = age
    real = [age for age in ages.values() if age.form not in ("none", "rest")]
    starts = {age.start for age in real}
    ranges = [age for age in real if age.form == "range"]
    # `0-5, 5-10` leave out their upper ends; `0-4, 5-9` include them. A column `age_end` leaves them out by default.
    meet, follow = (sum(age.end + step in starts and age.end + step > age.start for age in ranges) for step in (0, 1))
    singles = any(age.form == "edge" or age.end - age.start == 1 for age in real if age.form != "range")
    exclusive = meet > follow or (meet == follow and (has_end or (meet > 0 and not singles)))
    for key, age in ages.items():
        if age.form == "range":
            ages[key] = age = Age("band", age.start, age.end + (not exclusive))
        elif age.form == "dash":
            # `12-` opens a table of fertility, whose rate is that of the one age. `100-` closes a table.
            ages[key] = Age("band", age.start, math.inf if age.start == max(starts) else age.start + 1)
        elif age.form == "edge" and ranges:
            ages[key] = Age("band", age.start, age.start + 1)
        if age.form == "band" and age.end <= age.start:
            raise DataError(f"the band from age {age.start:g} ends at {age.end:g}")
    return ages


def _is_open(cell: str | None) -> bool:
    return cell is None or cell.lower() in _NO_END


def _number(cell: str) -> float:
    age = labels.age(cell)
    if age is None or age.form != "edge":
        raise DataError(f"{cell[:60]!r} is not the end or the width of an age band")
    return age.start


def _close(ages: dict[int, Age], given: dict[int, bool]) -> dict[int, Band]:
    """Give an end to the bands of one group that have only a start."""
    starts = sorted({age.start for age in ages.values() if age.form != "rest"})
    steps = [b - a for a, b in itertools.pairwise(starts)]
    ends_open = any(age.end == math.inf for age in ages.values())
    bands = {}
    for key, age in ages.items():
        if age.form == "band":
            bands[key] = (age.start, age.end)
        elif age.form == "edge":
            k = bisect.bisect_left(starts, age.start)
            if k == len(steps):
                end = age.start + (steps[-1] if steps else 1)
            elif k and steps[k - 1] == 1 and (steps[k + 1 : k + 2] == [1] or (k > 1 and steps[k] > 10 and ends_open)):
                end = age.start + 1  # rows are missing among single ages
            else:
                end = starts[k + 1]
            bands[key] = (age.start, end)
    closed = [end for key, (_, end) in bands.items() if given[key] and end < math.inf]
    for key, age in ages.items():
        if age.form == "rest" and given[key] and closed:
            bands[key] = (max(closed), math.inf)
    return bands


def _partition(bands: dict[int, Band], given: dict[int, bool]) -> dict[int, Band]:
    """Choose bands that do not overlap: those that cover the most ages with values, and of these the finest."""
    order = sorted(bands, key=lambda key: bands[key][::-1])
    ends = [bands[key][1] for key in order]
    if len(set(bands.values())) < len(bands):
        start = next(bands[a][0] for a, b in itertools.pairwise(order) if bands[a] == bands[b])
        raise DataError(f"the band from age {start:g} is given twice, and no column or heading tells the two apart")
    # Weighted interval scheduling: best[k] is the score of the best choice among the first k bands.
    best: list[Sequence[float]] = [(0.0, 0, 0)]
    before = []
    for k, key in enumerate(order):
        start, end = bands[key]
        before.append(bisect.bisect_right(ends, start, 0, k))
        covered, count, rows = best[before[k]]
        score = (round(covered + given[key] * (min(end, 3 * OLDEST) - start), 9), count + given[key], rows + 1)
        best.append(max(tuple(best[k]), score))
    chosen = {}
    k = len(order)
    while k:
        if best[k] == best[k - 1]:
            k -= 1
        else:
            chosen[order[k - 1]] = bands[order[k - 1]]
            k = before[k - 1]
    kept = [band for key, band in chosen.items() if given[key]]
    for key, (start, end) in bands.items():
        if given[key] and key not in chosen:
            end = min(end, 3 * OLDEST)
            if sum(max(min(end, b) - max(start, a), 0) for a, b in kept) < end - start - 1e-9:
                raise DataError(f"the band from age {start:g} overlaps others without being their sum or a part of one")
    return chosen
