"""Epidemics in many small regions, against the intensity along each run's own history."""

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from checks import LEVEL, cohort, near, same
from ibmpop import I, J, t
from scipy import stats

REGIONS, STATES, UNTIL = 30, ["S", "I", "R"], 150
PEOPLE = cohort(150, state=["I", "S", "S", "S", "S"] * REGIONS, region=np.arange(150) // 5)
IS_ILL, IS_NEAR = J.state == "I", J.region == I.region
ILL, ILL_NEAR = ibm.count(IS_ILL), ibm.count(IS_ILL & IS_NEAR)
SCALES = np.linspace(0, 0.1, REGIONS)
# Far more trips than anything else, so that most of a run is long stretches of moves.
TRAVEL = [ibm.swap(4, where=I.region == k, set={"region": (k + 3) % REGIONS}, name=f"leave{k}") for k in range(REGIONS)]
IDLE = [ibm.swap(0.1, set={"state": "S"}, name="reset")]
LIVES = [ibm.death(0.02), ibm.entry(total_rate=3, traits={"state": "S", "region": ibm.random.integers(0, REGIONS)})]


def everywhere(ill):
    return ill.sum(axis=1, keepdims=True)


def by_district(ill):
    return np.repeat(ill[:, ::2] + ill[:, 1::2], 2, axis=1)


# The force of infection; the same from the ill and the sizes by time and region, and the time; and other events.
FORCES = {
    "local": (ILL_NEAR, lambda ill, size, time: ill, []),
    "by share": (4 * ILL_NEAR / ibm.count(IS_NEAR), lambda ill, size, time: 4 * ill / size, []),
    "steep": (ILL_NEAR**3, lambda ill, size, time: ill**3, []),
    "local and global": (ILL_NEAR + 0.02 * ILL, lambda ill, size, time: ill + 0.02 * everywhere(ill), []),
    "global": (ibm.array(SCALES)[I.region] * ILL, lambda ill, size, time: SCALES * everywhere(ill), []),
    "a share of all": (
        30 * ILL_NEAR / (ILL_NEAR + ILL + 1),
        lambda ill, size, time: 30 * ill / (ill + everywhere(ill) + 1),
        [],
    ),
    "a threshold of all": (
        ibm.where(ILL > ILL_NEAR + 20, 0, 3 * ILL_NEAR),
        lambda ill, size, time: np.where(everywhere(ill) > ill + 20, 0, 3 * ill),
        [],
    ),
    "seasonal": ((1 + ibm.sin(t)) * ILL_NEAR, lambda ill, size, time: (1 + np.sin(time)) * ill, []),
    "next door": (
        ibm.count(IS_ILL & (J.region == (I.region + 1) % REGIONS)),
        lambda ill, size, time: np.roll(ill, -1, axis=1),
        [],
    ),
    "travel": (ILL_NEAR, lambda ill, size, time: ill, TRAVEL),
    "travel between districts": (
        ibm.count(IS_ILL & (J.region // 2 == I.region // 2)) / 2,
        lambda ill, size, time: by_district(ill) / 2,
        TRAVEL,
    ),
    "travel and a drawn contact": (
        ibm.sum(IS_NEAR * ibm.where(IS_ILL, 1, 0.1), method="random"),
        lambda ill, size, time: ill + 0.1 * (size - ill),
        TRAVEL,
    ),
    "a swap that may change nothing": (ILL_NEAR, lambda ill, size, time: ill, IDLE),
    "lives": (ILL_NEAR, lambda ill, size, time: ill, LIVES),
}


def epidemic(name):
    force, _, others = FORCES[name]
    events = [
        ibm.swap(0.05 + force, where=I.state == "S", set={"state": "I"}, name="catch"),
        ibm.swap(1, where=I.state == "I", set={"state": "R"}, name="recover"),
        ibm.swap(0.8, set={"state": "S"}, where=I.state == "R", name="wane"),
    ]
    return ibm.Model([*events, *others], traits={"state": STATES, "region": int})


def census(spells):
    """The times at which anything changes, and the sizes by state and region between them."""
    times = np.unique(np.concatenate([spells["start"], spells["stop"]]))
    changes, state = np.zeros((len(times), 3, REGIONS)), spells["state"].to_physical()
    for column, sign in [("start", 1), ("stop", -1)]:
        np.add.at(changes, (np.searchsorted(times, spells[column]), state, spells["region"]), sign)
    return times, changes.cumsum(axis=0)[:-1]


@pytest.mark.parametrize("name", FORCES)
def test_each_region_is_infected_at_its_own_rate(name):
    run = epidemic(name).simulate(PEOPLE, until=UNTIL, seed=1)
    times, sizes = census(run.spells)
    widths, ill = np.diff(times)[:, None], sizes[:, 1]
    force = 0.05 + FORCES[name][1](ill, sizes.sum(axis=1), times[:-1, None] + widths / 2)
    due, seen = force * sizes[:, 0] * widths, np.zeros_like(ill)
    caught = run.spells.filter(pl.col("ended_by") == "catch")
    np.add.at(seen, (np.searchsorted(times, caught["stop"]) - 1, caught["region"]), 1)
    for where in [True, ill == 0, ill == 1, ill > 1, sizes[:, 0] == 1, np.arange(REGIONS) < 8, force > force.mean()]:
        near((seen * where).sum(), (due * where).sum(), (due * where).sum() ** 0.5)
    waits = np.diff(due.sum(axis=1).cumsum()[seen.any(axis=1)])
    assert stats.kstest(waits, "expon").pvalue > LEVEL
    # Whoever is named for a move is anyone of their class.
    spells = run.spells.filter(pl.col("state") == "R", pl.col("start") < UNTIL - 30, pl.col("ended_by") == "wane")
    if not FORCES[name][2]:
        assert stats.kstest(0.8 * (spells["stop"] - spells["start"]), "expon").pvalue > LEVEL
    resets = 0.1 * PEOPLE.height * UNTIL * (FORCES[name][2] is IDLE)
    near((run.events["event"].cast(pl.String) == "reset").sum(), resets, resets**0.5)


@pytest.mark.parametrize("name", FORCES)
def test_watching_and_forgetting_change_nothing(name):
    model, times = epidemic(name), np.linspace(0, 20, 101)
    plain = model.simulate(PEOPLE, until=20, seed=2)
    watched = model.simulate(PEOPLE, until=20, seed=2, observe={"where": ibm.sum(IS_ILL * J.region)}, times=times)
    same(watched.events, plain.events)
    truth = plain.at(times).group_by("time", maintain_order=True).agg(pl.col("region").filter(state="I").sum())
    assert watched.series["where"].to_list() == truth["region"].to_list()
    survivors = model.simulate(PEOPLE, until=20, seed=2, keep="alive").population
    same(survivors, plain.population.filter(pl.col("death").is_null()))


def test_moves_between_regions_stop_at_once():
    run = epidemic("local").simulate(PEOPLE, until=UNTIL, seed=3, stop=ILL >= 50)
    assert (run.population["state"] == "I").sum() == 50
    assert run.time == run.events["time"][-1]


def test_a_rate_that_turns_negative_in_one_region_is_an_error():
    model = ibm.Model(
        [ibm.swap(2.5 - ILL_NEAR, where=I.state == "S", set={"state": "I"})], traits={"state": STATES, "region": int}
    )
    with pytest.raises(ibm.SimulationError, match=r"-0\.5"):
        model.simulate(PEOPLE, until=UNTIL, seed=4)


def test_a_bound_is_renewed_when_a_total_leaves_its_bracket():
    """While few are ill, the bracket of their number settles the comparison, so every candidate is a move."""
    catch = ibm.swap(ibm.where(I.late + 200 < ILL, 0, 1), where=I.state == "S", set={"state": "I"})
    people = cohort(1000, state="S", late=np.arange(1000) % 2 == 0)
    run = ibm.Model([catch], traits={"state": STATES, "late": bool}).simulate(people, until=5, seed=5)
    assert run.events.height == 202
