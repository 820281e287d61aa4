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
_FINE, _ROUGH = special.roots_legendre(48), special.roots_legendre(20)
# Beside a mass the response rises as a root, so the nodes crowd towards the ends.
_CROWDED = np.sin(np.pi / 2 * _FINE[0]), np.pi / 2 * np.cos(np.pi / 2 * _FINE[0]) * _FINE[1]
_CELLS_AT_ONCE = 2**22


def _row_sums(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)


def _between(cuts: Array, rule: tuple[Array, Array]) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights between each two of a row's cuts."""
    cuts = np.sort(cuts, axis=1)
    half = 0.5 * np.diff(cuts)[:, :, None]
    nodes = cuts[:, :-1, None] + half * (rule[0] + 1)
    return nodes.reshape(len(cuts), -1), (half * rule[1]).reshape(len(cuts), -1)


class ResponseMixture:
    """Arguments and results are (rows, values).

    ``shares`` are the (scenarios, rows) probabilities of the scenarios, of which ``latent`` and
    ``at`` have the rows one scenario after another. Moments and `crps` are on the scale of
    ``scores``, the numbers that categories stand for.
    """

    def __init__(
        self,
        latent: Mixture,
        marginal: Marginal,
        at: Predictors,
        shares: Array,
        scores: Array | None,
    ) -> None:
        self.latent, self.marginal, self.at = latent, marginal, at
        self.shares, self.scores = shares[:, :, None], scores
        self.is_single = len(shares) == 1

    def _for_each(self, values: Array) -> Array:
        return np.tile(values, (len(self.shares), 1))

    def _by_scenario(self, values: Array) -> Array:
        return values.reshape(*self.shares.shape[:2], -1)

    def _pooled(self, values: Array) -> Array:
        return np.sum(self.shares * self._by_scenario(values), axis=0)

    def _score(self, y: Array) -> Array:
        return self.at.across(self.marginal._score_anywhere, y)

    def _response(self, z: Array) -> Array:
        return self.at.across(self.marginal._quantile, z)

    def cdf(self, y: Array) -> Array:
        parts = np.array_split(
            y, min(1 + y.shape[1] * self.latent.means.size // _CELLS_AT_ONCE, y.shape[1]), axis=1
        )
        return np.hstack(
            [self._pooled(self.latent.cdf(self._score(self._for_each(part)))) for part in parts]
        )

    def _bracket(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Responses beyond those that the scenarios give some latent values."""
        ends = self._by_scenario(self._response(low)), self._by_scenario(self._response(high))
        counts = self.shares > 1e-13
        least = ends[0].min(axis=0, where=counts, initial=np.inf)
        return least, ends[1].max(axis=0, where=counts, initial=-np.inf)

    def quantile(self, q: Array) -> Array:
        if self.is_single:
            return self._response(self.latent.quantile(q))
        low, high = self._bracket(*self.latent.bracket(self._for_each(q)))
        high = np.where(self.cdf(low) >= q, low, high)
        is_positive = self.marginal.support[0] >= 0 and not self.marginal.discrete
        while True:
            middle = (
                np.sqrt(np.maximum(low, 1e-6 * high) * high) if is_positive else 0.5 * (low + high)
            )
            middle = np.floor(middle) if self.marginal.discrete else middle
            is_open = (low < middle) & (high - middle > 1e-11 * abs(high) + 1e-300)
            if not is_open.any():
                return high
            is_below = self.cdf(middle) < q
            low = np.where(is_open & is_below, middle, low)
            high = np.where(is_open & ~is_below, middle, high)

    def _log_mass(self, lower: Array, upper: Array) -> Array:
        latent = self.latent
        return latent.log_average(log_mass(latent.standardised(lower), latent.standardised(upper)))

    def log_probability(self, y: Array) -> Array:
        y = self._for_each(y)
        z = self._score(y)
        if self.marginal.discrete:
            logs = np.where(y == np.floor(y), self._log_mass(self._score(y - 1), z), -np.inf)
            logs = np.where(np.isnan(y), np.nan, logs)
        else:
            inside = np.where(np.isinf(z), np.nan, y)
            logs = self.at.across(self.marginal._log_density, inside) + self.latent.log_density(z)
            logs = np.where(np.isinf(z), -np.inf, logs - log_phi(z))
        for atom in self.marginal._atoms:
            edge = self._atom_score(atom)
            is_top = atom == self.marginal.support[1]
            ends = (edge, edge + np.inf) if is_top else (edge - np.inf, edge)
            logs = np.where(y == atom, self._log_mass(*ends), logs)
        if self.is_single:
            return logs
        return special.logsumexp(self._by_scenario(logs), axis=0, b=self.shares)

    def _atom_score(self, atom: float) -> Array:
        return self.marginal._score(np.full(len(self.at.eta), atom), self.at)[:, None]

    def _scored(self, y: Array) -> Array:
        if self.scores is None:
            return y
        return np.interp(y, np.arange(len(self.scores)), self.scores)

    def _summed(self) -> tuple[Array, Array] | None:
        """A count's plausible values, if they are few, and its distribution function there."""
        if not self.marginal.discrete:
            return None
        # A scenario with a small share need not be followed as far.
        tail = np.minimum(1e-12 / (self.shares.reshape(-1, 1) + 1e-300), 0.5)
        low, high = self._bracket(self.latent.bracket(tail)[0], self.latent.bracket(1 - tail)[1])
        if (high - low).max() > _MOST_COUNTS:
            return None
        y = low + np.arange((high - low).max() + 1)
        return y, self.cdf(y)

    def _integrated(self, split: Array) -> tuple[Array, Array, Array]:
        """Latent nodes on both sides of ``split``, their responses and their probabilities."""
        latent = self.latent
        low, high = (latent.centre + side * _REACH * latent.spread for side in (-1, 1))
        # However large the counts, one with a zero part jumps from zero, as from any other mass.
        masses = (0.0,) if self.marginal.discrete else self.marginal._atoms
        cuts = np.hstack([low, split, *map(self._atom_score, masses), high])
        rule = _CROWDED if masses else _FINE
        z, weights = _between(np.clip(cuts, low, high), rule if self.is_single else _ROUGH)
        weights *= np.exp(latent.log_density(z))
        y, weights = self._response(z), weights / _row_sums(weights)
        # SciPy's generic isf is infinite beyond a tail of 1e-16.
        is_lost = np.isinf(y) & (weights < 1e-14)
        return z, np.where(is_lost, 0, y), np.where(is_lost, 0, weights)

    def moments(self) -> Array:
        """The mean and the variance."""
        if summed := self._summed():
            y, weights = self._scored(summed[0]), np.diff(summed[1], prepend=0)
        else:
            _, y, weights = self._integrated(self.latent.centre)
            y = np.hstack([*self._by_scenario(y)])
            weights = np.hstack([*self.shares * self._by_scenario(weights)])
        origin = np.take_along_axis(y, weights.argmax(axis=1, keepdims=True), axis=1)
        y = np.where(weights > 0, y, origin)
        mean = origin + _row_sums(weights * (y - origin))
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
        loss = self._pinball_loss if self.is_single else self._squared_gap
        return np.hstack(list(map(loss, observations)))

    def _pinball_loss(self, y: Array) -> Array:
        """Twice that, integrated over the quantile levels, for one value a row."""
        z, values, weights = self._integrated(self._score(y))
        return 2 * _row_sums(weights * ((values > y) - self.latent.cdf(z)) * (values - y))

    def _squared_gap(self, y: Array) -> Array:
        """Between the distribution function and the step at y, integrated between quantiles."""
        levels = np.tile([1e-7, 1e-3, 0.1, 0.9, 1 - 1e-3, 1 - 1e-7], (len(y), 1))
        values, weights = _between(np.hstack([self.quantile(levels), y]), _ROUGH)
        return _row_sums(weights * (self.cdf(values) - (values >= y)) ** 2)
