"""A million people for 50 years, on synthetic rates."""

import time

import ibmpop as ibm
import numpy as np
from ibmpop import I

fertility = ibm.step([15, 20, 25, 30, 35, 40, 45], [0, 0.015, 0.06, 0.1, 0.11, 0.065, 0.015, 0])
mortality = ibm.gompertz(ibm.where(I.male, 2e-5, 1.2e-5), 0.1, makeham=2e-4)
model = ibm.Model(
    traits={"male": bool},
    events=[
        ibm.birth(fertility(I.age), where=~I.male, child={"male": ibm.random.bernoulli(0.512)}),
        ibm.death(mortality(I.age)),
    ],
    age_max=120,
)


def main(size=1_000_000):
    ages = np.arange(100).repeat(2)
    pyramid = {"age": ages, "male": [True, False] * 100, "count": np.exp(-((ages / 78) ** 5))}
    people = ibm.populate(pyramid, size=size, seed=1)

    began = time.perf_counter()
    run = model.simulate(people, until=50, seed=1)
    lives = run.population
    seconds = time.perf_counter() - began

    print(run)
    print(ibm.age_pyramid(run, [0, 25, 50], ages=[0, 20, 65, 120]).pivot("time", index=["age", "age_end"]))
    print(f"{size:,} people projected for 50 years, {lives.height:,} lives in all, in {seconds:.3f} s")
    return run


if __name__ == "__main__":
    main()
