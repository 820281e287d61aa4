"""Structures in state-space form, whose cost is linear in the rows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._gaussian.chain import Chain
from .._gaussian.form import Form, FormBar
from .._support.resources import GIB, default_memory_limit
from .._support.transforms import COMPLEX_STEP, complex_steps
from .._support.types import Array
from ._layout import arrange, content_hashes, crossed_codes, edges_of, first_rows, scramble
from ._recast import Recast
from ._structure import ROWS_PER_PIECE, Piece, Pullback, Structure, set_diagonal

_REACH = 96  # observed rows on each side that a prediction treats exactly


_VARIES = 1e-100  # stands for an entry of a transition that happens to be zero
_BYTES_PER_CELL = 64  # for each row and each entry of a transition


def runs_of(units: Array, order: Array, runs: Array) -> Array | None:
    """``runs`` cut where the units change, or None if a unit comes back within one."""
    changes = (np.diff(units[order]) != 0) | (np.diff(runs) != 0)
    own = np.concatenate([[0], np.cumsum(changes)])
    return own if own[-1] == crossed_codes(runs, units[order]).max() else None


class ChainPiece(Piece):
    def __init__(self, structure: Structure, rows: Array, edges: Array) -> None:
        self.structure, self.rows, self.edges = structure, rows, edges
        self.work = 100.0 * len(rows) * (10 + structure.state_size**2)
        later = np.delete(np.arange(len(rows)), edges[:-1])
        self.moves = np.full(len(rows), -1, np.int64)
        if not len(later):
            self.distinct = structure.moves(rows[:1], rows[:1])
            return
        columns = structure.moves(rows[later - 1], rows[later])
        self.moves[later] = crossed_codes(*columns)
        examples = np.empty(self.moves.max() + 1, int)
        examples[self.moves[later]] = np.arange(len(later))
        self.distinct = [column[examples] for column in columns]

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        transitions, g = self.structure.transitions(complex_steps(params), iter(self.distinct))

        def pullback(form_bar: FormBar) -> Array:
            by_transitions = transitions.imag.reshape(len(g), -1) @ form_bar[0].ravel()
            return (by_transitions + g.imag @ form_bar[1]) / COMPLEX_STEP

        values = transitions[0].real.copy()
        values[(values == 0) & transitions.imag.any(axis=0)] = _VARIES
        arrays = values, self.moves, g[0].real.copy()
        return Chain(*arrays, self.edges, self.structure.is_exchangeable), pullback

    def earlier(self, count: int) -> Array:
        index = np.arange(len(self.rows))[:, None] + np.arange(-count, 0)
        first = np.repeat(self.edges[:-1], np.diff(self.edges))[:, None]
        return np.where(index < first, -1, self.rows[np.maximum(index, 0)])


class ChainStructure(Structure):
    display = "series"
    is_dense = False
    state_size = 1
    places: Array

    def require_memory(self) -> None:
        needed = _BYTES_PER_CELL * np.bincount(self.units).max() * self.state_size**2 / GIB
        # A lower memory_limit is for dense matrices and sparse factors.
        limit = max(self.layout.memory_limit, default_memory_limit())
        if needed > limit:
            raise MemoryError(
                f"A series whose state has {self.state_size} entries needs about {needed:.3g} GiB "
                f"here, above the limit of {limit:.3g} GiB. Shorten the longest "
                "lag, split the rows with groups=, or raise memory_limit=."
            )

    @cached_property
    def alike(self) -> Array | None:
        return self.places

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        own = runs_of(self.units, order, runs)
        return own is not None and bool(
            np.all((np.diff(self.places[order]) >= 0) | (np.diff(own) > 0))
        )

    def moves(self, before: Array, after: Array) -> list[Array]:
        """The gap, or -1 between units."""
        gaps = self.places[after] - self.places[before]
        return [np.where(self.units[before] == self.units[after], gaps, -1)]

    def transitions(self, params: Array, moves: Iterator[Array]) -> tuple[Array, Array]:
        gaps = next(moves)
        transitions, g = self.state_space(params, np.maximum(gaps, 0))
        return transitions * (gaps >= 0)[:, None, None], g

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        """Transitions (copies, gaps, r, r) and g (copies, r) for complex (copies, k) ``params``."""
        raise NotImplementedError

    def correlations(self, params: Array, lags: Array) -> Array:
        """(copies, lags), for complex (copies, k) ``params``."""
        transitions, g = self.state_space(params, lags)
        return np.einsum("klr,kr->kl", transitions[:, :, 0], g)

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        places = self.places[stack]
        lags, index = np.unique(abs(places[:, :, None] - places[:, None, :]), return_inverse=True)
        by_lag = self.correlations(complex_steps(params), lags)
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

    def some_pieces(self, most_rows: int) -> list[Piece]:
        """Stretches spread over the rows, if one unit has too many."""
        if np.bincount(self.units).max() < 2 * most_rows:
            return super().some_pieces(most_rows)
        order = np.concatenate([piece.rows for piece in self.pieces])
        firsts = np.linspace(0, len(order) - most_rows // 4, 4).astype(int)
        stretches = (order[first : first + most_rows // 4] for first in firsts)
        return [ChainPiece(self, rows, edges_of(self.units[rows])) for rows in stretches]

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


class ComposedChain(Recast, ChainStructure):
    """A sum or product whose parts are all chains in one order of the rows.

    ``nesting`` are codes of sets of rows that must stay together, the outermost last.
    """

    def __init__(self, inner: Structure, nesting: list[Array], places_lead: bool) -> None:
        super().__init__(inner)
        self.state_size, self.is_exchangeable = inner.state_size, inner.is_exchangeable
        self.nesting, self.places_lead = nesting, places_lead
        lines = [leaf.places for leaf in inner.leaves if leaf.places is not None]
        self.places = max(lines, key=np.ptp)

    @classmethod
    def along_some_order(cls, inner: Structure) -> "ComposedChain | None":
        parts = (part for part, _ in inner.walk() if not part.is_noise)
        nesting = sorted((part.units for part in parts), key=lambda codes: -codes.max())
        nesting = [codes for codes in nesting if codes.max() > inner.units.max()]
        for places_lead in False, True:
            chain = cls(inner, nesting, places_lead)
            order = chain.sequence[0]
            if inner.is_chain_along(order, inner.units[order]):
                return chain
        return None

    def _arranged(self, ties: list[Array], nesting: list[Array]) -> tuple[Array, Array]:
        keys = [*nesting, self.places] if self.places_lead else [self.places, *nesting]
        return arrange(self.units, [*ties, *keys], self.layout.ranks)

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        firsts = list(map(first_rows, self.nesting))
        return self._arranged([self.layout.positions, self.layout.time], firsts)

    @cached_property
    def pieces(self) -> list[Piece]:
        self.require_memory()
        hashes = scramble(self.layout.ranks)
        nesting = []
        for codes in self.nesting:
            hashes = content_hashes(codes, hashes)
            nesting += [codes, hashes]
        order, edges = self._arranged([], nesting)
        is_valid = not nesting or self.inner.is_chain_along(order, self.units[order])
        return self.cut(order, edges) if is_valid else self.ordered_pieces

    def moves(self, before: Array, after: Array) -> list[Array]:
        return self.inner.moves(before, after)

    def transitions(self, params: Array, moves: Iterator[Array]) -> tuple[Array, Array]:
        return self.inner.transitions(params, moves)
