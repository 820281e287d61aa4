"""Large units in the sparse form, as a Markov random field of their effects and their rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._gaussian.cholesky import Pattern
from .._gaussian.form import NOT_POSITIVE, Form, FormBar
from .._gaussian.sparse import Graph, Sparse
from .._gaussian.thinned import Thinned, thinned_graph
from .._kernels import _sparse
from .._structures.effects import Effects, Values
from .._structures.layout import arrange, some_units
from .._structures.structure import Structure
from .._support.lazy import lazy
from .._support.transforms import COMPLEX_STEP, complex_steps
from .._support.types import Array
from ..exceptions import DomainError
from .effects import effects_of
from .order import content_keys
from .plan import BlockPiece, Piece, Plan, dense_remedy

_LEAST_OWN_SD = 1e-5  # of a row given its other effects; below it the precision is all rounding


def _own_column(effects: Effects) -> int | None:
    """A column whose nodes each belong to one row, with as few links as there is."""
    uses = np.bincount(effects.nodes.ravel(), minlength=effects.size)
    n_links = np.bincount(effects.links[0], minlength=effects.size)
    columns = np.flatnonzero((uses[effects.nodes] == 1).all(axis=0))
    return min(columns.tolist(), key=lambda at: n_links[effects.nodes[:, at]].sum(), default=None)


class Precision:
    """That of x: the effects u, with each row's own one replaced by the row's latent value.

    Then u = T x with T sparse, and the precision is T' Q T.
    """

    def __init__(self, effects: Effects, own: int) -> None:
        self.effects, self.own = effects, own
        self.nodes = effects.nodes[:, own]
        n, width = effects.nodes.shape
        # Where each entry of T takes its value: from a row's, or from a last one that is 1.
        cells = np.full((effects.size, width), -1)
        cells[:, 0], cells[self.nodes] = n * width, np.arange(n * width).reshape(n, width)
        targets = np.tile(np.arange(effects.size)[:, None], width)
        targets[self.nodes] = effects.nodes
        first, second = effects.links
        exists = (cells[first] >= 0)[:, :, None] & (cells[second] >= 0)[:, None, :]
        exists &= targets[first][:, :, None] >= targets[second][:, None, :]
        entry, left, right = np.nonzero(exists)
        ends = (first[entry], left), (second[entry], right)
        self.terms = np.column_stack([entry, *(cells[end] for end in ends)]).astype(np.int32)
        self.links = np.stack([targets[end] for end in ends])
        # A row with noise of its own joins only effects that are joined already.
        self.adds_no_fill = np.zeros(effects.size, bool)
        self.adds_no_fill[self.nodes] = np.bincount(first)[self.nodes] == 1

    def _transform(self, loadings: Array) -> Array:
        transform, scales = np.ones(loadings.size + 1), 1 / loadings[:, self.own]
        for at, column in enumerate(transform[:-1].reshape(loadings.shape).T):
            column[:] = scales if at == self.own else -scales * loadings[:, at]
        return transform

    def on(self, graph: Graph, values: Values) -> tuple[Array, float]:
        """The entries of the precision, and its log determinant."""
        if not abs(values.loadings[:, self.own]).min() > _LEAST_OWN_SD:
            raise DomainError(NOT_POSITIVE)
        transform = self._transform(values.loadings)
        log_det = values.log_det - 2 * np.log(abs(values.loadings[:, self.own])).sum()
        arrays = graph.cells, self.terms, np.ascontiguousarray(values.entries, float), transform
        return _sparse.triple_sums(*arrays, len(graph.at)), log_det

    def reverse(self, graph: Graph, values: Values, sums_bar: Array, log_det_bar: float) -> Values:
        transform, own = self._transform(values.loadings), values.loadings[:, self.own]
        arrays = graph.cells, self.terms, np.ascontiguousarray(values.entries, float), transform
        entries_bar, transform_bar = _sparse.triple_sums_reverse(*arrays, sums_bar)
        loadings_bar = -transform_bar[:-1].reshape(len(own), -1) / own[:, None]
        by_own = np.einsum("ij,ij->i", loadings_bar, transform[:-1].reshape(len(own), -1))
        loadings_bar[:, self.own] = by_own - 2 * log_det_bar / own
        return Values(loadings_bar, entries_bar, log_det_bar)


class SparsePiece(Piece):
    """One unit."""

    is_sparse = True

    def __init__(self, plan: "SparseUnits", rows: Array, precision: Precision, pattern: Pattern):
        self.structure, self.dense_below, self.precision = (
            plan.structure,
            plan.rule.dense_below,
            precision,
        )
        self.graph = Graph(pattern, precision.links, precision.nodes)
        self.rows = rows[self.graph.order]
        self.work = 30 * pattern.flops + 5e3 * pattern.size
        self.is_wide = pattern.has_dense_core and len(pattern.core) >= plan.rule.thinned_from

    @property
    def n_noise(self) -> int:
        return self.graph.size

    @lazy
    def thinned(self) -> Graph | None:
        """Chosen at fixed parameters, so that no value depends on the course of a search."""
        blocks = self.structure.blocks
        typical = np.concatenate(
            [[], *(own.natural(np.full(len(own.names), 0.5)) for own in blocks)]
        )
        try:
            form = self.at(typical)[0]
            return thinned_graph(form) if isinstance(form, Sparse) else None
        except DomainError:  # they are not valid for this structure
            return None

    def _guide_of(self, form: Sparse) -> Sparse:
        return Thinned(form, self.thinned) if self.is_wide and self.thinned else form

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        precision, graph = self.precision, self.graph
        try:
            values = precision.effects.values(params)
            entries, log_det = precision.on(graph, values)
        except DomainError:
            # A negative correlation, or no noise, can be valid and yet have no such effects.
            if len(self.rows) > self.dense_below:
                raise
            self.structure.layout.require_memory(len(self.rows), dense_remedy(self.structure))
            return BlockPiece(self.structure, self.rows[None]).at(params)

        def pullback(form_bar: FormBar) -> Array:
            bars = precision.reverse(graph, values, form_bar[0], float(form_bar[1]))
            changes = map(precision.effects.values, complex_steps(params))
            slopes = [
                np.vdot(bars.loadings, own.loadings)
                + np.vdot(bars.entries, own.entries)
                + bars.log_det * own.log_det
                for own in changes
            ]
            return np.imag(slopes) / COMPLEX_STEP

        return Sparse(graph, entries, log_det, self._guide_of), pullback


@dataclass(frozen=True)
class SparseRule:
    """The planner's, for the rows of each unit."""

    sparse_from: int
    dense_below: int
    thinned_from: int  # effects in the dense corner
    is_cheaper: Callable[[float, int], bool]  # from the operations of its factor, and the rows


class SparseUnits(Plan):
    """Each unit is sparse or dense, whichever is predicted to cost less."""

    name = "sparse"

    def __init__(self, structure: Structure, rule: SparseRule) -> None:
        super().__init__(structure)
        self.rule = rule

    def is_large(self, rows: Array) -> bool:
        """Whether they are too many for the dense form to stand in."""
        is_too_wide = self.layout.dense_gib(len(rows)) > self.layout.memory_limit
        return len(rows) > self.rule.dense_below or is_too_wide

    def require_memory(self) -> None:
        for piece in self.pieces:
            self.layout.require_memory(piece.width, dense_remedy(self.structure))

    @property
    def has_no_filter(self) -> bool:  # type: ignore[override]
        return any(piece.is_sparse and self.is_large(piece.rows) for piece in self.pieces)

    def _sparse_piece(self, rows: Array) -> SparsePiece | None:
        effects = effects_of(self.structure, rows, np.zeros(len(rows), int))
        if (own := _own_column(effects)) is None:
            return None
        precision, limit = Precision(effects, own), self.layout.memory_limit
        pattern = Pattern(precision.links, effects.size, precision.adds_no_fill, limit)
        fits_densely = self.layout.dense_gib(len(rows)) <= limit
        if fits_densely and (
            pattern.gib > limit or not self.rule.is_cheaper(pattern.flops, len(rows))
        ):
            return None
        if pattern.gib > limit:
            raise MemoryError(
                f"The sparse factor of {len(rows)} correlated rows needs "
                f"{'about' if pattern.is_counted else 'more than'} {pattern.gib:.3g} GiB, above "
                f"the limit of {limit:.3g} GiB. Split the rows with groups=, drop a term of the "
                "correlation, or raise memory_limit=."
            )
        return SparsePiece(self, rows, precision, pattern)

    def cut(self, order: Array, edges: Array) -> list[Piece]:
        pieces: list[Piece] = []
        is_dense = np.diff(edges) < self.rule.sparse_from
        for unit in np.flatnonzero(~is_dense):
            piece = self._sparse_piece(order[edges[unit] : edges[unit + 1]])
            is_dense[unit] = piece is None
            pieces += [piece] if piece else []
        return pieces + super().cut(*some_units(order, edges, is_dense))

    @cached_property
    def pieces(self) -> list[Piece]:
        keys = content_keys(self.structure)
        return self.cut(*arrange(self.structure.units, keys, self.layout.ranks))

    @cached_property
    def ordered_pieces(self) -> list[Piece]:
        """Each row given the earlier ones has no sparse form, so only the largest stay sparse."""
        (order, edges), units = self.sequence, self.structure.units
        large = [piece for piece in self.pieces if piece.is_sparse and self.is_large(piece.rows)]
        is_left = ~np.isin(units[order[edges[:-1]]], [units[piece.rows[0]] for piece in large])
        return large + super().cut(*some_units(order, edges, is_left))
