"""Time whole calls on synthetic data: reading the input, planning, simulating and building the frame."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import ibmpop as ibm
import numpy as np
import polars as pl
from ibmpop import I, J, t
from synthetic import fertility, mortality, people, timed

SEXES = [False, True]
CHILD = {"male": ibm.random.bernoulli(0.51)}
# From a seed and a number of threads to the number of individuals, or of replicates, that were simulated.
Workload = Callable[[int, int], int]


def whole_run(model: ibm.Model, start: pl.DataFrame, until: float, *, spells: bool = False) -> Workload:
    def work(seed: int, threads: int) -> int:
        run = model.simulate(start, until=until, seed=seed, threads=threads, progress=False)
        if spells:
            _ = run.spells
        return run.population.height

    return work


def toy() -> Workload:
    births = ibm.birth(ibm.step([15, 40], [0, 0.05, 0])(I.age), child=CHILD)
    model = ibm.Model([births, ibm.death(ibm.gompertz(0.008, 0.02)(I.age))], traits={"male": bool}, age_max=115)
    return whole_run(model, people(100_000, male=SEXES), 30)


def human(size: int) -> Workload:
    events = [
        ibm.birth(ibm.Table(fertility())(age=I.age), where=~I.male, child=CHILD),
        ibm.death(ibm.Table(mortality(male=SEXES))(age=I.age, male=I.male)),
    ]
    return whole_run(ibm.Model(events, traits={"male": bool}, age_max=120), people(size, male=SEXES), 50)


def deprivation() -> Workload:
    groups, band = range(5), ibm.minimum(ibm.floor(I.age / 15), 3)
    timing = ibm.array([ibm.weibull(5 - 0.6 * k, 20 - 1.6 * k, kind="density") for k in groups])
    moves = ibm.array([[0, 0, 1e-4, 0.02, 0.02], [0.002, 0.001, 0, 0, 0], [0, 0, 1e-4, 0.02, 0.02], [0] * 5])
    target = ibm.array([[0.6, 0.4, 0, 0, 0], [0, 0, 0.4, 0.3, 0.3], [0.6, 0.4, 0, 0, 0]])
    events = [
        ibm.birth((1.6 + 0.14 * I.group) * timing[I.group](I.age - 15), where=~I.male, child=CHILD),
        ibm.death(ibm.Table(mortality(male=SEXES, group=groups))(age=I.age, male=I.male, group=I.group)),
        ibm.swap(moves[band, I.group], set={"group": ibm.random.choice(target[band])}),
    ]
    model = ibm.Model(events, traits={"male": bool, "group": int}, age_max=120)
    return whole_run(model, people(100_000, male=SEXES, group=groups), 50, spells=True)


def portfolio() -> tuple[ibm.Model, pl.DataFrame]:
    baseline = ibm.Table(mortality(range(65, 111), year=range(31)))
    events = [
        ibm.death(ibm.array([1.2, 0.8])[I.risk - 1] * baseline(age=I.age, year=t)),
        ibm.exit(ibm.match(I.risk, {1: 0.001, 2: 0.06})),
        ibm.entry(total_rate=30_000, age=ibm.random.uniform(65, 70), traits={"risk": ibm.random.integers(1, 3)}),
    ]
    return ibm.Model(events, traits={"risk": int}, age_max=110), pl.DataFrame({"birth": -65.0, "risk": [1, 2] * 15_000})


def tables() -> Workload:
    model, start = portfolio()
    policies = model.simulate(start, until=30, seed=1, progress=False).population

    def work(_seed: int, _threads: int) -> int:
        ibm.death_table(policies, range(65, 111), range(31))
        ibm.exposure_table(policies, range(65, 111), range(31))
        return policies.height

    return work


def competition_model(alpha: float, beta: float, method: str = "auto", more: Sequence[ibm.Event] = ()) -> ibm.Model:
    """The evolution of body size under asymmetric competition."""
    mutant = ibm.clip(I.size0 + ibm.random.normal(0, 0.1), 0, 4)
    gap = (I.size0 + I.age) - (J.size0 + J.age)
    events = [
        ibm.birth(alpha * (4 - I.size0), child={"size0": ibm.where(ibm.random.bernoulli(0.03), mutant, I.size0)}),
        ibm.death(ibm.sum(beta * (1 - 1 / (1 + 1.2 * ibm.exp(-4 * gap))), method=method)),
    ]
    return ibm.Model([*events, *more], traits={"size0": float}, age_max=2)


def founders(size: int) -> pl.DataFrame:
    return ibm.populate({"age": [0], "age_end": [2], "size0": [1.06], "count": [size]}, seed=1)


def competition(size: int, alpha: float, beta: float, until: float, method: str = "auto") -> Workload:
    return whole_run(competition_model(alpha, beta, method), founders(size), until)


def epidemic(size: int, contact: ibm.Expr | float = 0.3) -> tuple[ibm.Model, pl.DataFrame]:
    pressure = ibm.sum(ibm.where((I.state == "S") & (J.state == "I"), contact / size, 0))
    events = [
        ibm.swap(pressure, set={"state": "I"}, name="infection"),
        ibm.swap(0.1, where=I.state == "I", set={"state": "R"}, name="recovery"),
    ]
    states = pl.Series(["S", "I"], dtype=pl.Enum(["S", "I", "R"])).gather(np.repeat([0, 1], [size - 100, 100]))
    return ibm.Model(events, traits={"state": ["S", "I", "R"]}), pl.DataFrame({"state": states})


def replicates() -> Workload:
    model, start = ibm.Model([ibm.birth(0.1), ibm.death(0.11)]), pl.DataFrame({"birth": [0.0] * 100})
    job = partial(model.replicate, start, n=10_000, until=50, observe={"n": ibm.count()}, times=range(51))
    return lambda seed, threads: job(seed=seed, threads=threads, progress=False).height // 51


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "toy": toy,
    "human": lambda: human(1_000_000),
    "human_10": lambda: human(10),
    "human_10m": lambda: human(10_000_000),
    "deprivation": deprivation,
    "insurance": lambda: whole_run(*portfolio(), 30),
    "tables": tables,
    "competition_small": lambda: competition(900, 1, 2 / 300, 500),
    "competition": lambda: competition(900, 2, 1 / 300, 500),
    "competition_large": lambda: competition(100_000, 2, 1 / 30_000, 10),
    "competition_full": lambda: competition(900, 2, 1 / 300, 10, "full"),
    "sir": lambda: whole_run(*epidemic(1_000_000), 100),
    "replicates": replicates,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(WORKLOADS)}")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in WORKLOADS]:
        parser.error(f"unknown workload {unknown[0]!r}")
    print(f"{'workload':20}{'size':>12}{'ms':>10}{'ns each':>10}")
    for name in options.names or WORKLOADS:
        work = WORKLOADS[name]()
        seconds, size = timed(lambda seed, work=work: work(seed, options.threads), options.runs)
        print(f"{name:20}{size:12,}{seconds * 1e3:10.2f}{seconds / size * 1e9:10.0f}", flush=True)


if __name__ == "__main__":
    main()
