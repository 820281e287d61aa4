"""Marginals for counts with no upper limit."""

from typing import Any

import numpy as np
from scipy import special, stats

from .._gaussian.intervals import log_phi, score_from_logs
from .._gaussian.scores import beta_score, gamma_score, log_rising_slope
from .._ghk import count_intervals
from .._kernels._gamma import log_beta_kernel, log_gamma_kernel
from .._support.messages import require_choice
from .._support.types import Array
from ._base import central
from ._inverses import DiscreteMarginal
from ._links import link_name, log_slope
from ._rows import Predictors


def poisson_log_mass(y: Array, rate: Array) -> Array:
    return log_gamma_kernel(y + 1, rate) - np.log(rate)


class Counts(DiscreteMarginal):
    """Counts with variance mu + k mu^p."""

    default_link = "log"
    p = 2
    _location_is_mean = True

    def _remedy(self, outside: Array) -> str:
        return f"{super()._remedy(outside)} For rates, model the counts with exposure=."

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        mean = self._location(at)
        # Near k = 0 the likelihood is flat in log k, so start with some overdispersion.
        excess = max(np.mean((y - mean) ** 2 / mean) - 1, 0.2)
        return float(min(excess / np.mean(mean ** (self.p - 1)), 5 * np.mean(mean) ** (2 - self.p)))

    def _variance(self, at: Predictors) -> Array:
        mean = self._location(at)
        return mean + at.dispersion * mean**self.p if self.dispersion_name else mean


class Poisson(Counts):
    """Counts whose variance equals their mean.

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the mean.
    """

    _overdispersed_twin = "negbin"

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return stats.poisson(mean)

    def _score(self, y: Array, at: Predictors) -> Array:
        return -gamma_score(y + 1, self._location(at))

    def _intervals(self, y: Array, at: Predictors) -> Array:
        found = count_intervals(y, self._location(at), np.zeros(len(y)))[:2]
        found[1] *= log_slope(self.link, at.eta)
        return found

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return poisson_log_mass(y, self._location(at))

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        return [(y - self._location(at)) * log_slope(self.link, at.eta)]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        by_log_mean = -np.exp(log_gamma_kernel(y + 1, self._location(at)) - log_phi(z))
        return [by_log_mean * log_slope(self.link, at.eta)]


class NegativeBinomial(Counts):
    """Overdispersed counts with variance mu + k mu^p, where k is ``dispersion``.

    Parameters
    ----------
    p : {2, 1}
        The power of the mean in the variance.
    link : str or statsmodels link, default "log"
        Link of the mean.
    """

    dispersion_name = "dispersion"

    def __init__(self, p: int = 2, link: Any = None) -> None:
        require_choice("p", int(p) if p in (1, 2) else p, (1, 2))
        super().__init__(link)
        self.p = int(p)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(p={self.p}, link={link_name(self.link)!r})"

    @property
    def _title(self) -> str:
        return super()._title + "(p=1)" * (self.p == 1)

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        size = mean ** (2 - self.p) / dispersion
        return stats.nbinom(size, size / (size + mean))

    def _mean_and_size(self, at: Predictors) -> tuple[Array, Array]:
        mean = self._location(at)
        return mean, np.where(mean > 0, mean ** (2 - self.p) / at.dispersion, np.nan)

    @staticmethod
    def _beta_arguments(y: Array, mean: Array, size: Array) -> tuple[Array, Array, Array, Array]:
        """F(y) is the incomplete beta function of these."""
        return size, y + 1, size / (size + mean), mean / (size + mean)

    def _by_parameters(self, by_log_mean: Array, by_log_size: Array, at: Predictors) -> list[Array]:
        by_mean_too = by_log_mean + (2 - self.p) * by_log_size
        return [by_mean_too * log_slope(self.link, at.eta), -by_log_size]

    def _score(self, y: Array, at: Predictors) -> Array:
        return beta_score(*self._beta_arguments(y, *self._mean_and_size(at)))

    def _intervals(self, y: Array, at: Predictors) -> Array:
        mean = self._location(at)
        found = count_intervals(y, mean, at.dispersion if self.p == 2 else at.dispersion / mean)
        found[1:] = self._by_parameters(found[1], found[2], at)
        return found

    def _log_density(self, y: Array, at: Predictors) -> Array:
        mean, size = self._mean_and_size(at)
        arguments = self._beta_arguments(y, mean, size)
        return log_beta_kernel(*arguments) - np.log((size + y) * arguments[3])

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        mean, size = self._mean_and_size(at)
        by_log_size = (
            log_rising_slope(size, y)
            + (size + y) * mean / (size + mean)
            - size * np.log1p(mean / size)
        )
        return self._by_parameters((y - mean) * size / (size + mean), by_log_size, at)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        mean, size = self._mean_and_size(at)
        by_log_mean = -np.exp(log_beta_kernel(*self._beta_arguments(y, mean, size)) - log_phi(z))
        by_log_size = central(lambda step: self._score(y, at.moved(0, -step)))
        return self._by_parameters(by_log_mean, by_log_size, at)


class ZeroInflatedPoisson(Counts):
    """Counts with a share k / (1 + k) of extra zeros, where k is ``dispersion``.

    The rest are Poisson with mean mu (1 + k), so the whole has mean mu and variance mu + k mu^2.

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the overall mean.
    """

    dispersion_name = "dispersion"

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        from statsmodels.distributions.discrete import zipoisson

        return zipoisson(mean * (1 + dispersion), dispersion / (1 + dispersion))

    def _rate(self, at: Predictors) -> Array:
        return self._location(at) * (1 + at.dispersion)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        extra_zeros = max(np.mean(y == 0) - np.mean(np.exp(-self._location(at))), 0.02)
        return float(extra_zeros / (1 - extra_zeros))

    def _score(self, y: Array, at: Predictors) -> Array:
        poisson, k = -gamma_score(y + 1, self._rate(at)), at.dispersion
        log_below = np.logaddexp(np.log(k), special.log_ndtr(poisson))
        return score_from_logs(log_below - np.log1p(k), special.log_ndtr(-poisson) - np.log1p(k))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        poisson, k = poisson_log_mass(y, self._rate(at)), at.dispersion
        return np.where(y == 0, np.logaddexp(np.log(k), poisson), poisson) - np.log1p(k)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        rate, k = self._rate(at), at.dispersion
        extra = (y == 0) * special.expit(np.log(k) + rate)  # the chance that a zero is an extra one
        by_log_rate = (1 - extra) * (y - rate)
        return [by_log_rate * log_slope(self.link, at.eta), extra + (by_log_rate - 1) * k / (1 + k)]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        k = at.dispersion
        by_log_rate = -np.exp(log_gamma_kernel(y + 1, self._rate(at)) - log_phi(z)) / (1 + k)
        by_log_k = (by_log_rate + np.exp(special.log_ndtr(-z) - log_phi(z))) * k / (1 + k)
        return [by_log_rate * log_slope(self.link, at.eta), by_log_k]
