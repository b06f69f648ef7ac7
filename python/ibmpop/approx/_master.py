"""The master equation: the exact law of the counts."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ibmpop import _core
from ibmpop._checks import whole
from ibmpop._errors import LimitError
from ibmpop._expr import IntoExpr
from ibmpop._frames import from_native
from ibmpop._model import Model
from ibmpop.approx._integrate import Equation, Path
from ibmpop.approx._problem import Array, Problem, scipy

# A smaller loss beyond `max_count` is within the error of the integrator.
_NOTABLE_LOSS = 1e-9
_MAX_ROWS = 50_000_000


def _equation(chain: _core.Chain) -> tuple[Equation, int]:
    """`dp/dt = Q(t) p`, and the number of states. The last one holds what has passed `max_count`."""
    rows, starts = chain.pattern()
    size = len(starts) - 1

    def jacobian(time: float, _: Array) -> Any:
        matrix = scipy("sparse").csc_matrix((chain.generator(time), rows, starts), shape=(size, size), copy=True)
        matrix.sum_duplicates()
        return matrix

    # States are numbered outward from the first, so the longest jump tells how much a factorization fills in.
    jumps = (rows - np.repeat(np.arange(size), np.diff(starts)))[rows < size - 1]
    front = float(np.abs(jumps).max(initial=0))
    equation = Equation(
        slope=lambda time, law: chain.slope(time, law, False),
        stiff_slope=lambda time, law: chain.slope(time, law, True),
        jacobian=jacobian,
        speed=lambda time, _: -2 * float(chain.generator(time).min(initial=0)),
        check=chain.check,
        tolerance=lambda law, relative, stiff: 1e-15,
        patience=2000 + 20 * front + front**3 / (len(rows) + 1000),
        linear=True,
    )
    return equation, size


def _values(chain: _core.Chain, time: float) -> tuple[pl.DataFrame, NDArray[Any]]:
    """The distinct rows of observed values, in order, and the row of each state."""
    observed = from_native(chain.series(time)[1:], nulls=True)
    # Sums that differ by rounding alone are one value.
    keys = [column.round_sig_figs(13) + 0.0 if column.dtype.is_float() else column for column in observed]
    keyed = pl.DataFrame([key.alias(str(place)) for place, key in enumerate(keys)])
    groups = keyed.with_row_index("state").group_by(keyed.columns).agg("state").sort(keyed.columns, nulls_last=True)
    states, rows = groups["state"], np.empty(observed.height, dtype=np.intp)
    rows[np.asarray(states.list.explode())] = np.repeat(np.arange(len(states)), states.list.len().to_numpy())
    return observed[states.list.first()], rows


def master_equation(
    model: Model,
    population: object = None,
    *,
    observe: Mapping[str, IntoExpr],
    times: Any,
    start: Any = 0,
    params: Mapping[str, Any] | None = None,
    max_count: int | None = None,
) -> pl.DataFrame:
    """The exact joint law of the observed columns, from Kolmogorov's forward equation.

    Args:
        max_count: The most individuals in one class; a population that can grow without bound needs it. Paths that
            pass it are dropped: the probabilities then add up to less than 1, and a `RuntimeWarning` says by how much.

    Returns:
        `time`, the observed columns and `probability`: at each time, one row for each set of values that can occur.

    Raises:
        LimitError: There are too many states.
    """
    scipy("integrate")
    problem = Problem(model, population, observe, times, start, params)
    problem.reserve(["probability"])
    chain = _core.Chain(*problem.native, None if max_count is None else whole(max_count, "max_count", 0))
    equation, size = _equation(chain)
    values, rows = _values(chain, problem.start)
    if (height := values.height * len(problem.times)) > _MAX_ROWS:
        raise LimitError(f"the result would have {height} rows, more than {_MAX_ROWS}; observe fewer times or columns")
    laws = Path(equation, problem.start, np.eye(1, size)[0]).follow(problem.times, chain.breaks())

    def frame(time: float, probability: Array) -> pl.DataFrame:
        moment = pl.Series("time", np.full(values.height, time))
        return pl.DataFrame([moment, *values, pl.Series("probability", probability)])

    frames, lost, moving = [frame(problem.start, np.zeros(values.height)).clear()], 0.0, chain.observes_time()
    for time, law in zip(problem.times, laws, strict=True):
        if moving:
            values, rows = _values(chain, time)
        frames.append(frame(time, np.bincount(rows, law[:-1], values.height).clip(0, 1)))
        lost = law[-1]
    if lost > _NOTABLE_LOSS:
        warnings.warn(
            f"a probability of {lost:.3g} has passed max_count = {max_count} by time {problem.times[-1]:.10g}, and is "
            "missing from the result; raise max_count to keep it",
            RuntimeWarning,
            stacklevel=2,
        )
    return pl.concat(frames, how="vertical_relaxed")
