"""Numbers, dates and truth values in text cells, a column at a time."""

from __future__ import annotations

import re
from collections.abc import Iterable

import polars as pl

from ibmpop._dates import as_years
from ibmpop._errors import DataError
from ibmpop._io import words

# Written for both Python's regular expressions and Polars'.
MISSING = (
    r"(?i)^(?:[-\u2013\u2014.:…/?x]|\.{2,4}|--|n/?a|n\.[ad]\.?|nd|nan|nat|null|none|\[[a-z]\]|<na>|\\N|: ?[a-z]{1,4}"
    r"|#(?:n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!))$"
)
NUMBER_LIKE = r"^[-+\u2212]?[.,]?\d[\d.,\s'\u2019]*(?:[eE][-+]?\d+)?$"
# What offices put after a value: Eurostat's letters, a star, a note in brackets.
FLAG = r"(?: +[bcdefinprsuz]{1,4}| ?\*+| ?\([a-z]{1,2}\)| ?\[[a-z][a-z0-9 ]*\])$"

_EXPONENT = r"(?:[eE][-+]?[0-9]{1,3})?$"
_POINT = r"^[-+]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3})(?:\.[0-9]*)?|\.[0-9]+)" + _EXPONENT
_COMMA = r"^[-+]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]+)?|,[0-9]+)" + _EXPONENT
_SPACED = r"^[-+]?[0-9]{1,3}(?:[\s'\u2019][0-9]{3})+(?:[.,][0-9]+)?$"
_WIDE = {chr(0xFEE0 + ord(sign)): sign for sign in "0123456789.,+-"} | {"\u2212": "-"}

_TRUTHS = dict.fromkeys(["true", "yes", "y", "vrai", "oui", "wahr", "ja", "verdadero", "si", "sí"], True)
_TRUTHS |= dict.fromkeys(["false", "no", "n", "faux", "non", "falsch", "nein", "falso"], False)

_MONTHS = [
    "jan|january|janv|janvier|januar|ene|enero",
    "feb|february|fev|fevr|fevrier|februar|febrero",
    "mar|march|mars|marz|mrz|maerz|marzo",
    "apr|april|avr|avril|abr|abril",
    "may|mai|mayo",
    "jun|june|juin|juni|junio",
    "jul|july|juil|juillet|juli|julio",
    "aug|august|aou|aout|ago|agosto",
    "sep|sept|september|septembre|septiembre",
    "oct|october|octobre|okt|oktober|octubre",
    "nov|november|novembre|noviembre",
    "dec|december|decembre|dez|dezember|dic|diciembre",
]
_MONTH_NUMBERS = {name: str(month) for month, names in enumerate(_MONTHS, 1) for name in names.split("|")}
_CLOCK = (
    r"(?:(?:,? +|t)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|[-+][0-9]{2}:?[0-9]{2})?)?$"
)
_DAY, _NAME, _YEAR = r"(?P<day>[0-9]{1,2})", r"(?P<month>\p{L}{3,10})\.?", r"(?P<year>[0-9]{4})"
_NUMERIC_DATE = rf"^{_DAY}[-/.] ?(?P<month>[0-9]{{1,2}})[-/.] ?{_YEAR}"
_DATES = [
    rf"^{_YEAR}[-/.](?P<month>[0-9]{{1,2}}|\p{{L}}{{3,10}})[-/.]{_DAY}",
    _NUMERIC_DATE,
    rf"^{_DAY}(?:st|nd|rd|th|er|\.)?[-/ ]?(?:de )?{_NAME},?[-/ ]?(?:de )?{_YEAR}",
    rf"^{_NAME}[- ]{_DAY}(?:st|nd|rd|th)?,?[- ]{_YEAR}",
]


def is_value(cell: str | None) -> bool:
    """Tell whether one cell looks like a number, or like the mark of a missing one."""
    if cell is None or len(cell) > 60:
        return False
    return bool(re.match(NUMBER_LIKE, re.sub(FLAG, "", cell).rstrip("%‰ ")) or re.match(MISSING, cell))


def blank_missing(cells: pl.Series) -> pl.Series:
    """Return cells with null for the marks of a missing value."""
    return keep_where(cells, ~cells.str.contains(MISSING))


def keep_where(cells: pl.Series, condition: pl.Series) -> pl.Series:
    """Return cells with null where a condition does not hold."""
    return pl.select(pl.when(condition).then(cells)).to_series().alias(cells.name)


def is_whole(numbers: pl.Series) -> bool:
    """Tell whether floats are all exact integers."""
    return bool(((numbers == numbers.floor()) & (numbers.abs() < 2**53)).all())


class Numbers:
    """A column of cells, and the ways in which each of them reads as a number."""

    def __init__(self, cells: pl.Series) -> None:
        if cells.str.contains(r"[^-+0-9.,eE]").any():
            cells = cells.str.replace_many(list(_WIDE), list(_WIDE.values()))
            cells = cells.str.replace_all(r"[\s'\u2019]", "").zip_with(cells.str.contains(_SPACED), cells)
        self.cells = cells
        self._point = cells.str.contains(_POINT)
        self._comma = cells.str.contains(_COMMA)

    @property
    def unread(self) -> pl.Series:
        """Where a cell is filled but is no number."""
        return ~(self._point | self._comma).fill_null(True)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that the cells prove."""
        proofs = {".": self._point & ~self._comma, ",": self._comma & ~self._point}
        return {mark for mark, proof in proofs.items() if proof.any()}

    def values(self, what: str, *clues: Iterable[str] | None) -> pl.Series:
        """Return floats. The column's own marks settle `1,234`, or else the first of `clues` that has any."""
        either = self._point & self._comma & self.cells.str.contains("[.,]")
        by_point = self._point
        if either.any():
            marks = next((set(clue) for clue in (self.marks, *clues) if clue), set())
            if len(marks) != 1:
                cell = self.cells.filter(either)[0]
                raise DataError(
                    f"{cell!r} in {what} reads as both {cell.replace(',', '.')} and {re.sub('[.,]', '', cell)}; "
                    "save the file without thousands separators, with commas between cells and a decimal point"
                )
            by_point = self._point if marks == {"."} else ~self._comma
        text = self.cells.str.replace_all(",", "", literal=True)
        if not by_point.all():
            text = text.zip_with(by_point, self.cells.str.replace_all(".", "", literal=True).str.replace(",", "."))
        return keep_where(text.cast(pl.Float64, strict=False), ~self.unread)


def truths(cells: pl.Series) -> pl.Series | None:
    """Return a column of true and false, or yes and no, as bools. Return None for any other column."""
    if not all(cell.lower() in _TRUTHS or re.match(MISSING, cell) for cell in cells.drop_nulls().head(50)):
        return None
    found = {cell: _TRUTHS.get(cell.lower()) for cell in blank_missing(cells.unique()).drop_nulls()}
    # Alone, these are as likely to be codes: north, Norway, Slovenia.
    if not found or None in found.values() or set(found) in ({"N"}, {"Y"}, {"NO"}, {"SI"}):
        return None
    return cells.replace_strict(found, default=None, return_dtype=pl.Boolean)


class Dates:
    """The distinct cells of a column, split into the parts of a date."""

    def __init__(self, cells: pl.Series) -> None:
        self.cells = cells
        left = blank_missing(cells.unique(maintain_order=True)).drop_nulls().to_frame("cell")
        parts = []
        for pattern in _DATES:
            fields = pl.col("cell").str.to_lowercase().str.extract_groups(pattern + _CLOCK).alias("fields")
            split = left.with_columns(fields, swaps=pl.lit(pattern is _NUMERIC_DATE)).unnest("fields")
            parts.append(split.filter(pl.col("year").is_not_null()))
            left = split.filter(pl.col("year").is_null()).select("cell")
            if left.is_empty():
                break
        found = pl.concat(parts, how="diagonal")
        names = found["month"].unique().to_list()
        months = {name: name if name.isdigit() else _MONTH_NUMBERS.get(words.plain(name), "0") for name in names}
        found = found.with_columns(pl.col("month").replace(months)) if months else found
        self._parts = found.with_columns(pl.col("year", "month", "day").cast(pl.Int64))
        self.unread: list[str] = left["cell"].head(1).to_list()

    @property
    def orders(self) -> set[bool]:
        """The values of `day_first` that the cells prove."""
        numeric = self._parts.filter("swaps")
        return {first for first, part in ((True, "day"), (False, "month")) if (numeric[part] > 12).any()}

    def years(self, what: str, day_first: bool | None) -> pl.Series:
        """Return the column as decimal years."""
        parts = self._parts
        either = parts.filter(pl.col("swaps") & (pl.col("day") != pl.col("month")))
        if day_first is None and len(either):
            raise DataError(
                f"{either['cell'][0]!r} in {what} may have the day or the month first; "
                "give day_first=True or day_first=False"
            )
        if day_first is False:
            parts = parts.with_columns(
                day=pl.when("swaps").then("month").otherwise("day"),
                month=pl.when("swaps").then("day").otherwise("month"),
            )
        date = pl.format("{}-{}-{}", pl.col("year").cast(pl.String).str.zfill(4), "month", "day")
        hour, minute, second = (pl.col(name).cast(pl.Float64).fill_null(0) for name in ("hour", "minute", "second"))
        hour = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("half") == "pm"))
        parts = parts.with_columns(
            date=pl.when((hour < 24) & (minute < 60) & (second < 61)).then(date.str.to_date("%Y-%m-%d", strict=False)),
            clock=(((hour * 60 + minute) * 60 + second) * 1e6).round().cast(pl.Int64),
        )
        if len(bad := parts.filter(pl.col("date").is_null())):
            order = f" with day_first={day_first}" if bad["swaps"][0] and day_first is not None else ""
            raise DataError(f"{bad['cell'][0]!r} in {what} is not a date{order}")
        moments = (parts["date"].dt.epoch("us") + parts["clock"]).cast(pl.Datetime("us"))
        return self.cells.replace_strict(parts["cell"], as_years(moments, what), default=None, return_dtype=pl.Float64)
