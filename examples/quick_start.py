"""Births and deaths for 30 years; then again with higher mortality, and with no births."""

import _data
import _report
import _theory
import ibmpop as ibm
import numpy as np
from ibmpop import I

fertility = ibm.step([15, 40], [0, 0.05, 0])
model = ibm.Model(
    traits={"male": bool},
    events=[
        ibm.birth(fertility(I.age), child={"male": ibm.random.bernoulli(0.51)}),
        ibm.death(ibm.param("alpha", 0.008) * ibm.exp(0.02 * I.age)),
    ],
    age_max=115,
)


def expected_alive(people, alpha, births):
    return _theory.expected_alive(
        -people["birth"],
        loss=lambda age, _: alpha * np.exp(0.02 * age),
        inflow=lambda age, counts: (age == age[0]) * births * counts[(age > 15) & (age < 40)].sum(),
        years=30,
        age_max=115,
    )


def main(pyramid=None, size=100_000):
    people = ibm.populate(_data.pyramid(pyramid), size=size, age_max=115, seed=1)
    cases = {
        "After 30 years": ({}, expected_alive(people, 0.008, 0.05)),
        "With alpha = 0.016": ({"params": {"alpha": 0.016}}, expected_alive(people, 0.016, 0.05)),
        "Without births": ({"disable": ["birth"]}, expected_alive(people, 0.008, 0)),
    }

    before, *after = _report.panels(2, 2, sharex=True, sharey=True).flat
    figures = []
    for ax, (title, (options, expected)) in zip(after, cases.items(), strict=True):
        run = model.simulate(people, until=30, seed=1, **options)
        ibm.plot.pyramid(run, ages=range(0, 116, 5), ax=ax).set_title(title, pad=20)
        runs = model.replicate(people, n=20, until=30, seed=1, observe={"alive": ibm.count()}, times=[30], **options)
        figures.append(_report.mean(f"{title}: alive, mean of 20 runs", runs["alive"], expected))
    ibm.plot.pyramid(people, 0, ages=range(0, 116, 5), ax=before).set_title("At the start", pad=20)
    _report.save("quick_start.png")
    return figures


if __name__ == "__main__":
    _report.command(main)
