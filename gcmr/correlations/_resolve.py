"""The correlation that the keyword ``correlation`` means."""

from typing import Any

from ._base import Correlation
from ._clustered import Independence


def resolve_correlation(correlation: Any) -> Correlation:
    if correlation is None:
        return Independence()
    if isinstance(correlation, type) and issubclass(correlation, Correlation):
        return correlation()
    if not isinstance(correlation, Correlation):
        raise TypeError(
            f"correlation={correlation!r} is not a correlation. Give one from gcmr.correlations, "
            "such as ARMA(1, 0) or Exchangeable()."
        )
    return correlation
