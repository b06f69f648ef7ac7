"""A national projection for 50 years, from a pyramid and tables of mortality and fertility."""

import math

import _data
import _report
import ibmpop as ibm
import matplotlib.pyplot as plt
import polars as pl
from ibmpop import I

# The share of deaths that are accidents, by age. It is synthetic, whatever the files.
accidental = ibm.step([15, 45], [0.15, 0.4, 0.03])


def build(death_rates, birth_rates):
    mortality = ibm.Table(death_rates)(age=I.age, male=I.male)
    fertility = ibm.Table(birth_rates, fill=0)(age=I.age)
    return ibm.Model(
        traits={"male": bool},
        events=[
            ibm.birth(fertility, where=~I.male, child={"male": ibm.random.bernoulli(0.512)}),
            ibm.death(accidental(I.age) * mortality, name="accident"),
            ibm.death((1 - accidental(I.age)) * mortality, name="disease"),
        ],
        age_max=120,
    )


def children_per_woman(run):
    """The children of each woman whose fertile ages, 12 to 56, all fall within the run."""
    women = run.population.filter(~pl.col("male"), pl.col("birth").is_between(-12, -6), pl.col("death").is_null())
    children = run.population.group_by("parent").len()
    return women.join(children, left_on="id", right_on="parent", how="left")["len"].fill_null(0)


def deaths_beside_input(run, death_rates, causes):
    """The run's rate table by single ages, with the input's rate."""
    table = ibm.rate_table(run, range(121), [0, math.inf], by="male", event=causes)
    given = death_rates.select("age", "male", given="rate")
    return (
        table.join(given, on=["age", "male"], how="left")
        .sort("age")
        .with_columns(pl.col("given").forward_fill().over("male"))
    )


def main(pyramid=None, mortality=None, fertility=None, size=1_000_000, pictures=26):
    people = ibm.populate(_data.pyramid(pyramid), size=size, age_max=120, seed=1)
    death_rates, birth_rates = _data.mortality(mortality), _data.fertility(fertility)
    run = build(death_rates, birth_rates).simulate(people, until=50, seed=1)
    print(run)

    total_fertility = ((birth_rates["age_end"] - birth_rates["age"]) * birth_rates["rate"]).sum()
    figures = [_report.mean("Children per woman", children_per_woman(run), total_fertility)]
    deaths = deaths_beside_input(run, death_rates, ["accident", "disease"])
    expected = deaths["exposure"] * deaths["given"]
    for low, high in (0, 40), (40, 80), (80, 120):
        band = deaths["age"].is_between(low, high, closed="left")
        found = deaths["events"].filter(band).sum()
        figures.append(_report.count(f"Deaths at ages {low} to {high}", found, expected.filter(band).sum()))
    accidents = run.population.filter(cause="accident").height
    figures.append(_report.count("Accidents", accidents, (expected * accidental(deaths["age"])).sum()))

    left, right = _report.panels(2)
    ibm.plot.pyramid(run, ages=range(111), ax=left).set_title("After 50 years", pad=20)
    deaths = deaths.filter(pl.col("age") < 100)
    ibm.plot.rates(deaths.drop("given"), ax=right).set_title("Death rates of the run; the input is dotted")
    for rates in deaths.partition_by("male"):
        right.plot(rates["age"] + 0.5, rates["given"], "k:", lw=1)
    _report.save("projection.png")

    times = [50 * k / max(pictures - 1, 1) for k in range(pictures)]
    ibm.plot.animate_pyramid(run, times, ages=range(111)).save(_report.output("projection.gif"), writer="pillow")
    plt.close()
    return figures


if __name__ == "__main__":
    _report.command(main)
