"""What each column of a table holds: an axis, a further key, or values."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import polars as pl

from ibmpop._errors import DataError
from ibmpop._io import labels, measures, values, words
from ibmpop._io.layout import LONG_LAYOUT, Block, ages_across

_LETTER = re.compile(r"(?:\w\w+ )*([mfwhteb])|([mfwht])(?: \w\w+)+")
_FLAG = re.compile(r"[a-eg-ln-vx-z()*]{1,3}")
_GENERIC_LABEL = re.compile(r"(\d+) (?:auspraegung|auspragung|variable attribute) label")
_GENERIC_OTHER = re.compile(r"\d+ (?:merkmal|auspraegung|auspragung|variable|variable attribute) (?:code|label)")


@dataclass
class Column:
    """A column of a table. Its `role` is one of those in `words`, or "male", "key", "number" or "value"."""

    index: int
    cells: pl.Series
    # Its own heading first, then those that span it.
    headings: list[str]
    role: str = "key"
    # What the headings of a column of values say: "age", "sex", "year", "duration".
    axes: dict[str, str] = field(default_factory=dict)
    # The headings that say something else.
    remainder: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The heading nearest to the data."""
        return self.headings[0] if self.headings else ""


def panels(block: Block) -> list[list[Column]]:
    """Return the columns of a table with their roles, in several lists if it has panels side by side."""
    rows = block.rows
    whole = rows[-1] - rows[0] + 1 == len(rows)
    body = block.grid[int(rows[0]) : int(rows[-1]) + 1] if whole else block.grid[rows]
    used = [k for k, cells in enumerate(body) if cells.null_count() < len(cells) or block.header[-1][k]]
    found = []
    for indices, age in _split(block, used):
        columns = [Column(k, body[:, k], [name for row in block.header[::-1] if (name := row[k])]) for k in indices]
        _name_generic(columns)
        across = {k: row[k] for row in block.header for k in ages_across(row)} if age is None else {}
        for column in columns:
            column.role = "age" if column.index == age else "value" if column.index in across else _role(column, age)
        _settle_male(columns)
        numeric = [column for column in columns if column.role in ("value", "number")]
        _refuse_overflow(block, numeric)
        _span(block, numeric, indices)
        _read_headings(numeric, across)
        if age is not None:
            _find_durations(block, columns, age)
        _settle_numbers(numeric, across=age is None)
        if not any(column.role == "value" for column in columns):
            raise DataError(f"the table under {block.shown} has no column of values. {LONG_LAYOUT}")
        found.append(columns)
    return found


def _split(block: Block, used: list[int]) -> list[tuple[list[int], int | None]]:
    """Cut the columns where the one of ages comes again."""
    if block.age is None:
        return [(used, None)]
    names = [next((row[k] for row in reversed(block.header) if row[k]), "") for k in range(block.grid.width)]
    name = words.fold(names[block.age])
    ages = [block.age]
    for k in used:
        if name and k > ages[-1] + 1 and words.fold(names[k]) == name:
            ages.append(k)
    lead = sum(k < block.age for k in used)
    starts = [0, *(k - lead if names[k - lead : k] == names[block.age - lead : block.age] else k for k in ages[1:])]
    stops = [*starts[1:], block.grid.width]
    return [([k for k in used if a <= k < b], age) for a, b, age in zip(starts, stops, ages, strict=True)]


def _name_generic(columns: list[Column]) -> None:
    """Name the numbered columns of a flat GENESIS file after the variable that their neighbours announce."""
    by_name = {words.fold(column.name): column for column in columns}
    for name, column in by_name.items():
        if match := _GENERIC_LABEL.fullmatch(name):
            variable = by_name.get(f"{match[1]} merkmal label") or by_name.get(f"{match[1]} variable label")
            if variable and variable.cells[0]:
                column.headings = [variable.cells[0]]
        elif _GENERIC_OTHER.fullmatch(name) or column.name.endswith("__q"):
            column.role = "skip"


def _role(column: Column, age: int | None) -> str:
    cells = column.cells.drop_nulls()
    if column.role == "skip":
        return "skip"
    role = words.role(column.name)
    if cells.is_empty():
        return role if role in ("age_end", "duration_end") else "skip" if role or not column.name else "number"
    sample: list[str] = cells.gather_every(max(len(cells) // 500, 1)).unique(maintain_order=True).head(60).to_list()
    numeric = 2 * sum(map(values.is_value, sample)) >= len(sample)
    if role in ("age", "issue_age"):
        return "skip" if measures.kind_of(column.name) is None or not numeric else "number"
    if role == "span" and words.fold(column.name) == "n":
        # Either the width of the band or a number of people.
        return "number"
    if role == "sex" and numeric and len(column.headings) > 1 and len(sample) > 5:
        return "number"
    if role:
        return role
    if not column.name and age is not None and column.index > age and all(map(_FLAG.fullmatch, sample)):
        return "skip"
    if not column.name and (age is None or column.index < age) and all(map(labels.year, sample)):
        return "year"
    if numeric or measures.is_generic(column.name):
        return "number"
    if all(map(labels.year, sample)):
        return "year"
    sexes = words.sexes(sample)
    if {"male", "female"} <= set(sexes.values()) and None not in sexes.values() and len(sexes) <= 4:
        return "sex"
    kinds = {measures.kind_of(label) for label in sample}
    if kinds & {"m", "q"} and max(map(len, sample)) > 1:
        return "indicator"
    if measures.kind_of(column.name) in ("m", "q", "rate", "count") and any(map(values.is_value, sample)):
        return "number"
    return "key"


def _settle_male(columns: list[Column]) -> None:
    """Tell a column `male` of truth values from a column of men."""
    named = [column for column in columns if words.fold(column.name) in ("male", "is male", "female", "is female")]
    numeric = [column for column in columns if column.role == "number"]
    if len(named) == 1 and (named[0].role != "number" or len(numeric) > 1):
        cells = named[0].cells
        if named[0].role == "key" or cells.drop_nulls().str.contains(r"^[01]([.,]0+)?$").all():
            named[0].role = "male"


def _refuse_overflow(block: Block, numeric: list[Column]) -> None:
    """Refuse numbers to the right of the header, which is where a comma inside a number pushes them."""
    last = max(k for row in block.header for k, cell in enumerate(row) if cell)
    for column in numeric:
        if column.index > last:
            row = block.rows[column.cells.is_not_null().arg_true()[0]] + 1
            raise DataError(f"row {row} has more numbers than the header {block.shown} has names")


def _span(block: Block, numeric: list[Column], indices: list[int]) -> None:
    """Give each column of numbers the headings of the merged cells above it."""
    if not numeric:
        return
    # A group of columns ends at a gap, or where the names of the lowest row start over.
    groups: list[list[Column]] = [[numeric[0]]]
    lowest = block.header[-1]
    for column in numeric[1:]:
        again = lowest[column.index] is not None and lowest[column.index] == lowest[groups[-1][0].index]
        if again or column.index - 1 not in indices:
            groups.append([])
        groups[-1].append(column)
    for column in numeric:
        column.headings = []
    for row in reversed(block.header):
        current = None
        # A caption in the corner of a panel covers all of it.
        if row is not lowest and [k for k in indices if row[k]] == indices[:1] and not words.role(row[indices[0]]):
            current = row[indices[0]]
        for group in groups:
            own = [row[column.index] for column in group if row[column.index]]
            centred = len(own) == 1 and len(groups) > 1 and row is not lowest
            for column in group:
                current = own[0] if centred else row[column.index] or (None if row is lowest else current)
                if current:
                    column.headings.append(current)


def _read_headings(numeric: list[Column], across: dict[int, str | None]) -> None:
    """Take the age, the sex and the year out of the headings of each column."""
    headings = {heading for column in numeric for heading in column.headings}
    # A letter, alone or as in `qx_m`, is a sex only if the other sex has one too.
    letters = {text: match[1] or match[2] for text in headings if (match := _LETTER.fullmatch(words.fold(text)))}
    by_letter = words.sexes(list(set(letters.values())))
    if not {"male", "female"} <= set(by_letter.values()):
        letters = {}
    names = {words.fold(column.name) for column in numeric}
    for column in numeric:
        if words.fold(column.name) == "m" and "q" in names and not letters:
            column.headings[0] = "mx"  # beside q, m is a rate and not the men
        rest = [text for text in column.headings if text != across.get(column.index)]
        if heading := labels.age_heading(across.get(column.index) or ""):
            column.axes |= {"age": heading[0]} | ({"sex": heading[1]} if heading[1] else {})
        sexes = [by_letter[letters[text]] if text in letters else words.sex_in(text) for text in rest]
        found = [(sex, text) for sex, text in zip(sexes, rest, strict=True) if sex]
        found += [("both", text) for text in rest if words.is_total(text)]
        if found and "sex" not in column.axes:
            column.axes["sex"], text = found[0]
            place = rest.index(text)
            rest[place : place + 1] = filter(None, [_without_sex(text)])
        # Actuaries write x for a man's age and y for a woman's.
        if {"qx", "qy"} <= names and words.fold(column.name) in ("qx", "qy"):
            column.axes.setdefault("sex", "male" if words.fold(column.name) == "qx" else "female")
        for text in rest:
            if year := labels.year_in(text):
                column.axes.setdefault("year", text if labels.year(text) else str(year))
        column.remainder = [text for text in rest if not labels.year(text)]


def _without_sex(heading: str) -> str:
    parts = re.split(r"[\s_,]+", heading)
    if words.is_total(heading) or words.BOTH.fullmatch(words.fold(heading)):
        return ""
    return " ".join(part for part in parts if len(part) > 1 and not words.sex_in(part) and words.role(part) != "sex")


def _find_durations(block: Block, columns: list[Column], age: int) -> None:
    """Recognise a select table, whose columns count the years since entry."""
    numeric = [
        column for column in columns if column.role == "number" and column.cells.null_count() < len(column.cells)
    ]
    pattern = r"(?:(?:duration|dur|year|policy year) ?)?(\d{1,3})"
    counted = [
        (column, int(match[1])) for column in numeric if (match := re.fullmatch(pattern, words.fold(column.name)))
    ]
    steps = [step for _, step in counted]
    if not counted or steps != list(range(steps[0], steps[0] + len(steps))) or steps[0] > 1:
        return
    corner = next(column for column in columns if column.index == age).name
    text = words.fold(" ".join([corner, *numeric[0].headings, *block.title[-3:]]))
    if len(counted) == 1 and not re.search(r"\bdur", text) and words.role(corner) != "issue_age":
        counted[0][0].role = "value"
    elif words.role(corner) == "issue_age" or words.any_of("durations?|dur|select|policy year|duree|dauer").search(
        text
    ):
        for column, step in counted:
            column.axes = {"duration": str(step)} | {k: v for k, v in column.axes.items() if k == "sex"}
        for column in numeric:
            if re.match(r"ult", words.fold(column.name)):
                column.axes["duration"] = str(steps[-1] + 1)


def _settle_numbers(numeric: list[Column], across: bool) -> None:
    """Decide which columns of numbers are values. The others may still be keys, such as a quintile."""
    kinds = {column.index: measures.kind_of(column.name) for column in numeric}
    own_axes = {column.index for column in numeric if column.axes and (len(column.headings) == 1 or _is_axis(column))}
    if not across:
        for column in numeric:
            if kinds[column.index] or measures.is_generic(column.name) or column.index in own_axes:
                column.role = "value"
        wanted = [column for column in numeric if column.role == "value" and kinds[column.index] != "other"]
        for column in numeric:
            if words.fold(column.name) == "n":
                is_width = any(kinds[other.index] in ("m", "q") for other in wanted)
                column.role = "span" if is_width else "skip" if wanted else "value"
        if not any(column.role == "value" for column in numeric):
            for column in numeric:
                if column.cells.null_count() < len(column.cells):
                    column.role = "value"
    for column in numeric:
        if column.role == "number" and not column.cells.drop_nulls().str.contains(r"^-?\w+([.,]0)?$").all():
            column.role = "skip"


def _is_axis(column: Column) -> bool:
    """Tell whether a column's own heading, not only one above it, places it on an axis."""
    name = column.name
    own = words.sex_in(name) or words.is_total(name) or labels.year_in(name) or len(name) == 1
    return bool(own or "duration" in column.axes)
