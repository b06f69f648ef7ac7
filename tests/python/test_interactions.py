"""Sums, groups, partners, total rates and `stop`, against laws worked out by hand."""

import math

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import LEVEL, cohort, counts_follow, deaths_follow, each_method, happenings, mean_is, near, same, share_is
from ibmpop import I, J, t
from scipy import linalg, stats

ILL = ibm.count(J.ill)


def finals(model, people, value, *, until=1, n=20_000, **options):
    """An observed value at the end of each of `n` runs."""
    return model.replicate(people, n=n, until=until, times=[until], observe={"y": value}, seed=1, **options)["y"]


def chain(up, down, first, time, size):
    """The law at `time` of a birth and death chain on `range(size)`."""
    k = np.arange(size, dtype=float)
    moves = np.diag(up(k)[:-1], 1) + np.diag(down(k)[1:], -1)
    return linalg.expm(time * (moves - np.diag(moves.sum(axis=1))))[first]


@each_method
@pytest.mark.parametrize("others", [False, True])
def test_logistic_growth(method, others):
    model = ibm.Model([ibm.birth(2), ibm.death(0.1 + ibm.sum(0.3, others=others, method=method))])
    law = chain(lambda n: 2 * n, lambda n: n * (0.1 + 0.3 * (n - others)), 2, 1, 50)
    counts_follow(finals(model, cohort(2), ibm.count()), law)


CONTAGION = {
    "count": lambda: ibm.swap(0.4 * ILL, where=~I.ill, set={"ill": True}),
    "factor inside": lambda: ibm.swap(ibm.sum(0.4 * J.ill * ~I.ill), set={"ill": True}),
    "condition inside": lambda: ibm.swap(ibm.sum(ibm.where(J.ill & ~I.ill, 0.4, 0)), set={"ill": True}),
    "share": lambda: ibm.swap(3.2 * ILL / ibm.count(), where=~I.ill, set={"ill": True}),
    "mean": lambda: ibm.swap(3.2 * ibm.mean(J.ill), where=~I.ill, set={"ill": True}),
    "difference": lambda: ibm.swap(0.4 * (ibm.count() - ibm.count(~J.ill)), where=~I.ill, set={"ill": True}),
    "unlike": lambda: ibm.swap(0.4 * ibm.count(J.ill != I.ill), where=~I.ill, set={"ill": True}),
    "matrix": lambda: ibm.swap(ibm.sum(ibm.array([[0, 0.4], [0, 0]])[I.ill, J.ill]), set={"ill": True}),
    "not linear": lambda: ibm.swap(0.4 * ibm.sqrt(ILL**2), where=~I.ill, set={"ill": True}),
    "sum in where": lambda: ibm.swap(0.4 * ibm.maximum(ILL, 1), where=~I.ill & (ILL > 0), set={"ill": True}),
    "total rate": lambda: ibm.swap(total_rate=0.4 * ILL * ibm.count(~J.ill), where=~I.ill, set={"ill": True}),
    "contact": lambda: ibm.custom(2.8, where=I.ill, partner=1, do=[ibm.update(J, {"ill": True})]),
    "copy": lambda: ibm.swap(2.8, where=~I.ill, partner=1, set={"ill": J.ill}),
    "chosen": lambda: ibm.custom(0.4 * ibm.count(~J.ill) * I.ill, partner=~J.ill, do=[ibm.update(J, {"ill": True})]),
}


@pytest.mark.parametrize("name", CONTAGION)
def test_one_epidemic_written_in_many_ways(name):
    model = ibm.Model([CONTAGION[name](), ibm.swap(I.ill, set={"ill": False}, name="cure")], traits={"ill": bool})
    law = chain(lambda k: 0.4 * k * (8 - k), lambda k: k, 1, 1, 9)
    counts_follow(finals(model, cohort(8, ill=np.arange(8) < 1), ILL), law)


@each_method
@pytest.mark.parametrize("kind", ["int", "category", "two keys"])
def test_households_are_independent_epidemics(kind, method):
    n = 150 if kind == "category" or method != "auto" else 20_000
    homes, labels = np.arange(4 * n) // 4, [str(k) for k in range(n)]
    shared = (J.home == I.home) & (J.floor == I.floor) if kind == "two keys" else J.home == I.home
    events = [
        ibm.swap(0.8 * ibm.sum(shared & J.ill, method=method), where=~I.ill, set={"ill": True}),
        ibm.swap(I.ill, set={"ill": False}, name="cure"),
    ]
    model = ibm.Model(events, traits={"ill": bool, "home": labels if kind == "category" else int, "floor": int})
    home = {"int": homes * 10**9 - 7, "category": homes.astype(str), "two keys": homes // 2}[kind]
    people = cohort(4 * n, ill=np.arange(4 * n) % 4 == 0, home=home, floor=homes % 2)
    runs = [model.simulate(people, until=1, seed=1, replicate=k) for k in range(1 if n > 150 else 20)]
    ill = np.concatenate([run.population["ill"].to_numpy() for run in runs]).reshape(-1, 4).sum(axis=1)
    counts_follow(ill, chain(lambda k: 0.8 * k * (4 - k), lambda k: k, 1, 1, 5))


def test_a_group_total_follows_those_who_move():
    # The rate in home 0 is 1 until a fixed guest leaves at 1, and that in the new home 5 from then on.
    events = [
        ibm.death(ibm.count((J.home == I.home) & J.guest), where=~I.guest),
        ibm.swap(at=1, where=I.guest, set={"home": 5}),
    ]
    people = cohort(40_001, home=[0, 5] * 20_000 + [0], guest=np.arange(40_001) == 40_000)
    death = ibm.Model(events, traits={"home": int, "guest": bool}).simulate(people, until=2, seed=1).population["death"]
    deaths_follow(death[:-1:2], lambda a: np.minimum(a, 1), 2)
    deaths_follow(death[1::2], lambda a: np.maximum(a - 1, 0), 2)


@each_method
@pytest.mark.parametrize(
    ("kernel", "integral"),
    [
        # The sources are there from 0 to 1 (age_max), from 0.5 to 2 (a late entry) and from 1.5 (a late birth).
        (1, lambda a: np.minimum(a, 1) + np.clip(a - 0.5, 0, 1.5) + np.maximum(a - 1.5, 0)),
        (J.x * t * I.x, lambda a: np.minimum(a, 1) ** 2 / 2 + np.clip(a, 0.5, 2) ** 2 - 0.25),
        (J.age > 9.5, lambda a: np.clip(a - 0.5, 0, 0.5) + np.clip(a - 1.5, 0, 0.5)),
        (J.x * (J.age - I.age) / 9, lambda a: np.minimum(a, 1) + 16 / 9 * np.clip(a - 0.5, 0, 1.5)),
    ],
    ids=["constant", "time", "age", "both ages"],
)
def test_a_sum_follows_late_joiners_and_age_max(kernel, integral, method):
    model = ibm.Model(
        [ibm.death(ibm.sum(ibm.where(J.source, kernel, 0), method=method), where=~I.source)],
        traits={"source": bool, "x": float},
        age_max=10,
    )
    sources = pl.DataFrame(
        {"birth": [-9, -8, 1.5], "entry": [None, 0.5, None], "source": True, "x": [1.0, 2, 0]}, strict=False
    )
    people = pl.concat([sources, cohort(100, source=False, x=1.0)], how="diagonal")
    deaths = [model.simulate(people, until=3, seed=1, replicate=k).population["death"][3:] for k in range(150)]
    deaths_follow(pl.concat(deaths), integral, 3)


@each_method
def test_a_bound_follows_traits_that_outgrow_it(method):
    events = [
        ibm.death(ibm.sum(J.x * ibm.exp(-abs(I.y - J.y)), method=method), where=I.x == 0),
        ibm.swap(at=1, where=I.x > 0, set={"x": 0.5}),
        ibm.entry(at=2, traits={"x": 20.0, "y": 1.0}),
    ]
    model = ibm.Model(events, traits={"x": float, "y": float})
    people = cohort(101, x=[0.01] + [0.0] * 100, y=0.0)
    deaths = [model.simulate(people, until=2.2, seed=1, replicate=k).population["death"][1:101] for k in range(200)]
    knots = ([0, 1, 2, 2.2], np.cumsum([0, 0.01, 0.5, 0.2 * (0.5 + 20 / math.e)]))
    deaths_follow(pl.concat(deaths), lambda a: np.interp(a, *knots), 2.2)


def test_a_candidate_sees_the_events_just_before_it():
    """Enough individuals for batches, in pairs; the first event of a pair takes the rate of both to 0."""
    event = ibm.swap(ibm.sum(I.x * J.x * (abs(I.y - J.y) < 0.5), others=True, method="random"), set={"x": 0.0})
    model, people = ibm.Model([event], traits={"x": float, "y": float}), cohort(128, x=1.0, y=np.arange(128) // 2 * 1.0)
    pairs = [model.simulate(people, until=1, seed=1, replicate=k).events["id"] // 2 for k in range(300)]
    assert all(run.is_unique().all() for run in pairs)
    mean_is([len(run) / 64 for run in pairs], 1 - math.exp(-2))


def test_a_running_total_forgets_a_huge_term():
    events = [ibm.exit(at=0.5, where=I.x > 9), ibm.death(ibm.sum(J.x), where=(I.x == 0) & (t > 0.5))]
    people = cohort(20_002, x=[1e20, 0.3] + [0.0] * 20_000)
    run = ibm.Model(events, traits={"x": float}).simulate(people, until=3, seed=1)
    deaths_follow(run.population["death"][2:], lambda a: 0.3 * np.maximum(a - 0.5, 0), 3)


@each_method
def test_the_terms_of_a_sum_may_be_negative_unless_one_is_drawn(method):
    def run():
        model = ibm.Model([ibm.death(ibm.sum(J.x * (1 + I.x), method=method), where=I.x == 0)], traits={"x": float})
        return finals(model, cohort(3, x=[0.0, 3.0, -2.0]), ibm.count(), n=10_000)

    if method == "random":
        with pytest.raises(ibm.SimulationError, match=r"negative.*full"):
            run()
    else:
        share_is(run() == 3, math.exp(-1))


def test_method_random_needs_a_rate_that_is_linear_in_the_sum():
    with pytest.raises(ibm.ModelError, match="random"):
        ibm.Model([ibm.death(ibm.exp(-ibm.sum(J.age, method="random")))])


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (1 - ibm.count(), "negative"),
        (ibm.sum(I.x - J.x - 0.5), "negative"),
        (1 - 0.5 * ibm.sum(J.age), "negative"),
        (ibm.mean(J.x, where=J.x > 9), "nobody"),
        (ibm.count(J.x > 9) / ibm.count(J.x > 9), "NaN"),
        (1 / ibm.count(J.x > 9), "infinite|bound"),
        (ibm.sum(ibm.sqrt(J.x - I.x)), "NaN"),
        (ibm.sum(1 / abs(J.x - I.x)), "infinite|bound"),
        (ibm.sum(1 / abs(J.age - 1)), "infinite|bound"),
    ],
    ids=repr,
)
def test_an_invalid_rate_with_a_sum_is_an_error(rate, message):
    model = ibm.Model([ibm.swap(rate, set={})], traits={"x": float})
    with pytest.raises(ibm.SimulationError, match=f'"swap".*({message})'):
        model.simulate(cohort(3, x=[0.0, 1.0, 2.0]), until=99, seed=1)


def test_a_bound_serves_a_kernel_that_has_none():
    def survives(bound):
        death = ibm.death(ibm.sum(1 / abs(J.x - I.x), others=True), where=I.x == 0, bound=bound)
        return finals(ibm.Model([death], traits={"x": float}), cohort(3, x=[0.0, 1.0, -4.0]), ibm.count()) == 3

    share_is(survives(2), math.exp(-1.25))
    with pytest.raises(ibm.SimulationError, match="above its bound"):
        survives(1)


def test_a_rate_of_nobody_is_never_evaluated():
    events = [
        ibm.death(ibm.count() / ibm.count()),
        ibm.swap(ibm.mean(J.x, where=J.x > 0), where=I.x > 0, set={"x": 0.0}),
        ibm.entry(total_rate=1, traits={"x": ibm.random.uniform(-1, 1)}),
    ]
    alive = finals(ibm.Model(events, traits={"x": float}), None, ibm.count(), until=2)
    counts_follow(alive, stats.poisson(1 - math.exp(-2)).pmf(range(20)))


def test_sums_in_a_turn_read_the_state_before_it():
    events = [
        ibm.swap(at=1, where=ibm.count(J.x < I.x) >= 1, set={"x": ibm.sum(J.x, others=True)}),
        ibm.birth(at=1, where=I.x > ibm.mean(J.x), count=ibm.count(), child={"x": ibm.count()}),
        ibm.entry(at=1, count=2, traits={"x": ibm.sum(J.x)}),
        ibm.death(at=2, where=ibm.count() > 5),
    ]
    run = ibm.Model(events, traits={"x": float}).simulate(cohort(3, x=[1.0, 2.0, 4.0]), until=2)
    assert run.population["x"].to_list() == [1, 5, 3, 3, 3, 3, 18, 18]
    assert run.at(2).is_empty()


def test_someone_at_age_max_is_in_the_sums_of_that_instant_and_no_later():
    events = [ibm.swap(at=time, set={"k": 10 * I.k + ibm.count()}, name=str(time)) for time in (1, np.nextafter(1, 2))]
    run = ibm.Model(events, traits={"k": int}, age_max=3).simulate(cohort(2, [0.0, -2.0], k=0), until=2)
    assert run.population["k"].to_list() == [21, 2]


def test_entries_that_slow_down_as_the_population_grows():
    model = ibm.Model([ibm.entry(total_rate=9 / (1 + ibm.count()), where=ibm.count() < 4), ibm.death(1)])
    counts_follow(finals(model, None, ibm.count()), chain(lambda n: 9 / (1 + n), lambda n: n, 0, 1, 5))


@pytest.mark.parametrize("where", [I.k > 0, I.x > 0, I.age > 500, ibm.count(J.x < I.x) > 0], ids=repr)
def test_a_total_rate_picks_uniformly_among_those_who_satisfy_where(where):
    model = ibm.Model([ibm.swap(total_rate=600 * t, where=where, set={})], traits={"k": int, "x": float})
    chosen = np.arange(200) < 3
    run = model.simulate(cohort(200, -999.0 * chosen, k=chosen * 1, x=chosen * 1.0), until=10, seed=1)
    near(run.events.height, 30_000, math.sqrt(30_000))
    counts_follow(run.events["id"], [1 / 3] * 3)
    assert stats.kstest((run.events["time"] / 10) ** 2, "uniform").pvalue > LEVEL


def test_a_total_rate_does_nothing_once_nobody_is_left():
    model = ibm.Model([ibm.death(total_rate=99, where=I.k > 0)], traits={"k": int})
    run = model.simulate(cohort(5, k=[0, 1, 1, 0, 1]), until=9, seed=1)
    assert (sorted(run.events["id"]), run.time) == ([1, 2, 4], 9)


@pytest.mark.parametrize(
    ("weight", "shares"),
    [
        (1, [0, 1, 1, 1, 1]),
        (J.x, [0, 0, 2, 3, 1e-3]),
        (J.k == I.k, [0, 1, 0, 1, 0]),
        ((J.k == I.k) * (1 + J.x), [0, 1, 0, 4, 0]),
        (ibm.exp(-abs(J.x - I.x)), [0, math.exp(-1), math.exp(-1), math.exp(-2), math.exp(-0.999)]),
        (J.age - I.age, [0, 1, 2, 3, 4]),
        (1 / (I.x - J.x) ** 2, [0, 1, 1, 0.25, 0.999**-2]),
        (1e-200 * (J.x > ibm.mean(J.x)) * J.x, [0, 0, 2, 3, 0]),
    ],
    ids=repr,
)
def test_a_partner_is_another_individual_drawn_by_weight(weight, shares):
    model = ibm.Model([ibm.swap(3000, where=I.id == 0, partner=weight, set={})], traits={"k": int, "x": float})
    people = cohort(5, -np.arange(5.0), k=[7, 7, 8, 7, 9], x=[1, 0, 2, 3, 1e-3] * np.ones(5))
    partners = model.simulate(people, until=10, seed=1).events["partner"]
    near(len(partners), 30_000, math.sqrt(30_000))
    counts_follow(partners, np.array(shares) / sum(shares))
    assert all(shares[partner] for partner in set(partners))


def test_nothing_happens_without_a_partner():
    for weight, n in [(1, 1), (J.x, 5), (J.x * I.age, 5), (J.k == I.k, 5)]:
        model = ibm.Model([ibm.birth(9, partner=weight)], traits={"x": float, "k": int})
        run = model.simulate(cohort(n, x=0.0, k=np.arange(n)), until=9, seed=1)
        assert (run.population.height, run.events.height, run.stats["accepted"][0]) == (n, 0, 0)


@pytest.mark.parametrize("weight", [J.x - 1, ibm.sqrt(J.x - I.x), 1 / J.x], ids=repr)
def test_an_invalid_weight_of_a_partner_is_an_error(weight):
    model = ibm.Model([ibm.swap(9, partner=weight, set={})], traits={"x": float})
    with pytest.raises(ibm.SimulationError, match="partner"):
        model.simulate(cohort(3, x=[0.0, 1.0, 2.0]), until=9, seed=1)


def test_a_custom_event_reads_both_as_they_were():
    share = ibm.random.uniform()
    pot = I.x + J.x
    trade = ibm.custom(1, partner=1, do=[ibm.update(I, {"x": share * pot}), ibm.update(J, {"x": (1 - share) * pot})])
    run = ibm.Model([trade], traits={"x": float}).simulate(cohort(5000, x=1.0), until=15, seed=1)
    assert [run.at(time)["x"].sum() for time in (1, 7, 15)] == pytest.approx([5000] * 3)
    assert stats.kstest(run.population["x"], "expon").pvalue > LEVEL
    assert run.spells.height == 5000 + 2 * run.events.height


@pytest.mark.parametrize("fuse", [False, True])
def test_coalescence_ends_with_one_who_holds_all(fuse):
    mass = {"x": I.x + J.x}
    do = [ibm.remove(J), *([ibm.remove(I), ibm.spawn(mass)] if fuse else [ibm.update(I, mass)])]
    model = ibm.Model([ibm.custom(ibm.count(others=True) / 2, partner=1, do=do)], traits={"x": int})
    counts_follow(
        finals(model, cohort(9, x=1), ibm.count()), chain(lambda n: 0 * n, lambda n: n * (n - 1) / 2, 9, 1, 10)
    )
    run = model.simulate(cohort(9, x=1), until=99, seed=1)
    assert (run.at(99)["x"].to_list(), run.events.height) == ([9], 8)
    eaten = run.events.join(run.population, left_on="partner", right_on="id")
    assert eaten["time"].equals(eaten["death"]) and set(eaten["cause"]) == {"custom"}


def test_stop_ends_the_run_at_the_event_that_meets_it():
    model = ibm.Model([ibm.death(1)])
    options = {"until": 99, "seed": 1, "stop": ibm.count() <= 2, "observe": {"n": ibm.count()}}
    runs = [model.simulate(cohort(5), replicate=k, times=[0, 1e-9, 50], **options) for k in range(2000)]
    mean_is([run.time for run in runs], 1 / 5 + 1 / 4 + 1 / 3)
    run = runs[0]
    assert (run.stop_reason, run.events["time"][-1], run.spells["stop"].max()) == ("stop", run.time, run.time)
    assert run.series.rows() == [(0, 5), (1e-9, 5), (run.time, 2)]
    assert model.simulate(run, until=999, seed=1).events.height == 5


def test_stop_is_tested_at_the_start_and_after_turns_and_age_max():
    model = ibm.Model([ibm.exit(at=2, where=I.id < 2), ibm.birth(at=2)], age_max=9)
    people = cohort(4, [0.0, 0.0, 0.0, -8.0])
    runs = [model.simulate(people, until=5, stop=ibm.count() <= n) for n in (4, 3, 2, 0)]
    assert [(run.time, run.events.height) for run in runs] == [(0, 0), (1, 1), (2, 3), (5, 4)]
    assert [run.stop_reason for run in runs] == ["stop"] * 3 + ["until"]
    assert happenings(model.simulate(runs[2], until=5)) == happenings(runs[3])


@pytest.mark.parametrize(
    "stop", [t > 1, ibm.count(J.age > 1) > 0, I.x > 0, ibm.count(), ibm.random.bernoulli(0.5)], ids=repr
)
def test_a_bad_stop_is_refused(stop):
    with pytest.raises(ibm.ModelError, match="stop"):
        ibm.Model(traits={"x": float}).simulate(until=1, stop=stop)


@each_method
def test_keep_alive_holds_no_more_rows_than_live(method):
    death = ibm.death(ibm.sum(ibm.exp(-abs(I.x - J.x)) / 50, method=method))
    model = ibm.Model([ibm.birth(1, child={"x": ibm.random.uniform()}), death], traits={"x": float})
    options = {"until": 200, "seed": 1, "observe": {"x": ibm.sum(J.x)}, "times": range(201)}
    whole = model.simulate(cohort(50, x=0.0), **options)
    light = model.simulate(cohort(50, x=0.0), keep="alive", max_population=300, **options)
    assert whole.population.height > 10_000
    same(light.series, whole.series)
    same(light.at(200).drop("id"), whole.at(200).drop("id"))
