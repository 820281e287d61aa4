"""Ordered categories."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._gaussian.intervals import log_mass, log_phi, score_from_logs
from .._support.transforms import Block, Increasing
from .._support.types import Array
from ..exceptions import NotApplicableError
from ._inverses import DiscreteMarginal
from ._links import log_sides, logit_slope
from ._rows import Predictors, Response


class Ordinal(DiscreteMarginal):
    """Ordered categories with P(Y <= category j) = inverse link of (``cut.j`` - eta).

    The thresholds take the place of the intercept. The response is an ordered categorical, which
    keeps its order, or numbers. Means and residuals are on the scale of those numbers; other
    labels count 0, 1, 2, ... A dispersion part, which has no intercept, is the log of a scale that
    divides ``cut.j`` - eta.

    Parameters
    ----------
    link : str or statsmodels link, default "logit"
        The cumulative link.
    """

    default_link = "logit"
    _takes_labels = _takes_scale = _absorbs_intercept = True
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

    def _highest(self, trials: Array, n_further: int) -> float:
        return float(n_further)

    def _constant_blocks(self, response: Response) -> list[Block]:
        return [Increasing([f"cut.{j}" for j in range(1, len(response.levels or []))])]

    def _start_eta(self, response: Response) -> Array:
        return np.zeros(len(response.values))

    def _start_further(self, response: Response) -> Array:
        counts = np.bincount(response.values.astype(int), minlength=len(response.levels or []))
        return self.link(np.cumsum(counts + 0.1)[:-1] / np.sum(counts + 0.1))

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return 1.0

    def _eta_scale(self, at: Predictors) -> Array:
        """The predictor and the thresholds are in units of the latent scale."""
        return at.dispersion

    def _further_scale(self, at: Predictors, index: int) -> Array:
        return at.dispersion

    @staticmethod
    def _gap(y: Array, at: Predictors) -> Array:
        return (at.further[y.astype(int), np.arange(len(y))] - at.eta) / at.dispersion

    def _score(self, y: Array, at: Predictors) -> Array:
        return score_from_logs(*log_sides(self.link, self._gap(y, at)))

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        gap = self._gap(y, at)
        slope = np.exp(sum(log_sides(self.link, gap)) - log_phi(z)) * logit_slope(self.link, gap)
        by_cut = slope / at.dispersion
        return [-by_cut, -slope * gap, *(by_cut * (y == j) for j in range(len(at.further)))]

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return log_mass(self._score_anywhere(y - 1, at), self._score_anywhere(y, at))

    def _probabilities(self, at: Predictors) -> Array:
        """(rows, categories)."""
        outcomes = range(len(at.further) + 1)
        return np.exp([self._log_density(np.full(len(at.eta), float(j)), at) for j in outcomes]).T

    def _mean(self, at: Predictors) -> Array:
        return self._probabilities(at) @ np.arange(len(at.further) + 1)

    def _variance(self, at: Predictors) -> Array:
        deviations = np.arange(len(at.further) + 1) - self._mean(at)[:, None]
        return (self._probabilities(at) * deviations**2).sum(axis=1)
