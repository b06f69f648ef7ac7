"""A damaged file is read or refused with a `DataError`. All data are synthetic.

`IBMPOP_VERIFY_MODELS` sets the number of files: for each, 20 texts a reader, 10 workbooks or archives, 1 Parquet file.
"""

import bz2
import gzip
import io
import lzma
import os
import random
import re
import sys
import zipfile

import ibmpop as ibm
import polars as pl
import pytest
import xlsxwriter
from ibmpop._io.trial import survive
from test_read_pyramid import LAYOUTS
from test_read_rates import PROBABILITIES, RATES, actuarial

SCALE = int(os.environ.get("IBMPOP_VERIFY_MODELS", "6"))
SELECT = [actuarial("Age,Duration", "1,2\n40,0.1,0.2\n41,1,\n"), "issue_age,duration,qx\n40,1,0.1\n40,2,0.2\n41,1,1\n"]
PEOPLE = [
    "id,birth,death,out,male,share\n1,1960-01-13,2020-02-29 12:00,1,F,0.5\n2,13/01/1960,,0,M,1e-3\n",
    "Title;;\n\nPolicy;Birth;Premium\n;date;EUR\n007;31.12.1989;1.200,50\n008;1 May 1990;80,25\nTotal;;1.280,75\n",
    "age  male  parent  entry\n30.5  yes  NA  19600101\n41  no  7  19700101\n\nage  male  parent  entry\n1  no  2  3\n",
]
TEXTS = {
    ibm.read_population: PEOPLE,
    ibm.read_pyramid: list(LAYOUTS.values()),
    ibm.read_rates: [*RATES.values(), *PROBABILITIES.values(), *SELECT * 3],
}
MARKS = [*'",;\t\n\0 +-.:%*\\#', "", "", "1e999", "\u0663", "\u00b2", "9" * 30, "^.*$", "per 0", "0-0", "-1"]
WORDS = ["Total", "age", "age_end", "duration", "duration_end", "year", "male", "sex", "count", "rate", "n", "unit"]
CELL = re.compile(r"([,;\t\n]| {2,})")


def damaged_text(rng, texts):
    """One of the texts, with a few characters, cells or lines replaced, dropped or repeated."""
    text = rng.choice(texts)
    for _ in range(rng.choice([1, 1, 2, 4])):
        split = rng.choice([list, CELL.split, CELL.split, str.splitlines])
        parts, others = split(text) or [""], split(rng.choice(texts))
        at = rng.randrange(len(parts))
        parts[at : at + rng.choice([0, 1, 1, 1, 3])] = [rng.choice(rng.choice([MARKS, WORDS, parts, others]))]
        text = ("\n" if split is str.splitlines else "").join(parts)
    return text


def damaged_bytes(rng, data):
    at = rng.randrange(len(data))
    patch = rng.choice([rng.randbytes(1), b"\xff" * 4, b"9" * 9, b"0", b"Z", b""])
    return data[:at] + patch + data[at + rng.choice([0, len(patch), len(patch), 9]) :]


def workbook(text):
    packed = io.BytesIO()
    with xlsxwriter.Workbook(packed, {"strings_to_numbers": True, "in_memory": True}) as book:
        sheet = book.add_worksheet()
        for row, line in enumerate(text.splitlines()):
            sheet.write_row(row, 0, CELL.split(line)[::2])
    return packed.getvalue()


def with_member(packed, victim, change):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(packed)) as whole, zipfile.ZipFile(result, "w") as archive:
        for name in whole.namelist():
            archive.writestr(name, change(whole.read(name)) if name.endswith(victim) else whole.read(name))
    return result.getvalue()


def damaged_package(rng):
    """A compressed file or a workbook, damaged in its own bytes or in those of a member."""
    text = rng.choice(TEXTS[ibm.read_pyramid])
    if rng.random() < 0.2:
        return damaged_bytes(rng, rng.choice([gzip, bz2, lzma]).compress(text.encode()))
    if rng.random() < 0.2:
        return damaged_bytes(rng, workbook(text))
    victim = rng.choice(["sheet1.xml"] * 4 + ["sharedStrings.xml", "workbook.xml", "styles.xml"])
    return with_member(workbook(text), victim, lambda data: damaged_bytes(rng, data))


def damaged_parquet(rng):
    """A Parquet file in which some bytes read as a huge number."""
    columns = {"age": range(50), "plan": pl.Series(["a", None] * 25, dtype=pl.Categorical), "tags": [[1, 2]] * 50}
    pl.DataFrame(columns).write_parquet(file := io.BytesIO(), compression=rng.choice(["uncompressed", "zstd"]))
    data, patch = file.getvalue(), b"\xfe" + b"\xff" * rng.randrange(7) + b"\x01"
    at = rng.randrange(4, len(data) - 16)
    return data[:at] + patch + data[at + len(patch) :]


def opens(read, path, data):
    path.write_bytes(data)
    try:
        read(path)
    except ibm.DataError:
        return False
    return True


@pytest.mark.parametrize("read", TEXTS, ids=lambda read: read.__name__)
def test_a_damaged_text_is_read_or_refused(tmp_path, read):
    files = (damaged_text(random.Random(seed), TEXTS[read]).encode() for seed in range(20 * SCALE))
    assert {opens(read, tmp_path / "file", data) for data in files} == {True, False}


def test_a_damaged_workbook_or_archive_is_read_or_refused(tmp_path):
    files = (damaged_package(random.Random(seed)) for seed in range(10 * SCALE))
    assert {opens(ibm.read_pyramid, tmp_path / "file", data) for data in files} == {True, False}


def test_a_damaged_parquet_file_is_read_or_refused(tmp_path):
    files = (damaged_parquet(random.Random(seed)) for seed in range(SCALE))
    assert False in {opens(ibm.read_population, tmp_path / "file", data) for data in files}


@pytest.mark.parametrize(("member", "size"), [("sharedStrings.xml", b'uniqueCount="'), ("sheet1.xml", b'<row r="')])
def test_a_workbook_that_claims_billions_is_refused(tmp_path, member, size):
    data = with_member(workbook("age,count\n0,1"), member, lambda xml: xml.replace(size, size + b"399999999"))
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(ibm.DataError, match="claims 3,999,999,99"):
        ibm.read_pyramid(tmp_path / "file")


def end_the_process(data):
    os._exit(134)


def test_a_decoder_that_ends_its_process_ends_only_the_trial(monkeypatch):
    with pytest.raises(ibm.DataError, match="the file is damaged"):
        survive(end_the_process, b"", "file")
    for executable in (None, "application", os.path.join("absent", "python")):
        monkeypatch.setattr(sys, "executable", executable)
        survive(end_the_process, b"", "file")
