"""Effects, timings and the order of things at one instant, in both engines."""

import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import LEVEL, cohort, counts_follow, happenings, mean_is, near, share_is
from ibmpop import I, J, t
from scipy import stats

BIRTHS = -np.random.default_rng(1).uniform(0, 60, 2000)


@pytest.fixture
def run(stop):
    def simulate(events, people=None, *, until=5, age_max=None, start=0, **traits):
        model = ibm.Model(events, traits=traits, age_max=age_max)
        return model.simulate(people, start=start, until=until, seed=1, stop=stop)

    return simulate


def append(digit, **timing):
    """A swap that writes a digit at the end of the trait `k`."""
    return ibm.swap(set={"k": 10 * I.k + digit}, name=f"s{digit}", **timing)


def test_a_child_copies_the_parent_as_it_was_before_the_event(run):
    birth = ibm.birth(at=1, count=I.a, child={"b": I.a + I.b}, set={"a": I.b, "b": I.a})
    people = run([birth], cohort(1, a=2, b=5), a=int, b=int).population
    assert (
        people.select("birth", "entry", "parent", "a", "b").rows() == [(0, None, None, 5, 2)] + [(1, None, 0, 2, 7)] * 2
    )


def test_death_and_exit_set_the_last_traits(run):
    events = [ibm.death(at=1, where=I.id == 0, set={"x": t}), ibm.exit(at=2, set={"x": I.age}, name="move")]
    people = run(events, cohort(2, -1.0, x=0.0), x=float).population
    assert people.select("death", "cause", "out", "x").rows() == [(1, "death", False, 1), (2, "move", True, 3)]


def test_an_entry_at_a_time_happens_once(run):
    entry = ibm.entry(at=2, count=3, age=ibm.random.uniform(20, 30), traits={"x": t})
    result = run([entry], cohort(4, x=0.0), x=float)
    new = result.population[4:]
    assert new.select("entry", "parent", "x").rows() == [(2, None, 2)] * 3
    assert new["birth"].n_unique() == 3 and new["birth"].is_between(-28, -18).all()
    assert happenings(result) == [(2, "entry", id) for id in new["id"]]
    assert result.stats["accepted"].to_list() == [3]
    assert (result.at(1.9).height, result.at(2).height) == (4, 7)


def test_a_custom_event_splits_a_cell(run):
    split = ibm.custom(at=I.birth + 1, do=[ibm.remove(I), ibm.spawn({"mass": I.mass / 2}, count=2)], name="split")
    result = run([split], cohort(1, mass=8.0), until=3, mass=float)
    assert result.at(3)["mass"].to_list() == [1] * 8
    assert result.population["cause"].drop_nulls().to_list() == ["split"] * 7


def test_a_spawn_with_an_age_is_an_entry(run):
    adopt = ibm.custom(at=1, do=[ibm.spawn(age=4), ibm.spawn()])
    assert set(run([adopt], cohort(1)).population.select("birth", "entry")[1:].rows()) == {(-3, 1), (1, None)}


def test_a_count_of_zero_still_happens(run):
    result = run([ibm.birth(at=1, count=0, set={"k": 1})], cohort(1, k=0), k=int)
    assert (result.population["k"].to_list(), happenings(result)) == ([1], [(1, "birth", 0)])


@pytest.mark.parametrize(
    "event",
    [
        ibm.birth(at=1, count=-1 - I.id),
        ibm.entry(at=1, age=-t),
        ibm.entry(at=1, age=ibm.log(-t)),
        ibm.entry(at=1, age=20 * t),
        ibm.death(at=ibm.log(I.birth - 1)),
    ],
    ids=["negative count", "negative age", "NaN age", "past age_max", "NaN time"],
)
def test_a_bad_effect_or_time_is_an_error(run, event):
    with pytest.raises(ibm.SimulationError):
        run([event], cohort(1), age_max=10)


def test_scheduled_times_include_start_and_until(run):
    events = [append(k + 1, at=time) for k, time in enumerate([0.5, 1, 5, np.nextafter(5, 6), math.inf])]
    result = run(events, cohort(1, k=0), start=1, k=int)
    assert happenings(result) == [(1, "s2", 0), (5, "s3", 0)]
    assert (result.at(1)["k"][0], result.at(5)["k"][0]) == (2, 23)


def test_a_run_of_no_length_still_has_its_instant(run):
    assert run([append(1, at=0)], cohort(1, k=0), until=0, k=int).at(0)["k"].to_list() == [1]


def test_turns_follow_the_order_of_the_model_and_then_age_max(run):
    result = run([append(2, at=3), append(1, at=I.birth + 3), ibm.birth(at=3)], cohort(1, k=0), age_max=3, k=int)
    assert happenings(result) == [(3, "s2", 0), (3, "s1", 0), (3, "birth", 0), (3, "age_max", 0)]
    assert result.population.select("k", "cause").rows() == [(21, "age_max"), (21, None)]
    assert result.stats["event"].to_list() == ["s2", "s1", "birth"]


def test_a_newborn_takes_only_the_turns_still_to_come(run):
    events = [append(1, at=1), ibm.birth(at=1, child={"k": 0}), append(2, at=1)]
    assert run(events, cohort(1, k=0), k=int).population["k"].to_list() == [12, 2]


def test_a_newcomer_takes_only_the_turns_still_to_come(run):
    events = [append(1, at=I.entry), ibm.entry(at=1, traits={"k": 0}), append(2, at=I.entry)]
    assert run(events, k=int).population["k"].to_list() == [2]


def test_a_late_joiner_takes_every_turn_of_its_instant(run):
    people = pl.DataFrame({"birth": [1.0, -5.0, 2.0], "entry": [None, 1.0, None], "k": 0})
    assert run([append(1, at=1), append(2, at=I.entry)], people, k=int).population["k"].to_list() == [12, 12, 2]


def test_the_present_can_be_scheduled_unless_the_turn_has_gone(run):
    events = [append(1, at=I.due), ibm.swap(at=2, set={"due": t}), append(2, at=I.due)]
    assert run(events, cohort(1, k=0, due=9.0), k=int, due=float).population["k"].to_list() == [2]


def test_turns_come_after_a_random_event_at_the_same_time(run):
    events = [append(1, at=I.due), ibm.swap(50, where=I.k == 0, set={"due": t}), append(2, at=I.due)]
    result = run(events, cohort(200, k=0, due=9.0), k=int, due=float)
    assert set(result.population["k"]) == {12}
    assert result.events["event"].to_list() == ["swap", "s1", "s2"] * 200


def test_an_event_reschedules_itself(run):
    result = run([ibm.swap(at=I.due, set={"due": I.due + 2})], cohort(2, due=[1.0, -1.0]), due=float)
    assert happenings(result) == [(1, "swap", 0), (3, "swap", 0), (5, "swap", 0)]


def test_a_change_moves_or_cancels_a_scheduled_event(run):
    events = [ibm.swap(at=1, set={"due": I.moved}), ibm.death(at=I.due)]
    people = cohort(4, due=[3.0, 3.0, 3.0, 0.5], moved=[2.0, 4.0, 0.5, 4.0])
    assert run(events, people, due=float, moved=float).population["death"].to_list() == [2, 4, None, 0.5]


def test_an_event_happens_once_for_each_value_of_at(run):
    events = [ibm.swap(at=1, set={"due": 7.0}, name="away"), ibm.swap(at=2, set={"due": 3.0}), append(1, at=I.due)]
    assert run(events, cohort(1, k=0, due=3.0), k=int, due=float).population["k"].to_list() == [1]


def test_where_is_read_when_the_event_is_due(run):
    events = [ibm.swap(at=1, set={"on": ~I.on}), ibm.death(at=2, where=I.on)]
    assert run(events, cohort(2, on=[True, False]), on=bool).population["death"].to_list() == [None, 2]


def test_birthdays_are_exact(run):
    retire = ibm.swap(at=I.birth + 65, set={"x": I.age, "k": ibm.step([65], [0, 1])(I.age) > 0})
    last = ibm.swap(at=I.birth + 70.3, set={"y": I.age}, name="last")
    people = cohort(2000, BIRTHS, x=0.0, y=0.0, k=False)
    result = run([retire, last], people, until=80, age_max=70.3, x=float, y=float, k=bool)
    assert set(result.population.select("x", "k", "y", "cause").rows()) == {(65, True, 70.3, "age_max")}
    assert result.population["death"].to_list() == (BIRTHS + 70.3).tolist()
    assert [result.at(BIRTHS[k] + 66).filter(id=k)["age"].item() for k in range(40)] == [66] * 40


def test_an_age_given_at_the_start_is_exact(run):
    ages = np.arange(100.0)
    for start in (0.1, 2020.3, -7.7):
        result = run([ibm.death(at=I.birth + 65)], {"age": ages}, start=start, until=start)
        assert result.at(start)["age"].to_list() == [age for age in ages if age != 65]


def test_a_newcomer_has_exactly_its_age(run):
    events = [ibm.entry(total_rate=500, age=30, traits={"x": 0.0}), ibm.swap(at=I.birth + 30, set={"x": I.age})]
    assert set(run(events, x=float).population["x"]) == {30}


def test_someone_at_age_max_dies_at_once(run):
    result = run([ibm.entry(at=1, age=10)], {"age": [10.0]}, age_max=10)
    assert result.population.select("death", "cause").rows() == [(0, "age_max"), (1, "age_max")]


def test_a_rate_is_not_evaluated_where_the_event_does_not_apply(run):
    death = ibm.death(ibm.log(I.x) * ibm.sqrt(I.age - 1), where=(I.x > 1) & (I.age >= 1))
    dead = run([death], cohort(20_000, x=[-1.0, math.e] * 10_000), until=2, x=float).population["death"].is_not_null()
    assert not dead[::2].any()
    share_is(dead[1::2], 1 - math.exp(-2 / 3))


@pytest.mark.parametrize("rate", [-I.x, -I.x * I.age, -I.x * ibm.exp(t), -(I.x * t), -I.x * ibm.count()], ids=repr)
def test_a_rate_of_minus_zero_is_zero(run, rate):
    assert run([ibm.death(rate)], cohort(9, x=0.0), x=float).events.is_empty()


def test_competing_events_are_independent(run):
    causes = run([ibm.death(1, name="a"), ibm.death(1, name="b"), ibm.exit(2)], cohort(50_000), until=99).population
    counts_follow(causes["cause"].cast(pl.String).replace_strict({"a": 0, "b": 1, "exit": 2}), [0.25, 0.25, 0.5])
    mean_is(causes["death"], 0.25)


def test_a_repeated_event_is_a_poisson_process_with_fresh_draws(run):
    step = ibm.swap(I.age, set={"k": I.k + 1, "x": I.x + ibm.random.normal()})
    people = run([step], cohort(40_000, k=0, x=0.0), until=3, k=int, x=float).population
    counts_follow(people["k"], stats.poisson(4.5).pmf(range(40)))
    moved = people.filter(pl.col("k") > 0)
    assert stats.kstest(moved["x"] / moved["k"].sqrt(), "norm").pvalue > LEVEL


def test_relatives_live_independent_lives(run):
    events = [ibm.birth(at=0, count=2), ibm.death(1)]
    people = run(events, cohort(20_000), until=99).population.with_columns(family=pl.coalesce("parent", "id"))
    lives = people.sort("family", "id")["death"].to_numpy().reshape(-1, 3)
    for a, b in [(lives[:, 0], lives[:, 1]), (lives[:, 1], lives[:, 2]), (lives[1:, 0], lives[:-1, 0])]:
        mean_is((a - 1) * (b - 1), 0)
    assert len(np.unique(lives)) == lives.size


def test_inhomogeneous_entries(run):
    entries = run([ibm.entry(total_rate=4000 * t, where=t < 4)]).population["entry"]
    near(len(entries), 32_000, math.sqrt(32_000))
    assert stats.kstest((entries / 4) ** 2, "uniform").pvalue > LEVEL


def test_nothing_happens_past_the_horizon(run):
    events = [ibm.birth(0.5), ibm.death(0.3 + 0.1 * I.age), ibm.entry(total_rate=50), ibm.exit(at=I.birth + 1.5)]
    for size in (1, 30, 3000):
        result = run(events, cohort(size, np.linspace(-1, 1.3, size)), until=1.2, age_max=1.7)
        assert (
            max(result.events["time"].max(), result.spells["stop"].max(), result.population["death"].max() or 0) <= 1.2
        )


def test_disable_switches_events_off(stop):
    model = ibm.Model([ibm.death(-1), ibm.birth(at=1), ibm.entry(total_rate=9), ibm.exit(at=2)])
    result = model.simulate(cohort(1), until=3, disable=["death", "birth", "entry"], stop=stop)
    assert happenings(result) == [(2, "exit", 0)]
    assert result.stats["accepted"].to_list() == [0, 0, 0, 1]
    with pytest.raises(ibm.ModelError, match="death"):
        model.simulate(cohort(1), until=3, disable=["deth"], stop=stop)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [ibm.death()], "rate"),
        (lambda: [ibm.death(1, at=1)], "one"),
        (lambda: [ibm.death(1, total_rate=1)], "one"),
        (lambda: [ibm.death(1), ibm.death(2)], "name"),
        (lambda: [ibm.death(1, name="age_max")], "age_max"),
        (lambda: [ibm.death(at=t + 1)], "t"),
        (lambda: [ibm.death(at=I.age)], "age"),
        (lambda: [ibm.death(at=ibm.count())], "sum|count"),
        (lambda: [ibm.death(at=1, partner=1)], "partner"),
        (lambda: [ibm.death(total_rate=I.x)], "I"),
        (lambda: [ibm.death(total_rate=ibm.sum(I.x * J.x))], "I"),
        (lambda: [ibm.death(J.x, partner=1)], "J"),
        (lambda: [ibm.death(1, where=I.x)], "where"),
        (lambda: [ibm.death(1, bound=-1)], "bound"),
        (lambda: [ibm.entry(total_rate=1)], "x"),
        (lambda: [ibm.entry(total_rate=1, traits={"x": I.x})], "I"),
        (lambda: [ibm.entry(total_rate=1, traits={"x": ibm.count(others=True)})], "I|others"),
        (lambda: [ibm.birth(1, count=1.5)], "count"),
        (lambda: [ibm.birth(1, child={"xx": 1})], "x"),
        (lambda: [ibm.swap(1, set={"age": 1})], "age"),
        (lambda: [ibm.custom(1, do=[ibm.remove(J)])], "partner"),
    ],
)
def test_a_bad_event_is_refused(make, message):
    with pytest.raises(ibm.ModelError, match=message):
        ibm.Model(make(), traits={"x": float})
