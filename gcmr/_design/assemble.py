"""The steps that formulas and arrays share: choosing rows, and reading the by-row keywords."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._structures.layout import design_columns
from .._support import messages
from .._support.resources import default_memory_limit
from .._support.types import Array
from .._tables import columns, frames, levels
from ..correlations import Correlation, CorrelationSum, Independence
from ..marginals._resolve import resolve_marginal
from ..marginals._rows import Response
from . import checks
from .correlation_table import fitted_table, purpose_of
from .design import Covariates, Design, Schema
from .expression import places_among, take
from .groups import with_groups
from .response import read_response, success_of
from .smooths import Curve
from .terms import Terms
from .timeline import Timeline


def _as_correlation(correlation: Any) -> Correlation:
    if correlation is None:
        return Independence()
    if isinstance(correlation, type) and issubclass(correlation, Correlation):
        return correlation()
    if not isinstance(correlation, Correlation):
        raise TypeError(
            f"correlation={correlation!r} is not a correlation. Give one from gcmr.correlations, "
            "such as ARMA(1, 0) or Exchangeable()."
        )
    return correlation


def keyword_offset(given: dict[str, pd.Series], labels: pd.Index) -> Array:
    """``offset`` plus the log of ``exposure``."""
    offset = np.zeros(len(labels))
    if "offset" in given:
        offset += columns.numbers(given["offset"], f"offset ({given['offset'].name!r})", labels)
    if "exposure" in given:
        what = f"exposure ({given['exposure'].name!r})"
        exposure = columns.numbers(given["exposure"], what, labels)
        if np.any(exposure <= 0):
            raise ValueError(
                f"{what} is not positive in {messages.rows(labels, exposure <= 0)}. Correct or "
                "drop those rows."
            )
        offset += np.log(exposure)
    return offset


class ByRow(NamedTuple):
    """The keywords that name a column or give one value a row, as the user gave them."""

    groups: Any
    time: Any
    offset: Any
    exposure: Any
    status: Any
    freq_weights: Any
    sampling_weights: Any


class Assembly:
    """Narrows a table to its complete rows, and then builds the design from them."""

    def __init__(
        self,
        frame: pd.DataFrame,
        subset: Any,
        by_row: ByRow,
        marginal: Any,
        correlation: Any,
        missing: str,
        memory_limit: float | None,
    ) -> None:
        messages.require_choice("missing", missing, ("drop", "raise", "none"))
        self.frame = frame
        self.in_subset = in_subset = frames.subset_mask(subset, frame.index)
        self.missing, self.memory_limit = missing, memory_limit or default_memory_limit()
        self.marginal = resolve_marginal(marginal)
        self.correlation = _as_correlation(correlation)
        given = {name: value for name, value in by_row._asdict().items() if value is not None}
        if "exposure" in given:
            checks.require_log_link(self.marginal)
        self.names = {key: frames.names_given(value, frame, key) for key, value in given.items()}
        groups = given.pop("groups", None)
        self.group_columns = [] if groups is None else levels.id_columns(groups, frame, in_subset)
        self.columns = {key: frames.by_row(v, frame, key, in_subset) for key, v in given.items()}
        self.weights_key = checks.weights_key(given)
        if self.weights_key:  # a group of no weight is not in the sample
            is_absent = self.columns[self.weights_key].isin([0]).to_numpy(bool)
            self.in_subset = in_subset = in_subset & ~is_absent
        self.keep = in_subset.copy()
        self.may_lack_response = False
        self.culprits: dict[Any, Array] = {}
        self.notes: list[str] = []
        for column in [*self.group_columns, *self.columns.values()]:
            self.drop(column.name, column.isna().to_numpy())
        self.given_correlation = [] if correlation is None else [self.correlation]
        self.other_columns: list[Any] = []  # that belong to the other responses of a joint model
        self.formula_groupings: list[tuple[Any, ...]] = []
        self._ids: dict[Any, levels.Ids] = {}
        self._drop_ungrouped()

    def ids(self, name: Any) -> levels.Ids:
        if name not in self._ids:
            column = frames.named_column(self.frame, name, purpose_of(self.correlation))
            self._ids[name] = levels.Ids(column)
        return self._ids[name]

    def set_terms(self, terms: Sequence[Correlation]) -> None:
        """Put a formula's terms before the correlation that was given."""
        if terms:
            self.formula_groupings = [tuple(term.columns) for term in terms]
            terms = [*terms, *self.given_correlation]
            self.correlation = terms[0] if len(terms) == 1 else CorrelationSum(*terms)
            self._drop_ungrouped()

    @cached_property
    def timeline(self) -> Timeline:
        """Once the terms are set."""
        time = self.columns.get("time")
        return Timeline(
            self.frame,
            self.in_subset,
            self.group_columns,
            time,
            self.correlation,
            self.notes,
            self.ids,
        )

    def _drop_ungrouped(self) -> None:
        for name in self.correlation._grouping_columns:
            self.drop(name, self.ids(name).codes < 0)

    @property
    def named_columns(self) -> list[Any]:
        return [*(name for names in self.names.values() for name in names), *self.other_columns]

    @property
    def id_columns(self) -> list[str]:
        of_terms = (name for names in self.correlation._id_terms for name in names)
        return list(map(str, [*self.names.get("groups", ()), *of_terms]))

    @property
    def subset_weights(self) -> Array | None:
        """As far as they are numbers. Those of the rows in use are checked later."""
        if "freq_weights" not in self.columns:
            return None
        column = columns.uncategorised(self.columns["freq_weights"][self.in_subset])
        weights = pd.to_numeric(column, errors="coerce").to_numpy(float)
        return np.where(np.isfinite(weights), weights, np.nan)

    @property
    def labels(self) -> pd.Index:
        return self.frame.index if self.keep.all() else self.frame.index[self.keep]

    def kept(self, column: Any) -> Any:
        return column if self.keep.all() else column[self.keep].reset_index(drop=True)

    # Incomplete rows

    def drop(self, name: Any, absent: Array) -> None:
        absent = absent & self.in_subset
        if absent.any() and self.missing != "drop":
            raise ValueError(
                f"{name!r} is missing in {messages.rows(self.frame.index, absent)}. Fill it in, "
                'or give missing="drop".'
            )
        if absent.any():
            self.keep &= ~absent
            self.culprits[name] = self.culprits.get(name, False) | absent

    def take_response(self, name: str, kind: str, parts: list[pd.Series], absent: Array) -> None:
        self.response, self.lacks_response = (name, kind, parts), absent
        if self.may_lack_response:
            self.keep &= ~absent
            self.culprits |= {name: absent & self.in_subset} if absent[self.in_subset].any() else {}
        else:
            self.drop(name, absent)

    def _missing_counts(self) -> str:
        return ", ".join(f"{name!r} in {absent.sum()}" for name, absent in self.culprits.items())

    def require_rows(self) -> None:
        if not self.keep.any():
            counts = self._missing_counts()
            cause = (
                f"values are missing ({counts})" if counts else "the data or the subset are empty"
            )
            raise ValueError(f"No rows are left to fit: {cause}. Check those columns and subset=.")

    def _report_dropped(self) -> str:
        n_rows, n_dropped = self.in_subset.sum(), (self.in_subset & ~self.keep).sum()
        if not n_dropped:
            return ""
        note = (
            f"Dropped {n_dropped} of {n_rows} rows with missing values: {self._missing_counts()}."
        )
        self.notes.append(note)
        n_expected = self.may_lack_response * (self.lacks_response & self.in_subset).sum()
        if 2 * (n_dropped - n_expected) > n_rows - n_expected:
            lacks_ids = not set(self.id_columns).isdisjoint(map(str, self.culprits))
            messages.warn(
                f"{note} That is most of them. Fill those columns in"
                f"{', with ffill() if an id is written once for its block' * lacks_ids}, or leave "
                "the rows out with subset= if this is meant.",
                UserWarning,
            )
        return note

    # The design

    def _frames(self, variables: pd.DataFrame | None) -> list[pd.DataFrame | None]:
        """The formula's variables and the named offsets, for the used and for the dropped rows."""
        if variables is None:
            return [None, None]
        for key in "offset", "exposure":
            for name in self.names.get(key, ()):
                column = self.columns[key][self.in_subset].reset_index(drop=True)
                variables = variables.assign(**{name: columns.plain(column)})
        is_used = self.keep[self.in_subset]
        if is_used.all():
            return [variables, variables[:0]]
        return [take(variables, np.flatnonzero(rows)) for rows in (is_used, ~is_used)]

    def _checked(
        self, covariates: Covariates, names: dict[str, list[str]], curves: list[Curve]
    ) -> tuple[Response, Covariates, Array | None]:
        """The response, the covariates with all their offsets, and the weights."""
        labels, (name, kind, parts) = self.labels, self.response
        kept = {keyword: self.kept(column) for keyword, column in self.columns.items()}
        parts = list(map(self.kept, parts))
        response = read_response(name, kind, parts, kept.get("status"), labels, self.marginal)
        response = self.marginal._prepare(response, labels)
        for column in self.group_columns:
            levels.check(self.kept(column), labels, are_ids=True)
        weights = checks.weights(self.weights_key, kept, labels)
        dropped = self._report_dropped()
        try:
            checks.check_designs(covariates, names, self.marginal, weights, curves)
            checks.reject_constant(response)
        except ValueError as error:
            raise ValueError(f"{error} {dropped}".strip()) from None
        offset = covariates.offset + keyword_offset(kept, labels)
        checks.warn_of_unlogged_offset(offset, self.marginal)
        return response, replace(covariates, offset=offset), weights

    def finish(
        self,
        covariates: Covariates,
        names: dict[str, list[str]],
        variable_table: pd.DataFrame | None = None,
        slopes: Mapping[str, tuple[Terms, Array]] | None = None,
        **of_formula: Any,
    ) -> tuple[Schema, Design]:
        (name, kind, parts), timeline = self.response, self.timeline
        curves = of_formula["mean"].curves if "mean" in of_formula else []
        response, covariates, weights = self._checked(covariates, names, curves)
        codes, series_labels = timeline.series_in_use_first(self.keep)
        series, dropped = codes[self.keep], self.in_subset & ~self.keep
        time_scale, time, places = timeline.steps(self.keep)
        table, readings = fitted_table(
            self.correlation, self.frame, self.in_subset, self.keep, self.ids
        )
        for text, (terms, matrix) in (slopes or {}).items():
            whole = matrix if self.keep.all() else take(matrix, places_among(self.keep))
            table |= design_columns(text, terms.columns, whole)
        lag_scale, lag_time = vars(timeline).get("for_lags", (None, None))  # if a term has one
        frame, dropped_frame = self._frames(variable_table)
        design = Design(
            response=response,
            covariates=covariates,
            labels=self.labels,
            groups=series,
            group_labels=series_labels,
            series=series,
            series_labels=series_labels,
            time=time,
            positions=np.flatnonzero(self.keep),
            in_subset=self.in_subset,
            table=table,
            frame=frame,
            dropped={
                "labels": self.frame.index[dropped].tolist(),
                "positions": np.flatnonzero(dropped),
                "series": codes[dropped],
                "time": places[dropped],
                "lacks_response": self.lacks_response[dropped],
            },
            dropped_frame=dropped_frame,
            lag_time=lag_time,
            weights=weights,
        )
        design = with_groups(design, timeline, self.keep, self.formula_groupings)
        schema = Schema(
            response_name=name,
            levels=response.levels,
            has_trials=response.trials is not None,
            mean_names=names["mean"],
            disp_names=names.get("disp"),
            further_names={part: names[part] for part in covariates.further},
            has_constant=checks.spans_constant(covariates.exog),
            n_groups=int(design.groups.max()) + 1,
            series_columns=timeline.columns,
            finds_groups=not self.group_columns and bool(design.groups.any()),
            time_scale=time_scale,
            keywords={
                key: (given if len(given) > 1 else given[0]) if given else None
                for key, given in self.names.items()
            },
            lag_scale=lag_scale,
            slopes={text: terms for text, (terms, _) in (slopes or {}).items()},
            success=success_of(response, kind, parts) if self.marginal._takes_trials else None,
            notes=self.notes,
            **readings,
            **of_formula,
        )
        return schema, design
