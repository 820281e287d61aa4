"""The checked arrays of a model, and the schema that reads new rows in the same way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..correlations._layout import Layout, scramble
from ..marginals._rows import Response
from .scope import Scope
from .terms import Terms
from .time import TimeScale


@dataclass(frozen=True)
class Covariates:
    exog: Array
    offset: Array
    exog_disp: Array | None = None
    offset_disp: Array | float = 0.0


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
    response_text: str | None = None
    response_variables: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)  # the columns that the terms read
    mean: Terms | None = None
    dispersion: Terms | None = None
    scope: Scope = field(default_factory=lambda: Scope({}))


@dataclass(frozen=True)
class Design:
    """The rows in use, in the order of the user's table."""

    response: Response
    covariates: Covariates
    labels: pd.Index
    groups: Array
    group_labels: list[Any]
    time: Array
    positions: Array  # in the table
    in_subset: Array  # for every row of the table
    table: dict[Any, Array]  # the correlation's columns, for every row of the table
    frame: pd.DataFrame | None  # the variables of the formula
    # The rows of the subset that were dropped: their label, position, group and default time.
    dropped: dict[str, Any]

    def __len__(self) -> int:
        return len(self.positions)

    def layout(self, memory_limit: float) -> Layout:
        return Layout(
            self.groups,
            self.time,
            self._ranks(),
            self.labels,
            self.positions,
            self.table,
            self.in_subset,
            memory_limit,
        )

    def _ranks(self) -> Array:
        """Ranks by falling response, with ties broken by the covariates in any coding."""
        first = np.unique(-self.response.endog, return_inverse=True)[1]
        basis = np.linalg.qr(self.covariates.exog)[0]
        projected = basis @ (basis.T @ (scramble(first) / 2.0**64))
        keys = np.stack([self.covariates.offset.round(7), projected.round(7), first])
        order = np.lexsort(keys)
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.cumsum(np.diff(keys[:, order], prepend=np.nan).any(axis=0))
        return ranks
