"""Columns of any dtype as plain ones, and as checked numbers."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from .._support import messages
from .._support.types import Array

_DIGITS = r"(?:\d(?:[\d,.' \xa0]*\d)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"\s*[<>]?\s*[-+−]?[$€£]?\s*{_DIGITS}\.?\s*%?\s*")  # noqa: RUF001
_WITH_UNIT = re.compile(rf"\s*(?P<before>\D*?)[-+−]?(?P<number>{_DIGITS})(?P<after>(?:\D.*)?)")  # noqa: RUF001
_MOST_NUMBERED_LEVELS = 10


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def plain(column: pd.Series, nullable: bool = False) -> pd.Series:
    """The column as int64, float64, bool, dates, objects or a categorical.

    Booleans and whole numbers with missing values become floats, unless ``nullable``.
    """
    if isinstance(column.dtype, pd.ArrowDtype) and not types.is_numeric_dtype(column.dtype):
        values = column.array.__arrow_array__().to_pandas()
        column = values.set_axis(column.index).rename(column.name)
    dtype = column.dtype
    if is_category(column) or isinstance(dtype, pd.PeriodDtype) or dtype.kind in "mM":
        return column
    if types.is_numeric_dtype(dtype):
        kind = {"b": "boolean", "i": "integer", "u": "integer"}.get(dtype.kind, "floating")
    else:
        column = column.astype(object)
        kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean" and (nullable or not column.hasnans):
        return column.astype("boolean" if column.hasnans else bool)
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


def _has_one_unit(levels: pd.Index) -> bool:
    """Whether most labels are a quantity in one unit, as "5 mg" and "USD 1.5" are."""
    found = [match for match in map(_WITH_UNIT.fullmatch, levels) if match]
    has_fractions = any(re.search(r"[.,]\d", match["number"]) for match in found)
    units = pd.Series(
        [
            (match["before"].strip(), match["after"].strip())
            for match in found
            if has_fractions or not match["before"].strip()  # "Week 12" is a name
        ]
    )
    commonest = max(units.value_counts(), default=0)
    return commonest > max(_MOST_NUMBERED_LEVELS, 0.6 * len(levels))


def reject_numbers_in_text(column: pd.Series, labels: pd.Index, or_else: str = "") -> None:
    """Text that is mostly numbers would silently become a factor with a level for each."""
    if column.dtype != object or column.isna().all():
        return
    is_present = column.notna().to_numpy()
    column, labels = column[is_present], labels[is_present]
    codes, levels = pd.factorize(column.astype(str))
    if len(levels) <= _MOST_NUMBERED_LEVELS and all(level.isdigit() for level in levels):
        return  # codes of categories
    is_number = np.array([bool(_NUMBER.fullmatch(level)) for level in levels])
    if is_number[codes].mean() >= 0.5 or is_number.sum() > _MOST_NUMBERED_LEVELS:
        remedy = "Convert it with pandas.to_numeric, or read the file with decimal=, thousands= or "
        remedy += "na_values="
    elif len(levels) > _MOST_NUMBERED_LEVELS and _has_one_unit(levels):
        remedy = "Remove the unit, and convert it with pandas.to_numeric"
    else:
        return
    unread = pd.to_numeric(column, errors="coerce").isna().to_numpy()
    example = ""
    if unread.any():
        shown = messages.listing(column[unread].unique())
        example = f" ({shown} in {messages.rows(labels, unread)})"
    raise ValueError(f"Column {column.name!r} holds numbers as text{example}. {remedy}{or_else}.")


def numbers(column: pd.Series, what: str, labels: pd.Index, remedy: str = "") -> Array:
    """A column of finite numbers."""
    column = uncategorised(column)
    if not types.is_numeric_dtype(column.dtype):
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
