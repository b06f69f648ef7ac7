"""Births, deaths and moves by quintile of deprivation (imd; 5 is the most deprived), for 50 years."""

import math

import _data
import _report
import ibmpop as ibm
import polars as pl
from ibmpop import I

quintile = I.imd - 1
children = ibm.array([1.62, 1.62, 1.8, 2.16, 2.16])
SHAPES = [(5, 20), (5, 20), (3.7, 16.5), (2.5, 13.5), (2.5, 13.5)]
timing = ibm.array([ibm.weibull(shape, scale, kind="density") for shape, scale in SHAPES])

# A row for each band of age (0, 15, 30, 45 and over), a column for each quintile.
band = ibm.minimum(ibm.floor(I.age / 15), 3)
MOVES = [[0, 0, 6.8e-5, 0.0183, 0.0207], [0.0017, 0.00088, 0, 0, 0], [0, 0, 1.34e-4, 0.0237, 0.0178], [0, 0, 0, 0, 0]]
DESTINATIONS = [[0.6, 0.4, 0, 0, 0], [0, 0, 0.4, 0.3, 0.3], [0.6, 0.4, 0, 0, 0]]


def build(death_rates):
    fertility = children[quintile] * timing[quintile](I.age - 15)
    destination = 1 + ibm.random.choice(ibm.array(DESTINATIONS)[band])
    return ibm.Model(
        traits={"male": bool, "imd": int},
        events=[
            ibm.birth(fertility, where=~I.male, child={"male": ibm.random.bernoulli(0.51)}),
            ibm.death(ibm.Table(death_rates)(age=I.age, male=I.male, imd=I.imd)),
            ibm.swap(ibm.array(MOVES)[band, quintile], set={"imd": destination}, name="move"),
        ],
        age_max=120,
    )


def main(pyramid=None, mortality=None, size=100_000):
    people = ibm.populate(_data.pyramid(pyramid, quintiles=True), size=size, age_max=120, seed=1)
    run = build(_data.mortality(mortality, quintiles=True)).simulate(people, until=50, seed=1)
    print(ibm.age_pyramid(run, [0, 25, 50], ages=[0, 120], by="imd").pivot("time", index="imd", values="count"))

    for ax, time in zip(_report.panels(3, sharex=True, sharey=True), [0, 25, 50], strict=True):
        ibm.plot.pyramid(run, time, ages=range(0, 106, 5), by="imd", ax=ax).set_title(f"Year {time}", pad=20)
        if time < 50:
            ax.get_legend().remove()
    _report.save("deprivation.png")

    figures = []
    moves = ibm.rate_table(run, [0, 15, 30, 45], [0, math.inf], by="imd", event="move")
    for age, imd in (0, 4), (0, 5), (15, 1), (15, 2), (30, 4), (30, 5):
        found, exposure = moves.filter(age=age, imd=imd).select("events", "exposure").row(0)
        name = f"Moves from quintile {imd} at ages {age} to {age + 15}"
        figures.append(_report.count(name, found, exposure * MOVES[age // 15][imd - 1]))
    arrivals = run.spells.filter(pl.col("start") > 0, pl.col("start") > pl.col("birth"), pl.col("imd") <= 2)
    return [*figures, _report.mean("Share of moves up that end in quintile 1", arrivals["imd"] == 1, 0.6)]


if __name__ == "__main__":
    _report.command(main)
