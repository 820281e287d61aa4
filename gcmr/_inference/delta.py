"""The delta method, and Wald intervals on transformed scales."""

from collections.abc import Callable

import numpy as np

from .._fitting.fit import Fit
from .._support.confidence import normal_quantile
from .._support.transforms import Bounded, Parameter
from .._support.types import Array

_STEP = 1e-3  # standard errors


def delta_errors(fit: Fit, function: Callable[[Array], Array]) -> Array:
    """Standard errors of a function of the marginal parameters.

    They are NaN where it depends on a mean coefficient that is on the boundary.
    """
    regression = fit.specification.regression
    centre = function(fit.params)
    k = len(regression.names)
    if not np.isfinite(fit.cov).all():
        return np.full_like(centre, np.nan)
    scale = np.sqrt(np.where(fit.has_error, fit.cov.diagonal(), 0)[:k])
    divisor = np.where(scale > 0, scale, np.inf)
    values, axes = np.linalg.eigh(fit.cov[:k, :k] / np.outer(divisor, divisor))
    variance = np.zeros_like(centre)
    for axis in (scale[:, None] * axes * np.sqrt(abs(values))).T:
        step = _STEP * np.pad(axis, (0, len(fit.params) - k))
        variance += ((function(fit.params + step) - function(fit.params - step)) / (2 * _STEP)) ** 2
    for index in np.flatnonzero(regression.split(fit.estimate.on_boundary)[0]):
        moved = function(fit.params * (1 - 0.01 * (np.arange(len(fit.params)) == index)))
        variance[moved != centre] = np.nan
    return np.sqrt(variance)


def own_scale(fit: Fit, index: int) -> Bounded:
    """The log or logit scale that a parameter's range suggests, or its natural one."""
    (lower, upper), name = fit.ranges[index], fit.names[index]
    if np.isinf(lower) and np.isinf(upper):
        return Bounded(Parameter(name, 1.0))
    inside = (
        fit.params[index]
        if lower < fit.params[index] < upper
        else np.clip(0.5 * (lower + upper), upper - 1, lower + 1)
    )
    return Bounded(Parameter(name, inside, lower, upper))


@np.errstate(all="ignore")
def transformed_intervals(fit: Fit, errors: Array, alpha: float) -> Array:
    intervals = np.empty((len(errors), 2))
    for index, error in enumerate(errors):
        scale = own_scale(fit, index)
        centre = scale.free(fit.params[index : index + 1])
        reach = normal_quantile(alpha) * error / scale.jacobian(centre)[0]
        intervals[index] = scale.natural(centre + reach * np.array([-1, 1]))
    return intervals
