"""Stationary correlations in discrete time.

The state is the forecast of the next r values (Akaike 1974). Its transition is the companion
matrix of the autoregression, and g holds the first r autocorrelations.
"""

from itertools import product

import numpy as np

from .._kernels._statespace import arma_autocorrelations
from .._support.transforms import COMPLEX_STEP, Block, Bounded, Parameter, complex_steps, split
from .._support.types import Array
from .effects import Effects, autoregression, markov
from .layout import Layout, gaps_within
from .polynomials import MovingAverage, at_lags, lag_polynomial
from .stacks import set_diagonal
from .structure import Pullback, Structure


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


class Stationary(Structure):
    places: Array

    def __init__(self, layout: Layout, blocks: list[Block], starts: list[Array]) -> None:
        super().__init__(layout, blocks, starts)
        self.places = layout.time.astype(np.int64)
        self.n_searches = 3 if len(starts) > 2 else 1
        self.state_size = self.describe(self.starts[:1].astype(complex))[1].shape[1]

    def describe(self, params: Array) -> tuple[Array, Array]:
        """The autoregression's coefficients and g, for complex (copies, k) ``params``."""
        raise NotImplementedError

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        places = self.places[stack]
        lags, index = np.unique(abs(places[:, :, None] - places[:, None, :]), return_inverse=True)
        by_lag = self.correlations(complex_steps(params), lags)
        index = index.reshape(*stack.shape, -1)

        def pullback(bar: Array) -> Array:
            lag_bar = np.bincount(index.ravel(), set_diagonal(bar.copy(), 0).ravel(), len(lags))
            return by_lag.imag @ lag_bar / COMPLEX_STEP

        return set_diagonal(by_lag[0].real[index], 1), pullback

    def correlations(self, params: Array, lags: Array) -> Array:
        """(copies, lags). Powers of a seasonal transition cost more than its recursion does."""
        if lags.max() > max(self.state_size, self.state_size**3 // 8):
            transitions, g = self.state_space(params, lags)
            return np.einsum("klr,kr->kl", transitions[:, :, 0], g)
        ar, g = self.describe(params)
        values = np.pad(g, [(0, 0), (0, max(lags.max() + 1 - g.shape[1], 0))])
        for lag in range(g.shape[1], values.shape[1]):
            values[:, lag] = (ar[:, ::-1] * values[:, lag - ar.shape[1] : lag]).sum(axis=1)
        return values[:, lags]

    def neighbour_space(self) -> Array:
        return self.places[:, None] / max(_typical_gap(self.layout), 1)

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        ar, g = self.describe(params)
        r = g.shape[1]
        companion = np.zeros((len(g), r, r), complex)
        companion.reshape(len(g), -1)[:, 1 :: r + 1] = 1
        companion[:, -1, r - ar.shape[1] :] = ar[:, ::-1]
        return _powers(companion, gaps), g


class Arma(Stationary):
    """``lags`` are the autoregression's and the moving average's, and then their seasonal ones."""

    def __init__(self, layout: Layout, lags: list[Array], period: int) -> None:
        self.lags, self.period = lags, period
        parts = zip(("ar", "ma", "ar.S", "ma.S"), lags, (1, 1, period, period), strict=True)
        ar_starts, ma_starts = [0.5 ** (1 / _typical_gap(layout)), -0.5], [0.3]
        if len(lags[1]):  # a mixed model has a mode on each side of the ridge where roots cancel
            ar_starts, ma_starts = [*ar_starts, 0.9, -0.9], [0.3, -0.7, 0.7]
        firsts = [np.eye(1, len(own))[0] for own in lags]
        starts = [
            np.concatenate([ar * firsts[0], ma * firsts[1], 0.3 * firsts[2], 0.3 * firsts[3]])
            for ar, ma in product(ar_starts if len(lags[0]) else [0.0], ma_starts)
        ]
        super().__init__(layout, [lag_polynomial(*part) for part in parts if len(part[1])], starts)
        self.has_effects = not (len(lags[1]) or len(lags[3]))

    def describe(self, params: Array) -> tuple[Array, Array]:
        polynomials, first = [], 0
        for own in self.lags:
            coefs = params[:, first : (first := first + len(own))]
            polynomials.append(at_lags(coefs, own) if len(own) and own[-1] > len(own) else coefs)
        ar, ma, seasonal_ar, seasonal_ma = polynomials
        if self.period > 1:
            ar = _times_seasonal(ar, seasonal_ar, self.period, -1)
            ma = _times_seasonal(ma, seasonal_ma, self.period, 1)
        if not ma.shape[1] and ar.shape[1] == 1:
            return ar, np.ones_like(ar)
        return ar, arma_autocorrelations(ar, ma, max(ar.shape[1], ma.shape[1] + 1))

    def effects(self, rows: Array, copies: Array) -> Effects:
        if self.state_size == 1:
            return markov(self.places[rows], copies, lambda params, gaps: params[0] ** gaps)
        lags = np.arange(self.state_size + 1)

        def correlations(params: Array) -> Array:
            found = self.correlations(params[None].astype(complex), lags)[0]
            return found if params.dtype == complex else found.real

        return autoregression(self.places[rows], self.state_size, correlations).repeated(copies)

    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        pairs = zip(split(self.blocks, params), split(self.blocks, flagged), strict=True)
        return [
            f"The moving average ({block.names[0]}) has a root on the unit circle, as when a "
            "series has been differenced once too often."
            for (block, own), (_, flags) in pairs
            if isinstance(block, MovingAverage) and flags.any() and block.is_on_edge(own)
        ]


class Banded(Stationary):
    def __init__(self, layout: Layout, longest: int) -> None:
        lags = range(1, longest + 1)
        blocks: list[Block] = [Bounded(Parameter(f"corr.L{lag}", 0, -1, 1), 14) for lag in lags]
        super().__init__(layout, blocks, [np.zeros(longest)])

    def describe(self, params: Array) -> tuple[Array, Array]:
        return params[:, :0], np.concatenate([np.ones((len(params), 1)), params], axis=1)
