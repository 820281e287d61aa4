"""Vecchia's approximation: the likelihood as a product of conditionals on nearby earlier sites.

What is conditioned on is the neighbours' *responses*, so a cluster's term is the log probability of
one dense block minus that of another. No weight spans the whole map, and the Monte Carlo variance
is linear in the sites.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from .._structures.fields import Field
from .._structures.layout import crossed_codes, ranges
from .._structures.responses import Responses
from .._structures.stacks import in_batches, set_diagonal
from .._structures.structure import Structure
from .._structures.sums import Sum, terms_of
from .._support.types import Array
from .plan import BlockPiece, Piece, Plan
from .site_order import conditionals

_MOST_REPEATS = 8


@runtime_checkable
class HasNeighbours(Protocol):
    """What a structure has if its rows can be told near from far."""

    def neighbour_space(self) -> Array | None:
        """Coordinates of the rows in which neighbours are about 1 apart."""


def asked_neighbours(structure: Structure) -> int:
    """How many the user gave any part of it."""
    parts = (part for part, _ in structure.walk())
    return max((part.neighbors or 0 for part in parts if isinstance(part, Field)), default=0)


def _space(structure: Structure) -> list[Array]:
    if isinstance(structure, Sum):
        return _space(next(filter(asked_neighbours, structure.parts), structure.parts[0]))
    own = structure.neighbour_space() if isinstance(structure, HasNeighbours) else None
    return [each for part in structure.parts for each in _space(part)] if own is None else [own]


class Companions:
    """Rows that another term of a sum ties together, however far apart they lie."""

    def __init__(self, codes: Array, order: Array, budget: int) -> None:
        self.codes, self.budget = codes, budget
        self.turn = np.empty(len(codes), int)
        self.turn[order] = np.arange(len(order))
        self.rows = order[np.argsort(codes[order], kind="stable")]

    def of(self, members: Array, before: int) -> Array:
        """The first rows of each of the members' levels, among those whose turn is ``before``."""
        levels = np.unique(self.codes[members])
        firsts = np.searchsorted(self.sorted_codes, levels)
        places = firsts[:, None] + np.arange(max(self.budget // len(levels), 2))
        rows = self.rows[np.minimum(places, len(self.rows) - 1)]
        return rows[(self.codes[rows] == levels[:, None]) & (self.turn[rows] < before)]

    @cached_property
    def sorted_codes(self) -> Array:
        return self.codes[self.rows]


class Vecchia(Plan):
    name = "neighbours"
    pieces_overlap = True

    def __init__(self, structure: Structure, count: int) -> None:
        super().__init__(structure)
        self.count, self.points, n = count, np.hstack(_space(structure)), len(self.layout)
        self.sites, self.repeats = np.arange(n), 1
        if structure.parts:  # rows that repeat a point go together, unless they are very many
            sites = crossed_codes(structure.units, *self.points.T)
            turns = pd.Series(self.layout.ranks).groupby(sites).rank(method="first").to_numpy(int)
            self.sites = sites * n + (turns - 1) // _MOST_REPEATS
            self.repeats = min(round(n / (sites.max() + 1)), _MOST_REPEATS)

    def require_memory(self) -> None:
        """The blocks are checked as they are made."""

    def tied_sets(self) -> list[Array]:
        """Codes for each term that the neighbours' space leaves out."""
        return [
            term.units if term.is_full_rank or term.alike is None else term.alike_in_parts
            for term in terms_of(self.structure)
            if not (asked_neighbours(term) or term.is_noise)
        ]

    def companions(self, order: Array) -> list[Companions]:
        return [Companions(codes, order, 3 * self.count) for codes in self.tied_sets()]

    def _of_unit(self, rows: Array) -> Iterator[tuple[Array, ...]]:
        sites = pd.factorize(self.sites[rows])[0]
        by_site, sizes = rows[np.argsort(sites, kind="stable")], np.bincount(sites)
        firsts = np.cumsum(sizes) - sizes
        for given, members in conditionals(self.points[by_site[firsts]], self.count, self.repeats):
            yield tuple(by_site[ranges(firsts[own], sizes[own])] for own in (given, members))

    @cached_property
    def conditionals(self) -> list[tuple[Array, ...]]:
        (order, edges), units = self.sampling_order(), self.structure.units
        found = [pair for rows in np.split(order, edges[1:-1]) for pair in self._of_unit(rows)]
        for companions in self.companions(np.concatenate([members for _, members in found])):
            for at, (given, members) in enumerate(found):
                extra = companions.of(members, companions.turn[members[0]])
                extra = extra[units[extra] == units[members[0]]]
                found[at] = np.concatenate([extra[~np.isin(extra, given)], given]), members
        self.layout.require_memory(max(len(a) + len(b) for a, b in found), "Give fewer neighbors")
        return found

    @cached_property
    def pieces(self) -> list[Piece]:
        alike = defaultdict(list)
        for given, members in self.conditionals:
            alike[len(given), len(members)].append(np.concatenate([given, members]))
        pieces: list[Piece] = []
        for (n_given, _), blocks in alike.items():
            for stack in in_batches(np.array(blocks)):
                pieces.append(BlockPiece(self.structure, stack, 1, n_given))
                if n_given:
                    pieces.append(BlockPiece(self.structure, stack[:, :n_given], -1, n_given))
        return pieces

    @cached_property
    def ordered_pieces(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.sign > 0]

    def some_pieces(self, most_rows: int) -> list[Piece]:
        """Fewer rows than in other forms, as each costs more and has many neighbours."""
        return super().some_pieces(most_rows // 4)

    def draw(self, params: Array, count: int, random: np.random.Generator) -> Array:
        noise = random.standard_normal((count, len(self.layout)))
        latent, used = np.empty_like(noise), 0
        for given, members in self.conditionals:
            matrix = self.structure.matrix(params, np.concatenate([given, members]))
            # A new row may lie at an observed site, which makes the matrix singular.
            factor = np.linalg.cholesky(set_diagonal(matrix, 1 + 1e-12 * bool(self.layout.n_new)))
            k = len(given)
            whitened = np.linalg.solve(factor[:k, :k], latent[:, given].T).T
            latent[:, members] = (
                np.hstack([whitened, noise[:, used:][:, : len(members)]]) @ factor[k:].T
            )
            used += len(members)
        return latent


class _JointVecchia(Vecchia):
    """All the responses of each site that the rows' own approximation takes."""

    structure: Responses

    def __init__(self, structure: Responses, count: int) -> None:
        Plan.__init__(self, structure)
        self.count, self.rows = count, Vecchia(structure.rows, count)
        self.points = self.rows.points[structure.origin]
        self.repeats = self.rows.repeats * structure.block.size

    def tied_sets(self) -> list[Array]:
        return [codes[self.structure.origin] for codes in self.rows.tied_sets()]

    @cached_property
    def conditionals(self) -> list[tuple[Array, ...]]:
        of_rows = self.structure.of_rows
        return [(of_rows(given), of_rows(members)) for given, members in self.rows.conditionals]


def by_neighbours(structure: Structure, count: int) -> Vecchia:
    if isinstance(structure, Responses):
        return _JointVecchia(structure, count)
    return Vecchia(structure, count)
