"""Marginals on the whole line."""

from collections.abc import Sequence
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from .._gaussian import student
from .._gaussian.intervals import log_phi
from .._support.transforms import Parameter
from .._support.types import Array
from ._base import Marginal
from ._links import link_name
from ._rows import Predictors, Response


class Gaussian(Marginal):
    """Normal responses with standard deviation ``sigma`` times the mean to a ``power``.

    Parameters
    ----------
    link : str or statsmodels link, default "identity"
        Link of the mean.
    power : float or None, default 0
        As in nlme's ``varPower``. None estimates it. Unless it is 0, the means must be positive.
    """

    dispersion_name = "sigma"
    power: float | None = 0
    _location_is_mean = True
    _scale_power = 1

    def __init__(self, link: Any = None, power: float | None = 0) -> None:
        if power is not None and not (isinstance(power, Real) and abs(power) < inf):
            raise ValueError(f"power must be a number, or None to estimate it, not {power!r}.")
        super().__init__(link)
        self.power = power

    @property
    def further_parameters(self) -> Sequence[Parameter]:  # type: ignore[override]
        """``power``, if it is estimated."""
        return (Parameter("power", 0.0),) if self.power is None else ()

    @property
    def _settings(self) -> dict[str, Any]:
        return {} if self.power == 0 else {"power": self.power}

    def _sd_at(self, mean: Array, sigma: Array, further: Any) -> Array:
        if self.power == 0:
            return sigma
        return sigma * np.exp(np.log(mean) * (further[0] if self.power is None else self.power))

    def _sd(self, at: Predictors) -> Array:
        return self._sd_at(self._location(at), at.dispersion, at.further)

    def distribution(self, mean: Array, dispersion: Array, *power: Array) -> Any:
        return stats.norm(mean, self._sd_at(mean, dispersion, power))

    def _prepare(self, response: Response, labels: Any) -> Response:
        response = super()._prepare(response, labels)
        if self.power != 0 and not response.recorded.mean() > 0:
            raise ValueError(
                f"{self._title} needs positive means, but the response {response.name!r} averages "
                f"{response.recorded.mean():.3g}. Change its sign, or use a dispersion part."
            )
        return response

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(np.sqrt(np.mean(self._score(y, at) ** 2)))

    def _variance(self, at: Predictors) -> Array:
        return self._sd(at) ** 2

    def _score(self, y: Array, at: Predictors) -> Array:
        return (y - self._location(at)) / self._sd(at)

    def _quantile(self, z: Array, at: Predictors) -> Array:
        return self._location(at) + self._sd(at) * z

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_phi(self._score(y, at)) - np.log(self._sd(at))

    def _by_parameters(self, by_z: Array | float, by_log_sd: Array, at: Predictors) -> list[Array]:
        by_mean = -by_z / self._sd(at)
        if self.power == 0:
            return [by_mean * self.link.inverse_deriv(at.eta), by_log_sd]
        mean, power = self._location(at), at.further[0] if self.power is None else self.power
        by_eta = (by_mean + by_log_sd * power / mean) * self.link.inverse_deriv(at.eta)
        return [by_eta, by_log_sd] + [by_log_sd * np.log(mean)] * (self.power is None)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        z = self._score(y, at)
        return self._by_parameters(-z, z**2 - 1, at)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        return self._by_parameters(1.0, -z, at)


class StudentT(Marginal):
    """Heavy-tailed responses: a location plus ``sigma`` times Student's t with ``df``.

    The mean needs df > 1, and the variance, sigma^2 df / (df - 2), needs df > 2.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom. By default they are estimated.
    link : str or statsmodels link, default "identity"
        Link of the location.
    """

    dispersion_name = "sigma"
    _location_is_mean = True
    _scale_power = 1

    def __init__(self, df: float | None = None, link: Any = None) -> None:
        if df is not None and not 0 < df < inf:
            raise ValueError(f"df must be a positive number, or None to estimate it, not {df!r}.")
        super().__init__(link)
        self.df = df

    @property
    def further_parameters(self) -> Sequence[Parameter]:  # type: ignore[override]
        """``df``, unless it is given."""
        return (Parameter("df", 8.0, 0),) if self.df is None else ()

    @property
    def _settings(self) -> dict[str, Any]:
        return {} if self.df is None else {"df": self.df}

    def distribution(self, mean: Array, dispersion: Array, df: Any = None) -> Any:
        return stats.t(self.df if df is None else df, mean, dispersion)

    def _df(self, at: Predictors) -> Array:
        return at.further[0] if self.df is None else np.full(len(at.eta), float(self.df))

    def _standardised(self, y: Array, at: Predictors) -> Array:
        return (y - self._location(at)) / at.dispersion

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(1.2 * np.mean(abs(y - self._location(at))))

    def _variance(self, at: Predictors) -> Array:
        df = self._df(at)
        return at.dispersion**2 * np.divide(df, df - 2, np.full(len(df), inf), where=df > 2)

    def _score(self, y: Array, at: Predictors) -> Array:
        return student.score(self._standardised(y, at), self._df(at))

    def _quantile(self, z: Array, at: Predictors) -> Array:
        return self._location(at) + at.dispersion * student.quantile(z, self._df(at))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return student.log_density(self._standardised(y, at), self._df(at)) - np.log(at.dispersion)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        x, df = self._standardised(y, at), self._df(at)
        pull = (df + 1) * x / (df + x**2)
        slopes = [pull * self.link.inverse_deriv(at.eta) / at.dispersion, pull * x - 1]
        return slopes + [student.log_density_by_df(x, df)] * (self.df is None)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        x = self._standardised(y, at)
        slope = -np.exp(student.log_density(x, self._df(at)) - log_phi(z))
        slopes = [slope * self.link.inverse_deriv(at.eta) / at.dispersion, slope * x]
        return [*slopes, self._further_slope(self._score, y, at, 0)] if self.df is None else slopes


def is_plain_gaussian(marginal: Marginal) -> bool:
    """Whether its variance owes nothing to its mean."""
    return type(marginal) is Gaussian and marginal.power == 0


def is_linear_gaussian(marginal: Marginal) -> bool:
    """Whether it is, besides, the linear predictor plus its errors."""
    return is_plain_gaussian(marginal) and link_name(marginal.link) == "identity"
