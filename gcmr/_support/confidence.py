"""The multipliers of Wald intervals."""

from scipy import special

from .messages import require_level


def normal_quantile(alpha: float) -> float:
    require_level(alpha)
    return -float(special.ndtri(alpha / 2))
