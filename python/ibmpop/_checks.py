"""Checks of plain arguments, which every part of the package shares."""

from __future__ import annotations

import json
import operator
import re
import reprlib
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, TypeGuard

import numpy as np

from ibmpop._errors import DataError, Error, ModelError

_SURROGATE = re.compile("[\ud800-\udfff]")
_ENCODER = json.JSONEncoder(ensure_ascii=False)


def is_several(value: object) -> TypeGuard[Iterable[Any]]:
    """Whether a value has items to go through. A text and a dict count as one value."""
    if isinstance(value, (str, bytes, Mapping)) or not isinstance(value, Iterable):
        return False
    try:
        iter(value)
    except TypeError:
        # An expression and an array without dimensions only look iterable.
        return False
    return True


def whole(value: Any, what: str, low: int, high: int = 2**63 - 1) -> int:
    """An int from `low` to `high`; a float that is whole counts, as in `n=1e4`."""
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = low - 1
    if isinstance(value, bool) or not low <= number <= high:
        top = f"2**{high.bit_length()} - 1" if high % 2 else f"{high:,}"
        limits = f"of at least {low}" if number < low and high < 2**63 else f"from {low} to {top}"
        raise DataError(f"{what} must be an int {limits}, not {reprlib.repr(value)}")
    return number


def flag(value: object, what: str, error: type[Error] = DataError) -> bool:
    """True or false, which 1 and 0 may stand for."""
    if not (isinstance(value, (int, np.bool_, np.integer)) and value in (0, 1)):
        raise error(f"{what} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def one_of(value: object, what: str, valid: tuple[str, ...], error: type[Error] = DataError) -> str:
    """One of a few words."""
    if not (isinstance(value, str) and value in valid):
        raise error(f"{what} must be {', '.join(map(repr, valid[:-1]))} or {valid[-1]!r}, not {reprlib.repr(value)}")
    return value


def refuse_clash(names: Iterable[str], taken: Container[str], what: str) -> None:
    """Refuse a name that a result needs for another column."""
    for name in names:
        if name in taken:
            raise ModelError(f"{what} cannot name a column {name!r}, which the result has already")


def unicode(text: str, error: type[Error] = ModelError) -> str:
    """A text that Rust and Polars can hold. Python's strings may also have lone surrogates."""
    if not text.isascii() and (found := _SURROGATE.search(text)):
        near = text[max(found.start() - 20, 0) : found.end() + 20]
        raise error(f"a name or label must be valid Unicode, but there is a lone surrogate in {near!r}")
    return text


def as_json(value: object, default: Callable[[Any], object] | None = None) -> str:
    """Part of a model, as the native module reads it."""
    encoder = _ENCODER if default is None else json.JSONEncoder(ensure_ascii=False, default=default)
    return unicode(encoder.encode(value))
