"""Many runs: in this process, or in chunks on an executor."""

from __future__ import annotations

import concurrent.futures
import copy
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._errors import DataError, ModelError
from ibmpop._expr import Expr, is_sequence
from ibmpop._frames import as_frame, from_native
from ibmpop._inputs import Settings, Start, named, nodes, whole
from ibmpop._run import Run, python_value

if TYPE_CHECKING:
    from ibmpop._model import Model

Show = Callable[[float], None] | None

# Enough chunks to even out the workers, few enough that sending the job with each costs little.
_CHUNKS_PER_WORKER = 4
# Summaries are joined this many at a time, because a small frame costs far more than its rows.
_LOOSE_SUMMARIES = 512


@dataclass
class Job:
    """What all runs share."""

    model: Model
    start: Start
    settings: Settings
    summarize: Callable[[Run], Any] | None
    paired: bool


@dataclass
class Chunk:
    """The runs from `first` up to `end`, numbered by scenario and then by replicate, with the scenarios they need."""

    n: int
    first: int
    end: int
    scenarios: list[dict[str, Expr]]

    def part(self, first: int, end: int) -> Chunk:
        """Some of the runs of a chunk that starts at 0."""
        return Chunk(self.n, first, end, self.scenarios[first // self.n : (end - 1) // self.n + 1])


def _join(frames: list[pl.DataFrame]) -> pl.DataFrame:
    try:
        return pl.concat(frames, how="vertical_relaxed", rechunk=True)
    except pl.exceptions.PolarsError as error:
        raise DataError(f"summarize must return the same columns for every run: {error}") from None


def run_chunk(job: Job, chunk: Chunk, show: Show = None) -> pl.DataFrame:
    """The rows of some runs, under `scenario` and `replicate`."""
    part = (chunk.n, job.paired, chunk.first, chunk.end, [nodes(scenario) for scenario in chunk.scenarios])
    model, origin, options, summarize = job.model, job.start.native(), job.settings.native(), job.summarize
    if summarize is None:
        return from_native(model._model.series(origin, options, part, show), nulls=True)
    joined: list[pl.DataFrame] = []
    loose: list[pl.DataFrame] = []
    places: list[tuple[int, int, int]] = []

    def visit(place: tuple[int, int], run: _core.Run) -> None:
        try:
            summary = as_frame(summarize(Run(run, model._traits, job.start.carried)), "what summarize returns")
        except Exception as error:
            note = f"in summarize, for scenario {place[0]}, replicate {place[1]} of seed={job.settings.seed}"
            error.__dict__.setdefault("__notes__", []).append(note)
            raise
        places.append((*place, summary.height))
        # A copy, so that a few rows borrowed from the run do not keep all of it alive.
        loose.append(summary[np.arange(summary.height)] if summary.height else summary.clear())
        if len(loose) == _LOOSE_SUMMARIES:
            joined.append(_join(loose))
            loose.clear()

    model._model.visit(origin, options, part, visit, show)
    rows = _join(joined + loose)
    _refuse_clash(rows.columns, ["scenario", "replicate"], "summarize")
    scenario, replicate, heights = np.array(places, dtype=np.int64).T
    labels = pl.DataFrame({"scenario": scenario.repeat(heights), "replicate": replicate.repeat(heights)})
    return labels.hstack(rows)


def _refuse_clash(names: Any, taken: list[str], what: str) -> None:
    for name in names:
        if name in taken:
            raise ModelError(f"{what} cannot name a column {name!r}, which the result has already")


def _scenarios(scenarios: Any) -> list[dict[str, Expr]]:
    if scenarios is None:
        return []
    listed = isinstance(scenarios, (list, tuple)) or not (
        is_sequence(scenarios) or isinstance(scenarios, Mapping) or hasattr(scenarios, "__arrow_c_stream__")
    )
    if listed and not hasattr(scenarios, "__iter__"):
        raise DataError(f"scenarios must be a list of dicts or a frame, not {type(scenarios).__name__}")
    rows = list(scenarios) if listed else as_frame(scenarios, "scenarios").to_dicts()
    if not rows:
        raise DataError("scenarios is empty; leave it out to run the model as it is")
    return [named(row, f"scenario {k}") for k, row in enumerate(rows)]


def _scalar_parameters(job: Job, scenarios: list[dict[str, Expr]]) -> list[pl.Series]:
    """A column for each number or bool that a scenario sets, with the value in force in each."""
    usual = dict(job.model._model.defaults())
    if isinstance(job.start.source, Run):
        usual.update(job.start.source._run.params())
    usual.update(nodes(job.settings.params))
    columns = []
    for name in dict.fromkeys(name for scenario in scenarios for name in scenario):
        given = [scenario[name]._node if name in scenario else usual.get(name) for scenario in scenarios]
        first = next(node for node in given if node is not None)
        if isinstance(python_value(first), (bool, int, float)):
            values = [None if node is None else python_value(node) for node in given]
            floats = any(isinstance(value, float) for value in values)
            columns.append(pl.Series(name, values, dtype=pl.Float64 if floats else None, strict=False))
    return columns


def _submit(job: Job, whole_job: Chunk, executor: Any) -> tuple[list[Any], Callable[[list[Any]], Iterator[Any]]]:
    """The futures of the chunks, in order, and the function that yields them as they finish."""
    job = copy.copy(job)
    job.settings = copy.copy(job.settings)
    job.settings.threads = job.settings.threads or 1
    distributed = sys.modules.get("distributed")
    dask = distributed is not None and isinstance(executor, distributed.Client)
    if not dask and not isinstance(executor, concurrent.futures.Executor):
        raise DataError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")
    workers = sum(executor.nthreads().values()) if dask else getattr(executor, "_max_workers", None)
    count = min(whole_job.end, _CHUNKS_PER_WORKER * (workers or os.cpu_count() or 1))
    chunks = [whole_job.part(whole_job.end * k // count, whole_job.end * (k + 1) // count) for k in range(count)]
    if distributed is None or not dask:
        return [executor.submit(run_chunk, job, chunk) for chunk in chunks], concurrent.futures.as_completed
    # As a task, the job is sent once and outlives any worker; scattered data would die with one.
    shared = executor.submit(copy.copy, job, pure=False)
    futures = [executor.submit(run_chunk, shared, chunk, pure=False) for chunk in chunks]
    return futures, lambda futures: iter(distributed.as_completed(futures, loop=executor.loop))


def _run_on(executor: Any, job: Job, whole_job: Chunk, show: Show) -> pl.DataFrame:
    futures, as_completed = _submit(job, whole_job, executor)
    try:
        frames = {}
        for future in as_completed(futures):
            frames[id(future)] = future.result()
            if show is not None:
                show(len(frames) / len(futures))
        return _join([frames[id(future)] for future in futures])
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def replicate(job: Job, n: Any, scenarios: Any, executor: Any, show: Show) -> pl.DataFrame:
    """The result of `Model.replicate`."""
    n, listed = whole(n, "n", 1, 2**40), _scenarios(scenarios)
    if job.summarize is not None and not callable(job.summarize):
        raise DataError(f"summarize must be a function from a Run to a frame, not {job.summarize!r}")
    parameters = _scalar_parameters(job, listed)
    _refuse_clash([column.name for column in parameters], ["scenario", "replicate"], "a parameter of scenarios")
    taken = ["scenario", "replicate", *(column.name for column in parameters)]
    if job.summarize is None:
        _refuse_clash(["time", *job.settings.observe], taken, "observe")
    whole_job = Chunk(n, 0, n * max(len(listed), 1), listed)
    rows = run_chunk(job, whole_job, show) if executor is None else _run_on(executor, job, whole_job, show)
    if not listed:
        return rows.drop("scenario")
    _refuse_clash(rows.columns[2:], taken, "summarize")
    scenario, *rest = rows.get_columns()
    return pl.DataFrame([scenario, *(column.gather(scenario) for column in parameters), *rest])
