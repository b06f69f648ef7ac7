"""Rates and life tables in the layouts of their publishers. All figures are synthetic."""

import math

import ibmpop as ibm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        return ibm.read_rates(path, **options)

    return read


def hazard(q, years=1):
    return -math.log1p(-q) / years


# Each holds 0.004 at age 0 and 0.0002 at age 1, for men where it has sexes.
RATES = {
    "long": "age,rate\n0,0.004\n1,0.0002\n",
    "aligned": "Atlantis, Death rates (period 1x5), \tLast modified: 1 May 2020\n\n"
    "  Year   Age   Female   Male   Total\n"
    "  2020-2024   0   0.003   0.004   0.0035\n  2020-2024   1   .   0.0002   0.0002\n",
    "life table": "Atlantis, Life tables (period 1x1), Total\tLast modified: 1 May 2020\n\n"
    "Year  Age  mx  qx  ax  lx  dx  Lx  Tx  ex\n2020  0  0.004  0.0039  0.1  100000  390  99700  8000000  80.0\n"
    "2020  1  0.0002  0.0001  0.5  99610  20  99600  7900300  79.3\n",
    "per thousand in the header": "Age,Deaths,Death rate (per 1 000)\n0,400,4\n1,20,0.2\n",
    "per 100,000 in the title": '"Death rates per 100,000 population"\nAge,Males,Females\n0,400,300\n1,20,10\n',
    "deaths per thousand": "Age,Deaths per 1000 population\n0,4\n1,0.2\n",
    "per 100k": "age,rate_per_100k\n0,400\n1,20\n",
    "units": "age,rate\n,-\n0,0.004\n1,0.0002\n",
    "m beside q": "age,q,m\n0,0.1,0.004\n1,0.1,0.0002\n",
    "per mille": "Alter;Sterbeziffer in ‰\n0;4,0\n1;0,2\n",
    "signs": "age,rate\n0,0.4%\n1,0.02%\n",
    "unit in a note": "age,rate\n0,4\n1,0.2\n\nNote: rates are per 1000.\n",
    "unit under the header": "age,rate\nyears,per 1000\n0,4\n1,0.2\n",
    "births per woman": "Period fertility rates\nLast modified: 01/02/2020\nYear  Age  ASFR\n2020  0  0.004\n"
    "2020  1  0.0002\n",
    "united nations fertility": "LocID,Location,Variant,Time,AgeGrp,AgeGrpStart,AgeGrpSpan,ASFR,PASFR,Births\n"
    "9,Atlantis,Medium,2020,0,0,1,4,95.2,1.5\n9,Atlantis,Medium,2020,1,1,1,0.2,4.8,0.1\n",
    "united nations life table": "LocID,Location,Time,SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,px,lx,Sx,ex\n"
    "9,Atlantis,2020-2025,1,Male,0,0,1,0.004,0.003,0.9,100000,0.9,80\n"
    "9,Atlantis,2020-2025,1,Male,1,1,1,0.0002,0.1,0.9,9,0.9,7\n",
    "definitions": 'Age (x),Age interval (n),"Central death rate m(x,n)","Probability of dying q(x,n)",'
    "Number of survivors l(x)\n0,1,0.004,0.1,100000\n1,1,0.0002,0.1,90000\n",
    "indicators down": ",,2020,2020\nIndicator,Age Group,Male,Female\n"
    + "".join(
        f"{name},<1 year,{first},0.5\n{name},1 year,{second},0.5\n"
        for name, first, second in [
            ("nqx - probability of dying between ages x and x+n", 0.1, 0.1),
            ("nMx - age-specific death rate between ages x and x+n", 0.004, 0.0002),
            ("lx - number of people left alive at age x", 100000, 90000),
        ]
    ),
    "coded indicators": "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2020 \nA,LIFEXP,M,Y1,AT\t80 \n"
    "A,PROBDEATH,M,Y1,AT\t0.1 \n"
    "A,DEATHRATE,M,Y1,AT\t0.0002 p\nA,DEATHRATE,M,Y_LT1,AT\t0.004 \nA,SURVIVORS,M,Y1,AT\t99000 \n",
    "spanish functions": "Sexo;Edad;Funciones;Periodo;Total\nHombres;0 años;Tasa de mortalidad;2020;4,0\n"
    "Hombres;0 años;Riesgo de muerte;2020;3,9\nHombres;0 años;Supervivientes;2020;100.000\n"
    "Hombres;1 año;Tasa de mortalidad;2020;0,2\n",
    "matrix": "Death rates\n,2020\n0,0.004\n1,0.0002\n",
    "limits beside": "age,period,events,exposure,rate,rate_low,rate_high\n0,2020,4,1000,0.004,0.001,0.01\n"
    "1,2020,1,5000,0.0002,0.0001,0.001\n",
    "centred headings": "Age,,Males,,,,Females,\nx,mx,qx,lx,,mx,qx,lx\n0,0.004,0.1,9,,0.5,0.1,9\n"
    "1,0.0002,0.1,8,,0.5,0.1,8\n",
}
PROBABILITIES = {
    "long": "age,probability\n0,0.004\n1,0.0002\n",
    "commutation": "Functions at 2.3 percent interest\nMales\n,,,o,,\nYear,x,q(x),l(x),M(x),N(x)\n"
    "2020,0,0.004,100000,19000,3500000\n2020,1,0.0002,99600,18000,3400000\n",
    "merged headings": "Exact age,Male,,,Female,,\n,Death probability,Number of lives,Life expectancy,"
    'Death probability,Number of lives,Life expectancy\n0,0.004,"100,000",76,0.5,"100,000",81\n'
    '1,0.0002,"99,600",75,0.5,"50,000",80\n',
    "french": "Âge x;Sexe masculin;;Sexe féminin;\n;Survivants S(x);Quotient de mortalité Q(x, x+1) pour 100 000;"
    "Survivants S(x);Quotient de mortalité Q(x, x+1) pour 100 000\n0;100 000;400;100 000;1\n1;99 600;20;99 999;1\n",
    "german": "Sterbetafel\n;männlich;männlich;weiblich;weiblich\n;Sterbewahrscheinlichkeit [q(x)];"
    "Überlebenswahrscheinlichkeit [p(x)];Sterbewahrscheinlichkeit [q(x)];Überlebenswahrscheinlichkeit [p(x)]\n"
    "0 Jahre;0,004;0,996;0,5;0,5\n1 Jahr;0,0002;0,9998;0,5;0,5\n",
    "x and y": "Alter;qx;qy\n0;0,004;0,5\n1;0,0002;0,5\n",
    "suffixes": "x,qx_male,qx_female\n0,0.004,0.5\n1,0.0002,0.5\n",
    "letters": "age,qx_m,qx_f\n0,0.004,0.5\n1,0.0002,0.5\n",
    "thousand q": "Age,1000qx\n0,4\n1,0.2\n",
    "title": "Probabilities of death\nYear,0,1,2\n2020,0.004,0.0002,0.1\n",
    "radix in the title": '"Life table per 100,000 births"\nAge,qx,lx\n0-1,0.004,100000\n1-2,0.0002,99600\n'
    "2 and over,1,5\n",
}


def first_two(table):
    table = table.filter(male=True) if "male" in table.columns else table
    table = table.filter(table["age"] < 2)
    assert table.select("age", "age_end").rows() == [(0, 1), (1, 2)]
    return table["rate"].to_list()


@pytest.mark.parametrize("layout", RATES)
def test_rates(read, layout):
    assert first_two(read(RATES[layout])) == pytest.approx([0.004, 0.0002])


@pytest.mark.parametrize("layout", PROBABILITIES)
def test_probabilities(read, layout):
    assert first_two(read(PROBABILITIES[layout])) == pytest.approx([hazard(0.004), hazard(0.0002)])


def test_an_abridged_table_divides_by_the_width(read):
    expected = [(0, 1, hazard(0.01)), (1, 5, hazard(0.02, 4)), (5, 10, hazard(0.03, 5)), (10, None, 1e9)]
    for ages in (["0", "1-4", "5-9", "10+"], ["0", "1", "5", "10"]):
        rows = "".join(f"{age},{q}\n" for age, q in zip(ages, [0.01, 0.02, 0.03, 1], strict=True))
        assert read("age,nqx\n" + rows).rows() == [pytest.approx(row) for row in expected]


def test_a_missing_row_does_not_widen_its_neighbour(read):
    assert read("age,qx\n0,0.1\n1,0.1\n3,0.1\n4,0.1\n")["age_end"].to_list() == [1, 2, 4, 5]


def test_the_first_certain_death_closes_a_table(read):
    assert read("age,qx\n118,0\n119,1\n120,1\n").rows() == [(118, 119, 0), (119, None, 1e9)]


def test_the_ends_of_a_fertility_table(read):
    assert read("Age ASFR\n12- 0.1\n13 0.2\n14+ 0.3\n").rows() == [(12, 13, 0.1), (13, 14, 0.2), (14, None, 0.3)]


def test_single_ages_win_over_their_groups(read):
    text = "age,asfr\nTOTAL,1.5\nY10-14,0.1\nY15,0.2\nY15-16,0.25\nY16,0.3\nY_GE17,0.4\n"
    assert read(text).rows() == [(10, 15, 0.1), (15, 16, 0.2), (16, 17, 0.3), (17, None, 0.4)]


def test_both_sexes_stay_only_where_one_is_missing(read):
    text = "geo,sex,age,mx\nA,M,0,0.1\nA,F,0,0.2\nA,T,0,0.3\nB,T,0,0.4\n"
    assert read(text).select("geo", "male", "rate").rows() == [("A", False, 0.2), ("A", True, 0.1), ("B", None, 0.4)]


def test_two_kinds_of_rate_are_kept_apart(read):
    assert read("age,birth rate,death rate\n30,0.2,0.1\n").select("group", "rate").rows() == [
        ("birth rate", 0.2),
        ("death rate", 0.1),
    ]


def test_lexis_triangles(read):
    table = read("Year Age Cohort ASFR\n2000 12- . 0.1\n2000 13 1987 0.2\n2000 13 1986 0.3\n2000 14 1986 0.4\n")
    assert table["cohort"].to_list() == [1986, 1986, 1987, None]


def test_a_sex_in_the_title(read):
    assert read("Life table, Females\nage,mx\n0,0.1\n")["male"].to_list() == [False]
    assert "male" not in read("Life table, Isle of Man\nage,mx\n0,0.1\n").columns
    assert "male" not in read("Fertility rates of women\nage,rate\n20,0.1\n").columns


def actuarial(axes, rows, content="Annuitant Mortality", scaling=0):
    return (
        f"Table Name:,Synthetic\nContent Type:,{content}\nComments:,Rates per 1000 were smoothed.\n\nTable # ,1\n"
        f'Scaling Factor:,{scaling}\n"Row, Column (if applicable)->AxisName:",{axes}\n'
        f'"Row, Column (if applicable)->MinScaleValue:",0,1\n\nRow\\Column,{rows}'
    )


@pytest.mark.parametrize(
    "text",
    [
        actuarial("Age,Duration", "1,2\n40,0.1,0.2\n41,1,\n"),
        actuarial("Age,Duration", "1,2\n40,0.1,0.2\n41,1,\n").upper(),
        "issue_age,duration,qx\n40,1,0.1\n40,2,0.2\n41,1,1\n",
        "Select probabilities\nIssue age,0,1\n40,0.1,0.2\n41,1,\n",
        "Select probabilities\nIss. Age,1,Ult.,Att. Age\n40,0.1,0.2,41\n41,1,,42\n",
    ],
)
def test_select_tables(read, text):
    table = read(text)
    assert table.columns == ["issue_age", "duration", "duration_end", "rate"]
    assert table.rows() == [
        pytest.approx(row) for row in [(40, 0, 1, hazard(0.1)), (40, 1, 2, hazard(0.2)), (41, 0, None, 1e9)]
    ]


def test_an_aggregate_table(read):
    assert read(actuarial("Age", "1\n40,0.1\n41,0.2\n")).rows() == [(40, 41, hazard(0.1)), (41, 42, hazard(0.2))]


def test_kind_settles_an_unclear_file(read):
    text = "Age,Male,Female\n0,0.1,0.1\n"
    with pytest.raises(ibm.DataError, match="kind="):
        read(text)
    assert read(text, kind="rate")["rate"][0] == 0.1
    assert read(text, kind="probability")["rate"][0] == pytest.approx(hazard(0.1))
    assert read("age,mx,qx\n0,0.3,0.1\n", kind="probability")["rate"][0] == pytest.approx(hazard(0.1))
    assert read("age,rate\n20,12\n", kind="rate")["rate"][0] == 12


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,rate\n20,55.2\n25,101.3\n", {}, "per 1,000"),
        ("age,asfr\n20,55.2\n25,101.3\n", {"kind": "rate"}, "per 1,000"),
        ("age,qx\n0,4.1\n", {}, "row 2.*per 1,000"),
        ("age,qx\n0,0.1\n", {"kind": "rate"}, "contradicts"),
        ("age,qx\n0,0.1\n", {"kind": "q"}, "kind must be"),
        ("age,qx\n0-4,0.1\n5+,0.5\n", {}, "open band"),
        ("age,mortality rate,lx\n0,0.1,1000\n", {}, "kind="),
        ("Ultimate mortality rates\nAge,Male,Female\n0,0.1,0.1\n", {}, "kind="),
        ("age,lx,ex\n0,1000,80\n", {}, "neither rates nor probabilities"),
        ("Deaths (period 1x1)\nAge,Male,Female\n0,0.5,0.5\n", {}, "neither rates nor probabilities"),
        (actuarial("Age", "1\n40,0.1\n", content="Projection Scale"), {}, "neither rates nor probabilities"),
        (actuarial("Age", "1\n40,0.1\n", scaling=3), {}, "scaling factor"),
        ("Year  Age  mx\n2020  0  0.1\n2020  1\n2020  2  0.1\n", {}, "line 3"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ibm.DataError, match=message):
        read(text, **options)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.lists(st.tuples(st.sampled_from([4, 5, 10]), st.floats(0, 0.99)), min_size=2, max_size=8))
def test_rates_give_back_the_survival_of_the_probabilities(tmp_path_factory, bands):
    folder = tmp_path_factory.mktemp("rates")
    ages = [sum(width for width, _ in bands[:k]) for k in range(len(bands))]
    rows = [f"{age}-{age + width - 1},{q!r}" for age, (width, q) in zip(ages, bands, strict=True)]
    (folder / "q.csv").write_text("\n".join(["age,qx", *rows]))
    table = ibm.read_rates(folder / "q.csv")
    survival = math.exp(-((table["age_end"] - table["age"]) * table["rate"]).sum())
    assert survival == pytest.approx(math.prod(1 - q for _, q in bands))
    table.write_csv(folder / "again.csv")
    assert ibm.read_rates(folder / "again.csv", kind="rate").equals(table)
