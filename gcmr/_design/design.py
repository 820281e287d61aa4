"""The checked arrays of a model, and the schema that reads new rows in the same way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._structures.layout import Layout, crossed_codes, lexical_order, ranges, scramble
from .._support.designs import orthonormal
from .._support.types import Array
from ..marginals._rows import Response
from .scope import Scope
from .smooths import Curve
from .terms import Terms
from .time_scale import TimeScale


@dataclass(frozen=True)
class Covariates:
    exog: Array
    offset: Array
    exog_disp: Array | None = None
    offset_disp: Array | float = 0.0
    further: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # such as "zero"
    variance: Array | None = None  # the features of an implied variance, which a model adds

    @classmethod
    def of(
        cls, parts: Mapping[str, tuple[Array, Any]], variance: Array | None = None
    ) -> "Covariates":
        further = {name: part for name, part in parts.items() if name not in ("mean", "disp")}
        exog_disp, offset_disp = parts.get("disp", (None, 0.0))
        return cls(*parts["mean"], exog_disp, offset_disp, further, variance)

    @property
    def parts(self) -> dict[str, tuple[Array, Any]]:
        """The design and the offset of each linear predictor."""
        disp = {} if self.exog_disp is None else {"disp": (self.exog_disp, self.offset_disp)}
        return {"mean": (self.exog, self.offset), **disp, **self.further}


def prefix_of(part: str) -> str:
    """What the names of a linear predictor's coefficients begin with."""
    return "" if part == "mean" else f"{part}."


def title_of(part: str) -> str:
    return "dispersion" if part == "disp" else part


@dataclass(frozen=True)
class Schema:
    """All that outlives ``remove_data``."""

    response_name: str
    levels: list[Any] | None
    has_trials: bool
    mean_names: list[str]
    disp_names: list[str] | None
    has_constant: bool
    n_groups: int
    time_scale: TimeScale
    keywords: dict[str, Any]  # each by-row keyword that was given: its column, or None for an array
    formula: str | None = None
    response_kind: str = "plain"  # or "counts" or "interval"
    response_parts: list[str] = field(default_factory=list)  # the expression of each column
    response_variables: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)  # the columns that the terms read
    mean: Terms | None = None
    dispersion: Terms | None = None
    scope: Scope = field(default_factory=lambda: Scope({}))
    variable_types: dict[str, dict[str, Any]] = field(default_factory=dict)
    lag_scale: TimeScale | None = None  # the steps that lag() counts, if the formula has one
    # The correlation's columns of times: how they were spelt. Its labelled arrays: where in the
    # table their labels are.
    time_spellings: dict[Any, str | None] = field(default_factory=dict)
    id_sources: dict[str, Any] = field(default_factory=dict)
    slopes: dict[str, Terms] = field(default_factory=dict)  # by the correlation's formula
    success: str | None = None
    notes: list[str] = field(default_factory=list)  # on how the table was read, for the summary
    further_names: dict[str, list[str]] = field(default_factory=dict)
    further_terms: dict[str, Terms] = field(default_factory=dict)
    # Without groups=: the columns whose levels are the series, and whether the correlation
    # separates the rows into several groups.
    series_columns: tuple[Any, ...] = ()
    finds_groups: bool = False

    @property
    def columns(self) -> dict[str, list[str]]:
        """Of the design of each linear predictor."""
        disp = {} if self.disp_names is None else {"disp": self.disp_names}
        return {"mean": self.mean_names, **disp, **self.further_names}

    @property
    def terms(self) -> dict[str, Terms]:
        """Of each linear predictor, if they come from formulas."""
        first = {"mean": self.mean, "disp": self.dispersion}
        return {part: terms for part, terms in first.items() if terms} | self.further_terms

    @property
    def curves(self) -> list[Curve]:
        return self.mean.curves if self.mean else []

    @property
    def all_terms(self) -> list[Terms]:
        return [*self.terms.values(), *self.slopes.values()]

    def with_terms(self, change: Callable[[Terms], Terms]) -> "Schema":
        """With each of `all_terms` changed."""
        return replace(
            self,
            mean=self.mean and change(self.mean),
            dispersion=self.dispersion and change(self.dispersion),
            further_terms={part: change(terms) for part, terms in self.further_terms.items()},
            slopes={text: change(terms) for text, terms in self.slopes.items()},
        )

    @property
    def scores(self) -> Array | None:
        """The levels of the response, if they are numbers."""
        if self.levels and all(type(level) in (int, float) for level in self.levels):
            return np.array(self.levels, dtype=float)
        return None


@dataclass(frozen=True)
class Design:
    """The rows in use, in the order of the user's table."""

    response: Response
    covariates: Covariates
    labels: pd.Index
    groups: Array  # codes of the independent sets of rows
    group_labels: list[Any]
    series: Array  # codes of the rows that follow each other in time: any groups that are given
    series_labels: list[Any]
    time: Array
    positions: Array  # in the table
    in_subset: Array  # for every row of the table
    table: dict[Any, Array]  # the correlation's columns, for every row of the table
    frame: pd.DataFrame | None  # the variables of the formula
    # The rows of the subset that were dropped: their label, position, series, default time, and
    # whether they lack their response.
    dropped: dict[str, Any]
    dropped_frame: pd.DataFrame | None = None  # their variables
    lag_time: Array | None = None  # for the rows of the subset; NaN where it is not known
    # How often each row's group occurs; or sampling weights, of mean 1.
    weights: Array | None = None
    # A fit of format 3 or earlier keeps the rules by which its correlation was bound to these rows.
    is_of_old_file: bool = False

    def __len__(self) -> int:
        return len(self.positions)

    def in_table_order(self, used: Any, dropped: Any) -> Any:
        """Values for the used and the dropped rows, as one Series or DataFrame for the subset."""
        parts = [part if hasattr(part, "iloc") else pd.Series(part) for part in (used, dropped)]
        order = np.argsort(np.concatenate([self.positions, self.dropped["positions"]]))
        return pd.concat([part for part in parts if len(part)]).iloc[order].reset_index(drop=True)

    @property
    def subset_series(self) -> Array:
        return self.in_table_order(self.series, self.dropped["series"]).to_numpy()

    @property
    def sample_size(self) -> float:
        """The rows, or those that their weights stand for."""
        return len(self) if self.weights is None else float(self.weights.sum())

    def variable_table(self) -> pd.DataFrame:
        """The formula's variables for the subset; for the used rows in a file of version 1."""
        if self.dropped_frame is None:
            return self.frame
        return self.in_table_order(self.frame, self.dropped_frame)

    def repeated(self, sets: Array) -> "Design":
        """With each of the independent ``sets`` as often as its weight says, for refitting."""
        assert self.weights is not None
        counts = self.weights.astype(int)
        rows = np.repeat(np.arange(len(self)), counts)
        parts = {
            name: (exog[rows], np.broadcast_to(offset, len(self))[rows])
            for name, (exog, offset) in self.covariates.parts.items()
        }
        groups = crossed_codes(sets[rows], ranges(0 * counts, counts))
        return replace(
            self,
            response=self.response[rows],
            covariates=Covariates.of(parts),
            labels=self.labels[rows],
            groups=groups,
            series=groups,
            time=self.time[rows],
            positions=self.positions[rows],
            weights=None,
        )

    def fingerprint(self) -> int:
        columns = {"y": self.response.endog, "censored": self.response.censored}
        columns |= {} if self.weights is None else {"weights": self.weights}
        return int(pd.util.hash_pandas_object(pd.DataFrame(columns, self.labels)).to_numpy().sum())

    def layout(self, memory_limit: float) -> Layout:
        return Layout(
            self.groups,
            self.time,
            lambda: self.ranks,
            self.labels,
            self.positions,
            self.table,
            self.in_subset,
            memory_limit,
            is_of_old_file=self.is_of_old_file,
        )

    @cached_property
    def ranks(self) -> Array:
        """Ranks by falling response, with ties broken by the covariates in any coding."""
        first = np.unique(-self.response.endog, return_inverse=True)[1]
        exog = self.covariates.exog
        basis = orthonormal(exog)
        projected = basis @ (basis.T @ (scramble(first) / 2.0**64))
        digits = np.rint(1e7 * projected).astype(np.int64)
        keys = self.covariates.offset.round(7), digits - digits.min(), first
        order = lexical_order(keys)
        ranks = np.empty(len(order), np.int64)
        changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        ranks[order] = np.cumsum(np.append(True, changes))
        return ranks
