"""A newcomer's likely mistakes are answered with what to write instead."""

import ibmpop as ibm
import polars as pl
import pytest
from ibmpop import I, J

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
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_gets_advice(advice):
    with pytest.raises((ibm.Error, TypeError), match=advice):
        model = ibm.Model([MISTAKES[advice]()], traits={"plan": ["free", "paid"]})
        model.simulate({"age": [0.0], "plan": ["free"]}, until=2, seed=1)


def test_a_pyramid_given_as_a_population_is_noticed():
    with pytest.warns(UserWarning, match="populate") as caught:
        run = ibm.Model().simulate({"age": [0], "age_end": [5], "count": [99]}, until=1)
    assert (run.population.height, caught[0].filename) == (1, __file__)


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
