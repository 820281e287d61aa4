"""Likelihood ratios, referred to a fit's own covariance and degrees of freedom.

Under a sandwich the statistic is a weighted sum of chi-squares, whose weights are the design
effects of what is tested (Rao and Scott 1984). The F distribution allows for their being estimated
(Thomas and Rao 1987).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._fitting.fit import Fit
from .._fitting.uncertainty import MOST_DF
from .._support.confidence import t_quantile
from .._support.types import Array
from .sandwich import variance_ratios


@dataclass(frozen=True)
class DesignEffect:
    mean: float = 1.0
    evenness: float = 1.0  # 1 if the design effects are equal, and less as they differ
    df: float = np.inf  # of one of them
    # Whether one small sample's variance gives them all. The statistic is then a function of F,
    # as it is exactly in a linear model.
    is_small_sample: bool = False

    def pvalue(self, statistic: float, count: int) -> float:
        """For so many constraints."""
        if not count:
            return float(statistic <= 0)
        scaled, own = np.maximum(statistic, 0) / self.mean, count * self.evenness
        if self.df >= MOST_DF:
            return float(special.chdtrc(own, scaled * self.evenness))
        if self.is_small_sample:
            with np.errstate(over="ignore"):
                return float(
                    special.fdtrc(count, self.df, self.df * np.expm1(scaled / self.df) / count)
                )
        return float(special.fdtrc(own, own * self.df, scaled / count))

    def cutoff(self, alpha: float) -> float:
        """The statistic for one constraint whose p-value is ``alpha``."""
        square = float(t_quantile(alpha, self.df)) ** 2
        if self.is_small_sample and self.df < MOST_DF:
            square = self.df * np.log1p(square / self.df)
        return self.mean * square


def design_effect(fit: Fit, contrasts: Array) -> DesignEffect:
    """Of some contrasts of the parameters. What has no standard error does not count."""
    is_small_sample = fit.cov_type == "small-sample"
    contrasts = contrasts * fit.has_error
    contrasts = contrasts[contrasts.any(axis=1)]
    if (fit.trusts_model and not is_small_sample) or not len(contrasts):
        return DesignEffect()
    model = fit.estimate.unconditional(fit.estimate.cov) if fit.cov_noise else fit.estimate.cov
    if not np.isfinite(fit.cov + model).all():
        return DesignEffect(np.nan)
    ratios, axes = variance_ratios(fit.cov, model, contrasts)
    axes[:, ~contrasts.any(axis=0)] = 0
    df = 1 / np.maximum(np.mean(1 / fit.uncertainty.degrees_of_freedom(axes)), 1 / MOST_DF / 2)
    evenness = 1.0 if is_small_sample else ratios.mean() ** 2 / np.mean(ratios**2)
    return DesignEffect(float(ratios.mean()), float(evenness), float(df), is_small_sample)


def beyond_span(larger: Array, smaller: Array) -> Array:
    """Contrasts of the larger design's coefficients that are zero on the span of the smaller."""
    lengths = np.linalg.norm(larger, axis=0)
    if not smaller.shape[1]:
        return np.eye(len(lengths))
    within = np.linalg.lstsq(larger / lengths, smaller / np.linalg.norm(smaller, axis=0), None)[0]
    return linalg.null_space(within.T, 1e-9).T * lengths
