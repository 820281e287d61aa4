"""The conditional autoregression for regions on a map."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._structures.areal import Areal
from .._structures.layout import Layout, ids_key
from .._structures.structure import Structure
from .._support import messages
from .._support.types import Array
from .._tables import frames, labelled, levels
from ._base import Correlation
from ._linear import symmetric_entries

_ADJACENCY = "The adjacency"


def _from_edges(edges: pd.DataFrame) -> tuple[Any, Array]:
    """From two columns of ids and perhaps one of weights. An edge may be listed once or twice."""
    ends = levels.ids(pd.Series(edges.iloc[:, :2].to_numpy(object).ravel()))
    if ends.hasnans:
        raise ValueError("The adjacency's edge table has missing ids. Drop those edges.")
    codes, ids = pd.factorize(ends.to_numpy())
    first, second = codes.reshape(-1, 2).T
    weights = edges.iloc[:, 2].to_numpy(float) if edges.shape[1] == 3 else 1.0
    links = pd.DataFrame({"first": first, "second": second, "weight": weights * (first != second)})
    mirrored = links.rename(columns={"first": "second", "second": "first"})
    links = pd.concat([links, mirrored]).drop_duplicates(["first", "second"])
    pairs = links["first"].to_numpy(), links["second"].to_numpy()
    return sparse.csr_array((links["weight"].to_numpy(), pairs), (len(ids),) * 2), ids


def _as_edge_table(adjacency: Any) -> pd.DataFrame | None:
    has_pairs = isinstance(adjacency, pd.Series | pd.DataFrame) and adjacency.index.nlevels == 2
    if has_pairs and adjacency.size == len(adjacency):  # weights by (focal, neighbor)
        return adjacency.reset_index()
    if np.ndim(adjacency) != 2:
        return None
    table = adjacency if isinstance(adjacency, pd.DataFrame) else pd.DataFrame(adjacency)
    if table.shape[1] == 2:
        is_two_by_two = len(table) == 2 and table.iat[0, 0] == table.iat[1, 1] == 0
        return None if is_two_by_two else table
    if table.shape[1] == 3 and "weight" in table.columns:
        return table[[*table.columns.drop("weight"), "weight"]]
    has_weights = (
        table.shape[1] == 3 and len(table) > 3 and not labelled.are_numbered(table.columns)
    )
    return table if has_weights and table.dtypes.iloc[2].kind in "iuf" else None


def _read_adjacency(adjacency: Any) -> tuple[Any, Array | None, bool]:
    """The matrix, its regions' ids if it has any, and whether it came as an edge table."""
    adjacency = frames.to_pandas(adjacency)
    if hasattr(adjacency, "id_order") or hasattr(adjacency, "unique_ids"):  # libpysal
        ids = adjacency.id_order if hasattr(adjacency, "id_order") else adjacency.unique_ids
        return adjacency.sparse, levels.as_index(ids).to_numpy(), False
    if sparse.issparse(adjacency):
        return adjacency, None, False
    edges = _as_edge_table(adjacency)
    if edges is not None:
        return *_from_edges(edges), True
    return *labelled.square_matrix(adjacency, _ADJACENCY), False


class CAR(Correlation):
    """Conditional autoregression: the inverse of D - ``corr.rho`` A, scaled to unit diagonal.

    A is the adjacency and D holds its row sums. A region with no neighbours is independent of the
    rest, and a region with no row is integrated out. With ``groups`` the map repeats in each.

    Parameters
    ----------
    adjacency : array_like, sparse matrix, DataFrame, or libpysal ``Graph`` or ``W``
        A symmetric matrix of non-negative weights, a table of edges in two columns, or a graph.
        An edge table may have its weights in a third column. There a region with no neighbours is
        absent or paired with itself.
    region : str or array_like, optional
        The rows' region ids, which are the adjacency's labels. A matrix without labels has the
        regions 0, 1, ... or 1, 2, ... Without ``region``, a labelled adjacency is matched to the
        data's index, and any other has the rows of the data in order, or those of each group.
    """

    _index_name: Any = None
    _row_ids: Array | None = None  # the labels of ``region``, if it is a Series

    def __init__(self, adjacency: Any, region: Any = None) -> None:
        matrix, self._ids, self._is_edge_table = _read_adjacency(adjacency)
        self._index_name = (
            None if self._is_edge_table else labelled.index_name(labelled.as_table(adjacency))
        )
        self._entries = symmetric_entries(matrix, _ADJACENCY, self._ids)
        if not len(self._entries[2]) or self._entries[2].min() < 0:
            raise ValueError("The adjacency must have some links, and no negative weights.")
        self.region, self._by_row = region, None
        if np.ndim(region):
            self.region, self._by_row = "region", np.array(region)
            self._row_ids = labelled.row_ids(region)
        elif region is not None:
            self.columns = (region,)

    @property
    def _column_roles(self) -> dict[Any, str]:
        return dict.fromkeys(self.columns, "ids")

    @property
    def _labelled(self) -> dict[str, labelled.Labels]:
        if self._row_ids is not None:
            return {"region": labelled.Labels(self._row_ids, None, keyword="region")}
        if self.region is not None or self._ids is None:
            return {}
        ids = pd.Index(list(self._ids), tupleize_cols=False)
        are_row_numbers = self._is_edge_table and ids.dtype.kind == "i" and ids.min() == 0
        labels = np.arange(ids.max() + 1) if are_row_numbers else self._ids
        return {_ADJACENCY: labelled.Labels(labels, self._index_name, keyword="region")}

    def _arguments(self) -> str:
        return "" if self.region is None else f"region={self.region!r}"

    @property
    def _source(self) -> str:
        return "The table" if self.region is None else f"Column {self.region!r}"

    def _by_position(self, layout: Layout) -> Array:
        size = self._entries[3]
        if self._is_edge_table and self._ids is not None:
            ids = levels.as_index(self._ids)
            if 0 not in ids or not ids.isin(range(len(layout.in_subset))).all():
                raise ValueError(
                    f"The adjacency's ids ({messages.listing(ids)}) are not row numbers counted "
                    "from 0. Name their column with region=."
                )
            return ids.get_indexer(layout.positions)
        if layout.groups.max() > 0 and np.all(np.bincount(layout.groups) == size):
            return pd.Series(layout.positions).groupby(layout.groups).rank().to_numpy(int) - 1
        return layout.locate(size, _ADJACENCY)

    def _numbered_regions(self, column: Array, seen: pd.Index) -> pd.Index:
        """The ids of an adjacency without labels, where the column plainly counts its rows."""
        size = self._entries[3]
        for first, proof in (0, 0), (1, size):
            places = levels.match(seen, ids := pd.RangeIndex(first, first + size))
            if places.min() < 0 or proof - first not in places:
                continue
            # With one row for each region, the matrix could as well be in the order of the table.
            if not (first and len(column) == len(seen) == size and np.any(np.diff(places) < 0)):
                return ids
        raise ValueError(
            f"The adjacency has {size} unlabelled regions, and nothing says which of them are the "
            f"{len(seen)} of column {self.region!r} ({messages.listing(seen)}). Label it with "
            "those, as a DataFrame or a graph's ids. If it has the rows of the data in order, "
            "leave region= out."
        )

    def _by_id(self, layout: Layout, column: Any) -> tuple[Array, Any]:
        values = layout.column(column)
        seen = pd.Index(layout.table[column], tupleize_cols=False).dropna().unique()
        ids: Any = self._ids
        is_numbered = ids is not None and not self._is_edge_table and labelled.are_stand_ins(ids)
        if ids is None or (is_numbered and (levels.match(seen, ids) < 0).any()):
            is_sorted = layout.is_of_old_file and len(seen) == self._entries[3]
            ids = (
                seen.sort_values()
                if is_sorted
                else self._numbered_regions(layout.table[column], seen)
            )
        regions = levels.match(values, ids, self._source, are_ids=not layout.is_of_old_file)
        unknown = regions < 0
        # Absent from an edge table means an island, unless it looks like a mistyped id: when a
        # listed region has no row, or when most groups lack it.
        if self._is_edge_table and (levels.match(ids, seen) >= 0).all():
            fitted = pd.Series(values[~layout.is_new])
            n_groups_with = pd.Series(values).map(fitted.value_counts()).fillna(0).to_numpy()
            unknown &= n_groups_with <= layout.groups[~layout.is_new].max() / 2
        if unknown.any():
            raise ValueError(
                f"{self._source} has regions that the adjacency does not know: "
                f"{messages.listing(pd.unique(values[unknown]))}, in "
                f"{messages.rows(layout.labels, unknown)}. Correct the ids, or add the regions "
                "(an edge table pairs a region that has no neighbours with itself)."
            )
        return regions, ids

    def _bind(self, layout: Layout) -> Structure:
        column = ids_key(_ADJACENCY) if self.region is None else self.region
        located = layout
        if self._by_row is not None:
            rows = layout.locate(len(self._by_row), "region", self._row_ids)
            located = replace(layout, table={"region": self._by_row}, positions=rows)
        if column in located.table:
            names, (regions, ids) = located.column(column), self._by_id(located, column)
        else:
            names, regions = layout.positions, self._by_position(layout)
            ids = range(self._entries[3]) if self._ids is None else self._ids
        first, second, weights, size = self._entries
        # An island that the adjacency does not list becomes a region after the others.
        unlisted, islands = pd.factorize(np.asarray(names)[regions < 0])
        regions = np.array(regions)
        regions[regions < 0] = size + unlisted
        size += unlisted.max(initial=-1) + 1
        adjacency = sparse.csr_array((weights, (first, second)), (size, size))
        return Areal(
            layout, adjacency, regions, self._source, levels.as_index([*ids, *islands]).to_numpy()
        )
