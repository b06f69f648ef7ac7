"""Many runs on pools of threads and processes, and on a Dask cluster on this machine."""

import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import ibmpop as ibm
import polars as pl
import pytest
from distributed import Client, LocalCluster, get_worker
from ibmpop import I, J, _executors
from polars.testing import assert_frame_equal

MORTALITY = ibm.Table({"age": [0, 50], "rate": [0.05, 0.4]})
MODEL = ibm.Model(
    [
        ibm.birth(0.05, child={"kind": ibm.random.choice([1, 1], ["a", "b"])}),
        ibm.death(ibm.param("level", 1.0) * ibm.param("mortality", MORTALITY)(age=I.age)),
    ],
    traits={"kind": ["a", "b"]},
)
PEOPLE = pl.DataFrame({"age": [10.0, 45.0, 70.0], "kind": ["a", "b", "a"], "policy": ["001", "002", "003"]})
SCENARIOS = [{"level": 0.5}, {"level": 3.0}, {"mortality": ibm.Table({"age": [0], "rate": [0.2]})}]
# The last column is of ints in most runs, and null where nobody is left.
OBSERVE = {"a": ibm.count(J.kind == "a"), "any": ibm.count() > 0, "age": ibm.floor(ibm.mean(J.age))}


def everyone(run):
    return run.population


def jobs():
    first = MODEL.simulate(PEOPLE, until=1, seed=1)
    shared = {"until": 10, "seed": 3, "scenarios": SCENARIOS}
    return [
        {"population": PEOPLE, "n": 23, "observe": OBSERVE, "times": [0, 5, 10], **shared},
        {"population": PEOPLE, "n": 7, "summarize": everyone, "paired": False, **shared},
        {"population": first, "n": 1, "summarize": everyone, **shared},
        {"population": first, "n": 1, "until": 2, "seed": 1},
    ]


def check_same(executor):
    for job in jobs():
        assert_frame_equal(MODEL.replicate(executor=executor, **job), MODEL.replicate(**job), check_exact=True)


def check_failure(executor):
    with pytest.raises(ibm.SimulationError, match=r"scenario 1, replicate \d+ \(to run it alone: seed=3"):
        MODEL.replicate(PEOPLE, n=9, until=10, seed=3, scenarios=[{}, {"level": -1}], executor=executor)


class Backwards(Executor):
    """Waits for the last chunk of a job, and then does that one first."""

    def __init__(self):
        self.tasks = []

    def submit(self, function, /, *args):
        self.tasks.append((Future(), function, args))
        if args[1].end == args[1].n * len(SCENARIOS):
            for future, task, given in reversed(self.tasks):
                future.set_result(task(*given))
        return self.tasks[-1][0]


def test_a_thread_pool():
    with ThreadPoolExecutor(3) as pool:
        check_failure(pool)
        check_same(pool)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_process_pool(method):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context(method)) as pool:
        check_same(pool)
        check_failure(pool)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_return_their_runs_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(_executors, "_SHIPPED_BYTES", 1000)
    job = {**jobs()[1], "n": 30}
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        assert MODEL.replicate(executor=pool, **job).equals(MODEL.replicate(**job))


def test_work_goes_out_in_few_chunks_of_one_thread_and_comes_back_in_order(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    executor, job = Backwards(), {**jobs()[0], "n": 500}
    assert MODEL.replicate(executor=executor, **job).equals(MODEL.replicate(**job))
    assert [args[0].settings.threads for _, _, args in executor.tasks] == [1] * 8


def test_all_chunks_share_a_seed_that_was_drawn():
    with ThreadPoolExecutor(2) as pool:
        seeds = MODEL.replicate(PEOPLE, n=8, until=1, summarize=lambda run: {"seed": [str(run.seed)]}, executor=pool)
    assert seeds["seed"].n_unique() == 1


def test_a_failure_ends_the_chunks_that_threads_have_begun():
    model = ibm.Model([ibm.swap(ibm.param("rate", 1000.0), set={"x": I.x})], traits={"x": bool})
    # Leaving the pool waits for its threads, and the first scenario would take hours.
    with ThreadPoolExecutor(2) as pool, pytest.raises(ibm.SimulationError, match="scenario 1"):
        model.replicate({"x": [True]}, n=1, until=1e9, scenarios=[{}, {"rate": -1}], executor=pool)


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        yield client


def test_a_dask_cluster(client):
    check_failure(client)
    check_same(client)


def test_dask_as_a_plain_executor(client):
    job = jobs()[0]
    assert MODEL.replicate(executor=client.get_executor(), **job).equals(MODEL.replicate(**job))


def test_dask_is_not_sent_the_job_with_each_chunk(client, monkeypatch):
    pickled, reduce = [], ibm.Model.__reduce__
    monkeypatch.setattr(ibm.Model, "__reduce__", lambda model: pickled.append(model) or reduce(model))
    counts = []
    for n in (1, 200):
        table = MODEL.replicate(PEOPLE, n=n, until=0, summarize=lambda run: run.at(0).select(pl.len()), executor=client)
        assert table["len"].to_list() == [3] * n
        counts.append(len(pickled))
        pickled.clear()
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("survives", [0, 20], ids=["at once", "with results in hand"])
def test_a_worker_that_dies_changes_nothing(client, tmp_path, survives):
    mark, caller = tmp_path / "died", os.getpid()

    def fatal(run):
        if os.getpid() != caller:
            worker = get_worker()
            worker.summarized = getattr(worker, "summarized", {})
            count = worker.summarized[mark] = worker.summarized.get(mark, 0) + 1
            if count > survives:
                try:
                    mark.touch(exist_ok=False)
                except FileExistsError:
                    pass
                else:
                    os._exit(1)
        return run.population

    client.wait_for_workers(2)
    job = {**jobs()[1], "n": 40, "summarize": fatal}
    assert MODEL.replicate(executor=client, **job).equals(MODEL.replicate(**job))
    assert mark.exists()
