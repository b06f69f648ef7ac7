"""The mean field, van Kampen's expansion and its spectrum, against closed forms."""

import datetime
import math

import ibmpop as ibm
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ibmpop import I, J, t
from ibmpop.approx import linear_noise, mean_field, spectrum
from scipy import integrate, linalg, optimize

SIZE = {"n": ibm.count()}
ILL = {"ill": ibm.count(J.ill)}
SIR = {state: ibm.count(J.state == state) for state in "SIR"}


def crowd(size):
    return {"birth": np.zeros(size)}


def town(ill, size=1000):
    return {"ill": np.arange(size) < ill}


def sis(contact=3.0):
    catch = ibm.swap(contact * ibm.mean(J.ill), where=~I.ill, set={"ill": True}, name="catch")
    return ibm.Model(traits={"ill": bool}, events=[catch, ibm.swap(1.0, where=I.ill, set={"ill": False})])


def sir(contact, recovery, turnover=0.0, **options):
    events = [
        ibm.swap(contact * ibm.mean(J.state == "I"), where=I.state == "S", set={"state": "I"}, name="catch", **options),
        ibm.swap(recovery, where=I.state == "I", set={"state": "R"}),
        ibm.swap(turnover, set={"state": "S"}, name="renew"),
    ]
    return ibm.Model(traits={"state": list("SIR")}, events=events)


def hunt():
    predators, prey = ibm.count(J.predator), ibm.count(~J.predator)
    eat = [ibm.remove(J), ibm.spawn()]
    events = [
        ibm.birth(0.2 * (3200 - predators - prey) / 3200, where=~I.predator),
        ibm.death(ibm.where(I.predator, 0.1, 0.1 * predators / 3200)),
        ibm.custom(0.5 * prey / 3200, where=I.predator, partner=~J.predator, do=eat),
    ]
    people = {"predator": [True] * 300 + [False] * 900}
    return ibm.Model(traits={"predator": bool}, events=events), people, {"predators": predators, "prey": prey}


def test_an_epidemic_is_logistic_and_has_van_kampens_variance():
    times, level = np.linspace(0, 30, 31), 2000 / 3
    path = linear_noise(sis(), town(10), observe=ILL | SIZE | {"share": ibm.mean(J.ill)}, times=times)
    assert path.columns == ["time", "ill", "n", "share", "ill_sd", "n_sd", "share_sd"]
    assert path["ill"].to_list() == pytest.approx(level / (1 + (level / 10 - 1) * np.exp(-2 * times)), rel=1e-8)
    assert path["ill_sd"][-1] == pytest.approx(math.sqrt(1000 / 3), rel=1e-8)
    assert path["share_sd"].to_list() == pytest.approx(path["ill_sd"] / 1000)
    assert set(path["n_sd"]) == {0}


def test_predators_and_prey_keep_cycling_around_their_stable_state():
    model, people, observe = hunt()
    rest = linear_noise(model, people, observe=observe, times=[3000]).row(0)
    assert rest[1:] == pytest.approx([640, 640, 50.6, 66.9], abs=0.05)
    omega = np.concatenate([np.linspace(0, 1, 4001), np.geomspace(1.001, 1e6, 4000)])
    power = spectrum(model, people, observe=observe, omega=omega)
    for name, sd in zip(observe, rest[3:], strict=True):
        assert 2 * math.pi / omega[power[name].arg_max()] == pytest.approx(50, abs=1.5)
        assert integrate.trapezoid(power[name], omega) / math.pi == pytest.approx(sd**2, rel=1e-4)


def test_the_spectrum_of_a_closed_population_leaves_out_what_is_conserved():
    omega = np.array([-1, 0, 0.5, 7])
    power = spectrum(sis(), town(1), observe=ILL | SIZE, omega=omega)
    assert power["ill"].to_list() == pytest.approx(4000 / 3 / (4 + omega**2), rel=1e-9)
    assert power["n"].to_list() == pytest.approx([0] * 4, abs=1e-12)
    for model, people in [(sis(0.5), town(10)), (sis(), town(0))]:
        assert spectrum(model, people, observe=ILL, omega=1)["ill"][0] == pytest.approx(0, abs=1e-9)


def test_a_weakly_damped_epidemic_has_a_spectrum():
    contact, recovery, turnover, size = 500, 36.5, 0.02, 100_000
    people = {"state": ["S"] * 7000 + ["I"] * 20 + ["R"] * 92_980}
    s = (recovery + turnover) / contact
    natural = math.sqrt(turnover * (contact - recovery - turnover))
    omega = np.array([0, 1, natural])
    # In (S, I), with the flows of infection, recovery and renewal at rest.
    ill = size * turnover * (1 - s) / (recovery + turnover)
    pull = np.array([[-contact * ill / size - turnover, -contact * s], [contact * ill / size, 0]])
    flows = [contact * s * ill + turnover * ill, recovery * ill, turnover * (size * (1 - s) - ill)]
    jumps = np.array([[1, -1], [0, 1], [1, 0]])
    responses = [np.linalg.inv(1j * w * np.eye(2) - pull)[1] for w in omega]
    expected = [np.abs(jumps @ response) ** 2 @ flows for response in responses]
    power = spectrum(sir(contact, recovery, turnover), people, observe=SIR, omega=omega)
    assert power["I"].to_list() == pytest.approx(expected, rel=1e-6)


def test_an_epidemic_comes_back_from_a_deep_trough():
    def slope(_, y):
        return [0.03 * (1 - y[0]) - 60 * y[0] * math.exp(y[1]), 60 * y[0] - 20.03]

    times = np.arange(0, 40, 0.5)
    logs = integrate.solve_ivp(slope, [0, 40], [0.99, math.log(0.01)], "LSODA", times, rtol=1e-12, atol=1e-14).y[1]
    path = mean_field(sir(60, 20, 0.03), {"state": ["I"] + ["S"] * 99}, observe=SIR, times=times)
    assert path["I"].min() < 1e-30
    assert np.log(path["I"] / 100).to_numpy() == pytest.approx(logs, abs=1e-5)


def test_noise_is_carried_across_a_threshold():
    # Arrivals speed up at 300. The time to get there has the variance 300 / 100**2, and the rest is Poisson.
    model = ibm.Model([ibm.entry(total_rate=ibm.where(ibm.count() < 300, 100, 400))])
    path = linear_noise(model, observe=SIZE, times=5)
    assert path.row(0)[1:] == pytest.approx([1100, math.sqrt(0.03 * 400**2 + 800)], rel=1e-5)


def lotka_volterra(satiety):
    prey = ibm.count(~J.ill)
    meals = 0.01 * prey / (1 + satiety * prey)
    events = [
        ibm.birth(1, where=~I.ill),
        ibm.death(ibm.where(I.ill, 0.5, satiety * prey / 10)),
        ibm.custom(meals, where=I.ill, partner=~J.ill, do=[ibm.update(J, {"ill": True})]),
    ]
    return ibm.Model(traits={"ill": bool}, events=events)


@pytest.mark.parametrize(
    "model",
    [
        ibm.Model([ibm.birth(1)], traits={"ill": bool}),
        ibm.Model([ibm.birth(ibm.count())], traits={"ill": bool}),
        ibm.Model([ibm.birth(1), ibm.death(1)], traits={"ill": bool}),
        ibm.Model([ibm.entry(total_rate=1, traits={"ill": True})], traits={"ill": bool}),
        lotka_volterra(0),
        lotka_volterra(0.01),
    ],
    ids=["growth", "explosion", "critical", "influx", "neutral cycles", "limit cycle"],
)
def test_the_spectrum_says_when_there_is_no_stable_state(model):
    with pytest.raises(ibm.SimulationError, match="no stable state"):
        spectrum(model, town(50, 200), observe=SIZE, omega=[1])


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([0, 1e-3, 0.3, 2, 1e3, 1e7]), min_size=9, max_size=9))
@example([0, 1e7, 2, 1e7, 0, 1e3, 0.3, 1e-3, 0])
def test_independent_moves_are_multinomial_however_stiff(rates):
    moves = np.reshape(rates, (3, 3)) * (1 - np.eye(3))
    events = [ibm.swap(ibm.array(moves)[I.state, k], set={"state": to}, name=to) for k, to in enumerate("SIR")]
    model = ibm.Model(events, traits={"state": list("SIR")})
    path = linear_noise(model, {"state": ["S"] * 500}, observe=SIR, times=[0.01, 5])
    for time, *found in path.rows():
        shares = linalg.expm((moves - np.diag(moves.sum(axis=1))) * time)[0]
        assert found[:3] == pytest.approx(500 * shares, rel=1e-6, abs=1e-9)
        assert np.square(found[3:]) == pytest.approx(500 * shares * (1 - shares), rel=1e-5, abs=1e-5)


def test_robertsons_reactions():
    a, b, c = (ibm.count(J.state == state) / 1000 for state in "SIR")
    events = [
        ibm.swap(0.04, where=I.state == "S", set={"state": "I"}, name="slow"),
        ibm.swap(3e7 * b, where=I.state == "I", set={"state": "R"}, name="fastest"),
        ibm.swap(1e4 * c, where=I.state == "I", set={"state": "S"}, name="fast"),
    ]
    model = ibm.Model(events, traits={"state": list("SIR")})

    def slope(_, y):
        back, on = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [back, -back - on, on]

    times = [40, 1e5, 1e10]
    expected = integrate.solve_ivp(slope, [0, 1e10], [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-22).y.T
    for method in (mean_field, linear_noise):
        path = method(model, {"state": ["S"] * 1000}, observe={"a": a, "b": b, "c": c}, times=times)
        assert path.select("a", "b", "c").to_numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("fast", [1.0, 1e6])
def test_many_classes(fast):
    size = 15
    labels = [f"stage {k}" for k in range(size)]
    onward = ibm.match(I.stage, dict(zip(labels, labels[1:] + labels[:1], strict=True)))
    speeds = np.where(np.arange(size) % 3, 2.0, fast)
    model = ibm.Model([ibm.swap(ibm.array(speeds)[I.stage], set={"stage": onward})], traits={"stage": labels})
    path = linear_noise(model, {"stage": labels[:1] * 100}, observe={"n": ibm.count(J.stage == "stage 7")}, times=4)
    share = linalg.expm(4 * (np.roll(np.diag(speeds), 1, axis=1) - np.diag(speeds)))[0, 7]
    assert path.row(0)[1:] == pytest.approx([100 * share, math.sqrt(100 * share * (1 - share))], rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (ibm.step([60, 60.001], [0, 500, 0])(t), 0.5),
        (ibm.where((t > 60) & (t <= 60.001), 500, 0), 0.5),
        (ibm.linear([60, 60.01, 60.02], [0, 50, 0])(t), 0.5),
        (ibm.exp(-(((t - 60) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
        (ibm.maximum(0, 1 - 100 * abs(t - 60)), 0.01),
        (t % 10 < 0.01, 0.1),
        (0.01 * (1 + ibm.cos(2 * math.pi * t)), 1),
        (0.01 * (ibm.sin(t) <= 1), 1),
        (0.01 * (t - t < 1e-30), 1),
    ],
    ids=repr,
)
def test_no_pulse_is_stepped_over(rate, integral):
    model = ibm.Model([ibm.death(rate)])
    assert mean_field(model, crowd(100), observe=SIZE, times=100)["n"][0] == pytest.approx(100 * math.exp(-integral))
    law = ibm.approx.master_equation(model, crowd(1), observe=SIZE, times=100)
    assert law["probability"][1] == pytest.approx(math.exp(-integral))


@pytest.mark.parametrize(
    ("events", "level"),
    [
        ([ibm.birth(2, where=ibm.count() < 500), ibm.death(1)], 500),
        ([ibm.birth(1), ibm.death(ibm.where((ibm.count() >= 500) | (t > 99), 3, 0))], 500),
        ([ibm.birth(1 - ibm.count() / 500)], 500),
        ([ibm.death(total_rate=5e6), ibm.entry(total_rate=2e6)], 0),
        ([ibm.death(50 / ibm.count()), ibm.entry(total_rate=20)], 0),
        ([ibm.custom(total_rate=50, partner=1, do=[ibm.remove(J)]), ibm.entry(total_rate=20)], 1),
    ],
)
def test_the_mean_field_slides_along_a_threshold(events, level):
    for method in (mean_field, linear_noise):
        path = method(ibm.Model(events), crowd(100), observe=SIZE, times=[50, 80])
        assert path["n"].to_list() == pytest.approx([level] * 2, abs=1e-3)


def test_a_population_at_its_cap_has_noise_only_in_its_mix():
    birth = ibm.birth(3, where=ibm.count() < 500, child={"ill": ibm.random.bernoulli(0.3)})
    path = linear_noise(
        ibm.Model([birth, ibm.death(1)], traits={"ill": bool}), town(9, 100), observe=ILL | SIZE, times=30
    )
    assert path.row(0)[1:] == pytest.approx([150, 500, math.sqrt(500 * 0.3 * 0.7), 0], abs=0.02)


def test_a_path_caught_at_a_jump_is_an_error():
    model = ibm.Model([ibm.birth(ibm.step([500], [2, 0])(ibm.count())), ibm.death(1)])
    with pytest.raises(ibm.LimitError, match="no longer advance"):
        mean_field(model, crowd(100), observe=SIZE, times=50)


def test_a_partner_that_is_only_named_changes_nothing():
    people = {"state": ["I"] + ["S"] * 999}
    left = 1000 * optimize.brentq(lambda s: s - 0.999 * math.exp(-3 * (1 - s)), 0, 0.5)
    for options in ({}, {"partner": J.state == "I"}):
        path = mean_field(sir(3, 1, **options), people, observe=SIR, times=[40, 50])
        assert path["S"][0] == pytest.approx(left, rel=1e-8)
        assert path["I"][1] / path["I"][0] == pytest.approx(math.exp(10 * (3 * left / 1000 - 1)), rel=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda m, x: m.exp(-x) + m.log(x) * m.sqrt(x),
        lambda m, x: m.sin(x) * m.cos(3 * x) / m.tan(x) - m.tanh(x),
        lambda m, x: x**x + 2**x + abs(-x) ** 3 + x**2 + (7 * x) % (x * x + 0.3),
        lambda m, x: m.minimum(x, 5) + m.maximum(x * x, 0.1) + m.where(x > 0, 2 * x, m.log(x - 9)),
        lambda m, x: ibm.linear([0, 0.5, 2], [1, 3, -1])(x),
    ],
)
def test_derivatives_are_exact(function):
    with np.errstate(invalid="ignore"):
        slope = (function(np, 0.7 + 1e-6) - function(np, 0.7 - 1e-6)) / 2e-6
    observe = {"f": function(ibm, ibm.count() / 100), "sum": function(ibm, ibm.count() / 100) + ibm.count() / 100}
    path = linear_noise(ibm.Model([ibm.entry(total_rate=70)]), observe=observe, times=1)
    assert path.row(0)[3:] == pytest.approx(np.abs([slope, slope + 1]) * math.sqrt(70) / 100, rel=1e-7)


def test_large_batches_have_their_moments():
    shoal = ibm.entry(
        total_rate=2,
        count=ibm.where(ibm.random.bernoulli(0.5), 100_000, 0),
        traits={"state": ibm.random.choice([1, 2, 7], list("SIR"))},
    )
    path = linear_noise(ibm.Model([shoal], traits={"state": list("SIR")}), observe=SIR, times=3)
    shares = np.array([0.1, 0.2, 0.7])
    variances = 3 * (1e5 * shares * (1 - shares) + (1e5 * shares) ** 2)
    assert path.row(0)[1:] == pytest.approx([*(3e5 * shares), *np.sqrt(variances)], rel=1e-9)


def test_parameters_dates_and_runs_are_taken_as_by_simulate():
    model = ibm.Model([ibm.death(ibm.param("rate", 0.1))])
    people = {"birth": [1990.0] * 5, "death": [None] * 4 + [2000.0]}
    watch = {"observe": {"n": ibm.param("unit", 1) * ibm.count()}, "times": [2020, 2020, datetime.date(2023, 1, 1)]}
    path = mean_field(model, people, start=datetime.date(2020, 1, 1), params={"rate": 1, "unit": 2}, **watch)
    assert path["n"].to_list() == pytest.approx([8, 8, 8 * math.exp(-3)])
    run = model.simulate(crowd(1000), until=2, params={"rate": 0.5}, seed=1)
    path = mean_field(model, run, observe=SIZE, times=[4])
    assert path["n"][0] == pytest.approx(run.at(2).height * math.exp(-1))


def test_nobody_and_no_times():
    watch = ILL | {"share": ibm.mean(J.ill), "any": ibm.count() > 0}
    assert linear_noise(sis(), observe=watch, times=[1]).row(0) == (1, 0, None, False, 0, None, None)
    assert spectrum(sis(), observe=watch, omega=[1]).row(0) == (1, 0, None, None)
    assert linear_noise(sis(), town(5), observe=ILL, times=[]).shape == (0, 3)
