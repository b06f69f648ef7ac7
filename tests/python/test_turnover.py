"""Births and deaths in one class, taken a window at a time. At these sizes many candidates meet the newborn or dead."""

import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import chain, cohort, counts_follow, crowding, mean_is, near, same, share_is
from ibmpop import I, J, t
from scipy.integrate import trapezoid

N = ibm.count()
# The events, and the total rates of birth and of death among n.
CHAINS = {
    "pairs": ([ibm.birth(2), ibm.death(crowding(0.016))], lambda n: 2 * n, lambda n: 0.016 * n * n),
    "pairs give birth": (
        [ibm.birth(crowding(0.013, others=True)), ibm.death(0.5 + crowding(0.01))],
        lambda n: 0.013 * n * np.maximum(n - 1, 0),
        lambda n: 0.5 * n + 0.01 * n * n,
    ),
    "two of each": (
        [
            ibm.birth(0.5, name="few", child={"x": 0.25}),
            ibm.birth(1.5, name="many", child={"x": 0.75}),
            ibm.death(crowding(0.013)),
            ibm.exit(0.4),
        ],
        lambda n: 2 * n,
        lambda n: 0.4 * n + 0.013 * n * n,
    ),
    "thirty of each": (
        [ibm.birth(2 * k / 465, name=f"birth{k}", child={"x": k / 30}) for k in range(1, 31)]
        + [ibm.death(crowding(0.016 * k / 465), name=f"death{k}") for k in range(1, 31)],
        lambda n: 2 * n,
        lambda n: 0.016 * n * n,
    ),
    "rates that bend with the size": (
        [ibm.birth(4 / (1 + (N / 125) ** 4)), ibm.death(crowding(0.016) * (N / 125) ** 2)],
        lambda n: 4 * n / (1 + (n / 125) ** 4),
        lambda n: 0.016 * n * n * (n / 125) ** 2,
    ),
    "deaths alone": ([ibm.death(crowding(0.004))], lambda n: 0 * n, lambda n: 0.004 * n * n),
    "births alone": ([ibm.birth(crowding(0.004))], lambda n: 0.004 * n * n, lambda n: 0 * n),
}


@pytest.mark.parametrize("name", CHAINS)
def test_windows_follow_the_master_equation(name):
    events, up, down = CHAINS[name]
    model, people = ibm.Model(events, traits={"x": float}), cohort(125, x=0.5)
    series = model.replicate(people, n=8000, until=0.8, times=[0.1, 0.8], observe={"n": N}, seed=1)
    for (time,), sizes in series.group_by("time"):
        law = chain(up, down, 125, time, 400)
        counts_follow(sizes["n"], law)
        mean_is(sizes["n"], law @ np.arange(400))


@pytest.mark.parametrize("size", [20, 3000])
@pytest.mark.parametrize("slope", [0.5, 6])
def test_rates_by_age_and_season_hold_in_a_crowd(slope, size):
    """A steep hazard wastes a shared bound, and so changes the plan on the way. The children are barren."""
    events = [
        ibm.birth((1 + ibm.sin(5 * t)) * (I.x > 0), child={"x": 0.0}),
        ibm.death(ibm.exp(slope * (I.age - 2))),
        ibm.exit(1e-12 * N),
    ]
    people = cohort(size, birth=np.append(-2.9, np.zeros(size - 1)), x=np.minimum(np.arange(size), 1.0))
    observe = {"old": ibm.count(J.x > 0), "births": ibm.count((J.birth > 0) & (J.age < 0.5))}
    model, ages = ibm.Model(events, traits={"x": float}, age_max=3), np.linspace(0, 2, 2001)
    series = model.replicate(people, n=900_000 // size, until=2, times=[2], observe=observe, seed=6)
    alive = np.exp((np.exp(-2 * slope) - np.exp(slope * (ages - 2))) / slope)
    mean_is(series["old"], (size - 1) * alive[-1])
    mean_is(series["births"], (size - 1) * trapezoid(((1 + np.sin(5 * ages)) * alive * alive[::-1])[1500:], dx=1e-3))


def test_each_event_sees_the_size_at_its_own_time():
    model = ibm.Model([ibm.birth(3 * (N < 205)), ibm.death(crowding(0.015) * (N > 195))])
    events = model.simulate(cohort(200), until=20, seed=8).events["event"]
    sizes = 200 + np.cumsum(np.where(events == "birth", 1, -1))
    assert (sizes.min(), sizes.max()) == (195, 205)


def test_each_child_has_the_traits_of_its_own_event():
    run = ibm.Model(CHAINS["two of each"][0], traits={"x": float}).simulate(cohort(125, x=0.5), until=100, seed=2)
    born, events = run.population[125:], run.events.filter(pl.col("event").is_in(["few", "many"]))
    assert born["birth"].to_list() == events["time"].to_list() == sorted(events["time"])
    assert (born["x"] == 0.25).to_list() == (events["event"] == "few").to_list()
    share_is(born["x"] == 0.25, 0.25)


@pytest.mark.parametrize("size", [150, 30_000])
def test_each_of_many_events_keeps_its_rate_and_its_child(size):
    rates = np.geomspace(1e-4, 0.25, 31)
    births = [ibm.birth(rate, name=f"birth{k}", child={"x": k}) for k, rate in enumerate(rates)]
    deaths = [ibm.death(rate * crowding(1) / N, name=f"death{k}") for k, rate in enumerate(rates[::-1])]
    model = ibm.Model([*births, *deaths, ibm.birth(0.1 * (size > N), child={"x": 31})], traits={"x": float})
    run = model.simulate(cohort(size, x=0.0), until=300_000 / size, seed=9)
    people = run.population
    exposure = (people["death"].fill_null(run.time) - people["birth"]).sum()
    for count, due in zip(run.stats["accepted"][:62], np.append(rates, rates[::-1]) * exposure, strict=True):
        near(count, due, due**0.5)
    assert np.bincount(people["x"][size:].cast(int))[:31].tolist() == run.stats["accepted"][:31].to_list()


def lineage():
    """Each generation leaves the range of the one before, and the first three give birth."""
    birth = ibm.birth(3 * (I.x < 2.5), child={"x": I.x + 1, "mark": I.mark + I.age})
    return ibm.Model([birth, ibm.death(crowding(1) / N)], traits={"x": float, "mark": float})


def test_generations_follow_each_other_within_a_window():
    observe = {str(k): ibm.count(J.x == k) for k in range(5)}
    series = lineage().replicate(cohort(110, x=0.0, mark=0.0), n=6000, until=0.5, times=[0.5], observe=observe, seed=3)
    for k in range(4):
        mean_is(series[str(k)], 110 * math.exp(-0.5) * 1.5**k / math.factorial(k))
    assert series["4"].max() == 0


@pytest.mark.parametrize("seed", range(20))
def test_a_child_is_born_of_the_living_and_inherits_from_them(seed):
    people = lineage().simulate(cohort(110, x=0.0, mark=0.0), until=2, seed=seed).population
    born = people.join(people, left_on="parent", right_on="id", suffix="_parent")
    assert born.height == people.height - 110
    assert (born["x"] == born["x_parent"] + 1).all()
    assert (born["birth_parent"] < born["birth"]).all()
    assert (born["birth"] < born["death_parent"].fill_null(np.inf)).all()
    # The ages at which all ancestors gave birth add up to the time.
    assert people["mark"].to_numpy() == pytest.approx(people["birth"].to_numpy())


def test_nobody_is_killed_by_the_dead_or_the_unborn():
    """Only the children of one short season kill, and they die of age before the others do."""
    birth = ibm.birth(60 * ((t > 0.3) & (t < 0.301)), child={"x": 1.0})
    model = ibm.Model([birth, ibm.death(crowding(0.1 * J.x * (1 - I.x) + 40 * I.x / 300))], traits={"x": float})
    killed = 0
    for seed in range(150):
        people = model.simulate(cohort(300, x=0.0), until=1, seed=seed).population
        killers, deaths = people.filter(x=1.0), people.filter(x=0.0)["death"].drop_nulls().to_numpy()[:, None]
        alive = (killers["birth"].to_numpy() < deaths) & (deaths < killers["death"].fill_null(np.inf).to_numpy())
        assert alive.any(axis=1).all()
        killed += len(deaths)
    assert killed > 1000


@pytest.mark.parametrize("age_max", [0.01, 0.3, 3])
def test_nobody_outlives_age_max(age_max):
    model = ibm.Model([ibm.birth(2 / age_max), ibm.death(crowding(0.01 / age_max))], age_max=age_max)
    run = model.simulate(cohort(150, birth=-age_max * np.linspace(0, 0.99, 150)), until=40 * age_max, seed=4)
    ends, aged = run.population["death"].fill_null(run.time), run.population.filter(cause="age_max")
    assert (ends <= run.population["birth"] + age_max).all()
    assert (aged["death"] == aged["birth"] + age_max).all()
    assert aged.height > 1000


@pytest.mark.parametrize("name", CHAINS)
def test_watching_changes_nothing(name):
    model, people = ibm.Model(CHAINS[name][0], traits={"x": float}, age_max=0.9), cohort(160, x=0.5)
    times, observe = np.linspace(0, 1, 401), {"n": N, "ids": ibm.sum(J.id), "ages": ibm.sum(J.age)}
    plain = model.simulate(people, until=1, seed=5)
    watched = model.simulate(people, until=1, seed=5, observe=observe, times=times)
    same(watched.population, plain.population)
    truth = plain.at(times).group_by("time").agg(n=pl.len(), ids=pl.col("id").sum(), ages=pl.col("age").sum())
    truth = watched.series.select("time").join(truth, on="time", how="left", maintain_order="left").fill_null(0)
    for column in observe:
        assert watched.series[column].to_list() == pytest.approx(truth[column].to_list())


@pytest.mark.parametrize("rate", [1e-12 * (0.99 - t), 1e-12 * ibm.sqrt(0.9 - t), 1e-12 * (0.99 - I.age)], ids=repr)
@pytest.mark.parametrize("crowded", [crowding(1e-9 * J.age), 1e-9 * N], ids=repr)
def test_an_invalid_rate_is_found_in_a_crowd_without_a_candidate(rate, crowded):
    with pytest.raises(ibm.SimulationError, match='"birth"'):
        ibm.Model([ibm.birth(rate), ibm.death(crowded)]).simulate(cohort(3000), until=1, seed=7)
