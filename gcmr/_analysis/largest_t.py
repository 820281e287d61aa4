"""The largest of some correlated t statistics, in absolute value.

They are R A u, where u is uniform on a sphere and R^2 is a multiple of an F. Given u the tail is
that of R, so only the directions are simulated (Genz and Bretz 2002).
"""

from functools import cache

import numpy as np
from scipy import optimize, special, stats

from .._fitting.uncertainty import MOST_DF
from .._support.confidence import t_quantile, two_sided_p
from .._support.resources import DEFAULT_SEED, serial_blas
from .._support.types import Array

_DIRECTIONS, _BINS = 2**13, 256
_AT_ONCE = 256  # statistics
_MOST_DFS = 5  # the critical values of more are interpolated


@cache
def _directions(rank: int) -> Array:
    uniform = stats.qmc.Sobol(rank, seed=DEFAULT_SEED).random(_DIRECTIONS)
    normal = special.ndtri(uniform + 2.0**-32)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _binned(sizes: Array) -> Array:
    """Of values up to 1: the count and the sum in each bin. Bins are finest near 1."""
    bins = (_BINS * np.sqrt(np.maximum(1 - sizes, 0))).astype(int).ravel()
    return np.array([np.bincount(bins, each, _BINS + 1) for each in (None, sizes.ravel())])


class LargestT:
    """The statistics are the rows of ``roots`` times white noise, over their lengths."""

    @serial_blas
    def __init__(self, roots: Array) -> None:
        left, values, _ = np.linalg.svd(roots / np.linalg.norm(roots, axis=1)[:, None], False)
        axes = (left * values)[:, values > 1e-7 * values[0]]
        self.count, self.rank = axes.shape
        largest, every = np.zeros(_DIRECTIONS), np.zeros((2, _BINS + 1))
        for first in range(0, self.count * (self.rank > 1), _AT_ONCE):
            sizes = abs(axes[first : first + _AT_ONCE] @ _directions(self.rank).T)
            largest, every = np.maximum(largest, sizes.max(axis=0)), every + _binned(sizes)
        self.histograms = _binned(largest), every

    def _tail(self, histogram: Array, t: Array, df: Array) -> Array:
        counts, sums = histogram[:, histogram[1] > 0]
        needed = (t[:, None] * counts / sums) ** 2
        if np.all(df > MOST_DF):
            return special.chdtrc(self.rank, needed) @ counts / _DIRECTIONS
        own = np.minimum(df, 1e7)[:, None]
        return special.fdtrc(self.rank, own, needed / self.rank) @ counts / _DIRECTIONS

    def tail(self, t: Array, df: Array) -> Array:
        """The chance that the largest is beyond each t."""
        single = two_sided_p(t, df)
        if self.rank == 1:
            return single
        plain, every = (self._tail(histogram, abs(t), df) for histogram in self.histograms)
        # The same directions estimate the sum of the single tails, which is known. Dividing by that
        # keeps the relative accuracy of a small p-value.
        with np.errstate(all="ignore"):
            found = plain**plain * (self.count * single * plain / every) ** (1 - plain)
        return np.where(every > 1e-290, found, self.count * single)

    def _critical_value(self, alpha: float, df: float) -> float:
        low, high = (float(t_quantile(level, df)) for level in (alpha, alpha / self.count))

        def excess(t: float) -> float:
            return float(np.log(self.tail(np.array([t]), np.array([df]))[0] / alpha))

        return low if self.rank == 1 else optimize.brentq(excess, 0.9 * low, 1.1 * high, xtol=1e-5)

    def critical_values(self, alpha: float, df: Array) -> Array:
        """For each df, the t whose `tail` is alpha."""
        nodes = np.unique(np.round(1 / df, 5))
        nodes = nodes if len(nodes) <= _MOST_DFS else np.linspace(nodes[0], nodes[-1], _MOST_DFS)
        dfs = np.divide(1, nodes, out=np.full(len(nodes), np.inf), where=nodes > 0)
        ratios = [self._critical_value(alpha, own) / t_quantile(alpha, own) for own in dfs]
        return np.interp(1 / df, nodes, ratios) * t_quantile(alpha, df)
