"""Both engines against a plain simulator and against their own histories, on generated models.

`IBMPOP_VERIFY_MODELS` sets how many models are drawn, half of them with interactions.
"""

import functools
import os
import pickle

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
import reference
from checks import NEVER
from compensator import WEIGHTS, residuals
from generator import build, generate
from polars.testing import assert_frame_equal
from scipy import stats

MODELS = int(os.environ.get("IBMPOP_VERIFY_MODELS", "6"))
# The chance that a correct engine fails any comparison of one test function, over all its models.
LEVEL = 1e-3
SUMS = {
    "alive": lambda J: 1,
    "male": lambda J: J.male,
    "a": lambda J: J.state == "a",
    "b": lambda J: J.state == "b",
    "k": lambda J: J.k,
    "x": lambda J: J.x,
    "age": lambda J: J.age,
    "young": lambda J: J.age < 0.777,
    "home": lambda J: J.home * J.x,
    "due": lambda J: J.due - J.entry,
}
OBSERVE = {name: ibm.sum(weight(ibm.J)) for name, weight in SUMS.items()}

# An odd seed gives a model with interactions. One without goes through each engine.
ROUTES = [(seed, stop) for seed in range(MODELS) for stop in ([None] if seed % 2 else [None, NEVER])]
each_route = pytest.mark.parametrize(
    ("seed", "stop"), ROUTES, ids=[f"{seed}-engine{2 if seed % 2 or stop is not None else 1}" for seed, stop in ROUTES]
)


def small(seed):
    case = generate(seed, interacting=seed % 2 == 1)
    return case, [case.start + 0.5, case.start + 1, case.until]


@functools.lru_cache(maxsize=1)
def reference_sample(seed):
    case, times = small(seed)
    return np.array(reference.sample(case, SUMS.values(), times, 1500, seed), dtype=float)


def p_value(ours, theirs):
    """That two samples share a mean; or, where nearly all values are one, that they share its frequency."""
    ours, theirs = ours.round(7), theirs.round(7)
    pooled = np.concatenate([ours, theirs])
    usual = np.sort(pooled)[len(pooled) // 2]
    if np.mean(pooled != usual) * min(len(ours), len(theirs)) < 150:
        return stats.fisher_exact([[np.sum(x == usual), np.sum(x != usual)] for x in (ours, theirs)]).pvalue
    error = pooled.std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
    return 2 * stats.norm.sf(abs(ours.mean() - theirs.mean()) / error)


def assert_same_law(series, seed):
    theirs = reference_sample(seed)
    ours = series.select(list(SUMS)).to_numpy().astype(float).reshape(-1, theirs.shape[1])
    names = [f"{name} at time {k}" for k in range(3) for name in SUMS]
    # The spread of the final size shows dependence between individuals, which no mean does.
    ours, theirs = (
        np.column_stack([x, abs(x[:, -len(SUMS)] - centre)])
        for centre in [ours[:, -len(SUMS)].mean()]
        for x in (ours, theirs)
    )
    for name, a, b in zip([*names, "spread"], ours.T, theirs.T, strict=True):
        level = LEVEL / (2 * len(ROUTES) * ours.shape[1])
        assert p_value(a, b) > level, f"{name}: {a.mean()}, but {b.mean()} in the reference\n{build(small(seed)[0])[0]}"


@each_route
def test_the_law_is_that_of_the_reference(seed, stop):
    case, times = small(seed)
    model, people, options = build(case)
    watch = {"observe": OBSERVE, "seed": seed, "stop": stop, "threads": 1}
    assert_same_law(model.replicate(people, n=8000, times=times, **watch, **options), seed)

    # The same law in two legs, which meet at a time when events may be scheduled.
    first = model.simulate
    legs = []
    for k in range(300):
        run = first(people, replicate=k, times=times[:2], **watch, **{**options, "until": times[1]})
        legs += [run.series, model.simulate(run, replicate=k, until=case.until, times=times[2:], **watch).series]
    assert_same_law(pl.concat(legs), seed)


@each_route
def test_events_come_at_their_intensity_in_a_large_population(seed, stop):
    case = generate(1000 + seed, interacting=seed % 2 == 1, size=200 if seed % 2 else 1000)
    model, people, options = build(case)
    rng, runs = np.random.default_rng(seed), 40
    pairs = [
        residuals(case, model.simulate(people, seed=seed, replicate=k, stop=stop, threads=1, **options), rng)
        for k in range(runs)
    ]
    happened, due = np.array(pairs).swapaxes(0, 1)
    # Poisson's variance is the least there is; it stands in where an event is too rare to show its own.
    poisson = (due.mean(axis=0) ** 2 / np.maximum(due.mean(axis=0)[:, :1], 1e-9) + 10 / runs) / 2
    errors = np.sqrt(np.maximum((happened - due).var(axis=0, ddof=1), poisson) / runs)
    scores = (happened - due).mean(axis=0) / errors
    limit = stats.t.isf(LEVEL / (2 * len(ROUTES) * 5 * len(WEIGHTS)), runs - 1)
    assert np.all(abs(scores) < limit), f"{WEIGHTS}\n{scores.round(1)}\n{happened.sum(0)}\n{due.sum(0)}\n{model}"


@each_route
@pytest.mark.parametrize("size", [6, 300])
def test_one_seed_gives_one_result(seed, stop, size):
    alone = seed % 2 == 0 and stop is None
    case = generate(2000 + seed, interacting=seed % 2 == 1, size=size**2 // 6 if alone else size)
    model, people, options = build(case)
    options |= {"seed": seed, "stop": stop}
    times = np.linspace(case.start, case.until, 9)
    plain = model.simulate(people, threads=1, **options)
    watched = model.simulate(people, threads=3, observe=OBSERVE, times=times, **options)
    copies = [ibm.Model.from_json(model.to_json()), pickle.loads(pickle.dumps(model))]
    for run in [watched, pickle.loads(pickle.dumps(plain)), *(copy.simulate(people, **options) for copy in copies)]:
        for frame in ("population", "events", "spells", "stats"):
            assert_frame_equal(getattr(run, frame), getattr(plain, frame), check_exact=True)

    light = model.simulate(people, keep="alive", threads=2, observe=OBSERVE, times=times, **options)
    assert_frame_equal(light.series, watched.series, check_exact=True)
    survivors = plain.population.filter(pl.col("death").is_null()).drop("id", "parent")
    assert_frame_equal(light.population.drop("id", "parent"), survivors, check_exact=True, check_row_order=False)
    many = model.replicate(people, n=2, observe=OBSERVE, times=times, **options)
    assert_frame_equal(many.filter(replicate=0).drop("replicate"), watched.series, check_exact=True)

    # The frames tell one story.
    for row in watched.series.iter_rows(named=True):
        living = plain.at(row["time"])
        seen = [living.height, (living["state"] == "a").sum(), *(living[name].sum() for name in ("k", "x", "age"))]
        assert seen == pytest.approx([row[name] for name in ("alive", "a", "k", "x", "age")], abs=1e-7)
        if row["time"] < case.until:
            covering = plain.spells.filter(pl.col("start") <= row["time"], pl.col("stop") > row["time"])
            assert_frame_equal(
                covering.select([*living.columns[4:], "id"]).sort("id"),
                living.select([*living.columns[4:], "id"]).sort("id"),
            )
    assert plain.events["time"].is_sorted()
    assert plain.events["time"].is_between(case.start, case.until).all()
    for name, proposed, accepted in plain.stats.iter_rows():
        assert accepted == (plain.events["event"] == name).sum()
        assert accepted <= proposed or name.startswith("entry")
