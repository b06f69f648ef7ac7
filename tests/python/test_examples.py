"""Each example runs, saves its picture and finds its known figures."""

import importlib
import math
import sys
from pathlib import Path

import _data
import _report
import matplotlib
import million
import polars as pl
import pytest

matplotlib.use("Agg")

SCRIPTS = sorted(script.stem for script in Path(_report.__file__).parent.glob("[a-z]*.py"))
SMALLER = {
    "competition": {"runs": 12, "timed": 1},
    "insurance": {"scenarios": 2},
    "predator_prey": {"runs": 20},
    "projection": {"pictures": 3},
    "seasonal_sir": {"years": 10},
}


@pytest.fixture(autouse=True)
def output(tmp_path, monkeypatch):
    monkeypatch.setattr(_report, "OUTPUT", tmp_path)


def check(name, **files):
    figures = importlib.import_module(name).main(**SMALLER.get(name, {}), **files)
    assert figures
    assert [figure for figure in figures if not abs(figure.found - figure.known) <= 4.5 * figure.error] == []
    assert (_report.OUTPUT / f"{name}.png").stat().st_size > 0
    return figures


@pytest.mark.parametrize("name", [name for name in SCRIPTS if name != "million"])
def test_an_example_finds_its_figures(name):
    check(name)


def test_the_first_example_projects_everyone():
    run = million.main(size=10_000)
    assert (run.at(0).height, run.time) == (10_000, 50)


def test_the_projection_reads_the_latest_year_of_its_files(tmp_path):
    fertility = pl.DataFrame({"year": [2000, 2000, 2001, 2001], "age": [20, 30] * 2, "rate": [0.2, 0.2, 0.1, 0.05]})
    tables = {"pyramid": _data.pyramid(None), "mortality": _data.mortality(None), "fertility": fertility}
    for name, table in tables.items():
        table.write_csv(tmp_path / name)
    children, *_ = check("projection", **{name: tmp_path / name for name in tables})
    assert children.known == pytest.approx(1.5)


def test_a_lee_carter_surface_is_recovered_from_a_file(tmp_path):
    ages, a, b, k = _data.lee_carter(None)
    logs = (a[:, None] + b[:, None] * k).ravel()
    _data.grid(age=ages.tolist(), year=range(2020, 2050)).with_columns(rate=pl.Series(logs).exp()).write_csv(
        tmp_path / "f"
    )
    for found, known in zip(_data.lee_carter(tmp_path / "f"), (ages, a, b, k), strict=True):
        assert found == pytest.approx(known)


def test_a_select_table_is_read_from_xml(tmp_path):
    select = '<Axis t="30"><Axis><Y t="1">0.5</Y><Y t="2"></Y></Axis></Axis>'
    ultimate = '<Axis><Y t="31">0.75</Y><Y t="32">1</Y></Axis>'
    tables = "".join(f"<Table><Values>{values}</Values></Table>" for values in (select, ultimate))
    (path := tmp_path / "synthetic.xml").write_text(f"<XTbML>{tables}</XTbML>")
    early, late = _data.select_and_ultimate(path)
    assert early.rows() == [(30, 0, 1, pytest.approx(math.log(2)))]
    assert late.rows() == [(31, pytest.approx(math.log(4))), (32, 1e9)]


def test_the_command_line_prints_figures_and_names_a_missing_file(monkeypatch, capsys):
    main = importlib.import_module("select_mortality").main
    monkeypatch.setattr(sys, "argv", ["example", "--size", "1000"])
    _report.command(main)
    assert "issued at 65" in capsys.readouterr().out
    monkeypatch.setattr(sys, "argv", ["example", "--table", "absent.csv"])
    with pytest.raises(SystemExit, match="absent"):
        _report.command(main)
