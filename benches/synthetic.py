"""Synthetic rates and pyramids with the shape and size of national ones, and the clock of the benchmarks."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

import ibmpop as ibm
import numpy as np
import polars as pl

T = TypeVar("T")
AGE = pl.col("age")


def grid(**axes: object) -> pl.DataFrame:
    """A row for each combination of the values of the axes."""
    first, *others = (pl.Series(name, values).to_frame() for name, values in axes.items())
    for other in others:
        first = first.join(other, how="cross")
    return first


def mortality(ages: range = range(111), **axes: object) -> pl.DataFrame:
    """Gompertz-Makeham rates by year of age. They are higher for men and fall with `year`; other axes scale them."""
    rate = 1e-4 + 0.004 * (AGE == 0) + (1.5e-5 * (0.1 * AGE).exp()).clip(upper_bound=0.7)
    for name in axes:
        rank = pl.col(name).rank("dense") - 1
        rate = rate * (0.985**rank if name == "year" else 1 + 0.4 * rank / rank.max())
    return grid(age=ages, **axes).with_columns(rate=rate)


def fertility() -> pl.DataFrame:
    """Births per woman by five years of age, 1.8 in all."""
    return pl.DataFrame({"age": [0, *range(15, 55, 5)], "rate": [0.0, 0.016, 0.06, 0.1, 0.11, 0.06, 0.013, 0.001, 0]})


def people(size: int, time: float = 0, **axes: object) -> pl.DataFrame:
    """A population whose pyramid is level up to 55 and then tapers, spread evenly over the axes."""
    counts = grid(age=range(100), **axes).with_columns(count=((100 - AGE) / 45).clip(upper_bound=1))
    return ibm.populate(counts, size=size, time=time, seed=1)


def timed(work: Callable[[int], T], runs: int, clock: Callable[[], float] = time.perf_counter) -> tuple[float, T]:
    """The median seconds of `work` for the seeds 1 to `runs`, and its last result."""
    seconds, result = [], None
    for seed in range(1, runs + 1):
        del result
        began = clock()
        result = work(seed)
        seconds.append(clock() - began)
    assert result is not None
    return float(np.median(seconds)), result
