"""Seeded random models that mix every feature, and their translation to ibmpop."""

import itertools
import random

import ibmpop as ibm
import polars as pl
from reference import Case, Event

STATES = ["a", "b", "c"]
# `x` stays within [0, 1] and `k` within 0 to 3; `home` is a group, and `due` a time.
TRAITS = {"male": bool, "state": STATES, "k": int, "x": float, "home": int, "due": float}
SPAN = 2.0


class Symbolic:
    """The library of formulas, on ibmpop's expressions."""

    def __getattr__(self, name):
        return getattr(ibm.random if name in ibm.random.__all__ else ibm, name)

    def param(self, name):
        return ibm.param(name, 9.0)

    def index(self, values, k):
        return ibm.array(values)[k]

    def step(self, breaks, values, x):
        return ibm.step(breaks, values)(x)

    def linear(self, xs, ys, x):
        return ibm.linear(xs, ys)(x)

    def table(self, ages, years, cells, age, year, male):
        keys = itertools.product(enumerate(ages), enumerate(years), [False, True])
        rows = [{"age": a, "year": y, "male": s, "rate": cells[i][j][s]} for (i, a), (j, y), s in keys]
        return ibm.Table(pl.DataFrame(rows))(age=age, year=year, male=male)

    def gompertz(self, alpha, beta, x):
        return ibm.gompertz(alpha, beta)(x)

    def weibull(self, shape, scale, x):
        return ibm.weibull(shape, scale, kind="hazard")(x)

    def sum(self, weight, without=None, method="auto"):
        return ibm.sum(weight(ibm.J), others=without is not None, method=method)

    def count(self, condition, without=None):
        return ibm.count(condition(ibm.J), others=without is not None)

    def mean(self, weight):
        return ibm.mean(weight(ibm.J))


def translate(event):
    m, I, J, t = Symbolic(), ibm.I, ibm.J, ibm.t
    options = {"name": event.name, event.timing: event.value(m, I, t)}
    options |= {"where": event.where(m, I, t)} if event.where else {}
    options |= {"partner": event.partner(m, I, J, t)} if event.partner else {}
    own, other, child, count, age = (
        part and part(m, I, J, t) for part in (event.set, event.set_partner, event.child, event.count, event.age)
    )
    if event.kind == "entry":
        return ibm.entry(age=age, traits=child, count=count, **options)
    if event.kind == "birth":
        return ibm.birth(child=child, count=count, set=own, **options)
    if event.kind != "custom":
        return getattr(ibm, event.kind)(set=own, **options)
    do = [ibm.update(who, traits) for who, traits in [(I, own), (J, other)] if traits]
    do += [ibm.remove(I if event.remove == "I" else J)] if event.remove else []
    return ibm.custom(do=do + ([ibm.spawn(child, count=count, age=age)] if child else []), **options)


def build(case):
    """The case's model, its population, and the other arguments of its run."""
    model = ibm.Model([translate(event) for event in case.events], traits=TRAITS, age_max=case.age_max)
    people = pl.DataFrame(case.people, schema_overrides={"entry": pl.Float64})
    params = {name: value for name, value in case.params.items() if f'"{name}"' in model.to_json()}
    return model, people, {"start": case.start, "until": case.until, "params": params}


class Generator:
    """Draws the parts of one case. Factors and kernels lie within [0, 1]."""

    def __init__(self, seed, interacting, size):
        self.rng, self.interacting, self.size = random.Random(seed), interacting, size
        self.pick = self.rng.choice
        self.start, self.homes = self.pick([0.0, 0.0, -1.0, 2020.0]), max(2, size // self.pick([3, 3, 40]))

    def levels(self, n):
        return [self.pick([0.0, 1.0, *(self.rng.uniform(0.2, 1) for _ in range(5))]) for _ in range(n)]

    def factor_of_time(self):
        start, levels, speed = self.start, self.levels(3), self.rng.uniform(1, 9)
        return self.pick([
            lambda m, I, t: m.param("p"),
            lambda m, I, t: 0.5 + 0.5 * m.sin(speed * t),
            lambda m, I, t: m.step([start + 0.5, start + 1.25], levels, t),
            lambda m, I, t: m.linear([start + 0.2, start + 1, start + 1.7], levels, t),
            lambda m, I, t: m.exp(-0.7 * (t - start)),
        ])  # fmt: skip

    def factor(self):
        start, v, u = self.start, self.levels(4), self.rng.uniform(0.3, 1)
        cells = [[self.levels(2) for _ in range(2)] for _ in range(3)]
        return self.pick([
            self.factor_of_time(),
            self.factor_of_time(),
            lambda m, I, t: u,
            lambda m, I, t: m.step([0.5, 1.0, 2.2], v, I.age),
            lambda m, I, t: m.linear([0.3, 1.0, 2.0, 3.0], v, I.age),
            lambda m, I, t: m.gompertz(0.25, 0.3 * u, I.age),
            lambda m, I, t: m.gompertz(0.25, 0.3 * I.x, I.age),
            lambda m, I, t: m.weibull(1 + 0.5 * u, 2.5, I.age),
            lambda m, I, t: m.table([0.0, 1.0, 2.5], [start, start + 0.8], cells, I.age, t, I.male),
            lambda m, I, t: m.match(I.state, dict(zip(STATES, v, strict=False))),
            lambda m, I, t: m.index(v, I.k),
            lambda m, I, t: m.where(I.male, m.param("q"), m.exp(-u * I.age)),
            lambda m, I, t: I.x,
            lambda m, I, t: 4 * I.x * (1 - I.x),
            lambda m, I, t: 1 / (1 + I.x * I.age),
            lambda m, I, t: m.tanh(t - I.entry),
            lambda m, I, t: m.exp(-((I.age - (t - start) - I.x) ** 2) / 2),
            lambda m, I, t: (I.age + 0.25) % 1,
            lambda m, I, t: 1 / (1 + m.floor(I.age)),
            lambda m, I, t: m.where(t < I.due, 1, 0.3),
            lambda m, I, t: 1 / (1 + I.home % 3),
        ])  # fmt: skip

    def weight_of_j(self):
        state, factor = self.pick(STATES), self.factor()
        return self.pick([
            lambda m, I, J, t: 1,
            lambda m, I, J, t: J.state == state,
            lambda m, I, J, t: J.x,
            lambda m, I, J, t: factor(m, J, t),
        ])  # fmt: skip

    def kernel(self):
        """A weight in `I`, `J` and `t`, and about how many individuals it reaches."""
        weight, factor, state = self.weight_of_j(), self.factor(), self.pick(STATES)
        if self.rng.random() < 0.25:
            return lambda m, I, J, t: (J.home == I.home) * weight(m, I, J, t), self.size / self.homes
        return self.pick([
            weight,
            weight,
            lambda m, I, J, t: factor(m, I, t) * weight(m, I, J, t),
            lambda m, I, J, t: 1 / (1 + 9 * (I.x - J.x) ** 2),
            lambda m, I, J, t: 1 / (1 + m.exp(I.age - J.age)),
            lambda m, I, J, t: m.where(J.state == state, m.exp(-abs(I.x - J.x)), 0),
            lambda m, I, J, t: (J.male != I.male) * weight(m, I, J, t),
            lambda m, I, J, t: (J.state == I.state) & (J.x >= I.x),
        ]), self.size  # fmt: skip

    def rate(self, scale):
        """An individual's rate, and its bound among n individuals."""
        f, g, h, (kernel, reach) = self.factor(), self.factor(), self.factor(), self.kernel()
        others, method, state = self.pick([False, True]), self.pick(["auto", "auto", "full"]), self.pick(STATES)
        linear = self.pick(["auto", "auto", "random", "full"])

        def crowd(m, I, t, method):
            return m.sum(lambda J: kernel(m, I, J, t), I if others else None, method) / reach

        def ill(m):
            return m.count(lambda J: J.state == state)

        if not self.interacting or self.rng.random() < 0.3:
            return self.pick([
                lambda m, I, t: scale * f(m, I, t),
                lambda m, I, t: scale * f(m, I, t) * g(m, I, t),
                lambda m, I, t: scale / 2 * (f(m, I, t) + g(m, I, t) * h(m, I, t)),
            ]), lambda n: 1.1 * scale  # fmt: skip
        if self.rng.random() < 0.65:
            return self.pick([
                lambda m, I, t: scale * crowd(m, I, t, linear),
                lambda m, I, t: scale * f(m, I, t) * crowd(m, I, t, linear),
                lambda m, I, t: scale * (0.3 * f(m, I, t) + g(m, I, t) * crowd(m, I, t, linear)),
            ]), lambda n: scale * (0.4 + n / reach)  # fmt: skip
        return self.pick([
            lambda m, I, t: scale * m.exp(-2 * crowd(m, I, t, method)),
            lambda m, I, t: scale * f(m, I, t) * m.minimum(1, 3 * crowd(m, I, t, method)),
            lambda m, I, t: scale * f(m, I, t) * ill(m) / m.count(lambda J: True),
            lambda m, I, t: scale * m.mean(lambda J: kernel(m, I, J, t)),
        ]), lambda n: 1.1 * scale  # fmt: skip

    def total_rate(self, scale):
        f, weight, scale, size = self.factor_of_time(), self.weight_of_j(), scale * self.size / 2, self.size
        if not self.interacting or self.rng.random() < 0.5:
            return lambda m, I, t: scale * f(m, None, t), lambda n: 1.1 * scale
        return (
            lambda m, I, t: scale * (0.2 + m.sum(lambda J: weight(m, None, J, t)) / size),
            lambda n: scale * (0.3 + n / size),
        )

    def condition(self, scheduled):
        state, start, size = self.pick(STATES), self.start, self.size
        conditions = [
            None,
            None,
            None,
            lambda m, I, t: I.male,
            lambda m, I, t: I.state != state,
            lambda m, I, t: (I.state == state) | (I.k > 1),
            lambda m, I, t: I.x < 0.7,
            lambda m, I, t: (I.age > 0.61) & (t < start + 1.63),
        ]
        conditions += [lambda m, I, t: m.bernoulli(0.3 + 0.5 * I.x)] * (3 * scheduled)
        if self.interacting:
            conditions += [
                lambda m, I, t: m.count(lambda J: J.state == state) > size // 4,
                lambda m, I, t: m.count(lambda J: (J.home == I.home) & J.male, I) > 0,
            ]
        return self.pick(conditions)

    def changes(self, partnered, of_partner=False):
        state, homes, weights = self.pick(STATES), self.homes, [0.1 + level for level in self.levels(3)]
        formulas = [
            ("male", lambda m, I, J, t: m.bernoulli(0.4)),
            ("state", lambda m, I, J, t: state),
            ("state", lambda m, I, J, t: m.choice(weights, STATES)),
            ("state", lambda m, I, J, t: m.match(I.state, {"a": "b", "b": "c", "c": "a"})),
            ("k", lambda m, I, J, t: m.minimum(I.k + 1, 3)),
            ("k", lambda m, I, J, t: m.floor(I.x * 3.9)),
            ("x", lambda m, I, J, t: m.uniform(I.x / 2, 1)),
            ("x", lambda m, I, J, t: I.k / 4),
            ("home", lambda m, I, J, t: m.integers(0, homes)),
            ("due", lambda m, I, J, t: t + m.uniform(-0.2, 1)),
            ("due", lambda m, I, J, t: t),
        ]
        formulas += [("x", lambda m, I, J, t: m.mean(lambda J: J.x / 2))] * self.interacting
        if partnered:
            formulas += [("x", lambda m, I, J, t: (I.x + J.x) / 2), ("home", lambda m, I, J, t: J.home)] * 2
            formulas += [("state", lambda m, I, J, t: I.state if of_partner else J.state)] * 3
        chosen = dict(self.rng.sample(formulas, self.pick([1, 2, 3])))
        return lambda *state: {name: formula(*state) for name, formula in chosen.items()}

    def newcomer(self, m, I, J, t):
        drawn = {"male": m.bernoulli(0.5), "state": m.choice([1, 2, 1], STATES), "k": m.integers(0, 4)}
        return drawn | {"x": m.uniform(0, 1), "home": m.integers(0, self.homes), "due": t + 0.4}

    def event(self, name, kind):
        timing = self.pick(["rate"] * 5 + ["at"] * 2 + ["total_rate"] * self.interacting)
        timing = self.pick(["total_rate", "total_rate", "at"]) if kind == "entry" else timing
        scale = self.rng.uniform(0.5, 1) * {"swap": 3, "birth": 0.6, "custom": 0.8}.get(kind, 1)
        if timing == "at":
            time = self.start + self.pick([0, 0.5, 1, 1, SPAN])
            times = [lambda m, I, t: time, lambda m, I, t: I.birth + 1.5, lambda m, I, t: I.due]
            # A birth that falls due again for its own children would never end.
            value, top = self.pick(times[: {"entry": 1, "birth": 2, "custom": 2}.get(kind, 3)]), None
        else:
            value, top = self.rate(scale) if timing == "rate" else self.total_rate(scale)
        event = Event(name, kind, timing, value, top, None if kind == "entry" else self.condition(timing == "at"))
        if self.interacting and kind != "entry" and timing != "at" and self.rng.random() < 0.25 + (kind == "custom"):
            event.partner = self.kernel()[0]
        partnered = event.partner is not None
        if kind == "swap" or (kind != "entry" and self.rng.random() < 0.4):
            event.set = self.changes(partnered)
        if kind in ("death", "exit"):
            event.remove = "I"
            if timing == "at":
                event.where = lambda m, I, t: m.bernoulli(0.2 + 0.3 * I.male)
        if kind == "custom":
            event.remove = self.pick(["", "I", "J"] if partnered else ["", "I"])
            event.set_partner = self.changes(True, True) if partnered and event.remove != "J" else None
        if kind in ("birth", "entry") or (kind == "custom" and (not partnered or self.rng.random() < 0.4)):
            event.child = self.newcomer if kind == "entry" else self.changes(partnered)
            event.count = self.pick([event.count, event.count, lambda m, I, J, t: m.integers(0, 3)])
            if kind != "birth":
                event.age = self.pick([event.age, lambda m, I, J, t: 0.25, lambda m, I, J, t: m.uniform(0.1, 1.4)])
            if top and top(2) > top(1):
                event.where = self.below_capacity(event.where or (lambda m, I, t: True))
        return event

    def below_capacity(self, condition):
        """Births that grow with the population could explode."""
        return lambda m, I, t: (m.count(lambda J: True) < 2 * self.size) & condition(m, I, t)

    def person(self):
        rng, start, late = self.rng, self.start, self.rng.random()
        birth = start + rng.uniform(0, 1.5) if late < 0.1 else start - self.pick([0, 1.5, *[rng.uniform(0, 2.4)] * 4])
        times = {"birth": birth, "entry": start + rng.uniform(0, 1) * (birth + 2.5 - start) if late > 0.9 else None}
        traits = {"male": rng.random() < 0.5, "state": self.pick(STATES), "k": rng.randrange(4), "x": rng.random()}
        return times | traits | {"home": rng.randrange(self.homes), "due": start + rng.uniform(-0.5, SPAN)}


def generate(seed, *, interacting, size=6):
    """A random case that starts with `size` individuals."""
    draw = Generator(seed, interacting, size)
    kinds = ["swap", "death", *draw.rng.sample(["birth", "birth", "exit", "swap", "entry", "custom"], 3)]
    draw.rng.shuffle(kinds)
    events = [draw.event(f"{kind}{k}", kind) for k, kind in enumerate(kinds)]
    params = {"p": draw.rng.uniform(0.3, 1), "q": draw.rng.uniform(0.3, 1)}
    age_max = draw.pick([None, 2.5, 3.0])
    return Case(events, [draw.person() for _ in range(size)], draw.start, draw.start + SPAN, age_max, params)
