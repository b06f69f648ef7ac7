"""Some of the runs of a job, made in this process or in a worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import refuse_clash
from ibmpop._errors import DataError
from ibmpop._expr import Expr
from ibmpop._frames import as_frame, from_native
from ibmpop._inputs import Settings, Start, nodes
from ibmpop._run import Run

if TYPE_CHECKING:
    from ibmpop._model import Model

Show = Callable[[float], None] | None
# The scenario and the replicate of a run.
Place = tuple[int, int]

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

    def __len__(self) -> int:
        return self.end - self.first

    def part(self, first: int, end: int) -> Chunk:
        """Some of these runs."""
        skipped = self.first // self.n
        return Chunk(self.n, first, end, self.scenarios[first // self.n - skipped : (end - 1) // self.n + 1 - skipped])

    def split(self, count: int) -> list[Chunk]:
        """At most `count` parts of about one size."""
        count = min(count, len(self))
        edges = [self.first + len(self) * k // count for k in range(count + 1)]
        return list(map(self.part, edges, edges[1:]))


class Summaries:
    """The rows that `summarize` makes of each run."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._joined: list[pl.DataFrame] = []
        self._loose: list[tuple[Place, pl.DataFrame]] = []

    def add(self, place: Place, native: _core.Run) -> None:
        """Summarize the next run."""
        job = self._job
        assert job.summarize is not None
        try:
            given = job.summarize(Run(native, job.model._traits, job.start.carried))
            summary = as_frame(given, "what summarize returns")
        except Exception as error:
            note = f"in summarize, for scenario {place[0]}, replicate {place[1]} of seed={job.settings.seed}"
            error.__dict__.setdefault("__notes__", []).append(note)
            raise
        refuse_clash(summary.columns, ("scenario", "replicate"), "summarize")
        if len(self._loose) == _LOOSE_SUMMARIES:
            self._join()
        # A copy, so that a few rows borrowed from the run do not keep all of it alive.
        self._loose.append((place, summary[np.arange(summary.height)] if summary.height else summary.clear()))

    def _join(self) -> None:
        places, frames = zip(*self._loose, strict=True)
        labels = np.array(places, dtype=np.int64).T.repeat([frame.height for frame in frames], axis=1)
        self._joined.append(pl.DataFrame({"scenario": labels[0], "replicate": labels[1]}).hstack(join(list(frames))))
        self._loose.clear()

    def finish(self) -> pl.DataFrame:
        """All the rows, under `scenario` and `replicate`."""
        self._join()
        return join(self._joined)


def join(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """The rows of several runs or chunks, in the types that hold them all."""
    try:
        return pl.concat(frames, how="vertical_relaxed", rechunk=True)
    except pl.exceptions.PolarsError as error:
        raise DataError(f"summarize must return the same columns for every run: {error}") from None


def _native(job: Job, chunk: Chunk) -> tuple[Any, _core.Options, Any]:
    part = (chunk.n, bool(job.paired), chunk.first, chunk.end, [nodes(scenario) for scenario in chunk.scenarios])
    return job.start.native(), job.settings.native(), part


def visit(job: Job, chunk: Chunk, take: Callable[[Place, _core.Run], None], show: Show = None) -> None:
    """Hand each run to `take`, in order."""
    job.model._model.visit(*_native(job, chunk), take, show)


def run_chunk(job: Job, chunk: Chunk, show: Show = None) -> pl.DataFrame | list[_core.Taken]:
    """The rows of some runs. Series are left as arrays, so that making them needs no Polars."""
    if job.summarize is None:
        return job.model._model.series(*_native(job, chunk), show)
    summaries = Summaries(job)
    visit(job, chunk, summaries.add, show)
    return summaries.finish()


def as_rows(result: pl.DataFrame | list[_core.Taken]) -> pl.DataFrame:
    """What `run_chunk` gave, as a frame that starts with `scenario` and `replicate`."""
    return result if isinstance(result, pl.DataFrame) else from_native(result, nulls=True)
