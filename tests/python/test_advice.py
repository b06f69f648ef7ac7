"""A newcomer's likely mistakes are answered with what to write instead."""

import ibmpop as ibm
import polars as pl
import pytest
from ibmpop import I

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
    "ibm.floor": lambda: ibm.death(round(I.age)),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_gets_advice(advice):
    with pytest.raises((ibm.Error, TypeError), match=advice):
        model = ibm.Model([MISTAKES[advice]()], traits={"plan": ["free", "paid"]})
        model.simulate({"age": [0.0], "plan": ["free"]}, until=2, seed=1)
