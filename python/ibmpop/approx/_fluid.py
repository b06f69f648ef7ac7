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

# The most unknowns whose Jacobian is always held dense.
_DENSE = 150
_MAX_COUPLED_CLASSES = 40
_MAX_NOISY_CLASSES = 1000


def jacobian(fluid: _core.Fluid, time: float, counts: Array) -> Array:
    """The derivatives of the drift."""
    return fluid.jacobian(time, counts).reshape(len(counts), len(counts))


def _straight_drift(fluid: _core.Fluid, time: float, counts: Array, slopes: Array | None = None) -> Array:
    """The drift, continued in a line below 0: on a corner, Newton's method fails whenever a fast class empties."""
    drift = fluid.drift(time, counts)
    if counts.min(initial=0) < 0:
        slopes = jacobian(fluid, time, counts) if slopes is None else slopes
        drift += slopes @ np.where(slopes.diagonal() < 0, np.minimum(counts, 0), 0)
    return drift


def _count_tolerance(counts: Array, relative: float, stiff: bool) -> Array:
    """An epidemic comes back from a trough far below one individual, so small counts are followed while it is cheap."""
    return 1e-20 * np.where(stiff | (counts <= 0), 1, counts.clip(1e-270, 1))


def field_equation(fluid: _core.Fluid) -> Equation:
    """The equation of the counts."""

    def matrix(time: float, counts: Array) -> Any:
        dense = jacobian(fluid, time, counts)
        return dense if len(counts) <= _DENSE else scipy("sparse").csc_matrix(dense)

    return Equation(
        slope=fluid.drift,
        stiff_slope=lambda time, counts: _straight_drift(fluid, time, counts),
        jacobian=matrix,
        speed=lambda time, counts: speed_of(jacobian(fluid, time, counts)),
        check=fluid.check,
        tolerance=_count_tolerance,
        counts=len(fluid.counts()),
    )


def _noise_equation(fluid: _core.Fluid, size: int) -> Equation:
    """The equation of the counts, followed by their covariance `C`: `dC/dt = A C + C A' + B`."""
    sparse = scipy("sparse")

    def slope(time: float, state: Array) -> Array:
        counts, covariance = state[:size], state[size:].reshape(size, size)
        slopes = jacobian(fluid, time, counts)
        # Both products are needed: with one and its transpose, nothing would damp an error of symmetry.
        pull = slopes @ covariance + covariance @ slopes.T
        drift = _straight_drift(fluid, time, counts, slopes)
        return np.concatenate([drift, pull.ravel() + fluid.noise(time, counts, False)])

    def matrix(time: float, state: Array) -> Any:
        slopes = jacobian(fluid, time, state[:size])
        # Newton's method converges without knowing how the covariance depends on the counts, only more slowly.
        # So differences will do for that, and with many classes it is left out.
        coupling = sparse.csc_matrix((size**2, size))
        if size <= _MAX_COUPLED_CLASSES:
            here, nudges = slope(time, state), 1e-9 * (1 + np.abs(state[:size]))
            moved = state + nudges[:, None] * np.eye(size, len(state))
            coupling = np.transpose([slope(time, near) - here for near in moved])[size:] / nudges
        if len(state) <= _DENSE:
            both = np.kron(slopes, np.eye(size)) + np.kron(np.eye(size), slopes)
            return np.block([[slopes, np.zeros((size, size**2))], [coupling, both]])
        return sparse.bmat([[sparse.csc_matrix(slopes), None], [coupling, sparse.kronsum(slopes, slopes)]], "csc")

    # A covariance that should be 0 holds the rounding errors of the variances.
    def tolerance(state: Array, relative: float, stiff: bool) -> Array:
        spread = np.sqrt(np.abs(state[size:][:: size + 1]) + np.abs(state[:size]))
        covariances = relative * np.outer(spread, spread).ravel() + 1e-14
        return np.concatenate([_count_tolerance(state[:size], relative, stiff), covariances])

    return Equation(
        slope=slope,
        jacobian=matrix,
        speed=lambda time, state: 2 * speed_of(jacobian(fluid, time, state[:size])),
        check=lambda time, state: fluid.check(time, state[:size]),
        tolerance=tolerance,
        patience=200 + size**2,
        counts=size,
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
