"""A latent mixture seen through the marginal: the distribution of some new responses."""

import numpy as np
from scipy import special

from .._gaussian.intervals import log_mass, log_phi
from .._support.types import Array
from ..marginals import Marginal
from ..marginals._rows import Predictors
from .latent_mixture import Mixture

_REACH = 8.5  # latent standard deviations that an integral covers
_MOST_COUNTS = 2000  # a count spread over more values is integrated as if continuous
_NODES, _WEIGHTS = special.roots_legendre(48)


def _row_sums(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)


class ResponseMixture:
    """Arguments and results are (rows, values).

    Moments and `crps` are on the scale of ``scores``, the numbers that categories stand for.
    """

    def __init__(
        self, latent: Mixture, marginal: Marginal, at: Predictors, scores: Array | None
    ) -> None:
        self.scores = scores
        self.latent = latent
        self.marginal = marginal
        self.at = at

    def _score(self, y: Array) -> Array:
        return self.at.across(self.marginal._score_anywhere, y)

    def _response(self, z: Array) -> Array:
        return self.at.across(self.marginal._quantile, z)

    def cdf(self, y: Array) -> Array:
        return self.latent.cdf(self._score(y))

    def quantile(self, q: Array) -> Array:
        return self._response(self.latent.quantile(q))

    def log_probability(self, y: Array) -> Array:
        latent, z = self.latent, self._score(y)
        if self.marginal.discrete:
            below = latent.standardised(self._score(y - 1))
            logs = latent.log_average(log_mass(below, latent.standardised(z)))
            return np.where(np.isnan(y), np.nan, np.where(y == np.floor(y), logs, -np.inf))
        logs = self.at.across(self.marginal._log_density, y) + latent.log_density(z) - log_phi(z)
        return np.where(np.isinf(z), -np.inf, logs)

    def _scored(self, y: Array) -> Array:
        if self.scores is None:
            return y
        return np.interp(y, np.arange(len(self.scores)), self.scores)

    def _summed(self) -> tuple[Array, Array] | None:
        """A count's plausible values, if they are few, and its distribution function there."""
        if not self.marginal.discrete:
            return None
        means = self.latent.means
        ends = np.column_stack([means.min(axis=1), means.max(axis=1)])
        low, high = self._response(ends + 7 * np.outer(self.latent.sds, [-1, 1])).T
        if (high - low).max() > _MOST_COUNTS:
            return None
        y = low[:, None] + np.arange((high - low).max() + 1)
        parts = np.array_split(y, 1 + y.shape[1] // 100, axis=1)  # each is times the components
        return y, np.hstack([self.cdf(part) for part in parts])

    def _integrated(self, split: Array) -> tuple[Array, Array, Array]:
        """Latent nodes on both sides of ``split``, their responses and their probabilities."""
        latent = self.latent
        low = latent.centre - _REACH * latent.spread
        high = latent.centre + _REACH * latent.spread
        split = np.clip(split, low, high)
        sides = (low, split), (split, high)
        z = np.hstack([a + (b - a) * (_NODES + 1) / 2 for a, b in sides])
        weights = np.hstack([(b - a) * _WEIGHTS for a, b in sides]) * np.exp(latent.log_density(z))
        return z, self._response(z), weights / _row_sums(weights)

    def moments(self) -> Array:
        """The mean and the variance."""
        if summed := self._summed():
            y, weights = self._scored(summed[0]), np.diff(summed[1], prepend=0)
        else:
            _, y, weights = self._integrated(self.latent.centre)
        mean = y[:, :1] + _row_sums(weights * (y - y[:, :1]))
        return np.hstack([mean, _row_sums(weights * (y - mean) ** 2)])

    def crps(self, y: Array) -> Array:
        observations = y.T[:, :, None]
        if summed := self._summed():
            values, cdf = summed
            ends = self._scored(np.column_stack([values, values[:, -1] + 1]))
            seen = self._scored(y)
            outside = np.maximum(ends[:, :1] - seen, 0) + np.maximum(seen - ends[:, -1:], 0)
            within = [
                _row_sums(np.diff(ends) * (cdf - (each <= values)) ** 2) for each in observations
            ]
            return np.hstack(within) + outside
        return np.hstack([2 * self._pinball_loss(each) for each in observations])

    def _pinball_loss(self, y: Array) -> Array:
        """Integrated over the quantile levels, for one value a row."""
        z, values, weights = self._integrated(self._score(y))
        return _row_sums(weights * ((values > y) - self.latent.cdf(z)) * (values - y))
