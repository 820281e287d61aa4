"""Stationary correlations in discrete time.

The state is the forecast of the next r values (Akaike 1974). Its transition is the companion
matrix of the autoregression, and g holds the first r autocorrelations.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .._kernels._statespace import arma_autocorrelations
from .._support.messages import require_count
from .._support.resources import generator
from .._support.transforms import Block, Bounded, Parameter, split
from .._support.types import Array
from ._base import Correlation
from ._chain import ChainStructure
from ._clustered import Independence
from ._effects import Effects, autoregression, markov
from ._layout import Layout, gaps_within
from ._polynomials import (
    Autoregression,
    MovingAverage,
    WithGaps,
    at_lags,
    at_random,
    by_regression,
    lag_polynomial,
)
from ._structure import Structure

Order = int | Sequence[int]


def _powers(matrices: Array, exponents: Array) -> Array:
    """(copies, exponents, r, r) powers of (copies, r, r) matrices, by repeated squaring."""
    square, left = matrices[:, None], exponents.astype(np.int64)
    if len(left) == 1 and left[0] == 1:
        return square
    result = np.where((left & 1)[:, None, None], square, np.eye(matrices.shape[1]))
    while (left := left >> 1).any():
        square, odd = square @ square, (left & 1) == 1
        result[:, odd] = result[:, odd] @ square
    return result


class _Stationary(ChainStructure):
    def __init__(
        self,
        layout: Layout,
        blocks: list[Block],
        describe: Callable[[Array], tuple[Array, Array]],
        starts: list[Array],
    ) -> None:
        super().__init__(layout, blocks, starts)
        self.describe = describe
        self.places = layout.time.astype(np.int64)
        self.n_partners = max(len(self.names) + 2, 5)
        self.n_searches = 3 if len(starts) > 2 else 1
        self.state_size = describe(self.starts[:1].astype(complex))[1].shape[1]
        self.has_effects = all(
            isinstance(block, Autoregression)
            or (isinstance(block, WithGaps) and block.is_autoregression)
            for block in blocks
        )

    def correlations(self, params: Array, lags: Array) -> Array:
        """Powers of a seasonal model's transition cost more than its recursion does."""
        if lags.max() > max(self.state_size, self.state_size**3 // 8):
            return super().correlations(params, lags)
        ar, g = self.describe(params)
        values = np.pad(g, [(0, 0), (0, max(lags.max() + 1 - g.shape[1], 0))])
        for lag in range(g.shape[1], values.shape[1]):
            values[:, lag] = (ar[:, ::-1] * values[:, lag - ar.shape[1] : lag]).sum(axis=1)
        return values[:, lags]

    def effects(self, rows: Array, copies: Array) -> Effects:
        if self.state_size == 1:
            return markov(self.places[rows], copies, lambda params, gaps: params[0] ** gaps)
        lags = np.arange(self.state_size + 1)

        def correlations(params: Array) -> Array:
            found = self.correlations(params[None].astype(complex), lags)[0]
            return found if params.dtype == complex else found.real

        return autoregression(self.places[rows], self.state_size, correlations).repeated(copies)

    def further_starts(self, params: Array, scores: Array) -> list[Array]:
        """A moving average has many maxima if a root is near the circle, or a pair can cancel."""
        pairs = split(self.blocks, params)
        averages = [(block, own) for block, own in pairs if isinstance(block, MovingAverage)]
        if not averages or len(params) < 2:
            return []
        can_cancel = len(self.blocks) > 1 and min(len(block.names) for block in self.blocks) > 1
        near = 0.95 if len(averages) < len(self.blocks) else 0.9  # an autoregression takes trends
        if not (can_cancel or any(block.radius(own) > near for block, own in averages)):
            return []
        random, count = generator(None), min(4 * len(params), 24)
        starts = [
            np.concatenate([at_random(block, random) for block in self.blocks])
            for _ in range(count)
        ]
        return [*by_regression(self.blocks, scores[self.sequence[0]]), *starts]

    def neighbour_space(self) -> Array:
        return self.places[:, None] / max(_typical_gap(self.layout), 1)

    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        pairs = zip(split(self.blocks, params), split(self.blocks, flagged), strict=True)
        return [
            f"The moving average ({block.names[0]}) has a root on the unit circle, as when a "
            "series has been differenced once too often."
            for (block, own), (_, flags) in pairs
            if isinstance(block, MovingAverage) and flags.any() and block.is_on_edge(own)
        ]

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        ar, g = self.describe(params)
        r = g.shape[1]
        companion = np.zeros((len(g), r, r), complex)
        companion.reshape(len(g), -1)[:, 1 :: r + 1] = 1
        companion[:, -1, r - ar.shape[1] :] = ar[:, ::-1]
        return _powers(companion, gaps), g


def _typical_gap(layout: Layout) -> float:
    gaps = gaps_within(layout.time, layout.groups)
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0


def _times_seasonal(plain: Array, seasonal: Array, period: int, sign: int) -> Array:
    """The c in 1 + sign c(L) = (1 + sign plain(L)) (1 + sign seasonal(L^period)), by copy."""
    plain = np.column_stack([np.ones(len(plain)), sign * plain])
    product = np.pad(plain, [(0, 0), (0, period * seasonal.shape[1])])
    for power, coefs in enumerate(seasonal.T, 1):
        product[:, power * period :][:, : plain.shape[1]] += sign * coefs[:, None] * plain
    return sign * product[:, 1:]


def _checked_order(what: str, order: Any) -> int | list[int]:
    if np.ndim(order) != 1:
        return require_count(what, order, 0)
    from statsmodels.tsa.arima.tools import standardize_lag_order

    try:
        found = standardize_lag_order(list(order)) if len(order) else 0
    except ValueError as error:
        raise ValueError(f"{what}={order!r} must list lags, as in [1, 12]. {error}") from None
    return sorted(set(map(int, found))) if isinstance(found, list) else int(found)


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

    @property
    def _lags(self) -> list[Array]:
        """Of the autoregression and the moving average, and then of their seasonal factors."""
        return list(map(_lags, [self.p, self.q, *(self.seasonal or (0, 0))[:2]]))

    def _describe(self, lags: list[Array], params: Array) -> tuple[Array, Array]:
        polynomials, first = [], 0
        for own in lags:
            coefs = params[:, first : (first := first + len(own))]
            polynomials.append(at_lags(coefs, own) if len(own) and own[-1] > len(own) else coefs)
        ar, ma, seasonal_ar, seasonal_ma = polynomials
        if self.seasonal:
            ar = _times_seasonal(ar, seasonal_ar, self.seasonal[2], -1)
            ma = _times_seasonal(ma, seasonal_ma, self.seasonal[2], 1)
        return ar, arma_autocorrelations(ar, ma, max(ar.shape[1], ma.shape[1] + 1))

    def _starts(self, layout: Layout) -> list[Array]:
        ar_starts = [0.5 ** (1 / _typical_gap(layout)), -0.5]
        ma_starts = [0.3]
        if self.q:  # a mixed model has a mode on each side of the ridge where the roots cancel
            ar_starts, ma_starts = [*ar_starts, 0.9, -0.9], [0.3, -0.7, 0.7]
        firsts = [np.eye(1, len(lags))[0] for lags in self._lags]
        return [
            np.concatenate([ar * firsts[0], ma * firsts[1], 0.3 * firsts[2], 0.3 * firsts[3]])
            for ar, ma in product(ar_starts if self.p else [0.0], ma_starts)
        ]

    def _bind(self, layout: Layout) -> Structure:
        lags, period = self._lags, self.seasonal[2] if self.seasonal else 1
        parts = zip(("ar", "ma", "ar.S", "ma.S"), lags, (1, 1, period, period), strict=True)
        blocks = [lag_polynomial(*part) for part in parts if len(part[1])]
        if not blocks:
            return Independence()._bind(layout)
        structure = _Stationary(layout, blocks, partial(self._describe, lags), self._starts(layout))
        if structure.state_size > len(structure.names) + 1 or len(lags[2]) or len(lags[3]):
            structure.n_partners = max(structure.n_partners, structure.state_size + 1)
        return structure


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

    @staticmethod
    def _describe(params: Array) -> tuple[Array, Array]:
        return params[:, :0], np.concatenate([np.ones((len(params), 1)), params], axis=1)

    def _bind(self, layout: Layout) -> Structure:
        lags = range(1, self.q + 1)
        blocks: list[Block] = [Bounded(Parameter(f"corr.L{lag}", 0, -1, 1), 14) for lag in lags]
        return _Stationary(layout, blocks, self._describe, [np.zeros(self.q)])
