"""Tweedie's compound Poisson distribution: a Poisson number j of gamma amounts.

The density and both tails are sums over j (Dunn and Smyth 2005). The terms rise and fall once, and
the window around their peak is widened until a geometric series bounds what is left by 1e-13 of the
sum. A wide peak is summed at every few terms, by the trapezoid rule, whose error is below 1e-15.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._gaussian.intervals import log_phi, score_from_logs
from .._gaussian.scores import log_gamma_tail, log_minus_digamma, log_ratio
from .._kernels._gamma import log_gamma_kernel
from .._support.transforms import Parameter
from .._support.types import Array
from ..exceptions import NotApplicableError
from ._counts import poisson_log_mass
from ._inverses import PositiveMarginal
from ._links import log_slope
from ._rows import Predictors
from ._series import Terms, by_batches

_LOG_TOLERANCE = np.log(1e-13)
_SHAPE_STEP = 1e-7  # relative; one-sided, as the incomplete gamma function has no slope in it


class Compound(NamedTuple):
    rate: Array  # of the Poisson number
    shape: Array  # of one gamma amount
    x: Array  # the response over the amounts' scale

    def of(self, rows: Any) -> "Compound":
        return Compound(self.rate[rows], self.shape[rows], self.x[rows])

    @property
    def is_upper(self) -> Array:
        return self.x > self.rate * self.shape


# From j and its row's parameters to the log of each term's gamma factor, and values to average.
Summand = Callable[[Array, Compound], tuple[Array, Sequence[Array]]]


def _series(compound: Compound, summand: Summand, n_values: int, is_density: bool) -> Array:
    """The log sum over j >= 1, and the means of the summand's values."""
    rate, shape, x = compound
    peak = np.exp((np.log(rate) + shape * np.log(x / shape)) / (1 + shape))
    narrow, wide = np.sqrt(peak / (1 + shape)), np.sqrt(peak / (1 + shape * is_density))
    reach = 7.5 * wide + 7
    found, rows = np.full((1 + n_values, len(x)), np.nan), np.flatnonzero(peak < 1e15)

    def of_batch(batch: slice, terms: Terms) -> Array:
        own = compound.of(rows[batch]).of(terms.rows)
        logs, values = summand(terms.values, own)
        logs += poisson_log_mass(terms.values, own.rate)
        total = terms.log_sum(logs)
        weights = np.exp(logs - total[terms.rows])

        def beyond(end: Array, inner: Array) -> Array:
            return logs[end] - np.log(np.expm1(np.maximum(logs[inner] - logs[end], 0)))

        before = np.where(
            terms.values[terms.starts] > 1, beyond(terms.starts, terms.starts + 1), -np.inf
        )
        left = np.fmax(before, beyond(terms.ends, terms.ends - 1)) - total
        return np.vstack([left, total, *(terms.sum(weights * value) for value in values)])

    while len(rows):
        first = np.maximum(np.floor(peak[rows] - reach[rows]), 1)
        stride = np.where(first > 1, np.maximum(np.floor(narrow[rows] / 1.5), 1), 1)
        summed = by_batches(of_batch, first, peak[rows] + reach[rows], stride)
        summed[1] += np.log(stride)
        found[:, rows] = summed[1:]
        rows = rows[summed[0] > _LOG_TOLERANCE]
        reach[rows] *= 1.6
    return found


def _density_term(j: Array, own: Compound) -> tuple[Array, Sequence[Array]]:
    return log_gamma_kernel(j * own.shape, own.x), ()


def _density_term_with_slopes(j: Array, own: Compound) -> tuple[Array, Sequence[Array]]:
    a = j * own.shape
    return log_gamma_kernel(a, own.x), (j, a * (log_ratio(own.x, a) + log_minus_digamma(a)))


def _tail_term(j: Array, own: Compound) -> tuple[Array, Sequence[Array]]:
    return log_gamma_tail(j * own.shape, own.x, own.is_upper), ()


def _tail_term_with_slopes(j: Array, own: Compound) -> tuple[Array, Sequence[Array]]:
    a = j * own.shape
    logs = log_gamma_tail(a, own.x, own.is_upper)
    by_shape = (log_gamma_tail(a * (1 + _SHAPE_STEP), own.x, own.is_upper) - logs) / _SHAPE_STEP
    return logs, (j - own.rate, by_shape, np.exp(log_gamma_kernel(a, own.x) - logs))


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
        compound, rows = self._compound(y, at), np.flatnonzero(y > 0)
        logs = -compound.rate
        logs[rows] = _series(compound.of(rows), _density_term, 0, True)[0] - np.log(y[rows])
        return logs

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        compound, rows = self._compound(y, at), np.flatnonzero(y > 0)
        j, by_shape = means = np.zeros((2, len(y)))
        means[:, rows] = _series(compound.of(rows), _density_term_with_slopes, 2, True)[1:]
        by_logs = np.array([j - compound.rate, by_shape, j * compound.shape - compound.x])
        return self._by_parameters(by_logs, at)

    def _score(self, y: Array, at: Predictors) -> Array:
        compound, rows = self._compound(y, at), np.flatnonzero(y > 0)
        tail = np.full(len(y), -np.inf)
        tail[rows] = _series(compound.of(rows), _tail_term, 0, False)[0]
        tail = np.where(compound.is_upper, tail, np.logaddexp(tail, -compound.rate))
        return score_from_logs(tail, np.log(-np.expm1(tail))) * (1 - 2 * compound.is_upper)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        compound, rows = self._compound(y, at), np.flatnonzero(y > 0)
        tail, *means = _series(compound.of(rows), _tail_term_with_slopes, 3, False)
        side = 1 - 2 * compound.is_upper[rows]
        by_logs = np.zeros((3, len(y)))
        by_logs[:, rows] = np.exp(tail - log_phi(z[rows])) * means
        by_logs[:2, rows] *= side
        of_zero = compound.rate * np.exp(-compound.rate - log_phi(z))
        by_logs[0] -= np.where(compound.is_upper, 0, of_zero)
        return self._by_parameters(by_logs, at)
