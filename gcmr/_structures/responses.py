"""Several responses of each row: a free matrix between them, times the rows' own correlation."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from .._support.transforms import CorrelationMatrix
from .._support.types import Array
from .layout import Layout, edges_of
from .stacks import agree, scatter, submatrices
from .structure import Pullback, Structure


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
        self.kinds = response if rows.is_noise else None

    def walk(self, offset: int = 0) -> Iterator[tuple[Structure, int]]:
        yield self, offset
        yield from self.rows.walk(offset + self.between.stop)

    @cached_property
    def units(self) -> Array:
        return self.rows.units[self.origin]

    def companions(self) -> list[Array]:
        return [
            self.origin,
            *(codes[self.origin] for leaf in self.rows.leaves for codes in leaf.companions()),
        ]

    @cached_property
    def table(self) -> Array:
        """(rows of ``rows``, responses): our row, or -1."""
        table = np.full((len(self.rows.layout), self.block.size), -1)
        table[self.origin, self.response] = np.arange(len(self.origin))
        return table

    def of_rows(self, rows: Array) -> Array:
        """Ours for some of ``rows``, in their order and then in that of the responses."""
        found = self.table[rows].ravel()
        return found[found >= 0]

    def in_order(self, order: Array) -> tuple[Array, Array]:
        own = self.of_rows(order)
        return own, edges_of(self.units[own])

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return self.in_order(self.rows.sequence[0])

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        origins, responses = self.origin[stack], self.response[stack]
        is_same = agree(origins)
        between = submatrices(self.block.matrix(params[self.between]), responses)
        of_rows, rows_pullback = self.rows.matrices(params[self.own], origins)
        of_rows = np.where(is_same, 1.0, of_rows)

        def pullback(bar: Array) -> Array:
            whole = scatter(bar * of_rows, responses, self.block.size)
            rows_bar = rows_pullback(np.where(is_same, 0.0, bar * between))
            return np.concatenate([(whole + whole.T)[self.block.upper], rows_bar])

        return between * of_rows, pullback
