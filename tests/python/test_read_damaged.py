"""A damaged file is read or refused with a `DataError`. All data are synthetic.

`IBMPOP_VERIFY_MODELS` sets the number of files: for each, 20 texts for each reader and 10 workbooks or archives.
"""

import bz2
import gzip
import io
import lzma
import os
import random
import re
import zipfile

import ibmpop as ibm
import pytest
import xlsxwriter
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


def damaged_package(rng):
    """A compressed file or a workbook, damaged in its own bytes or in those of a member."""
    text, packed = rng.choice(TEXTS[ibm.read_pyramid]), io.BytesIO()
    if rng.random() < 0.2:
        return damaged_bytes(rng, rng.choice([gzip, bz2, lzma]).compress(text.encode()))
    with xlsxwriter.Workbook(packed, {"strings_to_numbers": True, "in_memory": True}) as book:
        sheet = book.add_worksheet()
        for row, line in enumerate(text.splitlines()):
            sheet.write_row(row, 0, CELL.split(line)[::2])
    if rng.random() < 0.2:
        return damaged_bytes(rng, packed.getvalue())
    victim, result = rng.choice(["sheet1.xml"] * 4 + ["sharedStrings.xml", "workbook.xml", "styles.xml"]), io.BytesIO()
    with zipfile.ZipFile(packed) as whole, zipfile.ZipFile(result, "w") as archive:
        for name in whole.namelist():
            archive.writestr(name, damaged_bytes(rng, whole.read(name)) if name.endswith(victim) else whole.read(name))
    return result.getvalue()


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
