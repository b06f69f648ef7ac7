"""Age pyramids, still and animated."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop._dates import as_time, as_times
from ibmpop._errors import DataError
from ibmpop._frames import as_frame
from ibmpop._lives import as_names, check_known
from ibmpop._populate import default_ends
from ibmpop._run import Run
from ibmpop._tables import Names, Time, age_pyramid
from ibmpop.plot import _style

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.patches import StepPatch
    from numpy.typing import NDArray


def pyramid(
    source: object,
    time: Time | None = None,
    *,
    ages: Iterable[float] | None = None,
    by: Names = None,
    sides: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an age pyramid, with males on the left and females on the right.

    Where bands differ in width, bars show individuals per year of age. An open band is drawn as wide as the one
    before it.

    Args:
        source: A frame from `age_pyramid` or `read_pyramid`, a `Run`, or a population frame.
        time: The time to show: by default the end of a run, or the only `time` or `year` of a pyramid.
        ages: The edges of the bands, for a run or a population. By default, single years.
        by: The columns whose groups are stacked. By default, all further keys of a pyramid.
        sides: The column with two values that tells left from right. By default `male`, if there is one.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If the source is invalid, or holds several times and none is chosen.
    """
    if time is None and isinstance(source, Run):
        time = source.time
    bars = _Bars(source, None if time is None else [as_time(time, "time")], ages, by, sides)
    if len(bars.times) > 1:
        span = f"{_style.text(bars.times[0])} to {_style.text(bars.times[-1])}"
        raise DataError(f"the pyramid has {len(bars.times)} times, from {span}; choose one with `time`")
    return bars.draw(ax)


def animate_pyramid(
    source: object,
    time: Iterable[Time] | None = None,
    *,
    ages: Iterable[float] | None = None,
    by: Names = None,
    sides: str | None = None,
    interval: float = 150,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate an age pyramid over time, on fixed axes.

    Args:
        source: As for `pyramid`.
        time: The times to show. By default, all those of a pyramid, or up to 51 across a run.
        ages: As for `pyramid`.
        by: As for `pyramid`.
        sides: As for `pyramid`.
        interval: The milliseconds from one picture to the next.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The animation. Write it with `.save("pyramid.gif")`, or show it in a notebook with `.to_jshtml()`.

    Raises:
        DataError: If the source or a time is invalid.
    """
    if time is None and isinstance(source, Run):
        span = source.time - source.start
        steps = int(span) if 10 <= span <= 50 and span == int(span) else 50
        time = np.linspace(source.start, source.time, steps + 1).tolist()
    if not as_time(interval, "interval") > 0:
        raise DataError(f"interval must be above 0, not {interval}")
    bars = _Bars(source, None if time is None else as_times(time, "time"), ages, by, sides)
    drawn = bars.draw(ax)
    from matplotlib.animation import FuncAnimation

    def show(picture: int) -> list[Any]:
        moment = bars.times[picture]
        title = "" if moment is None else f"{bars.clock.capitalize()} {_style.text(float(f'{moment:.6g}'))}"
        return [*bars.show(picture), drawn.set_title(title, pad=20 if len(bars.sides) > 1 else None)]

    show(0)
    return FuncAnimation(drawn.figure, show, frames=len(bars.times), interval=interval)  # type: ignore[arg-type]


class _Bars:
    """The lengths of the bars by time, side, group and band."""

    def __init__(
        self, source: object, times: list[float] | None, ages: Iterable[float] | None, by: Names, sides: str | None
    ) -> None:
        frame, sides, stacked = _counts(source, times, ages, by, sides)
        self.clock = next((name for name in ("time", "year") if name in frame.columns), "")
        if self.clock and times is not None:
            _style.need(frame, [self.clock], "a pyramid")
            known = set(_style.floats(frame[self.clock]))
            if missing := [time for time in times if time not in known]:
                raise DataError(f"the pyramid has no {self.clock} {_style.text(missing[0])}")
            frame = frame.filter(frame[self.clock].cast(pl.Float64).is_in(times))
        if frame.is_empty():
            raise DataError("the pyramid has no rows")
        if stacked is None:
            keys = [name for name in frame.columns if name not in ("age", "age_end", "count", self.clock, sides)]
            stacked = [name for name in keys if frame[name].n_unique() > 1]
        self.times: list[Any] = [None]
        if self.clock:
            _style.need(frame, [self.clock], "a pyramid")
            self.times = np.unique(_style.floats(frame[self.clock])).tolist()
        frame, self.sides = _sided(_closed(frame), sides)
        self.edges = np.unique([_style.floats(frame["age"]), _style.floats(frame["age_end"])])
        widths = np.diff(self.edges)
        self.even = bool(np.allclose(widths, widths[0]))
        groups = _style.split(frame, stacked)
        self.labels = [_style.label(values) for values, _ in groups]
        self.ordered = _style.is_ordered(frame, stacked)
        lengths = np.stack([self._density(rows) for _, rows in groups], axis=2) * (widths[0] if self.even else 1)
        self.outer = np.cumsum(lengths, axis=2)
        self.inner = self.outer - lengths
        self.patches: list[tuple[int, int, StepPatch]] = []

    def _density(self, rows: pl.DataFrame) -> NDArray[np.float64]:
        starts, ends = _style.floats(rows["age"]), _style.floats(rows["age_end"])
        density = np.nan_to_num(_style.floats(rows["count"])) / (ends - starts)
        picture = np.searchsorted(self.times, _style.floats(rows[self.clock])) if self.clock else 0
        changes = np.zeros((len(self.times), len(self.sides), len(self.edges)))
        for ages, sign in ((starts, 1), (ends, -1)):
            cells: Any = (picture, rows[_SIDE].to_numpy(), np.searchsorted(self.edges, ages))
            np.add.at(changes, cells, sign * density)
        return np.cumsum(changes, axis=2)[..., :-1]

    def draw(self, ax: Axes | None) -> Axes:
        stacked, paired = len(self.labels) > 1, len(self.sides) > 1
        ax = _style.axes(ax, (6.6 if stacked else 5.6, 4.6))
        shades = _style.colours(len(self.labels), ordered=self.ordered)
        for side in range(len(self.sides)):
            for group, name in enumerate(self.labels):
                colour = shades[group] if stacked else _style.PALETTE[len(self.sides) - 1 - side]
                patch = ax.stairs(
                    self.outer[0, side, group], self.edges, orientation="horizontal", fill=True, color=colour, lw=0
                )
                patch.set_label(name if stacked and side == 0 else None)
                self.patches.append((side, group, patch))
        self.show(0)
        reach = 1.06 * (self.outer.max() or 1)
        # Pyramids on a shared scale must all fit it.
        if any(other is not ax and other.has_data() for other in ax.get_shared_x_axes().get_siblings(ax)):
            reach = max(reach, ax.get_xlim()[1])
        if len(self.edges) <= 30:
            ax.hlines(self.edges[1:-1], -reach, reach, color=ax.get_facecolor(), lw=0.7)
        ax.set(xlim=(-reach if paired else 0, reach), ylim=(self.edges[0], self.edges[-1]), ylabel="Age")
        ax.set_xlabel("Individuals" if self.even else "Individuals per year of age")
        ax.xaxis.set_major_formatter(lambda value, _: _style.plain_number(abs(value)))
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10], integer=bool(self.even and reach > 2))
        if paired:
            ax.axvline(0, color=ax.get_facecolor(), lw=0.8)
            for name, place in zip(self.sides, (0.25, 0.75), strict=True):
                where = {"xycoords": "axes fraction", "xytext": (0, 3), "textcoords": "offset points"}
                ax.annotate(name, (place, 1), ha="center", va="bottom", **where)  # type: ignore[arg-type]
        if stacked:
            _style.legend(ax, outside=True)
        return ax

    def show(self, picture: int) -> list[StepPatch]:
        for side, group, patch in self.patches:
            sign = -1 if side < len(self.sides) - 1 else 1
            patch.set_data(sign * self.outer[picture, side, group], baseline=sign * self.inner[picture, side, group])
        return [patch for _, _, patch in self.patches]


# No key can have this name, which a model reserves.
_SIDE = "ended_by"


def _counts(
    source: object, times: list[float] | None, ages: Iterable[float] | None, by: Names, sides: str | None
) -> tuple[pl.DataFrame, str | None, list[str] | None]:
    """Return a pyramid frame, the column of its sides, and those to stack if they are chosen."""
    frame = source.population if isinstance(source, Run) else as_frame(source, "source")
    if sides is None and "male" in frame.columns:
        sides = "male"
    stacked = [name for name in as_names(by, "by") if name != sides]
    keys = [*as_names(sides, "sides"), *stacked]
    check_known(keys, frame.columns, "column")
    if "birth" in frame.columns:
        if times is None:
            raise DataError("a population frame needs a `time` at which to count it")
        counted = age_pyramid(source if isinstance(source, Run) else frame, sorted(set(times)), ages=ages, by=keys)
        if ages is None and (youngest := counted.filter(pl.col("count") > 0)["age"].min()) is not None:
            counted = counted.filter(pl.col("age") >= youngest)
        return counted, sides, stacked
    _style.need(frame, ["age", "count", *(["age_end"] if "age_end" in frame.columns else [])], "a pyramid")
    if ages is not None:
        raise DataError("`ages` is for a run or a population; a pyramid frame has its own bands")
    return frame, sides, None if by is None else stacked


def _closed(frame: pl.DataFrame) -> pl.DataFrame:
    """Give every band a finite end."""
    ages = _style.floats(frame["age"])
    if not np.isfinite(ages).all():
        raise DataError("every age of a pyramid must be a finite number")
    ends = default_ends(ages)
    if "age_end" in frame.columns:
        given = _style.floats(frame["age_end"])
        ends = np.where(np.isfinite(given), given, ends.max())
    if (ends <= ages).any():
        raise DataError("every age_end of a pyramid must be above its age")
    return frame.with_columns(age_end=pl.Series(ends))


def _sided(frame: pl.DataFrame, sides: str | None) -> tuple[pl.DataFrame, list[str]]:
    """Number the side of each row, and name the sides from left to right."""
    if sides is None:
        return frame.with_columns(pl.lit(0).alias(_SIDE)), [""]
    column = frame[sides]
    if sides == "male" and column.dtype.is_integer() and ((column == 0) | (column == 1)).all():
        column = column.cast(pl.Boolean)
    values = [True, False] if column.dtype == pl.Boolean else column.unique().sort().to_list()
    if column.null_count() or len(values) > 2:
        raise DataError(f"the sides of a pyramid need two values and no null, which {sides!r} does not have")
    names = [_style.label({sides: value}) for value in values]
    names = ["Males", "Females"] if names == ["male", "female"] else names
    return frame.with_columns((column != values[0]).cast(pl.Int32).alias(_SIDE)), names
