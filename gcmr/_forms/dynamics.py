"""A structure as a state that moves from row to row, and the states of sums and products."""

from collections.abc import Iterator
from functools import reduce
from math import prod
from typing import Protocol, runtime_checkable

import numpy as np

from .._structures.by_level import ByLevel
from .._structures.clustered import Equicorrelated
from .._structures.composite import Composite
from .._structures.layout import crossed_codes
from .._structures.levels import Levels
from .._structures.products import Product
from .._structures.responses import Responses
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support.transforms import stretches
from .._support.types import Array

Transitions = tuple[Array, Array]  # T (copies, moves, r, r) and g (copies, r)


@runtime_checkable
class StateSpace(Protocol):
    """What a structure has if it offers the chain form."""

    state_size: int

    def state_space(self, params: Array, gaps: Array) -> Transitions:
        """Over gaps between its ``places``, for complex (copies, k) ``params``."""


def _runs_of(units: Array, order: Array, runs: Array) -> Array | None:
    """``runs`` cut where the units change, or None if a unit comes back within one."""
    changes = (np.diff(units[order]) != 0) | (np.diff(runs) != 0)
    own = np.concatenate([[0], np.cumsum(changes)])
    return own if own[-1] == crossed_codes(runs, units[order]).max() else None


def _kronecker(first: Transitions, second: Transitions) -> Transitions:
    transitions = np.einsum("kmab,kmcd->kmacbd", first[0], second[0])
    g = (first[1][:, :, None] * second[1][:, None, :]).reshape(len(transitions), -1)
    return transitions.reshape(*transitions.shape[:2], g.shape[1], -1), g


class Dynamics:
    size: int  # of the state
    is_exchangeable = False
    strata: tuple[Array, ...] = ()  # codes of the rows, which must be constant in a piece

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        """Whether it is a chain in each run of the rows in this order. ``runs`` are their codes."""
        raise NotImplementedError

    def moves(self, before: Array, after: Array) -> list[Array]:
        """Columns that describe the step between each two rows, for `transitions`."""
        raise NotImplementedError

    def transitions(self, params: Array, moves: Iterator[Array]) -> Transitions:
        raise NotImplementedError


class _Leaf(Dynamics):
    def __init__(self, structure: Structure, offer: StateSpace) -> None:
        self.offer, self.size, self.units = offer, offer.state_size, structure.units
        self.places = 0 * self.units if structure.places is None else structure.places
        self.is_exchangeable = isinstance(structure, Equicorrelated)

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        own = _runs_of(self.units, order, runs)
        return own is not None and not np.any(
            (np.diff(self.places[order]) < 0) & (np.diff(own) == 0)
        )

    def moves(self, before: Array, after: Array) -> list[Array]:
        """The gap, or -1 between units."""
        gaps = self.places[after] - self.places[before]
        return [np.where(self.units[before] == self.units[after], gaps, -1)]

    def transitions(self, params: Array, moves: Iterator[Array]) -> Transitions:
        gaps = next(moves)
        transitions, g = self.offer.state_space(params, np.maximum(gaps, 0))
        return transitions * (gaps >= 0)[:, None, None], g


class _Composed(Dynamics):
    def __init__(self, structure: Composite, parts: dict[int, Dynamics]) -> None:
        self.structure, self.parts = structure, parts
        self.strata = tuple(codes for part in parts.values() for codes in part.strata)

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        return all(part.is_chain_along(order, runs) for part in self.parts.values())

    def moves(self, before: Array, after: Array) -> list[Array]:
        return [column for part in self.parts.values() for column in part.moves(before, after)]

    def of_parts(self, params: Array, moves: Iterator[Array]) -> list[Transitions]:
        own = self.structure.stretches
        return [part.transitions(params[:, own[at]], moves) for at, part in self.parts.items()]


class _Summed(_Composed):
    """The terms' states side by side, in a basis whose first entry is their sum."""

    def __init__(self, structure: Sum, parts: dict[int, Dynamics]) -> None:
        super().__init__(structure, parts)
        self.size = sum(part.size for part in parts.values())
        self.places_of_shares = structure.places_of_shares[list(parts)]
        are_levels = [isinstance(structure.parts[at], Levels) for at in parts]
        self.is_exchangeable = are_levels == [True] and len(structure.parts) == 2

    def transitions(self, params: Array, moves: Iterator[Array]) -> Transitions:
        own, found = params[:, self.structure.own], self.of_parts(params, moves)
        shares = np.column_stack([own, 1 - own.sum(axis=1)])[:, self.places_of_shares]
        g = np.hstack([share[:, None] * g for share, (_, g) in zip(shares.T, found, strict=True)])
        transitions = np.zeros((*found[0][0].shape[:2], self.size, self.size), complex)
        states = stretches(part.size for part in self.parts.values())
        for state, (own_transitions, _) in zip(states, found, strict=True):
            transitions[:, :, state, state] = own_transitions
        later = [state.start for state in states[1:]]
        g[:, 0] += g[:, later].sum(axis=1)
        transitions[:, :, 0] += transitions[:, :, later].sum(axis=2)
        transitions[:, :, :, later] -= transitions[:, :, :, :1]
        return transitions, g


class _Multiplied(_Composed):
    def __init__(self, structure: Product, parts: dict[int, Dynamics]) -> None:
        super().__init__(structure, parts)
        self.size = prod(part.size for part in parts.values())

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        own = _runs_of(self.structure.units, order, runs)
        return own is not None and super().is_chain_along(order, own)

    def transitions(self, params: Array, moves: Iterator[Array]) -> Transitions:
        return reduce(_kronecker, self.of_parts(params, moves))


class _OfOneLevel(_Composed):
    """Each piece has the rows of one level, and that level's state."""

    def __init__(self, structure: ByLevel, parts: dict[int, Dynamics]) -> None:
        super().__init__(structure, parts)
        self.codes, self.strata = structure.codes, (*self.strata, structure.codes)
        self.size, self.is_exchangeable = parts[0].size, parts[0].is_exchangeable

    def moves(self, before: Array, after: Array) -> list[Array]:
        return [self.codes[after], *self.parts[0].moves(before, after)]

    def transitions(self, params: Array, moves: Iterator[Array]) -> Transitions:
        at = next(moves)[0]
        return self.parts[at].transitions(params[:, self.structure.stretches[at]], moves)


class OfResponses(Dynamics):
    """The state is the Kronecker product of the rows' state with one for the responses.

    At response a, that holds Z_a and what it leaves unexplained of each other response, so that its
    covariance with Z_a is the same whatever a is.
    """

    def __init__(self, structure: Responses, rows: Dynamics) -> None:
        self.structure, self.rows, first = structure, rows, np.zeros(1, int)
        g = rows.transitions(structure.rows.starts[:1] + 0j, iter(rows.moves(first, first)))[1]
        # A row's own noise is not in its chain's state, yet its responses share it.
        self.has_noise = bool(abs(g[0, 0] - 1) > 1e-9)
        self.strata = tuple(codes[structure.origin] for codes in rows.strata)
        self.size = structure.block.size * (rows.size + self.has_noise)

    def moves(self, before: Array, after: Array) -> list[Array]:
        origin, response = self.structure.origin, self.structure.response
        of_rows = self.rows.moves(origin[before], origin[after])
        return [response[before], response[after], origin[before] == origin[after], *of_rows]

    def _between(self, params: Array, before: Array, after: Array) -> Transitions:
        size = self.structure.block.size
        matrices = np.array([self.structure.block.matrix(own) for own in params])
        to_state = np.zeros((len(params), size, size, size), complex)
        from_state = np.zeros_like(to_state)
        for a in range(size):
            order = [a, *np.delete(np.arange(size), a)]
            to_state[:, a, np.arange(size), order] = from_state[:, a, order, np.arange(size)] = 1
            to_state[:, a, 1:, a] = -matrices[:, order[1:], a]
            from_state[:, a, :, 0] = matrices[:, :, a]
        return to_state[:, after] @ from_state[:, before], np.eye(size)[[0] * len(params)]

    def transitions(self, params: Array, moves: Iterator[Array]) -> Transitions:
        between = self._between(params[:, self.structure.between], next(moves), next(moves))
        is_same = next(moves)
        transitions, g = self.rows.transitions(params[:, self.structure.own], moves)
        if self.has_noise:
            with_first = np.concatenate([transitions[:, :, :1], transitions], axis=2)
            transitions = np.pad(with_first, [(0, 0)] * 3 + [(1, 0)])
            g = np.pad(g, [(0, 0), (1, 0)], constant_values=1)
        transitions = np.where(is_same[:, None, None], np.eye(g.shape[1]), transitions)
        return _kronecker(between, (transitions, g))


def dynamics_of(structure: Structure) -> Dynamics | None:
    """None unless all its parts have a state. The noise of a sum needs none."""
    if isinstance(structure, Responses):
        rows = dynamics_of(structure.rows)
        return rows and OfResponses(structure, rows)
    if not isinstance(structure, Composite):
        return _Leaf(structure, structure) if isinstance(structure, StateSpace) else None
    parts = {}
    for at, part in enumerate(structure.parts):
        if isinstance(structure, Sum) and part.is_noise:
            continue
        is_apart = part.has_nugget and not (part.is_full_rank or isinstance(structure, ByLevel))
        if not (own := dynamics_of(part)) or is_apart:
            return None
        parts[at] = own
    if isinstance(structure, Product):
        return _Multiplied(structure, parts)
    if isinstance(structure, ByLevel):
        return _OfOneLevel(structure, parts)
    assert isinstance(structure, Sum)
    return _Summed(structure, parts) if parts and not structure.slopes else None
