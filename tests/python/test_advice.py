"""A newcomer's likely mistakes are answered with what to write instead."""

import datetime as dt
import warnings

import ibmpop as ibm
import numpy as np
import pandas as pd
import polars as pl
import pytest
from ibmpop import I, J, t

CLOSED = ibm.Table({"age": [0], "age_end": [1], "rate": [0.0]})
MISTAKES = {
    "store t in a float trait": lambda: ibm.swap(1, set={"age": 0}),
    "the time is t": lambda: ibm.death(I.t),
    "column of a result": lambda: ibm.death(I.parent),
    "the weights first": lambda: ibm.swap(1, set={"plan": ibm.random.choice(["free", "paid"], [0.8, 0.2])}),
    "ibm.match": lambda: ibm.death({"free": 0.1, "paid": 0.2}),
    "Polars column": lambda: ibm.death(pl.col("age")),
    "at= is one time": lambda: ibm.death(at=[1, 2]),
    "ibm.read_rates": lambda: ibm.death(ibm.Table("rates.csv")(age=I.age)),
    "leave the last band open": lambda: ibm.death(CLOSED(age=I.age)),
    "for a power": lambda: ibm.death(I.age ^ 2),
    "others=True": lambda: ibm.death(ibm.count(I != J)),
    "I.id != J.id": lambda: ibm.death(1, partner=I == J),
    "the trait 'plan'.*not a function": lambda: ibm.swap(1, set={"plan": ibm.random.choice}),
    "ibm.populate": lambda: ibm.Model().simulate(100, until=1),
    "ibm.rate_table": lambda: ibm.plot.rates(ibm.Model().simulate(until=1)),
    "ibm.floor": lambda: ibm.death(round(I.age)),
    "int does not.*ibm.floor": lambda: int(I.age),
    "ibm.linear": lambda: np.interp(I.age, [0, 1], [1, 2]),
    "ibm.exp": lambda: I.age.exp(),
    "x.is_in": lambda: I.plan.isin(["free"]),
    "weights, labels": lambda: ibm.swap(1, set={"plan": ibm.random.choice([0.8, 0.2])}),
    "bernoulli": lambda: ibm.Model([ibm.birth(1, child={"male": 0.51})], traits={"male": bool}),
    "For a delay": lambda: ibm.death(at=I.birth + ibm.random.gamma(2)),
    "in years, as in": lambda: I.birth + dt.timedelta(90),
    "datetime.date": lambda: ibm.Model().simulate(until="2030-01-01"),
    "a date is a float": lambda: ibm.Model(traits={"due": dt.date}),
    "list the labels": lambda: ibm.Model(traits={"plan": str}),
    "item 0.*unpack it": lambda: [ibm.death(1)],
    "do= of ibm.custom": lambda: ibm.remove(I),
    "stop: .*not a function": lambda: ibm.Model().simulate(until=1, stop=len),
    "'x' is an expression.*NumPy": lambda: ibm.populate({"x": ibm.random.normal(), "count": [9]}),
    "'count': .9.": lambda: ibm.populate(9),
    "for one band": lambda: ibm.rate_table({"birth": [0]}, None, [0, 1]),
    "read_text": lambda: ibm.Model.from_json("model.json"),
    "Expr is only for annotations": lambda: ibm.Expr(1),
    "Event is only for annotations": lambda: ibm.Event("death"),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_gets_advice(advice):
    with pytest.raises((ibm.Error, TypeError, AttributeError), match=advice):
        model = ibm.Model([MISTAKES[advice]()], traits={"plan": ["free", "paid"]})
        model.simulate({"age": [0.0], "plan": ["free"]}, until=2, seed=1)


def test_a_pyramid_given_as_a_population_is_noticed():
    with pytest.warns(UserWarning, match="populate") as caught:
        run = ibm.Model().simulate({"age": [0], "age_end": [5], "count": [99]}, until=1)
    assert (run.population.height, caught[0].filename) == (1, __file__)


DOUBTS = {
    r"count.I.ill.` reads I and not J": lambda: ibm.death(ibm.count(I.ill) / ibm.count(J.ill)),
    r"mean.I.x.` reads I and not J": lambda: ibm.birth(1, child={"x": ibm.mean(I.x)}),
    "I.age == 65` holds only for an instant": lambda: ibm.exit(1, where=I.ill & (I.age == 65)),
    "t % 1 == 0.25` holds only for an instant": lambda: ibm.entry(total_rate=1, where=t % 1 == 0.25),
    "born before 1960.*start=": lambda: ibm.Model().simulate({"birth": [1970, 1960]}, until=5),
    "until is a date.*start=": lambda: ibm.Model().replicate({"age": [9]}, n=1, until=dt.date(2030, 1, 1)),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_what_is_valid_but_seldom_meant_gets_a_warning(doubt):
    with pytest.warns(UserWarning, match=doubt) as caught:
        DOUBTS[doubt]()
    assert [warning.filename for warning in caught] == [__file__]


def test_their_sound_neighbours_get_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ibm.death(I.x * ibm.count() + ibm.mean(I.x, where=J.ill), where=(ibm.floor(I.age) == 65) | (I.birth == 0))
        ibm.exit(at=10, where=I.age == 65)
        ibm.Model().simulate({"birth": [1960]}, start=2020, until=dt.date(2030, 1, 1))
        ibm.Model().simulate({"birth": [1960], "entry": [2020]}, until=2030)


def test_a_named_index_of_pandas_is_a_column():
    rates = pd.DataFrame({"plan": ["free", "free", "paid"], "rate": [1.0, 3.0, 5.0]})
    assert ibm.Table(rates.groupby("plan").mean())(plan="free") == 2
    people = pd.DataFrame({"id": [7, 9], "age": 1.0})
    for frame in (people.set_index("id"), people.set_index("id", drop=False)):
        assert ibm.Model().simulate(frame, until=1).population["id"].to_list() == [7, 9]


NOBODY = ibm.mean(J.x * J.age, where=J.x > 5)


@pytest.mark.parametrize(
    "event",
    [
        ibm.death(NOBODY),
        ibm.death(total_rate=NOBODY),
        ibm.swap(9, set={"x": NOBODY}),
        ibm.death(ibm.mean(J.x, where=J.x > I.x)),
    ],
    ids=repr,
)
def test_a_mean_over_nobody_is_named(event):
    with pytest.raises(ibm.SimulationError, match="mean over nobody"):
        ibm.Model([event], traits={"x": float}).simulate({"age": [0.0], "x": [1.0]}, until=5, seed=1)


def test_stop_waits_for_a_mean_over_nobody():
    model = ibm.Model([ibm.swap(at=2, set={"x": 6.0})], traits={"x": float})
    assert model.simulate({"x": [1.0]}, until=5, stop=ibm.mean(J.x, where=J.x > 5) > 0).time == 2
