"""The order of the rows in their groups, and the signs that their times are being misread."""

import numpy as np
import pandas as pd

from .._structures.layout import edges_of, gaps_within, ranges
from .._support import messages
from .._support.types import Array
from .._tables import times
from .time_scale import TimeScale

_PARTS_OF_YEARS = {10: ("quarter", 4), 100: ("week", 53), 1000: ("day", 366)}


def places_in_groups(groups: Array, dates: pd.Series | None = None) -> Array:
    """0, 1, ... within each group: in the order of the dates if there are any, else of the rows."""
    order = np.lexsort([groups] if dates is None else [dates.array.asi8, groups])
    sizes, places = np.diff(edges_of(groups[order])), np.empty(len(groups), np.int64)
    places[order] = ranges(0 * sizes, sizes)
    return places


def earlier_rows(groups: Array, time: Array, lag: int) -> Array:
    """For each row, the last one of its group that is ``lag`` steps earlier, or -1."""
    slots = pd.MultiIndex.from_arrays([groups, time.astype(float)])
    candidates = np.flatnonzero(~slots.duplicated(keep="last") & ~np.isnan(time))
    found = slots[candidates].get_indexer(pd.MultiIndex.from_arrays([groups, time - float(lag)]))
    return np.append(candidates, -1)[found]


def index_steps(index: pd.Index, groups: Array) -> tuple[TimeScale, Array] | None:
    """The scale and the steps of an index of dates, if it is one."""
    dates = times.date_index(index)
    if dates is None:
        return None
    scale = TimeScale.read(dates, groups, index, needs_grid=False)
    return scale, scale.steps(dates, index)


def reject_uneven_index(index: pd.Index, groups: Array) -> None:
    """Without ``time``, each row would be one step after the last, whatever its date."""
    found = index_steps(index, groups)
    if found is None:
        return
    order = np.lexsort([found[1], groups])
    is_uneven = (np.diff(found[1][order]) != 1) & (np.diff(groups[order]) == 0)
    if is_uneven.any():
        raise ValueError(
            "The dates of the index have gaps or repeats, before "
            f"{messages.rows(index, order[1:][is_uneven])}, but without time= each row would count "
            "as one step after the last. Give time=data.index to count the gaps, groups= if there "
            "are several series, or call reset_index() to count only the rows."
        )


def reject_gaps_of_subset(
    series: Array, in_subset: Array, labels: pd.Index, are_levels: bool
) -> None:
    """Rows that ``subset`` takes from a series could be gaps in it, or another series' rows.

    ``series`` has a code for every row of the table, or -1. Where the places ``are_levels``, all
    that matters is that each series has lost the same ones.
    """
    located = np.flatnonzero(series >= 0)
    is_kept = in_subset[located]
    whole, rows = places_in_groups(series[located])[is_kept], located[is_kept]
    own = places_in_groups(series[rows])
    skipped = pd.Series(whole - own)
    usual = skipped.groupby(own if are_levels else series[rows]).transform("first")
    if (is_moved := (skipped != usual).to_numpy()).any():
        raise ValueError(
            f"subset= takes rows out of a series, before {messages.rows(labels, rows[is_moved])}, "
            "and without time= they could count as gaps or not. Give time=, or to count only the "
            "rows that remain, filter the table first."
        )


def _part_of_year(values: Array) -> str | None:
    """What follows the year, if the numbers look like 201952 and 202001."""
    for base, (name, most) in _PARTS_OF_YEARS.items():
        years, parts = np.divmod(values, base)
        if 1600 <= years.min() < years.max() <= 2200 and parts.min() >= 1 and parts.max() <= most:
            return name
    return None


def warn_of_doubtful_steps(
    column: pd.Series, scale: TimeScale, steps: Array, groups: Array
) -> None:
    gaps = gaps_within(steps, groups)
    gaps = gaps[gaps > 0]
    if scale.unit == "unit" and (part := _part_of_year(steps * scale.step)):
        message = (
            f"look like a year followed by a {part}, but are read as plain numbers, with a long "
            "gap at each new year. If they are dates, convert them with pandas.to_datetime"
        )
    elif len(gaps) and gaps.min() > 1:
        message = (
            f"are never one step ({scale}) apart, so the correlation at one step is found only "
            "from longer lags. Number the occasions 1, 2, ..., or use Matern on one coordinate"
        )
    elif scale.unit == "unit" and scale.step > 1:
        message = (
            f"are never 1 apart, so one step is taken as {scale}, which divides every gap. Divide "
            f"them by {scale.step} to say so yourself, or use Matern on one coordinate"
        )
    else:
        return
    messages.warn(
        f"The times in {column.name!r} {message}.{times.serial_hint(column)}", UserWarning
    )
