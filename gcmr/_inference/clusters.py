"""The clusters of a sandwich, in one way or in several."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Design
from .._structures.layout import crossed_codes
from .._support import limits, messages
from .._support.types import Array
from .._tables import levels


@dataclass(frozen=True)
class Clusters:
    codes: Array  # by row of the design
    copies: Array  # how often each cluster occurs
    weight: float = 1  # of its sandwich in their sum, which is negative for an intersection
    strata: Array | None = None  # of a survey, by cluster. Some clusters may then have no rows.

    @classmethod
    def of(cls, design: Design, codes: Array, weight: float = 1) -> "Clusters":
        """A cluster occurs as often as its weight says if it is one of the model's groups."""
        copies = np.ones(codes.max() + 1)
        if design.weights is not None:
            n_kinds = crossed_codes(codes, design.groups, design.weights).max()
            if n_kinds == codes.max() == design.groups.max():
                copies[codes] = design.weights
        return cls(codes, copies, weight)

    @property
    def count(self) -> int:
        return round(self.copies.sum())

    @property
    def design_df(self) -> int:
        """A survey's units less its strata, counting only those with rows, as R's degf does."""
        assert self.strata is not None
        return len(np.unique(self.codes)) - (int(self.strata.max()) + 1)


def _as_columns(groups: Any, n_rows: tuple[int, int]) -> Any:
    """statsmodels takes two ways as an (n, 2) array, or as a pair of arrays."""
    if isinstance(groups, list | tuple) and all(np.shape(each)[:1] for each in groups):
        are_rows = len(groups) in n_rows
        return pd.DataFrame(groups if are_rows else dict(enumerate(groups))) if groups else groups
    return pd.DataFrame(groups) if isinstance(groups, np.ndarray) and groups.ndim == 2 else groups


def _ways(design: Design, groups: Any, table: pd.DataFrame | None) -> list[Array]:
    """From columns of the table, or from values for its rows or for the rows in use."""
    is_labelled = isinstance(groups, pd.Series | pd.DataFrame)
    groups = _as_columns(groups, (len(design), len(design.in_subset)))
    if is_labelled:
        is_for_used_rows = groups.index.equals(design.labels)
    else:
        is_for_used_rows = not np.isscalar(groups) and len(groups) == len(design)
    if is_for_used_rows:
        rows = np.arange(len(design))
        table, in_subset = pd.DataFrame(index=design.labels), rows >= 0
    else:
        table = pd.DataFrame(index=range(len(design.in_subset))) if table is None else table
        rows, in_subset = design.positions, design.in_subset
    if isinstance(groups, pd.DataFrame) and not is_labelled and len(groups) == len(table):
        groups = groups.set_axis(table.index)
    parts = [part.iloc[rows] for part in levels.id_columns(groups, table, in_subset)]
    for part in parts:
        levels.check(part, design.labels, are_ids=True)
    return [pd.factorize(part)[0] for part in parts]


def _by_table_row(
    design: Design, given: Any, table: pd.DataFrame | None, may_combine: bool
) -> pd.Series:
    """Ids for all the rows that were sampled, which a subset or missing values do not narrow."""
    n = len(design.in_subset)
    given = _as_columns(given, (len(design), n))
    table = pd.DataFrame(index=range(n)) if table is None else table
    is_for_used_rows = not np.isscalar(given) and len(given) == len(design) != n
    used = np.isin(np.arange(n), design.positions) if is_for_used_rows else design.in_subset
    parts = levels.id_columns(given, table, used)
    if len(parts) > 1 and not may_combine:
        raise ValueError(
            f"A survey's groups are its primary sampling units, but they are given as {len(parts)} "
            f"columns ({messages.listing([part.name for part in parts])}). If those are stages of "
            "sampling, give the first alone: its errors allow for the later ones. Units are told "
            "apart within their strata. If only the columns together name a unit, join them."
        )
    for part in parts:
        levels.check(part, table.index, are_ids=True)
    ids = levels.combined(parts)
    if (is_missing := ids.isna().to_numpy()[design.positions]).any():
        raise ValueError(
            f"Column {ids.name!r} of the survey's design is missing in "
            f"{messages.rows(design.labels, is_missing)}. Fill it in."
        )
    return ids


def read_survey(
    design: Design, units: Any, strata: Any, table: pd.DataFrame | None, may_combine: bool
) -> Clusters:
    """Primary sampling units, nested in their strata.

    If they ``may_combine``, several columns of ``units`` together name each one.
    """
    own = pd.factorize(_by_table_row(design, units, table, may_combine))[0]
    layers, names = 0 * own, pd.Index(["the whole sample"])
    if strata is not None:
        layers, names = pd.factorize(_by_table_row(design, strata, table, True))
    is_known = (own >= 0) & (layers >= 0)
    codes = np.full(len(own), -1)
    # A stratum that has no row in the domain adds nothing to any variance.
    is_known &= np.isin(layers, layers[design.positions])
    codes[is_known] = crossed_codes(layers[is_known], own[is_known])
    of_units = np.zeros(codes.max() + 1, int)
    of_units[codes[is_known]] = layers[is_known]
    if (is_lonely := np.bincount(of_units, minlength=len(names)) == 1).any():
        raise ValueError(
            f"The stratum {messages.listing(names[is_lonely])} has one primary sampling unit, "
            "which shows nothing of its variance. Merge it with a similar stratum."
        )
    survey = Clusters(codes[design.positions], np.ones(len(of_units)), 1, crossed_codes(of_units))
    if survey.design_df < 1:
        raise ValueError(
            "The rows in use lie in only one primary sampling unit of each of their strata, which "
            "leaves no degrees of freedom for a standard error. Widen the domain, or merge strata."
        )
    return survey


def read_clusters(design: Design, groups: Any, table: pd.DataFrame | None) -> list[Clusters]:
    ways = [design.groups] if groups is None else _ways(design, groups, table)
    limits.require("The number of ways of clustering", len(ways), limits.WAYS, "Name the coarsest")
    for codes in ways:
        if codes.min() < 0:
            raise ValueError(
                f"The clusters are missing in {messages.rows(design.labels, codes < 0)}. Fill "
                "them in."
            )
        if codes.max() == 0:
            raise ValueError(
                'cov_type="cluster" needs more than one group: the scores of one sum to zero. Name '
                'the clusters with cov_kwds={"groups": ...}, or use cov_type="HAC" for a series.'
            )
    return in_several_ways(design, ways)


def in_several_ways(design: Design, ways: list[Array]) -> list[Clusters]:
    """Each way, and then their intersections by inclusion and exclusion.

    That is the multiway sandwich of Cameron, Gelbach and Miller (2011).
    """
    return [
        Clusters.of(design, crossed_codes(*chosen), (-1) ** (size + 1))
        for size in range(1, len(ways) + 1)
        for chosen in combinations(ways, size)
    ]
