"""t and F tests of a REML fit, with Satterthwaite's degrees of freedom."""

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._fitting.fit import Fit
from .._support.types import Array

_MOST_DF = 1e9  # SciPy's F distribution takes no infinity


def contrast_matrix(constraint: Any) -> Array:
    constraint = getattr(constraint, "coefs", constraint)
    return np.atleast_2d(
        np.asarray(constraint[0] if isinstance(constraint, tuple) else constraint, float)
    )


def as_t_tests(fit: Fit, constraint: Any, normal: Any) -> Any:
    """``normal`` has statsmodels' z tests of the constraint."""
    df = np.minimum(fit.degrees_of_freedom(contrast_matrix(constraint)), _MOST_DF)
    df = df.reshape(np.shape(normal.statistic))
    return ContrastResults(t=normal.statistic, sd=normal.sd, effect=normal.effect, df_denom=df[()])


def as_f_test(fit: Fit, constraint: Any, chi_squared: Any) -> Any:
    """The denominator's degrees of freedom match the statistic's mean (Fai and Cornelius 1996)."""
    contrasts, count = contrast_matrix(constraint), int(chi_squared.df_denom)
    if "df" not in fit.cov_kwds and contrasts[:, ~fit.is_location].any():
        return chi_squared
    axes = np.linalg.eigh(contrasts @ fit.cov @ contrasts.T)[1][:, -count:]
    each = np.minimum(fit.degrees_of_freedom(axes.T @ contrasts), _MOST_DF)
    df = each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2))
    return ContrastResults(F=chi_squared.statistic / count, df_denom=float(df), df_num=count)
