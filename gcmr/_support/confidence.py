"""The multipliers of Wald intervals."""

import numpy as np
from scipy import special

from .messages import require_level
from .types import Array

_AS_NORMAL = 1e9


def normal_quantile(alpha: float) -> float:
    require_level(alpha)
    return -float(special.ndtri(alpha / 2))


def t_quantile(alpha: float, df: Array | float) -> Array:
    """`normal_quantile` for Student's t, whose degrees of freedom may be infinite."""
    finite = special.stdtrit(np.minimum(df, _AS_NORMAL), 1 - alpha / 2)
    return np.where(np.greater(df, _AS_NORMAL), normal_quantile(alpha), finite)


def two_sided_p(statistic: Array, df: Array | float) -> Array:
    finite = special.stdtr(np.minimum(df, _AS_NORMAL), -abs(statistic))
    return 2 * np.where(np.greater(df, _AS_NORMAL), special.ndtr(-abs(statistic)), finite)
