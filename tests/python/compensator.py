"""Checks a large run against its own history: events must come at the intensity that the formulas give.

For any weight `h` of the state, the sum of `h` over an event's occurrences, less the integral of `h` times its
intensity, has mean 0. The integral is estimated without bias at random times, with NumPy, from `Run.spells`.
"""

from types import SimpleNamespace

import numpy as np
import polars as pl
from reference import Plain

FIELDS = ["birth", "entry", "male", "state", "k", "x", "home", "due"]
WEIGHTS = ["one", "time", "age", "x", "male", "state", "partner's x", "partner's age"]


class Vector(Plain):
    """The library of formulas, on arrays: `I` runs down the rows and `J` along the columns."""

    exp, sin, sqrt, tanh, floor, minimum = np.exp, np.sin, np.sqrt, np.tanh, np.floor, np.minimum

    def where(self, condition, a, b):
        return np.where(condition, a, b)

    def match(self, x, cases):
        return np.select([x == label for label in cases], list(cases.values()))

    def index(self, values, k):
        return np.array(values)[k]

    def step(self, breaks, values, x):
        return self.index(values, np.digitize(x, breaks))

    def linear(self, xs, ys, x):
        return np.interp(x, xs, ys)

    def table(self, ages, years, cells, age, year, male):
        return np.array(cells)[np.digitize(age, ages) - 1, np.digitize(year, years) - 1, male.astype(int)]

    def pairs(self, weight, without):
        """The weight of each `J` for each `I`, in one row if it is the same for all."""
        weights = weight(self.living) * np.ones((1, len(self.living.birth)))
        return weights if without is None else weights * (1 - np.eye(weights.shape[1]))

    def sum(self, weight, without=None, method=None):
        return self.pairs(weight, without).sum(axis=1, keepdims=True)

    count = sum

    def mean(self, weight):
        return self.sum(weight) / len(self.living.birth)


def individuals(columns, time, rows=slice(None), shape=(-1,)):
    chosen = {name: column[rows].reshape(shape) for name, column in columns.items()}
    return SimpleNamespace(**chosen, age=time - chosen["birth"])


def weights_of(I, time, start, partner_x, partner_age):
    return [1, time - start, I.age, I.x, I.male, I.state == "a", partner_x, partner_age]


def expected(m, event, I, time, start):
    """The intensity of the event in the whole population, times each weight."""
    n = len(I.birth)
    if event.kind == "entry":
        applies = event.where(m, None, time) if event.where else 1
        return applies * event.value(m, None, time) * np.array([1, time - start, 0, 0, 0, 0, 0, 0])
    applies = np.ones((n, 1)) * (event.where(m, I, time) if event.where else 1)
    rate = applies * event.value(m, I, time) / (1 if event.timing == "rate" else max(applies.sum(), 1))
    partner = [0, 0]
    if event.partner:
        pairs = m.pairs(lambda J: event.partner(m, I, J, time), I)
        total = pairs.sum(axis=1, keepdims=True)
        rate = rate * (total > 0)
        partner = [pairs @ h / np.where(total > 0, total, 1) for h in (I.x, I.age)]
    return np.array([np.sum(rate * h) for h in weights_of(I, time, start, *partner)])


def residuals(case, run, rng, points=10):
    """For each random event and each weight: what happened in the run, and what its history made due."""
    entries = run.population.select("id", pl.coalesce("entry", "birth").alias("entry"))
    spells = run.spells.join(entries, on="id")
    columns = {name: spells[name].to_numpy() for name in [*FIELDS, "id", "start", "stop"]}
    columns["state"] = np.array(["a", "b", "c"])[spells["state"].to_physical().to_numpy()]
    events = [event for event in case.events if event.timing != "at"]
    m, width = Vector(case.params), (case.until - case.start) / points
    due = np.zeros((len(events), len(WEIGHTS)))
    for time in case.start + width * (np.arange(points) + rng.random(points)):
        rows = np.flatnonzero((columns["start"] <= time) & (time < columns["stop"]))
        m.living, I = individuals(columns, time, rows), individuals(columns, time, rows, (-1, 1))
        for k, event in enumerate(events):
            due[k] += width * np.ravel(expected(m, event, I, time, case.start))

    # Complex numbers sort by their real part, then by their imaginary part.
    lasting = np.flatnonzero(columns["start"] < columns["stop"])
    keys = (columns["id"] + 1j * columns["start"])[lasting]
    order = np.argsort(keys)

    def just_before(ids, times):
        rows = lasting[order[np.searchsorted(keys[order], ids + 1j * times) - 1]]
        found = individuals(columns, times, rows)
        assert np.all((found.id == ids) & (times <= found.stop)), "an event happened to someone who was not there"
        return found

    happened = np.zeros_like(due)
    for k, event in enumerate(events):
        rows = run.events.filter(pl.col("event") == event.name)
        times = rows["time"].to_numpy()
        if event.kind == "entry":
            # There is a row for each newcomer, and every count has a mean of 1.
            happened[k, :2] = len(times), np.sum(times - case.start)
            continue
        I, partner = just_before(rows["id"].to_numpy(), times), [0, 0]
        if event.partner:
            J = just_before(rows["partner"].to_numpy(), times)
            assert np.all((J.id != I.id) & (event.partner(m, I, J, times) > 0)), "a partner of weight 0"
            partner = [J.x, J.age]
        happened[k] = [np.sum(h * np.ones(len(times))) for h in weights_of(I, times, case.start, *partner)]
    return happened, due
