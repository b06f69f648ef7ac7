"""Exact simulation of individual-based populations in continuous time."""

from ibmpop._dates import to_dates, to_years
from ibmpop._errors import DataError, Error, LimitError, ModelError, SimulationError
from ibmpop._io import read_population, read_pyramid, read_rates

__all__ = [
    "DataError",
    "Error",
    "LimitError",
    "ModelError",
    "SimulationError",
    "read_population",
    "read_pyramid",
    "read_rates",
    "to_dates",
    "to_years",
]
