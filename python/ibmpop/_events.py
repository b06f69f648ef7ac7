"""Events: what happens to individuals, and when."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ibmpop import _core
from ibmpop._checks import as_json, is_several
from ibmpop._errors import ModelError
from ibmpop._expr import I, Individual, IntoExpr, J, is_sequence, real, to_node

Assignments = Mapping[str, "IntoExpr"]


class Event:
    """An event, as `birth`, `death`, `exit`, `swap`, `entry` and `custom` make it.

    Each has exactly one timing:

    - `rate`: an intensity per individual.
    - `total_rate`: an intensity in the whole population. `I` is drawn uniformly among those who satisfy `where`.
    - `at`: a time, from `I`'s fields and parameters.

    and these options:

    - `name`: unique in a model; by default the constructor's name.
    - `where`: a condition. Where it is false nothing happens, and the rate is not evaluated.
    - `partner`: a weight in `I`, `J` and `t`, by which another individual `J` is drawn.
    - `bound`: a constant above a rate that has no derivable bound.

    Every expression of an effect reads the state just before the event.
    """

    __slots__ = ("_event",)
    __module__ = "ibmpop"

    def __init__(self, event: _core.Event) -> None:
        if not isinstance(event, _core.Event):
            raise TypeError("Event is only for annotations; ibm.birth, ibm.death and their kin make events")
        self._event = event

    def __repr__(self) -> str:
        return str(self._event)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._event.to_json(),)


def _restore(text: str) -> Event:
    return Event(_core.Event.from_json(text))


@dataclass(frozen=True, eq=False, repr=False)
class Action:
    """One part of the effect of a `custom` event."""

    _kind: str
    _fields: dict[str, Any]

    def __repr__(self) -> str:
        return f"{self._kind}(...)"


def _pairs(values: Assignments | None, what: str) -> list[tuple[str, _core.Expr]]:
    if values is None:
        return []
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ModelError(f"{what} must be a dict from the names of traits to values, as in {{'state': 'ill'}}")
    pairs = []
    for name, value in values.items():
        try:
            pairs.append((name, to_node(value)))
        except ModelError as error:
            raise ModelError(f"the trait {name!r}: {error}") from None
    return pairs


def _is_partner(who: Individual) -> bool:
    if who is not I and who is not J:
        raise ModelError(f"the individual must be I or J, not {who!r}")
    return who is J


def update(who: Individual, set: Assignments) -> Action:
    """Change traits of `I` or of the partner `J`, in a `custom` event."""
    return Action("update", {"partner": _is_partner(who), "set": _pairs(set, "set")})


def remove(who: Individual) -> Action:
    """Let `I` or the partner `J` die, in a `custom` event."""
    return Action("remove", {"partner": _is_partner(who)})


def spawn(child: Assignments | None = None, *, count: IntoExpr = 1, age: IntoExpr = 0) -> Action:
    """Add `count` copies of `I`, but for `child`, in a `custom` event. With an `age` above 0 they enter."""
    return Action(
        "spawn", {"traits": _pairs(child, "the newcomers' traits"), "count": to_node(count), "age": to_node(age)}
    )


def _event(kind: str, rate: IntoExpr | None, actions: list[Action], options: Mapping[str, Any]) -> Event:
    name = kind if options["name"] is None else options["name"]
    if not isinstance(name, str):
        raise ModelError(f"an event is named by a string, not by {name!r}")
    timings = {"rate": rate, "total_rate": options["total_rate"], "at": options["at"]}
    given = {timing: value for timing, value in timings.items() if value is not None}
    if len(given) != 1:
        allowed = "total_rate= and at=" if kind == "entry" else "a rate, total_rate= and at="
        raise ModelError(f"event {name!r} takes exactly one of {allowed}; it has {' and '.join(given) or 'none'}")
    if is_sequence(options["at"]):
        raise ModelError(
            f"event {name!r}: at= is one time. For several, write an event for each, "
            "or keep the next time in a trait and move it on: at=I.due, set={'due': I.due + 1}"
        )
    try:
        bound = None if options["bound"] is None else real(float(options["bound"] + 0))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"event {name!r}: bound= must be a plain number, not {options['bound']!r}") from None
    try:
        formulas = {
            part: None if options.get(part) is None else to_node(options[part]) for part in ("where", "partner")
        }
        timing = {timing: to_node(value) for timing, value in given.items()}
    except ModelError as error:
        raise ModelError(f"event {name!r}: {error}") from None
    exprs: list[_core.Expr] = []

    def place(expr: _core.Expr) -> int:
        exprs.append(expr)
        return len(exprs) - 1

    effect = [{action._kind: action._fields} for action in actions]
    definition = {"kind": kind, "name": name, "timing": timing, "bound": bound, "actions": effect, **formulas}
    event = _core.Event(as_json(definition, place), exprs)
    if doubt := event.doubt():
        warnings.warn(doubt, stacklevel=3)
    return Event(event)


def _changes(set: Assignments | None) -> list[Action]:
    return [] if set is None else [update(I, set)]


def birth(
    rate: IntoExpr | None = None,
    *,
    child: Assignments | None = None,
    count: IntoExpr = 1,
    set: Assignments | None = None,
    total_rate: IntoExpr | None = None,
    at: IntoExpr | None = None,
    name: str | None = None,
    where: IntoExpr | None = None,
    partner: IntoExpr | None = None,
    bound: float | None = None,
) -> Event:
    """`count` newborns, copies of `I` but for `child`; `set` changes the parent. See `Event` for the rest."""
    return _event("birth", rate, [spawn(child, count=count), *_changes(set)], locals())


def death(
    rate: IntoExpr | None = None,
    *,
    set: Assignments | None = None,
    total_rate: IntoExpr | None = None,
    at: IntoExpr | None = None,
    name: str | None = None,
    where: IntoExpr | None = None,
    partner: IntoExpr | None = None,
    bound: float | None = None,
) -> Event:
    """`I` dies, with the last traits that `set` gives. See `Event` for the rest."""
    return _event("death", rate, [*_changes(set), remove(I)], locals())


def exit(
    rate: IntoExpr | None = None,
    *,
    set: Assignments | None = None,
    total_rate: IntoExpr | None = None,
    at: IntoExpr | None = None,
    name: str | None = None,
    where: IntoExpr | None = None,
    partner: IntoExpr | None = None,
    bound: float | None = None,
) -> Event:
    """`I` leaves alive, with the last traits that `set` gives. See `Event` for the rest."""
    return _event("exit", rate, [*_changes(set), remove(I)], locals())


def swap(
    rate: IntoExpr | None = None,
    *,
    set: Assignments | None = None,
    total_rate: IntoExpr | None = None,
    at: IntoExpr | None = None,
    name: str | None = None,
    where: IntoExpr | None = None,
    partner: IntoExpr | None = None,
    bound: float | None = None,
) -> Event:
    """`I`'s traits change as `set` says. See `Event` for the rest."""
    if set is None:
        raise ModelError("a swap needs set=, a dict from the names of traits to their new values")
    return _event("swap", rate, _changes(set), locals())


def entry(
    *,
    age: IntoExpr = 0,
    traits: Assignments | None = None,
    count: IntoExpr = 1,
    total_rate: IntoExpr | None = None,
    at: IntoExpr | None = None,
    name: str | None = None,
    where: IntoExpr | None = None,
    bound: float | None = None,
) -> Event:
    """`count` newcomers of this `age`, with every trait given in `traits`. See `Event` for the rest."""
    return _event("entry", None, [spawn(traits, count=count, age=age)], locals())


def custom(
    rate: IntoExpr | None = None,
    *,
    do: Iterable[Action],
    total_rate: IntoExpr | None = None,
    at: IntoExpr | None = None,
    name: str | None = None,
    where: IntoExpr | None = None,
    partner: IntoExpr | None = None,
    bound: float | None = None,
) -> Event:
    """Any of `update`, `remove` and `spawn`, all at once. See `Event` for the rest."""
    actions: list[Any] = list(do) if is_several(do) else [do]
    if not all(isinstance(action, Action) for action in actions):
        raise ModelError("do= takes a list of ibm.update(...), ibm.remove(...) and ibm.spawn(...)")
    return _event("custom", rate, actions, locals())
