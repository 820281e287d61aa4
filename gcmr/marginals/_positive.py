"""Marginals for positive amounts and lifetimes."""

from math import inf
from typing import Any

import numpy as np
from scipy import special, stats

from .._gaussian.intervals import log_phi, score_from_logs
from .._gaussian.scores import gamma_score, log_ratio
from .._kernels._gamma import log_gamma_kernel, log_minus_digamma
from .._support.types import Array
from ._base import Marginal, central
from ._inverses import PositiveMarginal
from ._links import log_extreme_cdf, log_slope
from ._rows import Predictors


class Gamma(Marginal):
    """Positive responses with mean mu and variance mu^2 / ``shape``.

    Parameters
    ----------
    link : str or statsmodels link, default "inverse"
        Link of the mean.
    """

    default_link = "inverse"
    dispersion_name = "shape"
    support = (0.0, inf)
    _location_is_mean = True

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.gamma(dispersion, scale=mean / dispersion)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        mean = self._location(at)
        return float(0.5 / np.mean(y / mean - 1 - log_ratio(y, mean)))

    def _variance(self, at: Predictors) -> Array:
        return self._location(at) ** 2 / at.dispersion

    def _score(self, y: Array, at: Predictors) -> Array:
        return gamma_score(at.dispersion, at.dispersion * y / self._location(at))

    def _quantile(self, z: Array, at: Predictors) -> Array:
        x, shape, tail = np.empty(len(z)), at.dispersion, special.ndtr(-abs(z))
        for rows, inverse in (z < 0, special.gammaincinv), (~(z < 0), special.gammainccinv):
            x[rows] = inverse(shape[rows], tail[rows])
        mean = self._location(at)
        return x * np.where(mean > 0, mean, np.nan) / shape

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_gamma_kernel(at.dispersion, at.dispersion * y / self._location(at)) - np.log(y)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        mean, shape = self._location(at), at.dispersion
        excess = (y - mean) / mean
        by_shape = shape * (log_ratio(y, mean) - excess + log_minus_digamma(shape))
        return [shape * excess * log_slope(self.link, at.eta), by_shape]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        by_log_mean = -y * np.exp(self._log_density(y, at) - log_phi(z))
        by_shape = central(lambda step: self._score(y, at.moved(0, step)))
        return [by_log_mean * log_slope(self.link, at.eta), by_shape]


class Weibull(Marginal):
    """Survival times with survivor function exp(-(y / scale)^``shape``).

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the scale. The mean is the scale times Gamma(1 + 1 / shape).
    """

    default_link = "log"
    dispersion_name = "shape"
    support = (0.0, inf)
    _scale_power = -1

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.weibull_min(dispersion, scale=mean)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        log_residuals = log_ratio(y, self._location(at))
        return float(min(1 / np.sqrt(np.mean(log_residuals**2)), 5 / abs(log_residuals.max())))

    def _log_hazard(self, y: Array, at: Predictors) -> Array:
        """Log of the cumulative hazard."""
        return at.dispersion * log_ratio(y, self._location(at))

    def _score(self, y: Array, at: Predictors) -> Array:
        log_hazard = self._log_hazard(y, at)
        return score_from_logs(log_extreme_cdf(log_hazard), -np.exp(log_hazard))

    def _quantile(self, z: Array, at: Predictors) -> Array:
        return self._location(at) * (-special.log_ndtr(-z)) ** (1 / at.dispersion)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        log_hazard = self._log_hazard(y, at)
        return np.log(at.dispersion / y) + log_hazard - np.exp(log_hazard)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        log_hazard = self._log_hazard(y, at)
        excess = np.expm1(log_hazard)
        return [excess * at.dispersion * log_slope(self.link, at.eta), 1 - excess * log_hazard]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        log_hazard = self._log_hazard(y, at)
        slope = np.exp(log_hazard - np.exp(log_hazard) - log_phi(z))
        return [-slope * at.dispersion * log_slope(self.link, at.eta), slope * log_hazard]


class _LogLocationScale(PositiveMarginal):
    """log y is the log of the median plus a scale times a symmetric variable."""

    def _standardised(self, y: Array, at: Predictors) -> Array:
        return log_ratio(y, self._location(at)) / at.dispersion**self._scale_power

    def _by_parameters(self, by_x: Array, x: Array, at: Predictors) -> list[Array]:
        by_log_median = -by_x / at.dispersion**self._scale_power
        return [by_log_median * log_slope(self.link, at.eta), -self._scale_power * by_x * x]


class LogNormal(_LogLocationScale):
    """Positive responses whose log is normal with standard deviation ``sigma``.

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the median. The mean is the median times exp(sigma^2 / 2).
    """

    dispersion_name = "sigma"
    _scale_power = 1

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.lognorm(dispersion, scale=mean)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(np.sqrt(np.mean(self._standardised(y, at) ** 2)))

    def _score(self, y: Array, at: Predictors) -> Array:
        return self._standardised(y, at)

    def _quantile(self, z: Array, at: Predictors) -> Array:
        return self._location(at) * np.exp(at.dispersion * z)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_phi(self._standardised(y, at)) - np.log(at.dispersion * y)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        x = self._standardised(y, at)
        by_eta, by_sigma = self._by_parameters(-x, x, at)
        return [by_eta, by_sigma - 1]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        return self._by_parameters(np.ones(len(z)), z, at)


class LogLogistic(_LogLocationScale):
    """Survival times with survivor function 1 / (1 + (y / median)^``shape``).

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the median. The mean is infinite for a shape up to 1, and the variance up to 2.
    """

    dispersion_name = "shape"
    _scale_power = -1

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.fisk(dispersion, scale=mean)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(np.pi / np.sqrt(3 * np.mean(self._standardised(y, at) ** 2)))

    def _moment(self, order: int, at: Predictors) -> Array:
        finite = self._location(at) ** order / np.sinc(order / at.dispersion)
        return np.where(at.dispersion > order, finite, inf)

    def _mean(self, at: Predictors) -> Array:
        return self._moment(1, at)

    def _variance(self, at: Predictors) -> Array:
        return self._moment(2, at) - np.where(at.dispersion > 2, self._mean(at) ** 2, 0)

    def _log_sides(self, y: Array, at: Predictors) -> tuple[Array, Array]:
        x = self._standardised(y, at)
        return special.log_expit(x), special.log_expit(-x)

    def _score(self, y: Array, at: Predictors) -> Array:
        return score_from_logs(*self._log_sides(y, at))

    def _quantile(self, z: Array, at: Predictors) -> Array:
        log_odds = special.log_ndtr(z) - special.log_ndtr(-z)
        return self._location(at) * np.exp(log_odds / at.dispersion)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return np.log(at.dispersion / y) + sum(self._log_sides(y, at))

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        x = self._standardised(y, at)
        by_eta, by_shape = self._by_parameters(-np.tanh(x / 2), x, at)
        return [by_eta, by_shape + 1]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        by_x = np.exp(sum(self._log_sides(y, at)) - log_phi(z))
        return self._by_parameters(by_x, self._standardised(y, at), at)


def _log_mills(x: Array) -> Array:
    """log(Phi(-x) / phi(x)) for x >= 0."""
    return np.log(np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2)))


class InverseGaussian(PositiveMarginal):
    """Positive responses with mean mu and variance ``dispersion`` times mu^3.

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the mean.
    """

    dispersion_name = "dispersion"
    _location_is_mean = True

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.invgauss(mean * dispersion, scale=1 / dispersion)

    def _arguments(self, y: Array, at: Predictors) -> tuple[Array, Array]:
        """F(y) = Phi(a) + phi(a) M(b), where M is Mills' ratio."""
        mean = self._location(at)
        scale = np.where(mean > 0, mean, np.nan) * np.sqrt(at.dispersion * y)
        return (y - mean) / scale, (y + mean) / scale

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(np.mean(self._arguments(y, at)[0] ** 2))

    def _variance(self, at: Predictors) -> Array:
        return at.dispersion * self._location(at) ** 3

    def _score(self, y: Array, at: Predictors) -> Array:
        a, b = self._arguments(y, at)
        first, second = _log_mills(abs(a)), _log_mills(b)
        below = log_phi(a) + np.logaddexp(first, second)
        above = log_phi(a) + first + np.log(-np.expm1(second - first))
        return np.where(a < 0, special.ndtri_exp(below), -special.ndtri_exp(above))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_phi(self._arguments(y, at)[0]) - 0.5 * np.log(at.dispersion * y**3)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        a, b = self._arguments(y, at)
        return [0.5 * a * (a + b) * log_slope(self.link, at.eta), 0.5 * (a**2 - 1)]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        a, b = self._arguments(y, at)
        ratio = np.exp(log_phi(a) - log_phi(z))
        by_log_mean = -2 * ratio * np.exp(_log_mills(b)) / (at.dispersion * self._location(at))
        by_dispersion = by_log_mean + ratio / np.sqrt(at.dispersion * y)
        return [by_log_mean * log_slope(self.link, at.eta), by_dispersion]
