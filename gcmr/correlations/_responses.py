"""Several responses of each row: a free matrix between them, times the rows' own correlation."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from .._support import sizes
from .._support.transforms import CorrelationMatrix
from .._support.types import Array
from ._chain import ChainStructure
from ._effects import Effects, Values
from ._forms import cheapest
from ._layout import Layout, edges_of
from ._pairs import telling_pairs
from ._products import kronecker
from ._recast import Recast
from ._sparse import SparseUnits
from ._structure import Piece, Pullback, Structure, scatter, submatrices
from ._vecchia import Vecchia


class Responses(Structure):
    """Its row i is response ``response[i]`` of row ``origin[i]`` of the structure ``rows``."""

    def __init__(
        self, layout: Layout, rows: Structure, origin: Array, response: Array, names: Sequence[str]
    ) -> None:
        pairs = [f"corr.{first}.{second}" for first, second in combinations(names, 2)]
        self.block = CorrelationMatrix(pairs, len(names))
        starts = np.hstack([np.zeros((len(rows.starts), len(pairs))), rows.starts])
        super().__init__(layout, [self.block, *rows.blocks], starts)
        self.rows, self.origin, self.response = rows, origin, response
        self.between, self.own = slice(len(pairs)), slice(len(pairs), None)
        self.kinds = None if rows.names else response
        self.avoid_dense, self.n_searches = rows.avoid_dense, rows.n_searches
        self.n_partners = (rows.n_partners + 1) * len(names) - 1

    def walk(self, offset: int = 0) -> Iterator[tuple[Structure, int]]:
        yield self, offset
        yield from self.rows.walk(offset + self.between.stop)

    def remarks(self) -> list[str]:
        return self.rows.remarks()

    @cached_property
    def units(self) -> Array:
        return self.rows.units[self.origin]

    def companions(self) -> list[Array]:
        return [
            self.origin,
            *(codes[self.origin] for leaf in self.rows.leaves for codes in leaf.companions()),
        ]

    def telling_pairs(self) -> list[Array]:
        of_rows = telling_pairs(self.rows)
        pairs = [self._table[:, list(pair)] for pair in zip(*self.block.upper, strict=True)]
        pairs += [own[of_rows] for own in self._table.T]
        return [own[own.min(axis=1) >= 0] for own in pairs]

    @cached_property
    def _table(self) -> Array:
        """(rows of ``rows``, responses): our row, or -1."""
        table = np.full((len(self.rows.layout), self.block.size), -1)
        table[self.origin, self.response] = np.arange(len(self.origin))
        return table

    def of_rows(self, rows: Array) -> Array:
        """Ours for some of ``rows``, in their order and then in that of the responses."""
        found = self._table[rows].ravel()
        return found[found >= 0]

    def in_order(self, order: Array) -> tuple[Array, Array]:
        own = self.of_rows(order)
        return own, edges_of(self.units[own])

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return self.in_order(self.rows.sequence[0])

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        origins, responses = self.origin[stack], self.response[stack]
        is_same = origins[:, :, None] == origins[:, None, :]
        between = submatrices(self.block.matrix(params[self.between]), responses)
        of_rows, rows_pullback = self.rows.matrices(params[self.own], origins)
        of_rows = np.where(is_same, 1.0, of_rows)

        def pullback(bar: Array) -> Array:
            whole = scatter(bar * of_rows, responses, self.block.size)
            rows_bar = rows_pullback(np.where(is_same, 0.0, bar * between))
            return np.concatenate([(whole + whole.T)[self.block.upper], rows_bar])

        return between * of_rows, pullback

    def pairs_within(self, distance: float) -> Array:
        first, second = self._table[self.rows.pairs_within(distance).T]
        across = np.stack(np.broadcast_arrays(first[:, :, None], second[:, None, :]), axis=-1)
        within = self._table[:, np.transpose(self.block.upper)]
        pairs = np.vstack([across.reshape(-1, 2), within.reshape(-1, 2)])
        return pairs[pairs.min(axis=1) >= 0]

    def effects(self, rows: Array, copies: Array) -> Effects | None:
        distinct, firsts, back = np.unique(
            self.origin[rows], return_index=True, return_inverse=True
        )
        of_rows = self.rows.effects(distinct, copies[firsts])
        if of_rows is None:
            return None

        def repeated(params: Array) -> Values:
            values = of_rows.values(params[self.own])
            return values._replace(loadings=values.loadings[back])

        def between(params: Array) -> Values:
            matrix = self.block.matrix(params[self.between])
            precision = np.linalg.inv(matrix).ravel()
            return Values(np.ones((len(rows), 1)), precision, -np.log(np.linalg.det(matrix)))

        size = self.block.size
        links = np.indices((size, size)).reshape(2, -1)
        first = Effects(of_rows.nodes[back], of_rows.size, of_rows.links, repeated)
        return first.times(Effects(self.response[rows, None], size, links, between))

    def cheapest(self, may_be_sparse: bool = True) -> Structure:
        """The form that the rows' own correlation allows."""
        rows = cheapest(self.rows, may_be_sparse=False)
        largest = np.bincount(self.units).max()
        if isinstance(rows, Vecchia):
            return _JointVecchia(self, rows)
        if isinstance(rows, ChainStructure):
            chain = _JointChain(self, rows)
            if chain.state_size <= 2 or largest > 4 * chain.state_size:
                return chain
        has_effects = all(leaf.has_effects for leaf in self.rows.leaves)
        return (
            SparseUnits(self)
            if may_be_sparse and has_effects and largest >= sizes.SPARSE_FROM
            else self
        )


class _JointChain(Recast, ChainStructure):
    """The state is the Kronecker product of the rows' state with one for the responses.

    At response a, that holds Z_a and what it leaves unexplained of each other response, so that its
    covariance with Z_a is the same whatever a is.
    """

    inner: Responses

    def __init__(self, inner: Responses, rows: ChainStructure) -> None:
        super().__init__(inner)
        self.rows, self.places = rows, rows.places[inner.origin]
        first = np.zeros(1, int)
        g = rows.transitions(rows.starts[:1] + 0j, iter(rows.moves(first, first)))[1]
        # A row's own noise is not in its chain's state, yet its responses share it.
        self.has_noise = bool(abs(g[0, 0] - 1) > 1e-9)
        self.state_size = inner.block.size * (rows.state_size + self.has_noise)

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return self.inner.in_order(self.rows.sequence[0])

    @cached_property
    def pieces(self) -> list[Piece]:
        self.require_memory()
        order = np.concatenate([piece.rows for piece in self.rows.pieces])
        return self.cut(*self.inner.in_order(order))

    def moves(self, before: Array, after: Array) -> list[Array]:
        origin, response = self.inner.origin, self.inner.response
        of_rows = self.rows.moves(origin[before], origin[after])
        return [response[before], response[after], origin[before] == origin[after], *of_rows]

    def _between(self, params: Array, before: Array, after: Array) -> tuple[Array, Array]:
        size = self.inner.block.size
        matrices = np.array([self.inner.block.matrix(own) for own in params])
        to_state = np.zeros((len(params), size, size, size), complex)
        from_state = np.zeros_like(to_state)
        for a in range(size):
            order = [a, *np.delete(np.arange(size), a)]
            to_state[:, a, np.arange(size), order] = from_state[:, a, order, np.arange(size)] = 1
            to_state[:, a, 1:, a] = -matrices[:, order[1:], a]
            from_state[:, a, :, 0] = matrices[:, :, a]
        return to_state[:, after] @ from_state[:, before], np.eye(size)[[0] * len(params)]

    def transitions(self, params: Array, moves: Iterator[Array]) -> tuple[Array, Array]:
        between = self._between(params[:, self.inner.between], next(moves), next(moves))
        is_same = next(moves)
        transitions, g = self.rows.transitions(params[:, self.inner.own], moves)
        if self.has_noise:
            with_first = np.concatenate([transitions[:, :, :1], transitions], axis=2)
            transitions = np.pad(with_first, [(0, 0)] * 3 + [(1, 0)])
            g = np.pad(g, [(0, 0), (1, 0)], constant_values=1)
        transitions = np.where(is_same[:, None, None], np.eye(g.shape[1]), transitions)
        return kronecker(between, (transitions, g))


class _JointVecchia(Vecchia):
    """All the responses of each site that the rows' own approximation takes."""

    inner: Responses

    def __init__(self, inner: Responses, rows: Vecchia) -> None:
        Recast.__init__(self, inner)
        self.rows, self.points = rows, rows.points[inner.origin]
        self.count, self.repeats = rows.count, rows.repeats * inner.block.size

    def tied_sets(self) -> list[Array]:
        return [codes[self.inner.origin] for codes in self.rows.tied_sets()]

    def with_more_neighbours(self, factor: int) -> Vecchia:
        return _JointVecchia(self.inner, self.rows.with_more_neighbours(factor))

    def nearest_pairs(self, count: int) -> Array:
        return Structure.nearest_pairs(self, count)

    @cached_property
    def conditionals(self) -> list[tuple[Array, Array]]:
        of_rows = self.inner.of_rows
        return [(of_rows(given), of_rows(members)) for given, members in self.rows.conditionals]
