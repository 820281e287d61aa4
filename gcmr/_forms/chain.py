"""The state-space form, whose cost is linear in the rows."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._gaussian.chain import SEGMENT, Chain
from .._gaussian.form import Form, FormBar
from .._structures.layout import (
    arrange,
    crossed_codes,
    edges_of,
    first_rows,
    lexical_order,
    scramble,
    some_units,
)
from .._structures.responses import Responses
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support import limits
from .._support.resources import even_cuts
from .._support.transforms import COMPLEX_STEP, complex_steps
from .._support.types import Array
from ..exceptions import DomainError
from .dynamics import Dynamics, OfResponses
from .order import content_hashes
from .plan import Piece, Plan

_VARIES = 1e-100  # stands for an entry of a transition that happens to be zero
_FORGOTTEN = 1e-16
_HALOS_IN_A_STRETCH = 32
_MOST_MOVES = 1000  # so many kinds of step come with times that are too close to be forgotten soon
_BYTES_PER_CELL = 64  # for each row and each entry of a transition


class ChainPiece(Piece):
    def __init__(self, dynamics: Dynamics, rows: Array, edges: Array) -> None:
        self.dynamics, self.rows, self.edges = dynamics, rows, edges
        self.work = 100.0 * len(rows) * (10 + dynamics.size**2)
        self._stretches: dict[int, list[Piece]] = {}  # by their halo
        later = np.delete(np.arange(len(rows)), edges[:-1])
        self.moves = np.full(len(rows), -1, np.int64)
        if not len(later):
            self.distinct = dynamics.moves(rows[:1], rows[:1])
            return
        columns = dynamics.moves(rows[later - 1], rows[later])
        self.moves[later] = crossed_codes(*columns)
        examples = np.empty(self.moves.max() + 1, int)
        examples[self.moves[later]] = np.arange(len(later))
        self.distinct = [column[examples] for column in columns]

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        transitions, g = self.dynamics.transitions(complex_steps(params), iter(self.distinct))

        def pullback(form_bar: FormBar) -> Array:
            by_transitions = transitions.imag.reshape(len(g), -1) @ form_bar[0].ravel()
            return (by_transitions + g.imag @ form_bar[1]) / COMPLEX_STEP

        values = transitions[0].real.copy()
        values[(values == 0) & transitions.imag.any(axis=0)] = _VARIES
        arrays = values, self.moves, g[0].real.copy()
        return Chain(*arrays, self.edges, self.dynamics.is_exchangeable), pullback

    def memory(self, params: Array) -> float:
        """The rows over which both a state and an innovation fade to rounding."""
        transitions, g = self.dynamics.transitions(params[None] + 0j, iter(self.distinct))
        transitions, n = transitions[0].real, 2 * SEGMENT
        radii = abs(np.linalg.eigvals(transitions)).max(axis=1)
        slowest, moves = transitions[[radii.argmax()]], np.minimum(np.arange(n) - 1, 0)
        try:
            gain = Chain(slowest, moves, g[0].real.copy(), np.array([0, n])).gains[-1]
        except DomainError:  # that step does not repeat
            return np.inf
        filtered = slowest[0] - np.outer(slowest[0] @ gain, np.eye(len(gain))[0])
        rate = max(radii.max(), abs(np.linalg.eigvals(filtered)).max(), 1e-3)
        return len(gain) + np.log(_FORGOTTEN) / np.log(rate) if rate < 1 else np.inf

    def _stretch(self, first: int, end: int, halo: int) -> Piece:
        start, stop = max(first - halo, 0), min(end + halo, len(self.rows))
        edges = np.unique(np.clip(self.edges, start, stop)) - start
        piece = ChainPiece(self.dynamics, self.rows[start:stop], edges)
        piece.counted = slice(first - start, end - start)
        piece.place = max(start - self.edges[-2], 0)
        return piece

    def parts(self, params: Array) -> list[Piece]:
        """A long series that forgets is cut into stretches, which stay in cache and share threads.

        Each runs on for a halo at both ends. Its rows keep their uniforms and their windows of
        weights, so by the end of a halo its paths have joined those of the whole series.
        """
        first, n = self.edges[-2:]  # only the last unit of a piece can be long
        is_long = n - first >= 4 * SEGMENT * _HALOS_IN_A_STRETCH
        if not is_long or self.dynamics.is_exchangeable or self.moves.max() > _MOST_MOVES:
            return [self]
        halo = SEGMENT * 2 ** np.ceil(np.log2(1 + self.memory(params) / SEGMENT))
        if 2 * halo * _HALOS_IN_A_STRETCH > n - first:
            return [self]
        halo, length = int(halo), int(halo) * _HALOS_IN_A_STRETCH
        if halo not in self._stretches:
            cuts = 0, *range(first + length, n - length // 2, length), n
            self._stretches[halo] = [self._stretch(*ends, halo) for ends in pairwise(cuts)]
        return self._stretches[halo]

    def earlier(self, count: int) -> Array:
        index = np.arange(len(self.rows))[:, None] + np.arange(-count, 0)
        first = np.repeat(self.edges[:-1], np.diff(self.edges))[:, None]
        return np.where(index < first, -1, self.rows[np.maximum(index, 0)])


class Chained(Plan):
    """In each unit the rows go by their places, and within the units of any parts.

    ``places_lead`` puts the places before those parts.
    """

    name = "chain"

    def __init__(self, structure: Structure, dynamics: Dynamics, places_lead: bool = False) -> None:
        super().__init__(structure)
        self.dynamics, self.is_exchangeable = dynamics, dynamics.is_exchangeable
        self.places_lead = places_lead

    @cached_property
    def _nesting(self) -> list[Array]:
        """Codes of the sets of rows that must stay together, the outermost last."""
        sets = (part.units for part, _ in self.structure.walk() if not part.is_noise)
        finer = (codes for codes in sets if codes.max() > self.structure.units.max())
        return sorted(finer, key=lambda codes: -codes.max())

    def _keys(self, ties: list[Array], nesting: list[Array]) -> list[Array]:
        lines = [leaf.places for leaf in self.structure.leaves if leaf.places is not None]
        places = [max(lines, key=np.ptp)] if lines else []
        return [*ties, *nesting, *places] if self.places_lead else [*ties, *places, *nesting]

    @property
    def _keys_of_sequence(self) -> list[Array]:
        ties = [self.layout.positions, self.layout.time]
        return self._keys(ties, list(map(first_rows, self._nesting)))

    def _is_chain_along(self, order: Array) -> bool:
        return self.dynamics.is_chain_along(order, self.structure.units[order])

    @property
    def is_chain(self) -> bool:
        """Along `sequence`, whose order of the units is no matter here."""
        return self._is_chain_along(lexical_order([*self._keys_of_sequence, self.structure.units]))

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return arrange(self.structure.units, self._keys_of_sequence, self.layout.ranks)

    def sampling_order(self) -> tuple[Array, Array]:
        keys: list[Array] = []
        for codes in self._nesting:
            keys += [
                codes,
                content_hashes(codes, keys[-1] if keys else scramble(self.layout.ranks)),
            ]
        order, edges = arrange(self.structure.units, self._keys([], keys), self.layout.ranks)
        return (order, edges) if not keys or self._is_chain_along(order) else self.sequence

    def require_memory(self) -> None:
        entries = _BYTES_PER_CELL / 8 * self.structure.largest_unit * self.dynamics.size**2
        what = f"A series whose state has {self.dynamics.size} entries"
        remedy = "Shorten the longest lag, split the rows with groups="
        limits.require_memory(what, entries, self.layout.memory_limit, remedy)

    def cut(self, order: Array, edges: Array) -> list[Piece]:
        if not self.dynamics.strata:
            return self._cut(order, edges)
        strata = crossed_codes(*self.dynamics.strata)[order[edges[:-1]]]
        parts = (some_units(order, edges, strata == at) for at in np.unique(strata))
        return [piece for part in parts for piece in self._cut(*part)]

    def _cut(self, order: Array, edges: Array) -> list[Piece]:
        cuts = np.searchsorted(edges, even_cuts(len(order)))
        runs = (edges[first : end + 1] for first, end in pairwise(np.unique(cuts)))
        return [ChainPiece(self.dynamics, order[own[0] : own[-1]], own - own[0]) for own in runs]

    def some_pieces(self, most_rows: int) -> list[Piece]:
        """Stretches spread over the rows, if one unit has too many."""
        if self.structure.largest_unit < 2 * most_rows or self.dynamics.strata:
            return super().some_pieces(most_rows)
        order, units = np.concatenate([piece.rows for piece in self.pieces]), self.structure.units
        firsts = np.linspace(0, len(order) - most_rows // 4, 4).astype(int)
        stretches = (order[first : first + most_rows // 4] for first in firsts)
        return [ChainPiece(self.dynamics, rows, edges_of(units[rows])) for rows in stretches]


class _JointChain(Chained):
    """The responses of each row in turn, along the rows' own chain."""

    structure: Responses

    def __init__(self, dynamics: OfResponses, rows: Chained) -> None:
        super().__init__(dynamics.structure, dynamics)
        self.rows = rows

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return self.structure.in_order(self.rows.sequence[0])

    def sampling_order(self) -> tuple[Array, Array]:
        return self.structure.in_order(self.rows.sampling_order()[0])


def _cross(structure: Sum) -> bool:
    """Whether two terms' sets meet in more ways than runs along one line can. It spares a sort."""
    sets = [part.units for part in structure.parts if not part.is_noise]
    return any(crossed_codes(a, b).max() > a.max() + b.max() for a, b in pairwise(sets))


def chained(structure: Structure, dynamics: Dynamics) -> Chained | None:
    """None unless some order of the rows makes every part a chain."""
    if isinstance(dynamics, OfResponses):
        rows = chained(dynamics.structure.rows, dynamics.rows)
        return rows and _JointChain(dynamics, rows)
    units, strata = structure.units, dynamics.strata
    if strata and crossed_codes(units, *strata).max() > units.max():
        return None
    if isinstance(structure, Sum) and _cross(structure):
        return None
    plans = (Chained(structure, dynamics, places_lead) for places_lead in (False, True))
    is_plain = not structure.parts or dynamics.is_exchangeable
    return next((p for p in plans if is_plain or p.is_chain), None)
