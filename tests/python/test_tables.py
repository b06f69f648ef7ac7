"""Pyramids and life tables, of frames and of runs. All populations are synthetic."""

import datetime as dt
import itertools
import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from ibmpop import I
from polars.testing import assert_frame_equal
from scipy import stats

INF = math.inf


def portfolio(size=3000, seed=1):
    rng = np.random.default_rng(seed)
    birth = np.where(rng.random(size) < 0.3, rng.integers(1940, 1960, size), rng.uniform(1940, 1960, size))
    entry = np.where(rng.random(size) < 0.5, rng.uniform(2000, 2010, size), np.nan)
    death = np.where(rng.random(size) < 0.7, np.fmax(entry, 2000) + rng.exponential(8, size), np.nan)
    columns = {"birth": birth, "entry": entry, "death": death, "risk": rng.integers(1, 4, size)}
    out = pl.Series("out", [[True, False, None][k] for k in rng.integers(0, 3, size)])
    return pl.DataFrame(columns, nan_to_null=True).with_columns(out)


def plain_cell(people, ages, periods):
    birth, death = people["birth"].to_numpy(), people["death"].fill_null(INF).to_numpy()
    start, stop = np.maximum(birth + ages[0], periods[0]), np.minimum(birth + ages[1], periods[1])
    died = (start <= death) & (death < stop) & ~people["out"].fill_null(False).to_numpy()
    return died.sum(), np.maximum(np.minimum(stop, death) - np.fmax(start, people["entry"].to_numpy()), 0).sum()


@pytest.mark.parametrize(
    ("ages", "periods"),
    [(range(40, 70), range(2000, 2012)), ([0, 45.5, 50, 61, INF], [-INF, 2001.25, 2004, 2020]), ([50, 60], [0, INF])],
)
def test_cells_agree_with_a_plain_loop(ages, periods):
    people = portfolio()
    table = ibm.rate_table(people, ages, periods, by="risk")
    parts = [people.filter(risk=risk) for risk in (1, 2, 3)]
    cells = list(itertools.product(itertools.pairwise(ages), itertools.pairwise(periods), parts))
    events, exposure = zip(*(plain_cell(part, age, period) for age, period, part in cells), strict=True)
    assert table.select("age", "period", "risk").rows() == [(a[0], p[0], part["risk"][0]) for a, p, part in cells]
    assert table["events"].to_list() == list(events)
    assert table["exposure"].to_list() == pytest.approx(exposure, rel=1e-10, abs=0)


@pytest.mark.parametrize("offset", [1, 7, 64, 1029])
def test_slices_and_chunks_are_read_as_they_stand(offset):
    part = portfolio()[offset:-3]
    tables = [
        ibm.rate_table(frame, range(40, 80, 5), range(2000, 2020, 5))
        for frame in (
            pl.DataFrame(part.to_dict(as_series=False)),
            part,
            pl.concat([part[:99], part[99:]], rechunk=False),
        )
    ]
    assert tables[0].equals(tables[1])
    assert tables[0].equals(tables[2])


def test_matrices_hold_the_cells_of_the_long_table():
    people, grid = portfolio(), ([50, 55, 70], [2000, 2002.5, 2010])
    long = ibm.rate_table(people, *grid, by="risk").sort("risk", "age", "period")
    for function, name in ((ibm.death_table, "events"), (ibm.exposure_table, "exposure")):
        wide = function(people, *grid, by="risk")
        assert wide.columns == ["risk", "age", "2000", "2002.5"]
        assert wide.select("risk", "age").rows() == list(itertools.product([1, 2, 3], [50, 55]))
        assert wide.drop("risk", "age").to_numpy().ravel().tolist() == long[name].to_list()


def test_limits_are_gamma_quantiles():
    counts = np.array([*range(30), 100, 398, 399, 400, 401, 5000, 200_000])
    people = pl.DataFrame({"birth": 0.0, "death": 1.0, "cell": np.repeat(counts, counts)})
    people = pl.concat([people, pl.DataFrame({"birth": 0.0, "death": [None], "cell": 0}, people.schema)])
    table = ibm.rate_table(people, [0, 2], [0, 2], by="cell")
    low, high = ((table[name] * table["exposure"]).to_numpy() for name in ("rate_low", "rate_high"))
    assert low == pytest.approx(np.nan_to_num(stats.gamma.ppf(0.025, counts)), rel=1e-11)
    assert high == pytest.approx(stats.gamma.ppf(0.975, counts + 1), rel=1e-11)


def test_birthdays_are_exact():
    birth = np.random.default_rng(2).uniform(-70, 0, 1000)
    table = ibm.rate_table({"birth": birth, "death": birth + 65}, [64, 65, 66], [-INF, INF])
    assert table.select("events", "rate").rows() == [(0, 0), (1000, None)]
    for born in birth[:50]:
        assert ibm.alive({"birth": [born]}, born + 65)["age"].item() == 65
        assert ibm.age_pyramid({"birth": [born]}, born + 65).row(-1)[1:] == (65, 66, 1)


@pytest.mark.parametrize(
    ("column", "levels", "counts"),
    [
        (pl.Series([True, True, True]), [False, True], [0, 3]),
        (pl.Series([True, None, False]), [False, True, None], [1, 1, 1]),
        (pl.Series(["b", "b", "c"], dtype=pl.Enum(["c", "b", "a"])), ["c", "b", "a"], [1, 2, 0]),
        (pl.Series(["b", None, "a"]), ["a", "b", None], [1, 1, 1]),
        (pl.Series(["b", "b", "a"], dtype=pl.Categorical), ["a", "b"], [1, 2]),
        (pl.Series([7, None, -1]), [-1, 7, None], [1, 1, 1]),
        (pl.Series([0.5, 0.5, -0.0]), [0, 0.5], [1, 2]),
        (pl.Series([dt.date(2001, 1, 1)] * 3), [dt.date(2001, 1, 1)], [3]),
        (pl.Series([None] * 3), [None], [3]),
    ],
)
def test_groups_of_every_type(column, levels, counts):
    pyramid = ibm.age_pyramid(pl.DataFrame({"birth": 0.0, "key": column}), 0, by="key")
    assert (pyramid["key"].to_list(), pyramid["count"].to_list()) == (levels, counts)


@pytest.mark.parametrize("times", [[2005.5, 2001, 2005.5], range(1995, 2025)])
def test_a_pyramid_counts_the_living(times):
    people = portfolio()
    pyramid = ibm.age_pyramid(people, times, by=["risk", "out"])
    assert pyramid["time"].gather_every(pyramid.height // len(times)).to_list() == list(times)
    living = ibm.alive(people.rename({"out": "flag"}), sorted(set(times)))
    expected = living.group_by("time", pl.col("age").floor().cast(int), "risk", out="flag").agg(count=pl.len())
    ours = pyramid.drop("age_end").filter(pl.col("count") > 0).unique()
    assert_frame_equal(ours, expected, check_row_order=False, check_dtypes=False)


def test_alive_from_entry_up_to_death():
    people = {"birth": [-5, -5, 1], "entry": [None, 1, None], "death": [1, None, None], "name": ["a", "b", "c"]}
    assert ibm.alive(people, [1, 0]).rows() == [(1, 1, -5, 6, "b"), (1, 2, 1, 0, "c"), (0, 0, -5, 5, "a")]
    assert ibm.alive(people, []).columns == ["time", "id", "birth", "age", "name"]


def test_dates_causes_and_open_bands():
    people = {"birth": [dt.date(1950, 1, 1)] * 2, "death": [dt.date(2001, 1, 1)] * 2, "cause": ["lapse", "illness"]}
    table = ibm.rate_table(people, [0, INF], [dt.date(2000, 1, 1), dt.date(2002, 1, 1)], event="lapse")
    assert table.row(0)[:5] == (0, 2000, 1, 2, 0.5)
    assert ibm.age_pyramid(people, dt.date(2000, 1, 1), ages=[0, INF]).rows() == [(2000, 0, None, 2)]


def test_nobody_gives_zeros():
    nobody = portfolio().clear()
    assert ibm.rate_table(nobody, [0, 1], [0, 1]).rows() == [(0, 0, 0, 0, None, None, None)]
    assert ibm.age_pyramid(nobody, 0).rows() == [(0, 0, 1, 0)]
    assert ibm.death_table(nobody, [0, 1], [0, 1], by="risk").shape == (0, 3)
    assert ibm.age_pyramid(nobody, 0, by="risk").is_empty()
    assert ibm.age_pyramid(portfolio(), []).is_empty()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ages": [5]}, "ages needs at least two edges"),
        ({"periods": [0, 2, 1]}, "periods must increase, but 1 follows 2"),
        ({"ages": [0, math.nan]}, "ages must be a number"),
        ({"ages": range(10**15)}, "limit"),
        ({"periods": itertools.count()}, "limit"),
        ({"ages": range(5000), "periods": range(5000)}, "limit of 10000000 cells"),
        ({"ages": [0, INF], "periods": [0, INF]}, "infinite exposure"),
        ({"by": "rsk"}, "did you mean 'risk'"),
        ({"by": ["risk", "risk"]}, "repeats"),
        ({"by": I.risk}, "a name or a list of names"),
        ({"event": "lapse"}, "column `cause`"),
        ({"source": {"age": [1]}}, "needs a column `birth`"),
        ({"source": {"birth": [0], "rate": [1]}, "by": "rate"}, "cannot be 'rate'"),
        ({"source": {"birth": [0, None]}}, "row 1: birth is missing"),
        ({"source": {"birth": ["1950"]}}, "birth must hold numbers or dates"),
        ({"source": {"birth": [0] * 2000 + [3], "death": [2] * 2001}}, r"row 2000: death \(2\) is before birth \(3\)"),
        ({"source": {"birth": [0], "entry": [2], "death": [1]}}, "is before entry"),
        ({"source": {"birth": [0], "out": ["no"]}}, "out must hold true or false"),
        ({"source": {"birth": [0], "cause": ["lapse"]}, "event": "laps"}, "did you mean 'lapse'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ibm.DataError, match=message):
        ibm.rate_table(**{"source": portfolio(20), "ages": [0, 99], "periods": [0, 3000]} | change)


@pytest.fixture(scope="module")
def staged():
    """Two lives on a schedule: stage 1 from age 41, a lapse at 42 for one, stage 2 at the horizon for the other."""
    events = [
        ibm.swap(at=I.birth + 41, set={"stage": 1}, name="onset"),
        ibm.exit(at=I.birth + 42, where=I.lapses),
        ibm.swap(at=3, set={"stage": 2}, name="review"),
    ]
    people = {"id": [7, 3, 5], "birth": [-40.0, -40.0, -43.5], "stage": [0] * 3, "lapses": [True, False, False]}
    model = ibm.Model(traits={"stage": int, "lapses": bool}, events=events, age_max=45)
    return model.simulate(people | {"office": ["north", "south", "south"]}, until=3, seed=1)


def test_a_run_is_followed_through_its_changes(staged):
    def cells(**options):
        return ibm.rate_table(staged, [0, INF], [-INF, INF], **options).drop("age", "period", "^rate.*$").rows()

    assert cells() == [(1, 6.5)]
    assert cells(by="stage") == [(0, 1, 3.5), (1, 0, 3), (2, 0, 0)]
    assert cells(by="stage", event=["onset", "exit", "review"]) == [(0, 2, 3.5), (1, 2, 3), (2, 0, 0)]
    assert cells(by="office") == [("north", 0, 2), ("south", 1, 4.5)]
    assert cells(by=["office", "stage"])[:2] == [("north", 0, 0, 1), ("north", 1, 0, 1)]
    with pytest.raises(ibm.ModelError, match="onset"):
        cells(event="onst")


def test_a_pyramid_of_a_run_has_the_traits_of_its_time(staged):
    pyramid = ibm.age_pyramid(staged, [3, 0, 1], ages=[0, INF], by="stage")
    assert pyramid["count"].to_list() == [0, 0, 1, 3, 0, 0, 1, 2, 0]
    assert ibm.alive(staged, 1).equals(staged.at(1))
    with pytest.raises(ibm.DataError, match="outside the run"):
        ibm.age_pyramid(staged, 3.5)


def test_a_continued_run_covers_both_parts():
    model = ibm.Model(events=[ibm.death(at=I.birth + 3)])
    run = model.simulate(model.simulate({"birth": [-2.0, 0.0]}, until=2), until=4)
    assert ibm.rate_table(run, [0, 9], [-9, 9]).row(0)[2:4] == (2, 4)
    assert ibm.age_pyramid(run, 0)["count"].to_list() == [1, 0, 1]


def test_a_run_without_history_has_only_its_last_pyramid():
    run = ibm.Model(events=[ibm.death(0.1)]).simulate({"birth": [0.0] * 100}, until=5, seed=1, keep="alive")
    assert ibm.age_pyramid(run, 5)["count"].sum() == run.population.height
    for table in (lambda: ibm.rate_table(run, [0, 9], [0, 9]), lambda: ibm.age_pyramid(run, 1)):
        with pytest.raises(ibm.DataError, match="keep"):
            table()
