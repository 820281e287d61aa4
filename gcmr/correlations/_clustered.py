"""Correlations for small groups, and none at all."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from .._support.transforms import Bounded, CorrelationMatrix, Parameter
from .._support.types import Array
from ._base import Correlation
from ._chain import ChainStructure
from ._effects import Effects
from ._layout import Layout, arrange
from ._structure import Piece, Pullback, Structure, scatter, submatrices

_MOST_LEVELS = 40


class Independence(Correlation):
    """No correlation: the fit is that of the marginal regression alone."""

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return []

    def _sets(self, layout: Layout) -> Array:
        return np.arange(len(layout))

    def _bind(self, layout: Layout) -> Structure:
        return _Independent(layout, [], [[]])


class _Independent(Structure):
    display = "series"
    is_dense = False
    has_effects = True

    def effects(self, rows: Array, copies: Array) -> Effects:
        return Effects.independent(rows)

    @cached_property
    def units(self) -> Array:
        return np.arange(len(self.layout))

    @cached_property
    def pieces(self) -> list[Piece]:
        return []

    @cached_property
    def ordered_pieces(self) -> list[Piece]:
        return []

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        return np.tile(np.eye(stack.shape[1]), (len(stack), 1, 1)), lambda bar: np.empty(0)


class Exchangeable(Correlation):
    """One correlation, ``corr.rho``, between every two rows of a group.

    It may be negative, down to -1 / (m - 1) where the largest group has m rows. For rho >= 0 the
    likelihood is exact. Time and memory are linear in the rows, however large the groups.
    """

    def _bind(self, layout: Layout) -> Structure:
        largest = max(np.bincount(layout.groups).max(), 2)
        return _Exchangeable(layout, Parameter("corr.rho", 0.3, -1 / (largest - 1), 1))


class _Exchangeable(ChainStructure):
    """A chain whose state, the prediction of any later row, never decays."""

    display = "clusters"
    is_exchangeable = True

    def __init__(self, layout: Layout, rho: Parameter) -> None:
        super().__init__(layout, [Bounded(rho, 12)], [[rho.start]])
        self.places = np.zeros(len(layout), np.int64)

    def require_estimable(self) -> None:
        if np.bincount(self.layout.groups).max() < 2:
            raise ValueError(
                "Every group has one row, so Exchangeable's corr.rho cannot be estimated. Check "
                "groups=, or use Independence()."
            )

    @cached_property
    def alike(self) -> Array:
        return np.arange(len(self.layout))

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        return np.ones((len(params), len(gaps), 1, 1), complex), params

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        return arrange(self.units, [self.layout.positions, self.layout.time], self.layout.ranks)

    @cached_property
    def pieces(self) -> list[Piece]:
        return self.cut(*arrange(self.units, [], self.layout.ranks))


class Unstructured(Correlation):
    """A free correlation for every pair of ``time`` levels.

    ``corr.1.2`` joins the first and second levels in sorted order, and so on. A group may lack
    some levels.
    """

    _time = "levels"

    def _bind(self, layout: Layout) -> Structure:
        return _Unstructured(layout)


class _Unstructured(Structure):
    def __init__(self, layout: Layout) -> None:
        times, self.levels = np.unique(layout.time, return_inverse=True)
        if not 2 <= len(times) <= _MOST_LEVELS:
            raise ValueError(
                f"Unstructured needs from 2 to {_MOST_LEVELS} time levels, and the data have "
                f"{len(times)}. Give groups= and a time= that the groups share, or use ARMA."
            )
        names = [f"corr.{i}.{j}" for i, j in combinations(range(1, len(times) + 1), 2)]
        self.block = CorrelationMatrix(names, len(times))
        super().__init__(layout, [self.block], [np.zeros(len(names))])
        self.kinds, self.n_partners = self.levels, len(times) - 1

    @cached_property
    def alike(self) -> Array:
        return self.levels

    @cached_property
    def pieces(self) -> list[Piece]:
        return self.ordered_pieces

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        def pullback(bar: Array) -> Array:
            whole = scatter(bar, self.levels[stack], self.block.size)
            return (whole + whole.T)[self.block.upper]

        return submatrices(self.block.matrix(params), self.levels[stack]), pullback
