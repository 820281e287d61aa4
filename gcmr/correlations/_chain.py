"""Structures in state-space form, whose cost is linear in the rows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._gaussian.chain import Chain
from .._gaussian.form import Form, FormBar
from .._support.transforms import COMPLEX_STEP, complex_steps
from .._support.types import Array
from ._layout import arrange
from ._structure import ROWS_PER_PIECE, Piece, Pullback, Structure, set_diagonal

_REACH = 96  # observed rows on each side that a prediction treats exactly


class ChainPiece(Piece):
    def __init__(self, structure: "ChainStructure", rows: Array, edges: Array) -> None:
        self.structure, self.rows, self.edges = structure, rows, edges
        continuing = np.ones(len(rows), bool)
        continuing[edges[:-1]] = False
        gaps = np.diff(structure.places[rows], prepend=0)[continuing]
        self.moves = np.full(len(rows), -1, np.int64)
        self.gaps, self.moves[continuing] = np.unique(gaps, return_inverse=True)
        if not len(self.gaps):
            self.gaps = np.ones(1, gaps.dtype)

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        transitions, g = self.structure.state_space(complex_steps(params), self.gaps)

        def pullback(form_bar: FormBar) -> Array:
            by_transitions = transitions.imag.reshape(len(g), -1) @ form_bar[0].ravel()
            return (by_transitions + g.imag @ form_bar[1]) / COMPLEX_STEP

        arrays = transitions[0].real.copy(), self.moves, g[0].real.copy()
        return Chain(*arrays, self.edges, self.structure.is_exchangeable), pullback

    def earlier(self, count: int) -> Array:
        index = np.arange(len(self.rows))[:, None] + np.arange(-count, 0)
        first = np.repeat(self.edges[:-1], np.diff(self.edges))[:, None]
        return np.where(index < first, -1, self.rows[np.maximum(index, 0)])


class ChainStructure(Structure):
    display = "series"
    is_dense = False
    places: Array  # of the rows along their chain

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        """Transitions (copies, gaps, r, r) and g (copies, r) for complex (copies, k) ``params``."""
        raise NotImplementedError

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        places = self.places[stack]
        lags, index = np.unique(abs(places[:, :, None] - places[:, None, :]), return_inverse=True)
        transitions, g = self.state_space(complex_steps(params), lags)
        by_lag = np.einsum("klr,kr->kl", transitions[:, :, 0], g)
        index = index.reshape(*stack.shape, -1)

        def pullback(bar: Array) -> Array:
            lag_bar = np.bincount(index.ravel(), set_diagonal(bar.copy(), 0).ravel(), len(lags))
            return by_lag.imag @ lag_bar / COMPLEX_STEP

        return set_diagonal(by_lag[0].real[index], 1), pullback

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return arrange(self.units, [self.places], self.layout.ranks)

    @cached_property
    def pieces(self) -> list[Piece]:
        return self.ordered_pieces

    def cut(self, order: Array, edges: Array) -> list[Piece]:
        cuts = np.unique(
            np.searchsorted(edges, [*range(0, len(order), ROWS_PER_PIECE), len(order)])
        )
        return [
            ChainPiece(
                self, order[edges[first] : edges[end]], edges[first : end + 1] - edges[first]
            )
            for first, end in pairwise(cuts)
        ]

    def split_unit(self, rows: Array, is_new: Array) -> Iterator[tuple[Array, Array, bool]]:
        observed, new = rows[~is_new[rows]], rows[is_new[rows]]
        if len(observed) <= 3 * _REACH:
            yield observed, new, False
            return
        slots = np.cumsum(~is_new[rows])[is_new[rows]]  # how many observed rows precede each
        while len(new):
            count = np.searchsorted(slots, slots[0] + _REACH)
            yield observed[max(slots[0] - _REACH, 0) : slots[count - 1] + _REACH], new[:count], True
            new, slots = new[count:], slots[count:]
