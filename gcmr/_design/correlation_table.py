"""The columns that a correlation reads, for the fitted table and for new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._structures.layout import codes_key, ids_key
from .._support.types import Array
from .._tables import columns, frames, labelled, levels, times
from ..correlations import Correlation
from .design import Design, Schema
from .expression import places_among, take


def _as_array(column: pd.Series) -> Array:
    return column.to_numpy(object, na_value=None) if column.dtype.kind == "O" else np.array(column)


def purpose_of(correlation: Correlation) -> str:
    """For the message about a column that is missing."""
    return repr(correlation) if correlation._is_composed else type(correlation).__name__


def _named(correlation: Correlation, frame: pd.DataFrame, name: Any) -> pd.Series:
    column = frames.named_column(frame, name, purpose_of(correlation))
    is_ids = correlation._column_roles.get(name) == "ids"
    return levels.exact(levels.ids(column)) if is_ids else columns.uncategorised(column)


def _times(
    column: pd.Series, used: Array, labels: pd.Index, spelling: str | None, is_new: bool
) -> tuple[pd.Series, str | None]:
    used = used & column.notna().to_numpy()
    if not used.any():
        return column, spelling
    parsed, spelling = times.read(column[used], labels[used], spelling, is_new)
    return take(times.as_instants(parsed), places_among(used)), spelling


def _checked_ids(ids: levels.Ids, name: Any, keep: Array, labels: pd.Index) -> Array:
    few = levels.exact(ids.few).rename(name)
    checked = few.astype("category") if columns.is_category(ids.few) else few
    is_used = np.bincount(ids.cells[keep], minlength=len(few)) > 0
    levels.check(ids.by_row(checked)[keep], labels[keep], True, checked[is_used])
    return _as_array(few)[ids.cells]


def fitted_table(
    correlation: Correlation,
    frame: pd.DataFrame,
    in_subset: Array,
    keep: Array,
    ids_of: Callable[[Any], levels.Ids],
) -> tuple[dict[Any, Array], dict[str, Any]]:
    """The columns for every row of the table, and what the schema keeps of how they were read."""
    table, spellings, sources = {}, {}, {}
    for name in correlation.columns:
        if (role := correlation._column_roles.get(name)) == "ids":
            table[name] = _checked_ids(ids_of(name), name, keep, frame.index)
            if table[name].dtype == object:
                table[codes_key(name)] = ids_of(name).codes
            continue
        column = _named(correlation, frame, name)
        if role == "time":
            column, spellings[name] = _times(column, keep, frame.index, None, False)
        table[name] = _as_array(column)
    for what, labels in correlation._labelled.items():
        source = labelled.find_source(frame, in_subset, labels, what)
        if source is not None:
            sources[what], column = source, labelled.source_column(frame, source, what)
            if source != labelled.INDEX:
                levels.check(column[keep], frame.index[keep], are_ids=True)
            table[ids_key(what)] = _as_array(column)
    return table, {"time_spellings": spellings, "id_sources": sources}


def _respelt(column: pd.Series, fitted: Array) -> pd.Series:
    known = levels.as_index(pd.Series(fitted).dropna().unique())
    codes = levels.match(column, known, f"Column {column.name!r} of the new data", are_ids=True)
    values = column.to_numpy(object, copy=True)
    values[codes >= 0] = known[codes[codes >= 0]]
    return levels.exact(pd.Series(values, dtype=object))


def _new_times(column: pd.Series, labels: pd.Index, fitted: Array, spelling: Any) -> pd.Series:
    parsed = _times(column, np.ones(len(column), bool), labels, spelling, True)[0]
    first = pd.Series(fitted).dropna()[:1]
    before = times.read(first, first.index, is_new=True)[0]
    if (before.dtype.kind in "mM") != (parsed.dtype.kind in "mM"):
        raise ValueError(
            f"The coordinate {column.name!r} holds {parsed.dtype} in the new data but "
            f"{before.dtype} in the fitted data. Convert it."
        )
    return times.in_zone(parsed, getattr(before.dtype, "tz", None))


def joined_table(
    correlation: Correlation,
    schema: Schema,
    design: Design,
    new: pd.DataFrame,
    positions: Array,
    designs: dict[Any, Array],
) -> dict[Any, Array]:
    """The fitted table's columns with the new rows at ``positions``, which may lie beyond it."""
    is_fresh = positions >= len(design.in_subset)
    added = dict(designs)
    for name in correlation.columns:
        column, role = _named(correlation, new, name), correlation._column_roles.get(name)
        if role == "ids":
            column = _respelt(column, design.table[name])
        if role == "ids" and any(name in names for names in correlation._id_terms):
            column = levels.with_new_ids(column)
        if role == "time":
            spelling = schema.time_spellings.get(name)
            column = _new_times(column, new.index, design.table[name], spelling)
        added[name] = _as_array(column)
    if correlation._labelled and (others := schema.id_sources.keys() - correlation._labelled):
        raise ValueError(
            f"The fit had {', '.join(others)}, but correlation= has "
            f"{', '.join(correlation._labelled)}. Give it the same id= and the same name of index."
        )
    for what in correlation._labelled.keys() & schema.id_sources.keys():
        source = schema.id_sources[what]
        if source == labelled.INDEX and frames.is_numbered(new.index) and is_fresh.any():
            raise ValueError(
                f"The fitted rows were matched to {what} by their index, but the new rows have "
                "none of their own. Label them in the same way."
            )
        added[ids_key(what)] = _as_array(labelled.source_column(new, source, what))
    table = {}
    for name, values in added.items():
        fitted = design.table[name]
        kinds = {fitted.dtype.kind, values.dtype.kind}
        is_ids = correlation._column_roles.get(name) == "ids"  # which floats would round
        dtype = object if len(kinds) > 1 and ("O" in kinds or is_ids) else None
        parts = [pd.Series(part).astype(dtype or part.dtype) for part in (fitted, values)]
        both = pd.concat(parts, ignore_index=True).to_numpy()
        order = np.arange(len(fitted) + is_fresh.sum())
        order[positions] = len(fitted) + np.arange(len(values))
        table[name] = both[order]
    return table
