"""The precision of the effects that cross-products leave, as a dense matrix or a sparse one.

Its values are one flat array, in which `locate` finds an entry. The inverse comes in the same
places, as one triangle with half the diagonal, so that it and its transpose add up to the whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._support.types import Array
from ..exceptions import DomainError
from .cholesky import Factor, Pattern


class Factorised(NamedTuple):
    log_det: float
    solve: Callable[[Array], Array]
    half_inverse: Callable[[], Array]


def _failure(n_values: int) -> Factorised:
    return Factorised(np.nan, lambda right: np.nan * right, lambda: np.full(n_values, np.nan))


class DenseCorner:
    def __init__(self, size: int) -> None:
        self.size, self.n_values = size, size**2

    def locate(self, i: Array, j: Array) -> Array:
        return i * self.size + j

    def factorise(self, values: Array) -> Factorised:
        """It overwrites the values. All is NaN unless they are positive definite."""
        matrix = values.reshape(self.size, self.size).T
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            return _failure(self.n_values)

        def solve(right: Array) -> Array:
            return lapack.dpotrs(factor, right, lower=True)[0]

        def half_inverse() -> Array:
            half = lapack.dpotri(factor, lower=True)[0].T.ravel()
            half[:: self.size + 1] *= 0.5
            return half

        return Factorised(2 * np.log(factor.diagonal()).sum(), solve, half_inverse)


class SparseCorner:
    """With the (2, any) ``links``. A last value stands for those above the diagonal."""

    def __init__(self, size: int, links: Array) -> None:
        self.pattern = Pattern(links, size, np.zeros(size, bool), np.inf)
        self.n_values = int(self.pattern.starts[-1]) + 1

    def locate(self, i: Array, j: Array) -> Array:
        i, j = self.pattern.place[i], self.pattern.place[j]
        return np.where(i >= j, self.pattern.locate(i, j), self.n_values - 1)

    def factorise(self, values: Array) -> Factorised:
        place = self.pattern.place
        try:
            factor = Factor(self.pattern, values[:-1])
        except DomainError:
            return _failure(self.n_values)

        def solve(right: Array) -> Array:
            ordered = np.empty_like(right)
            ordered[place] = right
            return factor.solve(ordered)[place]

        def half_inverse() -> Array:
            half = np.append(factor.inverse(), 0)
            half[self.pattern.diagonal] *= 0.5
            return half

        return Factorised(factor.log_det, solve, half_inverse)


Corner = DenseCorner | SparseCorner
