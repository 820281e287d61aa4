"""Gamma and beta functions that keep their accuracy for huge shapes and in far tails.

A *score* is Phi^-1 of a distribution function, always taken from the nearer tail.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._kernels._gamma import (
    log_beta_kernel,
    log_gamma_kernel,
    log_minus_digamma,
    short_beta,
    stirling_error,
)
from .._support.types import Array

_UNDERFLOW = 1e-250


def log_ratio(x: Array, a: Array) -> Array:
    """log(x / a), to full relative accuracy when they are close."""
    return np.where(x > 0.5 * a, np.log1p((x - a) / a), np.log(x) - np.log(a))


def log_rising(a: Array, count: Array) -> Array:
    """log(Gamma(a + count) / (Gamma(a) a^count)), which tends to 0 as a grows."""
    leading = (a + count - 0.5) * np.log1p(count / a) - count
    return leading + (stirling_error(a + count) - stirling_error(a))


def log_rising_slope(a: Array, count: Array) -> Array:
    """Derivative of `log_rising` in log a."""
    return a * (np.log1p(count / a) + log_minus_digamma(a) - log_minus_digamma(a + count)) - count


def _log_fraction(start: Array, term: Callable[[int], tuple[Array, Array]]) -> Array:
    """log(start + a_1 / (b_1 + a_2 / ...)) by Lentz's method; NaN if it does not settle."""
    value, forward, backward = start, start, np.zeros_like(start)
    for index in range(1, 5000):
        top, bottom = term(index)
        backward = 1 / (bottom + top * backward)
        forward = bottom + top / forward
        value = value * forward * backward
        unsettled = abs(forward * backward - 1) > 1e-14
        if index % 2 and index > 1 and not unsettled.any():
            break
    return np.where(abs(forward * backward - 1) > 1e-9, np.nan, np.log(value))


def _log_lower_gamma(a: Array, x: Array) -> Array:
    """DLMF 8.9.1, for x well below a."""

    def term(i: int) -> tuple[Array, Array]:
        return (-(a + i // 2) if i % 2 else i // 2) * x, a + i

    return log_gamma_kernel(a, x) - _log_fraction(a, term)


def _log_upper_gamma(a: Array, x: Array) -> Array:
    """The even part of DLMF 8.9.2, for x well above a."""
    fraction = _log_fraction(x + 1 - a, lambda i: (i * (a - i), x + 2 * i + 1 - a))
    return log_gamma_kernel(a, x) - fraction


def _log_lower_beta(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """DLMF 8.17.22, for x well below the mean."""

    def term(i: int) -> tuple[Array, Array]:
        m = i // 2
        top = -(a + m) * (a + b + m) if i % 2 else m * (b - m)
        return top * x / ((a + i - 1) * (a + i)), np.ones_like(x)

    return log_beta_kernel(a, b, x, rest) - np.log(a) - _log_fraction(np.ones_like(x), term)


def _depth(tail: Array, far: Array, log_tail: Callable[..., Array], *arguments: Array) -> Array:
    """Phi^-1(tail), from ``log_tail`` where ``far``."""
    score = special.ndtri(tail)
    if far.any():
        score[far] = special.ndtri_exp(log_tail(*(argument[far] for argument in arguments)))
    return score


def gamma_score(a: Array, x: Array) -> Array:
    """Phi^-1 of the regularised lower incomplete gamma function."""
    below = special.gammainc(a, x)
    # For huge a, SciPy cuts its series short beyond 4.5 standard deviations below the mean.
    far = (below < _UNDERFLOW) | ((a > 1e4) & (below < 1e-5))
    score = _depth(below, far, _log_lower_gamma, a, x)
    high = below > 0.99
    if high.any():
        a, x = a[high], x[high]
        above = special.gammaincc(a, x)
        score[high] = -_depth(above, above < _UNDERFLOW, _log_upper_gamma, a, x)
    return score


def _beta_tail(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The incomplete beta function. A rounded x near 1 would spoil it, so there 1 - x is used."""
    tail = short_beta(a, b, x, rest)
    is_open = np.isnan(tail)
    if is_open.any():
        is_near_one = rest < 1e-3
        rows = np.flatnonzero(is_open & ~is_near_one)
        tail[rows] = special.betainc(a[rows], b[rows], x[rows])
        if is_near_one.any():
            rows = np.flatnonzero(is_open & is_near_one)
            tail[rows] = special.betaincc(b[rows], a[rows], rest[rows])
    return tail


def beta_score(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """Phi^-1 of the regularised incomplete beta function at x, where rest = 1 - x."""
    below = _beta_tail(a, b, x, rest)
    score = _depth(below, below < _UNDERFLOW, _log_lower_beta, a, b, x, rest)
    high = np.flatnonzero(below > 0.999)
    if len(high):
        mirrored = b[high], a[high], rest[high], x[high]
        above = _beta_tail(*mirrored)
        score[high] = -_depth(above, above < _UNDERFLOW, _log_lower_beta, *mirrored)
    return score
