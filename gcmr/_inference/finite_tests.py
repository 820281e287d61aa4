"""t and F tests of a fit whose covariance has finite degrees of freedom."""

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._fitting.fit import Fit
from .._fitting.uncertainty import MOST_DF
from .._support.types import Array


def contrast_matrix(constraint: Any) -> Array:
    constraint = getattr(constraint, "coefs", constraint)
    return np.atleast_2d(
        np.asarray(constraint[0] if isinstance(constraint, tuple) else constraint, float)
    )


def as_t_tests(fit: Fit, constraint: Any, normal: Any) -> Any:
    """``normal`` has statsmodels' z tests of the constraint."""
    df = np.minimum(fit.uncertainty.degrees_of_freedom(contrast_matrix(constraint)), MOST_DF)
    df = df.reshape(np.shape(normal.statistic))
    return ContrastResults(t=normal.statistic, sd=normal.sd, effect=normal.effect, df_denom=df[()])


def as_f_test(fit: Fit, constraint: Any, chi_squared: Any) -> Any:
    """``chi_squared`` is statsmodels' test of the constraint."""
    contrasts, count = contrast_matrix(constraint), int(chi_squared.df_denom)
    if np.isinf(fit.uncertainty.design_df) and contrasts[:, ~fit.is_location].any():
        return chi_squared
    scale, df = fit.uncertainty.f_scale_and_df(contrasts, count)
    statistic = scale * chi_squared.statistic / count
    return ContrastResults(F=statistic, df_denom=min(df, MOST_DF), df_num=count)
