"""A model saved here gives the same lives in a Rust program, which is built without Python."""

import io
import shutil
import subprocess
from pathlib import Path

import ibmpop as ibm
import polars as pl
import pytest
from ibmpop import I, J, t
from polars.testing import assert_frame_equal

ROOT = Path(__file__).resolve().parents[2]
pytestmark = pytest.mark.skipif(shutil.which("cargo") is None, reason="needs Rust")

TRAITS = {"male": bool, "wealth": float, "moves": int, "région": ["north", "south"]}
NEWCOMER = {
    "male": ibm.random.bernoulli(0.5),
    "wealth": ibm.random.lognormal(0.1, 0.3),
    "moves": ibm.random.poisson(2),
    "région": ibm.random.choice([1, 2], ["north", "south"]),
}
MORTALITY = ibm.Table({"age": [0, 0, 50, 50], "male": [True, False] * 2, "rate": [0.01, 0.008, 0.1, 0.07]})
INDEPENDENT = [
    ibm.entry(at=0, count=300, age=ibm.random.uniform(0, 70), traits=NEWCOMER, name="founders"),
    ibm.entry(total_rate=5 + 4 * ibm.sin(t), age=20, traits=NEWCOMER),
    ibm.birth(ibm.linear([15, 30, 45], [0, 0.2, 0])(I.age), where=~I.male, child={"wealth": I.wealth / 3}),
    ibm.death(MORTALITY(age=I.age, male=I.male) + ibm.gompertz(ibm.param("alpha", 1e-4), 0.08)(I.age)),
    ibm.swap(ibm.match(I["région"], {"north": 0.1, "south": 0}), set={"région": "south", "moves": I.moves + 1}),
    ibm.exit(at=I.birth + 65, where=I.wealth > 1.5),
]
INTERACTING = [
    *INDEPENDENT,
    ibm.death(ibm.sum(1e-4 / (1 + (I.wealth - J.wealth) ** 2)), name="rivalry"),
    ibm.custom(0.1, partner=J.male != I.male, do=[ibm.update(J, {"wealth": J.wealth + I.wealth / 10})]),
]


def in_rust(text, folder):
    (folder / "model.json").write_text(text, encoding="utf-8")
    command = ["cargo", "run", "--quiet", "--profile", "quick", "--example", "saved", folder / "model.json", "20", "7"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")


@pytest.mark.parametrize("events", [INDEPENDENT, INTERACTING], ids=["independent", "interacting"])
def test_the_same_seed_gives_the_same_lives(events, tmp_path):
    model = ibm.Model(events, traits=TRAITS, age_max=90)
    here, done = model.simulate(until=20, seed=7).population, in_rust(model.to_json(), tmp_path)
    assert done.returncode == 0, done.stderr
    assert here.height > 400
    assert_frame_equal(
        pl.read_csv(io.StringIO(done.stdout), separator="\t", schema=here.schema), here, check_exact=True
    )


def test_an_error_has_the_same_message(tmp_path):
    model = ibm.Model([ibm.entry(at=0), ibm.death(1e-9 * (10 - t))])
    with pytest.raises(ibm.SimulationError) as here:
        model.simulate(until=20, seed=7)
    assert str(here.value) in in_rust(model.to_json(), tmp_path).stderr
