"""V = I + Z G Z' from cross-products, so that no evaluation touches the rows.

Z has some sets of effects, and in each all levels have one covariance G. The first set is
eliminated group by group, and the others make one matrix, the *corner*. C are some further columns,
the design and the response. Arrays of the first set have its groups last.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._support.types import Array
from .corner import Corner, DenseCorner, SparseCorner


@dataclass(frozen=True, eq=False)
class EffectRows:
    rows: Array  # in the order of the levels
    edges: Array
    features: Array  # (n, r), in that order

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Z', with a row for each feature and then each level."""
        n, r = self.features.shape
        starts = np.append((self.edges[:-1] + n * np.arange(r)[:, None]).ravel(), n * r)
        return sparse.csr_array((self.features.T.ravel(), np.tile(self.rows, r), starts))

    @cached_property
    def squares(self) -> Array:
        """(r, r, levels): the blocks of Z' Z."""
        features = np.ascontiguousarray(self.features.T)
        return np.add.reduceat(features[:, None] * features, self.edges[:-1], axis=2)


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


def _pairs(meetings: sparse.csr_array, rank: int, corner: Corner) -> sparse.csr_array:
    """The map from (r, r, groups) blocks K to U' K U in the corner, for U with a row an effect."""
    lines = np.arange(meetings.shape[0]).reshape(rank, -1)
    left, right = (each.ravel() for each in np.broadcast_arrays(lines[:, None], lines))
    counts = np.diff(meetings.indptr)
    entries = meetings[left]  # each is then repeated for every entry of its right row
    partners = meetings[np.repeat(right, counts[left])]
    repeats = np.diff(partners.indptr)
    cells = corner.locate(np.repeat(entries.indices, repeats), partners.indices)
    values = np.repeat(entries.data, repeats) * partners.data
    starts = partners.indptr[entries.indptr]
    return sparse.csr_array((values, cells, starts), (len(left), corner.n_values))


class CrossProducts:
    def __init__(self, sets: list[EffectRows], columns: Array, is_sparse: bool) -> None:
        first, *others = sets
        self.rank, self.gram = first.features.shape[1], columns.T @ columns
        own = first.matrix
        self.first_c = (
            (own @ columns).reshape(self.rank, -1, len(self.gram)).transpose(0, 2, 1).copy()
        )
        self.squares = first.squares
        self.shapes = [(each.features.shape[1], len(each.edges) - 1) for each in others]
        if others:
            rest = sparse.vstack([each.matrix for each in others], "csr")
            self.rest_c, self.rest_squares = rest @ columns, (rest @ rest.T).tocsr()
            self.meetings = (own @ rest.T).tocsr()
            self._make_corner(is_sparse)

    def _make_corner(self, is_sparse: bool) -> None:
        """With the places in it of ``rest_squares``, and of each set's (r, r, levels) blocks."""
        size, squares = len(self.rest_c), self.rest_squares.tocoo()
        by_set = [each[:, :, 0] for each in self.by_set(np.arange(size)[:, None])]
        blocks = [np.array(np.broadcast_arrays(each[:, None], each)) for each in by_set]
        self.corner: Corner = DenseCorner(size)
        if is_sparse:
            met, n_groups = self.meetings.tocoo(), self.squares.shape[2]
            groups = sparse.csr_array((np.ones(met.nnz), (met.row % n_groups, met.col)))
            linked = (groups.T @ groups).tocoo()
            links = [np.array([each.row, each.col]) for each in (linked, squares)]
            links += [each.reshape(2, -1) for each in blocks]
            self.corner = SparseCorner(size, np.hstack(links))
        self.pairs = _pairs(self.meetings, self.rank, self.corner)
        self.squares_at = self.corner.locate(squares.row, squares.col)
        self.blocks_at = [
            self.corner.locate(*each.reshape(2, -1)).reshape(each.shape[1:]) for each in blocks
        ]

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
        products = self.products
        values = products.pairs.T @ np.negative(self.k).ravel()
        values[products.squares_at] += products.rest_squares.data
        for at, precision, root in zip(
            products.blocks_at, self.precisions, self.roots, strict=True
        ):
            values[at] += precision[:, :, None]
            self.log_det += 2 * at[0, 0].size * np.linalg.slogdet(root)[1]
        self.factor = products.corner.factorise(values)
        self.log_det += self.factor.log_det
        return self.factor.solve(rest_c)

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
        half = self.factor.half_inverse()
        met = (products.pairs @ half).reshape(self.k.shape)
        part = np.einsum("dfg,efg->de", _times(self.left, met), self.left)
        traces[0] -= part + part.T
        for precision, at in zip(self.precisions, products.blocks_at, strict=True):
            part = half[at].sum(axis=2)
            traces.append(at[0, 0].size * precision - precision @ (part + part.T) @ precision)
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
        return total - left.T @ self.factor.solve(left)
