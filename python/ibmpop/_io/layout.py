"""Where the tables of a sheet are: their titles, header rows, data rows and notes.

A table by age is found from its ages, which run either down a column or across a header row.
"""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ibmpop._errors import DataError
from ibmpop._io import labels, limits, values, words
from ibmpop._io.source import NoTableError, Row, Sheet, show

LONG_LAYOUT = (
    "A long table always works: a header row with age, optionally age_end, year and sex, "
    "and then count, rate or probability."
)
_AGE_ROLES = ("age", "issue_age")
# A table starts within this many filled rows of the top of the sheet, or of the table before it.
_PREAMBLE = 300
_HEADER_ROWS = 6
_MAX_HEADINGS = 100_000
_MAX_LABELS = 5_000


@dataclass
class Block:
    """One table of a sheet."""

    sheet: Sheet
    grid: pl.DataFrame
    title: list[str]
    # Rows of the form `Name:, value`, by folded name.
    facts: dict[str, list[str]]
    header: list[Row]
    # The column of ages, or None where they run across the header.
    age: int | None
    rows: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    # Lines between the data rows that apply to those below them, by row.
    headings: dict[int, str] = field(default_factory=dict)
    # The text above and below all the tables of the sheet.
    notes: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """What to call the table in a list of several."""
        return " ".join(self.facts.get("table description", [])) or " ".join(self.title[-2:]) or self.shown[1:-1]

    @property
    def shown(self) -> str:
        """The header, for a message."""
        return " over ".join(show(row) for row in self.header[-3:])


def find_blocks(sheet: Sheet) -> list[tuple[str, Block]]:
    """Return the tables of a sheet, with their names."""
    grid = sheet.cells()
    scanner = _Scanner(sheet, grid) if grid.width else None
    if scanner is None or not len(scanner.filled):
        raise NoTableError("the file is empty")
    blocks: list[Block] = []
    position = 0
    while started := scanner.start(position):
        block, first = started
        if blocks:
            scanner.refuse_strays(blocks[-1], first - len(block.header))
            # What the top of the file says of all its tables.
            block.facts = blocks[0].facts | block.facts
        position = scanner.extend(block, first)
        blocks.append(block)
        if len(blocks) > limits.MAX_TABLES:
            raise DataError(f"the file holds more than the limit of {limits.MAX_TABLES:,} tables")
    if not blocks:
        rows = [grid.row(int(row)) for row in scanner.filled[:30]]
        widest = max(rows, key=lambda row: len(_cells(row)))
        raise NoTableError(
            f"no table by age with values was found; the header seems to be {show(widest)}. {LONG_LAYOUT}"
        )
    scanner.refuse_strays(blocks[-1], grid.height)
    below = scanner.filled[scanner.filled >= position][:30]
    notes = [_line(grid.row(int(row))) for row in below]
    for block in blocks:
        # The last line above the first table is its own; those before it may speak of all.
        block.notes = notes + blocks[0].title[:-1]
    return [(block.name, block) for block in blocks]


def _cells(row: Row) -> list[str]:
    return [cell for cell in row if cell]


def _line(row: Row) -> str:
    return " ".join(_cells(row))


def _is_fact(row: Row) -> bool:
    first = _cells(row)[0]
    return (first.endswith(":") and len(first) > 1) or first.startswith("# ") or words.fold(first) == "table"


def _is_number(cell: str) -> bool:
    return values.is_value(cell) and not re.match(values.MISSING, cell)


def _is_rule(row: Row) -> bool:
    """Tell whether a row is only dashes or the like: a drawn line, or units that are none."""
    return not "".join(_cells(row)).strip("-=_. \u2013\u2014")


def ages_across(row: Row) -> list[int]:
    """Return the columns of a row that are headed by ages, if it is such a header."""
    found = {k: heading for k, cell in enumerate(row) if cell and (heading := labels.age_heading(cell))}
    ages = [age for label, _ in found.values() if (age := labels.age(label)) and age.form != "none"]
    steps = [b.start - a.start for a, b in itertools.pairwise(ages) if b.form == "edge"]
    if any(values.is_value(cell) and k not in found and cell != "x" for k, cell in enumerate(row)):
        return []
    if sum(age.form != "edge" for age in ages) >= 2 or (len(ages) >= 2 and not any(map(values.is_value, row))):
        return list(found)
    regular = sum(step in (1, 4, 5, 10) for step in steps)
    if len(ages) >= 3 and 0 not in found and (regular >= 0.8 * len(steps) or steps.count(0) + regular == len(steps)):
        return list(found) if regular else []
    return []


def _has_age(row: Row, above: Row) -> bool:
    return any(
        cell and words.role(name) in _AGE_ROLES and labels.age(cell) for name, cell in zip(above, row, strict=True)
    )


def _is_data(row: Row, above: Row) -> bool:
    """Tell whether a row can be the first of a table's data."""
    if len(_cells(row)) < 2 or _is_fact(row):
        return False
    if not any(map(values.is_value, row)):
        # Its values are bad, which is to be reported, not taken for more headings.
        return _has_age(row, above) and any(map(_is_band, row)) and not ages_across(row)
    under_ages = _is_axis(above, None) and ages_across(above) and words.role(row[0]) is None
    return bool(under_ages) or not _is_axis(row, above)


def _is_axis(row: Row, above: Row | None) -> bool:
    """Tell whether a row with numbers in it is a header all the same: of years, ages or durations."""
    cells = _cells(row)
    numeric = [cell for cell in cells if values.is_value(cell) and cell != "x"]
    if not numeric or not any(_is_number(cell) or labels.age(cell) for cell in cells):
        return True
    stub = row[0]
    if stub and ("\\" in stub or words.role(stub) in _AGE_ROLES) and not labels.age(stub):
        return True
    named = above is not None and _has_age(row, above)
    if all(map(labels.year, numeric)):
        first = cells.index(numeric[0])
        return not named and not any(map(labels.age, cells[:first])) and not any(map(_is_band, cells[first:]))
    over = [name for name, cell in zip(above or row, row, strict=True) if above and values.is_value(cell)]
    if over and all(over) and len(set(over)) == len(over):
        return False
    spanning = above is not None and 2 * len(_cells(above)) <= len(cells)
    return (spanning or not named) and bool(ages_across(row))


def _is_band(cell: str | None) -> bool:
    """Tell whether a cell can only be an age, whatever its column is called."""
    age = labels.age(cell) if cell else None
    return age is not None and age.form != "none" and not values.is_value(cell)


class _Scanner:
    """Walks the text rows of a sheet one by one, and its data rows all at once."""

    def __init__(self, sheet: Sheet, grid: pl.DataFrame) -> None:
        self.sheet = sheet
        self.grid = grid
        self.counts = grid.select(pl.sum_horizontal(pl.all().is_not_null().cast(pl.Int32))).to_series().to_numpy()
        self.filled = np.flatnonzero(self.counts)
        self._split: dict[tuple[int, ...], tuple[NDArray[np.intp], NDArray[np.intp]]] = {}

    def start(self, position: int) -> tuple[Block, int] | None:
        """Return the next table's header, and the row after it."""
        above: list[tuple[int, Row]] = []
        first = np.searchsorted(self.filled, position)
        # The cost of a row follows its width, so a very wide sheet gets fewer.
        depth = min(_PREAMBLE, max(25, 50_000 // self.grid.width))
        for index in self.filled[first : first + depth].tolist():
            row: Row = self.grid.row(index)
            if _is_rule(row):
                continue
            if above and _is_data(row, above[-1][1]) and (started := self._header(above, index)):
                return started
            above.append((index, row))
        return None

    def _header(self, above: list[tuple[int, Row]], index: int) -> tuple[Block, int] | None:
        end = len(above)
        while end and len(above) - end < 4 and self._is_heading(above, end - 1):
            end -= 1
        start = end
        while start and end - start < _HEADER_ROWS:
            position, row = above[start - 1]
            # A title has one cell, or a few in a row where it had commas.
            filled = len(_cells(row))
            split = (
                start < end and all(row[:filled]) and filled < len(_cells(above[end - 1][1])) and " " in (row[0] or "")
            )
            alone = (filled == 1 or split) and row[0] is not None and words.role(row[0]) is None
            if _is_fact(row) or alone or (start < end and not self.counts[position + 1] and not self._spans(row)):
                break
            if not _is_axis(row, None):
                break
            start -= 1
        header = [tuple(None if cell == "-" else cell for cell in row) for _, row in above[start:end]]
        if not header:
            return None
        facts = {}
        for _, row in above[:start]:
            if _is_fact(row) and len(_cells(row)) > 1:
                name = words.fold(_cells(row)[0].split("->")[-1]).replace("axisname", "axis name")
                facts[name] = _cells(row)[1:]
        if words.fold(header[-1][0] or "") == "row column" and "axis name" in facts:
            # The Society of Actuaries names its axes above the table.
            header[-1] = ("\\".join(facts["axis name"]), *header[-1][1:])
        age = self._age_column(header, index)
        if age is None and not any(map(ages_across, header)):
            return None
        title = [_line(row) for _, row in above[:start] if not (_is_fact(row) and len(_cells(row)) > 1)]
        return Block(self.sheet, self.grid, title, facts, header, age), above[end - 1][0] + 1

    @staticmethod
    def _spans(row: Row) -> bool:
        """Tell whether a row set apart from the header still belongs to it."""
        cells = _cells(row[1:])
        return len(cells) > 1 and all(words.sex_in(cell) or labels.year(cell) or words.is_total(cell) for cell in cells)

    @staticmethod
    def _is_heading(above: list[tuple[int, Row]], k: int) -> bool:
        """Tell whether a line between the header and the data heads the first section."""
        row = above[k][1]
        cells = _cells(row)
        if len(cells) > 1 or words.role(cells[0]):
            return False
        wider = any(len(_cells(earlier)) > 1 and not _is_fact(earlier) for _, earlier in above[max(k - 3, 0) : k])
        return wider and bool(row[0] or words.sex_in(cells[0]) or labels.year(cells[0]) or words.is_total(cells[0]))

    def _age_column(self, header: list[Row], index: int) -> int | None:
        sample = self.grid[index : index + 200]
        first: Row = self.grid.row(index)
        across = {k for row in header for k in ages_across(row)}
        named = [
            k
            for k, names in enumerate(zip(*header, strict=True))
            if k not in across and any(words.role(name) in _AGE_ROLES for name in names)
        ]
        named = [k for k in named if any(map(labels.age, sample[:, k].drop_nulls().head(5)))]
        if named:
            # Of a code and a label, the one that says most; of an age at issue and an attained one, the former.
            def rank(k: int) -> tuple[bool, bool, bool]:
                cells = sample[:, k].drop_nulls().head(20).to_list()
                is_id = words.fold(header[-1][k] or "").endswith(" id")
                return not is_id, words.role(header[-1][k]) == "issue_age", all(map(labels.age, cells))

            # Panels side by side repeat the name, and are read from the left.
            best = header[-1][max(named, key=rank)]
            return next(k for k in named if header[-1][k] == best)
        if across:
            return None
        for k in range(min(len(first), 60)):
            cells = sample[:, k].drop_nulls().unique(maintain_order=True).head(6).to_list()
            role = words.role(header[-1][k])
            bands = sum(map(_is_band, cells))
            if role is None and first[k] and labels.age(first[k] or "") and bands and 2 * bands >= len(cells) - 2:
                return k
        # A matrix with ages for row names has nothing in its corner.
        years = _cells(header[-1])
        if header[-1][0] is None and first[0] and labels.age(first[0]) and all(map(labels.year, years)):
            return 0
        return None

    def _rows(self, block: Block) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Split the filled rows of the sheet into those that fit a table's data and the others."""
        key = (block.age,) if block.age is not None else (-1, *{k for row in block.header for k in ages_across(row)})
        if key not in self._split:
            if block.age is None:
                cells = pl.col([str(k) for k in key[1:]])
                fits = pl.any_horizontal(cells.str.contains(r"^[-.:\d]"))
                header = next(row for row in block.header if ages_across(row))
                again = pl.all_horizontal(pl.col(str(k)).eq_missing(pl.lit(header[k], pl.String)) for k in key[1:])
                mask = self.grid.select(fits & ~again).to_series()
            else:
                ages = self.grid[:, block.age]
                distinct = ages.drop_nulls().unique(maintain_order=True).head(_MAX_LABELS)
                mask = ages.is_in([label for label in distinct if labels.age(label)])
                # A lone `Total` heads a section, and facts may have a number where the ages are.
                heads = ages.is_in([label for label in distinct if words.is_total(label)]) & pl.Series(self.counts == 1)
                mask &= ~heads & ~self.grid["0"].str.contains(r"(?i).:$|^table #").fill_null(False)
                if block.age == 0 and self.grid.width > 1:
                    # A numbered footnote is no age.
                    prose = self.grid["1"].str.contains(r"^\D\S* \S+ \S+ \S").fill_null(False)
                    mask &= ~(prose & pl.Series(self.counts == 2))
            fitting = mask.fill_null(False).to_numpy()
            self._split[key] = np.flatnonzero(fitting), np.flatnonzero(~fitting & (self.counts > 0))
        return self._split[key]

    def extend(self, block: Block, first: int) -> int:
        """Find a table's rows from `first` on, and return the row after them."""
        data, others = self._rows(block)
        data, others = data[np.searchsorted(data, first) :], others[np.searchsorted(others, first) :]
        stop = self.grid.height
        for count, (after, group) in enumerate(itertools.groupby(others, lambda row: np.searchsorted(data, row))):
            gap = [int(row) for row in itertools.islice(group, _PREAMBLE)]
            if count > _MAX_HEADINGS:
                raise DataError(f"the table has more than {_MAX_HEADINGS:,} lines of text among its rows")
            if not self._bridge(block, gap, last=after == len(data)):
                stop = gap[0]
                break
        block.rows = data[: np.searchsorted(data, stop)]
        if not len(block.rows):
            raise DataError(f"the table under {block.shown} has no row with an age. {LONG_LAYOUT}")
        return int(block.rows[-1]) + 1

    def refuse_strays(self, block: Block, stop: int) -> None:
        """Refuse rows like a table's own that come after its end, and before `stop`."""
        data, _ = self._rows(block)
        strays = data[np.searchsorted(data, block.rows[-1] + 1) : np.searchsorted(data, stop)]
        strays = strays[self.counts[strays] >= max(2, self.counts[block.rows[-1]] // 2)]
        for index in strays[:_PREAMBLE].tolist():
            row: Row = self.grid.row(index)
            if not _is_axis(row, block.header[-1]) and not _is_fact(row):
                raise DataError(
                    f"row {index + 1} looks like data, but the table above it ended at row {block.rows[-1] + 1} "
                    f"and no new header was found: {show(row)}"
                )

    def _bridge(self, block: Block, gap: list[int], last: bool) -> bool:
        """Take in the rows between two data rows. Return False if the table ends at them."""
        headings: dict[int, str] = {}
        for index in gap:
            row: Row = self.grid.row(index)
            if _is_rule(row) and not last:
                continue
            cells = _cells(row)
            numbers = any(map(_is_number, cells[1:]))
            if row in block.header:
                if headings or not self.counts[index - 1]:
                    return False
            elif cells[0].startswith("# ") and not last:
                continue
            elif (_is_fact(row) and len(cells) > 1) or (last and words.NOTE.match(words.plain(cells[0]))):
                return False
            elif len(cells) == 1:
                headings[index] = cells[0]
            elif any(map(words.is_total, cells)) and numbers:
                continue
            elif any(words.role(cell) in _AGE_ROLES for cell in cells[:1]) or ages_across(row):
                return False
            elif numbers and (block.age is not None and not (row[0] is None and _is_axis(row, None))):
                if self._is_summary(row, block.age, last, index):
                    continue
                label = row[block.age]
                found = f"{label[:60]!r}, which is not an age" if label else "no age"
                raise DataError(f"row {index + 1} has {found}: {show(row)}. Ages are written as in 5, 5-9 or 85+")
            elif last or any(words.role(cell) in _AGE_ROLES for cell in cells) or not self.counts[index - 1]:
                return False
            elif len(set(cells)) == 1 or block.age is None or row[block.age] is None:
                # A row with keys but neither age nor values, or a heading repeated over merged cells.
                if len(set(cells)) == 1:
                    headings[index] = cells[0]
                elif any(words.sex_in(cell) or labels.year(cell) for cell in cells) and block.age is not None:
                    raise DataError(f"row {index + 1} is neither data nor a heading: {show(row)}. {LONG_LAYOUT}")
            else:
                raise DataError(f"row {index + 1} is neither data nor a heading: {show(row)}. {LONG_LAYOUT}")
        if not last:
            block.headings |= headings
        return not last

    def _is_summary(self, row: Row, age: int, last: bool, index: int) -> bool:
        """Tell whether a row with numbers but no age sums up the table, or is a note with a number in it."""
        label = row[age]
        summary = words.any_of("mean|median|average|moyen|durchschnitt\\w*|media|tfr|icf|total|insgesamt|ensemble")
        if label is None:
            return last and all(map(values.is_value, _cells(row))) and not any(row[:age])
        return bool(summary.search(words.fold(label))) or (last and not self.counts[index - 1] and len(label) > 20)
