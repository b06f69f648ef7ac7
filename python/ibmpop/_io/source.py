"""From a path to sheets of text cells: archives, workbooks, Parquet and text."""

from __future__ import annotations

import difflib
import io
import numbers
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, TypeVar

import polars as pl

from ibmpop._errors import DataError
from ibmpop._io import limits
from ibmpop._io.text import read_text
from ibmpop._io.trial import survive

T = TypeVar("T")
Row = tuple[str | None, ...]

_CHUNK = 1 << 22
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>/]*>""")
_CLAIM = re.compile(rb"""(?:uniqueCount|<(?:\w+:)?row\s(?:[^<>]*?\s)?r)\s*=\s*["']\+?0*(\d{7,20})""")
_EXCEL_ROWS = 1 << 20


@dataclass(frozen=True)
class Sheet:
    """Trimmed text cells, null where empty, in columns named "0", "1" and so on."""

    grid: pl.DataFrame
    # The decimal mark to assume where the numbers themselves do not show it.
    mark: str | None
    # Set instead of `grid` by a format that stores names and types.
    typed: pl.DataFrame | None = None

    def cells(self) -> pl.DataFrame:
        """Return the grid, written out from the typed columns if need be."""
        if self.typed is None:
            return self.grid
        flat = [cells for cells in self.typed if not cells.dtype.is_nested() and cells.dtype != pl.Binary]
        named = [pl.concat([pl.Series([cells.name]), cells.cast(pl.String)]) for cells in flat]
        return _tidy(pl.DataFrame([cells.alias(str(k)) for k, cells in enumerate(named)]))


@dataclass(frozen=True)
class Page:
    """A sheet of a workbook or a member of an archive, read only when it is needed."""

    name: str
    load: Callable[[], Sheet]


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[list[Page]]:
    """Open a file as pages. Errors raised meanwhile get the file's name."""
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path must be a string or a Path, not {type(path).__name__}")
    try:
        file = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except ValueError as error:
        raise DataError(f"{os.fspath(path)!r} cannot be the name of a file: {error}") from None
    try:
        with file:
            limits.check_bytes(os.fstat(file.fileno()).st_size)
            # The pages alone hold the bytes, so that they can let go of them.
            yield _pages([_read_all(file, None)], "", 0)
    except DataError as error:
        raise DataError(f"{os.path.basename(path)}: {error}") from error.__cause__


def choose(pages: list[Page], sheet: str | int | None, find: Callable[[Sheet], list[tuple[str, T]]], missing: str) -> T:
    """Return the table that `sheet` names. `find` gives the titled tables of one sheet, or says why it has none."""
    if isinstance(sheet, bool) or not (sheet is None or isinstance(sheet, (str, numbers.Integral))):
        raise DataError(f"sheet must be a name or a number from 1, not {sheet!r}")
    if len(pages) == 1:
        tables = find(pages[0].load())
        if isinstance(sheet, str) and sheet.strip().casefold() == pages[0].name.strip().casefold():
            sheet = None
        return _pick(tables, sheet)
    if sheet is not None:
        # "Name#2" is the second table of a sheet that has several.
        name, _, number = sheet.rpartition("#") if isinstance(sheet, str) else ("", "", "")
        inner = number.isdecimal() and len(number) < 9 and all(page.name != sheet for page in pages)
        page = _pick([(page.name, page) for page in pages], name if inner else sheet)
        tables = find(page.load())
        if len(tables) > 1 and not inner:
            titles = _listing([title for title, _ in tables])
            raise DataError(f"{page.name!r} holds several tables; choose one as in sheet='{page.name}#1': {titles}")
        return _pick(tables, int(number) if inner else None)
    found: list[tuple[int, str, T | None]] = []
    reasons = []
    for position, page in enumerate(pages, 1):
        try:
            tables = find(page.load())
        except NoTableError as error:
            reasons.append(f"In {page.name!r}: {error}")
            continue
        except DataError:
            tables = []
        found.append((position, page.name, tables[0][1] if len(tables) == 1 and not found else None))
    if not found:
        raise DataError(f"{missing} in any of {_listing([page.name for page in pages])}. {reasons[0]}")
    if len(found) > 1:
        names = ", ".join(f"{position}: {name!r}" for position, name, _ in found[:100])
        raise DataError(f"the file holds {len(found)} tables; choose one with sheet=, by name or number: {names}")
    position, _, table = found[0]
    return choose(pages, position, find, missing) if table is None else table


class NoTableError(DataError):
    """A sheet holds nothing like the table that is looked for: a cover or a page of notes, perhaps."""


def nearest(name: str, names: Sequence[str]) -> str:
    """Return a sentence that offers the closest of `names`, if one is close."""
    close = difflib.get_close_matches(name[:100], [other[:100] for other in names], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def show(row: Sequence[str | None]) -> str:
    """Return a row of cells for a message."""
    cells = [cell[:40] for cell in row if cell]
    return repr(" | ".join(cells[:20]) + (" | ..." if cells[20:] else ""))


def _pick(items: list[tuple[str, T]], sheet: str | int | None) -> T:
    names = [name for name, _ in items]
    if sheet is None:
        if len(items) == 1:
            return items[0][1]
        raise DataError(f"the file holds {len(items)} tables; choose one with sheet=: {_listing(names)}")
    if isinstance(sheet, str):
        hits = [item for name, item in items if name == sheet]
        hits = hits or [item for name, item in items if name.strip().casefold() == sheet.strip().casefold()]
        if len(hits) == 1:
            return hits[0]
    elif 1 <= sheet <= len(items):
        return items[sheet - 1][1]
    elif str(sheet) in names:
        raise DataError(f"there is no sheet number {sheet}; for the one of that name, write sheet='{sheet}'")
    raise DataError(f"there is no sheet {sheet!r}; the file has {_listing(names)}.{nearest(str(sheet), names)}")


def _listing(names: list[str]) -> str:
    return ", ".join(f"{k}: {name[:200]!r}" if name else str(k) for k, name in enumerate(names[:100], 1))


@contextmanager
def _decoding(what: str) -> Iterator[None]:
    """Report a library's failure on damaged bytes. Their errors share no base, and a Rust panic is no Exception."""
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise DataError(f"the {what} is damaged or protected: {str(error)[:200]}") from error


def _read_all(stream: IO[bytes] | io.BufferedIOBase, packed: int | None) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        limits.check_bytes(buffer.tell(), packed)
    return buffer.getvalue()


def _pages(held: list[bytes], name: str, depth: int) -> list[Page]:
    data = held[0]
    if not data:
        raise NoTableError("the file is empty")
    is_zip = data.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if is_zip and (pages := _zip_pages(data, depth)) is not None:
        return pages
    if is_zip:
        return _workbook_pages(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        survive(_load_workbook, data, "workbook")
        return _workbook_pages(data)
    if data.startswith((b"\x1f\x8b", b"\xfd7zXZ\0")) or re.match(rb"BZh\d1AY&SY", data):
        if depth:
            raise DataError("the file is an archive inside an archive; unpack it first")
        return _pages([_decompress(data)], name, depth + 1)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:200]):
        survive(_parquet, data, "Parquet file")
        return [Page(name, partial(_parquet, data))]
    return [Page(name, lambda: _text(held.pop()))]


def _text(data: bytes) -> Sheet:
    grid, separator = read_text(data)
    return Sheet(_tidy(grid), "." if separator in ", " else None)


def _tidy(grid: pl.DataFrame) -> pl.DataFrame:
    trimmed = pl.all().str.strip_chars(" \t\n\r\x0b\x0c\xa0\u2007\u2009\u202f\u200b\u3000\ufeff")
    return grid.select(trimmed).select(pl.when(pl.all() != "").then(pl.all()).name.keep())


def _decompress(data: bytes) -> bytes:
    import bz2
    import gzip
    import lzma

    openers: dict[bytes, Any] = {b"\x1f": gzip.open, b"B": bz2.open, b"\xfd": lzma.open}
    with _decoding("archive"), openers[data[:1]](io.BytesIO(data)) as stream:
        return _read_all(stream, len(data))


def _zip_pages(data: bytes, depth: int) -> list[Page] | None:
    """Return the members of an archive, or None for a workbook that is safe to open."""
    import zipfile

    def member(entry: zipfile.ZipInfo) -> bytes:
        with _decoding("archive"), archive.open(entry) as stream:
            return _read_all(stream, len(data))

    def load(entry: zipfile.ZipInfo) -> Sheet:
        pages = _pages([member(entry)], entry.filename, depth + 1)
        if len(pages) > 1:
            raise DataError(f"{entry.filename!r} has several sheets; unpack it from the archive first")
        return pages[0].load()

    with _decoding("archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    entries = [entry for entry in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX/|$)", entry.filename)]
    limits.check_bytes(sum(entry.file_size for entry in archive.infolist()), len(data))
    names = {name.lower().replace("\\", "/") for name in archive.namelist()}
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names:
        raise DataError("binary (.xlsb) and OpenDocument workbooks are not read; save it as .xlsx or CSV")
    if "xl/workbook.xml" in names:
        for entry in archive.infolist():
            _check_extent(member(entry))
        return None
    if depth:
        raise DataError("the file is an archive inside an archive; unpack it first")
    if not 0 < len(entries) <= limits.MAX_TABLES:
        raise DataError(f"the archive has {len(entries):,} files; it must have from 1 to {limits.MAX_TABLES:,}")
    if len(entries) == 1:
        return _pages([member(entries[0])], entries[0].filename, depth + 1)
    return [Page(entry.filename, partial(load, entry)) for entry in entries]


def _check_extent(xml: bytes) -> None:
    """Refuse what the workbook library would allocate unseen: a claimed number of texts, or cells far apart."""
    for claim in _CLAIM.finditer(xml):
        if int(claim[1]) > max(len(xml), _EXCEL_ROWS):
            raise DataError(f"the workbook is damaged: it claims {int(claim[1]):,} rows or texts")
    rows = columns = 0
    names = set()
    for cell in _CELL.finditer(xml):
        names.add(cell[1])
        rows = max(rows, int(cell[2][:12]))
    for name in names:
        columns = max(columns, sum(26**k * (letter - 64) for k, letter in enumerate(reversed(name[:8].upper()))))
    limits.check_shape(rows, columns, len(xml))


def _workbook_pages(data: bytes) -> list[Page]:
    try:
        import fastexcel
    except ImportError:
        raise DataError("reading a workbook needs the extra 'excel': pip install fastexcel") from None

    def load(name: str) -> Sheet:
        with _decoding("workbook"):
            text, exact = (
                book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
                for dtype in ("string", "float")
            )
        columns = []
        for k, (cells, values) in enumerate(zip(text, exact, strict=True)):
            # As text, numbers come rounded to nine decimals.
            rounded = (cells.cast(pl.Float64, strict=False) != values).fill_null(False)
            columns.append(values.cast(pl.String).zip_with(rounded, cells.cast(pl.String)).alias(str(k)))
        return Sheet(_tidy(pl.DataFrame(columns)), ".")

    with _decoding("workbook"):
        book = fastexcel.read_excel(data)
    if not 0 < len(book.sheet_names) <= limits.MAX_TABLES:
        raise DataError(f"the workbook must have from 1 to {limits.MAX_TABLES:,} sheets")
    return [Page(name, partial(load, name)) for name in book.sheet_names]


def _load_workbook(data: bytes) -> None:
    for page in _workbook_pages(data):
        # A sheet that merely cannot be read may not be the one that is wanted.
        with suppress(DataError):
            page.load()


def _parquet(data: bytes) -> Sheet:
    with _decoding("Parquet file"):
        scan = pl.scan_parquet(io.BytesIO(data))
        limits.check_shape(scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
        return Sheet(pl.DataFrame(), ".", scan.collect())
