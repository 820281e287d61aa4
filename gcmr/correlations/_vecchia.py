"""Vecchia's approximation: the likelihood as a product of conditionals on nearby earlier sites.

What is conditioned on is the neighbours' *responses*, so a cluster's term is the log probability of
one dense block minus that of another. No weight spans the whole map, and the Monte Carlo variance
is linear in the sites.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._support.types import Array
from ._layout import arrange, crossed_codes
from ._neighbours import clusters, conditionals
from ._recast import Recast
from ._structure import BlockPiece, Piece, Structure, in_batches, set_diagonal

_MOST_REPEATS = 8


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


class Vecchia(Recast):
    predicts_from_neighbours = True

    def __init__(self, inner: Structure, count: int | None = None) -> None:
        super().__init__(inner)
        points = inner.neighbour_space()
        assert points is not None
        self.points = points
        self.count = count or inner.neighbors or 0
        # Rows of a sum that repeat a point go together, unless that would make the blocks huge.
        self.sites = crossed_codes(self.units, *points.T) if inner.parts else np.arange(len(points))
        self.repeats = min(round(len(points) / (self.sites.max() + 1)), _MOST_REPEATS)
        turns = (
            pd.Series(self.layout.ranks).groupby(self.sites).rank(method="first").to_numpy(int) - 1
            if inner.parts
            else 0
        )
        self.sites = self.sites * len(points) + turns // _MOST_REPEATS

    def tied_sets(self) -> list[Array]:
        """Codes for each term that the neighbours' space leaves out."""
        terms = [term for term in self.terms if not (term.neighbors or term.is_noise)]
        return [
            term.units if term.is_full_rank or term.alike is None else term.alike_in_parts
            for term in terms
        ]

    @property
    def ties_distant_rows(self) -> bool:  # type: ignore[override]
        return bool(self.tied_sets())

    def with_more_neighbours(self, factor: int) -> "Vecchia":
        return Vecchia(self.inner, factor * self.count)

    def _companions(self, order: Array) -> list[Companions]:
        return [Companions(codes, order, 3 * self.count) for codes in self.tied_sets()]

    def nearest_pairs(self, count: int) -> Array:
        is_plain = self.inner.leaves == [self.inner]
        return self.inner.nearest_pairs(count) if is_plain else super().nearest_pairs(count)

    def _of_unit(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        sites = pd.factorize(self.sites[rows])[0]
        by_site, sizes = rows[np.argsort(sites, kind="stable")], np.bincount(sites)
        firsts = np.cumsum(sizes) - sizes

        def rows_at(chosen: Array) -> Array:
            counts = sizes[chosen]
            shifts = np.repeat(firsts[chosen] - np.cumsum(counts) + counts, counts)
            return by_site[shifts + np.arange(counts.sum())]

        for given, members in conditionals(self.points[by_site[firsts]], self.count, self.repeats):
            yield rows_at(given), rows_at(members)

    @cached_property
    def conditionals(self) -> list[tuple[Array, Array]]:
        order, edges = arrange(self.units, self.inner.sampling_keys(), self.layout.ranks)
        found = [pair for rows in np.split(order, edges[1:-1]) for pair in self._of_unit(rows)]
        for companions in self._companions(np.concatenate([members for _, members in found])):
            for at, (given, members) in enumerate(found):
                extra = companions.of(members, companions.turn[members[0]])
                extra = extra[self.units[extra] == self.units[members[0]]]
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
                pieces.append(BlockPiece(self, stack, 1, n_given))
                if n_given:
                    pieces.append(BlockPiece(self, stack[:, :n_given], -1, n_given))
        return pieces

    @cached_property
    def ordered_pieces(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.sign > 0]

    def draw(self, params: Array, count: int, random: np.random.Generator) -> Array:
        noise = random.standard_normal((count, len(self.layout)))
        latent, used = np.empty_like(noise), 0
        for given, members in self.conditionals:
            matrix = self.matrix(params, np.concatenate([given, members]))
            # A new row may lie at an observed site, which makes the matrix singular.
            factor = np.linalg.cholesky(set_diagonal(matrix, 1 + 1e-12 * bool(self.layout.n_new)))
            k = len(given)
            whitened = np.linalg.solve(factor[:k, :k], latent[:, given].T).T
            latent[:, members] = (
                np.hstack([whitened, noise[:, used:][:, : len(members)]]) @ factor[k:].T
            )
            used += len(members)
        return latent

    def split_unit(self, rows: Array, is_new: Array) -> Iterator[tuple[Array, Array, bool]]:
        observed = rows[~is_new[rows]]
        if len(observed) <= 2 * self.count * self.repeats:
            yield from super().split_unit(rows, is_new)
            return
        tree, others = KDTree(self.points[observed]), self._companions(observed)
        for new in clusters(self.points, rows[is_new[rows]]):
            near = observed[
                np.unique(tree.query(self.points[new], 2 * self.count * self.repeats)[1])
            ]
            for companions in others:
                near = np.union1d(near, companions.of(new, len(observed)))
            yield near, new, False
