"""The stable state that the mean field reaches, and the power spectrum of the noise around it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._errors import DataError, LimitError, SimulationError
from ibmpop._expr import IntoExpr
from ibmpop._frames import from_native
from ibmpop._model import Model
from ibmpop.approx._fluid import field_equation, jacobian
from ibmpop.approx._integrate import Path, speed_of
from ibmpop.approx._problem import Array, Problem, scipy

# The mean field is followed for this many steps, or for this many doublings of its first time scale.
_MAX_STEPS = 15_000
_DOUBLINGS = 48
_NO_STATE = "the mean field reaches no stable state, so there is no spectrum"


def _frequencies(omega: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(omega))
    except ValueError:
        values = np.array([None])
    if values.ndim != 1 or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise DataError("omega must be a finite number or a list of them: angular frequencies")
    return values.astype(float)


def _is_near(counts: Array, other: Array, share: float) -> bool:
    return bool((np.abs(counts - other) <= share * (np.abs(counts) + 1e-3)).all())


def _rest_near(fluid: _core.Fluid, counts: Array, basis: Array) -> Array | None:
    """The state without drift that lies close to `counts` in the directions of `basis`, if there is one."""
    rest = counts
    for _ in range(8):
        slopes = basis.T @ jacobian(fluid, 0, rest) @ basis
        try:
            step = basis @ np.linalg.solve(slopes, basis.T @ fluid.drift(0, rest))
        except np.linalg.LinAlgError:
            return None
        before, rest = rest, np.maximum(rest - step, 0)
        if not _is_near(counts, before - step, 1e-3):
            return None
        if _is_near(before, before - step, 1e-9):
            return rest
    return None


def _is_stable(slopes: Array) -> bool:
    roots = scipy("linalg").eigvals(slopes) if len(slopes) else np.zeros(0)
    return bool((roots.real < -1e-9 * np.abs(roots) - 1e-14 * np.abs(roots).max(initial=0)).all())


def _stable_state(fluid: _core.Fluid) -> tuple[Array, Array]:
    """The state, and a basis of the directions in which events move the counts: the rest is conserved."""
    counts = fluid.counts()
    size, path = len(counts), Path(field_equation(fluid), 0, counts)
    horizon, moves = 1 / (np.abs(jacobian(fluid, 0, counts)).max(initial=0) or 1), np.zeros((size, size))
    end = max(horizon, 1) * 2**_DOUBLINGS
    while path.steps < _MAX_STEPS and horizon < end:
        moves += fluid.noise(0, path.state, True).reshape(size, size) / (1 + path.steps)
        for _ in path.leg(horizon, 16 * horizon):
            pass
        if path.time < horizon:
            continue
        horizon *= 2
        moves += fluid.noise(0, path.state, True).reshape(size, size)
        sizes, directions = np.linalg.eigh(moves)
        basis = directions[:, sizes > 1e-12 * sizes.max(initial=0)]
        rest = _rest_near(fluid, path.state, basis)
        if rest is not None and _is_stable(basis.T @ jacobian(fluid, 0, rest) @ basis):
            return rest, basis
    drift = np.abs(fluid.drift(0, path.state))
    if (drift <= 1e-9 * speed_of(jacobian(fluid, 0, path.state)) * (np.abs(path.state) + 1e-3)).all():
        raise SimulationError(
            f"{_NO_STATE}: it rests at a state that is neutral or unstable, where noise drives it off"
        )
    raise SimulationError(f"{_NO_STATE}: it still grows, drifts or cycles at time {path.time:.3g}")


def spectrum(
    model: Model,
    population: object = None,
    *,
    observe: Mapping[str, IntoExpr],
    omega: Any,
    params: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Van Kampen's power spectrum around the stable state that the mean field reaches from `population`.

    It is two-sided: its integral over all `omega` is 2π times the variance.

    Args:
        omega: Angular frequencies; a period is `2π / omega`.

    Returns:
        `omega` and the power of each observed column.

    Raises:
        ModelError: The model has no such limit, or reads `t`.
        SimulationError: The mean field reaches no stable state.
    """
    scipy("linalg")
    problem = Problem(model, population, observe, [], 0, params)
    problem.reserve(["omega"])
    omega = _frequencies(omega)
    fluid = _core.Fluid(*problem.native, True)
    try:
        counts, basis = _stable_state(fluid)
    except LimitError as error:
        raise LimitError(f"{_NO_STATE}: {error}") from None
    size, rank = basis.shape
    slopes = basis.T @ jacobian(fluid, 0, counts) @ basis
    noise = basis.T @ fluid.noise(0, counts, False).reshape(size, size) @ basis
    observed = fluid.gradients(0, counts).reshape(len(problem.names), size) @ basis
    power = np.zeros((len(omega), len(problem.names)))
    block = 1 + 2**18 // (1 + rank**2)
    for first in range(0, len(omega) if rank else 0, block):
        shifted = 1j * omega[first : first + block, None, None] * np.eye(rank) - slopes.T
        response = np.linalg.solve(shifted, observed.T[None])
        power[first : first + block] = (response.conj() * (noise @ response)).sum(axis=1).real
    level = from_native(fluid.series([0], counts), nulls=True)
    power[:, [level[name][0] is None or not level[name].dtype.is_numeric() for name in problem.names]] = np.nan
    columns = zip(problem.names, np.maximum(power.T, 0), strict=True)
    return pl.DataFrame([pl.Series("omega", omega), *(pl.Series(*column, nan_to_null=True) for column in columns)])
