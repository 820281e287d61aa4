"""The generalised Poisson distribution of Consul and Jain (1973).

A tail is summed away from the mean until the ratio of successive masses bounds what is left, as a
geometric series, by 1e-13 of the sum.
"""

from typing import Any

import numpy as np
from scipy import special

from .._gaussian.intervals import log_phi
from .._support.types import Array
from ._counts import Counts, poisson_log_mass
from ._links import log_slope
from ._rows import Predictors
from ._series import Terms, by_batches

_LOG_TOLERANCE = np.log(1e-13)
_COMPLEMENT_BELOW = np.log(0.99)  # a larger lower tail leaves too few digits of the upper one


def _log_term(y: Array, mean: Array, spread: Array) -> Array:
    """The mass before any cut of the support. ``spread`` is 1 + dispersion."""
    shifted = mean + (spread - 1) * y
    logs = poisson_log_mass(y, shifted / spread) + np.log(mean / shifted)
    return np.where(shifted <= 0, -np.inf, logs)


def _log_term_slopes(y: Array, mean: Array, spread: Array) -> Array:
    """In log mean and log spread."""
    shifted = mean + (spread - 1) * y
    by_shifted = (y - 1) / shifted - 1 / spread
    slopes = [1 + mean * by_shifted, y * (spread * by_shifted - 1) + shifted / spread]
    return np.where(shifted <= 0, 0, slopes)


def _tail(start: Array, direction: int, mean: Array, spread: Array, moments: bool = False) -> Array:
    """The log sum of the terms from ``start`` outwards, and their mean slopes or two moments."""
    # The ratio of the masses tends to theta exp(1 - theta) on the right.
    theta = np.maximum(1 - 1 / spread, 0) * (direction > 0)
    log_limit = np.log(theta) + 1 - theta
    reach = np.ceil(8 * np.sqrt(mean) * spread + 8 + _LOG_TOLERANCE / log_limit)
    found, rows = np.full((3, len(start)), np.nan), np.flatnonzero(np.isfinite(reach))
    while len(rows):
        end = np.maximum(start[rows] + direction * reach[rows], 0)
        own = mean[rows], spread[rows]

        def of_batch(batch: slice, terms: Terms, own: tuple[Array, Array] = own) -> Array:
            arguments = terms.values, own[0][batch][terms.rows], own[1][batch][terms.rows]
            logs = _log_term(*arguments)
            total = terms.log_sum(logs)
            weights = np.nan_to_num(np.exp(logs - total[terms.rows]))
            gap = arguments[0] - arguments[1]
            values = np.array([gap, gap**2]) if moments else _log_term_slopes(*arguments)
            return np.vstack([total, terms.sum(weights * values)])

        found[:, rows] = by_batches(of_batch, *np.sort([start[rows], end], axis=0))
        last, following = _log_term(end, *own), _log_term(np.maximum(end + direction, 0), *own)
        log_ratio = np.minimum(np.maximum(following - last, log_limit[rows]), 0)
        left = following - np.log(-np.expm1(log_ratio)) - found[0, rows]
        rows = rows[(left > _LOG_TOLERANCE) & (end > 0)]
        reach[rows] *= 2
    return found


def _whole(mean: Array, spread: Array, moments: bool = False) -> Array:
    """`_tail` over all the support. Only a cut one, of a negative dispersion, needs the sum."""
    found = np.zeros((3, len(mean)))
    found[2] = moments * mean * spread**2
    # The terms that a cut leaves out shrink faster than 0.6 to the power of its place.
    is_cut = (spread < 1) & ((mean < 100 * (1 - spread)) | (spread < 0.5))
    if is_cut.any():
        pairs, back = np.unique(mean[is_cut] + 1j * spread[is_cut], return_inverse=True)
        middle = np.floor(pairs.real)
        below, above = (
            _tail(start, direction, pairs.real, pairs.imag, moments)
            for start, direction in ((middle, -1), (middle + 1, 1))
        )
        total = np.logaddexp(below[0], above[0])
        means = sum(side[1:] * np.exp(side[0] - total) for side in (below, above))
        found[:, is_cut] = np.vstack([total, means])[:, back]
    return found


class GeneralizedPoisson(Counts):
    """Counts with mean mu and variance mu (1 + ``dispersion``)^2, so over- or underdispersed.

    ``dispersion`` is the ``alpha`` of statsmodels' model with p = 1, and a dispersion formula
    models log(1 + dispersion). If it is negative, the counts stay below mu / -dispersion and the
    masses are scaled to sum to 1. That is far below rounding unless the limit is only a few counts.

    Parameters
    ----------
    link : str or statsmodels link, default "log"
        Link of the mean.
    """

    dispersion_name = "dispersion"
    _least_dispersion = -1.0
    _has_moving_end = True
    _location_is_mean = False

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        from statsmodels.distributions.discrete import genpoisson_p

        return genpoisson_p(mean, dispersion, 1)

    def _arguments(self, at: Predictors) -> tuple[Array, Array]:
        mean = self._location(at)
        return np.where(mean > 0, mean, np.nan), at.dispersion

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        mean = self._location(at)
        return float(np.sqrt(max(np.mean((y - mean) ** 2 / mean), 1.0)))

    @np.errstate(all="ignore")
    def _mean(self, at: Predictors) -> Array:
        return self._location(at) + _whole(*self._arguments(at), moments=True)[1]

    @np.errstate(all="ignore")
    def _variance(self, at: Predictors) -> Array:
        _, gap, squared = _whole(*self._arguments(at), moments=True)
        return squared - gap**2

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return _log_term(y, *self._arguments(at)) - _whole(*self._arguments(at))[0]

    def _by_parameters(self, slopes: Array, at: Predictors) -> list[Array]:
        return [slopes[0] * log_slope(self.link, at.eta), slopes[1]]

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        arguments = self._arguments(at)
        return self._by_parameters(_log_term_slopes(y, *arguments) - _whole(*arguments)[1:], at)

    def _tails(self, y: Array, at: Predictors) -> tuple[Array, Array]:
        """The log of one tail with its slopes, and 1 or -1 for the lower or the upper."""
        mean, spread = self._arguments(at)
        whole = _whole(mean, spread)
        is_upper = y > mean + 3 * np.sqrt(mean) * spread
        tail = _tail(np.where(is_upper, 0, y), -1, mean, spread) - whole
        is_upper |= tail[0] > _COMPLEMENT_BELOW
        if is_upper.any():
            own = mean[is_upper], spread[is_upper]
            tail[:, is_upper] = _tail(y[is_upper] + 1, 1, *own) - whole[:, is_upper]
        return tail, 1 - 2 * is_upper

    def _score(self, y: Array, at: Predictors) -> Array:
        tail, side = self._tails(y, at)
        return side * special.ndtri_exp(tail[0])

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        tail, side = self._tails(y, at)
        ratio = np.where(np.isinf(z), 0, side * np.exp(tail[0] - log_phi(z)))
        return self._by_parameters(ratio * tail[1:], at)
