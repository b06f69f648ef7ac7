"""Many runs in this process."""

import math
import os
import pickle
import re
import signal
import subprocess
import sys
import threading

import ibmpop as ibm
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ibmpop import I, J
from polars.testing import assert_frame_equal

PEOPLE = {"age": [1.0, 20.0, 35.0, 60.0] * 5, "ill": [False, True] * 10, "code": list("abcd") * 5}
OBSERVE = {"alive": ibm.count(), "ill": ibm.count(J.ill), "age": ibm.mean(J.age)}
MORTAL = ibm.Model([ibm.death(ibm.param("mu", 1.0))])


def town(contact=None):
    events = [
        ibm.birth(ibm.step([15, 45], [0, 0.1, 0])(I.age), child={"ill": ibm.random.bernoulli(0.2)}),
        ibm.death(ibm.param("level", 0.01) * ibm.exp(0.03 * I.age) * ibm.where(I.ill, 3, 1)),
        ibm.swap(0.1 if contact is None else contact, where=~I.ill, set={"ill": True}),
        ibm.swap(at=I.birth + 30, set={"ill": False}, name="cure"),
        ibm.entry(total_rate=ibm.param("inflow", 1), age=ibm.random.uniform(0, 50), traits={"ill": False}),
    ]
    return ibm.Model(events, traits={"ill": bool}, age_max=70)


def everyone(run):
    return run.population


@pytest.mark.parametrize("contact", [None, 0.01 * ibm.count(J.ill)], ids=["independent", "interacting"])
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**64 - 1),
    n=st.integers(1, 6),
    levels=st.lists(st.floats(0, 0.1), min_size=1, max_size=3),
    paired=st.booleans(),
    threads=st.integers(1, 4),
)
def test_each_replicate_is_the_run_made_alone(contact, seed, n, levels, paired, threads):
    model, shared = town(contact), {"until": 15, "seed": seed, "observe": OBSERVE, "times": [0, 7.5, 15]}
    job = {"n": n, "scenarios": [{"level": level} for level in levels], "paired": paired, "threads": threads}
    series = model.replicate(PEOPLE, **job, **shared)
    lives = model.replicate(PEOPLE, summarize=everyone, **job, **shared)
    assert series.columns == ["scenario", "level", "replicate", "time", *OBSERVE]
    places = [(s, k if paired else s * n + k) for s in range(len(levels)) for k in range(n)]
    assert series.select("scenario", "replicate").rows() == [place for place in places for _ in range(3)]
    for scenario, replicate in places:
        alone = model.simulate(PEOPLE, params={"level": levels[scenario]}, replicate=replicate, **shared)
        for table, expected in ((series, alone.series), (lives, alone.population)):
            rows = table.filter(scenario=scenario, replicate=replicate, level=levels[scenario])
            assert_frame_equal(rows.drop("scenario", "level", "replicate"), expected, check_exact=True)


def test_a_linear_birth_and_death_process_has_its_mean_and_its_extinctions():
    n, birth, death, until = 40_000, 1.0, 0.6, 2
    model = ibm.Model([ibm.birth(birth), ibm.death(death)])
    runs = model.replicate({"birth": [0]}, n=n, until=until, observe={"x": ibm.count()}, times=[until], seed=1)
    growth = math.exp((birth - death) * until)
    variance = (birth + death) / (birth - death) * growth * (growth - 1)
    extinct = death * (growth - 1) / (birth * growth - death)
    assert abs(runs["x"].mean() - growth) < 4.5 * math.sqrt(variance / n)
    assert abs((runs["x"] == 0).mean() - extinct) < 4.5 * math.sqrt(extinct * (1 - extinct) / n)
    assert abs(np.corrcoef(runs["x"][1:], runs["x"][:-1])[0, 1]) < 4.5 / math.sqrt(n)


def test_a_few_large_runs_do_not_depend_on_threads():
    people = pl.DataFrame(PEOPLE).sample(10_000, with_replacement=True, seed=1)
    one, many = (town().replicate(people, n=2, until=9, observe=OBSERVE, seed=1, threads=k) for k in (1, 6))
    assert one.equals(many)


@pytest.mark.parametrize("form", [pl.DataFrame, pd.DataFrame, dict, lambda columns: pl.DataFrame(columns).to_dicts()])
def test_scenarios_in_any_form(form):
    job = {"n": 2, "until": 5, "observe": OBSERVE, "seed": 1}
    expected = town().replicate(PEOPLE, scenarios=[{"level": 0.1, "inflow": 0}, {"level": 0.2, "inflow": 3}], **job)
    assert town().replicate(PEOPLE, scenarios=form({"level": [0.1, 0.2], "inflow": [0, 3]}), **job).equals(expected)


def test_a_scenario_shows_the_scalars_in_force():
    model = ibm.Model([ibm.death(ibm.param("a", 1) * ibm.param("b", 0.5) * ibm.param("v", [1.0, 2.0])[0])])
    scenarios = [{"a": 2, "v": [0.0, 0.0]}, {"b": 0.25}, {"a": 0.5}]
    table = model.replicate(None, n=1, until=1, times=[1], scenarios=scenarios, params={"b": 4.0})
    assert table.columns == ["scenario", "a", "b", "replicate", "time"]
    assert table.rows() == [(0, 2.0, 4.0, 0, 1.0), (1, 1.0, 0.25, 0, 1.0), (2, 0.5, 4.0, 0, 1.0)]


def test_replicates_continue_a_run():
    first = town().simulate(PEOPLE, until=5, seed=1, params={"level": 0.02})
    table = town().replicate(first, n=3, until=10, seed=2, summarize=everyone)
    alone = town().simulate(first, until=10, seed=2, replicate=2)
    assert table.filter(replicate=2).drop("replicate").equals(alone.population)


def test_a_stop_ends_each_replicate_by_itself():
    job = {"until": 50, "seed": 1, "observe": {"n": ibm.count()}, "times": range(50), "stop": ibm.count() < 3}
    table = MORTAL.replicate({"birth": [0] * 30}, n=20, **job)
    assert table["replicate"].value_counts()["count"].n_unique() > 1
    alone = MORTAL.simulate({"birth": [0] * 30}, replicate=19, **job)
    assert table.filter(replicate=19).drop("replicate").equals(alone.series)


def test_an_observed_label_stays_one_where_some_runs_have_a_null():
    observe = {"n": ibm.count(), "stage": ibm.where(ibm.mean(J.age) > 0.5, "old", "young")}
    table = MORTAL.replicate({"birth": [0]}, n=30, until=1, seed=1, observe=observe)
    assert set(table.select("time", "n", "stage").rows()) == {(0, 1, "young"), (1, 1, "old"), (1, 0, None)}


def test_summaries_may_differ_in_length_and_widen_their_type():
    def deaths(run):
        times = run.population["death"].drop_nulls().to_list()
        return {"death": times} if times else {"death": pl.Series([], dtype=pl.Null)}

    table = MORTAL.replicate({"birth": [0]}, n=1100, until=1, seed=1, summarize=deaths)
    alive = MORTAL.replicate({"birth": [0]}, n=1100, until=1, seed=1, observe={"n": ibm.count()}, times=[1])
    assert table.schema == {"replicate": pl.Int64, "death": pl.Float64}
    assert table["replicate"].equals(alive.filter(n=0)["replicate"])


@pytest.mark.parametrize("threads", [1, 4])
def test_the_first_failing_run_is_named_and_fails_alone(threads):
    model = ibm.Model(
        [ibm.swap(at=0, set={"x": ibm.random.uniform()}), ibm.death(I.x - ibm.param("cut", 0.0))], traits={"x": float}
    )
    job = {"until": 1, "seed": 5}
    draws = model.replicate({"x": [1.0]}, n=300, summarize=lambda run: run.population.select("x"), **job)
    first = draws.filter(pl.col("x") < 0.03)["replicate"][0]
    with pytest.raises(ibm.SimulationError, match=f"^scenario 1, replicate {first} .*seed=5, ") as together:
        model.replicate({"x": [1.0]}, n=300, scenarios=[{}, {"cut": 0.03}], threads=threads, **job)
    with pytest.raises(ibm.SimulationError) as alone:
        model.simulate({"x": [1.0]}, params={"cut": 0.03}, replicate=first, **job)
    assert str(together.value).endswith(str(alone.value))


def test_an_error_in_summarize_keeps_its_type_and_names_the_run():
    with pytest.raises(ZeroDivisionError) as caught:
        MORTAL.replicate(None, n=3, until=1, seed=4, summarize=lambda run: 1 / 0)
    assert caught.value.__notes__ == ["in summarize, for scenario 0, replicate 0 of seed=4"]


def test_a_misspelt_parameter_is_found_before_any_run():
    seen = []
    with pytest.raises(ibm.ModelError, match=r'scenario 9: unknown parameter "mus"; did you mean "mu"'):
        MORTAL.replicate(None, n=9, until=1, scenarios=[{"mu": 1}] * 9 + [{"mus": 1}], summarize=seen.append)
    assert not seen


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n must be an int"),
        ({"n": 2.5}, "n must be an int"),
        ({"n": 10**12}, "more than fits in memory"),
        ({"scenarios": []}, "scenarios is empty"),
        ({"scenarios": 3}, "scenarios must be"),
        ({"scenarios": [3]}, "scenario 0 must be a dict"),
        ({"scenarios": [{"mu": 1}, {"mu": None}]}, "scenario 1, 'mu'"),
        ({"scenarios": [{"mu": 1}, {"mu": [1, 2]}]}, "scenario 1"),
        ({"observe": {"replicate": ibm.count()}}, "observe cannot name a column 'replicate'"),
        ({"observe": {"mu": ibm.count()}, "scenarios": [{"mu": 1}]}, "observe cannot name a column 'mu'"),
        ({"summarize": "mean"}, "summarize must be a function"),
        ({"summarize": lambda run: 3}, "what summarize returns must be"),
        ({"summarize": lambda run: {"replicate": [1]}}, "summarize cannot name a column 'replicate'"),
        ({"summarize": lambda run: {"mu": [1]}, "scenarios": [{"mu": 1}]}, "summarize cannot name a column 'mu'"),
        ({"summarize": lambda run: {str(run.population["death"][0]): [1]}}, "the same columns"),
        ({"paired": "no"}, "paired must be True or False"),
        ({"executor": "dask"}, "executor must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ibm.Error, match=message):
        MORTAL.replicate({"birth": [0]}, **{"n": 3, "until": 99, "seed": 1, **change})


@pytest.mark.parametrize("summarize", [None, everyone])
def test_one_bar_covers_the_job(capsys, summarize):
    MORTAL.replicate(None, n=40, until=1, scenarios=[{"mu": 1}, {"mu": 2}], summarize=summarize, progress=True)
    shown = capsys.readouterr().err
    shares = [int(share) for share in re.findall(r"(\d+)%", shown)]
    assert shown.count("\n") == 1
    assert shares == sorted(shares)
    assert shares[-1] == 100


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a signal")
@pytest.mark.parametrize(("n", "until"), [(10**6, 10), (2, 10**7)], ids=["many", "long"])
@pytest.mark.parametrize("summarize", [None, lambda run: {"x": [1]}], ids=["series", "summaries"])
def test_ctrl_c_stops_a_job_of_hours(n, until, summarize):
    model = ibm.Model([ibm.swap(1000.0, set={"x": I.x})], traits={"x": bool})
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        model.replicate({"x": [True] * 10}, n=n, until=until, threads=2, summarize=summarize)
    assert MORTAL.replicate(None, n=2, until=1).height == 4


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux gives it")
def test_memory_follows_the_result():
    script = """
import re, numpy as np, ibmpop as ibm
model, people = ibm.Model([ibm.death(1.0)]), {"birth": np.zeros(20_000)}
for n in (30, 500):
    model.replicate(people, n=n, until=1, threads=2, observe={"n": ibm.count()})
    model.replicate(people, n=n, until=1, threads=2, summarize=lambda run: run.population.head(1))
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    few, many = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    # Kept whole, the runs would take 400 MB.
    assert many - few < 60_000


def test_a_pickled_model_and_run_go_on_as_the_originals():
    run = town().simulate(PEOPLE, until=10, seed=1, params={"level": 0.02}, observe=OBSERVE)
    model, copy = pickle.loads(pickle.dumps((town(), run)))
    for member in ("population", "events", "spells", "series", "stats"):
        assert getattr(copy, member).equals(getattr(run, member))
    assert (copy.params, repr(copy)) == (run.params, repr(run))
    assert model.simulate(copy, until=20, seed=2).population.equals(town().simulate(run, until=20, seed=2).population)
