"""Populations drawn from counts."""

import datetime as dt
import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from scipy import stats


def test_exact_counts_come_back_from_a_pyramid():
    counts = pl.DataFrame({"age": [0, 0, 1, 1, 5, 5], "male": [False, True] * 3, "count": [30, 0, 200, 7, 1000, 3]})
    people = ibm.populate(counts, time=dt.date(2014, 7, 1), seed=1)
    pyramid = ibm.age_pyramid(people, dt.date(2014, 7, 1), ages=[0, 1, 5, 9], by="male")
    assert pyramid.select(counts.columns).equals(counts)
    assert ibm.populate(pyramid.drop("time")).columns == people.columns == ["birth", "male"]


def test_a_sample_follows_the_counts_and_is_uniform_within_bands():
    counts = {"age": [0, 10, 30], "age_end": [10, 30, None], "count": [0.5, 0.25, 0.25]}
    ages = -ibm.populate(counts, size=200_000, age_max=35, seed=2)["birth"].to_numpy()
    assert len(ages) == 200_000
    assert ages.min() >= 0 and ages.max() < 35
    assert stats.kstest(ages, lambda age: np.interp(age, [0, 10, 30, 35], [0, 0.5, 0.75, 1])).pvalue > 1e-5


@pytest.mark.parametrize(("ages", "age_max", "end"), [([3], None, 4), ([10, 0, 4], None, 16), ([10, 0], 12.5, 12.5)])
def test_the_last_band(ages, age_max, end):
    people = ibm.populate({"age": ages, "count": [2000] * len(ages)}, age_max=age_max, seed=3)
    assert end - 0.05 < -people["birth"].min() < end


def test_a_sample_leaves_out_bands_beyond_age_max():
    assert ibm.populate({"age": [0, 10], "count": [1, 99]}, size=50, age_max=10, seed=4)["birth"].min() > -10


def test_traits_keep_their_types_and_without_ages_all_are_newborn():
    state = pl.Series("state", ["I", "S"], pl.Enum(["S", "I"]))
    people = ibm.populate(pl.DataFrame([state, pl.Series("count", [1, 2])]), time=5)
    assert people.rows() == [(5, "I"), (5, "S"), (5, "S")]
    assert people["state"].dtype == state.dtype


def test_a_seed_fixes_the_draw():
    def draw(seed):
        return ibm.populate({"age": [0, 5], "count": [1, 2]}, size=100, seed=seed)

    assert draw(2**64 - 1).equals(draw(2**64 - 1))
    assert not draw(1).equals(draw(2))
    assert not draw(None).equals(draw(None))


def test_nobody():
    assert ibm.populate({"age": [0], "male": [True], "count": [0]}).shape == (0, 2)
    assert ibm.populate({"count": [1]}, size=0).shape == (0, 1)
    assert ibm.populate({"age": [], "count": []}).shape == (0, 1)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({"age": [0]}, {}, "needs a column `count`"),
        ({"count": [1, 2.5]}, {}, "row 1 of counts has count 2.5: round the counts, or give `size`"),
        ({"count": [-1]}, {}, "0 or more"),
        ({"count": [1, None]}, {"size": 1}, "count null"),
        ({"count": ["1"]}, {}, "must hold numbers"),
        ({"count": [0]}, {"size": 1}, "add up to 0"),
        ({"count": [1e300]}, {}, "memory"),
        ({"count": [1]}, {"size": 10**15}, "memory"),
        ({"count": [1]}, {"size": 2.5}, "size must be an int"),
        ({"count": [1]}, {"seed": -1}, "seed must be an int"),
        ({"count": [1]}, {"time": math.inf}, "finite"),
        ({"count": [1], "time": [0]}, {}, "drop the column"),
        ({"count": [1], "age": [-1]}, {}, "0 or more"),
        ({"count": [1], "age": [5], "age_end": [5]}, {}, "end above"),
        ({"count": [1], "age": [5], "age_end": [None]}, {}, "give `age_max`"),
        ({"count": [1], "age": [5]}, {"age_max": 5}, "raise age_max"),
        ({"count": [1], "age": [5]}, {"time": 1e18}, "cannot be told apart"),
    ],
)
def test_bad_input_is_named(counts, options, message):
    with pytest.raises(ibm.DataError, match=message):
        ibm.populate(counts, **options)
