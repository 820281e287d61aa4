"""Student's t against the standard normal, safe in the tails. ``df`` broadcasts."""

import numpy as np
from scipy import interpolate, special

from .._support.types import Array
from .intervals import LOG_SQRT_2PI, log_phi
from .scores import beta_score, log_rising, log_rising_slope

_FAR = 1e-280  # a tail below this is taken in logs
_TABLE = np.linspace(0, 6, 385)  # cubic interpolation on it is good to 1e-10


def _half(df: Array | float) -> tuple[Array, Array]:
    half = np.atleast_1d(0.5 * df).astype(float)
    return half, np.full(len(half), 0.5)


def log_density(x: Array, df: Array | float) -> Array:
    return log_rising(*_half(df)) - LOG_SQRT_2PI - 0.5 * (df + 1) * np.log1p(x**2 / df)


def log_density_by_df(x: Array, df: Array | float) -> Array:
    by_tail = (df + 1) * x**2 / (df * (df + x**2)) - np.log1p(x**2 / df)
    return log_rising_slope(*_half(df)) / df + 0.5 * by_tail


def score(x: Array, df: Array | float) -> Array:
    """Phi^-1 of the distribution function."""
    tail = special.stdtr(df, -abs(x))
    depth = special.ndtri(tail)
    far = (tail < _FAR) & np.isfinite(x)
    if far.any():
        own, squared = np.broadcast_to(df, x.shape)[far].astype(float), x[far] ** 2
        both = beta_score(*_half(own), own / (own + squared), squared / (own + squared))
        depth[far] = special.ndtri_exp(special.log_ndtr(both) - np.log(2))
    return np.copysign(depth, x)


def quantile(z: Array, df: Array | float) -> Array:
    """The inverse of `score`. SciPy's is rough in old releases, so Newton's method follows it."""
    x = abs(special.stdtrit(df, np.maximum(special.ndtr(-abs(z)), _FAR)))
    rows = np.flatnonzero(np.isfinite(z) & (abs(z) > 1e-3))
    for _ in range(50):
        own, here = df[rows] if isinstance(df, np.ndarray) else df, x[rows]
        found = score(here, own)
        step = (abs(z[rows]) - found) * np.exp(log_phi(found) - log_density(here, own)) / here
        x[rows] = here * np.exp(step)
        rows = rows[abs(step) > 1e-7]
        if not len(rows):
            break
    x[rows] = np.nan
    near_zero = z * np.exp(-LOG_SQRT_2PI - log_density(np.zeros(1), df)) * (1 + z**2 / (6 * df))
    return np.select([abs(z) <= 1e-3, np.isinf(z)], [near_zero, z], np.copysign(x, z))


def _by_df(z: Array, x: Array, df: float) -> Array:
    """The slope of ``x = quantile(z, df)`` in df, from that of `score`."""
    step = 1e-4 * df
    by_score = (score(x, df + step) - score(x, df - step)) / (2 * step)
    return -by_score * np.exp(log_phi(z) - log_density(x, df))


def quantiles(z: Array, df: float, with_slope: bool) -> tuple[Array, Array]:
    """`quantile` and, if asked, its slope in df; for many values from a table of asinh x."""
    x, by_df = np.empty(len(z)), np.zeros(len(z))
    is_tabled = (abs(z) < _TABLE[-1]) & (len(z) > 2 * len(_TABLE))
    if not is_tabled.all():
        own = z[~is_tabled]
        x[~is_tabled] = quantile(own, df)
        by_df[~is_tabled] = _by_df(own, x[~is_tabled], df) if with_slope else 0
    if is_tabled.any():
        own, knots = z[is_tabled], quantile(_TABLE, df)
        stretch = np.hypot(1, knots)
        slopes = np.exp(log_phi(_TABLE) - log_density(knots, df)) / stretch
        x[is_tabled] = np.sinh(_odd_spline(np.arcsinh(knots), slopes, own))
        if with_slope:
            values = _by_df(_TABLE, knots, df) / stretch
            slopes = interpolate.CubicSpline(_TABLE, values)(_TABLE, 1)
            by_df[is_tabled] = _odd_spline(values, slopes, own) * np.hypot(1, x[is_tabled])
    return x, by_df


def _odd_spline(values: Array, slopes: Array, z: Array) -> Array:
    """Cubic Hermite interpolation. The even spacing spares SciPy's search for the knots."""
    place = abs(z) / _TABLE[1]
    knot = place.astype(int)
    t, slopes, rises = place - knot, slopes * _TABLE[1], np.diff(values)
    cubic = slopes[:-1] + slopes[1:] - 2 * rises
    square = rises - slopes[:-1] - cubic
    return np.sign(z) * (values[knot] + t * (slopes[knot] + t * (square[knot] + t * cubic[knot])))
