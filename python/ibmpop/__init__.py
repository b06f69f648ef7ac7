"""Exact simulation of individual-based populations in continuous time."""

from ibmpop import plot, random
from ibmpop._core import __version__
from ibmpop._curves import Curve, Table, gompertz, linear, piecewise_x, piecewise_xy, step, weibull
from ibmpop._dates import to_dates, to_years
from ibmpop._errors import DataError, Error, LimitError, ModelError, SimulationError
from ibmpop._events import Event, birth, custom, death, entry, exit, remove, spawn, swap, update
from ibmpop._expr import Expr, I, J, clip, t
from ibmpop._functions import (
    array,
    ceil,
    cos,
    count,
    exp,
    floor,
    log,
    match,
    maximum,
    mean,
    minimum,
    param,
    sin,
    sqrt,
    sum,
    tan,
    tanh,
    where,
)
from ibmpop._io import read_population, read_pyramid, read_rates
from ibmpop._model import Model
from ibmpop._populate import populate
from ibmpop._run import Run
from ibmpop._tables import age_pyramid, alive, death_table, exposure_table, rate_table

__all__ = [
    "Curve",
    "DataError",
    "Error",
    "Event",
    "Expr",
    "I",
    "J",
    "LimitError",
    "Model",
    "ModelError",
    "Run",
    "SimulationError",
    "Table",
    "__version__",
    "age_pyramid",
    "alive",
    "array",
    "birth",
    "ceil",
    "clip",
    "cos",
    "count",
    "custom",
    "death",
    "death_table",
    "entry",
    "exit",
    "exp",
    "exposure_table",
    "floor",
    "gompertz",
    "linear",
    "log",
    "match",
    "maximum",
    "mean",
    "minimum",
    "param",
    "piecewise_x",
    "piecewise_xy",
    "plot",
    "populate",
    "random",
    "rate_table",
    "read_population",
    "read_pyramid",
    "read_rates",
    "remove",
    "sin",
    "spawn",
    "sqrt",
    "step",
    "sum",
    "swap",
    "t",
    "tan",
    "tanh",
    "to_dates",
    "to_years",
    "update",
    "weibull",
    "where",
]
