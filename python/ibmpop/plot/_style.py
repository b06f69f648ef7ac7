"""What the plots share: axes, colours, labels and legends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ibmpop._errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#444444")
MAX_GROUPS = 40


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Return the caller's axes as they are, or those of a new figure."""
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError("ibmpop.plot needs Matplotlib: pip install matplotlib") from error
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, matplotlib.axes.Axes):
        raise DataError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


def colours(count: int, *, ordered: bool = False) -> list[Any]:
    """Return distinct colours: shades in order for numbers or for many, and otherwise hues."""
    if count <= (2 if ordered else len(PALETTE)):
        return list(PALETTE[:count])
    import matplotlib

    return [tuple(colour) for colour in matplotlib.colormaps["viridis"](np.linspace(0.05, 0.88, count))]


def text(value: object) -> str:
    """Return a value as a label that Matplotlib does not read as mathematics."""
    shown = "missing" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
    # A legend leaves out any label that starts with an underscore.
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def label(keys: Mapping[str, object]) -> str:
    """Name a group by its values: "male", "not ill", "north", "risk 2"."""
    parts = []
    for name, value in keys.items():
        if isinstance(value, bool):
            parts.append(text(name) if value else "female" if name == "male" else f"not {text(name)}")
        else:
            parts.append(text(value) if isinstance(value, str) else f"{text(name)} {text(value)}")
    return ", ".join(parts)


def split(frame: pl.DataFrame, keys: Sequence[str]) -> list[tuple[dict[str, Any], pl.DataFrame]]:
    """Return the values and the rows of each group, in the order of the values."""
    if not keys:
        return [({}, frame)]
    if (count := frame.select(frame[key] for key in keys).n_unique()) > MAX_GROUPS:
        raise DataError(f"{count} groups by {', '.join(keys)} are too many to draw; keep at most {MAX_GROUPS}")
    parts = frame.sort(keys, nulls_last=True, maintain_order=True).partition_by(list(keys))
    return [({key: part[key][0] for key in keys}, part) for part in parts]


def is_ordered(frame: pl.DataFrame, keys: Sequence[str]) -> bool:
    """Say whether groups are told apart by one number."""
    varying = [key for key in keys if frame[key].n_unique() > 1]
    return len(varying) == 1 and frame[varying[0]].dtype.is_numeric()


def need(frame: pl.DataFrame, numbers: Sequence[str], what: str) -> None:
    """Refuse a frame that lacks one of these columns of numbers."""
    for name in numbers:
        if name not in frame.columns:
            raise DataError(f"{what} needs a column `{name}`, and this frame has {frame.columns}")
        if not (frame[name].dtype.is_numeric() or frame[name].dtype in (pl.Boolean, pl.Null)):
            raise DataError(f"{name} must hold numbers, not {frame[name].dtype}")


def floats(column: pl.Series) -> NDArray[np.float64]:
    """Return a column as an array, with NaN for null."""
    return column.cast(pl.Float64).to_numpy()


def legend(ax: Axes, *, title: str | None = None, outside: bool = False) -> None:
    """List everything on the axes that has a label, beside them if it would hide the data."""
    handles = ax.get_legend_handles_labels()[0]
    if not handles:
        return
    place: dict[str, Any] = {"loc": "best"}
    if outside or len(handles) > 6:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": 1 + (len(handles) - 1) // 16}
    ax.legend(handles=handles, frameon=False, title=title, alignment="left", **place)


def plain_number(value: float, _: object = None) -> str:
    """Format a tick with thousands separators and no exponent."""
    return f"{value + 0.0:,.12g}".replace("-", "\N{MINUS SIGN}")


def plain_times(ax: Axes) -> None:
    """Show years in full on the horizontal axis, never as an offset from 2000."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))


def plain_decades(ax: Axes) -> None:
    """Label a short log scale with decimals at 1, 2 and 5; Matplotlib would label too few ticks, or all."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = sorted(ax.get_ylim())
    if low > 1e-5 and high < 300 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 10 * low else range(1, 10)))
        ax.yaxis.set_major_formatter(lambda value, _: np.format_float_positional(value, 8, trim="-"))
        ax.yaxis.set_minor_formatter(NullFormatter())
