"""A file of individuals, one to a row."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import polars as pl

from ibmpop._checks import flag, unicode
from ibmpop._dates import as_years
from ibmpop._errors import DataError
from ibmpop._io import limits, values, words
from ibmpop._io.source import NoTableError, Row, Sheet, choose, nearest, reading, show
from ibmpop._io.values import Dates, Numbers

_TIMES = ("birth", "death", "entry")
_OURS = ("id", "birth", "age", "death", "cause", "entry", "out", "parent", "male")
# Titles are looked for in this many rows at the top, and notes in as many at the bottom.
_MARGIN = 100
_DATE_LIKE = re.compile(
    r"\d{1,4}(?:st|nd|rd|th|er)?[-/. ]+(?:de )?\w{1,10}[-/., ]+(?:de )?\d{1,4}\b.{0,25}"
    r"|\w{3,9}\.? \d\d?\w{0,2},? \d{4}.{0,25}|\d\d[A-Za-z]{3}\d{4}"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%€$£]|years?|ans|jahre|anos|date|text|[dmyjt]{2,4}([-/.][dmyjta]{2,4}){2}|[a-z]{1,3}"
)


def read_population(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    day_first: bool | None = None,
) -> pl.DataFrame:
    """Read a population, one individual to a row, from delimited text, Excel or Parquet.

    Titles, notes, totals and empty rows are left out. Dates become years, as by `to_years`; true/false and yes/no
    become bools; codes with leading zeros stay text.

    Args:
        path: The file, which may be compressed.
        columns: Our names mapped to the file's, such as `{"birth": "Date of birth"}`. Other columns keep their
            names, except that `id`, `birth`, `age`, `death`, `cause`, `entry`, `out`, `parent` and `male` are
            recognised in any letter case.
        sheet: A name, or a number from 1, where the file holds several tables.
        day_first: Whether 01/02/1960 is in February. It is needed only if no date in the file shows the order.

    Returns:
        A frame for `Model.simulate`.

    Raises:
        DataError: If the file is ambiguous, too large or not understood.
        OSError: If it cannot be opened.
    """
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(isinstance(name, str) for pair in columns.items() for name in pair):
        raise DataError(f"columns must map our names to the file's, as in {{'birth': 'Born'}}, not {columns!r}")
    columns = {unicode(ours, DataError): theirs for ours, theirs in columns.items()}
    day_first = None if day_first is None else flag(day_first, "day_first")
    with reading(path) as pages:
        table = choose(
            pages, sheet, partial(_find, columns=columns, alone=len(pages) == 1 or sheet is not None), "no population"
        )
        frame = _rename(table.frame(), columns)
        return _convert(frame, table.sheet, day_first)


@dataclass(frozen=True)
class _Table:
    sheet: Sheet
    header: int = 0
    stop: int = 0

    def frame(self) -> pl.DataFrame:
        """Return the rows of individuals under the file's own names."""
        if self.sheet.typed is not None:
            return self.sheet.typed
        header: Row = self.sheet.grid.row(self.header)
        body = self.sheet.grid[self.header + 1 : self.stop]
        body = body[: _end_of_data(body, header)]
        repeated = pl.all_horizontal(
            pl.col(str(k)).eq_missing(pl.lit(name, pl.String)) for k, name in enumerate(header)
        )
        wanted = body.select(pl.any_horizontal(pl.all().is_not_null()) & ~repeated).to_series()
        last = max(k for k, name in enumerate(header) if name)
        for cells in body.get_columns()[last + 1 :]:
            if cells.null_count() < len(cells):
                row = cells.is_not_null().arg_true()[0]
                raise DataError(f"row {self.header + row + 2} has more cells than the header: {show(body.row(row))}")
        body = body if wanted.all() else body.filter(wanted)
        if body.height > 1 and _is_units(body.row(0), body[1:_MARGIN].rows()):
            body = body[1:]
        kept = [
            cells.alias(" ".join(name.split()) if name else f"column_{k + 1}")
            for k, (name, cells) in enumerate(zip(header, body, strict=True))
            if name or cells.null_count() < len(cells)
        ]
        if twice := [name for name, count in Counter(cells.name for cells in kept).items() if count > 1]:
            raise DataError(f"the header has {twice[0]!r} twice: {show(header)}")
        return pl.DataFrame(kept)


def _is_datum(cell: str | None) -> bool:
    return (
        cell is not None and len(cell) < 60 and bool(re.match(values.NUMBER_LIKE, cell) or _DATE_LIKE.fullmatch(cell))
    )


def _find(sheet: Sheet, columns: Mapping[str, str], alone: bool) -> list[tuple[str, _Table]]:
    if sheet.typed is not None:
        return [("", _Table(sheet))]
    grid = sheet.grid
    wanted = {words.plain(name) for name in (*_OURS, *columns.values())}
    header = _header(grid.head(_MARGIN).rows(), wanted, alone)
    starts = [header, *_later_headers(grid, header, wanted)]
    return [
        (" | ".join(cell for cell in grid.row(start) if cell), _Table(sheet, start, stop))
        for start, stop in zip(starts, [*starts[1:], grid.height], strict=True)
    ]


def _header(rows: list[Row], wanted: set[str], alone: bool) -> int:
    """Return the row of column names: above the data, the one with the most known names, or else the first full one."""
    filled = {k: cells for k, row in enumerate(rows) if (cells := [cell for cell in row if cell])}
    if not filled:
        raise NoTableError("the file is empty")
    known = {k: sum(words.plain(cell) in wanted for cell in cells) for k, cells in filled.items()}
    data = [k for k, cells in filled.items() if any(map(_is_datum, cells)) and not known[k]]
    widths = Counter(len(filled[k]) for k in data or filled)
    width = max(widths, key=lambda n: (widths[n], n))
    # An index may have no name.
    wide = {k for k, cells in filled.items() if len(cells) + (rows[k][0] is None) >= width}
    remarks = {k for k, cells in filled.items() if cells[0].endswith(":") or cells[0].startswith(("# ", "```"))}
    over_data = {k - 1 for k in data} - remarks
    data = [k for k in data if k in wide and k not in remarks]
    # A title with a year after a comma is no data, if it comes right before the header.
    if data and data[0] == min(filled) and data[1:2] != [data[0] + 1]:
        data = data[1:]
    named = [k for k in filled if known[k] and k not in remarks and (k in wide or known[k] > 1 or k in over_data)]
    # Details of an export, above the header, can pass for data: so a row of known names counts wherever it is.
    above = [k for k in filled if k not in remarks and (not data or k < data[0]) and (k in wide or k + 1 in data)]
    if named and not any(k < named[0] and k + 1 in data and k + 2 in data and k + 2 < named[0] for k in above):
        following = next((k for k in data if k > named[0]), _MARGIN)
        return max((k for k in named if k < following), key=lambda k: (known[k], k in wide))
    # Among several sheets, one of notes must not pass for a population.
    above = [k for k in above if not any(map(_is_datum, filled[k]))]
    if above and (alone or (width > 1 and len(data) > 1)):
        return max(above, key=lambda k: min(len(filled[k]), width))
    first = next(iter(filled.values()))
    raise NoTableError(f"no row of column names was found above the data; the first row is {show(first)}")


def _later_headers(grid: pl.DataFrame, header: int, wanted: set[str]) -> list[int]:
    """Return the rows that start further tables: they repeat a known name, soon after an empty row."""
    names = [name for name in grid.row(header) if name and words.plain(name) in wanted]
    if not names:
        return []
    blank = pl.all_horizontal(pl.all().is_null())
    after_blank = pl.any_horizontal(blank.shift(k, fill_value=False) for k in (1, 2))
    found = grid.select(pl.any_horizontal(pl.all().is_in(names)) & after_blank).to_series().arg_true()
    rows = found.filter(found > header).head(limits.MAX_TABLES)
    return [row for row in rows if not any(map(_is_datum, grid.row(row)))]


def _typed_columns(rows: list[Row]) -> set[int]:
    """Return the columns in which half of the filled cells or more are numbers or dates."""
    columns = ([cell for cell in cells if cell] for cells in zip(*rows, strict=True))
    return {k for k, cells in enumerate(columns) if cells and 2 * sum(map(_is_datum, cells)) >= len(cells)}


def _end_of_data(body: pl.DataFrame, header: Row) -> int:
    """Return the number of rows above the totals and notes. A row that may be someone's is never a note."""
    filled = body.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    last = filled.arg_true().tail(_MARGIN).to_list()
    head: list[Row] = body.head(_MARGIN).rows()
    full = max((sum(map(bool, row)) for row in head), default=0)
    typed = _typed_columns([row for row in head if 2 * sum(map(bool, row)) > full])
    typed |= {k for k, name in enumerate(header) if name and name.lower() in ("birth", "age")}
    end = last[-1] + 1 if last else 0
    for position in reversed(last):
        row: Row = body.row(position)
        cells = [(k, cell) for k, cell in enumerate(row) if cell]
        column, first = cells[0]
        dated = sum(_is_datum(cell) for k, cell in cells if k in typed)
        marked = words.NOTE.match(words.plain(first)) and not re.match(values.MISSING, first)
        apart = not filled[max(position - 5, 0) : position].all()
        sparse = len(cells) < full
        if words.is_total(first):
            note = column in typed or (
                sparse and dated > 0 and not any(_DATE_LIKE.fullmatch(cell) for _, cell in cells)
            )
        elif _is_datum(first) or values.is_value(first):
            note = False
        elif marked:
            note = column in typed or (sparse and not dated)
        else:
            alone = len(cells) == 1
            prose = ((alone or column in typed) and len(first.split()) > 3) or (alone and sparse and column in typed)
            note = bool(typed) and not dated and (prose or (apart and (sparse or " " in first)))
        if not note:
            break
        end = position
    return end


def _is_units(row: Row, below: list[Row]) -> bool:
    """Tell whether the row under the header gives units, such as `years` or `EUR`."""
    typed = _typed_columns(below)
    cells = {k: cell for k, cell in enumerate(row) if cell}
    if any(map(_is_datum, cells.values())) or not typed & set(cells):
        return False
    elsewhere = {cell for other in below for cell in other}
    return all(_UNIT.fullmatch(words.plain(cell)) and cell not in elsewhere and cell != "NA" for cell in cells.values())


def _rename(frame: pl.DataFrame, columns: Mapping[str, str]) -> pl.DataFrame:
    names = frame.columns
    renamed: dict[str, list[str]] = {}
    for ours, theirs in columns.items():
        hits = [theirs] if theirs in names else [name for name in names if words.plain(name) == words.plain(theirs)]
        if len(hits) != 1:
            swapped = " columns maps our names to the file's, not the reverse." if ours in names else ""
            raise DataError(f"there is no column {theirs!r} in {show(names)}.{swapped or nearest(theirs, names)}")
        renamed.setdefault(hits[0], []).append(ours)
    for name in names:
        if name not in renamed:
            if name in columns:
                raise DataError(
                    f"columns renames {columns[name]!r} to {name!r}, which the file has too; rename that one as well"
                )
            ours = name.strip().lower()
            free = ours in _OURS and ours not in names and not any(ours in taken for taken in renamed.values())
            renamed[name] = [ours if free else name]
    return pl.DataFrame([frame[name].alias(ours) for name in names for ours in renamed[name]])


def _convert(frame: pl.DataFrame, sheet: Sheet, day_first: bool | None) -> pl.DataFrame:
    # A format with types has said which columns are text, so only ours are read further.
    read = [
        _recognise(cells)
        if cells.dtype == pl.String and (sheet.typed is None or cells.name in (*_TIMES, "age", "male", "out"))
        else cells
        # Polars takes some names, such as `*`, for patterns.
        for cells in (cells if cells.name in _OURS else cells.alias("") for cells in frame)
    ]
    marks = {mark for column in read if isinstance(column, Numbers) for mark in column.marks}
    orders = {order for column in read if isinstance(column, Dates) for order in column.orders}
    result = []
    for name, column in zip(frame.columns, read, strict=True):
        what = f"the column {name!r}"
        if isinstance(column, Dates):
            proven = column.orders or orders
            if day_first is None and len(column.orders) > 1:
                raise DataError(
                    f"{what} has dates with the day first and others with the month first; no day_first fits"
                )
            cells = column.years(what, next(iter(proven)) if day_first is None and len(proven) == 1 else day_first)
        elif isinstance(column, Numbers):
            cells = _numbers(column, what, marks, sheet.mark)
        else:
            cells = column
        result.append(_conform(cells.alias(name if name in _OURS else ""), what).alias(name))
    return pl.DataFrame(result)


def _recognise(cells: pl.Series) -> pl.Series | Numbers | Dates:
    """Return a column as bools, numbers or dates if all its cells are, and otherwise as it is."""
    strict = cells.name in (*_TIMES, "age")
    if not strict and (truths := values.truths(cells)) is not None:
        return truths
    # A few cells rule out most readings, which spares passes over a long column.
    sample = values.blank_missing(cells.drop_nulls().head(200)).drop_nulls()
    if sample.is_empty():
        sample = values.blank_missing(cells).drop_nulls().head(200)
    if sample.is_empty():
        return pl.Series(cells.name, [None] * len(cells), pl.Float64) if strict else cells
    infinite = r"(?i)^[-+]?inf(inity)?$"
    if not Numbers(sample.filter(~sample.str.contains(infinite))).unread.any():
        whole = cells.cast(pl.Int64, strict=False)
        code = r"^(?:[-+]?0[0-9]|\+[0-9]{7,}$|[0-9]+[eE][0-9]+$)"
        if not strict and cells.str.contains(code).any():
            return cells
        if whole.null_count() == cells.null_count():
            return whole
        numbers = Numbers(cells)
        if numbers.unread.any():
            numbers = Numbers(values.blank_missing(cells).str.replace(r"(?i)^([-+]?)inf(?:inity)?$", "${1}1e999"))
        if not numbers.unread.any():
            return numbers
        bad = cells.filter(numbers.unread)[0]
    else:
        dates = Dates(sample)
        if not dates.unread and not (dates := Dates(cells)).unread and cells.name != "age":
            return dates
        if not strict:
            return cells
        unread = sample.filter(Numbers(sample).unread)
        bad = dates.unread[0] if dates.unread and len(unread) == len(sample) else unread[0]
    if not strict:
        return cells
    kinds = "numbers" if cells.name == "age" else "numbers or all be dates, with a year of four digits"
    row = (cells == bad).arg_true()[0] + 1
    raise DataError(f"the column {cells.name!r} has {bad[:60]!r} for individual {row}; its cells must all be {kinds}")


def _numbers(column: Numbers, what: str, marks: set[str], usual: str | None) -> pl.Series:
    cells = column.cells
    if not cells.str.contains("[.,eE]").any():
        whole = cells.cast(pl.Int64, strict=False)
        # Digits beyond an int are a code, which a float would round.
        return whole if whole.null_count() == cells.null_count() else cells
    # Nobody is a thousand years old.
    in_age = {mark for mark in ".," if cells.name == "age" and cells.str.contains(mark, literal=True).any()}
    numbers = column.values(what, in_age, marks, usual)
    mark = next(iter(column.marks or in_age or marks or usual or "."))
    has_decimals = cells.str.contains(f"[{mark}eE]").any()
    return numbers if has_decimals or not values.is_whole(numbers) else numbers.cast(pl.Int64)


def _conform(cells: pl.Series, what: str) -> pl.Series:
    """Give dates, and the columns whose meaning is known, the types that a population has."""
    name = cells.name
    if cells.dtype == pl.Date or cells.dtype == pl.Datetime:
        return as_years(cells, what)
    if name in _TIMES and cells.dtype.is_numeric():
        return _times(cells.cast(pl.Float64), what)
    if name in (*_TIMES, "age"):
        return as_years(cells, what)
    if name in ("id", "parent", "out") and cells.null_count() == len(cells):
        return cells.cast(pl.Int64).cast(pl.Boolean if name == "out" else pl.Int64)
    if name in ("id", "parent") and cells.dtype.is_float() and values.is_whole(cells):
        return cells.cast(pl.Int64)
    if name in ("male", "out") and cells.dtype.is_numeric() and ((cells == 0) | (cells == 1)).all():
        return cells == 1
    if name == "male" and (cells.dtype == pl.String or cells.dtype.is_integer()) and cells.n_unique() < 20:
        text = values.blank_missing(cells.cast(pl.String))
        sexes = words.sexes(text.drop_nulls().unique().to_list())
        if sexes and set(sexes.values()) <= {"male", "female"}:
            males = {label: sex == "male" for label, sex in sexes.items()}
            return text.replace_strict(males, default=None, return_dtype=pl.Boolean)
    return cells


def _times(times: pl.Series, what: str) -> pl.Series:
    """Catch dates that were written as whole numbers."""
    present = times.drop_nulls()
    if present.is_empty() or not (present >= 10_000).any() or not values.is_whole(present):
        return times
    if present.is_between(10_000_101, 29_991_231).all():
        text = times.cast(pl.Int64).cast(pl.String).str.replace(r"^(....)(..)(..)$", "${1}-${2}-${3}")
        return Dates(text).years(what, None)
    if present.is_between(1, 80_000).all():
        raise DataError(
            f"{what} has {present.filter(present >= 10_000)[0]:.0f}, which looks like a spreadsheet's serial number "
            "for a date; format the column as dates and save the file again"
        )
    return times
