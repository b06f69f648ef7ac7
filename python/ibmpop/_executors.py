"""A job of many runs, in chunks on a `concurrent.futures.Executor` or a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
import copy
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from ibmpop import _core
from ibmpop._chunks import Chunk, Job, Place, Show, Summaries, as_rows, join, run_chunk, visit
from ibmpop._errors import DataError
from ibmpop._inputs import Start
from ibmpop._run import Run

# Enough to even out the workers. A pool is sent the job with each chunk; a cluster only once.
_CHUNKS_PER_WORKER = 4
_CHUNKS_PER_DASK_THREAD = 16
# A worker that returns whole runs stops once they take this much, and is given the rest of its chunk again.
_SHIPPED_BYTES = 1 << 23

Task = Callable[..., Any]


class _Pool:
    """A `concurrent.futures.Executor` at work on one job."""

    def __init__(self, executor: Any, job: Job) -> None:
        self.executor, self.job = executor, job
        self.chunks = _CHUNKS_PER_WORKER * (getattr(executor, "_max_workers", None) or os.cpu_count() or 1)
        self.abandoned = threading.Event()

    def submit(self, task: Task, chunk: Chunk) -> Any:
        # Threads see no signals and cannot be killed, so they look out for the end of the job.
        local = isinstance(self.executor, concurrent.futures.ThreadPoolExecutor)
        return self.executor.submit(task, self.job, chunk, self._check if local else None)

    def _check(self, _: float) -> None:
        if self.abandoned.is_set():
            raise concurrent.futures.CancelledError

    def as_completed(self, futures: list[Any]) -> Iterator[Any]:
        return concurrent.futures.as_completed(futures)

    def results(self, task: Task, chunks: list[Chunk]) -> Generator[tuple[Chunk, Any]]:
        """Each chunk with its result, as they finish. Closing this cancels the others."""
        pending = {}
        try:
            for chunk in chunks:
                pending[self.submit(task, chunk)] = chunk
            for future in self.as_completed(list(pending)):
                yield pending.pop(future), future.result()
        except BaseException:
            self.abandoned.set()
            for future in pending:
                future.cancel()
            raise


class _Cluster(_Pool):
    """A Dask `Client` at work on one job."""

    def __init__(self, client: Any, job: Job) -> None:
        super().__init__(client, job)
        # A cluster that scales on demand may have no worker yet.
        self.chunks = _CHUNKS_PER_DASK_THREAD * (sum(client.nthreads().values()) or 16)
        # As a task, the job is sent once and outlives any worker. Dask advises scattering large data
        # instead, but that would die with the workers that hold it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.shared = client.submit(_Sealed(job), key=f"ibmpop-job-{os.urandom(16).hex()}")

    def submit(self, task: Task, chunk: Chunk) -> Any:
        return self.executor.submit(task, self.shared, chunk, pure=False)

    def as_completed(self, futures: list[Any]) -> Iterator[Any]:
        yield from sys.modules["distributed"].as_completed(futures, loop=self.executor.loop)


class _Sealed:
    """A task that returns a job. As an argument, Dask would search it for tasks, value by value."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def __call__(self) -> Job:
        return self._job


class _EnoughError(Exception):
    pass


def _ship(job: Job, chunk: Chunk, show: Show) -> list[tuple[Place, bytes]]:
    """The first runs of a chunk, pickled."""
    runs: list[tuple[Place, bytes]] = []
    size = 0

    def take(place: Place, run: _core.Run) -> None:
        nonlocal size
        runs.append((place, pickle.dumps(Run(run, (), None))))
        size += len(runs[-1][1])
        if size > _SHIPPED_BYTES:
            raise _EnoughError

    with contextlib.suppress(_EnoughError):
        visit(job, chunk, take, show)
    return runs


def _computed(pool: _Pool, runs: Chunk) -> Generator[tuple[int, int, pl.DataFrame]]:
    """The first run, the number of runs and the rows of each chunk."""
    with contextlib.closing(pool.results(run_chunk, runs.split(pool.chunks))) as results:
        for chunk, result in results:
            yield chunk.first, len(chunk), as_rows(result)


def _summarized_here(pool: _Pool, runs: Chunk, job: Job) -> Generator[tuple[int, int, pl.DataFrame]]:
    """As `_computed`, for workers that only simulate."""
    chunks = runs.split(pool.chunks)
    while chunks:
        asked, chunks = chunks, []
        with contextlib.closing(pool.results(_ship, asked)) as results:
            for chunk, shipped in results:
                summaries = Summaries(job)
                for place, pickled in shipped:
                    summaries.add(place, pickle.loads(pickled)._run)
                if len(shipped) < len(chunk):
                    chunks.append(chunk.part(chunk.first + len(shipped), chunk.end))
                yield chunk.first, len(shipped), summaries.finish()


def _without_frames(job: Job) -> Job:
    """The job less `summarize` and the carried columns, which only it can see."""
    source = job.start.source
    bare = Run(source._run, source._traits, None) if isinstance(source, Run) else source
    return replace(job, start=Start(bare), summarize=None)


def run_on(executor: Any, job: Job, runs: Chunk, show: Show) -> pl.DataFrame:
    """The rows of `runs`, the same as they would be here."""
    distributed = sys.modules.get("distributed")
    dask = distributed is not None and isinstance(executor, distributed.Client)
    if not dask and not isinstance(executor, concurrent.futures.Executor):
        raise DataError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")
    job = replace(job, settings=copy.copy(job.settings))
    job.settings.threads = job.settings.threads or 1
    # Polars hangs in a forked process, whose copy of its thread pool has no threads.
    context = getattr(executor, "_mp_context", None)
    here = job.summarize is not None and context is not None and context.get_start_method() == "fork"
    pool = (_Cluster if dask else _Pool)(executor, _without_frames(job) if here or job.summarize is None else job)
    frames, done = {}, 0
    with contextlib.closing(_summarized_here(pool, runs, job) if here else _computed(pool, runs)) as parts:
        for first, count, rows in parts:
            frames[first], done = rows, done + count
            if show is not None:
                show(done / len(runs))
    return join([frames[first] for first in sorted(frames)])
