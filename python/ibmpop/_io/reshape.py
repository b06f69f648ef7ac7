"""From a table in any layout to one row for each value."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ibmpop._errors import DataError
from ibmpop._io import labels, limits, measures, values, words
from ibmpop._io.columns import Column, panels
from ibmpop._io.layout import LONG_LAYOUT, Block
from ibmpop._io.measures import Context, Measure
from ibmpop._io.values import Numbers

# The columns of the long table. Those of further keys have a prefix, so that no name in a file can clash.
_AXES = ("age", "age_end", "span", "open", "duration", "duration_end", "year", "sex")
KEY = "key:"
_MAX_MEASURES = 20_000
_MAX_KEYS = 60


@dataclass(frozen=True)
class Long:
    """The values of a table. The frame has `row`, `value`, those of `_AXES` that the table has, and its keys."""

    frame: pl.DataFrame
    # "count", "m" or "q".
    kind: str
    # The values are headed `rate` and nothing else, so that they may be rates of anything.
    bare: bool


def lengthen(block: Block, people: bool, kind: str | None) -> Long:
    """Return the numbers of people, or the rates or probabilities, that a table holds."""
    found = panels(block)
    context = Context(block, (column.name for columns in found for column in columns), people)
    stubs = [_stub(block, columns) for columns in found]
    # A series is a column of values or, where a column names the indicators, its rows for one of them.
    series: list[tuple[int, Column, str]] = []
    for k, columns in enumerate(found):
        indicators = stubs[k]["indicator"].unique(maintain_order=True).to_list()
        held = _without_copies([column for column in columns if column.role == "value"])
        if len(series) + len(indicators) * len(held) > _MAX_MEASURES:
            raise DataError(f"the table under {block.shown} has too many indicators. {LONG_LAYOUT}")
        series += [(k, column, indicator) for column in held for indicator in indicators]
    described = {
        n: context.measure([*column.headings, *filter(None, indicator.split("\n"))])
        for n, (_, column, indicator) in enumerate(series)
    }
    read, chosen = measures.select(described, block, people, kind)
    limits.check_shape(len(block.rows) * len({series[n][1].index for n in chosen}), 4)
    groups = _groups([series[n][1] for n in chosen])
    several = len({series[n][2] for n in chosen}) > 1
    parts = []
    for n in chosen:
        k, column, indicator = series[n]
        given = {axis: label for axis, label in column.axes.items() if axis not in stubs[k].columns}
        if groups:
            given[KEY + "group"] = groups[column.index]
        if several:
            given[KEY + "indicator"] = indicator.replace("\n", ", ")
        part = stubs[k].with_columns(
            *(pl.lit(label).alias(axis) for axis, label in given.items()), cell=column.cells, series=pl.lit(n)
        )
        parts.append(part.filter(pl.col("indicator") == indicator).drop("indicator"))
    frame = pl.concat(parts, how="diagonal").filter(pl.col("age").is_not_null())
    frame = _read_values(frame, {n: described[n] for n in chosen}, context, read)
    frame = _read_years(_read_sexes(frame, block, context))
    bare = all(words.fold(series[n][1].name) == "rate" for n in chosen)
    return Long(_drop_totals(frame, people), read, bare)


def recode(cells: pl.Series, read: Callable[[str], Any], dtype: Any) -> pl.Series:
    """Apply a function to each distinct label of a column."""
    distinct = cells.drop_nulls().unique()
    if distinct.is_empty():
        return cells.clear(len(cells)).cast(dtype, strict=False)
    return cells.replace_strict(distinct, pl.Series([read(label) for label in distinct], dtype=dtype), default=None)


def _without_copies(columns: list[Column]) -> list[Column]:
    """Of `Display value` and `Numeric`, keep the one that is not rounded for show."""
    generic = [column for column in columns if measures.is_generic(column.name)]
    exact = [column for column in generic if "numeric" in words.fold(column.name)]
    return (
        [column for column in columns if column is exact[0] or not measures.is_generic(column.name)]
        if exact
        else columns
    )


def _groups(columns: list[Column]) -> dict[int, str]:
    """Name the columns of values by their headings, if their axes do not tell them apart."""
    distinct = {column.index: column for column in columns}
    if len({tuple(sorted(column.axes.items())) for column in distinct.values()}) == len(distinct):
        return {}
    shared = set.intersection(*(set(column.remainder) for column in columns))
    return {
        k: ", ".join(text for text in reversed(column.remainder) if text not in shared) or "Total"
        for k, column in distinct.items()
    }


def _fill_down(cells: pl.Series) -> pl.Series:
    """Repeat a label that is written only on the first of its rows."""
    if not cells.null_count() or cells[0] is None or (cells == cells.shift(1)).any():
        return cells
    return cells.fill_null(strategy="forward")


def _stub(block: Block, columns: list[Column]) -> pl.DataFrame:
    """Return what the rows of a panel say of their values: axes, keys and the indicator."""
    axes: dict[str, pl.Series] = {}
    keys: dict[str, pl.Series] = {}
    indicators = []
    # Of a code and a label for the sexes, the label is the safer.
    for column in sorted(columns, key=lambda column: column.role == "sex" and values.is_value(column.cells[0])):
        role, cells = column.role, column.cells
        if role in ("year", "sex", "male", "key", "indicator", "unit"):
            cells = _fill_down(cells)
        if role == "male":
            axes.setdefault("sex", _sexes_of_truths(column.name, cells))
        elif role in ("indicator", "unit"):
            indicators.append(cells.fill_null(""))
        elif role == "power":
            indicators.append("unit mult " + cells.fill_null("0"))
        elif role in _AXES and role not in axes:
            axes[role] = cells
        elif role in ("key", "number", "cohort", "year") and cells.null_count() < len(cells):
            name = "cohort" if role == "cohort" else re.sub(r"\W+", "_", column.name.lower()).strip("_") or "group"
            keys[name if name not in keys else f"{name}_{column.index + 1}"] = cells
    if len(keys) > _MAX_KEYS:
        raise DataError(f"the table under {block.shown} has too many columns that are not understood. {LONG_LAYOUT}")
    for role, cells in _sections(block).items():
        if role == "indicator":
            indicators.append(cells.fill_null(""))
        elif role in _AXES and role not in axes:
            axes[role] = cells
        elif role == "section":
            keys.setdefault(role, cells)
    indicator = pl.Series([""]).new_from_index(0, len(block.rows))
    for cells in indicators:
        indicator = indicator + "\n" + cells
    stub = pl.DataFrame(axes | {"indicator": indicator, "row": pl.Series(block.rows + 1)})
    return stub.with_columns(cells.alias(KEY + name) for name, cells in _true_keys(stub, keys).items())


def _sexes_of_truths(name: str, cells: pl.Series) -> pl.Series:
    yes, no = ("female", "male") if "female" in name.lower() else ("male", "female")
    truths = values.truths(cells.str.replace(r"^(?:1([.,]0+)?|T)$", "true").str.replace(r"^(?:0([.,]0+)?|F)$", "false"))
    if truths is None:
        raise DataError(
            f"the column {name!r} must hold true or false, but has {cells.drop_nulls().unique().sort()[:5].to_list()}"
        )
    return truths.replace_strict({True: yes, False: no}, default="both", return_dtype=pl.String)


def _sections(block: Block) -> dict[str, pl.Series]:
    """Spread the headings between rows over the rows below them."""
    levels: dict[str, dict[int, str]] = {}
    by_sex = any(words.sex_in(text) for text in set(block.headings.values()))
    for row, text in block.headings.items():
        sex = words.sex_in(text) or ("both" if by_sex and words.is_total(text) else None)
        year = labels.year_in(text)
        if sex:
            levels.setdefault("sex", {})[row] = sex
        if year:
            levels.setdefault("year", {})[row] = text if labels.year(text) else str(year)
        if not (sex or year or words.NOTE.match(words.plain(text))):
            levels.setdefault("indicator" if measures.kind_of(text) else "section", {})[row] = text
    return {
        role: pl.Series([None, *found.values()], dtype=pl.String).gather(np.searchsorted(list(found), block.rows))
        for role, found in levels.items()
    }


def _true_keys(stub: pl.DataFrame, candidates: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """Return the columns that tell rows apart, and those that describe them; not remarks and other statistics."""
    if not candidates:
        return {}
    # Hashes stand in for the labels, which keeps this quick on a table of every country.
    hashes = {name: cells.hash(k).to_numpy() for k, (name, cells) in enumerate(candidates.items())}
    levels = {name: cells.n_unique() for name, cells in candidates.items()}
    cell = stub.drop("row").hash_rows().to_numpy()
    group = stub.select(name for name in ("year", "sex", "indicator") if name in stub.columns).hash_rows().to_numpy()

    def distinct(base: Any, names: list[str]) -> int:
        return pl.Series(sum((hashes[name] for name in names), base)).n_unique()

    def is_numeric(name: str) -> bool:
        return all(map(values.is_value, candidates[name].drop_nulls().head(20)))

    needed = [name for name in candidates if levels[name] > 1]
    cells = distinct(cell, needed)
    for name in sorted(reversed(needed), key=lambda name: (-levels[name], not is_numeric(name))):
        if distinct(cell, rest := [other for other in needed if other != name]) == cells:
            needed = rest
    if "age" in stub.columns and stub["age"].n_unique() > 1:
        # Numbers that differ on nearly every row are values, though they would make repeated rows look distinct.
        needed = [
            name for name in needed if name == "cohort" or not is_numeric(name) or 2 * levels[name] <= stub.height
        ]
    groups = distinct(group, needed)
    kept = {}
    for name, column in candidates.items():
        is_code = not is_numeric(name) or re.search(r"(?:id|code|cohort)$", name) or column.str.contains(r"^0\d").any()
        constant = levels[name] == 1 and (is_code or (stub.height > 1 and column.str.contains(r"^\d+$").all()))
        if name in needed or constant or (is_code and distinct(group, [*needed, name]) == groups):
            kept[name] = column
    return kept


def _read_values(frame: pl.DataFrame, described: dict[int, Measure], context: Context, kind: str) -> pl.DataFrame:
    cells = frame["cell"]
    numbers = Numbers(cells)
    sign = None
    if numbers.unread.any():
        if kind == "count":
            # In a table of counts a dash stands for nobody.
            cells = cells.str.replace(r"^[-\u2013\u2014]$", "0")
        else:
            sign = cells.str.extract("([%‰])$").replace_strict(
                {"%": 0.01, "‰": 0.001}, default=None, return_dtype=pl.Float64
            )
            cells = cells.str.replace(r"\s*[%‰]$", "")
        numbers = Numbers(values.blank_missing(cells).str.replace(values.FLAG, ""))
    if numbers.unread.any():
        row, cell = frame.filter(numbers.unread).select("row", "cell").row(0)
        raise DataError(f"row {row} has {cell[:60]!r} where a number should be")
    unscaled = all(measure.scale == 1 for measure in described.values())
    # Counts of people are whole, so that a mark before three digits groups thousands.
    grouping = {"," if mark == "." else "." for mark in ".," if cells.str.contains(mark, literal=True).any()}
    number = numbers.values("the table", context.block.sheet.mark, grouping if kind == "count" and unscaled else None)
    # The 100,000 in the title of a life table are its survivors.
    radix = context.life_table and kind != "count" and (number <= (1 if kind == "q" else 6)).all()
    scales = {n: 1.0 if measure.borrowed and radix else float(measure.scale) for n, measure in described.items()}
    scale = frame["series"].replace_strict(scales, return_dtype=pl.Float64)
    if sign is not None:
        scale = sign.fill_null(scale)
    if not (scale == 1).all():
        # Dividing by a whole number, and rounding counts, gives the decimals that a person would write.
        number = (number * scale).round(6) if kind == "count" else number / (1 / scale).round(6)
    frame = frame.with_columns(value=number)
    if len(bad := frame.filter((pl.col("value") < 0) | pl.col("value").is_infinite())):
        raise DataError(f"row {bad['row'][0]} has {bad['cell'][0]!r}; values must be finite and not negative")
    if "duration" in frame.columns:
        frame = frame.filter(pl.col("cell").is_not_null())
    return frame.drop("cell", "series")


def _read_sexes(frame: pl.DataFrame, block: Block, context: Context) -> pl.DataFrame:
    if "sex" not in frame.columns:
        lines = [line for line in context.lines if not re.match("sources?|quelle|fuente", words.plain(line))]
        titled = {sex for line in lines if (sex := words.sex_in(line))}
        fertility = re.search(
            "fertilit|fecond|fecund|birth|geb[ou]r|asfr", words.fold(" ".join([*context.names, *context.lines]))
        )
        return frame.with_columns(sex=pl.lit(titled.pop())) if len(titled) == 1 and not fertility else frame
    found = frame["sex"].drop_nulls().unique().sort().to_list()
    sexes = words.sexes(found[:50])
    if unread := [label for label in found if sexes.get(label) is None]:
        raise DataError(
            f"the sex {unread[0][:40]!r} is not understood; write male and female, "
            "or name the column male and write true and false"
        )
    if frame["sex"].null_count() and not {"male", "female"} <= set(sexes.values()) and set(sexes.values()) - {"both"}:
        raise DataError(f"under {block.shown}, only some of the values have a sex. {LONG_LAYOUT}")
    return frame.with_columns(recode(frame["sex"], sexes.get, pl.String).fill_null("both")).filter(
        pl.col("sex") != "unknown"
    )


def _read_years(frame: pl.DataFrame) -> pl.DataFrame:
    if "year" not in frame.columns:
        return frame
    found = frame["year"].unique(maintain_order=True).to_list()
    if None in found:
        raise DataError(f"row {frame.filter(pl.col('year').is_null())['row'][0]} has a value without a year")
    if len(found) > _MAX_MEASURES:
        raise DataError(f"the table has more than {_MAX_MEASURES:,} different years")
    years: dict[str, float] = {}
    for label in found:
        # The Human Mortality Database gives a year twice when the territory changes: before it (-) and after (+).
        if words.is_total(label) or (label.endswith("-") and label[:-1] + "+" in found):
            continue
        if grouped := re.fullmatch(r"([12])[,.\s](\d{3})", label):
            years[label] = int(grouped[1] + grouped[2])
        elif year := labels.year(label):
            years[label] = year
        elif (
            re.fullmatch(r"-?\d{1,6}(?:[.,]\d+)?(?:[eE]\+?0?\d)?", label)
            and abs(float(label.replace(",", "."))) < 10_000
        ):
            years[label] = float(label.replace(",", "."))
        else:
            raise DataError(f"row {frame.filter(pl.col('year') == label)['row'][0]} has {label[:40]!r} for a year")
    frame = frame.filter(pl.col("year").is_in(list(years)))
    if len(set(years.values())) < len({label.rstrip("+") for label in years}):
        frame = frame.with_columns(pl.col("year").alias(KEY + "period"))
    return frame.with_columns(recode(frame["year"], years.get, pl.Float64))


def _drop_totals(frame: pl.DataFrame, people: bool) -> pl.DataFrame:
    """Drop both sexes together, and the total of any key, where the parts are given."""
    keys = [name for name in frame.columns if name.startswith(KEY)]
    year = ["year"] if "year" in frame.columns else []
    given = pl.col("value").is_not_null()
    if "sex" in frame.columns:
        male, female = (((pl.col("sex") == sex) & given).any() for sex in ("male", "female"))
        parts = (male | female) if people else (male & female)
        covered = parts | ~given.any()
        both = pl.col("sex") == "both"
        if frame.select(both.all()).item():
            frame = frame.drop("sex")
        elif frame.select(both.any()).item():
            frame = frame.filter(~(both & (covered.over(year + keys) if year + keys else covered)))
    totals = {}
    for key in keys:
        found = frame[key].drop_nulls().unique()
        if len(found) <= _MAX_MEASURES and (
            names := [label for label in found if label == "_T" or words.is_total(label)]
        ):
            totals[key] = pl.col(key).is_in(names).fill_null(False)
    for key, total in totals.items():
        # A key that follows from this one, such as its code, must not keep the total apart from its parts.
        others = year + [
            other
            for other in keys
            if other != key and set(frame.filter(total)[other].unique()) & set(frame.filter(~total)[other].unique())
        ]
        parts = (~total & given).any()
        frame = frame.filter(~(total & (parts.over(others) if others else parts)))
    return frame
