"""A plain simulator to compare the engines with. It shares no code with them.

One clock, a constant bound, every sum added up afresh. A formula is a function of a library `m`, so that
the same text gives a number here (`Plain`) and an expression for ibmpop (`generator.Symbolic`).
"""

import bisect
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace


@dataclass
class Event:
    name: str
    kind: str  # the constructor in ibmpop
    timing: str  # "rate", "total_rate" or "at"
    value: Callable  # (m, I, t)
    top: Callable | None = None  # a bound on the rate among n individuals
    where: Callable | None = None  # (m, I, t)
    partner: Callable | None = None  # (m, I, J, t)
    # The effect; its formulas take (m, I, J, t).
    set: Callable | None = None
    set_partner: Callable | None = None
    remove: str = ""  # "I" or "J"
    child: Callable | None = None
    count: Callable = lambda m, I, J, t: 1
    age: Callable = lambda m, I, J, t: 0


@dataclass
class Case:
    events: list
    people: list  # a dict for each, with its birth, its entry or None, and its traits
    start: float
    until: float
    age_max: float | None
    params: dict = field(default_factory=dict)


class Plain:
    """The library of formulas, on plain numbers."""

    exp, sin, sqrt, tanh, floor, minimum = math.exp, math.sin, math.sqrt, math.tanh, math.floor, min

    def __init__(self, params, rng=None):
        self.param, self.rng, self.living = params.get, rng, []

    def where(self, condition, a, b):
        return a if condition else b

    def match(self, x, cases):
        return cases[x]

    def index(self, values, k):
        return values[k]

    def step(self, breaks, values, x):
        return values[bisect.bisect_right(breaks, x)]

    def linear(self, xs, ys, x):
        k = bisect.bisect_right(xs, x)
        if k in (0, len(xs)):
            return ys[0] if k == 0 else ys[-1]
        return ys[k - 1] + (ys[k] - ys[k - 1]) * (x - xs[k - 1]) / (xs[k] - xs[k - 1])

    def table(self, ages, years, cells, age, year, male):
        return cells[bisect.bisect_right(ages, age) - 1][bisect.bisect_right(years, year) - 1][male]

    def gompertz(self, alpha, beta, x):
        return alpha * self.exp(beta * x)

    def weibull(self, shape, scale, x):
        return shape / scale * (x / scale) ** (shape - 1)

    def sum(self, weight, without=None, method=None):
        return sum(weight(J) for J in self.living if J is not without)

    count = sum

    def mean(self, weight):
        return self.sum(weight) / len(self.living)

    def uniform(self, low, high):
        return self.rng.uniform(low, high)

    def bernoulli(self, p):
        return self.rng.random() < p

    def integers(self, low, high):
        return self.rng.randrange(low, high)

    def choice(self, weights, values):
        return self.rng.choices(values, weights)[0]


class Reference(Plain):
    """One run of a case."""

    def __init__(self, case, rng):
        super().__init__(case.params, rng)
        self.case, self.now = case, case.start
        self.waiting = [SimpleNamespace(**row) for row in case.people]
        for person in self.waiting:
            person.entry = person.birth if person.entry is None else person.entry
        self.scheduled = [event for event in case.events if event.timing == "at"]
        self.random = [event for event in case.events if event.timing != "at"]
        self.age_max = case.age_max or math.inf
        self.instant()

    def move_to(self, time):
        self.now = time
        for person in self.living:
            person.age = time - person.birth

    def subjects(self, event):
        return [None] if event.kind == "entry" else self.living

    def applies(self, event, I):
        return event.where is None or event.where(self, I, self.now)

    def effect(self, event, I):
        """What the event would do, read from the present state: updates, removals and newcomers."""
        J = None
        if event.partner:
            others = [other for other in self.living if other is not I]
            weights = [event.partner(self, I, other, self.now) for other in others]
            if not any(weights):
                return [], [], []
            J = self.choice(weights, others)
        state = (self, I, J, self.now)
        updates = [(who, change(*state)) for who, change in [(I, event.set), (J, event.set_partner)] if change]
        newcomers = []
        for _ in range(event.count(*state) if event.child else 0):
            age = event.age(*state)
            fields = {**(vars(I) if I else {}), **event.child(*state)}
            newcomers.append(SimpleNamespace(**{**fields, "birth": self.now - age, "entry": self.now, "age": age}))
        return updates, {"": [], "I": [I], "J": [J]}[event.remove], newcomers

    def apply(self, updates, removed, newcomers):
        for person, traits in updates:
            vars(person).update(traits)
        self.living = [person for person in self.living if not any(person is gone for gone in removed)] + newcomers

    def instant(self):
        """Those who are due join, each scheduled event takes its turn, and then age_max applies."""
        self.living += [person for person in self.waiting if person.entry <= self.now]
        self.waiting = [person for person in self.waiting if person.entry > self.now]
        self.move_to(self.now)
        for event in self.scheduled:
            due = [I for I in self.subjects(event) if event.value(self, I, None) == self.now]
            for effect in [self.effect(event, I) for I in due if self.applies(event, I)]:
                self.apply(*effect)
        self.living = [person for person in self.living if person.birth + self.age_max > self.now]

    def next_instant(self, until):
        times = [event.value(self, I, None) for event in self.scheduled for I in self.subjects(event)]
        times += [person.entry for person in self.waiting] + [person.birth + self.age_max for person in self.living]
        return min([until] + [time for time in times if time > self.now])

    def try_once(self, until):
        """Thins candidates until one is accepted, or the next fixed time comes."""
        n, fixed = len(self.living), self.next_instant(until)
        bounds = [event.top(n) * (n if event.timing == "rate" else 1) for event in self.random]
        while sum(bounds) and (time := self.now + self.rng.expovariate(sum(bounds))) < fixed:
            self.move_to(time)
            event = self.choice(bounds, self.random)
            if event.timing == "rate":
                pool = [I for I in [self.rng.choice(self.living)] if self.applies(event, I)]
            else:
                pool = [I for I in self.subjects(event) if self.applies(event, I)]
            if pool:
                I = self.rng.choice(pool)
                rate = event.value(self, I, time)
                assert 0 <= rate <= event.top(n), event.name
                if self.rng.random() * event.top(n) < rate:
                    return self.apply(*self.effect(event, I))
        self.move_to(fixed)

    def run_to(self, until):
        while self.now < until:
            self.try_once(until)
            self.instant()


def sample(case, weights, times, runs, seed):
    """For each run and each time, the sum of each weight over the living."""
    rng, rows = random.Random(seed), []
    for _ in range(runs):
        run = Reference(case, rng)
        rows.append([])
        for time in times:
            run.run_to(time)
            rows[-1] += [run.sum(weight) for weight in weights]
    return rows
