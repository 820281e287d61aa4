"""New rows: their keywords, and where they stand among the fitted ones."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._structures.layout import Layout, crossed_codes
from .._support import messages
from .._support.types import Array
from .._tables import columns, frames, levels, times
from ..correlations import Correlation
from . import ordering, variables
from .correlation_table import joined_table
from .design import Design, Schema
from .factors import Factor
from .time_scale import TimeScale, reject_repeats

_KEYWORDS = ("groups", "time", "offset", "exposure", "exog_disp", "exog_zero", "trials", "status")


class NewRows:
    """``given`` holds the by-row keywords of a prediction: arrays, column names or None.

    ``are_unobserved`` says that the rows are to be predicted from the observed ones.
    """

    def __init__(
        self,
        schema: Schema,
        design: Design | None,
        new: Any,
        given: dict[str, Any],
        transform: bool = True,
        are_unobserved: bool = False,
        memory_limit: float = np.inf,
    ) -> None:
        for keyword in given.keys() - set(_KEYWORDS):
            raise TypeError(
                f"Unexpected keyword {keyword!r}.{messages.suggestion(keyword, _KEYWORDS)}"
            )
        self.schema, self.design = schema, design
        self.given = {keyword: value for keyword, value in given.items() if value is not None}
        self.by_formula = transform and schema.mean is not None
        self.are_unobserved, self.memory_limit = are_unobserved, memory_limit
        if self.by_formula or isinstance(new, dict) or hasattr(new, "to_pandas"):
            self.frame = frames.as_frame(new)
        else:
            one_row = np.ndim(new) == 1 and len(schema.mean_names) > 1
            self.frame = pd.DataFrame(new).T if one_row else pd.DataFrame(new)
        self.labels = self.frame.index
        self.available = frames.column_names(self.frame)
        self._variables: dict[str, pd.Series] = {}
        self.lags: dict[str, pd.Series] = {}  # by their calls, if the rows come with them
        if not len(self.labels):
            raise ValueError("The new data have no rows.")

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, chosen: Array) -> "NewRows":
        """Some of the rows."""
        given = {
            key: np.asarray(self.keyword(key), dtype=object if key == "groups" else None)[chosen]
            for key in self.given
        }
        return NewRows(
            self.schema, self.design, self.frame[chosen], given, True, self.are_unobserved
        )

    def variable(self, name: str) -> pd.Series:
        """A column of the formula, in its fitted type."""
        if name not in self._variables:
            column = frames.named_column(self.frame, name, "the formula")
            fitted = self.schema.variable_types.get(name, {})
            self._variables[name] = variables.conform(column, fitted, self.labels)
        return self._variables[name]

    def keyword(self, keyword: str) -> pd.Series | None:
        """As given now, or from the columns that the model named."""
        if keyword not in self.given and keyword not in self.schema.keywords:
            return None
        source = self.given.get(keyword, self.schema.keywords.get(keyword))
        if source is None:
            raise ValueError(
                f"The model was given {keyword} as an array, so new rows need {keyword}= too."
            )
        if keyword == "groups" and keyword not in self.given and isinstance(source, list):
            return self._ids(source, "groups=")
        if keyword in self.given and np.isscalar(source) and not isinstance(source, str):
            source = np.full(len(self), source)
        everything = np.ones(len(self), bool)
        if keyword == "groups":
            return levels.combined(levels.id_columns(source, self.frame, everything))
        return frames.by_row(source, self.frame, keyword, everything)

    def _ids(self, names: Any, purpose: str) -> pd.Series:
        parts = (frames.named_column(self.frame, name, purpose) for name in names)
        return levels.combined(list(map(levels.ids, parts)))

    def _complete_keyword(self, keyword: str) -> pd.Series | None:
        column = self.keyword(keyword)
        if column is not None and column.hasnans:
            raise ValueError(
                f"{keyword} ({column.name!r}) is missing in "
                f"{messages.rows(self.labels, column.isna().to_numpy())} of the new data. Fill "
                "it in."
            )
        return column

    @cached_property
    def series(self) -> Array:
        """Codes that continue those of the fitted series. A row with no id starts its own."""
        names = self.schema.series_columns
        column = self._ids(names, "the correlation") if names else self.keyword("groups")
        if column is None:
            return np.zeros(len(self), np.int64)
        known = self.design.series_labels if self.design else []
        codes = levels.match(column, known, f"Column {column.name!r} of the new data", True)
        codes[codes < 0] = len(known) + pd.factorize(levels.with_new_ids(column)[codes < 0])[0]
        return codes

    # Rows of the fitted table

    def _agreement(self, found: Array) -> tuple[Array, bool]:
        """Which rows have the covariates of their namesakes; and whether chance could do that."""
        design = self.design
        agrees, is_telling = np.ones(len(self), bool), False
        if design is None or design.frame is None or design.dropped_frame is None:
            return agrees, True
        table = design.variable_table()
        for name in set(self.schema.variables) & set(self.available):
            before = Factor.of(table[name], name, len(table)).take(found)
            now = Factor.of(self.variable(name), name, len(self))
            agrees &= before.is_missing | ~before.differs_from(now)
            is_telling |= before.values.dtype.kind == "f" and bool((before.values % 1 > 0).any())
        return agrees, is_telling

    def _responses_agree(self, design: Design, found: Array) -> Array:
        """Whether the response is missing both here and in the namesake, or in neither."""
        names = [name for name in self.schema.response_variables if name in self.available]
        if not names:
            return np.full(len(self), not self.are_unobserved)
        lacks_now = np.any([frames.named_column(self.frame, n, "").isna() for n in names], axis=0)
        lacked = design.dropped.get("lacks_response", np.ones(len(design.dropped["labels"]), bool))
        lacked = design.in_table_order(np.zeros(len(design), bool), lacked).to_numpy(bool)
        return (lacks_now == lacked[found]) | ~(lacks_now | self.are_unobserved)

    @cached_property
    def in_table(self) -> Array:
        """For a row of the fitted table, its place in the subset; and -1 for any other.

        Labels alone cannot tell: a table of future rows is labelled 0, 1, ... as well.
        """
        design, nowhere = self.design, np.full(len(self), -1)
        if design is None or (self.are_unobserved and not design.dropped["labels"]):
            return nowhere
        known = design.in_table_order(
            pd.Series(design.labels.to_flat_index(), dtype=object),
            pd.Series(design.dropped["labels"], dtype=object),
        )
        found = _namesakes(levels.as_index(known), levels.as_index(self.labels.to_flat_index()))
        has_namesake = found >= 0
        is_alike = has_namesake & self._responses_agree(design, found)
        if is_alike.any() and (self.are_unobserved or self.schema.lag_scale):
            is_alike &= design.subset_series[found] == self.series
        agrees, is_telling = self._agreement(found)
        if not frames.is_numbered(self.labels):  # labels that someone gave, or that a filter left
            is_same = is_alike if is_alike[has_namesake].all() else is_alike & agrees
        else:
            is_same = is_alike & (is_alike & agrees)[has_namesake].all()
            is_whole = len(self) == len(known)
            if is_same.any() and not (is_telling or is_whole or "time" in self.schema.keywords):
                messages.warn(
                    f"The new {messages.rows(self.labels, is_same)} are taken as the fitted "
                    "table's own, whose labels and values they have. If they are future rows, "
                    "label them to follow the table, or give the model time=.",
                    UserWarning,
                )
        if self.are_unobserved:
            dropped = np.searchsorted(np.flatnonzero(design.in_subset), design.dropped["positions"])
            is_same &= np.isin(found, dropped)
        return np.where(is_same, found, -1)

    @property
    def is_fitted_table(self) -> bool:
        design = self.design
        if design is None or design.dropped_frame is None or len(self) != design.in_subset.sum():
            return False
        rows = np.arange(len(self))
        return np.array_equal(self.in_table, rows) and bool(self._agreement(rows)[0].all())

    # Time

    def _by_index(self, design: Design, rows: Array) -> Array | None:
        """Places from an index of dates, if the fitted rows had one without gaps."""
        dates = times.date_index(self.labels[rows])
        fitted = None if dates is None else ordering.index_steps(design.labels, design.series)
        if dates is None or fitted is None:
            return None
        origins = pd.Series(fitted[1] - design.time).groupby(design.series)
        if origins.nunique().max() > 1:
            return None
        steps = fitted[0].steps(dates, self.labels[rows])
        return steps - origins.first().reindex(self.series[rows], fill_value=0).to_numpy()

    def _following(self, known_time: Array | None) -> Array:
        """Rows of the fitted table keep their place, and the others follow their series' last."""
        design, is_fresh = self.design, self.in_table < 0
        dates = times.date_index(self.labels[is_fresh])
        places = ordering.places_in_groups(self.series[is_fresh], dates)
        if design is None or known_time is None:
            return places
        last = pd.Series(known_time).groupby(design.subset_series).max()
        time = known_time[self.in_table]
        by_index = self._by_index(design, is_fresh) if is_fresh.any() else None
        following = last.reindex(self.series[is_fresh], fill_value=-1).to_numpy() + 1 + places
        time[is_fresh] = following if by_index is None else by_index
        return time

    def time(self, scale: TimeScale, known_time: Array | None, is_needed: bool = True) -> Array:
        """In the steps of ``known_time``, which is by row of the subset."""
        named = self.schema.keywords.get("time")
        if is_needed or "time" in self.given or str(named) in self.available:
            column = self._complete_keyword("time")
            if column is not None and scale.unit != "row":
                return scale.steps(column, self.labels)
            if column is not None:
                return columns.numbers(column, "time", self.labels)
        return self._following(known_time)

    def joined(self, layout: Layout, correlation: Correlation, designs: dict[Any, Array]) -> Layout:
        """The fitted rows followed by the new ones, whose slopes have the ``designs``."""
        design = self.design
        assert design is not None
        known_time = design.in_table_order(design.time, design.dropped["time"]).to_numpy()
        time = self.time(self.schema.time_scale, known_time, correlation._reads_time)
        is_fresh = self.in_table < 0
        positions = np.flatnonzero(design.in_subset)[self.in_table]
        positions[is_fresh] = len(design.in_subset) + np.arange(is_fresh.sum())
        labels = [index.to_flat_index().astype(object) for index in (design.labels, self.labels)]
        are_own = not (self.schema.finds_groups or self.schema.series_columns)
        groups = np.concatenate([design.series, self.series]) * are_own
        joined = Layout(
            np.unique(groups, return_inverse=True)[1],
            np.concatenate([design.time, time]),
            lambda: np.concatenate([layout.ranks, np.zeros(len(time), np.int64)]),
            labels[0].append(labels[1]),
            np.concatenate([design.positions, positions]),
            joined_table(correlation, self.schema, design, self.frame, positions, designs),
            np.concatenate([design.in_subset, np.ones(is_fresh.sum(), bool)]),
            layout.memory_limit,
            len(time),
            is_of_old_file=layout.is_of_old_file,
        )
        if self.schema.finds_groups:  # a new row may join some that were apart
            joined = replace(joined, groups=crossed_codes(correlation._sets(joined)))
        if correlation._time != "order" and not correlation._is_composed:
            remedy = "A row that was observed needs no prediction: give new times, or a new group."
            reject_repeats(
                joined.time, joined.groups, joined.labels, "the fitted and new data", remedy
            )
        return joined


def _namesakes(known: pd.Index, labels: pd.Index) -> Array:
    """Where each label is among the known ones, if it is there once; or in the same whole index."""
    if labels.equals(known):
        return np.arange(len(known))
    once = np.flatnonzero(~known.duplicated(keep=False))
    return np.append(once, -1)[known[once].get_indexer(labels)]
