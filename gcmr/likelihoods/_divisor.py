"""Quadrature over the t copula's divisor s, for all groups at once.

Given a group's responses, s^2 is nearly gamma, as it is exactly for points. The nodes follow that
distribution, and so stay on the peak however large the group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._kernels._gamma import log_gamma_kernel, log_minus_digamma
from .._support.types import Array

# Nodes that keep the error of a group's log probability near 1e-6, by the least shape.
_NODES_FROM_SHAPE = {40.0: 6, 10.0: 8, 4.0: 12, 2.0: 16, 1.0: 24, 0.0: 32}
_MOST_ROUNDS = 10
_GRID_STEP = 0.2

_LEAST_WEIGHT = 1e-9


@cache
def hermite_rule(count: int) -> tuple[Array, Array]:
    """Less the outer nodes, whose weights are far below the rule's error."""
    nodes, weights = special.roots_hermitenorm(count)
    is_kept = weights > _LEAST_WEIGHT * weights.sum()
    return nodes[is_kept], weights[is_kept]


def log_prior(squares: Array, df: float) -> Array:
    """The density of log s^2."""
    flat = log_gamma_kernel(np.full(squares.size, df / 2), squares.ravel() * df / 2)
    return flat.reshape(squares.shape)


def log_prior_by_df(squares: Array, df: float) -> Array:
    half = np.array([df / 2])
    return 0.5 * (np.log(squares) - (squares - 1) + log_minus_digamma(half))


def _from_signed_root(root: Array) -> tuple[Array, Array]:
    """The u with e^u - 1 - u = root^2 / 2, and its slope."""
    is_small = abs(root) < 1e-3
    safe = np.where(is_small, 1.0, root)
    u = np.where(safe > 0, np.log1p(abs(safe) + safe**2 / 2), safe - safe**2 / 4)
    for _ in range(6):
        u -= (np.expm1(u) - u - safe**2 / 2) / np.expm1(u)
    series = root * (1 - root / 6 + root**2 / 36), 1 - root / 3 + root**2 / 12
    return np.where(is_small, series[0], u), np.where(is_small, series[1], safe / np.expm1(u))


@dataclass(frozen=True)
class Evidence:
    """What each group's responses add to the shape and the rate of s^2, which start at df / 2."""

    shape: Array
    rate: Array

    @classmethod
    def guess(cls, sizes: Array) -> "Evidence":
        return cls(sizes / 4, sizes / 4)

    def measured(self, slope: Callable[[Array, int], Array], df: float) -> "Evidence":
        """From the slope of the log-likelihood in log s^2, on each side of the peak."""
        found = self
        for _ in range(_MOST_ROUNDS):
            shape, centre = found.posterior(df)
            low, high = (centre * np.exp(side / np.sqrt(shape + 1)) for side in (-1, 1))
            first, second = slope(low, 0), slope(high, 1)
            rate = np.maximum((first - second) / (high - low), -df / 4)
            found = Evidence(0.5 * (first + second + rate * (low + high)), rate)
            if np.all(abs(np.log(found.posterior(df)[1] / centre)) * np.sqrt(shape) < 0.7):
                break
        return found

    def posterior(self, df: float) -> tuple[Array, Array]:
        """The shape and the mean of s^2."""
        shape, rate = (np.maximum(df / 2 + own, df / 4) for own in (self.shape, self.rate))
        return shape, shape / rate

    def n_nodes(self, df: float, is_rough: bool) -> int:
        least = self.posterior(df)[0].min()
        count = next(count for shape, count in _NODES_FROM_SHAPE.items() if least >= shape)
        return max(count // 3, 5) if is_rough else count

    def nodes(self, df: float, count: int) -> tuple[Array, Array]:
        """(nodes, groups) values of s^2 with their log weights, from Gauss-Hermite's."""
        shape, centre = self.posterior(df)
        normal, weights = hermite_rule(count)
        u, slope = _from_signed_root(normal[:, None] / np.sqrt(shape))
        squares = centre * np.exp(u)
        logs = (np.log(weights) + normal**2 / 2)[:, None] + np.log(slope / np.sqrt(shape))
        return squares, logs + log_prior(squares, df)

    def grid(self, df: float) -> tuple[Array, Array]:
        """Values of s^2 and their log weights, for the posterior given any part of each group.

        The spacing grows with the distance from the peak, and the ends cover the prior too.
        """
        shape, centre = self.posterior(df)
        reach = np.array([[-5.3], [6.5]])
        of_prior = _from_signed_root(reach / np.sqrt(df / 2))[0] - np.log(centre)
        of_posterior = _from_signed_root(reach / np.sqrt(shape))[0]
        scale = 2 / np.sqrt(shape + 2)
        low = np.arcsinh(np.minimum(of_prior[0], of_posterior[0]) / scale)
        high = np.arcsinh(np.maximum(of_prior[1], of_posterior[1]) / scale)
        steps = np.linspace(low, high, int((high - low).max() / _GRID_STEP) + 2)
        squares = centre * np.exp(scale * np.sinh(steps))
        widths = scale * np.cosh(steps) * (steps[1] - steps[0])
        return squares, np.log(widths) + log_prior(squares, df)
