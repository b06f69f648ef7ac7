"""Polars frames to and from the native module's columns."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from ibmpop import _core
from ibmpop._errors import DataError
from ibmpop._expr import Tree

NO_ID = np.iinfo(np.int64).min
_NO_LABEL = np.iinfo(np.uint32).max
# Within these limits, a pass for each label is faster than one gather.
_FEW_LABELS, _MANY_ROWS = 7, 10_000


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, because Polars' own conversion needs pyarrow."""
    # A named index is data, as after `groupby`.
    keys = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = []
    for name, column in (frame.reset_index(keys) if keys else frame).items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
            columns.append(pl.Series(str(name), column.to_numpy(copy=True), nan_to_null=True))
        else:
            columns.append(_series(str(name), column.astype(object).where(column.notna(), None).tolist()))
    return pl.DataFrame(columns)


def _series(name: str, values: Any) -> pl.Series:
    try:
        return pl.Series(name, values)
    except TypeError:
        if all(value is None or isinstance(value, (int, float, np.number)) for value in values):
            return pl.Series(name, [None if value is None else float(value) for value in values])
        raise


def as_frame(data: Any, what: str) -> pl.DataFrame:
    """A Polars or pandas frame, an Arrow table or a dict of columns, as a Polars frame."""
    if isinstance(data, pl.DataFrame):
        return data
    pandas = sys.modules.get("pandas")
    try:
        if isinstance(data, pl.LazyFrame):
            return data.collect()
        if pandas is not None and isinstance(data, pandas.DataFrame):
            return _from_pandas(data)
        if isinstance(data, Mapping):
            listed = (list, tuple)
            for name, values in data.items():
                if any(isinstance(value, Tree) for value in (values[:1] if isinstance(values, listed) else [values])):
                    raise TypeError(f"{name!r} is an expression, which only a model evaluates; draw values with NumPy")
            return pl.DataFrame({k: _series(k, v) if isinstance(v, listed) else v for k, v in data.items()})
        if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
            return pl.DataFrame(data)
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError) as error:
        raise DataError(f"{what} cannot be read as a table: {error}") from None
    kinds = "a Polars or pandas frame, an Arrow table or a dict of columns"
    readers = "; read a file with ibm.read_population, ibm.read_pyramid or ibm.read_rates"
    advice = readers if isinstance(data, (str, os.PathLike)) else ""
    raise DataError(f"{what} must be {kinds}, not {type(data).__name__}{advice}")


def filled(column: pl.Series, value: int) -> pl.Series:
    """As `Series.fill_null`, which plans a query even where there is no null."""
    return column.fill_null(value) if column.null_count() else column


def to_native(column: pl.Series) -> _core.Column | None:
    """A column as the native module takes it, with numbers as floats if any is null; none for other types."""
    dtype = column.dtype
    if isinstance(dtype, (pl.String, pl.Categorical)):
        column = column.cast(pl.String)
        column = column.cast(dtype := pl.Enum(column.unique(maintain_order=True).drop_nulls()))
    if isinstance(dtype, pl.Enum):
        return filled(column.to_physical().cast(pl.UInt32), _NO_LABEL).to_numpy(), dtype.categories.to_list()
    if dtype == pl.Boolean and not column.null_count():
        return column.to_numpy()
    if dtype.is_integer() and not column.null_count():
        whole = column.cast(pl.Int64, strict=False)
        if not whole.null_count():
            return whole.to_numpy()
    return column.cast(pl.Float64).to_numpy() if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null) else None


@lru_cache
def _null(dtype: type[pl.DataType]) -> pl.Series:
    return pl.Series([None], dtype=dtype)


def _nulls(name: str, dtype: type[pl.DataType], height: int) -> pl.Series:
    """As `Series.clear`, which plans a query and so costs more than a small run."""
    return _null(dtype).new_from_index(0, height).alias(name)


def _ids(name: str, values: Any, height: int) -> pl.Series:
    """Ids that may start late."""
    column = pl.Series(name, values)
    if len(values) and values.min() == NO_ID:
        column = column.zip_with(pl.Series(values != NO_ID), _null(pl.Int64))
    return _nulls(name, pl.Int64, height - len(values)).append(column) if height > len(values) else column


@lru_cache(16)
def _choices(labels: tuple[str | None, ...]) -> pl.Series:
    return pl.Series(labels, dtype=pl.Enum([label for label in dict.fromkeys(labels) if label is not None]))


def _enum(name: str, codes: Any, labels: list[str | None]) -> pl.Series:
    choices = _choices(tuple(labels))
    if len(labels) > _FEW_LABELS or len(codes) < _MANY_ROWS:
        column: pl.Series = choices[codes]
        return column.alias(name)
    column = choices.slice(0, 1).new_from_index(0, len(codes))
    for code in range(1, len(labels)):
        if (here := codes == code).any():
            column = choices.slice(code, 1).zip_with(pl.Series(here), column)
    return column.alias(name)


def from_native(
    columns: Iterable[_core.Taken], *, ids: tuple[str, ...] = (), nulls: bool | tuple[str, ...] = ()
) -> pl.DataFrame:
    """A frame from native columns, where `ids` may hold the null id and `nulls` (or all) hold NaN for null."""
    made: list[pl.Series] = []
    for name, values, labels in columns:
        if labels is not None:
            made.append(_enum(name, values, labels))
        elif name in ids:
            made.append(_ids(name, values, len(made[0])))
        else:
            column = pl.Series(name, values, nan_to_null=nulls if isinstance(nulls, bool) else name in nulls)
            missing = len(made[0]) - len(column) if made else 0
            made.append(column.append(_nulls(name, pl.Float64, missing)) if missing else column)
    return made[0].to_frame().hstack(made[1:]) if made else pl.DataFrame()
