"""The delta method, and Wald intervals on transformed scales."""

from collections.abc import Callable

import numpy as np

from .._fitting.fit import Fit
from .._support.confidence import t_quantile
from .._support.transforms import Bounded, Parameter
from .._support.types import Array

_STEP = 1e-3  # standard errors


def delta_errors(fit: Fit, function: Callable[[Array], Array]) -> Array:
    """Standard errors of a function of the parameters that the marginals take.

    They are NaN where it depends on a mean coefficient that is on the boundary.
    """
    centre = function(fit.params)
    k = max(own.max(initial=-1) for own in fit.specification.reads.values()) + 1
    if not np.isfinite(fit.cov).all():
        return np.full_like(centre, np.nan)
    scale = np.sqrt(np.where(fit.has_error, fit.cov.diagonal(), 0)[:k])
    divisor = np.where(scale > 0, scale, np.inf)
    values, axes = np.linalg.eigh(fit.cov[:k, :k] / np.outer(divisor, divisor))
    variance = np.zeros_like(centre)
    for axis in (scale[:, None] * axes * np.sqrt(abs(values))).T:
        step = _STEP * np.pad(axis, (0, len(fit.params) - k))
        variance += ((function(fit.params + step) - function(fit.params - step)) / (2 * _STEP)) ** 2
    for index in np.flatnonzero(fit.estimate.on_boundary & fit.in_part("mean")):
        moved = function(fit.params * (1 - 0.01 * (np.arange(len(fit.params)) == index)))
        variance[moved != centre] = np.nan
    return np.sqrt(variance)


def delta_degrees_of_freedom(fit: Fit, function: Callable[[Array], Array]) -> Array:
    """Satterthwaite's, for the slopes of a function in the mean coefficients."""
    centre = function(fit.params)
    slopes = np.zeros((len(centre), len(fit.params)))
    for index in np.flatnonzero(fit.is_location & fit.has_error):
        step = _STEP * np.sqrt(fit.cov[index, index])
        slopes[:, index] = (
            function(fit.params + step * (np.arange(len(fit.params)) == index)) - centre
        ) / step
    return np.nan_to_num(fit.degrees_of_freedom(slopes), nan=np.inf, posinf=np.inf)


def own_scale(fit: Fit, index: int) -> Bounded:
    """The log or logit scale that a parameter's range suggests, or its natural one."""
    (lower, upper), name = fit.ranges[index], fit.names[index]
    if np.isinf(lower) and np.isinf(upper):
        return Bounded(Parameter(name, 1.0))
    inside = fit.params[index]
    if not lower < inside < upper:
        inside = np.clip(0.5 * (lower + upper), upper - 1, lower + 1)
    return Bounded(Parameter(name, inside, lower, upper))


@np.errstate(all="ignore")
def transformed_intervals(fit: Fit, alpha: float) -> Array:
    intervals = np.empty((len(fit.params), 2))
    for index, error in enumerate(fit.errors):
        scale = own_scale(fit, index)
        centre = scale.free(fit.params[index : index + 1])
        reach = t_quantile(alpha, fit.df[index]) * error / scale.jacobian(centre)[0]
        intervals[index] = scale.natural(centre + reach * np.array([-1, 1]))
    return intervals
