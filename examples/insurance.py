"""An annuity portfolio with two risk classes, lapses and new business, under Lee-Carter mortality."""

import _data
import _report
import _theory
import ibmpop as ibm
import numpy as np
import polars as pl
from ibmpop import I, J, t

LOADS, LAPSES = [1.2, 0.8], [0.001, 0.06]
# The standard deviation of a yearly step of the index k.
VOLATILITY = 0.02


def by_year(k):
    return ibm.step(range(1, 30), k)


def build(ages, a, b, k, size):
    a, b, k = ibm.step(ages[1:], a), ibm.step(ages[1:], b), ibm.param("k", by_year(k))
    return ibm.Model(
        traits={"risk": int},
        events=[
            ibm.death(ibm.array(LOADS)[I.risk - 1] * ibm.exp(a(I.age) + b(I.age) * k(t))),
            ibm.exit(ibm.array(LAPSES)[I.risk - 1], name="lapse"),
            ibm.entry(total_rate=size, age=ibm.random.uniform(65, 70), traits={"risk": ibm.random.integers(1, 3)}),
        ],
        age_max=110,
    )


def expected_in_force(ages, a, b, k, size, risk):
    def loss(age, time):
        x = np.searchsorted(ages[1:], age)
        return LOADS[risk - 1] * np.exp(a[x] + b[x] * k[int(time)]) + LAPSES[risk - 1]

    def inflow(age, _):
        entering = (age > 65) & (age < 70)
        return size / 2 * entering / entering.sum()

    return _theory.expected_alive([65] * (size // 2), loss=loss, inflow=inflow, years=30, age_max=110)


def main(forecast=None, size=30_000, scenarios=20):
    ages, a, b, k = _data.lee_carter(forecast)
    model = build(ages, a, b, k, size)
    people = pl.DataFrame({"age": 65.0, "risk": [1, 2] * (size // 2)})
    watch = {"observe": {"in force": ibm.count(), "class 1": ibm.mean(J.risk == 1)}, "times": range(31)}
    run = model.simulate(people, until=30, seed=1, **watch)
    print(run.series.gather_every(10))

    # Each path of k is a random draw, so its run must not share random numbers with the others.
    paths = k + np.random.default_rng(1).normal(0, VOLATILITY, (scenarios, 30)).cumsum(axis=1)
    walks = [{"k": by_year(path)} for path in paths]
    runs = model.replicate(people, n=1, until=30, scenarios=walks, paired=False, seed=2, **watch)

    rates, mix, spread = _report.panels(3)
    grid = run, range(65, 96, 2), [25, 30]
    classes = ibm.rate_table(*grid, by="risk").with_columns(risk=pl.format("class {}", "risk"))
    whole = ibm.rate_table(*grid).with_columns(risk=pl.lit("whole")).select(classes.columns)
    ibm.plot.rates(pl.concat([classes, whole]), ax=rates).set_title("Central death rates, years 25 to 30")
    ibm.plot.series(run, "class 1", ax=mix).set_title("Share of class 1")
    ibm.plot.series(runs.drop("scenario"), "in force", ax=spread).set_title("With a random walk for k")
    _report.save("insurance.png")

    found = [run.at(30).filter(risk=risk).height for risk in (1, 2)]
    known = [expected_in_force(ages, a, b, k, size, risk) for risk in (1, 2)]
    first_walk = sum(expected_in_force(ages, a, b, paths[0], size, risk) for risk in (1, 2))
    return [
        _report.count("In force after 30 years", sum(found), sum(known)),
        _report.count("  in class 1", found[0], known[0]),
        _report.count("  in class 2", found[1], known[1]),
        _report.count("  under the first random walk", runs.filter(scenario=0, time=30)["in force"][0], first_walk),
    ]


if __name__ == "__main__":
    _report.command(main)
