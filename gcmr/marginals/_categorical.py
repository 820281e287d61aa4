"""Marginals with finitely many outcomes: successes out of trials, and ordered categories."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from .._gaussian.intervals import log_mass, log_phi, score_from_logs
from .._gaussian.scores import beta_score, log_rising, log_rising_slope
from .._kernels._gamma import log_beta_kernel
from .._support import messages
from .._support.transforms import Block, Increasing
from .._support.types import Array
from ..exceptions import NotApplicableError
from ._base import DiscreteMarginal
from ._links import log_sides, logit_slope
from ._rows import Predictors, Response

_TERMS_AT_ONCE = 2**20


def _log_choose(trials: Array, y: Array) -> Array:
    return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)


class _Successes(DiscreteMarginal):
    """Successes out of trials."""

    default_link = "logit"
    _takes_labels = _takes_trials = _location_is_mean = True

    def _prepare(self, response: Response, labels: Any) -> Response:
        name = response.name
        y = response.values
        levels = response.levels
        if levels is not None and len(levels) > 2:
            raise ValueError(
                f"The response {name!r} has {len(levels)} labels ({messages.listing(levels)}), "
                f"but {self._title} takes two. Merge them, or use Ordinal."
            )
        super()._prepare(response, labels)
        trials = np.ones(len(y)) if response.trials is None else response.trials
        for bad, fault in (
            (y > trials, "has more successes than trials"),
            (trials != np.round(trials), "has a fractional number of failures"),
            (trials == 0, "has no trials"),
        ):
            if bad.any():
                raise ValueError(
                    f"The response {name!r} {fault} in {messages.rows(labels, bad)}. "
                    f"{self._remedy()}"
                )
        return response

    def _remedy(self) -> str:
        return (
            "Give 0 and 1, or whole counts as cbind(successes, failures), and correct or drop "
            "any rows that remain."
        )

    def _highest(self, trials: Array, n_shared: int) -> Array:
        return trials

    def _start_eta(self, response: Response) -> Array:
        trials = 1.0 if response.trials is None else response.trials
        return self.link((response.values + response.endog.mean()) / (trials + 1))

    def _variance(self, at: Predictors) -> Array:
        binomial = at.trials * np.exp(sum(log_sides(self.link, at.eta)))
        if self.dispersion_name:
            return binomial * (at.dispersion + at.trials) / (at.dispersion + 1)
        return binomial


class Binomial(_Successes):
    """A binary response, or ``cbind(successes, failures)``.

    A binary response may be 0 and 1, booleans, or two labels of which the later is success: in the
    order of a categorical, or else of the alphabet. The summary names it.
    Fitted values are probabilities, as in statsmodels' GLM.

    Parameters
    ----------
    link : str or statsmodels link, default "logit"
        Link of the probability of success.
    """

    _overdispersed_twin = "betabinomial"

    def distribution(self, mean: Array, dispersion: Array, trials: Any = 1) -> Any:
        return stats.binom(trials, mean)

    def _beta_arguments(self, y: Array, at: Predictors) -> tuple[Array, Array, Array, Array]:
        """F(y) is the incomplete beta function of these."""
        log_success, log_failure = log_sides(self.link, at.eta)
        return at.trials - y, y + 1, np.exp(log_failure), np.exp(log_success)

    def _score(self, y: Array, at: Predictors) -> Array:
        if at.trials.max() == 1:
            return -score_from_logs(*log_sides(self.link, at.eta))
        return beta_score(*self._beta_arguments(y, at))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        log_success, log_failure = log_sides(self.link, at.eta)
        if at.trials.max() == 1:  # the zero carries a NaN across from a link that left (0, 1)
            return np.where(y > 0, log_success, log_failure) + 0 * (log_success + log_failure)
        return _log_choose(at.trials, y) + y * log_success + (at.trials - y) * log_failure

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        success, failure = np.exp(log_sides(self.link, at.eta))
        return [(y * failure - (at.trials - y) * success) * logit_slope(self.link, at.eta)]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        if at.trials.max() == 1:
            log_kernel = sum(log_sides(self.link, at.eta))
        else:
            log_kernel = log_beta_kernel(*self._beta_arguments(y, at))
        return [-np.exp(log_kernel - log_phi(z)) * logit_slope(self.link, at.eta)]


class BetaBinomial(_Successes):
    """Overdispersed ``cbind(successes, failures)``: a binomial whose probability is beta.

    The variance is the binomial's times (``precision`` + trials) / (``precision`` + 1). The cost
    of a row grows with its trials.

    Parameters
    ----------
    link : str or statsmodels link, default "logit"
        Link of the mean probability of success.
    """

    dispersion_name = "precision"

    def distribution(self, mean: Array, dispersion: Array, trials: Any = 1) -> Any:
        return stats.betabinom(trials, mean * dispersion, (1 - mean) * dispersion)

    def _prepare(self, response: Response, labels: Any) -> Response:
        super()._prepare(response, labels)
        if response.trials is None or response.trials.max() == 1:
            raise ValueError(
                f"The response {response.name!r} is binary, which says nothing of BetaBinomial's "
                "precision. Use Binomial, or give cbind(successes, failures)."
            )
        return response

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        mean = self._location(at)
        inflation = np.mean((y - at.trials * mean) ** 2 / (at.trials * mean * (1 - mean)))
        return float(max(np.mean(at.trials - 1) / max(inflation - 1, 0.2) - 1, 0.5))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        total = _log_choose(at.trials, y) - log_rising(at.dispersion, at.trials)
        for log_side, count in zip(log_sides(self.link, at.eta), (y, at.trials - y), strict=True):
            total += count * log_side + log_rising(at.dispersion * np.exp(log_side), count)
        return total

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        success, failure = np.exp(log_sides(self.link, at.eta))
        by_a = log_rising_slope(at.dispersion * success, y)
        by_b = log_rising_slope(at.dispersion * failure, at.trials - y)
        by_logit = (y + by_a) * failure - (at.trials - y + by_b) * success
        by_precision = by_a + by_b - log_rising_slope(at.dispersion, at.trials)
        return [by_logit * logit_slope(self.link, at.eta), by_precision]

    def _tails(self, y: Array, at: Predictors, with_slopes: bool) -> Array:
        """The score and, if asked, its slopes, by summing the masses on each side of y."""
        counts = at.trials.astype(int) + 1
        if counts.sum() > _TERMS_AT_ONCE and len(y) > 1:
            halves = np.array_split(np.arange(len(y)), 2)
            return np.hstack([self._tails(y[rows], at[rows], with_slopes) for rows in halves])
        firsts = np.cumsum(counts) - counts
        rows = np.repeat(np.arange(len(y)), counts)
        outcomes = (np.arange(len(rows)) - firsts[rows]).astype(float)
        every = at[rows]
        cuts = np.column_stack([firsts, firsts + y.astype(int) + 1]).ravel()
        log_masses = self._log_density(outcomes, every)
        z = score_from_logs(*np.logaddexp.reduceat(log_masses, cuts).reshape(-1, 2).T)
        if not with_slopes:
            return z[None]
        # Sum over the lighter side, where nothing cancels.
        side = np.where(z[rows] < 0, outcomes <= y[rows], -1.0 * (outcomes > y[rows]))
        weights = side * np.exp(np.where(side == 0, 0, log_masses - log_phi(z)[rows]))
        return np.add.reduceat(weights * self._log_density_slopes(outcomes, every), firsts, axis=1)

    def _score(self, y: Array, at: Predictors) -> Array:
        return self._tails(y, at, with_slopes=False)[0]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        return list(self._tails(y, at, with_slopes=True))


class Ordinal(DiscreteMarginal):
    """Ordered categories with P(Y <= category j) = inverse link of (``cut.j`` - eta).

    The thresholds take the place of the intercept. The response is an ordered categorical, which
    keeps its order, or numbers. Means and residuals are on the scale of those numbers; other
    labels count 0, 1, 2, ...

    Parameters
    ----------
    link : str or statsmodels link, default "logit"
        The cumulative link.
    """

    default_link = "logit"
    _takes_labels = _absorbs_intercept = True
    _has_density = False

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        raise NotApplicableError(
            "An ordinal distribution depends on its thresholds. Use results.predict()."
        )

    def _prepare(self, response: Response, labels: Any) -> Response:
        if response.levels is None and response.upper is None and response.trials is None:
            levels, codes = np.unique(response.values, return_inverse=True)
            whole = np.all(levels == np.round(levels))
            numbers = (levels.astype(int) if whole else levels).tolist()
            response = replace(response, values=codes.astype(float), levels=numbers)
        if len(response.levels or []) > 100:
            raise ValueError(
                f"The response {response.name!r} has more than 100 distinct values, and Ordinal "
                "would give each a threshold. Group them, or use a continuous or count marginal."
            )
        return super()._prepare(response, labels)

    def _highest(self, trials: Array, n_shared: int) -> float:
        return float(n_shared)

    def _shared_block(self, response: Response) -> Block:
        return Increasing([f"cut.{j}" for j in range(1, len(response.levels or []))])

    def _start_eta(self, response: Response) -> Array:
        return np.zeros(len(response.values))

    def _start_shared(self, response: Response) -> Array:
        counts = np.bincount(response.values.astype(int), minlength=len(response.levels or []))
        return self.link(np.cumsum(counts + 0.1)[:-1] / np.sum(counts + 0.1))

    def _score(self, y: Array, at: Predictors) -> Array:
        return score_from_logs(*log_sides(self.link, at.shared[y.astype(int)] - at.eta))

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        gap = at.shared[y.astype(int)] - at.eta
        slope = np.exp(sum(log_sides(self.link, gap)) - log_phi(z)) * logit_slope(self.link, gap)
        return [-slope, *(slope * (y == j) for j in range(len(at.shared)))]

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_mass(self._score_anywhere(y - 1, at), self._score_anywhere(y, at))

    def _probabilities(self, at: Predictors) -> Array:
        """(rows, categories)."""
        outcomes = range(len(at.shared) + 1)
        return np.exp([self._log_density(np.full(len(at.eta), float(j)), at) for j in outcomes]).T

    def _mean(self, at: Predictors) -> Array:
        return self._probabilities(at) @ np.arange(len(at.shared) + 1)

    def _variance(self, at: Predictors) -> Array:
        deviations = np.arange(len(at.shared) + 1) - self._mean(at)[:, None]
        return (self._probabilities(at) * deviations**2).sum(axis=1)
