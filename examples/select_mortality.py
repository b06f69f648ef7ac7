"""The value of a life annuity under a select and ultimate table, such as the SOA's, in CSV or XML."""

import _data
import _report
import ibmpop as ibm
import numpy as np
import polars as pl
from ibmpop import I, t

ISSUE_AGES = [45, 65, 80]
DISCOUNT = 1 / 1.04


def build(select, ultimate):
    duration = t - I.entry
    mortality = ibm.where(
        duration < select["duration_end"].max(),
        ibm.Table(select)(issue_age=I.issue_age, duration=duration),
        ibm.Table(ultimate)(age=I.age),
    )
    return ibm.Model(traits={"issue_age": int}, events=[ibm.death(mortality)], age_max=120)


def yearly_rates(select, ultimate, issue_age):
    """The table's own rates for each year of a policy."""
    early = select.filter(issue_age=issue_age).sort("duration")["rate"]
    late = ultimate.filter(pl.col("age").is_between(issue_age + len(early), 119)).sort("age")["rate"]
    return np.concatenate([early, late])


def main(table=None, size=200_000):
    select, ultimate = _data.select_and_ultimate(table)
    people = pl.DataFrame({"issue_age": ISSUE_AGES * size}).with_columns(age="issue_age", entry=0.0)
    run = build(select, ultimate).simulate(people, until=120, seed=1)

    left, right = _report.panels(2)
    estimates = ibm.rate_table(run, range(45, 101), [0, 120], by="issue_age")
    ibm.plot.rates(estimates, ax=left).set_title("The newly selected die less")
    figures = []
    for issue_age in ISSUE_AGES:
        # 1 is paid at the start of each year of life.
        payments = run.population.filter(issue_age=issue_age)["death"].ceil().to_numpy()
        values = (1 - DISCOUNT**payments) / (1 - DISCOUNT)
        survival = np.exp(-np.append(0, yearly_rates(select, ultimate, issue_age).cumsum()[:-1]))
        known = (survival * DISCOUNT ** np.arange(len(survival))).sum()
        figures.append(_report.mean(f"Annuity-due at 4%, issued at {issue_age}", values, known))
        right.step(np.sort(values), np.linspace(0, 1, size), label=f"issued at {issue_age}")
    right.set(xlabel="Present value", ylabel="Share of annuities worth less")
    right.legend(frameon=False, loc="upper left")
    _report.save("select_mortality.png")
    return figures


if __name__ == "__main__":
    _report.command(main)
