"""Time variations of a model against its plain form, in processor time per event on one thread.

Exits with 1 if any costs over three times its plain form, but for those in `GROWING`.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import ibmpop as ibm
import numpy as np
import polars as pl
from ibmpop import I, J, t
from synthetic import fertility, mortality, people, timed
from workloads import CHILD, SEXES, competition_model, epidemic, founders

CLIFF = 3
SIZE = 1_000_000
DEATHS = ibm.Table(mortality(male=SEXES))(age=I.age, male=I.male)
BIRTHS = ibm.Table(fertility())(age=I.age)


class Case(NamedTuple):
    model: ibm.Model
    population: pl.DataFrame
    until: float
    start: float = 0


def rng() -> np.random.Generator:
    return np.random.default_rng(1)


def nation(
    deaths: Any = DEATHS, *more: ibm.Event, births: Any = BIRTHS, size: int = SIZE, start: float = 0, **traits: Any
) -> Case:
    """Births and deaths for 50 years. Each further trait is given as its type and its values."""
    events = [ibm.birth(births, where=~I.male, child=CHILD), *([] if deaths is None else [ibm.death(deaths)]), *more]
    model = ibm.Model(events, traits={"male": bool} | {name: kind for name, (kind, _) in traits.items()}, age_max=120)
    columns = [pl.Series(name, values) for name, (_, values) in traits.items()]
    return Case(model, people(size, start, male=SEXES).with_columns(columns), start + 50, start)


def by_year(start: int = 0) -> Case:
    table = ibm.Table(mortality(male=SEXES, year=range(start, start + 51)))
    return nation(table(age=I.age, male=I.male, year=t), start=start)


def frailty() -> Case:
    return nation(I.frailty * DEATHS, frailty=(float, rng().gamma(4, 0.25, SIZE)))


def lee_carter() -> Case:
    a = ibm.array(mortality(range(121))["rate"].log().to_numpy())
    b, k, age = ibm.array(np.linspace(0.015, 0.003, 121)), ibm.array(-1.5 * np.arange(51)), ibm.floor(I.age)
    return nation(ibm.exp(a[age] + b[age] * k[ibm.floor(t)]))


def illness(recovery: Any) -> Case:
    onset = ibm.swap(0.05, where=~I.ill, set={"ill": True, "since": t}, name="onset")
    cure = ibm.swap(recovery, where=I.ill, set={"ill": False}, name="recovery")
    size = SIZE // 4
    return nation(DEATHS, onset, cure, size=size, ill=(bool, np.zeros(size, bool)), since=(float, np.zeros(size)))


def regions(count: int = 1000) -> Case:
    table = ibm.Table(mortality(male=SEXES, region=range(count)))
    return nation(table(age=I.age, male=I.male, region=I.region), region=(int, rng().integers(count, size=SIZE)))


def bools(count: int = 20) -> Case:
    traits = {f"risk{k}": (bool, values) for k, values in enumerate(rng().random((count, SIZE)) < 0.3)}
    return nation(DEATHS * ibm.exp(sum(0.01 * (k - 9) * I[name] for k, name in enumerate(traits))), **traits)


def causes(count: int = 50) -> Case:
    rates = [
        ibm.gompertz(2e-5 / count, 0.09 + 0.02 * k / count)(I.age) * (1 + I.male * k / count) for k in range(count)
    ]
    return nation(None, *(ibm.death(rate, name=f"cause{k}") for k, rate in enumerate(rates)))


def states(count: int) -> Case:
    """A ring of states, with an event for each step."""
    rates = [ibm.gompertz(0.05 + 0.02 * k / count, 0.01)(I.age) for k in range(count)]
    steps = [
        ibm.swap(rate, where=I.state == k, set={"state": (k + 1) % count}, name=f"step{k}")
        for k, rate in enumerate(rates)
    ]
    return nation(DEATHS, *steps, size=SIZE // 4, state=(int, rng().integers(count, size=SIZE // 4)))


def far(deaths: Any = DEATHS) -> Case:
    return nation(deaths, births=BIRTHS * 1.15, size=5000)._replace(until=10_000)


def growth(size: int, until: float) -> Case:
    model = ibm.Model([ibm.birth(ibm.step([1, 5], [0, 1, 0])(I.age)), ibm.death(ibm.gompertz(0.05, 0.3)(I.age))])
    return Case(model, pl.DataFrame({"age": np.linspace(0, 3, size)}), until)


def logistic(size: int, until: float) -> Case:
    """Competition that holds about a million."""
    return Case(competition_model(2, 1 / 150_000), founders(size), until)


def crowded_causes(count: int) -> Case:
    """Competition among a few thousand, beside causes of death that rise with age."""
    causes = [ibm.death(ibm.gompertz(0.5 / count, 0.1 + k / count)(I.age), name=f"cause{k}") for k in range(count)]
    return Case(competition_model(2, 1 / 300, more=causes), founders(900), 60)


def patches(count: int, size: int = SIZE // 4) -> Case:
    """An epidemic that spreads within each region."""
    pressure = ibm.count((J.state == "I") & (J.region == I.region)) * (0.3 * count / size)
    events = [
        ibm.swap(pressure, where=I.state == "S", set={"state": "I"}, name="infection"),
        ibm.swap(0.1, where=I.state == "I", set={"state": "R"}, name="recovery"),
    ]
    state = pl.Series(np.where(rng().random(size) < 0.02, "I", "S")).cast(pl.Enum(["S", "I", "R"]))
    start = pl.DataFrame({"state": state, "region": np.arange(size) % count})
    return Case(ibm.Model(events, traits={"state": ["S", "I", "R"], "region": int}), start, 100)


def strains(count: int, size: int = SIZE // 4) -> Case:
    """An epidemic with an event of infection and one of recovery for each strain."""
    events = []
    for k in range(1, count + 1):
        pressure = ibm.count(J.strain == k) * (0.3 / size)
        events.append(ibm.swap(pressure, where=I.strain == 0, set={"strain": k}, name=f"infection{k}"))
        events.append(ibm.swap(0.1, where=I.strain == k, set={"strain": -1}, name=f"recovery{k}"))
    strain = np.where(np.arange(size) < 1000, 1 + np.arange(size) % count, 0)
    return Case(ibm.Model(events, traits={"strain": int}), pl.DataFrame({"strain": strain}), 100)


def age_groups(count: int, size: int = SIZE // 4) -> Case:
    """An epidemic with a matrix of contacts between age groups."""
    labels, gaps = [f"group{k}" for k in range(count)], np.abs(np.subtract.outer(range(count), range(count)))
    contacts = 1 / (1 + gaps)
    contacts = ibm.array(contacts * (0.3 * count / size / contacts.sum(axis=1).mean()))
    pressure = ibm.sum(ibm.where(J.state == "I", contacts[I.group, J.group], 0))
    events = [
        ibm.swap(pressure, where=I.state == "S", set={"state": "I"}, name="infection"),
        ibm.swap(0.1, where=I.state == "I", set={"state": "R"}, name="recovery"),
    ]
    start = patches(count, size).population.select("state", group=pl.Series(labels).gather(np.arange(size) % count))
    return Case(ibm.Model(events, traits={"state": ["S", "I", "R"], "group": labels}), start, 100)


def sir(contact: Any = 0.3) -> Case:
    return Case(*epidemic(SIZE, contact), 100)


# Each variation, and its plain form.
VARIATIONS: dict[str, tuple[Callable[[], Case], Callable[[], Case]]] = {
    "frailty": (frailty, nation),
    "age_and_year": (by_year, nation),
    "lee_carter": (lee_carter, by_year),
    "time_in_state": (lambda: illness(ibm.weibull(0.7, 2, kind="hazard")(t - I.since)), lambda: illness(0.4)),
    "time_in_state_and_age": (
        lambda: illness(ibm.exp(-0.01 * I.age) * ibm.step([0.5, 1, 2, 5], [1.2, 0.8, 0.5, 0.3, 0.1])(t - I.since)),
        lambda: illness(0.6 * ibm.exp(-0.01 * I.age)),
    ),
    "1000_regions": (regions, nation),
    "20_bools": (bools, nation),
    "50_causes": (causes, nation),
    "50_steps": (lambda: states(50), lambda: states(2)),
    "calendar_years": (lambda: by_year(2020), by_year),
    "horizon_10000": (far, nation),
    "horizon_10000_with_t": (lambda: far(DEATHS * (1 + 0.2 * ibm.sin(t / 10))), by_year),
    "10_to_a_million": (lambda: growth(10, 26), lambda: growth(SIZE // 2, 2)),
    "seasonal_sir": (lambda: sir(0.3 * (1 + 0.3 * ibm.sin(t / 10))), sir),
    "10_to_a_million_competing": (lambda: logistic(10, 2.6), lambda: logistic(SIZE // 2, 0.5)),
    "1000_regions_interacting": (lambda: patches(1000), lambda: patches(1)),
    "50_events_interacting": (lambda: strains(25), lambda: strains(1)),
    "50_events_competing": (lambda: crowded_causes(48), lambda: crowded_causes(1)),
    "200_events_interacting": (lambda: strains(100), lambda: strains(1)),
    "16_age_groups": (lambda: age_groups(16), lambda: age_groups(1)),
}
# Past 64 rates, the cost of an event grows with the number of totals that the rates read.
GROWING = {"200_events_interacting", "16_age_groups"}


def cost(case: Case, runs: int) -> tuple[float, int]:
    """Seconds per event, and the number of events."""

    def work(_seed: int) -> int:
        run = case.model.simulate(
            case.population, start=case.start, until=case.until, seed=1, threads=1, progress=False
        )
        _ = run.population
        return int(run.stats["accepted"].sum())

    seconds, events = timed(work, runs, time.process_time)
    return seconds / events, events


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(VARIATIONS)}")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in VARIATIONS]:
        parser.error(f"unknown variation {unknown[0]!r}")
    print(f"{'variation':28}{'events':>12}{'ns each':>10}{'plain':>8}{'ratio':>8}")
    cliffs = 0
    for name in options.names or VARIATIONS:
        (varied, events), (plain, _) = (cost(make(), options.runs) for make in VARIATIONS[name])
        cliffs += varied > CLIFF * plain and name not in GROWING
        print(f"{name:28}{events:12,}{varied * 1e9:10.0f}{plain * 1e9:8.0f}{varied / plain:8.1f}", flush=True)
    return int(cliffs > 0)


if __name__ == "__main__":
    sys.exit(main())
