"""Populations going in, frames coming out, continued runs and seeds."""

import datetime as dt
import math
import pickle

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import cohort, happenings, mean_is, same, share_is
from ibmpop import I, J, t

TRAITS = {"male": bool, "k": int, "x": float, "state": ["a", "b"]}
STILL = ibm.Model([], traits=TRAITS)
PEOPLE = {"age": [1.0, 2.5], "male": [True, False], "k": [3, -4], "x": [0.5, 1.0], "state": ["b", "a"]}
# Nothing here is random: id 7 moves at 1 and dies at 3, after a child at 2; id 5 leaves at 4; one enters at 2.5.
STORY = ibm.Model(
    [
        ibm.swap(at=1, where=I.id == 7, set={"k": 1}, name="move"),
        ibm.birth(at=2, where=I.k == 1, child={"k": 2}),
        ibm.entry(at=2.5, age=10, traits={"k": 3}),
        ibm.exit(at=4, where=I.id == 5),
    ],
    traits={"k": int},
    age_max=20,
)
CAST = {"id": [7, 5], "birth": [-17.0, -1.0], "k": [0, 0], "policy": ["p", "q"]}


def test_the_frames_of_a_known_history(stop):
    run = STORY.simulate(CAST, until=5, stop=stop, observe={"n": ibm.count(), "k": ibm.mean(J.k)}, times=[0, 1, 3, 4])
    assert run.population.columns == ["id", "birth", "death", "cause", "entry", "out", "parent", "k", "policy"]
    assert run.population.rows() == [
        (7, -17, 3, "age_max", None, False, None, 1, "p"),
        (5, -1, 4, "exit", None, True, None, 0, "q"),
        (8, 2, None, None, None, False, 7, 2, None),
        (9, -7.5, None, None, 2.5, False, None, 3, None),
    ]
    assert run.events.columns == ["time", "event", "id", "partner"]
    assert happenings(run) == [(1, "move", 7), (2, "birth", 7), (2.5, "entry", 9), (3, "age_max", 7), (4, "exit", 5)]
    assert run.spells.columns == ["id", "birth", "start", "stop", "ended_by", "k"]
    assert run.spells.drop("birth").rows() == [
        (7, 0, 1, "move", 0),
        (7, 1, 3, "age_max", 1),
        (5, 0, 4, "exit", 0),
        (8, 2, 5, None, 2),
        (9, 2.5, 5, None, 3),
    ]
    assert run.at([0.5, 4]).columns == ["time", "id", "birth", "age", "k"]
    assert run.at([0.5, 4]).drop("birth").rows() == [(0.5, 7, 17.5, 0), (0.5, 5, 1.5, 0), (4, 8, 2, 2), (4, 9, 11.5, 3)]
    assert run.series.rows() == [(0, 2, 0), (1, 2, 0.5), (3, 3, 5 / 3), (4, 2, 2.5)]
    assert run.stats.rows() == [("move", 2, 1), ("birth", 2, 1), ("entry", 1, 1), ("exit", 3, 1)]
    assert (run.start, run.time, run.stop_reason, run.params) == (0, 5, "until", {})
    assert "4, of whom 2 alive" in repr(run)
    same(pickle.loads(pickle.dumps(run)).population, run.population)


def test_every_kind_of_population_gives_the_same_run():
    frame = pl.DataFrame(PEOPLE)
    narrow = frame.cast({"age": pl.Float32, "k": pl.Int8, "male": pl.UInt8, "state": pl.Enum(["z", "b", "a"])})
    arrays = {name: np.array(column) for name, column in PEOPLE.items()}
    expected = STILL.simulate(PEOPLE, until=1).population
    assert [expected.schema[name] for name in TRAITS] == [pl.Boolean, pl.Int64, pl.Float64, pl.Enum(["a", "b"])]
    for people in (frame, narrow, narrow.to_pandas(), narrow.to_arrow(), arrays, pl.concat([frame[:1], frame[1:]])):
        same(STILL.simulate(people, until=1).population, expected)


def test_the_callers_data_is_never_changed(stop):
    arrays = {"birth": np.zeros(99), "death": np.full(99, np.nan), "x": np.ones(99)}
    frame = pl.DataFrame(arrays)
    model = ibm.Model([ibm.swap(5, set={"x": t}), ibm.death(1)], traits={"x": float})
    for people in (arrays, frame):
        assert model.simulate(people, until=9, seed=1, stop=stop).events.height > 99
    same(frame, cohort(99, death=np.nan, x=1.0))
    same(pl.DataFrame(arrays), frame)


def test_birth_wins_over_age_and_neither_is_needed_without_ages():
    assert ibm.Model().simulate({"birth": [-1], "age": [9]}, until=0).at(0)["age"].to_list() == [1]
    plain = {"x": [1.0]}
    assert ibm.Model(traits={"x": float}).simulate(plain, start=3, until=4).population["birth"].to_list() == [3]
    for model in (ibm.Model([ibm.death(I.age)]), ibm.Model([ibm.death(at=I.birth + 1)]), ibm.Model(age_max=9)):
        with pytest.raises(ibm.DataError, match="birth"):
            model.simulate(plain, until=1)


def test_the_dead_are_carried_through_and_late_joiners_wait(stop):
    people = {
        "birth": [-5.0, -5.0, -5.0, 2.0, 9.0],
        "death": [0.0, -1.0, None, None, None],
        "cause": ["old", None, None, None, None],
        "out": [False, True, None, None, None],
        "entry": [None, -2.0, 1.0, None, None],
    }
    model = ibm.Model([ibm.death(at=I.entry + 2)])
    run = model.simulate(people, until=5, stop=stop, observe={"n": ibm.count()}, times=range(5))
    assert run.population["death"].to_list() == [0, -1, 3, 4, None]
    assert run.population.select("cause", "out")[:3].rows() == [("old", False), (None, True), ("death", False)]
    assert run.series["n"].to_list() == [0, 1, 2, 1, 0]
    assert run.spells.select("id", "start", "stop").rows() == [(2, 1, 3), (3, 2, 4)]
    assert model.simulate(run, until=12, stop=stop).population["death"][4] == 11


@pytest.mark.parametrize(
    "known", [{"id": [-5, -9]}, {"id": [2**62, 1]}, {"parent": [2, 3]}, {"id": [0, 1], "parent": [None, 2]}], ids=str
)
def test_newcomers_get_ids_that_nobody_has(known, stop):
    people = ibm.Model([ibm.birth(at=1)]).simulate({"age": [1, 2], **known}, until=1, stop=stop).population
    assert people["id"].is_unique().all()
    assert not {*people["id"][2:]} & {*known.get("parent", [])}
    assert people["parent"][2:].to_list() == people["id"][:2].to_list()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": [1.0, None]}, "age.*row 1"),
        ({"age": [math.inf, 1.0]}, "age.*row 0"),
        ({"age": ["1", "2"]}, "age"),
        ({"age": [1.0, 121.0]}, "row 1.*age_max"),
        ({"age": [1.0, 2.0], "entry": [None, 130.0]}, "row 1.*age_max"),
        ({"male": [True, None]}, "male.*row 1"),
        ({"male": [0, 2]}, "male.*row 1"),
        ({"k": [1.0, 1.5]}, "k.*1.5.*row 1"),
        ({"k": [0, 2**53]}, "k.*row 1"),
        ({"x": [math.nan, 1.0]}, "x.*row 0"),
        ({"x": ["1", "2"]}, "x"),
        ({"x": [1.0]}, "table"),
        ({"x": None}, "x"),
        ({"state": ["a", "B"]}, 'row 1.*did you mean "b"'),
        ({"state": [0, 1]}, "state"),
        ({"id": [4, 4]}, "4.*rows 0 and 1"),
        ({"id": [4, None]}, "id.*row 1"),
        ({"id": [0.5, 1.0]}, "id.*row 0"),
        ({"death": [None, 0.5]}, "row 1.*death"),
        ({"death": [-3.0, None]}, "row 0.*before"),
        ({"entry": [None, -3.0]}, "row 1.*before"),
        ({"cause": ["old", None]}, "row 0"),
    ],
    ids=str,
)
def test_a_bad_population_is_refused(change, message):
    people = {name: column for name, column in {**PEOPLE, **change}.items() if column is not None}
    with pytest.raises(ibm.DataError, match=message):
        ibm.Model(traits=TRAITS, age_max=120).simulate(people, until=200)


@pytest.mark.parametrize(
    "options",
    [
        *({"until": until} for until in (-1, math.inf, math.nan, None, "5", 10**400)),
        *({"times": times} for times in ([2], [-1], [1, 0], [math.nan], "1", [[0, 1]], [t])),
        *({"seed": seed} for seed in (-1, 2**64, 0.5, "1")),
        *({name: -1} for name in ("replicate", "threads", "max_population")),
        {"keep": "all"},
    ],
    ids=lambda options: str(options)[:40],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ibm.DataError, match=next(iter(options))):
        ibm.Model().simulate(**{"until": 1, **options})


def test_dates_are_times():
    model = ibm.Model([ibm.death(at=dt.date(2021, 1, 1))])
    run = model.simulate({"birth": [dt.date(2000, 1, 1)]}, start=dt.date(2020, 1, 1), until=dt.date(2022, 1, 1))
    assert (run.start, run.time, run.at(dt.date(2020, 1, 1))["age"][0]) == (2020, 2022, 20)
    assert run.population["death"].to_list() == [2021]


def test_extinction_is_no_stop_and_a_mean_of_nobody_is_null(stop):
    observe = {"n": ibm.count(), "age": ibm.mean(J.age), "old": ibm.mean(J.age, where=J.age > 5), "t": 2 * t}
    run = ibm.Model([ibm.death(at=1)]).simulate(cohort(2, -1.0), until=3, observe=observe, stop=stop)
    assert run.series.rows() == [(0, 2, 1, None, 0), (3, 0, None, None, 6)]
    assert (run.series.schema["n"], run.time, run.stop_reason) == (pl.Int64, 3, "until")


@pytest.mark.parametrize("value", [I.age, J.age, ibm.count(others=True), ibm.random.uniform(), ibm.sum(J.y)], ids=repr)
def test_what_cannot_be_observed(value):
    with pytest.raises(ibm.ModelError, match="watched"):
        ibm.Model().simulate(until=1, observe={"watched": value})


def test_keep_alive_holds_the_survivors_with_their_carried_columns(stop):
    run = STORY.simulate(CAST, until=3.5, keep="alive", stop=stop)
    assert run.population.select("birth", "policy").rows() == [(-1, "q"), (2, None), (-7.5, None)]
    assert run.at(3.5).height == 3
    for frame in (lambda: run.events, lambda: run.spells, lambda: run.at(1)):
        with pytest.raises(ibm.DataError, match="keep"):
            frame()
    assert happenings(STORY.simulate(run, until=5, stop=stop)) == [(4, "exit", 5)]


@pytest.mark.parametrize("middle", [0, 1, 2, 2.2, 3, 5])
def test_a_history_is_the_same_in_two_legs(middle, stop):
    whole = STORY.simulate(CAST, until=5, stop=stop)
    first = STORY.simulate(CAST, until=middle, stop=stop)
    before = first.population.clone()
    second = STORY.simulate(pickle.loads(pickle.dumps(first)), until=5, stop=stop)
    for frame in ("population", "events", "spells"):
        same(getattr(second, frame), getattr(whole, frame))
    assert (second.start, second.series["time"][0]) == (0, middle)
    assert (first.stats["accepted"] + second.stats["accepted"]).equals(whole.stats["accepted"])
    same(STORY.simulate(first, until=5).events, whole.events)
    same(pickle.loads(pickle.dumps(first)).population, before)


def test_another_model_continues_with_the_parameters_that_it_has(stop):
    a, b, c = (ibm.param(name, 1.0) for name in "abc")
    first = ibm.Model([ibm.swap(at=1, set={"x": a + b, "k": 1})], traits={"x": float, "k": int})
    other = ibm.Model([ibm.swap(at=3, set={"x": a + c}, name="later")], traits={"k": int, "x": float})
    run = first.simulate(cohort(1, x=0.0, k=0), until=2, params={"a": 10, "b": 20}, stop=stop)
    more = other.simulate(run, until=4, stop=stop)
    assert more.params == {"a": 10, "c": 1}
    assert more.at([0, 2, 4]).select("x", "k").rows() == [(0, 0), (30, 1), (11, 1)]
    assert other.simulate(run, until=4, params={"a": 5}, stop=stop).population["x"].to_list() == [6]
    for model, options in [(STILL, {"until": 4}), (first, {"until": 1}), (first, {"until": 4, "start": 3})]:
        with pytest.raises(ibm.DataError):
            model.simulate(run, **options)


def test_each_leg_draws_afresh_with_the_same_seed(stop):
    model = ibm.Model([ibm.death(1), ibm.entry(total_rate=1000)])
    first = model.simulate(cohort(40_000), until=1, seed=1, stop=stop)
    # A leg may also start from a frame.
    for people, start in [(first, 0), (first.population, 1)]:
        rows = model.simulate(people, start=start, until=2, seed=1, stop=stop).population
        share_is(rows["death"][:40_000].is_null(), math.exp(-2))
        assert (rows["entry"].drop_nulls() % 1).round(12).is_unique().all()


def test_seeds_and_replicates_are_independent_and_kept(stop):
    def lives(**options):
        run = ibm.Model([ibm.death(1)]).simulate(cohort(20_000), until=99, stop=stop, **options)
        return run.seed, run.population["death"].to_numpy() - 1

    plain = lives(seed=0)[1]
    for options in ({"seed": 1}, {"seed": 2**63}, {"seed": 2**64 - 1}, {"seed": 0, "replicate": 1}):
        other = lives(**options)[1]
        mean_is(plain * other, 0)
        assert not np.isin(other, plain).any()
    seed, drawn = lives()
    assert seed != lives()[0]
    assert np.array_equal(lives(seed=seed)[1], drawn)


@pytest.mark.parametrize("extra", [0, 6], ids=["few events", "many events"])
@pytest.mark.parametrize(
    "use",
    [
        lambda p: ibm.where(I.exposed, p, 0.3),
        lambda p: ibm.where(I.exposed, p * I.age, 0.1 * I.age),
        lambda p: ibm.where(I.exposed, p, 0.1) * ibm.exp(0.1 * I.age) + 0.05 * I.x,
        lambda p: ibm.gompertz(0.1, ibm.where(I.exposed, p, 0.2))(I.age),
        lambda p: ibm.array([ibm.gompertz(0.1, 0.2), ibm.gompertz(p, 0.1)])[I.exposed](I.age),
        lambda p: ibm.array([ibm.weibull(2, 4, kind="hazard"), ibm.weibull(p + 0.6, kind="hazard")])[I.exposed](I.age),
        lambda p: ibm.where(I.exposed, ibm.maximum(t - p, 0), 0.1 * t),
    ],
)
def test_whoever_a_parameter_does_not_touch_lives_the_same_life(use, extra):
    model = ibm.Model(
        [
            ibm.death(use(ibm.param("p", 0.3))),
            ibm.birth(0.3 + 0.02 * I.age, child={"x": ibm.random.uniform(), "exposed": I.exposed}),
            ibm.birth(ibm.param("p", 0.3) / 4, where=I.exposed, name="more"),
            ibm.entry(total_rate=100, traits={"exposed": ibm.random.bernoulli(0.5), "x": 1.0}),
            *(ibm.swap(0.01 * I.age, set={"x": ibm.random.uniform()}, name=f"swap{k}") for k in range(extra)),
        ],
        traits={"exposed": bool, "x": float},
    )
    people = cohort(3000, -np.linspace(0, 3, 3000), exposed=[True, False] * 1500, x=0.5)
    runs = [model.simulate(people, until=4, seed=1, params={"p": p}) for p in (0.3, 0, 1, 0.9)]
    spared = [run.spells.filter(~pl.col("exposed")).drop("id").sort("birth", "start", "stop") for run in runs]
    for other in spared[1:]:
        same(other, spared[0])
    assert len({run.population.height for run in runs}) == 4


def test_a_run_of_many_blocks_is_the_same_on_any_threads():
    events = [ibm.birth(0.3, child={"x": ibm.random.normal(I.x)}), ibm.death(0.1 * I.age)]
    model = ibm.Model([*events, ibm.entry(total_rate=9000, traits={"x": t})], traits={"x": float})
    options = {"until": 2, "seed": 1, "observe": {"x": ibm.sum(J.x * J.age)}}
    one, *others = (
        model.simulate(cohort(300_000, x=0.0), threads=threads, keep=keep, **options)
        for threads, keep in [(1, "history"), (5, "history"), (2, "alive")]
    )
    same(others[0].population, one.population)
    same(others[1].at(2).drop("id"), one.at(2).drop("id"))
    for other in others:
        same(other.series, one.series)


def test_progress_is_shown_only_when_wanted(capsys):
    STORY.simulate(CAST, until=5)
    assert capsys.readouterr().err == ""
    STORY.simulate(CAST, until=5, progress=True)
    assert "100%" in capsys.readouterr().err


def test_names_stay_text_in_a_notebook():
    model = ibm.Model([ibm.swap(1, set={"<i>": "<u>"}, name="<b>")], traits={"<i>": ["<u>"]})
    for html in (model._repr_html_(), model.simulate(until=1)._repr_html_()):
        assert "&lt;b&gt;" in html
        assert not any(tag in html for tag in ("<i>", "<u>", "<b>:", "<b></td>"))
