"""Stationary correlations in discrete time.

The state is the forecast of the next r values (Akaike 1974). Its transition is the companion
matrix of the autoregression, and g holds the first r autocorrelations.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from .._kernels._statespace import arma_autocorrelations
from .._support.messages import require_count
from .._support.transforms import Block, Bounded, LagPolynomial, Parameter
from .._support.types import Array
from ._base import Correlation
from ._chain import ChainStructure
from ._clustered import Independence
from ._layout import Layout, gaps_within
from ._structure import Structure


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

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        ar, g = self.describe(params)
        r = g.shape[1]
        companion = np.zeros((len(g), r, r), complex)
        companion.reshape(len(g), -1)[:, 1 :: r + 1] = 1
        companion[:, -1, r - ar.shape[1] :] = ar[:, ::-1]
        return _powers(companion, gaps), g


def _typical_gap(layout: Layout) -> float:
    gaps = gaps_within(layout.time, layout.groups)
    return float(np.median(gaps)) if len(gaps) else 1.0


class ARMA(Correlation):
    """Autoregressive moving average correlation over ``time``, with gaps.

    The parameters are ``ar.L1``, ..., ``ma.L1``, ..., signed as in statsmodels. Time and memory
    are linear in the rows.

    Parameters
    ----------
    p : int, default 0
        Autoregressive order.
    q : int, default 0
        Moving average order.
    """

    _time = "steps"

    def __init__(self, p: int = 0, q: int = 0) -> None:
        self.p = require_count("p", p, 0)
        self.q = require_count("q", q, 0)

    def _arguments(self) -> str:
        return f"{self.p}, {self.q}"

    def _describe(self, params: Array) -> tuple[Array, Array]:
        ar, ma = params[:, : self.p], params[:, self.p :]
        return ar, arma_autocorrelations(ar, ma, max(self.p, self.q + 1))

    def _bind(self, layout: Layout) -> Structure:
        if self.p + self.q == 0:
            return Independence()._bind(layout)
        blocks: list[Block] = [
            LagPolynomial([f"{kind}.L{lag + 1}" for lag in range(order)], sign)
            for kind, order, sign in (("ar", self.p, 1), ("ma", self.q, -1))
            if order
        ]
        ar_starts = [0.5 ** (1 / _typical_gap(layout)), -0.5]
        ma_starts = [0.3]
        if self.q:  # a mixed model has a mode on each side of the ridge where the roots cancel
            ar_starts, ma_starts = [*ar_starts, 0.9, -0.9], [0.3, -0.7, 0.7]
        starts = [
            np.concatenate([ar * np.eye(1, self.p)[0], ma * np.eye(1, self.q)[0]])
            for ar, ma in product(ar_starts if self.p else [0.0], ma_starts)
        ]
        return _Stationary(layout, blocks, self._describe, starts)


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
