"""Runs and population frames as the columns that the tables count, and their groups."""

from __future__ import annotations

import difflib
import math
import reprlib
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import is_several, unicode
from ibmpop._dates import as_years
from ibmpop._errors import DataError
from ibmpop._frames import as_frame
from ibmpop._run import Run

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Lives(NamedTuple):
    """Lives or stretches of them, as the native counters take them: each column in one chunk."""

    birth: pl.Series
    entry: pl.Series | None = None
    exit: pl.Series | None = None
    counted: pl.Series | None = None
    group: NDArray[np.uint32] | None = None


@dataclass(frozen=True)
class Groups:
    """Every combination of the values of some columns, numbered with the last column varying fastest."""

    levels: tuple[pl.Series, ...]

    @classmethod
    def of(cls, by: Sequence[str], *frames: pl.DataFrame) -> Groups:
        """Take all the values that a bool or an Enum can have, and of other columns those that occur."""
        return cls(tuple(_levels([frame[name] for frame in frames]) for name in by))

    @property
    def size(self) -> int:
        return math.prod(len(levels) for levels in self.levels)

    def codes(self, frame: pl.DataFrame) -> NDArray[np.uint32] | None:
        """Return the group of each row."""
        codes = None
        for levels in self.levels:
            own = _positions(frame[levels.name], levels).cast(pl.UInt32).to_numpy()
            codes = own if codes is None else codes * np.uint32(len(levels)) + own
        return codes

    def columns(self, outer: int, inner: int = 1) -> list[pl.Series]:
        """Return the keys of a table that lists the groups `outer` times over, with `inner` rows for each."""
        sizes = [len(levels) for levels in self.levels]
        return [
            repeat(levels, outer * math.prod(sizes[:k]), math.prod(sizes[k + 1 :]) * inner)
            for k, levels in enumerate(self.levels)
        ]


def repeat(values: pl.Series, outer: int, inner: int) -> pl.Series:
    """Return `values` `outer` times over, each one `inner` times in a row."""
    return values.gather(np.tile(np.repeat(np.arange(len(values), dtype=np.uint32), inner), outer))


def as_names(value: object, what: str) -> list[str]:
    """Return None, one name or several as a list."""
    if value is None:
        return []
    given = list(value) if isinstance(value, Sized) and is_several(value) else [value]
    names = [unicode(name, DataError) for name in given if isinstance(name, str)]
    if len(names) < len(given):
        raise DataError(f"{what} must be a name or a list of names, not {reprlib.repr(value)}")
    if len(set(names)) < len(names):
        raise DataError(f"{what} repeats a name: {reprlib.repr(names)}")
    return names


def check_known(names: Iterable[str], valid: Sequence[str], what: str) -> None:
    """Refuse a name that is not valid, and offer the nearest."""
    for name in names:
        if name not in valid:
            hint = "".join(f"; did you mean {near!r}?" for near in difflib.get_close_matches(name, valid[:1000], 1))
            listed = ", ".join(map(repr, valid[:12])) + (", ..." if len(valid) > 12 else "")
            raise DataError(f"unknown {what} {name!r}{hint} (valid: {listed or 'none'})")


def as_population(source: object) -> pl.DataFrame:
    """Return a population frame whose `birth`, and `entry` and `death` if it has them, are floats."""
    frame = as_frame(source, "source")
    if "birth" not in frame.columns:
        hint = "; give `birth` as the time of the ages less `age`" if "age" in frame.columns else ""
        raise DataError(f"a population needs a column `birth`, and this has {reprlib.repr(frame.columns)}{hint}")
    if "ended_by" in frame.columns and "death" not in frame.columns:
        raise DataError("these are spells, not a population; give the Run itself")
    dated = [name for name in ("birth", "entry", "death") if frame.schema.get(name, pl.Float64) != pl.Float64]
    return frame.with_columns(_times(frame[name]) for name in dated) if dated else frame


def lives_of(frame: pl.DataFrame, groups: Groups, counted: pl.Series | None = None) -> Lives:
    """Return the columns of a population frame."""
    entry, death = (frame[name].rechunk() if name in frame.columns else None for name in ("entry", "death"))
    flags = None if counted is None else counted.rechunk()
    return Lives(frame["birth"].rechunk(), entry, death, flags, groups.codes(frame))


def people_and_keys(source: object, by: object) -> tuple[pl.DataFrame, list[str]]:
    """Return the population of a run or frame, and the columns of it that `by` names."""
    people = source.population if isinstance(source, Run) else as_population(source)
    keys = as_names(by, "by")
    # The stretches and events of a run have their own columns of these names.
    hidden = ("entry", "death", "time") if isinstance(source, Run) else ()
    check_known(keys, [name for name in people.columns if name not in hidden], "column")
    return people, keys


def check_rows(frame: pl.DataFrame) -> None:
    """Refuse a population frame with an impossible life, as every counter does."""
    _core.count_living(lives_of(frame, Groups(())), [], [0, 1], 1)


def span(frame: pl.DataFrame) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return when each row joins and leaves."""
    birth = frame["birth"].to_numpy()
    start = np.fmax(birth, frame["entry"].to_numpy()) if "entry" in frame.columns else birth
    death = frame["death"].to_numpy() if "death" in frame.columns else np.full(len(birth), np.inf)
    return start, np.fmin(death, np.inf)


def counted_exits(frame: pl.DataFrame, events: list[str] | None) -> pl.Series | None:
    """Say which rows of a population frame end in one of `events`, by default in a death; None for all."""
    if events is None:
        if "out" not in frame.columns or frame["out"].null_count() == frame.height:
            return None
        out = frame["out"]
        if out.dtype != pl.Boolean and not (out.dtype.is_numeric() and ((out == 0) | (out == 1)).all()):
            raise DataError(f"out must hold true or false, or 1 or 0, not such values as {_example(out)}")
        return ~out.cast(pl.Boolean).fill_null(False)
    if "cause" not in frame.columns:
        raise DataError("event= needs a Run, or a population with a column `cause`")
    cause = frame["cause"]
    if cause.dtype.is_nested() or cause.dtype == pl.Object:
        raise DataError(f"cause must hold the names of events, not {cause.dtype}")
    check_known(events, _levels([cause]).drop_nulls().cast(pl.String).to_list(), "cause")
    return cause.is_in(events) if cause.dtype == pl.Enum else cause.cast(pl.String).is_in(events)


def check_simulated(run: Run, times: Iterable[float]) -> None:
    """Refuse a time that the run did not cover."""
    for time in times:
        if not run.start <= time <= run.time:
            raise DataError(f"time {time} is outside the run, which covers {run.start} to {run.time}")


def with_carried(frame: pl.DataFrame, run: Run, names: Sequence[str]) -> pl.DataFrame:
    """Add to rows with an `id` those of `names` that are no traits, and so never change."""
    fixed = [name for name in names if name not in run._traits and name not in ("id", "birth")]
    return frame.join(run.population.select("id", *fixed), on="id", how="left") if fixed else frame


def stretches(run: Run, by: Sequence[str], wanted: str) -> pl.DataFrame:
    """Return the lives of a run as a population frame, split where one of `by` changes, to make what is `wanted`."""
    if set(by).isdisjoint(_core.changing_traits(run._run, wanted)):
        return run.population
    traits = [name for name in by if name in run._traits]
    return with_carried(run.spells.select("id", "birth", *traits, entry="start", death="stop"), run, by)


def _times(column: pl.Series) -> pl.Series:
    # A file's column without any value is read as text.
    return column.cast(pl.Float64) if column.null_count() == len(column) else as_years(column, column.name)


def _levels(columns: list[pl.Series]) -> pl.Series:
    name, dtype = columns[0].name, columns[0].dtype
    if dtype.is_nested() or dtype == pl.Object:
        raise DataError(f"the column {name!r} holds {dtype}, which cannot form groups")
    if dtype == pl.Boolean:
        levels = pl.Series(name, [False, True])
    elif isinstance(dtype, pl.Enum):
        levels = dtype.categories.cast(dtype).alias(name)
    elif dtype == pl.Null:
        levels = columns[0].clear()
    else:
        levels = pl.concat([column.unique() for column in columns]).drop_nulls()
        levels = (levels.cast(pl.String) if dtype == pl.Categorical else levels).unique().sort()
    return levels.extend_constant(None, 1) if any(column.null_count() for column in columns) else levels


def _positions(column: pl.Series, levels: pl.Series) -> pl.Series:
    present = levels.drop_nulls()
    if column.null_count() == len(column):
        return pl.Series(np.full(len(column), len(present)))
    if levels.dtype == pl.String:
        column = column.cast(pl.String).cast(pl.Enum(present))
    if column.dtype == pl.Boolean or column.dtype == pl.Enum:
        return column.to_physical().cast(pl.UInt32).fill_null(len(present))
    positions = present.search_sorted(column, side="left")
    return positions.set(column.is_null(), len(present)) if column.null_count() else positions


def _example(column: pl.Series) -> str:
    return reprlib.repr(column.drop_nulls().head(1000).unique(maintain_order=True).head(4).to_list())
