"""A model keeps the envelopes of its last run, and no later run may show it."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import ibmpop as ibm
import numpy as np
import pytest
from ibmpop import I, t

PEOPLE = {"age": np.linspace(0, 80, 500), "group": np.arange(500) % 3}
DEAD = {"birth": [-9.0, -5.0], "group": [0, 1], "death": [-1.0, None], "cause": ["flood", None]}


def model() -> ibm.Model:
    events = [
        ibm.birth(ibm.weibull(4, 20, kind="density")(I.age - 15)),
        ibm.death(ibm.param("level", 1e-3) * ibm.exp(0.06 * I.age - 0.01 * t * I.group)),
        ibm.swap(0.1 - 0.001 * t, set={"group": (I.group + 1) % 3}),
        ibm.entry(total_rate=3 + ibm.sin(t), age=20, traits={"group": 0}),
        ibm.exit(at=I.birth + 85),
    ]
    return ibm.Model(events, traits={"group": int}, age_max=110)


def same(one: ibm.Run, other: ibm.Run) -> bool:
    return all(getattr(one, name).equals(getattr(other, name)) for name in ("population", "events", "stats", "series"))


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"seed": 2},
        {"until": 60},
        {"start": 5},
        {"params": {"level": 2e-3}},
        {"disable": ["birth"]},
        {"observe": {"alive": ibm.count()}},
        {"population": DEAD},
    ],
)
def test_a_used_model_runs_as_a_new_one(change: dict[str, Any]) -> None:
    used, plain = model(), {"population": PEOPLE, "until": 30, "seed": 1}
    for options in (plain, plain | change, plain):
        assert same(used.simulate(**options), model().simulate(**options))


def test_a_failed_run_leaves_no_trace() -> None:
    used = model()
    used.simulate(PEOPLE, until=30, seed=1)
    with pytest.raises(ibm.LimitError):
        used.simulate(PEOPLE, until=30, seed=1, max_population=510)
    assert same(used.simulate(PEOPLE, until=30, seed=3), model().simulate(PEOPLE, until=30, seed=3))


def test_threads_may_share_a_model() -> None:
    used = model()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda seed: used.simulate(PEOPLE, until=30, seed=seed), range(16)))
    assert all(same(run, model().simulate(PEOPLE, until=30, seed=seed)) for seed, run in enumerate(runs))


def test_a_side_not_taken_leaves_no_trace() -> None:
    """The condition is true or NaN for one class, whose cells must not be cut where those of the other were."""

    def fresh() -> ibm.Model:
        young = ibm.log(I.age - 15) < ibm.where(I.g, 100, 1)
        old_rate = ibm.minimum(0.01 * I.age, 2) * ibm.exp(-0.02 * I.age)
        return ibm.Model([ibm.death(ibm.where(young, 0.002 * ibm.exp(0.05 * I.age), old_rate))], traits={"g": bool})

    used = fresh()
    for g in (False, True):
        options = {"population": {"age": np.linspace(20, 80, 500), "g": [g] * 500}, "until": 30, "seed": 1}
        assert same(used.simulate(**options), fresh().simulate(**options))
