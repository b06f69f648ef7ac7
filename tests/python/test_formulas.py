"""Random formulas as rates: however an engine takes one apart and bounds it, deaths must follow its integral."""

import os
import random

import ibmpop as ibm
import numpy as np
import pytest
from checks import cohort
from compensator import Vector, individuals
from generator import Symbolic
from scipy import stats

FORMULAS = 4 * int(os.environ.get("IBMPOP_VERIFY_MODELS", "6"))
LEAVES = ["I.age", "I.age", "(t - start)", "(t - I.due)", "(t - I.entry)", "I.x", "I.y", "I.k", "(1 * I.male)"]
SIGNED = [
    *("({s} + {s})", "({s} - {s})", "({s} * {s})", "({c} * {s})", "({s} + {c})", "(-{s})", "({s} / (0.2 + {p}))"),
    *("m.sin(3 * {s})", "m.tanh({s})", "m.floor({s})", "m.minimum({s}, {s})", "m.where({b}, {s}, {s})", "{p}"),
]
POSITIVE = [
    *("({p} * {p})", "({p} * {p})", "({p} + {p})", "({p} + {p})", "({p} / (0.3 + {p}))", "m.where({b}, {p}, {p})"),
    *("m.where({b}, {p}, 0)", "({p} * {b})", "abs({s})", "{s} ** 2", "m.exp(m.minimum({s}, 2))", "m.sqrt({p})"),
    *("m.exp(0.3 * {l} - 0.2 * {l})", "m.exp(-{p})", "({s} % 0.7)", "(1 - m.tanh({s}))", "-m.minimum({s}, 0)"),
    *("m.step([-0.5, 0.3, 1.1], [1, 0, 2, 0.5], {s})", "m.linear([-1, 0.2, 1.5], [2, 0, 1], {s})"),
    *("m.weibull(1.5, 0.5 + I.x, {p})", "m.weibull(1 + I.x, 2, {p})", "m.index([0.5, 0, 2], I.k)", "I.x", "I.age"),
]
# Not negative as a whole, though their parts are; `{r}` repeats the part before it.
POSITIVE += ["({s} > 0) * {r}", "{s} * m.tanh({r})", "abs({l}) + {r}", "m.where({s} < 0, 0, {r})"]
POSITIVE += ["I.male * (9 * I.male - I.age)", "(I.k - 1) * {p} * (I.k - 1)", "I.y * m.sin(I.y / (5 + I.age))"]
CONDITIONS = ["({l} < {l})", "({s} >= {c})", "I.male", "(I.k == 1)", "({b} & {b})", "({b} | ~{b})"]


def formula(rng, sort="p", depth=4):
    """The text of a number that is positive (`p`), signed (`s`) or a leaf (`l`), a constant (`c`) or a bool (`b`)."""
    if sort == "c":
        return f"({rng.uniform(-1.5, 1.5):.2f})"
    if sort == "l" or (sort == "s" and rng.randint(0, 2) >= depth):
        choices = LEAVES
    else:
        choices = {"p": POSITIVE, "s": SIGNED, "b": CONDITIONS}[sort]
        choices = choices if depth > 0 else {"p": ["I.x", "I.age", "abs({l})"], "b": CONDITIONS[:4]}[sort]
    text, *rest = rng.choice(choices).split("{")
    last = ""
    for part in rest:
        last = last if part[0] == "r" else formula(rng, part[0], depth - 1)
        text += last + part[2:]
    return f"({text})"


@pytest.mark.parametrize("seed", range(FORMULAS))
def test_deaths_follow_a_random_formula(seed, stop):
    rng, draw, n = random.Random(seed), np.random.default_rng(seed), 80_000
    start, causes = rng.choice([0.0, -1.0, 2020.0]), rng.choice([1, 1, 2, 6])
    texts = [formula(rng, depth=rng.choice([2, 3, 4])) for _ in range(causes)]
    rates = [eval(f"lambda m, I, t: {text}", {"start": start}) for text in texts]
    columns = {"birth": start - draw.uniform(0, 2, n), "entry": start + draw.uniform(0, 0.5, n)}
    traits = {"x": draw.random(n), "y": draw.normal(size=n), "due": start + draw.uniform(-1, 2, n)}
    traits |= {"k": draw.integers(0, 3, n), "male": draw.random(n) < 0.5}
    columns |= traits

    def values(rate, times):
        return rate(Vector({}), individuals(columns, times), times) * np.ones(n)

    # Scaled so that about half of all die.
    scales = [0.5 / causes / (0.1 + values(rate, columns["entry"] + draw.uniform(0, 1.5, n)).mean()) for rate in rates]
    events = [
        ibm.death(scale * rate(Symbolic(), ibm.I, ibm.t), name=str(k))
        for k, (scale, rate) in enumerate(zip(scales, rates, strict=True))
    ]
    model = ibm.Model(
        events, traits={name: type(x[0].item()) for name, x in traits.items()}, age_max=rng.choice([None, 9])
    )
    people = model.simulate(cohort(n, **columns), start=start, until=start + 2, seed=seed, stop=stop).population
    end = people["death"].fill_null(start + 2).to_numpy()
    lived = end - columns["entry"]
    times = [columns["entry"] + lived * (k + draw.random(n)) / 3 for k in range(3)]
    limit = stats.norm.isf(1e-3 / (2 * 2 * FORMULAS * 4 * causes))
    for k, (scale, rate) in enumerate(zip(scales, rates, strict=True)):
        died = (people["cause"] == str(k)).fill_null(False).to_numpy()
        assert values(rate, end)[died].all(), f"a death where the rate is 0: {texts[k]}"
        due = [scale * values(rate, time) * lived / 3 for time in times]
        for weight in (
            lambda t: 1,
            lambda t: t - start - 1,
            lambda t: columns["x"] - 0.5,
            lambda t: np.sin(4 * (t - columns["birth"])),
        ):
            excess = died * weight(end) - sum(part * weight(time) for part, time in zip(due, times, strict=True))
            assert abs(excess.sum()) < limit * np.sqrt(np.sum(excess**2) + 9), texts[k]
