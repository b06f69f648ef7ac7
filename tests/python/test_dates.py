"""Dates as decimal years."""

import datetime as dt
import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ibmpop._dates import as_time, as_times, as_years

MIDYEAR = dt.date(2020, 7, 2)


def test_every_date_survives_the_round_trip():
    dates = pl.date_range(dt.date(1, 1, 1), dt.date(9999, 12, 31), eager=True)
    assert ibm.to_dates(ibm.to_years(dates)).equals(dates)


def test_years_rounded_to_six_decimals_keep_their_day():
    dates = pl.date_range(dt.date(1999, 1, 1), dt.date(2001, 1, 1), eager=True)
    assert ibm.to_dates(ibm.to_years(dates).round(6)).equals(dates)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.datetimes() | st.dates().map(lambda d: dt.datetime(d.year, d.month, d.day)), min_size=1))
def test_a_date_is_the_same_float_alone_and_in_a_column(moments):
    assert ibm.to_years(pl.Series(moments)).to_list() == [ibm.to_years(moment) for moment in moments]


@pytest.mark.parametrize("date", [MIDYEAR, dt.datetime(2020, 7, 2), np.datetime64("2020-07-02")])
def test_one_date(date):
    assert ibm.to_years(date) == 2020.5


@pytest.mark.parametrize(
    "dates",
    [
        [MIDYEAR, None],
        (dt.datetime(2020, 7, 2), np.datetime64("NaT")),
        np.array(["2020-07-02", "NaT"], dtype="datetime64[D]"),
        np.array(["2020-07-02", "NaT"], dtype="datetime64[s]"),
        pl.Series([MIDYEAR, None]),
        pl.Series([dt.datetime(2020, 7, 2), None]).dt.replace_time_zone("Asia/Tokyo"),
    ],
)
def test_several_dates(dates):
    assert ibm.to_years(dates).to_list() == [2020.5, None]


def test_pandas():
    pd = pytest.importorskip("pandas")
    dates = pd.Series(pd.to_datetime(["2020-07-02", None]), name="birth")
    assert ibm.to_years(dates[0]) == 2020.5
    assert ibm.to_years(dates).to_frame().to_dict(as_series=False) == {"birth": [2020.5, None]}
    assert ibm.to_years(dates.dt.tz_localize("UTC")).to_list() == [2020.5, None]
    assert ibm.to_dates(pd.Series([2020.5, math.nan])).to_list() == [MIDYEAR, None]
    assert as_times(dates[:1], "times") == [2020.5]
    with pytest.raises(ibm.DataError, match="until"):
        as_time(pd.NaT, "until")


def test_expressions_keep_their_name():
    frame = pl.DataFrame({"birth": [MIDYEAR, None]})
    years = frame.with_columns(ibm.to_years(pl.col("birth")))
    assert years.rows() == [(2020.5,), (None,)]
    assert years.with_columns(ibm.to_dates(pl.col("birth"))).equals(frame)


def test_a_year_falls_in_its_day():
    assert ibm.to_dates(2020) == dt.date(2020, 1, 1)
    assert ibm.to_dates([2020.5 + 0.9 / 366, None, math.nan]).to_list() == [MIDYEAR, None, None]


@pytest.mark.parametrize("bad", ["2020-07-02", 2020.5, None, [2020], ["x"], pl.Series([1.0]), np.zeros((2, 2))])
def test_to_years_refuses_what_is_no_date(bad):
    with pytest.raises(ibm.DataError):
        ibm.to_years(bad)


@pytest.mark.parametrize("bad", ["2020", True, None, MIDYEAR, [MIDYEAR], math.inf, math.nan, -5, [1e300], 10**400])
def test_to_dates_refuses_what_is_no_year(bad):
    with pytest.raises(ibm.DataError):
        ibm.to_dates(bad)


@pytest.mark.parametrize("bad", [True, np.True_, "1", None, math.nan, np.datetime64("NaT"), 1j, [1], 10**400])
def test_a_bad_time_is_named(bad):
    with pytest.raises(ibm.DataError, match="until"):
        as_time(bad, "until")


def test_times():
    assert as_times(np.float32(2), "times") == [2.0]
    assert as_times(range(2), "times") == as_times(np.arange(2), "times") == [0.0, 1.0]
    assert as_times(iter([MIDYEAR, math.inf]), "times") == [2020.5, math.inf]
    assert as_times(pl.Series([MIDYEAR]), "times") == [2020.5]
    for bad in ["12", [1, None], np.array([1, math.nan]), np.zeros((2, 2)), {1: 2}]:
        with pytest.raises(ibm.DataError, match="times"):
            as_times(bad, "times")


def test_columns():
    assert as_years(pl.Series("birth", [1, None]), "birth").to_list() == [1.0, None]
    assert as_years(pl.Series([None]), "death").dtype == pl.Float64
    for bad in [["1960"], [True]]:
        with pytest.raises(ibm.DataError, match="birth"):
            as_years(pl.Series(bad), "birth")
