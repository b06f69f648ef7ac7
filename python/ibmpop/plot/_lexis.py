"""Lifelines on a Lexis diagram."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop._checks import whole
from ibmpop._dates import as_time
from ibmpop._errors import DataError
from ibmpop._lives import check_rows, counted_exits, people_and_keys, span, stretches
from ibmpop._run import Run
from ibmpop._tables import Names, Time
from ibmpop.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def lifelines(
    source: object,
    *,
    by: Names = None,
    n: int = 60,
    start: Time | None = None,
    until: Time | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw lives as age against time, with their entries, deaths and exits.

    Args:
        source: A `Run` or a population frame.
        by: The columns that colour the lines. A run's lines change colour where a trait changes.
        n: The most lives to draw. From more, a random sample is taken, the same one each time.
        start: Where the diagram begins. By default, the start of a run, or the first birth or entry in a frame.
        until: Where it ends. By default, the end of a run, or the last birth, entry or death in a frame.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        DataError: If the source is invalid, or nobody lives between `start` and `until`.
    """
    n = whole(n, "n", 1)
    people, keys = people_and_keys(source, by)
    split = stretches(source, keys, "lifelines") if isinstance(source, Run) else people
    check_rows(people)
    joins, leaves = span(people)
    first, last = _window(source, joins, leaves, start, until)
    rows = np.flatnonzero((joins <= last) & (leaves > first))
    if not len(rows):
        raise DataError(f"nobody lives between {first:g} and {last:g}")
    title = f"{n:,} of {len(rows):,} lives" if len(rows) > n else None
    if title:
        rows = np.sort(np.random.default_rng(0).choice(rows, n, replace=False))
    lines = chosen = people[rows]
    if split is not people:
        lines = split.join(chosen.select("id"), on="id", how="semi")
    groups = _style.split(lines, keys)

    ax = _style.axes(ax, (6.6, 4.6))
    shades = _style.colours(len(groups), ordered=_style.is_ordered(lines, keys))
    for (values, part), colour in zip(groups, shades, strict=True):
        times = np.clip([*span(part), np.full(part.height, np.nan)], first, last)
        ages = times - part["birth"].to_numpy()
        ax.plot(times.T.ravel(), ages.T.ravel(), color=colour, lw=0.9, label=_style.label(values) or None)
    _mark(ax, chosen, first, last)
    ax.set(xlabel="Time", ylabel="Age", xlim=(first, last))
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    _style.plain_times(ax)
    _style.legend(ax, title=title, outside=True)
    if title and ax.get_legend() is None:
        ax.set_title(title, loc="right", fontsize="medium")
    return ax


def _window(source: object, joins: Any, leaves: Any, start: Time | None, until: Time | None) -> tuple[float, float]:
    if isinstance(source, Run):
        first, last = source.start, source.time
    else:
        known = np.concatenate([joins, leaves])
        known = known[np.isfinite(known)]
        first, last = known.min(initial=math.inf), known.max(initial=-math.inf)
    window = (first if start is None else as_time(start, "start"), last if until is None else as_time(until, "until"))
    if isinstance(source, Run):
        window = (max(window[0], first), min(window[1], last))
    if not -math.inf < window[0] < window[1] < math.inf:
        raise DataError(f"lifelines cannot be drawn from {window[0]:g} to {window[1]:g}; give `start` and `until`")
    return window


def _mark(ax: Axes, people: pl.DataFrame, first: float, last: float) -> None:
    birth, (joins, leaves) = people["birth"].to_numpy(), span(people)
    counted = counted_exits(people, None)
    died = np.ones(len(birth), bool) if counted is None else counted.to_numpy()
    marks = [
        ("entry", joins, (joins > birth) & (joins > first), ">", "0.45"),
        ("death", leaves, died, "o", "0.1"),
        ("exit", leaves, ~died, "o", "white"),
    ]
    for name, times, kind, marker, face in marks:
        if (shown := kind & (times <= last)).any():
            style: dict[str, Any] = {"marker": marker, "ms": 4, "mfc": face, "mec": "0.1", "mew": 0.7, "ls": ""}
            ax.plot(times[shown], (times - birth)[shown], label=name, clip_on=False, **style)
