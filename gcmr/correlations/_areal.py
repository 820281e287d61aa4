"""The conditional autoregression for regions on a map."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from .. import _messages
from .._transforms import Bounded, Parameter
from .._typing import Array
from ._base import Correlation
from ._layout import Layout
from ._linear import symmetric_entries
from ._structure import Pullback, Structure, scatter, set_diagonal, submatrices


def _from_edges(edges: Array) -> tuple[Any, Array]:
    if pd.isna(edges).any():
        raise ValueError("The adjacency's edge table has missing ids. Drop those edges.")
    codes, ids = pd.factorize(edges.ravel())
    first, second = codes.reshape(-1, 2).T
    links = sparse.csr_array((1.0 * (first != second), (first, second)), (len(ids),) * 2)
    return (links + links.T) > 0, ids


def _read_adjacency(adjacency: Any) -> tuple[Any, Array | None, bool]:
    """The matrix, its regions' ids if it has any, and whether it came as an edge table."""
    if hasattr(adjacency, "sparse") and not isinstance(adjacency, pd.DataFrame):  # libpysal
        ids = adjacency.id_order if hasattr(adjacency, "id_order") else adjacency.unique_ids
        return adjacency.sparse, pd.Index(ids).to_numpy(), False
    if sparse.issparse(adjacency):
        return adjacency, None, False
    values = np.asarray(adjacency)
    is_two_by_two = values.shape == (2, 2) and values[0, 0] == values[1, 1] == 0
    if values.ndim == 2 and values.shape[1] == 2 and not is_two_by_two:
        return *_from_edges(values), True
    if not isinstance(adjacency, pd.DataFrame) or isinstance(adjacency.index, pd.RangeIndex):
        return values, None, False
    if set(adjacency.columns) == set(adjacency.index):
        values = adjacency[adjacency.index].to_numpy()
    return values, adjacency.index.to_numpy(), False


class CAR(Correlation):
    """Conditional autoregression: the inverse of D - ``corr.rho`` A, scaled to unit diagonal.

    A is the adjacency and D holds its row sums. A region with no neighbours is independent of the
    rest, and a region with no row is integrated out. With ``groups`` the map repeats in each.

    Parameters
    ----------
    adjacency : array_like, sparse matrix, DataFrame, or libpysal ``Graph`` or ``W``
        A symmetric matrix of non-negative weights, a table of edges in two columns, or a graph.
        In an edge table, a region with no neighbours is absent or paired with itself.
    region : str or array_like, optional
        The rows' region ids. A matrix without labels takes them in sorted order, or else as
        positions counted from 0 or 1. Without ``region``, the regions are the rows of the data in
        order, or those of each group.
    """

    def __init__(self, adjacency: Any, region: Any = None) -> None:
        matrix, self._ids, self._is_edge_table = _read_adjacency(adjacency)
        self._entries = symmetric_entries(matrix, "The adjacency", self._ids)
        if not len(self._entries[2]) or self._entries[2].min() < 0:
            raise ValueError("The adjacency must have some links, and no negative weights.")
        self.region, self._by_row = region, None
        if np.ndim(region):
            self.region, self._by_row = "region", np.array(region)
        elif region is not None:
            self.columns = (region,)

    def _arguments(self) -> str:
        return "" if self.region is None else f"region={self.region!r}"

    def _by_position(self, layout: Layout) -> Array:
        size = self._entries[3]
        if self._is_edge_table:
            ids = pd.Index(self._ids)
            if 0 not in ids or not ids.isin(range(len(layout.in_subset))).all():
                raise ValueError(
                    f"The adjacency's ids ({_messages.listing(ids)}) are not row numbers counted "
                    "from 0. Name their column with region=."
                )
            return ids.get_indexer(layout.positions)
        if layout.groups.max() > 0 and np.all(np.bincount(layout.groups) == size):
            return pd.Series(layout.positions).groupby(layout.groups).rank().to_numpy(int) - 1
        return layout.locate(size, "The adjacency")

    def _implied_ids(self, seen: pd.Index) -> pd.Index:
        size = self._entries[3]
        if len(seen) == size:
            return seen.sort_values()
        for first, proof in (0, 0), (1, size):
            if proof in seen and seen.isin(range(first, first + size)).all():
                return pd.RangeIndex(first, first + size)
        raise ValueError(
            f"The adjacency has {size} unlabelled regions, but column {self.region!r} has "
            f"{len(seen)} ({_messages.listing(seen)}). Give a matrix of the right size, or label "
            "it as a DataFrame."
        )

    def _by_id(self, layout: Layout) -> Array:
        values = layout.column(self.region)
        seen = pd.Index(layout.table[self.region]).dropna().unique()
        ids = self._implied_ids(seen) if self._ids is None else pd.Index(self._ids)
        regions = ids.get_indexer(values)
        unknown = regions < 0
        # Absent from an edge table means an island, unless it looks like a mistyped id: when a
        # listed region has no row, or when most groups lack it.
        if self._is_edge_table and ids.isin(seen).all():
            fitted = pd.Series(values[~layout.is_new])
            n_groups_with = pd.Series(values).map(fitted.value_counts()).fillna(0).to_numpy()
            unknown &= n_groups_with <= layout.groups[~layout.is_new].max() / 2
        if unknown.any():
            raise ValueError(
                f"Column {self.region!r} has regions that the adjacency does not know: "
                f"{_messages.listing(pd.unique(values[unknown]))}, in "
                f"{_messages.rows(layout.labels, unknown)}. Correct the ids, or add the regions "
                "(an edge table pairs a region that has no neighbours with itself)."
            )
        return regions

    def _bind(self, layout: Layout) -> Structure:
        if self._by_row is not None:
            rows = layout.locate(len(self._by_row), "region")
            layout = replace(layout, table={self.region: self._by_row}, positions=rows)
        regions = self._by_position(layout) if self.region is None else self._by_id(layout)
        repeated = layout.repeats(regions) & (regions >= 0)
        if repeated.any():
            raise ValueError(
                f"Column {self.region!r} repeats a region within a group in "
                f"{_messages.rows(layout.labels, repeated)}. Add up those rows, or name their "
                "strata with groups=."
            )
        return _Areal(layout, self._entries, regions)


class _Areal(Structure):
    """If D^-1/2 A D^-1/2 = V diag(l) V', then Omega is V diag(1 / (1 - rho l)) V', rescaled."""

    display = "space"
    separation_name = "Borders crossed"
    avoid_dense = "Use Matern on the regions' centres with neighbors="

    def __init__(self, layout: Layout, entries: tuple[Array, Array, Array, int], regions: Array):
        first, second, weights, size = entries
        layout.require_memory(size, self.avoid_dense)
        degrees = np.bincount(first, weights, size + 1)  # the last stands for unlisted islands
        self.regions = regions % (size + 1)
        self.is_island = degrees[regions] == 0
        scaled = np.zeros((size + 1, size + 1))
        scaled[first, second] = weights / np.sqrt(degrees[first] * degrees[second])
        self.values, self.vectors = np.linalg.eigh(scaled)
        rho = Parameter("corr.rho", 0.5, 1 / self.values[0], 1)
        super().__init__(layout, [Bounded(rho, 16)], [[0.5], [0.95]])
        self.links = sparse.csr_array(scaled > 0)
        self.latest: tuple[float, Array, Array] | None = None

    @cached_property
    def units(self) -> Array:
        alone = self.layout.groups.max() + np.cumsum(self.is_island)
        return np.where(self.is_island, alone, self.layout.groups)

    def separation(self, rows: Array) -> Array:
        regions = self.regions[rows]
        steps = shortest_path(self.links, unweighted=True, indices=regions)[:, regions]
        return np.where(steps > 0, steps, np.inf)

    def whole(self, rho: float) -> tuple[Array, Array]:
        """The regions' correlations and their slopes, kept for the other pieces to reuse."""
        latest = self.latest
        if latest is None or latest[0] != rho:
            spectrum = 1 / (1 - rho * self.values)
            cov = (self.vectors * spectrum) @ self.vectors.T
            slope = (self.vectors * (self.values * spectrum**2)) @ self.vectors.T
            scale = np.outer(cov.diagonal(), cov.diagonal()) ** -0.5
            growth = 0.5 * slope.diagonal() / cov.diagonal()
            slope -= cov * (growth[:, None] + growth)
            self.latest = latest = rho, cov * scale, slope * scale
            latest[1][-1] = 0
        return latest[1:]

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        matrix, slope = self.whole(params[0])
        regions = self.regions[stack]
        return (
            set_diagonal(submatrices(matrix, regions), 1),
            lambda bar: np.array([np.vdot(scatter(bar, regions, len(slope)), slope)]),
        )
