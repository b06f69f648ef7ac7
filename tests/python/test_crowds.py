"""Populations large enough for batches of candidates, for moves between compartments, and for a change of plan."""

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import (
    LEVEL,
    chain,
    cohort,
    counts_follow,
    crowding,
    deaths_follow,
    each_method,
    mean_is,
    near,
    same,
    share_is,
)
from ibmpop import I, J, t
from scipy import stats

SEX = {"male": ibm.random.bernoulli(0.3)}
# Each is born at 2 and dies at 0.01 n, or at 0.01 (n - 1) where the second part is 1.
LOGISTIC = {
    "plain": ([ibm.birth(2), ibm.death(crowding(0.01))], 0),
    "others": ([ibm.birth(2), ibm.death(crowding(0.01, others=True))], 1),
    "two classes": (
        [
            ibm.birth(2, child=SEX),
            ibm.death(crowding(0.01), where=I.male, name="men"),
            ibm.death(crowding(0.01 * J.male) + crowding(0.01 * ~J.male), where=~I.male, name="women"),
        ],
        0,
    ),
    "a ratio": ([ibm.birth(crowding(2) / ibm.count()), ibm.death(crowding(0.01))], 0),
    "a roster of floats": (
        [
            ibm.birth(2, child={"x": ibm.random.uniform()}),
            ibm.death(crowding(0.01 * (J.x < 0.4)) + crowding(0.01 * (J.x >= 0.4))),
        ],
        0,
    ),
    "swaps between": (
        [ibm.birth(2), ibm.death(crowding(0.01)), ibm.swap(1 + I.male, set={"male": ~I.male, "x": I.x + 1})],
        0,
    ),
    "schedules between": (
        [ibm.birth(2), ibm.death(crowding(0.01)), ibm.swap(at=I.birth + 0.3, set={"male": ~I.male})],
        0,
    ),
}


@pytest.mark.parametrize("name", LOGISTIC)
def test_batches_follow_the_master_equation(name):
    events, less = LOGISTIC[name]
    model, people = ibm.Model(events, traits={"male": bool, "x": float}), cohort(150, male=False, x=0.5)
    sizes = model.replicate(people, n=3000, until=1, times=[1], observe={"n": ibm.count()}, seed=1)["n"]
    law = chain(lambda n: 2 * n, lambda n: 0.01 * n * (n - less), 150, 1, 400)
    counts_follow(sizes, law)
    mean_is(sizes, law @ np.arange(400))


@pytest.mark.parametrize("child", [{}, SEX])
def test_batches_without_a_kernel_follow_the_master_equation(child):
    deaths = [ibm.death(8e-4 * ibm.count(), where=side, name=str(k)) for k, side in enumerate([I.male, ~I.male])]
    model = ibm.Model(
        [ibm.birth(2, child=child), *(deaths if child else [ibm.death(8e-4 * ibm.count())])], traits={"male": bool}
    )
    sizes = model.replicate(
        cohort(2200, male=False), n=1000, until=0.5, times=[0.5], observe={"n": ibm.count()}, seed=1
    )["n"]
    law = chain(lambda n: 2 * n, lambda n: 8e-4 * n * n, 2200, 0.5, 2900)
    mean_is(sizes, law @ np.arange(2900))
    counts_follow(sizes // 20, law.reshape(-1, 20).sum(axis=1))


def test_a_full_sum_that_ends_early_counts_no_free_slot():
    """All terms are equal, so the first few settle each candidate; and the population shrinks."""
    weight = ibm.where(I.x + J.age < 9, 0.002, 0.001)
    model = ibm.Model([ibm.death(ibm.sum(weight, method="full", others=True))], traits={"x": float})
    people = cohort(701, x=np.append(np.full(700, 10.0), 0), birth=0.0)
    sizes = model.replicate(people, n=600, until=1, times=[1], observe={"n": ibm.count(J.x > 0)}, seed=1)["n"]
    # The one who widens the bound adds about half an individual to each sum.
    low, high = (
        chain(lambda n: 0 * n, lambda n, k=k: 0.001 * n * abs(n - k), 700, 1, 701) @ range(701) for k in (0, 1)
    )
    near(sizes.mean(), (low + high) / 2, sizes.std() / 600**0.5)


def competition(method="auto"):
    events = [
        ibm.birth(
            3 - I.x, child={"x": ibm.clip(I.x + ibm.where(ibm.random.bernoulli(0.2), ibm.random.normal(), 0), 0, 2)}
        ),
        ibm.death(ibm.sum(0.01 / (1 + ibm.exp(I.x + I.age - J.x - J.age)), method=method)),
    ]
    return ibm.Model(events, traits={"x": float}, age_max=0.9)


@pytest.mark.parametrize(("method", "until"), [("random", 60), ("full", 30)])
def test_each_age_meets_its_own_hazard(method, until):
    """The newest, whom a batch meets by another path, included."""
    run = competition(method).simulate(cohort(400, x=1.0), until=until, seed=2)
    people, times = run.population.with_columns(span=pl.col("death") - pl.col("birth")), np.linspace(1, until, 1500)
    edges = [0, 0.04, 0.2, 0.9]
    hazards = np.zeros((len(times), 3, 2))
    for k, (_, alive) in enumerate(run.at(times).group_by("time", maintain_order=True)):
        age, x = alive["age"].to_numpy(), alive["x"].to_numpy()
        death = (0.01 / (1 + np.exp(np.subtract.outer(x + age, x + age)))).sum(axis=1)
        hazards[k] = np.transpose([np.histogram(age, edges, weights=rate)[0] for rate in (death, 3 - x)])
    due = hazards.mean(axis=0) * (until - 1)
    dead = people.filter(pl.col("cause") == "death", pl.col("death") > 1)["span"]
    born = people.filter(pl.col("birth") > 1).join(people, left_on="parent", right_on="id", suffix="_parent")
    assert (born["birth"] < born["death_parent"].fill_null(np.inf)).all()
    for ages, expected in zip([dead, born["birth"] - born["birth_parent"]], due.T, strict=True):
        for seen, mean in zip(np.histogram(ages, edges)[0], expected, strict=True):
            near(seen, mean, 1.2 * mean**0.5)
    assert people["span"].max() == pytest.approx(0.9)


def epidemic(contact, *extra):
    events = [
        ibm.swap(contact, where=I.state == "S", set={"state": "I", "hit": True}, name="catch"),
        ibm.swap(1, where=I.state == "I", set={"state": "R"}, name="recover"),
        ibm.swap(0.3, where=I.state == "R", set={"state": "S"}, name="wane"),
    ]
    return ibm.Model([*events, *extra], traits={"state": ["S", "I", "R"], "hit": bool, "x": float})


ILL = ibm.count(J.state == "I")
TOWN = pl.DataFrame({"age": 0.0, "state": ["I"] * 50 + ["S"] * 2950, "hit": False, "x": np.arange(3000) / 3000})
CROWDS = {
    "windows": (competition(), cohort(400, x=1.0), ibm.count()),
    "batches of one class": (
        ibm.Model(LOGISTIC["swaps between"][0], traits={"male": bool, "x": float}, age_max=1.1),
        cohort(150, male=False, x=1.0),
        ibm.count(),
    ),
    "batches of classes": (
        ibm.Model(LOGISTIC["two classes"][0], traits={"male": bool, "x": float}, age_max=1.1),
        cohort(150, male=False, x=1.0),
        ibm.count(),
    ),
    "moves": (epidemic(3 * ILL / ibm.count()), TOWN, ILL),
    "seasonal moves": (epidemic(1e-3 * (1 + ibm.sin(9 * t)) * ILL), TOWN, ILL),
    "saturating moves": (epidemic(ILL / (300 + ILL)), TOWN, ILL),
    "moves and lives": (
        epidemic(1e-3 * ILL, ibm.birth(0.02, child={"state": "S"}), ibm.death(0.01 * I.age)),
        TOWN,
        ILL,
    ),
}


@pytest.mark.parametrize("name", CROWDS)
def test_watching_and_forgetting_change_nothing(name):
    model, people, count = CROWDS[name]
    plain, times = model.simulate(people, until=8, seed=3), np.linspace(0, 8, 301)
    for observe in [{"n": count}, {"n": count, "x": ibm.sum(J.x)}]:
        watched = model.simulate(people, until=8, seed=3, observe=observe, times=times)
        same(watched.population, plain.population)
        same(watched.events, plain.events)
        alive = plain.at(times).group_by("time", maintain_order=True)
        truth = alive.agg(n=(pl.col("state") == "I").sum() if count is ILL else pl.len(), x=pl.col("x").sum())
        for column in observe:
            assert watched.series[column].to_list() == pytest.approx(truth[column].to_list())
    survivors = model.simulate(people, until=8, seed=3, keep="alive").population
    same(survivors, plain.population.filter(pl.col("death").is_null()))
    assert dict(plain.events["event"].value_counts().filter(pl.col("event") != "age_max").rows()) == dict(
        plain.stats.select("event", "accepted").rows()
    )


@pytest.mark.parametrize(
    ("contact", "rate"),
    [
        (ILL * 1e-3, lambda ill, time: 1e-3 * ill),
        (3 * ibm.mean(J.state == "I"), lambda ill, time: 1e-3 * ill),
        (ILL / (300 + ILL), lambda ill, time: ill / (300 + ill)),
        (1e-3 * (1 + ibm.sin(9 * t)) * ILL, lambda ill, time: 1e-3 * ill * (1 + np.sin(9 * time))),
    ],
)
def test_moves_come_at_their_rate_and_to_anyone(contact, rate):
    times = np.linspace(0, 40, 20_001)
    observe = {"ill": ILL, "well": ibm.count(J.state == "S")}
    run = epidemic(contact).simulate(TOWN, until=40, seed=4, observe=observe, times=times)
    force = np.cumsum(rate(run.series["ill"].to_numpy(), times) * run.series["well"].to_numpy()) * times[1]
    caught = run.events.filter(pl.col("event") == "catch")
    near(caught.height, force[-1], force[-1] ** 0.5)
    assert stats.kstest(np.interp(caught["time"], times, force) / force[-1], "uniform").pvalue > LEVEL
    ill = run.spells.filter(pl.col("state") == "I", pl.col("start") < 20)
    assert stats.kstest(ill["stop"] - ill["start"], "expon").pvalue > LEVEL
    share_is(caught["id"] % 2 == 0, 0.5)


def test_a_move_may_take_the_last_to_come():
    """In so small a class, each place in its list matters."""
    flips = [ibm.swap(1 + 0 * ibm.count(), where=I.on == on, set={"on": not on}, name=str(on)) for on in (True, False)]
    spells = ibm.Model(flips, traits={"on": bool}).simulate(cohort(5, on=False), until=3000, seed=9).spells
    assert stats.kstest((spells["stop"] - spells["start"]).filter(spells["start"] < 2950), "expon").pvalue > LEVEL


@pytest.mark.parametrize("strains", [5, 12, 25, 40])
def test_many_flows_each_have_their_share(strains):
    """Each strain has one carrier, who never changes, so all rates are known."""
    catch = [
        ibm.swap(k * ibm.count(J.strain == -k), where=I.strain == 0, set={"strain": k}, name=f"catch{k}")
        for k in range(1, strains + 1)
    ]
    clear = [ibm.swap(50, where=I.strain == k, set={"strain": 0}, name=f"clear{k}") for k in range(1, strains + 1)]
    people = cohort(1000 + strains, strain=np.append(-np.arange(1, strains + 1), np.zeros(1000, dtype=int)))
    run = ibm.Model([*catch, *clear], traits={"strain": int}).simulate(people, until=4, seed=5)
    caught = run.stats["accepted"].to_numpy()[:strains]
    assert (
        stats.chisquare(caught, caught.sum() * np.arange(1, strains + 1) / (strains * (strains + 1) / 2)).pvalue > LEVEL
    )


def test_a_stretch_of_moves_stops_at_once():
    run = epidemic(1e-3 * ILL).simulate(TOWN, until=40, seed=5, stop=ILL >= 500)
    assert (run.population["state"] == "I").sum() == 500
    assert run.time == run.events["time"][-1]


@pytest.mark.parametrize("others", [ibm.count(J.x < 0), ibm.sum((J.x < 0) / (1 + 0 * J.age))])
def test_a_loose_bound_gives_way_to_one_for_each(others):
    """One individual has, for an instant, a hundred thousand times the rate of the others."""
    events = [ibm.swap(I.x * others * (I.age < 1e-3 + 9 * (I.x < 1)), where=I.x > 0, set={"x": I.x * (I.x > 1)})]
    frailty = np.append(np.full(20_000, 0.1), [1e4, -1])
    run = ibm.Model(events, traits={"x": float}).simulate(cohort(len(frailty), x=frailty), until=3, seed=6)
    first = run.spells.filter(pl.col("x") == 0.1).select(pl.when(pl.col("ended_by").is_not_null()).then("stop"))
    deaths_follow(first.to_series(), lambda time: 0.1 * time, 3)
    assert run.stats["proposed"][0] < 200_000


@each_method
@pytest.mark.parametrize("among", [True, J.side == I.side, J.age >= 0])
def test_a_singular_hazard_times_any_sum(method, among):
    """Two immortals stand on each side."""
    share = ibm.sum(J.immortal & among, method=method) / (2 if "side" in repr(among) else 4)
    death = ibm.death(ibm.weibull(0.5, 2, kind="hazard")(I.age) * share, where=~I.immortal)
    people = cohort(4004, immortal=np.arange(4004) < 4, side=np.arange(4004) % 2)
    run = ibm.Model([death], traits={"immortal": bool, "side": int}).simulate(people, until=2, seed=7)
    deaths_follow(run.population["death"][4:], lambda age: (age / 2) ** 0.5, 2)


def test_a_condition_that_is_false_or_invalid_is_refused():
    model = ibm.Model([ibm.death(9, where=ibm.mean(J.x * J.age, where=J.x > 5) > 1)], traits={"x": float})
    with pytest.raises(ibm.SimulationError, match="nobody"):
        model.simulate(cohort(3, x=1.0), until=5, seed=8)


def test_an_invalid_child_in_a_batch_is_explained():
    birth = ibm.birth(1, child={"x": ibm.sqrt(ibm.random.normal(3))})
    with pytest.raises(ibm.SimulationError, match=r'"birth".*"x".*sqrt'):
        ibm.Model([birth, ibm.death(crowding(0.001))], traits={"x": float}).simulate(
            cohort(999, x=1.0), until=50, seed=9
        )


def test_a_bound_follows_the_ids_of_the_newborn():
    model = ibm.Model([ibm.birth(1 / (1 + ibm.count() / 1e12)), ibm.death(ibm.where(I.id >= 3000, 500, 0))])
    deaths = [model.simulate(cohort(3000), until=0.01, seed=10, replicate=k).stats["accepted"][1] for k in range(200)]
    # The children come at rate 3,000, and their own number changes at rate 1 - 500.
    mean_is(deaths, 500 * 3000 / 499 * (0.01 + np.expm1(-4.99) / 499))


@pytest.mark.parametrize("factor", [1, 1 + ibm.count() / 1e15])
def test_a_life_table_that_closes_does_not_stop_the_clock(factor):
    events = [ibm.birth(0.02 / (1 + ibm.count() / 1e6)), ibm.death(factor * ibm.step([110], [0.01, 1e9])(I.age))]
    people = {"age": np.linspace(0, 80, 300_000)}
    run = ibm.Model(events, age_max=120).simulate(people, start=2020, until=2021, seed=11)
    share_is(run.population["death"][:300_000].is_not_null(), -np.expm1(-0.01))


def test_a_rate_may_jump_to_a_vast_one_at_a_date():
    events = [ibm.birth(0.01 / (1 + ibm.count() / 1e6)), ibm.death(ibm.step([2030], [0.01, 1e9])(t))]
    deaths = ibm.Model(events).simulate(cohort(300_000), start=2029, until=2031, seed=12).population["death"]
    assert deaths.null_count() == 0
    mean_is((deaths.filter(deaths >= 2030) - 2030) * 1e9, 1)


@pytest.mark.parametrize("size", [1000, 3000])
def test_a_steep_function_of_the_size_wastes_few_candidates(size):
    model = ibm.Model([ibm.birth(1), ibm.death(ibm.where(ibm.count() > size, 1e4, 0))])
    run = model.simulate(cohort(size), until=1, seed=13)
    near(run.stats["accepted"][0], size, size**0.5)
    assert run.stats["proposed"].sum() < 8 * run.stats["accepted"].sum()
