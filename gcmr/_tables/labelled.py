"""Matrices and arrays that carry labels, and the column of a table that holds those labels."""

from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from . import frames, levels

INDEX = ("index",)  # stands for the row labels where a column's name is expected


def row_ids(values: Any) -> Array | None:
    """The labels of a Series or DataFrame, if they tell its rows apart."""
    if isinstance(values, pd.Series | pd.DataFrame) and values.index.is_unique:
        return values.index.to_flat_index().to_numpy(object)
    return None


def are_numbered(ids: Any) -> bool:
    """Whether the labels are 0, 1, ..., even as text."""
    return all(str(label) == str(at) for at, label in enumerate(ids))


def square_matrix(matrix: Any, what: str) -> tuple[Any, Array | None]:
    """The entries, with the columns in the order of the rows, and the labels if there are any."""
    matrix = frames.to_pandas(matrix)
    if not isinstance(matrix, pd.DataFrame):
        return matrix, None
    if matrix.shape[1] == len(matrix) + 1:  # a file read with its labels as the first column
        matrix = matrix.set_index(matrix.columns[0])
    rows, header = row_ids(matrix), row_ids(matrix.T)
    if rows is None or header is None or len(rows) != len(header):
        return matrix.to_numpy(), rows
    order = levels.match(rows, header)
    if (order >= 0).all() and not (are_numbered(rows) and not np.diag(matrix).any()):
        return matrix.to_numpy()[:, order], rows
    if are_numbered(rows):
        return matrix.to_numpy(), rows if are_numbered(header) else header
    if (order >= 0).any() and not are_numbered(header):
        raise ValueError(
            f"{what} has rows that its header lacks: {messages.listing(rows[order < 0])}. Give "
            "the rows and the columns the same labels."
        )
    return matrix.to_numpy(), rows


def source_column(frame: pd.DataFrame, source: Any, what: str) -> pd.Series:
    if source == INDEX:
        return pd.Series(frame.index.to_flat_index(), name="the index")
    return levels.ids(frames.named_column(frame, source, f"matching the labels of {what}"))


def _places(column: pd.Series, ids: Array, is_index: bool) -> Array | None:
    """Where each value is among the ids, if the column is plainly one of them."""
    n_distinct = column.nunique()
    if n_distinct < min(len(ids), len(column)) / 2 or not n_distinct:
        return None
    if column.dtype.kind == "f" and (column.dropna() % 1).any():
        return None
    places = levels.match(column, ids)
    n_found = len(np.unique(places[places >= 0]))
    if is_index or isinstance(ids[0], str):  # a few that differ are mistakes, to be named later
        return places if n_found > 0.5 * min(len(ids), n_distinct) else None
    # Whole numbers may coincide with the ids, as counts do, so these must agree in full.
    return places if n_found in (len(ids), len(column)) else None


def _numbered_source(frame: pd.DataFrame, in_subset: Array, n_ids: int, what: str) -> Any:
    """Labels 0, 1, ... may be no labels at all, so they count only where positions cannot."""
    index = frame.index[in_subset]
    if frames.is_numbered(frame.index) or index.dtype.kind not in "iu" or not index.is_unique:
        return None
    if not (len(index) and index.min() >= 0 and index.max() < n_ids):
        return None
    if n_ids not in (len(frame), len(index)):
        return INDEX
    if index.is_monotonic_increasing:
        return None
    raise ValueError(
        f"{what} is labelled 0, 1, ... and the data have those labels in another order, so it "
        "could be meant by label or by position. Use data.sort_index() for the first. For the "
        "second, use data.reset_index(drop=True) or give a plain array."
    )


def find_source(frame: pd.DataFrame, in_subset: Array, ids: Array, what: str) -> Any:
    """The column that says which of the ids each row is, `INDEX`, or None to go by position."""
    if are_numbered(ids):
        return _numbered_source(frame, in_subset, len(ids), what)
    rows = frame[in_subset]
    is_own_index = (
        not frames.is_numbered(frame.index) or levels.as_index(ids).isin(frame.index).all()
    )
    if is_own_index and _places(source_column(rows, INDEX, what), ids, True) is not None:
        return INDEX
    repeated = set(map(str, frame.columns[frame.columns.duplicated()]))
    found = {}
    for name in frames.column_names(frame):
        if name in repeated or not pd.api.types.is_hashable(_first_value(rows, name)):
            continue
        places = _places(source_column(rows, name, what), ids, False)
        if places is not None:
            found[name] = places
    names = list(found)
    if any(not np.array_equal(found[name], found[names[0]]) for name in names):
        raise ValueError(
            f"The labels of {what} are in more than one column ({messages.listing(names)}), and "
            "those disagree. Make the right one the index, with data.set_index."
        )
    return names[0] if names else None


def _first_value(frame: pd.DataFrame, name: str) -> Any:
    return next(iter(frames.named_column(frame, name, "")), None)
