"""The seam: responses become latent points and intervals, and derivatives come back."""

from dataclasses import dataclass

import numpy as np

from .._kernels import _ep
from .._support.types import Array
from ._base import Marginal
from ._rows import Predictors, Response

# A narrower interval is a point times its mass. The error is its squared width over 24.
_NARROW = 1e-4


@dataclass(frozen=True)
class Latent:
    at: Predictors
    log_density: Array  # of each response alone: a density, a mass or a censored probability
    scores: Array  # (2, n) ends before narrow intervals are merged

    @property
    def narrow(self) -> Array:
        return self.scores[1] - self.scores[0] < _NARROW

    @property
    def bounds(self) -> Array:
        return np.where(self.narrow, 0.5 * (self.scores[0] + self.scores[1]), self.scores)


class LatentMap:
    """One marginal applied to one set of responses."""

    def __init__(self, marginal: Marginal, response: Response, needs_bounds: bool = True) -> None:
        self.marginal = marginal
        self.y = response.values
        n = len(response.values)
        trials = np.ones(n) if response.trials is None else response.trials
        n_shared = len(marginal._shared_block(response).names)
        self.n_slopes = 1 + bool(marginal.dispersion_name) + n_shared
        by_mass = response.censored | (not marginal._has_density)
        self.by_mass = np.flatnonzero(by_mass)
        self.by_density = np.flatnonzero(~by_mass) if by_mass.any() else slice(None)
        self.has_densities = not by_mass.all()
        if marginal.discrete:
            ends = np.stack([self.y - 1, self.y])
            self.is_point = np.zeros(n, bool)
        else:
            ends = np.stack([self.y, self.y if response.upper is None else response.upper])
            self.is_point = ~by_mass
        is_open = np.stack(
            [
                ends[0] <= marginal.support[0] - marginal.discrete,
                (ends[1] >= marginal._highest(trials, n_shared)) | self.is_point,
            ]
        )
        # Every finite end in one flat list, so that each special function is called once.
        self.slots = np.flatnonzero(~is_open & (by_mass | needs_bounds))
        self.rows, self.ends = self.slots % n, ends.ravel()[self.slots]

    def __call__(self, at: Predictors) -> Latent:
        scores = np.empty((2, len(self.y)))
        scores[0], scores[1] = -np.inf, np.inf
        log_density = np.empty(len(self.y))
        if len(self.slots):
            finite = self.marginal._score(self.ends, at[self.rows])
            scores.flat[self.slots] = np.where(np.isinf(finite), np.nan, finite)
            np.copyto(scores[1], scores[0], where=self.is_point)
        if self.has_densities:
            rows = self.by_density
            log_density[rows] = self.marginal._log_density(self.y[rows], at[rows])
        if len(self.by_mass):
            lower, upper = scores[0, self.by_mass], scores[1, self.by_mass]
            log_density[self.by_mass] = np.where(
                lower < upper, _ep.truncated(lower, upper)[0], np.nan
            )
        return Latent(at, log_density, scores)

    def slopes(self, latent: Latent, weights: Array | float, bounds_bar: Array | None) -> Array:
        """Row-wise slopes of ``weights * log_density`` plus ``bounds_bar * bounds``."""
        n, at = len(self.y), latent.at
        slopes = np.zeros((self.n_slopes, n))
        scores_bar = np.zeros((2, n))
        if self.has_densities:
            rows = self.by_density
            slopes[:, rows] = self.marginal._log_density_slopes(self.y[rows], at[rows])
        if len(self.by_mass):
            cut = _ep.truncated(latent.scores[0, self.by_mass], latent.scores[1, self.by_mass])
            scores_bar[:, self.by_mass] = -cut[1], cut[2]
        slopes *= weights
        scores_bar *= weights
        if bounds_bar is not None:
            merged = (bounds_bar[0] + bounds_bar[1]) * np.where(self.is_point, 1.0, 0.5)
            scores_bar += np.where(latent.narrow, merged, bounds_bar)
        if len(self.slots):
            ends_bar = scores_bar.flat[self.slots]
            z = latent.scores.flat[self.slots]
            for total, slope in zip(
                slopes, self.marginal._score_slopes(self.ends, z, at[self.rows]), strict=True
            ):
                total += np.bincount(self.rows, ends_bar * slope, n)
        return slopes
