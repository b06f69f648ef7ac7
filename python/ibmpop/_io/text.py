"""From the bytes of a text file to a grid of cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator

import polars as pl

from ibmpop._errors import DataError
from ibmpop._io.limits import check_shape

_SAMPLE_BYTES = 1 << 18
_SAMPLE_LINES = 400
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Undecodable bytes come out of "surrogateescape" as these code points.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_SPACED_NUMBER = re.compile(r"[-+<]?[\d.,]*(?:[-+]\d*|[eE][-+]?\d+)?")


def read_text(data: bytes) -> tuple[pl.DataFrame, str]:
    """Return the cells of a text file, a row for each line, and its separator."""
    data = _decode(data)
    if data[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b'{"', b"[{", b"%pdf")):
        raise DataError("this is a web page, or an XML, JSON or PDF file; download the table as CSV or Excel")
    declared = re.match(rb'"?sep=([,;|\t ])"?[,;]*(?=\n)', data, re.IGNORECASE)
    if declared:
        data = data[declared.end() :]
    lines = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")
    lines = [line for line in (lines[:-1] if len(data) > _SAMPLE_BYTES and lines[1:] else lines) if line.strip()]
    lines = lines[:_SAMPLE_LINES]
    separator = declared[1].decode() if declared else _separator(lines)
    if separator == " ":
        return _grid(_aligned_rows(data.decode(), _aligned(lines)[1]), len(data)), separator
    width = max(map(len, _sample_rows(lines, separator)), default=1)
    check_shape(data.count(b"\n") + 1, width, len(data))
    grid = _parse_regular(data, separator, width)
    if grid is None:
        grid = _grid(_loose_rows(data.decode(), separator), len(data))
    return _split_dimensions(grid), separator


def _decode(data: bytes) -> bytes:
    """Return the text as UTF-8, with Unix line ends and composed accents."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise DataError(f"the file starts as {encoding.upper()} text, but is cut short or is not text") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    head = data[:2000]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) // 20:
        raise DataError("this is not delimited text, an Excel workbook or Parquet")
    if not data.isascii():
        try:
            text = data.decode()
        except UnicodeError:
            text = data.decode(errors="surrogateescape")
            # Western words have few accents in a row; other scripts have nothing else.
            if foreign := re.search("[\udc80-\udc9f\udca1-\udcff]{4}", text):
                line = text.count("\n", 0, foreign.start()) + 1
                raise DataError(f"line {line} is in an unknown encoding; save the file as UTF-8") from None
            text = text.translate(_WINDOWS)
        data = unicodedata.normalize("NFC", text).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _sample_rows(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in lines]


def _commonest(widths: Iterable[int]) -> tuple[int, int]:
    """Return how many rows share the commonest width above one, and that width."""
    return max(((rows, width) for width, rows in Counter(widths).items() if width > 1), default=(0, 1))


def _separator(lines: list[str]) -> str:
    widths = {separator: [len(row) for row in _sample_rows(lines, separator)] for separator in "\t;|,"}
    scores = {separator: _commonest(found) for separator, found in widths.items()}
    best = max("\t;|", key=lambda separator: scores[separator][0])
    (rows, width), (comma_rows, comma_width) = scores[best], scores[","]
    if rows == 0 or (comma_rows > rows and (rows == 1 or comma_rows > 2 * rows)):
        best = ","
    elif comma_rows > rows:
        # Commas abound in titles and decimals. They win only if they alone split the header.
        first = widths[best].index(width)
        if first and widths[","][first - 1 : first + 1] == [comma_width] * 2 and widths[best][first - 1] == 1:
            best = ","
    return " " if _aligned(lines)[0] > max(1, scores[best][0]) else best


def _aligned(lines: list[str]) -> tuple[int, int]:
    """Return how many lines are columns set apart by spaces, and the number of columns."""
    widths = []
    numeric = False
    for line in lines:
        cells = line.split()
        if not re.search(r"[;|]", line) and all("," not in cell or _SPACED_NUMBER.fullmatch(cell) for cell in cells):
            widths.append(len(cells))
            numeric |= len(cells) > 1 and ("  " in line.strip() or all(map(_SPACED_NUMBER.fullmatch, cells[-2:])))
    return _commonest(widths) if numeric else (0, 1)


def _aligned_rows(text: str, width: int) -> Iterator[list[str]]:
    for number, line in enumerate(io.StringIO(text), 1):
        cells = line.split()
        if len(cells) != width:
            cells = re.split(r"\s{2,}", line.strip())
        if len(cells) == width and not re.search(r"\w:\s", line):
            yield [cell.strip('"') for cell in cells]
        elif re.match(r"\s*\d\S*(\s+[\d.]\S*)+\s*$", line):
            raise DataError(f"line {number} does not have the {width} values of the others: {line.strip()[:80]!r}")
        else:
            yield [line]


def _parse_regular(data: bytes, separator: str, width: int) -> pl.DataFrame | None:
    """Parse with Polars, or return None for stray quotes, which it may misread, and for rows beyond `width`."""
    if b'"' in data:
        cell = f'(?:"(?:[^"]|"")*"|[^"\\n{separator}]*)'
        if not pl.Series([data]).cast(pl.String).str.contains(f"\\A{cell}(?:[\\n{separator}]{cell})*\\z").item():
            return None
    header = separator.join(str(column) for column in range(width)).encode()
    try:
        return pl.read_csv(b"\n".join((header, data)), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None


def _loose_rows(text: str, separator: str) -> Iterator[list[str]]:
    # An open quote swallows all that follows it, and so this last line.
    end = "\x1e"
    reader = csv.reader(io.StringIO(f"{text}\n{end}"), delimiter=separator, skipinitialspace=True)
    start = line = 0
    try:
        for row in reader:
            if row == [end]:
                return
            start, line = line, reader.line_num
            yield row
    except csv.Error:
        start = line
    raise DataError(f"line {start + 1} opens a quote that is never closed, or has an overlong cell")


def _grid(rows: Iterator[list[str]], size: int) -> pl.DataFrame:
    parts = [pl.DataFrame(schema={"0": pl.String})]
    height, width = 0, 1
    while batch := list(itertools.islice(rows, 50_000)):
        height, width = height + len(batch), max(width, *map(len, batch))
        check_shape(height, width, size)
        columns = list(itertools.zip_longest(*batch)) or [(None,) * len(batch)]
        parts.append(pl.DataFrame([pl.Series(str(k), cells, pl.String) for k, cells in enumerate(columns)]))
    return pl.concat(parts, how="diagonal")


def _split_dimensions(grid: pl.DataFrame) -> pl.DataFrame:
    """Unpack Eurostat's first column, `unit,sex,age,geo\\time`, which is comma-separated inside a TSV."""
    corner = grid["0"].drop_nulls().head(20).str.extract(r"^\s*(\w+(?:,\w+){1,20})\\\w+\s*$").drop_nulls()
    if corner.is_empty():
        return grid
    packed = grid["0"].str.replace(r"\\\w+\s*$", "").str.splitn(",", corner[0].count(",") + 1).struct.unnest()
    return pl.DataFrame([cells.alias(str(k)) for k, cells in enumerate([*packed, *grid.drop("0")])])
