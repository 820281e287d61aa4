"""A fit's covariance and degrees of freedom, and functions of its parameters to first order."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.confidence import t_quantile
from .._support.types import Array

MOST_DF = 1e9  # SciPy's F distribution takes no infinity
_CANCELLED, _SINGULAR = 1e-12, 1e-13


@dataclass(frozen=True)
class CovarianceNoise:
    """How far an estimated covariance may be off, which gives its degrees of freedom."""

    centre: Array  # the covariance that the slopes are changes of
    slopes: Array  # (any, parameters, parameters), each over one independent standard error
    other_df: float = np.inf  # of what is not a mean coefficient
    is_sandwich: bool = False
    most_df: Array | None = None  # of each parameter alone, where the slopes are only a summary

    def part(self, own: Array) -> "CovarianceNoise":
        """Of some of the parameters."""
        centre, slopes = self.centre[np.ix_(own, own)], self.slopes[:, own][:, :, own]
        most_df = None if self.most_df is None else self.most_df[own]
        return replace(self, centre=centre, slopes=slopes, most_df=most_df)

    def uncertainty(self, cov: Array, is_location: Array, is_infinite: Array) -> "Uncertainty":
        own = self.centre, is_location, is_infinite, self.slopes, self.other_df
        return Uncertainty(cov, *own, is_sandwich=self.is_sandwich, most_df=self.most_df)


@dataclass(frozen=True)
class Uncertainty:
    """It holds no rows, so a report that keeps it is small."""

    cov: Array
    model_cov: Array  # before any sandwich or adjustment
    is_location: Array
    is_infinite: Array  # the mean coefficients that are on the boundary
    cov_slopes: Array | None = None  # as in an `Estimate`, if they give the degrees of freedom
    design_df: float = np.inf  # of whatever the slopes do not cover, as everything in a survey
    is_adjusted: bool = False  # by Kenward and Roger
    is_sandwich: bool = False  # whether the slopes are the clusters' parts in a sandwich
    most_df: Array | None = None  # as in `CovarianceNoise`

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Satterthwaite's (1946) for the mean coefficients, and otherwise the design's."""
        if self.cov_slopes is None:
            return np.full(len(contrasts), float(self.design_df))

        def quadratic(matrix: Array) -> Array:
            return np.einsum("ij,ij->i", contrasts @ matrix, contrasts)

        noise = sum((quadratic(slope) ** 2 for slope in self.cov_slopes), np.zeros(len(contrasts)))
        with np.errstate(all="ignore"):
            found = 2 * quadratic(self.model_cov) ** 2 / noise
        if self.is_sandwich:
            found = np.where(np.isfinite(found), np.maximum(found, 1), self.design_df)
        if self.most_df is not None:
            is_single = np.count_nonzero(contrasts, axis=1) == 1
            most = np.where(is_single, self.most_df[abs(contrasts).argmax(axis=1)], np.inf)
            found = np.minimum(found, most)
        return np.where(contrasts[:, ~self.is_location].any(axis=1), self.design_df, found)

    def f_scale_and_df(self, contrasts: Array, count: int) -> tuple[float, float]:
        """For ``count`` independent ones: what multiplies Wald's F, and its second df."""
        if self.cov_slopes is None or contrasts[:, ~self.is_location].any():
            return 1.0, self.design_df
        values, axes = np.linalg.eigh(contrasts @ self.model_cov @ contrasts.T)
        if self.is_sandwich and not values[-count] > 0:  # as for the gaps between thresholds
            return 1.0, self.design_df
        white = (axes[:, -count:] / np.sqrt(values[-count:])).T @ contrasts
        if self.is_adjusted and count > 1:
            return _kenward_roger(white @ self.cov_slopes @ white.T)
        if self.is_sandwich and count > 1:
            return _hotelling(white @ self.cov_slopes @ white.T)
        # These match the statistic's mean (Fai and Cornelius 1996).
        each = np.minimum(self.degrees_of_freedom(white), MOST_DF)
        return 1.0, float(each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2)))


def _hotelling(changes: Array) -> tuple[float, float]:
    """The sandwich as a Wishart matrix of the same total variance (Pustejovsky and Tipton 2018)."""
    q = changes.shape[1]
    noise = np.sum(np.trace(changes, axis1=1, axis2=2) ** 2) + np.sum(changes**2)
    df = float(np.clip(2 * q * (q + 1) / (noise + 1e-300), q, MOST_DF))
    return (df - q + 1) / df, df - q + 1


def _kenward_roger(changes: Array) -> tuple[float, float]:
    """Section 4 of Kenward and Roger (1997), from the changes of a white covariance."""
    q = changes.shape[1]
    a1, a2 = np.sum(np.trace(changes, axis1=1, axis2=2) ** 2), np.sum(changes**2)
    if a2 == 0:
        return 1.0, np.inf
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) * b / (3 * q + 2 * (1 - g))
    if abs(1 - a2 / q) < 1e-6:  # the limit of an exact test with 2 degrees of freedom
        return 1.0, 2.0
    df = 4 + (q + 2) / (((1 - a2 / q) / (1 - c2)) ** 2 * (1 + c1) / (1 - c3) - 1)
    return float(df * (1 - a2 / q) / (df - 2)), float(df)


@dataclass(frozen=True)
class Estimates:
    """Some functions of the parameters, and their slopes: all that the delta method needs."""

    values: Array
    slopes: Array  # (values, parameters)
    uncertainty: Uncertainty

    def __getitem__(self, rows: Array | slice) -> "Estimates":
        return Estimates(self.values[rows], self.slopes[rows], self.uncertainty)

    @classmethod
    def joined(cls, parts: list["Estimates"]) -> "Estimates":
        values = np.concatenate([part.values for part in parts])
        return cls(values, np.vstack([part.slopes for part in parts]), parts[0].uncertainty)

    def mapped(self, values: Array, derivatives: Array | float) -> "Estimates":
        """A function of each, from its values and its derivatives."""
        return replace(self, values=values, slopes=np.reshape(derivatives, (-1, 1)) * self.slopes)

    def combined(self, weights: Array) -> "Estimates":
        """A sum for each row of weights. One that is NaN spoils only the sums that it enters."""
        is_known = np.isfinite(self.values)
        values, slopes = np.where(is_known, self.values, 0), np.nan_to_num(self.slopes)
        sums = weights @ slopes
        sums[abs(sums) < _CANCELLED * (abs(weights) @ abs(slopes))] = 0
        totals = np.where(weights[:, ~is_known].any(axis=1), np.nan, weights @ values)
        return Estimates(totals, sums, self.uncertainty)

    @property
    def is_infinite(self) -> Array:
        """Which depend on a mean coefficient that is on the boundary."""
        return np.asarray(self.slopes[:, self.uncertainty.is_infinite].any(axis=1))

    @property
    def cov(self) -> Array:
        return self.slopes @ self.uncertainty.cov @ self.slopes.T

    @property
    def roots(self) -> Array:
        """Rows whose products are their covariances."""
        used = np.flatnonzero(self.slopes.any(axis=0) & (self.uncertainty.cov.diagonal() > 0))
        cov = self.uncertainty.cov[np.ix_(used, used)]
        scale = np.sqrt(cov.diagonal())
        values, axes = np.linalg.eigh(cov / np.outer(scale, scale))
        return self.slopes[:, used] * scale @ (axes * np.sqrt(np.maximum(values, 0)))

    @property
    def errors(self) -> Array:
        variances = np.einsum("ij,ij->i", self.slopes @ self.uncertainty.cov, self.slopes)
        is_known = np.isfinite(self.values) & ~self.is_infinite
        return np.where(is_known, np.sqrt(np.maximum(variances, 0)), np.nan)

    @property
    def whitener(self) -> Array | None:
        """None if their covariance is singular, as a sandwich is with few clusters."""
        errors = self.errors
        if not np.all(errors > 0):
            return None
        values, axes = np.linalg.eigh(self.cov / np.outer(errors, errors))
        return (axes / np.sqrt(values)).T / errors if values[0] > _SINGULAR else None

    @property
    def df(self) -> Array:
        """Those of their slopes in the mean coefficients."""
        found = self.uncertainty.degrees_of_freedom(self.slopes * self.uncertainty.is_location)
        return np.where(np.isnan(found), np.inf, found)

    def intervals(self, alpha: float) -> Array:
        """(values, 2) Wald intervals."""
        return self.values[:, None] + np.outer(self.errors * t_quantile(alpha, self.df), [-1, 1])
