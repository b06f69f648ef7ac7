"""Random paths over fixed steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._checks import whole
from ibmpop._errors import DataError
from ibmpop._expr import IntoExpr
from ibmpop._frames import from_native
from ibmpop._model import Model
from ibmpop._progress import progress_bar
from ibmpop.approx._problem import Problem


def _paths(problem: Problem, dt: Any, n: Any, *, leaps: bool) -> pl.DataFrame:
    problem.reserve(["replicate"])
    if isinstance(dt, bool) or not isinstance(dt, (int, float, np.integer, np.floating)) or not 0 < dt < 1e300:
        raise DataError(f"dt must be a finite number above 0, not {dt!r}")
    steps = leaps, float(dt), whole(n, "n", 1, 2**40)
    with progress_bar(None) as show:
        return from_native(_core.stepped_paths(*problem.native, steps, show), nulls=True)


def diffusion(
    model: Model,
    population: object = None,
    *,
    observe: Mapping[str, IntoExpr],
    times: Any,
    dt: float,
    n: int = 1,
    seed: int | None = None,
    start: Any = 0,
    params: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Paths of the Itô diffusion that has the drift and the noise of the events, by Euler and Maruyama's method.

    Args:
        dt: The length of a step.
        n: The number of paths. Path `k` does not depend on it, nor on `times` or `observe`.
        seed: An int from 0 to 2**64 - 1; `None` draws one.

    Returns:
        `replicate`, `time` and the observed columns. Counts are fractions, and never negative.
    """
    return _paths(Problem(model, population, observe, times, start, params, seed), dt, n, leaps=False)


def tau_leap(
    model: Model,
    population: object = None,
    *,
    observe: Mapping[str, IntoExpr],
    times: Any,
    dt: float,
    n: int = 1,
    seed: int | None = None,
    start: Any = 0,
    params: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Paths on which each kind of event happens a Poisson number of times in a step, at its rate when the step began.

    `dt`, `n` and `seed` are as in `diffusion`.

    Returns:
        `replicate`, `time` and the observed columns. Counts are whole, and never negative.
    """
    return _paths(Problem(model, population, observe, times, start, params, seed), dt, n, leaps=True)
