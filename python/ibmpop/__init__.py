"""Exact simulation of individual-based populations in continuous time."""

from ibmpop._dates import to_dates, to_years
from ibmpop._errors import DataError, Error, LimitError, ModelError, SimulationError

__all__ = ["DataError", "Error", "LimitError", "ModelError", "SimulationError", "to_dates", "to_years"]
