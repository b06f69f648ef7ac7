"""The model file: a sample of each version must open for ever, and no text may do worse than raise an error.

`IBMPOP_VERIFY_MODELS` sets the number of damaged files, 100 for each.
"""

import contextlib
import json
import os
import pickle
import random
import re
import signal
from pathlib import Path

import ibmpop as ibm
import pytest
from checks import NEVER, cohort, same
from ibmpop import I, J, t

SAMPLE = (Path(__file__).parents[1] / "formats" / "model-v1.json").read_text()
TRAITS = {"male": bool, "k": int, "x": float, "state": ["a", "b"]}
PEOPLE = cohort(20, -1.5, male=[True, False] * 10, k=1, x=0.5, state="a")


def every_kind():
    """The model of the sample."""
    r, slow = ibm.random, ibm.param("slow", 0.1)
    table = ibm.Table({"age": [0, 0], "age_end": [None, 5], "state": ["a", "b"], "rate": [0.1, 0.2]}, fill=0.3)
    pieces = ibm.piecewise_x([2], [ibm.gompertz(slow, 0.1, 0.01), ibm.weibull(2, 9, kind="hazard")])
    surface = ibm.piecewise_xy([1], [ibm.linear([0, 4], [0, 1], right=0.5), ibm.weibull(2, kind="density")])
    waves = abs(ibm.sin(t) - ibm.cos(t)) + ibm.tan(ibm.tanh(2 * I.x**2)) + ibm.sqrt(ibm.log(1 + ibm.exp(-I.age)))
    ints = ibm.clip(ibm.floor(I.x) + ibm.ceil(I.x) // 2 + I.id % 3, 0, 1)
    reals = r.uniform() + r.normal() + r.lognormal() + r.exponential() + r.gamma(2) + r.weibull(2) + r.beta(1, 2)
    counts = r.poisson(1) + r.binomial(2, 0.5) + r.integers(0, 2) + r.choice(ibm.array([[1, 2], [3, 4]])[I.male])
    newcomer = {
        "male": r.bernoulli(0.5),
        "k": 0,
        "x": ibm.mean(J.x, where=J.male),
        "state": r.choice([1, t], ["a", "b"]),
    }
    where = ((I.age >= 1) & (I.k <= 9) & (t < float("inf"))) | (~I.male & (I.state != "a") & (I.entry > 0))
    crowd = ibm.sum(ibm.exp(-abs(I.x - J.x)), others=True, method="random") / 99
    events = [
        ibm.birth(ibm.step([1], [0, 0.3])(I.age), child={"x": reals / 9}, count=ints, set={"k": counts}, where=where),
        ibm.death(table(age=I.age, state=I.state) + ibm.array([pieces, pieces])[I.male](I.age), set={"x": 0.0}),
        ibm.exit(at=I.birth + 3, where=I.k.is_in([0, 2, 3]) & ibm.param("leave", True)),
        ibm.swap(ibm.minimum(waves, ibm.maximum(surface(t, I.age), slow)), set={"state": "b"}, bound=9),
        ibm.entry(total_rate=ibm.minimum(ibm.count(J.male), 2), age=1, traits=newcomer, count=2),
        ibm.custom(
            crowd,
            partner=ibm.where(J.state == I.state, 2, ibm.match(J.k, {0: 1}, default=0.5)),
            do=[ibm.update(I, {"k": ibm.count(others=True)}), ibm.update(J, {"male": True}), ibm.remove(J)],
            name="eat",
        ),
        ibm.custom(total_rate=1, do=[ibm.remove(I), ibm.spawn({"x": ibm.sum(J.x, method="full") / 99}, age=0.5)]),
    ]
    return ibm.Model(events, traits=TRAITS, age_max=10)


def test_the_sample_of_version_1_opens_whole():
    opened, built = ibm.Model.from_json(SAMPLE), every_kind()
    assert json.loads(SAMPLE)["version"] == 1
    assert opened.to_json() == built.to_json() == pickle.loads(pickle.dumps(opened)).to_json()
    runs = [model.simulate(PEOPLE, until=3, seed=1) for model in (opened, built)]
    same(runs[0].spells, runs[1].spells)
    assert runs[0].events.height > 20


def test_the_sample_has_every_kind_of_node_and_event():
    sample = json.loads(SAMPLE)
    kinds = [node["op"] if isinstance(node["op"], str) else next(iter(node["op"])) for node in sample["nodes"]]
    source = (Path(__file__).parents[2] / "src" / "expr" / "tree.rs").read_text()
    declared = re.findall(r"^    (\w+)", source.split("pub enum Kind {")[1].split("\n}")[0], re.MULTILINE)
    assert {kind.replace("_", "") for kind in kinds} == {name.lower() for name in declared}
    laws = {node["op"]["draw"] for node, kind in zip(sample["nodes"], kinds, strict=True) if kind == "draw"}
    assert laws == set(ibm.random.__all__) - {"choice"}
    assert {event["kind"] for event in sample["events"]} == {"birth", "death", "exit", "swap", "entry", "custom"}


def altered(**parts):
    return json.dumps(json.loads(SAMPLE) | parts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "JSON"),
        (SAMPLE[:999], "JSON"),
        (b"\xff", "UTF-8"),
        (altered(version=2), "version 2"),
        (altered(format="other"), "format"),
        (altered(extra=1), "extra"),
        (altered(nodes=[]), "before it is defined"),
        (altered(nodes=[{"op": "neg", "args": [0]}]), "before it is defined"),
        (altered(nodes=[{"op": "add"}]), "arguments"),
        (altered(nodes=[{"op": {"array": {"shape": [2**63, 2], "values": [1], "of": "int"}}}]), "shape"),
        (altered(nodes=[{"op": "time"}] * 1_000_001), "limit"),
        ("[" * 1_000_000, "JSON"),
        (altered(nodes="?").replace('"?"', '[{"op":' * 100_000 + "0" + "}]" * 100_000), "JSON"),
    ],
    ids=lambda x: ascii(x[:20]),
)
def test_a_bad_file_is_refused(text, message):
    with pytest.raises(ibm.ModelError, match=message):
        ibm.Model.from_json(text)


def places(tree):
    """Each container of a JSON tree with each of its keys."""
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], (dict, list)):
            yield from places(tree[key])


def damaged(rng):
    """The sample with some of its events, and a few values replaced: mostly by others that may stand there."""
    model = json.loads(SAMPLE)
    model["events"] = rng.sample(model["events"], rng.choice([1, 1, 2, 7]))
    extremes = [0, -1, 1, 2, 0.5, 1e-320, 1e308, -1e308, 2**53 - 1, 2**64, "nan", "inf", "-inf", None, [], {}, "", "a"]
    nodes, spots = json.loads(SAMPLE)["nodes"], list(places(model))
    for _ in range(rng.choice([1, 2, 4, 8])):
        k, move = rng.randrange(1, len(nodes)), rng.random()
        holder, key = rng.choice(spots)
        if move < 0.9 and isinstance(model["nodes"], list) and len(model["nodes"]) > k:
            node = model["nodes"][k] = dict(nodes[k])
            alike = [other for other in nodes if len(other.get("args", [])) == len(node.get("args", []))]
            if move < 0.4 and "args" in node:
                node["args"] = [rng.choice([arg, rng.randrange(k)]) for arg in node["args"]]
            elif move < 0.7 or "args" in node:
                node["op"] = rng.choice(alike)["op"]
            else:
                node["op"] = {"float": rng.choice(extremes[:13])}
        else:
            other, its_key = rng.choice(spots)
            holder[key] = rng.choice([*extremes, *[json.loads(json.dumps(other[its_key]))] * 9])
    return json.dumps(model)


@contextlib.contextmanager
def patience():
    """Ctrl-C after some seconds of work. Damage can leave a valid model with a rate of 1e12, whose run has no end."""
    if not hasattr(signal, "setitimer"):
        yield
        return
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 3)
    try:
        yield
    except KeyboardInterrupt:
        if signal.getitimer(signal.ITIMER_VIRTUAL)[0]:
            raise
        raise TimeoutError from None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_a_damaged_file_is_refused_or_runs():
    total, opened, finished = 100 * int(os.environ.get("IBMPOP_VERIFY_MODELS", "6")), 0, 0
    endless = []
    for seed in range(total):
        try:
            model = ibm.Model.from_json(damaged(random.Random(seed)))
        except ibm.ModelError:
            continue
        opened += 1
        assert repr(ibm.Model.from_json(model.to_json())) == repr(model)
        try:
            with patience():
                run = model.simulate(PEOPLE, until=2, seed=1, max_population=999, stop=NEVER if seed % 3 == 0 else None)
        except TimeoutError:
            endless.append(seed)
            continue
        except (ibm.DataError, ibm.SimulationError):
            continue
        finished += 1
        assert (run.spells["start"] < run.spells["stop"]).all()
        assert run.events["time"].is_between(0, 2).all()
    assert total > opened > finished > total / 10
    assert len(endless) <= 1 + total / 1000, endless
