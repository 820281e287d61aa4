"""Sparse Cholesky factors of matrices that share one pattern, and their reverse pass.

SciPy's SuperLU gives the minimum degree ordering. The *leaves* of the elimination tree, such as
rows given their effects, are eliminated directly. What remains is the *core*, which is factorised
in panels by BLAS, or whole by LAPACK where it is nearly dense, as crossed factors leave it.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spilu

from .._kernels import _sparse
from .._support.resources import GIB
from .._support.types import Array
from ..exceptions import DomainError
from .form import NOT_POSITIVE

_LEAF_HEIGHT, _LEAF_COUNT = 12, 200
_PANEL = 192
_SLOTTED = 8  # columns and far rows of a panel, from which BLAS repays gathering them
_HUB = 8  # times the mean degree
_BYTES_PER_ENTRY = 160  # some factors, and the sampler's arrays on their pattern
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def _csc(values: Array, rows: Array, columns: Array, size: int) -> sparse.csc_array:
    """With the 32-bit indices that SuperLU takes."""
    return sparse.csc_array(
        (values, (rows.astype(np.int32), columns.astype(np.int32))), (size,) * 2
    )


def _minimum_degree(links: Array, size: int, first: Array) -> Array:
    """Each node's place, with the nodes ``first`` before the rest."""
    place, n = np.cumsum(first) - 1, size - int(first.sum())
    if not n:
        return place
    starts, j = _lower_rows((np.cumsum(~first) - 1)[links[:, ~first[links].any(axis=0)]], n)
    i = np.repeat(np.arange(n), np.diff(starts))
    degrees = np.bincount(np.r_[i, j], minlength=n)
    rows, ordering, order = np.r_[j, i], "MMD_AT_PLUS_A", n
    if degrees.max() > _HUB * degrees.mean():
        # Exact degrees are slow beside hubs. COLAMD's are approximate, and are those of A' A, so
        # A has a row for each link. On maps it would leave a third more work.
        rows, ordering, order = n + np.tile(np.arange(len(i)), 2), "COLAMD", n + len(i)
    every = np.arange(order)
    values = np.concatenate([np.ones(len(rows)), np.full(order, 4.0 * len(i) + 1)])
    matrix = _csc(values, np.r_[rows, every], np.r_[i, j, every], order)
    # An incomplete factor that drops everything costs only the ordering.
    ranks = spilu(matrix, 1e30, 1, permc_spec=ordering, **_NO_PIVOTING).perm_c[:n]
    place[np.flatnonzero(~first)[np.argsort(ranks)]] = np.arange(size - n, size)
    return place


def _lower_rows(links: Array, size: int) -> tuple[Array, Array]:
    i, j = links.max(axis=0), links.min(axis=0)
    lower = sparse.csr_array((np.ones((i > j).sum(), bool), (i[i > j], j[i > j])), (size, size))
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int32)


class Columns:
    """Where the entries of a factor lie, given how many each column has.

    Attributes
    ----------
    rows : ndarray
        Of each entry, column by column, with the diagonal first.
    place : ndarray
        Of each node in the order of elimination, in which all vectors and matrices are kept.
    """

    def __init__(self, place: Array, counts: Array, is_leaf: Array, has_dense_core: bool) -> None:
        self.size, self.place, self.counts = len(place), place, counts
        self.leaves, self.core = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
        self.has_dense_core = has_dense_core
        self.n_updates = int(np.sum(counts[is_leaf] * (counts[is_leaf] - 1) // 2))
        self.starts = np.concatenate([[0], np.cumsum(counts)])
        self.diagonal = self.starts[:-1]
        self.flops = float(np.sum(counts**2.0))

    @cached_property
    def rows(self) -> Array:
        raise NotImplementedError

    @cached_property
    def has_child(self) -> Array:
        """Whether a node is in the column of another."""
        return np.bincount(self.rows, minlength=self.size) > 1

    def locate(self, i: Array, j: Array) -> Array:
        """Where the entries between these places lie."""
        return _sparse.locate(self.starts, self.rows, np.maximum(i, j), np.minimum(i, j))

    @cached_property
    def targets(self) -> tuple[Array, Array]:
        in_dense_core = np.full(self.size, -1, np.int32)
        if self.has_dense_core:
            in_dense_core[self.core] = np.arange(len(self.core))
        arrays = self.starts, self.rows, self.leaves, in_dense_core
        return _sparse.update_targets(*arrays, self.n_updates)

    @cached_property
    def panels(self) -> Array:
        """Edges in the core, between which the columns have the same rows further down."""
        counts, core = self.counts[self.core], self.core
        follows = self.rows[self.starts[core[:-1]] + (counts[:-1] > 1)] == core[1:]
        is_first = np.concatenate([[True], ~follows | (counts[:-1] != counts[1:] + 1)])
        index = np.arange(len(core))
        within = index - np.maximum.accumulate(index * is_first)
        return np.append(np.flatnonzero(within % _PANEL == 0), len(core))

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        """Each node's slot and the slots, as ``kernels.h`` defines them."""
        slot_of, slots = np.full(self.size, -1, np.int32), np.empty((0, 3), np.int32)
        if len(self.core):
            edges = self.panels
            widths, n_far = np.diff(edges), self.counts[self.core[edges[1:] - 1]] - 1
            every = np.column_stack([self.core, np.repeat(n_far, widths), 0 * self.core])
            every[edges[1:] - 1, 2] = widths
            slots = every[np.repeat(np.minimum(widths, n_far) >= _SLOTTED, widths)].astype(np.int32)
            slot_of[slots[:, 0]] = np.arange(len(slots))
        return slot_of, slots

    @cached_property
    def in_panels(self) -> tuple[Array, Array, Array, Array, int, int]:
        """The core, as its kernels take it."""
        most = self.counts[self.core].max(), np.diff(self.panels).max()
        return self.starts, self.rows, self.core, self.panels, *most

    def by_lapack(self, routine: Callable[..., Any], source: Array, target: Array) -> bool:
        """Apply it to the dense core, each of whose columns is one stretch of the pattern."""
        matrix = np.empty((len(self.core),) * 2)
        _sparse.copy_core(self.starts, self.core, source, matrix, True)
        found, failed = routine(matrix.T, lower=True)
        _sparse.copy_core(self.starts, self.core, target, found.T, False)
        return not failed

    def factorise_core(self, values: Array) -> bool:
        if self.has_dense_core:
            return self.by_lapack(
                partial(lapack.dpotrf, clean=False, overwrite_a=True), values, values
            )
        return _sparse.factorise_core(*self.in_panels, values)


class Pattern(Columns):
    """The order and the fill for symmetric matrices with the (2, any) ``links``.

    Making it counts the fill, and allocates none. ``first`` are nodes that add no fill.
    """

    def __init__(self, links: Array, size: int, first: Array, memory_limit: float) -> None:
        place = _minimum_degree(links, size, first)
        place = _sparse.postorder(_sparse.elimination_tree(*_lower_rows(place[links], size)))[place]
        self.lower = _lower_rows(place[links], size)
        self.parent = _sparse.elimination_tree(*self.lower)
        counts, most = np.zeros(size, np.int64), 20 * memory_limit * GIB / _BYTES_PER_ENTRY
        self.is_counted = _sparse.walk_pattern(*self.lower, self.parent, counts, None, most)
        is_long = counts > _LEAF_COUNT
        is_leaf = _sparse.heights(self.parent, 1 + _LEAF_HEIGHT * is_long) <= _LEAF_HEIGHT
        in_core = counts[~is_leaf]
        # A dense core takes a third of this cube, at some four times the speed of panels.
        has_dense_core = len(in_core) ** 3 < 12 * np.sum(in_core**2.0) + 1e6
        if has_dense_core:
            counts[~is_leaf] = np.arange(len(in_core), 0, -1)
        super().__init__(place, counts, is_leaf, has_dense_core)
        self.gib = (_BYTES_PER_ENTRY * int(self.starts[-1]) + 4 * self.n_updates) / GIB

    @cached_property
    def rows(self) -> Array:
        rows = np.empty(self.starts[-1], np.int32)
        _sparse.walk_pattern(*self.lower, self.parent, self.diagonal.copy(), rows, np.inf)
        if self.has_dense_core:
            for at, node in enumerate(self.core):
                rows[self.starts[node] : self.starts[node + 1]] = self.core[at:]
        return rows


class Factor:
    """C with M = C C'. It overwrites the ``values``: the lower triangle of M, on the pattern."""

    def __init__(self, pattern: Columns, values: Array) -> None:
        self.pattern, self.values = pattern, values
        is_positive = _sparse.eliminate(
            pattern.starts, pattern.leaves, pattern.targets[0], self.values
        )
        if not is_positive or (len(pattern.core) and not pattern.factorise_core(self.values)):
            raise DomainError(NOT_POSITIVE)
        self.diagonal = self.values[pattern.diagonal]

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(self.diagonal).sum())

    def solve(self, right: Array, both: bool = True) -> Array:
        """M^-1 times a vector or some columns; or unless ``both``, C^-T times them."""
        x = np.array(right, order="C").reshape(len(right), -1)
        _sparse.solve(self.pattern.starts, self.pattern.rows, self.values, x, both)
        return x.reshape(right.shape)

    def reverse(self, bar: Array) -> Array:
        """Overwrite the adjoint of C by the symmetric one of M."""
        pattern = self.pattern
        if len(pattern.core):
            _sparse.core_reverse(*pattern.in_panels, self.values, bar)
        _sparse.eliminate_reverse(
            pattern.starts, pattern.leaves, *pattern.targets, self.values, bar
        )
        return bar

    def inverse(self) -> Array:
        """M^-1 on the pattern. As the slope of log det M, it is Takahashi's recursion."""
        bar = np.zeros_like(self.values)
        pattern = self.pattern
        bar[pattern.diagonal] = 2 / self.diagonal
        if not (pattern.has_dense_core and len(pattern.core)):
            return self.reverse(bar)
        pattern.by_lapack(partial(lapack.dpotri, overwrite_c=True), self.values, bar)
        _sparse.eliminate_reverse(
            pattern.starts, pattern.leaves, *pattern.targets, self.values, bar
        )
        return bar
