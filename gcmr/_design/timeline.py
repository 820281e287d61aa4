"""Which rows form one series, and where each row stands in its own."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._structures.layout import as_first_seen, is_nested
from .._support import messages
from .._support.types import Array
from .._tables import levels, times
from ..correlations import Correlation
from . import ordering
from .time_scale import TimeScale, reject_repeats


class Timeline:
    """The series are the ``groups``. Without those, they are the levels of one of the correlation's
    terms: the coarsest in which no time repeats, or else the one that holds all the others.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        in_subset: Array,
        groups: list[pd.Series],
        time: pd.Series | None,
        correlation: Correlation,
        notes: list[str],
        ids_of: Callable[[Any], levels.Ids],
    ) -> None:
        self.frame, self.in_subset, self.groups, self.time = frame, in_subset, groups, time
        self.correlation, self.notes, self.ids_of = correlation, notes, ids_of
        self._known: dict[tuple[Any, ...], tuple[Array, pd.Index]] = {}

    # Series

    def coded(self, names: tuple[Any, ...]) -> tuple[Array, pd.Index]:
        """Each row's code in some columns, or in the groups if none; and the labels.

        It is -1 for a row that lacks one, or is not in the subset.
        """
        if names not in self._known:
            named = list(map(self.ids_of, names))
            codes, labels = np.where(self.in_subset, 0, -1), pd.Index([0])
            if len(named) == 1:
                rows = self.in_subset & (named[0].codes >= 0)
                codes[~rows] = -1
                codes[rows], used = as_first_seen(named[0].codes[rows])
                labels = named[0].labels[used]
            elif ids := [each.by_row(each.few) for each in named] or self.groups:
                codes[self.in_subset], labels = pd.factorize(levels.combined(ids)[self.in_subset])
            self._known[names] = codes, labels
        return self._known[names]

    @cached_property
    def terms(self) -> list[tuple[Any, ...]]:
        """The columns of each term that has ids, from the fewest levels to the most."""
        named = dict.fromkeys(filter(None, self.correlation._id_terms))
        return sorted(named, key=lambda names: (len(self.coded(names)[1]), sorted(map(str, names))))

    @cached_property
    def outermost(self) -> tuple[Any, ...]:
        """The columns of the term within whose levels all the correlation lies, if there is one."""
        if self.groups or not self.terms or () in self.correlation._id_terms:
            return ()
        outer, *inner = (self.coded(names)[0] for names in self.terms)
        return self.terms[0] if all(is_nested(own, outer) for own in inner) else ()

    @cached_property
    def columns(self) -> tuple[Any, ...]:
        """Those whose levels are the series, where no ``groups`` say so."""
        if self.groups or not self.terms or self.time is None:
            return self.outermost
        steps = pd.factorize(self.time)[0]
        is_apart = bool(self.outermost) and self.correlation._reads_time
        for names in self.terms if is_apart else [(), *self.terms]:
            pairs = pd.DataFrame({"series": self.coded(names)[0], "time": steps})
            if not pairs[pairs.min(axis=1) >= 0].duplicated().any():
                return names
        return self.outermost

    @property
    def series(self) -> Array:
        return self.coded(self.columns)[0]

    def series_in_use_first(self, keep: Array) -> tuple[Array, list[Any]]:
        """Codes and labels, in which a series with no complete row comes last."""
        codes, labels = self.coded(self.columns)
        order = as_first_seen(np.concatenate([codes[keep], codes[(codes >= 0) & ~keep]]))[1]
        return np.append(np.argsort(order), -1)[codes], labels[order].tolist()

    def _series_of_table(self) -> Array:
        """Codes for the rows outside the subset too, as far as their ids are known."""
        ids = [each.by_row(each.few) for each in map(self.ids_of, self.columns)] or self.groups
        return pd.factorize(levels.combined(ids))[0] if ids else np.zeros(len(self.frame), int)

    # Times

    def _places(self, sets_correlation: bool, are_levels: bool = False) -> Array:
        """Without ``time``: each row's place in its series, by the index if that holds dates."""
        located = self.series >= 0
        series, index = self.series[located], self.frame.index[located]
        places = np.zeros(len(located), np.int64)
        places[located] = ordering.places_in_groups(series)
        dates = times.date_index(index)
        if sets_correlation and dates is None and not self.in_subset.all():
            ordering.reject_gaps_of_subset(
                self._series_of_table(), self.in_subset, self.frame.index, are_levels
            )
        if dates is None or not sets_correlation:
            return places
        ordering.reject_uneven_index(index, series)
        by_date = ordering.places_in_groups(series, dates)
        note = "The rows are taken in the order of the dates in the index."
        if np.any(by_date != places[located]) and note not in self.notes:
            self.notes.append(note)
        places[located] = by_date
        return places

    def _times_of(self, rows: Array) -> pd.Series:
        assert self.time is not None
        return self.time[rows].reset_index(drop=True)

    def _has_time(self, series: Array) -> Array:
        return (series >= 0) & pd.notna(self.time).to_numpy()

    def steps(self, keep: Array) -> tuple[TimeScale, Array, Array]:
        """The scale, the steps of the rows in use, and every row's place in its series."""
        correlation, labels = self.correlation, self.frame.index[keep]
        if self.time is None and correlation._needs_time:
            raise ValueError(
                f"{correlation!r} needs time=, since the order of the rows does not say which "
                "of them were at one time."
            )
        if self.time is None:
            places = self._places(correlation._reads_time, correlation._time == "levels")
            return TimeScale("row"), places[keep], places
        # A term may run through several series, and then they must share one grid.
        codes = self.coded(self.outermost)[0] if correlation._reads_time else self.series
        need, column, groups = correlation._time, self._times_of(keep), codes[keep]
        scale = TimeScale.read(column, groups, labels, need == "steps")
        if scale.unit == "unit" and scale.step > 1:  # rows that were dropped may lie between
            numbers = pd.to_numeric(self.time.astype(object), errors="coerce").to_numpy(float)
            rows = self._has_time(codes) & (numbers % 1 == 0)
            scale = TimeScale.read(self._times_of(rows), codes[rows], self.frame.index[rows], True)
        steps = scale.steps(column, labels)
        if need != "order" and not correlation._is_composed:
            reject_repeats(steps, groups, labels, repr(column.name))
        if need == "steps":
            ordering.warn_of_doubtful_steps(column, scale, steps, groups)
        if need == "levels":
            firsts = np.unique(steps, return_index=True)[1]
            shown = (f"{at} = {level}" for at, level in enumerate(column[firsts], 1))
            self.notes.append(f"Levels of {column.name!r}, in order: {', '.join(shown)}.")
        return scale, steps, self._places(False)

    # Lags

    def _say_what_lags_follow(self) -> None:
        """Nothing but the user can tell a subject from, say, a month."""
        where = "runs through all the rows"
        if self.columns:
            where = f"stays within the levels of {messages.listing(self.columns)}"
        series = self.series[self.series >= 0]
        is_in_blocks = np.count_nonzero(np.diff(series)) == series.max()
        n_levels = {len(self.coded(names)[1]) for names in self.terms}
        if self.time is None and not (self.columns and is_in_blocks and len(n_levels) == 1):
            messages.warn(
                f"lag() {where}, in the order of the table. To say which rows follow each other, "
                "give time= or groups=.",
                UserWarning,
            )
        self.notes.append(f"lag() {where}. Other series need groups=.")

    @cached_property
    def for_lags(self) -> tuple[TimeScale, Array]:
        """The steps that `lag` counts, for the rows of the subset."""
        time, series = np.full(len(self.frame), np.nan), self.series
        if self.terms and not self.groups:
            self._say_what_lags_follow()
        if self.time is None:
            time[series >= 0] = self._places(True)[series >= 0]
            return TimeScale("row"), time[self.in_subset]
        rows = self._has_time(series)
        column, labels = self._times_of(rows), self.frame.index[rows]
        scale = TimeScale.read(column, series[rows], labels, needs_grid=True)
        time[rows] = scale.steps(column, labels)
        reject_repeats(time[rows], series[rows], labels, repr(column.name))
        return scale, time[self.in_subset]

    def earlier(self, lag: int) -> Array:
        return ordering.earlier_rows(self.series[self.in_subset], self.for_lags[1], lag)
