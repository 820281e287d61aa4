"""Correlations that are the identity plus a weighted sum of known matrices."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._planning import sizes
from .._structures.layout import Layout, crossed_codes, joined_codes
from .._structures.linear import CrossedFactors, Linear, Term
from .._structures.structure import Structure
from .._support import messages
from .._support.types import Array
from .._tables import labelled
from ._base import Correlation


def symmetric_entries(matrix: Any, what: str, ids: Any = None) -> tuple[Array, Array, Array, int]:
    """Rows, columns and values of the non-zero entries, and the size, of a checked matrix."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{what} must be a square matrix, but its shape is {matrix.shape}.")
    entries = sparse.csr_array(matrix, dtype=float, copy=True)
    entries.eliminate_zeros()
    ids = np.arange(matrix.shape[0]) if ids is None else np.asarray(ids)
    if not np.isfinite(entries.data).all():
        raise ValueError(f"{what} has missing or infinite entries. Use 0 for no link.")
    rows, columns = (abs(entries - entries.T) > 1e-12 * abs(entries.data).max(initial=0)).nonzero()
    if len(rows):
        pairs = list(zip(ids[rows].tolist(), ids[columns].tolist(), strict=True))
        raise ValueError(
            f"{what} is not symmetric: see entries {messages.listing(pairs)}. Make each link "
            "mutual, and do not standardise the rows."
        )
    if entries.diagonal().any():
        raise ValueError(
            f"{what} has a non-zero diagonal at {messages.listing(ids[entries.diagonal() != 0])}. "
            "Set the diagonal to zero."
        )
    entries = entries.tocoo()
    return entries.row, entries.col, entries.data, matrix.shape[0]


class Crossed(Correlation):
    """Crossed or nested factors: ``corr.<column>`` is added where two rows share that level.

    A parameter may be negative unless more than 2,000 rows are connected. A sum of `Shared` terms
    is the same model with none negative.

    Parameters
    ----------
    *columns : str
        The factors' columns.
    """

    def __init__(self, *columns: Any) -> None:
        if not columns or not all(map(np.isscalar, columns)) or len(set(columns)) < len(columns):
            raise ValueError(
                'Crossed takes distinct column names, as in Crossed("female", "male").'
            )
        self.columns = columns

    @property
    def _column_roles(self) -> dict[Any, str]:
        return dict.fromkeys(self.columns, "ids")

    def _arguments(self) -> str:
        return ", ".join(map(repr, self.columns))

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return [(name,) for name in self.columns]

    def _levels(self, layout: Layout) -> list[Array]:
        ids = (pd.factorize(layout.column(name))[0] for name in self.columns)
        return [crossed_codes(codes, layout.groups) for codes in ids]

    def _sets(self, layout: Layout) -> Array:
        return joined_codes(self._levels(layout))

    def _bind(self, layout: Layout) -> Structure:
        levels = dict(zip(self.columns, self._levels(layout), strict=True))
        return CrossedFactors(layout, levels, sizes.SPARSE_FROM, sizes.DENSE_BELOW)


class Pattern(Correlation):
    """The identity plus the sum of ``corr.<name>`` times each given matrix.

    Parameters
    ----------
    matrices : mapping of str to array_like or sparse matrix
        Symmetric matrices with a zero diagonal, and a row and column for each row of the data.
        A DataFrame is matched to the rows by its labels.
    id : str, optional
        The column that holds those labels, if the data's index does not. If they repeat within a
        group, another term must link their rows, as in ``Pattern(...) + Shared("animal")``.
    """

    _ids: Mapping[str, Array] = MappingProxyType({})
    _index_names: Mapping[str, Any] = MappingProxyType({})
    id: Any = None

    def __init__(self, matrices: Mapping[str, Any], *, id: Any = None) -> None:
        if not isinstance(matrices, Mapping) or not matrices:
            raise ValueError('Pattern takes a dict of matrices, as in Pattern({"kin": matrix}).')
        self._entries, self._ids, self._index_names, self.id = {}, {}, {}, id
        for name, given in matrices.items():
            what = f"The pattern {name!r}"
            matrix, ids = labelled.square_matrix(given, what)
            self._entries[name] = symmetric_entries(matrix, what, ids)
            if ids is not None or id is not None:
                self._ids[what] = np.arange(self._entries[name][3]) if ids is None else ids
                self._index_names[what] = labelled.index_name(labelled.as_table(given))

    @property
    def _labelled(self) -> dict[str, labelled.Labels]:
        return {
            what: labelled.Labels.of(ids, self.id, self._index_names.get(what))
            for what, ids in self._ids.items()
        }

    def _without_data(self) -> Correlation:
        bare = super()._without_data()
        vars(bare)["_entries"] = dict.fromkeys(self._entries)
        return bare

    def _arguments(self) -> str:
        return ", ".join(map(repr, self._entries))

    def _sets(self, layout: Layout) -> Array:
        return self._bind(layout).units

    def _bind(self, layout: Layout) -> Structure:
        terms = []
        for name, (first, second, values, size) in self._entries.items():
            what = f"The pattern {name!r}"
            used = layout.locate(size, what, self._ids.get(what))
            matrix = sparse.csr_array((values, (first, second)), (size, size))
            terms.append(Term.of_pattern(name, matrix[used][:, used], used))
        return Linear(layout, terms)
