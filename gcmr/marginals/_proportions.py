"""Marginals for proportions that have no number of trials."""

from typing import Any

import numpy as np
from scipy import special, stats

from .._gaussian.intervals import log_phi, score_from_logs
from .._gaussian.scores import beta_score
from .._kernels._gamma import beta_slopes, log_beta_kernel
from .._support.transforms import Block, Increasing
from .._support.types import Array
from ..exceptions import NotApplicableError
from ._base import Marginal, scores_with_slopes
from ._links import logit_slope, sides
from ._rows import Predictors, Response


class Beta(Marginal):
    """Rates strictly between 0 and 1, with mean mu and variance mu (1 - mu) / (1 + ``precision``).

    Parameters
    ----------
    link : str or statsmodels link, default "logit"
        Link of the mean.
    """

    default_link = "logit"
    dispersion_name = "precision"
    support = (0.0, 1.0)
    _location_is_mean = True

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.beta(mean * dispersion, (1 - mean) * dispersion)

    def _remedy(self, outside: Array) -> str:
        return (
            'Divide percentages by 100. For exact zeros and ones, use "ordbeta"; or model the '
            "counts with Binomial or BetaBinomial."
        )

    def _shapes(self, at: Predictors) -> tuple[Array, Array]:
        mean, rest = sides(self.link, at.eta)
        return at.dispersion * mean, at.dispersion * rest

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        a, b = self._shapes(at)
        return float(max(np.mean(a * b) / np.mean((y - a) ** 2) - 1, 0.5))

    def _variance(self, at: Predictors) -> Array:
        a, b = self._shapes(at)
        return a * b / (at.dispersion**2 * (1 + at.dispersion))

    def _score(self, y: Array, at: Predictors) -> Array:
        return beta_score(*self._shapes(at), y, 1 - y)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_beta_kernel(*self._shapes(at), y, 1 - y) - np.log(y) - np.log1p(-y)

    def _by_parameters(self, a: Array, b: Array, by_logs: Array, at: Predictors) -> list[Array]:
        by_logit = (b * by_logs[0] - a * by_logs[1]) / at.dispersion
        return [by_logit * logit_slope(self.link, at.eta), by_logs[0] + by_logs[1]]

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        a, b = self._shapes(at)
        return self._by_parameters(a, b, beta_slopes(a, b, y), at)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        a, b = self._shapes(at)
        slopes = np.array(self._by_parameters(a, b, beta_slopes(a, b, y, z), at))
        rest = np.flatnonzero(np.isnan(slopes[0]))
        if len(rest):
            slopes[:, rest] = super()._score_slopes(y[rest], z[rest], at[rest])
        return list(slopes)


class OrderedBeta(Beta):
    """Proportions with exact zeros and ones, which share the mean's linear predictor eta.

    A zero has probability 1 - expit(eta - ``cut.1``), and a one expit(eta - ``cut.2``). Between
    them the response is `Beta`.

    Parameters
    ----------
    link : str or statsmodels link, default "logit"
        Link of the mean of the responses between 0 and 1.

    References
    ----------
    Kubinec, R. (2023). Ordered beta regression. Political Analysis 31.
    """

    _location_is_mean = False
    _atoms = (0.0, 1.0)

    def distribution(self, mean: Array, dispersion: Array, *cuts: Array) -> Any:
        raise NotApplicableError(
            "SciPy has no distribution with both masses and a density. Use results.predict() or "
            "results.predict_conditional()."
        )

    def _remedy(self, outside: Array) -> str:
        return "Divide percentages by 100, and correct or drop any rows that remain."

    def _constant_blocks(self, response: Response) -> list[Block]:
        return [Increasing(["cut.1", "cut.2"])]

    def _start_further(self, response: Response) -> Array:
        y = response.recorded
        counts = np.array([np.sum(y == 0), np.sum((y > 0) & (y < 1)), np.sum(y == 1)]) + 0.5
        return (
            special.logit(np.cumsum(counts)[:2] / counts.sum()) + self._start_eta(response).mean()
        )

    @property
    def _between(self) -> Beta:
        return Beta(self.link)

    @staticmethod
    def _log_shares(at: Predictors) -> tuple[Array, Array, Array]:
        """Of the zeros, the responses in between, and the ones."""
        low, high = at.further - at.eta
        between = special.log_expit(high) + special.log_expit(-low) + np.log(-np.expm1(low - high))
        return special.log_expit(low), between, special.log_expit(-high)

    def _mean(self, at: Predictors) -> Array:
        _, between, ones = np.exp(self._log_shares(at))
        return between * self._location(at) + ones

    def _variance(self, at: Predictors) -> Array:
        zeros, between, ones = np.exp(self._log_shares(at))
        mean = self._mean(at)
        within = super()._variance(at) + (self._location(at) - mean) ** 2
        return zeros * mean**2 + between * within + ones * (1 - mean) ** 2

    def _score(self, y: Array, at: Predictors) -> Array:
        zeros, between, ones = self._log_shares(at)
        z = self._between._score_anywhere(y, at)
        below = np.logaddexp(zeros, between + special.log_ndtr(z))
        return score_from_logs(below, np.logaddexp(ones, between + special.log_ndtr(-z)))

    def _quantile(self, z: Array, at: Predictors) -> Array:
        zeros, between, ones = np.exp(self._log_shares(at))
        below, above = (special.ndtr(z) - zeros) / between, (special.ndtr(-z) - ones) / between
        a, b = self._shapes(at)
        inner = np.where(
            below < 0.5, special.betaincinv(a, b, below), special.betainccinv(a, b, above)
        )
        return np.select([below <= 0, above <= 0], [0.0, 1.0], inner)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        zeros, between, ones = self._log_shares(at)
        inner = super()._log_density(np.where(self._is_atom(y), 0.5, y), at)
        return np.select([y == 0, y == 1], [zeros, ones], between + inner)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        zeros, _, ones = np.exp(self._log_shares(at))
        is_inner, by_gap = ~self._is_atom(y), 1 / np.expm1(at.further[1] - at.further[0])
        by_low = (y == 0) * (1 - zeros) - is_inner * (zeros + by_gap)
        by_high = (y == 1) * (ones - 1) + is_inner * (ones + by_gap)
        by_eta, by_precision = super()._log_density_slopes(np.where(is_inner, y, 0.5), at)
        return [is_inner * by_eta - by_low - by_high, is_inner * by_precision, by_low, by_high]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        zeros, between, ones = self._log_shares(at)
        inner, slopes = scores_with_slopes(self._between, y, at)
        by_eta, by_precision = slopes * np.exp(between + log_phi(inner) - log_phi(z))
        by_low = np.exp(zeros + np.logaddexp(between, ones) + special.log_ndtr(-inner) - log_phi(z))
        by_high = np.exp(ones + np.logaddexp(between, zeros) + special.log_ndtr(inner) - log_phi(z))
        return [by_eta - by_low - by_high, by_precision, by_low, by_high]
