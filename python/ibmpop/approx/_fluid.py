"""The mean field, and van Kampen's expansion around it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._errors import LimitError
from ibmpop._expr import IntoExpr
from ibmpop._frames import from_native
from ibmpop._model import Model
from ibmpop.approx._integrate import Equation, Path, speed_of
from ibmpop.approx._problem import Array, Problem, scipy

# An epidemic can come back from a trough far below one individual, so small counts are followed closely.
_SMALLEST = 1e-20
# The most unknowns whose Jacobian is always held dense.
_DENSE = 150
_MAX_NOISY_CLASSES = 1000


def jacobian(fluid: _core.Fluid, time: float, counts: Array) -> Array:
    """The derivatives of the drift."""
    return fluid.jacobian(time, counts).reshape(len(counts), len(counts))


def field_equation(fluid: _core.Fluid) -> Equation:
    """The equation of the counts."""

    def matrix(time: float, counts: Array) -> Any:
        dense = jacobian(fluid, time, counts)
        return dense if len(counts) <= _DENSE else scipy("sparse").csc_matrix(dense)

    return Equation(
        slope=fluid.drift,
        jacobian=matrix,
        speed=lambda time, counts: speed_of(jacobian(fluid, time, counts)),
        check=fluid.check,
        tolerance=lambda counts, relative: _SMALLEST,
    )


def _noise_equation(fluid: _core.Fluid, size: int) -> Equation:
    """The equation of the counts, followed by their covariance `C`: `dC/dt = A C + C A' + B`."""
    sparse = scipy("sparse")

    def slope(time: float, state: Array) -> Array:
        counts = state[:size]
        pull = jacobian(fluid, time, counts) @ state[size:].reshape(size, size)
        return np.concatenate([fluid.drift(time, counts), (pull + pull.T).ravel() + fluid.noise(time, counts, False)])

    # How the covariance depends on the counts is left out. Nothing depends on it in turn, so Newton's method
    # still converges.
    def matrix(time: float, state: Array) -> Any:
        slopes = sparse.csc_matrix(jacobian(fluid, time, state[:size]))
        whole = sparse.block_diag([slopes, sparse.kronsum(slopes, slopes)], format="csc")
        return whole.toarray() if len(state) <= _DENSE else whole

    # A covariance that should be 0 holds the rounding errors of the variances.
    def tolerance(state: Array, relative: float) -> Array:
        spread = np.sqrt(np.abs(state[size:][:: size + 1]) + np.abs(state[:size]))
        return np.concatenate([np.full(size, _SMALLEST), relative * np.outer(spread, spread).ravel() + 1e-14])

    return Equation(
        slope=slope,
        jacobian=matrix,
        speed=lambda time, state: 2 * speed_of(jacobian(fluid, time, state[:size])),
        check=lambda time, state: fluid.check(time, state[:size]),
        tolerance=tolerance,
        patience=200 + size**2,
    )


def _series(fluid: _core.Fluid, times: list[float], counts: list[Array]) -> pl.DataFrame:
    return from_native(fluid.series(times, np.maximum(np.array(counts, dtype=float).ravel(), 0)), nulls=True)


def mean_field(
    model: Model,
    population: object = None,
    *,
    observe: Mapping[str, IntoExpr],
    times: Any,
    start: Any = 0,
    params: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """The deterministic limit: each count changes at the mean rate at which the events change it.

    Returns:
        `time` and the observed columns.

    Raises:
        ModelError: The model has no such limit; the message says why.
        SimulationError: A rate or an effect is invalid along the path.
        LimitError: The population explodes.
    """
    scipy("integrate")
    problem = Problem(model, population, observe, times, start, params)
    fluid = _core.Fluid(*problem.native, False)
    path = Path(field_equation(fluid), problem.start, fluid.counts())
    return _series(fluid, problem.times, list(path.follow(problem.times, fluid.breaks())))


def linear_noise(
    model: Model,
    population: object = None,
    *,
    observe: Mapping[str, IntoExpr],
    times: Any,
    start: Any = 0,
    params: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Van Kampen's expansion: the mean field, with normal fluctuations of the order of the root of the counts.

    It is exact in mean and standard deviation where the total rates and the observed columns are linear in the counts.

    Returns:
        `time`, the observed columns, and `<name>_sd` for each of them.
    """
    scipy("integrate")
    problem = Problem(model, population, observe, times, start, params)
    problem.reserve(f"{name}_sd" for name in problem.names)
    fluid = _core.Fluid(*problem.native, False)
    size, columns = len(fluid.counts()), len(problem.names)
    if size > _MAX_NOISY_CLASSES:
        raise LimitError(f"linear_noise takes at most {_MAX_NOISY_CLASSES} classes, but {size} can occur")
    path = Path(_noise_equation(fluid, size), problem.start, np.concatenate([fluid.counts(), np.zeros(size**2)]))
    counts, variances = [], np.zeros((len(problem.times), columns))
    for row, state in enumerate(path.follow(problem.times, fluid.breaks())):
        counts.append(state[:size].copy())
        slopes = fluid.gradients(problem.times[row], counts[-1]).reshape(columns, size)
        covariance = state[size:].reshape(size, size)
        variance = ((slopes @ covariance) * slopes).sum(axis=1)
        rounding = 1e-12 * ((np.abs(slopes) @ np.abs(covariance)) * np.abs(slopes)).sum(axis=1)
        variances[row] = np.where(variance > rounding, variance, 0)
    means = _series(fluid, problem.times, counts)
    spreads = []
    for name, spread in zip(problem.names, np.sqrt(variances.T), strict=True):
        # Only a number has a spread, and a mean over nobody has none.
        known = means[name].is_not_null().to_numpy() & means[name].dtype.is_numeric()
        spreads.append(pl.Series(f"{name}_sd", np.where(known, spread, np.nan), nan_to_null=True))
    return means.hstack(spreads)
