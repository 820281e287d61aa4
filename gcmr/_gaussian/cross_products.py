"""V = I + Z G Z' from cross-products, so that no evaluation touches the rows.

Z has some sets of effects, and in each all levels have one covariance G. The first set is
eliminated group by group, and the others make one dense matrix. C are some further columns, the
design and the response. Arrays of the first set have its groups last.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._support.types import Array


class EffectRows(NamedTuple):
    rows: Array  # in the order of the levels
    edges: Array
    features: Array  # (n, r), in that order

    @property
    def matrix(self) -> sparse.csr_array:
        """Z', with a row for each feature and then each level."""
        n, r = self.features.shape
        starts = np.append((self.edges[:-1] + n * np.arange(r)[:, None]).ravel(), n * r)
        return sparse.csr_array((self.features.T.ravel(), np.tile(self.rows, r), starts))


def _times(matrices: Array, others: Array) -> Array:
    """(r, r, groups) by (r, any, groups)."""
    return np.einsum("deg,ekg->dkg", matrices, others)


def _inverted(matrices: Array) -> tuple[Array, float]:
    """Positive definite ones, in place by the sweep operator; and their total log determinant."""
    log_det = 0.0
    for at in range(len(matrices)):
        pivots, row = matrices[at, at].copy(), matrices[at].copy()
        scaled = row / pivots
        matrices -= row[:, None] * scaled
        matrices[at] = matrices[:, at] = scaled
        matrices[at, at] = -1 / pivots
        log_det += np.log(pivots).sum()
    return -matrices, log_det


def _pairs(meetings: sparse.csr_array, rank: int) -> sparse.csr_array:
    """The map from (r, r, groups) blocks K to the flat U' K U, for U with a row for each effect."""
    lines = np.arange(meetings.shape[0]).reshape(rank, -1)
    left, right = (each.ravel() for each in np.broadcast_arrays(lines[:, None], lines))
    counts, size = np.diff(meetings.indptr), meetings.shape[1]
    entries = meetings[left]  # each is then repeated for every entry of its right row
    partners = meetings[np.repeat(right, counts[left])]
    repeats = np.diff(partners.indptr)
    cells = np.repeat(entries.indices * size, repeats) + partners.indices
    values = np.repeat(entries.data, repeats) * partners.data
    return sparse.csr_array((values, cells, partners.indptr[entries.indptr]), (len(left), size**2))


class CrossProducts:
    def __init__(self, sets: list[EffectRows], columns: Array) -> None:
        first, *others = sets
        self.rank, self.gram = first.features.shape[1], columns.T @ columns
        own = first.matrix
        self.first_c = (
            (own @ columns).reshape(self.rank, -1, len(self.gram)).transpose(0, 2, 1).copy()
        )
        features = np.ascontiguousarray(first.features.T)
        self.squares = np.add.reduceat(features[:, None] * features, first.edges[:-1], axis=2)
        self.shapes = [(each.features.shape[1], len(each.edges) - 1) for each in others]
        if others:
            rest = sparse.vstack([each.matrix for each in others], "csr")
            self.rest_c, self.rest_squares = rest @ columns, (rest @ rest.T).tocsr()
            self.meetings = (own @ rest.T).tocsr()
            self.pairs = _pairs(self.meetings, self.rank)

    def by_set(self, rest: Array) -> list[Array]:
        """An array with a row for each effect of the other sets, as (r, levels, any) for each."""
        cuts = np.cumsum([r * levels for r, levels in self.shapes])[:-1]
        parts = zip(np.split(rest, cuts), self.shapes, strict=True)
        return [part.reshape(*shape, -1) for part, shape in parts]

    def each_level(self, matrices: list[Array], rest: Array) -> Array:
        """Such an array, with each set's matrix applied in every level."""
        parts = zip(matrices, self.by_set(rest), strict=True)
        found = [
            (each @ part.reshape(len(part), -1)).reshape(-1, rest.shape[1]) for each, part in parts
        ]
        return found[0] if len(found) == 1 else np.vstack(found)

    def to_rest(self, first: Array) -> Array:
        """U' times an (r, any, groups) array, where U is the first set's Z' times the others' Z."""
        return self.meetings.T @ first.transpose(0, 2, 1).reshape(-1, first.shape[1])

    def to_first(self, rest: Array) -> Array:
        return (self.meetings @ rest).reshape(self.rank, -1, rest.shape[1]).transpose(0, 2, 1)


class Solved:
    """At the symmetric ``roots`` of each set's G. Those of the other sets must be invertible.

    Attributes
    ----------
    gram : ndarray
        C' V^-1 C.
    pulls : list of ndarray
        Z' V^-1 C of each set, (r, columns, levels).
    """

    def __init__(self, products: CrossProducts, roots: list[Array]) -> None:
        self.products, (root, *self.roots), r = products, roots, products.rank
        sandwich, squares = np.kron(root, root), products.squares
        inner = (sandwich @ squares.reshape(r * r, -1)).reshape(squares.shape) + np.eye(r)[
            :, :, None
        ]
        inverse, self.log_det = _inverted(inner)
        # With the first set alone, V^-1 = I - Z K Z' and Z' V^-1 = R Z'.
        self.k = (sandwich @ inverse.reshape(r * r, -1)).reshape(squares.shape)
        self.left = np.eye(r)[:, :, None] - _times(squares, self.k)
        first_c = products.first_c
        shrunk = _times(self.k, first_c)
        self.gram = products.gram - (first_c @ shrunk.transpose(0, 2, 1)).sum(axis=0)
        self.pulls, self.precisions = [], [np.linalg.inv(each @ each) for each in self.roots]
        if self.roots:
            rest_c = products.rest_c - products.to_rest(shrunk)
            effects = self._factorise(rest_c)
            self.gram -= rest_c.T @ effects
            first_c = first_c - products.to_first(effects)
            self.pulls = [
                each.transpose(0, 2, 1)
                for each in products.by_set(products.each_level(self.precisions, effects))
            ]
        self.pulls.insert(0, _times(self.left, first_c))

    def _factorise(self, rest_c: Array) -> Array:
        """The other effects' precision given the rows. Returns their means for these columns."""
        products, size = self.products, len(rest_c)
        matrix = (products.pairs.T @ np.negative(self.k).ravel()).reshape(size, size)
        for part in products.rest_squares, self._prior_precision:
            cells = part.tocoo()
            matrix[cells.row, cells.col] += cells.data
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.log_det += np.nan if failed else 2 * np.log(self.factor.diagonal()).sum()
        for root, (_, levels) in zip(self.roots, products.shapes, strict=True):
            self.log_det += 2 * levels * np.linalg.slogdet(root)[1]
        return self._solve(rest_c)

    @property
    def _prior_precision(self) -> sparse.csr_array:
        sets = zip(self.precisions, self.products.shapes, strict=True)
        blocks = [sparse.kron(precision, sparse.identity(n), "coo") for precision, (_, n) in sets]
        return sparse.block_diag(blocks, "csr")

    def _solve(self, right: Array) -> Array:
        return lapack.dpotrs(self.factor, right, lower=True)[0]

    @cached_property
    def couplings(self) -> Array:
        """Z' V^-1 Z in each group, were there no other sets."""
        return _times(self.left, self.products.squares)

    @cached_property
    def traces(self) -> list[Array]:
        """The slope of log det V in each G."""
        products, traces = self.products, [self.couplings.sum(axis=2)]
        if not self.roots:
            return traces
        # The upper triangle is zero, and the transposed blocks make up for it.
        half = lapack.dpotri(self.factor, lower=True)[0].T
        half.flat[:: len(half) + 1] *= 0.5
        met = (products.pairs @ half.ravel()).reshape(self.k.shape)
        part = np.einsum("dfg,efg->de", _times(self.left, met), self.left)
        traces[0] -= part + part.T
        first = 0
        for precision, (r, levels) in zip(self.precisions, products.shapes, strict=True):
            at = np.arange(first, first := first + r * levels).reshape(r, -1)
            part = half[at[:, None], at].sum(axis=2)
            traces.append(levels * precision - precision @ (part + part.T) @ precision)
        return traces

    def between(self, effects: list[Array]) -> Array:
        """(Z w)' V^-1 (Z w) among some w, each set's part of which is (r, any, levels)."""
        products, (first, *others) = self.products, effects
        if not others:
            return (first @ _times(self.couplings, first).transpose(0, 2, 1)).sum(axis=0)
        rest = np.vstack([each.transpose(0, 2, 1).reshape(-1, first.shape[1]) for each in others])
        on_first = _times(products.squares, first) + products.to_first(rest)
        on_rest = products.to_rest(first) + products.rest_squares @ rest
        shrunk = _times(self.k, on_first)
        left = on_rest - products.to_rest(shrunk)
        total = ((first - shrunk) @ on_first.transpose(0, 2, 1)).sum(axis=0) + rest.T @ on_rest
        return total - left.T @ self._solve(left)
