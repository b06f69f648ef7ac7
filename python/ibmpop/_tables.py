"""Age pyramids and life tables, from a run or from a population frame."""

from __future__ import annotations

import datetime as dt
import itertools
import math
import reprlib
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import is_several
from ibmpop._dates import as_times
from ibmpop._errors import DataError
from ibmpop._lives import (
    Groups,
    Lives,
    as_names,
    as_population,
    check_rows,
    check_simulated,
    counted_exits,
    lives_of,
    people_and_keys,
    repeat,
    span,
    stretches,
    with_carried,
)
from ibmpop._run import Run

if TYPE_CHECKING:
    from numpy.typing import NDArray

Time = float | dt.date
Names = str | Sequence[str] | None

_MAX_EDGES = 1_000_000
# Polars takes some microseconds for each column.
_MAX_COLUMNS = 100_000
_OWN_COLUMNS = ("id", "birth", "death", "cause", "entry", "out", "parent", "age", "time")


def alive(source: object, time: Time | Iterable[Time]) -> pl.DataFrame:
    """List those alive at one time or at each of several.

    Someone is alive from birth or entry up to, not including, death or exit.

    Args:
        source: A `Run`, for which this is `source.at(time)`, or a population frame.
        time: A number or a date, or several.

    Returns:
        `time, id, birth, age` and the traits, in the order of the times and then of the population. Without a
        column `id`, it is the row number.

    Raises:
        DataError: If the population or a time is invalid.
    """
    if isinstance(source, Run):
        return source.at(time)
    frame, times = as_population(source), _moments(time)
    check_rows(frame)
    ids = pl.col("id") if "id" in frame.columns else pl.int_range(pl.len(), dtype=pl.Int64)
    start, stop = span(frame)
    rows = frame.select(ids.alias("id"), "birth", *(frame[name] for name in frame.columns if name not in _OWN_COLUMNS))
    parts = []
    for moment in times or [math.nan]:
        part = rows.filter((start <= moment) & (stop > moment))
        part.insert_column(2, pl.Series("age", _core.ages_at(moment, part["birth"].to_numpy())))
        parts.append(part.insert_column(0, pl.Series("time", np.full(part.height, moment))))
    return pl.concat(parts, rechunk=True)


def age_pyramid(
    source: object, time: Time | Iterable[Time], *, ages: Iterable[float] | None = None, by: Names = None
) -> pl.DataFrame:
    """Count the living by age.

    Args:
        source: A `Run`, whose traits are taken as they were at each time, or a population frame.
        time: A number or a date, or several.
        ages: The increasing edges of bands `[a, b)`. By default, single years from 0 to the oldest age.
        by: A trait or other column, or a list of them.

    Returns:
        `time, age, age_end`, the columns of `by`, and `count`, with a row for every combination. An open band's
        `age_end` is null. Less `time`, the result feeds `populate`.

    Raises:
        DataError: If the population, the ages or a time is invalid, or the table has over ten million cells.

    Examples:
        >>> age_pyramid({"birth": [-0.5, -1.0, -1.5]}, 0).rows()
        [(0.0, 0, 1, 1), (0.0, 1, 2, 2)]
    """
    times = _moments(time)
    distinct, order = np.unique(times, return_inverse=True)
    people, names = people_and_keys(source, by)
    _check_free(names, ("time", "age", "age_end", "count"))
    parts = [(people, distinct.tolist())]
    if isinstance(source, Run):
        check_simulated(source, times)
        # Spells end at the horizon, where the population's own values hold.
        earlier = [moment for moment in parts[0][1] if moment < source.time]
        if earlier and (split := stretches(source, names, "an earlier pyramid")) is not people:
            parts = [(split, earlier), (people, parts[0][1][len(earlier) :])]
    groups = Groups.of(names, people, *(frame for frame, _ in parts if frame is not people))
    edges = _single_years(people, times) if ages is None else _edges(ages, "ages")
    bands = len(edges) - 1
    _core.check_table_size(max(bands, 0), len(times), "times", min(groups.size, 2**63))
    found = [_core.count_living(lives_of(frame, groups), moments, edges, groups.size) for frame, moments in parts]
    counts = np.concatenate(found).reshape(len(distinct), bands, groups.size)[order]
    if ages is None:
        bands = int(np.flatnonzero(counts.any(axis=(0, 2))).max(initial=0)) + 1
    labels = _labels(edges[: bands + 1])
    return pl.DataFrame(
        [
            repeat(pl.Series("time", times, pl.Float64), 1, bands * groups.size),
            repeat(labels[:-1].alias("age"), len(times), groups.size),
            repeat(labels[1:].alias("age_end"), len(times), groups.size),
            *groups.columns(len(times) * bands),
            pl.Series("count", counts[:, :bands].ravel()),
        ]
    )


def rate_table(
    source: object, ages: Iterable[float], periods: Iterable[Time], *, by: Names = None, event: Names = None
) -> pl.DataFrame:
    """Count events and exact person-time by age and period, and give their ratio.

    An event on an edge counts in the band that starts there, so one at `age_max` or `until` needs a band beyond it.

    Args:
        source: A `Run`, whose trait changes are followed and whose simulated time alone counts; or a population
            frame, in which a row without `death` is observed to the end of the grid.
        ages: The increasing edges of bands `[a, b)`. The last may be infinite.
        periods: The same for time, as numbers or dates.
        by: A trait or other column, or a list of them. An event counts in the group held just before it.
        event: The name of the event to count, or a list of names; in a frame, values of `cause`. By default, deaths
            and not exits.

    Returns:
        `age, period`, the columns of `by`, and `events, exposure, rate, rate_low, rate_high`, with a row for every
        combination. The limits are exact 95% Poisson limits. Rates are null where there is no exposure.

    Raises:
        DataError: If the population or the grid is invalid, or the table has over ten million cells.
        ModelError: If the run has no such event.

    Examples:
        >>> people = {"birth": [-60.0, -60.0], "death": [0.5, None]}
        >>> rate_table(people, [60, 65], [0, 2]).select("events", "exposure", "rate").rows()
        [(1, 2.5, 0.4)]
    """
    outputs = ("age", "period", "events", "exposure", "rate", "rate_low", "rate_high")
    names = None if event is None else as_names(event, "event")
    if names == []:
        raise DataError("event is an empty list; name an event, or leave it out to count deaths")
    table = _Lexis(source, ages, periods, by, outputs)
    events, exposure = table.events(names), table.exposure()
    rates = zip(outputs[-3:], _core.poisson_rates(events, exposure), strict=True)
    rows, columns, groups = table.shape
    return pl.DataFrame(
        [
            repeat(_labels(table.ages)[:-1].alias("age"), 1, columns * groups),
            repeat(_labels(table.periods)[:-1].alias("period"), rows, groups),
            *table.groups.columns(rows * columns),
            pl.Series("events", events),
            pl.Series("exposure", exposure),
            *(pl.Series(name, values, nan_to_null=True) for name, values in rates),
        ]
    )


def death_table(source: object, ages: Iterable[float], periods: Iterable[Time], *, by: Names = None) -> pl.DataFrame:
    """Count deaths by age and period: the matrix D(x, t) that mortality models take.

    The arguments and errors are those of `rate_table`.

    Returns:
        The columns of `by`, `age`, and a column for each period, named after its start.
    """
    table = _Lexis(source, ages, periods, by, ("age",))
    return table.wide(table.events(None))


def exposure_table(source: object, ages: Iterable[float], periods: Iterable[Time], *, by: Names = None) -> pl.DataFrame:
    """Add up exact person-time by age and period: the matrix E(x, t) of central exposure.

    The arguments and errors are those of `rate_table`.

    Returns:
        The columns of `by`, `age`, and a column for each period, named after its start.
    """
    table = _Lexis(source, ages, periods, by, ("age",))
    return table.wide(table.exposure())


class _Lexis:
    """A source laid over a grid. Its cells go by age, then period, then group."""

    def __init__(self, source: object, ages: object, periods: object, by: Names, outputs: Sequence[str]) -> None:
        self.ages, self.periods = _edges(ages, "ages"), _edges(periods, "periods")
        self.run = source if isinstance(source, Run) else None
        self.people, self.by = people_and_keys(source, by)
        _check_free(self.by, outputs)
        self.stretches = self.people if self.run is None else stretches(self.run, self.by, "a life table")
        self._group(*([] if self.stretches is self.people else [self.stretches]))

    def _group(self, *frames: pl.DataFrame) -> None:
        self.groups = Groups.of(self.by, self.people, *frames)
        self.shape = (max(len(self.ages) - 1, 0), max(len(self.periods) - 1, 0), self.groups.size)
        _core.check_table_size(self.shape[0], self.shape[1], "periods", min(self.groups.size, 2**63))

    def events(self, names: list[str] | None) -> NDArray[np.int64]:
        if self.run is None:
            lives = lives_of(self.people, self.groups, counted_exits(self.people, names))
        else:
            found = with_carried(self.run._occurrences(names), self.run, self.by)
            if self.stretches is not self.people:
                # A value held for no time at all is in no spell, but an event may have happened to it.
                self._group(self.stretches, found)
            lives = Lives(found["birth"].rechunk(), exit=found["time"].rechunk(), group=self.groups.codes(found))
        return _core.count_events(lives, self.ages, self.periods, self.groups.size)

    def exposure(self) -> NDArray[np.float64]:
        window = (-math.inf, math.inf) if self.run is None else (self.run.start, self.run.time)
        lives = lives_of(self.stretches, self.groups)
        return _core.count_exposure(lives, self.ages, self.periods, self.groups.size, window)

    def wide(self, cells: NDArray[Any]) -> pl.DataFrame:
        rows, columns, groups = self.shape
        if columns > _MAX_COLUMNS:
            raise DataError(f"{columns} periods are beyond the limit of {_MAX_COLUMNS} columns; use rate_table")
        names = [repr(start + 0.0).removesuffix(".0") for start in self.periods[:-1]]
        _check_free(self.by, names)
        matrix = cells.reshape(self.shape).transpose(1, 2, 0).reshape(columns, groups * rows)
        keys = [*self.groups.columns(1, rows), repeat(_labels(self.ages)[:-1].alias("age"), groups, 1)]
        return pl.DataFrame([*keys, *map(pl.Series, names, np.ascontiguousarray(matrix))])


def _check_free(by: list[str], outputs: Sequence[str]) -> None:
    for name in by:
        if name in outputs:
            raise DataError(f"by cannot be {name!r}, as the table has a column of that name; rename it")


def _listed(values: object, what: str) -> list[float]:
    """Return numbers or dates as a list, refusing a huge or endless collection before it is built."""
    if is_several(values):
        values = list(itertools.islice(values, _MAX_EDGES + 1))
        if len(values) > _MAX_EDGES:
            raise DataError(f"{what} is beyond the limit of {_MAX_EDGES} values")
    return as_times(values, what)


def _edges(values: object, what: str) -> list[float]:
    if not is_several(values):
        advice = "such as [0, 5, 10], or [0, math.inf] for one band"
        raise DataError(f"{what} needs at least two edges, {advice}, not {reprlib.repr(values)}")
    return _listed(values, what)


def _moments(time: object) -> list[float]:
    times = _listed(time, "time")
    if not all(map(math.isfinite, times)):
        raise DataError("time must be finite")
    return times


def _labels(edges: list[float]) -> pl.Series:
    """Return edges as ints if they are whole, like the readers do. An infinite end is null."""
    known = [None if edge == math.inf else edge for edge in edges]
    whole = all(edge is None or (edge.is_integer() and abs(edge) < 2**53) for edge in known)
    return pl.Series(known, dtype=pl.Float64).cast(pl.Int64 if whole else pl.Float64)


def _single_years(frame: pl.DataFrame, times: list[float]) -> list[float]:
    """Return yearly edges from 0 to beyond any age that is reached by the last of `times`."""
    last = pl.lit(max(times, default=0.0))
    if "death" in frame.columns:
        last = pl.when(pl.col("death") < last).then("death").otherwise(last)
    reached = last - pl.col("birth")
    oldest = frame.select(reached.filter(reached.is_finite()).max()).item() or 0.0
    if oldest > _MAX_EDGES:
        raise DataError(f"someone is aged {oldest:g}, too old for bands of one year; give `ages`")
    return [float(age) for age in range(max(int(oldest), 0) + 3)]
