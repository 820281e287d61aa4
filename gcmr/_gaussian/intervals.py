"""Intervals of the standard normal, one row at a time and safe in the tails."""

import numpy as np
from scipy import special

from .._kernels import _ep
from .._support.types import Array

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


def log_phi(z: Array) -> Array:
    return -0.5 * z**2 - LOG_SQRT_2PI


def log_mass(lower: Array, upper: Array) -> Array:
    """log(Phi(upper) - Phi(lower)) for arrays that broadcast; -inf where the ends meet."""
    lower, upper = np.broadcast_arrays(lower, upper)
    logs = _ep.truncated(lower.ravel(), upper.ravel())[0].reshape(lower.shape)
    return np.where(lower >= upper, -np.inf, logs)


def score_from_logs(log_below: Array, log_above: Array) -> Array:
    """Phi^-1(p) from log p and log(1 - p), by the nearer tail."""
    depth = special.ndtri_exp(np.minimum(log_below, log_above))
    return np.where(log_below < log_above, depth, -depth)


def quantile(bounds: Array, u: Array | float) -> Array:
    """The u-quantile of the standard normal within each interval; a point stays where it is."""
    lower, upper = bounds
    log_u = np.log(u)
    log_rest = np.log1p(-u)
    below = np.logaddexp(log_rest + special.log_ndtr(lower), log_u + special.log_ndtr(upper))
    above = np.logaddexp(log_rest + special.log_ndtr(-lower), log_u + special.log_ndtr(-upper))
    return np.where(lower == upper, lower, score_from_logs(below, above))


def quantile_slopes(bounds: Array, u: Array | float, z: Array) -> tuple[Array, Array]:
    """Derivatives of ``z = quantile(bounds, u)`` in the two ends."""
    lower, upper = bounds
    return (1 - u) * np.exp(0.5 * (z**2 - lower**2)), u * np.exp(0.5 * (z**2 - upper**2))
