"""The master equation against closed forms and the exact engine, and the stepped paths against it."""

import math
import os
import random

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ibmpop import I, J, t
from ibmpop.approx import diffusion, linear_noise, master_equation, tau_leap
from ibmpop.random import bernoulli, choice
from polars.testing import assert_frame_equal
from scipy import linalg, stats

KINDS = list("abc")
TRAITS = {"kind": KINDS, "male": bool}
SIZE = {"n": ibm.count()}
WATCH = {kind: ibm.count(J.kind == kind) for kind in KINDS} | {"male": ibm.count(J.male)}
PEOPLE = {"kind": list("aaab"), "male": [True, False, False, True]}
SEASON = 1 + 0.8 * ibm.cos(2 * math.pi * t)
KERNEL = ibm.array([[0.1, 0.7, 0], [0.4, 0, 0.2], [0.3, 0.3, 0.9]])
ROOM = ibm.count() < 6
LITTER, TWIN, CLONE = bernoulli(0.4), bernoulli(0.3), bernoulli(0.6)
STEPPERS = pytest.mark.parametrize("method", [diffusion, tau_leap])

EVENTS = {
    "independent": [
        ibm.swap(SEASON, set={"kind": choice(KERNEL[I.kind], KINDS), "male": I.male & bernoulli(0.5)}),
        ibm.swap(0.5, set={"kind": choice([I.male, t, 0.5], KINDS), "male": t % 1 < 0.3}, name="timed"),
        ibm.exit(ibm.step([0.4, 0.6], [0.1, 2, 0.3])(t), where=I.kind != "a"),
    ],
    "kernels": [
        ibm.swap(SEASON * ibm.sum(KERNEL[I.kind, J.kind], others=True), set={"kind": choice([1, 2, 3], KINDS)}),
        ibm.death(0.3 * ibm.sum(KERNEL[J.kind, I.kind] * (1 + J.male))),
        ibm.swap(
            ibm.mean(J.male) ** 2,
            where=ibm.count(J.kind == I.kind, others=True) > 0,
            set={"male": ~I.male},
            name="flip",
        ),
    ],
    "partners": [
        ibm.birth(
            SEASON,
            where=~I.male & ROOM,
            partner=J.male * (0.1 + KERNEL[I.kind, J.kind]),
            child={"kind": ibm.where(bernoulli(0.5), I.kind, J.kind), "male": bernoulli(0.5)},
        ),
        ibm.custom(0.6, partner=J.kind == I.kind, do=[ibm.remove(J), ibm.update(I, {"kind": "c"})]),
        ibm.death(0.4, partner=(J.kind == "b") * t),
    ],
    "total rates": [
        ibm.death(total_rate=SEASON, where=I.male | (ibm.count() > 4)),
        ibm.custom(
            total_rate=0.5 * ibm.count(J.kind == "a"),
            where=I.kind != "a",
            partner=1 / ibm.count(J.kind == I.kind) + J.male,
            do=[ibm.update(J, {"kind": I.kind}), ibm.update(I, {"male": J.male})],
        ),
        ibm.entry(total_rate=2, where=ROOM, traits={"kind": "a", "male": ibm.count(J.male) < 2}),
    ],
    "batches": [
        ibm.birth(0.4, where=ROOM, count=1 + LITTER, child={"male": LITTER | bernoulli(0.3)}, set={"kind": "b"}),
        ibm.entry(
            total_rate=1,
            where=ROOM,
            count=ibm.count(J.male) // 2 + (t > 0.5),
            traits={"kind": choice([ibm.count(J.kind == "a"), 1], ["c", "a"]), "male": False},
        ),
        ibm.death(0.5),
    ],
    "twins": [
        ibm.custom(
            0.5,
            where=ibm.count() < 5,
            do=[
                ibm.remove(I),
                ibm.spawn({"male": TWIN}, count=2),
                ibm.spawn({"male": ~TWIN, "kind": ibm.where(CLONE, I.kind, "c")}, count=ibm.count(J.male) % 2),
            ],
        ),
        ibm.death(0.7),
    ],
}


def crowd(size):
    return {"birth": np.zeros(size)}


def assert_follows(sample, law):
    """A chi-square test of the rows of `sample` against the law, with rare rows pooled."""
    names = law.columns[1:-1]
    cells = law.join(sample.group_by(names).len(), on=names, how="left").fill_null(0)
    seen, expected = cells["len"].to_numpy(), cells["probability"].to_numpy() * sample.height
    assert seen[expected > 1e-6].sum() == sample.height
    pool = np.minimum(np.arange(len(seen))[::-1], np.count_nonzero(expected >= 20) - 1)
    seen, expected = (np.bincount(pool, values[np.argsort(expected)]) for values in (seen, expected))
    assert len(seen) == 1 or stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-5


@pytest.fixture(scope="module", params=EVENTS)
def case(request):
    model = ibm.Model(EVENTS[request.param], traits=TRAITS)
    return model, master_equation(model, PEOPLE, observe=WATCH, times=[1.2])


def test_the_master_equation_agrees_with_the_exact_engine(case):
    model, law = case
    assert law["probability"].sum() == pytest.approx(1, abs=1e-9)
    assert_follows(model.replicate(PEOPLE, n=30_000, until=1.2, observe=WATCH, times=[1.2], seed=1), law)


def random_event(rng, name):
    """An event that mixes timings, sums, partners and branches, and keeps the population small."""
    kind, pick = rng.choice(KINDS), rng.choice
    weights = [1, J.male, J.kind == I.kind, KERNEL[I.kind, J.kind], (J.male != I.male) * (1 + t), J.kind == kind]
    crowding = ibm.sum(pick(weights), others=rng.random() < 0.5, method=pick(["auto", "full"]))
    world = pick([1, SEASON, ibm.step([0.3, 0.5], [0, 3, 1])(t), ibm.count(J.kind == kind), ibm.sqrt(ibm.count())])
    own = pick([1, 0.5 + I.male, 0.4 * crowding, 2 / (1 + crowding), ibm.mean(J.male), 3 / ibm.count()])
    options = pick([{"rate": 0.5 * own * world}, {"rate": 0.3 * (own + world)}, {"total_rate": 1.5 * world}])
    where = pick([True, I.male, I.kind != kind, crowding > 0.55, (t > 0.4) | ~I.male])
    partner = pick([None, pick(weights), pick(weights) * (1 + ibm.count(J.male))])
    other = I if partner is None else J

    def traits():
        kinds = [kind, other.kind, choice(KERNEL[other.kind], KINDS), choice([I.male, 1, crowding], KINDS)]
        sexes = [~I.male, other.male, bernoulli(1 / (1 + crowding)), LITTER, ibm.count(J.male) > 1]
        return {"kind": pick(kinds), "male": pick(sexes)}

    if rng.random() < 0.15:
        newcomer = {"kind": choice([1, 2, 1], KINDS), "male": bernoulli(1 / (1 + ibm.count()))}
        return ibm.entry(total_rate=world, where=ibm.count() < 4, count=1 + LITTER, traits=newcomer, name=name)
    actions = [pick([ibm.update(I, traits()), ibm.update(I, traits()), ibm.remove(I)])]
    actions += [] if partner is None else pick([[], [ibm.update(J, traits())], [ibm.remove(J)]])
    actions += pick([[], [ibm.spawn(traits(), count=(ibm.count() < 5) * pick([1, 2 * LITTER]))]])
    return ibm.custom(**options, where=where, partner=partner, do=actions, name=name)


@pytest.mark.parametrize("seed", range(int(os.environ.get("IBMPOP_VERIFY_MODELS", "10"))))
def test_the_master_equation_agrees_with_the_exact_engine_on_random_models(seed):
    rng = random.Random(seed)
    model = ibm.Model([random_event(rng, name) for name in "xyz"], traits=TRAITS)
    watch = {"observe": WATCH, "times": [0.8]}
    law = master_equation(model, PEOPLE, **watch)
    assert law["probability"].sum() == pytest.approx(1, abs=1e-9)
    assert_follows(model.replicate(PEOPLE, n=10_000, until=0.8, seed=seed, **watch), law)


def test_short_leaps_follow_the_master_equation(case):
    model, law = case
    paths = tau_leap(model, PEOPLE, observe=WATCH, times=[1.2], dt=0.004, n=1000, seed=2)
    for name in WATCH:
        mean = law[name].dot(law["probability"])
        variance = ((law[name] - mean) ** 2).dot(law["probability"])
        assert abs(paths[name].mean() - mean) <= 4.5 * math.sqrt(variance / paths.height)


def test_seasonal_immigration_is_poisson():
    model = ibm.Model([ibm.entry(total_rate=5 * (1 + ibm.sin(t))), ibm.death(1)])
    law = master_equation(model, observe=SIZE, times=[0, 2, 9], max_count=60)
    assert law.schema == {"time": pl.Float64, "n": pl.Int64, "probability": pl.Float64}
    time = law["time"].to_numpy()
    mean = 5 * (1 - np.exp(-time) + (np.sin(time) - np.cos(time) + np.exp(-time)) / 2)
    assert law["probability"].to_list() == pytest.approx(stats.poisson.pmf(law["n"], mean), abs=1e-9)


def test_what_passes_max_count_is_reported():
    with pytest.warns(RuntimeWarning, match=r"0\.384 has passed max_count = 5 by time 5"):
        law = master_equation(ibm.Model([ibm.entry(total_rate=1)]), observe=SIZE, times=[5], max_count=5)
    assert law["probability"].to_list() == pytest.approx(stats.poisson.pmf(range(6), 5), abs=1e-10)


@pytest.mark.parametrize("speed", [1e7, 1e7 * (2 + ibm.sin(t))], ids=["constant", "seasonal"])
def test_a_stiff_master_equation(speed):
    events = [ibm.swap(speed, set={"male": ~I.male}), ibm.death(0.2, where=I.male)]
    law = master_equation(ibm.Model(events, traits={"male": bool}), {"male": [True] * 20}, observe=SIZE, times=[10])
    assert law["probability"].to_list() == pytest.approx(stats.binom.pmf(range(21), 20, math.exp(-1)), abs=1e-7)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.floats(0, 3), st.floats(0, 1), st.booleans(), st.integers(1, 12))
def test_logistic_growth_has_its_tridiagonal_generator(birth, crowding, others, first):
    model = ibm.Model([ibm.birth(birth, where=ibm.count() < 12), ibm.death(0.1 + ibm.sum(crowding, others=others))])
    n = np.arange(13)
    moves = np.diag(birth * n[:-1], 1) + np.diag((n * (0.1 + crowding * (n - others)))[1:], -1)
    expected = linalg.expm(2 * (moves - np.diag(moves.sum(axis=1))))[first]
    law = master_equation(model, crowd(first), observe=SIZE, times=[2])
    assert law["probability"].to_list() == pytest.approx(expected[law["n"].to_numpy()], abs=1e-9)
    assert law["probability"].sum() == pytest.approx(1)


def test_observed_values_are_grouped():
    model = ibm.Model([ibm.death(1)], traits={"kind": KINDS})
    weight = ibm.sum(ibm.array([0.1, 0.2, 0.3])[J.kind])
    law = master_equation(model, {"kind": KINDS}, observe={"weight": t * weight}, times=[math.log(2)])
    assert law["probability"].to_list() == pytest.approx(np.array([1, 1, 1, 2, 1, 1, 1]) / 8)
    law = master_equation(model, {"kind": ["a"]}, observe={"share": ibm.mean(J.kind == "a")}, times=[math.log(4)])
    assert law.drop("time").rows() == [(1, pytest.approx(0.25)), (None, pytest.approx(0.75))]


def test_only_classes_that_can_be_reached_are_kept():
    # Of 2**40 classes, a rate is invalid in all but those that occur.
    names = [f"gene {k}" for k in range(40)]
    mutate = ibm.swap(1, set={names[0]: True}, name="mutate")
    spread = ibm.swap(ibm.mean(J[names[1]]), set={name: bernoulli(0.5) for name in names}, name="spread")
    model = ibm.Model([mutate, spread, ibm.death(-1, where=I[names[2]])], traits=dict.fromkeys(names, bool))
    law = master_equation(model, {name: [False] for name in names}, observe={"n": ibm.count(J[names[0]])}, times=[1])
    assert law["probability"][0] == pytest.approx(math.exp(-1))


def test_a_long_chain_of_contagion_is_followed():
    homes = [f"home {k}" for k in range(25)]
    place = ibm.array(range(25))
    catch = ibm.swap(ibm.count(J.ill & (place[J.home] + 1 == place[I.home])), set={"ill": True})
    model = ibm.Model([catch], traits={"home": homes, "ill": bool})
    people = {"home": homes, "ill": [True] + [False] * 24}
    law = master_equation(model, people, observe={"n": ibm.count(J.ill)}, times=[15])
    assert law["probability"].to_list() == pytest.approx([*stats.poisson.pmf(range(24), 15), stats.poisson.sf(23, 15)])


@STEPPERS
@pytest.mark.parametrize("time", [1.0, 0.7, 0.2])
def test_a_step_has_the_moments_of_its_batches(method, time):
    traits = {"kind": choice([1, 2, 5], KINDS), "male": bernoulli(0.3)}
    model = ibm.Model([ibm.entry(total_rate=900, count=3 + 2 * LITTER, traits=traits)], traits=TRAITS)
    paths = method(model, observe=WATCH, times=[time], dt=0.5, n=40_000, seed=3)
    for name, share in zip(WATCH, [1 / 8, 2 / 8, 5 / 8, 0.3], strict=True):
        mean, variance = 900 * time * 3.8 * share, 900 * time * (3.8 * share * (1 - share) + 15.4 * share**2)
        assert abs(paths[name].mean() - mean) <= 4.5 * math.sqrt(variance / paths.height)
        assert paths[name].var() == pytest.approx(variance, rel=4.5 * math.sqrt(2 / paths.height))
        assert linear_noise(model, observe=WATCH, times=time)[f"{name}_sd"][0] == pytest.approx(math.sqrt(variance))


@STEPPERS
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(speed=st.floats(0, 1e4), dt=st.floats(0.05, 3), size=st.integers(0, 300))
def test_long_steps_keep_counts_positive_and_conserved(method, speed, dt, size):
    bind, split = [ibm.update(I, {"kind": "b"}), ibm.remove(J)], [ibm.remove(I), ibm.spawn({"kind": "a"}, count=2)]
    events = [
        ibm.custom(speed, where=I.kind == "a", partner=J.kind == "a", do=bind, name="bind"),
        ibm.custom(3, where=I.kind == "b", do=split, name="split"),
        ibm.custom(speed / 7, where=I.kind != "b", do=[ibm.remove(I), ibm.spawn({"kind": choice([3, 1], ["a", "c"])})]),
    ]
    watch = {kind: WATCH[kind] for kind in KINDS}
    model = ibm.Model(events, traits={"kind": KINDS})
    paths = method(model, {"kind": ["a"] * size}, observe=watch, times=range(6), dt=dt, n=20, seed=4)
    assert paths.select(KINDS).to_numpy().min() >= 0
    assert (paths["a"] + 2 * paths["b"] + paths["c"]).to_list() == pytest.approx([size] * 120, abs=1e-6)


def test_a_leap_shares_the_last_individual_fairly():
    events = [ibm.swap(rate, where=I.kind == "a", set={"kind": to}, name=to) for to, rate in [("b", 30), ("c", 10)]]
    paths = tau_leap(
        ibm.Model(events, traits=TRAITS),
        {"kind": ["a"], "male": [True]},
        observe=WATCH,
        times=1,
        dt=1,
        n=40_000,
        seed=5,
    )
    assert set(paths["b"] + paths["c"]) == {1}
    assert abs(paths["b"].mean() - 0.75) <= 4.5 * math.sqrt(0.75 * 0.25 / paths.height)


@STEPPERS
def test_extinction_is_for_good(method):
    model = ibm.Model([ibm.birth(1), ibm.death(2)])
    paths = method(model, crowd(5), observe=SIZE, times=[40], dt=0.01, n=300, seed=6)
    assert set(paths["n"]) == {0}


@STEPPERS
def test_a_step_may_overshoot_a_capacity(method):
    model = ibm.Model([ibm.birth(5 * (1 - ibm.count() / 100)), ibm.death(0.05)])
    paths = method(model, crowd(50), observe=SIZE, times=range(20), dt=0.1, n=100, seed=7)
    assert 100 < paths["n"].max() < 120


@STEPPERS
def test_a_path_depends_on_its_seed_and_number_alone(method):
    model = ibm.Model(EVENTS["batches"], traits=TRAITS)

    def paths(people=PEOPLE, **changes):
        return method(model, people, **{"observe": WATCH, "times": [0.33, 1], "dt": 0.1, "n": 50, "seed": 8} | changes)

    usual = paths()
    assert usual.columns == ["replicate", "time", *WATCH]
    assert usual["a"].dtype == (pl.Int64 if method is tau_leap else pl.Float64)
    assert_frame_equal(paths(n=1), usual.head(2), check_exact=True)
    assert_frame_equal(paths(pl.DataFrame(PEOPLE).reverse()), usual, check_exact=True)
    other = paths(observe={"b": WATCH["b"]}, times=[0, 0.3, 0.31, 0.33, 0.77, 1, 2]).filter(
        pl.col("time").is_in([0.33, 1])
    )
    assert other["b"].equals(usual["b"])
    assert not paths(seed=9).equals(usual)
    assert not paths(seed=None).equals(paths(seed=None))


def test_arrivals_within_a_leap_are_a_poisson_process():
    model = ibm.Model([ibm.entry(total_rate=20)])
    counts = tau_leap(model, observe=SIZE, times=[0.1, 0.37, 0.38, 1], dt=1, n=20_000, seed=10)["n"].to_numpy()
    gains, means = np.diff(counts.reshape(-1, 4), prepend=0), 20 * np.array([0.1, 0.27, 0.01, 0.62])
    assert gains.min() == 0
    assert (np.abs(gains.mean(axis=0) - means) <= 4.5 * np.sqrt(means / 20_000)).all()
    assert np.corrcoef(gains.T) == pytest.approx(np.eye(4), abs=4.5 / math.sqrt(20_000))
