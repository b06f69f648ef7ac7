"""Operators, functions, parameters and draws."""

import math
import operator
import pickle

import ibmpop as ibm
import numpy as np
import pytest
from checks import LEVEL, cohort, counts_follow, evaluate, share_is
from hypothesis import given, settings
from hypothesis import strategies as st
from ibmpop import I, J, t
from scipy import stats

TRAITS = {"x": float, "k": int, "male": bool, "state": ["S", "I", "R"]}
PEOPLE = {"birth": [-1.0, -2.5, -40.0], "x": [-1.5, 0.0, 2.25], "k": [-7, 0, 2], "male": [True, False, True]}
PEOPLE["state"] = ["S", "I", "R"]
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
properties = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def values(expr, kind=float, **options):
    return evaluate(expr, kind, traits=TRAITS, people=PEOPLE, **options)


@properties
@given(
    st.sampled_from(ARITHMETIC + COMPARISONS),
    st.integers(-(10**6), 10**6) | st.floats(-1e6, 1e6),
    st.integers(-1000, 1000).filter(bool) | st.floats(-1e3, 1e3).filter(lambda x: abs(x) > 1e-3),
)
def test_operators_agree_with_python_in_value_and_type(op, a, b):
    expected = op(a, b)
    inputs = {"traits": {"a": type(a), "b": type(b)}, "people": cohort(1, a=a, b=b)}
    for expr in (op(I.a, I.b), op(a, I.b), op(I.a, b), op(ibm.param("a", a), b)):
        assert evaluate(expr, type(expected), **inputs) == [expected]


FORMULAS = st.recursive(
    st.sampled_from(["I.x", "I.age", "I.k", "t", "2", "-3", "0.5"]).map(lambda leaf: f"({leaf} * I.x)")
    | st.sampled_from(["I.x", "I.age", "t"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} / (1 + abs({})))".format, inner, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["//", "%", "**"]), st.sampled_from("23"))
        | st.builds("{}({})".format, st.sampled_from(["-", "abs", "sin", "tanh"]), inner)
        | st.builds("where({} < {}, {}, {})".format, inner, inner, inner, inner)
    ),
    max_leaves=8,
)


@properties
@given(FORMULAS)
def test_a_formula_agrees_with_numpy_and_its_repr_reads_back(formula):
    def read(text, library, I, t):
        return eval(
            text, {"I": I, "t": t, "ibm": ibm, **{name: getattr(library, name) for name in ("sin", "tanh", "where")}}
        )

    columns = {name: np.array(column) for name, column in PEOPLE.items()}
    plain = type("Plain", (), {**columns, "age": 1.5 - columns["birth"]})
    expr = read(formula, ibm, I, t)
    result = values(expr, time=1.5)
    assert result == pytest.approx(np.broadcast_to(read(formula, np, plain, 1.5), 3), rel=1e-9, abs=1e-9)
    assert values(read(repr(expr), ibm, I, t), time=1.5) == result
    assert repr(pickle.loads(pickle.dumps(expr))) == repr(expr)


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil"])
def test_functions_and_their_numpy_kin(name):
    expected = [getattr(math, name)(age) for age in (1, 2.5, 40)]
    assert values(getattr(ibm, name)(I.age)) == pytest.approx(expected, rel=1e-14)
    assert values(getattr(np, name)(I.age)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("expr", "expected"),
    [
        (ibm.floor(I.x), [-2, 0, 2]),
        (ibm.ceil(I.x), [-1, 0, 3]),
        (abs(I.k) - I.male, [6, 0, 1]),
        (I.male + I.male, [2, 0, 2]),
        (-I.male, [-1, 0, -1]),
        (ibm.minimum(I.k, 1), [-7, 0, 1]),
        (ibm.maximum(I.k, I.male), [1, 0, 2]),
        (ibm.clip(I.k, -1, 1), [-1, 0, 1]),
        (ibm.where(I.male, I.k, 5), [-7, 5, 2]),
        (ibm.match(I.state, {"S": 1, "I": I.k, "R": 3}), [1, 0, 3]),
        (ibm.match(I.k, {0: 4}, default=9), [9, 4, 9]),
        (ibm.match(I.male, {True: 4, False: 5}), [4, 5, 4]),
        (ibm.array([10, 20, 30])[I.state], [10, 20, 30]),
        (ibm.array([[1, 2, 3], [4, 5, 6]])[I.male, I.state], [4, 2, 6]),
        (ibm.array([[1, 2, 3], [4, 5, 6]])[I.male][I.state], [4, 2, 6]),
        (np.int32(2) * I.k + np.bool_(True), [-13, 1, 5]),
        (I.id + I["k"], [-7, 1, 4]),
        (I.state.is_in(["S", "R"]) & ~I.k.is_in([2]) | (I.x == 0), [1, 1, 0]),
        (I.k.is_in([]) + 0, [0, 0, 0]),
        (ibm.count(J.k < I.k), [0, 1, 2]),
        (ibm.sum(J.k * I.male, others=True), [2, 0, -7]),
    ],
    ids=repr,
)
def test_what_gives_an_int(expr, expected, stop):
    assert values(expr + 0, int, stop=stop) == expected


@pytest.mark.parametrize("expr", [I.k / 1, I.x // 1, I.k + 0.0, ibm.where(I.male, 1, 0.5), I.age, 1.0], ids=repr)
def test_a_float_cannot_be_assigned_to_an_int(expr):
    with pytest.raises(ibm.ModelError, match="floor"):
        values(expr, int)


@pytest.mark.parametrize(
    "expr", [I.k * 2**52 * 2**20, ibm.floor(I.x * 1e300), (I.k * 2**52 * 2**20) // 2**52], ids=repr
)
def test_an_int_that_overflows_is_an_error(expr):
    with pytest.raises(ibm.SimulationError):
        values(expr, int)


def test_a_side_not_taken_never_raises(stop):
    assert values(ibm.where(I.x > 0, ibm.log(I.x), 0), stop=stop) == pytest.approx([0, 0, math.log(2.25)])
    assert values(ibm.where(I.k >= 0, ibm.array([1, 2, 3])[I.k], 0), stop=stop) == [0, 1, 3]
    assert values(ibm.match(I.state, {"R": ibm.sqrt(I.x)}, default=1), stop=stop) == [1, 1, 1.5]
    assert values(ibm.where(I.x > 9, ibm.random.normal(0, -1), 2), stop=stop) == [2, 2, 2]
    assert values(ibm.where(I.x > 9, ibm.array([1, 2])[ibm.param("k", 5)], 2), stop=stop) == [2, 2, 2]


@pytest.mark.parametrize(
    "expr",
    [ibm.array([1, 2, 3])[I.k], ibm.array([1, 2])[abs(I.k) % 3], ibm.match(I.k, {0: 1, 2: 3}), 1 // I.k, 1 % I.k],
    ids=repr,
)
def test_a_bad_index_or_case_is_an_error(expr):
    with pytest.raises(ibm.SimulationError, match="swap"):
        values(expr)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ibm.match(I.state, {"S": 1, "I": 2}), "R"),
        (lambda: I.state == "s", "S"),
        (lambda: I.state.is_in(["S", "Z"]), "Z"),
        (lambda: I.state + 1, "state"),
        (lambda: I.mael, "male"),
        (lambda: ibm.array([1, 2])[I.x], "int"),
        (lambda: ibm.array([1, 2]), "vector|array|index"),
        (lambda: ibm.where(I.x, 1, 2), "bool|condition"),
        (lambda: I.male & I.x, "bool|condition"),
        (lambda: J.x, "J"),
        (lambda: ibm.sum(ibm.count()), "nest"),
        (lambda: ibm.param("p", 1) + ibm.param("p", 2), "p"),
        (lambda: I.x + None, "None"),
        (lambda: I.x + "one", "one"),
    ],
)
def test_wrong_names_and_types_are_refused_when_the_model_is_built(make, message):
    with pytest.raises(ibm.ModelError, match=message):
        ibm.Model([ibm.swap(1, set={"x": make()})], traits=TRAITS)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: 1 if I.male else 0, "ibm.where"),
        (lambda: I.male and I.male, "&"),
        (lambda: 1 < I.age < 2, "&"),
        (lambda: min(I.age, 1), "ibm.minimum"),
        (lambda: math.exp(I.age), "ibm.exp"),
        (lambda: [1, 2][I.k], "ibm.array"),
    ],
)
def test_python_control_flow_says_what_to_write(make, advice):
    with pytest.raises(TypeError, match=advice):
        make()


def test_repr_reads_as_the_formula():
    assert repr(ibm.param("alpha", 0.008) * ibm.exp(0.02 * I.age)) == "alpha * exp(0.02 * I.age)"
    assert repr((I.a + 1) * (t - (J.b - 2))) == "(I.a + 1) * (t - (J.b - 2))"


def test_a_sum_of_ten_thousand_terms(stop):
    expr = sum(I.age * k for k in range(10_000))
    assert values(expr, stop=stop) == [age * 49_995_000 for age in (1, 2.5, 40)]
    model = pickle.loads(pickle.dumps(ibm.Model([ibm.death(expr / 49_995_000)])))
    assert repr(model)
    share_is(model.simulate(cohort(300), until=1, seed=1, stop=stop).population["death"].is_null(), math.exp(-0.5))


def test_shared_subexpressions_cost_once():
    expr = I.age
    for _ in range(200):
        expr = (expr + expr) / 2
    assert values(expr) == [1, 2.5, 40]
    assert len(repr(expr)) < 200_000
    assert len(ibm.Model([ibm.death(expr)]).to_json()) < 100_000


@pytest.mark.parametrize(
    ("default", "other", "use", "expected"),
    [
        (1, 2.5, lambda p: p * I.age, [2.5, 6.25, 100]),
        (1.0, np.int64(2), lambda p: p * I.age, [2, 5, 80]),
        (True, False, lambda p: ibm.where(p, 1, I.age), [1, 2.5, 40]),
        ([1, 2, 3], np.array([0.5, 1, 2]), lambda p: p[I.state], [0.5, 1, 2]),
        (np.eye(3), np.arange(9).reshape(3, 3), lambda p: p[I.state, I.male], [1, 3, 7]),
        (ibm.step([], [1]), ibm.linear([0, 10], [0, 20]), lambda p: p(I.age), [2, 5, 20]),
        ([ibm.step([], [1])] * 2, [ibm.step([], [3]), ibm.step([5], [4, 6])], lambda p: p[I.male](I.age), [4, 3, 6]),
        (
            ibm.Table({"age": [0], "rate": [1.0]}),
            ibm.Table({"age": [0, 2], "rate": [7.0, 8.0]}),
            lambda p: p(age=I.age),
            [7, 8, 8],
        ),
    ],
    ids=["int", "float", "bool", "vector", "matrix", "curve", "curves", "table"],
)
def test_every_kind_of_parameter_can_be_replaced(default, other, use, expected):
    assert values(use(ibm.param("p", default)), params={"p": other}) == expected


@pytest.mark.parametrize("params", [{"k": 0.5}, {"k": [1]}, {"k": "a"}, {"k": I.age}, {"kk": 1}, {"k": None}], ids=str)
def test_a_parameter_that_does_not_fit_is_refused(params):
    with pytest.raises(ibm.ModelError, match="k"):
        values(ibm.array([1, 2])[ibm.param("k", 0)], params=params)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (ibm.random.uniform(), stats.uniform()),
        (ibm.random.uniform(-1, I.age), stats.uniform(-1, 3)),
        (ibm.random.normal(I.age, 3), stats.norm(2, 3)),
        (ibm.random.lognormal(1, 0.5), stats.lognorm(0.5, scale=math.e)),
        (ibm.random.exponential(I.age), stats.expon(scale=2)),
        (ibm.random.gamma(0.3, I.age), stats.gamma(0.3, scale=2)),
        (ibm.random.weibull(I.age, 3), stats.weibull_min(2, scale=3)),
        (ibm.random.beta(0.5, I.age), stats.beta(0.5, 2)),
        (ibm.random.normal() - ibm.random.normal(), stats.norm(0, math.sqrt(2))),
    ],
    ids=lambda x: repr(x) if isinstance(x, ibm.Expr) else "",
)
def test_continuous_draws(draw, law):
    assert stats.kstest(evaluate(draw, people=cohort(50_000, -2.0)), law.cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (ibm.random.poisson(I.age), stats.poisson(2).pmf(range(30))),
        (ibm.random.poisson(40), stats.poisson(40).pmf(range(99))),
        (ibm.random.binomial(60, 0.7), stats.binom(60, 0.7).pmf(range(61))),
        (ibm.random.bernoulli(I.age / 8), [0.75, 0.25]),
        (ibm.random.integers(-2, 3) + 2, [0.2] * 5),
        (ibm.random.choice([1, 0, I.age, 1]), [0.25, 0, 0.5, 0.25]),
        (ibm.random.choice(ibm.array([[1, 1], [1, 3]])[I.age > 1], [2, 0]), [0.75, 0, 0.25]),
    ],
    ids=lambda x: repr(x) if isinstance(x, ibm.Expr) else "",
)
def test_discrete_draws(draw, law):
    counts_follow(evaluate(draw + 0, int, people=cohort(50_000, -2.0)), law)


def test_draws_at_the_edge_of_their_parameters():
    r = ibm.random
    draws = [r.poisson(0), r.binomial(0, 0.5), r.binomial(5, 1) - 5, r.bernoulli(0), r.normal(0, 0), r.uniform(0, 0)]
    assert set(evaluate(sum(map(abs, draws)) + r.exponential(0) + r.integers(0, 1), people=cohort(100))) == {0}


@pytest.mark.parametrize(
    "draw",
    [
        ibm.random.uniform(I.age, 0),
        ibm.random.normal(0, -I.age),
        ibm.random.exponential(-I.age),
        ibm.random.gamma(-I.age),
        ibm.random.weibull(-I.age),
        ibm.random.beta(1, -I.age),
        ibm.random.poisson(-I.age),
        ibm.random.poisson(I.age * 1e30),
        ibm.random.binomial(I.k, 0.5),
        ibm.random.bernoulli(I.age),
        ibm.random.integers(I.k, I.k),
        ibm.random.choice([I.x, 1]),
        ibm.random.choice([0 * I.x, 0]),
    ],
    ids=repr,
)
def test_a_bad_parameter_of_a_draw_is_an_error(draw):
    with pytest.raises(ibm.SimulationError, match="swap"):
        values(draw + 0)


def test_a_node_used_twice_is_one_draw_also_after_json(stop):
    u = ibm.random.uniform()
    event = ibm.birth(at=1, count=2, child={"a": u, "b": u, "c": ibm.random.uniform()})
    model = ibm.Model.from_json(ibm.Model([event], traits=dict.fromkeys("abc", float)).to_json())
    young = model.simulate(cohort(50, a=0.0, b=0.0, c=0.0), until=1, seed=1, stop=stop).population[50:]
    assert young["a"].equals(young["b"])
    assert len({*young["a"], *young["c"]}) == 200


def test_a_draw_in_where_is_the_same_draw_in_the_effect(stop):
    u = ibm.random.uniform()
    model = ibm.Model([ibm.swap(at=1, where=u < 0.3, set={"x": u})], traits={"x": float})
    x = model.simulate(cohort(5000, x=9.0), until=1, seed=1, stop=stop).population["x"]
    assert ((x < 0.3) | (x == 9)).all()
    share_is(x < 0.3, 0.3)


@pytest.mark.parametrize(
    "make",
    [
        lambda u: ibm.death(u),
        lambda u: ibm.death(1, where=u < 0.5),
        lambda u: ibm.death(at=u),
        lambda u: ibm.death(total_rate=u),
        lambda u: ibm.death(1, partner=u),
    ],
)
def test_draws_out_of_place_are_refused(make):
    with pytest.raises(ibm.ModelError, match="draw"):
        ibm.Model([make(ibm.random.uniform())])
