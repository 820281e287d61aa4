"""The identity plus a weighted sum of known matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support import messages
from .._support.transforms import Block, Bounded, Parameter
from .._support.types import Array
from ..exceptions import DomainError
from .effects import TINY_VARIANCE, Effects, side_by_side
from .layout import Layout, crossed_codes, first_rows
from .shares import Shares
from .stacks import agree, set_diagonal, sparse_submatrices
from .structure import Pullback, Structure
from .sums import terms_of


def _shared_level(codes: Array, stack: Array) -> Array:
    return set_diagonal(agree(codes[stack]), 0)


@dataclass(frozen=True, eq=False)
class Term:
    name: Any
    matrices: Callable[[Array], Array]  # of a stack of rows, with zero diagonals
    links: Array  # (2, any) pairs of rows, enough to connect all that it correlates
    largest: float  # entry, in absolute value
    reach: float  # the largest absolute row sum
    places: Array | None = None  # of the rows in a pattern's matrix

    @classmethod
    def of_factor(cls, name: Any, codes: Array) -> "Term":
        links = np.stack([np.arange(len(codes)), first_rows(codes)])
        reach = np.bincount(codes).max() - 1
        return cls(name, partial(_shared_level, codes), links, min(reach, 1), reach)

    @classmethod
    def of_pattern(cls, name: Any, matrix: sparse.csr_array, places: Array) -> "Term":
        links, reach = np.array(matrix.nonzero()), abs(matrix).sum(axis=1).max()
        return cls(
            name, partial(sparse_submatrices, matrix), links, abs(matrix).max(), reach, places
        )

    @property
    def pairs(self) -> Array:
        return self.links.T[np.not_equal(*self.links)]


@np.errstate(divide="ignore")
def _own_range(term: Term, terms: list[Term]) -> Block:
    """A term is bounded by the correlations that it alone gives, and otherwise by the matrix."""
    pairs = term.pairs
    entries = [abs(each.matrices(pairs)[:, 0, 1]) if len(pairs) else np.ones(1) for each in terms]
    own = entries[terms.index(term)]
    end = 1 / own[sum(entries) == own].max(initial=0) if len(terms) > 1 else 1 / (term.largest or 1)
    start = 0.0 if np.isfinite(end) else 0.3 / (term.largest or 1)
    return Bounded(Parameter(f"corr.{term.name}", start, -end, end), 14)


class Linear(Structure):
    def __init__(self, layout: Layout, terms: list[Term]) -> None:
        # Positive definite by Gershgorin's theorem.
        start = [0.5 / (len(terms) * (term.reach or 1)) for term in terms]
        super().__init__(layout, [_own_range(term, terms) for term in terms], [start])
        links = np.hstack([term.links for term in terms])
        first, second = links[:, np.equal(*layout.groups[links])]
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (len(layout),) * 2)
        self.known, self.units = terms, connected_components(graph, directed=False)[1]

    def require_estimable(self, is_alone: bool) -> None:
        for term in self.known:
            if not term.largest:
                raise ValueError(
                    f"{term.name!r} links no two rows, so corr.{term.name} cannot be estimated. "
                    "Leave it out."
                )

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        patterns = [term.matrices(stack) for term in self.known]
        total = sum(value * pattern for value, pattern in zip(params, patterns, strict=True))

        def pullback(bar: Array) -> Array:
            return np.array([np.vdot(bar, pattern) for pattern in patterns])

        return set_diagonal(np.asarray(total), 1), pullback

    def companions(self) -> list[Array]:
        return []

    def telling_pairs(self) -> list[Array]:
        return [term.pairs for term in self.known]


class CrossedFactors(Linear):
    """Only the dense form takes a negative parameter, so large units start inside the shares."""

    has_effects = True

    def __init__(
        self, layout: Layout, levels: dict[Any, Array], sparse_from: int, dense_below: int
    ) -> None:
        super().__init__(layout, [Term.of_factor(*item) for item in levels.items()])
        self.levels, self.dense_below = levels, dense_below
        if self.largest_unit >= sparse_from:
            self.starts[0] = 0.4 / len(levels)
        if self.largest_unit > dense_below:
            self.blocks = [Shares(self.names)]

    def companions(self) -> list[Array]:
        return list(self.levels.values())

    def effects(self, rows: Array, copies: Array) -> Effects:
        def mix(params: Array, loadings: list[Array]) -> Array:
            shares = np.append(params, 1 - params.sum())
            if shares.real.min() < 0:
                raise DomainError(f"In so many rows, {', '.join(self.names)} cannot be negative.")
            return np.hstack(loadings) * np.sqrt(shares + TINY_VARIANCE)

        sets = [*(crossed_codes(copies, codes[rows]) for codes in self.companions()), rows]
        return side_by_side(list(map(Effects.independent, sets)), mix)

    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        return [
            f"The share of {name!r} is zero: the fit is as good without it. With more than "
            f"{self.dense_below} connected rows, a negative one is not tried."
            for name, value, is_flagged in zip(self.levels, params, flagged, strict=True)
            if is_flagged and self.largest_unit > self.dense_below and value < 1e-3
        ]


def require_tied_repeats(whole: Structure) -> None:
    """Rows that repeat a pattern's label need a term that links them, and no rows that it links."""
    known = [term for leaf in whole.leaves if isinstance(leaf, Linear) for term in leaf.known]
    ties: list[Callable[[Array], Array]] = [term.matrices for term in known]
    ties += [partial(_shared_level, term.units) for term in terms_of(whole) if not term.names]
    for leaf in whole.leaves:
        for term in leaf.known if isinstance(leaf, Linear) else ():
            if term.places is None:
                continue
            repeats = Term.of_factor(None, crossed_codes(leaf.layout.groups, term.places)).pairs
            linked = term.links.T[np.equal(*leaf.layout.groups[term.links])]
            are_tied = (
                tie(repeats)[:, 0, 1].all() and not tie(linked)[:, 0, 1].any() for tie in ties
            )
            if len(repeats) and not any(are_tied):
                raise ValueError(
                    f"Labels of the pattern {term.name!r} repeat in "
                    f"{messages.rows(whole.layout.labels, np.unique(repeats))}, and its zero "
                    "diagonal would make the rows of one label independent. Add their own term, "
                    "as in Pattern(...) + Shared('animal'), or separate them with groups=."
                )
