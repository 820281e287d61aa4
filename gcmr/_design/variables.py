"""The columns that a formula reads, and how those of new rows are made to agree with them."""

from typing import Any

import pandas as pd

from .._tables import columns, levels, times


def describe(column: pd.Series) -> dict[str, Any]:
    """What `conform` needs. Labels that hardly repeat are no levels, and are not kept."""
    if columns.is_category(column):
        categories = column.cat.categories.tolist()
        return {"kind": "category", "levels": categories, "ordered": bool(column.cat.ordered)}
    if column.dtype.kind in "biuf":
        return {"kind": "boolean" if column.dtype.kind == "b" else "number"}
    if column.dtype.kind == "M":
        return {"kind": "date", "zone": column.dt.tz}
    if column.dtype.kind == "m":
        return {"kind": "duration"}
    values = column.unique()
    distinct = values[pd.notna(values)].tolist()
    return {"kind": "text", "levels": distinct if 2 * len(distinct) <= len(column) else []}


def conform(column: pd.Series, fitted: dict[str, Any], labels: pd.Index) -> pd.Series:
    """A column of new rows with the type and the spelling that it had in the fit."""
    column, kind = levels.tidy(column), fitted.get("kind")
    if kind == "date" and not column.hasnans:
        return times.in_zone(times.read(column, labels, is_new=True)[0], fitted["zone"])
    if kind == "boolean" and column.dropna().isin([0, 1]).all():
        return columns.plain(column.astype(object).astype("boolean"), nullable=True)
    if kind == "number" and column.dtype.kind == "O":
        as_numbers = pd.to_numeric(column.astype(object), errors="coerce")
        return as_numbers if as_numbers.count() == column.count() else column.astype(object)
    if kind not in ("category", "text"):
        return column
    known = levels.as_index(fitted["levels"])
    codes = levels.match(column, known, f"Column {column.name!r} of the new data")
    values = column.to_numpy(object, copy=True)
    values[codes >= 0] = known[codes[codes >= 0]]
    respelt = pd.Series(values, name=column.name, dtype=object)
    if kind == "text":
        return respelt
    unseen = respelt[codes < 0].dropna().unique().tolist()
    return respelt.astype(pd.CategoricalDtype(fitted["levels"] + unseen, fitted["ordered"]))
