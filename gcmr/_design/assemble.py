"""The steps that formulas and arrays share: choosing rows, and reading the by-row keywords."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from .._tables import columns, frames, levels, times
from ..correlations import Correlation, CorrelationSum
from ..correlations._layout import design_columns
from ..correlations._resolve import resolve_correlation
from ..marginals._resolve import resolve_marginal
from . import checks, ordering
from .correlation_table import fitted_table
from .design import Covariates, Design, Schema
from .expression import take
from .response import read_response, success_of
from .terms import Terms
from .time_scale import TimeScale, reject_repeats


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
    ) -> None:
        messages.require_choice("missing", missing, ("drop", "raise", "none"))
        self.frame = frame
        self.in_subset = in_subset = frames.subset_mask(subset, frame.index)
        self.missing = missing
        self.marginal = resolve_marginal(marginal)
        self.correlation = resolve_correlation(correlation)
        given = {name: value for name, value in by_row._asdict().items() if value is not None}
        if "exposure" in given:
            checks.require_log_link(self.marginal)
        self.names = {key: frames.names_given(value, frame, key) for key, value in given.items()}
        groups = given.pop("groups", None)
        self.group_columns = [] if groups is None else levels.id_columns(groups, frame, in_subset)
        self.columns = {key: frames.by_row(v, frame, key, in_subset) for key, v in given.items()}
        if "freq_weights" in given:  # a group that never occurs is not in the sample
            is_absent = self.columns["freq_weights"].isin([0]).to_numpy(bool)
            self.in_subset = in_subset = in_subset & ~is_absent
        self.keep = in_subset.copy()
        self.may_lack_response = False
        self.culprits: dict[Any, Array] = {}
        self.notes: list[str] = []
        for column in [*self.group_columns, *self.columns.values()]:
            self.drop(column.name, column.isna().to_numpy())
        self.has_correlation = correlation is not None
        self._drop_ungrouped()

    def add_terms(self, terms: Sequence[Correlation]) -> None:
        """Put a formula's terms before the correlation that was given."""
        if terms:
            terms = [*terms, *[self.correlation] * self.has_correlation]
            self.correlation = terms[0] if len(terms) == 1 else CorrelationSum(*terms)
            self._drop_ungrouped()

    def _drop_ungrouped(self) -> None:
        for name in self.correlation._grouping_columns:
            column = frames.named_column(self.frame, name, repr(self.correlation))
            self.drop(name, levels.ids(column).isna().to_numpy())

    @property
    def named_columns(self) -> list[Any]:
        return [name for names in self.names.values() for name in names]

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

    def _report_dropped(self) -> None:
        n_rows, n_dropped = self.in_subset.sum(), (self.in_subset & ~self.keep).sum()
        if not n_dropped:
            return
        note = (
            f"Dropped {n_dropped} of {n_rows} rows with missing values: {self._missing_counts()}."
        )
        self.notes.append(note)
        n_expected = self.may_lack_response * (self.lacks_response & self.in_subset).sum()
        if 2 * (n_dropped - n_expected) > n_rows - n_expected:
            messages.warn(
                f"{note} That is most of them. Fill those columns in, or leave the rows out with "
                "subset= if this is meant.",
                UserWarning,
            )

    # Groups and times

    @cached_property
    def _groups(self) -> tuple[Array, pd.Index]:
        """Each row's code, or -1 if it has no group or is not in the subset; and the labels."""
        if not self.group_columns:
            return np.where(self.in_subset, 0, -1), pd.Index([0])
        codes = np.full(len(self.frame), -1)
        codes[self.in_subset], labels = pd.factorize(
            levels.combined(self.group_columns)[self.in_subset]
        )
        return codes, labels

    def _groups_in_use_first(self) -> tuple[Array, list[Any]]:
        """Groups with no complete row get the last codes."""
        codes, labels = self._groups
        order = pd.unique(np.concatenate([codes[self.keep], codes[codes >= 0]]))
        return np.append(np.argsort(order), -1)[codes], labels[order].tolist()

    def _places(self, sets_correlation: bool) -> Array:
        """Without ``time``: each row's place in its group, by the index if that holds dates."""
        located = self._groups[0] >= 0
        groups, index = self._groups[0][located], self.frame.index[located]
        places = np.zeros(len(located), np.int64)
        places[located] = ordering.places_in_groups(groups)
        dates = times.date_index(index)
        if dates is None or not sets_correlation:
            return places
        ordering.warn_of_uneven_index(index, groups)
        by_date = ordering.places_in_groups(groups, dates)
        note = "The rows are taken in the order of the dates in the index."
        if np.any(by_date != places[located]) and note not in self.notes:
            self.notes.append(note)
        places[located] = by_date
        return places

    def _read_time(self, rows: Array, needs_grid: bool) -> tuple[TimeScale, Array]:
        column, labels = self.columns["time"][rows].reset_index(drop=True), self.frame.index[rows]
        scale = TimeScale.read(column, self._groups[0][rows], labels, needs_grid)
        return scale, scale.steps(column, labels)

    @property
    def _has_time(self) -> Array:
        return (self._groups[0] >= 0) & self.columns["time"].notna().to_numpy()

    @cached_property
    def _lag_time(self) -> tuple[TimeScale, Array]:
        """The steps that `lag` counts, for the rows of the subset."""
        time, groups = np.full(len(self.frame), np.nan), self._groups[0]
        if "time" not in self.columns:
            time[groups >= 0] = self._places(True)[groups >= 0]
            return TimeScale("row"), time[self.in_subset]
        rows = self._has_time
        scale, time[rows] = self._read_time(rows, needs_grid=True)
        reject_repeats(
            time[rows], groups[rows], self.frame.index[rows], repr(self.columns["time"].name)
        )
        return scale, time[self.in_subset]

    def earlier(self, lag: int) -> Array:
        return ordering.earlier_rows(self._groups[0][self.in_subset], self._lag_time[1], lag)

    def _time(self, groups: Array) -> tuple[TimeScale, Array, Array]:
        """The scale, the steps of the rows in use, and every row's place in its group."""
        if "time" not in self.columns and self.correlation._needs_time:
            raise ValueError(
                f"{self.correlation!r} needs time=, since the order of the rows does not say which "
                "of them were at one time."
            )
        if "time" not in self.columns:
            places = self._places(self.correlation._reads_time)
            return TimeScale("row"), places[self.keep], places
        need, column = self.correlation._time, self.columns["time"]
        scale, steps = self._read_time(self.keep, need == "steps")
        if scale.unit == "unit" and scale.step > 1:  # rows that were dropped may lie between
            numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
            scale = self._read_time(self._has_time & (numbers % 1 == 0), True)[0]
            steps = scale.steps(self.kept(column), self.labels)
        if need != "order" and not self.correlation._is_composed:
            reject_repeats(steps, groups, self.labels, repr(column.name))
        if need == "steps":
            ordering.warn_of_doubtful_steps(column, scale, steps, groups)
        if need == "levels":
            firsts = np.unique(steps, return_index=True)[1]
            shown = (f"{at} = {level}" for at, level in enumerate(self.kept(column)[firsts], 1))
            self.notes.append(f"Levels of {column.name!r}, in order: {', '.join(shown)}.")
        return scale, steps, self._places(False)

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
        return [take(variables, np.flatnonzero(rows)) for rows in (is_used, ~is_used)]

    def finish(
        self,
        covariates: Covariates,
        names: dict[str, list[str]],
        variable_table: pd.DataFrame | None = None,
        slopes: Mapping[str, tuple[Terms, Array]] | None = None,
        **of_formula: Any,
    ) -> tuple[Schema, Design]:
        labels, (name, kind, parts) = self.labels, self.response
        kept = {keyword: self.kept(column) for keyword, column in self.columns.items()}
        parts = list(map(self.kept, parts))
        response = read_response(name, kind, parts, kept.get("status"), labels, self.marginal)
        response = self.marginal._prepare(response, labels)
        for column in self.group_columns:
            levels.check(self.kept(column), labels, are_ids=True)
        checks.check_designs(covariates, names, self.marginal)
        checks.reject_constant(response)
        covariates = replace(covariates, offset=covariates.offset + keyword_offset(kept, labels))
        codes, group_labels = self._groups_in_use_first()
        groups, dropped = codes[self.keep], self.in_subset & ~self.keep
        time_scale, time, places = self._time(groups)
        table, readings = fitted_table(self.correlation, self.frame, self.in_subset, self.keep)
        for text, (terms, design) in (slopes or {}).items():
            whole = np.full((len(self.frame), design.shape[1]), np.nan)
            whole[self.keep] = design
            table |= design_columns(text, terms.columns, whole)
        lag_scale, lag_time = vars(self).get("_lag_time", (None, None))  # if a term asked for it
        frame, dropped_frame = self._frames(variable_table)
        self._report_dropped()
        schema = Schema(
            response_name=name,
            levels=response.levels,
            has_trials=response.trials is not None,
            mean_names=names["mean"],
            disp_names=names.get("disp"),
            further_names={part: names[part] for part in covariates.further},
            has_constant=checks.spans_constant(covariates.exog),
            n_groups=int(groups.max()) + 1,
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
        return schema, Design(
            response=response,
            covariates=covariates,
            labels=labels,
            groups=groups,
            group_labels=group_labels,
            time=time,
            positions=np.flatnonzero(self.keep),
            in_subset=self.in_subset,
            table=table,
            frame=frame,
            dropped={
                "labels": self.frame.index[dropped].tolist(),
                "positions": np.flatnonzero(dropped),
                "groups": codes[dropped],
                "time": places[dropped],
                "lacks_response": self.lacks_response[dropped],
            },
            dropped_frame=dropped_frame,
            lag_time=lag_time,
            weights=checks.frequencies(kept.get("freq_weights"), labels),
        )
