"""Models, and the calls that simulate them."""

from __future__ import annotations

import datetime as dt
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from ibmpop import _core, _ensemble, _html
from ibmpop._checks import as_json, is_several
from ibmpop._chunks import Job
from ibmpop._errors import ModelError
from ibmpop._events import Action, Event
from ibmpop._expr import IntoExpr, is_sequence
from ibmpop._inputs import Settings, Start, notice_calendar
from ibmpop._progress import progress_bar
from ibmpop._run import Run

_TYPES = ((bool, "bool"), (int, "int"), (float, "float"))


def _trait(name: object, declared: Any) -> tuple[str, object]:
    if not isinstance(name, str):
        raise ModelError(f"a trait is named by a string, not by {name!r}")
    for python, native in _TYPES:
        if declared is python:
            return name, native
    labels = declared.categories if isinstance(declared, pl.Enum) else declared
    if is_sequence(labels) and all(isinstance(label, str) for label in labels):
        return name, {"category": [str(label) for label in labels]}
    advice = "; a date is a float, in years" if declared is dt.date or declared is dt.datetime else ""
    advice = "; list the labels that it can have, as in ['a', 'b']" if declared is str else advice
    rule = "must be bool, int, float or a list of labels (strings)"
    raise ModelError(f"the trait {name!r} {rule}, not {reprlib.repr(declared)}{advice}")


def _native_events(events: object) -> list[_core.Event]:
    rule = "events must be a list of what ibm.birth, ibm.death, ibm.swap and their kin return"
    if not is_several(events):
        raise ModelError(f"{rule}, not {'one alone' if isinstance(events, Event) else type(events).__name__}")
    listed = list(events)
    for place, event in enumerate(listed):
        if not isinstance(event, Event):
            advice = "; unpack it with *" if is_several(event) else ""
            advice = "; it belongs in the do= of ibm.custom" if isinstance(event, Action) else advice
            raise ModelError(f"{rule}, but item {place} is of type {type(event).__name__}{advice}")
    return [event._event for event in listed]


class Model:
    """Traits and events, checked in full when built. A model is immutable and picklable.

    Args:
        events: The events, in the order in which scheduled ones take their turns.
        traits: For each trait, `bool`, `int`, `float` or a list of labels.
        age_max: The age at which everyone dies, with the cause `"age_max"`.
    """

    __slots__ = ("_model", "_traits")
    __module__ = "ibmpop"

    def __init__(
        self, events: Iterable[Event] = (), *, traits: Mapping[str, Any] | None = None, age_max: float | None = None
    ) -> None:
        listed = _native_events(events)
        if not isinstance(traits, (Mapping, type(None))):
            raise ModelError("traits must be a dict from names to bool, int, float or a list of labels")
        if isinstance(age_max, bool) or not isinstance(age_max, (int, float, np.integer, np.floating, type(None))):
            raise ModelError(f"age_max must be a plain number, not {age_max!r}")
        if isinstance(age_max, int) and abs(age_max) >= 2**53:
            raise ModelError("age_max overflows: ints must be smaller than 2**53")
        declared = as_json([_trait(*pair) for pair in (traits or {}).items()])
        self._adopt(_core.Model(declared, listed, age_max))

    def _adopt(self, model: _core.Model) -> None:
        self._model, self._traits = model, tuple(model.traits())

    def to_json(self) -> str:
        """The model in a versioned format that every later release reads, and the Rust crate too."""
        return self._model.to_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Model:
        """Read and check what `to_json` wrote."""
        if not isinstance(text, (str, bytes)) or (isinstance(text, str) and text.endswith(".json")):
            rule = "from_json takes the text of a model, as from Path(name).read_text()"
            raise ModelError(f"{rule}, not {reprlib.repr(text)}")
        model = object.__new__(cls)
        try:
            model._adopt(
                _core.Model.from_json((text if isinstance(text, str) else text.decode()).removeprefix("\ufeff"))
            )
        except UnicodeError as error:
            raise ModelError(f"the JSON is not valid UTF-8: {error}") from None
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_json, (self.to_json(),)

    def __repr__(self) -> str:
        return str(self._model)

    def _repr_html_(self) -> str:
        facts, events = self._model.summary()
        return _html.summary("Model", facts, ("event", "timing", "effect"), events)

    def simulate(
        self,
        population: object = None,
        *,
        until: Any,
        start: Any = 0,
        params: Mapping[str, Any] | None = None,
        seed: int | None = None,
        replicate: int = 0,
        threads: int | None = None,
        observe: Mapping[str, IntoExpr] | None = None,
        times: Any = None,
        stop: IntoExpr | None = None,
        disable: Iterable[str] = (),
        keep: Literal["history", "alive"] = "history",
        max_population: int | None = None,
        progress: bool | None = None,
    ) -> Run:
        """Simulate the model exactly, once.

        Args:
            population: A Polars or pandas frame, an Arrow table or a dict of columns, with `birth` or `age` and
                each trait; `None` for nobody; or a `Run` to continue.
            until: The horizon, a number or a date.
            start: The time at which the run starts.
            params: Values that replace the defaults of parameters.
            seed: An int from 0 to 2**64 - 1; `None` draws one, kept in `Run.seed`.
            replicate: Which of the seed's independent runs this is.
            threads: By default all cores. The result does not depend on it.
            observe: Expressions of sums and `t`, by name, to record in `Run.series`.
            times: When to observe; by default at `start` and `until`.
            stop: A condition on sums of `J`'s traits, tested at the start and after each event.
            disable: Names of events to switch off.
            keep: `"alive"` keeps only the survivors and the series, in memory that follows the living.
            max_population: The most rows that the run may hold; by default what fits in free memory.
            progress: Whether to show a bar; by default on a terminal or in a notebook, after a second.

        Raises:
            ModelError: A name or a type is wrong.
            DataError: The population or the times are wrong.
            SimulationError: A rate or an effect is invalid for someone alive.
            LimitError: The population explodes, or events no longer advance time.
        """
        settings = Settings(
            until, start, params, seed, replicate, threads, observe, times, stop, disable, keep, max_population
        )
        origin = Start.of(population, self._traits)
        notice_calendar(origin, settings.start, until)
        with progress_bar(progress) as show:
            return Run(self._model.simulate(origin.native(), settings.native(), show), self._traits, origin.carried)

    def replicate(
        self,
        population: object = None,
        *,
        n: int,
        until: Any,
        observe: Mapping[str, IntoExpr] | None = None,
        times: Any = None,
        scenarios: Sequence[Mapping[str, Any]] | pl.DataFrame | None = None,
        summarize: Callable[[Run], Any] | None = None,
        paired: bool = True,
        executor: Any = None,
        start: Any = 0,
        params: Mapping[str, Any] | None = None,
        seed: int | None = None,
        threads: int | None = None,
        stop: IntoExpr | None = None,
        disable: Iterable[str] = (),
        max_population: int | None = None,
        progress: bool | None = None,
    ) -> pl.DataFrame:
        """Simulate the model many times. Replicate `k` equals `simulate(seed=seed, replicate=k)`.

        The arguments that are not listed here are those of `simulate`.

        Args:
            n: The number of replicates, of each scenario.
            scenarios: A list of dicts of parameters, or a frame with a column for each parameter.
            summarize: A function from a `Run` to a frame, whose rows replace `time` and the observed columns.
            paired: Whether each scenario runs replicates 0 to `n - 1`, to compare them. Otherwise the numbers
                run on, so that all runs are independent, as they must be where scenarios are random draws.
            executor: A `concurrent.futures.Executor` or a Dask `Client`. It never changes the result.
            threads: By default all cores, or one for each task of an executor.

        Returns:
            `scenario` and its scalar parameters if there are scenarios, then `replicate`, `time` and the
            observed columns.
        """
        settings = Settings(
            until, start, params, seed, 0, threads, observe, times, stop, disable, "history", max_population
        )
        job = Job(self, Start.of(population, self._traits), settings, summarize, paired)
        notice_calendar(job.start, settings.start, until)
        with progress_bar(progress) as show:
            return _ensemble.replicate(job, n, scenarios, executor, show)
