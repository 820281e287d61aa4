"""New rows, read as the fitted ones were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _messages
from .._typing import Array
from ..correlations import Correlation
from ..correlations._layout import Layout
from . import syntax, tables
from .assemble import correlation_columns, keyword_offset
from .design import Covariates, Design, Schema
from .from_arrays import as_columns, as_matrix
from .from_formula import covariate_table
from .response import response_expressions
from .terms import Terms
from .time import reject_repeats

_KEYWORDS = ("groups", "time", "offset", "exposure", "exog_disp", "trials")


class NewRows:
    """``given`` holds the by-row keywords of a prediction: arrays, column names or None."""

    def __init__(self, schema: Schema, new: Any, transform: bool = True, **given: Any) -> None:
        for keyword in given.keys() - set(_KEYWORDS):
            raise TypeError(
                f"Unexpected keyword {keyword!r}.{_messages.suggestion(keyword, _KEYWORDS)}"
            )
        self.schema = schema
        self.given = {keyword: value for keyword, value in given.items() if value is not None}
        self.by_formula = transform and schema.mean is not None
        if self.by_formula or isinstance(new, dict) or hasattr(new, "to_pandas"):
            self.frame = tables.as_frame(new)
        else:
            one_row = np.ndim(new) == 1 and len(schema.mean_names) > 1
            self.frame = pd.DataFrame(new).T if one_row else pd.DataFrame(new)
        self.labels = self.frame.index
        if not len(self.labels):
            raise ValueError("The new data have no rows.")

    def keyword(self, keyword: str) -> pd.Series | None:
        """As given now, or from the column that the model named."""
        if keyword not in self.given and keyword not in self.schema.keywords:
            return None
        source = self.given.get(keyword, self.schema.keywords.get(keyword))
        if source is None:
            raise ValueError(
                f"The model was given {keyword} as an array, so new rows need {keyword}= too."
            )
        if np.isscalar(source) and not isinstance(source, str):
            source = np.full(len(self.frame), source)
        return tables.by_row(source, self.frame, keyword, np.ones(len(self.frame), bool))

    def _inputs(
        self, terms: Terms | None, values: Any, names: list[str], what: str
    ) -> pd.DataFrame:
        if self.by_formula and terms:
            needed = syntax.names_in(terms.text, self.schema.variables)[0]
            columns = {
                name: tables.named_column(self.frame, name, "the formula") for name in needed
            }
            return pd.DataFrame(columns, index=pd.RangeIndex(len(self.frame)))
        if values is None:
            raise ValueError(f"The model has a dispersion design, so new rows need {what}=.")
        frame = as_columns(values, what).reset_index(drop=True)
        frame = frame[names] if set(names) <= set(frame.columns) else frame
        if frame.shape != (len(self.frame), len(names)):
            raise ValueError(
                f"The new {what} has shape {frame.shape}, but needs {len(self.frame)} rows and the "
                f"columns {_messages.listing(names)}."
            )
        return frame

    def _encode(
        self, terms: Terms | None, inputs: pd.DataFrame, labels: pd.Index
    ) -> tuple[Array, Array]:
        if not (self.by_formula and terms):
            return as_matrix(inputs, "the new data", labels), np.zeros(len(labels))
        factors = [terms.factor_column(factor, inputs.columns) for factor in terms.categories]
        table = covariate_table(dict(inputs.items()), terms.text, labels, factors)
        design, offset = terms.encode(table, self.schema.scope, labels)
        if not syntax.reads_other_rows(terms.text):
            terms.require_finite(design, offset, labels)
        return design, offset

    def covariates(self, with_dispersion: bool = True) -> tuple[Covariates, Array]:
        """Those of the complete rows, and which rows they are."""
        schema = self.schema
        parts = [(schema.mean, self._inputs(schema.mean, self.frame, schema.mean_names, "exog"))]
        if schema.disp_names and with_dispersion:
            inputs = self._inputs(
                schema.dispersion, self.given.get("exog_disp"), schema.disp_names, "exog_disp"
            )
            parts.append((schema.dispersion, inputs))
        offsets = {
            key: column
            for key in ("offset", "exposure")
            if (column := self.keyword(key)) is not None
        }
        everything = pd.concat([*(inputs for _, inputs in parts), *offsets.values()], axis=1)
        complete = everything.notna().all(axis=1).to_numpy(bool)
        labels = self.labels[complete]
        if not complete.any():
            return Covariates(np.empty((0, len(schema.mean_names))), np.empty(0)), complete
        encoded = [
            self._encode(terms, inputs[complete].reset_index(drop=True), labels)
            for terms, inputs in parts
        ]
        covariates = Covariates(*(array for pair in encoded for array in pair))
        extra = keyword_offset({key: column[complete] for key, column in offsets.items()}, labels)
        return replace(covariates, offset=covariates.offset + extra), complete

    def trials(self) -> Array | None:
        """From ``trials=``, or from the response's expression if that settles them."""
        if not self.schema.has_trials:
            return None
        given = self.keyword("trials")
        trials = (
            self._implied_trials()
            if given is None
            else tables.numbers(given, "trials", self.labels)
        )
        unknown = ~(trials >= 1) | (trials != np.round(trials))
        if unknown.any():
            raise ValueError(
                f"The number of trials is unknown or not a positive whole number in "
                f"{_messages.rows(self.labels, unknown)} of the new data. Give trials=."
            )
        return trials

    def _implied_trials(self) -> Array:
        text, n = self.schema.response_text or "", len(self.frame)
        known = (
            self.frame.reindex(columns=self.schema.response_variables)
            .reset_index(drop=True)
            .astype(float)
        )
        totals = [
            sum(
                self.schema.scope.evaluate(part, known.fillna(guess))
                for part in response_expressions(text)[1]
            )
            for guess in (0, 1)
            if self.by_formula
        ]
        return np.where(totals[0] == totals[1], totals[0], np.nan) if totals else np.full(n, np.nan)

    def _among_dropped(self, design: Design) -> Array:
        """For a row of the fitted table whose response is missing, its place among the dropped."""
        responses = self.frame.columns.intersection(self.schema.response_variables)
        labels = design.dropped["labels"]
        dropped = pd.Index(labels, tupleize_cols=False)
        if not (len(responses) and len(dropped) and dropped.is_unique):
            return np.full(len(self.frame), -1)
        found = dropped.get_indexer(self.labels.to_flat_index())
        return np.where(self.frame[responses].isna().any(axis=1), found, -1)

    def _complete_keyword(self, keyword: str) -> pd.Series | None:
        column = self.keyword(keyword)
        if column is not None and column.hasnans:
            raise ValueError(
                f"{keyword} ({column.name!r}) is missing in "
                f"{_messages.rows(self.labels, column.isna().to_numpy())} of the new data. Fill "
                "it in."
            )
        return column

    def _groups(self, design: Design) -> Array:
        column = self._complete_keyword("groups")
        if column is None:
            return np.zeros(len(self.frame), np.int64)
        known = pd.Index(design.group_labels, tupleize_cols=False)
        codes = known.get_indexer(column.astype(object))
        unseen = codes < 0
        lookalike = unseen & column.astype(str).isin(known.map(str)).to_numpy()
        if lookalike.any():
            raise ValueError(
                f"The groups in {_messages.rows(self.labels, lookalike)} of the new data read like "
                "fitted groups but have another type. Convert them."
            )
        codes[unseen] = len(known) + pd.factorize(column[unseen])[0]
        return codes

    def _time(
        self, design: Design, groups: Array, among_dropped: Array, correlation: Correlation
    ) -> Array:
        named = self.schema.keywords.get("time")
        if correlation._reads_time or "time" in self.given or named in self.frame.columns:
            column = self._complete_keyword("time")
            if column is not None and self.schema.time_scale.unit != "row":
                return self.schema.time_scale.steps(column, self.labels)
            if column is not None:
                return tables.numbers(column, "time", self.labels)
        # Otherwise new rows follow the last row of their group, in order.
        earlier = pd.Series(np.concatenate([design.time, design.dropped["time"]]))
        last = earlier.groupby(np.concatenate([design.groups, design.dropped["groups"]])).max()
        is_fresh = pd.Series(among_dropped < 0)
        time = (
            last.reindex(groups, fill_value=-1).to_numpy()
            + is_fresh.groupby(groups).cumsum().to_numpy()
        )
        time[~is_fresh] = design.dropped["time"][among_dropped[~is_fresh]]
        return time

    def joined(self, design: Design, layout: Layout, correlation: Correlation) -> Layout:
        """The fitted rows followed by the new ones."""
        groups = self._groups(design)
        among_dropped = self._among_dropped(design)
        time = self._time(design, groups, among_dropped, correlation)
        is_fresh = among_dropped < 0
        positions = len(design.in_subset) + np.cumsum(is_fresh) - 1
        positions[~is_fresh] = design.dropped["positions"][among_dropped[~is_fresh]]
        table = {}
        for name, values in correlation_columns(correlation, self.frame).items():
            table[name] = pd.concat(
                [pd.Series(design.table[name]), pd.Series(values[is_fresh])]
            ).to_numpy(copy=True)
            table[name][positions] = values
        joined = Layout(
            np.unique(np.concatenate([design.groups, groups]), return_inverse=True)[1],
            np.concatenate([design.time, time]),
            np.concatenate([layout.ranks, np.zeros(len(time), np.int64)]),
            design.labels.to_flat_index()
            .astype(object)
            .append(self.labels.to_flat_index().astype(object)),
            np.concatenate([design.positions, positions]),
            table,
            np.concatenate([design.in_subset, np.ones(is_fresh.sum(), bool)]),
            layout.memory_limit,
            len(time),
        )
        if correlation._time != "order":
            remedy = "A row that was observed needs no prediction: give new times, or a new group."
            reject_repeats(
                joined.time, joined.groups, joined.labels, "the fitted and new data", remedy
            )
        return joined
