"""Stationary correlations in discrete time."""

from collections.abc import Sequence
from operator import mul
from typing import Any

import numpy as np

from .._structures.clustered import Noise
from .._structures.layout import Layout
from .._structures.serial import Arma, Banded
from .._structures.structure import Structure
from .._support import limits
from .._support.messages import require_count
from .._support.types import Array
from ._base import Correlation

Order = int | Sequence[int]


def _checked_order(what: str, order: Any) -> int | list[int]:
    if np.ndim(order) != 1:
        return require_count(what, order, 0)
    from statsmodels.tsa.arima.tools import standardize_lag_order

    try:
        found = standardize_lag_order(list(order)) if len(order) else 0
    except ValueError as error:
        raise ValueError(f"{what}={order!r} must list lags, as in [1, 12]. {error}") from None
    return sorted(set(map(int, found))) if isinstance(found, list) else int(found)


def _require_within_limits(
    correlation: Correlation, orders: list[Order], periods: list[int]
) -> None:
    """Orders come in pairs, autoregressive and then moving average, with a period for each pair."""
    count = sum(order if isinstance(order, int) else len(order) for order in orders)
    remedy = 'Model a long season in the mean, as with s(day, period=365), or use Matern("time")'
    last = [order if isinstance(order, int) else max(order) for order in orders]
    longest = max(sum(map(mul, last[first::2], periods)) for first in (0, 1))
    limits.require(f"The longest lag of {correlation!r}", longest, limits.LONGEST_LAG, remedy)
    limits.require(f"The number of lags of {correlation!r}", count, limits.LAGS, remedy)


def _lags(order: Order) -> Array:
    return np.arange(1, order + 1) if isinstance(order, int) else np.array(order)


class ARMA(Correlation):
    """Autoregressive moving average correlation over ``time``, with gaps.

    The parameters are ``ar.L1``, ..., ``ma.L1``, ..., signed as in statsmodels. Time and memory
    are linear in the rows.

    Parameters
    ----------
    p : int or list of int, default 0
        Autoregressive order; or as in statsmodels' SARIMAX the lags to use, such as ``[1, 12]``.
    q : int or list of int, default 0
        Moving average order, or its lags.
    seasonal : tuple, optional
        (P, Q, period): the orders of seasonal polynomials that multiply the others, as in
        statsmodels' SARIMAX. Their parameters, such as ``ar.S.L12`` and ``ma.S.L12``, come last.
        The cost of a row grows as the square of the longest lag.
    """

    _time = "steps"

    _orders_and_names = ("p", "q", "seasonal")
    seasonal: tuple[Order, Order, int] | None = None

    def __init__(
        self, p: Order = 0, q: Order = 0, seasonal: tuple[Order, Order, int] | None = None
    ) -> None:
        if isinstance(p, tuple) and len(p) in (2, 3) and not np.any(q):
            raise ValueError(
                f"ARMA({p}) could mean orders or lags. Write ARMA(p, q) for orders, and a list, as "
                "in ARMA([1, 12]), for lags."
            )
        self.p, self.q = _checked_order("p", p), _checked_order("q", q)
        if seasonal is None:
            return
        if not isinstance(seasonal, Sequence | np.ndarray) or len(seasonal) != 3:
            raise ValueError(
                f"seasonal={seasonal!r} must be (P, Q, period), as in (1, 0, 12). A correlation is "
                "stationary, so there is no order of differencing."
            )
        self.seasonal = (
            _checked_order("The seasonal P", seasonal[0]),
            _checked_order("The seasonal Q", seasonal[1]),
            require_count("The period", seasonal[2], 2),
        )

    def _arguments(self) -> str:
        return f"{self.p}, {self.q}" + f", seasonal={self.seasonal}" * bool(self.seasonal)

    def _bind(self, layout: Layout) -> Structure:
        ar, ma, period = self.seasonal or (0, 0, 1)
        if not layout.is_of_old_file:
            _require_within_limits(self, [self.p, self.q, ar, ma], [1, period])
        lags = list(map(_lags, [self.p, self.q, ar, ma]))
        return Arma(layout, lags, period) if any(map(len, lags)) else Noise(layout)


class Toeplitz(Correlation):
    """Free correlations ``corr.L1`` to ``corr.Lq`` over ``time``, and zero at longer lags.

    Parameters
    ----------
    q : int
        The longest lag with a correlation.
    """

    _time = "steps"

    def __init__(self, q: int) -> None:
        self.q = require_count("q", q)

    def _arguments(self) -> str:
        return str(self.q)

    def _bind(self, layout: Layout) -> Structure:
        if not layout.is_of_old_file:
            _require_within_limits(self, [0, self.q], [1])
        return Banded(layout, self.q)
