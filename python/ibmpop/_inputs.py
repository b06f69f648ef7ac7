"""The arguments of a run, checked for their Python types and made ready for the native module."""

from __future__ import annotations

import datetime as dt
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import is_several, one_of, unicode, whole
from ibmpop._dates import as_time, as_times, as_years
from ibmpop._errors import DataError, ModelError
from ibmpop._expr import Expr, to_node, value_node
from ibmpop._frames import NO_ID, as_frame, filled, to_native
from ibmpop._run import Run

_TIMES = ("birth", "age", "death", "entry")
_OTHERS = ("id", "parent", "cause", "out")
_EARLY_YEAR = 1500


def named(values: Any, what: str, convert: Any = value_node) -> dict[str, Expr]:
    """A dict of parameters or of observed expressions."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ModelError(f"{what} must be a dict keyed by names, not {type(values).__name__}")
    return {unicode(name): _converted(value, f"{what}, {name!r}", convert) for name, value in values.items()}


def _converted(value: object, what: str, convert: Any) -> Expr:
    try:
        return Expr(convert(value))
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None


def nodes(values: Mapping[str, Expr]) -> list[tuple[str, _core.Expr]]:
    """A dict of expressions as the native module takes it."""
    return [(name, value._node) for name, value in values.items()]


@dataclass
class Settings:
    """The options of a run. Once built they are checked, and can be pickled."""

    until: Any
    start: Any = 0
    params: Any = None
    seed: Any = None
    replicate: Any = 0
    threads: Any = None
    observe: Any = None
    times: Any = None
    stop: Any = None
    disable: Any = ()
    keep: Any = "history"
    max_population: Any = None

    def __post_init__(self) -> None:
        self.until, self.start = as_time(self.until, "until"), as_time(self.start, "start")
        self.params, self.observe = named(self.params, "params"), named(self.observe, "observe", to_node)
        self.seed = _core.fresh_seed() if self.seed is None else whole(self.seed, "seed", 0, 2**64 - 1)
        self.replicate = whole(self.replicate, "replicate", 0)
        self.threads = None if self.threads is None else whole(self.threads, "threads", 1)
        self.times = None if self.times is None else as_times(self.times, "times")
        self.stop = None if self.stop is None else _converted(self.stop, "stop", to_node)
        off = self.disable
        self.disable = list(off) if is_several(off) else [] if off is None else [off]
        if not all(isinstance(name, str) for name in self.disable):
            raise ModelError(f"disable takes the names of events, not {self.disable!r}")
        self.disable = list(map(unicode, self.disable))
        one_of(self.keep, "keep", ("history", "alive"))
        if self.max_population is not None:
            self.max_population = whole(self.max_population, "max_population", 0)

    def native(self) -> _core.Options:
        """The options as the native module takes them."""
        return _core.Options(
            self.until,
            # A continued run starts at its own time, so the default is passed on as none.
            self.start or None,
            nodes(self.params),
            self.seed,
            self.replicate,
            self.threads,
            nodes(self.observe),
            self.times,
            None if self.stop is None else self.stop._node,
            self.disable,
            self.keep == "history",
            self.max_population,
        )


@dataclass
class Start:
    """What a run starts from: a `Run`, or a size and columns; and the columns that are only carried."""

    source: Run | _core.Population
    carried: pl.DataFrame | None = None

    @classmethod
    def of(cls, population: object, traits: tuple[str, ...]) -> Start:
        """Sort the columns of anything that `simulate` takes as a population."""
        if population is None:
            return cls((0, []))
        if isinstance(population, Run):
            return cls(population, population._carried)
        if type(population) is int:
            raise DataError(f"a population is a table, not its size; write ibm.populate({{'count': [{population}]}})")
        frame = as_frame(population, "the population")
        names = frame.columns
        known = {*_TIMES, *_OTHERS, *traits}
        used = [name for name in names if name in known and not (name == "age" and "birth" in names)]
        columns = [(name, _column(frame[name])) for name in used]
        others = [frame[name] for name in names if name not in known]
        if not others:
            return cls((frame.height, columns))
        if {"age_end", "count"} <= {column.name for column in others}:
            advice = "each row is taken as one individual; ibm.populate makes individuals from counts"
            warnings.warn(f"the population looks like a pyramid, but {advice}", stacklevel=3)
        ids = frame["id"].cast(pl.Int64, strict=False) if "id" in names else pl.int_range(frame.height, eager=True)
        return cls((frame.height, columns), pl.DataFrame([ids.alias("id"), *others]))

    def native(self) -> _core.Run | _core.Population:
        """The origin as the native module takes it."""
        return self.source._run if isinstance(self.source, Run) else self.source


def notice_calendar(origin: Start, start: float, until: object) -> None:
    """Warn of calendar times in a run that starts in the year 0."""
    if start or isinstance(origin.source, Run):
        return
    columns = dict(origin.source[1])
    births = np.asarray(columns.get("birth", []))
    # Those with an `entry` wait for it, so for them any early start will do.
    if len(births) and births[0] > _EARLY_YEAR and births.min() > _EARLY_YEAR and "entry" not in columns:
        found = f"nobody is born before {births.min():.6g}"
    elif isinstance(until, (dt.date, np.datetime64)) and "entry" not in columns:
        found = "until is a date"
    else:
        return
    warnings.warn(f"the run starts at time 0, but {found}; with dates or calendar years, give start=", stacklevel=3)


def _column(column: pl.Series) -> _core.Column:
    name, what = column.name, f"the population's column {column.name!r}"
    if name in _TIMES or column.dtype in (pl.Date, pl.Datetime):
        if name == "age" and column.dtype.is_temporal():
            raise DataError(f"{what} holds {column.dtype}; give ages as numbers, or dates in a column 'birth'")
        column = as_years(column.cast(pl.Float64) if column.null_count() == len(column) else column, what)
    elif name == "parent" and column.dtype.is_integer():
        column = filled(column.cast(pl.Int64, strict=False), NO_ID)
    elif name == "out" and column.dtype in (pl.Boolean, pl.Null):
        column = filled(column.cast(pl.Boolean), False)
    elif name == "cause" and column.null_count() == len(column):
        column = column.cast(pl.String)
    native = to_native(column)
    if native is None:
        raise DataError(f"{what} holds {column.dtype}, which is no number, bool or label")
    return native
