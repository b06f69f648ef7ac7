"""Curves and tables, as numbers and as rates."""

import datetime as dt
import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import cohort, deaths_follow, evaluate, near, share_is
from hypothesis import given, settings
from hypothesis import strategies as st
from ibmpop import I, J, t
from scipy import special, stats

X = np.array([-1.0, 0.25, 1, 1.5, 2, 3, 7])
LINE = ibm.linear([1, 3], [10, 30])


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (ibm.step([1, 2], [5, 6, 7]), [5, 5, 6, 6, 7, 7, 7]),
        (ibm.step([], [4]), [4] * 7),
        (LINE, [10, 10, 10, 15, 20, 30, 30]),
        (ibm.linear([1, 3], [10, 30], 0, -1), [0, 0, 10, 15, 20, 30, -1]),
        (ibm.gompertz(2, 0.5, 1), 2 * np.exp(0.5 * X) + 1),
        (ibm.weibull(3, 2, kind="hazard"), np.where(X < 0, 0, 1.5 * (X / 2) ** 2)),
        (ibm.weibull(1, 2, kind="hazard"), np.where(X < 0, 0, 0.5)),
        (ibm.weibull(0.5, 2, kind="density"), stats.weibull_min(0.5, scale=2).pdf(X)),
        (ibm.piecewise_x([2], [LINE, ibm.gompertz(1, 1)]), np.where(X < 2, [10, 10, 10, 15, 0, 0, 0], np.exp(X))),
    ],
    ids=lambda x: repr(x) if isinstance(x, ibm.Curve) else "",
)
def test_a_curve_has_one_value_on_numbers_arrays_and_expressions(curve, expected):
    assert curve(X) == pytest.approx(expected)
    assert [curve(x) for x in X] == pytest.approx(expected)
    assert evaluate(curve(I.x), traits={"x": float}, people=cohort(7, x=X)) == pytest.approx(expected)


def test_piecewise_xy_chooses_by_its_first_argument():
    surface = ibm.piecewise_xy([5], [LINE, ibm.step([2], [1, 2])])
    assert surface([4, 5, 5], [2, 1, 2]).tolist() == [20, 1, 2]
    assert evaluate(surface(t, I.age), people=cohort(2, [4.0, 3.0]), time=5) == [1, 2]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.dictionaries(st.floats(-50, 50, width=16), st.floats(-9, 9), min_size=2), st.lists(st.floats(-60, 60)))
def test_step_and_linear_agree_with_numpy(knots, points):
    x, y = np.array(sorted(knots.items())).T
    points = [*points, *x]
    assert ibm.linear(x, y)(points) == pytest.approx(np.interp(points, x, y), abs=1e-9)
    assert ibm.step(x[1:], y)(points).tolist() == y[np.digitize(points, x[1:])].tolist()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ibm.step([1, 2], [1, 2]),
        lambda: ibm.step([2, 1], [1, 2, 3]),
        lambda: ibm.step([1, 1], [1, 2, 3]),
        lambda: ibm.step([math.nan], [1, 2]),
        lambda: ibm.step([1], [1, None]),
        lambda: ibm.linear([], []),
        lambda: ibm.linear([1, 2], [1]),
        lambda: ibm.linear([1, math.inf], [1, 2]),
        lambda: ibm.weibull(1, kind="rate"),
        lambda: ibm.piecewise_x([1], [LINE]),
        lambda: ibm.piecewise_x([1], [LINE, 2]),
        lambda: ibm.piecewise_xy([1], [LINE, LINE]),
    ],
)
def test_a_bad_curve_is_refused(make):
    with pytest.raises(ibm.ModelError):
        ibm.Model([ibm.death(make()(I.age))])


def weibull(shape, x, kind="hazard"):
    return ibm.weibull(shape, 2, kind=kind)(x)


HAZARDS = {
    "gompertz": (ibm.gompertz(0.05, 1, 0.1)(I.age), lambda a: 0.05 * np.expm1(a) + 0.1 * a),
    "steep weibull": (weibull(4, I.age), lambda a: (a / 2) ** 4),
    "infinite at 0": (weibull(0.4, I.age), lambda a: (a / 2) ** 0.4),
    "infinite term": (0.1 + 0.5 * weibull(0.5, I.age), lambda a: 0.1 * a + 0.5 * (a / 2) ** 0.5),
    "infinite factor": (weibull(0.5, I.age) * ibm.exp(-t), lambda a: special.erf(a**0.5) * (math.pi / 8) ** 0.5),
    "infinite later": (weibull(0.5, t - I.x), lambda a: (np.maximum(a - 1, 0) / 2) ** 0.5),
    "infinite by trait": (weibull(I.x / 2, I.age), lambda a: (a / 2) ** 0.5),
    "infinite twice": (
        weibull(0.5, I.age) + weibull(0.5, I.age - 1),
        lambda a: (a / 2) ** 0.5 + (np.maximum(a - 1, 0) / 2) ** 0.5,
    ),
    "infinite in a piece": (
        ibm.piecewise_x([2], [ibm.weibull(0.5, 2, kind="hazard"), ibm.step([], [1])])(I.age),
        lambda a: (np.minimum(a, 2) / 2) ** 0.5 + np.maximum(a - 2, 0),
    ),
    "infinite in a list": (ibm.array([LINE, ibm.weibull(0.5, 2, kind="hazard")])[I.x > 0](t), lambda a: (a / 2) ** 0.5),
    "infinite in a side": (ibm.where(I.x > t, weibull(0.5, I.age), 0), lambda a: (np.minimum(a, 1) / 2) ** 0.5),
    "infinite by scale": (ibm.weibull(0.5, 2 * I.x, kind="hazard")(I.age), lambda a: (a / 2) ** 0.5),
    "infinite in days": (365 * weibull(0.5, 365 * (t - I.entry)) / 20, lambda a: (365 * a / 2) ** 0.5 / 20),
    "infinite times a sum": (weibull(0.5, I.age) * ibm.mean(J.x), lambda a: (a / 2) ** 0.5),
    "infinite beside a sum": (weibull(0.5, I.age) + ibm.mean(J.x) / 9, lambda a: (a / 2) ** 0.5 + a / 9),
    "infinite density": (weibull(0.5, I.age, "density"), lambda a: 1 - np.exp(-((a / 2) ** 0.5))),
    "wave": (0.4 * (1 + ibm.sin(20 * t)), lambda a: 0.4 * a + 0.02 * (1 - np.cos(20 * a))),
    "spike": (ibm.where(abs(t - 1.2345) < 1e-4, 2500, 0), lambda a: 2500 * np.clip(a - 1.2344, 0, 2e-4)),
    "bell": (100 * ibm.exp(-1e4 * (I.age - 2) ** 2), lambda a: math.pi**0.5 / 2 * (1 + special.erf(100 * (a - 2)))),
    "loose interval": (I.age * (3 - I.age) / 4, lambda a: (1.5 * a**2 - a**3 / 3) / 4),
    "cancelling": (1 / (1 + I.age - t + I.x), lambda a: a / 2),
    "saw": (t % 1, lambda a: np.floor(a) / 2 + (a % 1) ** 2 / 2),
    "whole years": (0.2 * ibm.floor(I.age), lambda a: 0.2 * (np.maximum(a - 1, 0) + np.maximum(a - 2, 0))),
    "frailty": (I.x * ibm.step([1], [0.2, 0.5])(I.age), lambda a: 0.2 * a + 0.3 * np.maximum(a - 1, 0)),
    "logistic": (1 / (1 + ibm.exp(-400 * (t - 1))), lambda a: np.logaddexp(0, 400 * (a - 1)) / 400),
    "curve of a list": (ibm.array([LINE, ibm.gompertz(0.1, I.x)])[I.x > 0](I.age), lambda a: 0.1 * np.expm1(a)),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_deaths_follow_the_hazard(name, stop):
    rate, integral = HAZARDS[name]
    model = ibm.Model([ibm.death(rate)], traits={"x": float})
    run = model.simulate(cohort(60_000, x=1.0), until=3, seed=1, stop=stop)
    deaths_follow(run.population["death"], integral, 3)


@pytest.mark.parametrize("shape", [0.01, 0.02, 0.05, 0.2])
def test_a_hazard_so_steep_at_birth_that_calendar_years_round_it(shape, stop):
    model = ibm.Model([ibm.death(weibull(shape, I.age))])
    death = model.simulate(cohort(40_000, 2020.3), start=2020, until=2023, seed=1, stop=stop).population["death"]
    for age in (1e-9, 1e-3, 2):
        share_is(death.fill_null(math.inf) > 2020.3 + age, math.exp(-((age / 2) ** shape)))


def test_entries_at_a_total_rate_that_is_infinite_at_first(stop):
    model = ibm.Model([ibm.entry(total_rate=9000 * weibull(0.5, t))])
    entries = model.simulate(until=2, seed=1, stop=stop).population["entry"]
    near(len(entries), 9000, math.sqrt(9000))
    share_is(entries < 0.02, 0.1)


def test_a_hazard_infinite_at_each_change_of_state(stop):
    """A renewal process, with Weibull waits."""
    event = ibm.swap(weibull(0.6, t - I.since), where=I.k < 3, set={"since": t, "k": I.k + 1})
    model = ibm.Model([event], traits={"since": float, "k": int})
    spells = model.simulate(cohort(10_000, since=0.0, k=0), until=5000, seed=1, stop=stop).spells.filter(k=2)
    deaths_follow(spells["stop"] - spells["start"], lambda a: (a / 2) ** 0.6, 5000)


def test_a_far_horizon_where_the_rate_overflows(stop):
    run = ibm.Model([ibm.death(ibm.gompertz(1e-4, 0.1)(I.age))]).simulate(cohort(20_000), until=1e6, seed=1, stop=stop)
    deaths_follow(run.population["death"], lambda a: 1e-3 * np.expm1(0.1 * a), 200)


RATES = pl.DataFrame({"age": [0, 10, 0, 20], "male": [True, True, False, False], "rate": [1.0, 2.0, 3.0, 4.0]})


def look_up(frame, ages, male, **options):
    cell = ibm.Table(frame, **options)(age=I.age, male=I.male)
    return evaluate(cell, traits={"male": bool}, people=cohort(len(ages), -np.array(ages, dtype=float), male=male))


def test_a_float_axis_is_banded_and_its_last_band_is_open():
    full = pl.DataFrame({"age": [10, 0, 0, 10], "male": [True, True, False, False], "q": [2.0, 1, 3, 4], "note": "x"})
    for frame in (full, full.to_pandas(), full.to_arrow(), full.to_dict(as_series=False)):
        assert look_up(frame, [0, 9.9, 10, 500], True, value="q") == [1, 1, 2, 2]


def test_bands_may_close_and_differ_between_groups():
    frame = RATES.with_columns(age_end=pl.Series([10, 15, 18, None]))
    assert look_up(frame, [9, 10, 15], True, fill=-1) == [1, 2, -1]
    assert look_up(frame, [10, 18, 20, 99], False, fill=-1) == [3, -1, 4, 4]
    with pytest.raises(ibm.SimulationError, match="15"):
        look_up(frame, [15], True)


def test_an_int_or_category_axis_is_matched_exactly():
    table = ibm.Table({"k": [1, 5, 5], "state": ["b", "a", "b"], "rate": [1.0, 2.0, None]}, fill=0)
    people = cohort(5, k=[1, 2, 5, 5, -1], state=["b", "b", "a", "b", "a"])
    assert evaluate(table(k=I.k, state=I.state), traits={"k": int, "state": ["a", "b"]}, people=people) == [
        1,
        0,
        2,
        0,
        0,
    ]


def test_a_table_on_plain_values_gives_numbers():
    table = ibm.Table({"age": [0, 5, 0, 5], "sex": list("ffmm"), "rate": [1.0, 2.0, 3.0, 4.0]})
    assert table(age=7.5, sex="m") == 4
    assert table(age=[[1.0], [6.0]], sex=pl.Series(["m", "f"])).tolist() == [[3, 1], [4, 2]]
    with pytest.raises(ibm.SimulationError, match="'age': 3"):
        table(age=[5, 3], sex="f")
    with pytest.raises(ibm.ModelError, match="null"):
        table(age=None, sex="f")


@pytest.mark.parametrize(
    "convert", [list, pl.Series, *(lambda x, unit=unit: np.array(x, f"datetime64[{unit}]") for unit in ("D", "ns"))]
)
def test_curves_and_tables_take_dates_as_years(convert):
    dates = convert([dt.date(2019, 1, 1), dt.date(2020, 7, 2)])
    line, table = ibm.linear([2019, 2021], [0, 2]), ibm.Table({"year": [2019, 2020], "rate": [1.0, 2.0]})
    assert (line(dates).tolist(), line(dates[1])) == ([0, 1.5], 1.5)
    assert (table(year=dates).tolist(), table(year=dates[0])) == ([1, 2], 1)


def test_a_steep_weibull_density_is_zero_far_out():
    assert ibm.weibull(200, kind="density")([1, 100]) == pytest.approx([200 / math.e, 0])


def test_a_table_of_five_axes():
    cells = pl.DataFrame(np.indices([2] * 5).reshape(5, -1).T, schema=list("abcde")).with_columns(rate=np.arange(32.0))
    cell = ibm.Table(cells)(**{name: I[name] for name in "edcba"})
    traits = dict(zip("abcde", [int, float, int, float, int], strict=True))
    assert evaluate(cell, traits=traits, people=cells.drop("rate")) == list(range(32))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ibm.Table(RATES)(age=I.age), "male"),
        (lambda: ibm.Table(RATES)(agee=I.age, male=I.male), "age"),
        (lambda: ibm.Table(RATES, value="rat")(age=I.age, male=I.male), "rate"),
        (lambda: ibm.Table(RATES)(I.age), "keyword"),
        (lambda: ibm.Table(RATES.with_columns(age_end=30))(age=I.age, male=I.male), "overlap|cell"),
        (lambda: ibm.Table({"age": [0, None], "rate": [1, 2]})(age=I.age), "age"),
        (lambda: ibm.Table({"age": ["a"], "rate": [1]})(age=I.age), "age"),
        (lambda: ibm.Table({"age": [0], "rate": ["a"]})(age=I.age), "rate"),
    ],
)
def test_a_bad_table_is_refused(make, message):
    with pytest.raises(ibm.ModelError, match=message):
        ibm.Model([ibm.death(make())], traits={"male": bool})


def test_a_missing_cell_is_an_error_only_if_someone_lives_there(stop):
    table = ibm.Table({"age": [0, 10, 20], "age_end": [10, 20, 30], "rate": [1e-9, None, 1e-9]})
    model = ibm.Model([ibm.death(table(age=I.age))], age_max=30)
    assert model.simulate(cohort(2, [0.0, -20.0]), until=10, seed=1, stop=stop).at(10).height == 1
    with pytest.raises(ibm.SimulationError, match="death"):
        model.simulate(cohort(1), until=10.5, seed=1, stop=stop)
    early = ibm.Model([ibm.death(table(age=I.age)), ibm.exit(at=I.birth + 10)])
    assert early.simulate(cohort(50, -np.linspace(0, 9, 50)), until=99, seed=1, stop=stop).population["out"].all()


def test_a_life_crosses_the_cells_of_age_and_year(stop):
    table = ibm.Table({"age": [0, 1, 0, 1], "year": [2020, 2020, 2021, 2021], "rate": [0.1, 0.4, 9.0, 0.2]})
    model = ibm.Model([ibm.death(table(age=I.age, year=t))])
    run = model.simulate(cohort(60_000, 2019.75), start=2020, until=2023, seed=1, stop=stop)
    knots = ([2020, 2020.75, 2021, 2023], np.cumsum([0, 0.075, 0.1, 0.4]))
    deaths_follow(run.population["death"], lambda x: np.interp(x, *knots), 2023, 2020)


def test_a_certain_death_in_the_last_band(stop):
    model = ibm.Model([ibm.death(ibm.Table({"age": [0, 3], "rate": [0.1, 1e9]})(age=I.age))])
    people = model.simulate(
        cohort(20_000, 2020 - np.linspace(0, 1e-3, 20_000)), start=2020, until=2030, seed=1, stop=stop
    ).population
    ages = people["death"] - people["birth"]
    assert ages.null_count() == 0 and ages.max() < 3 + 1e-6
    share_is(ages >= 3 - 1e-9, math.exp(-0.3))
