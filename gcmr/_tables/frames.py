"""Tables of any library as pandas, and their columns by name or by row."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._support import messages
from .._support.types import Array


def _declared_orders(table: Any) -> set[str]:
    """The columns of an Arrow table that came from pandas, with the order of their levels."""
    metadata = getattr(getattr(table, "schema", None), "pandas_metadata", None) or {}
    return {column["name"] for column in metadata.get("columns", ())}


def _unrounded(converted: pd.Series, original: Any) -> pd.Series:
    """Whole numbers with gaps come as floats, which would merge long ids."""
    if converted.dtype.kind != "f" or not abs(converted).max() > 2**53:
        return converted
    values = original.to_pylist() if hasattr(original, "to_pylist") else original.to_list()
    return pd.Series(pd.array(values), converted.index, name=converted.name)


def to_pandas(values: Any) -> Any:
    """A polars or Arrow table or column as pandas; anything else as it is."""
    if not hasattr(values, "to_pandas"):
        return values
    is_polars = type(values).__module__.startswith("polars")

    def in_order(column: pd.Series) -> pd.Series:
        """Levels listed as first seen are sorted, so that they owe nothing to the row order."""
        if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
            return column
        levels = column.cat.categories
        if is_polars or list(levels) == list(column.dropna().unique()):
            return column.cat.reorder_categories(levels.sort_values())
        return column

    converted = values.to_pandas()
    if isinstance(converted, pd.Series):
        return in_order(_unrounded(converted, values))
    for name in set(converted.select_dtypes(float)):
        if converted[name].hasnans:
            converted[name] = _unrounded(converted[name], values[name])
    for name in set(converted.select_dtypes("category")) - _declared_orders(values):
        converted[name] = in_order(converted[name])
    return converted


def as_frame(data: Any) -> pd.DataFrame:
    """The table as a DataFrame, which may share its memory and so must not be written to."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        return to_pandas(data)
    if isinstance(data, Mapping):
        columns = {name: to_pandas(column) for name, column in data.items()}
        return pd.DataFrame(columns, index=[0] if all(map(np.isscalar, data.values())) else None)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        "The data must be a pandas, polars or Arrow table or a dict of columns, not "
        f"{type(data).__name__}."
    )


def column_names(frame: pd.DataFrame) -> list[str]:
    """Every name that `named_column` finds, as text."""
    levels = [name for name in frame.index.names if name is not None]
    return list(dict.fromkeys(map(str, [*frame.columns, *levels])))


def column_hint(name: Any, frame: pd.DataFrame) -> str:
    """For a message: the nearest column to one that is missing, or else those that there are."""
    names = column_names(frame)
    if len(names) <= 2 and any(re.search(r"[;\t|,]", each) for each in names):
        return f" The columns are {messages.listing(names)}: read the file with another sep=."
    if hint := messages.suggestion(name, names):
        return hint
    has_no_header = sum(each.startswith("Unnamed: ") for each in names) > len(names) / 3
    remedy = " If the file has lines above its header, read it with skiprows=." * has_no_header
    return f" The columns are {messages.listing(names, 20) or 'none'}.{remedy}"


def named_column(frame: pd.DataFrame, name: Any, purpose: str) -> pd.Series:
    """A column or an index level. The names 7 and "7" find each other."""
    if (
        isinstance(name, str)
        and frame.columns.nlevels == 1
        and frame.columns.is_unique
        and name in frame.columns
    ):
        return frame[name].reset_index(drop=True)
    for is_exact in True, False:
        spell = (lambda label: label) if is_exact else str
        found = [at for at, label in enumerate(frame.columns) if spell(label) == spell(name)]
        if len(found) > 1:
            raise ValueError(f"The data have more than one column named {name!r}. Rename them.")
        if found:
            return frame.iloc[:, found[0]].reset_index(drop=True).rename(name)
    for at, label in enumerate(frame.index.names):
        if label is not None and str(label) == str(name):
            return pd.Series(frame.index.get_level_values(at), name=name)
    raise ValueError(f"The data have no column {name!r} for {purpose}.{column_hint(name, frame)}")


def is_numbered(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, ..., as pandas gives a table that has none."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def renumbered(values: Any) -> Any:
    """A column or table with the labels 0, 1, ... It is the same object if it has them."""
    index = values.index
    is_done = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return values if is_done and index.name is None else values.reset_index(drop=True)


def names_given(value: Any, frame: pd.DataFrame, keyword: str) -> list[Any]:
    """The columns that a keyword names, or none if it holds the values themselves."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, int | np.integer) and keyword not in ("offset", "exposure", "trials"):
        return [value]
    if keyword != "groups" or not isinstance(value, list | tuple) or len(value) > frame.size:
        return []
    if len(value) == len(frame) or not all(map(np.isscalar, value)):
        return []
    known = set(column_names(frame))
    if all(isinstance(name, str) for name in value):
        return list(value) if known.intersection(value) else []
    return list(value) if all(name in frame.columns for name in value) else []


def _aligned(column: pd.Series, index: pd.Index, keyword: str, in_subset: Array) -> pd.Series:
    """In the order of ``index``, if its own labels say where each value belongs."""
    own, needed = column.index, index[in_subset]
    if own.equals(index) or own.equals(needed) or not own.is_unique:
        return column
    is_known = needed.isin(own)
    if is_known.any() and not (is_known.all() or is_numbered(own) or is_numbered(index)):
        raise ValueError(
            f"{keyword} has some of the data's row labels, but not those of "
            f"{messages.rows(needed, ~is_known)}. Give it the data's index, or give an array in "
            "the data's order."
        )
    if not is_known.all() or (is_numbered(index) and not own.isin(index).all()):
        return column
    if keyword != "subset" and is_numbered(own) and len(own) in (len(index), len(needed)):
        raise ValueError(
            f"{keyword} has the data's row labels in another order, so it could be meant by label "
            "or by position. Give a column name, or an array in the data's order."
        )
    return column.reindex(index)


def by_row(value: Any, frame: pd.DataFrame, keyword: str, in_subset: Array) -> pd.Series:
    """A keyword that names one column or index level, or gives one value a row."""
    if names := names_given(value, frame, keyword):
        return named_column(frame, names[0], f"{keyword}=")
    value = to_pandas(value)
    if np.isscalar(value) and keyword in ("offset", "exposure", "trials"):
        value = np.full(len(frame), value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        value = _aligned(value, frame.index, keyword, in_subset)
    if isinstance(value, np.ndarray) and value.shape[1:] == (1,):
        value = value[:, 0]
    if np.isscalar(value) or getattr(value, "ndim", 1) != 1:
        raise ValueError(f"{keyword} must be a column name or have one value for each row.")
    column = pd.Series(value, name=keyword).reset_index(drop=True)
    if len(column) == len(frame):
        return column
    if len(column) == in_subset.sum():
        column = column.astype("Int64") if column.dtype == np.int64 else column  # or it is rounded
        return column.set_axis(np.flatnonzero(in_subset)).reindex(range(len(frame)))
    raise ValueError(
        f"{keyword} has {len(column)} values, but the data have {len(frame)} rows. Give one for "
        "each row, or the name of a column."
    )


def subset_mask(subset: Any, index: pd.Index) -> Array:
    """Booleans by row, from booleans or from labels of the index."""
    if subset is None:
        return np.ones(len(index), bool)
    chosen = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if types.infer_dtype(chosen, skipna=True) != "boolean":
        unknown = chosen[~chosen.isin(index)]
        if len(unknown):
            raise ValueError(f"subset has labels that the data lack: {messages.listing(unknown)}.")
        return index.isin(chosen)
    mask = by_row(subset, pd.DataFrame(index=index), "subset", np.ones(len(index), bool))
    return mask.astype("boolean").to_numpy(bool, na_value=False)


def in_order_of(names: list[str], values: Any, what: str) -> Any:
    """A Series' entries or a DataFrame's columns, matched to the names if they are labelled."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    own = values.index if isinstance(values, pd.Series) else values.columns
    if own.equals(pd.Index(names)) or not own.isin(names).any():
        return values
    if lacking := [name for name in names if name not in own]:
        raise ValueError(
            f"{what} is labelled, but lacks {messages.listing(lacking)}."
            f"{messages.suggestion(lacking[0], own.difference(names, False))} Label it with "
            f"{messages.listing(names, 20)}, or give a plain array in that order."
        )
    return values[names]
