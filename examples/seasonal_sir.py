"""Recurrent outbreaks of an infection with seasonal contacts, fed by births. Time is in years."""

import math

import _report
import ibmpop as ibm
import numpy as np
import polars as pl
from ibmpop import I, J, t

B0, B1, RECOVERY, TURNOVER = 260, 0.15, 26, 0.03
contact = B0 * (1 + B1 * ibm.cos(2 * math.pi * t))
susceptible, infectious = I.state == "S", J.state == "I"
model = ibm.Model(
    traits={"state": ["S", "I", "R"]},
    events=[
        ibm.swap(
            contact * ibm.mean(infectious), where=susceptible, partner=infectious, set={"state": "I"}, name="infection"
        ),
        ibm.swap(total_rate=12, where=susceptible, set={"state": "I"}, name="import"),
        ibm.swap(RECOVERY, where=I.state == "I", set={"state": "R"}, name="recovery"),
        ibm.birth(TURNOVER, child={"state": "S"}),
        ibm.death(TURNOVER),
    ],
)


def main(size=200_000, years=20):
    people = ibm.populate({"state": ["S", "I", "R"], "count": [0.1, 0.001, 0.899]}, size=size, seed=1)
    observe = {"S": ibm.count(J.state == "S"), "I": ibm.count(infectious), "N": ibm.count()}
    # The middles of 1,000 steps a year.
    times = (np.arange(1000 * years) + 0.5) / 1000
    run = model.simulate(people, until=years, observe=observe, times=times, seed=1)

    infections = run.events.filter(event="infection")
    illnesses = run.spells.filter(state="I").select("start", "stop", "ended_by", partner="id")
    offspring = infections.group_by("partner").len()
    offspring = illnesses.drop_nulls("ended_by").join(offspring, on="partner", how="left")["len"].fill_null(0)

    left, right = _report.panels(2, width_ratios=[2, 1])
    ibm.plot.series(run.series.gather_every(10), "I", ax=left).set(xlabel="Year", ylabel="Infectious")
    right.hist(offspring, np.arange(12) - 0.5, density=True, rwidth=0.8, color="#0072B2")
    right.set(xlabel="People infected by one case", ylabel="Share of cases")
    _report.save("seasonal_sir.png")

    # In each season, infections must number the integral of their intensity along the path.
    series = run.series
    expected = B0 * (1 + B1 * np.cos(2 * np.pi * times)) * (series["S"] * series["I"] / series["N"]).to_numpy() / 1000
    figures = []
    for quarter in range(4):
        found = infections.filter((4 * pl.col("time")).floor() % 4 == quarter).height
        integral = expected[np.floor(4 * times) % 4 == quarter].sum()
        figures.append(_report.count(f"Infections in quarter {quarter + 1}", found, integral))
    traced = infections.join(illnesses, on="partner").filter(pl.col("time").is_between("start", "stop")).height
    return [*figures, _report.Figure("Infections traced to someone then infectious", traced, infections.height, 0)]


if __name__ == "__main__":
    _report.command(main)
