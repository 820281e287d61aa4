"""Bases of the built-in marginals whose quantiles are found by search."""

from math import inf

import numpy as np

from .._gaussian.intervals import log_phi
from .._support.types import Array
from ._base import Marginal
from ._rows import Predictors


class DiscreteMarginal(Marginal):
    """A built-in marginal on the whole numbers from zero."""

    discrete = True
    support = (0.0, inf)

    def _quantile(self, z: Array, at: Predictors) -> Array:
        """The least y whose score reaches z: gallop from a normal guess, then bisect."""
        guess = np.floor(self._mean(at) + np.sqrt(self._variance(at)) * z)
        low = np.full(len(z), self.support[0] - 1)
        high = np.broadcast_to(self._highest(at.trials, len(at.further)), z.shape).astype(float)
        probe, stride = np.clip(guess, low + 1, high - 1), 1.0
        rows = np.flatnonzero(high - low > 1)
        while len(rows):
            score = self._score(probe[rows], at[rows])
            if np.isnan(score).any():
                raise ValueError(f"The quantiles of {self._title} fail at these parameters.")
            reached = score >= z[rows]
            high[rows[reached]] = probe[rows[reached]]
            low[rows[~reached]] = probe[rows[~reached]]
            middle = np.floor(0.5 * (low[rows] + high[rows]))
            probe[rows] = np.clip(middle, probe[rows] - stride, probe[rows] + stride)
            is_open = np.isinf(middle) | ((low[rows] < middle) & (middle < high[rows]))
            rows, stride = rows[is_open], 2 * stride
        return high


class PositiveMarginal(Marginal):
    """A built-in marginal with a density on the positive numbers."""

    default_link = "log"
    support = (0.0, inf)

    def _quantile(self, z: Array, at: Predictors) -> Array:
        """Newton's method on the score in log y, in a bracket that is halved now and then."""
        log_y = np.log(self._location(at))
        low, high = np.full(len(z), -inf), np.full(len(z), inf)
        is_positive = z > self._score_anywhere(np.zeros(len(z)), at)
        rows = np.flatnonzero(is_positive)
        for turn in range(400):
            if not len(rows):
                return np.where(is_positive, np.exp(log_y), 0.0)
            here, y = log_y[rows], np.exp(log_y[rows])
            score = self._score(y, at[rows])
            is_below = score < z[rows]
            low[rows[is_below]], high[rows[~is_below]] = here[is_below], here[~is_below]
            log_slope = here + self._log_density(y, at[rows]) - log_phi(score)
            step = np.clip((z[rows] - score) * np.exp(-log_slope), -3, 3)
            is_inside = (low[rows] <= here + step) & (here + step <= high[rows])
            is_inside &= (turn % 4 < 3) | np.isinf(high[rows] - low[rows]) | (abs(step) < 1e-3)
            log_y[rows] = np.where(is_inside, here + step, 0.5 * (low[rows] + high[rows]))
            is_found = (abs(log_y[rows] - here) < 1e-10) | (abs(score - z[rows]) < 1e-13)
            rows = rows[~(is_found | (here < -700))]
        raise ValueError(f"The quantiles of {self._title} fail at these parameters.")
