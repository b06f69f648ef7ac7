"""Bad models and invalid rates, and the limits of size, memory and patience."""

import math
import sys

import ibmpop as ibm
import numpy as np
import pytest
from checks import cohort, deaths_follow, script
from ibmpop import I, t

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and a limit on address space")
each_stop = pytest.mark.parametrize("stop", ["None", "ibm.count() < 0"], ids=["engine1", "engine2"])


def test_the_classes_of_errors():
    assert all(issubclass(kind, ibm.Error) for kind in (ibm.ModelError, ibm.DataError, ibm.SimulationError))
    assert issubclass(ibm.ModelError, ValueError) and issubclass(ibm.DataError, ValueError)
    assert issubclass(ibm.LimitError, ibm.SimulationError)


@pytest.mark.parametrize(
    "options",
    [
        *({"traits": {name: float}} for name in ("id", "age", "time", "out", "ended_by", "", 3, "\ud800")),
        *({"traits": {"x": kind}} for kind in (str, np.float64, [], ["a", "a"], [1, 2], "ab", None)),
        *({"age_max": age} for age in (0, -1, math.nan, "9", 10**400, t)),
        *({"events": events} for events in (ibm.death(1), [None], [I.age], "death")),
    ],
    ids=lambda options: ascii(options)[:40],
)
def test_a_bad_model_is_refused(options):
    with pytest.raises(ibm.ModelError):
        ibm.Model(**options)


@pytest.mark.parametrize("bound", ["2", 10**400, t, math.nan, math.inf], ids=lambda bound: str(bound)[:9])
def test_a_bad_bound_is_refused(bound):
    with pytest.raises(ibm.ModelError, match="bound"):
        ibm.Model([ibm.death(1, bound=bound)])


@pytest.mark.parametrize(
    ("options", "nearest"),
    [({"params": {"alpah": 1}}, "alpha"), ({"disable": ["Death"]}, "death"), ({"stop": ibm.J.stat == 1}, "state")],
)
def test_the_nearest_name_is_offered(options, nearest):
    model = ibm.Model([ibm.death(ibm.param("alpha", 1))], traits={"state": int})
    with pytest.raises(ibm.ModelError, match=f'did you mean "{nearest}"'):
        model.simulate(until=1, **options)


# Each is so small, where it is valid, that no candidate comes to find it.
INVALID = {
    "negative": (ibm.death(-1e-9 * I.x), "is -1e-9"),
    "negative later": (ibm.death(1e-9 * (2.99 - t)), "negative"),
    "negative for a while": (ibm.death(1e-9 * ((I.age - 2) ** 2 - 1e-5)), "negative"),
    "negative in a wave": (ibm.death(1e-9 * (0.999 + ibm.sin(t * 40))), "negative"),
    "negative factor": (ibm.death((I.x - 2) * 1e-9 * I.age), "negative"),
    "negative term": (ibm.death(1e-9 * (I.x * I.age - 2 * t * t)), "negative"),
    "NaN later": (ibm.death(1e-9 * ibm.sqrt(2.9 - t)), r"`sqrt\(2.9 - t\)` is NaN"),
    "NaN times 0": (ibm.death((I.x - 1) * ibm.log(1 - t)), "NaN"),
    "NaN in where": (ibm.death(1e-9, where=ibm.log(2 - t) > 0), r"`log\(2 - t\)` is NaN"),
    "infinite": (ibm.death(1 / (I.x - 1)), "infinite"),
    "pole": (ibm.death(1e-9 / abs(2 - t)), "bound"),
    "no derivable bound": (ibm.death(ibm.sin(t) / t), "bound="),
    "above its bound": (ibm.death(1e-9 * t, bound=1e-9), "above its bound"),
    "index": (ibm.death(ibm.array([0.0, 0.0])[ibm.floor(t)]), "index"),
    "case": (ibm.death(ibm.match(ibm.floor(t), {0: 0, 1: 0})), "no case"),
}


@pytest.mark.parametrize("name", INVALID)
def test_an_invalid_rate_is_found_without_a_candidate(name, stop):
    event, message = INVALID[name]
    model = ibm.Model([event], traits={"x": float})
    with pytest.raises(ibm.SimulationError, match=f'"death".*id 42 at time.*{message}'):
        model.simulate(cohort(1, x=1.0, id=42), until=3, seed=1, stop=stop)


@pytest.mark.parametrize("rate", [-1, 1e-9 * (1 - t), ibm.sqrt(1 - t), math.inf], ids=repr)
def test_an_invalid_total_rate_is_an_error(rate, stop):
    for event in (ibm.entry(total_rate=rate), ibm.birth(total_rate=rate)):
        with pytest.raises(ibm.SimulationError, match="total rate"):
            ibm.Model([event]).simulate(cohort(1), until=3, seed=1, stop=stop)


VALID = {
    "after the horizon": [ibm.swap(ibm.sqrt(3 - t), set={})],
    "at an age that nobody has": [ibm.swap(ibm.sqrt(abs(I.age - 5) - 1.5), set={})],
    "after death": [ibm.swap(1 - t, set={}), ibm.death(at=1)],
    "after an exit at a birthday": [ibm.swap(ibm.log(1 + (I.age % 10 < 2)) / (I.age % 10 < 2), set={}), ibm.exit(at=2)],
    "after a sure death": [ibm.swap(2 - t, set={}), ibm.death(1e3)],
    "after a change": [ibm.swap(I.x - t, set={}, name="idle"), ibm.swap(at=0.5, set={"x": 9.0})],
    "for a trait that nobody has": [ibm.swap(ibm.sqrt(I.x * I.x - 0.5), set={})],
    "by rounding": [ibm.swap(0.3 - 0.1 * I.x * I.x - 0.2, set={}), ibm.death(t * 0.3 - t * 0.1 - t * 0.2)],
    "touching 0": [ibm.swap(1 + ibm.sin(9 * t), set={}), ibm.death((t - 1) * (t - 1) / 9)],
    "with a bound": [ibm.swap(ibm.sin(t) / t, set={}, bound=1)],
}


@pytest.mark.parametrize("name", VALID)
def test_an_invalid_value_where_nobody_lives_is_no_error(name, stop):
    model = ibm.Model(VALID[name], traits={"x": float})
    people = cohort(200, [0.0, -10.0] * 100, x=[1.0, 1.0, 1.0, -1.0 if "nobody has" in name else 1.0] * 50)
    assert model.simulate(people, until=3, seed=1, stop=stop).time == 3


def test_a_rate_with_its_own_bound_keeps_its_law(stop):
    model = ibm.Model([ibm.death(t * t / t, bound=2.5)])
    deaths_follow(
        model.simulate(cohort(30_000), until=2, seed=1, stop=stop).population["death"], lambda a: a * a / 2, 2
    )


def test_max_population_counts_rows(stop):
    model = ibm.Model([ibm.custom(at=I.birth + 1, do=[ibm.remove(I), ibm.spawn()])])
    assert model.simulate(cohort(10), until=9, max_population=100, stop=stop).population.height == 100
    assert model.simulate(cohort(10), until=99, max_population=20, keep="alive", stop=stop).population.height == 10
    with pytest.raises(ibm.LimitError, match="max_population"):
        model.simulate(cohort(10), until=9, max_population=99, stop=stop)


@pytest.mark.parametrize("keep", ["history", "alive"])
@pytest.mark.parametrize(
    "event",
    [ibm.birth(9), ibm.birth(ibm.count()), ibm.entry(total_rate=1e300), ibm.birth(at=2, count=2**50)],
    ids=["exponential", "in finite time", "flood", "litter"],
)
def test_an_explosion_ends_at_max_population(event, keep, stop):
    with pytest.raises(ibm.LimitError):
        ibm.Model([event]).simulate(cohort(9), start=1, until=99, seed=1, max_population=9999, keep=keep, stop=stop)


@pytest.mark.parametrize("rate", [1e300, 1e300 * t], ids=repr)
def test_events_that_no_longer_advance_time_are_an_error(rate, stop):
    with pytest.raises(ibm.LimitError, match="advance"):
        ibm.Model([ibm.swap(rate, set={})]).simulate(cohort(1), start=1, until=2, seed=1, stop=stop)


@on_linux
@each_stop
def test_an_explosion_ends_before_a_memory_limit_is_reached(stop):
    printed = script(f"""
        import resource
        events = [ibm.birth(9), ibm.birth(ibm.count()), ibm.swap(1e9, set={{"x": t}}), ibm.birth(1, count=100_000)]
        people = {{"x": [0.0] * 9}}
        ibm.Model(traits={{"x": float}}).simulate(people, until=1).population
        size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (300 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (size, size))
        for event in events:
            for keep in ["history", "alive"][: 1 if event is events[2] else 2]:
                try:
                    ibm.Model([event], traits={{"x": float}}).simulate(people, until=99, keep=keep, stop={stop})
                except ibm.LimitError:
                    print("limit")
    """)
    assert printed.split() == ["limit"] * 7


@on_linux
@each_stop
def test_ctrl_c_ends_a_run_and_the_next_one_works(stop):
    printed = script(f"""
        import signal
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        # Without end: events that happen, candidates that are all rejected, and turns.
        busy, futile = ibm.swap(1e6, set={{}}), ibm.death(1e9 * (ibm.sin(1e9 * t) > 1 - 1e-17 * t))
        turns = ibm.swap(at=I.x, set={{"x": I.x + 1e-6}})
        pairs = ibm.swap(ibm.sqrt(ibm.sum(ibm.exp(-abs(I.x - J.age)), method="full")), set={{}})
        for event in [busy, futile, turns, pairs]:
            for threads in [1, 2]:
                model = ibm.Model([event], traits={{"x": float}})
                signal.setitimer(signal.ITIMER_REAL, 0.1)
                try:
                    people = {{"age": [1.0] * 9999, "x": 0.0}}
                    model.simulate(people, until=1e9, keep="alive", threads=threads, stop={stop})
                except KeyboardInterrupt:
                    print(model.simulate(until=1).time)
    """)
    assert printed.split() == ["1.0"] * 8


@on_linux
def test_a_forked_worker_runs_on_threads_and_draws_its_own_seed():
    printed = script("""
        import os, numpy as np, polars as pl
        model, people = ibm.Model([ibm.death(1)]), pl.DataFrame({"age": np.zeros(20_000)})
        parent = model.simulate(people, until=1, seed=1, threads=2)
        for _ in range(2):
            if os.fork() == 0:
                run = model.simulate(people, until=1, seed=1, threads=2)
                print(run.stats.rows() == parent.stats.rows(), model.simulate(until=1).seed, flush=True)
                os._exit(0)
            os.wait()
    """).split()
    assert printed[::2] == ["True", "True"]
    assert printed[1] != printed[3]


def test_an_expression_that_is_too_large_is_refused():
    curves = ibm.piecewise_x(range(999), [ibm.gompertz(k, 1) for k in range(1000)])
    with pytest.raises(ibm.ModelError, match="limit is 1000000"):
        ibm.Model([ibm.death(sum(curves(I.age + k) for k in range(1000)))])


def test_curves_that_nest_too_deeply_are_refused():
    curve = ibm.gompertz(1, 1)
    for _ in range(99):
        curve = ibm.piecewise_x([1], [curve, curve])
    with pytest.raises(ibm.ModelError, match="limit"):
        ibm.Model([ibm.death(curve(t))])


@pytest.mark.parametrize(
    "wrap",
    [lambda x: ibm.where(I.age < -1, 0, x), lambda x: abs(-x), lambda x: (x + x) / 2, lambda x: ibm.maximum(x, 0) * 1],
    ids=["where", "abs", "shared", "maximum"],
)
def test_a_deep_expression_needs_no_deep_stack(wrap, stop):
    rate = I.age
    for _ in range(20_000):
        rate = wrap(rate)
    model = ibm.Model.from_json(ibm.Model([ibm.death(rate)]).to_json())
    assert model.simulate(cohort(9), until=9, seed=1, stop=stop).at(9).is_empty()


def test_a_table_with_too_many_cells_is_refused():
    table = ibm.Table({name: np.arange(999.0) for name in ("a", "b", "c", "rate")})
    with pytest.raises(ibm.ModelError, match="limit"):
        ibm.Model([ibm.death(table(a=t, b=t, c=t))])
