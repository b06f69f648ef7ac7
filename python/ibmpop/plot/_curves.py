"""Observed series and estimated rates, with their bands."""

from __future__ import annotations

import itertools
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop._dates import as_time
from ibmpop._errors import DataError
from ibmpop._frames import as_frame
from ibmpop._lives import as_names, check_known
from ibmpop._run import Run
from ibmpop._tables import Names
from ibmpop.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

_DASHES = ("-", "--", ":", "-.")
_MEASURES = ("events", "exposure", "rate", "rate_low", "rate_high")


def series(source: object, columns: Names = None, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Draw observed values against time.

    Replicates are drawn as their median within a band, for each scenario; one that stopped early keeps its last
    value. A column `<name>_sd` gives `<name>` the band of a normal law.

    Args:
        source: A `Run`, its `series`, or a frame from `Model.replicate` or `ibmpop.approx`.
        columns: What to draw. By default, every observed column.
        level: The share of the replicates that a band holds.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If there is nothing to draw, or a column is unknown.
    """
    frame = source.series if isinstance(source, Run) else as_frame(source, "source")
    _style.need(frame, ["time"], "a series")
    if not 0 < as_time(level, "level") <= 1:
        raise DataError(f"level must be above 0 and at most 1, not {level}")
    scenario = _scenario_columns(frame)
    names = _observed(frame, columns, scenario)
    scenarios = _style.split(frame, scenario[:1])
    shown = [name for name in scenario[1:] if frame[name].n_unique() > 1]
    if not shown or frame.select(shown).n_unique() < len(scenarios):
        shown = scenario[:1] + shown
    dashed = len(scenarios) > 1 and len(names) <= len(_DASHES)
    if not dashed and len(scenarios) * len(names) > _style.MAX_GROUPS:
        raise DataError(f"{len(scenarios) * len(names)} lines are too many to draw; choose some `columns`")

    ax = _style.axes(ax)
    shades = _style.colours(len(scenarios) * (1 if dashed else len(names)))
    note = None
    for line, ((case, (_, rows)), (k, name)) in enumerate(itertools.product(enumerate(scenarios), enumerate(names))):
        parts = [_style.text(name)] if len(names) > 1 else []
        parts += [_style.label({key: rows[key][0] for key in shown})] if len(scenarios) > 1 else []
        colour = shades[case if dashed else line]
        times, middle, band, kind = _summary(rows, name, level)
        style = {"ls": _DASHES[k if dashed else 0], "marker": "o" if len(times) == 1 else ""}
        ax.plot(times, middle, color=colour, lw=1.6, label=", ".join(parts) or None, **style)  # type: ignore[arg-type]
        if band is not None:
            ax.fill_between(times, band[0], band[1], color=colour, alpha=0.2, lw=0)
            note = kind
    if note:
        ax.fill_between([], [], [], color="0.5", alpha=0.3, lw=0, label=note)
    ax.set(xlabel="Time", ylabel=_style.text(names[0]) if len(names) == 1 else "")
    ax.margins(x=0)
    _style.plain_times(ax)
    if ax.get_yscale() == "linear" and 1_000 <= max(map(abs, ax.get_ylim())) < 1e10:
        ax.yaxis.set_major_formatter(_style.plain_number)
    _style.legend(ax)
    return ax


def rates(table: object, *, x: str | None = None, log: bool = True, ax: Axes | None = None) -> Axes:
    """Draw rates with their limits, each at the middle of its band.

    The last band is taken to be as wide as the one before it. On a log scale a rate of 0 is left out.

    Args:
        table: A frame from `rate_table`, or from `read_rates`, which has no limits.
        x: The column along the horizontal axis; each value of the other keys gives a curve. By default `age`, or
            `period` if there is only one age.
        log: Whether the rates are on a log scale.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If this is no table of rates, or it has too many groups.
    """
    if isinstance(table, Run):
        raise DataError("plot.rates draws a table of rates; make one with ibm.rate_table(run, ages, periods)")
    frame = as_frame(table, "table")
    if x is None:
        one_age = {"age", "period"} <= set(frame.columns) and frame["age"].n_unique() == 1 < frame["period"].n_unique()
        x = "period" if one_age else "age"
    limits = ["rate_low", "rate_high"] if {"rate_low", "rate_high"} <= set(frame.columns) else []
    _style.need(frame, [x, "rate", *limits], "a table of rates")
    others = [name for name in frame.columns if name not in (x, *_MEASURES) and not name.endswith("_end")]
    keys = [name for name in others if frame[name].n_unique() > 1]
    starts = np.unique(_style.floats(frame[x]))
    widths = np.diff(starts, append=2 * starts[-1:] - starts[-2:-1]) if len(starts) > 1 else np.zeros(len(starts))
    groups = _style.split(frame, keys)
    log = log and bool((_style.floats(frame["rate"]) > 0).any())

    ax = _style.axes(ax)
    shades = _style.colours(len(groups), ordered=_style.is_ordered(frame, keys))
    for k, ((values, rows), colour) in enumerate(zip(groups, shades, strict=True)):
        rows = rows.sort(x)
        band = np.searchsorted(starts, _style.floats(rows[x]))
        middles, rate = starts[band] + widths[band] / 2, _style.floats(rows["rate"])
        shown = rate > 0 if log else np.isfinite(rate)
        rate, *bounds = (np.where(shown, _style.floats(rows[name]), np.nan) for name in ("rate", *limits))
        style: dict[str, Any] = {"color": colour, "label": _style.label(values) or None, "marker": "o"}
        if len(starts) > 25:
            # A marker only where a rate has no neighbour to draw a line to.
            alone = shown & ~np.append(shown[1:], False) & ~np.append(False, shown[:-1])
            ax.plot(middles, rate, lw=1.4, ms=2.5, markevery=alone.tolist(), **style)
            if bounds:
                ax.fill_between(middles, bounds[0], bounds[1], color=colour, alpha=0.2, lw=0)
                ax.vlines(middles[alone], bounds[0][alone], bounds[1][alone], color=colour, alpha=0.2, lw=2)
        else:
            # Side by side, so that the bars of one group do not hide those of another.
            middles += (k - (len(groups) - 1) / 2) * min(0.06, 0.4 / len(groups)) * (widths.min(initial=np.inf) or 1)
            ax.plot(middles, rate, lw=1, ms=4, **style)
            if bounds:
                ax.vlines(middles, bounds[0], bounds[1], color=colour, lw=1)
    ax.set(xlabel=_style.text(x).capitalize(), ylabel="Rate, with 95% limits" if limits else "Rate")
    if log:
        ax.set_yscale("log")
        _style.plain_decades(ax)
    _style.plain_times(ax)
    _style.legend(ax)
    return ax


def _scenario_columns(frame: pl.DataFrame) -> list[str]:
    """Return `scenario` and its parameters, which stand before `replicate` and `time`."""
    if "scenario" not in frame.columns:
        return []
    before = itertools.takewhile(lambda name: name not in ("replicate", "time"), frame.columns)
    return ["scenario", *(name for name in before if name != "scenario")]


def _observed(frame: pl.DataFrame, columns: Names, scenario: list[str]) -> list[str]:
    names = as_names(columns, "columns")
    check_known(names, frame.columns, "column")
    if columns is None:
        taken = {"time", "replicate", *scenario, *(f"{name}_sd" for name in frame.columns)}
        numeric = [name for name, dtype in frame.schema.items() if dtype.is_numeric() or dtype == pl.Boolean]
        names = [name for name in numeric if name not in taken]
    if not names or frame.is_empty():
        raise DataError("there is nothing to draw; simulate with `observe` and `times`")
    _style.need(frame, names, "a series")
    return names


def _held(rows: pl.DataFrame) -> pl.DataFrame:
    """Put replicates that stopped at times of their own on the shared times, keeping their last value."""
    last = pl.col("replicate").is_last_distinct()
    ends = rows.filter(last)
    if ends["time"].n_unique() == 1:
        return rows
    before = rows.filter(~last)
    times = pl.concat([before["time"], ends["time"].tail(1)]).unique().to_frame()
    after = ends.rename({"time": "end"}).join(times, how="cross").filter(pl.col("time") >= pl.col("end"))
    return pl.concat([before, after.select(rows.columns)]).sort("time")


def _summary(rows: pl.DataFrame, name: str, level: float) -> tuple[Any, Any, list[NDArray[np.float64]] | None, str]:
    """Return the times, the line, the band around it if there is one, and what the band means."""
    rows = rows.sort("time", maintain_order=True)
    percent = f"{100 * level:.4g}%"
    if "replicate" in rows.columns and rows["replicate"].n_unique() > 1:
        value = pl.col("value").cast(pl.Float64).fill_nan(None)
        shares = {"middle": 0.5, "low": (1 - level) / 2, "high": (1 + level) / 2}
        found = (
            _held(pl.DataFrame({"replicate": rows["replicate"], "time": rows["time"], "value": rows[name]}))
            .group_by("time", maintain_order=True)
            .agg(value.quantile(share, "linear").alias(key) for key, share in shares.items())
        )
        times, middle, *limits = map(_style.floats, found)
        return times, middle, limits, f"{percent} of replicates"
    times, middle = _style.floats(rows["time"]), _style.floats(rows[name])
    if f"{name}_sd" in rows.columns and level < 1:
        reach = NormalDist().inv_cdf((1 + level) / 2) * _style.floats(rows[f"{name}_sd"])
        return times, middle, [middle - reach, middle + reach], f"{percent} band"
    return times, middle, None, ""
