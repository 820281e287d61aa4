"""Tables and columns of any library and dtype, as plain pandas and NumPy."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .. import _messages
from .._typing import Array

_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s*(\d[\d,.' \xa0]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")  # noqa: RUF001
_MOST_NUMBERED_LEVELS = 10


def as_frame(data: Any) -> pd.DataFrame:
    """The table as a DataFrame, which may share its memory and so must not be written to."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        frame = data.to_pandas()
        # Polars and Arrow list unordered levels as first seen, which would tie them to row order.
        for name, column in frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
                frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
        return frame
    if isinstance(data, Mapping):
        return pd.DataFrame(data, index=[0] if all(map(np.isscalar, data.values())) else None)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        "The data must be a pandas, polars or Arrow table or a dict of columns, not "
        f"{type(data).__name__}."
    )


def named_column(frame: pd.DataFrame, name: Any, purpose: str) -> pd.Series:
    if name not in frame.columns:
        raise ValueError(
            f"The data have no column {name!r} for "
            f"{purpose}.{_messages.suggestion(name, frame.columns)}"
        )
    if isinstance(frame[name], pd.DataFrame):
        raise ValueError(f"The data have more than one column named {name!r}. Rename them.")
    return frame[name].reset_index(drop=True)


def _aligned(column: pd.Series, index: pd.Index, keyword: str) -> pd.Series:
    """In the order of ``index``, if it has the same labels in another order."""
    own = column.index
    if own.equals(index) or len(own) != len(index) or not (own.is_unique and own.isin(index).all()):
        return column
    if keyword != "subset" and own.equals(pd.RangeIndex(len(own))):
        raise ValueError(
            f"{keyword} has the data's row labels in another order, so it could be meant by label "
            "or by position. Give a column name, or an array in the data's order."
        )
    return column.reindex(index)


def by_row(value: Any, frame: pd.DataFrame, keyword: str, in_subset: Array) -> pd.Series:
    """A keyword that names a column or index level, or gives one value a row."""
    if isinstance(value, str):
        if value not in frame.columns and value in frame.index.names:
            return pd.Series(frame.index.get_level_values(value), name=value)
        return named_column(frame, value, f"{keyword}=")
    if np.isscalar(value) and keyword in ("offset", "exposure"):
        value = np.full(len(frame), value)
    if isinstance(value, pd.Series):
        value = _aligned(value, frame.index, keyword)
    if isinstance(value, pd.DataFrame | np.ndarray) and value.shape[1:] == (1,):
        value = np.asarray(value)[:, 0]
    if np.isscalar(value) or getattr(value, "ndim", 1) != 1:
        raise ValueError(f"{keyword} must be a column name or have one value for each row.")
    column = pd.Series(value.to_pandas() if hasattr(value, "to_pandas") else value, name=keyword)
    column = column.reset_index(drop=True)
    if len(column) == len(frame):
        return column
    if len(column) == in_subset.sum():
        return column.set_axis(np.flatnonzero(in_subset)).reindex(range(len(frame)))
    raise ValueError(
        f"{keyword} has {len(column)} values, but the data have {len(frame)} rows. Give one for "
        "each row, or the name of a column."
    )


def plain(column: pd.Series) -> pd.Series:
    """The column as int64, float64, bool, dates, objects or a categorical of its used levels."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if types.is_bool_dtype(dtype):
        return column.astype(float if column.hasnans else bool)
    if types.is_integer_dtype(dtype) and not column.hasnans:
        return column.astype(np.int64)  # narrower types overflow silently in a formula
    if types.is_numeric_dtype(dtype):
        values = column.to_numpy(float, na_value=np.nan)
        return pd.Series(values, index=column.index, name=column.name)
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "mM"
    ):
        return column
    values = column.astype(object)
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("boolean", "integer") and not values.hasnans:
        return values.astype(bool if kind == "boolean" else np.int64)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return values.where(values.notna(), np.nan).astype(float)
    return values


def reject_numbers_in_text(column: pd.Series, labels: pd.Index, or_else: str = "") -> None:
    """Text that is mostly numbers would silently become a factor with a level for each."""
    if column.dtype != object:
        return
    codes, levels = pd.factorize(column.astype(str))
    looks_numeric = np.array([bool(_NUMBER.fullmatch(level)) for level in levels])
    are_codes = len(levels) <= _MOST_NUMBERED_LEVELS and all(level.isdigit() for level in levels)
    if are_codes or (
        looks_numeric[codes].mean() < 0.5 and looks_numeric.sum() <= _MOST_NUMBERED_LEVELS
    ):
        return
    unread = pd.to_numeric(column, errors="coerce").isna().to_numpy()
    example = (
        f" ({_messages.listing(column[unread].unique())} in {_messages.rows(labels, unread)})"
        if unread.any()
        else ""
    )
    raise ValueError(
        f"Column {column.name!r} holds numbers as text{example}. Convert it with "
        f"pandas.to_numeric, or read the file with decimal=, thousands= or na_values={or_else}."
    )


def numbers(column: pd.Series, what: str, labels: pd.Index, remedy: str = "") -> Array:
    """A column of finite numbers."""
    column = plain(column)
    if not types.is_numeric_dtype(column.dtype):
        reject_numbers_in_text(column, labels)
        raise ValueError(f"{what} must hold numbers, not {_messages.listing(column.unique())}.")
    values = np.array(column, dtype=float)
    require_finite(values, what, labels, remedy)
    return values


def require_finite(values: Array, what: str, labels: pd.Index, remedy: str = "") -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        remedy = remedy or "Correct those rows, or set them to NaN in the data to drop them."
        raise ValueError(
            f"{what} is not finite in {_messages.rows(labels, bad)} "
            f"({_messages.listing(values[bad])}). "
            f"{remedy}"
        )


def subset_mask(subset: Any, index: pd.Index) -> Array:
    """Booleans by row, from booleans or from labels of the index."""
    if subset is None:
        return np.ones(len(index), bool)
    chosen = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if types.infer_dtype(chosen, skipna=True) != "boolean":
        unknown = chosen[~chosen.isin(index)]
        if len(unknown):
            raise ValueError(f"subset has labels that the data lack: {_messages.listing(unknown)}.")
        return index.isin(chosen)
    mask = by_row(subset, pd.DataFrame(index=index), "subset", np.ones(len(index), bool))
    return mask.astype("boolean").to_numpy(bool, na_value=False)
