"""The arguments that all the methods share."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ibmpop import _core
from ibmpop._checks import refuse_clash
from ibmpop._dates import as_time, as_times
from ibmpop._errors import ModelError
from ibmpop._inputs import Settings, Start
from ibmpop._model import Model
from ibmpop._run import Run

Array: TypeAlias = NDArray[np.float64]


def scipy(part: str) -> Any:
    """A module of SciPy, which is imported only when a method needs it."""
    try:
        importlib.import_module("scipy")
    except ImportError as error:
        raise ImportError("ibmpop.approx needs SciPy: pip install 'ibmpop[approx]', or pip install scipy") from error
    return importlib.import_module(f"scipy.{part}")


class Problem:
    """A model, a population and what to observe, checked for their Python types."""

    def __init__(
        self, model: Model, population: object, observe: Any, times: Any, start: Any, params: Any, seed: Any = 0
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"the first argument must be a Model, not {type(model).__name__}")
        self.times = as_times(times, "times")
        self.start = population.time if isinstance(population, Run) else as_time(start, "start")
        until = max([self.start, *self.times])
        settings = Settings(until, start, params, seed, observe=observe, times=self.times)
        self.names: list[str] = list(settings.observe)
        if not self.names:
            raise ModelError("observe must name at least one column, as in observe={'alive': ibm.count()}")
        origin = Start.of(population, model._traits).native()
        self.native: tuple[_core.Model, _core.Run | _core.Population, _core.Options]
        self.native = model._model, origin, settings.native()

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse an observed column that has one of the result's other `names`."""
        refuse_clash(self.names, set(names), "observe")
