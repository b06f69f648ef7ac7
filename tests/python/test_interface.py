"""What is public, and that an argument of a wrong kind raises one of the package's errors wherever it is given."""

import contextlib
import inspect

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from ibmpop import I, t

MODEL = ibm.Model([ibm.death(ibm.param("a", 1))], traits={"s": ["a", "b"]})
PEOPLE = {"s": ["a"] * 3, "age": 1.0}
RUN = MODEL.simulate(PEOPLE, until=1, seed=1)
CURVE, TABLE = ibm.step([], [1]), ibm.Table({"a": [0], "rate": [1]})
SURROGATE = "caf\udce9"


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


@pytest.mark.parametrize("module", [ibm, ibm.random, ibm.plot, ibm.approx], ids=lambda module: module.__name__)
def test_a_module_shows_only_what_it_exports(module):
    assert public(module) == set(module.__all__) - {"__version__"}


def test_an_object_shows_only_its_documented_members():
    frames = {"population", "at", "events", "spells", "series", "stats"}
    assert public(RUN) == frames | {"start", "time", "seed", "params", "seconds", "stop_reason"}
    assert public(MODEL) == {"simulate", "replicate", "to_json", "from_json"}
    assert public(t) == {"is_in"}
    assert [public(thing) for thing in (I, CURVE, TABLE, ibm.death(1), ibm.remove(I))] == [set()] * 5


LIMIT = {"model": MODEL, "population": PEOPLE, "observe": {"n": ibm.count()}, "times": [1]}
CALLS = {
    MODEL.simulate: {"population": PEOPLE, "until": 1},
    MODEL.replicate: {"population": PEOPLE, "until": 1, "n": 2},
    RUN.at: {},
    t.is_in: {},
    ibm.Model: {},
    ibm.Table: {"frame": {"rate": [1]}},
    ibm.age_pyramid: {"source": RUN, "time": 1},
    ibm.alive: {"source": RUN.population, "time": 1},
    ibm.approx.tau_leap: {**LIMIT, "dt": 0.5},
    ibm.array: {},
    ibm.birth: {"rate": 1},
    ibm.count: {},
    ibm.custom: {"rate": 1, "do": []},
    ibm.linear: {"x": [0, 1], "y": [0, 1]},
    ibm.match: {"x": 1, "cases": {1: 1}},
    ibm.param: {"name": "a", "default": 1},
    ibm.piecewise_x: {"breaks": [], "curves": [CURVE]},
    ibm.populate: {"counts": {"count": [1]}},
    ibm.random.choice: {"weights": [1]},
    ibm.rate_table: {"source": RUN, "ages": [0, 9], "periods": [0, 1]},
    ibm.read_population: {"path": "table.csv"},
    ibm.read_rates: {"path": "table.csv"},
    ibm.sum: {"w": 1},
    ibm.to_dates: {},
    ibm.to_years: {},
    ibm.update: {"who": I, "set": {}},
    ibm.weibull: {"shape": 1, "kind": "hazard"},
}
WRONG = [t, I, CURVE, [t], [I], pl.col("a"), np.array([1, 2]), np.array(1), object(), "\0"]
WRONG += [SURROGATE, "\ud800", [SURROGATE], {SURROGATE: 1}, {SURROGATE: "age"}, [{SURROGATE: 1}]]


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_no_argument_raises_an_error_of_python(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text("age,rate\n0,0.1\n1,0.2\n")
    for name in inspect.signature(function).parameters:
        with pytest.raises(ibm.Error):
            function(**{**CALLS[function], name: object()})
        for value in WRONG:
            with contextlib.suppress(ibm.Error, *([OSError] if name == "path" else [])):
                function(**{**CALLS[function], name: value})


@pytest.mark.parametrize(
    "use",
    [
        lambda name: I[name],
        lambda name: t == name,
        lambda name: ibm.death(1, name=name),
        lambda name: ibm.Model(traits={"s": [name]}),
        lambda name: MODEL.simulate(until=1, observe={name: 1}),
        lambda name: MODEL.simulate(until=1, disable=name),
        lambda name: ibm.rate_table(RUN, [0, 9], [0, 1], event=name),
    ],
)
def test_a_name_that_is_not_unicode_is_shown(use):
    with pytest.raises(ibm.Error, match=r"lone surrogate in .*caf\\udce9"):
        use(SURROGATE)
