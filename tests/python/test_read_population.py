"""Files of individuals, as people save them. Everyone in them is synthetic."""

import datetime as dt

import ibmpop as ibm
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

HEADER = "id,birth,male,premium,policy,name\n"
ROWS = "1,1960-01-13,true,1200.5,00123,Müller\n2,1989-12-31,false,80.25,04567,Åse\n"
CLEAN = HEADER + ROWS
BIRTHS = [1960 + 12 / 366, 1989 + 364 / 365]
PEOPLE = pl.DataFrame(
    {
        "id": [1, 2],
        "birth": BIRTHS,
        "male": [True, False],
        "premium": [1200.5, 80.25],
        "policy": ["00123", "04567"],
        "name": ["Müller", "Åse"],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "people.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return ibm.read_population(path, **options)

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "two encodings": CLEAN.encode().replace("Å".encode(), b"\xc5"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace("1200.5", "1.200,5").replace("80.25", "80,25"),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "spaced thousands": CLEAN.replace("1200.5", "1\u202f200.5"),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("Åse", '"Åse" '),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Portfolio, end of 2024\nExported:,2025-01-01\n\n" + CLEAN,
    "group names": "Person,,,Contract,,\n" + CLEAN,
    "units": HEADER + ",date,,EUR,,\n" + ROWS,
    "notes": CLEAN + "Total,,,1280.75,,\n\nSource: synthetic, 2024\nAll amounts are before tax\n",
    "empty rows": "\n" + CLEAN.replace("\n", ",\n,,,\n  \n"),
    "repeated header": CLEAN.replace("\n2,", "\n" + HEADER + "2,"),
    "capitals": CLEAN.replace("id,birth,male", "ID,Birth ,MALE").replace("true", "Yes").replace("false", "NO"),
    "sexes": CLEAN.replace("true", "M").replace("false", "F"),
    "ones": CLEAN.replace("true", "1").replace("false", "0"),
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(read, way):
    people = read(SAVED[way])
    assert people.schema == PEOPLE.schema
    assert people.equals(PEOPLE)


@pytest.mark.parametrize(
    "date",
    [
        "1960/01/13",
        "13.01.1960",
        "1/13/1960",
        "13 Jan 1960",
        "13-JAN-1960",
        "13JAN1960",
        '"January 13, 1960"',
        "13 janvier 1960",
        "13. Januar 1960",
        "13 de enero de 1960",
        "19600113",
        "1960-01-13T00:00:00Z",
        "1/13/1960 12:00 AM",
    ],
)
def test_spellings_of_a_date(read, date):
    assert read(f"birth\n{date}\n")["birth"].to_list() == BIRTHS[:1]


def test_the_order_of_day_and_month(read):
    with pytest.raises(ibm.DataError, match=r"01/02/1960.*day_first"):
        read("birth\n01/02/1960\n")
    february = ibm.to_years(dt.date(1960, 2, 1))
    assert read("birth\n01/02/1960\n", day_first=True)["birth"][0] == february
    assert read("birth\n02/01/1960\n", day_first=False)["birth"][0] == february
    assert read("birth,joined\n01/02/1960,31/01/2000\n")["birth"][0] == february
    assert read("birth\n01/01/1960\n")["birth"][0] == 1960


def test_columns(read):
    people = read("Born,Sex,Note\n1960.5,H,x\n", columns={"birth": "born", "male": "Sex"})
    assert people.to_dicts() == [{"birth": 1960.5, "male": True, "Note": "x"}]


def test_what_only_looks_like_a_number_or_a_bool_stays_text(read):
    row = {"long": "1" * 25, "phone": "+4912345678", "code": "12E3", "country": "NO", "region": "NA"}
    assert read(f"age,{','.join(row)}\n5,{','.join(row.values())}\n").drop("age").to_dicts() == [row]


def test_missing_values(read):
    people = read("birth,death,size,out\n1960,,n/a,\n1970,NA,2,\n1980,,,\n")
    assert people.rows() == [(1960, None, None, None), (1970, None, 2, None), (1980, None, None, None)]
    assert people.dtypes == [pl.Float64, pl.Float64, pl.Int64, pl.Boolean]


def test_a_last_row_with_gaps_is_someone(read):
    assert read("name,town,birth\nAnn,Ayr,1960\nMary Ann de Vries,Ely,\n").height == 2
    assert read("name,birth,size\nAnn,1960,1\nBob,,\n").height == 2


def test_quotes_inside_cells(read):
    assert read('age,note\n1,5" tall\n2,"a,""b""\nc"\n3,6" tall\n')["note"].to_list() == [
        '5" tall',
        'a,"b"\nc',
        '6" tall',
    ]


def test_a_population_without_numbers_or_rows(read):
    assert read("state,town\nS,Ayr\nI,Ely\n").rows() == [("S", "Ayr"), ("I", "Ely")]
    assert read(HEADER).shape == (0, 6)


def test_names_that_polars_takes_for_patterns(read):
    assert read("age,^a.*$,*\n1,x,2.5\n").rows() == [(1, "x", 2.5)]


def test_a_title_with_a_year_after_a_comma(read):
    assert read("Report,2024\nname,born\nAnn,1960-01-01\nBob,1970-01-01\n").rows() == [("Ann", 1960), ("Bob", 1970)]


def test_two_tables(read):
    text = "birth,x\n1960,1\n\nbirth,y\n1970,2\n"
    with pytest.raises(ibm.DataError, match="sheet="):
        read(text)
    assert read(text, sheet=2).to_dicts() == [{"birth": 1970, "y": 2}]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("1960,1\n1970,2\n", {}, "column names"),
        ("birth,x\n1960,1\nsoon,2\n1970,3\n", {}, "'soon' for individual 2"),
        ("birth,x\n13/01/60,1\n", {}, "four digits"),
        ("birth\n1960-02-30\n", {}, "1960-02-30"),
        ("birth\n13/01/1960\n", {"day_first": False}, "day_first=False"),
        ("birth\n13/01/1960\n01/13/1960\n", {}, "day first and others"),
        ("birth\n21928\n32873\n", {}, "serial"),
        ("birth;size\n1960;1.234\n", {}, "reads as both"),
        ("birth,size\n1960,1\n1970,2,5\n", {}, "row 3"),
        ("birth,size\n1960,1,5\n1970,2,5\n", {}, "row 2"),
        ('birth,name\n1960,"Ann\n1970,Bob\n', {}, "line 2.*quote"),
        ("birth,x,x\n1960,1,2\n", {}, "'x' twice"),
        ("Geburt,x\n1960,1\n", {"columns": {"birth": "Gebrut"}}, "Did you mean 'Geburt'"),
        ("Geburt,x\n1960,1\n", {"columns": {"Geburt": "birth"}}, "not the reverse"),
        (CLEAN, {"columns": ["birth"]}, "columns must"),
        (CLEAN, {"day_first": "yes"}, "day_first must"),
        ("birth,name\n1960,Ирина\n".encode("cp1251"), {}, "UTF-8"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ibm.DataError, match=message):
        read(text, **options)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.dates(dt.date(1800, 1, 1), dt.date(2100, 1, 1)),
            st.booleans(),
            st.integers(-(10**9), 10**9),
            st.none() | st.integers(0, 10**8).map(lambda cents: cents / 100),
            st.text('é,;"| z', max_size=5).map(lambda text: f"q{text}q"),
        ),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t"),
    spelling=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y"]),
)
def test_a_frame_survives_being_saved(tmp_path_factory, rows, separator, spelling):
    schema = {"birth": pl.Date, "smoker": pl.Boolean, "score": pl.Int64, "sum": pl.Float64, "name": pl.String}
    frame = pl.DataFrame(rows, schema, orient="row")
    path = tmp_path_factory.mktemp("people") / "people.csv"
    frame.write_csv(path, separator=separator, date_format=spelling)
    assert ibm.read_population(path, day_first=True).rows() == frame.with_columns(ibm.to_years(frame["birth"])).rows()
