"""The result of a simulation."""

from __future__ import annotations

import json
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from ibmpop import _core, _html
from ibmpop._curves import Curve, Table
from ibmpop._dates import as_times
from ibmpop._expr import Expr, value_node, wrap
from ibmpop._frames import from_native


def python_value(node: _core.Expr) -> Any:
    """A parameter's value as Python writes it."""
    kind = json.loads(node.kind())
    name, data = next(iter(kind.items())) if isinstance(kind, dict) else (kind, kind)
    if name in ("bool", "int", "float"):
        return float(data) if name == "float" else data
    if name == "array":
        return np.array(data["values"], dtype=np.float64).astype(data["of"]).reshape(data["shape"]).tolist()
    curves = ("step", "linear", "gompertz", "weibull", "piecewise_x", "piecewise_xy")
    return wrap(Table if name == "table" else Curve if name in curves else Expr, node)


class Run:
    """What `Model.simulate` returns. Its frames are built when first asked for.

    Attributes:
        start: The time at which the run, or the first of those that it continues, started.
        time: The time reached.
        seed: The seed, given or drawn.
        seconds: How long the simulation took.
        stop_reason: `"until"` or `"stop"`.
    """

    __module__ = "ibmpop"

    def __init__(self, run: _core.Run, traits: tuple[str, ...], carried: pl.DataFrame | None) -> None:
        self._run, self._traits = run, traits
        # The input's other columns, with the `id` of their rows.
        self._carried = carried
        self.start, self.time, self.seed, self.seconds, stopped, self._rows = run.facts()
        self.stop_reason: Literal["until", "stop"] = "stop" if stopped else "until"

    def __reduce__(self) -> tuple[Any, ...]:
        params = [(name, Expr(node)) for name, node in self._run.params()]
        return _restore, (self._run.to_bytes(), params, self._traits, self._carried)

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter, with the value that it had in this run."""
        return {name: python_value(node) for name, node in self._run.params()}

    @cached_property
    def population(self) -> pl.DataFrame:
        """Everyone who lived: `id, birth, death, cause, entry, out, parent`, the last traits, and carried columns.

        The input's rows come first, in their order.
        """
        people = from_native(self._run.population(), ids=("parent",), nulls=("death", "entry"))
        if self._carried is None:
            return people
        carried = self._carried
        if not people["id"].head(carried.height).equals(carried["id"]):
            carried = carried.filter(pl.Series(np.isin(carried["id"].to_numpy(), people["id"].to_numpy())))
        return people.hstack(pl.concat([carried, carried.clear(people.height - carried.height)]).drop("id"))

    def at(self, time: Any) -> pl.DataFrame:
        """Those alive at one time, or at each of several: `time, id, birth, age` and the traits as they were then."""
        frames = [from_native(self._run.at(each)) for each in as_times(time, "time")]
        return pl.concat(frames) if frames else self.at(self.time).clear()

    @cached_property
    def events(self) -> pl.DataFrame:
        """Each time that an event happened: `time, event, id, partner`. An entry has a row for each newcomer."""
        return from_native(self._run.events(), ids=("partner",))

    @cached_property
    def spells(self) -> pl.DataFrame:
        """Each stretch of life with constant traits: `id, birth, start, stop, ended_by` and the traits."""
        return from_native(self._run.spells())

    @cached_property
    def series(self) -> pl.DataFrame:
        """`time`, and a column for each of `observe`."""
        return from_native(self._run.series(), nulls=True)

    @cached_property
    def stats(self) -> pl.DataFrame:
        """For each `event`, its candidates (`proposed`) and its rows in `events` (`accepted`)."""
        return from_native(self._run.stats())

    def _occurrences(self, names: list[str] | None) -> pl.DataFrame:
        """`time, id, birth` and the traits just before each event of these names, or before each death."""
        return from_native(self._run.before(names))

    def _facts(self) -> list[tuple[str, str]]:
        alive = self._run.alive()
        return [
            ("time", f"{self.start:.10g} to {self.time:.10g}{', stopped' if self.stop_reason == 'stop' else ''}"),
            ("individuals", f"{self._rows:,}, of whom {alive:,} alive at the end"),
            ("seed", str(self.seed)),
            ("seconds", f"{self.seconds:.3g}"),
        ]

    def __repr__(self) -> str:
        facts = [f"  {heading}: {text}" for heading, text in self._facts()]
        events = [f"    {name}: {done:,} of {tried:,} proposed" for name, tried, done in self.stats.iter_rows()]
        return "\n".join(["Run", *facts, "  events:", *events])

    def _repr_html_(self) -> str:
        rows = [(name, f"{tried:,}", f"{done:,}") for name, tried, done in self.stats.iter_rows()]
        return _html.summary("Run", self._facts(), self.stats.columns, rows)


def _restore(data: bytes, params: list[tuple[str, Expr]], traits: tuple[str, ...], carried: pl.DataFrame | None) -> Run:
    return Run(_core.Run.from_bytes(data, [(name, value_node(value)) for name, value in params]), traits, carried)
