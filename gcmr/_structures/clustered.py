"""Correlations for small groups, and none at all."""

from itertools import combinations
from typing import Any

import numpy as np

from .._support.transforms import Bounded, CorrelationMatrix, Parameter
from .._support.types import Array
from .effects import Effects
from .layout import Layout
from .stacks import scatter, set_diagonal, submatrices
from .structure import Pullback, Structure

_MOST_LEVELS = 40


class Noise(Structure):
    has_effects = True
    source: Any = None  # the known matrix whose `diagonal` it has, if any

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, [], [[]])
        self.units = np.arange(len(layout))

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        return np.tile(np.eye(stack.shape[1]), (len(stack), 1, 1)), lambda bar: np.empty(0)

    def effects(self, rows: Array, copies: Array) -> Effects:
        return Effects.independent(rows)


class Equicorrelated(Structure):
    state_size = 1

    def __init__(self, layout: Layout) -> None:
        largest = max(np.bincount(layout.groups[layout.served]).max(), 2)
        rho = Parameter("corr.rho", 0.3, -1 / (largest - 1), 1)
        super().__init__(layout, [Bounded(rho, 12)], [[rho.start]])

    def require_estimable(self, is_alone: bool) -> None:
        if self.largest_unit < 2:
            raise ValueError(
                "Every group has one row, so Exchangeable's corr.rho cannot be estimated. Check "
                "groups=, or use Independence()."
            )

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        matrices = set_diagonal(np.full((*stack.shape, stack.shape[1]), params[0]), 1)
        return matrices, lambda bar: np.array([bar.sum() - np.einsum("gii->", bar)])

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        """The state, which is the prediction of any later row, never decays."""
        return np.ones((len(params), len(gaps), 1, 1), complex), params


class FreeMatrix(Structure):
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
        self.kinds = self.alike = self.levels

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        def pullback(bar: Array) -> Array:
            whole = scatter(bar, self.levels[stack], self.block.size)
            return (whole + whole.T)[self.block.upper]

        return submatrices(self.block.matrix(params), self.levels[stack]), pullback
