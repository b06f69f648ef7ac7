"""What the large-population limits refuse, and what they say."""

import _thread
import subprocess
import sys
import threading

import ibmpop as ibm
import numpy as np
import pytest
from ibmpop import I, J, approx, t
from ibmpop.random import bernoulli, choice

SIZE = {"n": ibm.count()}
KINDS = {"kind": ["a", "b", "c"]}
PEOPLE = {"kind": ["a", "a", "b"]}
DECAY = ibm.Model([ibm.death(1)], traits=KINDS)
OPTIONS = {
    approx.mean_field: {},
    approx.linear_noise: {},
    approx.master_equation: {"max_count": 12},
    approx.diffusion: {"dt": 0.01, "n": 20, "seed": 1},
    approx.tau_leap: {"dt": 0.01, "n": 20, "seed": 1},
}


@pytest.fixture(params=OPTIONS, ids=lambda method: method.__name__)
def solve(request):
    def call(model, people=PEOPLE, **changes):
        return request.param(model, people, **{"observe": SIZE, "times": [3]} | OPTIONS[request.param] | changes)

    return call


@pytest.mark.parametrize(
    ("event", "options", "reason"),
    [
        (ibm.death(0.1 * I.age, name="wear"), {}, r'event "wear": .*0.1 \* I.age.* reads I.age'),
        (ibm.death(1, partner=t - J.birth), {}, r'event "death": .* reads J.birth'),
        (ibm.death(1, where=I.id > 3), {}, "reads I.id"),
        (ibm.death(ibm.sum(J.size)), {"traits": {"size": float}}, r"sum\(J.size\).* which is a float"),
        (ibm.death(1), {"traits": {"size": int}}, 'the trait "size" is an int'),
        (ibm.birth(1, count=ibm.random.poisson(2)), {}, 'event "birth": .* draws from poisson'),
        (ibm.death(at=5, name="cull"), {}, 'event "cull": at=.*5.* is scheduled'),
        (ibm.death(1), {"age_max": 90}, "age_max = 90"),
    ],
)
def test_a_model_outside_the_class_is_refused_with_the_reason(solve, event, options, reason):
    with pytest.raises(ibm.ModelError, match=reason):
        solve(ibm.Model([event], **options))


def test_the_spectrum_needs_constant_rates():
    with pytest.raises(ibm.ModelError, match=r'event "death": .*sin\(t\).* reads t, so there is no stable state'):
        approx.spectrum(ibm.Model([ibm.death(2 + ibm.sin(t))]), observe=SIZE, omega=[1])


@pytest.mark.parametrize(
    ("changes", "kind", "reason"),
    [
        ({"observe": {"old": ibm.mean(J.age)}}, ibm.ModelError, 'observe "old": .* reads J.age'),
        ({"observe": {"own": I.kind == "a"}}, ibm.ModelError, "no individual here"),
        ({"observe": {"time": ibm.count()}}, ibm.ModelError, "time"),
        ({"observe": {}}, ibm.ModelError, "at least one column"),
        ({"observe": {"x": ibm.sum(ibm.array([1])[J.kind])}}, ibm.SimulationError, 'kind = "b".*index out of range'),
        ({"params": {"rate": 1}}, ibm.ModelError, "unknown parameter"),
        ({"times": [2, 1]}, ibm.DataError, "must increase"),
        ({"times": [1], "start": 2}, ibm.DataError, "outside"),
        ({"times": [float("inf")]}, ibm.DataError, "finite"),
        ({"times": [float("nan")]}, ibm.DataError, "times"),
        ({"times": None}, ibm.DataError, "times"),
        ({"people": {"kind": ["d"]}}, ibm.DataError, "unknown label"),
        ({"people": {"kind": ["a"], "birth": [1]}}, ibm.DataError, "row 0 .* joins at 1"),
    ],
)
def test_bad_arguments(solve, changes, kind, reason):
    with pytest.raises(kind, match=reason):
        solve(DECAY, **{"times": [0, 3]} | changes)


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        *((approx.tau_leap, {"dt": dt}, "dt") for dt in (0, -1, float("nan"), float("inf"), "1", True, 1e-300)),
        (approx.diffusion, {"dt": 1, "n": 0}, "n must be"),
        (approx.diffusion, {"dt": 1, "n": 10**12}, "more than fits in memory"),
        (approx.diffusion, {"dt": 1, "seed": -1}, "seed"),
        (approx.diffusion, {"dt": 1, "observe": {"replicate": t}}, "replicate"),
        (approx.linear_noise, {"observe": SIZE | {"n_sd": t}}, "n_sd"),
        (approx.master_equation, {"observe": {"probability": t}}, "probability"),
        (approx.master_equation, {"max_count": 2.5}, "max_count"),
        (approx.master_equation, {"max_count": 1}, '2 individuals with kind = "a", more than max_count = 1'),
    ],
)
def test_bad_options(method, options, reason):
    with pytest.raises(ibm.Error, match=reason):
        method(DECAY, PEOPLE, **{"observe": SIZE, "times": [1]} | options)


@pytest.mark.parametrize("omega", [None, "1", [[1]], [1, [2]], [float("nan")], [1j]])
def test_bad_frequencies(omega):
    with pytest.raises(ibm.DataError, match="omega"):
        approx.spectrum(DECAY, PEOPLE, observe=SIZE, omega=omega)


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (ibm.death(ibm.where(I.kind == "b", -1, 0)), 'event "death" for kind = "b" at time 0: the rate .* is -1'),
        (ibm.death(0.1 * (1 - t)), r"at time [12].* not negative"),
        (ibm.death(0.1 * ibm.sqrt(1 - t)), r"sqrt\(1 - t\).* is NaN"),
        (ibm.death(1 / ibm.count(J.kind == "c")), "is inf"),
        (ibm.death(ibm.mean(1, where=J.kind == "c")), "mean over nobody"),
        (ibm.death(ibm.sum(ibm.array([1])[J.kind])), 'index out of range.* J.kind = "b"'),
        (ibm.death(t / 10, bound=0.1), "above its bound"),
        (ibm.death(total_rate=-1), "the total rate"),
        (ibm.death(1, partner=-1), "the weight of a partner is -1"),
        (ibm.birth(1, count=ibm.count() - 5), "count is -2"),
        (ibm.birth(1, count=bernoulli(ibm.count())), "0 <= p <= 1"),
        (ibm.swap(1, set={"kind": choice([0, 0], ["a", "b"])}), 'the new value of "kind" is invalid'),
        (ibm.swap(1, set={"kind": choice([1, 2 - ibm.count()], ["a", "b"])}), "weights that are not negative"),
    ],
)
def test_an_invalid_value_is_explained(solve, event, reason):
    with pytest.raises(ibm.SimulationError, match=reason):
        solve(ibm.Model([event], traits=KINDS))


def test_a_rate_that_other_events_drive_below_zero_is_an_error(solve):
    model = ibm.Model([ibm.entry(total_rate=20), ibm.death(1 - ibm.count() / 8)])
    with pytest.raises(ibm.SimulationError, match="not negative"):
        solve(model, None)


def test_an_invalid_value_where_nobody_lives_is_no_error(solve):
    events = [
        ibm.swap(1, where=t > 2, set={"kind": ibm.where(ibm.count() > 9, choice([0, 0], ["a", "b"]), "c")}),
        ibm.death(0 * ibm.sqrt(t - 1), where=I.kind == "c"),
    ]
    assert solve(ibm.Model(events, traits=KINDS))["n"].to_numpy() == pytest.approx(3)


@pytest.mark.parametrize("method", [approx.mean_field, approx.linear_noise, approx.diffusion, approx.tau_leap])
def test_an_explosion_is_stopped(method):
    with pytest.raises(ibm.LimitError, match="explodes"):
        method(ibm.Model([ibm.birth(ibm.count())]), PEOPLE, observe=SIZE, times=[9], **OPTIONS[method])


@pytest.mark.parametrize(
    ("event", "max_count", "size"),
    [
        (ibm.birth(1), None, "without bound"),
        (ibm.birth(1, child={"kind": choice([1, 1, 1], KINDS["kind"])}), 9999, "up to 1000000000000 states"),
        (ibm.swap(1, set={"kind": choice([1, 1, 1], KINDS["kind"])}), None, "up to 4504501 states"),
        (ibm.birth(1, count=10**6, child={"kind": choice([1, 1, 1], KINDS["kind"])}), 9999, "batches"),
    ],
)
def test_too_many_states(event, max_count, size):
    model = ibm.Model([event], traits=KINDS)
    with pytest.raises(ibm.LimitError, match=f"{size}.*max_count"):
        approx.master_equation(model, {"kind": ["a"] * 3000}, observe=SIZE, times=[1], max_count=max_count)


def test_too_many_classes():
    names = [f"gene {k}" for k in range(13)]
    model = ibm.Model([ibm.swap(1, set={name: bernoulli(0.5) for name in names})], traits=dict.fromkeys(names, bool))
    with pytest.raises(ibm.LimitError, match="4096 classes"):
        approx.mean_field(model, {name: [True] for name in names}, observe=SIZE, times=[1])


def test_ctrl_c_stops_a_long_call(solve):
    model = ibm.Model([ibm.entry(total_rate=2 + ibm.sin(t)), ibm.death(1)])
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(model, None, times=np.array([2e5]))
    finally:
        timer.cancel()


def test_scipy_is_imported_only_when_needed_and_asked_for_when_missing():
    script = """
import sys
import ibmpop as ibm

assert "scipy" not in sys.modules
sys.modules["scipy"] = None
model, watch = ibm.Model([ibm.entry(total_rate=1)]), {"observe": {"n": ibm.count()}, "times": [1]}
assert ibm.approx.tau_leap(model, dt=0.1, **watch).height == 1
try:
    ibm.approx.mean_field(model, **watch)
except ImportError as error:
    print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "pip install 'ibmpop[approx]'" in printed
