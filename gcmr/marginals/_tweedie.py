"""Tweedie's compound Poisson distribution: a Poisson number j of gamma amounts.

The density and both tails are sums over j (Dunn and Smyth 2005), which the kernel takes to
a relative error of 1e-14.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._gaussian.intervals import log_phi, score_from_logs
from .._kernels._gamma import compound_poisson
from .._support.transforms import Parameter
from .._support.types import Array
from ..exceptions import NotApplicableError
from ._inverses import PositiveMarginal
from ._links import log_slope
from ._rows import Predictors


class Compound(NamedTuple):
    rate: Array  # of the Poisson number
    shape: Array  # of one gamma amount
    x: Array  # the response over the amounts' scale

    @property
    def is_upper(self) -> Array:
        return self.x > self.rate * self.shape

    def summed(self, is_density: bool, with_slopes: bool) -> Array:
        """Over j >= 1, for the density of log x or the lighter tail. A zero has no such terms."""
        rows, found = np.flatnonzero(self.x != 0), np.zeros((4, len(self.x)))
        side = (2.0 * self.is_upper - 1) * (not is_density)
        found[0] = -np.inf
        rate, shape, x = (own[rows] for own in self)
        found[:, rows] = compound_poisson(rate, shape, x, side[rows], with_slopes)
        return found


class Tweedie(PositiveMarginal):
    """Amounts that may be exactly zero, with mean mu and variance ``dispersion`` mu^``power``.

    Parameters
    ----------
    power : float, optional
        Between 1 and 2. By default it is estimated.
    link : str or statsmodels link, default "log"
        Link of the mean.

    References
    ----------
    Dunn, P. K. and Smyth, G. K. (2005). Series evaluation of Tweedie exponential dispersion model
    densities. Statistics and Computing 15.
    """

    dispersion_name = "dispersion"
    _location_is_mean = True
    _atoms = (0.0,)

    def __init__(self, power: float | None = None, link: Any = None) -> None:
        if power is not None and not 1 < power < 2:
            raise ValueError(
                f"Tweedie's power must lie strictly between 1 and 2, not {power!r}. For 0, 1, 2 "
                'and 3 use "gaussian", "poisson", "gamma" and "invgauss".'
            )
        super().__init__(link)
        self.power = power

    @property
    def further_parameters(self) -> Sequence[Parameter]:  # type: ignore[override]
        """``power``, unless it is given."""
        return (Parameter("power", 1.5, 1, 2),) if self.power is None else ()

    @property
    def _settings(self) -> dict[str, Any]:
        return {} if self.power is None else {"power": self.power}

    def distribution(self, mean: Array, dispersion: Array, power: Any = None) -> Any:
        raise NotApplicableError(
            "SciPy has no Tweedie distribution. Use results.predict() or "
            "results.predict_conditional()."
        )

    def _power(self, at: Predictors) -> Array:
        return at.further[0] if self.power is None else np.full(len(at.eta), float(self.power))

    def _compound(self, y: Array, at: Predictors) -> Compound:
        mean, power = self._location(at), self._power(at)
        rate = mean ** (2 - power) / (at.dispersion * (2 - power))
        shape = (2 - power) / (power - 1)
        return Compound(rate, shape, y * rate * shape / mean)

    def _by_parameters(self, by_logs: Array, at: Predictors) -> list[Array]:
        """From slopes in the logs of the rate, the shape and x."""
        (by_rate, by_shape, by_x), power = by_logs, self._power(at)
        by_log_mean = (2 - power) * by_rate - (power - 1) * by_x
        by_power = (
            (by_rate - by_shape) / (2 - power)
            - (by_shape + by_x) / (power - 1)
            - (by_rate + by_x) * np.log(self._location(at))
        )
        slopes = [by_log_mean * log_slope(self.link, at.eta), -by_rate - by_x]
        return slopes + [by_power] * (self.power is None)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return float(np.mean((y - self._location(at)) ** 2) / np.mean(self._variance(at)))

    def _variance(self, at: Predictors) -> Array:
        return at.dispersion * self._location(at) ** self._power(at)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        compound = self._compound(y, at)
        return np.where(
            y == 0, -compound.rate, compound.summed(True, False)[0] - np.log(y + (y == 0))
        )

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        compound = self._compound(y, at)
        j, by_shape = compound.summed(True, True)[1:3]
        by_logs = np.array([j - compound.rate, by_shape, j * compound.shape - compound.x])
        return self._by_parameters(by_logs, at)

    def _score(self, y: Array, at: Predictors) -> Array:
        compound = self._compound(y, at)
        tail = compound.summed(False, False)[0]
        tail = np.where(compound.is_upper, tail, np.logaddexp(tail, -compound.rate))
        return score_from_logs(tail, np.log(-np.expm1(tail))) * (1 - 2 * compound.is_upper)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        compound = self._compound(y, at)
        tail, j, by_shape, by_x = compound.summed(False, True)
        side = 1 - 2 * compound.is_upper
        by_logs = np.exp(tail - log_phi(z)) * [side * (j - compound.rate), side * by_shape, by_x]
        of_zero = compound.rate * np.exp(-compound.rate - log_phi(z))
        by_logs[0] -= np.where(compound.is_upper, 0, of_zero)
        return self._by_parameters(by_logs, at)
