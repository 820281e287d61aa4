"""Marginals for successes out of trials."""

from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import links

from .._gaussian.intervals import log_phi, score_from_logs
from .._gaussian.scores import beta_score, log_rising, log_rising_slope
from .._ghk import decays, logit_scores
from .._kernels import _ep
from .._kernels._gamma import log_beta_kernel
from .._support import messages
from .._support.types import Array
from ._inverses import DiscreteMarginal
from ._links import log_sides, logit_slope, sides
from ._rows import Predictors, Response
from ._series import summed_tails

_MODERATE = 0.35  # from a half
_OPEN_ENDS = np.array([[-np.inf, 0], [0, np.inf]])  # the lower and the upper, of a 0 and of a 1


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
                    f"{self._remedy(y[bad])}"
                )
        return response

    def _remedy(self, outside: Array) -> str:
        return (
            "Give 0 and 1, or whole counts as cbind(successes, failures), and correct or drop "
            'any rows that remain. For proportions with no trials, use "beta" or "ordbeta".'
        )

    def _highest(self, trials: Array, n_further: int) -> Array:
        return trials

    def _start_eta(self, response: Response) -> Array:
        if response.trials is None:
            mean = response.endog.mean()
            centre, *ends = self.link(np.array([mean, mean / 2, (1 + mean) / 2]))
            if isinstance(self.link, links.Logit) and abs(mean - 0.5) < _MODERATE:
                # A step of Fisher's scoring from a constant, which overshoots for rare events.
                return centre + (response.values - mean) / self.link.inverse_deriv(centre)
            return ends[0] + (ends[1] - ends[0]) * response.values
        return self.link((response.values + response.endog.mean()) / (response.trials + 1))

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

    def _intervals(self, y: Array, at: Predictors) -> Array | None:
        if at.trials.max() > 1:
            return None
        found, outcomes = np.empty((2, 3, len(y))), np.array([y, 1 - y])
        open_ends = _OPEN_ENDS.take(y.astype(int), axis=1)
        if type(self.link) is links.Probit:
            np.subtract(open_ends, at.eta, out=found[0, 1:])
            np.negative(outcomes, out=found[1, 1:])
            found[0, 0], at_lower, at_upper = _ep.truncated(*found[0, 1:])[:3]
            found[1, 0] = at_lower - at_upper
            return found
        logits, slope = np.ascontiguousarray(at.eta), logit_slope(self.link, at.eta)
        if type(self.link) is not links.Logit:
            logits = np.subtract(*log_sides(self.link, at.eta))
        z, log_success, log_failure, by_logit = logit_scores(logits)
        found[0, 0], found[0, 1:] = (
            y * log_success + outcomes[1] * log_failure + 0 * z,
            open_ends - z,
        )
        found[1, 0] = (2 * y - 1) * decays(log_success + log_failure - found[0, 0]) * slope
        found[1, 1:] = outcomes * (-slope * by_logit)
        return found

    def _log_density(self, y: Array, at: Predictors) -> Array:
        log_success, log_failure = log_sides(self.link, at.eta)
        if at.trials.max() == 1:  # the zero carries a NaN across from a link that left (0, 1)
            return np.where(y > 0, log_success, log_failure) + 0 * (log_success + log_failure)
        return _log_choose(at.trials, y) + y * log_success + (at.trials - y) * log_failure

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        success, failure = sides(self.link, at.eta)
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
        success, failure = sides(self.link, at.eta)
        by_a = log_rising_slope(at.dispersion * success, y)
        by_b = log_rising_slope(at.dispersion * failure, at.trials - y)
        by_logit = (y + by_a) * failure - (at.trials - y + by_b) * success
        by_precision = by_a + by_b - log_rising_slope(at.dispersion, at.trials)
        return [by_logit * logit_slope(self.link, at.eta), by_precision]

    def _tails(self, y: Array, at: Predictors, with_slopes: bool) -> Array:
        """The score and, if asked, its slopes, by summing the masses on each side of y."""
        return summed_tails(self, y, at, 0 * y, at.trials, with_slopes)

    def _score(self, y: Array, at: Predictors) -> Array:
        return self._tails(y, at, with_slopes=False)[0]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        return list(self._tails(y, at, with_slopes=True))
