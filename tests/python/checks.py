"""What the tests of the simulator share."""

import math
import os
import subprocess
import sys
import textwrap

import ibmpop as ibm
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

ERRORS = 4.5
LEVEL = 2 * stats.norm.sf(ERRORS)
# A `stop` needs the common clock, so one that never holds sends any model through the engine for interactions.
NEVER = ibm.count() < 0
each_method = pytest.mark.parametrize("method", ["auto", "random", "full"])


def cohort(n, birth=0.0, **traits):
    """`n` individuals; each column is one value or `n` of them."""
    columns = {"birth": birth, **traits}
    return pl.DataFrame({name: x if np.ndim(x) else np.full(n, x) for name, x in columns.items()})


def chain(up, down, first, time, size):
    """The law at `time` of a birth and death chain on `range(size)`."""
    k = np.arange(size, dtype=float)
    rises, falls = np.append(up(k)[:-1], 0), down(k)
    moves = sparse.diags([rises[:-1], -rises - falls, falls[1:]], [-1, 0, 1], format="csc")
    return expm_multiply(time * moves, (k == first).astype(float))


def crowding(weight, **options):
    """A sum by the randomized algorithm, even where a total would do."""
    return ibm.sum(weight, method="random", **options)


def evaluate(expr, kind=float, *, traits=None, people=None, time=0, stop=None, **options):
    """The value of an expression for each individual, as a swap at `time` assigns it to a trait."""
    people = cohort(1) if people is None else pl.DataFrame(people)
    blank = kind[0] if isinstance(kind, list) else kind()
    model = ibm.Model([ibm.swap(at=time, set={"value": expr})], traits={**(traits or {}), "value": kind})
    run = model.simulate(people.with_columns(value=pl.lit(blank)), until=time, stop=stop, **{"seed": 1, **options})
    return run.population["value"].to_list()


def same(a, b):
    assert_frame_equal(a, b, check_exact=True)


def near(value, expected, error):
    assert abs(value - expected) <= ERRORS * error, f"{value} is not {expected} within {ERRORS} times {error}"


def mean_is(values, expected):
    values = np.asarray(values, dtype=float)
    near(values.mean(), expected, values.std() / math.sqrt(len(values)))


def share_is(flags, p):
    near(np.mean(np.asarray(flags)), p, math.sqrt(p * (1 - p) / len(flags)))


def counts_follow(counts, law):
    """Pearson's test of ints from 0 against their probabilities; the rare ones share a cell."""
    seen, due = np.bincount(counts, minlength=len(law)), np.asarray(law) * len(counts)
    common = np.flatnonzero(due >= 20)
    rest = [len(counts) - seen[common].sum(), len(counts) - due[common].sum()]
    distance = np.sum((seen[common] - due[common]) ** 2 / due[common]) + (rest[0] - rest[1]) ** 2 / max(rest[1], 5)
    assert stats.chi2.sf(distance, len(common)) > LEVEL, f"{seen} against {due.round()}"


def deaths_follow(deaths, integral, until, start=0):
    """Times of death, null for survivors, against a cumulative hazard: their number, then their shape."""
    times = deaths.drop_nulls().to_numpy()
    total = np.sum(integral(deaths.fill_null(until).to_numpy()) - integral(np.float64(start)))
    near(len(times), total, math.sqrt(total))
    dying = -np.expm1(integral(np.float64(start)) - integral(np.append(times, until)))
    assert stats.kstest(dying[:-1] / dying[-1], "uniform").pvalue > LEVEL


def script(code):
    """What a fresh interpreter prints."""
    header = "import ibmpop as ibm\nfrom ibmpop import I, J, t\n"
    paths = os.pathsep.join([os.path.dirname(ibm.__path__[0]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, "-c", header + textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=120,
        env={**os.environ, "PYTHONPATH": paths},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def happenings(run):
    return run.events.select("time", "event", "id").rows()
