"""Columns of any dtype as plain ones, and as checked numbers."""

import numpy as np
import pandas as pd
from pandas.api import types

from .._support import messages
from .._support.types import Array
from .numerals import reject_numbers_in_text

_PLAIN = np.dtype(np.int64), np.dtype(float), np.dtype(bool)


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def plain(column: pd.Series, nullable: bool = False) -> pd.Series:
    """The column as int64, float64, bool, dates, objects or a categorical.

    Booleans and whole numbers with missing values become floats, unless ``nullable``.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype in _PLAIN:
        return column
    if isinstance(column.dtype, pd.ArrowDtype) and not types.is_numeric_dtype(column.dtype):
        values = column.array.__arrow_array__().to_pandas()
        column = values.set_axis(column.index).rename(column.name)
    dtype = column.dtype
    if is_category(column) or isinstance(dtype, pd.PeriodDtype) or dtype.kind in "mM":
        return column
    if types.is_numeric_dtype(dtype):
        kind = {"b": "boolean", "i": "integer", "u": "integer"}.get(dtype.kind, "floating")
    else:
        column = column if dtype == np.dtype(object) else column.astype(object)
        kind = types.infer_dtype(column.to_numpy(), skipna=True)
    if kind == "boolean" and (nullable or not column.hasnans):
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "integer" and dtype.kind in "uO" and not abs(column.dropna()).lt(2**63).all():
        return column.astype(object)  # ids, which floats would round
    if kind == "integer" and (nullable or not column.hasnans):
        return column.astype("Int64" if column.hasnans else np.int64)  # narrower ones overflow
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    return column


def uncategorised(column: pd.Series) -> pd.Series:
    """A plain column, with categories of numbers as those numbers."""
    column = plain(column)
    if is_category(column) and types.is_numeric_dtype(column.cat.categories.dtype):
        return plain(column.astype(object))
    return column


def numbers(column: pd.Series, what: str, labels: pd.Index, remedy: str = "") -> Array:
    """A column of finite numbers."""
    column = uncategorised(column)
    if not types.is_numeric_dtype(column.dtype) and types.infer_dtype(column) != "integer":
        reject_numbers_in_text(column, labels)
        raise ValueError(f"{what} must hold numbers, not {messages.listing(column.unique())}.")
    values = np.array(column, dtype=float)
    require_finite(values, what, labels, remedy)
    return values


def require_finite(values: Array, what: str, labels: pd.Index, remedy: str = "") -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        remedy = remedy or "Correct those rows, or set them to NaN in the data to drop them."
        raise ValueError(
            f"{what} is not finite in {messages.rows(labels, bad)} "
            f"({messages.listing(values[bad])}). {remedy}"
        )
