"""Marginals with a density."""

from math import inf
from typing import Any

import numpy as np
from scipy import special, stats

from .._gaussian.intervals import log_phi, score_from_logs
from .._gaussian.scores import (
    beta_score,
    beta_score_slopes,
    gamma_score,
    log_beta_kernel_slopes,
    log_minus_digamma,
    log_ratio,
)
from .._kernels._gamma import log_beta_kernel, log_gamma_kernel
from .._support.types import Array
from ._base import Marginal, central
from ._links import log_extreme_cdf, log_sides, log_slope, logit_slope
from ._rows import Predictors


class Gaussian(Marginal):
    """Normal responses with standard deviation ``sigma``.

    Parameters
    ----------
    link : str or statsmodels link, default "identity"
        Link of the mean.
    """

    dispersion_name = "sigma"
    _location_is_mean = True

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.norm(mean, dispersion)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(np.sqrt(np.mean((y - self._location(at)) ** 2)))

    def _variance(self, at: Predictors) -> Array:
        return at.dispersion**2

    def _score(self, y: Array, at: Predictors) -> Array:
        return (y - self._location(at)) / at.dispersion

    def _quantile(self, z: Array, at: Predictors) -> Array:
        return self._location(at) + at.dispersion * z

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_phi(self._score(y, at)) - np.log(at.dispersion)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        z = self._score(y, at)
        return [z * self.link.inverse_deriv(at.eta) / at.dispersion, z**2 - 1]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        return [-self.link.inverse_deriv(at.eta) / at.dispersion, -z]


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

    def _remedy(self) -> str:
        return (
            "Divide percentages by 100. For exact zeros and ones, model the counts with Binomial "
            "or BetaBinomial, or censor them with interval(lower, upper)."
        )

    def _shapes(self, at: Predictors) -> tuple[Array, Array]:
        log_mean, log_rest = log_sides(self.link, at.eta)
        return at.dispersion * np.exp(log_mean), at.dispersion * np.exp(log_rest)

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
        return self._by_parameters(a, b, log_beta_kernel_slopes(a, b, y, 1 - y), at)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        a, b = self._shapes(at)
        slopes = np.array(self._by_parameters(a, b, beta_score_slopes(a, b, y, 1 - y, z), at))
        rest = np.flatnonzero(np.isnan(slopes[0]))
        if len(rest):
            slopes[:, rest] = super()._score_slopes(y[rest], z[rest], at[rest])
        return list(slopes)
