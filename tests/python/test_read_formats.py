"""Workbooks, Parquet and archives; limits on size. All data are synthetic."""

import bz2
import datetime as dt
import gzip
import lzma
import sys
import zipfile

import ibmpop as ibm
import polars as pl
import pytest
from ibmpop._io import limits

TABLE = b"age,count\n0,1\n1,2\n"
READERS = [ibm.read_population, ibm.read_pyramid, ibm.read_rates]


@pytest.fixture
def workbook(tmp_path):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    pytest.importorskip("fastexcel")

    def write(**sheets):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for k, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                    sheet.write_row(k, 1, row)
        return path

    return write


def test_a_population_in_a_workbook(workbook):
    rows = [["Portfolio"], [], ["birth", "male", "policy", "share", "n"], [dt.date(1960, 2, 1), True, "007", 1 / 3, 5]]
    people = ibm.read_population(workbook(Notes=[["Synthetic"]], People=rows))
    assert people.rows() == [(1960 + 31 / 366, True, "007", pytest.approx(1 / 3, rel=1e-15), 5)]


def test_small_rates_keep_their_digits(workbook):
    path = workbook(Rates=[["age", "mx"], [0, 1.23456789e-7], ["1+", 1e-12]])
    assert ibm.read_rates(path)["rate"].to_list() == [1.23456789e-7, 1e-12]


def test_sheets(workbook):
    first, second = ([["age", "count"], [0, count]] for count in (1, 2))
    path = workbook(Cover=[["Synthetic"]], Empty=[], North=first, South=second, Both=[*first, [], *second])
    with pytest.raises(ibm.DataError, match="3: 'North', 4: 'South'"):
        ibm.read_pyramid(path)
    for sheet in (4, "South", "south ", "Both#2"):
        assert ibm.read_pyramid(path, sheet=sheet)["count"].to_list() == [2]
    for sheet, message in [("Suoth", "mean 'South'"), (0, "no sheet 0"), (True, "sheet must"), ("Both", "Both#1")]:
        with pytest.raises(ibm.DataError, match=message):
            ibm.read_pyramid(path, sheet=sheet)


def test_a_missing_extra_says_how_to_install_it(workbook, monkeypatch):
    path = workbook(Sheet=[["age"]])
    monkeypatch.setitem(sys.modules, "fastexcel", None)
    with pytest.raises(ibm.DataError, match="pip install fastexcel"):
        ibm.read_pyramid(path)


def test_parquet(tmp_path):
    path = tmp_path / "file"
    pl.DataFrame({"Birth": [dt.date(2020, 7, 2)], "policy": ["12"], "tags": [[1]]}).write_parquet(path)
    assert ibm.read_population(path).to_dicts() == [{"birth": 2020.5, "policy": "12", "tags": [1]}]
    rates = pl.DataFrame({"age": [0.0, 0.5], "age_end": [0.5, None], "male": [True, True], "rate": [1.234e-9, 0.1]})
    rates.write_parquet(path)
    assert ibm.read_rates(path).equals(rates)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_files(tmp_path, library):
    (tmp_path / "file").write_bytes(library.compress(TABLE))
    assert ibm.read_pyramid(tmp_path / "file")["count"].to_list() == [1, 2]


def test_the_members_of_an_archive_are_its_sheets(tmp_path):
    path = tmp_path / "file.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("readme.txt", "Synthetic")
        archive.writestr("a.csv", TABLE)
    assert ibm.read_pyramid(path).height == 2
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", TABLE + b"2,3\n")
    with pytest.raises(ibm.DataError, match=r"a\.csv.*b\.csv"):
        ibm.read_pyramid(path)
    assert ibm.read_pyramid(path, sheet="b.csv").height == 3


def test_limits_on_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1 << 20)
    large = TABLE * 100_000
    (tmp_path / "plain").write_bytes(large)
    (tmp_path / "gzip").write_bytes(gzip.compress(large))
    with zipfile.ZipFile(tmp_path / "zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", large)
    for name in ("plain", "gzip", "zip"):
        with pytest.raises(ibm.DataError, match="limit"):
            ibm.read_pyramid(tmp_path / name)


def test_a_small_file_cannot_span_a_huge_table(tmp_path, workbook):
    (tmp_path / "ragged").write_bytes(b"," * 4000 + b"\n" * 100_000)
    for path in (tmp_path / "ragged", workbook(Sheet={0: ["age"], 1_000_000: [None] * 4000 + [1]})):
        with pytest.raises(ibm.DataError, match="limit"):
            ibm.read_pyramid(path)


@pytest.mark.parametrize("read", READERS)
def test_what_is_no_table(tmp_path, read):
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent.csv")
    with pytest.raises(ibm.DataError, match="path"):
        read(0)
    starts = [b"", b"\n \n", b"PK\x03\x04", b"\x1f\x8b", b"PAR1\0PAR1", b"\xd0\xcf\x11\xe0", b"\xff\xfea", b"<html>"]
    for data in [*starts, bytes(range(256)), gzip.compress(gzip.compress(TABLE))]:
        (tmp_path / "file.csv").write_bytes(data)
        with pytest.raises(ibm.DataError, match=r"file\.csv"):
            read(tmp_path / "file.csv")
