"""Correlations that are the identity plus a weighted sum of known matrices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support import messages, sizes
from .._support.transforms import Block, Bounded, Parameter
from .._support.types import Array
from .._tables import labelled
from ..exceptions import DomainError
from ._base import Correlation
from ._effects import TINY_VARIANCE, Effects, side_by_side
from ._layout import Layout, crossed_codes, first_rows, joined_codes
from ._shares import Shares
from ._structure import Pullback, Structure, set_diagonal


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


@dataclass(frozen=True, eq=False)
class _Term:
    name: Any
    matrices: Callable[[Array], Array]  # of a stack of rows, with zero diagonals
    links: Array  # (2, any) pairs of rows, enough to connect all that it correlates
    largest: float  # entry, in absolute value
    reach: float  # the largest absolute row sum
    codes: Array | None = None  # of a factor's levels
    places: Array | None = None  # of the rows in a pattern's matrix


def _own_range(term: _Term, terms: list[_Term]) -> Block:
    """A term is bounded by the correlations that it alone gives, and otherwise by the matrix."""
    pairs = term.links[:, term.links[0] != term.links[1]].T
    entries = [abs(_entries_at(each, pairs)) if len(pairs) else np.ones(1) for each in terms]
    own = entries[terms.index(term)]
    end = 1 / own[sum(entries) == own].max(initial=0) if len(terms) > 1 else 1 / (term.largest or 1)
    start = 0.0 if np.isfinite(end) else 0.3 / (term.largest or 1)
    return Bounded(Parameter(f"corr.{term.name}", start, -end, end), 14)


def _connected(layout: Layout, terms: list[_Term]) -> Array:
    links = np.hstack([term.links for term in terms])
    first, second = links[:, np.equal(*layout.groups[links])]
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (len(layout),) * 2)
    return connected_components(graph, directed=False)[1]


def _entries_at(term: _Term, pairs: Array) -> Array:
    return term.matrices(pairs)[:, 0, 1]


class _Linear(Structure):
    def __init__(self, layout: Layout, terms: list[_Term]) -> None:
        self.known = terms
        self.has_effects = all(term.codes is not None for term in terms)
        self.layout = layout
        largest = np.bincount(self.units).max()
        with np.errstate(divide="ignore"):
            blocks = [_own_range(term, terms) for term in terms]
        # Positive definite by Gershgorin's theorem.
        start = [0.5 / (len(terms) * (term.reach or 1)) for term in terms]
        if self.has_effects and largest >= sizes.SPARSE_FROM:
            start = [0.4 / len(terms)] * len(terms)
        if (
            self.has_effects and largest > sizes.DENSE_BELOW
        ):  # only the dense form takes a negative one
            blocks = [Shares([f"corr.{term.name}" for term in terms])]
        super().__init__(layout, blocks, [start])

    def companions(self) -> list[Array]:
        return [term.codes for term in self.known if term.codes is not None]

    def effects(self, rows: Array, copies: Array) -> Effects:
        def mix(params: Array, loadings: list[Array]) -> Array:
            shares = np.append(params, 1 - params.sum())
            if shares.real.min() < 0:
                raise DomainError(f"In so many rows, {', '.join(self.names)} cannot be negative.")
            return np.hstack(loadings) * np.sqrt(shares + TINY_VARIANCE)

        sets = [*(crossed_codes(copies, codes[rows]) for codes in self.companions()), rows]
        return side_by_side(list(map(Effects.independent, sets)), mix)

    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        return [
            f"The share of {term.name!r} is zero: the fit is as good without it. With more than "
            f"{sizes.DENSE_BELOW} connected rows, a negative one is not tried."
            for term, value, is_flagged in zip(self.known, params, flagged, strict=True)
            if is_flagged and isinstance(self.blocks[0], Shares) and value < 1e-3
        ]

    def require_estimable(self) -> None:
        for term in self.known:
            if not term.largest:
                raise ValueError(
                    f"{term.name!r} links no two rows, so corr.{term.name} cannot be estimated. "
                    "Leave it out."
                )

    def telling_pairs(self) -> list[Array]:
        return [term.links.T[np.not_equal(*term.links)] for term in self.known]

    def _is_tied(self, term: _Term, repeats: Array, whole: Structure) -> bool:
        """Whether something else links all those rows, and none that the term links."""
        linked = term.links.T[np.equal(*self.layout.groups[term.links])]
        levels = [part.units for part in whole.terms if not part.names]
        ties = [partial(_shared_level, codes) for codes in levels]
        ties += [other.matrices for leaf in whole.leaves for other in getattr(leaf, "known", ())]
        return any(tie(repeats)[:, 0, 1].all() and not tie(linked)[:, 0, 1].any() for tie in ties)

    def require_tied_repeats(self, whole: Structure) -> None:
        for term in self.known:
            if term.places is None:
                continue
            codes = crossed_codes(self.layout.groups, term.places)
            pairs = np.column_stack([np.arange(len(codes)), first_rows(codes)])
            pairs = pairs[pairs[:, 0] != pairs[:, 1]]
            if len(pairs) and not self._is_tied(term, pairs, whole):
                raise ValueError(
                    f"Labels of the pattern {term.name!r} repeat in "
                    f"{messages.rows(self.layout.labels, np.unique(pairs))}, and its zero diagonal "
                    "would make the rows of one label independent. Add their own term, as in "
                    "Pattern(...) + Shared('animal'), or separate them with groups=."
                )

    @cached_property
    def units(self) -> Array:
        return _connected(self.layout, self.known)

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        patterns = [term.matrices(stack) for term in self.known]
        total = sum(value * pattern for value, pattern in zip(params, patterns, strict=True))

        def pullback(bar: Array) -> Array:
            return np.array([np.vdot(bar, pattern) for pattern in patterns])

        return set_diagonal(np.asarray(total), 1), pullback


def _shared_level(codes: Array, stack: Array) -> Array:
    return set_diagonal(codes[stack][:, :, None] == codes[stack][:, None, :], 0)


def _entries(matrix: sparse.csr_array, stack: Array) -> Array:
    if stack.shape[1] > 30:
        return np.array([matrix[rows][:, rows].toarray() for rows in stack])
    first, second = np.broadcast_arrays(stack[:, :, None], stack[:, None, :])
    return np.asarray(matrix[first.ravel(), second.ravel()]).reshape(first.shape)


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
        terms = []
        for name, codes in zip(self.columns, self._levels(layout), strict=True):
            links = np.stack([np.arange(len(codes)), first_rows(codes)])
            reach = np.bincount(codes).max() - 1
            matrices = partial(_shared_level, codes)
            terms.append(_Term(name, matrices, links, min(reach, 1), reach, codes))
        return _Linear(layout, terms)


class Pattern(Correlation):
    """The identity plus the sum of ``corr.<name>`` times each given matrix.

    Parameters
    ----------
    matrices : mapping of str to array_like or sparse matrix
        Symmetric matrices with a zero diagonal, and a row and column for each row of the data.
        A DataFrame is matched to the rows by its labels. If those repeat within a group, another
        term must link their rows, as in ``Pattern(...) + Shared("animal")``.
    """

    _ids: Mapping[str, Array] = MappingProxyType({})

    def __init__(self, matrices: Mapping[str, Any]) -> None:
        if not isinstance(matrices, Mapping) or not matrices:
            raise ValueError('Pattern takes a dict of matrices, as in Pattern({"kin": matrix}).')
        self._entries, self._ids = {}, {}
        for name, given in matrices.items():
            what = f"The pattern {name!r}"
            matrix, ids = labelled.square_matrix(given, what)
            self._entries[name] = symmetric_entries(matrix, what, ids)
            if ids is not None:
                self._ids[what] = ids

    @property
    def _labelled(self) -> dict[str, Array]:
        return dict(self._ids)

    def _without_rows(self, n_rows: int) -> Correlation:
        bare = super()._without_rows(n_rows)
        vars(bare)["_entries"] = dict.fromkeys(self._entries)
        return bare

    def _arguments(self) -> str:
        return ", ".join(map(repr, self._entries))

    def _terms(self, layout: Layout) -> list[_Term]:
        terms = []
        for name, (first, second, values, size) in self._entries.items():
            what = f"The pattern {name!r}"
            used = layout.locate(size, what, self._ids.get(what))
            matrix = sparse.csr_array((values, (first, second)), (size, size))[used][:, used]
            extent = abs(matrix).max(), abs(matrix).sum(axis=1).max()
            links = np.array(matrix.nonzero())
            terms.append(_Term(name, partial(_entries, matrix), links, *extent, places=used))
        return terms

    def _sets(self, layout: Layout) -> Array:
        return _connected(layout, self._terms(layout))

    def _bind(self, layout: Layout) -> Structure:
        return _Linear(layout, self._terms(layout))
