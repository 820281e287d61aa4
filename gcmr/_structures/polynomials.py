"""The parameters of lag polynomials."""

from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .._support.transforms import COMPLEX_STEP, Block, complex_steps
from .._support.types import Array
from ..exceptions import DomainError

_UNIT_ROOT = 1e-3  # a root this near the unit circle is on it


class Autoregression(Block):
    """Coefficients of 1 - c_1 L - ... with roots outside the unit circle.

    The free coordinates are the inverse tanh of the partial autocorrelations (Jones 1980).
    statsmodels' version of this map has polynomial tails, along which a boundary optimum takes
    hundreds of steps.
    """

    limit = 8.0

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(names)
        self.ranges[-1] = (-1.0, 1.0)

    @staticmethod
    def _from_partials(partials: list[Any]) -> list[Any]:
        coefs: list[Any] = []
        for partial in partials:
            coefs = [*(a - partial * b for a, b in zip(coefs, coefs[::-1], strict=True)), partial]
        return coefs

    def natural(self, free: Array) -> Array:
        return np.array(self._from_partials(np.tanh(free).tolist()))

    def jacobian(self, free: Array) -> Array:
        steps = np.tanh(complex_steps(free)).tolist()
        return np.array(list(map(self._from_partials, steps))).imag.T / COMPLEX_STEP

    @staticmethod
    def partials(natural: Array) -> list[float]:
        coefs = natural.tolist()
        for order in range(len(coefs) - 1, 0, -1):
            last, rest = coefs[order], coefs[:order]
            left = 1 - last * last or nan
            coefs[:order] = [(a + last * b) / left for a, b in zip(rest, rest[::-1], strict=True)]
        return coefs

    @classmethod
    def is_stationary(cls, natural: Array) -> bool:
        return all(abs(partial) < 1 for partial in cls.partials(natural))

    def free(self, natural: Array) -> Array:
        return np.arctanh(self.partials(natural))

    def check(self, natural: Array) -> None:
        if not self.is_stationary(natural):
            raise DomainError(f"{', '.join(self.names)} = {natural} is not stationary.")


class MovingAverage(Block):
    """Coefficients of 1 + c_1 L + ..., which are their own coordinates.

    Reflecting a root in the unit circle changes no correlation. So the search may cross the circle,
    and a maximum on it, which is common, is an ordinary one that any Newton step finds.
    """

    limit = 1e3

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(names)
        self.ranges[-1] = (-1.0, 1.0)

    def jacobian(self, free: Array) -> Array:
        return np.eye(len(free))

    @staticmethod
    def _inverse_roots(natural: Array) -> Array:
        return polynomial.polyroots(np.append(natural[::-1], 1))

    def canonical(self, free: Array) -> Array:
        if Autoregression.is_stationary(-free):
            return free
        roots = self._inverse_roots(free)
        outside = abs(roots) > 1
        roots[outside] = 1 / roots[outside].conj()
        return polynomial.polyfromroots(roots).real[-2::-1]

    @classmethod
    def radius(cls, natural: Array) -> float:
        return float(abs(cls._inverse_roots(natural)).max())

    def is_on_edge(self, natural: Array) -> bool:
        return bool(abs(abs(self._inverse_roots(natural)) - 1).min() < _UNIT_ROOT)


class WithGaps(Block):
    """Some lags of a polynomial. The rest are zero, so the coefficients are their own coordinates.

    An autoregression must stay stationary. Every moving average gives a valid correlation.
    """

    limit = 1e3

    def __init__(self, names: Sequence[str], lags: Array, is_autoregression: bool) -> None:
        super().__init__(names)
        self.lags, self.is_autoregression = lags, is_autoregression

    def check(self, natural: Array) -> None:
        whole = at_lags(natural[None], self.lags)[0]
        if self.is_autoregression and not Autoregression.is_stationary(whole):
            raise DomainError(f"{', '.join(self.names)} = {natural} is not stationary.")


def at_lags(coefs: Array, lags: Array) -> Array:
    """(copies, longest lag) coefficients from those of some lags."""
    whole = np.zeros((len(coefs), lags.max(initial=0)), coefs.dtype)
    whole[:, lags - 1] = coefs
    return whole


def lag_polynomial(prefix: str, lags: Array, step: int) -> Block:
    """Lags k, 2k, ... are those of a whole polynomial in the kth power of the lag."""
    names, is_autoregression = [f"{prefix}.L{step * lag}" for lag in lags], prefix.startswith("ar")
    if not np.array_equal(lags, lags[0] * np.arange(1, len(lags) + 1)):
        return WithGaps(names, lags, is_autoregression)
    return Autoregression(names) if is_autoregression else MovingAverage(names)
