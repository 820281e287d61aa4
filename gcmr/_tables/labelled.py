"""Matrices and arrays that carry labels, and the column of a table that holds those labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from . import frames, levels

INDEX = ("index",)  # stands for the row labels where a column's name is expected


class Labels(NamedTuple):
    """Of an array's rows."""

    ids: Array
    name: Any  # of the column that holds them, if the user or the array's index has named one
    is_stated: bool = False  # whether the user has
    keyword: str = "id"  # with which they can

    @classmethod
    def of(cls, ids: Array, stated: Any, index_name: Any) -> "Labels":
        return cls(ids, index_name if stated is None else stated, stated is not None)


def row_ids(values: Any) -> Array | None:
    """The labels of a Series or DataFrame, if they tell its rows apart."""
    if isinstance(values, pd.Series | pd.DataFrame) and values.index.is_unique:
        return values.index.to_flat_index().to_numpy(object)
    return None


def are_numbered(ids: Any) -> bool:
    """Whether the labels are 0, 1, ..., even as text."""
    return all(str(label) == str(at) for at, label in enumerate(ids))


def index_name(values: Any) -> Any:
    """What a Series or DataFrame calls its row labels, or None."""
    return values.index.name if isinstance(values, pd.Series | pd.DataFrame) else None


def are_stand_ins(header: Array) -> bool:
    """Whether they are 0, 1, ... or R's V1, V2, ..., which a matrix without labels is given."""
    return are_numbered(header) or all(name == f"V{at}" for at, name in enumerate(header, 1))


def as_table(matrix: Any) -> Any:
    """With its labels in the index, if it is a file that was read with them as a first column."""
    matrix = frames.to_pandas(matrix)
    has_extra_column = isinstance(matrix, pd.DataFrame) and matrix.shape[1] == len(matrix) + 1
    return matrix.set_index(matrix.columns[0]) if has_extra_column else matrix


def square_matrix(matrix: Any, what: str) -> tuple[Any, Array | None]:
    """The entries, with the columns in the order of the rows, and the labels if there are any."""
    matrix = as_table(matrix)
    if not isinstance(matrix, pd.DataFrame):
        return matrix, None
    rows, header = row_ids(matrix), row_ids(matrix.T)
    if rows is None or header is None or len(rows) != len(header):
        return matrix.to_numpy(), rows
    order = levels.match(rows, header)
    if (order >= 0).all() and not (are_numbered(rows) and not np.diag(matrix).any()):
        return matrix.to_numpy()[:, order], rows
    if are_numbered(rows):
        return matrix.to_numpy(), rows if are_stand_ins(header) else header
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


def _are_row_labels(ids: Array, index: pd.Index, in_subset: Array) -> bool:
    """Whether the ids are the table's own row labels, and do not just coincide with them."""
    own = index[in_subset].to_flat_index()
    is_found = levels.match(own, ids) >= 0
    if index.dtype.kind not in "iu":
        return bool(is_found.any())  # any others are mistakes, which are named later
    counts_from_one = are_numbered([0, *ids]) and index.name is None
    has_others = not levels.as_index(ids).isin(index).all()
    return bool(is_found.all()) and not (has_others and (counts_from_one or index.min() == 0))


def find_source(frame: pd.DataFrame, in_subset: Array, labels: Labels, what: str) -> Any:
    """The column that says which of the ids each row is, `INDEX`, or None to go by position."""
    ids, name, is_stated, keyword = labels
    if is_stated or (name is not None and name in frame.columns):
        return name
    if are_numbered(ids):
        return _numbered_source(frame, in_subset, len(ids), what)
    if _are_row_labels(ids, frame.index, in_subset):
        return INDEX
    of_text = [own for own, dtype in frame.dtypes.items() if dtype.kind in "OU"]
    if len(of_text) == 1 and all(isinstance(label, str) for label in ids):
        return of_text[0]  # no other column could hold names
    raise ValueError(
        f"{what} has the labels {messages.listing(ids)}, which are not those of the data's index. "
        f"Name the column that holds them with {keyword}=, or give a plain array that has the "
        "data's rows in order."
    )
