"""Many runs: their scenarios, and the frame that they give."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from ibmpop._checks import flag, is_several, refuse_clash, whole
from ibmpop._chunks import Chunk, Job, Show, as_rows, run_chunk
from ibmpop._errors import DataError
from ibmpop._executors import run_on
from ibmpop._expr import Expr, is_sequence
from ibmpop._frames import as_frame
from ibmpop._inputs import named, nodes
from ibmpop._run import Run, python_value


def _scenarios(scenarios: Any) -> list[dict[str, Expr]]:
    if scenarios is None:
        return []
    listed = isinstance(scenarios, (list, tuple)) or not (
        is_sequence(scenarios) or isinstance(scenarios, Mapping) or hasattr(scenarios, "__arrow_c_stream__")
    )
    if listed and not is_several(scenarios):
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


def replicate(job: Job, n: Any, scenarios: Any, executor: Any, show: Show) -> pl.DataFrame:
    """The result of `Model.replicate`."""
    n, listed = whole(n, "n", 1, 2**40), _scenarios(scenarios)
    if job.summarize is not None and not callable(job.summarize):
        raise DataError(f"summarize must be a function from a Run to a frame, not {job.summarize!r}")
    flag(job.paired, "paired")
    parameters = _scalar_parameters(job, listed)
    own = ["scenario", "replicate", *(["time"] if job.summarize is None else [])]
    refuse_clash([column.name for column in parameters], own, "a parameter of scenarios")
    taken = [*own, *(column.name for column in parameters)]
    if job.summarize is None:
        refuse_clash(job.settings.observe, taken, "observe")
    runs = Chunk(n, 0, n * max(len(listed), 1), listed)
    rows = as_rows(run_chunk(job, runs, show)) if executor is None else run_on(executor, job, runs, show)
    if not listed:
        return rows.drop("scenario")
    refuse_clash(rows.columns[2:], [column.name for column in parameters], "summarize")
    scenario, *rest = rows.get_columns()
    return pl.DataFrame([scenario, *(column.gather(scenario) for column in parameters), *rest])
