"""The steps that formulas and arrays share: choosing rows, and reading the by-row keywords."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _messages
from .._typing import Array
from ..correlations import Correlation
from ..correlations._resolve import resolve_correlation
from ..marginals._resolve import resolve_marginal
from . import checks, tables
from .design import Covariates, Design, Schema
from .response import is_missing, read_response
from .time import TimeScale, reject_repeats


def keyword_offset(columns: dict[str, pd.Series], labels: pd.Index) -> Array:
    """``offset`` plus the log of ``exposure``."""
    offset = np.zeros(len(labels))
    if "offset" in columns:
        offset += tables.numbers(columns["offset"], f"offset ({columns['offset'].name!r})", labels)
    if "exposure" in columns:
        what = f"exposure ({columns['exposure'].name!r})"
        exposure = tables.numbers(columns["exposure"], what, labels)
        if np.any(exposure <= 0):
            raise ValueError(
                f"{what} is not positive in {_messages.rows(labels, exposure <= 0)}. Correct or "
                "drop those rows."
            )
        offset += np.log(exposure)
    return offset


def correlation_columns(correlation: Correlation, frame: pd.DataFrame) -> dict[Any, Array]:
    purpose = type(correlation).__name__
    return {
        name: np.array(tables.plain(tables.named_column(frame, name, purpose)))
        for name in correlation.columns
    }


class ByRow(NamedTuple):
    """The keywords that name a column or give one value a row, as the user gave them."""

    groups: Any
    time: Any
    offset: Any
    exposure: Any
    status: Any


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
        _messages.require_choice("missing", missing, ("drop", "raise", "none"))
        self.frame = frame
        self.in_subset = in_subset = tables.subset_mask(subset, frame.index)
        self.missing = missing
        self.marginal = resolve_marginal(marginal)
        self.correlation = resolve_correlation(correlation)
        self.given = {name: value for name, value in by_row._asdict().items() if value is not None}
        self.columns = {
            name: tables.by_row(value, frame, name, in_subset) for name, value in self.given.items()
        }
        self.keep, self.culprits = in_subset.copy(), dict[Any, int]()
        for column in self.columns.values():
            self.drop(column.name, column.isna().to_numpy())

    @property
    def labels(self) -> pd.Index:
        return self.frame.index if self.keep.all() else self.frame.index[self.keep]

    def kept(self, column: Any) -> Any:
        return column if self.keep.all() else column[self.keep].reset_index(drop=True)

    def drop(self, name: Any, absent: Array) -> None:
        absent = absent & self.in_subset
        if absent.any() and self.missing != "drop":
            raise ValueError(
                f"{name!r} is missing in {_messages.rows(self.frame.index, absent)}. Fill it in, "
                'or give missing="drop".'
            )
        if absent.any():
            self.keep &= ~absent
            self.culprits[name] = int(absent.sum())

    def take_response(self, name: str, kind: str, columns: list[pd.Series]) -> None:
        self.response = name, kind, columns
        self.drop(name, is_missing(kind, columns))

    def require_rows(self) -> None:
        if not self.keep.any():
            counts = ", ".join(f"{name!r} in {count}" for name, count in self.culprits.items())
            cause = (
                f"values are missing ({counts})" if counts else "the data or the subset are empty"
            )
            raise ValueError(f"No rows are left to fit: {cause}. Check those columns and subset=.")

    def _groups_and_order(self) -> tuple[Array, list[Any], Array]:
        """Every row's group and its place in it. Groups with no complete row get the last codes."""
        codes, labels = np.zeros(len(self.keep), np.int64), [0]
        if "groups" in self.columns:
            column = self.columns["groups"]
            distinct = pd.concat(
                [column[self.keep], column[self.in_subset & ~self.keep].dropna()]
            ).unique()
            index = pd.Index(distinct, tupleize_cols=False)
            codes = index.get_indexer(column).astype(np.int64)
            labels = index.tolist()
        places = pd.Series(self.in_subset.astype(np.int64)).groupby(codes).cumsum().to_numpy() - 1
        return codes, labels, places

    def _time(self, groups: Array, places: Array) -> tuple[TimeScale, Array]:
        if "time" not in self.columns:
            return TimeScale("row"), places
        column = self.kept(self.columns["time"])
        need = self.correlation._time
        scale = TimeScale.read(column, groups, self.labels, needs_grid=need == "steps")
        steps = scale.steps(column, self.labels)
        if need != "order":
            reject_repeats(steps, groups, self.labels, repr(column.name))
        return scale, steps

    def _check(
        self, covariates: Covariates, mean_names: list[str], disp_names: list[str] | None
    ) -> None:
        exog, marginal = covariates.exog, self.marginal
        checks.require_rows(len(exog), len(mean_names) + len(disp_names or ()))
        if marginal._absorbs_intercept:
            exog = np.column_stack([np.ones(len(exog)), exog])
            mean_names = ["the thresholds", *mean_names]
        checks.reject_collinear(exog, mean_names, "mean")
        if covariates.exog_disp is None:
            return
        if not marginal.dispersion_name:
            raise ValueError(
                f"{marginal._title} has no dispersion parameter, so it cannot take a dispersion "
                "formula or exog_disp. Remove the part after |, or choose a marginal that has one."
            )
        if not disp_names:
            raise ValueError("The dispersion part has no terms. Write | 1 for a constant.")
        checks.reject_collinear(covariates.exog_disp, disp_names, "dispersion")

    def finish(
        self,
        covariates: Covariates,
        mean_names: list[str],
        disp_names: list[str] | None,
        frame: pd.DataFrame | None = None,
        **of_formula: Any,
    ) -> tuple[Schema, Design]:
        labels, (name, kind, columns) = self.labels, self.response
        kept = {keyword: self.kept(column) for keyword, column in self.columns.items()}
        response = read_response(
            name,
            kind,
            list(map(self.kept, columns)),
            kept.get("status"),
            labels,
            self.marginal._absorbs_intercept,
        )
        response = self.marginal._prepare(response, labels)
        self._check(covariates, mean_names, disp_names)
        checks.reject_constant(response)
        covariates = replace(covariates, offset=covariates.offset + keyword_offset(kept, labels))
        if frame is not None:
            named = [key for key in ("offset", "exposure") if isinstance(self.given.get(key), str)]
            frame = frame.assign(**{self.given[key]: tables.plain(kept[key]) for key in named})
        codes, group_labels, places = self._groups_and_order()
        groups, dropped = codes[self.keep], self.in_subset & ~self.keep
        time_scale, time = self._time(groups, places[self.keep])
        schema = Schema(
            response_name=name,
            levels=response.levels,
            has_trials=response.trials is not None,
            mean_names=mean_names,
            disp_names=disp_names,
            has_constant=checks.spans_constant(covariates.exog),
            n_groups=int(groups.max()) + 1,
            time_scale=time_scale,
            keywords={key: v if isinstance(v, str) else None for key, v in self.given.items()},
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
            table=correlation_columns(self.correlation, self.frame),
            frame=frame,
            dropped={
                "labels": self.frame.index[dropped].tolist(),
                "positions": np.flatnonzero(dropped),
                "groups": codes[dropped],
                "time": places[dropped],
            },
        )
