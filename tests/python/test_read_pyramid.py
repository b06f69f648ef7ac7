"""Pyramids in the layouts of statistical offices. All figures are synthetic."""

import ibmpop as ibm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        return ibm.read_pyramid(path, **options)

    return read


# The pyramid that each of LAYOUTS holds, as age, age_end, male, count.
PYRAMID = [
    (0, 1, False, 1100),
    (1, 5, False, 4100),
    (5, None, False, 91000),
    (0, 1, True, 1200),
    (1, 5, True, 4200),
    (5, None, True, 82000),
]
CELLS = [(0, "F", 1100), (1, "F", 4100), (2, "F", 91000), (0, "M", 1200), (1, "M", 4200), (2, "M", 82000)]


def long(header, row, ages, sexes=("F", "M"), per=1):
    rows = (row.format(age=ages[k], sex=sexes[sex == "M"], n=f"{n / per:g}", k=k) for k, sex, n in CELLS)
    return "\n".join([header, *rows]) + "\n"


GERMAN = ["unter 1 Jahr", "1 bis unter 5 Jahre", "5 Jahre und mehr"]
LAYOUTS = {
    "long": long("age,sex,count", "{age},{sex},{n}", ["0", "1-4", "5+"]),
    "ends": long("age,age_end,male,count", "{age},{sex},{n}", ["0,1", "1,5", "5,"], ["false", "true"]),
    "inclusive ends": long("age_from,age_to,male,n", "{age},{sex},{n}", ["0,0", "1,4", "5,"], ["0", "1"]),
    "exclusive ranges": long("Age,Sex,Population", "{age},{sex},{n}", ["0-1", "1\u20135", "5 and over"]),
    "intervals": long("age;sex;value", "{age};{sex};{n}", ["[0,1)", "[1,5)", ">=5"], ["2", "1"]),
    "spanish": long("Edad;Sexo;Total", "{age};{sex};{n}", ["Menos de 1 año", "De 1 a 4 años", "5 y más años"], "MH"),
    "french": long(
        "SEXE;Âge révolu;Effectif", "{sex};{age};{n}", ["Moins d'un an", "1 à 4 ans", "5 ans ou plus"], "FH"
    ),
    "aligned": "Atlantis, Population size (abridged)\tLast modified: 01 Jan 2020\n\n"
    "  Year   Age   Female   Male   Total\n"
    "  2020-  0     1.00     1.00   2.00\n  2020-  1-4   1.00   1.00   2.00\n  2020-  5+   1.00   1.00   2.00\n"
    "  2020+  0     1100.00  1200.00  2300.00\n  2020+  1-4   4100.00  4200.00  8300.00\n"
    "  2020+  5+    91000.00  82000.00  173000.00\n",
    "united nations": "SortOrder,LocID,Notes,ISO3_code,Location,VarID,Variant,Time,MidPeriod,AgeGrp,AgeGrpStart,"
    "AgeGrpSpan,PopMale,PopFemale,PopTotal"
    '\n1,999,,ATL,"Atlantis, Rep.",2,Medium,2020,2020.5,0,0,1,1.2,1.1,2.3'
    '\n1,999,,ATL,"Atlantis, Rep.",2,Medium,2020,2020.5,1-4,1,4,4.2,4.1,8.3'
    '\n1,999,,ATL,"Atlantis, Rep.",2,Medium,2020,2020.5,5+,5,-1,82,91,173\n',
    "ages across": "Population by age (thousands)\n\nIndex,Region,Sex,Year,0,1-4,5+,Total\n"
    "1,Atlantis,Male,2020,1.2,4.2,82,87.4\n2,Atlantis,Female,2020,1.1,4.1,91,96.2\n",
    "sex and age across": "area,All ages,M0,M1_4,M5+,F0,F1_4,F5+\nAtlantis,183600,1200,4200,82000,1100,4100,91000\n",
    "packed dimensions": "freq,unit,age,sex,geo\\TIME_PERIOD\t2019 \t2020 \n"
    + long("A,NR,TOTAL,F,AT\t: \t96200 ", "A,NR,{age},{sex},AT\t: \t{n} ep", ["Y_LT1", "Y1-4", "Y_OPEN"])
    + "A,NR,UNK,F,AT\t: \t0 \nA,NR,Y5,F,AT\t: \t: c\nA,NR,Y_LT1,T,AT\t: \t2300 b\n",
    "sdmx": long(
        "DATAFLOW,LAST UPDATE,freq,unit,age,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG",
        "X:POP(1.0),01/02/24 23:00:00,A,NR,{age},{sex},AT,2020,{n},p",
        ["Y_LT1", "Y1-4", "Y_GE5"],
    ),
    "sdmx with labels": long(
        "STRUCTURE,unit,Unit of measure,age,Age class,sex,Sex,TIME_PERIOD,Time,OBS_VALUE,Observation value",
        "dataflow,THS,Thousand,{age},{sex},2020,,{n},",
        ["Y_LT1,Less than 1 year", "Y1-4,From 1 to 4 years", "Y_GE5,5 years or over"],
        ["F,Females", "M,Males"],
        per=1000,
    ),
    "flat german": long(
        "Statistik_Code;Statistik_Label;Zeit_Code;Zeit_Label;Zeit;1_Merkmal_Code;1_Merkmal_Label;1_Auspraegung_Code;"
        "1_Auspraegung_Label;2_Merkmal_Code;2_Merkmal_Label;2_Auspraegung_Code;2_Auspraegung_Label;"
        "BEVSTD__Bevoelkerungsstand__Anzahl;BEVSTD__Bevoelkerungsstand__q",
        "1;Fortschreibung;STAG;Stichtag;31.12.2020;GES;Geschlecht;{sex};ALT;Altersjahre;ALT{k};{age};{n};e",
        GERMAN,
        ["GESW;weiblich", "GESM;männlich"],
    ),
    "flat english": long(
        "statistics_code;time_code;time_label;time;1_variable_code;1_variable_label;1_variable_attribute_code;"
        "1_variable_attribute_label;2_variable_code;2_variable_label;2_variable_attribute_code;"
        "2_variable_attribute_label;value;value_unit;value_variable_code;value_variable_label",
        "1;STAG;Stichtag;2020-12-31;GES;Geschlecht;{sex};ALT;Altersgruppen (u1-5m);ALT{k};{age};{n};Anzahl;B;"
        "Bevölkerung",
        GERMAN,
        ["GESW;weiblich", "GESM;männlich"],
    ),
    "merged headings": "Bevölkerung;;;;;;\n;Stichtag;;;;;\n;31.12.2020;;;;;\n;Deutsche;;;Insgesamt;;\n"
    ";männlich;weiblich;Insgesamt;männlich;weiblich;Insgesamt\n"
    f"{GERMAN[0]};1.200;1.100;2.300;1.200;1.100;2.300\n{GERMAN[1]};4.200;4.100;8.300;4.200;4.100;8.300\n"
    f"{GERMAN[2]};82.000;91.000;173.000;82.000;91.000;173.000\nInsgesamt;1;1;1;1;1;1\n______\n© Amt, 2021\n",
    "sections": "Age,2020\nAll persons,\n0,2300\n1-4,8300\n5+,173000\n\nMales,\n0,1200\n1-4,4200\n5+,82000\n"
    "Total,87400\n\nFemales,\n0,1100\n1-4,4100\n5+,91000\n\nSource: synthetic,\n",
    "labels once": "Sex,Age,Number\nMales,0,1200\n,1-4,4200\n,5+,82000\nFemales,0,1100\n,1-4,4100\n,5+,91000\n",
    "subtotals": "Age,Men,Women,Sex ratio\nAll ages,87400,96200,90.9\nUnder 5,5400,5200,103.8\n0,1200,1100,109.1\n"
    "1 to 4,4200,4100,102.4\n1 and over,86200,95100,90.6\n5 and over,82000,91000,90.1\nMedian age,40.1,42.2,\n",
    "numbers and shares": "Age,Males,,Females,\n,Number,%,Number,%\n0,1200,1.4,1100,1.1\n1-4,4200,4.8,4100,4.3\n"
    "5+,82000,93.8,91000,94.6\n",
    "year of birth": "Population au 1er janvier\n"
    "Année de naissance;Âge révolu;Nombre d'hommes;Nombre de femmes;Ensemble\n"
    "2019;0;1 200;1 100;2 300\n2015-2018;1-4;4 200;4 100;8 300\n2014 ou avant;5 ou plus;82 000;91 000;173 000\n"
    "Total;;87 400;96 200;183 600\nChamp : Atlantide.\n",
    "flags beside": "Bevölkerung;;;;\n;männlich;;weiblich;\n31.12.2020;;;;\n"
    f"{GERMAN[0]};1200;e;1100;e\n{GERMAN[1]};4200;e;4100;p\n{GERMAN[2]};82000;e;91000;e\n",
    "units": long("age,sex,count\n,,-", "{age},{sex},{n}", ["0", "1-4", "5+"]),
    "coded ages": long("Dim1,Dim2,Numeric", "{sex},{age},{n}", ["AGELT1", "AGE1-4", "AGE5PLUS"], ["FMLE", "MLE"]),
    "side by side": "Males,,,Females,\nAge,Population,,Age,Population\n0,1200,,0,1100\n1-4,4200,,1-4,4100\n"
    "5+,82000,,5+,91000\n",
    "total of a key": long("region,age,sex,count", "North,{age},{sex},{n}\nTotal,{age},{sex},{n}", ["0", "1-4", "5+"]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    pyramid = read(LAYOUTS[layout])
    assert pyramid.select("age", "age_end", "male", "count").rows() == PYRAMID
    assert "year" not in pyramid.columns or set(pyramid["year"]) == {2020}


@pytest.mark.parametrize(
    ("layout", "keys"),
    [
        ("long", []),
        ("united nations", ["year", "locid", "iso3_code", "location", "varid", "variant"]),
        ("ages across", ["year", "region"]),
        ("sdmx", ["year", "geo"]),
        ("flat german", ["year"]),
        ("flat english", ["year"]),
        ("year of birth", []),
        ("subtotals", []),
    ],
)
def test_keys(read, layout, keys):
    assert [name for name in read(LAYOUTS[layout]).columns if name not in ("age", "age_end", "male", "count")] == keys


def test_each_group_has_its_own_open_band(read):
    pyramid = read("age,geo\\time\t2020\nY0,A\t1\nY1,A\t2\nY_OPEN,A\t3\nY0,B\t4\nY1,B\t:\nY_OPEN,B\t5\n")
    assert pyramid.select("geo", "age", "age_end", "count").rows() == [
        ("A", 0, 1, 1),
        ("A", 1, 2, 2),
        ("A", 2, None, 3),
        ("B", 0, 1, 4),
        ("B", 1, None, 5),
    ]


def test_years_across_that_look_like_counts(read):
    assert read("age,2019,2020\n0,2001,2002\n1,1990,1991\n").rows() == [
        (0, 1, 2019, 2001),
        (1, 2, 2019, 1990),
        (0, 1, 2020, 2002),
        (1, 2, 2020, 1991),
    ]


def test_single_ages_across(read):
    assert read("year,0,1,2\n2020,10,11,12\n2021,1,2,3\n")["count"].to_list() == [10, 11, 12, 1, 2, 3]


def test_a_title_with_commas_is_no_header(read):
    text = "Estimates by age and sex, mid-2020\nName,All ages,0,1,2,3+\nAtlantis,10,1,2,3,4\n"
    assert read(text).rows() == [(age, age + 1 if age < 3 else None, "Atlantis", age + 1) for age in range(4)]


def test_a_sex_and_a_group_in_one_heading(read):
    pyramid = read("Age,Total,M Tot,M Sin,M Mar,F Tot,F Sin,F Mar\n30,10,3,1,2,7,3,4\n")
    assert pyramid.select("male", "group", "count").sort("count").rows() == [
        (True, "Sin", 1),
        (True, "Mar", 2),
        (False, "Sin", 3),
        (False, "Mar", 4),
    ]


def test_comments_and_numbered_footnotes(read):
    text = "age,count\n0,1\n# checked twice\n1,2\n\nFootnotes\n1,All of these figures are synthetic\n"
    assert read(text).rows() == [(0, 1, 1), (1, 2, 2)]


def test_the_unit_at_the_top_holds_for_every_table(read):
    text = "Population in thousands\nNorth\nage,count\n0,1\n\nSouth\nage,count\n0,3\n"
    assert read(text, sheet=2)["count"].to_list() == [3000]


def test_regions_across(read):
    assert read("Age,North,South\n0,1,2\n").select("group", "count").rows() == [("North", 1), ("South", 2)]


def test_codes_keep_their_zeros_and_numbers_are_keys(read):
    pyramid = read("area,imd,age,count\n01,1,0,5\n01,1,1,6\n01,2,0,7\n01,2,1,8\n")
    assert pyramid.select("area", "imd").unique().sort("imd").rows() == [("01", 1), ("01", 2)]


def test_a_dash_is_nobody_and_a_dot_is_unknown(read):
    assert read("age,count\n0,-\n1,.\n2,5\n")["count"].to_list() == [0, None, 5]


def test_stacked_tables_are_chosen_by_number(read):
    text = "North\nage,count\n0,1\n1,2\n\nSouth\nage,count\n0,3\n1,4\n"
    with pytest.raises(ibm.DataError, match=r"1: 'North', 2: 'South'"):
        read(text)
    assert read(text, sheet=2)["count"].to_list() == read(text, sheet="south")["count"].to_list() == [3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,size\nx,1\n", r"name \| size.*long table"),
        ("age,count\n0,1\n0,2\n", "rows 2 and 3"),
        ("age,count\n0-4,1\n05-Sep,2\n10-14,3\n", "row 3.*05-Sep"),
        ("age,count\n0-4,1\n5-9,2\nOct-14,3\n", "row 4.*Oct-14"),
        ("age,count\n0-9,1\n5-14,2\n", "overlaps"),
        ("age,count\n0,about 5\n1,2\n2,3\n", "row 2.*about 5"),
        ("age,count\n0-4,about 5\n5-9,2\n10-14,3\n", "row 2.*about 5"),
        ("age,count\n0,1\nChecked:,yes\n1,2\n", "row 4 looks like data"),
        ("age,count\n0,-5\n", "negative"),
        ("age,count\n0,1,5\n1,2,5\n", "row 2"),
        ("age,sex,count\n0,0,1\n0,1,2\n", "sex '0'"),
        ("age,mx\n0,0.1\n", "numbers of people"),
        ("Deaths by age\nAge,Male,Female\n0,1,2\n", "numbers of people"),
        ("Population (%)\nAge,Male,Female\n0,1,2\n", "percentages"),
        ("Population in thousands\nAge;Male;Female\n0;1.234;2.345\n", "reads as both"),
        ("age,count\n", "no table"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ibm.DataError, match=message):
        read(text)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    data=st.data(),
    ages=st.integers(3, 6),
    width=st.sampled_from([1, 5, 10]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    shape=st.sampled_from(["long", "by sex", "by age"]),
    title=st.booleans(),
)
def test_every_layout_gives_the_same_pyramid(tmp_path_factory, data, ages, width, separator, encoding, shape, title):
    counts = st.lists(st.integers(0, 3000), min_size=ages, max_size=ages)
    women, men = data.draw(counts), data.draw(counts)
    names = [f"{k * width}-{k * width + width - 1}" if width > 1 else k for k in range(ages - 1)]
    names.append(f"{(ages - 1) * width}+")
    rows = {
        "long": [("Âge", "Sexe", "Effectif")]
        + [(age, sex, n) for sex, ns in (("F", women), ("H", men)) for age, n in zip(names, ns, strict=True)],
        "by sex": [("Alter", "männlich", "weiblich"), *zip(names, men, women, strict=True), ("Insgesamt", 1, 1)],
        "by age": [("Sex", *names), ("Males", *men), ("Females", *women)],
    }[shape]
    lines = ["Synthetic figures, 2020", ""] * title + [separator.join(map(str, row)) for row in rows]
    path = tmp_path_factory.mktemp("pyramid") / "table.txt"
    path.write_bytes("\r\n".join(lines).encode(encoding))
    pyramid = ibm.read_pyramid(path)
    assert pyramid["count"].to_list() == women + men
    assert pyramid["age_end"].to_list() == [*range(width, ages * width, width), None] * 2
